"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from collections.abc import Callable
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
    # At the middle of the reading's probability, with no randomisation.
    middle: np.ndarray


def quantile_residuals(
    pointwise: PointwiseLikelihood,
    log_tails: Callable[[np.ndarray], np.ndarray],
    quick_log_below: np.ndarray,
    is_valid: np.ndarray,
    events: Spans,
    seed: int,
) -> Residuals:
    """`log_tails` is asked for the rows that `quick_log_below` does not settle.

    A sensor's random number depends on its place in its event, not on the other events.
    """
    randomised = ndtri(np.exp(quick_log_below))
    least, middle = randomised.copy(), randomised.copy()
    if (left := np.flatnonzero(~(np.abs(randomised) < _QUICK_UP_TO) & is_valid)).size:
        below, at, above = np.hstack([log_tails(left[b]) for b in pointwise.blocks(len(left))])
        place = left - events.first[np.searchsorted(events.ends, left, side="right")]
        share = np.random.default_rng([seed, 1]).random(place.max() + 1)[place]
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            parts = np.logaddexp([below, above], at + np.log([share, 1 - share]))
            randomised[left] = _normal_score(*parts)
            middle[left] = _normal_score(*np.logaddexp([below, above], at - np.log(2)))
            lowest = _normal_score(below, np.logaddexp(above, at))
            least[left] = np.clip(0, lowest, _normal_score(np.logaddexp(below, at), above))
    every = np.array([randomised, least, middle])
    return Residuals(*np.where(np.isinf(every), np.sign(every) * _LARGEST, every))


def _normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
