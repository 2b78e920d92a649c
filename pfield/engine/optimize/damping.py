"""How the damping of Levenberg-Marquardt adapts to the outcome of a step. These are pure functions.

The gain ratio is a step's actual gain in the objective divided by its predicted gain. A good step
lowers the damping by Nielsen's rule, and a poor one raises it by Fletcher's.
"""

from typing import NamedTuple

from pfield.engine.optimize.step import inlined

# The initial damping, as a fraction of the scoring matrix's diagonal. This is Marquardt's value for
# a reasonably good start.
FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-16
# A failure multiplies the damping by this factor, which doubles with each further failure in a row.
GROWTH = 2.0
# With a gain ratio below this, a step is accepted but the damping does not fall.
_POOR_RATIO = 0.4
# With a gain ratio above 0.9 the damping falls tenfold, and within 0.05 of 1 it falls fiftyfold.
_GOOD_RATIO, _AFTER_GOOD_STEP = 0.9, 0.1
_EXACT_WITHIN, _AFTER_EXACT_STEP = 0.05, 0.02
# A step that overshoots is shortened by at most this factor. One that is undefined is halved.
_MOST_OVERSHOOT, _UNDEFINED_OVERSHOOT = 4.0, 2.0
# A failure after more than this many accepted steps suggests a curved valley, not a poor start.
_FEW_STEPS = 4
# In a valley, lowering the damping quickly only causes the next failure. So after such a failure, a
# step multiplies the damping by no less than _LIMIT_IN_VALLEY. Each accepted step relaxes that
# limit by raising it to the power _RELAXATION.
_LIMIT_IN_VALLEY, _RELAXATION = 0.4, 1.5
# The full Hessian is used once its error in predicting the gain is below both of these: a fraction
# of the scoring matrix's error, and a fraction of the gain itself.
_SHARE_OF_SCORING_ERROR, _SHARE_OF_GAIN = 0.5, 0.2


class Damping(NamedTuple):
    """The damping, and the factors by which it may change.

    `growth` multiplies it at the next failure. `limit` is the smallest factor by which the next
    success may multiply it.
    """

    value: float
    growth: float
    limit: float


@inlined
def damping_for_peak(
    damping: float, gain: float, slope: float, length: float, is_defined: bool
) -> float:
    """The damping that would have ended the step at the peak of a parabola fitted along it.

    `slope` is the gain that the gradient alone predicted, and `length` is the step's squared length
    in the scale that the damping multiplies.
    """
    if not (slope > 0 and length > 0):
        return 0.0
    overshoot = min(2 * (1 - gain / slope), _MOST_OVERSHOOT) if is_defined else _UNDEFINED_OVERSHOOT
    return max(damping, _LEAST_DAMPING) + (overshoot - 1) * slope / length


@inlined
def after_failure(damping: Damping, for_peak: float, steps_taken: int) -> Damping:
    value = max(max(damping.value, _LEAST_DAMPING) * damping.growth, for_peak)
    limit = _LIMIT_IN_VALLEY if steps_taken > _FEW_STEPS else damping.limit
    return Damping(value, GROWTH * damping.growth, limit)


@inlined
def after_success(damping: Damping, for_peak: float, ratio: float) -> Damping:
    if abs(ratio - 1) < _EXACT_WITHIN:
        factor = _AFTER_EXACT_STEP
    elif ratio > _GOOD_RATIO:
        factor = _AFTER_GOOD_STEP
    else:
        factor = 1 - (2 * ratio - 1) ** 3
    value = max(damping.value, _LEAST_DAMPING)
    value = value * max(factor, damping.limit) if ratio > _POOR_RATIO else max(value, for_peak)
    return Damping(value, GROWTH, damping.limit**_RELAXATION)


@inlined
def newton_predicts_well(gain: float, by_newton: float, by_scoring: float) -> bool:
    error = abs(gain - by_newton)
    is_better = error <= _SHARE_OF_SCORING_ERROR * abs(gain - by_scoring)
    return is_better and error <= _SHARE_OF_GAIN * abs(gain)
