"""Which rows share which random effects.

A *cell* is a set of rows that have the same label for every effect. It has nothing to do with a
quantizer's cell. Each effect has a *z-score* at each label: the effect equals its mean plus its
standard deviation times the z-score. The code calls these `scores`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pfield.engine.batch import Spans


class Grouping:
    """Sorts the rows into cells: sets of rows that have the same label for every random effect.

    `labels` gives each row's label for each effect, shaped (row, effect). Different events never
    share the value of an effect.

    `order` is the permutation that sorts the rows by cell, and `cells` says which of the sorted
    rows each cell has. `event_cells` says which cells each event has.

    Effects that divide the rows into the same groups form a *factor*, and `factors` lists the
    effects of each. The first has the most values to integrate out, and is called the main factor.
    """

    def __init__(self, labels: np.ndarray, events: Spans) -> None:
        numbers = [_numbered(events.members, column) for column in labels.T]
        alike: dict[int, list[int]] = {}
        for effect, column in enumerate(numbers):
            first = next(k for k, other in enumerate(numbers) if _group_alike(column, other))
            alike.setdefault(first, []).append(effect)
        self.factors = sorted(alike.values(), key=lambda f: -len(f) * (numbers[f[0]].max() + 1))
        by_factor = np.array([numbers[factor[0]] for factor in self.factors])
        self.order = np.lexsort(by_factor[::-1])
        first_rows = np.flatnonzero(np.diff(by_factor[:, self.order], prepend=-1).any(axis=0))
        self.cells = Spans(first_rows, np.diff(first_rows, append=len(labels)))
        # `labels` (factor, cell) has the label of each cell of rows, for each factor in `factors`.
        self.labels = by_factor[:, self.order[first_rows]]
        self.cell_of_row = self.cells.members[np.argsort(self.order)]
        counts = np.bincount(events.members[self.order[first_rows]])
        self.event_cells, self.effect_count = Spans(counts, counts).packed(), labels.shape[1]


def _numbered(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Number the distinct (outer, inner) pairs in sorted order, and give each row its number."""
    return np.unique(outer * (inner.max() + 1) + inner, return_inverse=True)[1]


def _group_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two numberings of the rows divide them into exactly the same groups."""
    return bool(first.max() == second.max() == _numbered(first, second).max())


@dataclass(frozen=True, eq=False)
class Layout:
    """Arranges the random effects' z-scores, for some cells of a batch, in one flat vector.

    `cells` has the number of each cell in the `grouping`, and `member` has the member of the batch
    that it belongs to. The main factor's z-scores come first in the vector.

    A *block* is a set of z-scores that are linked, directly or indirectly, by sharing cells. The
    likelihood is a product over the blocks.
    """

    grouping: Grouping
    cells: np.ndarray
    member: np.ndarray

    @cached_property
    def labels(self) -> list[np.ndarray]:
        """For each factor (effects with the same labels), the label number of each cell of rows.

        Different members of the batch get different numbers.
        """
        if len(self.grouping.factors) == 1:
            return [np.arange(len(self.cells))]
        return [_numbered(self.member, labels[self.cells]) for labels in self.grouping.labels]

    @cached_property
    def slots(self) -> np.ndarray:
        """Where each cell of rows finds its z-scores in the flat vector, shaped (cell, effect)."""
        slots, used = np.empty((len(self.cells), self.grouping.effect_count), int), 0
        for factor, labels in zip(self.grouping.factors, self.labels, strict=True):
            slots[:, factor] = used + labels[:, None] * len(factor) + np.arange(len(factor))
            used += (labels.max() + 1) * len(factor)
        return slots

    @cached_property
    def size(self) -> int:
        """The number of z-scores in the flat vector."""
        return int(self.slots.max()) + 1

    @cached_property
    def block_of_slot(self) -> np.ndarray:
        """For each z-score, the number of its block: the set of z-scores linked to it by rows."""
        if len(self.grouping.factors) == 1:
            return np.arange(self.size) // self.grouping.effect_count
        ends = np.repeat(self.slots[:, 0], self.slots.shape[1]), self.slots.ravel()
        links = scipy.sparse.coo_array((np.ones(self.slots.size), ends), (self.size, self.size))
        return connected_components(links, directed=False)[1]

    @cached_property
    def block_of_cell(self) -> np.ndarray:
        return self.block_of_slot[self.slots[:, 0]]

    @cached_property
    def member_of_block(self) -> np.ndarray:
        members = np.empty(self.block_of_cell.max() + 1, int)
        members[self.block_of_cell] = self.member
        return members

    def by_slot(self, terms: np.ndarray) -> np.ndarray:
        """Add up `terms`, shaped (cell, effect), into one total for each z-score."""
        return np.bincount(self.slots.ravel(), terms.ravel(), self.size)

    def by_block(self, terms: np.ndarray) -> np.ndarray:
        """Add up `terms`, one for each z-score, into one total for each independent block."""
        return np.bincount(self.block_of_slot, terms)


def sums(groups: np.ndarray, terms: np.ndarray, count: int, weights: object = 1.0) -> np.ndarray:
    """Sum weights * terms along the first axis, separately for each of `count` groups.

    `groups[i]` is the group of `terms[i]`. This is `np.bincount` for terms that are arrays.
    """
    entries = np.broadcast_to(np.asarray(weights, float), groups.shape)
    adding = scipy.sparse.csc_array(
        (entries, groups, np.arange(len(groups) + 1)), (count, len(groups))
    )
    return (adding @ terms.reshape(len(groups), -1)).reshape(count, *terms.shape[1:])
