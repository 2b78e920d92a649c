"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pfield.chain.normal import normal_distance, rough_normal_distance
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
    """The last two serve the checks of a fit, and are good to 0.003."""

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
    if np.isnan(quick_log_below).all():
        every, left = np.full((3, len(is_valid)), np.nan), np.flatnonzero(is_valid)
    else:
        every = elementwise(_program("below"), [quick_log_below, 0.0, 0.0, 0.0])
        left = np.flatnonzero(~(np.abs(every[0]) < _QUICK_UP_TO) & is_valid)
    shares = np.random.default_rng([seed, 1]).random(events.count.max())
    for own in (left[block] for block in pointwise.blocks(len(left))):
        tails, place = log_tails(own), own - events.first.take(events.members.take(own))
        program = _program("both" if (tails[1] == -np.inf).all() else "all")
        for part, found in zip(
            every, elementwise(program, [*tails, shares.take(place)]), strict=True
        ):
            part[own] = found
    return Residuals(*every)


@cache
def _program(known: str) -> Program:
    """From the log-probabilities below, at and above a reading and a random share, to the three.

    For a continuous reading only "both" tails are `known`, or just that "below".
    """
    below, at, above, share = inputs = [pt.dscalar() for _ in range(4)]
    above = pt.log1p(-pt.exp(below)) if known == "below" else above
    is_high, near = pt.gt(below, above), pt.minimum(below, above)
    sign = pt.switch(is_high, 1.0, -1.0)
    if known != "all":
        return scalar_program(
            inputs, [sign * pt.switch(pt.isinf(near), _LARGEST, normal_distance(near))] * 3
        )
    greater = pt.maximum(near, at)
    lesser = pt.exp(pt.switch(pt.eq(near, at), 0.0, -pt.abs(near - at)))

    def at_share(share: Tensor, distance: Callable[[Tensor], Tensor]) -> Tensor:
        """With this share of the reading's own probability added to the nearer tail."""
        scaled = pt.switch(pt.lt(near, at), lesser + share, 1 + share * lesser)
        tail = scaled * pt.exp(greater)
        is_past = pt.gt(tail, 0.5)
        log_tail = pt.log(pt.switch(is_past, 1 - tail, scaled)) + pt.switch(is_past, 0.0, greater)
        return pt.switch(is_past, -sign, sign) * pt.switch(
            pt.isinf(log_tail), _LARGEST, distance(log_tail)
        )

    least = pt.switch(
        pt.lt(pt.exp(greater) * (1 + lesser), 0.5), at_share(1.0, rough_normal_distance), 0.0
    )
    randomised = at_share(pt.switch(is_high, 1 - share, share), normal_distance)
    return scalar_program(inputs, [randomised, least, at_share(0.5, rough_normal_distance)])
