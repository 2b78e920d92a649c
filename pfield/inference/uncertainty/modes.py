"""Rival maxima: the distinct maxima, other than the best, that the local searches reached."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.multistart import Search
from pfield.inference.uncertainty.standard_errors import StandardErrors

# Two local searches found the same maximum if the squared distance between their results, in
# standard errors, is at most this.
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
def rival_ends(
    search: Search, errors: StandardErrors, cutoff_of: Callable[[int], float]
) -> dict[int, list[int]]:
    """For each event that has rival maxima, one index into `search.ends` for each, best first.

    A rival is distinct from the best maximum, and its objective is lower by less than
    `cutoff_of(event)`.
    """
    ends, events = search.ends, np.arange(len(search.ends.theta)) // search.count
    best_of_event = search.best[events]

    def are_apart(candidates: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each pair of indices into `ends` is at two distinct maxima."""
        # Along a ridge every point is a maximum, and none is a rival.
        gap = np.where(
            errors.undetermined[events[candidates]], 0, ends.theta[candidates] - ends.theta[others]
        )
        metric = ends.quadratic.scoring[candidates] + ends.quadratic.scoring[others]
        return np.einsum("li,lij,lj->l", gap, metric, gap) / 2 > _SAME

    candidates = np.flatnonzero(ends.converged & ~errors.undetermined.all(axis=1)[events])
    candidates = candidates[are_apart(candidates, best_of_event[candidates])]
    cutoffs = np.zeros(len(search.best))
    for event in np.unique(events[candidates]).tolist():
        cutoffs[event] = cutoff_of(event)
    lowest_allowed = ends.quadratic.value[best_of_event[candidates]] - cutoffs[events[candidates]]
    candidates = candidates[ends.quadratic.value[candidates] > lowest_allowed]
    candidates = candidates[np.lexsort((-ends.quadratic.value[candidates], events[candidates]))]
    rivals: dict[int, list[int]] = {}
    # Take each event's best remaining candidate, and drop the others at the same maximum.
    while candidates.size:
        _, first, inverse = np.unique(events[candidates], return_index=True, return_inverse=True)
        for member in candidates[first]:
            rivals.setdefault(int(events[member]), []).append(int(member))
        candidates = candidates[are_apart(candidates, candidates[first][inverse])]
    return rivals
