"""Tidy a log: join it to its sensors' positions, make a wide one long, and cut it into events."""

import logging
import re
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, listed
from pfield.files.grid import MAX_ROWS
from pfield.model.data.columns import as_numbers, find_column, require_column, sensor_keys
from pfield.model.data.dates import as_times, holds_times, with_dates
from pfield.model.data.durations import as_duration

# In order of preference, the headers of a column of sensors' names.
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
    return " ".join(str(name).split()).casefold()


def _matched(given: list[Any], names: list[str]) -> list[str | None]:
    """The sensor that each text names: exactly, or else but for case, or but for a unit."""
    keys = pd.Series(names).groupby([_key(name) for name in names]).unique()
    loose, exact = {key: own[0] for key, own in keys.items() if len(own) == 1}, set(names)
    return [
        text
        if text in exact
        else loose.get(_key(text)) or loose.get(_key(re.sub(r"[(\[].*[)\]]$", "", str(text))))
        for text in given
    ]


def with_positions(log: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """A row for each reading, with its sensor's columns. The log's index is kept."""
    header = name_column(positions)
    positions = positions.rename(columns={header: "sensor"})
    positions["sensor"] = pd.Series(sensor_keys(positions["sensor"]), positions.index, object)
    if positions["sensor"].isna().any():
        raise DataError("a row of the positions has no name. Name it or remove it.")
    names = positions["sensor"].unique().tolist()
    own = next((c for h in ("sensor", header) if (c := find_column(log, h)) is not None), None)
    wide = _matched(list(map(str, log.columns)), names)
    if own is None and not any(wide):
        named = (c for _, c in log.items() if c.dtype.kind == "O")
        own = next((c for c in named if any(_matched(sensor_keys(c.iloc[:50]), names))), None)
    if own is None or (own.name != "sensor" and sum(map(bool, wide)) > 1):
        log = _long(log, wide, names)
    else:
        codes, given = pd.factorize(pd.Series(sensor_keys(own), dtype=object).fillna(""))
        found = _matched(list(given), names)
        if strangers := [repr(text) for text, name in zip(given, found, strict=True) if not name]:
            unused = listed(map(repr, (name for name in names if name not in found))) or "none"
            raise DataError(
                f"there is no position for {listed(strangers)}. Positions not used: {unused}."
            )
        log = log.rename(columns={own.name: "sensor"}).assign(sensor=np.array(found, object)[codes])
    return _joined(log, positions)


def _long(log: pd.DataFrame, sensors: list[str | None], names: list[str]) -> pd.DataFrame:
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
    if len(log) * len(found) > MAX_ROWS:
        raise DataError(f"there are more than {MAX_ROWS:,} readings. Split the file by time.")
    if absent := [repr(name) for name in names if name not in found]:
        logging.getLogger("pfield").warning(
            "The log has no column for %s. Its columns that name no sensor: %s.",
            listed(absent),
            others,
        )
    rows = log.loc[:, ~is_sensor].iloc[np.repeat(np.arange(len(log)), len(found))]
    readings = log.loc[:, is_sensor].to_numpy().ravel()
    return rows.assign(sensor=np.tile(np.array(found, object), len(log)), reading=readings)


def _joined(log: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """Positions may differ from event to event."""
    keys = ["sensor", *["event"] * ("event" in log and "event" in positions)]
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


def in_windows(log: pd.DataFrame, every: str | float, time: str = "time") -> pd.DataFrame:
    """With an `event` for each span of time, named after its start."""
    span = as_duration(every, "every")
    dated = [column for _, column in log.items() if holds_times(column)]
    if find_column(log, time) is None and len(dated) == 1:
        time = str(dated[0].name)
    column = require_column(log, time, "Events are cut from the column of times.")
    if holds_times(column):
        codes, starts = pd.factorize(as_times(with_dates(log, column)).dt.floor(span))
        labels = [str(start).removesuffix("+00:00").removeprefix("0 days ") for start in starts]
    else:
        # A time on a boundary may have been written a hair below it.
        codes, counts = pd.factorize(np.floor(as_numbers(column) / span.total_seconds() + 1e-9))
        labels = [f"{count * span.total_seconds():.15g}" for count in counts]
    events = pd.Series(np.array([*labels, None], object)[codes], log.index)
    if "event" in log:
        events = log["event"].astype(str).str.cat(events.to_numpy(), sep=" ")
    return log.assign(event=events.to_numpy())
