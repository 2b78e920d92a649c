"""Degrees of freedom for a fit whose noise level is estimated.

For a linear field in Gaussian noise, with n readings and p parameters, the correction is exact: the
variance grows by n / (n - p), intervals follow Student's t and regions follow F. Any other model
gets the n and p that match it. n follows from how well the noise settings fix the variance of the
estimate (Satterthwaite), and p from how far maximum likelihood biases them (Cox and Reid).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, fdtri

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.levenberg_marquardt import Maxima
from pfield.engine.problem.objective import Objective

# To differentiate, a setting is moved by this share of itself. A setting that can be zero is moved
# by this share of its standard error.
_STEP = 0.01
# This many degrees of freedom count as infinite.
MANY = 1e9
# Beyond this probability, a calibration score is extrapolated in proportion to the F statistic. The
# likelihood ratio itself would level off, because the estimated noise level grows to absorb a wrong
# field.
_KNEE = 0.95
# The settings of shared errors often lie on a flat ridge, where the delta method overstates their
# uncertainty. So the variance of their logarithms is capped at that of a sigma from one reading.
_MOST_LOG_VARIANCE = 0.5


class SmallSampleCorrection(NamedTuple):
    """The effective n (`readings`) and n - p (`degrees`), shaped ([event,] parameter).

    `power` is 2 for a scale such as sigma, whose square is chi-squared. It is -2 for a scale that
    shrinks the noise, and 0 for any other parameter. `cluster_degrees` is NaN unless the errors are
    sandwich errors. Intervals end at `lower` and `upper`.
    """

    readings: np.ndarray
    degrees: np.ndarray
    power: np.ndarray
    cluster_degrees: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def none(cls, shape: Any) -> "SmallSampleCorrection":
        """The correction that leaves normal intervals as they are."""
        return cls(*(np.full(shape, v) for v in (MANY, MANY, 0.0, np.nan, -np.inf, np.inf)))

    def take(self, index: Any) -> "SmallSampleCorrection":
        return SmallSampleCorrection(*(part[index] for part in self))

    @property
    def widening(self) -> np.ndarray:
        """The factor by which each standard error grows."""
        return np.sqrt(self.readings / self.degrees)

    def pooled(self, indices: Sequence[int]) -> tuple[float, float]:
        """One n and one n - p for several parameters: their harmonic means."""
        count, degrees = (1 / np.mean(1 / part[list(indices)]) for part in self[:2])
        return count, degrees

    def cutoff(
        self, indices: Sequence[int], probability: float, side: int, temperature: float
    ) -> float:
        """How far the log-likelihood falls at the edge of a region of these parameters."""
        count, degrees = self.pooled(indices)
        size, power = len(indices), self.power[indices[0]]
        if size == 1 and power:
            variance_grows = side * power > 0
            tail = (1 + probability) / 2 if variance_grows else (1 - probability) / 2
            ratio = chdtri(degrees, tail) / count
            if (ratio < 1) != variance_grows:
                return 0.0  # the estimate is so biased that the exact interval excludes it
            return temperature * float(count / 2 * (ratio - 1 - np.log(ratio)))
        score = temperature * chdtri(size, 1 - probability)
        if degrees > MANY / 10:
            return float(score) / 2
        knee = min(score, chdtri(size, 1 - _KNEE))
        statistic = fdtri(size, degrees, chdtr(size, knee)) * score / knee
        if temperature >= 1:  # a widened region is never smaller than a correct model's
            statistic = max(statistic, fdtri(size, degrees, probability))
        return float(count / 2 * np.log1p(size * statistic / degrees))

    def score(self, indices: Sequence[int], deficit: float) -> float:
        """The chi-squared value that is as rare as this fall in the log-likelihood."""
        (count, degrees), size = self.pooled(indices), len(indices)
        if degrees > MANY / 10:
            return 2 * deficit
        statistic = np.expm1(min(2 * deficit / count, 100)) * degrees / size
        knee = min(statistic, fdtri(size, degrees, _KNEE))
        return float(chdtri(size, fdtrc(size, degrees, knee)) * statistic / knee) if knee else 0.0


class NoiseSensitivity(NamedTuple):
    """How the covariance of the estimate depends on the estimated noise settings.

    `changed[setting]` is what `covariance` becomes when that setting moves by its `step`. A scale
    moves in its logarithm, and any other setting in standard errors. `setting_covariance` and
    `bias` describe the settings' estimates in those units. Arrays may have a first axis of events.
    """

    covariance: np.ndarray
    changed: np.ndarray
    step: np.ndarray
    setting_covariance: np.ndarray
    bias: np.ndarray

    def take(self, index: Any) -> "NoiseSensitivity":
        return NoiseSensitivity(*(part[index] for part in self))

    @far_from_optimum()
    def readings_and_degrees(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """n and n - p for functions whose gradients are shaped ([event,] function, parameter)."""
        before = (gradients @ self.covariance * gradients).sum(axis=-1)
        each = gradients[..., None, :, :]
        after = (each @ self.changed * each).sum(axis=-1)
        slopes = np.log(after.mT / before[..., None]) / self.step[..., None, :]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        log_variance = (slopes @ self.setting_covariance * slopes).sum(axis=-1)
        count = np.clip(2 / np.abs(log_variance), 1, MANY)
        used = np.maximum(-(slopes * self.bias[..., None, :]).sum(axis=-1), 0) * count
        return count, np.maximum(count - used, 1)


def small_sample_correction(
    objective: Objective, best: Maxima, covariance: np.ndarray, is_known: np.ndarray
) -> tuple[SmallSampleCorrection, NoiseSensitivity | None, np.ndarray]:
    """Compute each event's correction, treating the settings that `is_known` marks as exact.

    Also returns the covariance's sensitivity to the settings, and a mask of the events whose field
    can pass through every reading.
    """
    problem, theta = objective.problem, best.theta
    lower, upper = problem.space.search_bounds
    correction = SmallSampleCorrection.none(theta.shape)._replace(lower=lower, upper=upper)
    is_setting, events = problem.graph.is_setting, np.arange(len(theta))
    settings, others = np.flatnonzero(is_setting), np.flatnonzero(~is_setting)
    if not settings.size:
        return correction, None, np.zeros(len(theta), bool)

    is_scale = (lower[:, settings] >= 0) & (theta[:, settings] > 0)
    setting_covariance = _setting_covariance(
        objective, best, covariance, settings, is_known[:, settings]
    )
    unit = np.where(
        is_scale, theta[:, settings], np.sqrt(np.diagonal(setting_covariance, axis1=1, axis2=2))
    )
    setting_covariance = np.nan_to_num(setting_covariance / unit[:, None] / unit[..., None])
    uncertainty, unit = np.diagonal(setting_covariance, axis1=1, axis2=2), np.nan_to_num(unit)
    if problem.has_shared_errors:
        variances, directions = np.linalg.eigh(setting_covariance)
        setting_covariance = (
            directions * np.minimum(variances, _MOST_LOG_VARIANCE)[:, None] @ directions.mT
        )

    def information_at(point: np.ndarray) -> np.ndarray:
        return np.nan_to_num(objective(point, events).scoring[block], posinf=0, neginf=0)

    # Recompute the information. The optimiser's copy is from before its last step, and would spoil
    # the finite differences.
    block = np.ix_(events, others, others)
    information = information_at(theta)
    inverse = _inverse(information)
    rank = np.einsum("lij,lij->l", inverse, information)
    unchanged = np.zeros_like(covariance)
    unchanged[block], unchanged[:, settings, settings] = inverse, uncertainty * unit**2
    changed = np.repeat(unchanged[:, None], len(settings), axis=1)
    step = np.where(theta[:, settings] < upper[:, settings], _STEP, -_STEP)
    # The derivative of the covariance's log-determinant in each setting.
    log_det_slope = np.zeros(unit.shape)
    for place, index in enumerate(settings if others.size else ()):
        moved = theta.copy()
        moved[:, index] += (unit * np.where(is_scale, np.expm1(step), step))[:, place]
        moved_information = information_at(moved)
        changed[:, place][block] = _inverse(moved_information)
        ratio = np.einsum("lij,lij->l", inverse, moved_information) / rank
        log_det_slope[:, place] = -rank * np.log(ratio) / step[:, place]
    log_det_slope = np.nan_to_num(log_det_slope, posinf=0, neginf=0)
    bias = -np.einsum("lab,lb->la", setting_covariance, log_det_slope) / 2
    power = np.where(log_det_slope < 0, -2.0, 2.0) * is_scale
    changed[:, np.arange(len(settings)), settings, settings] *= np.exp(power * step)

    sensitivity = NoiseSensitivity(unchanged, changed, step, setting_covariance, bias)
    count, degrees = sensitivity.readings_and_degrees(np.eye(len(is_setting))[others])
    correction.readings[:, others], correction.degrees[:, others] = count, degrees
    count = np.where(is_scale, np.fmin(0.5 / uncertainty, MANY), MANY)
    degrees = np.maximum(count - np.maximum(-power * bias, 0) * count, np.minimum(count, 1))
    correction.readings[:, settings], correction.degrees[:, settings] = count, degrees
    correction.power[:, settings] = np.where(count < MANY, power, 0)
    rows = sum(chain.events.count for chain in problem.chains)
    is_saturated = (
        (rows < rank + 0.5) & (log_det_slope != 0).any(axis=1) & (not objective.other_terms)
    )
    return correction, sensitivity, is_saturated


def _setting_covariance(
    objective: Objective,
    best: Maxima,
    covariance: np.ndarray,
    settings: np.ndarray,
    is_known: np.ndarray,
) -> np.ndarray:
    """The covariance of the noise settings.

    A setting on a bound is uncertain but has no observed standard error, so the expected
    information is used in that case.
    """
    setting_covariance = covariance[:, settings][:, :, settings]
    lacking = (
        ~((np.diagonal(setting_covariance, axis1=1, axis2=2) > 0) | is_known).all(axis=1)
        & best.converged
    )
    if (events := np.flatnonzero(lacking)).size:
        theta = best.theta[events]
        information = objective.problem.approximate_information(theta, events)
        information += sum(term(theta, 2).scoring for term in objective.other_terms)
        information = np.nan_to_num(information[:, settings][:, :, settings], posinf=0, neginf=0)
        is_informed = (np.diagonal(information, axis1=1, axis2=2) > 0) & (theta[:, settings] != 0)
        is_informed &= ~is_known[events]
        setting_covariance[events] = (
            _inverse(information) * is_informed[:, None] * is_informed[..., None]
        )
    return setting_covariance


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses, with a small ridge so that undetermined parameters do no harm."""
    scaled, root = unit_diagonal(matrices)
    inverse = np.linalg.inv(np.nan_to_num(scaled) + 1e-11 * np.eye(root.shape[-1]))
    return inverse / root[:, None] / root[..., None]
