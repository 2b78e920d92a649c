"""Read a column of dates and times as instants or seconds. date_grammar.py parses each cell."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from functools import cache

import numpy as np
import pandas as pd

from pfield.errors import DataError, RowError
from pfield.model.data.columns import MISSING_WORDS, as_text, describe_row, find_column, is_blurred
from pfield.model.data.date_grammar import (
    DAY,
    NOT_A_DATE,
    NOT_IN_CALENDAR,
    UNIX_EPOCH,
    ParsedTime,
    TimeSyntaxError,
    UnorderedDate,
    is_clock,
    looks_like_time,
    parse_time,
    utc_offset,
)

ORDERS = ("dmy", "mdy", "ymd")
_TIME_HEADER = re.compile("time|date|stamp", re.IGNORECASE)
# Timestamps such as 202603011030 and 20260301103000. They have 12 or 14 digits, so they cannot be
# confused with present-day Unix times in seconds (10 digits) or milliseconds (13).
_DIGITS_ONLY = r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d[0-5]\d(?:[0-5]\d)?)(?:\.0)?"
# Suffixes that pandas adds to a plain date: a time of midnight, or the ".0" of 20260301.0.
_MIDNIGHT = r"[T ]00:00:00(\+00:00)?$|(?<=^\d{8})\.0$"
_ZONE_HEADERS = ("tz", "tz_cd", "timezone", "time_zone", "time zone", "utc_offset")
# Builds the error for a cell, given its index among the distinct cells and what is wrong with it.
CellError = Callable[[int, str], RowError]


def holds_times(column: pd.Series) -> bool:
    """Whether a column holds dates or times, judging by its type or its first cell."""
    if column.dtype.kind in "Mm" or _has_digit_stamps(column):
        return True
    return column.dtype.kind not in "fiub" and looks_like_time(_first_cell(column))


def _has_digit_stamps(column: pd.Series) -> bool:
    """Whether a column has a header such as "time", and holds only numbers like 202603011030."""
    if column.dtype.kind not in "fiu" or not _TIME_HEADER.search(str(column.name)):
        return False
    # A quick test that every number has at least 12 digits.
    if not column.min() > 1e11:
        return False
    return bool(as_text(column.dropna()).str.fullmatch(_DIGITS_ONLY).all())


def with_dates(frame: pd.DataFrame, column: pd.Series) -> pd.Series:
    """Join the table's `date` and time-zone columns to a column of times that lacks them."""
    first, dates = _first_cell(column), find_column(frame, "date")
    if dates is not None and is_clock(first):
        days = as_text(dates).str.replace(_MIDNIGHT, "", regex=True)
        column = days.str.cat(as_text(column), sep=" ").rename(column.name)
    zone_columns = (find_column(frame, header) for header in _ZONE_HEADERS)
    zones = next((found for found in zone_columns if found is not None), None)
    # A single zone shifts all times equally and can be ignored. Several zones, such as EST and EDT,
    # change the intervals between rows.
    if zones is not None and zones.dtype.kind == "O" and zones.nunique() > 1:
        with suppress(TimeSyntaxError):
            cell = parse_time(_first_cell(column))
            is_utc = re.search("utc|gmt", str(column.name), re.IGNORECASE)
            if cell.day is not None and cell.zone is None and not is_utc:
                column = as_text(column).str.cat(as_text(zones), sep=" ").rename(column.name)
    return column


def _first_cell(column: pd.Series) -> str:
    """The text of the first cell that is not missing, or "" if there is none near the top."""
    cells = (str(cell).strip() for cell in column.dropna().iloc[:50])
    return next((cell for cell in cells if cell.lower() not in MISSING_WORDS), "")


def as_times(column: pd.Series, order: str | None = None) -> pd.Series:
    """Parse a column into instants in UTC, or into times since midnight if it has no dates.

    A time with no zone is taken as UTC. `order` is one of `ORDERS`, and says how to read a date
    such as 01/02/26. By default the order is inferred from the whole column.
    """
    if column.dtype.kind in "Mm":
        return pd.to_datetime(column, utc=True) if column.dtype.kind == "M" else column
    text = as_text(column)
    if _has_digit_stamps(column):
        text = text.str.replace(_DIGITS_ONLY, r"\1T\2", regex=True)
    # Parse each distinct cell only once.
    codes, distinct = pd.factorize(text)

    def cell_error(index: int, fault: str) -> RowError:
        where = describe_row(column.index, int(np.argmax(codes == index)))
        return RowError(f"{where}, column {column.name!r}: {distinct[index]!r:.50} {fault}")

    cells = []
    for index, cell in enumerate(distinct):
        try:
            cells.append(parse_time(cell))
        except TimeSyntaxError as error:
            raise cell_error(index, str(error)) from None
    has_dates = not cells or cells[0].day is not None
    has_zones = any(cell.zone is not None for cell in cells)
    for index, cell in enumerate(cells):
        if (cell.day is not None) != has_dates:
            raise cell_error(
                index, NOT_A_DATE if has_dates else "has a date, and other rows do not."
            )
        if has_zones and cell.zone is None:
            raise cell_error(index, "has no zone, and other rows have one. Add it.")

    elapsed = pd.Series(_time_since_1970(cells, order, cell_error))
    times = elapsed.reindex(codes).set_axis(column.index).rename(column.name)
    if has_dates:
        return times + pd.Timestamp(UNIX_EPOCH, tz="UTC").as_unit(times.dt.unit)
    # A clock that jumps back by most of a day has probably passed midnight.
    if (times.dropna().diff() < -pd.Timedelta(hours=20)).any():
        raise DataError(f"column {column.name!r} seems to pass midnight. Give the dates too.")
    return times


def _time_since_1970(
    cells: Sequence[ParsedTime], order: str | None, cell_error: CellError
) -> np.ndarray:
    """The time from the start of 1970 to each cell. A cell with no date is on 1 January 1970."""
    order = order or _infer_order(cells, cell_error)
    in_order, nanoseconds = cache(UnorderedDate.in_order), []
    for index, cell in enumerate(cells):
        written = cell.day or UNIX_EPOCH
        day = written if isinstance(written, date) else in_order(written, order)
        if day is None:
            raise cell_error(index, NOT_IN_CALENDAR)
        if cell.weekday not in (None, day.isoweekday()):
            raise cell_error(index, f"has the wrong weekday, if it is {day}. Correct it.")
        try:
            offset = utc_offset(day, cell.clock, cell.zone)
        except TimeSyntaxError as error:
            raise cell_error(index, str(error)) from None
        nanoseconds.append((day - UNIX_EPOCH).days * DAY + cell.clock - offset)
    # At nanosecond resolution only the years 1678 to 2261 fit, so use it only if the cells need it.
    if any(n % 1000 for n in nanoseconds) and max(map(abs, nanoseconds)) < 2**63:
        return np.array(nanoseconds, "timedelta64[ns]")
    return np.array([n // 1000 for n in nanoseconds], "timedelta64[us]")


def _infer_order(cells: Sequence[ParsedTime], cell_error: CellError) -> str:
    """Infer the order of day and month from dates such as 13/02/2026. Raise if ambiguous."""
    # The index of the first cell that has each distinct pair of an unordered date and a weekday.
    first_index: dict[tuple[UnorderedDate, int | None], int] = {}
    for index, cell in enumerate(cells):
        if isinstance(cell.day, UnorderedDate):
            first_index.setdefault((cell.day, cell.weekday), index)
    if not first_index:
        return "dmy"
    days, first_unordered = [day for day, _ in first_index], min(first_index.values())

    def fits(order: str, day: UnorderedDate, weekday: int | None) -> bool:
        ordered = day.in_order(order)
        return ordered is not None and weekday in (None, ordered.isoweekday())

    # In 26-03-01, 26-03-02 the number that changes is more likely the day than the year.
    firsts, lasts = {day.first for day in days}, {day.last for day in days}
    only_last_changes = len(firsts) == 1 and len(lasts) > 1
    if only_last_changes and all(fits("ymd", *key) for key in first_index):
        raise cell_error(first_unordered, _order_question("the year first or last", "ymd", "dmy"))
    orders = ["dmy"] if days[0].is_dotted else ["dmy", "mdy"]
    for key in first_index:
        # If no order fits this date, keep one that fitted the earlier dates. The caller then
        # reports this date as invalid.
        orders = [order for order in orders if fits(order, *key)] or orders[:1]
    if len(orders) > 1:
        for (day, _), index in first_index.items():
            if int(day.first) != int(day.second):
                raise cell_error(index, _order_question("the day or the month first", *orders))
    return orders[0]


def _order_question(ambiguity: str, one: str, other: str) -> str:
    """The end of the error message that asks the user to choose between two orders of a date."""
    options = f'--dates {one} or --dates {other}, or read_data(dates="{one}")'
    return f"may have {ambiguity}. Say which: {options}."


def as_seconds(column: pd.Series, epoch: str | None = None) -> np.ndarray:
    """A column of times as seconds since `epoch`, which is the start of 1970 by default.

    Times of day with no date become seconds since midnight.
    """
    times = as_times(column)
    if times.dtype.kind == "M":
        start = as_times(pd.Series([epoch or "1970-01-01"], name="data.epoch")).iloc[0]
        times = times - start
    whole, second = times.dt.floor("s"), np.timedelta64(1, "s")
    seconds = whole.to_numpy() / second + (times - whole).to_numpy() / second
    if (times.dt.nanoseconds > 0).any() and is_blurred(seconds, times.nunique()):
        raise DataError(
            f"column {column.name!r} has nanoseconds, which a float so far from the epoch would "
            "lose. Name an instant near them under the model's [data]: "
            f'epoch = "{as_times(column).min()!s:.19}"'
        )
    return seconds
