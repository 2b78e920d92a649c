"""Expectation propagation (EP) for one event, at a batch of parameter vectors.

Each row's likelihood is replaced by a *site*, exp(shift u - precision u^2 / 2), where u is the
row's shared error. The *cavity* is the distribution of u given the sites of the other rows, and the
*tilted* distribution is the cavity times the row's true likelihood. An update chooses each site so
that the cavity times the site has the same mean and variance as the tilted distribution.

A *sweep* updates all the sites at once, with damping. With normal noise and no quantizer, one
update reaches the fixed point and the result is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfield.engine.likelihood.shared.covariance import Covariance, Layout
from pfield.engine.likelihood.shared.posterior import NormalPosterior
from pfield.engine.likelihood.shared.tilted import Tilted, TiltedLikelihood

# EP has converged when no update changes an error's posterior by this much: its mean in standard
# deviations, or its precision as a fraction. The log-likelihood is stationary in the sites, so its
# error is about the square of this.
TOLERANCE = 1e-5
_MOST_SWEEPS = 120
# If a row's likelihood is not log-concave, its normal approximation can have a negative precision,
# which may prevent convergence. After this many passes, negative precisions are set to zero.
_UNCLIPPED_SWEEPS = 60
# During the first _REFINED_SWEEPS passes over the rows, each factorisation of the covariance is
# reused for several updates (see `Propagation._refined`). Later passes make one damped update each.
_REFINED_SWEEPS = 8


class Sites(NamedTuple):
    """The normal factors exp(shift u - precision u^2 / 2) that replace the rows' likelihoods.

    Here u is a row's shared error. Both arrays are shaped (member, row).
    """

    precision: np.ndarray
    shift: np.ndarray


class Sweep(NamedTuple):
    """The result of one pass of expectation propagation over all the rows.

    - `sites` are the normal factors that the pass started from, and `posterior` is the errors'
      posterior under them.
    - `mean` and `variance` (member, row) describe each row's error given only the other rows.
    - `tilted` is each row's likelihood averaged over that distribution, with its derivatives.
    - `update` holds the new sites.
    - `loglik` and `change` have one entry for each member: the log-likelihood, and the largest
      change that the update would make, on the scale of `TOLERANCE`.
    """

    posterior: NormalPosterior
    sites: Sites
    mean: np.ndarray
    variance: np.ndarray
    tilted: Tilted
    update: Sites
    loglik: np.ndarray
    change: np.ndarray


class Conditionals(NamedTuple):
    """Each member's log-likelihood, and what the other rows imply about each row.

    `pointwise` is a row's log-likelihood given the other rows, and `mean` and `variance` describe
    its shared error given the other rows. Those three are shaped (member, row).
    """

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
    """An event's readings, with their field and settings at each member of a batch.

    `values` are the field and the estimated settings, shaped (input, member, row). `rows` says
    which of `tilted`'s readings each (member, row) refers to, as one flat array.
    """

    tilted: TiltedLikelihood
    values: np.ndarray
    rows: np.ndarray

    def take(self, members: np.ndarray) -> "Readings":
        rows = self.rows.reshape(self.values.shape[1:])[members].ravel()
        return Readings(self.tilted, self.values[:, members], rows)

    def arguments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
        """The arguments for `TiltedLikelihood`, with the (member, row) axes flattened into one."""
        flat = self.values.reshape(len(self.values), -1)
        return flat, self.rows, mean.ravel(), variance.ravel()

    def tilted_at(self, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """Each row's likelihood averaged over a normal error, in arrays ending (member, row)."""
        flat = self.tilted(*self.arguments(mean, variance))
        return Tilted(*(part.reshape(*part.shape[:-1], *mean.shape) for part in flat))

    def matched(self, mean: np.ndarray, variance: np.ndarray) -> tuple[Tilted, Sites]:
        """Update the normal approximation of each row's likelihood, by EP's moment matching.

        `mean` and `variance` describe each row's error given the other rows. Returns the likelihood
        averaged over that distribution, and the new approximations.
        """
        tilted = self.tilted_at(mean, variance)
        # The factor by which the row's own reading changes the variance of its error.
        shrinkage = np.maximum(1 + variance * tilted.second, 1e-14)
        precision = -tilted.second / shrinkage
        shift = (tilted.first - mean * tilted.second) / shrinkage
        return tilted, Sites(precision, shift)


def sweep_loglik(
    tilted: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    mean: np.ndarray,
    variance_ratio: np.ndarray,
    log_determinant: np.ndarray,
) -> np.ndarray:
    """Expectation propagation's log-likelihood for each member of a batch.

    It is the log-likelihood under the normal sites, corrected by each row's ratio of its true
    likelihood to its site, both averaged over its cavity. `tilted` is the log of that true average.
    `precision` and `shift` are the sites, `mean` is the cavity's mean, and `variance_ratio` is the
    error's posterior variance divided by the cavity's. `log_determinant` is that of I + K T, for
    the prior covariance K and the site precisions T.
    """
    shares = np.log(variance_ratio) + mean * (shift - precision * mean) * variance_ratio
    return (tilted - shares / 2).sum(axis=1) - log_determinant / 2


@dataclass(frozen=True, eq=False)
class Propagation:
    """Runs expectation propagation on `readings`, whose shared errors have covariance `prior`."""

    layout: Layout
    prior: Covariance
    readings: Readings

    def take(self, members: np.ndarray) -> "Propagation":
        return Propagation(self.layout, self.prior.take(members), self.readings.take(members))

    @cached_property
    def prior_variance(self) -> np.ndarray:
        """The prior variance of each row's shared error, shaped (member, row)."""
        return self.prior.diagonal[:, self.layout.slot_of_row]

    def _marginal_mean(self, posterior: NormalPosterior, shift: np.ndarray) -> np.ndarray:
        """The posterior mean of each row's error, given the linear terms `shift` of the `Sites`."""
        return posterior.times(self.layout.pooled(shift)[..., None])[:, self.layout.slot_of_row, 0]

    def sweep(self, sites: Sites) -> Sweep:
        """One pass of EP, from `sites`, the normal approximations of the rows' likelihoods.

        It finds the errors' posterior under those approximations, and computes better ones.
        """
        layout, (precision, shift) = self.layout, sites
        pooled = layout.pooled(precision)
        # Rounding can make a zero precision slightly negative. That would rule out the Cholesky
        # factorisation, which is the faster one.
        pooled[(pooled < 0) & (pooled > -1e-12 * pooled.max(axis=1, keepdims=True))] = 0
        posterior = NormalPosterior(self.prior, pooled)
        marginal_mean = self._marginal_mean(posterior, shift)
        marginal_variance = np.maximum(posterior.variance[:, layout.slot_of_row], 0)
        # Divide each row's own normal factor out of its error's posterior. That leaves the error's
        # distribution given only the other rows, which EP calls the cavity.
        variance_ratio = 1 - precision * marginal_variance
        variance = np.where(variance_ratio > 0, marginal_variance / variance_ratio, np.nan)
        mean = (marginal_mean - marginal_variance * shift) / variance_ratio
        tilted, update = self.readings.matched(mean, variance)
        loglik = sweep_loglik(
            tilted.value, precision, shift, mean, variance_ratio, posterior.log_determinant
        )
        change = np.maximum(
            np.abs(update.precision - precision) * marginal_variance,
            np.abs(update.shift - shift - (update.precision - precision) * marginal_mean)
            * np.sqrt(marginal_variance),
        ).max(axis=1)
        return Sweep(posterior, sites, mean, variance, tilted, update, loglik, change)

    def _refined(self, sweep: Sweep) -> Sites:
        """Better sites than `sweep.update`, found without factorising the covariance again.

        The precisions of the sweep are kept, while the sites' shifts and the cavities' means are
        updated a few more times. That is cheap compared with factorising large blocks, and halves
        the number of factorisations. A member keeps the sweep's own update if the result has a
        negative precision or is not finite.
        """
        precision, mean, variance = sweep.sites.precision, sweep.mean, sweep.variance
        tilted, update = sweep.tilted, sweep.update
        for _ in range(self.layout.refinements):
            shift = tilted.first + precision * (mean + variance * tilted.first)
            marginal_mean = self._marginal_mean(sweep.posterior, shift)
            mean = marginal_mean - variance * (shift - precision * marginal_mean)
            tilted, update = self.readings.matched(mean, variance)
        is_safe = (np.isfinite(update.shift) & (update.precision > -1e-9)).all(axis=1)
        return Sites(*np.where(is_safe[:, None], update, sweep.update))

    def settle(self, tolerance: float, cavities: tuple[np.ndarray, np.ndarray] | None) -> Sweep:
        """Run EP to convergence at every parameter vector, and return its last pass.

        `cavities` is a first guess at the (mean, variance) of each row's error given the other
        rows. If it is None, the prior is used.
        """
        count = len(self.prior_variance)
        start = cavities or (np.zeros_like(self.prior_variance), self.prior_variance)
        tilted, first = self.readings.matched(*start)
        is_defined = np.isfinite(tilted.value + first.precision + first.shift).all(axis=1)
        sites = np.array(_without_negative(first, tilted))
        last_proper, damping, last_change = (
            np.zeros_like(sites),
            np.ones(count),
            np.full(count, np.inf),
        )
        active = np.arange(count)
        for number in range(_MOST_SWEEPS):
            unsettled = self if len(active) == count else self.take(active)
            sweep = unsettled.sweep(Sites(*sites[:, active]))
            continues = ~(sweep.change < tolerance) & is_defined[active]
            if not continues.any():
                break
            update = unsettled._refined(sweep) if number < _REFINED_SWEEPS else sweep.update
            if number >= _UNCLIPPED_SWEEPS:
                update = _without_negative(update, sweep.tilted)
            # Negative precisions can make the errors' distribution improper. The sites for that
            # parameter vector then go half way back to the last ones that were proper.
            is_proper = np.isfinite(sweep.change + sweep.loglik)
            last_proper[:, active[is_proper]] = sites[:, active[is_proper]]
            target = np.where(is_proper[:, None], update, sites[:, active])
            # Lengthen the step while the changes shrink, and halve it when they do not.
            is_converging = sweep.change < last_change[active]
            new_damping = np.where(is_converging, 1.25, 0.5) * damping[active]
            damping[active], last_change[active] = np.clip(new_damping, 0.05, 1), sweep.change
            step = np.where(is_proper, damping[active], 0.5)[:, None]
            moved = last_proper[:, active] + step * (target - last_proper[:, active])
            active = active[continues]
            sites[:, active] = moved[:, continues]
        else:
            sites[:, active] = last_proper[:, active]
        if len(sweep.loglik) < count or continues.any():
            sweep = self.sweep(Sites(*sites))
        # Where EP could not even start, the rows' own likelihoods show whether a reading is
        # impossible (-inf) or the model is undefined (NaN).
        total = tilted.value.sum(axis=1)
        failed = np.where(np.isfinite(total), np.nan, total)
        return sweep._replace(loglik=np.where(is_defined, sweep.loglik, failed))


def is_settled(sweep: Sweep) -> np.ndarray:
    """For each parameter vector, whether EP came near enough to convergence to be trusted."""
    return sweep.change < 1000 * TOLERANCE


def _without_negative(sites: Sites, tilted: Tilted) -> Sites:
    """Set any negative precision in the rows' normal approximations to zero.

    The row's shift is then set to the derivative `tilted.first`, which still matches the mean of
    its error, though not the variance.
    """
    is_negative = sites.precision < 0
    return Sites(np.maximum(sites.precision, 0), np.where(is_negative, tilted.first, sites.shift))
