"""Sources that can swap places: find them, and give them the same labels everywhere."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from pfield.inference.starts import Starts

# Ways in which a name tells its source: x1 and x2, peak and peak2, xc[0] and xc[1], a_left, xa.
_NUMBERINGS = (r"_?\d+|\[.*\]", r"_[^_]*$", r"[a-dA-D]$")
_MOST_PERMUTED = 6


@dataclass(frozen=True, eq=False)
class Labels:
    """`slots[source]` indexes a source's parameters; those in `telling` tell it apart."""

    slots: np.ndarray
    telling: np.ndarray
    size: int

    def _reordering(self, orders: np.ndarray) -> np.ndarray:
        index = np.tile(np.arange(self.size), (len(orders), 1))
        index[:, self.slots.ravel()] = self.slots[orders].reshape(len(orders), -1)
        return index

    @cached_property
    def _orders(self) -> np.ndarray:
        return np.array(list(permutations(range(len(self.slots)))))

    def in_order(self, theta: np.ndarray) -> np.ndarray:
        """For each lane, the indices that put its sources in order of their first coordinate."""
        return self._reordering(np.argsort(theta[:, self.slots[:, self.telling[0]]], kind="stable"))

    def nearest(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        """For each lane, the indices that put its sources nearest to those of `pivot`."""
        if len(self.slots) > _MOST_PERMUTED:
            return self.in_order(theta)
        own, theirs = (
            np.broadcast_to(t, theta.shape)[:, self.slots[:, self.telling]] for t in (theta, pivot)
        )
        cost = ((theirs[:, :, None] - own[:, None]) ** 2).sum(axis=-1)
        total = sum(cost[:, source, self._orders[:, source]] for source in range(len(self.slots)))
        return self._reordering(self._orders[np.argmin(total, axis=1)])

    def matched(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        return np.take_along_axis(theta, self.nearest(theta, pivot), axis=1)


def find_labels(starts: Starts) -> Labels | None:
    """Names suggest the sources, and swapping them at random points must change nothing."""
    names, centres = starts.problem.names, [centre.index for centre in starts.centres]
    for numbering in _NUMBERINGS:
        families = defaultdict(list)
        for index in sorted(range(len(names)), key=lambda i: (len(names[i]), names[i])):
            families[re.sub(numbering, "", names[index])].append(index)
        count = max(map(len, families.values()))
        if count < 2:
            continue
        slots = np.array(
            [family for _, family in sorted(families.items()) if len(family) == count]
        ).T
        telling = np.flatnonzero(np.isin(slots[0], centres))
        labels = Labels(slots, telling if telling.size else np.arange(slots.shape[1]), len(names))
        if _changes_nothing(labels, starts):
            return labels
    return None


def _changes_nothing(labels: Labels, starts: Starts) -> bool:
    problem, count = starts.problem, len(labels.slots)
    theta = starts.scattered(8)[0]
    # A swap and a rotation generate every permutation.
    for index in labels._reordering(np.array([[1, 0, *range(2, count)], np.roll(range(count), 1)])):
        if not all(np.array_equal(limit[0], limit[0, index]) for limit in problem.limits):
            return False
        pairs = [
            [term(point, 0).value for point in (theta, theta[:, index])]
            for term in starts.objective.plain
        ]
        for chain in problem.chains:
            spans = chain.events.take(np.zeros(len(theta), int))
            pairs.append([chain.inputs.values(point, spans) for point in (theta, theta[:, index])])
        for before, after in pairs:
            size = np.abs(before[np.isfinite(before)])
            if not size.size or not np.allclose(
                before, after, 1e-9, 1e-12 * np.median(size), equal_nan=True
            ):
                return False
    return True
