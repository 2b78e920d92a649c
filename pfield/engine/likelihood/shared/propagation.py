"""Expectation propagation with damped parallel updates, for a batch of members of one event.

Each row's likelihood is replaced by a *site*, exp(shift u - precision u^2 / 2), where u is the
row's error. The *cavity* is the distribution of u given the sites of the other rows. An update sets
each site so that it changes the cavity's mean and variance just as the true likelihood does. With
normal noise and no quantizer, one update reaches the fixed point and the result is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfield.engine.likelihood.shared.covariance import Covariance, Layout
from pfield.engine.likelihood.shared.posterior import NormalPosterior
from pfield.engine.likelihood.shared.tilted import Tilted, TiltedLikelihood

# EP has converged when no update moves an error by this fraction of its standard deviation. The
# log-likelihood is stationary in the sites, so its error is about the square of this.
TOLERANCE = 1e-5
_MOST_SWEEPS = 120
# A likelihood that is not log-concave can give negative site precisions, which may prevent
# convergence. After this many sweeps, negative precisions are set to zero.
_FREE_SWEEPS = 60
# The first sweeps, up to this many, match the means several times for each factorisation (see
# `Propagation._refined`). Later sweeps use plain damped updates.
_REFINED_SWEEPS = 8


class Sites(NamedTuple):
    """The parameters of the sites, each shaped (member, row)."""

    precision: np.ndarray
    shift: np.ndarray


class Sweep(NamedTuple):
    """The result of one EP pass from `sites`. `update` holds the new, moment-matched sites."""

    posterior: NormalPosterior
    sites: Sites
    mean: np.ndarray
    variance: np.ndarray
    tilted: Tilted
    update: Sites
    loglik: np.ndarray
    change: np.ndarray


class Conditionals(NamedTuple):
    """Each member's log-likelihood, and each row's log-likelihood and cavity given the others."""

    loglik: np.ndarray
    pointwise: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def blank(cls, members: int, rows: int) -> "Conditionals":
        return cls(np.empty(members), *np.empty((3, members, rows)))

    def put(self, members: np.ndarray, other: Sequence[np.ndarray]) -> None:
        for part, new in zip(self, other, strict=True):
            part[members] = new


class Readings(NamedTuple):
    """`values` are the chain's varying inputs, shaped (input, member, row). `rows` are flat."""

    tilted: TiltedLikelihood
    values: np.ndarray
    rows: np.ndarray

    def take(self, members: np.ndarray) -> "Readings":
        rows = self.rows.reshape(self.values.shape[1:])[members].ravel()
        return Readings(self.tilted, self.values[:, members], rows)

    def arguments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """The arguments for `TiltedLikelihood`, with the members' rows concatenated."""
        flat = self.values.reshape(len(self.values), -1)
        return flat, self.rows, mean.ravel(), variance.ravel()

    def tilted_at(self, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        found = self.tilted(*self.arguments(mean, variance))
        return Tilted(*(part.reshape(*part.shape[:-1], *mean.shape) for part in found))

    def matched(self, mean: np.ndarray, variance: np.ndarray) -> tuple[Tilted, Sites]:
        """The tilted moments at these cavities, and the sites that match them."""
        found = self.tilted_at(mean, variance)
        shrinkage = np.maximum(1 + variance * found.second, 1e-14)
        return found, Sites(
            -found.second / shrinkage, (found.first - mean * found.second) / shrinkage
        )


def sweep_loglik(
    tilted: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    mean: np.ndarray,
    left: np.ndarray,
    log_determinant: np.ndarray,
) -> np.ndarray:
    """EP's log-likelihood: the normal model's, with each site replaced by the true likelihood.

    `mean` is the cavity's mean, and `left` is the marginal variance divided by the cavity's.
    """
    shares = np.log(left) + mean * (shift - precision * mean) * left
    return (tilted - shares / 2).sum(axis=1) - log_determinant / 2


@dataclass(frozen=True, eq=False)
class Propagation:
    layout: Layout
    prior: Covariance
    readings: Readings

    def take(self, members: np.ndarray) -> "Propagation":
        return Propagation(self.layout, self.prior.take(members), self.readings.take(members))

    @cached_property
    def prior_variance(self) -> np.ndarray:
        return self.prior.diagonal[:, self.layout.slot_of_row]

    def _marginal_mean(self, posterior: NormalPosterior, shift: np.ndarray) -> np.ndarray:
        return posterior.times(self.layout.pooled(shift)[..., None])[:, self.layout.slot_of_row, 0]

    def sweep(self, sites: Sites) -> Sweep:
        layout, (precision, shift) = self.layout, sites
        pooled = layout.pooled(precision)
        # Rounding can make a zero precision slightly negative, which would rule out the fast path.
        pooled[(pooled < 0) & (pooled > -1e-12 * pooled.max(axis=1, keepdims=True))] = 0
        posterior = NormalPosterior(self.prior, pooled)
        marginal_mean = self._marginal_mean(posterior, shift)
        marginal_variance = np.maximum(posterior.variance[:, layout.slot_of_row], 0)
        left = 1 - precision * marginal_variance
        variance = np.where(left > 0, marginal_variance / left, np.nan)
        mean = (marginal_mean - marginal_variance * shift) / left
        tilted, update = self.readings.matched(mean, variance)
        loglik = sweep_loglik(tilted.value, precision, shift, mean, left, posterior.log_determinant)
        change = np.maximum(
            np.abs(update.precision - precision) * marginal_variance,
            np.abs(update.shift - shift - (update.precision - precision) * marginal_mean)
            * np.sqrt(marginal_variance),
        ).max(axis=1)
        return Sweep(posterior, sites, mean, variance, tilted, update, loglik, change)

    def _refined(self, sweep: Sweep) -> Sites:
        """The updated sites, after matching the means again with the same factorisation.

        This is cheap compared with factorising large blocks, and halves the number of
        factorisations.
        """
        precision, (mean, variance, tilted, update) = sweep.sites.precision, sweep[2:6]
        for _ in range(self.layout.refinements):
            shift = tilted.first + precision * (mean + variance * tilted.first)
            marginal_mean = self._marginal_mean(sweep.posterior, shift)
            mean = marginal_mean - variance * (shift - precision * marginal_mean)
            tilted, update = self.readings.matched(mean, variance)
        is_safe = (np.isfinite(update.shift) & (update.precision > -1e-9)).all(axis=1)
        return Sites(*np.where(is_safe[:, None], update, sweep.update))

    def settle(self, tolerance: float, cavities: tuple[np.ndarray, np.ndarray] | None) -> Sweep:
        """Iterate to convergence from these cavities, or the prior, and return the last sweep."""
        count = len(self.prior_variance)
        start = cavities or (np.zeros_like(self.prior_variance), self.prior_variance)
        tilted, first = self.readings.matched(*start)
        is_defined = np.isfinite(tilted.value + first.precision + first.shift).all(axis=1)
        sites = np.array(_without_negative(first, tilted))
        safe, damping, before = np.zeros_like(sites), np.ones(count), np.full(count, np.inf)
        active = np.arange(count)
        for number in range(_MOST_SWEEPS):
            unsettled = self if len(active) == count else self.take(active)
            sweep = unsettled.sweep(Sites(*sites[:, active]))
            going = ~(sweep.change < tolerance) & is_defined[active]
            if not going.any():
                break
            update = unsettled._refined(sweep) if number < _REFINED_SWEEPS else sweep.update
            if number >= _FREE_SWEEPS:
                update = _without_negative(update, sweep.tilted)
            # A member whose posterior or cavity is improper goes back toward its last good sites.
            is_proper = np.isfinite(sweep.change + sweep.loglik)
            safe[:, active[is_proper]] = sites[:, active[is_proper]]
            target = np.where(is_proper[:, None], update, sites[:, active])
            gained = sweep.change < before[active]
            eased = np.where(gained, 1.25, 0.5) * damping[active]
            damping[active], before[active] = np.clip(eased, 0.05, 1), sweep.change
            step = np.where(is_proper, damping[active], 0.5)[:, None]
            moved = safe[:, active] + step * (target - safe[:, active])
            active = active[going]
            sites[:, active] = moved[:, going]
        else:
            sites[:, active] = safe[:, active]
        if len(sweep.loglik) < count or going.any():
            sweep = self.sweep(Sites(*sites))
        # If a member has no valid sites, its initial tilted normalisers show whether the model is
        # undefined (NaN) or a reading is impossible (-inf).
        failed = np.where(np.isfinite(total := tilted.value.sum(axis=1)), np.nan, total)
        return sweep._replace(loglik=np.where(is_defined, sweep.loglik, failed))


def is_settled(sweep: Sweep) -> np.ndarray:
    return sweep.change < 1000 * TOLERANCE


def _without_negative(sites: Sites, tilted: Tilted) -> Sites:
    """Set negative precisions to zero. The shift then equals the score, to match the mean."""
    is_negative = sites.precision < 0
    return Sites(np.maximum(sites.precision, 0), np.where(is_negative, tilted.first, sites.shift))
