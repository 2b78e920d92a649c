"""A date, a time or a duration is understood whole, or it is refused."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.model.data.dates import as_seconds, as_times, holds_times
from pfield.model.data.durations import as_duration

DATES = {
    None: [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y:%m:%d", "%Y%m%d", "%G-W%V-%u", "%d.%m.%Y"),
        *("%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%d%b%Y", "%B %d, %Y", "%Y-%b-%d", "%d. %B %Y"),
    ],
    "dmy": ["%d/%m/%Y", "%d-%m-%y", "%d.%m.%y"],
    "mdy": ["%m/%d/%Y", "%m-%d-%y", "%m.%d.%Y"],
    "ymd": ["%y-%m-%d", "%y/%m/%d"],
}
# Each clock with the microseconds that it resolves.
CLOCKS = {"%H:%M:%S.%f": 1, "%H:%M:%S,%f": 1, "%H%M%S.%f": 1, "%H:%M": 60 * 10**6}
CLOCKS |= dict.fromkeys(["%H:%M:%S", "%I:%M:%S %p", "%H-%M-%S", "%H.%M.%S", "%H%M%S"], 10**6)
CLOCKS |= {"%I:%M%p": 60 * 10**6, "%H%M": 60 * 10**6, "%I %p": 3600 * 10**6}
ZONES = ["", " %z", " {colon}", " UTC{colon}", " GMT {colon}", " GMT%z (local time)", "Z", " UTC"]


def test_random_instants_in_random_spellings_are_read_back():
    rng = np.random.default_rng(0)

    def any_of(choices):
        return list(choices)[rng.integers(len(choices))]

    for _ in range(300):
        order, clock, zone = any_of(DATES), any_of(CLOCKS), any_of(ZONES)
        form = any_of(["", "%a ", "%A, "]) + any_of(DATES[order]) + any_of(" T_") + clock
        form += zone.replace("Z", " Z") if clock.endswith("%p") else zone
        quarters = int(rng.integers(-48, 57)) if "%z" in zone or "{" in zone else 0
        colon = f"{'-' if quarters < 0 else '+'}{abs(quarters) // 4:02}:{abs(quarters) % 4 * 15:02}"
        local = datetime(1970, 1, 1, tzinfo=timezone(timedelta(minutes=15 * quarters)))
        steps = rng.integers(0, 3 * 10**15 // CLOCKS[clock], 6).tolist()
        instants = [local + timedelta(microseconds=step * CLOCKS[clock]) for step in steps]
        cells = pd.Series([instant.strftime(form.format(colon=colon)) for instant in instants])
        assert holds_times(cells), cells[0]
        assert as_times(cells, order).tolist() == instants, cells[0]


@pytest.mark.parametrize(
    ("cell", "right"),
    [
        ("2026-03-01_10-30-00", "2026-03-01 10:30:00"),
        ("2026-03-01T10-30-15", "2026-03-01 10:30:15"),
        ("2026-03-01 10:00 UTC +1", "2026-03-01 09:00:00"),
        ("2026-03-01 10 AM GMT+1", "2026-03-01 09:00:00"),
        ("2026-03-01 12:05 a.m.", "2026-03-01 00:05:00"),
        ("2026-03-01T24:00:00", "2026-03-02 00:00:00"),
        ("2016-12-31T23:59:60Z", "2017-01-01 00:00:00"),
        ("2026-03-01T10:00:00−05:00", "2026-03-01 15:00:00"),
        ("2026-03-01T10:30,5", "2026-03-01 10:30:30"),
        ("2026-03-01T10.5Z", "2026-03-01 10:30:00"),
        ("2026-03-01T10-05:00", "2026-03-01 15:00:00"),
        ("2026-060T10:00", "2026-03-01 10:00:00"),
        ("2026-03-01+01:00", "2026-02-28 23:00:00"),
        ("2026-03-01 10h30", "2026-03-01 10:30:00"),
        ("2026-03-01 10:00:00:250", "2026-03-01 10:00:00.25"),
        ("2026-03-01 10:00:00 +0100 CET", "2026-03-01 09:00:00"),
        ("2026-03-01T10:00+01:00[Europe/Paris]", "2026-03-01 09:00:00"),
        ("2026-07-01 10:00 Europe/Paris", "2026-07-01 08:00:00"),
        ("Sun Mar  1 10:00:00 CET 2026", "2026-03-01 09:00:00"),
        ("01/Mar/2026:10:00:00 -0700", "2026-03-01 17:00:00"),
        ("March 1st, 2026 at 10:00", "2026-03-01 10:00:00"),
        ("10:00 PM 3/13/2026", "2026-03-13 22:00:00"),
        ("Mon 02.03.2026 10:00", "2026-03-02 10:00:00"),
        ("Tue 02/03/2026", "2026-02-03 00:00:00"),
        ("2026-03-01 (Sun) 9:5", "2026-03-01 09:05:00"),
        ("2026-03-01 T 10:00:00, UTC.", "2026-03-01 10:00:00"),
        ("2026-03-01 10:00:00 +0300 +03", "2026-03-01 07:00:00"),
        ("1356-10-18 22:00", "1356-10-18 22:00:00"),
    ],
)
def test_a_cell_is_the_instant_that_it_means(cell, right):
    assert holds_times(pd.Series([cell]))
    assert as_times(pd.Series([cell]))[0] == datetime.fromisoformat(right).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2026-03-01 10:00+25:00"], "offset that no time zone has"),
        (["2026-03-01 10:00 CET+1"], "not a date"),
        (["2026-03-01 10.30"], "not a date"),
        (["2026-03-01T10-05"], "not a date"),
        (["2026-03-01 10-30-15-123"], "not a date"),
        (["2026-03-01 10:00 to 11:00"], "not a date"),
        (["2026-03-01 10:00 2027"], "not a date"),
        (["2026-03-01 24:30"], "not a valid time of day"),
        (["2026-03-01 10:61"], "not a valid time of day"),
        (["2026-03-01 13:00 AM"], "not a valid time of day"),
        (["2026-366T10:00"], "not a date that exists"),
        (["Mon 2026-03-01"], "wrong weekday"),
        (["Thu 12/03/2026"], "day or the month first"),
        (["26-03-01", "26-03-02"], "year first or last.*--dates ymd"),
        (["2026-10-25 02:30 Europe/Paris"], "when the clocks change"),
        (["10:00", "2026-03-01 10:00"], "row 1.*has a date"),
    ],
)
def test_what_is_left_over_or_unclear_is_refused(cells, message):
    with pytest.raises(pf.PfieldError, match=message):
        as_times(pd.Series(cells, name="time"))


def test_a_weekday_does_not_bypass_the_order(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,x,reading\nThu 12/03/2026 10:00,0,1\n")
    assert str(pf.read_data(path, dates="dmy")["time"][0].date()) == "2026-03-12"
    assert str(pf.read_data(path, dates="mdy")["time"][0].date()) == "2026-12-03"


@pytest.mark.parametrize(
    "cells",
    [
        [202603011059, 202603011101],
        [20260301105900.0, 20260301110100.0],
        ["23:59:00", "24:01:00"],
        ["0 days 23:59:00", "1 days 00:01:00"],
    ],
)
def test_digit_stamps_and_elapsed_times_are_two_minutes_apart(cells):
    column = pd.Series(cells, name="Timestamp")
    assert holds_times(column)
    assert np.diff(as_seconds(column)) == 120


@pytest.mark.parametrize("cells", [[1772359140], [1772359140000], ["2026-001"], ["3-5"]])
def test_counts_labels_and_intervals_are_not_dates(cells):
    assert not holds_times(pd.Series(cells, name="time"))


@pytest.mark.parametrize(
    "given",
    [
        *("1.5h", "1,5h", "90min", "90 Minutes", "90m", "1h30min", "1 hour, 30 min", "5400"),
        *("PT1H30M", "PT1,5H", "P0DT90M", "01:30:00", "0 days 01:30:00", "0.0625D", "5400000ms"),
        *(5400, 5400.0, timedelta(hours=1.5), np.timedelta64(90, "m")),
    ],
)
def test_spellings_of_ninety_minutes(given):
    assert as_duration(given, "every") == timedelta(minutes=90)


@pytest.mark.parametrize(
    "given",
    [
        *("P1M", "P1Y", "1M", "1MS", "1 month", "1,500s", "1h30", "1 5h", "1.2.3s", "10:00", "-5s"),
        *("0s", "", "P", "h", "10 furlongs", "9" * 30, 0, np.nan, np.inf, True, None),
    ],
)
def test_other_durations_are_refused(given):
    with pytest.raises(pf.PfieldError, match=r"^every (must be a duration|.*no fixed length)"):
        as_duration(given, "every")


def test_every_cuts_a_log_by_the_span_that_was_meant(tmp_path):
    times = pd.date_range("2026-03-01", periods=48 * 6, freq="10min")
    pd.DataFrame({"time": times, "reading": 1}).to_csv(path := tmp_path / "log.csv", index=False)
    assert pf.read_data(path, every="1,5h")["event"].nunique() == 32


def test_a_column_of_zones_keeps_the_hour_that_comes_twice():
    data = {"date": ["2026-11-01"] * 2, "time": ["01:30"] * 2, "tz_cd": ["EDT", "EST"]}
    format = pf.DataFormat(epoch="2026-11-01 05:30")
    model = pf.Model("rate * time", {"rate": pf.Free()}, pf.Gaussian(1), data=format)
    assert pf.fit(model, data | {"reading": [0, 7200]}).estimates["rate"] == pytest.approx(2)
