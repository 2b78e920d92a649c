"""Levenberg-Marquardt within bounds, for a whole batch at once. The objective never falls.

Each member starts with scoring (Gauss-Newton) steps, and uses the full Hessian once that predicts
the increase. The damping follows Nielsen's rule, and after an overshoot Fletcher's.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.compiler.jit import jit_in_place
from pfield.engine.optimize.step import Workspace, predicted_gains, propose
from pfield.engine.problem.objective import Evaluate

# Converged means within 1e-5 standard errors of the maximum ...
_TOLERANCE = 1e-10
# ... or within 1e-3 under shared errors, whose gradient has the tolerance of EP ...
SHARED_TOLERANCE = 1e-6
# ... or within 0.03 of them, where rounding hides any further gain.
STALLED_TOLERANCE = 1e-3
# A last Newton step squares the error, and is not evaluated. It may be 1e-4 standard errors long
# where the step before it, some hundred times as long, changed the Hessian by under 0.1%.
_LAST_STEP, _STEADY = 1e-8, 1e-3
# Along a ridge such a step can still be long, and leave the ridge. So its squared length is also
# limited in the errors that each parameter would have if the others were known.
_LAST_MOVE = 1e-2
# A member that gains under STALLED_TOLERANCE in this many steps is diverging along a ridge.
_PATIENCE = 250
# As a share of the scoring matrix's diagonal: Marquardt's value for a start of fair quality.
_FIRST_DAMPING = 1e-3
# A step that fails is cut by at most this factor at a time.
_MOST_OVERSHOOT = 4.0
# A step that fails after this many is a sign of a valley, and not of a poor start.
_FEW_STEPS = 4

# What each member remembers from one step to the next.
_DAMPING = "damping", "growth", "easing"
_PREDICTED = "gain", "newton_gain", "scoring_gain"
_PROGRESS = "checkpoint", "curvature", "last_curvature", "use_newton", "was_close"
_MEMORY = np.dtype([(name, float) for name in (*_DAMPING, *_PREDICTED, *_PROGRESS)])

# Each entry has the members that moved, their parameters and their objective.
History = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Maxima:
    """Where each member ended.

    `settled` says that the Hessian barely changed over the last step. It does change on the way
    to an asymptote, where a small gradient does not mean a maximum.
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
        """With each member's parameters taken in its row of `order`."""
        members, (value, gradient, *matrices) = np.arange(len(order))[:, None], self.quadratic
        square = members[..., None], order[:, :, None], order[:, None, :]
        quadratic = QuadraticModel(
            value, gradient[members, order], *(matrix[square] for matrix in matrices)
        )
        return replace(self, theta=self.theta[members, order], quadratic=quadratic)

    def extend(self, members: np.ndarray, further: "Maxima") -> None:
        self.theta[members] = further.theta
        self.quadratic.put(members, further.quadratic)
        self.converged[members], self.settled[members] = further.converged, further.settled
        self.iterations[members] += further.iterations


class _Walk(NamedTuple):
    """The state of every member. `scale` is the diagonal that the damping multiplies."""

    theta: np.ndarray
    here: QuadraticModel
    memory: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    converged: np.ndarray
    settled: np.ndarray
    iterations: np.ndarray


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
    tolerance: float = _TOLERANCE,
    history: History | None = None,
) -> Maxima:
    """Take at most `steps` trial steps in each member. Bounds may differ between members."""
    count, (theta, lower, upper) = len(start), np.empty((3, *start.shape))
    theta[:], (lower[:], upper[:]) = start, bounds
    here = _contiguous(evaluate(theta, np.arange(count)))
    state = Maxima(theta, here, np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, int))
    memory, scale = np.zeros(count, _MEMORY), here.scoring.diagonal(0, 1, 2).copy()
    memory["damping"], memory["growth"] = _FIRST_DAMPING, 2
    memory["checkpoint"], memory["last_curvature"] = here.value, np.nan
    active, work = np.flatnonzero(is_usable(here)), Workspace.for_matrices(here.scoring)
    walk = _Walk(
        theta, here, memory, scale, lower, upper, state.converged, state.settled, state.iterations
    )

    for step in range(steps + 1):
        trials, is_due = np.empty((len(active), theta.shape[1])), (step + 1) % _PATIENCE == 0
        count = _propose_trials(walk, active, trials, tolerance, is_due, work)
        if not count or step == steps:
            break
        active, trials, is_better = active[:count], trials[:count], np.empty(count, bool)
        there = _contiguous(evaluate(trials, active))
        _take_gains(walk, active, trials, there, is_better)
        if history is not None:
            history.append((active[is_better], trials[is_better], there.value[is_better]))
    return state


def _contiguous(quadratic: QuadraticModel) -> QuadraticModel:
    """Numba would compile again for any other kind of array."""
    return QuadraticModel(*map(np.ascontiguousarray, quadratic))


@jit_in_place
def _propose_trials(
    walk: _Walk,
    active: np.ndarray,
    trials: np.ndarray,
    tolerance: float,
    is_due: bool,
    work: Workspace,
) -> int:
    """The number of members that go on. They move to the front of `active`, with their `trials`."""
    theta, here, memory, scale, lower, upper, converged, settled, _ = walk
    size, count, bounds = theta.shape[1], 0, (lower, upper)
    for member in active:
        own, value = memory[member], here.value[member]
        for i in range(size):
            work.penalty[i] = own.damping * scale[member, i]
        decrement, own.curvature = propose(member, theta, here, bounds, own.use_newton > 0, work)
        own.newton_gain, own.scoring_gain = predicted_gains(member, theta, here, work.trial)
        took_newton = own.use_newton > 0 and np.isfinite(own.curvature)
        own.gain = own.newton_gain if took_newton else own.scoring_gain
        is_stalled = own.damping > 1e20 or (own.damping > 1 and own.gain <= 2e-16 * abs(value))
        if is_due:
            is_stalled |= value - own.checkpoint < STALLED_TOLERANCE
            own.checkpoint = value
        converged[member] = decrement < (STALLED_TOLERANCE if is_stalled else tolerance)
        change, move = abs(own.curvature - own.last_curvature), 0.0
        for i in range(size):
            move += here.scoring[member, i, i] * work.newton[i] ** 2
        is_short = decrement < _LAST_STEP and move < _LAST_MOVE
        converged[member] |= is_short and change < _STEADY
        settled[member] = converged[member] and change < 0.1
        # One more step tells a curved valley, where the Hessian then settles, from an asymptote.
        # A search with a looser tolerance gives no error bars, and need not know.
        is_done = converged[member] and (tolerance != _TOLERANCE or own.was_close > 0)
        own.was_close = converged[member]
        if settled[member]:
            here.value[member] += decrement / 2 if is_short else 0.0
            for i in range(size if move < _LAST_MOVE else 0):
                moved = max(theta[member, i] + work.newton[i], lower[member, i])
                theta[member, i] = min(moved, upper[member, i])
        elif not (is_done or is_stalled):
            for i in range(size):
                trials[count, i] = work.trial[i]
            active[count], count = member, count + 1
    return count


@jit_in_place
def _take_gains(
    walk: _Walk,
    active: np.ndarray,
    trials: np.ndarray,
    there: QuadraticModel,
    is_better: np.ndarray,
) -> None:
    """Move to each trial that gains, mark it in `is_better`, and adapt the damping."""
    (theta, here, memory, scale), size = walk[:4], trials.shape[1]
    for place, member in enumerate(active):
        own, total = memory[member], there.value[place]
        gain, slope, length = total - here.value[member], 0.0, 0.0
        for i in range(size):
            move = trials[place, i] - theta[member, i]
            slope += here.gradient[member, i] * move
            length += scale[member, i] * move * move
            total += there.gradient[place, i] + there.scoring[place, i, i]
            for j in range(size):
                total += there.information[place, i, j]
        # Use the full Hessian once it predicts the increase better than scoring does.
        miss = abs(gain - own.newton_gain)
        own.use_newton = miss <= 0.5 * abs(gain - own.scoring_gain) and miss <= 0.2 * abs(gain)
        is_better[place] = gain > 0 and np.isfinite(total)

        # The damping that would have ended the step at the top of a parabola along it.
        overshoot = min(2 * (1 - gain / slope), _MOST_OVERSHOOT) if np.isfinite(total) else 2.0
        damping, ratio = max(own.damping, 1e-16), gain / own.gain
        braked = damping + (overshoot - 1) * slope / length if slope > 0 and length > 0 else 0.0
        if not is_better[place]:
            own.damping, own.growth = max(damping * own.growth, braked), 2 * own.growth
            # In a curved valley, easing the damping fast only brings the next failure.
            own.easing = 0.4 if walk.iterations[member] > _FEW_STEPS else own.easing
            continue
        eased = 0.02 if abs(ratio - 1) < 0.05 else 0.1 if ratio > 0.9 else 1 - (2 * ratio - 1) ** 3
        own.damping = damping * max(eased, own.easing) if ratio > 0.4 else max(damping, braked)
        own.growth, own.last_curvature, own.easing = 2.0, own.curvature, own.easing**1.5

        here.value[member] = there.value[place]
        walk.iterations[member] += 1
        for i in range(size):
            theta[member, i], here.gradient[member, i] = trials[place, i], there.gradient[place, i]
            scale[member, i] = max(0.8 * scale[member, i], there.scoring[place, i, i])
            for j in range(size):
                here.information[member, i, j] = there.information[place, i, j]
                here.scoring[member, i, j] = there.scoring[place, i, j]
