"""Independence Metropolis-Hastings from an adapted mixture, for a likelihood that is costly.

Population Monte Carlo fits a mixture of Student-t distributions to the posterior. Every proposal of
every chain is then drawn and evaluated in one batch, so a draw costs one evaluation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from pfield.engine.batch import far_from_optimum
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.target import Target

# Tails must be heavier than the posterior's, or a chain sticks.
_FREEDOM = 5.0
# A wide component with this weight and this many times the scale covers what adaptation missed.
_DEFENSIVE, _WIDE = 0.1, 2.5
# Rounds of adaptation, and proposals in each for every parameter.
_ROUNDS, _PROPOSALS = 4, 100
# Several components follow a skewed or curved peak; more than the most could not be fitted.
_LEAST_COMPONENTS, _MOST_COMPONENTS = 3, 6


class _StudentMixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray

    def defended(self) -> "_StudentMixture":
        weights = np.r_[1 - _DEFENSIVE, _DEFENSIVE][:, None] * self.weights
        shapes = np.concatenate([self.shapes, _WIDE**2 * self.shapes])
        return _StudentMixture(weights.ravel(), np.tile(self.means, (2, 1)), shapes)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """(component, point)."""
        each = zip(self.means, self.shapes, strict=True)
        terms = [multivariate_t.logpdf(points, mean, shape, _FREEDOM) for mean, shape in each]
        return np.log(self.weights)[:, None] + terms

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own, size = rng.choice(len(self.weights), count, p=self.weights), self.means.shape[1]
        offsets = multivariate_t.rvs(np.zeros(size), df=_FREEDOM, size=count, random_state=rng)
        roots = np.linalg.cholesky(self.shapes)[own]
        return self.means[own] + np.einsum("nij,nj->ni", roots, offsets.reshape(count, size))

    def refitted(self, points: np.ndarray, log_weight: np.ndarray) -> "_StudentMixture":
        """One step of weighted EM. The old components count as a few points each."""
        weight = softmax(log_weight)
        weight = np.minimum(weight, len(weight) ** -0.5)  # one point must not decide everything
        shares = softmax(self.log_terms(points), axis=0) * weight * weight.sum() / (weight @ weight)
        prior = points.shape[1] + 2
        counts = shares.sum(axis=1) + prior
        means = (shares @ points + prior * self.means) / counts[:, None]
        offsets = points - means[:, None]
        scatter = (shares[..., None] * offsets).mT @ offsets + prior * self.shapes
        return _StudentMixture(counts / counts.sum(), means, scatter / counts[:, None, None])


@far_from_optimum()
def run_metropolis(
    peaks: Peaks, draws: int, chains: int, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Parameters shaped (chain, draw, parameter), and the sampler's statistics."""
    target, rng = Target(peaks), np.random.default_rng(seed)

    def proposed(mixture: _StudentMixture, count: int) -> tuple[np.ndarray, ...]:
        points = (proposal := mixture.defended()).draw(count, rng)
        theta = target.parameters(points)
        # Each numbering of the sources holds a copy of the posterior; keep to one.
        is_own = (peaks.labelled(theta) == theta).all(axis=1)
        value = np.where(is_own, peaks.objective.values(theta), -np.inf)
        log_weight = (
            value + target.log_jacobian(points) - logsumexp(proposal.log_terms(points), axis=0)
        )
        return points, value, np.nan_to_num(log_weight, nan=-np.inf, neginf=-np.inf)

    count = np.clip(len(target.peaks), _LEAST_COMPONENTS, _MOST_COMPONENTS)
    means = np.resize(target.peaks, (count, target.size)) + 0.3 * rng.normal(
        size=(count, target.size)
    )
    mixture = _StudentMixture(
        np.full(count, 1 / count), means, np.tile(np.eye(target.size), (count, 1, 1))
    )
    for _ in range(_ROUNDS):
        points, value, log_weight = proposed(mixture, _PROPOSALS * target.size)
        mixture = mixture.refitted(points, log_weight).refitted(points, log_weight)

    # Chains start from the last round, resampled, so that they need no warm-up.
    first = rng.choice(len(points), chains, p=softmax(log_weight))
    pool = [
        np.concatenate([old[first], new])
        for old, new in zip(
            (points, value, log_weight), proposed(mixture, chains * draws), strict=True
        )
    ]
    state, chosen = np.arange(chains), np.empty((chains, draws), int)
    for draw, threshold in enumerate(np.log(rng.random((draws, chains)))):
        offered = chains * (draw + 1) + np.arange(chains)
        chosen[:, draw] = state = np.where(
            threshold < pool[2][offered] - pool[2][state], offered, state
        )
    return target.parameters(pool[0][chosen]), {
        "lp": pool[1][chosen],
        "diverging": np.zeros(chosen.shape, bool),
    }
