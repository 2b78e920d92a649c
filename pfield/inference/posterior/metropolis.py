"""Independence Metropolis-Hastings from an adapted mixture, for a likelihood that is costly.

Population Monte Carlo fits a mixture of Student-t distributions to the posterior. Every proposal of
every chain is then drawn and evaluated in one batch, so a draw costs one evaluation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from pfield.compat import rhat_and_ess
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
# Chains are lengthened and thinned, up to this factor, until this share of draws is effective.
_MOST_THINNING, _EFFICIENCY = 4, 0.11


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


class _Proposals(NamedTuple):
    points: np.ndarray
    value: np.ndarray
    log_weight: np.ndarray

    def take(self, index: Any) -> "_Proposals":
        return _Proposals(*(part[index] for part in self))

    def then(self, later: "_Proposals") -> "_Proposals":
        return _Proposals(*map(np.concatenate, zip(self, later, strict=True)))


class MixtureSampler:
    """Its methods give parameters shaped (chain, draw, parameter), and the sampler's statistics."""

    def __init__(self, peaks: Peaks, seed: int) -> None:
        self._peaks, self._target, self._rng = peaks, Target(peaks), np.random.default_rng(seed)
        count = int(np.clip(len(peaks.theta), _LEAST_COMPONENTS, _MOST_COMPONENTS))
        size = self._target.size
        means = np.resize(self._target.peaks, (count, size)) + 0.3 * self._rng.normal(
            size=(count, size)
        )
        self._mixture = _StudentMixture(
            np.full(count, 1 / count), means, np.tile(np.eye(size), (count, 1, 1))
        )
        for _ in range(_ROUNDS):
            self._latest = latest = self._proposed(_PROPOSALS * size)
            for _step in range(3):
                self._mixture = self._mixture.refitted(latest.points, latest.log_weight)

    @far_from_optimum()
    def _proposed(self, count: int) -> _Proposals:
        proposal = self._mixture.defended()
        points = proposal.draw(count, self._rng)
        theta = self._target.parameters(points)
        # Each numbering of the sources holds a copy of the posterior; keep to one.
        is_own = (self._peaks.labelled(theta) == theta).all(axis=1)
        value = np.where(is_own, self._peaks.objective.values(theta), -np.inf)
        log_weight = (
            value
            + self._target.log_jacobian(points)
            - logsumexp(proposal.log_terms(points), axis=0)
        )
        return _Proposals(points, value, np.nan_to_num(log_weight, nan=-np.inf, neginf=-np.inf))

    def _resampled(self, proposals: _Proposals, count: int) -> _Proposals:
        weight = softmax(proposals.log_weight)
        return proposals.take(self._rng.choice(len(weight), count, p=weight))

    def _walked(self, first: _Proposals, offered: _Proposals) -> _Proposals:
        """The states (chain, step) of chains that take their offers in turn."""
        pool, state = first.then(offered), np.arange(len(first.value))
        offers = np.arange(len(state), len(pool.value)).reshape(-1, len(state))
        states = np.empty_like(offers)
        for step, threshold in enumerate(np.log(self._rng.random(offers.shape))):
            gain = pool.log_weight[offers[step]] - pool.log_weight[state]
            states[step] = state = np.where(threshold < gain, offers[step], state)
        return pool.take(states.T)

    def _result(self, states: _Proposals) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        statistics = {"lp": states.value, "diverging": np.zeros(states.value.shape, bool)}
        return self._target.parameters(states.points), statistics

    def metropolis(self, draws: int, chains: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Chains start from resampled proposals, so need no warm-up. Slow ones are thinned."""
        first, offered = self._resampled(self._latest, chains), self._proposed(chains * draws)
        for thinning in range(1, _MOST_THINNING + 1):
            states = self._walked(first, offered).take(np.s_[:, thinning - 1 :: thinning])
            checks = [rhat_and_ess(own) for own in np.moveaxis(states.points, -1, 0)]
            if thinning == _MOST_THINNING or all(
                not rhat > 1.01 and ess > _EFFICIENCY * chains * draws for rhat, ess in checks
            ):
                break
            offered = offered.then(self._proposed(chains * draws))
        return self._result(states)

    def resample_move(self, draws: int, chains: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Sequential Monte Carlo with a single step, from the mixture to the posterior."""
        runs = [self._resampled(self._proposed(draws), draws) for _ in range(chains)]
        moved = [self._walked(run, self._proposed(draws)).take(np.s_[:, 0]) for run in runs]
        return self._result(_Proposals(*map(np.stack, zip(*moved, strict=True))))
