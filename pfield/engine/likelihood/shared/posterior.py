"""The posterior of the shared errors, when each row's likelihood is a normal factor."""

import numpy as np

from pfield.engine.likelihood.shared.covariance import Covariance
from pfield.engine.likelihood.shared.dense import checked_inverse

# The columns of a low-rank factor are processed this many at a time.
_COLUMNS = 64


class NormalPosterior:
    """The posterior covariance (K^-1 + T)^-1 of normal errors, for each member of a batch.

    K is the `prior` covariance. T is diagonal, and holds the `precision` (member, slot) with which
    each error is observed.

    `variance` is the diagonal of the posterior covariance. `log_determinant` is that of I + K T,
    and is NaN for a member whose posterior is improper.
    """

    def __init__(self, prior: Covariance, precision: np.ndarray) -> None:
        self.prior, self.precision = prior, precision
        self._blocks = blocks = prior.blocks.given(precision)
        self.log_determinant, self.variance = blocks.log_determinant, blocks.variance
        # Woodbury's identity: the low-rank part adds outer @ inner @ outer.T to the covariance.
        self._outer, self._inner = blocks.solve(prior.factor), np.empty((len(precision), 0, 0))
        if rank := prior.factor.shape[-1]:
            inner = np.eye(rank) + prior.factor.mT @ (precision[..., None] * self._outer)
            self._inner, log_determinant = checked_inverse(inner)
            self.log_determinant += log_determinant
            self.variance += np.einsum("lsm,lsm->ls", self._outer @ self._inner, self._outer)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The posterior covariance times vectors shaped (member, slot, column)."""
        product = self._blocks.times(vectors)
        product += self._outer @ (self._inner @ (self._outer.mT @ vectors))
        return product

    def scale_score(self, term: Covariance, sigma: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The log-likelihood's derivative with respect to one term's `sigma`, at each slot.

        For slot i it is the sum over j of (a a' - A)_ij R_ij sigma_j. Here R is the term's
        correlation matrix, `term`. The vector a is `score`, the gradient of the log-likelihood with
        respect to the errors' means. A = T - T Σ T is the negative Hessian, where Σ is the
        posterior covariance and T holds the precisions.
        """
        precision, trace = self.precision, self._blocks.trace(term.blocks, sigma)
        # The factors are the largest arrays, so process a few columns at a time to save memory.
        for chunk in _column_chunks(self._outer.shape[-1]):
            product = term.blocks.times((sigma * precision)[..., None] * self._outer[..., chunk])
            trace -= np.einsum("lsm,lsm->ls", self._outer @ self._inner[..., chunk], product)
        for chunk in _column_chunks(term.factor.shape[-1]):
            columns = sigma[..., None] * term.factor[..., chunk]
            columns -= self.times(precision[..., None] * columns)
            trace += np.einsum("lsm,lsm->ls", columns, term.factor[..., chunk])
        return score * term.times((sigma * score)[..., None])[..., 0] - precision * trace


def _column_chunks(count: int) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, count, _COLUMNS)]
