"""The distribution function of a reading, as logarithms of both tails."""

from collections.abc import Callable

import numpy as np

from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.quadrature import censored_through_channel, over_density, quadrature
from pfield.chain.quantizer import Clip

# Maps row numbers and readings to the log-likelihood of each reading under its row's model.
Loglik = Callable[[np.ndarray, np.ndarray], np.ndarray]


def log_tails(chain: NumericChain, reading: np.ndarray, loglik: Loglik) -> np.ndarray:
    """For each reading, the log-probabilities of a smaller, an equal and a larger one.

    The result is shaped (3, number of readings). It is computed by summation or quadrature, and is
    NaN for a reading whose density could not be integrated.
    """
    quantizer, channel = chain.stages.quantizer, chain.stages.channel
    log_zero = np.full(len(reading), -np.inf)
    if not chain.stages.noise.has_cdf:
        nodes, sums_to_one = over_density(chain, reading)
        is_below = nodes.reading < reading[nodes.row]
        below, above = (
            np.bincount(nodes.row, nodes.weight * side, len(reading))
            for side in (is_below, ~is_below)
        )
        with np.errstate(divide="ignore"):  # a tail may be empty
            return np.where(sums_to_one, [np.log(below), log_zero, np.log(above)], np.nan)
    if channel.delivers_points:
        nodes = quadrature(chain)
    elif isinstance(quantizer, Clip):
        nodes = censored_through_channel(chain, reading)
    else:
        below, above = chain.run(Chain.log_mixture_tails, reading)
        return np.array([below, log_zero, above])
    mass = nodes.weight * np.exp(loglik(nodes.row, nodes.reading))
    gap = nodes.reading - reading[nodes.row]
    if channel.delivers_points:
        # The reading may have been rounded, so the nearest possible output counts as equal to it.
        distances = np.abs(gap).reshape(len(reading), -1)
        gap[(distances == distances.min(axis=1, keepdims=True)).ravel()] = 0
    with np.errstate(divide="ignore"):  # a tail may be empty
        return np.log(
            [np.bincount(nodes.row, mass * side) for side in (gap < 0, gap == 0, gap > 0)]
        )
