"""Estimate how many maxima the likelihood may have along each parameter.

Take the vector of the field's values at the sensors, centred and scaled to length 1. As a parameter
crosses its range, this vector traces a path on a sphere. Its correlation with the readings can have
about one peak for every half turn of that path. A parameter with a long path, such as a wave's
frequency, is called *rough*.
"""

from typing import NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.optimize.starting_values import StartingValues, quasi_random

# The roughness is measured at this many parameter vectors, and the median is used.
_PROBES = 7
# A parameter counts as rough if, over its range, the vector of the field's values turns through
# more than this many radians. Otherwise the first round of starts is enough.
_SMOOTH_PATH = 10.0
# The number of random candidate starts that a search must draw for each expected maximum.
_PER_BASIN = 8
# A field counts as localised if its variance comes from less than this fraction of the sensors. For
# a wave the fraction is 2/3.
_LOCALISED = 0.3
# An unbounded parameter's range is taken to be this many times the size of its starting values.
_UNBOUNDED_RANGE = 8
# The field counts as linear in a parameter if its second derivative contributes less than this
# fraction of the least-squares curvature. That is about the error of finite differences.
_LINEAR = 1e-4


class Roughness(NamedTuple):
    """How hard each event's likelihood is to search."""

    # Masks shaped (event, parameter): the parameters along which many maxima are expected, and
    # those in which the field is linear.
    is_rough: np.ndarray
    is_linear: np.ndarray
    # The number of random candidates that each event's search should draw.
    needed: np.ndarray


def roughness(starts: StartingValues, origins: np.ndarray) -> Roughness:
    """Estimate the number of maxima, from the field's derivatives at points within the bounds.

    Unbounded parameters take their values from the starts `origins` (event, start, parameter).
    """
    (event_count, _, size), (lower, upper) = origins.shape, starts.candidate_bounds
    width = (upper - lower)[:, None]
    even = quasi_random(_PROBES, size, np.random.default_rng(starts.seed))[starts.rank_by_name].T
    theta = np.where(np.isfinite(width), lower[:, None] + width * even, origins[:, :_PROBES])
    squares, fourths = (_moments(starts, theta, power) for power in (2, 4))

    # Below, g is the centred field, J is its derivative in one parameter, and sums are over rows.
    rows, shape = starts.chain.events.count[:, None, None], theta.shape
    sum_gg = squares.value.reshape(event_count, -1, 1)
    sum_jj, curvature = (
        np.diagonal(matrix, axis1=1, axis2=2).reshape(shape)
        for matrix in (squares.scoring, squares.information)
    )
    sum_j, sum_gj = fourths.gradient.reshape(shape), squares.gradient.reshape(shape)
    # Only a change in the field's pattern can create new maxima. So remove the parts of J that
    # change the field's mean or its scale.
    pattern_change = sum_jj - sum_j**2 / rows - sum_gj**2 / sum_gg
    radians_per_unit = np.sqrt(np.where(pattern_change > 1e-9 * sum_jj, pattern_change, 0) / sum_gg)
    radians = _median(radians_per_unit * np.where(np.isinf(width), abs(theta), width))

    is_curved = (np.abs(curvature - sum_jj) > _LINEAR * sum_jj).any(axis=1)
    is_linear = ~is_curved & (sum_jj > 0).any(axis=1)
    is_rough = (radians > _SMOOTH_PATH) & ~is_linear
    # The position of a localised field needs no extra candidates, because the strongest sensors
    # reveal it however narrow the field is.
    sensor_share = _median(sum_gg**2 / fourths.value.reshape(sum_gg.shape) / rows)
    is_rough[:, [location.index for location in starts.locations]] &= sensor_share > _LOCALISED
    half_turns = radians / np.pi * np.where(np.isinf(width[:, 0]), _UNBOUNDED_RANGE, 1)
    expected_maxima = np.where(is_rough, half_turns, 1).prod(axis=1)
    return Roughness(is_rough, is_linear, _PER_BASIN * expected_maxima)


def _median(probed: np.ndarray) -> np.ndarray:
    """The median over axis 1 of an array (event, probe point, ...), in which NaN counts as 0."""
    return np.sort(np.fmax(probed, 0), axis=1)[:, probed.shape[1] // 2]


def _moments(starts: StartingValues, theta: np.ndarray, power: int) -> QuadraticModel:
    """Sums over the rows of the centred field g and its Jacobian J, at each point of `theta`.

    They are computed by the code that differentiates an objective, so they are returned as a
    `QuadraticModel` whose attributes have other meanings than usual:

    - `value` is the sum of g**power.
    - `gradient` is the sum of g J if `power` is 2, and the sum of J if it is 4.
    - `scoring` is J'J, and `information` differs from it only through the field's second
      derivatives.
    """

    def terms(values: np.ndarray, _: np.ndarray, spans: Spans) -> RowDerivatives:
        centred = values[0] - np.repeat(spans.reduce(values[0]) / spans.count, spans.count)
        score, hessian = np.zeros_like(values), np.zeros((len(values), *values.shape))
        score[0], hessian[0, 0] = centred if power == 2 else 1, -1
        return RowDerivatives(np.square(centred if power == 2 else centred**2), score, hessian)

    events = np.repeat(np.arange(len(theta)), theta.shape[1])
    evaluate = starts.objective.evaluator(events, terms, alone=True)
    return evaluate(theta.reshape(len(events), -1), np.arange(len(events)))
