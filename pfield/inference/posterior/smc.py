"""Sequential Monte Carlo with adaptive tempering, for any target that is given as functions.

Particles begin in any proper reference distribution, and are tempered from there to the target.
PyMC's SMC begins in the prior, so unlike this one it cannot take a flat prior. The weights on the
way give the target's normalising constant, the evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pfield.engine.batch import far_from_optimum

# The greatest number of Metropolis steps after each resampling.
_MOST_MOVES = 400
# When proposals are independent draws, each particle is moved this many times on average. After
# that, few particles are still duplicates from the resampling.
_FRESH_MOVES = 3.0


class Bridge(NamedTuple):
    """The path from the reference distribution to the target.

    `draw` samples the reference. The log-densities take a batch shaped (particle, parameter).
    `log_excess` is log(target / reference), and gets `log_reference` as its second argument.
    """

    draw: Callable[[int, np.random.Generator], np.ndarray]
    log_reference: Callable[[np.ndarray], np.ndarray]
    log_excess: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def particles(self, theta: np.ndarray) -> "Particles":
        base = self.log_reference(theta)
        return Particles(theta, base, self.log_excess(theta, base))


class Particles(NamedTuple):
    """Particles, with the log-reference (`base`) and log(target / reference) (`excess`)."""

    theta: np.ndarray
    base: np.ndarray
    excess: np.ndarray


class State(NamedTuple):
    """Equally weighted particles of reference × (target / reference) ** `inverse_temperature`."""

    particles: Particles
    inverse_temperature: float = 0.0
    log_evidence: float = 0.0


def resampled(weights: np.ndarray, rng: np.random.Generator, *, shuffle: bool = True) -> np.ndarray:
    """The indices that systematic resampling picks, as many as there are weights."""
    cumulative, count = weights.cumsum(), len(weights)
    survivors = cumulative.searchsorted(
        (np.arange(count) + rng.random()) * (cumulative[-1] / count)
    )
    return rng.permutation(survivors) if shuffle else survivors


def _moved(
    bridge: Bridge, old: Particles, beta: float, rng: np.random.Generator, *, fresh: bool
) -> tuple[Particles, float]:
    """Take one Metropolis step at the inverse temperature `beta`, and give the share accepted.

    With `fresh`, the proposal is a new draw from the reference. Otherwise it is a move along the
    difference between two random particles (differential evolution).
    """
    count, size = old.theta.shape
    if fresh:
        trial = bridge.draw(count, rng)
    else:
        # A fraction of the difference explores one mode. The fraction is random, around the usual
        # choice for this many parameters. One step in ten takes the whole difference, which can
        # jump between modes.
        multiple = 2.38 / np.sqrt(2 * size) * 10 ** rng.uniform(-1.3, 0.1, (count, 1))
        multiple = np.where(rng.random((count, 1)) < 0.1, 1.0, multiple)
        trial = old.theta + multiple * np.subtract(*old.theta[rng.integers(count, size=(2, count))])
    new = bridge.particles(trial)
    log_ratio = beta * (new.excess - old.excess) + (0 if fresh else new.base - old.base)
    is_taken = np.log(rng.random(count)) < log_ratio
    parts = (np.where(is_taken, a.T, b.T).T for a, b in zip(new, old, strict=True))
    return Particles(*parts), float(is_taken.mean())


def _next_rise(excess: np.ndarray, remaining: float) -> float:
    """The largest rise in the inverse temperature that leaves half of the particles effective."""
    excess, rise = excess[np.isfinite(excess)], remaining
    while rise > 1e-12:
        weight = np.exp(rise * (excess - excess.max()))
        if weight.sum() ** 2 >= 0.5 * len(weight) * (weight @ weight):
            break
        rise *= 0.7
    return rise


def smc_step(bridge: Bridge, state: State, rng: np.random.Generator, moves: float = 4.0) -> State:
    """Raise the inverse temperature, and then reweight, resample and move the particles.

    On average, a particle makes one accepted move for each parameter. In the last step it makes
    `moves` times as many.
    """
    particles, beta, log_evidence = state
    rise = _next_rise(particles.excess, 1 - beta)
    beta = 1.0 if rise == 1 - beta else beta + rise
    log_weight = rise * particles.excess
    survivors = resampled(np.exp(log_weight - log_weight.max()), rng)
    particles = Particles(*(part[survivors] for part in particles))
    # If the target is reached in one step, the reference is so close to it that independent
    # proposals from the reference mix best.
    is_close = rise == 1
    moves_per_parameter = moves if beta == 1 else 1.0
    moves_left = _FRESH_MOVES if is_close else particles.theta.shape[1] * moves_per_parameter
    for attempt in range(_MOST_MOVES):
        if moves_left <= 0:
            break
        particles, accepted = _moved(
            bridge, particles, beta, rng, fresh=is_close or attempt % 4 == 3
        )
        moves_left -= accepted
    return State(particles, beta, log_evidence + logsumexp(log_weight) - np.log(len(log_weight)))


@far_from_optimum()
def run_smc(bridge: Bridge, count: int, rng: np.random.Generator, moves: float = 4.0) -> State:
    """Temper `count` particles from the reference to the target. `moves` is as in `smc_step`."""
    state = State(bridge.particles(bridge.draw(count, rng)))
    while state.inverse_temperature < 1:
        state = smc_step(bridge, state, rng, moves)
    return state
