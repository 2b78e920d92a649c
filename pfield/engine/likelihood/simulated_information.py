"""The expected information as a mean over simulated readings, for models with no formula."""

from collections.abc import Callable

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.matrices import made_positive, unit_diagonal

# Simulating _ROWS rows gives the information to about 2%, and _FEW_ROWS to about 10%.
_ROWS, _FEW_ROWS, _MOST_REPLICATES = 40_000, 600, 4000
# Fewer replicates are used if they bring the relative standard error of the mean down to this.
_PRECISION = 0.005
# A scaled eigenvalue of the scores' covariance below this counts as zero.
_VANISHING = 1e-7


def replicate_count(rows: int, *, approximate: bool) -> int:
    """How many times an event of this many rows is simulated."""
    return int(np.clip((_FEW_ROWS if approximate else _ROWS) // rows, 2, _MOST_REPLICATES))


def settled_information(
    simulate: Callable[[int], QuadraticModel], most: int, size: int
) -> np.ndarray:
    """Simulate a pilot batch, and then as many replicates as are needed to reach `_PRECISION`.

    `size` is the number of parameters, and `most` is the limit on the number of replicates.
    """
    replicates = simulate(count := min(max(most // 32, 4 * size + 8), most))
    diagonal = np.diagonal(replicates.information, axis1=1, axis2=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num(diagonal.var(axis=0) / (_PRECISION * diagonal.mean(axis=0)) ** 2)
    if (more := int(min(needed.max(), most)) - count) > 0:
        replicates = QuadraticModel.joined([replicates, simulate(more)])
    return mean_information(replicates)


def mean_information(replicates: QuadraticModel) -> np.ndarray:
    """The mean observed information, set to zero in directions where the score is always zero."""
    usable = np.isfinite(replicates.information).all(axis=(1, 2))
    if not usable.any():
        return replicates.information[0]
    mean = made_positive(replicates.information[usable].mean(axis=0)[None])[0]
    scores = replicates.gradient[usable]
    if len(scores) < 4 * len(mean):
        return mean
    scaled, root = unit_diagonal(scores.T @ scores)
    values, vectors = np.linalg.eigh(scaled)
    kept = vectors[:, values > _VANISHING] @ vectors[:, values > _VANISHING].T
    return root[:, None] * (kept @ (mean / root / root[:, None]) @ kept) * root
