"""Noise settings that tend to infinity, where the noise becomes a simpler one.

The negative binomial becomes Poisson as `alpha` grows, and Student's t becomes normal as `nu` does.
Such an estimate has no error bar, but nothing is wrong with the fit.
"""

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.problem.problem import Problem

# `_INFINITE` stands in for infinity. A setting above `_LARGE` is treated as already infinite.
_INFINITE, _LARGE = 1e7, 1e3
# The limit fits as well as the estimate if their log-likelihoods differ by less than this, which is
# a likelihood-ratio test at 5%.
_AS_GOOD = 1.92


@far_from_optimum()
def tend_to_infinity(problem: Problem, theta: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of the parameters `among` set only the noise's shape, and fit as well at its limit.

    The estimates and both masks are shaped (event, parameter).
    """
    found, among = np.zeros_like(among), among & problem.graph.is_setting
    for chain in problem.chains:
        keys, noise = chain.pointwise.varying, chain.pointwise.stages.noise
        is_shape = np.array([key.startswith("noise.") and key != noise.scale_key for key in keys])
        if not is_shape.any() or not (events := np.flatnonzero(among.any(axis=1))).size:
            continue
        spans = chain.events.take(events)
        pointwise, values = chain.likelihood.conditional(theta)
        if list(pointwise.varying) != list(keys):
            continue
        values = values[:, spans.rows]
        # Shaped (parameter, input, row).
        moves = chain.inputs.jacobian(theta[events], spans).T != 0
        loglik = spans.reduce(pointwise.loglik(values, spans.rows))
        for index in np.flatnonzero(among.any(axis=0)):
            if moves[index, ~is_shape].any():
                continue
            at_limit = pointwise.loglik(np.where(moves[index], _INFINITE, values), spans.rows)
            least = spans.reduce(np.where(moves[index], values, np.inf).min(axis=0), np.minimum)
            is_as_good = (np.abs(spans.reduce(at_limit) - loglik) < _AS_GOOD) | (least >= _LARGE)
            found[events, index] |= is_as_good & np.isfinite(least)
    return found & among
