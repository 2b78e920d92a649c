"""Levenberg-Marquardt within bounds, for a whole batch at once. The objective never falls.

Each member starts with scoring (Gauss-Newton) steps, and uses the full Hessian once that predicts
the gain better. `step.py` computes a step, and `damping.py` adapts the damping to its outcome.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.compiler.jit import jit_in_place
from pfield.engine.optimize.damping import (
    FIRST_DAMPING,
    GROWTH,
    Damping,
    after_failure,
    after_success,
    damping_for_peak,
    newton_predicts_well,
)
from pfield.engine.optimize.step import (
    Bounds,
    Workspace,
    damped_step,
    inlined,
    newton_step,
    predicted_gain,
    step_off_saddle,
)
from pfield.engine.problem.objective import Evaluate

# Tolerances are on the Newton decrement: the squared distance to the maximum, in standard errors.
TOLERANCE = 1e-10
# The tolerance where the gradient is only approximate, as it is under shared errors.
SHARED_TOLERANCE = 1e-6
# This looser tolerance applies to a member that has stalled, as when rounding hides any gain.
STALLED_TOLERANCE = 1e-3

# The last Newton step is taken without evaluating the objective, because it squares an error that
# is already small. It is allowed once the decrement is below _LAST_STEP, provided that the previous
# step changed the Hessian's log-determinant by less than _STEADY.
_LAST_STEP, _STEADY = 1e-8, 1e-3
# Along a ridge, such a step can still be long enough to leave the ridge. Its squared length is
# therefore also limited to this, in conditional standard errors (with the other parameters known).
_LAST_MOVE = 1e-2
# The Hessian has settled if the last step changed its determinant by less than this share.
_SETTLED = 0.1

# A member that gains less than STALLED_TOLERANCE in this many steps is taken to be drifting along a
# ridge.
_PATIENCE = 250
# A member has also stalled if its damping exceeds _MOST_DAMPING, or if a heavily damped step is
# predicted to gain no more than _ROUNDING times the objective or _NOISE times the tolerance.
_MOST_DAMPING, _ROUNDING, _NOISE = 1e20, 2e-16, 1e-2
# The damping is scaled by the largest recent curvature, which decays by this factor at each step.
_SCALE_MEMORY = 0.8
# The lengths of the attempts to step off a saddle point.
_SADDLE_STEPS = (1.0, 0.25, 0.05)

# What each member remembers from one step to the next.
_MEMORY = np.dtype(
    [
        # The fields of its `Damping`.
        ("damping", float),
        ("growth", float),
        ("limit", float),
        # The gain that each quadratic model predicts for the trial. `expected_gain` is that of the
        # model that proposed it.
        ("newton_gain", float),
        ("scoring_gain", float),
        ("expected_gain", float),
        # The log-determinant of the information, here and before the last step.
        ("curvature", float),
        ("last_curvature", float),
        # The objective at the last check of progress.
        ("checkpoint", float),
        ("saddle_attempts", np.int32),
        ("uses_newton", bool),
        ("was_close", bool),
    ],
    align=True,
)

# Each entry has the indices of the members that moved, their new parameters and their objective.
History = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Maxima:
    """Where each member ended.

    `settled` means that the Hessian barely changed over the last step. This tells a maximum from an
    asymptote, where the gradient is also small but the Hessian keeps changing.
    """

    theta: np.ndarray
    quadratic: QuadraticModel
    converged: np.ndarray
    settled: np.ndarray
    iterations: np.ndarray

    def take(self, members: np.ndarray) -> "Maxima":
        flags = self.converged[members], self.settled[members], self.iterations[members]
        return Maxima(self.theta[members], self.quadratic.take(members), *flags)

    def reordered(self, order: np.ndarray) -> "Maxima":
        """A copy in which each member's parameters are permuted by its row of `order`."""
        members, (value, gradient, *matrices) = np.arange(len(order))[:, None], self.quadratic
        square = members[..., None], order[:, :, None], order[:, None, :]
        quadratic = QuadraticModel(
            value, gradient[members, order], *(matrix[square] for matrix in matrices)
        )
        return replace(self, theta=self.theta[members, order], quadratic=quadratic)

    def extend(self, members: np.ndarray, further: "Maxima") -> None:
        """Replace these members by the result of maximising them further."""
        self.theta[members] = further.theta
        self.quadratic.put(members, further.quadratic)
        self.converged[members], self.settled[members] = further.converged, further.settled
        self.iterations[members] += further.iterations


class _State(NamedTuple):
    """The state of every member. `scale` is the diagonal that the damping multiplies."""

    theta: np.ndarray
    here: QuadraticModel
    bounds: Bounds
    memory: np.ndarray
    scale: np.ndarray
    converged: np.ndarray
    settled: np.ndarray
    iterations: np.ndarray

    @classmethod
    def at(cls, theta: np.ndarray, here: QuadraticModel, bounds: tuple[Any, Any]) -> "_State":
        (lower, upper), memory = np.empty((2, *theta.shape)), np.zeros(len(theta), _MEMORY)
        lower[:], upper[:] = bounds
        memory["damping"], memory["growth"] = FIRST_DAMPING, GROWTH
        memory["checkpoint"], memory["last_curvature"] = here.value, np.nan
        limits = Bounds(lower, upper, np.zeros(theta.shape, bool))
        scale, (converged, settled) = (
            here.scoring.diagonal(0, 1, 2),
            np.zeros((2, len(theta)), bool),
        )
        iterations = np.zeros(len(theta), int)
        return cls(theta, here, limits, memory, scale.copy(), converged, settled, iterations)


@far_from_optimum()
def is_usable(quadratic: QuadraticModel) -> np.ndarray:
    """Whether each member's value and derivatives are all finite."""
    value, gradient, information, scoring = quadratic
    total = value + np.einsum("lij->l", information) + np.einsum("lii->l", scoring)
    return np.isfinite(total + np.einsum("li->l", gradient))


def maximize(
    evaluate: Evaluate,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    steps: int,
    *,
    tolerance: float = TOLERANCE,
    history: History | None = None,
) -> Maxima:
    """Take at most `steps` trial steps in each member. Bounds may differ between members."""
    theta = np.array(start, float, order="C")
    here = _contiguous(evaluate(theta, np.arange(len(theta))))
    state, work = _State.at(theta, here, bounds), Workspace.for_matrices(here.scoring)
    active = np.flatnonzero(is_usable(here))
    for step in range(steps + 1):
        trials = np.empty((len(active), theta.shape[1]))
        checks_progress = (step + 1) % _PATIENCE == 0
        count = _propose_trials(state, active, trials, tolerance, checks_progress, work)
        if not count or step == steps:
            break
        active, trials, is_better = active[:count], trials[:count], np.empty(count, bool)
        there = _contiguous(evaluate(trials, active))
        _judge_trials(state, active, trials, there, is_better)
        if history is not None:
            history.append((active[is_better], trials[is_better], there.value[is_better]))
    return Maxima(theta, here, state.converged, state.settled, state.iterations)


def _contiguous(quadratic: QuadraticModel) -> QuadraticModel:
    """Make the arrays contiguous, because any other layout would make Numba compile again."""
    return QuadraticModel(*map(np.ascontiguousarray, quadratic))


@jit_in_place
def _propose_trials(
    state: _State,
    active: np.ndarray,
    trials: np.ndarray,
    tolerance: float,
    checks_progress: bool,
    work: Workspace,
) -> int:
    """Move the unfinished members to the front of `active`, fill `trials`, and count them."""
    theta, here, bounds = state.theta, state.here, state.bounds
    size, count = theta.shape[1], 0
    for member in active:
        memory = state.memory[member]
        decrement, memory.curvature = newton_step(member, theta, here, bounds, work)
        for i in range(size):
            work.diagonal[i] += memory.damping * state.scale[member, i]
        uses_newton = memory.uses_newton and np.isfinite(memory.curvature)
        matrices = here.information if uses_newton else here.scoring
        lands = damped_step(member, theta, matrices, here.scoring, bounds, work)
        _predict_gains(state, member, work.trial, uses_newton)

        is_stalled = _is_stalled(memory, here.value[member], tolerance, checks_progress)
        last_move = 0.0
        for i in range(size):
            last_move += here.scoring[member, i, i] * work.newton[i] ** 2
        is_short = decrement < _LAST_STEP and last_move < _LAST_MOVE
        change = abs(memory.curvature - memory.last_curvature)
        is_close = decrement < tolerance or (is_short and change < _STEADY)
        # A step onto a bound is always tried, to find out whether the model is defined there.
        converged = decrement < STALLED_TOLERANCE if is_stalled else is_close and not lands

        if converged and memory.saddle_attempts < len(_SADDLE_STEPS):
            length = _SADDLE_STEPS[memory.saddle_attempts]
            if step_off_saddle(member, theta, here, bounds, length, work):
                converged = is_stalled = False
                memory.saddle_attempts += 1
                memory.damping, memory.growth = FIRST_DAMPING, GROWTH
                _predict_gains(state, member, work.trial, True)
        state.converged[member], state.settled[member] = converged, converged and change < _SETTLED

        # Take one more step after convergence. In a curved valley the Hessian then settles, and at
        # an asymptote it does not. Searches with a looser tolerance report no standard errors, so
        # they skip this.
        is_done = converged and (tolerance != TOLERANCE or memory.was_close)
        memory.was_close = converged
        is_nearly_exact = is_close and TOLERANCE < tolerance <= SHARED_TOLERANCE
        if state.settled[member] or (converged and is_nearly_exact):
            # A member that stalled further away may be at a kink, which the step would overshoot.
            if last_move < _LAST_MOVE and decrement < max(tolerance, SHARED_TOLERANCE):
                here.value[member] += decrement / 2 if is_short or is_nearly_exact else 0.0
                _take_last_step(state, member, work.newton)
        elif not (is_done or is_stalled):
            for i in range(size):
                trials[count, i] = work.trial[i]
            active[count], count = member, count + 1
    return count


@inlined
def _predict_gains(state: _State, member: int, trial: np.ndarray, uses_newton: bool) -> None:
    memory, (_, gradient, information, scoring) = state.memory[member], state.here
    memory.newton_gain = predicted_gain(member, state.theta, gradient, information, trial)
    memory.scoring_gain = predicted_gain(member, state.theta, gradient, scoring, trial)
    memory.expected_gain = memory.newton_gain if uses_newton else memory.scoring_gain


@inlined
def _is_stalled(memory: Any, value: float, tolerance: float, checks_progress: bool) -> bool:
    noise = max(_ROUNDING * abs(value), _NOISE * min(tolerance, SHARED_TOLERANCE))
    is_lost = memory.damping > 1 and memory.expected_gain <= noise
    is_crawling = checks_progress and value - memory.checkpoint < STALLED_TOLERANCE
    if checks_progress:
        memory.checkpoint = value
    return is_lost or is_crawling or memory.damping > _MOST_DAMPING


@inlined
def _take_last_step(state: _State, member: int, step: np.ndarray) -> None:
    lower, upper, is_open = state.bounds
    for i in range(len(step)):
        # Leave a parameter that is on a bound. If the bound is a line of symmetry, such as a
        # standard deviation of zero, its step is only rounding error.
        if state.theta[member, i] in (lower[member, i], upper[member, i]):
            continue
        moved = min(max(state.theta[member, i] + step[i], lower[member, i]), upper[member, i])
        if not is_open[member, i] or lower[member, i] < moved < upper[member, i]:
            state.theta[member, i] = moved


@jit_in_place
def _judge_trials(
    state: _State,
    active: np.ndarray,
    trials: np.ndarray,
    there: QuadraticModel,
    is_better: np.ndarray,
) -> None:
    """Move to each trial that gains, mark it in `is_better`, and adapt the damping."""
    for place, member in enumerate(active):
        memory, is_defined = state.memory[member], _is_defined(there, place)
        gain, slope, length = there.value[place] - state.here.value[member], 0.0, 0.0
        for i in range(trials.shape[1]):
            move = trials[place, i] - state.theta[member, i]
            slope += state.here.gradient[member, i] * move
            length += state.scale[member, i] * move * move
        is_better[place] = gain > 0 and is_defined
        if not is_defined and _marks_open_bound(state, member, trials, place):
            continue  # The next step will stop short of the bound, so no more damping is needed.

        memory.uses_newton = newton_predicts_well(gain, memory.newton_gain, memory.scoring_gain)
        damping = Damping(memory.damping, memory.growth, memory.limit)
        for_peak = damping_for_peak(damping.value, gain, slope, length, is_defined)
        if is_better[place]:
            damping = after_success(damping, for_peak, gain / memory.expected_gain)
            _move(state, member, trials, there, place)
        else:
            damping = after_failure(damping, for_peak, state.iterations[member])
        memory.damping, memory.growth, memory.limit = damping


@inlined
def _is_defined(there: QuadraticModel, place: int) -> bool:
    """The compiled form of `is_usable`, for one member."""
    total, size = there.value[place], there.gradient.shape[1]
    for i in range(size):
        total += there.gradient[place, i] + there.scoring[place, i, i]
        for j in range(size):
            total += there.information[place, i, j]
    return np.isfinite(total)


@inlined
def _marks_open_bound(state: _State, member: int, trials: np.ndarray, place: int) -> bool:
    """Mark as open any bound on which an undefined trial landed; return whether there was one."""
    (lower, upper, is_open), is_found = state.bounds, False
    for i in range(trials.shape[1]):
        is_on_bound = trials[place, i] in (lower[member, i], upper[member, i])
        if is_on_bound and trials[place, i] != state.theta[member, i] and not is_open[member, i]:
            is_open[member, i] = is_found = True
    return is_found


@inlined
def _move(
    state: _State, member: int, trials: np.ndarray, there: QuadraticModel, place: int
) -> None:
    here, scale, memory = state.here, state.scale, state.memory[member]
    memory.last_curvature, here.value[member] = memory.curvature, there.value[place]
    state.iterations[member] += 1
    for i in range(trials.shape[1]):
        state.theta[member, i], here.gradient[member, i] = (
            trials[place, i],
            there.gradient[place, i],
        )
        scale[member, i] = max(_SCALE_MEMORY * scale[member, i], there.scoring[place, i, i])
        for j in range(trials.shape[1]):
            here.information[member, i, j] = there.information[place, i, j]
            here.scoring[member, i, j] = there.scoring[place, i, j]
