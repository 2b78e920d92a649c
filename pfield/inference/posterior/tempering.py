"""A posterior by sequential Monte Carlo (SMC).

SMC gives each of several modes its right weight, follows ridges, and estimates the evidence.
"""

import math

import numpy as np

from pfield.inference.posterior.metropolis import Proposal
from pfield.inference.posterior.mixture import StudentMixture
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.smc import Bridge, run_smc
from pfield.model.declaration.parameters import bounds
from pfield.parallel import in_threads

# The least number of particles, for a quick and for a costly likelihood. With 2000, each peak's
# share of the mass is accurate to about 1%.
_LEAST_PARTICLES, _LEAST_COSTLY_PARTICLES = 2000, 500
# SMC starts from a reference distribution that has heavier tails than the peaks, and spreads
# `_BROAD_SHARE` of its mass widely to cover any mode that the search missed. It includes at most
# `_MOST_PEAKS` peaks, because each adds to the cost of every step.
_BROAD_SHARE, _MOST_PEAKS = 0.4, 12


class _Reference:
    """The distribution from which SMC starts: a Student-t at each peak, plus a broad component.

    In the broad one, each parameter is uniform if its bounds are narrow, and otherwise Cauchy.
    """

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
        """The log-density, correct only within the bounds. Outside them the posterior is zero."""
        loose = np.pi * self._scale * (1 + ((theta - self._centre) / self._scale) ** 2)
        broad = -np.log(np.where(self._is_boxed, self._span, loose)).sum(axis=1)
        near = self._near.log_density(theta)
        return np.logaddexp(near + np.log(1 - _BROAD_SHARE), broad + np.log(_BROAD_SHARE))


class _AdaptedReference:
    """A start for SMC from the mixture that Metropolis fitted, mapped back to the parameters."""

    def __init__(self, proposal: Proposal) -> None:
        self._mixture, self._whitening = proposal.mixture(), proposal.whitening

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._whitening.parameters(self._mixture.draw(count, rng))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """The log-density of parameters that are shaped (particle, parameter).

        On or outside the bounds it is given as 0. Any finite value would do there, since the
        posterior is zero.
        """
        points = self._whitening.points(theta)
        density = self._mixture.log_density(points) - self._whitening.log_jacobian(points)
        return np.where(np.isfinite(density), density, 0)


def tempered_draws(
    peaks: Peaks, options: SamplerOptions, proposal: Proposal | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run SMC once for each chain.

    Returns the draws (chain, draw, parameter), their log-posterior, and each chain's log-evidence.
    For a costly likelihood, starting from a fitted `proposal` saves tempering steps.
    """
    reference = _Reference(peaks) if proposal is None else _AdaptedReference(proposal)
    count = max(options.draws, _LEAST_PARTICLES if proposal is None else _LEAST_COSTLY_PARTICLES)
    bridge = Bridge(
        reference.draw, reference.log_density, lambda theta, base: peaks.log_posterior(theta) - base
    )
    streams = np.random.default_rng(options.seed).spawn(options.chains)
    runs = list(in_threads(lambda rng: run_smc(bridge, count, rng), streams, options.cores))
    parts = zip(*(run.particles for run in runs), strict=True)
    theta, base, excess = (np.array(same)[:, : options.draws] for same in parts)
    evidence = np.array([run.log_evidence for run in runs]) + _log_normaliser(peaks)
    return theta, base + excess, evidence


def _log_normaliser(peaks: Peaks) -> float:
    """What must be added to SMC's log-evidence to normalise the prior; NaN if it is improper."""
    problem = peaks.objective.problem
    widths = np.diff(problem.space.bounds, axis=0)[0]
    if np.isinf(widths[problem.parameters.has_flat_prior]).any():
        return np.nan
    # The draws cover only one of the k! numberings of k sources, so multiply the evidence by k!.
    total = 0.0 if peaks.labels is None else math.lgamma(len(peaks.labels.slots) + 1)
    if problem.adapter.holds_data:
        return total
    # If a parameter with a flat prior is periodic, or is confined to a `margin` around the sensors,
    # its prior is uniform over the range that is searched. Divide by that width, and undo any
    # division by the declared width that the objective includes.
    for name, free in problem.model.free.items():
        if free.prior is None and (free.periodic or free.margin is not None):
            declared = np.ptp(bounds(free))
            if np.isfinite(declared) and not free.periodic:
                total += np.log(declared)
            total -= np.log(widths[problem.names.index(name)])
    return total
