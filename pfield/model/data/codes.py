"""Handle missing-value codes, impossible values, and compass words such as NNW.

A code is a number or word, such as -9999, that the model's ``[data] missing`` lists as meaning "no
value". A value is impossible if it lies outside the range that ``[data] ranges`` gives.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import RowError
from pfield.model.data.columns import as_numbers, as_text, describe_row, find_column
from pfield.model.data.dates import holds_times
from pfield.model.data.format import DataFormat
from pfield.model.data.geography import LATITUDES, LONGITUDES
from pfield.notices import Notice

_COMPASS_POINTS = ["N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"]
_COMPASS_POINTS += ["S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"]
# Words that weather stations write in place of a wind direction.
_NO_DIRECTION = ("calm", "vrb", "var", "variable")
# Almost any number could be a real position or time, so in these columns a value needs stronger
# evidence to count as a missing-value code.
_POSITION_OR_TIME = re.compile(r"[xyz][12]?|t|time|lat|latitude|lon|longitude|lng|long")
# A code in `DataFormat.missing_if_isolated` counts as missing only if it lies beyond all the other
# readings by this fraction of their range.
_ISOLATION_GAP = 0.2
# A missing-value code of at most -99 or at least 999 is called a filler. Such a number, like -9999,
# is seldom a real value, so it needs less evidence to count as missing.
_NEGATIVE_FILLER, _POSITIVE_FILLER = -99, 999


class Omissions:
    """Records which rows of a table cannot be used, and why. `labels` is the table's index."""

    def __init__(self, labels: pd.Index) -> None:
        self._labels = labels
        # For each row, a phrase such as "wind_speed is the code -9999", or None if the row is kept.
        # The array is made only when the first row is left out.
        self.reasons: np.ndarray | None = None
        self._impossible: list[_ImpossibleValues] = []

    @property
    def rows(self) -> np.ndarray:
        """A boolean mask of the rows that are left out."""
        return np.zeros(len(self._labels), bool) if self.reasons is None else pd.notna(self.reasons)

    def add(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the rows in a boolean mask. A row that is already out keeps its reason."""
        if rows.any():
            if self.reasons is None:
                self.reasons = np.full(len(rows), None, object)
            self.reasons[rows & ~self.rows] = reason

    def add_impossible(
        self, name: str, header: object, values: np.ndarray, format: DataFormat
    ) -> np.ndarray:
        """Leave out the rows whose value is outside the column's range, and return their mask.

        `name` is the model's name for the column, and `header` is the table's.
        """
        if (rows := _outside_range(name, values, format)).any():
            low, high = format.ranges[name]
            self.add(rows, f"{header} is outside {low:g} to {high:g}")
            self._impossible.append(_ImpossibleValues(name, header, values, rows, (low, high)))
        return rows

    def refuse(self) -> None:
        """Raise an error if any row is left out.

        This is for a table of sensors without readings, where a row cannot be dropped by marking
        its reading as missing.
        """
        if self.reasons is not None:
            row = int(np.argmax(self.rows))
            where = describe_row(self._labels, row)
            raise RowError(f"{where}: {self.reasons[row]}. Give a number or remove the row.")

    def notices(self, has_reading: np.ndarray) -> list[Notice]:
        """A warning for each column whose impossible values caused a reading to be dropped."""
        notices = []
        for name, header, values, rows, (low, high) in self._impossible:
            if (dropped := np.flatnonzero(rows & has_reading)).size:
                first = dropped[0]
                message = (
                    f"{describe_row(self._labels, first)}, column {header!r}: {values[first]:g} is "
                    f"outside the possible range, {low:g} to {high:g}. Such rows are left out "
                    f"({dropped.size} in the table). If it is a code for no value, list it under "
                    f"the model's [data] missing. If it is real, widen ranges.{name} there."
                )
                notices.append(Notice("impossible_value", message))
        return notices


class _ImpossibleValues(NamedTuple):
    """The values of one column, with a mask (`rows`) of those that are outside `limits`.

    `name` is the model's name for the column, and `header` is the table's.
    """

    name: str
    header: object
    values: np.ndarray
    rows: np.ndarray
    limits: tuple[float, float]


def cleaned(
    frame: pd.DataFrame, names: Iterable[str], format: DataFormat, omissions: Omissions
) -> pd.DataFrame:
    """The table with compass words as degrees, and missing codes and impossible values blanked.

    `names` are the columns that the model may read as numbers, other than the readings. Each row
    that has a cell blanked is added to `omissions`.
    """
    changed = {}
    for name in names:
        is_compass = name == "wind_direction" or name in format.compass
        if not (format.missing or is_compass or name in format.ranges):
            continue
        if (original := find_column(frame, format.own_name(name))) is None:
            continue
        column = compass_degrees(original, omissions) if is_compass else original
        is_missing = is_code(name, column, format)
        if is_missing.any():
            for code in column[is_missing].unique():
                shown = f"{code:g}" if isinstance(code, float) else code
                rows = is_missing & column.isin([code]).to_numpy()
                omissions.add(rows, f"{original.name} is the missing code {shown}")
            column = column.mask(is_missing)
        if name in format.ranges and not holds_times(column):
            rows = omissions.add_impossible(name, original.name, as_numbers(column), format)
            column = column.mask(rows) if rows.any() else column
        if column is not original:
            changed[original.name] = column
    if changed:
        frame = frame.copy(deep=False)
        for header, column in changed.items():
            frame[header] = column.array
    return frame


def omit_coded_labels(
    frame: pd.DataFrame, names: Sequence[str], format: DataFormat, omissions: Omissions
) -> None:
    """Leave out rows that have a missing-value code, such as -9999, in a column of group labels.

    `names` are the columns of labels. Only codes of -99 or less count, because any other code,
    whether a word or a number, could be a real label.
    """
    for code in (code for code in format._missing_numbers if code <= _NEGATIVE_FILLER):
        for column in (find_column(frame, format.own_name(name)) for name in names):
            if column is not None:
                rows = column.isin([code, f"{code:g}"]).to_numpy()
                omissions.add(rows, f"{column.name} is the missing code {code:g}")


def compass_degrees(column: pd.Series, omissions: Omissions) -> pd.Series:
    """Convert cells such as NNW, "north-west" and 270° to degrees.

    Rows with a calm or variable wind have no direction, and are added to `omissions`.
    """
    if column.dtype.kind in "fiub":
        return column
    text = as_text(column)
    cells = text.dropna().unique()
    for cell in (cell for cell in cells if cell.lower() in _NO_DIRECTION):
        omissions.add((text == cell).to_numpy(), f"{column.name} is {cell}")
    return text.map({cell: _direction(cell) for cell in cells}).astype(object)


def _direction(cell: str) -> str | None:
    """A compass word as degrees, in text, or None for a calm or variable wind.

    Any other cell is returned without its degree sign, to be parsed as a number later.
    """
    if cell.lower() in _NO_DIRECTION:
        return None
    # Reduce "North-West" to "NW".
    letters = re.sub(r"(?<=[NS])O[RU]TH|(?<=E)AST|(?<=W)EST|[-. ]", "", cell.upper())
    return (
        str(22.5 * _COMPASS_POINTS.index(letters))
        if letters in _COMPASS_POINTS
        else cell.rstrip("° ")
    )


def is_code(name: str, column: pd.Series, format: DataFormat) -> np.ndarray:
    """Which cells of a column, other than the readings, hold one of the model's missing codes.

    A number that is a code in the readings, such as 0 or 127, may be a real value in another
    column. So it counts as missing only if it is outside the column's valid range, or stands apart
    from the column's other values.
    """
    is_missing = np.zeros(len(column), bool)
    if not format.missing or column.dtype.kind in "Mmb":
        return is_missing
    if column.dtype.kind in "fiu":
        values = as_numbers(column)
    else:
        text = as_text(column).fillna("")
        is_missing |= text.str.lower().isin(format._missing_words).to_numpy()
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    codes = format._missing_numbers
    if not (is_listed := np.isin(values, codes)).any():
        return is_missing
    if holds_times(column.mask(is_missing | is_listed)):
        return is_missing | is_listed
    others = np.unique(values[~is_listed & np.isfinite(values)])
    for code in (code for code in codes if _stands_apart(name, code, others)):
        is_missing |= values == code
    return is_missing | (is_listed & _outside_range(name, values, format))


def _stands_apart(name: str, code: float, other_values: np.ndarray) -> bool:
    """Whether a code is implausible as a real value, given the column's other values.

    `other_values` must be distinct and sorted.
    """
    is_filler = code <= _NEGATIVE_FILLER or code >= _POSITIVE_FILLER
    if not other_values.size:
        return is_filler
    # How far the code lies outside the range of the other values. It is negative inside.
    gap = max(other_values[0] - code, code - other_values[-1])
    if (name in LATITUDES and abs(code) > 90) or (name in LONGITUDES and abs(code) > 360):
        return True
    if _POSITION_OR_TIME.fullmatch(name):
        return is_filler and gap > other_values[-1] - other_values[0]
    return code != 0 and gap > 0 and (is_filler or other_values.size > 2)


def isolated_codes(readings: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    """A mask of the readings that equal one of `codes` and lie well beyond all other readings."""
    is_listed = np.isin(readings, list(codes))
    if not is_listed.any() or not (others := readings[~is_listed & np.isfinite(readings)]).size:
        return np.zeros(len(readings), bool)
    margin = _ISOLATION_GAP * np.ptp(others)
    return is_listed & ((readings < others.min() - margin) | (readings > others.max() + margin))


def _outside_range(name: str, values: np.ndarray, format: DataFormat) -> np.ndarray:
    """Which values are outside the column's valid range.

    The column's default is always allowed, since it may stand for "not given".
    """
    low, high = format.ranges.get(name, (-np.inf, np.inf))
    is_outside = (values < low) | (values > high)
    return is_outside & np.isfinite(values) & (values != format.defaults.get(name, np.nan))
