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

# The shortcut gives only the lower tail, and the upper one follows by subtraction. Its residuals
# are therefore used only up to this magnitude.
_QUICK_UP_TO = 5.0
# The magnitude given to a residual whose tail probability underflows to zero.
_LARGEST = 38.0


class Residuals(NamedTuple):
    """Three versions of each residual. The last two are for checks, and accurate to 0.003."""

    randomised: np.ndarray
    # The value nearest to zero that the randomisation could have given.
    least: np.ndarray
    # The mid-quantile residual, which uses half of the reading's probability and is not random.
    middle: np.ndarray


def quantile_residuals(
    pointwise: PointwiseLikelihood,
    log_tails: Callable[[np.ndarray], np.ndarray],
    quick_log_below: np.ndarray,
    is_valid: np.ndarray,
    events: Spans,
    seed: int,
) -> Residuals:
    """The residual of each row, from `quick_log_below` if possible, or else from `log_tails`.

    A row's random number depends only on its place within its event, so the residuals of one event
    do not depend on the other events.
    """
    if np.isnan(quick_log_below).all():
        residuals, left = np.full((3, len(is_valid)), np.nan), np.flatnonzero(is_valid)
    else:
        residuals = elementwise(_program("below"), [quick_log_below, 0.0, 0.0, 0.0])
        left = np.flatnonzero(~(np.abs(residuals[0]) < _QUICK_UP_TO) & is_valid)
    uniforms = np.random.default_rng([seed, 1]).random(events.count.max())
    for rows in (left[block] for block in pointwise.blocks(len(left))):
        tails, place = log_tails(rows), rows - events.first.take(events.members.take(rows))
        program = _program("both" if (tails[1] == -np.inf).all() else "all")
        for part, found in zip(
            residuals, elementwise(program, [*tails, uniforms.take(place)]), strict=True
        ):
            part[rows] = found
    return Residuals(*residuals)


@cache
def _program(known: str) -> Program:
    """The program that turns tail probabilities into the three versions of a residual.

    Its inputs are log P(Z < z), log P(Z = z), log P(Z > z) and a uniform random number. `known`
    says which probabilities are given: "all" three or, for a continuous reading, "both" tails or
    only the one "below".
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
        """The residual when this share of P(Z = z) is added to the smaller tail."""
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
