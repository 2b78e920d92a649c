"""The distributions that intervals and regions refer to where the noise level is estimated.

For a linear field in Gaussian noise, with n readings and p parameters, they are exact: the variance
grows by n / (n - p), intervals follow Student's t and regions F. Any other model gets the n and p
that match it. n follows from how well the settings fix the estimate's variance (Satterthwaite),
and p from how far maximum likelihood biases them (Cox and Reid's adjustment).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, fdtri, stdtrit

from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.levenberg_marquardt import Maxima
from pfield.engine.problem.objective import Objective
from pfield.model.declaration.calibration import Calibration

# A setting is moved by this share of itself, or of its standard error if it can be zero.
_STEP = 0.01
# Degrees of freedom that count as infinite.
_MANY = 1e9
# Beyond this probability a score grows as the F statistic does, which is what a wrong field scales.
# The likelihood ratio levels off there, since the noise level takes up the misfit.
_KNEE = 0.95
# Shared errors' settings often lie on a flat ridge, where a first-order view runs wild. No mix of
# their logarithms counts as more uncertain than a sigma from a single reading.
_MOST_LOG_VARIANCE = 0.5


class Reference(NamedTuple):
    """Arrays shaped ([event,] parameter).

    `power` is 2 for a scale such as sigma, whose square is chi-squared, -2 for one that shrinks the
    noise, and 0 for any other parameter. `cluster_degrees` is NaN unless errors are sandwich ones.
    """

    readings: np.ndarray
    degrees: np.ndarray
    power: np.ndarray
    cluster_degrees: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def normal(cls, shape: Any) -> "Reference":
        return cls(*(np.full(shape, v) for v in (_MANY, _MANY, 0.0, np.nan, -np.inf, np.inf)))

    def take(self, index: Any) -> "Reference":
        return Reference(*(part[index] for part in self))

    def intervals(
        self,
        theta: np.ndarray,
        errors: np.ndarray,
        probability: float,
        calibration: Calibration | None,
        names: Sequence[str],
    ) -> np.ndarray:
        """The lower and upper ends, from standard errors that are already corrected."""
        tails = np.reshape([1 - probability, 1 + probability], (2, *[1] * theta.ndim)) / 2
        is_sandwich = ~np.isnan(self.cluster_degrees)
        temperature = widening = 1.0
        if calibration is not None and not is_sandwich.any():
            at = by_name(names, theta)
            temperature = calibration.temperature(probability, at)
            widening = np.sqrt(temperature / calibration.temperature(at=at))
        degrees = np.where(is_sandwich, self.cluster_degrees, self.degrees)
        ends = theta + stdtrit(degrees, tails) * errors * widening
        with np.errstate(
            divide="ignore", over="ignore", invalid="ignore"
        ):  # unused where power is 0
            ratios = (self.readings / chdtri(self.degrees, tails)) ** (
                np.sqrt(temperature) / self.power
            )
            scaled = np.sort(theta * ratios, axis=0)
        is_scale = (self.power != 0) & ~is_sandwich & np.isfinite(errors)
        return np.clip(np.where(is_scale, scaled, ends), self.lower, self.upper)

    @property
    def typical_degrees(self) -> float:
        """For a function of the field's parameters, in one event."""
        degrees = np.where(np.isnan(self.cluster_degrees), self.degrees, self.cluster_degrees)
        return float(np.median(degrees[self.power == 0] if (self.power == 0).any() else degrees))

    def pooled(self, indices: Sequence[int]) -> tuple[float, float]:
        """One count and one number of degrees for several parameters."""
        count, degrees = (1 / np.mean(1 / part[list(indices)]) for part in self[:2])
        return count, degrees

    def cutoff(
        self, indices: Sequence[int], probability: float, side: int = 1, temperature: float = 1.0
    ) -> float:
        """How far the log-likelihood falls at the edge of a region of these parameters."""
        count, degrees = self.pooled(indices)
        size, power = len(indices), self.power[indices[0]]
        if size == 1 and power:
            grows = side * power > 0  # on this side the variance is above its estimate
            ratio = chdtri(degrees, (1 + probability * (1 if grows else -1)) / 2) / count
            fall = count / 2 * (ratio - 1 - np.log(ratio))
            return temperature * float(fall) * ((ratio < 1) == grows)
        score = temperature * chdtri(size, 1 - probability)
        if degrees > _MANY / 10:
            return float(score) / 2
        knee = min(score, chdtri(size, 1 - _KNEE))
        statistic = fdtri(size, degrees, chdtr(size, knee)) * score / knee
        if temperature >= 1:  # never less than a right model needs
            statistic = max(statistic, fdtri(size, degrees, probability))
        return float(count / 2 * np.log1p(size * statistic / degrees))

    def score(self, indices: Sequence[int], deficit: float) -> float:
        """The chi-squared value that is as rare as this fall in the log-likelihood."""
        (count, degrees), size = self.pooled(indices), len(indices)
        if degrees > _MANY / 10:
            return 2 * deficit
        statistic = np.expm1(min(2 * deficit / count, 100)) * degrees / size
        knee = min(statistic, fdtri(size, degrees, _KNEE))
        return float(chdtri(size, fdtrc(size, degrees, knee)) * statistic / knee) if knee else 0.0


def by_name(names: Sequence[str], theta: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter's values, shaped to broadcast against `theta`."""
    return {name: theta[..., index, None] for index, name in enumerate(names)}


def reference_of(
    objective: Objective, best: Maxima, covariance: np.ndarray
) -> tuple[Reference, np.ndarray]:
    """For each event; and a mask of the events whose field can pass through every reading."""
    problem, theta = objective.problem, best.theta
    lower, upper = problem.space.search_bounds
    reference = Reference.normal(theta.shape)._replace(lower=lower, upper=upper)
    mask, events = problem.graph.is_setting, np.arange(len(theta))
    own, others = np.flatnonzero(mask), np.flatnonzero(~mask)
    if not own.size:
        return reference, np.zeros(len(theta), bool)

    # Each setting is measured in its own unit: itself, or its standard error.
    is_scale = (lower[:, own] >= 0) & (theta[:, own] > 0)
    spread = _setting_covariance(objective, best, covariance, own)
    unit = np.where(is_scale, theta[:, own], np.sqrt(np.diagonal(spread, axis1=1, axis2=2)))
    spread = np.nan_to_num(spread / unit[:, None] / unit[..., None])
    uncertainty = np.diagonal(spread, axis1=1, axis2=2)
    if problem.has_shared_errors:
        variances, directions = np.linalg.eigh(spread)
        spread = directions * np.minimum(variances, _MOST_LOG_VARIANCE)[:, None] @ directions.mT
    block = np.ix_(events, others, others)
    # Not the maximiser's own, which is from before its last step and would spoil the differences.
    scoring = np.nan_to_num(objective(theta, events).scoring[block], posinf=0, neginf=0)
    variance = _inverse(scoring)
    rank = np.einsum("lij,lij->l", variance, scoring)
    # Derivatives of the log of each variance, and of the log-determinant of all.
    slopes, volume = np.zeros((len(theta), len(others), len(own))), np.zeros(unit.shape)
    for place, index in enumerate(own if others.size else ()):
        step, moved = np.where(theta[:, index] < upper[:, index], _STEP, -_STEP), theta.copy()
        moved[:, index] += np.nan_to_num(unit[:, place]) * np.where(
            is_scale[:, place], np.expm1(step), step
        )
        changed = np.nan_to_num(objective(moved, events).scoring[block], posinf=0, neginf=0)
        ratio = np.diagonal(_inverse(changed) / variance, axis1=1, axis2=2)
        slopes[..., place] = np.log(ratio) / step[:, None]
        volume[:, place] = -rank * np.log(np.einsum("lij,lij->l", variance, changed) / rank) / step
    slopes, volume = (np.nan_to_num(a, posinf=0, neginf=0) for a in (slopes, volume))
    bias = -np.einsum("lab,lb->la", spread, volume) / 2

    count = np.clip(2 / np.einsum("lia,lab,lib->li", slopes, spread, slopes), 1, _MANY)
    used = np.maximum(-np.einsum("lia,la->li", slopes, bias), 0) * count
    reference.readings[:, others], reference.degrees[:, others] = count, np.maximum(count - used, 1)
    power = np.where(volume < 0, -2.0, 2.0) * is_scale
    count = np.where(is_scale, np.minimum(0.5 / uncertainty, _MANY), _MANY)
    degrees = np.maximum(count - np.maximum(-power * bias, 0) * count, np.minimum(count, 1))
    reference.readings[:, own], reference.degrees[:, own] = count, degrees
    reference.power[:, own] = power * (count < _MANY)
    rows = sum(chain.events.count for chain in problem.chains)
    return reference, (rows < rank + 0.5) & (volume != 0).any(axis=1) & (not objective.other_terms)


def _setting_covariance(
    objective: Objective, best: Maxima, covariance: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """A setting on a bound has no observed error, yet is uncertain: take the expected one."""
    spread = covariance[:, own][:, :, own]
    lacking = ~(np.diagonal(spread, axis1=1, axis2=2) > 0).all(axis=1) & best.converged
    if (events := np.flatnonzero(lacking)).size:
        theta = best.theta[events]
        information = objective.problem.approximate_information(theta, events)
        information += sum(term(theta, 2).scoring for term in objective.other_terms)
        information = np.nan_to_num(information[:, own][:, :, own], posinf=0, neginf=0)
        is_informed = (np.diagonal(information, axis1=1, axis2=2) > 0) & (theta[:, own] != 0)
        spread[events] = _inverse(information) * is_informed[:, None] * is_informed[..., None]
    return spread


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """With a small ridge, since undetermined parameters are no concern here."""
    scaled, root = unit_diagonal(matrices)
    inverse = np.linalg.inv(np.nan_to_num(scaled) + 1e-11 * np.eye(root.shape[-1]))
    return inverse / root[:, None] / root[..., None]
