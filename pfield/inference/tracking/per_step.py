"""Parameters that take a new value at each time, such as the moment at which a sound was made."""

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# The limits of the maximiser. From least-squares starting values, `_STEPS` steps reach the maximum
# to within a tenth of a standard error.
_STEPS, _TOLERANCE = 8, 1e-2


class PerStep:
    """Estimates the parameters that take a new value at each time, which `is_new` marks.

    `problem` has one event for each time. The filter maximises the likelihood over these
    parameters. If each is merely added to the field, that is the same as integrating it out, up to
    a factor that does not depend on the position.
    """

    def __init__(self, problem: Problem, is_new: np.ndarray) -> None:
        self._problem, self._is_new = problem, is_new
        self._starts = StartingValues(Objective(problem), seed=0) if is_new.any() else None

    def maximized(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Maximise the likelihood over the per-step parameters, in each row of `theta`.

        Each row is a parameter vector, and `events` gives its time step. Returns the updated rows.
        """
        return theta if self._starts is None else self._maxima(theta, events).theta

    def drawn(self, theta: np.ndarray, events: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`theta`, with the per-step parameters drawn from their normal approximation.

        Using their best values instead would make the noise seem too small.
        """
        if self._starts is None:
            return theta
        best, new = self._maxima(theta, events), np.flatnonzero(self._is_new)
        information = best.quadratic.information[:, new][..., new]
        precisions, directions = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        steps = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
        steps = np.where(precisions > 0, steps, 0)
        lower, upper = (side[:, new] for side in self._problem.space.bounds_of(events))
        moved = best.theta[:, new] + np.einsum("lij,lj->li", directions, steps)
        best.theta[:, new] = np.clip(moved, lower, upper)
        return best.theta

    def remaining(self, information: np.ndarray) -> np.ndarray:
        """Each time step's Fisher information about the path and the constant parameters.

        The parameters that are estimated afresh at each step are nuisance parameters, so they are
        eliminated from `information` by a Schur complement.
        """
        if self._starts is None:
            return information
        cross = information[..., self._is_new]
        return information - cross @ np.linalg.pinv(cross[:, self._is_new]) @ cross.mT

    def _maxima(self, theta: np.ndarray, events: np.ndarray) -> Maxima:
        assert self._starts is not None
        is_held = np.broadcast_to(~self._is_new, theta.shape)
        lower, upper = np.where(is_held, theta, self._problem.space.bounds_of(events))
        start = self._starts.refine(np.clip(theta, lower, upper), events, is_held)
        evaluate = self._starts.objective.evaluator(events)
        return maximize(evaluate, start, (lower, upper), _STEPS, tolerance=_TOLERANCE)
