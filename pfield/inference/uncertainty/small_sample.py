"""Degrees of freedom for a fit whose noise level is estimated.

For a linear field in Gaussian noise, with n readings and p parameters, the correction is exact: the
variance grows by n / (n - p), intervals follow Student's t and regions follow F. Any other model is
given an effective n and p. The effective n follows from the uncertainty that estimating the noise
causes in the estimate's variance (Satterthwaite). The effective p follows from the bias of maximum
likelihood in the noise's parameters (Cox and Reid).

A "setting" is a parameter of the noise, quantizer, channel or shared errors, and not of the field.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, fdtri

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.levenberg_marquardt import Maxima
from pfield.engine.problem.objective import Objective

# The finite-difference step in a parameter of the errors, such as sigma. For a positive scale it is
# a fraction of the value, and otherwise a fraction of the standard error.
_STEP = 0.01
# A number of degrees of freedom that is treated as infinite.
MANY = 1e9
# A calibration compares likelihood ratios on a chi-squared scale. The conversion from the F
# statistic is exact up to this quantile of the F distribution. Beyond that, the chi-squared value
# is taken to be proportional to the statistic. The exact conversion would level off, because the
# estimated noise level grows to absorb the misfit of a wrong field.
_KNEE = 0.95
# The parameters of shared errors, such as a correlation length, often lie on a flat ridge, where
# the delta method overstates their uncertainty. So the variance of their logarithms is capped at
# this, which is the variance of log(sigma) when sigma is estimated from one reading.
_MOST_LOG_VARIANCE = 0.5


class SmallSampleCorrection(NamedTuple):
    """The degrees of freedom behind each parameter's confidence interval.

    Each array has an entry for each parameter, and may have a first axis of events. `readings` is
    the effective number of readings n, and `degrees` the effective n - p. `power` is the power of
    the parameter to which the noise's variance is proportional: 2 for a scale such as sigma, -2 for
    a scale that shrinks the noise, and 0 for any other parameter. `cluster_degrees` is the degrees
    of freedom of sandwich errors, and NaN for other errors. `lower` and `upper` are the parameter's
    bounds, at which its interval is cut off.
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
        """The harmonic means of `readings` and of `degrees` over the parameters `indices`."""
        count, degrees = (1 / np.mean(1 / part[list(indices)]) for part in self[:2])
        return count, degrees

    def cutoff(
        self, indices: Sequence[int], probability: float, side: int, temperature: float
    ) -> float:
        """How far the log-likelihood falls at the edge of a region of the parameters `indices`.

        `temperature` is a calibration's factor on the chi-squared cut-off. `side` matters only for
        a single noise scale: it is -1 for the end below the estimate, and 1 for the end above it.
        """
        readings, degrees = self.pooled(indices)
        size, power = len(indices), self.power[indices[0]]
        if size == 1 and power:
            # A noise scale has the exact interval of a variance, from the chi-squared distribution.
            variance_grows = side * power > 0
            tail = (1 + probability) / 2 if variance_grows else (1 - probability) / 2
            ratio = chdtri(degrees, tail) / readings
            if (ratio < 1) != variance_grows:
                return 0.0  # the estimate is so biased that the exact interval excludes it
            return temperature * float(readings / 2 * (ratio - 1 - np.log(ratio)))
        chi_squared = temperature * chdtri(size, 1 - probability)
        if degrees > MANY / 10:
            return float(chi_squared) / 2
        # Convert to the F statistic with the same p-value, and then to a fall in log-likelihood.
        knee = min(chi_squared, chdtri(size, 1 - _KNEE))
        f_statistic = fdtri(size, degrees, chdtr(size, knee)) * chi_squared / knee
        if temperature >= 1:  # a widened region is never smaller than a correct model's
            f_statistic = max(f_statistic, fdtri(size, degrees, probability))
        return float(readings / 2 * np.log1p(size * f_statistic / degrees))

    def score(self, indices: Sequence[int], deficit: float) -> float:
        """Convert a fall of `deficit` in the profile log-likelihood to a chi-squared value.

        The profile is that of the parameters `indices`. The result has the same p-value as the fall
        has in an F test. With a known noise level, it is twice the fall.
        """
        (readings, degrees), size = self.pooled(indices), len(indices)
        if degrees > MANY / 10:
            return 2 * deficit
        f_statistic = np.expm1(min(2 * deficit / readings, 100)) * degrees / size
        knee = min(f_statistic, fdtri(size, degrees, _KNEE))
        return float(chdtri(size, fdtrc(size, degrees, knee)) * f_statistic / knee) if knee else 0.0


class NoiseSensitivity(NamedTuple):
    """How the estimate's covariance depends on the parameters of the errors ("settings").

    `changed[k]` is what `covariance` becomes when setting k moves by `step[k]`. The step is in the
    logarithm of a scale, and in standard errors of any other setting. `setting_covariance` and
    `bias` are the covariance and the bias of the settings' estimates, in those same units. Arrays
    may have a first axis of events.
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
        """The effective n and n - p for each of some functions of the parameters.

        Their `gradients` are shaped ([event,] function, parameter).
        """
        variance = (gradients @ self.covariance * gradients).sum(axis=-1)
        by_setting = gradients[..., None, :, :]
        changed_variance = (by_setting @ self.changed * by_setting).sum(axis=-1)
        # The derivative of each function's log-variance with respect to each setting.
        slopes = np.log(changed_variance.mT / variance[..., None]) / self.step[..., None, :]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        variance_of_log = (slopes @ self.setting_covariance * slopes).sum(axis=-1)
        # The logarithm of a variance from n readings has a variance of about 2 / n, and fitting p
        # parameters biases it by about -p / n.
        readings = np.clip(2 / np.abs(variance_of_log), 1, MANY)
        parameters = np.maximum(-(slopes * self.bias[..., None, :]).sum(axis=-1), 0) * readings
        return readings, np.maximum(readings - parameters, 1)


def small_sample_correction(
    objective: Objective, best: Maxima, covariance: np.ndarray, is_known: np.ndarray
) -> tuple[SmallSampleCorrection, NoiseSensitivity | None, np.ndarray]:
    """Compute each event's small-sample correction for the estimated parameters of its errors.

    Those parameters, such as sigma, are the "settings". Any that `is_known` marks are treated as
    exact. Also returns the covariance's sensitivity to the settings, and a mask of the events whose
    field can pass through every reading, which leaves nothing from which to estimate the noise.
    """
    problem, theta = objective.problem, best.theta
    lower, upper = problem.space.search_bounds
    correction = SmallSampleCorrection.none(theta.shape)._replace(lower=lower, upper=upper)
    is_setting, events = problem.graph.is_setting, np.arange(len(theta))
    settings, field_parameters = np.flatnonzero(is_setting), np.flatnonzero(~is_setting)
    if not settings.size:
        return correction, None, np.zeros(len(theta), bool)

    # Measure a positive setting relative to its value, and any other in standard errors.
    is_scale = (lower[:, settings] >= 0) & (theta[:, settings] > 0)
    setting_covariance = _setting_covariance(
        objective, best, covariance, settings, is_known[:, settings]
    )
    unit = np.where(
        is_scale, theta[:, settings], np.sqrt(np.diagonal(setting_covariance, axis1=1, axis2=2))
    )
    setting_covariance = np.nan_to_num(setting_covariance / unit[:, None] / unit[..., None])
    setting_variance, unit = np.diagonal(setting_covariance, axis1=1, axis2=2), np.nan_to_num(unit)
    if problem.has_shared_errors:
        variances, directions = np.linalg.eigh(setting_covariance)
        setting_covariance = (
            directions * np.minimum(variances, _MOST_LOG_VARIANCE)[:, None] @ directions.mT
        )

    def information_at(point: np.ndarray) -> np.ndarray:
        """Each event's Gauss-Newton information on the field's parameters."""
        with far_from_optimum():
            scoring = sum(chain.likelihood.field_scoring(point, events) for chain in problem.chains)
            total = np.divide(scoring, objective.temperature)
            for term in objective.other_terms:
                total += term(point, 2).scoring
        return np.nan_to_num(total[field_block], posinf=0, neginf=0)

    # Recompute the information at the estimate. The optimiser's copy is from before its last step,
    # and would spoil the finite differences.
    field_block = np.ix_(events, field_parameters, field_parameters)
    information = information_at(theta)
    inverse = _inverse(information)
    rank = np.einsum("lij,lij->l", inverse, information)
    unchanged = np.zeros_like(covariance)
    unchanged[field_block], unchanged[:, settings, settings] = inverse, setting_variance * unit**2
    changed = np.repeat(unchanged[:, None], len(settings), axis=1)
    step = np.where(theta[:, settings] < upper[:, settings], _STEP, -_STEP)
    # The derivative, with respect to each setting, of the log-determinant of the covariance of the
    # field's parameters.
    log_det_slope = np.zeros(unit.shape)
    for number, index in enumerate(settings if field_parameters.size else ()):
        moved = theta.copy()
        moved[:, index] += (unit * np.where(is_scale, np.expm1(step), step))[:, number]
        moved_information = information_at(moved)
        changed[:, number][field_block] = _inverse(moved_information)
        ratio = np.einsum("lij,lij->l", inverse, moved_information) / rank
        log_det_slope[:, number] = -rank * np.log(ratio) / step[:, number]
    log_det_slope = np.nan_to_num(log_det_slope, posinf=0, neginf=0)
    # The bias of maximum likelihood is the shift that Cox and Reid's adjustment would undo.
    bias = -np.einsum("lab,lb->la", setting_covariance, log_det_slope) / 2
    power = np.where(log_det_slope < 0, -2.0, 2.0) * is_scale
    changed[:, np.arange(len(settings)), settings, settings] *= np.exp(power * step)

    sensitivity = NoiseSensitivity(unchanged, changed, step, setting_covariance, bias)
    readings, degrees = sensitivity.readings_and_degrees(np.eye(len(is_setting))[field_parameters])
    correction.readings[:, field_parameters] = readings
    correction.degrees[:, field_parameters] = degrees
    # The logarithm of a sigma from n readings has a variance of about 1 / (2 n).
    readings = np.where(is_scale, np.fmin(0.5 / setting_variance, MANY), MANY)
    degrees = np.maximum(
        readings - np.maximum(-power * bias, 0) * readings, np.minimum(readings, 1)
    )
    correction.readings[:, settings], correction.degrees[:, settings] = readings, degrees
    correction.power[:, settings] = np.where(readings < MANY, power, 0)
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
    """Each event's covariance matrix of the parameters of its errors, with the indices `settings`.

    It is taken from `covariance` where possible. A parameter on a bound is uncertain but has no
    observed standard error, so the expected information is used for such an event.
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
    """Invert each information matrix, with a tiny diagonal added so that none is singular."""
    scaled, root = unit_diagonal(matrices)
    inverse = np.linalg.inv(np.nan_to_num(scaled) + 1e-11 * np.eye(root.shape[-1]))
    return inverse / root[:, None] / root[..., None]
