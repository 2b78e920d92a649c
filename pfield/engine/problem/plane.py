"""The x-y plane of a problem: its sensors, its source, and the field between the sensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfield.engine.compiler.model_graph import shared_data
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, check_choice
from pfield.model.data.columns import sensor_keys
from pfield.model.data.format import numbers_by_name
from pfield.model.data.geography import HEIGHT, NORTH
from pfield.model.data.sensors import EFFECT_COLUMNS, label_column
from pfield.model.declaration.scenario import Region, as_region


def has_plane(problem: Problem) -> bool:
    """Whether the first source's position is free in both x and y."""
    return {"x", "y"} <= set(problem.positions.first)


def plane_of(problem: Problem) -> list[int]:
    """The indices of the parameters that are the first source's x and y."""
    if not has_plane(problem):
        raise PfieldError(
            "this needs a free position in x and y. Call it xc and yc, or name it with `position`."
        )
    return problem.positions.planes[0]


def sensor_plane(problem: Problem) -> list[np.ndarray]:
    """The sensors' x and y. If the model has several `SensorChain`s, the first is used."""
    if problem.sensors is not None and {"x", "y"} <= set(problem.sensors.values):
        return [problem.sensors.values[axis] for axis in "xy"]
    coordinates = {loc.index: loc.coordinate for loc in find_location_parameters(problem)}
    if not has_plane(problem) or not set(plane_of(problem)) <= set(coordinates):
        raise PfieldError("a map needs sensors with x and y, or a field of x - xc and y - yc.")
    return [coordinates[index] for index in plane_of(problem)]


def sensor_region(problem: Problem, *also: np.ndarray) -> Region:
    """A rectangle around the sensors and the points in `also`, padded so that it is not thin."""
    points = np.vstack([np.column_stack(sensor_plane(problem)), *also])
    low, high = points.min(axis=0), points.max(axis=0)
    extent = (high - low).max() or 1.0
    # Add 5% of the longer side all round, and make the shorter side at least 70% of the longer.
    margin = np.maximum(0.05 * extent, (0.7 * extent - (high - low)) / 2)
    return as_region(np.column_stack([low - margin, high + margin]))


def given_columns(problem: Problem) -> dict[str, np.ndarray]:
    """The sensors' columns, without two adjustments made for a table in latitude and longitude.

    The direction of true north is left out, and z is the table's height, with no correction for the
    Earth's curvature.
    """
    values = {} if problem.sensors is None else dict(problem.sensors.values)
    if problem.positions.frame is not None:
        values.pop(NORTH, None)
    return values | ({"z": values[HEIGHT]} if HEIGHT in values else {})


def slice_values(problem: Problem, at: Any) -> dict[str, Any]:
    """Parse a user's `at`, which has a name for a grouping column and a number for any other."""
    given = {} if at is None else at
    labels = {by: sensor_keys([given[by]])[0] for by in problem.adapter.labels if by in given}
    numbers = {k: v for k, v in given.items() if k not in labels} if labels else given
    return numbers_by_name(numbers, "at") | labels


def plane_slice(problem: Problem, at: Any = None) -> dict[str, Any]:
    """The value at which a map of the field holds each column other than x and y, by name.

    A column that the field varies with takes its value from `at`, or else its median. A grouping
    column, such as the day, defaults to its first group. A column that only a shared error uses has
    no default, and is in the result only if it is in `at`.
    """
    used = shared_data([problem.chains[0].graph.varying["field"]])
    values = given_columns(problem)
    columns = {v.name: values[v.name] for v in used if v.name in values.keys() - {"x", "y"}}
    labels = {
        by: choices
        for by, choices in problem.adapter.labels.items()
        if label_column(by) in {v.name for v in used}
    }
    chosen = {by: choices[0] for by, choices in labels.items()} | slice_values(problem, at)
    shared, all_labels = problem.graph.shared_errors, problem.adapter.labels
    used_by_shared_errors = {v.name for v in shared.columns} if shared else set()
    optional = [n for n in [*values, *all_labels] if {n, label_column(n)} & used_by_shared_errors]
    for name, value in chosen.items():
        check_choice("column in at:", name, list(dict.fromkeys([*columns, *labels, *optional])))
        if name in all_labels:
            check_choice(f"{name} in at:", value, all_labels[name])
    varying = {n: c for n, c in columns.items() if np.ptp(c) and n not in EFFECT_COLUMNS}
    return {n: float(np.quantile(c, 0.5, method="lower")) for n, c in varying.items()} | chosen


def rows_in_slice(problem: Problem, at: Mapping[str, float]) -> np.ndarray:
    """The rows to draw on a map that holds some columns at the values in `at`.

    For each sensor position, this is the row whose columns are nearest to those values. If `at` has
    no numeric column, it is every row.
    """
    at = {name: value for name, value in at.items() if name not in problem.adapter.labels}
    if not at or problem.sensors is None:
        return np.arange(problem.chains[0].events.size)
    columns = problem.sensors.values
    distance = sum(
        np.abs(columns[n] - value) / (np.ptp(columns[n]) or 1) for n, value in at.items()
    )
    order = np.argsort(distance, kind="stable")
    positions = np.transpose(sensor_plane(problem))[order]
    return order[np.unique(positions, axis=0, return_index=True)[1]]


def field_at(
    problem: Problem, theta: np.ndarray, x: np.ndarray, y: np.ndarray, at: Mapping[str, Any]
) -> np.ndarray:
    """The field at any points, with the other columns as in `at`, or else at their median."""
    chain, sensors = problem.chains[0], sensor_plane(problem)
    movable, count = MovedSensors(problem, chain), len(sensors[0])
    labels = {by: entries for by, entries in problem.adapter.labels.items() if by in at}
    at = {**at, **{label_column(by): entries.index(at[by]) for by, entries in labels.items()}}

    def column_at(points: np.ndarray, name: str, column: np.ndarray) -> np.ndarray:
        """A column's values at `points`. It counts as x or y if it equals the sensors' x or y."""
        parts = []
        for part in column.reshape(count, -1).T:
            if np.array_equal(part, sensors[0]):
                parts.append(points[0])
            elif np.array_equal(part, sensors[1]):
                parts.append(points[1])
            else:
                median = np.sort(part)[(count - 1) // 2]
                parts.append(np.full(count, at.get(name, median)))
        return np.transpose(parts).reshape(column.shape).astype(column.dtype)

    # A PyMC model may work only with its original number of sensors, so evaluate the points in
    # groups of that size.
    padded = np.pad([x.ravel(), y.ravel()], [(0, 0), (0, -x.size % count)], mode="edge")
    columns, parts = movable.columns(), []
    for points in np.split(padded, padded.shape[1] // count, axis=1):
        inputs = movable.inputs(
            {v: column_at(points, v.name, entries) for v, entries in columns.items()}
        )
        parts.append(inputs.values(theta[None], chain.events)[0])
    return np.concatenate(parts)[: x.size].reshape(x.shape)
