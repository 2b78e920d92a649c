"""Parse one cell as a date and time. The whole cell must match this grammar:

    cell = [weekday] date [clock] [zone]  |  clock [zone] date  |  [days] clock [zone]

Questions that need the whole column, such as the order of day and month, are left to dates.py.
"""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

# Times are counted in nanoseconds.
SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
UNIX_EPOCH = date(1970, 1, 1)
# Error messages. The caller puts the text of the offending cell in front of each.
NOT_A_DATE = "is not a date in a form that pfield reads. Write it as 2026-03-31 14:05:00."
NOT_IN_CALENDAR = "is not a date that exists. Correct it."
_LONGEST_CELL = 120
_MAX_UTC_OFFSET = 14 * HOUR

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_WEEKDAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
# A name may be abbreviated to three letters or more: Sep, Sept, Thurs.
_MONTH_NUMBERS, _WEEKDAY_NUMBERS = (
    {name[:end]: number for number, name in enumerate(names, 1) for end in range(3, len(name) + 1)}
    for names in (_MONTH_NAMES.split(), _WEEKDAY_NAMES.split())
)
# Hours ahead of UTC. CST, IST and BST are absent, because each of them names several zones.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12},
    **{"nzdt": 13, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# Turns every kind of dash into a hyphen, and deletes invisible spacing and direction marks.
_TO_ASCII = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("\u200b\u200e\u200f"))


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.ASCII)


def _alternatives(*texts: str) -> list[re.Pattern[str]]:
    return [_pattern(text) for text in texts]


_MONTH = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})(?![a-z])\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d(?!:))"
_DATES = _alternatives(
    # A date written as 2026-03-31
    r"(?P<year>\d{4})(?P<mark>[-/.:])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?!\d)",
    # A date written as 31/03/2026 or 03/31/26, in an order that is not yet known
    r"(?P<first>\d\d?)(?P<mark>[-/.]|\. )(?P<second>\d\d?)(?P=mark)(?P<last>\d{4}|\d\d)(?!\d)",
    # A date written as 20260331, if a time follows
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[T_ ]\d)",
    # A date written as 2026-W14-2, an ISO week and weekday
    r"(?P<year>\d{4})-?W(?P<week>\d\d)-?(?P<day>\d)(?!\d)",
    # A date written as 2026-090, the day of the year, if a time follows
    r"(?P<year>\d{4})-?(?P<ordinal>\d{3})(?=T\d)",
    r"(?P<year>\d{4})年 ?(?P<month>\d\d?)月 ?(?P<day>\d\d?)日",
    # A date written as 2026-Mar-31
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}(?!\d)",
    # A date written as 31 March 2026
    rf"{_DAY}(?:\.? |[-/.]| of )?{_MONTH}(?:[-/ ]|, ?)?{_YEAR}(?!\d)",
    # A date written as March 31, 2026
    rf"{_MONTH}[-/ ]{_DAY}(?:[-/ ]|, ?)(?P<year>\d{{4}})(?!\d)",
)
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
# A decimal fraction applies to the last part that is given. Without ISO's T, only seconds may have
# one, because a spreadsheet's 12:30.5 means minutes and seconds.
_CLOCKS = _alternatives(
    # A time written as 14:05:00, 14:05:00.25 or 14:05:00:250
    r"T?(?P<hour>\d\d?):(?P<minute>\d\d?):(?P<second>\d\d?)"
    r"(?:(?:[.,]|:(?=\d{3}(?!\d)))(?P<fraction>\d+))?",
    # A time written as T14:05.5 or T1405
    rf"T(?P<hour>\d\d):?(?P<minute>\d\d)(?!\d){_FRACTION}",
    # A time written as 14:05
    r"T?(?P<hour>\d\d?):(?P<minute>\d\d?)",
    # A time written as 14.05.00 or 14-05-00
    r"T?(?P<hour>\d\d?)(?P<mark>[-._])(?P<minute>\d\d)(?P=mark)(?P<second>\d\d)(?!-)" + _FRACTION,
    # A time written as 1405 or 140500
    rf"T?(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?",
    # A time written as 14h05m00s
    rf"(?P<hour>\d\d?)h(?:(?P<minute>\d\d)(?:m(?:(?P<second>\d\d){_FRACTION}s)?)?)?",
    # The last two patterns are a decimal hour, such as T14.5, and an hour alone. 10.30 and 10-05
    # are refused as ambiguous. Each could be an hour and minutes, but in ISO 8601 the first is a
    # decimal hour and the second is an hour with a UTC offset.
    r"T(?P<hour>\d\d)(?!\.\d\d(?!\d))[.,](?P<fraction>\d+)",
    r"T?(?P<hour>\d\d?)(?!\d|-\d\d?(?![\d:]))",
)
_WEEKDAY = _pattern(rf"({'|'.join(_WEEKDAY_NUMBERS)})\.?(?:, ?| )")
_WEEKDAY_AFTER = _pattern(rf",? \(?({'|'.join(_WEEKDAY_NUMBERS)})\b\.?\)?")
# What may stand between the date and the time of day.
_SEPARATOR = _pattern(r",? at | - | T |, ?|[ _:]|(?=T\d)")
_AM_OR_PM = _pattern(r" ?([ap])\.? ?m\b\.?")
# A zone name after an offset is redundant and ignored, as in +0100 (CET) and +01:00[Europe/Paris].
_OFFSET = _pattern(
    r"(?:UTC|GMT|UT)? ?([-+])(\d\d?)(?::?([0-5]\d))?(?: ?[\[(][^\[\]()]*[\])]| [a-z]{3,5}| \1\d+)?"
)
_ZONE_NAME = _pattern(r"[\[(]?([a-z]+(?:/[-a-z_]+)*)[\])]?(?: ?[\[(][^\[\]()]*[\])])?")
# An elapsed time, such as 36:00:00 or "1 day, 12:00:00".
_ELAPSED = _pattern(r"(?:(\d{1,4}) days?,? )?(\d{1,5}):([0-5]\d):([0-5]\d)(?:[.,](\d+))?")
_CLOCK_ALONE = _pattern(
    r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.? ?m\.?)?"
    r"(?: ?(?:Z|UTC|GMT)|(?<=:\d\d:\d\d)-\d\d:\d\d| ?\+\d\d:?\d\d)?"
)
# The two forms that do not start with the date: "Mar 12 10:00:00 CET 2026" and "10:00 12/03/2026".
_YEAR_LAST = _pattern(r"([a-z]{3} \d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?(?: [-+\w]+)?) (\d{4})")
_CLOCK_FIRST = _pattern(r"(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: UTC| GMT)?),? (.{6,})")


class TimeSyntaxError(ValueError):
    """A cell cannot be parsed. The message completes a sentence that starts with the cell."""


class UnorderedDate(NamedTuple):
    """A date such as 01/02/26, whose order of day, month and year depends on its column.

    `first`, `second` and `last` are its three numbers as written. `is_dotted` marks the form
    01.02.26, in which the month never comes first.
    """

    first: str
    second: str
    last: str
    is_dotted: bool

    def in_order(self, order: str) -> date | None:
        """The date read in the order "dmy", "mdy" or "ymd", or None if there is no such date."""
        parts = dict(zip(order, (self.first, self.second, self.last), strict=True))
        try:
            return date(_full_year(parts["y"]), int(parts["m"]), int(parts["d"]))
        except ValueError:
            return None


class ParsedTime(NamedTuple):
    """The parts of one cell. `clock` is nanoseconds since midnight, and Monday is weekday 1.

    A date, weekday or zone that the cell does not give is None.
    """

    day: date | UnorderedDate | None
    weekday: int | None
    clock: int
    # Nanoseconds ahead of UTC, or a zone whose offset depends on the date.
    zone: int | ZoneInfo | None


def looks_like_time(cell: str) -> bool:
    """Whether a cell appears to be a date or a time, even if parsing it would fail."""
    if len(cell) > _LONGEST_CELL:
        return False
    text = _date_first(_without_weekday(cell)[1])
    if is_clock(text) or _ELAPSED.fullmatch(text):
        return True
    date_match = _first_match(_DATES, text)
    # The date must end the cell, or be followed by a character that can start a time or a zone.
    return date_match is not None and text[date_match.end() :][:1] in "TtZ ,_:+-"


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day with no date."""
    return bool(_CLOCK_ALONE.fullmatch(cell))


def parse_time(cell: str) -> ParsedTime:
    """Split a cell into its date, weekday, time of day and zone, or raise `TimeSyntaxError`."""
    if len(cell) > _LONGEST_CELL:
        raise TimeSyntaxError(NOT_A_DATE)
    weekday, text = _without_weekday(cell)
    date_match = _first_match(_DATES, text) or _first_match(_DATES, _date_first(text))
    if date_match is None:
        if elapsed := _ELAPSED.fullmatch(text):
            days, hours, minutes, seconds = (int(part or 0) for part in elapsed.groups()[:4])
            nanoseconds = days * DAY + hours * HOUR + minutes * MINUTE + seconds * SECOND
            return ParsedTime(
                None, None, nanoseconds + _fraction_nanoseconds(elapsed[5], SECOND), None
            )
        if weekday is not None or not is_clock(text):
            raise TimeSyntaxError(NOT_A_DATE)
        return ParsedTime(None, None, *_clock_and_zone(text))
    day, rest = _date_from_groups(date_match.groupdict()), date_match.string[date_match.end() :]
    if weekday is None and (weekday_match := _WEEKDAY_AFTER.match(rest)):
        weekday, rest = _WEEKDAY_NUMBERS[weekday_match[1].lower()], rest[weekday_match.end() :]
    separator = _SEPARATOR.match(rest)
    if separator is not None and re.match(r"[Tt]?\d", rest[separator.end() :]):
        return ParsedTime(day, weekday, *_clock_and_zone(rest[separator.end() :]))
    if re.fullmatch(r" ?-\d\d?|-\d{4}", rest):  # ambiguous: it could be an hour or a UTC offset
        raise TimeSyntaxError(NOT_A_DATE)
    return ParsedTime(day, weekday, 0, _parse_zone(rest))


def utc_offset(day: date, clock: int, zone: int | ZoneInfo | None) -> int:
    """Nanoseconds by which a local time is ahead of UTC."""
    if not isinstance(zone, ZoneInfo):
        return zone or 0
    local = datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=clock // SECOND)
    offset = local.utcoffset()
    # The two values of `fold` give different offsets only in an hour that is repeated or skipped
    # when the clocks change.
    if offset is None or offset != local.replace(fold=1).utcoffset():
        raise TimeSyntaxError(
            "is skipped or repeated when the clocks change. Give an offset, such as +01:00."
        )
    return int(offset.total_seconds()) * SECOND


def _first_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for pattern in patterns:
        if match := pattern.match(text):
            return match
    return None


def _without_weekday(cell: str) -> tuple[int | None, str]:
    """Split off a weekday at the start of a cell. Return its number or None, and the rest.

    Dashes and spaces in the text are normalised too.
    """
    text = " ".join((cell if cell.isascii() else cell.translate(_TO_ASCII)).split())
    if match := _WEEKDAY.match(text):
        return _WEEKDAY_NUMBERS[match[1].lower()], text[match.end() :]
    return None, text


def _date_first(text: str) -> str:
    """Reorder a cell whose time of day comes before its date or its year. Others are unchanged."""
    if match := _YEAR_LAST.fullmatch(text):
        return f"{match[1]} {match[3]} {match[2]}"
    if (match := _CLOCK_FIRST.fullmatch(text)) and _first_match(_DATES, match[2]):
        return f"{match[2]} {match[1]}"
    return text


def _full_year(year: str) -> int:
    """The year as a number. Two digits stand for 1969 to 2068, as in POSIX."""
    return int(year) if len(year) > 2 else int(year) + (1900 if int(year) > 68 else 2000)


def _date_from_groups(groups: dict[str, str]) -> date | UnorderedDate:
    """The date that the named groups of one of the `_DATES` patterns describe."""
    if "first" in groups:
        is_dotted = groups["mark"].startswith(".")
        return UnorderedDate(groups["first"], groups["second"], groups["last"], is_dotted)
    year = _full_year(groups["year"])
    with suppress(ValueError, OverflowError):
        if "week" in groups:
            return date.fromisocalendar(year, int(groups["week"]), int(groups["day"]))
        if "month" in groups:
            month = _MONTH_NUMBERS.get(groups["month"].lower()) or int(groups["month"])
            return date(year, month, int(groups["day"]))
        if (day := date(year, 1, 1) + timedelta(int(groups["ordinal"]) - 1)).year == year:
            return day
    raise TimeSyntaxError(NOT_IN_CALENDAR)


def _fraction_nanoseconds(digits: str | None, unit: int) -> int:
    """The nanoseconds in a fraction of `unit`, given the digits after the decimal mark."""
    return int(digits) * unit // 10 ** len(digits) if digits else 0


def _clock_and_zone(text: str) -> tuple[int, int | ZoneInfo | None]:
    """Parse a time of day into nanoseconds since midnight, and the zone that follows it."""
    if (match := _first_match(_CLOCKS, text)) is None:
        raise TimeSyntaxError(NOT_A_DATE)
    groups, rest = match.groupdict(), text[match.end() :]
    hour, minute, second = (int(groups.get(name) or 0) for name in ("hour", "minute", "second"))
    is_possible = minute < 60 and second <= 60  # a leap second runs into the next minute
    if am_or_pm := _AM_OR_PM.match(rest):
        is_afternoon, rest = am_or_pm[1].lower() == "p", rest[am_or_pm.end() :]
        is_possible &= hour < (24 if is_afternoon else 13)
        hour = hour % 12 + (12 if is_afternoon else 0)
    if groups.get("second"):
        last_unit = SECOND
    elif groups.get("minute"):
        last_unit = MINUTE
    else:
        last_unit = HOUR
    clock = hour * HOUR + minute * MINUTE + second * SECOND
    clock += _fraction_nanoseconds(groups.get("fraction"), last_unit)
    zone = _parse_zone(rest)
    if not is_possible or (hour >= 24 and clock != DAY):
        raise TimeSyntaxError("is not a valid time of day. Correct it.")
    return clock, zone


def _parse_zone(text: str) -> int | ZoneInfo | None:
    """Parse a time zone into nanoseconds ahead of UTC, or a `ZoneInfo`. Empty text gives None."""
    if not (text := text.removeprefix(", ").rstrip(".").strip()):
        return None
    if match := _OFFSET.fullmatch(text):
        offset = int(match[2]) * HOUR + int(match[3] or 0) * MINUTE
        if offset > _MAX_UTC_OFFSET:
            raise TimeSyntaxError("has an offset that no time zone has. Correct it.")
        return -offset if match[1] == "-" else offset
    if (match := _ZONE_NAME.fullmatch(text)) is None:
        raise TimeSyntaxError(NOT_A_DATE)
    name = match[1]
    if name.lower() in _ZONE_HOURS:
        return _ZONE_HOURS[name.lower()] * HOUR
    if "/" in name:
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    raise TimeSyntaxError("has an unknown or ambiguous zone. Give an offset, such as +01:00.")
