"""`Width`: how wide a fit's intervals and regions are.

Five things can make them differ from the large-sample ones: an estimated noise level, sandwich
errors, a Bartlett factor under spatial correlation, a calibration's "temperature" (a factor on
every variance), and its "allowance" (an extra normal error in the position). They are combined here
and nowhere else, so that intervals, profiles, regions and predictions agree.

A "deficit" is the fall of the profile log-likelihood from its maximum.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri, fdtri, ndtri, stdtr, stdtrit

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import generalised_inverse
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.plane import has_plane, plane_of
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldWarning, check_probability
from pfield.inference.uncertainty.allowance import as_applied
from pfield.inference.uncertainty.bartlett import bartlett_factor
from pfield.inference.uncertainty.delta_method import SingularCovariance
from pfield.inference.uncertainty.small_sample import MANY, NoiseSensitivity, SmallSampleCorrection
from pfield.model.declaration.calibration import Calibration

# A calibration scales the standard errors so that intervals of this probability cover the truth as
# often as they should.
_USUAL_PROBABILITY = 0.95
# A second maximum whose log-likelihood is within this much of the best one is always a rival. It is
# the large-sample cut-off of the 95% confidence region for a position.
RIVAL_DEFICIT = 3.0


class HasProblem(Protocol):
    """Anything that holds a model bound to its data, such as a `FitRecord`."""

    @property
    def problem(self) -> Problem: ...


class Estimates(NamedTuple):
    """Estimated functions of the parameters, with their standard errors and degrees of freedom.

    `allowance` is the standard deviation that a calibration's extra error in position contributes
    to `error`. It is taken as known, so the degrees of freedom apply only to the rest.
    """

    value: Any
    error: Any
    degrees: Any
    allowance: Any = 0.0


@dataclass(frozen=True, eq=False)
class Width:
    """The uncertainty of one fit. `intervals` and `described` also work for a batch of fits.

    `theta` is the estimate, and `rows` the number of readings. `covariance` is the one that the fit
    reports: it has every correction, and is NaN for a parameter that has no error bar. Functions of
    the parameters use `singular` instead, since they may be determined where a parameter is not.
    `allowance` is the standard deviation of a calibration's extra error in each parameter, which
    `covariance` includes and `singular` does not.

    `record` gives the likelihood, which only the cut-offs need. A saved fit may lack it.
    """

    names: Sequence[str]
    theta: np.ndarray
    covariance: np.ndarray
    correction: SmallSampleCorrection
    calibration: Calibration | None = None
    allowance: Any = 0.0
    rows: Any = None
    singular: SingularCovariance | None = None
    sensitivity: NoiseSensitivity | None = None
    derived: Mapping[str, Estimates] = field(default_factory=dict)
    record: HasProblem | None = None

    @classmethod
    def of_model(cls, calibration: Calibration | None) -> "Width":
        """A `Width` with no parameters, which can describe a model's errors before any fit."""
        return cls([], np.empty(0), np.empty((0, 0)), SmallSampleCorrection.none(0), calibration)

    def of_model_alone(self) -> "Width":
        """A copy whose cut-offs ignore sandwich errors, and a calibration with its extra error."""
        correction = self.correction._replace(cluster_degrees=np.full(self.theta.shape, np.nan))
        covariance = self.covariance_without_allowance
        return replace(
            self, covariance=covariance, correction=correction, calibration=None, allowance=0.0
        )

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def covariance_without_allowance(self) -> np.ndarray:
        return self.covariance - self.allowance**2 * np.eye(len(self.names))

    @property
    def _is_tempered(self) -> bool:
        """Whether the model has a calibration that multiplies the variances by some factor."""
        return self.calibration is not None and bool(self.calibration.scores)

    @property
    def is_sandwich(self) -> bool:
        return not np.isnan(self.correction.cluster_degrees).all()

    @property
    def noise_levels(self) -> dict[str, float]:
        """The estimates of the scales, such as sigma, with which the noise grows."""
        chosen = np.flatnonzero(self.correction.power > 0).tolist()
        return {self.names[index]: float(self.theta[index]) for index in chosen}

    @property
    def _degrees(self) -> np.ndarray:
        """Each parameter's degrees of freedom, which are the sandwich's if there is one."""
        clusters = self.correction.cluster_degrees
        return np.where(np.isnan(clusters), self.correction.degrees, clusters)

    @property
    def typical_degrees(self) -> float:
        """The median degrees of freedom of the field's parameters."""
        degrees = self._degrees[self.correction.power == 0]
        return float(np.median(degrees)) if degrees.size else float(self._degrees.min(initial=MANY))

    def _temperature(self, probability: float = _USUAL_PROBABILITY) -> Any:
        """The calibration's factor on the variances, for a region of this probability."""
        return _temperature(self.calibration, self.names, self.theta, self.rows, probability)

    def _stretch(self, probability: float) -> Any:
        """How much more the calibration widens an interval of this probability than a 95% one."""
        return np.sqrt(self._temperature(probability) / self._temperature())

    # Intervals from standard errors

    @far_from_optimum()  # ignore NaNs in the chi-squared intervals, which only noise scales use
    def intervals(self, probability: float) -> np.ndarray:
        """The lower and upper ends of each parameter's interval, along a new first axis."""
        correction, theta, errors = self.correction, self.theta, self.errors
        ends = self.interval_of(
            Estimates(theta, errors, self._degrees, self.allowance), probability
        )
        if not self.is_sandwich:
            # A noise scale gets the chi-squared interval of a variance, in place of Student's.
            ratios = correction.readings / chdtri(correction.degrees, _tails(probability, theta))
            ratios **= np.sqrt(self._temperature(probability)) / correction.power
            is_scale = (correction.power != 0) & np.isfinite(errors)
            ends = np.where(is_scale, np.sort(theta * ratios, axis=0), ends)
        return np.clip(ends, correction.lower, correction.upper)

    def functions(self, values: np.ndarray, gradients: np.ndarray, variance: Any = 0) -> Estimates:
        """The errors of functions of the parameters, by the delta method.

        `values` are the functions at the estimate, and `gradients` is shaped (function, parameter).
        `variance` is an independent variance to add to each.
        """
        assert self.singular is not None
        degrees = np.full(len(gradients), self.typical_degrees)
        if self.sensitivity is not None and not self.is_sandwich:
            readings, degrees = self.sensitivity.readings_and_degrees(gradients)
            # The covariance was widened for each parameter's degrees of freedom. Undo that, and
            # widen it for the function's.
            widening = np.sqrt(readings / degrees)[:, None] / self.correction.widening
        else:
            widening = np.ones(1)
        allowance = np.linalg.norm(gradients * self.allowance, axis=1)
        variance = self.singular.variance(gradients, widening) + variance + allowance**2
        return Estimates(values, np.sqrt(variance), degrees, allowance)

    def interval_of(self, estimates: Estimates, probability: float) -> np.ndarray:
        """The lower and upper ends of each estimate's interval, along a new first axis.

        The half-width is the root sum of squares of two terms: Student's t quantile times the
        estimated error, and the normal quantile times a calibration's extra error (`allowance`).
        """
        value, error, degrees, allowance = estimates
        tails = _tails(probability, value)
        estimated_error = np.sqrt(np.abs(error**2 - allowance**2))
        half_width = stdtrit(degrees, tails) * self._stretch(probability) * estimated_error
        return value + np.sign(tails - 0.5) * np.hypot(half_width, ndtri(tails) * allowance)

    def exceedance(self, estimates: Estimates, threshold: float) -> np.ndarray:
        """The probability that each estimated quantity is above `threshold`, by Student's t."""
        value, error, degrees, allowance = estimates
        # Satterthwaite's degrees of freedom for a sum of an estimated variance and a known one.
        degrees = np.fmin(degrees / np.nan_to_num(1 - (allowance / error) ** 2, nan=1) ** 2, MANY)
        return stdtr(degrees, np.where(value == threshold, 0 * error, (value - threshold) / error))

    # Regions from the likelihood

    def cutoff(self, names: Sequence[str], probability: float, side: int = 1) -> float:
        """The drop in profile log-likelihood at the edge of the confidence region of `names`.

        A drop must first pass through the method `adjusted`, which allows for sandwich errors,
        before it is compared with this cut-off. For a noise level the cut-off differs between the
        `side` below the estimate (-1) and the side above it (1).
        """
        check_probability(probability)
        indices = self._indices(names)
        if (scale := self._sandwich_scale(indices)) is None:
            temperature = float(self._temperature(probability))
            cutoff, scale = self.correction.cutoff(indices, probability, side, temperature), 1.0
        else:
            statistic = len(names) * fdtri(len(names), self._degrees[indices[0]], probability)
            statistic *= scale * self._stretch(probability) ** 2
            cutoff = float(self._deficit_of(indices, statistic))
        if len(names) == 2 and not self._is_tempered and self._bartlett_factor is not None:
            return max(cutoff, -np.log1p(-probability) * scale * self._bartlett_factor)
        return cutoff

    def rival_cutoff(self, position: Sequence[int]) -> float:
        """How far a second maximum's log-likelihood may lie below the best, and still be a rival.

        A calibration raises the limit to the cut-off of its 95% region for the parameters with the
        indices `position`. If there are none, two of the field's parameters take their place.
        """
        if not self._is_tempered:
            return RIVAL_DEFICIT
        indices = position or np.argsort(self.correction.power != 0, kind="stable")[:2].tolist()
        cutoff = self.correction.cutoff(indices, _USUAL_PROBABILITY, 1, float(self._temperature()))
        return max(cutoff, RIVAL_DEFICIT)

    def adjusted(self, names: Sequence[str], points: np.ndarray, deficit: np.ndarray) -> np.ndarray:
        """Rescale falls of the profile log-likelihood, so that `cutoff` applies to them.

        `deficit` has the fall at each of `points`, which has a row for each point and a column for
        each parameter in `names`. It is unchanged unless sandwich errors widen the region more in
        one direction than in another. Each fall is then rescaled for its direction from the
        estimate, as Chandler and Bate (2007) propose.
        """
        indices = self._indices(names)
        if len(names) == 1 or (pair := self._sandwich_and_nominal(indices)) is None:
            return deficit
        offsets, count = points - self.theta[indices], self.correction.pooled(indices)[0]
        robust, nominal = ((offsets @ np.linalg.inv(c) * offsets).sum(axis=1) for c in pair)
        with far_from_optimum():
            factor = np.nan_to_num(self._sandwich_scale(indices) * robust / nominal, nan=1)
            return self._deficit_of(indices, factor * count * np.expm1(2 * deficit / count))

    def projected_deficit(self, names: Sequence[str], name: str, deficit: float) -> float:
        """How far the profile of `name` must fall to span the joint region of `names`.

        `deficit` is the region's own cut-off. The answer is larger only if sandwich errors stretch
        the region along `name`.
        """
        indices = self._indices(names)
        if (pair := self._sandwich_and_nominal(indices)) is None:
            return deficit
        ratio = (np.diag(pair[0]) / np.diag(pair[1]))[names.index(name)]
        return deficit * max(ratio / self._sandwich_scale(indices), 1)

    def allowance_scale(self, names: Sequence[str]) -> float:
        """The size of the calibration's error that `widened_profile` adds to a profile of `names`.

        It is that error's standard deviation, rescaled if the cut-off differs from the large-sample
        one. It is zero if the calibration adds no error to these parameters.
        """
        allowance = np.broadcast_to(self.allowance, self.theta.shape)[self._indices(names)].max()
        if not allowance > 0:
            return 0.0
        large_sample = chdtri(len(names), 1 - _USUAL_PROBABILITY) / 2
        return float(allowance * np.sqrt(large_sample / self.cutoff(names, _USUAL_PROBABILITY)))

    def score(self, names: Sequence[str], deficit: float) -> float:
        """Convert a fall of `deficit` in the profile log-likelihood of `names` to chi-squared.

        The result has the same p-value as the fall, allowing for an estimated noise level.
        """
        return self.correction.score(self._indices(names), deficit)

    def temperature(self, names: Sequence[str]) -> float:
        """The number by which to divide the log-likelihood, so that it matches the error bars."""
        scale = self._sandwich_scale(self._indices(names))
        return float(self._temperature()) if scale is None else scale

    def _indices(self, names: Sequence[str]) -> list[int]:
        return [list(self.names).index(name) for name in names]

    def _deficit_of(self, indices: Sequence[int], statistic: Any) -> Any:
        """Convert a Wald statistic for some parameters to the matching fall in log-likelihood.

        The fall is half the statistic, or less if the noise level is estimated from few readings.
        """
        is_scale = self.correction.power[list(indices)].any()
        count = MANY if is_scale else self.correction.pooled(indices)[0]
        return count / 2 * np.log1p(statistic / count)

    @cached_property
    def _nominal_covariance(self) -> np.ndarray:
        """The inverse information, over the parameters whose sandwich variance is positive."""
        assert self.record is not None
        assert self.singular is not None
        varies = np.diag(self.singular.covariance) > 0
        block, covariance = np.ix_(varies, varies), np.zeros_like(self.covariance)
        quadratic = Objective(self.record.problem)(
            np.nan_to_num(self.theta[None]), np.zeros(1, int)
        )
        if varies.any():
            covariance[block] = generalised_inverse(quadratic.information[0][block])[0]
        return covariance

    def _sandwich_and_nominal(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray] | None:
        """The sandwich covariance of some parameters and their inverse information, or None."""
        block = np.ix_(indices, indices)
        if not self.is_sandwich or not np.isfinite(self.covariance[block]).all():
            return None
        pair = self.covariance_without_allowance[block], self._nominal_covariance[block]
        return pair if all(np.linalg.det(matrix) > 0 for matrix in pair) else None

    def _sandwich_scale(self, indices: Sequence[int]) -> Any:
        """The ratio of the sandwich variance to the model's, as a geometric mean over directions.

        Parameters that have no error bar borrow the largest ratio among the other parameters.
        Without sandwich errors, it is None.
        """
        if (pair := self._sandwich_and_nominal(indices)) is not None:
            return float(np.linalg.det(np.linalg.solve(pair[1], pair[0])) ** (1 / len(indices)))
        pairs = filter(
            None, (self._sandwich_and_nominal([index]) for index in range(len(self.names)))
        )
        return max((robust.item() / nominal.item() for robust, nominal in pairs), default=None)

    @cached_property
    def _bartlett_factor(self) -> float | None:
        """The Bartlett factor for the source's position, if errors are correlated in space."""
        assert self.record is not None
        problem = self.record.problem
        terms = problem.adapter.correlation
        if not has_plane(problem) or not any({"x", "y"} & {*term.over} for term in terms):
            return None
        plane = plane_of(problem)
        return bartlett_factor(problem, self.theta, plane, self.of_model_alone().errors[plane])

    # In words

    def described(self) -> str:
        """A sentence that says what the standard errors assume."""
        # Before any fit there are no parameters, and the calibration is described as declared.
        calibration = self.calibration
        if len(self.names):
            calibration = as_applied(calibration, self.allowance)
        if calibration is not None:
            is_one_fit = self.theta.ndim == 1 and len(self.names) > 0
            at = dict(zip(self.names, self.theta, strict=True)) if is_one_fit else None
            how = calibration.described(at, self.rows if is_one_fit else None)
            if not self.is_sandwich:
                return f"Standard errors are {how}."
            if self._is_tempered:
                return f"Standard errors are {how}. Sandwich errors are used where they are wider."
            return f"Standard errors are sandwich errors, {how}."
        if self.is_sandwich and np.isfinite(self.errors).any():
            return (
                "Standard errors are sandwich errors: they measure the scatter between sensors, "
                "and assume that the form of the field is correct."
            )
        sentence = "Standard errors assume that the model is correct"
        if self.is_sandwich:
            return f"There are no sandwich errors for this fit. {sentence}."
        if (degrees := self.typical_degrees) < 99:
            sentence += f", and allow for its estimated noise ({degrees:.2g} degrees of freedom)"
        return f"{sentence}."

    def notes(self, probability: float) -> list[str]:
        """The notes to print under a table of regions, the largest of which has `probability`."""
        reason = self.calibration and self.calibration.shortfall(probability)
        return [self.described(), f"Note that {reason}"] if reason else [self.described()]

    def check_level(self, probability: float) -> None:
        """Check a probability, and warn if the calibration has too few events to support it."""
        check_probability(probability)
        if self.calibration is None or self.calibration.shortfall(_USUAL_PROBABILITY):
            return  # if even 95% is not supported, the fit already has this warning
        if reason := self.calibration.shortfall(probability):
            warnings.warn(f"too_few_events: {reason}", PfieldWarning, stacklevel=3)


def widened_covariance(
    problem: Problem,
    theta: np.ndarray,
    nominal: np.ndarray,
    correction: SmallSampleCorrection,
    sandwich: np.ndarray | None,
) -> np.ndarray:
    """Widen the covariance `nominal`, which is each event's inverse information.

    It is widened if there are few readings. It is also widened if the model was calibrated, that
    is, if its errors on known sources were measured and found to be larger than nominal.

    If a `sandwich` covariance is given and the model is not calibrated, that is returned instead.
    If there are both, each parameter gets the wider of the two errors, because each method detects
    faults that the other misses. Some ready models also declare an additive error in the source's
    position, which is not added here.
    """
    rows = problem.chains[0].events.count[:, None]
    temperature = _temperature(problem.calibration, problem.names, theta, rows, _USUAL_PROBABILITY)
    covariance, widening = nominal, np.sqrt(temperature) * correction.widening
    if sandwich is not None:
        if problem.calibration is None or not problem.calibration.scores:
            return sandwich
        ratio = np.sqrt(np.diagonal(nominal / sandwich, axis1=1, axis2=2))
        covariance, widening = sandwich, np.fmax(np.nan_to_num(widening * ratio, posinf=1), 1)
    return covariance * widening[:, None] * widening[..., None]


def _temperature(
    calibration: Calibration | None,
    names: Sequence[str],
    theta: np.ndarray,
    rows: Any,
    probability: float,
) -> Any:
    """The calibration's factor on a variance, shaped to broadcast against `theta`."""
    if calibration is None:
        return 1.0
    at = {name: theta[..., i, None] if theta.ndim > 1 else theta[i] for i, name in enumerate(names)}
    return calibration.temperature(probability, at, rows)


def _tails(probability: float, values: np.ndarray) -> np.ndarray:
    """The probabilities below the two ends of an interval, along a new first axis."""
    return np.reshape([1 - probability, 1 + probability], (2, *[1] * np.ndim(values))) / 2
