"""Bounds on a source's position, computed from each event's sensors and the `margin`."""

import numpy as np

from pfield.errors import DataError
from pfield.model.data.sensors import AXES, Sensors, length_column
from pfield.model.declaration.parameters import bounds
from pfield.model.resolution.resolved import ResolvedModel


def sensor_bounds(
    resolved: ResolvedModel, sensors: Sensors, first: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The bounds in each event of every parameter with a margin.

    `first` holds the index of each event's first row.
    """
    tied = {
        name: axis
        for source in resolved.positions
        for axis, name in source.items()
        if name in resolved.free and resolved.free[name].margin is not None
    }
    if not tied:
        return {}
    axes: list[str] = [axis for axis in AXES if axis in resolved.columns]
    ranges = {
        a: [
            extreme.reduceat(
                sensors.values[a] + side * np.abs(sensors.values.get(length_column(a), 0)), first
            )
            for side, extreme in [(-0.5, np.minimum), (0.5, np.maximum)]
        ]
        for a in axes
    }
    extent = np.max([high - low for low, high in ranges.values()], axis=0)
    # If all sensors are at one point, they give no scale, so use 1. The fit will report that
    # nothing is determined.
    extent, found = np.where(extent > 0, extent, 1.0), {}
    for name, axis in tied.items():
        (low, high), (lower, upper) = ranges[axis], bounds(resolved.free[name])
        margin = max(resolved.free[name].margin or 0, 1e-6) * extent
        found[name] = np.maximum(low - margin, lower), np.minimum(high + margin, upper)
        if (wrong := np.flatnonzero(found[name][0] >= found[name][1])).size:
            raise DataError(
                f"{sensors.place(first[wrong[0]])}: the sensors lie outside the bounds "
                f"of {name}. Widen them."
            )
    return found
