"""The rank and the inverse of information matrices.

Each matrix is scaled to a unit diagonal before its rank is tested, so that the answer does not
depend on the parameters' units.
"""

import numpy as np
import scipy.linalg

# After scaling to a unit diagonal, an eigenvalue counts as zero if it is below this number times
# the size of the matrix. Rounding error alone can produce such a value.
SINGULAR = 2e-13
# If a matrix has a determinant above this after scaling to a unit diagonal, it is inverted
# directly, without a check of its rank.
_WELL_CONDITIONED = 1e-9


def unit_diagonal(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices scaled to a unit diagonal, and the square roots of their original diagonal.

    Where the diagonal is zero, the root is returned as 1.
    """
    root = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    root = np.where(root > 0, root, 1.0)
    return matrices / root[..., :, None] / root[..., None, :], root


def null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis (parameter, direction) of a semi-definite matrix's null space.

    The directions are those of the matrix after it has been scaled to a unit diagonal.
    """
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, values < SINGULAR * len(matrix)]


def involved(directions: np.ndarray, least: float = 1e-4) -> np.ndarray:
    """A mask of the parameters that change along any of the unit vectors in `directions`.

    `directions` is shaped (parameter, direction). Components below `least` are ignored.
    """
    return np.linalg.norm(directions, axis=1) > least


def without_null_space(directions: np.ndarray, priority: np.ndarray | float = 1.0) -> np.ndarray:
    """Choose which parameters to fix, so that a singular matrix is invertible in the others.

    `directions` is the matrix's null space, shaped (parameter, direction). One parameter is fixed
    for each direction, preferring those with a higher `priority`. Returns a mask of the parameters
    that stay free.
    """
    keep = np.ones(len(directions), bool)
    if directions.shape[1]:
        pivots = scipy.linalg.qr(directions.T * priority, mode="r", pivoting=True)[1]
        keep[pivots[: directions.shape[1]]] = False
    return keep


def generalised_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and a mask of the parameters that the matrix does not determine."""
    null_directions = null_space(matrix)
    is_kept = without_null_space(null_directions)
    kept = np.ix_(is_kept, is_kept)
    scaled, root = unit_diagonal(matrix)
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.linalg.inv(scaled[kept])
    with np.errstate(over="ignore"):
        return inverse / root / root[:, None], involved(null_directions)


def cramer_rao(matrices: np.ndarray) -> np.ndarray:
    """Invert information matrices, shaped (..., n, n), to get Cramér-Rao bounds.

    A parameter that its matrix does not determine gets an infinite variance and NaN covariances. A
    matrix that is not finite gives only NaN.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    bounds, finite = np.full_like(flat, np.nan), np.isfinite(flat).all(axis=(1, 2))
    with np.errstate(over="ignore", invalid="ignore"):
        scaled, root = unit_diagonal(np.where(finite[:, None, None], flat, 0))
        regular = np.linalg.det(scaled) > _WELL_CONDITIONED
        bounds[regular] = (
            np.linalg.inv(scaled[regular]) / root[regular, :, None] / root[regular, None, :]
        )
    for index in np.flatnonzero(finite & ~regular):
        bounds[index], undetermined = generalised_inverse(flat[index])
        bounds[index][undetermined[:, None] | undetermined] = np.nan
        bounds[index][undetermined, undetermined] = np.inf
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
