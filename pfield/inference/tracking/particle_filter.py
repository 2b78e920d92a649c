"""A bootstrap particle filter, which tempers any step that would leave too few particles.

It leaves out a "wild" reading, which no particle can explain. When recent readings fit badly, it
compares their evidence with that for a source that has jumped to anywhere, and restarts if the jump
explains them better.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfield.inference.posterior.smc import Bridge, resampled, run_smc
from pfield.inference.tracking.motion import Dynamics
from pfield.inference.tracking.symmetries import Symmetries

# A row is wild if its log-likelihood at every particle is this far below the best possible. For
# normal noise, that is 5.5 standard deviations.
_WILD = 15.0
# The filter resamples if the effective share of the particles is below the first number, and
# tempers the step if it is below the second.
_RESAMPLE, _TEMPER = 0.5, 0.05
# A step is not tempered if this many particles are effective, since they represent the state as
# well as a tempered step's kernels would.
_ENOUGH = 100
# A tempered step starts from a mixture of `_KERNELS` normal kernels, each with the share
# `_BANDWIDTH` of the particles' variance.
_KERNELS, _BANDWIDTH = 192, 0.03
# To limit memory, kernel densities are evaluated for at most this many states at a time.
_BLOCK = 20_000
# Misfit is the fall of the log-likelihood from the best possible. Only misfit beyond this much a
# row counts towards an alarm. A correct model averages 0.5.
_ALLOWANCE = 1.5
# A step's log-evidence can be this much below its mean log-likelihood merely because the readings
# narrow down the position, so that much is not counted as misfit.
_NARROWING = 20.0
_LOG_JUMP_CHANCE = np.log(1e-4)
# The test for a jump uses at most this many recent steps, and assumes a still source in them.
_WINDOW = 40
# `_IMPOSSIBLE` replaces minus infinity, which would give NaN when multiplied by a weight of zero.
_IMPOSSIBLE, _NONE = -1e200, np.empty(0, int)


class Step(NamedTuple):
    """The readings of one time.

    `loglik` maps states to log-likelihoods shaped (particle, term). There is a term for each row,
    or a single total if the rows share errors. `best` is the highest log-likelihood that each row
    could have.
    """

    time: float
    loglik: Callable[[np.ndarray], np.ndarray]
    best: np.ndarray


class Start(NamedTuple):
    """Draws of the first state, and the log-density of the moving parameters up to a constant."""

    draw: Callable[[int, np.random.Generator], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]


class Cloud(NamedTuple):
    """The particles after one step.

    `parents` gives each particle's index in the previous cloud. It is None if the particles were
    drawn afresh or renumbered.
    """

    states: np.ndarray
    weights: np.ndarray
    parents: np.ndarray | None
    log_evidence: float
    wild: np.ndarray
    # If the filter restarted at this step, the number of recent steps that the restart used.
    restart: int = 0
    is_lost: bool = False


def moments(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = states @ weights
    centred = states - mean[:, None]
    return mean, centred * weights @ centred.T


class ParticleFilter:
    """The log-likelihood is divided by `temperature`. Sources start numbered as in `pivot`."""

    def __init__(
        self,
        dynamics: Dynamics,
        start: Start,
        count: int,
        temperature: float,
        seed: int,
        symmetries: Symmetries,
        pivot: np.ndarray,
    ) -> None:
        self._symmetries, self._pivot = symmetries, pivot
        self.dynamics, self._start, self._temperature = dynamics, start, temperature
        self._rng, self._everyone = np.random.default_rng(seed), np.arange(count)
        self._states, self._even = start.draw(count, self._rng), np.full(count, 1 / count)
        self._weights, self._effective, self._distinct = self._even, float(count), float(count)
        self.time: float | None = None
        self._recent: deque[tuple[Step, float, int]] = deque(maxlen=_WINDOW)
        self._alarm, self._allowance = 0.0, _ALLOWANCE

    def advance(self, step: Step) -> Cloud:
        count, states, weights = len(self._everyone), self._states, self._weights
        parents: np.ndarray | None = self._everyone
        if self._effective < _RESAMPLE * count:
            parents = resampled(weights, self._rng, shuffle=False)
            states, weights = states.take(parents, axis=1), self._even
            self._distinct *= self._effective / count
        reference = None
        if self.time is not None:
            reference = transition, root = self.dynamics.matrices(step.time - self.time)
            states = transition @ states + root @ self._rng.standard_normal(states.shape)
            self.dynamics.reflect(states)
            # Copies made by resampling become distinct as their random steps grow beyond the
            # spacing of the particles.
            if self._distinct < count:
                gaps = states[0, : count // 2] - states[0, -(count // 2) :]
                spacing = gaps @ gaps / count / self._distinct
                self._distinct = min(count, self._distinct * (1 + root[0, 0] ** 2 / spacing))

        terms = np.fmax(step.loglik(states), _IMPOSSIBLE)
        total, best, wild = terms @ np.ones(terms.shape[1]), sum(step.best.tolist()), _NONE
        if (highest := total.max()) < best - _WILD and terms.shape[1] == len(step.best):
            wild = np.flatnonzero(terms.max(axis=0) < step.best - _WILD)
            total, best = np.delete(terms, wild, 1).sum(axis=1), best - step.best[wild].sum()
            highest = total.max()
        weights = weights * np.exp((total - highest) / self._temperature)
        weights /= (mass := weights.sum())
        evidence = highest / self._temperature + np.log(mass)
        fit = weights @ total / self._temperature

        def loglik(states: np.ndarray) -> np.ndarray:
            return np.delete(step.loglik(states), wild, 1).sum(axis=1)

        if is_impossible := highest <= _IMPOSSIBLE or not mass > 0:
            weights, evidence = self._even, best / self._temperature - _NARROWING - 2 * _WILD
            fit = evidence
        elif min(1 / (weights @ weights), self._distinct) < min(_TEMPER * count, _ENOUGH):
            found = self._anew(loglik) if reference is None else self._tempered(loglik, *reference)
            if found is not None:
                (states, evidence, fit), weights, parents = found, self._even, None
                self._distinct = count
        cloud = Cloud(states, weights, parents, evidence, wild, 0, is_impossible)
        cloud = self._aligned(self._watched(cloud, step, best, fit))
        self._states, self._weights, self.time = cloud.states, cloud.weights, step.time
        self._effective = 1 / (cloud.weights @ cloud.weights)
        return cloud

    def _aligned(self, cloud: Cloud) -> Cloud:
        """Number the sources and unwrap the angles in the same way in every particle.

        The kernels of a tempered step and of the smoother need that, since they use the cloud's
        variance.
        """
        if self.time is None:
            states = self._symmetries.aligned(cloud.states, cloud.weights, self._pivot)
        else:
            states = self._symmetries.aligned_if_apart(cloud.states, cloud.weights)
        if states is cloud.states or np.array_equal(states, cloud.states):
            return cloud
        return cloud._replace(states=states, parents=None)

    def _sampled(
        self, start: Start, loglik: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, float, float] | None:
        """Run SMC from `start`. Returns the states, log-evidence and mean log-likelihood."""

        def log_excess(theta: np.ndarray, base: np.ndarray) -> np.ndarray:
            excess = np.fmax(loglik(theta.T) / self._temperature, -np.inf)
            return np.where(self.dynamics.holds(theta.T) & (base > -np.inf), excess, -np.inf)

        bridge = Bridge(
            lambda count, rng: start.draw(count, rng).T,
            lambda theta: start.log_density(theta.T),
            log_excess,
        )
        if not np.isfinite(bridge.particles(bridge.draw(len(self._even), self._rng)).excess).any():
            return None
        end = run_smc(bridge, len(self._even), self._rng, moves=1.0)
        return end.particles.theta.T.copy(), end.log_evidence, float(end.particles.excess.mean())

    def _anew(
        self, loglik: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, float, float] | None:
        """Sample the state from its initial prior and these readings, ignoring the past."""
        draw, size = self._start.draw, len(self.dynamics.scales)
        still = Start(lambda count, rng: draw(count, rng)[:size], self._start.log_density)
        if (found := self._sampled(still, loglik)) is None:
            return None
        return np.vstack([found[0], draw(len(self._even), self._rng)[size:]]), *found[1:]

    def _tempered(
        self, loglik: Callable[[np.ndarray], np.ndarray], transition: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, float, float] | None:
        """Run SMC from kernels with the prediction's mean and variance (Liu and West, 2001)."""
        moved = transition @ self._states
        middle, covariance = moments(moved, self._weights)
        mean = middle[:, None]
        chosen = resampled(self._weights, self._rng)[:_KERNELS]
        # Recentre the kernels, because the mean of so few would be off by about a tenth of a
        # standard deviation.
        centres = moved[:, chosen] - moved[:, chosen].mean(axis=1, keepdims=True)
        centres = np.sqrt(1 - _BANDWIDTH) * centres
        root = np.linalg.cholesky(root @ root.T + _BANDWIDTH * covariance)
        whiten = np.linalg.inv(root)
        white = whiten @ centres

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            noise = root @ rng.standard_normal((len(root), count))
            return mean + centres[:, rng.integers(len(chosen), size=count)] + noise

        def log_density(states: np.ndarray) -> np.ndarray:
            if states.shape[1] > _BLOCK:
                return np.concatenate([log_density(half) for half in np.array_split(states, 2, 1)])
            scaled = whiten @ (states - mean)
            terms = scaled.T @ white - (white**2).sum(axis=0) / 2
            highest = terms.max(axis=1)
            kernels = np.exp((terms - highest[:, None]).astype(np.float32)).sum(axis=1)
            return highest + np.log(kernels) - (scaled**2).sum(axis=0) / 2

        return self._sampled(Start(draw, log_density), loglik)

    def _watched(self, cloud: Cloud, step: Step, best: float, fit: float) -> Cloud:
        """Accumulate the misfit (Page's CUSUM), and test for a jump if it raises the alarm."""
        misfit = best / self._temperature - min(fit, cloud.log_evidence + _NARROWING)
        self._alarm += misfit + _WILD * len(cloud.wild) - self._allowance * len(step.best)
        self._allowance += 0.002 * (_ALLOWANCE - self._allowance)
        if self._alarm <= 0:
            self._alarm = 0.0
            self._recent.clear()
            return cloud
        credit = (step.best[cloud.wild].sum()) / self._temperature
        self._recent.append((step, cloud.log_evidence + credit, len(cloud.wild)))
        if self._alarm <= _WILD:
            return cloud
        steps, evidences, wild = zip(*self._recent, strict=True)
        # One wild reading is no sign of a jump.
        staying = sum(evidences) - _WILD * max(sum(wild) - 1, 0)
        found = self._anew(lambda states: np.sum([s.loglik(states).sum(1) for s in steps], axis=0))
        excess, self._alarm = self._alarm / sum(len(each.best) for each in steps), 0.0
        self._recent.clear()
        if found is not None and found[1] + _LOG_JUMP_CHANCE > staying:
            self._distinct = len(self._even)
            evidence = found[1] + _LOG_JUMP_CHANCE - sum(evidences[:-1])
            return Cloud(found[0], self._even, None, evidence, _NONE, len(steps))
        # There was no jump, so the model simply fits worse than a correct one. Allow more misfit,
        # or the slow test would run at every step.
        self._allowance += min(excess, _ALLOWANCE)
        return cloud._replace(is_lost=cloud.is_lost or (excess > _WILD / 3 and sum(wild) > 1))
