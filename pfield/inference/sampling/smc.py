"""Sequential Monte Carlo, which weighs rival modes and follows ridges.

Particles begin in a proper mixture around the known peaks and over the whole range, and are
tempered from there to the posterior. So unlike PyMC's SMC, which begins in the prior, it takes
flat priors too, and it evaluates all particles in one call.
"""

import numpy as np
from scipy.special import gammaln, logsumexp

from pfield.inference.sampling.peaks import Peaks

_LEAST_PARTICLES = 2000
_FREEDOM = 4.0
_BROAD_SHARE = 0.4
_MOST_PEAKS = 12


class Reference:
    """Student-t bumps at the peaks, mixed with uniform or Cauchy noise in every parameter."""

    def __init__(self, peaks: Peaks) -> None:
        self._centres = peaks.theta[:_MOST_PEAKS]
        self._shapes = np.linalg.cholesky(2 * peaks.covariance[:_MOST_PEAKS])
        self._lower, upper = peaks.objective.problem.bounds
        self._span = upper - self._lower
        self._is_boxed = self._span <= peaks.widths
        self._is_boxed &= np.isfinite(self._span)
        spread = np.sqrt(np.diag(peaks.covariance[0])) + np.ptp(self._centres, axis=0)
        self._scale = np.where(np.isfinite(peaks.widths), peaks.widths / 40, 3 * spread)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape, peak = (count, len(self._span)), rng.integers(len(self._centres), size=count)
        offset = rng.normal(size=shape) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        near = self._centres[peak] + np.einsum("nij,nj->ni", self._shapes[peak], offset)
        loose = self._centres[0] + self._scale * rng.standard_cauchy(shape)
        broad = np.where(self._is_boxed, self._lower + self._span * rng.random(shape), loose)
        return np.where(rng.random((count, 1)) < _BROAD_SHARE, broad, near)

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Right within the bounds; outside them the posterior is zero anyway."""
        size = theta.shape[1]
        constant = (
            gammaln((_FREEDOM + size) / 2)
            - gammaln(_FREEDOM / 2)
            - size / 2 * np.log(_FREEDOM * np.pi)
        )
        constant += np.log((1 - _BROAD_SHARE) / len(self._centres))
        offsets = (theta - self._centres[:, None]) @ np.linalg.inv(self._shapes).transpose(0, 2, 1)
        volumes = np.log(np.diagonal(self._shapes, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        near = (
            constant
            - volumes
            - (_FREEDOM + size)
            / 2
            * np.log1p(np.einsum("mni,mni->mn", offsets, offsets) / _FREEDOM)
        )
        loose = np.pi * self._scale * (1 + ((theta - self._centres[0]) / self._scale) ** 2)
        broad = np.log(_BROAD_SHARE) - np.log(np.where(self._is_boxed, self._span, loose)).sum(
            axis=1
        )
        return np.logaddexp.reduce([*near, broad])


class _Swarm:
    """Particles, with the log-density of the reference and the log-posterior's excess over it."""

    def __init__(self, peaks: Peaks, count: int, rng: np.random.Generator) -> None:
        self._peaks, self._reference, self._rng = peaks, Reference(peaks), rng
        self.theta = self._reference.draw(count, rng)
        self.base, self.excess = self._score(self.theta)

    def _score(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._peaks.objective.problem.bounds
        inside = ((theta > lower) & (theta < upper)).all(axis=1)
        # Each numbering of the sources holds a copy of the posterior; keep to one.
        inside &= (self._peaks.labelled(theta) == theta).all(axis=1)
        base, value = self._reference.log_density(theta), np.full(len(theta), -np.inf)
        if inside.any():
            value[inside] = self._peaks.objective.values(theta[inside])
        return base, value - base

    def resample(self, log_weight: np.ndarray) -> None:
        count = len(log_weight)
        ladder = np.cumsum(np.exp(log_weight - logsumexp(log_weight)))
        chosen = np.searchsorted(
            ladder / ladder[-1], (np.arange(count) + self._rng.random()) / count
        )
        chosen = self._rng.permutation(chosen)
        self.theta, self.base, self.excess = (
            self.theta[chosen],
            self.base[chosen],
            self.excess[chosen],
        )

    def move(self, heat: float, *, fresh: bool) -> float:
        """One Metropolis step: to a fresh draw, or along the difference of two other particles."""
        (count, size), rng = self.theta.shape, self._rng
        if fresh:
            trial = self._reference.draw(count, rng)
        else:
            # The whole difference jumps between modes; a share of it explores one.
            share = 2.38 / np.sqrt(2 * size) * 10 ** rng.uniform(-1.3, 0.1, (count, 1))
            share = np.where(rng.random((count, 1)) < 0.1, 1.0, share)
            trial = self.theta + share * np.subtract(
                *self.theta[rng.integers(count, size=(2, count))]
            )
        base, excess = self._score(trial)
        gain = heat * (excess - self.excess) + (0 if fresh else base - self.base)
        moved = np.log(rng.random(count)) < gain
        self.theta[moved], self.base[moved], self.excess[moved] = (
            trial[moved],
            base[moved],
            excess[moved],
        )
        return float(moved.mean())


@np.errstate(all="ignore")
def run_smc(peaks: Peaks, draws: int, rng: np.random.Generator) -> np.ndarray:
    """One independent run; its draws are shaped (draw, parameter)."""
    swarm, heat = _Swarm(peaks, max(draws, _LEAST_PARTICLES), rng), 0.0
    while heat < 1:
        step = _next_step(swarm.excess, 1 - heat)
        heat = 1.0 if step == 1 - heat else heat + step
        swarm.resample(step * swarm.excess)
        # Until each particle has moved a few times for each parameter, and longer at the end.
        wanted, moves = swarm.theta.shape[1] * (4.0 if heat == 1 else 1.0), 0.0
        for attempt in range(400):
            moves += swarm.move(heat, fresh=attempt % 4 == 3)
            if moves >= wanted:
                break
    return swarm.theta[:draws]


def _next_step(excess: np.ndarray, remaining: float) -> float:
    """The largest rise in heat that leaves half of the particles effective."""
    excess, step = excess[np.isfinite(excess)], remaining
    while step > 1e-12:
        weight = np.exp(step * (excess - excess.max()))
        if weight.sum() ** 2 >= 0.5 * len(weight) * (weight @ weight):
            break
        step *= 0.7
    return step
