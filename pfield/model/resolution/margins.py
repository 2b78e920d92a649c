"""Bounds on a source's position that lie a given margin beyond the sensors."""

import numpy as np

from pfield.errors import DataError
from pfield.model.data.sensors import AXES, Sensors, length_column
from pfield.model.declaration.parameters import bounds
from pfield.model.resolution.resolved import ResolvedModel


def sensor_bounds(
    resolved: ResolvedModel, sensors: Sensors, first: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The (lower, upper) bounds of each parameter that has a `margin`, with an entry per event.

    An event is a run of rows that are fitted together, and `first` holds the index of each event's
    first row. The bounds lie beyond the event's outermost sensors by the margin times the network's
    size, which is its greatest extent along any axis.
    """
    axis_of = {
        name: axis
        for source in resolved.positions
        for axis, name in source.items()
        if name in resolved.free and resolved.free[name].margin is not None
    }
    if not axis_of:
        return {}
    ranges: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for axis in (axis for axis in AXES if axis in resolved.columns):
        # A sensor that measures along a path reaches half the path's length from its midpoint.
        half_path = 0.5 * np.abs(sensors.values.get(length_column(axis), 0))
        ranges[axis] = (
            np.minimum.reduceat(sensors.values[axis] - half_path, first),
            np.maximum.reduceat(sensors.values[axis] + half_path, first),
        )
    extent = np.max([high - low for low, high in ranges.values()], axis=0)
    # If all sensors are at one point, they give no scale, so use 1. The fit will report that
    # nothing is determined.
    extent, event_bounds = np.where(extent > 0, extent, 1.0), {}
    for name, axis in axis_of.items():
        (low, high), (declared_lower, declared_upper) = ranges[axis], bounds(resolved.free[name])
        # A margin of zero is made slightly positive, so that the two bounds differ even if all
        # sensors have the same coordinate.
        margin = max(resolved.free[name].margin or 0, 1e-6) * extent
        lower = np.maximum(low - margin, declared_lower)
        upper = np.minimum(high + margin, declared_upper)
        if (bad_events := np.flatnonzero(lower >= upper)).size:
            raise DataError(
                f"{sensors.describe_row(first[bad_events[0]])}: the sensors lie outside the bounds "
                f"of {name}. Widen the bounds."
            )
        event_bounds[name] = lower, upper
    return event_bounds
