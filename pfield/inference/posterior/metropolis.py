"""Independence Metropolis-Hastings from an adapted mixture.

Population Monte Carlo fits a mixture of Student-t distributions to the posterior, and adds a
component wherever it falls short. Every proposal of every chain is then drawn and evaluated in one
batch. The Metropolis step makes the draws exact, however good the mixture is.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pfield.compat import smoothed_log_weights
from pfield.engine.batch import far_from_optimum
from pfield.engine.compiler.jit import jit
from pfield.inference.posterior.checks import MOST_RHAT
from pfield.inference.posterior.mixing import rhat_and_ess
from pfield.inference.posterior.mixture import StudentMixture, normalised
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.target import Whitening
from pfield.parallel import in_threads

# The share of proposals from components that never adapt: they cover what adaptation missed.
_DEFENSIVE = 0.1
# The greatest number of rounds of adaptation, and of peaks that get a component at the start.
_MOST_ROUNDS, _MOST_PEAKS = 10, 8
# Proposals in a round, for each parameter; and the same where the likelihood is slow.
_PROPOSALS, _SLOW_PROPOSALS = 400, 150
# Adaptation ends once this share of the proposals is effective.
_GOOD_ENOUGH = 0.6
# Chains are lengthened and thinned, up to this factor, until this share of draws is effective.
_MOST_THINNING, _EFFICIENCY = 32, 0.11
# The usual limit of Pareto-smoothed importance sampling. It is no concern where no proposal holds a
# chain for this many draws, since the fit of the tail is then mostly noise.
_MOST_PARETO_K, _HARMLESS_WEIGHT = 0.7, 10.0
# Rows from which it pays to split a batch among threads.
_ROWS_PER_THREAD = 50_000


class Proposals(NamedTuple):
    """Points, their log-posterior, and their importance weights."""

    points: np.ndarray
    value: np.ndarray
    log_weight: np.ndarray

    def take(self, index: Any) -> "Proposals":
        return Proposals(*(part[index] for part in self))

    def then(self, later: "Proposals") -> "Proposals":
        return Proposals(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    @far_from_optimum()
    def efficiency(self) -> float:
        """The effective share of the proposals; zero if none is possible."""
        weight = normalised(self.log_weight)
        return float(np.nan_to_num(1 / (weight @ weight) / len(weight)))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture that is fitted to the posterior, in whitened coordinates."""

    peaks: Peaks
    whitening: Whitening
    fitted: StudentMixture
    cores: int

    def mixture(self, defensive: float = _DEFENSIVE) -> StudentMixture:
        """The fitted mixture, with this share moved to a wider copy and to the whole range."""
        weights, means, shapes = self.fitted
        offsets = means - weights @ means
        spread = np.tensordot(weights, shapes, 1) + offsets.T * weights @ offsets
        wide = StudentMixture(np.ones(1), (weights @ means)[None], 6 * spread[None])
        broad = StudentMixture(np.ones(1), *self.whitening.whole_range())
        return self.fitted.joined(wide.joined(broad, 0.5), defensive)

    @far_from_optimum()
    def draw(
        self, count: int, rng: np.random.Generator, defensive: float = _DEFENSIVE
    ) -> Proposals:
        mixture, problem = self.mixture(defensive), self.peaks.objective.problem
        points = mixture.draw(count, rng)
        work = count * problem.chains[0].events.size * problem.effort.row_cost
        threads = int(np.clip(work // _ROWS_PER_THREAD, 1, self.cores))
        parts = np.array_split(self.whitening.parameters(points), threads)
        value = np.hstack([*in_threads(self.peaks.log_posterior, parts, threads)])
        log_weight = value + self.whitening.log_jacobian(points) - mixture.log_density(points)
        return Proposals(points, value, np.where(np.isnan(log_weight), -np.inf, log_weight))


@far_from_optimum()
def adapted_proposal(
    peaks: Peaks, cores: int, rng: np.random.Generator
) -> tuple[Proposal, Proposals]:
    """The proposal, and the points of its last round of adaptation."""
    whitening = Whitening(peaks)
    means, shapes = (part[:_MOST_PEAKS] for part in whitening.peaks)
    at_peaks = StudentMixture(np.full(len(means), 1 / len(means)), means, shapes)
    proposal = Proposal(peaks, whitening, at_peaks, cores)
    count = _SLOW_PROPOSALS if peaks.objective.problem.effort.is_slow else _PROPOSALS
    for number in range(_MOST_ROUNDS):
        # Many early proposals go far afield, to find any mass that is at no peak.
        latest = proposal.draw(count * whitening.size, rng, max(0.3 - 0.1 * number, _DEFENSIVE))
        is_good = latest.efficiency > _GOOD_ENOUGH * (0.8 if number == 0 else 1)
        if latest.efficiency > 0:
            proposal = replace(proposal, fitted=_refitted(proposal.fitted, latest, not is_good))
        if is_good:
            break
    return proposal, latest


def _refitted(mixture: StudentMixture, proposals: Proposals, grow: bool) -> StudentMixture:
    points, _, log_weight = proposals.take(np.isfinite(proposals.log_weight))
    weight = normalised(log_weight)
    if grow:
        # A component at the heaviest point, as wide as its neighbours (Raftery and Bao, 2010).
        offsets = points - points[weight.argmax()]
        near = offsets[np.argsort(np.square(offsets).sum(axis=1))[: 10 * len(points.T)]]
        shape = near.T @ near / len(near) + 0.01 * np.eye(len(points.T))
        new = StudentMixture(np.ones(1), points[weight.argmax(), None], shape[None])
        mixture = mixture.joined(new, 0.2)
    weight = np.minimum(weight, len(weight) ** -0.5)  # one point must not decide everything
    for _ in range(3 if grow else 1):
        mixture = mixture.refitted(points, weight)
    return mixture


class Run(NamedTuple):
    """Parameters (chain, draw, parameter), their log-posterior, and each one's R-hat and ESS."""

    theta: np.ndarray
    value: np.ndarray
    checks: np.ndarray
    pareto_k: float


def run_metropolis(
    proposal: Proposal, latest: Proposals, options: SamplerOptions, rng: np.random.Generator
) -> Run | None:
    """None if the run fails its checks. Chains that move slowly are lengthened and thinned.

    They start from proposals that are resampled by weight, and so need no warm-up.
    """
    total = options.chains * options.draws
    if not latest.efficiency or not (offered := proposal.draw(total, rng)).efficiency:
        return None
    first = latest.take(
        rng.choice(len(latest.value), options.chains, p=normalised(latest.log_weight))
    )
    is_slow = proposal.peaks.objective.problem.effort.is_slow
    thinning = int(min(np.ceil((0.4 if is_slow else 0.9) / offered.efficiency), _MOST_THINNING))
    while True:
        if lacking := thinning * total - len(offered.value):
            offered = offered.then(proposal.draw(lacking, rng))
        pool = first.then(offered)
        reach = pool.log_weight + rng.exponential(size=len(pool.value))
        visited = _walk(pool.log_weight, reach, options.chains).reshape(-1, options.chains)
        states = pool.take(visited[thinning::thinning].T)
        theta = proposal.whitening.parameters(states.points)
        checks = np.array([rhat_and_ess(draws) for draws in np.moveaxis(theta, -1, 0)])
        if (~(checks[:, 0] > MOST_RHAT) & (checks[:, 1] > _EFFICIENCY * total)).all():
            break
        if thinning == _MOST_THINNING:
            return None
        thinning = min(2 * thinning, _MOST_THINNING)
    k = smoothed_log_weights(offered.log_weight[np.isfinite(offered.log_weight)])[1]
    heaviest = normalised(offered.log_weight).max() * len(offered.value)
    is_trusted = k < _MOST_PARETO_K or heaviest < _HARMLESS_WEIGHT * thinning
    return Run(theta, states.value, checks, k) if is_trusted else None


@jit
def _walk(log_weight: np.ndarray, reach: np.ndarray, chains: int) -> np.ndarray:
    """The proposal that each chain holds at each step. The chains take the proposals in turn."""
    states = np.arange(len(log_weight))
    for offer in range(chains, len(log_weight)):
        if not reach[offer] > log_weight[states[offer - chains]]:
            states[offer] = states[offer - chains]
    return states
