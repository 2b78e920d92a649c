"""Distinct maxima among the points at which a search's starts ended."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.multistart import Search
from pfield.inference.uncertainty.standard_errors import StandardErrors

# Two searches found the same maximum if they end within half a standard error. This is its square.
_SAME = 0.25


@dataclass(frozen=True)
class Mode:
    """A maximum of the objective.

    Attributes
    ----------
    estimates : dict of str to float
    loglik : float

    Examples
    --------
    >>> fit.modes[0].loglik == fit.loglik
    True
    """

    estimates: dict[str, float]
    loglik: float


@far_from_optimum()
def rival_members(
    search: Search, errors: StandardErrors, cutoff_of: Callable[[int], float]
) -> dict[int, list[int]]:
    """For each event that has rival maxima, one index into `search.ends` for each, best first.

    A rival is distinct from the best maximum, and its objective is lower by less than
    `cutoff_of(event)`.
    """
    ends, events = search.ends, np.arange(len(search.ends.theta)) // search.count
    best = search.best[events]

    def apart(members: np.ndarray, others: np.ndarray) -> np.ndarray:
        # Along a ridge every point is a maximum, and none is a rival.
        gap = np.where(
            errors.undetermined[events[members]], 0, ends.theta[members] - ends.theta[others]
        )
        metric = ends.quadratic.scoring[members] + ends.quadratic.scoring[others]
        return np.einsum("li,lij,lj->l", gap, metric, gap) / 2 > _SAME

    members = np.flatnonzero(ends.converged & ~errors.undetermined.all(axis=1)[events])
    members = members[apart(members, best[members])]
    cutoffs = np.zeros(len(search.best))
    for event in np.unique(events[members]).tolist():
        cutoffs[event] = cutoff_of(event)
    lowest_allowed = ends.quadratic.value[best[members]] - cutoffs[events[members]]
    members = members[ends.quadratic.value[members] > lowest_allowed]
    members = members[np.lexsort((-ends.quadratic.value[members], events[members]))]
    rivals: dict[int, list[int]] = {}
    while members.size:
        _, first, inverse = np.unique(events[members], return_index=True, return_inverse=True)
        for member in members[first]:
            rivals.setdefault(int(events[member]), []).append(int(member))
        members = members[apart(members, members[first][inverse])]
    return rivals
