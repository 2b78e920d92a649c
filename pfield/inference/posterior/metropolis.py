"""Independence Metropolis-Hastings from an adapted mixture.

Population Monte Carlo fits a mixture of Student-t distributions to the posterior, and adds a
component wherever it falls short. Every proposal of every chain is then drawn and evaluated in one
batch. The Metropolis step makes the draws exact, however good the mixture is.
"""

from typing import Any, NamedTuple

import numpy as np

from pfield.compat import pareto_k, rhat_and_ess
from pfield.engine.batch import far_from_optimum
from pfield.inference.posterior.checks import MOST_RHAT
from pfield.inference.posterior.mixture import StudentMixture, normalised
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.target import Target
from pfield.parallel import in_threads

# The share of proposals from components that never adapt: they cover what adaptation missed.
_DEFENSIVE = 0.1
# Rounds of adaptation at most, and proposals in each for every parameter.
_ROUNDS, _PROPOSALS = 10, 400
# The same under shared errors, where an evaluation takes far longer than a proposal.
_COSTLY_ROUNDS, _COSTLY_PROPOSALS = 4, 100
_MOST_PEAKS = 8
# Adaptation ends once this share of the proposals is effective.
_GOOD_ENOUGH = 0.6
# Chains are lengthened and thinned, up to this factor, until this share of draws is effective.
_MOST_THINNING, _COSTLY_THINNING, _EFFICIENCY = 32, 4, 0.11
# The usual limit of Pareto-smoothed importance sampling. It is no concern where no proposal holds a
# chain for this many draws, since the fit of the tail is then mostly noise.
_MOST_PARETO_K, _HARMLESS_WEIGHT = 0.7, 10.0
# Rows from which it pays to split a batch among threads.
_ROWS_PER_THREAD = 50_000


class _Proposals(NamedTuple):
    points: np.ndarray
    value: np.ndarray
    log_weight: np.ndarray

    def take(self, index: Any) -> "_Proposals":
        return _Proposals(*(part[index] for part in self))

    def then(self, later: "_Proposals") -> "_Proposals":
        return _Proposals(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    def efficiency(self) -> float:
        weight = normalised(self.log_weight)
        return float(1 / (weight @ weight) / len(weight))


class Run(NamedTuple):
    """Parameters (chain, draw, parameter) and their log-posterior.

    `checks` has each parameter's R-hat and ESS, where the sampler has needed them.
    """

    theta: np.ndarray
    value: np.ndarray
    checks: np.ndarray | None = None
    pareto_k: float = np.nan
    is_good: bool = True


class MixtureSampler:
    @far_from_optimum()
    def __init__(self, peaks: Peaks, seed: int, cores: int) -> None:
        self._peaks, self._target, self._rng = peaks, Target(peaks), np.random.default_rng(seed)
        self._cores, self._is_costly = cores, peaks.objective.problem.has_shared_errors
        means, shapes = (part[:_MOST_PEAKS] for part in self._target.peaks)
        self._mixture = StudentMixture(np.full(len(means), 1 / len(means)), means, shapes)
        self._broad = StudentMixture(np.ones(1), *self._target.whole_range())
        rounds, count = (
            (_COSTLY_ROUNDS, _COSTLY_PROPOSALS) if self._is_costly else (_ROUNDS, _PROPOSALS)
        )
        for number in range(rounds):
            # Many early proposals go far afield, to find any mass that is at no peak.
            self._latest = self._proposed(
                count * self._target.size, max(0.3 - 0.1 * number, _DEFENSIVE)
            )
            if not np.isfinite(self._latest.log_weight).any():
                continue
            is_good = self._latest.efficiency > _GOOD_ENOUGH * (0.8 if number == 0 else 1)
            self._adapt(self._latest, grow=not is_good)
            if is_good:
                break

    def _adapt(self, proposals: _Proposals, *, grow: bool) -> None:
        points, _, log_weight = proposals.take(np.isfinite(proposals.log_weight))
        weight = normalised(log_weight)
        if grow:
            # A component at the heaviest point, as wide as its neighbours (Raftery and Bao, 2010).
            offsets = points - points[weight.argmax()]
            near = offsets[np.argsort(np.square(offsets).sum(axis=1))[: 10 * len(points.T)]]
            shape = near.T @ near / len(near) + 0.01 * np.eye(len(points.T))
            new = StudentMixture(np.ones(1), points[weight.argmax(), None], shape[None])
            self._mixture = self._mixture.joined(new, 0.2)
        weight = np.minimum(weight, len(weight) ** -0.5)  # one point must not decide everything
        for _ in range(3 if grow else 1):
            self._mixture = self._mixture.refitted(points, weight)

    @far_from_optimum()
    def _proposed(self, count: int, defensive: float = _DEFENSIVE) -> _Proposals:
        weights, means, shapes = self._mixture
        offsets = means - weights @ means
        spread = np.tensordot(weights, shapes, 1) + offsets.T * weights @ offsets
        wide = StudentMixture(np.ones(1), (weights @ means)[None], 6 * spread[None])
        proposal = self._mixture.joined(wide.joined(self._broad, 0.5), defensive)
        points = proposal.draw(count, self._rng)
        rows = count * self._peaks.objective.problem.chains[0].events.size * 30**self._is_costly
        parts = np.array_split(
            self._target.parameters(points), np.clip(rows // _ROWS_PER_THREAD, 1, self._cores)
        )
        value = np.hstack([*in_threads(self._peaks.log_posterior, parts, len(parts))])
        log_weight = value + self._target.log_jacobian(points) - proposal.log_density(points)
        return _Proposals(points, value, np.where(np.isnan(log_weight), -np.inf, log_weight))

    def _resampled(self, proposals: _Proposals, count: int) -> _Proposals:
        weight = normalised(proposals.log_weight)
        return proposals.take(self._rng.choice(len(weight), count, p=weight))

    def _walked(self, first: _Proposals, offered: _Proposals, thinning: int = 1) -> _Proposals:
        """The states (chain, draw) of chains that take their offers in turn."""
        pool, chains = first.then(offered), len(first.value)
        heights, states = pool.log_weight.tolist(), list(range(chains))
        reach = offered.log_weight + self._rng.exponential(size=len(offered.value))
        for offer, height in enumerate(reach.tolist(), chains):
            before = states[offer - chains]
            states.append(offer if height > heights[before] else before)
        return pool.take(np.reshape(states[chains:], (-1, chains))[thinning - 1 :: thinning].T)

    def metropolis(self, draws: int, chains: int) -> Run:
        """Chains start from resampled proposals, so need no warm-up. Slow ones are thinned."""
        if not np.isfinite(self._latest.log_weight).any():
            return Run(np.empty(0), np.empty(0), is_good=False)
        most, total = _COSTLY_THINNING if self._is_costly else _MOST_THINNING, chains * draws
        offered = self._proposed(total)
        first = self._resampled(self._latest, chains)
        thinning = 1 if self._is_costly else int(min(np.ceil(0.9 / offered.efficiency), most))
        while True:
            if lacking := thinning * total - len(offered.value):
                offered = offered.then(self._proposed(lacking))
            states = self._walked(first, offered, thinning)
            theta = self._target.parameters(states.points)
            checks = np.array([rhat_and_ess(own) for own in np.moveaxis(theta, -1, 0)])
            has_mixed = (~(checks[:, 0] > MOST_RHAT) & (checks[:, 1] > _EFFICIENCY * total)).all()
            if has_mixed or thinning == most:
                break
            thinning = min(2 * thinning, most)
        k = pareto_k(offered.log_weight[np.isfinite(offered.log_weight)])
        heaviest = normalised(offered.log_weight).max() * len(offered.value)
        is_good = has_mixed and (k < _MOST_PARETO_K or heaviest < _HARMLESS_WEIGHT * thinning)
        return Run(theta, states.value, checks, k, bool(is_good))

    def resample_move(self, draws: int, chains: int) -> Run:
        """Sequential Monte Carlo with a single step, from the mixture to the posterior."""
        runs = [self._resampled(self._proposed(draws), draws) for _ in range(chains)]
        moved = [self._walked(run, self._proposed(draws)).take(np.s_[:, 0]) for run in runs]
        points, value, _ = map(np.stack, zip(*moved, strict=True))
        return Run(self._target.parameters(points), value)
