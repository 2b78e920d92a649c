"""The precision matrix of the scores given the readings, factorised in linear time.

Scores with different labels of the main factor never share a cell, so their part A of the matrix
[[A, B], [B', D]] is block diagonal. Eliminating them leaves the Schur complement S = D - B' A^-1 B
for the other scores, which is dense within each block.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from pfield.engine.likelihood.effects.grouping import Layout, sums
from pfield.errors import DataError

# The limit on the connected scores outside the main factor. Their dense matrix then takes 200 MB.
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


def _block_diagonal(blocks: np.ndarray, places: np.ndarray, size: int) -> Any:
    """A sparse matrix in which `blocks[i]` occupies the rows and columns `places[i]`."""
    places = places.astype(np.int32)
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def _entries(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    rows, columns = np.broadcast_arrays(rows, columns)
    matrix.sort_indices()
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


class Precision:
    """The prior's precision, which is the identity, plus the cells' `information`.

    `information` is shaped (cell, effect, effect). `log_determinant` has an entry for each block,
    which is NaN if the block is not positive definite.
    """

    def __init__(self, layout: Layout, information: np.ndarray) -> None:
        self._layout, main, groups = layout, layout.grouping.factors[0], layout.labels[0]
        self._others = [k for factor in layout.grouping.factors[1:] for k in factor]
        blocks = information[:, main][:, :, main]
        blocks = sums(groups, blocks, groups.max() + 1) if self._others else blocks
        self._roots, logs = inverse_roots(blocks + np.eye(len(main)))
        self._inverses, self._split = self._roots @ self._roots.mT, logs.size * len(main)
        self.log_determinant = np.bincount(layout.block_of_slot[: self._split : len(main)], logs)
        if self._others:
            self._eliminate(np.nan_to_num(information, posinf=0, neginf=0))

    def _eliminate(self, information: np.ndarray) -> None:
        layout, split = self._layout, self._split
        whole = _block_diagonal(information, layout.slots, layout.size)
        places = np.arange(split).reshape(len(self._roots), -1)
        coupling = whole[:split, split:]
        # A^-1 B, which is minus the regression of the main scores on the others.
        self._lean = _block_diagonal(self._inverses, places, split) @ coupling
        complement = (whole[split:, split:] - coupling.T @ self._lean).tocsr()
        block = layout.block_of_slot[split:]
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        if sizes.max() > MOST_CROSSED:
            raise DataError(
                f"crossed random effects connect {sizes.max():,} values besides those of the "
                f"column with the most labels. The limit is {MOST_CROSSED:,}."
            )
        self._other_root = self._other_inverse = 0
        for size in np.unique(sizes):
            places = order[sizes[block[order]] == size].reshape(-1, size)
            if len(places) == 1:
                dense = complement[places[0]][:, places[0]].toarray()[None]
            else:
                dense = _entries(complement, places[:, :, None], places[:, None, :])
            roots, logs = inverse_roots(dense + np.eye(size))
            self.log_determinant[block[places[:, 0]]] += logs
            self._other_root += _block_diagonal(roots, places, len(block))
            self._other_inverse += _block_diagonal(roots @ roots.mT, places, len(block))

    def _by_group(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        stacked = vectors.reshape(*matrices.shape[:2], -1)
        return (matrices @ stacked).reshape(vectors.shape)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times the columns of a matrix."""
        main = self._by_group(self._inverses, right[: self._split])
        if not self._others:
            return main
        others = self._other_inverse @ (right[self._split :] - self._lean.T @ right[: self._split])
        return np.concatenate([main - self._lean @ others, others])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A draw from the normal distribution with mean zero and this precision."""
        normal = rng.standard_normal(self._layout.size)
        main = self._by_group(self._roots, normal[: self._split])
        if not self._others:
            return main
        others = self._other_root @ normal[self._split :]
        return np.concatenate([main - self._lean @ others, others])

    @cached_property
    def _covariances(self) -> tuple[np.ndarray, Any]:
        """The covariances within each main group, and between the main and the other scores."""
        if not self._others:
            return self._inverses, None
        cross, size = -(self._lean @ self._other_inverse), self._inverses.shape[1]
        within = self._inverses.copy()
        for a, b in np.ndindex(size, size):
            within[:, a, b] -= (cross[a::size] * self._lean[b::size]).sum(axis=1)
        return within, cross

    def covariance(self, slots: np.ndarray) -> np.ndarray:
        """The covariance of the scores in each row of `slots`, shaped (row, effect, effect)."""
        main, others = (np.array(k, int) for k in (self._layout.grouping.factors[0], self._others))
        (within, cross), covariance = self._covariances, np.empty((*slots.shape, slots.shape[1]))
        covariance[:, main[:, None], main] = within[slots[:, main[0]] // len(main)]
        if self._others:
            rest = slots[:, None, others] - self._split
            covariance[:, main[:, None], others] = mixed = _entries(
                cross, slots[:, main, None], rest
            )
            covariance[:, others[:, None], main] = mixed.mT
            covariance[:, others[:, None], others] = _entries(self._other_inverse, rest.mT, rest)
        return covariance
