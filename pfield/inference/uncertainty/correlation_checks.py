"""Tests of the residuals for correlation: in space, in time, and between one sensor's rows.

Space and time are tested by the autocorrelation at the first few lags. For that, points in space
are put in order along a Hilbert curve, which keeps neighbours close. A steady error of each sensor
is tested by an analysis of variance.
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

# The autocorrelation is summed over this many lags. Three lags detect a correlation that spans a
# few neighbours, and lose little power against a shorter one.
_LAGS = 3
# The Hilbert curve runs through a grid with this many cells a side. Rows in one cell are pooled.
_SIDE = 256
# The residuals' variance is taken to be at least this, because a pattern in very small residuals is
# harmless.
_LEAST_VARIANCE = 0.05
# A categorical column explains a correlation if subtracting each category's mean residual leaves
# less than this share of the test statistic.
_LEFT_UNEXPLAINED = 0.4
# The column also explains the correlation if the z statistic that is left is below this.
_INSIGNIFICANT = 2.0


def correlation_p_values(
    sensors: Sensors | None, coordinates: Sequence[np.ndarray], events: Spans, residuals: np.ndarray
) -> dict[str, np.ndarray]:
    """For each kind of correlation that can be tested, an array of the events' p-values.

    The kinds are "space", "time", "sensor" (a steady error of each sensor) and "time by sensor" (a
    drifting one). `coordinates` locate the rows if `sensors` has no x or y.
    """
    event, p_values = events.members, {}
    columns = {} if sensors is None else sensors.values
    axes = [columns[axis] for axis in "xy" if axis in columns] or list(coordinates[:2])
    if axes:
        sums = _lag_sums(event, _along_curve(axes, events), residuals)
        p_values["space"] = _p_value(*sums)
    time = columns.get("time", columns.get("t"))
    if time is not None:
        time = np.unique(time, return_inverse=True)[1]
        p_values["time"] = _p_value(*_lag_sums(event, time, residuals))
    if sensors is None or (sensor_of_row := repeated_sensors(sensors, event)) is None:
        return p_values

    # An F test that the residuals of every sensor have mean zero.
    event_of_sensor = event[np.unique(sensor_of_row, return_index=True)[1]]
    rows_of_sensor, sensor_count = np.bincount(sensor_of_row), np.bincount(event_of_sensor)
    means = np.bincount(sensor_of_row, residuals) / rows_of_sensor
    within = events.reduce((residuals - means[sensor_of_row]) ** 2) / (events.count - sensor_count)
    between = np.bincount(event_of_sensor, rows_of_sensor * means**2) / sensor_count
    p_values["sensor"] = fdtrc(
        sensor_count, events.count - sensor_count, between / np.maximum(within, _LEAST_VARIANCE)
    )
    if time is not None:
        sums = _lag_sums(sensor_of_row, time, residuals)
        p_values["time by sensor"] = _p_value(
            *(np.bincount(event_of_sensor, part) for part in sums)
        )
    return p_values


def explaining_labels(sensors: Sensors, residuals: np.ndarray) -> str | None:
    """The name of an unused categorical column that explains the residuals' correlation, or None.

    An example is a column that says on which transect of a survey each reading was taken. An offset
    for each category is then a simpler and more stable model than a correlated process.
    """
    one_event, best_column = Spans(np.zeros(1, int), np.array([len(residuals)])), None

    def z_statistic(values: np.ndarray) -> float:
        """The most significant of the tests in space and time, as a normal z statistic."""
        p_values = correlation_p_values(replace(sensors, names=None), [], one_event, values)
        least_p_value = np.min([1, *np.ravel([*p_values.values()])])
        return float(-ndtri(np.maximum(least_p_value, 1e-300)))

    to_beat = max(_LEFT_UNEXPLAINED * z_statistic(residuals), _INSIGNIFICANT)
    for name, column in sensors.unread_labels.items():
        labels = pd.factorize(column)[0]
        # Require at least 3 categories, to estimate the spread of their offsets. Also require 5
        # rows per category on average, because smaller groups would absorb any correlation.
        if labels.min() >= 0 and 3 <= labels.max() + 1 <= len(labels) / 5:
            means = np.bincount(labels, residuals) / np.bincount(labels)
            if (remaining := z_statistic(residuals - means[labels])) < to_beat:
                to_beat, best_column = remaining, name
    return best_column


def kind_of(term: Correlation) -> str:
    """The key in `correlation_p_values` of the correlation that `term` models, or else ""."""
    if {"time", "t"} & {*term.over, term.by}:
        return "time by sensor" if term.by == "sensor" else "time"
    if term.over:
        return "space"
    return "sensor" if term.by == "sensor" else ""


def repeated_sensors(sensors: Sensors, event: np.ndarray) -> np.ndarray | None:
    """For each row, a number for its pair of event and sensor. None if no pair repeats."""
    if sensors.names is None:
        return None
    pair = pd.factorize(event * 2 * len(event) + sensor_numbers(sensors))[0]
    return pair if pair.max() + 1 < len(pair) else None


def _lag_sums(
    series: np.ndarray, rank: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each series, the sum of products of neighbouring residuals, and its null variance.

    `series` numbers each row's series, such as its event. `rank` is an integer that puts the rows
    of a series in order. The variance is the one that independent residuals would give.
    """
    key = series * (rank.max() + 1) + rank
    # NumPy sorts 16-bit digits by radix, which is several times as fast as comparing keys.
    shifts = range(0, max(int(key.max()).bit_length(), 1), 16)
    order = np.lexsort([(key >> shift).astype(np.uint16) for shift in shifts])
    return tuple(_ordered_lag_sums(series[order], key[order], residuals[order]))


@jit
def _ordered_lag_sums(series: np.ndarray, key: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Compute the two results of `_lag_sums`, shaped (2, series), from rows sorted by `key`.

    Rows with the same key are at the same place or time, and are pooled into one value.
    """
    sums, pooled, row = np.empty((2, series[-1] + 1)), np.empty(len(key)), 0
    size = np.empty(len(key))
    while row < len(key):
        # Go through one series, and sum the residuals of the rows that have the same key.
        first, count, total = row, 0, 0.0
        while row < len(key) and series[row] == series[first]:
            if row == first or key[row] != key[row - 1]:
                pooled[count], size[count], count = 0.0, 0.0, count + 1
            pooled[count - 1] += residuals[row]
            size[count - 1] += 1
            total, row = total + residuals[row], row + 1
        # Centre the sums, and scale each to the variance of a single residual.
        mean, products, squares, variance, pairs = total / (row - first), 0.0, 0.0, 0.0, 0
        for k in range(count):
            pooled[k] = (pooled[k] - size[k] * mean) / np.sqrt(size[k])
        # Multiply each value by the `_LAGS` values before it.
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
        # Coarsely quantized readings have unequal variances, and neighbours have similar ones. So
        # use the empirical variance of the products if it is the larger.
        sums[0, series[first]] = products
        sums[1, series[first]] = max(pairs * variance**2, squares, pairs * _LEAST_VARIANCE**2)
    return sums


def _p_value(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The one-sided p-value of a sum that is normal about zero if there is no correlation."""
    return ndtr(-total / np.sqrt(variance))


def _along_curve(axes: Sequence[np.ndarray], events: Spans) -> np.ndarray:
    """Each row's rank in space: along the axis if there is one, or else along a Hilbert curve."""
    if len(axes) == 1:
        return np.unique(axes[0], return_inverse=True)[1]
    sides = np.full(len(events.count), _SIDE)
    return _hilbert_table().take(grid_cells(axes, events, sides, same_unit=True))


def grid_cells(
    axes: Sequence[np.ndarray], events: Spans, sides: np.ndarray, *, same_unit: bool
) -> np.ndarray:
    """The number of each row's cell, in a grid that covers the rows of its event.

    `axes` has the rows' coordinates, and `sides` each event's number of cells along an axis. With
    `same_unit`, the cells are square. Otherwise each axis is divided over its own range.
    """
    lowest = np.array([events.reduce(axis, np.minimum) for axis in axes])
    extent = [events.reduce(axis, np.maximum) for axis in axes] - lowest
    if same_unit:
        extent[:] = extent.max(axis=0)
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
    """Refine a grid by one more axis, updating each row's number in `cells`.

    The row's position along `axis`, counted in cells, is appended to that number as a digit in base
    `sides[event]`. `ends` has the end of each event's rows.
    """
    for event in range(len(ends)):
        side, low, scale = sides[event], lowest[event], per_unit[event]
        for row in range(np.uint64(ends[event - 1] if event else 0), np.uint64(ends[event])):
            position = (axis[row] - low) * scale
            cells[row] = cells[row] * side + (int(position) if 0 < position < side else 0)


@cache
def _hilbert_table() -> np.ndarray:
    """The rank of each cell of the grid along the Hilbert curve, shaped (side, side)."""
    table = np.zeros((1, 1), np.int64)
    while len(table) < _SIDE:
        # The curve of twice the side is made of four copies, two of them reflected.
        n = table.size
        table = np.block([[table.T, table + n], [table[::-1, ::-1].T + 3 * n, table + 2 * n]])
    return table
