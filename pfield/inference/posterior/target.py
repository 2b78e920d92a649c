"""The log-posterior for samplers: unconstrained, and whitened to be close to a standard normal."""

from typing import Any

import numpy as np
from scipy.special import expit

from pfield.engine.batch import far_from_optimum
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.inference.posterior.peaks import Peaks

# The Student-t of this scale is near the logistic distribution, which is uniform between bounds.
_LOGISTIC_SCALE = 1.5


class Target:
    """Maps a point through `centre + shape @ point`, then logistic or exp for the bounds."""

    def __init__(self, peaks: Peaks) -> None:
        self._bind(peaks.objective)
        lower, upper = peaks.objective.problem.space.bounds
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) != np.isfinite(upper)
        self._origin = np.where(np.isfinite(lower), lower, np.where(self._one, upper, 0))
        self._span = np.where(self._both, upper - lower, np.where(np.isfinite(upper), -1.0, 1.0))
        self._is_boxed = bool(self._both.all())

        spread = np.sqrt(np.diagonal(peaks.covariance, axis1=1, axis2=2))
        margin = np.minimum(spread / 2, (upper - lower) / 4)
        share = (np.clip(peaks.theta, lower + margin, upper - margin) - self._origin) / self._span
        with np.errstate(divide="ignore", invalid="ignore"):  # unused for an unbounded parameter
            odds = np.log(np.where(self._both, share / (1 - share), share))
        centres = np.where(self._both | self._one, odds, share)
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
        """As `peaks`, for one that is about flat between bounds, and wide where there are none."""
        whiten, own = np.linalg.inv(self._shape), 4 * np.linalg.norm(self._shape, axis=1)
        scaled = whiten * np.where(self._is_narrow, _LOGISTIC_SCALE, own)
        return (whiten @ (-self._centre * self._is_narrow))[None], (scaled @ scaled.T)[None]

    def _bind(self, objective: Objective) -> None:
        self._problem = problem = objective.problem
        self._temperature = objective.temperature
        self._chains, self._priors = problem.chains, objective.other_terms
        # A flat prior adds a constant, and evaluating it would take as long as the likelihood.
        if problem.parameters.has_flat_prior.all():
            self._priors = []

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_chains", "_priors", "_problem")
        state = {key: value for key, value in self.__dict__.items() if key not in compiled}
        return state | {"source": (self._problem.model, self._problem.sensors)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._bind(Objective(Problem(*state.pop("source")), with_prior=True))
        self.__dict__.update(state)

    def _constrain(self, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """The share of the span, its derivative, and the derivative of that one's logarithm."""
        share = expit(free)
        boxed = share, share * expit(-free), 1 - 2 * share
        if self._is_boxed:
            return boxed
        grown = np.exp(np.where(self._one, free, 0))
        open_ended = np.where(self._one, grown, free), grown, self._one
        return tuple(np.where(self._both, *pair) for pair in zip(boxed, open_ended, strict=True))

    def parameters(self, points: np.ndarray) -> np.ndarray:
        return self._origin + self._span * self._constrain(self._centre + points @ self._shape.T)[0]

    @far_from_optimum()
    def __call__(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        """The log-density up to a constant, and its gradient."""
        share, jacobian, jacobian_score = self._constrain(self._centre + self._shape @ point)
        theta = (self._origin + self._span * share)[None]
        each = zip(*(chain.likelihood.gradient(theta) for chain in self._chains), strict=True)
        [value], [gradient] = (sum(rest, first) for first, *rest in each)
        value, gradient = value / self._temperature, gradient / self._temperature
        value += np.log(jacobian).sum()
        for term in self._priors:
            quadratic = term(theta, 1)
            value, gradient = value + quadratic.value[0], gradient + quadratic.gradient[0]
        if not value > -np.inf:
            return np.float64(-np.inf), np.zeros(self.size)
        return value, (gradient * self._span * jacobian + jacobian_score) @ self._shape

    @far_from_optimum()
    def log_jacobian(self, points: np.ndarray) -> np.ndarray:
        return np.log(self._constrain(self._centre + points @ self._shape.T)[1]).sum(axis=-1)

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points scattered around the peak, so that R-hat means something."""
        points = rng.normal(size=(count, self.size))
        return np.array([p if np.isfinite(self(p)[0]) else np.zeros(self.size) for p in points])
