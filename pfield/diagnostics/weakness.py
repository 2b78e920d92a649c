"""Parameters that the readings determine, but so loosely that their intervals say little.

A parameter that must be positive is judged by its logarithm. So a model gets the same verdict
whether it is written in a power, in its logarithm or in its reciprocal.
"""

from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from pfield.diagnostics.degeneracy import Assessment
from pfield.diagnostics.profile_search import ROUGH, objective_around
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.inference.estimation.result import Fit, width_of

# Each standard error is recomputed at points this many standard errors from the estimate.
_PROBES = np.array([-2.0, -1.0, 1.0, 2.0])
# A standard error is unreliable if it grows by the first factor or shrinks by the second at one of
# those points.
_GROWS, _SHRINKS = 4.0, 25.0
# The log-likelihood counts as quadratic if its fall at the outermost of those points is within this
# factor of what the information predicts.
_QUADRATIC = 1.6
# If a standard error grows by this factor, the profile is followed outwards to check that it falls
# below the cut-off.
_SUSPECT = 1.3
# The profile is checked at these multiples of the standard error. An interval that extends past the
# last one is treated as unbounded.
_WALK = 3.0, 6.0, 12.0, 25.0, 50.0, 100.0
# An interval is also treated as unbounded if it reaches a bound that is more than this many times
# as far away as the end of Student's interval.
_FAR_BOUND = 3.0
# A logarithm is moved by at most this much at a time.
_MOST_LOG_STEP = 10.0
# If a parameter's standard error is more than this many times its value, a regression on the log
# scale would move it wildly. It is then moved on the linear scale, unless its correlation with the
# probed parameter is at least `_RIDGE`.
_MOST_LOG_ERROR, _RIDGE = 2.0, 0.95


class Weakness:
    """Tests for weakly determined parameters.

    They work on each parameter's "judged scale". That is its logarithm if it must be positive and
    is not a position, and otherwise the parameter itself.
    """

    def __init__(self, assessment: Assessment, fit: Fit | None) -> None:
        self._assessment, self._fit, problem = assessment, fit, assessment.problem
        self._theta, (lower, upper) = assessment.theta, problem.space.bounds
        is_position = np.isin(problem.names, problem.positions.names) | (assessment.extent >= 0)
        # A parameter on its lower bound is treated like a zero, so it stays on the linear scale.
        self._is_log = (lower >= 0) & (self._theta > lower) & ~is_position
        self._bounds = self._offsets(lower), self._offsets(upper)
        unit = self._unit(self._theta)
        self._covariance = cramer_rao(assessment.matrix("received")) / np.outer(unit, unit)
        self._errors = np.sqrt(np.diag(self._covariance))
        self._is_judged = np.isfinite(self._errors) & ~assessment.set_apart

    def _unit(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each parameter with respect to its judged scale."""
        return np.where(self._is_log, theta, 1)

    @far_from_optimum()
    def _offsets(self, theta: np.ndarray) -> np.ndarray:
        """How far these values are from the estimate, on the judged scales."""
        return np.where(self._is_log, np.log(theta / self._theta), theta - self._theta)

    @far_from_optimum()
    def _values(self, offsets: np.ndarray) -> np.ndarray:
        return np.where(self._is_log, self._theta * np.exp(offsets), self._theta + offsets)

    @far_from_optimum()
    def _along(self, indices: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """Offsets at which each indexed parameter has moved by a multiple of its error.

        The other parameters follow it as they would in a profile.
        """
        slopes = self._covariance[indices] / self._errors[indices, None]
        offsets = multiples[:, None] * np.nan_to_num(slopes, posinf=0, neginf=0)
        is_vague = self._is_log & (self._errors > _MOST_LOG_ERROR)
        is_off_ridge = np.abs(slopes / self._errors) < _RIDGE
        offsets = np.where(is_vague & is_off_ridge, np.log1p(np.maximum(offsets, -0.9)), offsets)
        most = np.where(self._is_log, _MOST_LOG_STEP, np.inf)
        return np.clip(np.clip(offsets, -most, most), *(0.9 * side for side in self._bounds))

    @cached_property
    def _is_lost(self) -> np.ndarray:
        """A mask of the coordinates whose 95% interval is wider than half the network."""
        return 3.92 * self._errors > self._assessment.extent / 2

    @cached_property
    @far_from_optimum()
    def _is_quadratic(self) -> np.ndarray:
        """Mark the parameters along which the log-likelihood falls as the information predicts.

        Their standard errors cannot change much near the estimate, and this test is much quicker
        than recomputing the errors.
        """
        is_quadratic, indices = np.zeros_like(self._is_log), np.flatnonzero(self._is_judged)
        if self._fit is None or not indices.size:
            return is_quadratic
        offsets = self._along(np.tile(indices, 2), np.repeat(_PROBES[[0, -1]], len(indices)))
        moves = offsets * self._unit(self._theta)
        predicted = (moves @ self._assessment.matrix("received") * moves).sum(axis=1) / 2
        fall = self._fit.loglik - objective_around(self._fit).values(self._values(offsets))
        is_close = np.abs(np.log(fall / predicted)) < np.log(_QUADRATIC)
        is_quadratic[indices] = is_close.reshape(2, -1).all(axis=0)
        return is_quadratic

    @cached_property
    @far_from_optimum()
    def _ratios(self) -> np.ndarray:
        """The standard errors at the probe points, divided by those at the estimate.

        The shape is (parameter that was moved, probe, parameter whose error is measured).
        """
        size, problem = len(self._theta), self._assessment.problem
        probes = _PROBES[[0, -1]] if problem.effort.is_slow else _PROBES
        ratios = np.ones((size, len(probes), size))
        needs_all = self._is_lost.any() and not problem.effort.is_slow
        moved = np.flatnonzero(self._is_judged & (needs_all | ~self._is_quadratic))
        if moved.size:
            offsets = self._along(np.repeat(moved, len(probes)), np.tile(probes, len(moved)))
            points = np.vstack([self._values(offsets), self._theta])
            errors = self._assessment.errors_at(points) / self._unit(points)
            found = (errors[:-1] / errors[-1]).reshape(len(moved), len(probes), size)
            ratios[moved] = np.where(np.isnan(found), 1, found)
        return ratios

    def by_information(self) -> np.ndarray:
        """Mark the poorly located coordinates, and other parameters whose error is unstable."""
        ratios = np.einsum("iki->ik", self._ratios)
        is_unstable = ((ratios > _GROWS) | (ratios < 1 / _SHRINKS)).any(axis=1)
        # A parameter is also weak if moving it within its interval greatly increases the error of a
        # poorly located position, because the source then almost vanishes.
        is_unstable |= (self._ratios[..., self._is_lost] > _GROWS).any(axis=(1, 2))
        is_vague = np.where(np.isnan(self._assessment.extent), is_unstable, self._is_lost)
        widths = np.where(self._is_log, self._bounds[1] - self._bounds[0], self._assessment.widths)
        return (is_vague | (self._errors > widths)) & self._is_judged

    @far_from_optimum()
    def by_profile(self, among: np.ndarray) -> np.ndarray:
        """Which of the parameters `among` have an unbounded 95% profile interval."""
        assert self._fit is not None
        fit, problem, width = self._fit, self._assessment.problem, width_of(self._fit)
        is_suspect = (np.einsum("iki->ik", self._ratios) > _SUSPECT).any(axis=1)
        if not problem.effort.is_slow:
            is_suspect |= np.isinf(self._bounds[1] - self._bounds[0])
        suspects = np.flatnonzero(among & is_suspect & self._is_judged)
        index, side = np.tile(suspects, 2), np.repeat([-1, 1], len(suspects))
        alone, correction = width.of_model_alone(), width.correction
        cutoff = np.array(
            [alone.cutoff([problem.names[i]], 0.95, s) for i, s in zip(index, side, strict=True)]
        )
        # The distance to the bound, in standard errors.
        room = np.abs(np.where(side < 0, *(b[index] for b in self._bounds))) / self._errors[index]
        reach = (stdtrit(correction.degrees, 0.975) * correction.widening)[index]
        is_open = room > np.minimum(_FAR_BOUND * reach, _WALK[-1])

        objective, offsets = objective_around(fit), self._along(index, side * _WALK[0])
        for multiple in _WALK:
            if not (active := np.flatnonzero(is_open)).size:
                break
            # Each search starts on the line from the estimate through the last solution.
            target = side * np.minimum(multiple, room) * self._errors[index]
            target = np.where(self._is_log[index], np.clip(target, -100, 100), target)[active]
            is_fixed = index[active, None] == np.arange(len(self._theta))
            growth = target / offsets[active][is_fixed]
            tries = [offsets[active] * growth[:, None], offsets[active]]
            starts = self._values(np.where(is_fixed, target[:, None], tries))
            starts = np.clip(starts, *objective.problem.space.bounds).reshape(2 * len(active), -1)
            lower, upper = (
                np.where(np.tile(is_fixed, (2, 1)), starts, bound)
                for bound in objective.problem.space.bounds
            )
            evaluate = objective.over(np.zeros(len(starts), int))
            steps = 8 if problem.effort.is_slow else 40
            ends = maximize(evaluate, starts, (lower, upper), steps, tolerance=ROUGH)
            best = ends.quadratic.value.reshape(2, -1).argmax(axis=0) * len(active)
            best += np.arange(len(active))
            offsets[active] = np.nan_to_num(self._offsets(ends.theta[best]), neginf=-100)
            is_open[active] = fit.loglik - ends.quadratic.value[best] < cutoff[active]
        return np.isin(np.arange(len(among)), index[is_open])
