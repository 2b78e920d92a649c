"""Levenberg-Marquardt within bounds, for a whole batch at once. The objective never falls.

Each member starts with scoring (Gauss-Newton) steps, and uses the full Hessian once that predicts
the increase. The damping follows Nielsen's rule.
"""

from dataclasses import dataclass, replace

import numpy as np

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.optimize.step import propose
from pfield.engine.problem.objective import Evaluate

# Converged means within 1e-5 standard errors of the maximum ...
_TOLERANCE = 1e-10
# ... or within 1e-3 under shared errors, whose gradient has the tolerance of EP ...
SHARED_TOLERANCE = 1e-6
# ... or within 0.03 of them, where rounding hides any further gain.
STALLED_TOLERANCE = 1e-3
# A member that gains less than that in this many steps is diverging along a ridge.
_PATIENCE = 250
# As a share of the scoring matrix's diagonal: Marquardt's value for a start of fair quality.
_FIRST_DAMPING = 1e-3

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
    count, theta = len(start), start.copy()
    lower, upper = (np.broadcast_to(bound, theta.shape) for bound in bounds)
    here = evaluate(theta, np.arange(count))
    state = Maxima(theta, here, np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, int))
    damping, growth = np.full(count, _FIRST_DAMPING), np.full(count, 2.0)
    scale = np.diagonal(here.scoring, axis1=1, axis2=2).copy()
    use_newton, last_curvature = np.zeros(count, bool), np.full(count, np.nan)
    active, checkpoint = np.flatnonzero(is_usable(here)), here.value.copy()

    with far_from_optimum():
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
                # A last Newton step squares the error, and is too short to need evaluating.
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

            # Use the full Hessian once it predicts the increase better than scoring does.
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
