"""Handle missing-value codes, impossible values, and compass words such as NNW."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import RowError
from pfield.model.data.columns import as_numbers, as_text, find_column, place
from pfield.model.data.dates import holds_times
from pfield.model.data.format import DataFormat
from pfield.model.data.geography import LATITUDES, LONGITUDES
from pfield.notices import Notice

_POINTS = ["N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"]
_POINTS += ["S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"]
_NO_DIRECTION = ("calm", "vrb", "var", "variable")
# Almost any number could be a real position or time, so in these columns a value needs stronger
# evidence to count as a missing-value code.
_POSITION_OR_TIME = re.compile(r"[xyz][12]?|t|time|lat|latitude|lon|longitude|lng|long")
# A code is isolated if it lies beyond the other readings by this fraction of their range.
_ISOLATED = 0.2


class Omissions:
    """Records the rows that are left out although they have a reading, and the reasons."""

    def __init__(self, labels: pd.Index) -> None:
        self._labels = labels
        # For each row a phrase such as "wind_speed is the code -9999", or None.
        self.reasons: np.ndarray | None = None
        self._impossible: list[_Impossible] = []

    @property
    def rows(self) -> np.ndarray:
        return np.zeros(len(self._labels), bool) if self.reasons is None else pd.notna(self.reasons)

    def add(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            if self.reasons is None:
                self.reasons = np.full(len(rows), None, object)
            self.reasons[rows & ~self.rows] = reason

    def add_impossible(
        self, name: str, header: object, values: np.ndarray, format: DataFormat
    ) -> np.ndarray:
        """Leave out the rows whose value is beyond the column's range, and return them."""
        if (rows := _outside_range(name, values, format)).any():
            low, high = format.ranges[name]
            self.add(rows, f"{header} is outside {low:g} to {high:g}")
            self._impossible.append(_Impossible(name, header, values, rows, (low, high)))
        return rows

    def refuse(self) -> None:
        """Raise an error for the first omitted row. A table with no readings must omit none."""
        if self.reasons is not None:
            row = int(np.argmax(self.rows))
            where = place(self._labels, row)
            raise RowError(f"{where}: {self.reasons[row]}. Give a number or remove the row.")

    def notices(self, has_reading: np.ndarray) -> list[Notice]:
        """A warning for each column whose impossible values caused a reading to be dropped."""
        found = []
        for name, header, values, rows, (low, high) in self._impossible:
            if (lost := np.flatnonzero(rows & has_reading)).size:
                message = (
                    f"{place(self._labels, lost[0])}, column {header!r}: {values[lost[0]]:g} is "
                    f"outside the possible range, {low:g} to {high:g}. Such rows are left out "
                    f"({lost.size} in the table). If it is a code for no value, list it under "
                    f"the model's [data] missing. If it is real, widen ranges.{name} there."
                )
                found.append(Notice("impossible_value", message))
        return found


class _Impossible(NamedTuple):
    name: str
    header: object
    values: np.ndarray
    rows: np.ndarray
    limits: tuple[float, float]


def cleaned(
    frame: pd.DataFrame, names: Iterable[str], format: DataFormat, omissions: Omissions
) -> pd.DataFrame:
    """The table with compass words as degrees, and missing codes and impossible values blanked.

    `names` are the columns that the model may read as numbers, other than the readings.
    """
    changed = {}
    for name in names:
        is_compass = name == "wind_direction" or name in format.compass
        if not (format.missing or is_compass or name in format.ranges):
            continue
        if (given := find_column(frame, format.own_name(name))) is None:
            continue
        column = compass_degrees(given, omissions) if is_compass else given
        is_absent = is_code(name, column, format)
        if is_absent.any():
            for code in column[is_absent].unique():
                shown = f"{code:g}" if isinstance(code, float) else code
                rows = is_absent & column.isin([code]).to_numpy()
                omissions.add(rows, f"{given.name} is the missing code {shown}")
            column = column.mask(is_absent)
        if name in format.ranges and not holds_times(column):
            rows = omissions.add_impossible(name, given.name, as_numbers(column), format)
            column = column.mask(rows) if rows.any() else column
        if column is not given:
            changed[given.name] = column
    if changed:
        frame = frame.copy(deep=False)
        for header, column in changed.items():
            frame[header] = column.array
    return frame


def omit_coded_labels(
    frame: pd.DataFrame, names: Sequence[str], format: DataFormat, omissions: Omissions
) -> None:
    """Leave out rows whose label is a missing-value code of -99 or less, such as -9999.

    Other codes, whether words or numbers, could be real labels.
    """
    for code in (code for code in format._missing_numbers if code <= -99):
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
    if cell.lower() in _NO_DIRECTION:
        return None
    letters = re.sub(r"(?<=[NS])O[RU]TH|(?<=E)AST|(?<=W)EST|[-. ]", "", cell.upper())
    return str(22.5 * _POINTS.index(letters)) if letters in _POINTS else cell.rstrip("° ")


def is_code(name: str, column: pd.Series, format: DataFormat) -> np.ndarray:
    """Which cells of a column, other than the readings, hold one of the model's missing codes.

    A number that is a code in the readings, such as 0 or 127, may be a real value in another
    column. So it counts as missing only if it is outside the column's valid range, or stands apart
    from the column's other values.
    """
    found = np.zeros(len(column), bool)
    if not format.missing or column.dtype.kind in "Mmb":
        return found
    if column.dtype.kind in "fiu":
        values = as_numbers(column)
    else:
        text = as_text(column).fillna("")
        found |= text.str.lower().isin(format._missing_words).to_numpy()
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    codes = format._missing_numbers
    if not (is_listed := np.isin(values, codes)).any():
        return found
    if holds_times(column.mask(found | is_listed)):
        return found | is_listed
    others = np.unique(values[~is_listed & np.isfinite(values)])
    for code in (code for code in codes if _stands_apart(name, code, others)):
        found |= values == code
    return found | (is_listed & _outside_range(name, values, format))


def _stands_apart(name: str, code: float, others: np.ndarray) -> bool:
    """Whether a code is implausible as a real value, given the column's other values.

    `others` must be distinct and sorted.
    """
    is_filler = code <= -99 or code >= 999
    if not others.size:
        return is_filler
    gap = max(others[0] - code, code - others[-1])
    if (name in LATITUDES and abs(code) > 90) or (name in LONGITUDES and abs(code) > 360):
        return True
    if _POSITION_OR_TIME.fullmatch(name):
        return is_filler and gap > others[-1] - others[0]
    return code != 0 and gap > 0 and (is_filler or others.size > 2)


def isolated_codes(readings: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    """Which readings are one of the `codes`, and lie well beyond all the other readings."""
    found = np.isin(readings, list(codes))
    if not found.any() or not (others := readings[~found & np.isfinite(readings)]).size:
        return np.zeros(len(readings), bool)
    margin = _ISOLATED * np.ptp(others)
    return found & ((readings < others.min() - margin) | (readings > others.max() + margin))


def _outside_range(name: str, values: np.ndarray, format: DataFormat) -> np.ndarray:
    """Which values are outside the column's valid range.

    The column's default is always allowed, since it may stand for "not given".
    """
    low, high = format.ranges.get(name, (-np.inf, np.inf))
    is_outside = (values < low) | (values > high)
    return is_outside & np.isfinite(values) & (values != format.defaults.get(name, np.nan))
