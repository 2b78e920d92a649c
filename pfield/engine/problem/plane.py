"""The x-y plane of a problem: its sensors, its source, and the field between the sensors."""

from functools import partial

import numpy as np

from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.model.declaration.scenario import Region, as_region


def has_plane(problem: Problem) -> bool:
    return {"x", "y"} <= set(problem.positions.first)


def plane_of(problem: Problem) -> list[int]:
    """The indices of the parameters that place the source along x and y."""
    if not has_plane(problem):
        raise PfieldError(
            "this needs a free position in x and y. Call it xc and yc, or name it with `position`."
        )
    return problem.positions.planes[0]


def sensor_plane(problem: Problem) -> list[np.ndarray]:
    """The x and y of the first chain's sensors."""
    if problem.sensors is not None and {"x", "y"} <= set(problem.sensors.values):
        return [problem.sensors.values[axis] for axis in "xy"]
    coordinates = {centre.index: centre.coordinate for centre in find_location_parameters(problem)}
    if not has_plane(problem) or not set(plane := plane_of(problem)) <= set(coordinates):
        raise PfieldError("a map needs sensors with x and y, or a field of x - xc and y - yc.")
    return [coordinates[index] for index in plane]


def sensor_region(problem: Problem, *also: np.ndarray) -> Region:
    """A rectangle around the sensors and some points, with a margin and no thin side."""
    points = np.vstack([np.column_stack(sensor_plane(problem)), *also])
    low, high = points.min(axis=0), points.max(axis=0)
    extent = (high - low).max() or 1.0
    margin = np.maximum(0.05 * extent, (0.7 * extent - (high - low)) / 2)
    return as_region(np.column_stack([low - margin, high + margin]))


def field_at(problem: Problem, theta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The field at any points, with every other column at its median."""
    movable, sensors = MovedSensors(problem, problem.chains[0]), sensor_plane(problem)
    count = len(sensors[0])

    def move(points: np.ndarray, column: np.ndarray) -> np.ndarray:
        own = column.reshape(count, -1).T
        moved = [
            next(
                (p for p, s in zip(points, sensors, strict=True) if np.array_equal(s, part)),
                np.full(count, np.median(part)),
            )
            for part in own
        ]
        return np.transpose(moved).reshape(column.shape)

    # The model may be built for this very number of sensors, so take that many at a time.
    padded = np.pad([x.ravel(), y.ravel()], [(0, 0), (0, -x.size % count)], mode="edge")
    parts = [
        movable.field(theta, partial(move, p))
        for p in np.split(padded, padded.shape[1] // count, axis=1)
    ]
    return np.concatenate(parts)[: x.size].reshape(x.shape)
