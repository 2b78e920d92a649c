"""Parse durations such as "10min", "1:30:00" and "PT10M". The whole text must be understood."""

import re
from datetime import timedelta
from fractions import Fraction
from numbers import Real

import numpy as np
import pandas as pd

from pfield.errors import DataError

_SECOND = 10**9
# Each unit's length in nanoseconds, and its spellings.
_UNIT_NAMES = {
    7 * 86400 * _SECOND: "w wk week weeks",
    86400 * _SECOND: "d day days",
    3600 * _SECOND: "h hr hrs hour hours",
    60 * _SECOND: "m t min mins minute minutes",
    _SECOND: "s sec secs second seconds",
    10**6: "ms l msec milli millis millisecond milliseconds",
    10**3: "us µs μs u micro micros microsecond microseconds",
    1: "ns n nano nanos nanosecond nanoseconds",
}
_NANOSECONDS = {name: size for size, names in _UNIT_NAMES.items() for name in names.split()}
# A comma is a decimal mark unless exactly three digits follow it, since 1,500 may mean 1500.
_NUMBER = r"(?:\d+,(?!\d{3}(?!\d))\d+|\d+\.?\d*|\.\d+)"
_TERM = re.compile(rf"({_NUMBER}) ?([a-zµμ]+)(?:,? )?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.IGNORECASE)
_ISO = re.compile(
    rf"P(?:({_NUMBER})W)?(?:({_NUMBER})D)?(?:T(?:({_NUMBER})H)?(?:({_NUMBER})M)?(?:({_NUMBER})S)?)?",
    re.IGNORECASE,
)
# Matches a duration in months or years. A capital M is a month in ISO 8601 and in pandas, and a
# small m is a minute.
_CALENDAR = re.compile(
    r"(?i:^P[^T]*[YM]|\d ?(?:mo|mon|months?|y|yrs?|years?)\b)|^[^Pp]*\d ?M[SE]?\b"
)
_LONGEST_TEXT = 80


def as_duration(given: object, name: str) -> pd.Timedelta:
    """Parse a positive duration from text, a timedelta or a number of seconds.

    `name` is what error messages call it.
    """
    if isinstance(given, str) and _CALENDAR.search(given.strip()[:_LONGEST_TEXT]):
        raise DataError(
            f"{name} is {given!r:.40}, but months and years have no fixed length. "
            "Give days, such as 30d. Minutes are written 10min or PT10M."
        )
    try:
        duration = _as_timedelta(given)
    except (ValueError, OverflowError):
        duration = None
    if duration is None or not duration > pd.Timedelta(0):
        raise DataError(
            f"{name} must be a duration such as 30s, 10min, 1.5h or PT10M, not {given!r:.40}."
        )
    return duration


def _as_timedelta(value: object) -> pd.Timedelta | None:
    """The duration that `value` stands for, or None if it is not understood."""
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return pd.Timedelta(round(float(value) * _SECOND))
    if not isinstance(value, str) or len(value) > _LONGEST_TEXT:
        return None
    terms = _terms(" ".join(value.split()))
    if not terms or any(unit not in _NANOSECONDS for _, unit in terms):
        return None
    nanoseconds = (Fraction(count.replace(",", ".")) * _NANOSECONDS[unit] for count, unit in terms)
    return pd.Timedelta(round(sum(nanoseconds)))


def _terms(text: str) -> list[tuple[str, str]]:
    """Split a duration into (number, unit) pairs. The list is empty if any part is not parsed."""
    if re.fullmatch(_NUMBER, text):
        return [(text, "s")]
    for pattern, units in [(_ISO, "wdhms"), (_CLOCK, "dhms")]:
        if match := pattern.fullmatch(text):
            pairs = zip(match.groups(), units, strict=True)
            return [(count, unit) for count, unit in pairs if count]
    if _TERM.sub("", text):
        return []
    return [(count, unit.lower()) for count, unit in _TERM.findall(text)]
