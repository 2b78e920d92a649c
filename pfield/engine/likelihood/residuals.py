"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, ndtri_exp

from pfield.engine.batch import Spans
from pfield.engine.likelihood.pointwise import PointwiseLikelihood

# The shortcut gives one tail, so the other is good only this far out.
_QUICK_UP_TO = 5.0
# Stands for a tail too small for a float.
_LARGEST = 38.0


class Residuals(NamedTuple):
    randomised: np.ndarray
    # The nearest to zero that the randomisation could have given.
    least: np.ndarray


def quantile_residuals(
    pointwise: PointwiseLikelihood, values: np.ndarray, events: Spans, seed: int
) -> Residuals:
    """A sensor's random number depends on its place in its event, not on the other events."""
    randomised = ndtri(np.exp(pointwise.quick_log_below(values, events.rows)))
    least = randomised.copy()
    left = np.flatnonzero(~(np.abs(randomised) < _QUICK_UP_TO) & pointwise.are_valid(values))
    if left.size:
        blocks = (left[block] for block in pointwise.blocks(len(left)))
        below, at, above = np.hstack([pointwise.log_tails(values[:, b], b) for b in blocks])
        place = left - events.first[np.searchsorted(events.ends, left, side="right")]
        share = np.random.default_rng([seed, 1]).random(place.max() + 1)[place]
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            parts = np.logaddexp([below, above], at + np.log([share, 1 - share]))
            randomised[left] = _normal_score(*parts)
            lowest = _normal_score(below, np.logaddexp(above, at))
            least[left] = np.clip(0, lowest, _normal_score(np.logaddexp(below, at), above))
    both = np.array([randomised, least])
    return Residuals(*np.where(np.isinf(both), np.sign(both) * _LARGEST, both))


def _normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
