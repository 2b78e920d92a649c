"""The rows of a table as a model sees them: numbers, names and labels."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import DataError, listed
from pfield.model.data.columns import describe_row
from pfield.model.data.format import AXES, DataFormat, SensorEffects
from pfield.model.data.geography import FRAME_COLUMNS
from pfield.model.data.readings import INTERVAL_COLUMNS
from pfield.notices import Notice

# The columns that a calibrated model derives from the sensors' names. EFFECT is the sensor's offset
# or gain, and UNKNOWN is 1 for a sensor that was not calibrated. If the offset or gain varies with
# the source's position, MAP numbers the sensor's entry in `SensorEffects.maps` from 1, and is 0 if
# it has no entry.
EFFECT, UNKNOWN, MAP = EFFECT_COLUMNS = "sensor_effect", "sensor_unknown", "sensor_map"
# If each reading is several numbers, such as received bits, `Sensors.values` holds them under this
# key, shaped (row, number within the reading).
PARTS = "reading.parts"


@dataclass(frozen=True, eq=False)
class Schema:
    """What a model needs from a table: which columns to read, and how."""

    # The numeric columns that the table must have, by the model's names for them.
    columns: tuple[str, ...]
    format: DataFormat
    # Settings, such as the noise's sigma, that the model gives as an array with one entry per row.
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Each sensor's offset or gain, if the model is calibrated.
    effects: SensorEffects | None = None
    # The categorical columns that divide the rows into groups, such as "site". `Sensors.values`
    # holds each row's group number, under the key that `group_column` gives.
    groups: tuple[str, ...] = ()
    # The model's parameter names. A column with such a name does not replace the parameter.
    parameters: Collection[str] = ()
    # Warnings about the table that were found before it is read.
    warnings: tuple[Notice, ...] = ()
    # Columns that are read if the table has them.
    optional: tuple[str, ...] = ()
    # The model's own detection limit, or the column that has it.
    detection_limit: float | str | None = None
    # The end of an error message that says why the model cannot take readings that are intervals.
    # It is empty if the model can take them.
    no_intervals: str = ""
    # The latitude and longitude of the map's origin, if it must match that of an earlier table.
    origin: Any = None
    # Whether the source has a height. If so, distances to it are straight lines in 3D, and z allows
    # for the Earth's curvature.
    has_straight_lines: bool = False
    # The columns that together hold one reading, in place of `reading`, such as bit_1 and bit_2.
    reading_parts: tuple[str, ...] = ()

    def own_name(self, name: str) -> str:
        return self.format.own_name(name)


class Origin(NamedTuple):
    """The `table` that some rows came from, and the index of each of those `rows` in it."""

    table: "Sensors"
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Sensors:
    """The rows of a table, checked and converted to arrays with one entry for each row."""

    # The numeric columns that the model uses, and any positions and times, by the model's names.
    values: dict[str, np.ndarray]
    # NaN where a reading is missing. None if the readings were not read.
    reading: np.ndarray | None
    # The table's index, by which messages name a row.
    labels: pd.Index
    # The `sensor` column, if the table has one.
    names: np.ndarray | None = None
    warnings: tuple[Notice, ...] = ()
    # For each column that groups the rows, the label that each group number stands for.
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # For each row, the reason why it was left out, such as a missing-value code in one of its
    # columns, or None. The array itself is None if no row was left out.
    omissions: np.ndarray | None = None
    # Columns of labels that the model does not use. A fit's checks test whether rows with the same
    # label have correlated errors.
    unread_labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    # The number of each row's event, if the table holds several that are fitted separately.
    events: np.ndarray | None = None
    # The table as it was before any rows without a reading were dropped, or None if none were. A
    # field that computes across rows still needs them.
    origin: Origin | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def received(self) -> np.ndarray | None:
        """The readings, with a second axis if each is several numbers, such as received bits.

        In that case, the attribute `reading` holds only the first number of each.
        """
        return None if self.reading is None else self.values.get(PARTS, self.reading)

    def with_received(self, received: np.ndarray) -> "Sensors":
        """A copy with other readings, which are shaped as `received` returns them."""
        if received.ndim == 1:
            return replace(self, reading=received)
        return replace(self, values=self.values | {PARTS: received}, reading=received[:, 0])

    def take(self, rows: np.ndarray | slice) -> "Sensors":
        return Sensors(
            {name: column[rows] for name, column in self.values.items()},
            None if self.reading is None else self.reading[rows],
            self.labels[rows],
            None if self.names is None else self.names[rows],
            self.warnings,
            self.groups,
            None if self.omissions is None else self.omissions[rows],
            {name: column[rows] for name, column in self.unread_labels.items()},
            None if self.events is None else self.events[rows],
            None if self.origin is None else Origin(self.origin.table, self.origin.rows[rows]),
        )

    def describe_row(self, row: int) -> str:
        """Name a row for a message, with its sensor and any reason why it was left out."""
        sensor = "" if self.names is None else f" (sensor {self.names[row]})"
        reason = None if self.omissions is None else self.omissions[row]
        return describe_row(self.labels, row) + sensor + (f", where {reason}" if reason else "")

    def with_readings(self) -> "Sensors":
        """The rows that have a reading."""
        if self.reading is None or not (is_missing := np.isnan(self.reading)).any():
            return self
        if is_missing.all():
            has_reason = self.omissions is not None and self.omissions[0] is not None
            example = f", as in {self.describe_row(0)}" if has_reason else ""
            raise DataError(f"every reading is missing{example}.")
        return replace(self.take(~is_missing), origin=Origin(self, np.flatnonzero(~is_missing)))


def length_column(axis: str) -> str:
    """The name of the column that holds end minus start along `axis`, for a path sensor.

    A path sensor reads the field's mean along a line. The column `axis` holds that line's midpoint.
    """
    return f"{axis}_length"


def group_column(by: str) -> str:
    """The key in `Sensors.values` of each row's group number under the label column `by`."""
    return f"{by}_group"


def label_column(by: str) -> str:
    """The name of a column of indices, for parameters with one value for each label of `by`.

    The column says which of those values applies to each row.
    """
    return f"{by}_place"


def sensor_numbers(sensors: Sensors) -> np.ndarray:
    """A number for each row's sensor, identified by its name or else by its position."""
    by_name = None if sensors.names is None else pd.factorize(sensors.names)[0]
    if by_name is not None and (by_name >= 0).all():
        return by_name
    coordinates = [sensors.values[axis] for axis in AXES if axis in sensors.values]
    numbers = np.arange(len(sensors))
    if len(coordinates) > 1:
        numbers = (
            pd.DataFrame(np.transpose(coordinates))
            .groupby([*range(len(coordinates))], dropna=False)
            .ngroup()
            .to_numpy()
        )
    return numbers if by_name is None else np.where(by_name >= 0, by_name, len(sensors) + numbers)


def row_groups(sensors: Sensors, by: str | None) -> np.ndarray:
    """Each row's group number under the label column `by`. With None, all are in group 0."""
    if by is None:
        return np.zeros(len(sensors), int)
    numbers = sensors.values.get(group_column(by))
    return sensor_numbers(sensors) if numbers is None else numbers.astype(int)


def labels_of(sensors: Sensors, by: str) -> tuple[str, ...]:
    """The distinct labels in the column `by` that have a reading, in order of first appearance."""
    numbers = row_groups(sensors, by)
    numbers = numbers if sensors.reading is None else numbers[~np.isnan(sensors.reading)]
    return tuple(dict.fromkeys(sensors.groups[by][number] for number in np.unique(numbers)))


def label_indices(sensors: Sensors, by: str, labels: Sequence[str]) -> np.ndarray:
    """For each row, the index in `labels` of its label in the column `by`.

    A row whose label is not in `labels` raises an error.
    """
    numbers = row_groups(sensors, by)
    indices = pd.Index(labels).get_indexer(sensors.groups[by])[numbers]
    if (unknown := np.flatnonzero(indices < 0)).size:
        raise DataError(
            f"{sensors.describe_row(unknown[0])}: the model has no value for {by} "
            f"{sensors.groups[by][numbers[unknown[0]]]!r}, only for {listed(labels, 6)}."
        )
    return indices.astype(float)


def as_table(sensors: Sensors) -> pd.DataFrame:
    """The rows as a table with the model's column names, which can be read back unchanged."""
    hidden = {
        *INTERVAL_COLUMNS,
        *EFFECT_COLUMNS,
        *FRAME_COLUMNS,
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
