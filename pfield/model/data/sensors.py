"""The numbers that a model needs from a table, checked."""

from collections.abc import Collection, Mapping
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
from pfield.model.data.format import METRES, DataFormat, SensorEffects
from pfield.model.data.geography import LATITUDES, LONGITUDES, ORIGIN, middle, to_plane
from pfield.notices import Notice, ignored_columns

AXES = ("x", "y", "z")
# The columns that a calibrated model makes from the sensors' names: the offset or gain, and 1 for
# a sensor that it does not know.
EFFECT, UNKNOWN = EFFECT_COLUMNS = "sensor_effect", "sensor_unknown"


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

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray | slice) -> "Sensors":
        return Sensors(
            {name: column[rows] for name, column in self.values.items()},
            None if self.reading is None else self.reading[rows],
            self.labels[rows],
            None if self.names is None else self.names[rows],
            self.warnings,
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
    reading = None
    if readings or (readings is None and find_column(frame, own("reading")) is not None):
        remedy = 'Name the column of readings in the model: [data] reading = "...".'
        reading = as_exact_numbers(require_column(frame, own("reading"), remedy))
        reading = np.where(np.isin(reading, schema.format.missing), np.nan, reading)
    names = find_column(frame, own("sensor"))
    values = _projected(schema, frame, events)
    if schema.effects is not None:
        values |= _effects(schema.effects, names, len(frame))
    for name in (name for name in schema.columns if name not in values):
        # A column that the model has renamed is one that the user expects to be read.
        if (
            name in schema.format.defaults
            and own(name) == name
            and find_column(frame, name) is None
        ):
            values[name] = np.full(len(frame), schema.format.defaults[name])
        else:
            remedy = f"The model uses {name!r}: add the column, or declare it as a parameter."
            values[name] = as_exact_numbers(require_column(frame, own(name), remedy))
    for key, array in schema.arrays.items():
        if len(array) != len(frame):
            raise DataError(f"{key} is for {len(array)} sensors, but there are {len(frame)} rows.")
        values[key] = array
    # Maps and the checks of residuals use these, whether the model does or not.
    for axis in (axis for axis in (*AXES, "time") if axis not in values):
        column = find_column(frame, own(axis))
        if (
            column is not None
            and column.dtype.kind in "fiu"
            and np.isfinite(as_numbers(column)).all()
        ):
            values[axis] = as_numbers(column)
    labels = None if names is None else names.to_numpy()
    sensors = Sensors(values, reading, frame.index, labels, _table_warnings(schema, frame))
    _check_finite(sensors, schema)
    for by in schema.groups:
        values[group_column(by)] = _group_numbers(sensors, frame, by, own(by))
    return sensors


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
    plane = (metres / METRES[schema.format.length_unit] for metres in to_plane(*degrees, origin))
    return dict(zip(("x", "y", *ORIGIN), (*plane, *origin), strict=True))


def _effects(effects: SensorEffects, names: pd.Series | None, count: int) -> dict[str, np.ndarray]:
    keys = pd.Series([None] * count if names is None else sensor_keys(names), dtype=object)
    values = keys.map(effects.values).astype(float)
    return {
        EFFECT: values.fillna(effects.pooled).to_numpy(),
        UNKNOWN: values.isna().to_numpy(float),
    }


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


def _group_numbers(sensors: Sensors, frame: pd.DataFrame, by: str, own_name: str) -> np.ndarray:
    if by == "sensor" and (sensors.names is not None or {"x", "y"} <= set(sensors.values)):
        return sensor_numbers(sensors).astype(float)
    column = require_column(frame, own_name, "The model has errors that are shared by it.")
    numbers = pd.factorize(column)[0]
    is_used = True if sensors.reading is None else ~np.isnan(sensors.reading)
    if (unnamed := np.flatnonzero((numbers < 0) & is_used)).size:
        where = f"{sensors.place(unnamed[0])}, column {column.name!r}"
        raise RowError(f"{where}: the label is empty. Give one or remove the row.")
    return numbers.astype(float)


def _check_finite(sensors: Sensors, schema: Schema) -> None:
    used = np.ones(len(sensors), bool) if sensors.reading is None else ~np.isnan(sensors.reading)
    columns = {name: sensors.values[name] for name in schema.columns}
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
