"""Warnings about a table that need no fit, such as an unused column or a distant sensor."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pfield import notices
from pfield.engine.batch import Spans
from pfield.engine.problem.problem import Problem
from pfield.inference.uncertainty.allowance import random_position_warnings
from pfield.model.data.geography import ORIGIN
from pfield.model.data.sensors import UNKNOWN, Sensors
from pfield.notices import Notice

# A sensor is distant if it is `_DISTANT` times as far from the sensors' centre as the radius that
# holds `_INNER_SHARE` of them. For latitude and longitude the factor is `_DISTANT_ON_EARTH`, which
# is lower because distances on the Earth are bounded.
_DISTANT, _DISTANT_ON_EARTH, _INNER_SHARE = 50, 20, 0.8


def input_warnings(problem: Problem) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for distant sensors, an unusable allowance, and the table's doubts."""
    if (sensors := problem.sensors) is None:
        return
    has_source = problem.positions.first or problem.positions.varying
    if has_source and {"x", "y"} <= set(sensors.values):
        yield from _distant_sensors(sensors, problem.chains[0].events)
    for notice in (*sensors.warnings, *random_position_warnings(problem)):
        yield from ((event, notice) for event in range(problem.event_count))


def unknown_sensor_warnings(problem: Problem) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for each event with sensors that the calibration has not seen."""
    events, sensors = problem.chains[0].events, problem.sensors
    if sensors is not None and sensors.names is not None and UNKNOWN in sensors.values:
        is_unknown = sensors.values[UNKNOWN] > 0
        for event in np.flatnonzero(events.reduce(is_unknown, np.logical_or)).tolist():
            rows = events.take(np.array([event])).rows
            yield event, notices.unknown_sensors(pd.unique(sensors.names[rows[is_unknown[rows]]]))


def _distant_sensors(sensors: Sensors, events: Spans) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for each event in which some sensor is very far from the rest."""
    axes = [sensors.values[axis] for axis in "xy"]
    east, north = (a - np.repeat(events.reduce(a) / events.count, events.count) for a in axes)
    squared_distance = east * east + north * north
    # Skip most events quickly. If up to a fifth of the sensors are distant, the largest squared
    # distance from the centroid is at least 4 times the mean one.
    is_uneven = (
        events.reduce(squared_distance, np.maximum)
        > 3.9 * events.reduce(squared_distance) / events.count
    )
    limit = _DISTANT_ON_EARTH if ORIGIN[0] in sensors.values else _DISTANT
    for event in np.flatnonzero(is_uneven).tolist():
        rows = events.take(np.array([event])).rows
        distance = np.hypot(*(axis[rows] - np.median(axis[rows]) for axis in axes))
        radius = np.quantile(np.unique(distance), _INNER_SHARE, method="lower")
        if radius > 0 and (far_rows := rows[distance > limit * radius]).size:
            yield (
                event,
                notices.distant_sensor(
                    [*map(sensors.describe_row, far_rows)], distance.max() / radius
                ),
            )
