"""The posterior precision matrix of the random effects' z-scores, factorised using its sparsity.

The *main factor* is the set of effects with the most values, such as those that have one for each
sensor. Its z-scores at different labels never share a row, so their part A of the matrix [[A, B],
[B', D]] is block diagonal, and is inverted in linear time. Eliminating them leaves the Schur
complement S = D - B' A^-1 B for the other z-scores. That is dense within each *block*, which is a
set of z-scores that are linked through shared rows.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pfield.engine.likelihood.effects.grouping import Layout, sums
from pfield.errors import DataError

# With crossed effects, the grouping column that has the most levels is eliminated cheaply. The
# levels of all the other columns share one dense matrix. There may be this many of them, at which
# that matrix takes 200 MB. Sets of rows that share no level are counted separately.
MOST_CROSSED = 5000


def inverse_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each matrix, a factor R such that R R' is its inverse, and its log-determinant.

    If a matrix is not positive definite, R is the identity and the log-determinant is NaN.
    """
    identity, is_good = np.eye(matrices.shape[-1]), np.isfinite(matrices).all(axis=(1, 2))
    if len(identity) == 1:
        is_good &= matrices[:, 0, 0] > 0
        kept = np.where(is_good[:, None, None], matrices, 1.0)
        return kept**-0.5, np.where(is_good, np.log(kept[:, 0, 0]), np.nan)
    kept = np.where(is_good[:, None, None], matrices, identity)
    try:
        lower = np.linalg.cholesky(kept)
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(kept)
        is_good &= eigenvalues[:, 0] > 1e-14 * eigenvalues[:, -1]
        lower = np.linalg.cholesky(np.where(is_good[:, None, None], kept, identity))
    log_determinant = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    return np.linalg.inv(lower).mT, np.where(is_good, log_determinant, np.nan)


def _block_diagonal(blocks: np.ndarray, indices: np.ndarray, size: int) -> Any:
    """A sparse matrix in which `blocks[i]` occupies the rows and columns `places[i]`."""
    indices = indices.astype(np.int32)
    rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def _entries(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries of a sparse matrix at `rows` and `columns`, which broadcast together."""
    rows, columns = np.broadcast_arrays(rows, columns)
    matrix.sort_indices()
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


class Precision:
    """The z-scores' posterior precision: the identity, from their prior, plus `information`.

    `information` is that of each cell of rows about its own z-scores, shaped (cell, effect,
    effect). `log_determinant` has an entry for each independent block of z-scores, which is NaN if
    the block's matrix is not positive definite.
    """

    def __init__(self, layout: Layout, information: np.ndarray) -> None:
        self._layout, main, labels = layout, layout.grouping.factors[0], layout.labels[0]
        # The main effects are those with the most labels, and these are all the others.
        self._others = [k for factor in layout.grouping.factors[1:] for k in factor]
        by_label = information[:, main][:, :, main]
        by_label = sums(labels, by_label, labels.max() + 1) if self._others else by_label
        self._roots, log_determinants = inverse_roots(by_label + np.eye(len(main)))
        self._inverses, self._main_size = (
            self._roots @ self._roots.mT,
            log_determinants.size * len(main),
        )
        self.log_determinant = np.bincount(
            layout.block_of_slot[: self._main_size : len(main)], log_determinants
        )
        if self._others:
            self._eliminate(np.nan_to_num(information, posinf=0, neginf=0))

    def _eliminate(self, information: np.ndarray) -> None:
        """Eliminate the effects with the most labels, and invert the others' Schur complement."""
        layout, main_size = self._layout, self._main_size
        whole = _block_diagonal(information, layout.slots, layout.size)
        indices = np.arange(main_size).reshape(len(self._roots), -1)
        coupling = whole[:main_size, main_size:]
        # A^-1 B. Given the other z-scores, the mean of the main ones shifts by minus this times
        # them.
        self._regression = _block_diagonal(self._inverses, indices, main_size) @ coupling
        complement = (whole[main_size:, main_size:] - coupling.T @ self._regression).tocsr()
        block = layout.block_of_slot[main_size:]
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        if sizes.max() > MOST_CROSSED:
            raise DataError(
                f"crossed random effects connect {sizes.max():,} values, not counting those of the "
                f"column that has the most labels. The limit is {MOST_CROSSED:,}."
            )
        self._other_root = self._other_inverse = 0
        # Invert all the blocks of one size in one call.
        for size in np.unique(sizes):
            indices = order[sizes[block[order]] == size].reshape(-1, size)
            if len(indices) == 1:
                dense = complement[indices[0]][:, indices[0]].toarray()[None]
            else:
                dense = _entries(complement, indices[:, :, None], indices[:, None, :])
            roots, log_determinants = inverse_roots(dense + np.eye(size))
            self.log_determinant[block[indices[:, 0]]] += log_determinants
            self._other_root += _block_diagonal(roots, indices, len(block))
            self._other_inverse += _block_diagonal(roots @ roots.mT, indices, len(block))

    def _times_by_label(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply `vectors` by the block-diagonal matrix whose blocks are `matrices`."""
        stacked = vectors.reshape(*matrices.shape[:2], -1)
        return (matrices @ stacked).reshape(vectors.shape)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of the precision times `right`, which is a vector or a matrix."""
        main = self._times_by_label(self._inverses, right[: self._main_size])
        if not self._others:
            return main
        others = self._other_inverse @ (
            right[self._main_size :] - self._regression.T @ right[: self._main_size]
        )
        return np.concatenate([main - self._regression @ others, others])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from the normal distribution with mean zero and this precision."""
        normal = rng.standard_normal(self._layout.size)
        main = self._times_by_label(self._roots, normal[: self._main_size])
        if not self._others:
            return main
        others = self._other_root @ normal[self._main_size :]
        return np.concatenate([main - self._regression @ others, others])

    @cached_property
    def _covariances(self) -> tuple[np.ndarray, Any]:
        """Two parts of the z-scores' posterior covariance.

        The first is among the main factor's effects at each label, shaped (label, effect, effect).
        The second is the sparse matrix between the main and the other z-scores, or None if there
        are none.
        """
        if not self._others:
            return self._inverses, None
        cross, size = -(self._regression @ self._other_inverse), self._inverses.shape[1]
        within = self._inverses.copy()
        for a, b in np.ndindex(size, size):
            within[:, a, b] -= (cross[a::size] * self._regression[b::size]).sum(axis=1)
        return within, cross

    def covariance(self, slots: np.ndarray) -> np.ndarray:
        """The posterior covariance of sets of z-scores, shaped (set, effect, effect).

        `slots` (set, effect) has each set's indices into the vector of all z-scores.
        """
        main, others = (np.array(k, int) for k in (self._layout.grouping.factors[0], self._others))
        (within, cross), covariance = self._covariances, np.empty((*slots.shape, slots.shape[1]))
        covariance[:, main[:, None], main] = within[slots[:, main[0]] // len(main)]
        if self._others:
            rest = slots[:, None, others] - self._main_size
            mixed = _entries(cross, slots[:, main, None], rest)
            covariance[:, main[:, None], others] = mixed
            covariance[:, others[:, None], main] = mixed.mT
            covariance[:, others[:, None], others] = _entries(self._other_inverse, rest.mT, rest)
        return covariance
