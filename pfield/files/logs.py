"""Tidy a log: join it to sensor positions, reshape wide to long, and split it into events."""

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

# The memory limit for the columns that are copied to every reading's row.
MAX_COPIED_BYTES = 500_000_000
# The headers that may hold the sensors' names, in order of preference.
NAME_HEADERS = ("sensor", "name", "station", "sensor_id", "id", "site")


def name_column(positions: pd.DataFrame) -> Any:
    for header in NAME_HEADERS:
        if (column := find_column(positions, header)) is not None:
            return column.name
    for label, column in positions.items():
        if column.dtype.kind == "O" and column.is_unique:
            return label
    raise DataError("the positions need a column 'sensor' with each sensor's name.")


def _key(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def _matched(given: list[Any], names: list[str]) -> list[str | None]:
    """The sensor that each text names, or None.

    An exact match is tried first, and then one that ignores case and a unit in brackets.
    """
    counts, exact = Counter(map(_key, names)), set(names)
    loose = {_key(name): name for name in names if counts[_key(name)] == 1}
    return [
        text
        if text in exact
        else loose.get(_key(text)) or loose.get(_key(re.sub(r"[(\[].*[)\]]$", "", _key(text))))
        for text in given
    ]


def check_wide_log(header: list[str], rows: int, names: list[str]) -> None:
    """Refuse a log whose long form would be too large, from its header and its number of rows."""
    count = sum(map(bool, _matched(header, names)))
    if count > 1 and "sensor" not in map(_key, header):
        shared = [name for name in header if not header_key(name).endswith(tuple(USUAL_HEADERS))]
        _check_long_form(rows * count, np.dtype(float).itemsize * (len(shared) - count))


def _check_long_form(readings: int, row_bytes: float) -> None:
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
    """Join a log to the positions, giving one row per reading. The log's index is kept.

    `units` maps the log's headers to the entries in its row of units.
    """
    header = name_column(positions)
    positions = positions.rename(columns={header: "sensor"})
    positions["sensor"] = pd.Series(sensor_keys(positions["sensor"]), positions.index, object)
    if positions["sensor"].isna().any():
        raise DataError("a row of the positions has no name. Name it or remove it.")
    names = positions["sensor"].unique().tolist()
    column = next((c for h in ("sensor", header) if (c := find_column(log, h)) is not None), None)
    wide = _matched(list(map(str, log.columns)), names)
    if column is None and not any(wide):
        texts = (c for _, c in log.items() if c.dtype.kind == "O")
        column = next((c for c in texts if any(_matched(sensor_keys(c.iloc[:50]), names))), None)
    if column is None or (column.name != "sensor" and sum(map(bool, wide)) > 1):
        log = _long(log, wide, names, units)
    else:
        codes, given = pd.factorize(pd.Series(sensor_keys(column), dtype=object).fillna(""))
        found = _matched(list(given), names)
        if strangers := [repr(text) for text, name in zip(given, found, strict=True) if not name]:
            unused = listed(map(repr, (name for name in names if name not in found))) or "none"
            raise DataError(
                f"there is no position for {listed(strangers)}. Positions not used: {unused}."
            )
        log = log.rename(columns={column.name: "sensor"})
        log = log.assign(sensor=np.array(found, object)[codes])
    _check_long_form(len(log), _row_bytes(positions))
    return _joined(log, positions)


def _long(
    log: pd.DataFrame, sensors: list[str | None], names: list[str], units: Mapping[str, str]
) -> pd.DataFrame:
    """Reshape a wide log to one row per reading. `sensors` gives each column's sensor or None."""
    is_sensor, found = np.array(list(map(bool, sensors))), [name for name in sensors if name]
    others = listed(map(repr, log.columns[~is_sensor])) or "none"
    if not found:
        raise DataError(
            f"there is no column 'sensor', and none is named after a sensor. The columns are "
            f"{others}; the sensors are {listed(map(repr, names))}."
        )
    if twice := {name for name in found if found.count(name) > 1}:
        raise DataError(f"several columns are for {listed(map(repr, twice))}. Keep one for each.")
    if find_column(log, "reading") is not None:
        raise DataError("there are columns for sensors, and one called 'reading'. Rename it.")
    # Brackets that are part of a sensor's name, as in "Mast (2m)", are not read as a unit.
    stated = [
        (None if header == name else unit_in_header(header)) or units.get(header)
        for header, name in zip(log.columns[is_sensor], found, strict=True)
    ]
    refuse_mixed_units(distinct_units(stated), "the sensors' columns have")
    if absent := [repr(name) for name in names if name not in found]:
        logging.getLogger("pfield").warning(
            "The log has no column for %s. Its columns that name no sensor: %s.",
            listed(absent),
            others,
        )
    _check_long_form(len(log) * len(found), 0)
    gathered, shared = _gathered(log.loc[:, ~is_sensor], found)
    _check_long_form(len(log) * len(found), _row_bytes(shared))
    rows = shared.iloc[np.repeat(np.arange(len(log)), len(found))]
    readings = log.loc[:, is_sensor].to_numpy().ravel()
    sensor = np.tile(np.array(found, object), len(log))
    return rows.assign(sensor=sensor, reading=readings, **gathered)


def _gathered(others: pd.DataFrame, sensors: list[str]) -> tuple[dict[str, Any], pd.DataFrame]:
    """Stack columns such as A_flag and B_flag into one column, flag. Also return the rest.

    Only qualifiers, limits and units are stacked, because they belong to one sensor's reading.
    """
    places = {_key(sensor): place for place, sensor in enumerate(sensors)}
    gathered: dict[str, np.ndarray] = {}
    is_shared = np.ones(others.shape[1], bool)
    for number, header in enumerate(map(_key, others.columns)):
        for mark in re.finditer(r"[-_. ]", header):
            sensor, kind = header[: mark.start()], header[mark.end() :].strip("-_. ")
            if sensor in places and header_key(kind) in USUAL_HEADERS and kind not in others:
                if kind not in gathered:
                    gathered[kind] = np.full((len(others), len(sensors)), None, object)
                gathered[kind][:, places[sensor]] = others.iloc[:, number]
                is_shared[number] = False
    long = {
        kind: pd.Series(cells.ravel()).infer_objects().array for kind, cells in gathered.items()
    }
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
        twice = dict.fromkeys(name for name, *_ in known[known.duplicated()])
        raise DataError(f"the positions have several rows for {listed(twice)}. Keep one for each.")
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


def in_windows(log: pd.DataFrame, span: pd.Timedelta, time: str = "time") -> pd.DataFrame:
    """Add an `event` column that groups the rows into time windows, named by their starts."""
    dated = [column for _, column in log.items() if holds_times(column)]
    if find_column(log, time) is None and len(dated) == 1:
        time = str(dated[0].name)
    column = require_column(log, time, "Events are cut from the column of times.")
    if holds_times(column):
        codes, starts = pd.factorize(as_times(with_dates(log, column)).dt.floor(span))
        labels = [str(start).removesuffix("+00:00").removeprefix("0 days ") for start in starts]
    else:
        # Rounding may have put a time that is on a boundary just below it.
        codes, counts = pd.factorize(np.floor(as_numbers(column) / span.total_seconds() + 1e-9))
        labels = [f"{count * span.total_seconds():.15g}" for count in counts]
    events = pd.Series(np.array([*labels, None], object)[codes], log.index)
    if "event" in log:
        events = log["event"].astype(str).str.cat(events.to_numpy(), sep=" ")
    return log.assign(event=events.to_numpy())
