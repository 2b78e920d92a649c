"""Mixtures of Student-t distributions, as proposals."""

import math
from typing import NamedTuple

import numpy as np

# The proposal's tails must be heavier than the posterior's, or a chain gets stuck in them.
_LEAST_DEGREES = 5


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the first axis."""
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return weight / weight.sum(axis=0)


class StudentMixture(NamedTuple):
    """A mixture of multivariate Student-t distributions.

    Each component has a weight, a mean and a shape (scale) matrix, along the first axis.
    """

    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    @property
    def degrees(self) -> int:
        """The degrees of freedom. They grow with the dimension, to avoid many far-out draws."""
        return max(_LEAST_DEGREES, self.means.shape[1])

    def joined(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Combine this mixture with another, which gets `share` of the total weight."""
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return StudentMixture(weights, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's weighted log-density, shaped (component, point)."""
        roots, size = np.linalg.cholesky(self.shapes), self.means.shape[1]
        whiten = np.linalg.inv(roots)
        offsets = (whiten.reshape(-1, size) @ points.T).reshape(len(roots), size, -1)
        offsets -= whiten @ self.means[..., None]
        log_volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        log_gamma_ratio = math.lgamma((self.degrees + size) / 2) - math.lgamma(self.degrees / 2)
        at_centres = (
            np.log(self.weights)
            - log_volumes
            + log_gamma_ratio
            - size / 2 * math.log(self.degrees * math.pi)
        )
        squares = np.einsum("kin,kin->kn", offsets, offsets)
        return at_centres[:, None] - (self.degrees + size) / 2 * np.log(1 + squares / self.degrees)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        greatest = (terms := self.log_terms(points)).max(axis=0)
        return greatest + np.log(np.exp(terms - greatest).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen, size = rng.choice(len(self.weights), count, p=self.weights), self.means.shape[1]
        offsets = rng.standard_normal((count, size))
        offsets *= np.sqrt(self.degrees / rng.chisquare(self.degrees, (count, 1)))
        roots = np.linalg.cholesky(self.shapes).take(chosen, axis=0)
        return self.means.take(chosen, axis=0) + np.einsum("nij,nj->ni", roots, offsets)

    def refitted(self, points: np.ndarray, weight: np.ndarray) -> "StudentMixture":
        """The mixture after one EM step on weighted points.

        Each old component acts as a prior that is worth a few points, so that none can collapse.
        """
        # Scale the weights so that they sum to the effective number of points.
        responsibilities = (
            normalised(self.log_terms(points)) * weight * weight.sum() / (weight @ weight)
        )
        prior_points = points.shape[1] + 2
        counts = responsibilities.sum(axis=1) + prior_points
        means = (responsibilities @ points + prior_points * self.means) / counts[:, None]
        offsets = points.T - means[..., None]
        # A Student-t's shape matrix is its covariance times 1 - 2 / degrees. Shrink by less than
        # that, so that the proposal stays a little wider than the points.
        weighted_offsets = (1 - 0.75 / self.degrees) * (responsibilities[:, None] * offsets)
        scatter = weighted_offsets @ offsets.mT + prior_points * self.shapes
        # In a component's weight, the prior counts for only a fifth of `prior_points`.
        weights = counts - 0.8 * prior_points
        return StudentMixture(weights / weights.sum(), means, scatter / counts[:, None, None])
