"""Climb an objective by Newton and scoring steps, in many lanes at once. It never falls."""

from dataclasses import dataclass, replace

import numpy as np

from pfield.inference.lanes import Local
from pfield.inference.objective import Evaluate
from pfield.inference.step import propose

# Converged means within 1e-5 standard errors of the maximum ...
_TOLERANCE = 1e-10
# ... or within 0.03 of them, where rounding hides any further gain.
STALLED_TOLERANCE = 1e-3
# A lane that gains no more than that in this many steps is running away along a ridge.
_PATIENCE = 250

# Each entry has the lanes that moved, their parameters and their objective.
History = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Climb:
    """Where each lane ended.

    `settled` says that the curvature barely changed over the last step. It does change on a
    slope that flattens out for ever, where a small gradient means nothing.
    """

    theta: np.ndarray
    local: Local
    converged: np.ndarray
    settled: np.ndarray
    iterations: np.ndarray

    def take(self, lanes: np.ndarray) -> "Climb":
        flags = self.converged[lanes], self.settled[lanes], self.iterations[lanes]
        return Climb(self.theta[lanes], self.local.take(lanes), *flags)

    def reordered(self, order: np.ndarray) -> "Climb":
        """With each lane's parameters taken in its row of `order`."""
        lanes, (value, gradient, *matrices) = np.arange(len(order))[:, None], self.local
        square = lanes[..., None], order[:, :, None], order[:, None, :]
        local = Local(value, gradient[lanes, order], *(matrix[square] for matrix in matrices))
        return replace(self, theta=self.theta[lanes, order], local=local)

    def extend(self, lanes: np.ndarray, further: "Climb") -> None:
        self.theta[lanes] = further.theta
        self.local.put(lanes, further.local)
        self.converged[lanes], self.settled[lanes] = further.converged, further.settled
        self.iterations[lanes] += further.iterations


def is_usable(local: Local) -> np.ndarray:
    with np.errstate(all="ignore"):
        total = (
            local.value
            + np.einsum("lij->l", local.information)
            + np.einsum("lii->l", local.scoring)
        )
        return np.isfinite(total + np.einsum("li->l", local.gradient))


def climb(
    evaluate: Evaluate,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    steps: int,
    *,
    tolerance: float = _TOLERANCE,
    history: History | None = None,
) -> Climb:
    """Take at most `steps` trial steps in each lane. Bounds may differ between lanes."""
    count, theta = len(start), start.copy()
    lower, upper = (np.broadcast_to(bound, theta.shape) for bound in bounds)
    here = evaluate(theta, np.arange(count))
    state = Climb(theta, here, np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, int))
    damping, growth = np.full(count, 1e-3), np.full(count, 2.0)
    scale = np.diagonal(here.scoring, axis1=1, axis2=2).copy()
    use_newton, last_curvature = np.zeros(count, bool), np.full(count, np.nan)
    active, checkpoint = np.flatnonzero(is_usable(here)), here.value.copy()

    with np.errstate(all="ignore"):
        for remaining in range(steps, -1, -1):
            at, penalty = here.take(active), damping[active, None] * scale[active]
            step = propose(
                theta[active], at, penalty, use_newton[active], lower[active], upper[active]
            )
            took_newton = use_newton[active] & np.isfinite(step.log_determinant)
            predicted = np.where(took_newton, step.newton_gain, step.scoring_gain)

            rounding = 2e-16 * np.abs(at.value)
            stalled = (damping[active] > 1e20) | ((damping[active] > 1) & (predicted <= rounding))
            if (steps - remaining) % _PATIENCE == _PATIENCE - 1:
                stalled |= at.value - checkpoint[active] < STALLED_TOLERANCE
                checkpoint[active] = at.value
            converged = step.decrement < np.where(stalled, STALLED_TOLERANCE, tolerance)
            if (ended := converged | stalled).any():
                settled = converged & (np.abs(step.log_determinant - last_curvature[active]) < 0.1)
                state.converged[active], state.settled[active] = converged, settled
                # The last Newton step squares the error, and is too short to need checking.
                done = active[settled]
                theta[done] = np.clip(theta[done] + step.newton[settled], lower[done], upper[done])
            if ended.all() or not remaining:
                break
            going = np.flatnonzero(~ended)
            active, trial = active[going], step.trial[going]

            there = evaluate(trial, active)
            gain = there.value - at.value[going]
            better = (gain > 0) & is_usable(there)
            moved = active[better]
            theta[moved] = trial[better]
            here.put(moved, there.take(better))
            state.iterations[moved] += 1
            last_curvature[moved] = step.log_determinant[going][better]
            diagonal = np.diagonal(there.scoring, axis1=1, axis2=2)[better]
            scale[moved] = np.maximum(0.8 * scale[moved], diagonal)
            if history is not None:
                history.append((moved, trial[better], there.value[better]))

            # Newton's model takes over once it foretells a gain well; damping follows the same.
            newton_miss = np.abs(gain - step.newton_gain[going])
            scoring_miss = np.abs(gain - step.scoring_gain[going])
            use_newton[active] = newton_miss <= np.minimum(0.5 * scoring_miss, 0.2 * np.abs(gain))
            ratio = gain / predicted[going]
            eased = np.where(ratio > 0.9, 0.1, np.clip(1 - (2 * ratio - 1) ** 3, 1 / 3, 2))
            damping[active] = np.maximum(damping[active], 1e-16) * np.where(
                better, eased, growth[active]
            )
            growth[active] = np.where(better, 2.0, 2 * growth[active])
    return state
