"""Parse readings as people write them: numbers, non-detects, saturation, intervals and classes.

While it is parsed, each reading is a pair (low, high), the least and the greatest value that it
allows. A plain number has low == high, and a missing reading is (NaN, NaN). A non-detect whose
limit has not been looked up yet is (-inf, NaN).
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.chain.cells import OPEN_END
from pfield.errors import DataError, RowError
from pfield.model.data.codes import Omissions, compass_degrees, is_code, isolated_codes
from pfield.model.data.columns import (
    as_exact_numbers,
    as_numbers,
    as_text,
    describe_row,
    find_column,
    require_column,
)
from pfield.model.data.dates import as_seconds, holds_times, with_dates
from pfield.model.data.format import DataFormat
from pfield.model.data.laboratory import LaboratoryColumns, limit_kind
from pfield.model.data.qualifiers import NOT_DETECTED, Flag, Flags, limit_named
from pfield.notices import Notice

# The columns that hold each row's censoring interval. A row with no interval has NO_INTERVAL, whose
# lower end is above its upper end.
INTERVAL_COLUMNS = "reading_at_least", "reading_at_most"
NO_INTERVAL = 1.0, 0.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# A laboratory's letters after a number: U is "not detected", J "estimated", B "also in the blank".
_U, _ESTIMATED = r"\s*u[jb]?", r"(?:\s*j[-+]?|\s+(?:b|jb|bj))"
# A number, perhaps with a qualifier that does not change it, such as "0.3 J".
_PLAIN_NUMBER = re.compile(rf"({_NUMBER}){_ESTIMATED}?")
# A non-detect that does not state its limit, such as "ND" or "<LOD".
_BARE_NON_DETECT = re.compile(rf"{NOT_DETECTED}(?:{_U})?")
# A number with an inequality sign, such as "<0.005", ">=100" or "ND (<0.005)".
_INEQUALITY = re.compile(
    rf"(?:{NOT_DETECTED}\s*)?\(?\s*([<>]=?)\s*({_NUMBER})\s*\)?(?:{_U}|{_ESTIMATED})?"
)
# A non-detect with its limit and no sign, such as "ND (0.005)" or "0.005 U".
_NON_DETECT_WITH_LIMIT = re.compile(
    rf"{NOT_DETECTED}\s*\(\s*({_NUMBER})\s*\)(?:{_U})?|({_NUMBER}){_U}"
)
# An interval with two ends, such as "3-4", "3 to 4" or "[3, 4]".
_BETWEEN = re.compile(rf"[\[(]?({_NUMBER})\s*(?:\.\.+|-|to|or|[,;] )\s*({_NUMBER})[\])]?")
_TO_ASCII = str.maketrans(
    {"≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "＜": "<", "＞": ">"} | dict.fromkeys("−–—", "-")
)
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
# Earthquake intensities in words: "felt" is class II or above, and "not felt" is class I.
_FELT = {"f": ">=2", "felt": ">=2", "nf": "1", "not felt": "1"}
_LONGEST_CELL = 80
# The ends of an interval are shifted by this relative amount, so that rounding error cannot decide
# whether a quantizer's level exactly at an end is inside.
_NUDGE = 1e-13
_REMEDY = (
    "Correct it. Write a non-detect as <0.005, and list a word for no reading under [data] missing."
)
_COMPASS_REMEDY = 'If the readings are compass words, put compass = ["reading"] under [data].'


class Readings(NamedTuple):
    """The parsed readings. `intervals` holds the `INTERVAL_COLUMNS` if any row is an interval.

    For such a row, `values` holds a number within the interval.
    """

    values: np.ndarray
    intervals: dict[str, np.ndarray]
    notices: list[Notice]


def has_readings(frame: pd.DataFrame, format: DataFormat, parts: Sequence[str] = ()) -> bool:
    """Whether the table has a column of readings.

    If a reading is several numbers, `parts` names their columns, such as bit_1 and bit_2.
    """
    names = parts or ("reading", "reading_lower", "reading_upper")
    return any(find_column(frame, format.own_name(name)) is not None for name in names)


def read_readings(
    frame: pd.DataFrame,
    format: DataFormat,
    omissions: Omissions,
    *,
    limit: float | str | None,
    taken: Collection[str],
    takes_intervals: bool,
) -> Readings:
    """Parse the readings, applying any qualifier, limit and interval columns.

    `limit` is the model's detection limit, or the name of its column. `taken` are names that the
    model uses for something else. If `takes_intervals` is false, the model allows no censored
    readings, and only the qualifier columns that its [data] section names are read. Unusable rows
    are added to `omissions`, and every row in `omissions` gets NaN as its reading.
    """
    column = find_column(frame, format.own_name("reading"))
    ends = _end_columns(frame, format, column, taken)
    if column is None:
        if ends is None:
            remedy = 'Name the column of readings in the model: [data] reading = "...".'
            require_column(frame, format.own_name("reading"), remedy)
        column = pd.Series(np.nan, frame.index, name="reading")
    if "reading" in format.compass:
        column = compass_degrees(column, omissions)
    if holds_times(column):
        low = high = as_seconds(with_dates(frame, column), format.epoch)
    else:
        low, high = _cell_intervals(column, format)
    if "reading" in format.ranges:
        omissions.add_impossible("reading", column.name, np.where(low == high, low, np.nan), format)

    laboratory = LaboratoryColumns(frame, format, taken)
    flags = laboratory.flags(named_only=not takes_intervals)
    if flags is not None:
        omissions.add(flags.kinds == Flag.REJECTED, "the qualifier says that it was rejected")
        low, high = _apply_qualifiers(low, high, flags, laboratory)
    if ends is not None:
        low, high = _fill_from_ends(low, high, *ends)
    notices = omissions.notices(~np.isnan(low))
    if omissions.reasons is not None:
        low, high = np.where(omissions.rows, np.nan, [low, high])
    if (needs_limit := np.isneginf(low) & np.isnan(high)).any():
        model_limit: Any = np.nan if limit is None or isinstance(limit, str) else limit
        if isinstance(limit, str) and limit in frame:
            model_limit = as_numbers(frame[limit])
        limits = _non_detect_limits(column, needs_limit, flags, laboratory, model_limit)
        high = np.where(needs_limit, _nudged(limits, -1), high)
    _refuse(column, low > high, "has a lower end above its upper end. Swap them.")

    values, intervals = _as_intervals(low, high)
    laboratory.check_units(~np.isnan(values), needs_limit)
    laboratory.note_unread(values, bool(intervals))
    return Readings(values, intervals, notices + laboratory.notices)


def _end_columns(
    frame: pd.DataFrame, format: DataFormat, readings: pd.Series | None, taken: Collection[str]
) -> list[np.ndarray] | None:
    """Read the columns of each interval's lower and upper end. None if the table has neither."""

    def find(*names: str) -> list[pd.Series | None]:
        return [None if n in taken else find_column(frame, format.own_name(n)) for n in names]

    columns = find("reading_lower", "reading_upper")
    if all(column is None for column in columns) and _are_lower_and_upper_ends(frame, readings):
        columns = find("lower", "upper")
    if all(column is None for column in columns):
        return None
    ends = [np.full(len(frame), np.nan) if c is None else as_numbers(c) for c in columns]
    return [np.where(is_code("end", pd.Series(end), format), np.nan, end) for end in ends]


def _fill_from_ends(
    low: np.ndarray, high: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each missing reading the interval from `lower` to `upper`. Return the new (low, high).

    If only one end is empty, the interval is unbounded on that side.
    """
    is_filled = np.isnan(low) & ~(np.isnan(lower) & np.isnan(upper))
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    # Widen each interval very slightly, so that it includes its ends. Equal ends are an exact
    # reading, and are not moved.
    widen = (lower < upper).astype(float)
    return (
        np.where(is_filled, _nudged(lower, -widen), low),
        np.where(is_filled, _nudged(upper, widen), high),
    )


def _apply_qualifiers(
    low: np.ndarray, high: np.ndarray, flags: Flags, laboratory: LaboratoryColumns
) -> tuple[np.ndarray, np.ndarray]:
    """Turn readings into intervals where a qualifier such as "<" says so. Return (low, high).

    Only plain numbers and empty cells are changed.
    """
    values, is_plain = low, (low == high) | np.isnan(low)
    low, high = low.copy(), high.copy()
    is_censored = is_plain & np.isin(flags.kinds, [Flag.ABOVE, Flag.NOT_DETECTED, Flag.BELOW])
    for text in pd.unique(flags.texts[is_censored]):
        rows = is_censored & (flags.texts == text)
        kind, sign = flags.kinds[rows][0], text.translate(_TO_ASCII)
        if kind == Flag.ABOVE:
            rows &= ~np.isnan(values)
            low[rows], high[rows] = _nudged(values[rows], -1 if sign == ">=" else 1), np.inf
            continue
        # With the qualifier "<", the reading's number is the limit. With U or ND (not detected), it
        # may instead be a substitute, such as 0 or half the limit. So for those, take the larger of
        # the number and the limit that the table states.
        limits = values
        if kind == Flag.NOT_DETECTED:
            stated = laboratory.stated_limit(limit_named(text))
            limits = np.fmax(np.where(values == 0, np.nan, values), stated)
        elif (values[rows] == 0).any():  # "<" beside 0: use the detection limit if there is one
            limits = np.where(values == 0, np.fmax(laboratory.stated_limit("lod"), 0), values)
        low[rows], high[rows] = -np.inf, _nudged(limits[rows], 1 if sign == "<=" else -1)
    return low, high


def _non_detect_limits(
    column: pd.Series,
    rows: np.ndarray,
    flags: Flags | None,
    laboratory: LaboratoryColumns,
    model_limit: Any,
) -> np.ndarray:
    """The limit of each non-detect in the mask `rows`, and NaN for the other rows.

    A cell or its qualifier says which limit is meant: "<LOQ" means the quantitation limit, and "ND"
    the detection limit. It is an error if no limit can be found.
    """
    texts = as_text(column[rows]).fillna("").str.lower().str.translate(_TO_ASCII)
    if flags is not None:
        texts = texts + " " + flags.texts[rows]
    headers, limits = np.full(len(rows), "", object), np.full(len(rows), np.nan)
    headers[rows] = texts.map({text: limit_named(text) for text in texts.unique()})
    for header in pd.unique(headers[rows]):
        has_this_limit, kind = headers == header, limit_kind(header)
        limits[has_this_limit] = laboratory.limit(header, has_this_limit, model_limit)[
            has_this_limit
        ]
        _refuse(
            column,
            has_this_limit & np.isnan(limits),
            f"needs its limit. Write it as <0.005, add a column {kind}, or put "
            f"defaults = {{ {kind} = 0.005 }} under the model's [data].",
            empty="the non-detect",
        )
    return limits


def _as_intervals(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One number for each row, and the `INTERVAL_COLUMNS` if any row is an interval.

    The number for an interval is its midpoint, or its finite end if it has only one.
    """
    # An interval that is unbounded at both ends counts as missing.
    is_interval = (low < high) & ~(np.isinf(low) & np.isinf(high))
    if not is_interval.any():
        return np.where(low == high, low, np.nan), {}
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isinf(low) == np.isinf(high), low / 2 + high / 2, np.nan)
    values = np.where(is_interval & np.isnan(middle), np.where(np.isinf(low), high, low), middle)
    ends = np.where(
        is_interval, np.clip([low, high], -OPEN_END, OPEN_END), np.array(NO_INTERVAL)[:, None]
    )
    return values, dict(zip(INTERVAL_COLUMNS, ends, strict=True))


def read_parts(frame: pd.DataFrame, format: DataFormat, names: Sequence[str]) -> np.ndarray:
    """Read readings that take several columns, such as bit_1 and bit_2, shaped (row, column)."""
    extra_bit = f"{names[-1].rpartition('_')[0]}_{len(names) + 1}"
    if find_column(frame, extra_bit) is not None:
        raise DataError(
            f"the table has {extra_bit}, but the quantizer's cells need only {len(names)} bits."
        )
    remedy = f"Each reading is in the columns {names[0]} to {names[-1]}."
    columns = [require_column(frame, format.own_name(name), remedy) for name in names]
    if words := format._missing_words:
        columns = [c.mask(as_text(c).str.lower().isin(words)) for c in columns]
    parts = np.column_stack([as_numbers(column) for column in columns])
    parts[np.isin(parts, format._missing_numbers)] = np.nan
    is_read = ~np.isnan(parts).all(axis=1)
    for row, part in np.argwhere(is_read[:, None] & ~np.isfinite(parts))[:1]:
        fault = "empty" if np.isnan(parts[row, part]) else "infinite"
        raise RowError(
            f"{describe_row(frame.index, row)}, column {columns[part].name!r}: "
            f"the value is {fault}. Give a number, or leave the whole reading empty."
        )
    return parts


def _are_lower_and_upper_ends(frame: pd.DataFrame, readings: pd.Series | None) -> bool:
    """Whether any columns named just `lower` and `upper` can be taken as the ends of intervals.

    They cannot if every row has a reading, since no interval is then needed. Nor can they if some
    row has a reading and a different value in one of them, since they then mean something else.
    """
    if readings is None:
        return True
    if not readings.hasnans:
        return False
    columns = (find_column(frame, name) for name in ("lower", "upper"))
    is_read = readings.notna()
    return all(c is None or (c.isna() | (c == readings))[is_read].all() for c in columns)


def _nudged(end: np.ndarray | float, sign: np.ndarray | float) -> np.ndarray:
    """Move an interval's end by a tiny amount: up if `sign` is 1, and down if it is -1."""
    return end + sign * (_NUDGE * np.abs(np.nan_to_num(end, posinf=0, neginf=0)) + 1e-300)


def _refuse(
    column: pd.Series, is_wrong: np.ndarray, fault: str, empty: str = "the interval"
) -> None:
    """Raise an error for the first row in the mask `is_wrong`, if there is one.

    The message shows the row's cell, or the phrase `empty` if it is empty, and then `fault`.
    """
    for row in np.flatnonzero(is_wrong)[:1]:
        [cell] = column.iloc[[row]].tolist()
        shown = empty if pd.isna(cell) else f"{cell!r:.40}"
        raise RowError(
            f"{describe_row(column.index, row)}, column {column.name!r}: {shown} {fault}"
        )


def _cell_intervals(column: pd.Series, format: DataFormat) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value that each cell allows.

    For a non-detect with no stated limit, such as ND, they are minus infinity and NaN.
    """
    ends, remedy = np.full((2, len(column)), np.nan), _REMEDY
    if column.dtype.kind not in "fiub":
        text, missing_words = as_text(column), format._missing_words
        non_numbers = text.where(pd.to_numeric(text, errors="coerce").isna()).dropna().unique()
        intervals = {}
        for cell in non_numbers:
            if cell.lower() in missing_words:
                continue
            if interval := _parse_interval(_normalized(cell, format.classes)):
                intervals[cell] = interval
        rows = text.isin(intervals).to_numpy()
        ends[:, rows] = np.reshape([intervals[cell] for cell in text[rows]], (-1, 2)).T
        # What remains must be plain numbers.
        column = text.mask(rows | text.str.lower().isin(missing_words), None)
        if len(non_numbers) and all(re.fullmatch("[NESW]{1,3}", c) for c in non_numbers[:20]):
            remedy = _COMPASS_REMEDY
    values = as_exact_numbers(column, remedy)
    if format.missing:
        values = np.where(np.isin(values, format._missing_numbers), np.nan, values)
    if format.missing_if_isolated:
        values = np.where(isolated_codes(values, format.missing_if_isolated), np.nan, values)
    low, high = np.where(np.isnan(values), ends, values)
    if format.classes:
        fault = "is not a class from I to XII. If it means no value, list it under [data] missing."
        _refuse(column, (values < 0) | (values > 12.5), fault)
        # A half class such as 3.5 means "3 or 4". Any other decimal is rounded to the nearest
        # class, and 0 counts as class I.
        is_plain = low == high
        low = np.where(is_plain, np.clip(np.ceil(low - 0.5), 1, 12), low)
        high = np.where(is_plain, np.clip(np.floor(high + 0.5), 1, 12), high)
    return low, high


def _normalized(cell: str, classes: bool) -> str:
    """A cell in lower case with ASCII signs. With `classes`, Roman numerals become digits."""
    cell = cell.lower().translate(_TO_ASCII)
    if not classes:
        return cell
    numerals = {numeral: str(n) for n, numeral in enumerate(_ROMAN, 1)}
    cell = re.sub(r"\b[ivx]+\b", lambda match: numerals.get(match[0], match[0]), cell)
    return _FELT.get(cell, cell).replace("/", "-")


def _parse_interval(cell: str) -> tuple[float, float] | None:
    """The (low, high) that a cell from `_normalized` stands for, or None if it is not valid."""
    if len(cell) > _LONGEST_CELL:
        return None
    if match := _PLAIN_NUMBER.fullmatch(cell):
        return float(match[1]), float(match[1])
    if _BARE_NON_DETECT.fullmatch(cell):
        return -np.inf, np.nan
    if match := _NON_DETECT_WITH_LIMIT.fullmatch(cell):
        return _parse_interval(f"<{match[1] or match[2]}")
    if match := _INEQUALITY.fullmatch(cell):
        # Move the end so that "<=" and ">=" include the number, and "<" and ">" exclude it.
        direction = 1 if match[1] in ("<=", ">") else -1
        end = float(_nudged(float(match[2]), direction))
        return (-np.inf, end) if "<" in match[1] else (end, np.inf)
    if match := _BETWEEN.fullmatch(cell.replace("..", " .. ")):
        return float(_nudged(float(match[1]), -1)), float(_nudged(float(match[2]), 1))
    return None


def looks_like_reading(cell: str) -> bool:
    """Whether a cell is a number, a limit or an interval, with a decimal point or comma."""
    return (
        _parse_interval(_normalized(re.sub(r"(?<=\d),(?=\d)", ".", cell), classes=False))
        is not None
    )
