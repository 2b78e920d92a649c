"""Rank and inverse of information matrices.

Matrices are scaled to a unit diagonal before any test, so no verdict depends on units.
"""

import numpy as np
import scipy.linalg

# An eigenvalue of a scaled matrix below this is rounding error.
SINGULAR = 2e-13
# A scaled matrix whose determinant exceeds this is inverted directly, without a check of its rank.
_WELL_CONDITIONED = 1e-9


def unit_diagonal(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices scaled to a unit diagonal, and the square roots of their original diagonal.

    Where the diagonal is zero, the root is returned as 1.
    """
    root = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    root = np.where(root > 0, root, 1.0)
    return matrices / root[..., :, None] / root[..., None, :], root


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Columns that span the directions in which a positive semi-definite matrix vanishes."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, values < SINGULAR * len(matrix)]


def involved(directions: np.ndarray, least: float = 1e-4) -> np.ndarray:
    """A mask of the parameters that move along some of these unit directions."""
    return np.linalg.norm(directions, axis=1) > least


def without_null_space(directions: np.ndarray, priority: np.ndarray | float = 1.0) -> np.ndarray:
    """A mask of the parameters to keep free, such that fixing the rest removes `directions`.

    Parameters with a higher `priority` are more likely to be fixed.
    """
    keep = np.ones(len(directions), bool)
    if directions.shape[1]:
        pivots = scipy.linalg.qr(directions.T * priority, mode="r", pivoting=True)[1]
        keep[pivots[: directions.shape[1]]] = False
    return keep


def pseudo_bound(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and a mask of the parameters that the matrix does not determine."""
    ridges = null_space(matrix)
    kept = np.ix_(*[without_null_space(ridges)] * 2)
    scaled, root = unit_diagonal(matrix)
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.linalg.inv(scaled[kept])
    with np.errstate(over="ignore"):
        return inverse / root / root[:, None], involved(ridges)


def cramer_rao(matrices: np.ndarray) -> np.ndarray:
    """Inverses of (..., n, n); an undetermined parameter has variance inf and covariances NaN."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    bounds, finite = np.full_like(flat, np.nan), np.isfinite(flat).all(axis=(1, 2))
    with np.errstate(over="ignore", invalid="ignore"):
        scaled, root = unit_diagonal(np.where(finite[:, None, None], flat, 0))
        plain = np.linalg.det(scaled) > _WELL_CONDITIONED
        bounds[plain] = np.linalg.inv(scaled[plain]) / root[plain, :, None] / root[plain, None, :]
    for member in np.flatnonzero(finite & ~plain):
        bounds[member], lost = pseudo_bound(flat[member])
        bounds[member][lost[:, None] | lost] = np.nan
        bounds[member][lost, lost] = np.inf
    return bounds.reshape(matrices.shape)


def made_positive(matrices: np.ndarray) -> np.ndarray:
    """Replace the eigenvalues of symmetric matrices by their absolute values.

    The matrices are scaled to a unit diagonal first, so the result does not depend on units.
    """
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    if np.count_nonzero(matrices) == np.count_nonzero(np.diagonal(matrices, axis1=1, axis2=2)):
        return np.abs(matrices)
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(matrices / scale)
    return (vectors * np.abs(values)[:, None, :]) @ vectors.transpose(0, 2, 1) * scale
