"""The numbers that a model needs from a table, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, suggestion
from pfield.model.data_format import METRES, DataFormat, SensorEffects
from pfield.model.geography import LATITUDES, LONGITUDES, ORIGIN, middle, to_plane

AXES = ("x", "y", "z")
# The column that a calibrated model makes from the sensors' names.
EFFECT = "sensor_effect"
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})


@dataclass(frozen=True, eq=False)
class Schema:
    """What a model takes from a table. `arrays` are settings with one entry for each row."""

    columns: tuple[str, ...]
    format: DataFormat
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    effects: SensorEffects | None = None

    def own_name(self, name: str) -> str:
        return self.format.own_name(name)


@dataclass(frozen=True, eq=False)
class Sensors:
    """Rows of a table. `values` has the model's columns, and any coordinates."""

    values: dict[str, np.ndarray]
    reading: np.ndarray | None
    labels: pd.Index
    names: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: np.ndarray | slice) -> "Sensors":
        return Sensors(
            {name: column[rows] for name, column in self.values.items()},
            None if self.reading is None else self.reading[rows],
            self.labels[rows],
            None if self.names is None else self.names[rows],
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


def place(labels: pd.Index, row: int) -> str:
    return f"{'the row on line' if labels.name == 'line' else 'row'} {labels[row]}"


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, str | PathLike):
        raise DataError(f"data must be a table, not a path. Use pf.read_data({str(data)!r}).")
    if isinstance(data, Mapping):
        # Plain arrays, so that pandas does not align Series by their labels.
        columns = {name: np.asarray(column) for name, column in data.items()}
        lengths = {name: len(column) for name, column in columns.items() if column.ndim}
        if len(set(lengths.values())) != 1 or any(c.ndim > 1 for c in columns.values()):
            shapes = ", ".join(
                f"{name} has {c.shape or 'one value'}" for name, c in columns.items()
            )
            raise DataError(f"the columns must be arrays of one length, but {shapes or 'none is'}.")
        data = pd.DataFrame({name: c if c.ndim else c.item() for name, c in columns.items()})
    if not isinstance(data, pd.DataFrame):
        kind = type(data).__name__
        raise DataError(f"data must be a DataFrame or a mapping of arrays, not {kind}.")
    if not len(data.index):
        raise DataError("the table has no rows.")
    return data


def find_column(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of this name; failing that, the one that differs only in case and spaces."""
    matches = [label for label in frame.columns if label == name] or [
        label for label in frame.columns if str(label).strip().lower() == str(name).strip().lower()
    ]
    if len(matches) > 1:
        raise DataError(f"{len(matches)} columns are called {name!r}. Rename all but one.")
    return frame[matches[0]] if matches else None


def require_column(frame: pd.DataFrame, name: str, remedy: str) -> pd.Series:
    column = find_column(frame, name)
    if column is None:
        raise DataError(f"there is no column {name!r}. {suggestion(name, frame.columns)} {remedy}")
    return column


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for what is marked as missing. Other text is refused."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    missing = text.str.lower().isin(MISSING_WORDS).to_numpy()
    readable = pd.to_numeric(text.mask(missing), errors="coerce").notna().to_numpy()
    if (wrong := np.flatnonzero(~readable & ~missing)).size:
        raise DataError(
            f"{place(column.index, wrong[0])}, column {column.name!r}: "
            f"{text.iloc[wrong[0]]!r:.40} is not a number. Correct it or leave the cell empty."
        )
    return text.mask(missing, "nan").to_numpy(dtype=object).astype(float)


def read_sensors(
    schema: Schema, data: Any, *, readings: bool | None, events: np.ndarray | None = None
) -> Sensors:
    """Take a model's columns from a table. `readings` is None to take them if they are there."""
    frame, own = as_frame(data), schema.own_name
    reading = None
    if readings or (readings is None and find_column(frame, own("reading")) is not None):
        remedy = 'Name the column of readings in the model: [data] reading = "...".'
        reading = as_numbers(require_column(frame, own("reading"), remedy))
        reading = np.where(np.isin(reading, schema.format.missing), np.nan, reading)
    names = find_column(frame, own("sensor"))
    values = _projected(schema, frame, events)
    if schema.effects is not None:
        values[EFFECT] = _effects(schema.effects, names, len(frame))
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
            values[name] = as_numbers(require_column(frame, own(name), remedy))
    for key, array in schema.arrays.items():
        if len(array) != len(frame):
            raise DataError(f"{key} is for {len(array)} sensors, but there are {len(frame)} rows.")
        values[key] = array
    for axis in (axis for axis in AXES if axis not in values):
        column = find_column(frame, own(axis))
        if (
            column is not None
            and column.dtype.kind in "fiu"
            and np.isfinite(as_numbers(column)).all()
        ):
            values[axis] = as_numbers(column)
    sensors = Sensors(values, reading, frame.index, None if names is None else names.to_numpy())
    _check_finite(sensors, schema)
    return sensors


def degrees_of(frame: pd.DataFrame, format: DataFormat) -> tuple[np.ndarray, np.ndarray] | None:
    """Latitude and longitude, if the table has both."""
    found = []
    for names, limit in [(LATITUDES, 90), (LONGITUDES, 360)]:
        columns = (find_column(frame, format.own_name(name)) for name in names)
        if (column := next((c for c in columns if c is not None), None)) is None:
            return None
        found.append(as_numbers(column))
        if (wrong := np.flatnonzero(np.abs(found[-1]) > limit)).size:
            raise DataError(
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


def sensor_keys(names: Any) -> list[str | None]:
    """Names as text. Sensor 7 is the same whether a table holds it as 7, 7.0 or "7"."""
    return [
        None if pd.isna(n) else str(int(n) if isinstance(n, float) and n.is_integer() else n)
        for n in names
    ]


def _effects(effects: SensorEffects, names: pd.Series | None, count: int) -> np.ndarray:
    keys = [None] * count if names is None else sensor_keys(names)
    return np.array([effects.values.get(key, effects.pooled) for key in keys])  # type: ignore[arg-type]


def _check_finite(sensors: Sensors, schema: Schema) -> None:
    used = np.ones(len(sensors), bool) if sensors.reading is None else ~np.isnan(sensors.reading)
    columns = {name: sensors.values[name] for name in schema.columns}
    for name, column in (columns | {"reading": sensors.reading}).items():
        if column is not None and (wrong := np.flatnonzero(used & ~np.isfinite(column))).size:
            fault = "empty" if np.isnan(column[wrong[0]]) else "infinite"
            is_projected = name in ("x", "y") and ORIGIN[0] in sensors.values
            where = "latitude or longitude" if is_projected else f"column {schema.own_name(name)!r}"
            raise DataError(
                f"{sensors.place(wrong[0])}, {where}: "
                f"the value is {fault}. Give a number or remove the row."
            )
