"""Tests of residuals for errors that rows share: in space, in time and within a sensor.

Space and time are tested by the autocorrelation at the first lags, with space put in order along a
Hilbert curve. Sensors are tested by an analysis of variance.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr

from pfield.engine.batch import Spans
from pfield.model.data.sensors import Sensors, sensor_numbers

# Three lags find a correlation that spans a few neighbours, and lose little on a shorter one.
_LAGS = 3
# The curve runs through a grid of this many cells a side. Rows in one cell count as one.
_SIDE = 256
# Residuals with less than this mean square show a pattern of no consequence.
_LEAST_VARIANCE = 0.05


def correlation_chances(
    sensors: Sensors | None, coordinates: Sequence[np.ndarray], events: Spans, residuals: np.ndarray
) -> dict[str, np.ndarray]:
    """For each kind of correlation that can be tested, each event's p-value."""
    event, chances = np.repeat(np.arange(len(events.count)), events.count), {}
    values = {} if sensors is None else sensors.values
    places = [values[axis] for axis in "xy" if axis in values] or list(coordinates[:2])
    if places:
        sums = _lag_sums(event, _along_curve(places, events), residuals)
        chances["space"] = _chance(*sums)
    time = values.get("time", values.get("t"))
    if time is not None:
        time = np.unique(time, return_inverse=True)[1]
        chances["time"] = _chance(*_lag_sums(event, time, residuals))
    if sensors is None or (unit := repeated_sensors(sensors, event)) is None:
        return chances

    owner, size = event[np.unique(unit, return_index=True)[1]], np.bincount(unit)
    means, groups = np.bincount(unit, residuals) / size, np.bincount(owner)
    within = events.reduce((residuals - means[unit]) ** 2) / (events.count - groups)
    between = np.bincount(owner, size * means**2) / groups
    chances["sensor"] = fdtrc(
        groups, events.count - groups, between / np.maximum(within, _LEAST_VARIANCE)
    )
    if time is not None:
        sums = _lag_sums(unit, time, residuals)
        chances["time by sensor"] = _chance(*(np.bincount(owner, part) for part in sums))
    return chances


def repeated_sensors(sensors: Sensors, event: np.ndarray) -> np.ndarray | None:
    """A number for each named sensor of each event, if any has several rows."""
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
    first = np.flatnonzero(np.diff(key[order], prepend=-1))
    size, series = np.diff(first, append=len(key)), series[order[first]]
    pooled = np.add.reduceat(residuals[order], first) / np.sqrt(size)
    count, starts = np.bincount(series), np.flatnonzero(np.diff(series, prepend=-1))
    root = np.sqrt(size)
    pooled -= root * np.repeat(
        np.add.reduceat(root * pooled, starts) / np.add.reduceat(size, starts), count
    )
    products, squares = np.zeros((2, len(pooled)))
    for lag in range(1, _LAGS + 1):
        own = pooled[:-lag] * pooled[lag:] * (series[lag:] == series[:-lag])
        products[:-lag] += own
        squares[:-lag] += own * own
    pairs = sum(np.maximum(count - lag, 0) for lag in range(1, _LAGS + 1))
    variance = pairs * (np.add.reduceat(pooled**2, starts) / count) ** 2
    # Coarse readings differ in how much they say, and the informative ones are neighbours.
    variance = np.maximum(variance, np.add.reduceat(squares, starts))
    return np.add.reduceat(products, starts), np.maximum(variance, pairs * _LEAST_VARIANCE**2)


def _chance(total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return ndtr(-total / np.sqrt(variance))


def _along_curve(places: Sequence[np.ndarray], events: Spans) -> np.ndarray:
    if len(places) == 1:
        return np.unique(places[0], return_inverse=True)[1]
    lowest = [events.reduce(axis, np.minimum) for axis in places]
    extent = np.max(
        [events.reduce(a, np.maximum) - low for a, low in zip(places, lowest, strict=True)], 0
    )
    per_unit = np.repeat(np.where(extent > 0, (_SIDE - 1e-6) / extent, 0), events.count)
    x, y = (
        ((a - np.repeat(low, events.count)) * per_unit).astype(np.intp)
        for a, low in zip(places, lowest, strict=True)
    )
    return _hilbert_table().take(x * _SIDE + y, mode="clip")


@cache
def _hilbert_table() -> np.ndarray:
    """Each cell's place along the curve. A grid is four turned copies of one half its size."""
    table = np.zeros((1, 1), np.int64)
    while len(table) < _SIDE:
        n = table.size
        table = np.block([[table.T, table + n], [table[::-1, ::-1].T + 3 * n, table + 2 * n]])
    return table
