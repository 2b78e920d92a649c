"""A posterior by SMC, which weighs rival modes, follows ridges and gives the evidence."""

import math

import numpy as np

from pfield.inference.posterior.mixture import StudentMixture
from pfield.inference.posterior.nuts import Plan
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.smc import Bridge, run_smc
from pfield.model.declaration.parameters import bounds
from pfield.parallel import in_threads

# With these, a peak's share of the mass is good to about 1%.
_LEAST_PARTICLES = 2000
# The reference has heavier tails than the peaks, and much of its mass everywhere else, so that it
# covers whatever the search missed. Each peak adds to the cost of every step.
_BROAD_SHARE, _MOST_PEAKS = 0.4, 12


class _Reference:
    """A mixture: a Student-t at each peak, and a uniform or Cauchy in every parameter."""

    def __init__(self, peaks: Peaks) -> None:
        centres, shapes = peaks.theta[:_MOST_PEAKS], 2 * peaks.covariance[:_MOST_PEAKS]
        self._near = StudentMixture(np.full(len(centres), 1 / len(centres)), centres, shapes)
        self._lower, upper = peaks.objective.problem.space.bounds
        self._span, self._centre = upper - self._lower, centres[0]
        self._is_boxed = (self._span <= peaks.widths) & np.isfinite(self._span)
        spread = np.sqrt(np.diag(peaks.covariance[0])) + np.ptp(centres, axis=0)
        self._scale = np.where(np.isfinite(peaks.widths), peaks.widths / 40, 3 * spread)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = count, len(self._span)
        loose = self._centre + self._scale * rng.standard_cauchy(shape)
        broad = np.where(self._is_boxed, self._lower + self._span * rng.random(shape), loose)
        return np.where(rng.random((count, 1)) < _BROAD_SHARE, broad, self._near.draw(count, rng))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Right within the bounds; outside them the posterior is zero anyway."""
        loose = np.pi * self._scale * (1 + ((theta - self._centre) / self._scale) ** 2)
        broad = -np.log(np.where(self._is_boxed, self._span, loose)).sum(axis=1)
        near = self._near.log_density(theta)
        return np.logaddexp(near + np.log(1 - _BROAD_SHARE), broad + np.log(_BROAD_SHARE))


def tempered_draws(peaks: Peaks, plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each independent run: parameters (draw, parameter), their log-posterior, the evidence."""
    reference, count = _Reference(peaks), max(plan.draws, _LEAST_PARTICLES)
    bridge = Bridge(
        reference.draw, reference.log_density, lambda theta, base: peaks.log_posterior(theta) - base
    )
    streams = np.random.default_rng(plan.seed).spawn(plan.chains)
    runs = list(in_threads(lambda rng: run_smc(bridge, count, rng), streams, plan.cores))
    parts = zip(*(run.particles for run in runs), strict=True)
    theta, base, excess = (np.array(same)[:, : plan.draws] for same in parts)
    evidence = np.array([run.log_evidence for run in runs]) + _log_normaliser(peaks)
    return theta, base + excess, evidence


def _log_normaliser(peaks: Peaks) -> float:
    """What the objective lacks of a proper prior; NaN if there is none."""
    problem = peaks.objective.problem
    widths = np.diff(problem.space.bounds, axis=0)[0]
    if np.isinf(widths[problem.parameters.has_flat_prior]).any():
        return np.nan
    # The draws keep to one numbering of the sources.
    total = 0.0 if peaks.labels is None else math.lgamma(len(peaks.labels.slots) + 1)
    for name, free in () if problem.adapter.holds_data else problem.model.free.items():
        if free.prior is None and (free.periodic or free.margin is not None):
            declared = np.ptp(bounds(free))
            total += np.log(declared) if np.isfinite(declared) and not free.periodic else 0
            total -= np.log(widths[problem.names.index(name)])
    return total
