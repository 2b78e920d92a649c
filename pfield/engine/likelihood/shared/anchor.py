"""A shortcut for expectation propagation (EP) near parameters at which it was run in full.

Profiles and samplers evaluate the likelihood many times around one point, called the *anchor*. EP
replaces each row's likelihood by a normal factor, its *site*, and must normally factorise a matrix
whenever the sites' precisions change. Here they are kept proportional to the anchor's, so that one
eigendecomposition gives the normal posterior at any parameters.

The sites are then slightly wrong, and the log-likelihood is corrected for that to second order
(Opper, Paquet and Winther, 2013). The size of the correction bounds the remaining error, which
tells the caller which parameter vectors need the full calculation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from pfield.engine.likelihood.shared.event import SharedEvent
from pfield.engine.likelihood.shared.propagation import Conditionals, is_settled, sweep_loglik

# The shortcut is used only for events whose number of rows is in this range. With fewer it saves no
# time, and at the upper limit its eigendecomposition takes seconds.
_FEWEST_ROWS, _MOST_ROWS = 16, 2500
# The shortcut's log-likelihood may be wrong by _TOLERANCE where it is as high as at the anchor, the
# point where it was computed in full. The allowed error grows quadratically as the log-likelihood
# falls, and has doubled after a fall of _DROP.
_TOLERANCE, _DROP = 0.01, 3.0
# The error that remains after the second-order correction is at most about this fraction of the
# correction.
_LEFT_OVER = 1 / 3
_MOST_SWEEPS = 8
# The time that a shortcut needs for one row, as a multiple of the time for an independent row.
SHORTCUT_COST = 5
# A row's error, given the other rows, is extrapolated linearly from where it is known, but by at
# most this many prior standard deviations.
_MOST_MOVE = 5.0


def allowed_error(drop: np.ndarray) -> np.ndarray:
    """The error allowed in an approximate log-likelihood, given its `drop` below a reference.

    The reference is the log-likelihood at the anchor, the point where it was computed in full.
    """
    return _TOLERANCE * (1 + (np.maximum(drop, 0) / _DROP) ** 2)


class _Spectrum(NamedTuple):
    """An eigendecomposition that gives the errors' posterior for any multiple of the precisions.

    K is the prior covariance of the rows' errors, and T is the diagonal matrix of EP's site
    precisions. `vectors` is a matrix W with K = W W', such that W' T W is diagonal, and `values` is
    that diagonal.

    `covariance` and `correlation` are those of the anchor's posterior, and need only single
    precision. Each `squared_` array is the elementwise square of the one named.
    """

    vectors: np.ndarray
    squared_vectors: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    # The diagonal of the correlation matrix is set to zero.
    correlation: np.ndarray
    squared_correlation: np.ndarray


class Anchor:
    """Expectation propagation's solution at one point, kept to speed up evaluations near it.

    `event` must have a single parameter vector. `is_usable` says whether EP converged there.
    """

    def __init__(self, event: SharedEvent) -> None:
        self._event, self._sweep = event, event.sweep
        self._precision = event.sweep.sites.precision[0]
        # The posterior variance of each row's error.
        self._variance = event.sweep.variance[0] / (1 + self._precision * event.sweep.variance[0])
        self.is_usable = bool(is_settled(event.sweep)[0] & np.isfinite(event.sweep.loglik[0]))

    def cavities(self, event: SharedEvent) -> tuple[np.ndarray, np.ndarray]:
        """A first guess at the (mean, variance) of each row's error given the other rows.

        It is made for each parameter vector of `event`, from the anchor's sites and the new field.
        """
        shift_change, layout = self._shift_change(event), event.layout
        mean_change = self._sweep.posterior.times(layout.pooled(shift_change).T[None])[
            0, layout.slot_of_row
        ].T
        return self._moved_cavities(shift_change, mean_change)

    def _shift_change(self, event: SharedEvent) -> np.ndarray:
        """How the normal approximations of the rows must change for the field of `event`.

        Each is exp(shift u - precision u^2 / 2) in the row's error u. The readings inform about
        field + u, so a change in the field changes `shift` by minus the precision times as much.
        """
        return np.nan_to_num(self._precision * (self._event.linked_field - event.linked_field))

    def _moved_cavities(
        self, shift_change: np.ndarray, mean_change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (mean, variance) of each row's error given the other rows, after the field changes.

        `shift_change` comes from `_shift_change`, and `mean_change` is its effect on the posterior
        mean.
        """
        change = (mean_change - self._variance * shift_change) / (
            1 - self._precision * self._variance
        )
        limit = _MOST_MOVE * np.sqrt(self._event.propagation.prior_variance)
        mean = self._sweep.mean + np.clip(change, -limit, limit)
        return mean, np.broadcast_to(self._sweep.variance, mean.shape)

    @cached_property
    def _spectrum(self) -> _Spectrum:
        """Decompose the errors' prior covariance, which may be singular, for the shortcut."""
        layout = self._event.layout
        prior = self._event.propagation.prior.times(np.eye(layout.is_used.size)[None])[0]
        factor, order, rank, _ = lapack.dpstrf(prior, lower=True)
        root = np.tril(factor)[np.argsort(order), :rank][layout.slot_of_row]
        values, rotation = eigh(root.T * self._precision @ root, driver="evd", check_finite=False)
        vectors = root @ rotation
        covariance = (vectors / (1 + values) @ vectors.T).astype(np.float32)
        deviation = np.sqrt(np.diag(covariance))
        correlation = np.nan_to_num(covariance / deviation / deviation[:, None], posinf=0, neginf=0)
        np.fill_diagonal(correlation, 0)
        # Subnormal numbers would make the products many times slower.
        is_tiny = np.abs(correlation) < 1e-8
        correlation[is_tiny], covariance[is_tiny & ~np.eye(len(is_tiny), dtype=bool)] = 0, 0
        return _Spectrum(vectors, vectors**2, values, covariance, correlation, correlation**2)

    @property
    def has_shortcut(self) -> bool:
        """Whether `conditionals` can be used. If not, this solution is only a good start for EP."""
        is_random = bool(self._event.propagation.prior_variance.any())
        return self.is_usable and is_random and _FEWEST_ROWS <= len(self._precision) <= _MOST_ROWS

    def conditionals(self, event: SharedEvent) -> tuple[Conditionals, np.ndarray]:
        """The shortcut's results for each parameter vector of `event`, and a mask of accurate ones.

        The shortcut applies only where the errors' prior covariance is a multiple of the anchor's.
        """
        results, is_done = Conditionals.blank(*event.shape), np.zeros(event.shape[0], bool)
        prior_scale = event.covariance_ratio(self._event)
        if not (active := np.flatnonzero(np.isfinite(prior_scale))).size:
            return results, is_done
        spectrum, readings = self._spectrum, event.readings.take(active)
        shift_change = self._shift_change(event)[active]
        mean, variance = self._moved_cavities(
            shift_change, shift_change.astype(np.float32) @ spectrum.covariance
        )
        tilted, sites = readings.matched(mean, variance)
        # Find the one multiple of the anchor's site precisions that best fits those that EP wants
        # here.
        weight = self._precision * self._variance**2
        scale = np.fmax(sites.precision @ weight / (self._precision @ weight), 1e-3)[:, None]
        for _ in range(_MOST_SWEEPS):
            precision, ratio = scale * self._precision, prior_scale[active, None]
            shift = tilted.first + precision * (mean + variance * tilted.first)
            pivots = 1 + scale * ratio * spectrum.values
            marginal_mean = (shift @ spectrum.vectors * (ratio / pivots)) @ spectrum.vectors.T
            marginal_variance = (ratio / pivots) @ spectrum.squared_vectors.T
            variance_ratio = 1 - precision * marginal_variance
            mean = (marginal_mean - marginal_variance * shift) / variance_ratio
            variance = marginal_variance / variance_ratio
            tilted = readings.tilted_at(mean, variance)
            loglik = sweep_loglik(
                tilted.value, precision, shift, mean, variance_ratio, np.log(pivots).sum(1)
            )

            # If EP had converged, a row's error would have the same mean and variance under its
            # true likelihood as under the normal approximation of it. The correction to the
            # log-likelihood is a quadratic form in the standardised differences that remain.
            deviation = np.sqrt(marginal_variance + 1e-300)
            offset = (mean + variance * tilted.first - marginal_mean) / deviation
            excess = (1 + variance * tilted.second) / variance_ratio - 1 + offset**2
            in_mean = _quadratic_form(spectrum.correlation, offset) / 2
            in_variance = _quadratic_form(spectrum.squared_correlation, excess) / 4
            correction, correction_size = (
                in_mean + in_variance,
                np.abs(in_mean) + np.abs(in_variance),
            )
            results.put(active, Conditionals(loglik + correction, tilted.value, mean, variance))

            # The correction uses the posterior correlations of the stored solution. They change
            # with the scale of the precisions times that of the prior covariance, so trust the
            # correction less as that product moves away from 1.
            total_scale = (scale * ratio)[:, 0]
            error_fraction = (
                np.maximum(_LEFT_OVER, np.abs(np.log(total_scale)))
                * np.maximum(total_scale / 2, 1) ** 2
            )
            allowed = (
                allowed_error(self._sweep.loglik[0] - loglik - correction_size) / error_fraction
            )
            is_done[active] = (correction_size < allowed) & np.isfinite(loglik)
            # Another pass improves only the means, which cause most of the error far from the
            # stored solution. So give up on a parameter vector if the error that the variances
            # cause is too large, and is much greater than that of the means.
            may_succeed = (np.abs(in_variance) < 2 * allowed) | (
                np.abs(in_mean) > np.abs(in_variance) / 9
            )
            if not (again := np.flatnonzero(may_succeed & ~is_done[active])).size:
                break
            active, readings, scale = active[again], readings.take(again), scale[again]
            mean, variance, tilted = mean[again], variance[again], tilted.take(again)
        return results, is_done


def _quadratic_form(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """v' matrix v for each row v of `vectors`, computed in single precision."""
    single = np.where(np.abs(vectors) < 1e-10, 0, vectors).astype(np.float32)
    return np.einsum("lk,lk->l", single @ matrix, single).astype(float)
