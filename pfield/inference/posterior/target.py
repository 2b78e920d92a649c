"""The log-posterior for samplers: unconstrained, and whitened to be close to a standard normal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from pfield.engine.batch import far_from_optimum
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.inference.posterior.peaks import Peaks

# A Student-t of this scale approximates the logistic distribution, which the logistic function maps
# to a uniform distribution between the bounds.
_LOGISTIC_SCALE = 1.5


class Whitening:
    """The map from a sampler's whitened coordinates to the parameters.

    A vector of whitened coordinates, `point`, becomes `centre + shape @ point`, which ranges over
    all real numbers. A logistic function then maps each entry between two bounds, or an exponential
    function to one side of a single bound. The centre and the shape make the highest peak look like
    a standard normal.
    """

    def __init__(self, peaks: Peaks, bounds: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        lower, upper = bounds or peaks.objective.problem.space.bounds
        self._has_two_bounds = np.isfinite(lower) & np.isfinite(upper)
        self._has_one_bound = np.isfinite(lower) != np.isfinite(upper)
        # A parameter is `origin + span * _constrain(...)`, so a lone upper bound has a span of -1.
        self._origin = np.where(np.isfinite(lower), lower, np.where(self._has_one_bound, upper, 0))
        self._span = np.where(
            self._has_two_bounds, upper - lower, np.where(np.isfinite(upper), -1.0, 1.0)
        )
        self._is_boxed = bool(self._has_two_bounds.all())

        spread = np.sqrt(np.diagonal(peaks.covariance, axis1=1, axis2=2))
        # Move each peak off the bounds, which are infinitely far away in the new coordinates.
        margin = np.minimum(spread / 2, (upper - lower) / 4)
        centres = self._unconstrain(np.clip(peaks.theta, lower + margin, upper - margin))
        self._centre = centres[0]
        stretch = self._span * self._constrain(self._centre)[1]
        self._shape = np.linalg.cholesky(peaks.covariance[0] / np.outer(stretch, stretch))
        self.size = len(lower)
        whiten = np.linalg.inv(self._shape)
        to_point = whiten / (self._span * self._constrain(centres)[1])[:, None]
        # Each peak's centre and covariance, in whitened coordinates.
        self.peaks = (centres - self._centre) @ whiten.T, to_point @ peaks.covariance @ to_point.mT
        # The parameters whose bounds are no wider than their plausible range.
        self._is_narrow = self._has_two_bounds & (self._span <= peaks.widths)

    def whole_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the scale matrix of a Student-t that covers the parameters' whole range.

        A bounded parameter is sampled on the logit scale. If any value between its bounds is
        plausible, the Student-t is chosen to map back to a nearly uniform distribution. For any
        other parameter, it is four times as wide as the posterior's peak.

        Both arrays are in whitened coordinates. They have a leading axis of length 1, so that they
        can form a `StudentMixture` with a single component.
        """
        whiten, wide = np.linalg.inv(self._shape), 4 * np.linalg.norm(self._shape, axis=1)
        scaled = whiten * np.where(self._is_narrow, _LOGISTIC_SCALE, wide)
        return (whiten @ (-self._centre * self._is_narrow))[None], (scaled @ scaled.T)[None]

    @far_from_optimum()
    def _unconstrain(self, theta: np.ndarray) -> np.ndarray:
        """Map parameters to the real line, by a logit or a logarithm where they have bounds."""
        share = (theta - self._origin) / self._span
        odds = np.log(np.where(self._has_two_bounds, share / (1 - share), share))
        return np.where(self._has_two_bounds | self._has_one_bound, odds, share)

    def _constrain(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Map real numbers into (0, 1) for two bounds, or to positive ones for one bound.

        Returns the value, its derivative, and the derivative of the logarithm of that derivative.
        """
        share = expit(free)
        boxed = share, share * expit(-free), 1 - 2 * share
        if self._is_boxed:
            return boxed
        grown = np.exp(np.where(self._has_one_bound, free, 0))
        open_ended = np.where(self._has_one_bound, grown, free), grown, self._has_one_bound
        return tuple(
            np.where(self._has_two_bounds, *pair) for pair in zip(boxed, open_ended, strict=True)
        )

    def points(self, theta: np.ndarray) -> np.ndarray:
        return (self._unconstrain(theta) - self._centre) @ np.linalg.inv(self._shape).T

    def parameters(self, points: np.ndarray) -> np.ndarray:
        return self._origin + self._span * self._constrain(self._centre + points @ self._shape.T)[0]

    @far_from_optimum()
    def log_jacobian(self, points: np.ndarray) -> np.ndarray:
        """The log-Jacobian of the map from whitened coordinates to parameters, at each point."""
        slopes = self._constrain(self._centre + points @ self._shape.T)[1]
        return np.log(slopes).sum(axis=-1) + np.log(np.abs(self._span) * np.diag(self._shape)).sum()

    def pulled_back(
        self, function: Callable[[np.ndarray], tuple[Any, np.ndarray]], point: np.ndarray
    ) -> tuple[np.float64, np.ndarray]:
        """The log-density in whitened coordinates, up to a constant, and its gradient.

        `function` gives the log-density of the parameters and its gradient. The log-Jacobian of the
        map is added to it.
        """
        share, jacobian, jacobian_score = self._constrain(self._centre + self._shape @ point)
        value, gradient = function((self._origin + self._span * share)[None])
        value = value + np.log(jacobian).sum()
        if not value > -np.inf:
            return np.float64(-np.inf), np.zeros(self.size)
        return value, (gradient * self._span * jacobian + jacobian_score) @ self._shape


class Density:
    """For NUTS: the log-posterior at a whitened point, up to a constant, and its gradient."""

    def __init__(self, objective: Objective, whitening: Whitening) -> None:
        self.whitening, problem = whitening, objective.problem
        self._problem, self._temperature = problem, objective.temperature
        # Skip the priors if all are flat. They only add a constant, and would take as long to
        # evaluate as the likelihood.
        has_prior = not problem.parameters.has_flat_prior.all()
        self._other_terms = Objective(problem, with_prior=has_prior).other_terms

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model and its data, from which a worker rebuilds the unpicklable code."""
        problem = self._problem
        return _density_of, (problem.model, problem.sensors, self._temperature, self.whitening)

    @far_from_optimum()
    def __call__(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        return self.whitening.pulled_back(self._of_parameters, point)

    def _of_parameters(self, theta: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """The log-posterior and its gradient at `theta`, which is shaped (1, parameter)."""
        chains = (chain.likelihood.gradient(theta) for chain in self._problem.chains)
        # Sum the values, and the gradients, over the model's `SensorChain` variables.
        [value], [gradient] = (sum(rest, first) for first, *rest in zip(*chains, strict=True))
        value, gradient = value / self._temperature, gradient / self._temperature
        for term in self._other_terms:
            quadratic = term(theta, 1)
            value, gradient = value + quadratic.value[0], gradient + quadratic.gradient[0]
        return value, gradient

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Starting points, dispersed around the peak so that R-hat can detect poor mixing."""
        points = rng.normal(size=(count, self.whitening.size))
        return np.array([p if np.isfinite(self(p)[0]) else np.zeros_like(p) for p in points])


def _density_of(model: Any, sensors: Any, temperature: float, whitening: Whitening) -> Density:
    """Rebuild a pickled `Density` in a worker process."""
    problem = Problem(model, sensors).near(whitening.parameters(np.zeros(whitening.size)))
    return Density(Objective(problem, temperature=temperature), whitening)
