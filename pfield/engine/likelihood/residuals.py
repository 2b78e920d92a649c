"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pfield.chain.normal import approximate_z_of_log_tail, z_of_log_tail
from pfield.chain.stage import Tensor
from pfield.engine.batch import Spans
from pfield.engine.compiler.lowering import scalar_program
from pfield.engine.compiler.machine import elementwise
from pfield.engine.compiler.program import Program
from pfield.engine.likelihood.pointwise import PointwiseLikelihood

# If only the lower tail probability is known, the upper one follows by subtraction, which loses
# precision. Residuals that are found in that way are therefore kept only up to this magnitude.
_QUICK_UP_TO = 5.0
# The magnitude given to a residual whose tail probability underflows to zero.
_LARGEST = 38.0


class Residuals(NamedTuple):
    """Three versions of each row's quantile residual, which differ only for discrete readings.

    Let Z be a random reading under the model. An observed discrete reading z covers the
    probabilities from P(Z < z) to P(Z <= z). `randomised` is the normal quantile of a random
    probability in that range. The other two versions are used by checks of the fit, and are
    accurate to 0.003.
    """

    randomised: np.ndarray
    # The value nearest to zero that the randomisation could have given.
    least: np.ndarray
    # The mid-quantile residual, which uses the middle of the range, and so is not random.
    middle: np.ndarray


def quantile_residuals(
    pointwise: PointwiseLikelihood,
    log_tails: Callable[[np.ndarray], np.ndarray],
    quick_log_below: np.ndarray,
    is_valid: np.ndarray,
    events: Spans,
    seed: int,
) -> Residuals:
    """The quantile residual of each row.

    Let z be the observed reading, and Z a random one under the model. `quick_log_below` has
    log P(Z < z) for the rows where it was cheap to compute, and NaN elsewhere. For the remaining
    rows, `log_tails(rows)` gives the logs of P(Z < z), P(Z = z) and P(Z > z). It is called only for
    rows where `is_valid` is true.

    A row's random number depends only on its index within its event, so the residuals of one event
    do not depend on the other events.
    """
    if np.isnan(quick_log_below).all():
        residuals, remaining = np.full((3, len(is_valid)), np.nan), np.flatnonzero(is_valid)
    else:
        residuals = elementwise(_program("below"), [quick_log_below, 0.0, 0.0, 0.0])
        remaining = np.flatnonzero(~(np.abs(residuals[0]) < _QUICK_UP_TO) & is_valid)
    uniforms = np.random.default_rng([seed, 1]).random(events.count.max())
    for block in pointwise.blocks(len(remaining)):
        rows = remaining[block]
        tails = log_tails(rows)
        index_in_event = rows - events.first.take(events.members.take(rows))
        is_continuous = (tails[1] == -np.inf).all()
        program = _program("both" if is_continuous else "all")
        computed = elementwise(program, [*tails, uniforms.take(index_in_event)])
        for version, values in zip(residuals, computed, strict=True):
            version[rows] = values
    return Residuals(*residuals)


@cache
def _program(known: str) -> Program:
    """The program that turns tail probabilities into the three versions of a residual.

    Its inputs are log P(Z < z), log P(Z = z), log P(Z > z) and a uniform random number. `known`
    says which probabilities are supplied, and "all" means all three. For a continuous reading,
    "both" means the two tails, and "below" means only P(Z < z).
    """
    below, at, above, share = inputs = [pt.dscalar() for _ in range(4)]
    above = pt.log1p(-pt.exp(below)) if known == "below" else above
    # Work from the smaller of the two tails, whose probability is known more precisely.
    is_high, small_tail = pt.gt(below, above), pt.minimum(below, above)
    sign = pt.switch(is_high, 1.0, -1.0)
    if known != "all":
        return scalar_program(
            inputs,
            [sign * pt.switch(pt.isinf(small_tail), _LARGEST, z_of_log_tail(small_tail))] * 3,
        )
    # Compare the smaller tail's probability with P(Z = z). `log_larger` is the log of the larger of
    # those two, and `ratio` is the other one divided by it.
    log_larger = pt.maximum(small_tail, at)
    ratio = pt.exp(pt.switch(pt.eq(small_tail, at), 0.0, -pt.abs(small_tail - at)))

    def at_share(share: Tensor, distance: Callable[[Tensor], Tensor]) -> Tensor:
        """The normal quantile of the smaller tail plus the fraction `share` of P(Z = z)."""
        scaled = pt.switch(pt.lt(small_tail, at), ratio + share, 1 + share * ratio)
        tail = scaled * pt.exp(log_larger)
        is_past_median = pt.gt(tail, 0.5)
        log_tail = pt.log(pt.switch(is_past_median, 1 - tail, scaled)) + pt.switch(
            is_past_median, 0.0, log_larger
        )
        return pt.switch(is_past_median, -sign, sign) * pt.switch(
            pt.isinf(log_tail), _LARGEST, distance(log_tail)
        )

    # If the reading's range of probabilities includes one half, its residual could be zero.
    least = pt.switch(
        pt.lt(pt.exp(log_larger) * (1 + ratio), 0.5), at_share(1.0, approximate_z_of_log_tail), 0.0
    )
    randomised = at_share(pt.switch(is_high, 1 - share, share), z_of_log_tail)
    return scalar_program(inputs, [randomised, least, at_share(0.5, approximate_z_of_log_tail)])
