"""A shortcut for expectation propagation near a solved point, called the anchor.

The site precisions are kept proportional to the anchor's, so that one eigendecomposition gives the
normal posterior at any parameters, with no new factorisation. The sites are then slightly wrong,
and the log-likelihood is corrected for that to second order (Opper, Paquet and Winther, 2013). The
size of the correction bounds the remaining error, which tells the caller which members need the
full calculation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from pfield.engine.likelihood.shared.event import SharedEvent
from pfield.engine.likelihood.shared.propagation import Conditionals, is_settled, sweep_loglik

# The shortcut is used for this range of rows. With fewer it saves no time, and at the upper limit
# its dense decomposition takes seconds.
_FEWEST_ROWS, _MOST_ROWS = 16, 2500
# The error allowed in a log-likelihood is _TOLERANCE at the anchor. It grows quadratically as the
# log-likelihood falls below the anchor's, and has doubled after a fall of _DROP.
_TOLERANCE, _DROP = 0.01, 3.0
# The error that remains after the correction is at most about this fraction of the correction.
_LEFT_OVER = 1 / 3
_MOST_SWEEPS = 8
# The time that a shortcut needs for one row, as a multiple of the time for an independent row.
SHORTCUT_COST = 5
# A predicted cavity stays within this many prior standard deviations of the anchor's.
_MOST_MOVE = 5.0


def allowed_error(drop: np.ndarray) -> np.ndarray:
    """The error that a shortcut may make in a log-likelihood this far below the anchor's."""
    return _TOLERANCE * (1 + (np.maximum(drop, 0) / _DROP) ** 2)


class _Spectrum(NamedTuple):
    """The decomposition K = W W' with W' T W = Λ diagonal, where `vectors` is W and `values` is Λ.

    K is the prior covariance of the rows' errors, and T holds the site precisions. The covariance
    and correlations are those of the anchor's posterior, and need only single precision.
    """

    vectors: np.ndarray
    squared_vectors: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    # The diagonal is set to zero.
    correlation: np.ndarray
    squared_correlation: np.ndarray


class Anchor:
    """The solution at one point. `event` must have one member, whose sites have converged."""

    def __init__(self, event: SharedEvent) -> None:
        self._event, self._sweep = event, event.sweep
        self._precision = event.sweep.sites.precision[0]
        self._variance = event.sweep.variance[0] / (1 + self._precision * event.sweep.variance[0])
        self.is_usable = bool(is_settled(event.sweep)[0] & np.isfinite(event.sweep.loglik[0]))

    def cavities(self, event: SharedEvent) -> tuple[np.ndarray, np.ndarray]:
        """Starting cavities for each member, from the anchor's sites and the member's field."""
        pull, layout = self._pull(event), event.layout
        moved = self._sweep.posterior.times(layout.pooled(pull).T[None])[0, layout.slot_of_row].T
        return self._moved_cavities(pull, moved)

    def _pull(self, event: SharedEvent) -> np.ndarray:
        """The change in the sites' shifts that keeps each site fixed in terms of field + error."""
        return np.nan_to_num(self._precision * (self._event.linked_field - event.linked_field))

    def _moved_cavities(self, pull: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        change = (moved - self._variance * pull) / (1 - self._precision * self._variance)
        limit = _MOST_MOVE * np.sqrt(self._event.propagation.prior_variance)
        mean = self._sweep.mean + np.clip(change, -limit, limit)
        return mean, np.broadcast_to(self._sweep.variance, mean.shape)

    @cached_property
    def _spectrum(self) -> _Spectrum:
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
        is_random = bool(self._event.propagation.prior_variance.any())
        return self.is_usable and is_random and _FEWEST_ROWS <= len(self._precision) <= _MOST_ROWS

    def conditionals(self, event: SharedEvent) -> tuple[Conditionals, np.ndarray]:
        """Each member's `Conditionals`, and a mask of the members for which they are accurate."""
        found, is_done = Conditionals.blank(*event.shape), np.zeros(event.shape[0], bool)
        prior_scale = event.covariance_ratio(self._event)
        if not (active := np.flatnonzero(np.isfinite(prior_scale))).size:
            return found, is_done
        spectrum, rows, pull = (
            self._spectrum,
            event.readings.take(active),
            self._pull(event)[active],
        )
        mean, variance = self._moved_cavities(pull, pull.astype(np.float32) @ spectrum.covariance)
        tilted, sites = rows.matched(mean, variance)
        # Find the common multiple of the anchor's precisions that best fits the matched ones.
        weight = self._precision * self._variance**2
        scale = np.fmax(sites.precision @ weight / (self._precision @ weight), 1e-3)[:, None]
        for _ in range(_MOST_SWEEPS):
            precision, ratio = scale * self._precision, prior_scale[active, None]
            shift = tilted.first + precision * (mean + variance * tilted.first)
            pivots = 1 + scale * ratio * spectrum.values
            marginal_mean = (shift @ spectrum.vectors * (ratio / pivots)) @ spectrum.vectors.T
            marginal_variance = (ratio / pivots) @ spectrum.squared_vectors.T
            left = 1 - precision * marginal_variance
            mean, variance = (
                (marginal_mean - marginal_variance * shift) / left,
                marginal_variance / left,
            )
            tilted = rows.tilted_at(mean, variance)
            loglik = sweep_loglik(tilted.value, precision, shift, mean, left, np.log(pivots).sum(1))

            # How far each row's tilted distribution is from the marginal, in mean and variance.
            deviation = np.sqrt(marginal_variance + 1e-300)
            offset = (mean + variance * tilted.first - marginal_mean) / deviation
            excess = (1 + variance * tilted.second) / left - 1 + offset**2
            in_mean = _quadratic_form(spectrum.correlation, offset) / 2
            in_variance = _quadratic_form(spectrum.squared_correlation, excess) / 4
            correction, size = in_mean + in_variance, np.abs(in_mean) + np.abs(in_variance)
            found.put(active, Conditionals(loglik + correction, tilted.value, mean, variance))

            # The correction uses the anchor's correlations, so trust it less as the scales diverge.
            change = (scale * ratio)[:, 0]
            share = np.maximum(_LEFT_OVER, np.abs(np.log(change))) * np.maximum(change / 2, 1) ** 2
            allowed = allowed_error(self._sweep.loglik[0] - loglik - size) / share
            is_done[active] = (size < allowed) & np.isfinite(loglik)
            # Further sweeps correct only the means, which are most of the error far from the
            # anchor.
            is_worth = (np.abs(in_variance) < 2 * allowed) | (
                np.abs(in_mean) > np.abs(in_variance) / 9
            )
            if not (again := np.flatnonzero(is_worth & ~is_done[active])).size:
                break
            active, rows, scale = active[again], rows.take(again), scale[again]
            mean, variance, tilted = mean[again], variance[again], tilted.take(again)
        return found, is_done


def _quadratic_form(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    single = np.where(np.abs(vectors) < 1e-10, 0, vectors).astype(np.float32)
    return np.einsum("lk,lk->l", single @ matrix, single).astype(float)
