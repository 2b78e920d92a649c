"""Parameters that the readings determine, but so loosely that their intervals say little.

A parameter that must be positive is judged by its logarithm. So a model gets the same verdict
whether it is written in a power, in its logarithm or in its reciprocal.
"""

from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from pfield.diagnostics.degeneracy import Assessment
from pfield.diagnostics.profile_search import ROUGH_TOLERANCE, objective_around
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.inference.estimation.result import Fit, width_of

# To see whether the standard errors are stable, they are recomputed with each parameter moved by
# these multiples of its standard error.
_PROBES = np.array([-2.0, -1.0, 1.0, 2.0])
# A standard error is unreliable if it grows fourfold, or shrinks 25-fold, when its parameter is
# moved by up to two standard errors.
_MOST_GROWTH, _MOST_SHRINKAGE = 4.0, 25.0
# The log-likelihood counts as quadratic if its fall at two standard errors from the estimate is
# within this factor of what the Fisher information predicts.
_QUADRATIC_WITHIN = 1.6
# If a standard error grows by this factor when its parameter is moved, the parameter's profile is
# followed outwards, to check that its 95% interval has an end.
_SUSPECT_GROWTH = 1.3
# A profile is followed outwards to these distances from the estimate, in standard errors. An
# interval that extends past the last one is treated as unbounded.
_PROFILE_DISTANCES = 3.0, 6.0, 12.0, 25.0, 50.0, 100.0
# A profile interval is also treated as unbounded if it reaches the parameter's bound, and that
# bound is more than this many times as far from the estimate as the end of the usual t interval.
_FAR_BOUND = 3.0
# `_profile_offsets` moves a parameter's logarithm by at most this much.
_MOST_LOG_STEP = 10.0
# When one parameter is moved, the others are set to their linear regression on it. On the log
# scale, that would move a parameter wildly if its standard error is over _MOST_LOG_ERROR times its
# value. Such a parameter follows on the linear scale, unless its correlation with the moved one is
# at least _HIGH_CORRELATION.
_MOST_LOG_ERROR, _HIGH_CORRELATION = 2.0, 0.95


class Weakness:
    """Tests for weakly determined parameters.

    A parameter is tested on the log scale if it must be positive and is not a position, and
    otherwise on the linear scale. An *offset* is a distance from the estimate on that scale: a log
    ratio or a difference. `_errors` and `_covariance` are on the same scales.
    """

    def __init__(self, assessment: Assessment, fit: Fit | None) -> None:
        self._assessment, self._fit, problem = assessment, fit, assessment.problem
        self._theta, (lower, upper) = assessment.theta, problem.space.bounds
        # `extent` is the network's size along a position's axis, and NaN for any other parameter.
        is_position = np.isin(problem.names, problem.positions.names) | (assessment.extent >= 0)
        # A parameter on its lower bound is treated like a zero, so it stays on the linear scale.
        self._is_log = (lower >= 0) & (self._theta > lower) & ~is_position
        self._bound_offsets = self._to_offsets(lower), self._to_offsets(upper)
        derivative = self._scale_derivative(self._theta)
        self._covariance = cramer_rao(assessment.matrix("received")) / np.outer(
            derivative, derivative
        )
        self._errors = np.sqrt(np.diag(self._covariance))
        self._is_tested = np.isfinite(self._errors) & ~assessment.is_excluded

    def _scale_derivative(self, theta: np.ndarray) -> np.ndarray:
        """d theta / d offset: `theta` for a parameter tested on the log scale, and otherwise 1."""
        return np.where(self._is_log, theta, 1)

    @far_from_optimum()
    def _to_offsets(self, theta: np.ndarray) -> np.ndarray:
        """log(theta / estimate) for parameters on the log scale, and otherwise theta - estimate."""
        return np.where(self._is_log, np.log(theta / self._theta), theta - self._theta)

    @far_from_optimum()
    def _from_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """The parameter values at these offsets from the estimate. This inverts `_to_offsets`."""
        return np.where(self._is_log, self._theta * np.exp(offsets), self._theta + offsets)

    @far_from_optimum()
    def _profile_offsets(self, indices: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """Offsets from the estimate along the parameters' profiles, as the covariance predicts.

        In row k, parameter `indices[k]` has moved by `multiples[k]` standard errors, and the others
        are set to their linear regression on it. No parameter goes more than 90% of the way to a
        bound.
        """
        slopes = self._covariance[indices] / self._errors[indices, None]
        offsets = multiples[:, None] * np.nan_to_num(slopes, posinf=0, neginf=0)
        is_vague = self._is_log & (self._errors > _MOST_LOG_ERROR)
        is_weakly_correlated = np.abs(slopes / self._errors) < _HIGH_CORRELATION
        offsets = np.where(
            is_vague & is_weakly_correlated, np.log1p(np.maximum(offsets, -0.9)), offsets
        )
        longest = np.where(self._is_log, _MOST_LOG_STEP, np.inf)
        return np.clip(
            np.clip(offsets, -longest, longest), *(0.9 * side for side in self._bound_offsets)
        )

    @cached_property
    def _is_poorly_located(self) -> np.ndarray:
        """A mask of the source's coordinates whose 95% interval is wider than half the network."""
        return 3.92 * self._errors > self._assessment.extent / 2

    @cached_property
    @far_from_optimum()
    def _is_quadratic(self) -> np.ndarray:
        """Mark the parameters along which the log-likelihood falls as the information predicts.

        Their standard errors cannot change much near the estimate, and this test is much quicker
        than recomputing the errors.
        """
        is_quadratic, indices = np.zeros_like(self._is_log), np.flatnonzero(self._is_tested)
        if self._fit is None or not indices.size:
            return is_quadratic
        offsets = self._profile_offsets(
            np.tile(indices, 2), np.repeat(_PROBES[[0, -1]], len(indices))
        )
        moves = offsets * self._scale_derivative(self._theta)
        predicted = (moves @ self._assessment.matrix("received") * moves).sum(axis=1) / 2
        fall = self._fit.loglik - objective_around(self._fit).values(self._from_offsets(offsets))
        is_close = np.abs(np.log(fall / predicted)) < np.log(_QUADRATIC_WITHIN)
        is_quadratic[indices] = is_close.reshape(2, -1).all(axis=0)
        return is_quadratic

    @cached_property
    @far_from_optimum()
    def _error_ratios(self) -> np.ndarray:
        """The standard errors at points near the estimate, divided by those at the estimate.

        The shape is (parameter that was moved, distance that it was moved, parameter whose error is
        measured). The ratio is 1 where it was not computed, or is undefined.
        """
        size, problem = len(self._theta), self._assessment.problem
        probes = _PROBES[[0, -1]] if problem.effort.is_slow else _PROBES
        ratios = np.ones((size, len(probes), size))
        needs_all = self._is_poorly_located.any() and not problem.effort.is_slow
        moved = np.flatnonzero(self._is_tested & (needs_all | ~self._is_quadratic))
        if moved.size:
            offsets = self._profile_offsets(
                np.repeat(moved, len(probes)), np.tile(probes, len(moved))
            )
            points = np.vstack([self._from_offsets(offsets), self._theta])
            errors = self._assessment.errors_at(points) / self._scale_derivative(points)
            computed = (errors[:-1] / errors[-1]).reshape(len(moved), len(probes), size)
            ratios[moved] = np.where(np.isnan(computed), 1, computed)
        return ratios

    def by_information(self) -> np.ndarray:
        """A mask of the parameters that the Fisher information shows to be weakly determined.

        Those are the poorly located coordinates, other parameters whose standard error is unstable,
        and any whose standard error exceeds its whole range.
        """
        own_error_ratios = np.einsum("iki->ik", self._error_ratios)
        is_unstable = (
            (own_error_ratios > _MOST_GROWTH) | (own_error_ratios < 1 / _MOST_SHRINKAGE)
        ).any(axis=1)
        # A parameter is also weak if moving it within its interval greatly increases the error of a
        # poorly located position, because the source then almost vanishes.
        is_unstable |= (self._error_ratios[..., self._is_poorly_located] > _MOST_GROWTH).any(
            axis=(1, 2)
        )
        is_vague = np.where(np.isnan(self._assessment.extent), is_unstable, self._is_poorly_located)
        widths = np.where(
            self._is_log, self._bound_offsets[1] - self._bound_offsets[0], self._assessment.widths
        )
        return (is_vague | (self._errors > widths)) & self._is_tested

    @far_from_optimum()
    def by_profile(self, among: np.ndarray) -> np.ndarray:
        """A mask of the parameters, of those in `among`, whose 95% profile interval is unbounded.

        Only suspects are profiled: the parameters whose standard error grows away from the
        estimate, and those with an infinite range unless the likelihood is slow to evaluate.
        """
        assert self._fit is not None
        fit, problem, width = self._fit, self._assessment.problem, width_of(self._fit)
        is_suspect = (np.einsum("iki->ik", self._error_ratios) > _SUSPECT_GROWTH).any(axis=1)
        if not problem.effort.is_slow:
            is_suspect |= np.isinf(self._bound_offsets[1] - self._bound_offsets[0])
        suspects = np.flatnonzero(among & is_suspect & self._is_tested)
        # Each suspect is searched on both sides. Search k moves parameter `index[k]` in direction
        # `side[k]`.
        index, side = np.tile(suspects, 2), np.repeat([-1, 1], len(suspects))
        model_width, correction = width.of_model_alone(), width.correction
        cutoff = np.array(
            [
                model_width.cutoff([problem.names[i]], 0.95, s)
                for i, s in zip(index, side, strict=True)
            ]
        )
        # The distances to the parameter's bound and to the end of its t interval, in standard
        # errors. If the bound is near, the interval ends there at the latest. Otherwise it counts
        # as unbounded until the search below sees the profile fall past the cut-off.
        to_bound = (
            np.abs(np.where(side < 0, *(b[index] for b in self._bound_offsets)))
            / self._errors[index]
        )
        t_half_width = (stdtrit(correction.degrees, 0.975) * correction.widening)[index]
        is_unbounded = to_bound > np.minimum(_FAR_BOUND * t_half_width, _PROFILE_DISTANCES[-1])

        objective, offsets = (
            objective_around(fit),
            self._profile_offsets(index, side * _PROFILE_DISTANCES[0]),
        )
        for multiple in _PROFILE_DISTANCES:
            active = np.flatnonzero(is_unbounded)
            if not active.size:
                break
            # Each search has two starts: its last solution, and the point where the line from the
            # estimate through that solution reaches the new distance.
            target = side * np.minimum(multiple, to_bound) * self._errors[index]
            target = np.where(self._is_log[index], np.clip(target, -100, 100), target)[active]
            is_fixed = index[active, None] == np.arange(len(self._theta))
            growth = target / offsets[active][is_fixed]
            start_offsets = [offsets[active] * growth[:, None], offsets[active]]
            starts = self._from_offsets(np.where(is_fixed, target[:, None], start_offsets))
            starts = np.clip(starts, *objective.problem.space.bounds).reshape(2 * len(active), -1)
            lower, upper = (
                np.where(np.tile(is_fixed, (2, 1)), starts, bound)
                for bound in objective.problem.space.bounds
            )
            evaluate = objective.evaluator(np.zeros(len(starts), int))
            steps = 8 if problem.effort.is_slow else 40
            ends = maximize(evaluate, starts, (lower, upper), steps, tolerance=ROUGH_TOLERANCE)
            better_start = ends.quadratic.value.reshape(2, -1).argmax(axis=0)
            best = better_start * len(active) + np.arange(len(active))
            offsets[active] = np.nan_to_num(self._to_offsets(ends.theta[best]), neginf=-100)
            is_unbounded[active] = fit.loglik - ends.quadratic.value[best] < cutoff[active]
        return np.isin(np.arange(len(among)), index[is_unbounded])
