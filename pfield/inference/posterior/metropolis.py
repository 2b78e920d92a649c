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
_PROPOSALS, _SLOW_PROPOSALS = 400, 120
# Adaptation ends once this share of the proposals is effective. Less can be reached with many
# parameters, so the share shrinks by a factor for each beyond a few.
_GOOD_ENOUGH, _SHRINKAGE, _FEW_PARAMETERS = 0.55, 0.965, 6
# Steps of EM after a component is added, and the relative weight of a point that they leave out.
_EM_STEPS, _NEGLIGIBLE = 3, 1e-3
# Runs that are tried. In the first half, one is given up early if its effective share is
# below this part of the one that adaptation aims at.
_MOST_ATTEMPTS, _POOR = 7, 0.65
# Chains are thinned so that about this many effective proposals are offered for each draw. The
# second number is for a slow likelihood with a shortcut, where the fit is much of the cost. A row
# then costs less than the third.
_OFFERS, _QUICK_OFFERS, _QUICK_COST = 1.1, 1.8, 10
# Chains are lengthened and thinned, up to this factor, until this share of draws is effective.
_MOST_THINNING, _EFFICIENCY = 32, 0.11
# The usual limit of Pareto-smoothed importance sampling. It is no concern where no proposal holds a
# chain for this many draws, since the fit of the tail is then mostly noise.
_MOST_PARETO_K, _HARMLESS_WEIGHT = 0.7, 10.0
# The posterior is piled up against a bound that is within this many standard deviations of its
# peak, if its logarithm there is lower by less than the second number.
_NEAR_BOUND, _PILED_DROP = 2.0, 3.0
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
    history: "History"
    cores: int

    @property
    def good_enough(self) -> float:
        return _GOOD_ENOUGH * _SHRINKAGE ** max(self.whitening.size - _FEW_PARAMETERS, 0)

    def mixture(self, defensive: float = _DEFENSIVE) -> StudentMixture:
        """The fitted mixture, with this share moved to wider copies and to the whole range."""
        weights, means, shapes = self.fitted
        offsets = means - weights @ means
        spread = np.tensordot(weights, shapes, 1) + offsets.T * weights @ offsets
        wide = StudentMixture(np.ones(1), (weights @ means)[None], 6 * spread[None])
        broad = StudentMixture(np.ones(1), *self.whitening.whole_range())
        if len(weights) > 1:
            # Missed mass is mostly just beyond an outlying component, however light that is.
            each = StudentMixture(np.full(len(weights), 1 / len(weights)), means, 4 * shapes)
            return self.fitted.joined(each.joined(wide.joined(broad, 0.5), 0.4), 2 * defensive)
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
    def learned(self, new: Proposals, defensive: float = _DEFENSIVE, *, grow: bool) -> "Proposal":
        """Fitted again, now that it has drawn these points. `grow` adds a component."""
        if not new.efficiency:
            return self
        history = self.history.with_round(self.mixture(defensive), new)
        return replace(self, fitted=_refitted(self, history, grow), history=history)

    def starts(self, count: int, rng: np.random.Generator) -> Proposals:
        """Points of the adaptation, resampled by weight, and so close to draws of the posterior."""
        _, points, log_target, log_density = self.history
        chosen = rng.choice(len(points), count, p=normalised(log_target - log_density))
        points, log_target = points[chosen], log_target[chosen]
        value = log_target - self.whitening.log_jacobian(points)
        return Proposals(points, value, log_target - self.mixture().log_density(points))


class History(NamedTuple):
    """Every point of an adaptation, and each round's mixture with its number of points.

    A point is weighted as if it came from all the rounds' mixtures together (Cornuet et al., 2012).
    `log_density` is that of their sum, and `log_target` is the posterior's density of a point.
    """

    rounds: list[tuple[StudentMixture, int]]
    points: np.ndarray
    log_target: np.ndarray
    log_density: np.ndarray

    def with_round(self, mixture: StudentMixture, new: Proposals) -> "History":
        count, new = len(new.value), new.take(np.isfinite(new.log_weight))
        points = np.vstack([self.points, new.points])
        density = mixture.log_density(points)
        earlier = np.full(len(new.value), -np.inf)
        for before, size in self.rounds:
            earlier = np.logaddexp(earlier, before.log_density(new.points) + np.log(size))
        return History(
            [*self.rounds, (mixture, count)],
            points,
            np.append(self.log_target, new.log_weight + density[len(self.points) :]),
            np.logaddexp(np.append(self.log_density, earlier), density + np.log(count)),
        )


@far_from_optimum()
def adapted_proposal(peaks: Peaks, cores: int, rng: np.random.Generator) -> Proposal:
    whitening = Whitening(peaks, _eased_bounds(peaks))
    means, shapes = (part[:_MOST_PEAKS] for part in whitening.peaks)
    at_peaks = StudentMixture(np.full(len(means), 1 / len(means)), means, shapes)
    history = History([], np.empty((0, whitening.size)), np.empty(0), np.empty(0))
    proposal = Proposal(peaks, whitening, at_peaks, history, cores)
    count = _SLOW_PROPOSALS if peaks.objective.problem.effort.is_slow else _PROPOSALS
    for number in range(_MOST_ROUNDS):
        # Many early proposals go far afield, to find any mass that is at no peak.
        defensive = max(0.3 - 0.1 * number, _DEFENSIVE)
        latest = proposal.draw(count * whitening.size, rng, defensive)
        is_good = latest.efficiency > proposal.good_enough * (0.85 if number == 0 else 1)
        proposal = proposal.learned(latest, defensive, grow=not is_good)
        if is_good:
            break
    return proposal


def _eased_bounds(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with one moved outward where the posterior is piled up against it.

    On a logarithmic scale such a pile has a long, curved tail that a mixture covers badly. It is
    better to let some proposals fall outside the true bound, where they cost no evaluation.
    """
    (lower, upper), peak = peaks.objective.problem.space.bounds, peaks.theta[0]
    spread = np.sqrt(np.diag(peaks.covariance[0]))
    is_near = np.array([peak - lower, upper - peak]) < _NEAR_BOUND * spread
    eased = np.array([lower, upper])
    for side, index in np.argwhere(is_near & ~is_near[::-1]):
        # The other parameters follow this one to its bound, as far as their own bounds allow.
        slope = peaks.covariance[0, index] / spread[index] ** 2
        at_bound = peak + slope * (eased[side, index] - peak[index])
        at_bound = np.clip(at_bound, lower + spread / 100, upper - spread / 100)
        if peaks.objective.values(at_bound[None])[0] > peaks.height - _PILED_DROP:
            eased[side, index] += (2 * side - 1) * _NEAR_BOUND * spread[index]
    return eased[0], eased[1]


def _refitted(proposal: Proposal, history: History, grow: bool) -> StudentMixture:
    weight = normalised(history.log_target - history.log_density)
    matters = weight > _NEGLIGIBLE / len(weight)
    points, weight, mixture = history.points[matters], weight[matters], proposal.fitted
    weight = np.minimum(weight, len(weight) ** -0.5)  # one point must not decide everything
    # In many dimensions, a component needs so many points that only one is added at a time.
    added = 2 if points.shape[1] <= _FEW_PARAMETERS else 1
    for _ in range(added if grow else 0):
        # A new component goes where the mixture falls furthest short of the posterior, and is as
        # wide as the neighbouring points (Raftery and Bao, 2010).
        density = replace(proposal, fitted=mixture).mixture().log_density(points)
        offsets = points - (centre := points[(history.log_target[matters] - density).argmax()])
        near = offsets[np.argsort(np.square(offsets).sum(axis=1))[: 10 * len(points.T)]]
        shape = near.T @ near / len(near) + 0.01 * np.eye(len(points.T))
        mixture = mixture.joined(StudentMixture(np.ones(1), centre[None], shape[None]), 0.1)
    for _ in range(_EM_STEPS if grow else 1):
        mixture = mixture.refitted(points, weight)
    return mixture


class Run(NamedTuple):
    """Parameters (chain, draw, parameter), their log-posterior, and each one's R-hat and ESS."""

    theta: np.ndarray
    value: np.ndarray
    checks: np.ndarray
    pareto_k: float


def run_metropolis(
    proposal: Proposal, options: SamplerOptions, rng: np.random.Generator
) -> Run | None:
    """None if no run passes its checks. After one that fails, the mixture learns from it."""
    total, effort = options.chains * options.draws, proposal.peaks.objective.problem.effort
    offers = _QUICK_OFFERS if effort.is_slow and effort.row_cost < _QUICK_COST else _OFFERS
    for attempt in range(_MOST_ATTEMPTS if proposal.history.rounds else 0):
        offered = proposal.draw(total, rng)
        if offered.efficiency > _POOR * proposal.good_enough or attempt >= _MOST_ATTEMPTS // 2:
            wanted = int(np.ceil(offers / max(offered.efficiency, 1e-9)))
            thinning = min(max(wanted, 2 ** (attempt - 2), 1), _MOST_THINNING)
            offered = offered.then(proposal.draw((thinning - 1) * total, rng))
            first = proposal.starts(options.chains, rng)
            run = _checked_run(proposal.whitening, first, offered, thinning, rng)
            if run is not None or thinning == _MOST_THINNING:
                return run
        proposal = proposal.learned(offered, grow=True)
    return None


def _checked_run(
    whitening: Whitening,
    first: Proposals,
    offered: Proposals,
    thinning: int,
    rng: np.random.Generator,
) -> Run | None:
    """Chains that start at draws of the posterior, and so need no warm-up."""
    pool, chains = first.then(offered), len(first.value)
    reach = pool.log_weight + rng.exponential(size=len(pool.value))
    visited = _walk(pool.log_weight, reach, chains).reshape(-1, chains)
    states = pool.take(visited[thinning::thinning].T)
    theta = whitening.parameters(states.points)
    checks = np.array([rhat_and_ess(draws) for draws in np.moveaxis(theta, -1, 0)])
    if (checks[:, 0] > MOST_RHAT).any() or not checks[:, 1].min() > _EFFICIENCY * states.value.size:
        return None
    log_weight = offered.log_weight[np.isfinite(offered.log_weight)]
    k, heaviest = smoothed_log_weights(log_weight)[1], normalised(log_weight).max()
    is_trusted = k < _MOST_PARETO_K or heaviest * states.value.size < _HARMLESS_WEIGHT
    return Run(theta, states.value, checks, k) if is_trusted else None


@jit
def _walk(log_weight: np.ndarray, reach: np.ndarray, chains: int) -> np.ndarray:
    """The proposal that each chain holds at each step. The chains take the proposals in turn."""
    states = np.arange(len(log_weight))
    for offer in range(chains, len(log_weight)):
        if not reach[offer] > log_weight[states[offer - chains]]:
            states[offer] = states[offer - chains]
    return states
