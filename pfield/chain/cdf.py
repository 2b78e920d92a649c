"""The distribution function of a reading, as logarithms of both tails."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.quadrature import censored_through_channel, quadrature
from pfield.chain.quantizer import Clip
from pfield.chain.stage import Tensor
from pfield.compat import log_sum_exp

# The log-likelihood of any readings, each from the row that is given for it.
Loglik = Callable[[np.ndarray, np.ndarray], np.ndarray]


def log_tails(chain: NumericChain, reading: np.ndarray, loglik: Loglik) -> np.ndarray:
    """Through a noisy channel, the log-probabilities of a reading below, at and above each."""
    quantizer, channel = chain.stages.quantizer, chain.stages.channel
    never = np.full(len(reading), -np.inf)
    if channel.delivers_points:
        nodes = quadrature(chain)
    elif isinstance(quantizer, Clip):
        nodes = censored_through_channel(chain, reading)
    else:
        below, above = chain.run(_mixture_tails, reading)
        return np.array([below, never, above])
    mass = nodes.weight * np.exp(loglik(nodes.row, nodes.reading))
    gap = nodes.reading - reading[nodes.row]
    if channel.delivers_points:  # a reading may have been written with fewer digits than its point
        each = np.abs(gap).reshape(len(reading), -1)
        gap[(each == each.min(axis=1, keepdims=True)).ravel()] = 0
    with np.errstate(divide="ignore"):  # a tail may be empty
        return np.log(
            [np.bincount(nodes.row, mass * side) for side in (gap < 0, gap == 0, gap > 0)]
        )


def _mixture_tails(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    """Both tails through a noisy channel. The outer cells of a window take in all beyond them."""
    cells, wide = chain.candidates(field, reading), chain.across_cells()
    index = cells.index + 0 * field[:, None]
    is_first, is_last = pt.eq(index, index[:, 0, None]), pt.eq(index, index[:, -1, None])
    edges = pt.switch(is_first, -np.inf, cells.lower), pt.switch(is_last, np.inf, cells.upper)
    mass = pt.switch(is_first & is_last, 0.0, wide.noise.log_interval(*edges, field[:, None]))
    tails = wide.channel.log_tails(chain.channel.mismatch(reading[:, None], cells, chain.quantizer))
    terms = [mass + tail for tail in tails]
    return [log_sum_exp(t) for t in terms]
