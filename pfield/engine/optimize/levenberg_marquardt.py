"""Levenberg-Marquardt within bounds, for a whole batch at once. The objective never falls.

A *member* of the batch is one maximisation, with its own start. Each begins with scoring
(Gauss-Newton) steps, and uses the full Hessian once that better predicts the *gain*, which is the
step's increase in the objective. `step.py` computes a step, and `damping.py` adapts the damping to
its outcome.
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
# The tolerance where the gradient is only approximate, as it is when readings share errors.
SHARED_TOLERANCE = 1e-6
# A search that can make no more progress, as when rounding hides any gain, counts as converged if
# it meets this looser tolerance.
STALLED_TOLERANCE = 1e-3

# The last Newton step is taken without evaluating the objective, because it squares an error that
# is already small. It is allowed once the Newton decrement is below _LAST_STEP_DECREMENT, provided
# that the previous step changed the Hessian's log-determinant by less than _STEADY_HESSIAN.
_LAST_STEP_DECREMENT, _STEADY_HESSIAN = 1e-8, 1e-3
# Along a ridge, the last Newton step can be long enough to leave the ridge, and the objective is
# not evaluated to check. So that step is taken only if its squared length is below this, in
# conditional standard errors (with the other parameters known).
_LAST_STEP_LENGTH = 1e-2
# The Hessian has settled if the last step changed its determinant by less than this share.
_SETTLED_HESSIAN = 0.1

# A search has stalled if its objective rises by less than STALLED_TOLERANCE in this many steps. It
# is then taken to be drifting along a ridge.
_PROGRESS_INTERVAL = 250
# A search has also stalled if its damping exceeds _MOST_DAMPING, or if a heavily damped step is
# predicted to gain no more than _ROUNDING times the objective or _NEGLIGIBLE_GAIN times the
# tolerance.
_MOST_DAMPING, _ROUNDING, _NEGLIGIBLE_GAIN = 1e20, 2e-16, 1e-2
# Each parameter's damping is scaled by its largest recent diagonal entry in the Gauss-Newton
# matrix. The remembered entry is multiplied by this factor at each accepted step.
_SCALE_MEMORY = 0.8
# The lengths of successive attempts to step off a saddle point, in units of 1 / sqrt(curvature).
_SADDLE_STEPS = (1.0, 0.25, 0.05)

# What each maximisation in the batch remembers from one step to the next.
_MEMORY = np.dtype(
    [
        # The three fields of `Damping`.
        ("damping", float),
        ("growth", float),
        ("limit", float),
        # The increase in the objective that the full Hessian and the Gauss-Newton matrix each
        # predict for the trial step. `expected_gain` repeats the one whose matrix gave the step.
        ("newton_gain", float),
        ("scoring_gain", float),
        ("expected_gain", float),
        # The log-determinant of the negative Hessian, now and before the last accepted step.
        ("log_det", float),
        ("last_log_det", float),
        # The objective at the last check of progress.
        ("checkpoint", float),
        # The number of attempts so far to step off a saddle point.
        ("saddle_attempts", np.int32),
        # Whether the next step should use the full Hessian.
        ("uses_newton", bool),
        # Whether the test of convergence was already met before the last trial step.
        ("had_converged", bool),
    ],
    align=True,
)

# The record of a batch of maximisations, with an entry for each step. An entry has the indices of
# the starts that moved, their new parameters and their new values of the objective.
History = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Maxima:
    """The results of a batch of maximisations. The first axis of each array runs over the batch.

    `theta` has the final parameters, and `quadratic` the objective and its derivatives there.
    `iterations` counts the accepted steps. `settled` means that the search converged and the
    Hessian barely changed over its last step. This tells a maximum from an asymptote, where the
    gradient is also small but the Hessian keeps changing.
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
        """A copy in which each parameter vector is permuted by its row of `order`."""
        members, (value, gradient, *matrices) = np.arange(len(order))[:, None], self.quadratic
        square = members[..., None], order[:, :, None], order[:, None, :]
        quadratic = QuadraticModel(
            value, gradient[members, order], *(matrix[square] for matrix in matrices)
        )
        return replace(self, theta=self.theta[members, order], quadratic=quadratic)

    def extend(self, members: np.ndarray, further: "Maxima") -> None:
        """Overwrite the results at the indices `members` with `further`, which continued them."""
        self.theta[members] = further.theta
        self.quadratic.put(members, further.quadratic)
        self.converged[members], self.settled[members] = further.converged, further.settled
        self.iterations[members] += further.iterations


class _State(NamedTuple):
    """The current state of every maximisation in the batch.

    `here` is the objective with its derivatives at `theta`. `memory` has the fields of `_MEMORY`.
    `scale`, shaped (maximisation, parameter), has the diagonal of the matrix that the damping
    multiplies. The last three fields are as in `Maxima`.
    """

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
        memory["checkpoint"], memory["last_log_det"] = here.value, np.nan
        limits = Bounds(lower, upper, np.zeros(theta.shape, bool))
        scale = here.scoring.diagonal(0, 1, 2)
        converged, settled = np.zeros((2, len(theta)), bool)
        iterations = np.zeros(len(theta), int)
        return cls(theta, here, limits, memory, scale.copy(), converged, settled, iterations)


@far_from_optimum()
def is_usable(quadratic: QuadraticModel) -> np.ndarray:
    """For each point of a batch, whether the objective and its derivatives are all finite."""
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
    """Maximise from each row of `start`, with at most `steps` trial steps.

    `bounds` has the lower and the upper bounds, which may differ between rows. A parameter whose
    two bounds are equal is held fixed. The accepted steps are appended to `history`, if it is
    given.
    """
    theta = np.array(start, float, order="C")
    here = _contiguous(evaluate(theta, np.arange(len(theta))))
    state, work = _State.at(theta, here, bounds), Workspace.for_matrices(here.scoring)
    active = np.flatnonzero(is_usable(here))
    for step in range(steps + 1):
        trials = np.empty((len(active), theta.shape[1]))
        checks_progress = (step + 1) % _PROGRESS_INTERVAL == 0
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
    """Test each active search for convergence, and propose the next point of those that go on.

    The indices of the searches that go on are moved to the front of `active`, and their next points
    are written to `trials`. Returns how many there are.
    """
    theta, here, bounds = state.theta, state.here, state.bounds
    size, count = theta.shape[1], 0
    for member in active:
        memory = state.memory[member]
        decrement, memory.log_det = newton_step(member, theta, here, bounds, work)
        for i in range(size):
            work.diagonal[i] += memory.damping * state.scale[member, i]
        uses_newton = memory.uses_newton and np.isfinite(memory.log_det)
        matrices = here.information if uses_newton else here.scoring
        lands_on_bound = damped_step(member, theta, matrices, here.scoring, bounds, work)
        _predict_gains(state, member, work.trial, uses_newton)

        is_stalled = _is_stalled(memory, here.value[member], tolerance, checks_progress)
        squared_step = 0.0
        for i in range(size):
            squared_step += here.scoring[member, i, i] * work.newton[i] ** 2
        is_short = decrement < _LAST_STEP_DECREMENT and squared_step < _LAST_STEP_LENGTH
        log_det_change = abs(memory.log_det - memory.last_log_det)
        is_close = decrement < tolerance or (is_short and log_det_change < _STEADY_HESSIAN)
        # A search whose next step lands on a bound has not yet converged. That step is always
        # tried, to find out whether the model is defined there.
        converged = decrement < STALLED_TOLERANCE if is_stalled else is_close and not lands_on_bound

        if converged and memory.saddle_attempts < len(_SADDLE_STEPS):
            length = _SADDLE_STEPS[memory.saddle_attempts]
            if step_off_saddle(member, theta, here, bounds, length, work):
                converged = is_stalled = False
                memory.saddle_attempts += 1
                memory.damping, memory.growth = FIRST_DAMPING, GROWTH
                _predict_gains(state, member, work.trial, True)
        state.converged[member], state.settled[member] = (
            converged,
            converged and log_det_change < _SETTLED_HESSIAN,
        )

        # Take one more step after convergence, to tell a maximum from an asymptote: the Hessian
        # then settles at a maximum, even in a curved valley. Searches with a looser tolerance
        # report no standard errors, so they skip this.
        is_done = converged and (tolerance != TOLERANCE or memory.had_converged)
        memory.had_converged = converged
        is_nearly_exact = is_close and TOLERANCE < tolerance <= SHARED_TOLERANCE
        if state.settled[member] or (converged and is_nearly_exact):
            # Finish with an unchecked Newton step, but only from very close to the maximum. A
            # search that stalled further away may be at a kink, which the step would overshoot.
            if squared_step < _LAST_STEP_LENGTH and decrement < max(tolerance, SHARED_TOLERANCE):
                if is_short or is_nearly_exact:
                    here.value[member] += decrement / 2  # the step's predicted gain
                _take_last_step(state, member, work.newton)
        elif not (is_done or is_stalled):
            for i in range(size):
                trials[count, i] = work.trial[i]
            active[count], count = member, count + 1
    return count


@inlined
def _predict_gains(state: _State, member: int, trial: np.ndarray, uses_newton: bool) -> None:
    """Store the increase in the objective that each quadratic model predicts at `trial`."""
    memory, (_, gradient, information, scoring) = state.memory[member], state.here
    memory.newton_gain = predicted_gain(member, state.theta, gradient, information, trial)
    memory.scoring_gain = predicted_gain(member, state.theta, gradient, scoring, trial)
    memory.expected_gain = memory.newton_gain if uses_newton else memory.scoring_gain


@inlined
def _is_stalled(memory: Any, value: float, tolerance: float, checks_progress: bool) -> bool:
    """Whether a search can make no more progress. `value` is its current objective."""
    negligible_gain = max(
        _ROUNDING * abs(value), _NEGLIGIBLE_GAIN * min(tolerance, SHARED_TOLERANCE)
    )
    has_nothing_to_gain = memory.damping > 1 and memory.expected_gain <= negligible_gain
    is_crawling = checks_progress and value - memory.checkpoint < STALLED_TOLERANCE
    if checks_progress:
        memory.checkpoint = value
    return has_nothing_to_gain or is_crawling or memory.damping > _MOST_DAMPING


@inlined
def _take_last_step(state: _State, member: int, step: np.ndarray) -> None:
    """Apply the final Newton step within the bounds, without evaluating the objective."""
    lower, upper, is_open = state.bounds
    for i in range(len(step)):
        # Do not move a parameter that is on a bound. If the objective is symmetric about that
        # bound, as about a standard deviation of zero, the step is only rounding error.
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
    """Accept each trial point that raises the objective, and adapt the damping.

    `there` is the objective with its derivatives at `trials`. `is_better` is filled with a mask of
    the accepted trials.
    """
    for trial_index, member in enumerate(active):
        memory, is_defined = state.memory[member], _is_defined(there, trial_index)
        gain, linear_gain, squared_length = (
            there.value[trial_index] - state.here.value[member],
            0.0,
            0.0,
        )
        for i in range(trials.shape[1]):
            move = trials[trial_index, i] - state.theta[member, i]
            linear_gain += state.here.gradient[member, i] * move
            squared_length += state.scale[member, i] * move * move
        is_better[trial_index] = gain > 0 and is_defined
        if not is_defined and _marks_open_bound(state, member, trials, trial_index):
            continue  # The next step will stop short of the bound, so no more damping is needed.

        memory.uses_newton = newton_predicts_well(gain, memory.newton_gain, memory.scoring_gain)
        damping = Damping(memory.damping, memory.growth, memory.limit)
        for_peak = damping_for_peak(damping.value, gain, linear_gain, squared_length, is_defined)
        if is_better[trial_index]:
            damping = after_success(damping, for_peak, gain / memory.expected_gain)
            _accept_trial(state, member, trials, there, trial_index)
        else:
            damping = after_failure(damping, for_peak, state.iterations[member])
        memory.damping, memory.growth, memory.limit = damping


@inlined
def _is_defined(there: QuadraticModel, trial_index: int) -> bool:
    """Whether the objective and its derivatives are finite at one trial; see `is_usable`."""
    total, size = there.value[trial_index], there.gradient.shape[1]
    for i in range(size):
        total += there.gradient[trial_index, i] + there.scoring[trial_index, i, i]
        for j in range(size):
            total += there.information[trial_index, i, j]
    return np.isfinite(total)


@inlined
def _marks_open_bound(state: _State, member: int, trials: np.ndarray, trial_index: int) -> bool:
    """After a trial point at which the model was undefined, mark as open any bound it landed on.

    Later steps stop short of an open bound. Returns whether any bound was newly marked.
    """
    (lower, upper, is_open), is_found = state.bounds, False
    for i in range(trials.shape[1]):
        is_on_bound = trials[trial_index, i] in (lower[member, i], upper[member, i])
        if (
            is_on_bound
            and trials[trial_index, i] != state.theta[member, i]
            and not is_open[member, i]
        ):
            is_open[member, i] = is_found = True
    return is_found


@inlined
def _accept_trial(
    state: _State, member: int, trials: np.ndarray, there: QuadraticModel, trial_index: int
) -> None:
    """Move one search to its trial point, and copy in the objective and derivatives there."""
    here, scale, memory = state.here, state.scale, state.memory[member]
    memory.last_log_det, here.value[member] = memory.log_det, there.value[trial_index]
    state.iterations[member] += 1
    for i in range(trials.shape[1]):
        state.theta[member, i] = trials[trial_index, i]
        here.gradient[member, i] = there.gradient[trial_index, i]
        scale[member, i] = max(_SCALE_MEMORY * scale[member, i], there.scoring[trial_index, i, i])
        for j in range(trials.shape[1]):
            here.information[member, i, j] = there.information[trial_index, i, j]
            here.scoring[member, i, j] = there.scoring[trial_index, i, j]
