"""Distinct maxima among the ends of a search."""

from dataclasses import dataclass

import numpy as np

from pfield.inference.covariance import Errors
from pfield.inference.search import Search

# A maximum this close to the best lies within its 95% confidence region for a position.
RIVAL_DEFICIT = 3.0
# Ends less than half a standard error apart are the same answer.
_SAME = 0.25


@dataclass(frozen=True)
class Mode:
    """A maximum of the objective.

    Attributes
    ----------
    estimates : dict of str to float
    loglik : float
    """

    estimates: dict[str, float]
    loglik: float


def rival_lanes(
    search: Search, errors: Errors, deficit: float = RIVAL_DEFICIT
) -> dict[int, list[int]]:
    """For the events that have any, the lanes at other maxima that are nearly as good."""
    ends, events = search.ends, np.arange(len(search.ends.theta)) // search.count
    best = search.best[events]

    def apart(lanes: np.ndarray, others: np.ndarray) -> np.ndarray:
        # Along a ridge every point is a maximum, and none is a rival.
        gap = np.where(
            errors.undetermined[events[lanes]], 0, ends.theta[lanes] - ends.theta[others]
        )
        metric = ends.local.scoring[lanes] + ends.local.scoring[others]
        return np.einsum("li,lij,lj->l", gap, metric, gap) / 2 > _SAME

    near = ends.converged & (ends.local.value > ends.local.value[best] - deficit)
    lanes = np.flatnonzero(near & ~errors.undetermined.all(axis=1)[events])
    lanes = lanes[apart(lanes, best[lanes])]
    lanes = lanes[np.lexsort((-ends.local.value[lanes], events[lanes]))]
    rivals: dict[int, list[int]] = {}
    while lanes.size:
        _, first, inverse = np.unique(events[lanes], return_index=True, return_inverse=True)
        for lane in lanes[first]:
            rivals.setdefault(int(events[lane]), []).append(int(lane))
        lanes = lanes[apart(lanes, lanes[first][inverse])]
    return rivals
