"""Linear algebra for a block-diagonal covariance K whose blocks are stored as dense matrices.

The posterior is that of normal errors with prior covariance K, each observed with some precision. T
is the diagonal matrix of those precisions. Everything is computed from (I + K T)^-1. Unlike the
usual symmetric form, this allows zero or negative precisions and a singular K.

Vectors are shaped (member, slot, column), where a slot is a row of K.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

# Added to a correlation matrix before a Cholesky factorisation, since smooth kernels are singular.
JITTER = 1e-9
# From this size on, a Cholesky factorisation of each block is faster than one batched LU.
_LARGE_BLOCK = 24
# Up to this size, LAPACK inverts a triangular matrix as fast as the recursion on its halves does.
_SMALL_TRIANGLE = 80


def _times_blocks(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply `vectors` (member, slot, column) by the block-diagonal matrix of `blocks`."""
    product = blocks @ vectors.reshape(len(vectors), *blocks.shape[1:3], vectors.shape[-1])
    return product.reshape(len(product), *vectors.shape[1:])


@dataclass(frozen=True, eq=False)
class DenseBlocks:
    """A block-diagonal covariance for each member of a batch.

    `matrices` is shaped (member, block, size, size). If it has one member, all members share it.
    """

    matrices: np.ndarray

    def __add__(self, other: "DenseBlocks") -> "DenseBlocks":
        return DenseBlocks(self.matrices + other.matrices)

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Reshape `values` from (member, slot) to (member, block, slot within the block)."""
        return values.reshape(len(values), *self.matrices.shape[1:3])

    def scaled(self, sigma: np.ndarray) -> "DenseBlocks":
        """Multiply each row and column by its `sigma`, to turn correlations into covariances."""
        scale = self.by_block(sigma)
        return DenseBlocks(self.matrices * scale[..., None] * scale[..., None, :])

    def take(self, members: np.ndarray) -> "DenseBlocks":
        return DenseBlocks(self.matrices[members])

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.matrices, axis1=2, axis2=3).reshape(len(self.matrices), -1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return _times_blocks(self.matrices, vectors)

    def root_times(self, vectors: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Multiply `vectors` by the Cholesky factor, to turn white noise into correlated errors.

        A small fraction of each error's total `variance` is first added to the diagonal.
        """
        jitter = JITTER * self.by_block(variance)[..., None] + 1e-300
        root = np.linalg.cholesky(self.matrices + jitter * np.eye(self.matrices.shape[-1]))
        return _times_blocks(root, vectors)

    def given(self, precision: np.ndarray) -> "_Posterior":
        """The errors' posterior, given one noisy measurement of each with this `precision`.

        `precision` has a row for each parameter vector of the batch, and a column for each error.
        """
        precision = self.by_block(precision)
        is_quick = precision.shape[-1] >= _LARGE_BLOCK and not (precision < 0).any()
        return (_ByCholesky if is_quick else _ByLU)(self, precision)


class _Posterior:
    """The posterior of errors with a block-diagonal prior covariance K, observed with precisions T.

    `inverse` holds the blocks of (I + K T)^-1. The posterior covariance is `inverse` @ K, and
    `variance` is its diagonal. `log_determinant` is that of I + K T.
    """

    prior: DenseBlocks
    inverse: np.ndarray
    variance: np.ndarray
    log_determinant: np.ndarray

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply `vectors` by (I + K T)^-1."""
        return _times_blocks(self.inverse, vectors)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply `vectors` by the posterior covariance."""
        return self.solve(self.prior.times(vectors))

    def trace(self, term: DenseBlocks, sigma: np.ndarray) -> np.ndarray:
        """For each row i of the matrix, the sum over j of inverse_ij term_ij sigma_j.

        The log-likelihood's derivative with respect to a correlation term's sigma needs these sums.
        """
        return _times_blocks(self.inverse * term.matrices, sigma[..., None])[..., 0]


class _ByLU(_Posterior):
    """The posterior by LU factorisation, for small blocks or negative precisions."""

    def __init__(self, prior: DenseBlocks, precision: np.ndarray) -> None:
        self.prior, blocks = prior, prior.matrices
        matrices = np.eye(blocks.shape[-1]) + blocks * precision[..., None, :]
        self.inverse, log_determinant = checked_inverse(matrices)
        self.log_determinant = log_determinant.sum(axis=1)
        self.variance = np.einsum("lbij,lbij->lbi", self.inverse, blocks).reshape(len(blocks), -1)


class _ByCholesky(_Posterior):
    """The posterior by Cholesky factorisation, which is faster for large blocks.

    It needs precisions T = S^2 that are not negative. Then (I + K T)^-1 = S^-1 (I + S K S)^-1 S.
    """

    def __init__(self, prior: DenseBlocks, precision: np.ndarray) -> None:
        self.prior, blocks = prior, prior.matrices
        precision = np.maximum(precision, 1e-100)
        self._root = root = np.sqrt(precision)
        # Each block becomes the transpose of the inverse Cholesky factor of I + S K S.
        self._factors = factors = np.multiply(blocks, root[..., None], order="C")
        factors *= root[..., None, :]
        diagonal = np.einsum("lbii->lbi", factors)
        # With L the Cholesky factor, `excess` becomes L_ii^2 - 1. It is computed without the added
        # 1, so that a tiny precision is not lost to rounding. `below` becomes the sum of squares
        # below the diagonal in each column of L^-1.
        excess, below = diagonal.copy(), np.zeros_like(root)
        diagonal += 1
        for index in np.ndindex(root.shape[:2]):
            lower = factors[index].T  # Fortran order lets LAPACK work in place.
            failed = lapack.dpotrf(lower, lower=True, overwrite_a=True)[1]
            pivots = diagonal[index].copy()
            diagonal[index] = 0
            excess[index] -= np.nan if failed else np.einsum("ij,ij->i", lower, lower)
            diagonal[index] = pivots
            _invert_lower(lower)
            diagonal[index] = 0
            below[index] = np.einsum("ij,ij->j", lower, lower)
            diagonal[index] = 1 / pivots
        self.log_determinant = np.log1p(excess).sum(axis=(1, 2))
        self.variance = ((excess / (1 + excess) - below) / precision).reshape(len(blocks), -1)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        root = self._root.reshape(len(vectors), -1, 1)
        solved = _times_blocks(self._factors, _times_blocks(self._factors.mT, root * vectors))
        solved /= root
        return solved

    @cached_property
    def inverse(self) -> np.ndarray:  # type: ignore[override]
        inverse = np.empty_like(self._factors)
        for index in np.ndindex(inverse.shape[:2]):
            lower = lapack.dlauum(self._factors[index].T, lower=True)[0]
            np.add(lower, lower.T, out=inverse[index])
        np.einsum("lbii->lbi", inverse)[:] /= 2
        inverse *= self._root[..., None, :]
        inverse /= self._root[..., None]
        return inverse


def _invert_lower(matrix: np.ndarray) -> None:
    """Invert a lower triangular matrix in place, recursively. This is twice as fast as LAPACK."""
    if len(matrix) <= _SMALL_TRIANGLE:
        matrix[:] = lapack.dtrtri(matrix, lower=True)[0]
        return
    half = len(matrix) // 2
    first, corner, last = matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]
    _invert_lower(first)
    _invert_lower(last)
    corner[:] = -(last @ corner) @ first


def checked_inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse and the log-determinant of each matrix.

    If a determinant is not positive and finite, its logarithm is returned as NaN, and that matrix
    is overwritten with the identity, so its inverse is meaningless.
    """
    sign, log_determinant = np.linalg.slogdet(matrices)
    is_proper = (sign > 0) & np.isfinite(log_determinant)
    matrices[~is_proper] = np.eye(matrices.shape[-1])
    return np.linalg.inv(matrices), np.where(is_proper, log_determinant, np.nan)
