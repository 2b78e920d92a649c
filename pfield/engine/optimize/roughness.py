"""Estimate how many maxima the likelihood may have along each parameter.

Take the vector of the field's values at the sensors, centred and scaled to length 1. As a parameter
changes, this vector traces a path on a sphere. Its correlation with the readings can have about one
peak for every half turn of that path.
"""

from typing import NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.optimize.starting_values import StartingValues, quasi_random

_PROBES = 7
# A parameter is rough if its path is longer than this, in radians. The ordinary starts are enough
# for a shorter path.
_SMOOTH_PATH = 10.0
# The candidates needed for each half turn of a rough parameter, and for all smooth ones together.
_PER_BASIN = 8
# A field counts as localised if its variance comes from less than this fraction of the sensors. For
# a wave the fraction is 2/3.
_LOCAL = 0.3
# An unbounded parameter is searched up to this many times the size of its candidates.
_REACH = 8
# A relative curvature below this counts as zero. It is about the error of finite differences.
_LINEAR = 1e-4


class Roughness(NamedTuple):
    """Two masks shaped (event, parameter), and the number of candidates that each event needs."""

    is_rough: np.ndarray
    is_linear: np.ndarray
    needed: np.ndarray


def roughness(starts: StartingValues, origins: np.ndarray) -> Roughness:
    """Measure the roughness at points spread over the bounds.

    Unbounded parameters take their values from `origins`.
    """
    (event_count, _, size), (lower, upper) = origins.shape, starts.candidate_bounds
    width = (upper - lower)[:, None]
    even = quasi_random(_PROBES, size, np.random.default_rng(starts.seed))[starts.rank_by_name].T
    theta = np.where(np.isfinite(width), lower[:, None] + width * even, origins[:, :_PROBES])
    squares, fourths = (_moments(starts, theta, power) for power in (2, 4))

    rows = starts.chain.events.count[:, None, None]
    variance, shape = squares.value.reshape(event_count, -1, 1), theta.shape
    motion, curvature = (
        np.diagonal(matrix, axis1=1, axis2=2).reshape(shape)
        for matrix in (squares.scoring, squares.information)
    )
    # Changes in the field's mean or scale do not move it on the sphere, so subtract them.
    turning = motion - fourths.gradient.reshape(shape) ** 2 / rows
    turning -= squares.gradient.reshape(shape) ** 2 / variance
    rate = np.sqrt(np.where(turning > 1e-9 * motion, turning, 0) / variance)
    path = _median(rate * np.where(np.isinf(width), abs(theta), width))

    is_curved = (np.abs(curvature - motion) > _LINEAR * motion).any(axis=1)
    is_linear = ~is_curved & (motion > 0).any(axis=1)
    is_rough = (path > _SMOOTH_PATH) & ~is_linear
    # The position of a localised field is not rough, because the strongest sensors reveal it
    # however narrow the field is.
    share = _median(variance**2 / fourths.value.reshape(variance.shape) / rows)
    is_rough[:, [location.index for location in starts.locations]] &= share > _LOCAL
    basins = np.where(is_rough, path / np.pi * np.where(np.isinf(width[:, 0]), _REACH, 1), 1)
    return Roughness(is_rough, is_linear, _PER_BASIN * basins.prod(axis=1))


def _median(probed: np.ndarray) -> np.ndarray:
    """The median over the probes, in which an undefined probe counts as 0."""
    return np.sort(np.fmax(probed, 0), axis=1)[:, probed.shape[1] // 2]


def _moments(starts: StartingValues, theta: np.ndarray, power: int) -> QuadraticModel:
    """Sums over the rows, involving the centred field g and its Jacobian J.

    The `value` is the sum of g**power, and `scoring` is J'J. The `gradient` is the sum of g J if
    `power` is 2, and the sum of J if it is 4.
    """

    def terms(values: np.ndarray, _: np.ndarray, spans: Spans) -> RowDerivatives:
        centred = values[0] - np.repeat(spans.reduce(values[0]) / spans.count, spans.count)
        score, hessian = np.zeros_like(values), np.zeros((len(values), *values.shape))
        score[0], hessian[0, 0] = centred if power == 2 else 1, -1
        return RowDerivatives(np.square(centred if power == 2 else centred**2), score, hessian)

    events = np.repeat(np.arange(len(theta)), theta.shape[1])
    evaluate = starts.objective.over(events, terms, alone=True)
    return evaluate(theta.reshape(len(events), -1), np.arange(len(events)))
