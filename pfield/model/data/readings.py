"""Readings as people write them: numbers, non-detects, saturation, intervals and classes."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pfield.chain.quantizer import OPEN_END
from pfield.errors import DataError, RowError
from pfield.model.data.columns import (
    as_exact_numbers,
    as_numbers,
    as_text,
    find_column,
    place,
    require_column,
)
from pfield.model.data.dates import as_seconds, holds_times
from pfield.model.data.format import DataFormat

# The columns that hold each row's interval. A row that has none has them reversed.
INTERVAL_COLUMNS = "reading_at_least", "reading_at_most"
NO_INTERVAL = 1.0, 0.0
_LIMIT_COLUMNS = ("detection_limit", "limit", "lod", "mdl", "dl", "reporting_limit")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
NOT_DETECTED = r"(?:n\.?d\.?|b\.?d\.?l\.?|non-?detect|not detected|<\s*(?:lod|loq|mdl|dl|rl))"
_BEYOND = re.compile(rf"(?:{NOT_DETECTED}\s*)?\(?\s*([<>]=?)\s*({_NUMBER})\s*\)?")
_WITH_LIMIT = re.compile(rf"{NOT_DETECTED}\s*\(\s*({_NUMBER})\s*\)|({_NUMBER}) u")
_BETWEEN = re.compile(rf"[\[(]?({_NUMBER})\s*(?:\.\.+|-|to|or|[,;] )\s*({_NUMBER})[\])]?")
_SIGNS = str.maketrans(
    {"≤": "<=", "≦": "<=", "≥": ">=", "≧": ">=", "＜": "<", "＞": ">"} | dict.fromkeys("−–—", "-")
)
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_FELT = {"f": ">=2", "felt": ">=2", "nf": "1", "not felt": "1"}
# An end moves by this share of itself, so that a level at it is in or out despite rounding.
_NUDGE = 1e-13
_REMEDY = (
    "Correct it. Write a non-detect as <0.005, and list a word for no reading under [data] missing."
)


def has_readings(frame: pd.DataFrame, format: DataFormat, parts: Sequence[str] = ()) -> bool:
    names = parts or ("reading", "reading_lower", "reading_upper")
    return any(find_column(frame, format.own_name(name)) is not None for name in names)


def read_readings(
    frame: pd.DataFrame, format: DataFormat, limit: float | str | None, taken: Collection[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The readings, and the interval columns if there is need. An interval's reading lies in it.

    `limit` is the model's detection limit or its column. `taken` are names with another meaning.
    """

    def numbers(*names: str) -> np.ndarray | None:
        own = (format.own_name(name) for name in names if name not in taken)
        column = next((c for n in own if (c := find_column(frame, n)) is not None), None)
        return None if column is None else as_numbers(column)

    column = find_column(frame, format.own_name("reading"))
    ends = [numbers(f"reading_{side}") for side in ("lower", "upper")]
    if ends[0] is None and ends[1] is None and _are_ends(frame, column):
        ends = [numbers("lower"), numbers("upper")]
    if column is None and ends[0] is None and ends[1] is None:
        remedy = 'Name the column of readings in the model: [data] reading = "...".'
        require_column(frame, format.own_name("reading"), remedy)
    is_plain = ends[0] is None and ends[1] is None and not (format.classes or format.missing)
    if is_plain and column is not None and column.dtype.kind in "fiu":
        return as_exact_numbers(column).copy(), {}
    column = pd.Series(np.nan, frame.index, name="reading") if column is None else column
    low, high = _cells(column, format)

    if (is_unstated := np.isneginf(low) & np.isnan(high)).any():
        stated = numbers(*_LIMIT_COLUMNS)
        known = as_numbers(frame[limit]) if isinstance(limit, str) and limit in frame else limit
        for each in (stated, format.defaults.get("detection_limit"), known):
            if each is not None and not isinstance(each, str):
                high = np.where(is_unstated & np.isnan(high), _moved(each, -1), high)
        _refuse(
            column,
            is_unstated & np.isnan(high),
            "needs its limit. Write it as <0.005, add a column detection_limit, or put "
            "defaults = { detection_limit = 0.005 } under the model's [data].",
        )
    if ends[0] is not None or ends[1] is not None:
        lower, upper = (np.full(len(low), np.nan) if end is None else end for end in ends)
        is_given = np.isnan(low) & ~(np.isnan(lower) & np.isnan(upper))
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        widen = (lower < upper).astype(float)
        low = np.where(is_given, _moved(lower, -widen), low)
        high = np.where(is_given, _moved(upper, widen), high)
    _refuse(column, low > high, "has a lower end above its upper end. Swap them.")
    is_interval, is_open = low < high, np.isinf([low, high])
    with np.errstate(invalid="ignore"):  # open at both ends is no reading
        reading = np.where(
            is_open[0] == is_open[1], low / 2 + high / 2, np.where(is_open[0], high, low)
        )
    if not (is_interval := is_interval & ~np.isnan(reading)).any():
        return np.where(low == high, low, np.nan), {}
    limits = np.where(
        is_interval, np.clip([low, high], -OPEN_END, OPEN_END), np.array(NO_INTERVAL)[:, None]
    )
    return reading, dict(zip(INTERVAL_COLUMNS, limits, strict=True))


def read_parts(frame: pd.DataFrame, format: DataFormat, names: Sequence[str]) -> np.ndarray:
    """Readings that take several columns, such as bit_1 and bit_2, shaped (row, part)."""
    surplus = f"{names[-1].rpartition('_')[0]}_{len(names) + 1}"
    if find_column(frame, surplus) is not None:
        raise DataError(
            f"the table has {surplus}, but the quantizer's cells need only {len(names)} bits."
        )
    remedy = f"Each reading is in the columns {names[0]} to {names[-1]}."
    columns = [require_column(frame, format.own_name(name), remedy) for name in names]
    words = [code.lower() for code in format.missing if isinstance(code, str)]
    if words:
        columns = [c.mask(as_text(c).str.lower().isin(words)) for c in columns]
    parts = np.column_stack([as_numbers(column) for column in columns])
    parts[np.isin(parts, [code for code in format.missing if not isinstance(code, str)])] = np.nan
    is_read = ~np.isnan(parts).all(axis=1)
    for row, part in np.argwhere(is_read[:, None] & ~np.isfinite(parts))[:1]:
        fault = "empty" if np.isnan(parts[row, part]) else "infinite"
        raise RowError(
            f"{place(frame.index, row)}, column {columns[part].name!r}: the value is {fault}. "
            "Give a number, or leave the whole reading empty."
        )
    return parts


def _are_ends(frame: pd.DataFrame, readings: pd.Series | None) -> bool:
    """Columns `lower` and `upper` that also stand beside a reading are something else."""
    if readings is None or not readings.hasnans:
        return readings is None
    given = (find_column(frame, name) for name in ("lower", "upper"))
    is_read = readings.notna()
    return all(c is None or (c.isna() | (c == readings))[is_read].all() for c in given)


def _moved(end: np.ndarray | float, sign: np.ndarray | float) -> np.ndarray:
    return end + sign * (_NUDGE * np.abs(np.nan_to_num(end, posinf=0, neginf=0)) + 1e-300)


def _refuse(column: pd.Series, is_wrong: np.ndarray, fault: str) -> None:
    for row in np.flatnonzero(is_wrong)[:1]:
        cell = "the interval" if pd.isna(column.iloc[row]) else f"{column.iloc[row]!r:.40}"
        raise RowError(f"{place(column.index, row)}, column {column.name!r}: {cell} {fault}")


def _cells(column: pd.Series, format: DataFormat) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that each cell allows. A bare non-detect has NaN above."""
    ends = np.full((2, len(column)), np.nan)
    if holds_times(column):
        return (seconds := as_seconds(column, format.epoch)), seconds
    if column.dtype.kind not in "fiub":
        text, words = as_text(column), {w.lower() for w in format.missing if isinstance(w, str)}
        worded = text.where(pd.to_numeric(text, errors="coerce").isna()).dropna().unique()
        plain = {cell: _plain(cell, format.classes) for cell in worded if cell.lower() not in words}
        found = {cell: own for cell, tidy in plain.items() if (own := _interval(tidy)) is not None}
        rows = text.isin(found).to_numpy()
        ends[:, rows] = np.reshape([found[cell] for cell in text[rows]], (-1, 2)).T
        column = text.mask(rows | text.str.lower().isin(words), None)
    values = as_exact_numbers(column, _REMEDY)
    values = np.where(
        np.isin(values, [v for v in format.missing if not isinstance(v, str)]), np.nan, values
    )
    low, high = np.where(np.isnan(values), ends, values)
    if format.classes:
        _refuse(
            column, (values < 0) | (values > 12.5), "is no class. List it under [data] missing."
        )
        # A half class is this one or the next. Any other decimal is the nearest, and 0 is I.
        is_plain = low == high
        low, high = (
            np.where(is_plain, np.clip(nearest, 1, 12), own)
            for nearest, own in [(np.ceil(low - 0.5), low), (np.floor(high + 0.5), high)]
        )
    return low, high


def _plain(cell: str, classes: bool) -> str:
    cell = cell.lower().translate(_SIGNS)
    if not classes:
        return cell
    numerals = {numeral: str(n) for n, numeral in enumerate(_ROMAN, 1)}
    cell = re.sub(r"\b[ivx]+\b", lambda found: numerals.get(found[0], found[0]), cell)
    return _FELT.get(cell, cell).replace("/", "-")


def _interval(cell: str) -> tuple[float, float] | None:
    if len(cell) > 80:
        return None
    if re.fullmatch(_NUMBER, cell):
        return float(cell), float(cell)
    if re.fullmatch(NOT_DETECTED, cell):
        return -np.inf, np.nan
    if found := _WITH_LIMIT.fullmatch(cell):
        return _interval(f"<{found[1] or found[2]}")
    if found := _BEYOND.fullmatch(cell):
        outward = 1 if found[1] in ("<=", ">") else -1
        end = float(_moved(float(found[2]), outward))
        return (-np.inf, end) if "<" in found[1] else (end, np.inf)
    if found := _BETWEEN.fullmatch(cell.replace("..", " .. ")):
        return float(_moved(float(found[1]), -1)), float(_moved(float(found[2]), 1))
    return None


def looks_like_reading(cell: str) -> bool:
    """A number, a limit or an interval, with either decimal mark."""
    return _interval(_plain(re.sub(r"(?<=\d),(?=\d)", ".", cell), classes=False)) is not None
