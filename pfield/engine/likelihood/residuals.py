"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.engine.batch import Spans
from pfield.engine.compiler.lowering import scalar_program
from pfield.engine.compiler.machine import elementwise
from pfield.engine.compiler.program import Program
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
    every = np.full((3, len(is_valid)), np.nan)
    if not np.isnan(quick_log_below).all():
        every[:] = elementwise(_program("below"), [quick_log_below, 0.0, 0.0, 0.0])
    if (left := np.flatnonzero(~(np.abs(every[0]) < _QUICK_UP_TO) & is_valid)).size:
        tails = np.hstack([log_tails(left[b]) for b in pointwise.blocks(len(left))])
        place = left - events.first[events.members[left]]
        share = np.random.default_rng([seed, 1]).random(place.max() + 1)[place]
        program = _program("both" if (tails[1] == -np.inf).all() else "all")
        every[:, slice(None) if len(left) == len(is_valid) else left] = elementwise(
            program, [*tails, share]
        )
    return Residuals(*every)


@cache
def _program(known: str) -> Program:
    """From the log-probabilities below, at and above a reading and a random share, to the three.

    For a continuous reading only "both" tails are `known`, or just that "below".
    """
    below, at, above, share = inputs = [pt.dscalar() for _ in range(4)]
    if known != "all":
        above = above if known == "both" else pt.log1p(-pt.exp(below))
        return scalar_program(inputs, [_normal_score(below, above)] * 3)

    def at_share(share: Tensor) -> Tensor:
        return _normal_score(_sum(below, at + pt.log(share)), _sum(above, at + pt.log1p(-share)))

    is_high = pt.gt(below, above)
    nearest = _normal_score(
        *(pt.switch(c, t, _sum(t, at)) for c, t in [(is_high, below), (~is_high, above)])
    )
    least = pt.switch(is_high, pt.maximum(nearest, 0), pt.minimum(nearest, 0))
    return scalar_program(inputs, [at_share(share), least, at_share(np.float64(0.5))])


def _sum(a: Tensor, b: Tensor) -> Tensor:
    """Of probabilities, as logarithms."""
    return pt.maximum(a, b) + pt.log1p(pt.exp(pt.switch(pt.eq(a, b), 0.0, -pt.abs(a - b))))


def _normal_score(below: Tensor, above: Tensor) -> Tensor:
    """The normal quantile of the lesser tail, to 1e-9: a rational start, and one Halley step."""
    tail, one = pt.minimum(below, above), np.float64(1)
    t = pt.sqrt(-2 * tail)
    # Abramowitz and Stegun, 26.2.22.
    z = t - (2.30753 * one + 0.27061 * one * t) / (1 + t * (0.99229 * one + 0.04481 * one * t))
    scaled = pt.erfcx(z * np.sqrt(0.5)) / 2
    gap, ratio = pt.log(scaled) - z * z / 2 - tail, scaled * np.sqrt(2 * np.pi)
    z += gap * ratio / (1 + gap * (1 - z * ratio) / 2)
    return pt.switch(pt.lt(below, above), -1.0, 1.0) * pt.switch(pt.isinf(tail), _LARGEST, z)
