"""Dates and times, in the usual spellings and zones, as seconds."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, RowError
from pfield.model.data.columns import as_text, find_column, is_blurred, place

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_NUMBERED = r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)\b"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|\d{{8}}(?=T\d)|{_NUMBERED}"
    rf"|\d{{1,2}}(?:st|nd|rd|th)?[- ]{_MONTH}[-, ]+\d{{2,4}}"
    rf"|{_MONTH} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}})"
    r"(?:[T ,_].{0,60})?",
    re.IGNORECASE,
)
_ZONE = re.compile(
    r"(.*(?::\d\d|T\d{4,6})(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?) ?"
    r"(?:(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?|((?![ap]m\b)[a-z]+))(?: ?[\[(].*[\])])?",
    re.IGNORECASE,
)
# Hours ahead of UTC. CST, IST and BST each name several zones.
_HOURS = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_HOURS |= {"EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5}
_HOURS |= {"EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
ORDERS = ("dmy", "mdy")


def looks_like_time(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or re.fullmatch(_CLOCK, cell, re.IGNORECASE))


def holds_times(column: pd.Series) -> bool:
    if column.dtype.kind in "fiubMm":
        return column.dtype.kind in "Mm"
    first = as_text(column.dropna().iloc[:50]).dropna()
    return bool(len(first)) and looks_like_time(first.iloc[0])


def with_dates(frame: pd.DataFrame, column: pd.Series) -> pd.Series:
    """Times of day, joined to the table's column `date` if it has one."""
    text, date = as_text(column.iloc[:1]), find_column(frame, "date")
    if date is None or not re.fullmatch(_CLOCK, str(text.iloc[0]), re.IGNORECASE):
        return column
    days = as_text(date).str.replace(r"[T ]00:00:00(\+00:00)?$", "", regex=True)
    return days.str.cat(as_text(column), sep=" ").rename(column.name)


def as_times(column: pd.Series, order: str | None = None) -> pd.Series:
    """Instants in UTC, or durations since midnight where there is no date. No zone means UTC."""
    if column.dtype.kind in "Mm":
        return pd.to_datetime(column, utc=True) if column.dtype.kind == "M" else column
    codes, texts = pd.factorize(as_text(column).str.replace(r"\s+", " ", regex=True))

    def refuse(index: Any, fault: str) -> RowError:
        where = place(column.index, int(np.argmax(codes == index)))
        return RowError(f"{where}, column {column.name!r}: {texts[index]!r:.50} {fault}")

    is_clock = bool(re.fullmatch(_CLOCK, texts[0], re.IGNORECASE))
    dated = [f"1970-01-01 {text}" if is_clock else text for text in texts]
    local, minutes = [], np.full(len(texts), np.nan)
    for index, text in enumerate(dated):
        if not _DATE.fullmatch(text):
            raise refuse(index, "is not a date. Write it as 2026-03-31 14:05:00.")
        if zoned := _ZONE.fullmatch(text):
            text, sign, hours, rest, name = zoned.groups()
            if name and name.upper() not in _HOURS:
                raise refuse(index, "has an unknown or ambiguous zone. Give an offset: +01:00.")
            offset = 60 * _HOURS[name.upper()] if name else 60 * int(hours) + int(rest or 0)
            minutes[index] = -offset if sign == "-" else offset
        local.append(re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace("_", " "))
    if 0 < np.isnan(minutes).sum() < len(minutes):
        raise refuse(np.argmax(np.isnan(minutes)), "has no zone, and other rows have one. Add it.")
    local = _year_first(local, order, refuse)
    times = pd.to_datetime(pd.Series(local), format="mixed", errors="coerce", utc=True)
    if times.isna().any():
        raise refuse(np.argmax(times.isna()), "is no date of the calendar. Correct it.")
    times -= pd.to_timedelta(np.nan_to_num(minutes).astype(int), "min")
    times = times - pd.Timestamp(0, tz="UTC") if is_clock else times
    times = times.reindex(codes).set_axis(column.index).rename(column.name)
    if is_clock and (times.diff() < -pd.Timedelta(hours=20)).any():
        raise DataError(f"column {column.name!r} seems to pass midnight. Give the dates too.")
    return times


def _year_first(texts: list[str], order: str | None, refuse: Any) -> list[str]:
    """Rewrite dates such as 01/02/2026, in the one order that all of them allow."""
    found = {
        n: match for n, text in enumerate(texts) if (match := re.match(_NUMBERED, text)) is not None
    }
    if order is None and found:
        first, second = np.array([(int(m[1]), int(m[3])) for m in found.values()]).T
        is_dotted = next(iter(found.values()))[2] == "."
        order = "dmy" if is_dotted or first.max() > 12 else "mdy" if second.max() > 12 else None
        if order is None and (first != second).any():
            raise refuse(
                list(found)[np.argmax(first != second)],
                "may have the day or the month first. Say which: --dates dmy or --dates mdy, "
                'or read_data(dates="dmy").',
            )
    texts = list(texts)
    for n, match in found.items():
        month, day = map(int, match.group(1, 3) if order == "mdy" else match.group(3, 1))
        year = int(match[4]) + (0 if len(match[4]) == 4 else 1900 if int(match[4]) > 68 else 2000)
        # pandas would swap a month past 12 with the day.
        date = f"{year}-{month:02}-{day:02}" if month <= 12 else "invalid"
        texts[n] = date + texts[n][match.end() :]
    return texts


def as_seconds(column: pd.Series, epoch: str | None = None) -> np.ndarray:
    """Since `epoch`, or else since 1970."""
    times = as_times(column)
    if times.dtype.kind == "M":
        start = as_times(pd.Series([epoch or "1970-01-01"], name="data.epoch")).iloc[0]
        times = times - start
    whole, second = times.dt.floor("s"), np.timedelta64(1, "s")
    seconds = whole.to_numpy() / second + (times - whole).to_numpy() / second
    if (times.dt.nanoseconds > 0).any() and is_blurred(seconds, times.nunique()):
        raise DataError(
            f"column {column.name!r} has nanoseconds, which a float so far from the epoch would "
            'lose. Name an instant near them in the model: [data] epoch = "2026-03-31 14:00".'
        )
    return seconds
