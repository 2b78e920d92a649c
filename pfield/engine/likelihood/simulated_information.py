"""The expected information as a mean over simulated readings, where it has no closed form."""

from collections.abc import Callable

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.matrices import made_positive, unit_diagonal

# The readings of one fit are simulated repeatedly, until there are about _ROWS of them in all. That
# gives the information to about 2%. An approximate answer uses _FEW_ROWS, for about 10%. There are
# never more than _MOST_REPLICATES repetitions.
_ROWS, _FEW_ROWS, _MOST_REPLICATES = 40_000, 600, 4000
# Fewer replicates are used if they bring the relative standard error of the mean down to this.
_PRECISION = 0.005
# The covariance of the simulated gradients is scaled to a unit diagonal. An eigenvalue below this
# then counts as zero.
_VANISHING = 1e-7


def replicate_count(rows: int, *, approximate: bool) -> int:
    """How many times to simulate an event that has the given number of `rows`."""
    return int(np.clip((_FEW_ROWS if approximate else _ROWS) // rows, 2, _MOST_REPLICATES))


def settled_information(
    simulate: Callable[[int], QuadraticModel], most: int, size: int
) -> np.ndarray:
    """The mean observed information, from as many replicates as are needed to reach `_PRECISION`.

    `simulate(count)` simulates that many data sets, and returns their log-likelihoods' derivatives.
    A small pilot run shows how many are needed, up to `most`. `size` is the number of parameters.
    """
    pilot_count = min(max(most // 32, 4 * size + 8), most)
    replicates = simulate(pilot_count)
    diagonal = np.diagonal(replicates.information, axis1=1, axis2=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num(diagonal.var(axis=0) / (_PRECISION * diagonal.mean(axis=0)) ** 2)
    if (more := int(min(needed.max(), most)) - pilot_count) > 0:
        replicates = QuadraticModel.joined([replicates, simulate(more)])
    return mean_information(replicates)


def mean_information(replicates: QuadraticModel) -> np.ndarray:
    """The mean of the replicates' observed information, made positive semi-definite.

    Along a direction in which every replicate's gradient is zero, the true information is zero. The
    mean is set to zero there, so that simulation noise cannot make a parameter look identifiable.
    """
    usable = np.isfinite(replicates.information).all(axis=(1, 2))
    if not usable.any():
        return replicates.information[0]
    mean = made_positive(replicates.information[usable].mean(axis=0)[None])[0]
    scores = replicates.gradient[usable]
    # With few replicates, set no direction to zero, since their gradients could miss one by chance.
    if len(scores) < 4 * len(mean):
        return mean
    scaled, root = unit_diagonal(scores.T @ scores)
    values, vectors = np.linalg.eigh(scaled)
    projection = vectors[:, values > _VANISHING] @ vectors[:, values > _VANISHING].T
    return root[:, None] * (projection @ (mean / root / root[:, None]) @ projection) * root
