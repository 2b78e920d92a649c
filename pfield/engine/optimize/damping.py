"""How the damping of Levenberg-Marquardt adapts to the outcome of a step. These are pure functions.

A step's *gain* is the increase in the objective, and its *gain ratio* is the actual gain divided by
the predicted one. A step *fails* if it gains nothing. A good step lowers the damping by Nielsen's
rule, and a poor one raises it by Fletcher's.
"""

from typing import NamedTuple

from pfield.engine.optimize.step import inlined

# The initial damping, as a fraction of the diagonal of the Gauss-Newton (scoring) matrix. This is
# Marquardt's value for a reasonably good start.
FIRST_DAMPING = 1e-3
# The damping is raised to at least this before it is multiplied, so that it cannot stay at zero.
_LEAST_DAMPING = 1e-16
# A failed step multiplies the damping by this factor, which doubles with each consecutive failure.
GROWTH = 2.0
# A step that raises the objective by less than this fraction of the predicted amount is accepted,
# but does not lower the damping.
_POOR_RATIO = 0.4
# A step that raises the objective by over 0.9 of the predicted amount lowers the damping tenfold.
# One that comes within 5% of the prediction lowers it fiftyfold.
_GOOD_RATIO, _AFTER_GOOD_STEP = 0.9, 0.1
_EXACT_WITHIN, _AFTER_EXACT_STEP = 0.05, 0.02
# After a step that went past the maximum, the damping is raised enough to divide the next step's
# length by up to 4. After a step to where the objective is undefined, that factor is 2.
_MOST_OVERSHOOT, _UNDEFINED_OVERSHOOT = 4.0, 2.0
# If a step fails after more than this many accepted ones, the likely cause is that the search is
# following a curved valley, and not that it started badly.
_FEW_STEPS = 4
# In a curved valley, lowering the damping quickly only causes the next step to fail. There, a
# successful step multiplies the damping by no less than _LIMIT_IN_VALLEY. Each accepted step then
# lowers that limit, by raising it to the power _RELAXATION.
_LIMIT_IN_VALLEY, _RELAXATION = 0.4, 1.5
# The full Hessian replaces the Gauss-Newton matrix once its error in predicting a step's gain is at
# most half of the Gauss-Newton matrix's error, and at most a fifth of the gain itself.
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
    damping: float, gain: float, linear_gain: float, squared_length: float, is_defined: bool
) -> float:
    """The damping that would have ended the last step at the peak of a parabola fitted along it.

    `linear_gain` is the gain that the gradient alone predicted. `squared_length` is the sum of the
    step's squared entries, weighted by the diagonal that the damping multiplies. `is_defined` says
    whether the objective was finite at the end of the step.
    """
    if not (linear_gain > 0 and squared_length > 0):
        return 0.0
    # `overshoot` is the step's length divided by the distance to the parabola's peak.
    if is_defined:
        overshoot = min(2 * (1 - gain / linear_gain), _MOST_OVERSHOOT)
    else:
        overshoot = _UNDEFINED_OVERSHOOT
    return max(damping, _LEAST_DAMPING) + (overshoot - 1) * linear_gain / squared_length


@inlined
def after_failure(damping: Damping, for_peak: float, steps_taken: int) -> Damping:
    """The higher damping after a rejected step. `for_peak` is the result of `damping_for_peak`."""
    value = max(max(damping.value, _LEAST_DAMPING) * damping.growth, for_peak)
    limit = _LIMIT_IN_VALLEY if steps_taken > _FEW_STEPS else damping.limit
    return Damping(value, GROWTH * damping.growth, limit)


@inlined
def after_success(damping: Damping, for_peak: float, gain_ratio: float) -> Damping:
    """The damping after an accepted step. `for_peak` is the result of `damping_for_peak`."""
    if abs(gain_ratio - 1) < _EXACT_WITHIN:
        factor = _AFTER_EXACT_STEP
    elif gain_ratio > _GOOD_RATIO:
        factor = _AFTER_GOOD_STEP
    else:
        factor = 1 - (2 * gain_ratio - 1) ** 3  # Nielsen's rule
    value = max(damping.value, _LEAST_DAMPING)
    if gain_ratio > _POOR_RATIO:
        value *= max(factor, damping.limit)
    else:
        value = max(value, for_peak)
    return Damping(value, GROWTH, damping.limit**_RELAXATION)


@inlined
def newton_predicts_well(gain: float, by_newton: float, by_scoring: float) -> bool:
    """Whether the last step's `gain` was predicted well enough by the full Hessian to use it next.

    `by_newton` and `by_scoring` are the gains that the full Hessian and the Gauss-Newton matrix
    predicted.
    """
    error = abs(gain - by_newton)
    is_better = error <= _SHARE_OF_SCORING_ERROR * abs(gain - by_scoring)
    return is_better and error <= _SHARE_OF_GAIN * abs(gain)
