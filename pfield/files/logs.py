"""Tidy a table of readings (a log): add sensor positions, and group its rows by time window.

A "wide" log has a column for each sensor. It is reshaped to the "long" form, which has a row for
each reading.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, listed
from pfield.files.grid import MAX_ROWS
from pfield.model.data.columns import as_numbers, find_column, require_column, sensor_keys
from pfield.model.data.dates import as_times, holds_times, with_dates
from pfield.model.data.laboratory import USUAL_HEADERS, header_key
from pfield.model.data.units import distinct_units, refuse_mixed_units, unit_in_header

# When a log is reshaped or joined to the positions, some columns are copied to the row of every
# reading. This is the limit on the memory that the copies take.
MAX_COPIED_BYTES = 500_000_000
# The headers that may hold the sensors' names, in order of preference.
NAME_HEADERS = ("sensor", "name", "station", "sensor_id", "id", "site")


def name_column(positions: pd.DataFrame) -> Any:
    """The header of the column that holds the sensors' names, in the table of positions.

    It is one of `NAME_HEADERS`, or else the first column of text with no repeats.
    """
    for header in NAME_HEADERS:
        if (column := find_column(positions, header)) is not None:
            return column.name
    for label, column in positions.items():
        if column.dtype.kind == "O" and column.is_unique:
            return label
    raise DataError("the positions need a column 'sensor' with each sensor's name.")


def _normalised(name: object) -> str:
    """A name in a form that ignores case, spacing and Unicode variants, for comparison."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def _matched_sensors(texts: list[Any], names: list[str]) -> list[str | None]:
    """Match each text to a sensor's name in `names`, giving None where there is no match.

    An exact match is tried first, and then one that ignores case and a unit in brackets.
    """
    counts, exact = Counter(map(_normalised, names)), set(names)
    by_normalised = {_normalised(name): name for name in names if counts[_normalised(name)] == 1}

    def match(text: Any) -> str | None:
        if text in exact:
            return text
        normalised = _normalised(text)
        without_unit = _normalised(re.sub(r"[(\[].*[)\]]$", "", normalised))
        return by_normalised.get(normalised) or by_normalised.get(without_unit)

    return [match(text) for text in texts]


def check_wide_log(header: list[str], rows: int, names: list[str]) -> None:
    """Refuse a table with a column for each sensor, if reshaping it would make it too large.

    The reshaped table would have one row for each reading.

    Only the header and the number of rows are needed, so it can be called before the file is read.
    `names` are the sensors' names.
    """
    sensor_count = sum(map(bool, _matched_sensors(header, names)))
    if sensor_count > 1 and "sensor" not in map(_normalised, header):
        shared = [name for name in header if not header_key(name).endswith(tuple(USUAL_HEADERS))]
        _check_long_form(
            rows * sensor_count, np.dtype(float).itemsize * (len(shared) - sensor_count)
        )


def _check_long_form(readings: int, row_bytes: float) -> None:
    """Raise an error if a table with one row for each reading would be too large.

    `readings` is its number of rows, and `row_bytes` the size of the columns that are copied to
    each of them.
    """
    if readings > MAX_ROWS:
        raise DataError(f"there are more than {MAX_ROWS:,} readings. Split the file by time.")
    if readings * row_bytes > MAX_COPIED_BYTES:
        raise DataError(
            f"its other columns go with each reading, which would take more than "
            f"{MAX_COPIED_BYTES // 10**6} MB. Remove those that the model does not need."
        )


def _row_bytes(table: pd.DataFrame) -> float:
    return table.memory_usage(index=False).sum() / len(table)


def with_positions(
    log: pd.DataFrame, positions: pd.DataFrame, units: Mapping[str, str]
) -> pd.DataFrame:
    """Join a table of readings to the sensors' positions, giving one row per reading.

    The log may name the sensors in a column, or have a column for each sensor. Its index is kept.
    `units` maps its headers to the entries in its row of units.
    """
    header = name_column(positions)
    positions = positions.rename(columns={header: "sensor"})
    positions["sensor"] = pd.Series(sensor_keys(positions["sensor"]), positions.index, object)
    if positions["sensor"].isna().any():
        raise DataError("a row of the positions has no name. Name it or remove it.")
    names = positions["sensor"].unique().tolist()
    # Find the log's column of sensor names by its header. If there is none, and no header is a
    # sensor's name either, take a column of text that names a sensor in its first 50 rows.
    column = next((c for h in ("sensor", header) if (c := find_column(log, h)) is not None), None)
    sensor_of_header = _matched_sensors(list(map(str, log.columns)), names)
    if column is None and not any(sensor_of_header):
        texts = (c for _, c in log.items() if c.dtype.kind == "O")
        column = next(
            (c for c in texts if any(_matched_sensors(sensor_keys(c.iloc[:50]), names))), None
        )
    if column is None or (column.name != "sensor" and sum(map(bool, sensor_of_header)) > 1):
        log = _wide_to_long(log, sensor_of_header, names, units)
    else:
        codes, texts_in_log = pd.factorize(pd.Series(sensor_keys(column), dtype=object).fillna(""))
        matches = _matched_sensors(list(texts_in_log), names)
        if unknown := [
            repr(text) for text, name in zip(texts_in_log, matches, strict=True) if not name
        ]:
            unused = listed(map(repr, (name for name in names if name not in matches))) or "none"
            raise DataError(
                f"there is no position for {listed(unknown)}. Positions not used: {unused}."
            )
        log = log.rename(columns={column.name: "sensor"})
        log = log.assign(sensor=np.array(matches, object)[codes])
    _check_long_form(len(log), _row_bytes(positions))
    return _joined(log, positions)


def _wide_to_long(
    log: pd.DataFrame, sensors: list[str | None], names: list[str], units: Mapping[str, str]
) -> pd.DataFrame:
    """Reshape a log with a column for each sensor to one row per reading.

    `sensors` gives each column's sensor, or None. `names` are all the sensors that have a position.
    """
    is_sensor, present = np.array(list(map(bool, sensors))), [name for name in sensors if name]
    others = listed(map(repr, log.columns[~is_sensor])) or "none"
    if not present:
        raise DataError(
            f"there is no column 'sensor', and none is named after a sensor. The columns are "
            f"{others}; the sensors are {listed(map(repr, names))}."
        )
    if repeated := {name for name in present if present.count(name) > 1}:
        raise DataError(
            f"several columns are for {listed(map(repr, repeated))}. Keep one for each."
        )
    if find_column(log, "reading") is not None:
        raise DataError("there are columns for sensors, and one called 'reading'. Rename it.")
    # Brackets that are part of a sensor's name, as in "Mast (2m)", are not read as a unit.
    stated_units = [
        (None if header == name else unit_in_header(header)) or units.get(header)
        for header, name in zip(log.columns[is_sensor], present, strict=True)
    ]
    refuse_mixed_units(distinct_units(stated_units), "the sensors' columns have")
    if absent := [repr(name) for name in names if name not in present]:
        logging.getLogger("pfield").warning(
            "The log has no column for %s. Its columns that name no sensor: %s.",
            listed(absent),
            others,
        )
    _check_long_form(len(log) * len(present), 0)
    stacked, shared = _stacked_columns(log.loc[:, ~is_sensor], present)
    _check_long_form(len(log) * len(present), _row_bytes(shared))
    rows = shared.iloc[np.repeat(np.arange(len(log)), len(present))]
    readings = log.loc[:, is_sensor].to_numpy().ravel()
    sensor = np.tile(np.array(present, object), len(log))
    return rows.assign(sensor=sensor, reading=readings, **stacked)


def _stacked_columns(
    others: pd.DataFrame, sensors: list[str]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Stack columns such as A_flag and B_flag, for sensors A and B, into one column, flag.

    It returns the stacked columns by name, with an entry for each reading, and a table of the
    remaining columns. Only qualifiers, limits and units are stacked, because they belong to one
    sensor's reading.
    """
    sensor_index = {_normalised(sensor): index for index, sensor in enumerate(sensors)}
    stacked: dict[str, np.ndarray] = {}
    is_shared = np.ones(others.shape[1], bool)
    for number, header in enumerate(map(_normalised, others.columns)):
        for separator in re.finditer(r"[-_. ]", header):
            sensor, kind = header[: separator.start()], header[separator.end() :].strip("-_. ")
            if sensor in sensor_index and header_key(kind) in USUAL_HEADERS and kind not in others:
                if kind not in stacked:
                    stacked[kind] = np.full((len(others), len(sensors)), None, object)
                stacked[kind][:, sensor_index[sensor]] = others.iloc[:, number]
                is_shared[number] = False
    long = {kind: pd.Series(cells.ravel()).infer_objects().array for kind, cells in stacked.items()}
    return long, others.loc[:, is_shared]


def _joined(log: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """Join `positions` to the log by sensor, and also by event if both tables have that column."""
    keys = ["sensor", "event"] if "event" in log and "event" in positions else ["sensor"]
    positions = positions.drop_duplicates()
    known, wanted = (
        pd.MultiIndex.from_arrays([sensor_keys(table[key]) for key in keys])
        for table in (positions, log)
    )
    if not known.is_unique:
        repeated = dict.fromkeys(name for name, *_ in known[known.duplicated()])
        raise DataError(
            f"the positions have several rows for {listed(repeated)}. Keep one for each."
        )
    if ((rows := known.get_indexer(wanted)) < 0).any():
        pairs = (" in event ".join(map(str, key)) for key in wanted[rows < 0].unique())
        raise DataError(f"there is no position for {listed(pairs)}.")
    added = positions.drop(columns=keys).iloc[rows].set_axis(log.index)
    for label, column in added.items():
        if (same := find_column(log, str(label))) is not None:
            if sensor_keys(same) != sensor_keys(column):
                raise DataError(f"the log and the positions differ in {label!r}. Rename one.")
            added = added.drop(columns=label)
    return pd.concat([log, added], axis=1)


def in_windows(log: pd.DataFrame, window: pd.Timedelta, time: str = "time") -> pd.DataFrame:
    """Add an `event` column that groups the rows into time windows of length `window`.

    An event is a group of rows that are fitted together. Its name is the start of its window. If
    the table already has an `event` column, the existing name is kept as a prefix.
    """
    dated = [column for _, column in log.items() if holds_times(column)]
    if find_column(log, time) is None and len(dated) == 1:
        time = str(dated[0].name)
    column = require_column(log, time, "Events are cut from the column of times.")
    if holds_times(column):
        codes, starts = pd.factorize(as_times(with_dates(log, column)).dt.floor(window))
        labels = [str(start).removesuffix("+00:00").removeprefix("0 days ") for start in starts]
    else:
        # The 1e-9 allows for a time on a window's boundary that rounding has put just below it.
        codes, counts = pd.factorize(np.floor(as_numbers(column) / window.total_seconds() + 1e-9))
        labels = [f"{count * window.total_seconds():.15g}" for count in counts]
    events = pd.Series(np.array([*labels, None], object)[codes], log.index)
    if "event" in log:
        events = log["event"].astype(str).str.cat(events.to_numpy(), sep=" ")
    return log.assign(event=events.to_numpy())
