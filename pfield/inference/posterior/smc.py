"""Sequential Monte Carlo, which weighs rival modes and follows ridges.

Particles begin in a proper mixture around the known peaks and over the whole range, and are
tempered from there to the posterior. So unlike PyMC's SMC, which begins in the prior, it takes
flat priors too, and it evaluates all particles in one call.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from pfield.engine.batch import far_from_optimum
from pfield.inference.posterior.peaks import Peaks

# With these, a peak's share of the mass is good to about 1%.
_LEAST_PARTICLES = 2000
# The reference has heavier tails than the peaks, and much of its mass everywhere else, so that it
# covers whatever the search missed. Each peak adds to the cost of every step.
_FREEDOM, _BROAD_SHARE, _MOST_PEAKS = 4.0, 0.4, 12


class _Mixture:
    """A mixture: a Student-t at each peak, and a uniform or Cauchy in every parameter."""

    def __init__(self, peaks: Peaks) -> None:
        self._centres = peaks.theta[:_MOST_PEAKS]
        self._shapes = np.linalg.cholesky(2 * peaks.covariance[:_MOST_PEAKS])
        self._standard = multivariate_t(np.zeros(peaks.theta.shape[1]), df=_FREEDOM)
        self._lower, upper = peaks.objective.problem.space.bounds
        self._span = upper - self._lower
        self._is_boxed = self._span <= peaks.widths
        self._is_boxed &= np.isfinite(self._span)
        spread = np.sqrt(np.diag(peaks.covariance[0])) + np.ptp(self._centres, axis=0)
        self._scale = np.where(np.isfinite(peaks.widths), peaks.widths / 40, 3 * spread)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape, peak = (count, len(self._span)), rng.integers(len(self._centres), size=count)
        offset = self._standard.rvs(count, rng).reshape(shape)
        near = self._centres[peak] + np.einsum("nij,nj->ni", self._shapes[peak], offset)
        loose = self._centres[0] + self._scale * rng.standard_cauchy(shape)
        broad = np.where(self._is_boxed, self._lower + self._span * rng.random(shape), loose)
        return np.where(rng.random((count, 1)) < _BROAD_SHARE, broad, near)

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Right within the bounds; outside them the posterior is zero anyway."""
        offsets = (theta - self._centres[:, None]) @ np.linalg.inv(self._shapes).transpose(0, 2, 1)
        volumes = np.log(np.diagonal(self._shapes, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        near = self._standard.logpdf(offsets).reshape(offsets.shape[:2]) - volumes
        near += np.log((1 - _BROAD_SHARE) / len(self._centres))
        loose = np.pi * self._scale * (1 + ((theta - self._centres[0]) / self._scale) ** 2)
        broad = np.log(_BROAD_SHARE) - np.log(np.where(self._is_boxed, self._span, loose)).sum(
            axis=1
        )
        return np.logaddexp.reduce([*near, broad])


class _Particles:
    """Particles, with the log-density of the reference and the log-posterior's excess over it."""

    def __init__(self, peaks: Peaks, count: int, rng: np.random.Generator) -> None:
        self._peaks, self._reference, self._rng = peaks, _Mixture(peaks), rng
        self.theta = self._reference.draw(count, rng)
        self.base, self.excess = self._score(self.theta)

    def _score(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._peaks.objective.problem.space.bounds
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
        self.theta = self.theta[chosen]
        self.base = self.base[chosen]
        self.excess = self.excess[chosen]

    def move(self, beta: float, *, fresh: bool) -> float:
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
        gain = beta * (excess - self.excess) + (0 if fresh else base - self.base)
        moved = np.log(rng.random(count)) < gain
        self.theta[moved] = trial[moved]
        self.base[moved] = base[moved]
        self.excess[moved] = excess[moved]
        return float(moved.mean())


@far_from_optimum()
def run_smc(peaks: Peaks, draws: int, rng: np.random.Generator) -> np.ndarray:
    """One independent run, to inverse temperature `beta` = 1; draws are (draw, parameter)."""
    particles, beta = _Particles(peaks, max(draws, _LEAST_PARTICLES), rng), 0.0
    while beta < 1:
        step = _next_step(particles.excess, 1 - beta)
        beta = 1.0 if step == 1 - beta else beta + step
        particles.resample(step * particles.excess)
        # Until each particle has moved a few times for each parameter, and longer at the end.
        wanted, moves = particles.theta.shape[1] * (4.0 if beta == 1 else 1.0), 0.0
        for attempt in range(400):
            moves += particles.move(beta, fresh=attempt % 4 == 3)
            if moves >= wanted:
                break
    return particles.theta[:draws]


def _next_step(excess: np.ndarray, remaining: float) -> float:
    """The largest rise in the inverse temperature that leaves half of the particles effective."""
    excess, step = excess[np.isfinite(excess)], remaining
    while step > 1e-12:
        weight = np.exp(step * (excess - excess.max()))
        if weight.sum() ** 2 >= 0.5 * len(weight) * (weight @ weight):
            break
        step *= 0.7
    return step
