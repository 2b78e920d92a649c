"""Label switching: find sources that are interchangeable, and number them consistently."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.parameters import Parameter, ParameterTable

# The suffixes that a hand-written model may use for its sources, as in x1 and x2, a_left and
# a_right, or xa and xb.
_SOURCE_ENDINGS = (r"_?\d+", r"_[^_]*$", r"[a-dA-D]$")
# A PyMC model may instead have its sources along the first or the last axis of its variables.
_NUMBERINGS: list[tuple[str, int | None]] = [(_SOURCE_ENDINGS[0], 0), (_SOURCE_ENDINGS[0], -1)]
_NUMBERINGS += [(ending, None) for ending in _SOURCE_ENDINGS]


@dataclass(frozen=True, eq=False)
class LabelSwitching:
    """The parameters of interchangeable sources.

    `slots[source]` has the indices of one source's parameters. `distinguishing` selects the columns
    of `slots` by which sources are told apart, which are their positions if they have any.
    """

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
        current, target = (np.broadcast_to(t, theta.shape)[:, places] for t in (theta, pivot))
        cost = np.nan_to_num(
            ((target[:, :, None] - current[:, None]) ** 2).sum(axis=-1), posinf=1e300
        )
        orders = cost.argmin(axis=2)
        # If no two sources have the same nearest partner, this is already the best assignment.
        for member in np.flatnonzero((np.sort(orders) != np.arange(len(places))).any(axis=1)):
            orders[member] = linear_sum_assignment(cost[member])[1]
        return self._reordering(orders)

    def matched(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        return np.take_along_axis(theta, self.nearest(theta, pivot), axis=1)


def find_label_switching(starts: StartingValues) -> LabelSwitching | None:
    """Find interchangeable sources, by checking at random points that swaps change nothing."""
    table, centres = starts.problem.parameters, [location.index for location in starts.locations]
    for slots in _candidate_slots(table):
        placing = np.flatnonzero(np.isin(slots[0], centres))
        distinguishing = placing if placing.size else np.arange(slots.shape[1])
        labels = LabelSwitching(slots, distinguishing, len(table.names))
        if _changes_nothing(labels, starts):
            return labels
    return None


def _candidate_slots(table: ParameterTable) -> Iterator[np.ndarray]:
    """Yield candidates for `slots`: the declared sources, or else guesses from names and shapes.

    A *family* is the set of corresponding parameters of all the sources, such as their strengths on
    one day.
    """
    keys: list[Callable[[Parameter], tuple]] = [lambda p: (p.stem, p.label)]
    if all(entry.source is None for entry in table):
        keys = [partial(_family, ending, axis) for ending, axis in _NUMBERINGS]
    tried = set()
    for key in keys:
        families = defaultdict(list)
        for index, entry in sorted(enumerate(table), key=lambda pair: _order(pair[1])):
            families[key(entry)].append(index)
        for count in sorted({len(family) for family in families.values()} - {1}, reverse=True):
            slots = np.array([f for _, f in sorted(families.items()) if len(f) == count]).T
            if (slots.shape, slots.tobytes()) not in tried:
                tried.add((slots.shape, slots.tobytes()))
                yield slots


def _family(ending: str, axis: int | None, entry: Parameter) -> tuple:
    """A parameter's name without this ending, and its label without this axis."""
    label = list(entry.label)
    if label and entry.per is None and axis is not None:
        del label[axis]
    return re.sub(ending, "", entry.variable), tuple(label)


def _order(entry: Parameter) -> tuple:
    return len(entry.variable), entry.variable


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
        # The inputs have the random effects at their means, so they do not test the effects'
        # standard deviations. Compare the objective too.
        if problem.adapter.random:
            before, after = (
                starts.objective.values(point[:2]) for point in (theta, theta[:, index])
            )
            if not np.allclose(before, after, 1e-6):
                return False
    return True
