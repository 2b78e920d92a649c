"""Distinct maxima among the points at which a search's starts ended."""

from dataclasses import dataclass

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.multistart import Search
from pfield.inference.uncertainty.standard_errors import StandardErrors

# A maximum whose log-likelihood is within this much of the best one is a rival. It is the cut-off
# of the 95% confidence region for a position.
RIVAL_DEFICIT = 3.0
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
    search: Search, errors: StandardErrors, deficit: float = RIVAL_DEFICIT
) -> dict[int, list[int]]:
    """For each event that has rival maxima, the index of one search that ended at each of them."""
    ends, events = search.ends, np.arange(len(search.ends.theta)) // search.count
    best = search.best[events]

    def apart(members: np.ndarray, others: np.ndarray) -> np.ndarray:
        # Along a ridge every point is a maximum, and none is a rival.
        gap = np.where(
            errors.undetermined[events[members]], 0, ends.theta[members] - ends.theta[others]
        )
        metric = ends.quadratic.scoring[members] + ends.quadratic.scoring[others]
        return np.einsum("li,lij,lj->l", gap, metric, gap) / 2 > _SAME

    near = ends.converged & (ends.quadratic.value > ends.quadratic.value[best] - deficit)
    members = np.flatnonzero(near & ~errors.undetermined.all(axis=1)[events])
    members = members[apart(members, best[members])]
    members = members[np.lexsort((-ends.quadratic.value[members], events[members]))]
    rivals: dict[int, list[int]] = {}
    while members.size:
        _, first, inverse = np.unique(events[members], return_index=True, return_inverse=True)
        for member in members[first]:
            rivals.setdefault(int(events[member]), []).append(int(member))
        members = members[apart(members, members[first][inverse])]
    return rivals
