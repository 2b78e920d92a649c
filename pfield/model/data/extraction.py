"""Take the numbers that a model needs from a table, and check them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, RowError, listed
from pfield.model.data.columns import (
    as_exact_numbers,
    as_frame,
    as_numbers,
    find_column,
    place,
    require_column,
    sensor_keys,
)
from pfield.model.data.dates import as_seconds, holds_times, with_dates
from pfield.model.data.format import METRES, DataFormat, SensorEffects
from pfield.model.data.geography import LATITUDES, LONGITUDES, ORIGIN, Frame, middle
from pfield.model.data.readings import has_readings, read_parts, read_readings
from pfield.model.data.sensors import (
    AXES,
    EFFECT,
    MAP,
    PARTS,
    UNKNOWN,
    Schema,
    Sensors,
    group_column,
    length_column,
    sensor_numbers,
)
from pfield.notices import Notice, ignored_columns


def read_sensors(
    schema: Schema, data: Any, *, readings: bool | None, events: np.ndarray | None = None
) -> Sensors:
    """Take a model's columns from a table. `readings` is None to take them if they are there."""
    frame, own = as_frame(data), schema.own_name
    reading, intervals = None, dict[str, np.ndarray]()
    if readings is None:
        readings = has_readings(frame, schema.format, schema.reading_parts)
    parts = {}
    if readings and schema.reading_parts:
        parts[PARTS] = read_parts(frame, schema.format, schema.reading_parts)
        reading = parts[PARTS][:, 0]
    elif readings:
        taken = {*schema.columns, *schema.parameters} - {"detection_limit"}
        reading, intervals = read_readings(frame, schema.format, schema.detection_limit, taken)
    if intervals and schema.no_intervals:
        where = place(frame.index, int(np.argmax(np.less(*intervals.values()))))
        raise DataError(f"{where}: the reading is a limit or an interval, {schema.no_intervals}")
    names = find_column(frame, own("sensor"))
    values = _projected(schema, frame, events) | intervals | parts
    if schema.effects is not None:
        values |= _effects(schema.effects, names, len(frame))
    values |= _paths(schema, frame, values)
    columns = [
        *schema.columns,
        *(n for n in schema.optional if find_column(frame, own(n)) is not None),
    ]
    for name in (name for name in columns if name not in values):
        # A column that the model has renamed is one that the user expects to be read.
        if (
            name in schema.format.defaults
            and own(name) == name
            and find_column(frame, name) is None
        ):
            values[name] = np.full(len(frame), schema.format.defaults[name])
        else:
            remedy = f"The model uses {name!r}: add the column, or declare it as a parameter."
            values[name] = column_numbers(
                frame, require_column(frame, own(name), remedy), schema.format
            )
    for key, array in schema.arrays.items():
        if len(array) != len(frame):
            raise DataError(f"{key} is for {len(array)} sensors, but there are {len(frame)} rows.")
        values[key] = array
    # Maps and the checks of residuals use these, whether the model does or not.
    for axis in (axis for axis in (*AXES, "time") if axis not in values):
        column = find_column(frame, own(axis))
        if column is not None and (column.dtype.kind in "fiu" or holds_times(column)):
            with suppress(DataError):  # the model does not need it
                if np.isfinite(numbers := column_numbers(frame, column, schema.format)).all():
                    values[axis] = numbers
    labels = None if names is None else names.to_numpy()
    groups: dict[str, Sequence[str]] = {}
    sensors = Sensors(values, reading, frame.index, labels, _table_warnings(schema, frame), groups)
    _check_finite(sensors, schema, columns)
    for by in schema.groups:
        values[group_column(by)], groups[by] = _groups(sensors, frame, by, own(by))
    # A fit must know when it took several events as one, so that it is simulated in the same way.
    column = find_column(frame, own("event"))
    if readings and events is None and "event" not in groups and column is not None:
        codes, event_labels = pd.factorize(column, use_na_sentinel=False)
        if len(event_labels) > 1:
            values[group_column("event")] = codes.astype(float)
            groups["event"] = list(map(str, sensor_keys(event_labels)))
    return sensors


def column_numbers(frame: pd.DataFrame, column: pd.Series, format: DataFormat) -> np.ndarray:
    """Dates become seconds."""
    if holds_times(column):
        return as_seconds(with_dates(frame, column), format.epoch)
    return as_exact_numbers(column)


def _table_warnings(schema: Schema, frame: pd.DataFrame) -> tuple[Notice, ...]:
    read = {schema.own_name(name).lower() for name in (*schema.columns, *schema.groups, "reading")}
    unread = {str(label).strip().lower() for label in frame.columns} - read
    clashes = sorted(name for name in schema.parameters if name.lower() in unread)
    return (*schema.warnings, *[ignored_columns(clashes)] * bool(clashes))


def degrees_of(frame: pd.DataFrame, format: DataFormat) -> tuple[np.ndarray, np.ndarray] | None:
    """Latitude and longitude, if the table has both."""
    found = []
    for names, limit in [(LATITUDES, 90), (LONGITUDES, 360)]:
        columns = (find_column(frame, format.own_name(name)) for name in names)
        if (column := next((c for c in columns if c is not None), None)) is None:
            return None
        found.append(as_numbers(column))
        if (wrong := np.flatnonzero(np.abs(found[-1]) > limit)).size:
            raise RowError(
                f"{place(frame.index, wrong[0])}, column {column.name!r}: {found[-1][wrong[0]]:g} "
                f"is beyond {limit} degrees. Check that latitude and longitude are not swapped."
            )
    return found[0], found[1]


def _projected(
    schema: Schema, frame: pd.DataFrame, events: np.ndarray | None
) -> dict[str, np.ndarray]:
    """x and y from latitude and longitude, if the model needs them and the table has neither."""
    is_plain = any(find_column(frame, schema.own_name(axis)) is not None for axis in "xy")
    if (
        is_plain
        or not {"x", "y"} <= set(schema.columns)
        or (degrees := degrees_of(frame, schema.format)) is None
    ):
        return {}
    origin = middle(*degrees, np.zeros(len(frame), int) if events is None else events)
    if schema.origin is not None:
        origin = np.full(len(frame), schema.origin[0][0]), np.full(len(frame), schema.origin[1][0])
    heights = find_column(frame, schema.own_name("z"))
    # In kilometres, a formula may well have its heights in another unit than x and y.
    if heights is None or not schema.has_straight_lines or schema.format.length_unit != "m":
        return Frame(origin, METRES[schema.format.length_unit]).columns(*degrees)
    return Frame(origin).columns(*degrees, column_numbers(frame, heights, schema.format))


def _paths(
    schema: Schema, frame: pd.DataFrame, projected: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The middle and the length of each row's path, along each axis that has ends in the table.

    A row whose ends are all empty is a point. Names that the model itself uses keep their meaning.
    """
    taken, found = {*schema.columns, *schema.parameters}, {}
    for axis in (axis for axis in AXES if axis in schema.columns and axis not in projected):
        names = [f"{axis}1", f"{axis}2"]
        columns = [find_column(frame, schema.own_name(name)) for name in names]
        if taken.isdisjoint(names) and columns[0] is not None and columns[1] is not None:
            found[axis] = np.array([as_numbers(columns[0]), as_numbers(columns[1])])
    values: dict[str, np.ndarray] = {}
    is_point: Any = bool(found) and np.isnan([*found.values()]).all(axis=(0, 1))
    for axis, ends in found.items():
        if np.any(is_point) and (point := find_column(frame, schema.own_name(axis))) is not None:
            ends = np.where(is_point, as_numbers(point), ends)
        values |= {axis: ends.mean(axis=0), length_column(axis): ends[1] - ends[0]}
    return values


def _effects(effects: SensorEffects, names: pd.Series | None, count: int) -> dict[str, np.ndarray]:
    keys = pd.Series([None] * count if names is None else sensor_keys(names), dtype=object)
    values = keys.map(effects.values).astype(float)
    return {
        EFFECT: values.fillna(effects.pooled).to_numpy(),
        UNKNOWN: values.isna().to_numpy(float),
    } | ({MAP: pd.Index(effects.maps).get_indexer(keys) + 1.0} if effects.maps else {})


def check_calibrated(schema: Schema, sensors: Sensors) -> None:
    """Refuse to estimate from a table in which the calibration knows no sensor."""
    effects, names = schema.effects, sensors.names
    if effects is None or not effects.values or not sensors.values[UNKNOWN].all():
        return
    if names is None or not effects.is_open:
        found = "no column 'sensor'" if names is None else listed(pd.unique(names), 3)
        raise DataError(
            f"the model is calibrated for the sensors {listed(effects.values, 3)}, and the table "
            f'has {found}. Use the same names, under that column or [data] sensor = "...". For '
            "other sensors of the same kind, name them and set sensors.is_open = true."
        )


def _groups(
    sensors: Sensors, frame: pd.DataFrame, by: str, own_name: str
) -> tuple[np.ndarray, Sequence[str]]:
    """A number for each row's label, and the labels. A sensor with no name goes by its place."""
    if by == "sensor" and (sensors.names is not None or {"x", "y"} <= set(sensors.values)):
        numbers = pd.factorize(sensor_numbers(sensors))[0]
        first = np.unique(numbers, return_index=True)[1]
        names = [None] * len(first) if sensors.names is None else sensor_keys(sensors.names[first])
        places = zip(
            *(sensors.values.get(axis, numbers)[first].tolist() for axis in "xy"), strict=True
        )
        return numbers.astype(float), [
            f"at {x:.10g} {y:.10g}" if name is None else name
            for name, (x, y) in zip(names, places, strict=True)
        ]
    column = require_column(frame, own_name, "The model has errors or parameters for each label.")
    numbers, labels = pd.factorize(column)
    is_used = True if sensors.reading is None else ~np.isnan(sensors.reading)
    if (unnamed := np.flatnonzero((numbers < 0) & is_used)).size:
        where = f"{sensors.place(unnamed[0])}, column {column.name!r}"
        raise RowError(f"{where}: the label is empty. Give one or remove the row.")
    return numbers.astype(float), list(map(str, sensor_keys(labels)))


def _check_finite(sensors: Sensors, schema: Schema, names: Sequence[str]) -> None:
    used = np.ones(len(sensors), bool) if sensors.reading is None else ~np.isnan(sensors.reading)
    columns = {name: sensors.values[name] for name in names}
    for name, column in (columns | {"reading": sensors.reading}).items():
        if column is not None and (wrong := np.flatnonzero(used & ~np.isfinite(column))).size:
            fault = "empty" if np.isnan(column[wrong[0]]) else "infinite"
            is_projected = name in ("x", "y") and ORIGIN[0] in sensors.values
            where = "latitude or longitude" if is_projected else f"column {schema.own_name(name)!r}"
            raise RowError(
                f"{sensors.place(wrong[0])}, {where}: "
                f"the value is {fault}. Give a number or remove the row."
            )
