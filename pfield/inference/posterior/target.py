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
    """The map from a sampler's *points* to the parameters.

    It is `centre + shape @ point`, followed by a logistic or exponential function for the bounds.
    """

    def __init__(self, peaks: Peaks, bounds: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        lower, upper = bounds or peaks.objective.problem.space.bounds
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) != np.isfinite(upper)
        self._origin = np.where(np.isfinite(lower), lower, np.where(self._one, upper, 0))
        self._span = np.where(self._both, upper - lower, np.where(np.isfinite(upper), -1.0, 1.0))
        self._is_boxed = bool(self._both.all())

        spread = np.sqrt(np.diagonal(peaks.covariance, axis1=1, axis2=2))
        margin = np.minimum(spread / 2, (upper - lower) / 4)
        centres = self._unconstrain(np.clip(peaks.theta, lower + margin, upper - margin))
        self._centre = centres[0]
        stretch = self._span * self._constrain(self._centre)[1]
        self._shape = np.linalg.cholesky(peaks.covariance[0] / np.outer(stretch, stretch))
        self.size = len(lower)
        whiten = np.linalg.inv(self._shape)
        to_point = whiten / (self._span * self._constrain(centres)[1])[:, None]
        # Each peak's centre and covariance, as points.
        self.peaks = (centres - self._centre) @ whiten.T, to_point @ peaks.covariance @ to_point.mT
        self._is_narrow = self._both & (self._span <= peaks.widths)

    def whole_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and shape of a component that is nearly flat between bounds, or else wide."""
        whiten, wide = np.linalg.inv(self._shape), 4 * np.linalg.norm(self._shape, axis=1)
        scaled = whiten * np.where(self._is_narrow, _LOGISTIC_SCALE, wide)
        return (whiten @ (-self._centre * self._is_narrow))[None], (scaled @ scaled.T)[None]

    @far_from_optimum()
    def _unconstrain(self, theta: np.ndarray) -> np.ndarray:
        share = (theta - self._origin) / self._span
        odds = np.log(np.where(self._both, share / (1 - share), share))
        return np.where(self._both | self._one, odds, share)

    def _constrain(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Undo the transform to the real line, up to the origin and the span.

        Returns the value, its derivative, and the derivative of the logarithm of that derivative.
        """
        share = expit(free)
        boxed = share, share * expit(-free), 1 - 2 * share
        if self._is_boxed:
            return boxed
        grown = np.exp(np.where(self._one, free, 0))
        open_ended = np.where(self._one, grown, free), grown, self._one
        return tuple(np.where(self._both, *pair) for pair in zip(boxed, open_ended, strict=True))

    def points(self, theta: np.ndarray) -> np.ndarray:
        return (self._unconstrain(theta) - self._centre) @ np.linalg.inv(self._shape).T

    def parameters(self, points: np.ndarray) -> np.ndarray:
        return self._origin + self._span * self._constrain(self._centre + points @ self._shape.T)[0]

    @far_from_optimum()
    def log_jacobian(self, points: np.ndarray) -> np.ndarray:
        slopes = self._constrain(self._centre + points @ self._shape.T)[1]
        return np.log(slopes).sum(axis=-1) + np.log(np.abs(self._span) * np.diag(self._shape)).sum()

    def pulled_back(
        self, function: Callable[[np.ndarray], tuple[Any, np.ndarray]], point: np.ndarray
    ) -> tuple[np.float64, np.ndarray]:
        """Evaluate a log-density of the parameters, and its gradient, in whitened coordinates."""
        share, jacobian, jacobian_score = self._constrain(self._centre + self._shape @ point)
        value, gradient = function((self._origin + self._span * share)[None])
        if not (value := value + np.log(jacobian).sum()) > -np.inf:
            return np.float64(-np.inf), np.zeros(self.size)
        return value, (gradient * self._span * jacobian + jacobian_score) @ self._shape


class Density:
    """The log-posterior of one point up to a constant, and its gradient, for NUTS."""

    def __init__(self, objective: Objective, whitening: Whitening) -> None:
        self.whitening, problem = whitening, objective.problem
        self._problem, self._temperature = problem, objective.temperature
        # A flat prior adds a constant, and evaluating it would take as long as the likelihood.
        has_prior = not problem.parameters.has_flat_prior.all()
        self._other_terms = Objective(problem, with_prior=has_prior).other_terms

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled programs cannot be pickled, so a worker binds the model to its data again."""
        problem = self._problem
        return _density_of, (problem.model, problem.sensors, self._temperature, self.whitening)

    @far_from_optimum()
    def __call__(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        return self.whitening.pulled_back(self._of_parameters, point)

    def _of_parameters(self, theta: np.ndarray) -> tuple[np.float64, np.ndarray]:
        chains = (chain.likelihood.gradient(theta) for chain in self._problem.chains)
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
    problem = Problem(model, sensors).near(whitening.parameters(np.zeros(whitening.size)))
    return Density(Objective(problem, temperature=temperature), whitening)
