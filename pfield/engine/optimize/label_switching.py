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
# The ways in which a model may number its sources. Each is a pattern for the suffix of the
# parameters' names, and the array axis that runs over the sources, or None if no axis does. A PyMC
# model may have its sources along the first or the last axis of its variables.
_NUMBERINGS: list[tuple[str, int | None]] = [(_SOURCE_ENDINGS[0], 0), (_SOURCE_ENDINGS[0], -1)]
_NUMBERINGS += [(ending, None) for ending in _SOURCE_ENDINGS]


@dataclass(frozen=True, eq=False)
class LabelSwitching:
    """The parameters of sources that can swap their numbers without changing the objective.

    `slots`, shaped (source, parameter of a source), has each source's indices in the parameter
    vector. `distinguishing` lists the columns of `slots` by which sources are told apart, which are
    their positions if they have any. `size` is the length of the parameter vector.
    """

    slots: np.ndarray
    distinguishing: np.ndarray
    size: int

    def _reordering(self, orders: np.ndarray) -> np.ndarray:
        """Turn permutations of the sources into permutations of the parameters, one in each row."""
        index = np.tile(np.arange(self.size), (len(orders), 1))
        index[:, self.slots.ravel()] = self.slots[orders].reshape(len(orders), -1)
        return index

    def in_order(self, theta: np.ndarray) -> np.ndarray:
        """For each row of `theta`, the permutation that sorts its sources by first coordinate."""
        return self._reordering(
            np.argsort(theta[:, self.slots[:, self.distinguishing[0]]], kind="stable")
        )

    def nearest(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        """For each row of `theta`, the permutation that best matches its sources to `pivot`'s.

        `pivot` is a reference parameter vector, or one for each row. The result indexes the
        parameters, and is shaped like `theta`. The match minimises the sum of squared distances
        between corresponding sources.
        """
        coordinates = self.slots[:, self.distinguishing]
        current, target = (np.broadcast_to(t, theta.shape)[:, coordinates] for t in (theta, pivot))
        cost = np.nan_to_num(
            ((target[:, :, None] - current[:, None]) ** 2).sum(axis=-1), posinf=1e300
        )
        orders = cost.argmin(axis=2)
        # If no two sources have the same nearest partner, this is already the best assignment.
        for member in np.flatnonzero((np.sort(orders) != np.arange(len(coordinates))).any(axis=1)):
            orders[member] = linear_sum_assignment(cost[member])[1]
        return self._reordering(orders)

    def matched(self, theta: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        """`theta`, with the sources in each row renumbered to match those of `pivot`."""
        return np.take_along_axis(theta, self.nearest(theta, pivot), axis=1)


def find_label_switching(starts: StartingValues) -> LabelSwitching | None:
    """Find interchangeable sources, by checking at random points that swaps change nothing."""
    table, location_indices = (
        starts.problem.parameters,
        [location.index for location in starts.locations],
    )
    for source_indices in _possible_sources(table):
        position_columns = np.flatnonzero(np.isin(source_indices[0], location_indices))
        distinguishing = (
            position_columns if position_columns.size else np.arange(source_indices.shape[1])
        )
        labels = LabelSwitching(source_indices, distinguishing, len(table.names))
        if _are_interchangeable(labels, starts):
            return labels
    return None


def _possible_sources(table: ParameterTable) -> Iterator[np.ndarray]:
    """Yield ways to group the parameters into sources, as indices (source, parameter of a source).

    These are the declared sources, or else guesses from the parameters' names and shapes. A
    *family* is the set of corresponding parameters of all the sources, such as their strengths on
    one day. Families of the same size are taken to belong to the same sources.
    """
    keys: list[Callable[[Parameter], tuple]] = [lambda p: (p.stem, p.label)]
    if all(entry.source is None for entry in table):
        keys = [partial(_family_key, ending, axis) for ending, axis in _NUMBERINGS]
    tried = set()
    for key in keys:
        families = defaultdict(list)
        for index, entry in sorted(enumerate(table), key=lambda pair: _name_order(pair[1])):
            families[key(entry)].append(index)
        for source_count in sorted(
            {len(family) for family in families.values()} - {1}, reverse=True
        ):
            source_indices = np.array(
                [f for _, f in sorted(families.items()) if len(f) == source_count]
            ).T
            if (source_indices.shape, source_indices.tobytes()) not in tried:
                tried.add((source_indices.shape, source_indices.tobytes()))
                yield source_indices


def _family_key(ending: str, axis: int | None, entry: Parameter) -> tuple:
    """A key that is the same for the corresponding parameters of all sources, such as x1 and x2.

    It is the variable's name without the suffix `ending`, and the entry's index in that variable
    without its position along `axis`.
    """
    label = list(entry.label)
    if label and entry.per is None and axis is not None:
        del label[axis]
    return re.sub(ending, "", entry.variable), tuple(label)


def _name_order(entry: Parameter) -> tuple:
    """A sort key that puts shorter names first, so that x2 comes before x10."""
    return len(entry.variable), entry.variable


def _are_interchangeable(labels: LabelSwitching, starts: StartingValues) -> bool:
    """Whether permuting the sources leaves the bounds, the priors and the field unchanged.

    The priors and the field are compared at a few random parameter vectors, in the first event.
    """
    problem, count = starts.problem, len(labels.slots)
    theta = starts.random_candidates(8)[0]
    # One swap and one rotation generate all the permutations, so only those two are tested.
    swap, rotation = [1, 0, *range(2, count)], np.roll(range(count), 1)
    for order in labels._reordering(np.array([swap, rotation])):
        for bound in problem.space.search_bounds:
            if not np.array_equal(bound[0], bound[0, order]):
                return False
        both = theta, theta[:, order]
        pairs = [[term(point, 0).value for point in both] for term in starts.objective.other_terms]
        for chain in problem.chains:
            spans = chain.events.take(np.zeros(len(theta), int))
            pairs.append([chain.inputs.values(point, spans) for point in both])
            if chain.shared is not None and chain.shared.inputs is not None:
                pairs.append([chain.shared.inputs.values(point, spans) for point in both])
        for before, after in pairs:
            magnitudes = np.abs(before[np.isfinite(before)])
            if not magnitudes.size:
                return False
            if not np.allclose(before, after, 1e-9, 1e-12 * np.median(magnitudes), equal_nan=True):
                return False
        # The field was compared with any random effects at their means, which does not test the
        # effects' standard deviations. So compare the objective too.
        if problem.adapter.random:
            before, after = (starts.objective.values(point[:2]) for point in both)
            if not np.allclose(before, after, 1e-6):
                return False
    return True
