"""Noise parameters whose estimates tend to infinity, where the noise has a simpler distribution.

The negative binomial becomes Poisson as `alpha` grows, and Student's t becomes normal as `nu` does.
Such an estimate has no error bar, but nothing is wrong with the fit.
"""

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.problem.problem import Problem

# The likelihood at the limit is computed with the noise parameter set to `_INFINITE`. An estimate
# above `_LARGE` counts as having reached the limit already.
_INFINITE, _LARGE = 1e7, 1e3
# The limit fits as well as the estimate if their log-likelihoods differ by less than this, which is
# a likelihood-ratio test at 5%.
_AS_GOOD = 1.92


@far_from_optimum()
def tend_to_infinity(problem: Problem, theta: np.ndarray, among: np.ndarray) -> np.ndarray:
    """A mask of the parameters that set only the noise's shape, and fit as well at infinity.

    Only those that the mask `among` marks are tested. The estimates `theta` and both masks are
    shaped (event, parameter).
    """
    is_at_limit, among = np.zeros_like(among), among & problem.graph.is_setting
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
        # Whether each parameter affects each input to the likelihood, such as the field or the
        # noise's sigma. The shape is (parameter, input, row).
        affects = chain.inputs.jacobian(theta[events], spans).T != 0
        loglik = spans.reduce(pointwise.loglik(values, spans.rows))
        for index in np.flatnonzero(among.any(axis=0)):
            if affects[index, ~is_shape].any():
                continue
            loglik_at_limit = pointwise.loglik(
                np.where(affects[index], _INFINITE, values), spans.rows
            )
            least_setting = spans.reduce(
                np.where(affects[index], values, np.inf).min(axis=0), np.minimum
            )
            is_as_good = (np.abs(spans.reduce(loglik_at_limit) - loglik) < _AS_GOOD) | (
                least_setting >= _LARGE
            )
            is_at_limit[events, index] |= is_as_good & np.isfinite(least_setting)
    return is_at_limit & among
