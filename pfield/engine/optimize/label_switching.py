"""Label switching: find sources that can swap places, and number them alike everywhere."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfield.engine.optimize.starting_values import StartingValues

# Ways in which a name tells its source: x1 and x2, peak and peak2, xc[0] and xc[1], a_left, xa.
_NUMBERINGS = (r"_?\d+|\[.*\]", r"_[^_]*$", r"[a-dA-D]$")


@dataclass(frozen=True, eq=False)
class LabelSwitching:
    """`slots[source]` indexes a source's parameters; `distinguishing` picks its position."""

    slots: np.ndarray
    distinguishing: np.ndarray
    size: int

    def _reordering(self, orders: np.ndarray) -> np.ndarray:
        index = np.tile(np.arange(self.size), (len(orders), 1))
        index[:, self.slots.ravel()] = self.slots[orders].reshape(len(orders), -1)
        return index

    def in_order(self, theta: np.ndarray) -> np.ndarray:
        """For each member, the indices that put its sources in order of their first coordinate."""
        return self._reordering(
            np.argsort(theta[:, self.slots[:, self.distinguishing[0]]], kind="stable")
        )

    def nearest(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        """For each member, the indices that put its sources nearest to those of `pivot`."""
        places = self.slots[:, self.distinguishing]
        own, theirs = (np.broadcast_to(t, theta.shape)[:, places] for t in (theta, pivot))
        cost = np.nan_to_num(((theirs[:, :, None] - own[:, None]) ** 2).sum(axis=-1), posinf=1e300)
        orders = cost.argmin(axis=2)
        # Where no two sources want the same partner, that is already the best assignment.
        for member in np.flatnonzero((np.sort(orders) != np.arange(len(places))).any(axis=1)):
            orders[member] = linear_sum_assignment(cost[member])[1]
        return self._reordering(orders)

    def matched(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        return np.take_along_axis(theta, self.nearest(theta, pivot), axis=1)


def find_label_switching(starts: StartingValues) -> LabelSwitching | None:
    """Names suggest the sources, and swapping them at random points must change nothing."""
    names, centres = starts.problem.names, [location.index for location in starts.locations]
    # The values of a parameter with `per` belong to their labels, and are no sources.
    single = np.flatnonzero(np.bincount(starts.leaders, minlength=len(names)) == 1)
    for numbering in _NUMBERINGS:
        families = defaultdict(list)
        for index in sorted(single, key=lambda i: (len(names[i]), names[i])):
            families[re.sub(numbering, "", names[index])].append(index)
        count = max(map(len, families.values()), default=0)
        if count < 2:
            continue
        slots = np.array(
            [family for _, family in sorted(families.items()) if len(family) == count]
        ).T
        distinguishing = np.flatnonzero(np.isin(slots[0], centres))
        labels = LabelSwitching(
            slots, distinguishing if distinguishing.size else np.arange(slots.shape[1]), len(names)
        )
        if _changes_nothing(labels, starts):
            return labels
    return None


def _changes_nothing(labels: LabelSwitching, starts: StartingValues) -> bool:
    problem, count = starts.problem, len(labels.slots)
    theta = starts.scattered(8)[0]
    # A swap and a rotation generate every permutation.
    for index in labels._reordering(np.array([[1, 0, *range(2, count)], np.roll(range(count), 1)])):
        if not all(
            np.array_equal(limit[0], limit[0, index]) for limit in problem.space.search_bounds
        ):
            return False
        pairs = [
            [term(point, 0).value for point in (theta, theta[:, index])]
            for term in starts.objective.other_terms
        ]
        for chain in problem.chains:
            spans = chain.events.take(np.zeros(len(theta), int))
            pairs.append([chain.inputs.values(point, spans) for point in (theta, theta[:, index])])
            if chain.shared is not None and chain.shared.inputs is not None:
                pairs.append(
                    [chain.shared.inputs.values(p, spans) for p in (theta, theta[:, index])]
                )
        for before, after in pairs:
            size = np.abs(before[np.isfinite(before)])
            if not size.size or not np.allclose(
                before, after, 1e-9, 1e-12 * np.median(size), equal_nan=True
            ):
                return False
    return True
