"""Take the numbers that a model needs from a table, and check them."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, RowError, listed
from pfield.model.data.codes import Omissions, cleaned, is_code, omit_coded_labels
from pfield.model.data.columns import (
    as_exact_numbers,
    as_frame,
    as_numbers,
    describe_row,
    find_column,
    require_column,
    sensor_keys,
)
from pfield.model.data.coordinates import (
    ALTITUDES,
    advice_on_large_degrees,
    altitude_notices,
    choose_coordinates,
    first_column,
)
from pfield.model.data.dates import as_seconds, holds_times, with_dates
from pfield.model.data.format import METRES, DataFormat, SensorEffects
from pfield.model.data.geography import LATITUDES, LONGITUDES, ORIGIN, Frame, middle
from pfield.model.data.laboratory import LaboratoryColumns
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

# A fit tests whether rows that have the same value in an unused column have correlated errors. It
# tests at most this many columns.
_MAX_UNREAD_LABELS = 8


def read_sensors(
    schema: Schema, data: Any, *, readings: bool | None, events: np.ndarray | None = None
) -> Sensors:
    """Read the columns that a model's `schema` asks for from a table, and check them.

    `readings` is True to require the readings, False to skip them, and None to read them if
    present. If the table holds several events that are fitted separately, `events` gives the number
    of each row's event.
    """
    frame, format = as_frame(data), schema.format
    if readings is None:
        readings = has_readings(frame, format, schema.reading_parts)
    omissions = Omissions(frame.index)
    frame = cleaned(frame, _numeric_columns(schema, frame), format, omissions)
    omit_coded_labels(frame, schema.groups, format, omissions)
    if readings:
        reading, values, notices = _readings(schema, frame, omissions)
    else:
        omissions.refuse()
        reading, values, notices = None, {}, []
    sensor_column = find_column(frame, format.own_name("sensor"))
    if {"x", "y"} <= set(schema.columns):
        choice = choose_coordinates(frame, format, events)
        projected = _projected_columns(schema, frame, events) if choice.in_degrees else {}
        _refuse_paths_in_degrees(schema, frame, in_degrees=bool(projected))
        values = projected | values
        notices += choice.notices
    if schema.effects is not None:
        values |= _effect_columns(schema.effects, sensor_column, len(frame))
    values |= _path_columns(schema, frame, values)
    optional = (n for n in schema.optional if find_column(frame, format.own_name(n)) is not None)
    columns = [*schema.columns, *optional]
    values |= {
        name: _required_column(frame, name, format) for name in columns if name not in values
    }
    for key, array in schema.arrays.items():
        if len(array) != len(frame):
            raise DataError(f"{key} is for {len(array)} sensors, but there are {len(frame)} rows.")
        values[key] = array
    values |= _columns_for_checks(frame, format, values)

    sensor_names = None if sensor_column is None else sensor_column.to_numpy()
    groups: dict[str, Sequence[str]] = {}
    warnings = (*schema.warnings, *_unread_notices(schema, frame), *notices)
    sensors = Sensors(
        values, reading, frame.index, sensor_names, warnings, groups, omissions.reasons
    )
    _check_finite(sensors, schema, columns)
    for by in schema.groups:
        values[group_column(by)], groups[by] = _group_numbers(
            sensors, frame, by, format.own_name(by)
        )
    # The table may have an `event` column although all its rows are fitted together. Record each
    # row's event, so that simulations from the fit treat the events in the same way.
    event_column = find_column(frame, format.own_name("event"))
    if readings and events is None and "event" not in groups and event_column is not None:
        codes, event_labels = pd.factorize(event_column, use_na_sentinel=False)
        if len(event_labels) > 1:
            values[group_column("event")] = codes.astype(float)
            groups["event"] = list(map(str, sensor_keys(event_labels)))
    unread_labels = _unread_labels(schema, frame) if readings else {}
    return replace(sensors, unread_labels=unread_labels, events=events)


def _unread_labels(schema: Schema, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The first few unused columns of text or integers, which could label groups of rows."""
    names = (*schema.columns, *schema.groups, *schema.parameters, "reading", "sensor", "event")
    read = {schema.own_name(name).lower() for name in (*names, *AXES, "time", "t")}
    dtypes = frame.dtypes[~frame.columns.duplicated(keep=False)].items()
    unread = [
        header
        for header, dtype in dtypes
        if isinstance(header, str) and header.lower() not in read and dtype.kind in "iuO"
    ]
    return {name: frame[name].to_numpy() for name in unread[:_MAX_UNREAD_LABELS]}


def _numeric_columns(schema: Schema, frame: pd.DataFrame) -> list[str]:
    """The names of the columns that the model may read as numbers, other than the readings."""
    names = [*schema.columns, *schema.optional]
    if schema.format.missing:
        names += [f"{axis}{end}" for axis in AXES if axis in names for end in "12"]
        if "x" in names and find_column(frame, schema.own_name("x")) is None:
            names += [*LATITUDES, *LONGITUDES]
    return names


def _readings(
    schema: Schema, frame: pd.DataFrame, omissions: Omissions
) -> tuple[np.ndarray, dict[str, np.ndarray], list[Notice]]:
    """Parse the readings. Return them, any extra columns that they need, and any warnings.

    The extra columns hold the ends of each censoring interval or, if a reading is several received
    bits, the values of all those bits.
    """
    if schema.reading_parts:
        parts = read_parts(frame, schema.format, schema.reading_parts)
        notices = omissions.notices(~np.isnan(parts[:, 0]))
        parts[omissions.rows] = np.nan
        return parts[:, 0], {PARTS: parts}, notices
    parsed = read_readings(
        frame,
        schema.format,
        omissions,
        limit=schema.detection_limit,
        taken=_names_in_use(schema),
        takes_intervals=not schema.no_intervals,
    )
    if parsed.intervals and schema.no_intervals:
        where = describe_row(frame.index, int(np.argmax(np.less(*parsed.intervals.values()))))
        raise DataError(f"{where}: the reading is a limit or an interval, {schema.no_intervals}")
    return parsed


def _names_in_use(schema: Schema) -> set[str]:
    """Names that the model already uses, which therefore cannot be qualifier or limit columns."""
    return {*schema.columns, *schema.parameters, *schema.groups} - {"detection_limit"}


def without_qualifiers(schema: Schema, frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of the table with its qualifier columns (such as "<" or ND) blanked.

    New readings can then be written into it without being taken for non-detects.
    """
    frame = frame.copy()
    # The model may name a qualifier column that this table lacks. That is no error here, because
    # there is then nothing to blank.
    with suppress(DataError):
        for header in LaboratoryColumns(frame, schema.format, _names_in_use(schema)).flag_headers():
            frame[header] = None
    return frame


def _required_column(frame: pd.DataFrame, name: str, format: DataFormat) -> np.ndarray:
    """The values of a column that the model needs, or its default if the table lacks it.

    The default does not apply if the model's [data] section maps `name` to a different header.
    """
    header = format.own_name(name)
    if name in format.defaults and header == name and find_column(frame, name) is None:
        return np.full(len(frame), format.defaults[name])
    remedy = f"The model uses {name!r}: add the column, or declare it as a parameter."
    return _as_values(frame, require_column(frame, header, remedy), format)


def _columns_for_checks(
    frame: pd.DataFrame, format: DataFormat, already_read: Collection[str]
) -> dict[str, np.ndarray]:
    """Read positions and times that the model does not use, for maps and residual checks."""
    values: dict[str, np.ndarray] = {}
    for name in (name for name in (*AXES, "time", "t") if name not in already_read):
        if name == "t" and "time" in {*already_read, *values}:
            continue
        column = find_column(frame, format.own_name(name))
        # A capital T is more often a temperature.
        if column is None or (column.name == "T" and format.own_name(name) != "T"):
            continue
        if column.dtype.kind in "fiu" or holds_times(column):
            with suppress(DataError):  # the model does not need it
                if np.isfinite(numbers := column_numbers(frame, column, format)).all():
                    values[name] = numbers
    return values


def column_numbers(frame: pd.DataFrame, column: pd.Series, format: DataFormat) -> np.ndarray:
    """A column of times or positions as numbers, with NaN for the model's missing codes."""
    is_missing = is_code("time", column, format)
    return _as_values(frame, column.mask(is_missing) if is_missing.any() else column, format)


def _as_values(frame: pd.DataFrame, column: pd.Series, format: DataFormat) -> np.ndarray:
    """A column as numbers. Dates become seconds."""
    if holds_times(column):
        return as_seconds(with_dates(frame, column), format.epoch)
    return as_exact_numbers(column)


def _unread_notices(schema: Schema, frame: pd.DataFrame) -> list[Notice]:
    """Notices of columns that the user may expect the model to read, and that it does not."""
    names = (*schema.columns, *schema.groups, "reading")
    read = {schema.own_name(name).lower() for name in names}
    unread = {str(label).strip().lower() for label in frame.columns.tolist()} - read
    clashes = sorted(name for name in schema.parameters if name.lower() in unread)
    notices = [ignored_columns(clashes)] if clashes else []
    for name in schema.format.warn_unused:
        if name.lower() in unread and name not in clashes:
            message = f"this model does not use the column {name!r}. Remove it to end this warning."
            notices.append(Notice("unused_column", message))
    if "z" in schema.columns and not unread.isdisjoint(ALTITUDES):
        notices += altitude_notices(frame, schema.format)
    return notices


def degrees_of(frame: pd.DataFrame, format: DataFormat) -> tuple[np.ndarray, np.ndarray] | None:
    """The table's latitudes and longitudes, or None unless it has both."""
    degrees = []
    for names, limit in [(LATITUDES, 90), (LONGITUDES, 360)]:
        if (column := first_column(frame, format, names)) is None:
            return None
        degrees.append(as_numbers(column))
        if (bad_rows := np.flatnonzero(np.abs(degrees[-1]) > limit)).size:
            value = degrees[-1][bad_rows[0]]
            raise RowError(
                f"{describe_row(frame.index, bad_rows[0])}, column {column.name!r}: {value:.10g} "
                f"is beyond {limit} degrees. {advice_on_large_degrees(value, limit)}"
            )
    return degrees[0], degrees[1]


def _projected_columns(
    schema: Schema, frame: pd.DataFrame, events: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Project the table's latitude and longitude on a flat map, and return the new columns.

    They are x and y, and the columns that record the projection. The result is empty if the table
    has no latitude and longitude.
    """
    if (degrees := degrees_of(frame, schema.format)) is None:
        return {}
    origin = middle(*degrees, np.zeros(len(frame), int) if events is None else events)
    if schema.origin is not None:
        origin = np.full(len(frame), schema.origin[0][0]), np.full(len(frame), schema.origin[1][0])
    heights = find_column(frame, schema.own_name("z"))
    # Correct z for the Earth's curvature only in metres. A model in kilometres may well have its
    # heights in a different unit from x and y.
    if heights is None or not schema.has_straight_lines or schema.format.length_unit != "m":
        return Frame(origin, METRES[schema.format.length_unit]).columns(*degrees)
    return Frame(origin).columns(*degrees, column_numbers(frame, heights, schema.format))


def _refuse_paths_in_degrees(schema: Schema, frame: pd.DataFrame, *, in_degrees: bool) -> None:
    """Refuse sensors that measure along a path, if the table's positions are in degrees."""

    def has_ends(name: str) -> bool:
        ends = {f"{name}1", f"{name}2"} - {*schema.columns, *schema.parameters}
        return sum(find_column(frame, schema.own_name(end)) is not None for end in ends) == 2

    has_xy_ends = has_ends("x")
    if (has_xy_ends and in_degrees) or (not has_xy_ends and any(map(has_ends, LATITUDES))):
        raise DataError(
            "paths cannot be used with latitude and longitude. Give each path's ends on a local "
            "map, as x1, y1, x2 and y2, and leave out the columns in degrees."
        )


def _path_columns(
    schema: Schema, frame: pd.DataFrame, already_read: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The midpoint and extent of each row's path, on each axis that has columns like x1 and x2.

    A path sensor, such as a laser beam, reads the field's mean along a line. A row whose ends are
    all empty is a point sensor. If the model uses a name such as x1 for something else, that column
    is not read as a path's end.
    """
    in_use, ends_by_axis = {*schema.columns, *schema.parameters}, {}
    for axis in (axis for axis in AXES if axis in schema.columns and axis not in already_read):
        names = [f"{axis}1", f"{axis}2"]
        columns = [find_column(frame, schema.own_name(name)) for name in names]
        if in_use.isdisjoint(names) and columns[0] is not None and columns[1] is not None:
            ends_by_axis[axis] = np.array([as_numbers(columns[0]), as_numbers(columns[1])])
    values: dict[str, np.ndarray] = {}
    is_point: Any = bool(ends_by_axis) and np.isnan([*ends_by_axis.values()]).all(axis=(0, 1))
    for axis, ends in ends_by_axis.items():
        if np.any(is_point) and (point := find_column(frame, schema.own_name(axis))) is not None:
            ends = np.where(is_point, as_numbers(point), ends)
        values |= {axis: ends.mean(axis=0), length_column(axis): ends[1] - ends[0]}
    return values


def _effect_columns(
    effects: SensorEffects, sensor_names: pd.Series | None, row_count: int
) -> dict[str, np.ndarray]:
    """Look up each row's sensor among the calibrated offsets or gains, and return new columns.

    They hold the sensor's offset or gain, 1 if it was not calibrated, and, if the offsets vary with
    the source's position, the number of the sensor's entry in `effects.maps`.
    """
    names = [None] * row_count if sensor_names is None else sensor_keys(sensor_names)
    keys = pd.Series(names, dtype=object)
    calibrated = keys.map(effects.values).astype(float)
    columns = {
        EFFECT: calibrated.fillna(effects.pooled).to_numpy(),
        UNKNOWN: calibrated.isna().to_numpy(float),
    }
    if effects.maps:
        columns[MAP] = pd.Index(effects.maps).get_indexer(keys) + 1.0
    return columns


def check_calibrated(schema: Schema, sensors: Sensors) -> None:
    """Refuse a table that has none of the sensors for which the model was calibrated."""
    effects, names = schema.effects, sensors.names
    if effects is None or not effects.values or not sensors.values[UNKNOWN].all():
        return
    if names is None or not effects.is_open:
        in_table = "no column 'sensor'" if names is None else listed(pd.unique(names), 3)
        raise DataError(
            f"the model is calibrated for the sensors {listed(effects.values, 3)}, and the table "
            f'has {in_table}. Use the same names, under that column or [data] sensor = "...". For '
            "other sensors of the same kind, name them and set sensors.is_open = true."
        )


def _group_numbers(
    sensors: Sensors, frame: pd.DataFrame, by: str, header: str
) -> tuple[np.ndarray, Sequence[str]]:
    """Each row's group number under the label column `by`, and the label of each group.

    `header` is the table's name for that column. When grouping by sensor, rows with no sensor name
    are grouped by their position.
    """
    if by == "sensor" and (sensors.names is not None or {"x", "y"} <= set(sensors.values)):
        numbers = pd.factorize(sensor_numbers(sensors))[0]
        first_rows = np.unique(numbers, return_index=True)[1]
        names = (
            [None] * len(first_rows)
            if sensors.names is None
            else sensor_keys(sensors.names[first_rows])
        )
        positions = zip(
            *(sensors.values.get(axis, numbers)[first_rows].tolist() for axis in "xy"), strict=True
        )
        return numbers.astype(float), [
            f"at {x:.10g} {y:.10g}" if name is None else name
            for name, (x, y) in zip(names, positions, strict=True)
        ]
    column = require_column(frame, header, "The model has errors or parameters for each label.")
    numbers, labels = pd.factorize(column)
    is_used = True if sensors.reading is None else ~np.isnan(sensors.reading)
    if (unnamed := np.flatnonzero((numbers < 0) & is_used)).size:
        where = f"{sensors.describe_row(unnamed[0])}, column {column.name!r}"
        raise RowError(f"{where}: the label is empty. Give one or remove the row.")
    return numbers.astype(float), list(map(str, sensor_keys(labels)))


def _check_finite(sensors: Sensors, schema: Schema, names: Sequence[str]) -> None:
    """Refuse an empty or infinite value in the columns `names`, or an infinite reading.

    Rows whose reading is missing are not checked, because they are not used.
    """
    is_used = np.ones(len(sensors), bool) if sensors.reading is None else ~np.isnan(sensors.reading)
    columns = {name: sensors.values[name] for name in names}
    for name, column in (columns | {"reading": sensors.reading}).items():
        if column is not None and (bad_rows := np.flatnonzero(is_used & ~np.isfinite(column))).size:
            fault = "empty" if np.isnan(column[bad_rows[0]]) else "infinite"
            is_projected = name in ("x", "y") and ORIGIN[0] in sensors.values
            where = "latitude or longitude" if is_projected else f"column {schema.own_name(name)!r}"
            raise RowError(
                f"{sensors.describe_row(bad_rows[0])}, {where}: "
                f"the value is {fault}. Give a number or remove the row."
            )
