"""The normal posterior of the shared errors, given a precision at each node.

With K the prior covariance and T the precisions, everything follows from (I + K T)^-1. Unlike the
usual symmetric form it allows precisions that are zero or negative, and K may be singular.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfield.engine.likelihood.shared.covariance import Covariance, times_blocks

# From this size a Cholesky factorisation of each block beats one batched call of LU.
_LARGE_BLOCK = 24
# Columns of a low-rank factor that are taken at a time.
_COLUMNS = 64


class NormalPosterior:
    """`log_determinant` is that of I + K T, and NaN for a member with no proper posterior."""

    def __init__(self, prior: Covariance, precision: np.ndarray) -> None:
        self.prior, self.precision = prior, precision
        count, slots = precision.shape
        own = precision.reshape(count, *prior.blocks.shape[1:3])
        is_quick = own.shape[-1] >= _LARGE_BLOCK and not (own < 0).any()
        self._blocks = blocks = (_ByCholesky if is_quick else _ByLU)(prior.blocks, own)
        self.log_determinant = blocks.log_determinant.sum(axis=1)
        self.variance = blocks.variance.reshape(count, slots)
        # Woodbury's identity: the low-rank part adds outer @ inner @ outer.T to the covariance.
        self._outer, self._inner = blocks.solve(prior.factor), np.empty((count, 0, 0))
        if rank := prior.factor.shape[-1]:
            inner = np.eye(rank) + prior.factor.mT @ (precision[..., None] * self._outer)
            self._inner, log_determinant = _checked_inverse(inner)
            self.log_determinant += log_determinant
            self.variance += np.einsum("lsm,lsm->ls", self._outer @ self._inner, self._outer)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The posterior covariance times vectors shaped (member, slot, column)."""
        product = self._blocks.solve(times_blocks(self.prior.blocks, vectors))
        product += self._outer @ (self._inner @ (self._outer.mT @ vectors))
        return product

    def scale_score(self, term: Covariance, sigma: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Each node's sum over j of (a a' - A)_ij R_ij sigma_j, with R a term's correlation.

        `score` is a, the derivative of the log-likelihood in the errors' means, and A is minus
        its own derivative, T - T Σ T. The result is the derivative in the node's sigma.
        """
        precision, shape = self.precision, self.prior.blocks.shape
        by_block = sigma.reshape(shape[:3])
        weighted = term.blocks * by_block[..., None, :]
        trace = np.einsum("lbij,lbij->lbi", self._blocks.inverse, weighted).reshape(sigma.shape)
        # A few columns of each factor at a time, since the whole of one is the largest array.
        for own in _runs(self._outer.shape[-1]):
            pulled = times_blocks(weighted, precision[..., None] * self._outer[..., own])
            trace -= np.einsum("lsm,lsm->ls", self._outer @ self._inner[..., own], pulled)
        for own in _runs(term.factor.shape[-1]):
            columns = sigma[..., None] * term.factor[..., own]
            columns -= self.times(precision[..., None] * columns)
            trace += np.einsum("lsm,lsm->ls", columns, term.factor[..., own])
        return score * term.times((sigma * score)[..., None])[..., 0] - precision * trace


def _runs(count: int) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, count, _COLUMNS)]


class _ByLU:
    """`inverse` is (I + K T)^-1 for each block, and `variance` the diagonal of that times K."""

    def __init__(self, blocks: np.ndarray, precision: np.ndarray) -> None:
        matrices = np.eye(blocks.shape[-1]) + blocks * precision[..., None, :]
        self.inverse, self.log_determinant = _checked_inverse(matrices)
        self.variance = np.einsum("lbij,lbij->lbi", self.inverse, blocks)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return times_blocks(self.inverse, vectors)


class _ByCholesky:
    """The same for precisions S^2 that are not negative: S^-1 (I + S K S)^-1 S."""

    def __init__(self, blocks: np.ndarray, precision: np.ndarray) -> None:
        precision = np.maximum(precision, 1e-100)
        self._root = root = np.sqrt(precision)
        self._factors = factors = np.multiply(blocks, root[..., None], order="C")
        factors *= root[..., None, :]
        diagonal = np.einsum("lbii->lbi", factors)
        # The diagonal's 1 is kept apart, so that a tiny precision loses no digits against it.
        excess, below = diagonal.copy(), np.zeros_like(root)
        diagonal += 1
        for index in np.ndindex(root.shape[:2]):
            # In place. LAPACK sees the transpose, and so leaves a lower triangle here.
            own = factors[index]
            failed = lapack.dpotrf(own.T, overwrite_a=True)[1]
            pivots = diagonal[index].copy()
            diagonal[index] = 0
            excess[index] -= np.nan if failed else np.einsum("ij,ij->i", own, own)
            diagonal[index] = pivots
            lapack.dtrtri(own.T, overwrite_c=True)
            diagonal[index] = 0
            below[index] = np.einsum("ij,ij->j", own, own)
            diagonal[index] = 1 / pivots
        self.log_determinant = np.log1p(excess).sum(axis=-1)
        self.variance = (excess / (1 + excess) - below) / precision

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        root = self._root.reshape(len(vectors), -1, 1)
        solved = times_blocks(self._factors.mT, times_blocks(self._factors, root * vectors))
        solved /= root
        return solved

    @cached_property
    def inverse(self) -> np.ndarray:
        return self._factors.mT @ self._factors * self._root[..., None, :] / self._root[..., None]


def _checked_inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse means something only where the log-determinant is not NaN."""
    sign, log_determinant = np.linalg.slogdet(matrices)
    is_proper = (sign > 0) & np.isfinite(log_determinant)
    matrices[~is_proper] = np.eye(matrices.shape[-1])
    return np.linalg.inv(matrices), np.where(is_proper, log_determinant, np.nan)
