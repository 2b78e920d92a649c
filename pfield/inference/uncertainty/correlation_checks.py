"""Tests of residuals for errors that rows share: in space, in time and within a sensor.

Space and time are tested by the autocorrelation at the first lags, with space put in order along a
Hilbert curve. Sensors are tested by an analysis of variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr, ndtri

from pfield.chain.correlation import Correlation
from pfield.engine.batch import Spans
from pfield.engine.compiler.jit import jit
from pfield.model.data.sensors import Sensors, sensor_numbers

# Three lags detect a correlation that spans a few neighbours, and lose little power against a
# shorter one.
_LAGS = 3
# The Hilbert curve runs through a grid with this many cells a side. Rows in one cell are pooled.
_SIDE = 256
# The residuals' variance is taken to be at least this, because a pattern in very small residuals is
# harmless.
_LEAST_VARIANCE = 0.05
# A column of labels explains a correlation if subtracting each label's mean leaves less than this
# share of the test statistic.
_LEFT_UNEXPLAINED = 0.4


def correlation_p_values(
    sensors: Sensors | None, coordinates: Sequence[np.ndarray], events: Spans, residuals: np.ndarray
) -> dict[str, np.ndarray]:
    """For each kind of correlation that can be tested, each event's p-value."""
    event, p_values = events.members, {}
    values = {} if sensors is None else sensors.values
    places = [values[axis] for axis in "xy" if axis in values] or list(coordinates[:2])
    if places:
        sums = _lag_sums(event, _along_curve(places, events), residuals)
        p_values["space"] = _p_value(*sums)
    time = values.get("time", values.get("t"))
    if time is not None:
        time = np.unique(time, return_inverse=True)[1]
        p_values["time"] = _p_value(*_lag_sums(event, time, residuals))
    if sensors is None or (sensor_of_row := repeated_sensors(sensors, event)) is None:
        return p_values

    event_of_sensor, size = (
        event[np.unique(sensor_of_row, return_index=True)[1]],
        np.bincount(sensor_of_row),
    )
    means, groups = np.bincount(sensor_of_row, residuals) / size, np.bincount(event_of_sensor)
    within = events.reduce((residuals - means[sensor_of_row]) ** 2) / (events.count - groups)
    between = np.bincount(event_of_sensor, size * means**2) / groups
    p_values["sensor"] = fdtrc(
        groups, events.count - groups, between / np.maximum(within, _LEAST_VARIANCE)
    )
    if time is not None:
        sums = _lag_sums(sensor_of_row, time, residuals)
        p_values["time by sensor"] = _p_value(
            *(np.bincount(event_of_sensor, part) for part in sums)
        )
    return p_values


def explaining_labels(sensors: Sensors, residuals: np.ndarray) -> str | None:
    """Find an unused column, such as a survey's line, whose labels explain the correlation.

    An offset for each label is then a simpler and more stable model than a correlated process.
    """
    whole, best = Spans(np.zeros(1, int), np.array([len(residuals)])), None

    def strength(values: np.ndarray) -> float:
        """The largest of the tests in space and time, in standard deviations."""
        p_values = correlation_p_values(replace(sensors, names=None), [], whole, values)
        return float(-ndtri(np.maximum(np.min([1, *np.ravel([*p_values.values()])]), 1e-300)))

    least = max(_LEFT_UNEXPLAINED * strength(residuals), 2.0)
    for name, column in sensors.unread_labels.items():
        labels = pd.factorize(column)[0]
        # Require at least 3 labels, to estimate their spread, and 5 rows a label on average,
        # because smaller groups would absorb any correlation.
        if labels.min() >= 0 and 3 <= labels.max() + 1 <= len(labels) / 5:
            means = np.bincount(labels, residuals) / np.bincount(labels)
            if (remaining := strength(residuals - means[labels])) < least:
                least, best = remaining, name
    return best


def kind_of(term: Correlation) -> str:
    """The name of the test that this term makes unnecessary; empty if there is none."""
    if {"time", "t"} & {*term.over, term.by}:
        return "time by sensor" if term.by == "sensor" else "time"
    if term.over:
        return "space"
    return "sensor" if term.by == "sensor" else ""


def repeated_sensors(sensors: Sensors, event: np.ndarray) -> np.ndarray | None:
    """Number each row by its event and sensor. Returns None if no sensor has several rows."""
    if sensors.names is None:
        return None
    unit = pd.factorize(event * 2 * len(event) + sensor_numbers(sensors))[0]
    return unit if unit.max() + 1 < len(unit) else None


def _lag_sums(
    series: np.ndarray, place: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each series, the sum of lagged products, and its variance under independence."""
    key = series * (place.max() + 1) + place
    # NumPy sorts 16-bit digits by radix, which is several times as fast as comparing keys.
    shifts = range(0, max(int(key.max()).bit_length(), 1), 16)
    order = np.lexsort([(key >> shift).astype(np.uint16) for shift in shifts])
    return tuple(_ordered_lag_sums(series[order], key[order], residuals[order]))


@jit
def _ordered_lag_sums(series: np.ndarray, key: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """`_lag_sums` for rows that are sorted by key. Rows with the same key are pooled first."""
    sums, pooled, row = np.empty((2, series[-1] + 1)), np.empty(len(key)), 0
    size = np.empty(len(key))
    while row < len(key):
        first, count, total = row, 0, 0.0
        while row < len(key) and series[row] == series[first]:
            if row == first or key[row] != key[row - 1]:
                pooled[count], size[count], count = 0.0, 0.0, count + 1
            pooled[count - 1] += residuals[row]
            size[count - 1] += 1
            total, row = total + residuals[row], row + 1
        mean, products, squares, variance, pairs = total / (row - first), 0.0, 0.0, 0.0, 0
        for k in range(count):
            pooled[k] = (pooled[k] - size[k] * mean) / np.sqrt(size[k])
        for k in range(count):
            earlier = earlier_squares = 0.0
            for lag in range(1, min(k, _LAGS) + 1):
                other = pooled[np.uint64(k - lag)]
                earlier = earlier + other
                earlier_squares = earlier_squares + other**2
                pairs = pairs + 1
            products = products + pooled[k] * earlier
            squares = squares + pooled[k] ** 2 * earlier_squares
            variance += pooled[k] ** 2 / count
        # Coarse readings have unequal variances that cluster, so use the empirical variance of the
        # products if that is larger.
        sums[0, series[first]] = products
        sums[1, series[first]] = max(pairs * variance**2, squares, pairs * _LEAST_VARIANCE**2)
    return sums


def _p_value(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return ndtr(-total / np.sqrt(variance))


def _along_curve(places: Sequence[np.ndarray], events: Spans) -> np.ndarray:
    if len(places) == 1:
        return np.unique(places[0], return_inverse=True)[1]
    sides = np.full(len(events.count), _SIDE)
    return _hilbert_table().take(grid_cells(places, events, sides, same_unit=True))


def grid_cells(
    axes: Sequence[np.ndarray], events: Spans, sides: np.ndarray, *, same_unit: bool
) -> np.ndarray:
    """Each row's cell in a grid over its event, with that event's `sides` cells a side."""
    lowest = np.array([events.reduce(axis, np.minimum) for axis in axes])
    extent = [events.reduce(axis, np.maximum) for axis in axes] - lowest
    extent[:] = extent.max(axis=0) if same_unit else extent
    cells = np.zeros(events.size, np.int64)
    for axis, low, per_unit in zip(axes, lowest, sides * (1 - 1e-9) / extent, strict=True):
        _subdivide(cells, np.array(axis, float), events.ends, sides, low, per_unit)
    return cells


@jit
def _subdivide(
    cells: np.ndarray,
    axis: np.ndarray,
    ends: np.ndarray,
    sides: np.ndarray,
    lowest: np.ndarray,
    per_unit: np.ndarray,
) -> None:
    for event in range(len(ends)):
        side, low, scale = sides[event], lowest[event], per_unit[event]
        for row in range(np.uint64(ends[event - 1] if event else 0), np.uint64(ends[event])):
            place = (axis[row] - low) * scale
            cells[row] = cells[row] * side + (int(place) if 0 < place < side else 0)


@cache
def _hilbert_table() -> np.ndarray:
    """Each cell's place along the Hilbert curve, built from four rotated half-size copies."""
    table = np.zeros((1, 1), np.int64)
    while len(table) < _SIDE:
        n = table.size
        table = np.block([[table.T, table + n], [table[::-1, ::-1].T + 3 * n, table + 2 * n]])
    return table
