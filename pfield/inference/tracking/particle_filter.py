"""A bootstrap particle filter, with remedies for sharp readings, outliers and jumps.

If a step's weights would leave too few effective particles, the step is "tempered": sequential
Monte Carlo brings in its readings gradually. A "wild" reading, which no particle can explain, is
left out. When recent readings fit badly, the filter compares their evidence with that for a source
that has jumped to anywhere, and restarts if the jump explains them better.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfield.inference.posterior.smc import Bridge, resampled, run_smc
from pfield.inference.tracking.motion import Dynamics
from pfield.inference.tracking.symmetries import Symmetries

# A reading is an outlier ("wild") if its log-likelihood at every particle is this far below the
# best possible. For normal noise, that is 5.5 standard deviations.
_WILD = 15.0
# The filter resamples if the effective number of particles is below the share `_RESAMPLE` of them.
# Below the share `_TEMPER`, it redoes the step by sequential Monte Carlo.
_RESAMPLE, _TEMPER = 0.5, 0.05
# A step is never redone if the effective number of particles is at least this. So many particles
# represent the state as accurately as the kernel mixture from which sequential Monte Carlo would
# start.
_ENOUGH_PARTICLES = 100
# A step that is redone by sequential Monte Carlo starts from a mixture of `_KERNELS` normal
# kernels, each with the share `_BANDWIDTH` of the particles' variance.
_KERNELS, _BANDWIDTH = 192, 0.03
# To limit memory, kernel densities are evaluated for at most this many states at a time.
_BLOCK = 20_000
# A row's misfit is the fall of its log-likelihood from the best possible, and averages 0.5 under a
# correct model. Misfit beyond this much is accumulated over time (a CUSUM), and a large total
# triggers a test of whether the source has jumped.
_TOLERATED_MISFIT = 1.5
# A step's log-evidence can be this much below its mean log-likelihood merely because the readings
# narrow down the position, so that much is not counted as misfit.
_NARROWING = 20.0
# The logarithm of the prior probability that the source jumps.
_LOG_JUMP_CHANCE = np.log(1e-4)
# The test for a jump uses at most this many recent steps, and treats the source as still in them.
_WINDOW = 40
# `_IMPOSSIBLE` replaces minus infinity, which would give NaN when multiplied by a weight of zero.
_IMPOSSIBLE = -1e200
_NO_ROWS = np.empty(0, int)


class Step(NamedTuple):
    """The readings of one time.

    `loglik` maps states to log-likelihoods shaped (particle, reading). If the readings share
    errors, it gives a single column with their joint log-likelihood. `best` is the highest
    log-likelihood that each reading could have.
    """

    time: float
    loglik: Callable[[np.ndarray], np.ndarray]
    best: np.ndarray


class Start(NamedTuple):
    """A distribution of states, from which a filter or a tempered step starts.

    `draw(count, rng)` gives states shaped (state variable, particle). `log_density` gives the
    log-density of such states, up to a constant.
    """

    draw: Callable[[int, np.random.Generator], np.ndarray]
    log_density: Callable[[np.ndarray], np.ndarray]


class Cloud(NamedTuple):
    """The weighted particles after one step, with `states` shaped (state variable, particle).

    `parents` gives each particle's index in the previous cloud. It is None if the particles were
    drawn afresh or renumbered. `log_evidence` is the log-probability of this step's readings, given
    the earlier ones. `wild` has the indices of the step's rows that no particle explained.
    `is_lost` means that no position explained the readings.
    """

    states: np.ndarray
    weights: np.ndarray
    parents: np.ndarray | None
    log_evidence: float
    wild: np.ndarray
    # If the filter found that the source had jumped, the number of steps since the jump, including
    # this one. Otherwise 0.
    restart: int = 0
    is_lost: bool = False


def moments(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance of states that are shaped (state variable, particle)."""
    mean = states @ weights
    centred = states - mean[:, None]
    return mean, centred * weights @ centred.T


class ParticleFilter:
    """A filter with `count` particles, which takes in one step of readings at a time.

    The log-likelihood is divided by `temperature`. `pivot` has a reference value for each moving
    parameter. At the first step, interchangeable sources are numbered to match it.
    """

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
        self._rng, self._all_indices = np.random.default_rng(seed), np.arange(count)
        self._states, self._equal_weights = start.draw(count, self._rng), np.full(count, 1 / count)
        # `_effective` is the effective number of particles, from their weights. `_distinct`
        # estimates how many are not near-copies that resampling made.
        self._weights = self._equal_weights
        self._effective = float(count)
        self._distinct = float(count)
        self.time: float | None = None
        # `_alarm` accumulates the readings' misfit, to detect a jump of the source. `_recent` has
        # the steps since it was last zero, each with its log-evidence and its number of outliers.
        self._recent: deque[tuple[Step, float, int]] = deque(maxlen=_WINDOW)
        self._alarm, self._tolerated_misfit = 0.0, _TOLERATED_MISFIT

    def advance(self, step: Step) -> Cloud:
        """Move the particles to the time of `step`, and weight them by its readings."""
        count, states, weights = len(self._all_indices), self._states, self._weights
        parents: np.ndarray | None = self._all_indices
        if self._effective < _RESAMPLE * count:
            parents = resampled(weights, self._rng, shuffle=False)
            states, weights = states.take(parents, axis=1), self._equal_weights
            self._distinct *= self._effective / count
        motion = None
        if self.time is not None:
            motion = transition, root = self.dynamics.matrices(step.time - self.time)
            states = transition @ states + root @ self._rng.standard_normal(states.shape)
            self.dynamics.reflect(states)
            # Copies made by resampling become distinct as their random steps grow beyond the
            # spacing of the particles.
            if self._distinct < count:
                gaps = states[0, : count // 2] - states[0, -(count // 2) :]
                squared_spacing = gaps @ gaps / count / self._distinct
                self._distinct = min(
                    count, self._distinct * (1 + root[0, 0] ** 2 / squared_spacing)
                )

        terms = np.fmax(step.loglik(states), _IMPOSSIBLE)
        total, best_possible = terms @ np.ones(terms.shape[1]), sum(step.best.tolist())
        highest, wild = total.max(), _NO_ROWS
        # Leave out the rows that no particle explains. That needs a separate term for each row.
        if highest < best_possible - _WILD and terms.shape[1] == len(step.best):
            wild = np.flatnonzero(terms.max(axis=0) < step.best - _WILD)
            total = np.delete(terms, wild, 1).sum(axis=1)
            best_possible = best_possible - step.best[wild].sum()
            highest = total.max()
        weights = weights * np.exp((total - highest) / self._temperature)
        total_weight = weights.sum()
        weights /= total_weight
        evidence = highest / self._temperature + np.log(total_weight)
        mean_loglik = weights @ total / self._temperature

        def loglik(states: np.ndarray) -> np.ndarray:
            return np.delete(step.loglik(states), wild, 1).sum(axis=1)

        is_impossible = highest <= _IMPOSSIBLE or not total_weight > 0
        if is_impossible:
            # Ignore the readings, and record an evidence so low that it triggers the test for a
            # jump of the source.
            weights = self._equal_weights
            evidence = best_possible / self._temperature - _NARROWING - 2 * _WILD
            mean_loglik = evidence
        elif min(1 / (weights @ weights), self._distinct) < min(_TEMPER * count, _ENOUGH_PARTICLES):
            if motion is None:
                sampled = self._sampled_afresh(loglik)
            else:
                sampled = self._tempered(loglik, *motion)
            if sampled is not None:
                states, evidence, mean_loglik = sampled
                weights = self._equal_weights
                parents = None
                self._distinct = count
        cloud = Cloud(states, weights, parents, evidence, wild, 0, is_impossible)
        cloud = self._aligned(self._checked_for_jump(cloud, step, best_possible, mean_loglik))
        self._states, self._weights, self.time = cloud.states, cloud.weights, step.time
        self._effective = 1 / (cloud.weights @ cloud.weights)
        return cloud

    def _aligned(self, cloud: Cloud) -> Cloud:
        """Number the sources and unwrap the angles in the same way in every particle.

        Sequential Monte Carlo and the smoother need that, because they set the width of their
        kernels from the particles' variance.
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
        """Draw from `start` times the likelihood, by sequential Monte Carlo.

        Returns the states, the log-evidence and the mean log-likelihood, or None if the readings
        are impossible at every draw from `start`.
        """

        def log_excess(theta: np.ndarray, base: np.ndarray) -> np.ndarray:
            excess = np.fmax(loglik(theta.T) / self._temperature, -np.inf)
            return np.where(self.dynamics.holds(theta.T) & (base > -np.inf), excess, -np.inf)

        bridge = Bridge(
            lambda count, rng: start.draw(count, rng).T,
            lambda theta: start.log_density(theta.T),
            log_excess,
        )
        if not np.isfinite(
            bridge.particles(bridge.draw(len(self._equal_weights), self._rng)).excess
        ).any():
            return None
        end = run_smc(bridge, len(self._equal_weights), self._rng, moves=1.0)
        return end.particles.theta.T.copy(), end.log_evidence, float(end.particles.excess.mean())

    def _sampled_afresh(
        self, loglik: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, float, float] | None:
        """Run `_sampled` from the prior of the first state, ignoring all earlier readings."""
        draw, size = self._start.draw, len(self.dynamics.scales)
        without_velocities = Start(
            lambda count, rng: draw(count, rng)[:size], self._start.log_density
        )
        if (sampled := self._sampled(without_velocities, loglik)) is None:
            return None
        return np.vstack([sampled[0], draw(len(self._equal_weights), self._rng)[size:]]), *sampled[
            1:
        ]

    def _tempered(
        self, loglik: Callable[[np.ndarray], np.ndarray], transition: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, float, float] | None:
        """Run `_sampled` from a kernel density estimate of the predicted particles.

        That is a mixture of normal kernels with the prediction's mean and variance (Liu and West,
        2001). `transition` and `root` are the motion's matrices for this step.
        """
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
        white_centres = whiten @ centres

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            noise = root @ rng.standard_normal((len(root), count))
            return mean + centres[:, rng.integers(len(chosen), size=count)] + noise

        def log_density(states: np.ndarray) -> np.ndarray:
            if states.shape[1] > _BLOCK:
                return np.concatenate([log_density(half) for half in np.array_split(states, 2, 1)])
            scaled = whiten @ (states - mean)
            terms = scaled.T @ white_centres - (white_centres**2).sum(axis=0) / 2
            highest = terms.max(axis=1)
            kernels = np.exp((terms - highest[:, None]).astype(np.float32)).sum(axis=1)
            return highest + np.log(kernels) - (scaled**2).sum(axis=0) / 2

        return self._sampled(Start(draw, log_density), loglik)

    def _checked_for_jump(
        self, cloud: Cloud, step: Step, best_possible: float, mean_loglik: float
    ) -> Cloud:
        """Add a step's misfit to an alarm (Page's CUSUM), and test for a jump if it is high.

        The misfit is the fall of `mean_loglik`, over the particles, from `best_possible`. Returns a
        new cloud if the source has jumped, and otherwise `cloud`, which may be marked as lost.
        """
        misfit = best_possible / self._temperature - min(
            mean_loglik, cloud.log_evidence + _NARROWING
        )
        self._alarm += misfit + _WILD * len(cloud.wild) - self._tolerated_misfit * len(step.best)
        # A false alarm raises the tolerated misfit. Let it decay slowly to its usual value.
        self._tolerated_misfit += 0.002 * (_TOLERATED_MISFIT - self._tolerated_misfit)
        if self._alarm <= 0:
            self._alarm = 0.0
            self._recent.clear()
            return cloud
        best_of_wild_rows = (step.best[cloud.wild].sum()) / self._temperature
        self._recent.append((step, cloud.log_evidence + best_of_wild_rows, len(cloud.wild)))
        if self._alarm <= _WILD:
            return cloud
        steps, evidences, wild = zip(*self._recent, strict=True)
        # Charge a penalty for each outlier after the first, since one alone is no sign of a jump.
        evidence_without_jump = sum(evidences) - _WILD * max(sum(wild) - 1, 0)
        after_jump = self._sampled_afresh(
            lambda states: np.sum([s.loglik(states).sum(1) for s in steps], axis=0)
        )
        misfit_per_row, self._alarm = self._alarm / sum(len(recent.best) for recent in steps), 0.0
        self._recent.clear()
        if after_jump is not None and after_jump[1] + _LOG_JUMP_CHANCE > evidence_without_jump:
            self._distinct = len(self._equal_weights)
            evidence = after_jump[1] + _LOG_JUMP_CHANCE - sum(evidences[:-1])
            return Cloud(after_jump[0], self._equal_weights, None, evidence, _NO_ROWS, len(steps))
        # There was no jump, so the model simply fits worse than a correct one. Allow more misfit,
        # or the slow test would run at every step.
        self._tolerated_misfit += min(misfit_per_row, _TOLERATED_MISFIT)
        return cloud._replace(
            is_lost=cloud.is_lost or (misfit_per_row > _WILD / 3 and sum(wild) > 1)
        )
