"""Independence Metropolis-Hastings, with a proposal that is fitted to the posterior.

Population Monte Carlo fits a mixture of Student-t distributions to the posterior, and adds a
component wherever the mixture has too little mass. Every proposal of every chain is then drawn and
evaluated in one batch. The Metropolis step makes the draws exact, even if the mixture is not.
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

# This share of the proposals comes from wide, "defensive" components, which cover any mass that the
# fitted ones missed.
_DEFENSIVE = 0.1
# The mixture is refitted for at most `_MOST_ROUNDS` rounds. It starts with one component at each of
# the highest `_MOST_PEAKS` peaks.
_MOST_ROUNDS, _MOST_PEAKS = 10, 8
# The number of proposals per parameter in each round of fitting the mixture, for a quick and for a
# slow likelihood.
_PROPOSALS, _SLOW_PROPOSALS = 400, 120
# Fitting of the mixture ends once the effective sample size is `_GOOD_ENOUGH` times the number of
# proposals. That is harder to reach in many dimensions, so the target is multiplied by `_SHRINKAGE`
# for each parameter beyond `_FEW_PARAMETERS`.
_GOOD_ENOUGH, _SHRINKAGE, _FEW_PARAMETERS = 0.55, 0.965, 6
# The number of EM steps after a component is added. EM ignores points whose weight is below
# `_NEGLIGIBLE` times the average.
_EM_STEPS, _NEGLIGIBLE = 3, 1e-3
# The chains are run at most `_MOST_ATTEMPTS` times. In the first half of the attempts, the mixture
# is refitted without running them if the effective sample size of its proposals is below `_POOR`
# times the value at which fitting normally ends.
_MOST_ATTEMPTS, _POOR = 7, 0.65
# Chains are thinned so that each kept draw has about `_PROPOSALS_PER_DRAW` effective proposals.
# `_MORE_PROPOSALS_PER_DRAW` is used instead for a slow likelihood whose relative cost per row
# (`row_cost`) is below `_CHEAP_ROW_COST`. Much of the time then goes on the initial fit, so further
# proposals add little to the total time.
_PROPOSALS_PER_DRAW, _MORE_PROPOSALS_PER_DRAW, _CHEAP_ROW_COST = 1.1, 1.8, 10
# Chains are thinned by a factor of at most `_MOST_THINNING`. A run is accepted only if its
# effective sample size exceeds `_LEAST_ESS_SHARE` times its number of draws.
_MOST_THINNING, _LEAST_ESS_SHARE = 32, 0.11
# The usual limit on the Pareto k of importance weights, above which their tail is too heavy. It is
# waived if even the heaviest proposal would be repeated for fewer than `_HARMLESS_WEIGHT` draws,
# because the estimate of k is then mostly noise.
_MOST_PARETO_K, _HARMLESS_WEIGHT = 0.7, 10.0
# The posterior counts as piled up against a bound if that is within `_NEAR_BOUND` standard
# deviations of the peak, and the log-posterior there is lower by less than `_PILED_DROP`.
_NEAR_BOUND, _PILED_DROP = 2.0, 3.0
# A batch of proposals is split among threads only if each thread gets at least this much work,
# counted as proposals times rows of data times the relative cost of a row.
_ROWS_PER_THREAD = 50_000


class Proposals(NamedTuple):
    """Points in whitened coordinates, with their log-posterior and log importance weights."""

    points: np.ndarray
    log_posterior: np.ndarray
    log_weight: np.ndarray

    def take(self, index: Any) -> "Proposals":
        return Proposals(*(part[index] for part in self))

    def followed_by(self, later: "Proposals") -> "Proposals":
        return Proposals(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    @far_from_optimum()
    def efficiency(self) -> float:
        """The effective sample size over the number of proposals; zero if all are impossible."""
        weight = normalised(self.log_weight)
        return float(np.nan_to_num(1 / (weight @ weight) / len(weight)))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A proposal distribution that is being fitted to the posterior, in whitened coordinates.

    `fitted` is the mixture so far, and `history` has the points that it was fitted to. Proposals
    are drawn from `mixture()`, which adds wide components for safety.
    """

    peaks: Peaks
    whitening: Whitening
    fitted: StudentMixture
    history: "History"
    cores: int

    @property
    def good_enough(self) -> float:
        """The effective sample size per proposal at which the mixture needs no more fitting."""
        return _GOOD_ENOUGH * _SHRINKAGE ** max(self.whitening.size - _FEW_PARAMETERS, 0)

    def mixture(self, defensive: float = _DEFENSIVE) -> StudentMixture:
        """The fitted mixture, plus wide components that cover any mass that it missed.

        One of those is a wider version of the whole mixture, and another covers the parameters'
        whole range. Together they have the weight `defensive`. If several components were fitted, a
        wider copy of each is added too, and that weight is doubled.
        """
        weights, means, shapes = self.fitted
        offsets = means - weights @ means
        covariance = np.tensordot(weights, shapes, 1) + offsets.T * weights @ offsets
        wide = StudentMixture(np.ones(1), (weights @ means)[None], 6 * covariance[None])
        broad = StudentMixture(np.ones(1), *self.whitening.whole_range())
        if len(weights) > 1:
            # Widen each component with equal weight, because missed mass usually lies just beyond
            # an outlying component, even a light one.
            widened = StudentMixture(np.full(len(weights), 1 / len(weights)), means, 4 * shapes)
            return self.fitted.joined(widened.joined(wide.joined(broad, 0.5), 0.4), 2 * defensive)
        return self.fitted.joined(wide.joined(broad, 0.5), defensive)

    @far_from_optimum()
    def draw(
        self, count: int, rng: np.random.Generator, defensive: float = _DEFENSIVE
    ) -> Proposals:
        """Draw `count` points from the mixture, and evaluate the posterior at them."""
        mixture, problem = self.mixture(defensive), self.peaks.objective.problem
        points = mixture.draw(count, rng)
        work = count * problem.chains[0].events.size * problem.effort.row_cost
        threads = int(np.clip(work // _ROWS_PER_THREAD, 1, self.cores))
        parts = np.array_split(self.whitening.parameters(points), threads)
        log_posterior = np.hstack([*in_threads(self.peaks.log_posterior, parts, threads)])
        log_weight = (
            log_posterior + self.whitening.log_jacobian(points) - mixture.log_density(points)
        )
        return Proposals(points, log_posterior, np.where(np.isnan(log_weight), -np.inf, log_weight))

    @far_from_optimum()
    def learned(self, new: Proposals, defensive: float = _DEFENSIVE, *, grow: bool) -> "Proposal":
        """A copy that is refitted after drawing the points `new`. `grow` adds components."""
        if not new.efficiency:
            return self
        history = self.history.with_round(self.mixture(defensive), new)
        return replace(self, fitted=_refitted(self, history, grow), history=history)

    def starts(self, count: int, rng: np.random.Generator) -> Proposals:
        """Choose chains' starting points, by importance resampling of the points in `history`.

        They are approximate draws from the posterior.
        """
        _, points, log_target, log_density = self.history
        chosen = rng.choice(len(points), count, p=normalised(log_target - log_density))
        points, log_target = points[chosen], log_target[chosen]
        log_posterior = log_target - self.whitening.log_jacobian(points)
        return Proposals(points, log_posterior, log_target - self.mixture().log_density(points))


class History(NamedTuple):
    """Every point that was drawn while fitting the mixture, over all rounds.

    `rounds` has each round's mixture and its number of points. A point is weighted as if it came
    from all those mixtures together (Cornuet et al., 2012). So `log_density` is the logarithm of
    their sum, each times its number of points. `log_target` is the log-posterior in whitened
    coordinates.
    """

    rounds: list[tuple[StudentMixture, int]]
    points: np.ndarray
    log_target: np.ndarray
    log_density: np.ndarray

    def with_round(self, mixture: StudentMixture, new: Proposals) -> "History":
        """A copy with one more round, in which `mixture` drew the points `new`."""
        count, new = len(new.log_posterior), new.take(np.isfinite(new.log_weight))
        points = np.vstack([self.points, new.points])
        density = mixture.log_density(points)
        earlier = np.full(len(new.log_posterior), -np.inf)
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
    """Start with a component at each peak, and refit the mixture until it is good enough."""
    whitening = Whitening(peaks, _eased_bounds(peaks))
    means, shapes = (part[:_MOST_PEAKS] for part in whitening.peaks)
    at_peaks = StudentMixture(np.full(len(means), 1 / len(means)), means, shapes)
    history = History([], np.empty((0, whitening.size)), np.empty(0), np.empty(0))
    proposal = Proposal(peaks, whitening, at_peaks, history, cores)
    count = _SLOW_PROPOSALS if peaks.objective.problem.effort.is_slow else _PROPOSALS
    for number in range(_MOST_ROUNDS):
        # Early rounds use more defensive proposals, to find any mass that is far from the peaks.
        defensive = max(0.3 - 0.1 * number, _DEFENSIVE)
        latest = proposal.draw(count * whitening.size, rng, defensive)
        is_good = latest.efficiency > proposal.good_enough * (0.85 if number == 0 else 1)
        proposal = proposal.learned(latest, defensive, grow=not is_good)
        if is_good:
            break
    return proposal


def _eased_bounds(peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """The bounds for the whitening, with any that the posterior piles up against moved outward.

    The whitening puts a bound at infinity, so such a pile gets a long, curved tail that a mixture
    covers badly. It is better to let some proposals fall outside the true bound, where they are
    rejected without an evaluation.
    """
    (lower, upper), peak = peaks.objective.problem.space.bounds, peaks.theta[0]
    spread = np.sqrt(np.diag(peaks.covariance[0]))
    is_near = np.array([peak - lower, upper - peak]) < _NEAR_BOUND * spread
    eased = np.array([lower, upper])
    for side, index in np.argwhere(is_near & ~is_near[::-1]):
        # Move this parameter to its bound, and the others to their conditional means given that
        # value, clipped to their own bounds.
        slope = peaks.covariance[0, index] / spread[index] ** 2
        at_bound = peak + slope * (eased[side, index] - peak[index])
        at_bound = np.clip(at_bound, lower + spread / 100, upper - spread / 100)
        if peaks.objective.values(at_bound[None])[0] > peaks.best_value - _PILED_DROP:
            outward = 1 if side else -1
            eased[side, index] += outward * _NEAR_BOUND * spread[index]
    return eased[0], eased[1]


def _refitted(proposal: Proposal, history: History, grow: bool) -> StudentMixture:
    """Refit the mixture to all the points by weighted EM, after adding components if `grow`."""
    weight = normalised(history.log_target - history.log_density)
    matters = weight > _NEGLIGIBLE / len(weight)
    points, weight, mixture = history.points[matters], weight[matters], proposal.fitted
    # Cap the weights, so that no single point dominates the fit.
    weight = np.minimum(weight, len(weight) ** -0.5)
    # In many dimensions, a component needs so many points that only one is added at a time.
    added = 2 if points.shape[1] <= _FEW_PARAMETERS else 1
    for _ in range(added if grow else 0):
        # A new component goes where the mixture falls furthest short of the posterior, and is as
        # wide as the neighbouring points (Raftery and Bao, 2010).
        density = replace(proposal, fitted=mixture).mixture().log_density(points)
        centre = points[(history.log_target[matters] - density).argmax()]
        offsets = points - centre
        near = offsets[np.argsort(np.square(offsets).sum(axis=1))[: 10 * len(points.T)]]
        shape = near.T @ near / len(near) + 0.01 * np.eye(len(points.T))
        mixture = mixture.joined(StudentMixture(np.ones(1), centre[None], shape[None]), 0.1)
    for _ in range(_EM_STEPS if grow else 1):
        mixture = mixture.refitted(points, weight)
    return mixture


class Run(NamedTuple):
    """Chains that passed the checks.

    `theta` is shaped (chain, draw, parameter), and `checks` has each parameter's R-hat and ESS.
    `pareto_k` measures the tail of the proposals' importance weights.
    """

    theta: np.ndarray
    log_posterior: np.ndarray
    checks: np.ndarray
    pareto_k: float


def run_metropolis(
    proposal: Proposal, options: SamplerOptions, rng: np.random.Generator
) -> Run | None:
    """Run chains until they pass the convergence checks. Returns None if no run passes.

    After a failed run, the mixture is refitted to that run's proposals.
    """
    draw_count, effort = options.chains * options.draws, proposal.peaks.objective.problem.effort
    per_draw = (
        _MORE_PROPOSALS_PER_DRAW
        if effort.is_slow and effort.row_cost < _CHEAP_ROW_COST
        else _PROPOSALS_PER_DRAW
    )
    for attempt in range(_MOST_ATTEMPTS if proposal.history.rounds else 0):
        proposed = proposal.draw(draw_count, rng)
        if proposed.efficiency > _POOR * proposal.good_enough or attempt >= _MOST_ATTEMPTS // 2:
            needed_thinning = int(np.ceil(per_draw / max(proposed.efficiency, 1e-9)))
            # Later attempts thin more, whatever the weights suggest.
            thinning = min(max(needed_thinning, 2 ** (attempt - 2), 1), _MOST_THINNING)
            proposed = proposed.followed_by(proposal.draw((thinning - 1) * draw_count, rng))
            first = proposal.starts(options.chains, rng)
            run = _checked_run(proposal.whitening, first, proposed, thinning, rng)
            if run is not None or thinning == _MOST_THINNING:
                return run
        proposal = proposal.learned(proposed, grow=True)
    return None


def _checked_run(
    whitening: Whitening,
    first: Proposals,
    proposed: Proposals,
    thinning: int,
    rng: np.random.Generator,
) -> Run | None:
    """Run a chain from each point of `first`, with the proposals shared out among the chains.

    Returns None if the chains fail the checks. They start at approximate posterior draws, so they
    need no warm-up.
    """
    pool, chains = first.followed_by(proposed), len(first.log_posterior)
    noisy_log_weight = pool.log_weight + rng.exponential(size=len(pool.log_posterior))
    visited = _walk(pool.log_weight, noisy_log_weight, chains).reshape(-1, chains)
    states = pool.take(visited[thinning::thinning].T)
    theta = whitening.parameters(states.points)
    checks = np.array([rhat_and_ess(draws) for draws in np.moveaxis(theta, -1, 0)])
    if (checks[:, 0] > MOST_RHAT).any() or not checks[
        :, 1
    ].min() > _LEAST_ESS_SHARE * states.log_posterior.size:
        return None
    log_weight = proposed.log_weight[np.isfinite(proposed.log_weight)]
    k, heaviest = smoothed_log_weights(log_weight)[1], normalised(log_weight).max()
    is_trusted = k < _MOST_PARETO_K or heaviest * states.log_posterior.size < _HARMLESS_WEIGHT
    return Run(theta, states.log_posterior, checks, k) if is_trusted else None


@jit
def _walk(log_weight: np.ndarray, noisy_log_weight: np.ndarray, chains: int) -> np.ndarray:
    """Run the Metropolis steps, and return the index of the proposal that is held after each.

    The first `chains` entries are the starts, and the chains take the rest in turn.
    `noisy_log_weight` is each proposal's log-weight plus a standard exponential draw. A proposal is
    accepted if that exceeds the current state's log-weight.
    """
    states = np.arange(len(log_weight))
    for proposal in range(chains, len(log_weight)):
        if not noisy_log_weight[proposal] > log_weight[states[proposal - chains]]:
            states[proposal] = states[proposal - chains]
    return states
