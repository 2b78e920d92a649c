"""The numbers that a model needs from a table, checked."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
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
from pfield.model.data.geography import LATITUDES, LONGITUDES, ORIGIN, middle, to_plane
from pfield.model.data.readings import INTERVAL_COLUMNS, has_readings, read_readings
from pfield.notices import Notice, ignored_columns

AXES = ("x", "y", "z")
# The columns that a calibrated model makes from the sensors' names: the offset or gain, 1 for
# a sensor that it does not know, and the number of its map, which is 0 for none.
EFFECT, UNKNOWN, MAP = EFFECT_COLUMNS = "sensor_effect", "sensor_unknown", "sensor_map"


@dataclass(frozen=True, eq=False)
class Schema:
    """What a model takes from a table. `arrays` are settings with one entry for each row."""

    columns: tuple[str, ...]
    format: DataFormat
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    effects: SensorEffects | None = None
    # Columns of labels, which `Sensors` holds as numbers under `group_column`.
    groups: tuple[str, ...] = ()
    # Parameters, which a column of the same name does not replace.
    parameters: Collection[str] = ()
    # What is already known to be doubtful about the table.
    warnings: tuple[Notice, ...] = ()
    # Columns that are read if the table has them.
    optional: tuple[str, ...] = ()
    # The model's own detection limit, or the column that has it.
    detection_limit: float | str | None = None
    # Why the model cannot take readings that are intervals, if it cannot.
    no_intervals: str = ""
    # The latitude and longitude of the plane's middle, where it must be that of an earlier table.
    origin: Any = None

    def own_name(self, name: str) -> str:
        return self.format.own_name(name)


@dataclass(frozen=True, eq=False)
class Sensors:
    """Rows of a table. `values` has the model's columns, and any coordinates."""

    values: dict[str, np.ndarray]
    reading: np.ndarray | None
    labels: pd.Index
    names: np.ndarray | None = None
    warnings: tuple[Notice, ...] = ()
    # For each column of labels, the text that each number of `group_column` stands for.
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray | slice) -> "Sensors":
        return Sensors(
            {name: column[rows] for name, column in self.values.items()},
            None if self.reading is None else self.reading[rows],
            self.labels[rows],
            None if self.names is None else self.names[rows],
            self.warnings,
            self.groups,
        )

    def place(self, row: int) -> str:
        """A row as the user knows it."""
        sensor = "" if self.names is None else f" (sensor {self.names[row]})"
        return place(self.labels, row) + sensor

    def with_readings(self) -> "Sensors":
        """The rows that have a reading."""
        if self.reading is None or not (gaps := np.isnan(self.reading)).any():
            return self
        if gaps.all():
            raise DataError("every reading is missing.")
        return self.take(~gaps)


def read_sensors(
    schema: Schema, data: Any, *, readings: bool | None, events: np.ndarray | None = None
) -> Sensors:
    """Take a model's columns from a table. `readings` is None to take them if they are there."""
    frame, own = as_frame(data), schema.own_name
    reading, intervals = None, dict[str, np.ndarray]()
    if readings or (readings is None and has_readings(frame, schema.format)):
        taken = {*schema.columns, *schema.parameters} - {"detection_limit"}
        reading, intervals = read_readings(frame, schema.format, schema.detection_limit, taken)
    if intervals and schema.no_intervals:
        where = place(frame.index, int(np.argmax(np.less(*intervals.values()))))
        raise DataError(f"{where}: the reading is a limit or an interval, {schema.no_intervals}")
    names = find_column(frame, own("sensor"))
    values = _projected(schema, frame, events) | intervals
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
    plane = (metres / METRES[schema.format.length_unit] for metres in to_plane(*degrees, origin))
    return dict(zip(("x", "y", *ORIGIN), (*plane, *origin), strict=True))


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


def length_column(axis: str) -> str:
    """How far a row's path runs along an axis. Its middle is in the axis' own column."""
    return f"{axis}_length"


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


def group_column(by: str) -> str:
    return f"{by}_group"


def label_column(by: str) -> str:
    """Each row's place among the labels of a parameter that has one value for each."""
    return f"{by}_place"


def sensor_numbers(sensors: Sensors) -> np.ndarray:
    """A number for each sensor, which is known by its name, or else by its position."""
    places = [sensors.values[axis] for axis in AXES if axis in sensors.values]
    numbers = np.arange(len(sensors))
    if len(places) > 1:
        numbers = (
            pd.DataFrame(np.transpose(places))
            .groupby([*range(len(places))], dropna=False)
            .ngroup()
            .to_numpy()
        )
    if sensors.names is None:
        return numbers
    named = pd.factorize(sensors.names)[0]
    return np.where(named >= 0, named, len(sensors) + numbers)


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


def row_groups(sensors: Sensors, by: str | None) -> np.ndarray:
    """The number of each row's group."""
    if by is None:
        return np.zeros(len(sensors), int)
    numbers = sensors.values.get(group_column(by))
    return sensor_numbers(sensors) if numbers is None else numbers.astype(int)


def labels_of(sensors: Sensors, by: str) -> tuple[str, ...]:
    """The labels that have a reading, in the order of the table."""
    numbers = row_groups(sensors, by)
    numbers = numbers if sensors.reading is None else numbers[~np.isnan(sensors.reading)]
    return tuple(dict.fromkeys(sensors.groups[by][number] for number in np.unique(numbers)))


def label_places(sensors: Sensors, by: str, labels: Sequence[str]) -> np.ndarray:
    numbers = row_groups(sensors, by)
    places = pd.Index(labels).get_indexer(sensors.groups[by])[numbers]
    if (unknown := np.flatnonzero(places < 0)).size:
        raise DataError(
            f"{sensors.place(unknown[0])}: the model has no value for {by} "
            f"{sensors.groups[by][numbers[unknown[0]]]!r}, only for {listed(labels, 6)}."
        )
    return places.astype(float)


def as_table(sensors: Sensors) -> pd.DataFrame:
    """The rows under their plain column names, such that reading them gives the same again."""
    hidden = {
        *INTERVAL_COLUMNS,
        *EFFECT_COLUMNS,
        *ORIGIN,
        *map(group_column, sensors.groups),
        *map(length_column, AXES),
    }
    table: dict[str, Any] = {} if sensors.names is None else {"sensor": sensors.names}
    table |= {k: v for k, v in sensors.values.items() if k not in hidden and k.isidentifier()}
    for by in sensors.groups.keys() - {"sensor"}:
        table[by] = np.array(sensors.groups[by], object)[row_groups(sensors, by)]
    for axis in (axis for axis in AXES if length_column(axis) in sensors.values):
        half = sensors.values[length_column(axis)] / 2
        table |= {f"{axis}1": table[axis] - half, f"{axis}2": table[axis] + half}
    return pd.DataFrame(table, sensors.labels)
