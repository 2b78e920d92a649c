"""The covariance of one event's shared errors, as diagonal blocks plus a matrix of low rank.

Rows that have the same error are pooled into one *node*, and the nodes are sorted into blocks. A
term that correlates nodes only within blocks is represented exactly. A group effect gets a column
of the low-rank factor for each group that spans several blocks, which is also exact.

A Gaussian process that spans blocks keeps its exact covariance within each block. Between blocks it
is approximated through a set of knots. This is the full-scale approximation of Sang and Huang. An
exponential kernel along a single column needs neither matrices nor knots, and is exact at any size.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from pfield.chain.correlation import KERNELS
from pfield.engine.batch import Spans
from pfield.engine.likelihood.shared.dense import JITTER, DenseBlocks
from pfield.engine.likelihood.shared.markov import MarkovBlocks
from pfield.errors import DataError

# The limit on the entries of all blocks together, about 50 MB for each array. It allows one block
# of 2,500 nodes, or 400 blocks of 125.
_MOST_ENTRIES = 2500**2
# The block size when there are only group effects. Any size is exact, and small ones are fastest.
_GROUP_BLOCK = 64
# Limits on the entries of the low-rank factor: the first for knots, and the second including group
# effects.
_KNOT_ENTRIES, _MOST_FACTOR_ENTRIES = 10**7, 10**8
_MOST_KNOTS = 1000
# `Layout.refinements` is 1 for blocks larger than the first size, and 2 above the second.
_REFINED_BLOCKS = 8, 150
# The relative step of a central difference with respect to a correlation length.
_LENGTH_STEP = 1e-4
# For each kernel, d log(correlation) / d log(length), as a function of distance / length.
_ELASTICITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda d: d,
    "matern32": lambda d: 3 * d * d / (1 + 3**0.5 * d),
    "matern52": lambda d: 5 * d * d * (1 + 5**0.5 * d) / (3 + 3 * 5**0.5 * d + 5 * d * d),
    "squared_exponential": lambda d: d * d,
}


class Term(NamedTuple):
    """One correlation term: its kernel, and each row's group and coordinates.

    A group effect has no coordinates.
    """

    kind: str
    group: np.ndarray
    coordinates: np.ndarray

    def take(self, rows: Any) -> "Term":
        return Term(self.kind, self.group[rows], self.coordinates[rows])

    def correlation(self, distance: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The correlation at these distances, with a leading axis for the lengths."""
        scaled = np.multiply.outer(1 / length, distance)
        # Smaller values would lead to subnormal numbers in a factorisation, which are slow.
        return np.maximum(KERNELS[self.kind](scaled, np.exp), 1e-40)


class Covariance(NamedTuple):
    """blockdiag(blocks) + factor factor', with a first axis for the members of a batch.

    The terms of one layout have blocks of one kind: `DenseBlocks` or `MarkovBlocks`.
    """

    blocks: Any
    factor: np.ndarray

    def take(self, members: np.ndarray) -> "Covariance":
        return Covariance(self.blocks.take(members), self.factor[members])

    @property
    def diagonal(self) -> np.ndarray:
        return self.blocks.diagonal + np.einsum("lsm,lsm->ls", self.factor, self.factor)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply the covariance by vectors shaped (member, slot, column)."""
        return self.blocks.times(vectors) + self.factor @ (self.factor.mT @ vectors)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        members, slots, rank = self.factor.shape
        errors = self.blocks.root_times(rng.normal(size=(members, slots, 1)), self.diagonal)
        return (errors + self.factor @ rng.normal(size=(members, rank, 1)))[..., 0]


class Layout:
    """Assigns each node to a *slot* in a block.

    All blocks have the same number of slots, so some slots are empty. Rows that differ in `keys`
    have different settings, and are never pooled into one node.
    """

    def __init__(self, terms: Sequence[Term], keys: Sequence[np.ndarray]) -> None:
        columns = [*keys, *(c for term in terms for c in (term.group, *term.coordinates.T))]
        node = np.zeros(len(columns[0]), np.int64)
        for column in columns:
            node = pd.factorize(node * len(node) + pd.factorize(column)[0])[0]
        first_row = np.unique(node, return_index=True)[1]
        distinct = [term.take(first_row) for term in terms]
        series = _series(distinct)
        nodes = _blocks(distinct) if series is None else series[None]
        self.shape, self.is_used = nodes.shape, nodes.ravel() >= 0
        self.row_of_slot = first_row[nodes.ravel()]
        slot_of_node = np.flatnonzero(self.is_used)[np.argsort(nodes.ravel()[self.is_used])]
        self.slot_of_row = slot_of_node[node]
        entries = np.ones(len(node)), (self.slot_of_row, np.arange(len(node)))
        self._pool = scipy.sparse.csr_array(entries, (nodes.size, len(node)))
        self._is_one_to_one = nodes.size == len(node) == len(first_row)
        placed = _PlacedTerm if series is None else _SeriesTerm
        self._terms = [placed(term.take(self.row_of_slot), self) for term in terms]
        width = self.shape[1] if series is None else 2
        # How many extra updates of the means expectation propagation makes for each factorisation.
        # They reduce the number of factorisations, which saves time if the blocks are large.
        self.refinements = int(np.searchsorted(_REFINED_BLOCKS, width))
        self.entries = nodes.size * (width + sum(len(term.knots) for term in self._terms))

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Sums over each node's rows, from (member, row, ...) to (member, slot, ...)."""
        if self._is_one_to_one:
            return values.take(self.row_of_slot, axis=1)
        by_row = values.swapaxes(0, 1)
        sums = self._pool @ by_row.reshape(len(by_row), -1)
        return sums.reshape(len(sums), *by_row.shape[1:]).swapaxes(0, 1)

    def correlation(self, index: int, length: np.ndarray | None) -> Covariance:
        """The correlation matrix of one term, at each member's length."""
        return self._terms[index].at(length)

    def length_derivative(
        self, index: int, correlation: Covariance, length: np.ndarray
    ) -> list[tuple[Covariance, float]]:
        """A term's derivative with respect to log(length), as (matrix, weight) pairs to sum."""
        term = self._terms[index]
        if isinstance(term, _PlacedTerm) and not len(term.knots):
            return [(term.length_derivative(correlation, length), 1.0)]
        steps = _LENGTH_STEP, -_LENGTH_STEP
        return [(term.at(length * (1 + step)), 1 / (2 * step)) for step in steps]

    def covariance(self, units: Sequence[Covariance], sigmas: Sequence[np.ndarray]) -> Covariance:
        """The sum of the terms, from each one's correlation and standard deviation by slot."""
        pairs = list(zip(units, sigmas, strict=True))
        return Covariance(
            reduce(add, (unit.blocks.scaled(sigma) for unit, sigma in pairs)),
            np.concatenate([unit.factor * sigma[..., None] for unit, sigma in pairs], axis=-1),
        )


class _PlacedTerm:
    def __init__(self, term: Term, layout: Layout) -> None:
        self.term, (count, size) = term, layout.shape
        self._is_used = layout.is_used
        group = np.where(layout.is_used, term.group, -1).reshape(count, size)
        self._together = (group[:, :, None] == group[:, None, :]) & (group >= 0)[..., None]
        places = term.coordinates.reshape(count, size, -1)
        self._distance = (
            np.array([cdist(block, block) for block in places]) if places.size else None
        )
        # The latest matrices are cached, because a fixed length is requested repeatedly.
        self._latest: tuple[Any, Covariance] | None = None

        used = np.flatnonzero(layout.is_used)
        blocks = pd.Series(used // size).groupby(term.group[used])
        spanning = used[(blocks.transform("min") < blocks.transform("max")).to_numpy()]
        if self._distance is None:
            self.knots = spanning[np.unique(term.group[spanning], return_index=True)[1]]
        else:  # The slots are in k-d tree order, so evenly spaced ones are spread over the nodes.
            wanted = min(_KNOT_ENTRIES // len(used), _MOST_KNOTS, len(spanning))
            self.knots = spanning[
                ((np.arange(wanted) + 0.5) * len(spanning) / max(wanted, 1)).astype(int)
            ]
        if len(self.knots) * len(used) > _MOST_FACTOR_ENTRIES or len(self.knots) > 5 * _MOST_KNOTS:
            raise DataError(
                f"{len(self.knots):,} groups cross another correlation on {len(used):,} rows. The "
                f"limit is {5 * _MOST_KNOTS:,} groups, and {_MOST_FACTOR_ENTRIES:,} for their "
                "product. Merge groups, or fit the table in parts."
            )

    def at(self, length: Any) -> Covariance:
        if length is not None and (length == length[0]).all():
            length = length[:1]
        if (latest := self._latest) is None or not np.array_equal(latest[0], length):
            self._latest = latest = length, self._built(length)
        return latest[1]

    def length_derivative(self, correlation: Covariance, length: np.ndarray) -> Covariance:
        """The derivative with respect to log(length) in closed form, for a term with no knots."""
        assert self._distance is not None
        matrices = correlation.blocks.matrices
        scaled = np.multiply.outer(1 / length[: len(matrices)], self._distance)
        derivative = DenseBlocks(_ELASTICITIES[self.term.kind](scaled) * matrices)
        return Covariance(derivative, correlation.factor)

    def _built(self, length: Any) -> Covariance:
        term, knots = self.term, self.term.take(self.knots)
        with_knots = (term.group[:, None] == knots.group) & self._is_used[:, None]
        if self._distance is None:
            blocks, factor = self._together[None] * 1.0, with_knots[None] * 1.0
        else:
            blocks = term.correlation(self._distance, length)
            blocks = blocks if self._together.all() else blocks * self._together
            factor = (
                term.correlation(cdist(term.coordinates, knots.coordinates), length) * with_knots
            )
            for member in factor if len(self.knots) else ():
                root = np.linalg.cholesky(member[self.knots] + JITTER * np.eye(len(self.knots)))
                member[:] = solve_triangular(root, member.T, lower=True, check_finite=False).T
        if len(self.knots):
            by_block = factor.reshape(*blocks.shape[:3], -1)
            blocks -= by_block @ by_block.mT
        return Covariance(DenseBlocks(blocks), factor)


class _SeriesTerm:
    """A term of a time-series layout.

    It is either the Markov process by which the slots are ordered, or a group effect, which has one
    column of the low-rank factor for each group.
    """

    def __init__(self, term: Term, layout: Layout) -> None:
        self._term, self._is_process = term, bool(term.coordinates.size)
        self.knots = np.unique(term.group[: 0 if self._is_process else None])
        self._factor = (term.group[:, None] == self.knots)[None] * 1.0

    def at(self, length: Any) -> Covariance:
        term, zeros = self._term, np.zeros(self._factor.shape[:2])
        if not self._is_process:
            return Covariance(MarkovBlocks(zeros, zeros), self._factor)
        gap = np.where(np.diff(term.group), np.inf, np.diff(term.coordinates[:, 0]))
        transition = np.exp(-np.r_[np.inf, gap] / length[:, None])
        return Covariance(MarkovBlocks(zeros + 1, transition), self._factor)


def _series(terms: Sequence[Term]) -> np.ndarray | None:
    """The order of the nodes if the fast time-series layout applies, and otherwise None.

    It applies if the only terms are a few large groups and at most one Markov process.
    """
    processes = [term for term in terms if term.coordinates.size]
    if [(t.kind, t.coordinates.shape[1]) for t in processes] not in ([], [("exponential", 1)]):
        return None
    lead = (processes or terms)[0]
    columns = sum(len(np.unique(term.group)) for term in terms if not term.coordinates.size)
    longest = int(np.unique(lead.group, return_counts=True)[1].max())
    if columns > min(longest, _MOST_KNOTS, _MOST_FACTOR_ENTRIES // len(lead.group)):
        return None
    return np.lexsort([*lead.coordinates.T, lead.group])


def _blocks(terms: Sequence[Term]) -> np.ndarray:
    """The nodes in each block, padded with -1."""
    count = len(terms[0].group)
    processes = [term for term in terms if term.coordinates.size]
    limit = max(_MOST_ENTRIES // count, 16) if processes else _GROUP_BLOCK
    # Nodes that are not linked through any groups are independent, so separating them is exact.
    links = [pd.factorize(term.group)[0] for term in terms]
    ends = np.concatenate([np.unique(link, return_index=True)[1][link] for link in links])
    edges = np.ones(len(ends)), (np.tile(np.arange(count), len(terms)), ends)
    component = connected_components(scipy.sparse.coo_array(edges, (count, count)), False)[1]
    # Large components are cut along one term. Other terms that span a cut need low-rank columns.
    lead = max(processes or terms, key=lambda term: len(np.unique(term.group)))
    pieces = [p for nodes in _parted(np.arange(count), component) for p in _cut(nodes, lead, limit)]

    size, place, places = max(map(len, pieces)), 0, []
    for piece in pieces:
        if place % size + len(piece) > size:
            place += -place % size
        places.append(place)
        place += len(piece)
    nodes = np.full(place + -place % size, -1)
    nodes[Spans(np.array(places), np.array([*map(len, pieces)])).rows] = np.concatenate(pieces)
    return nodes.reshape(-1, size)


def _parted(nodes: np.ndarray, label: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(label, kind="stable")
    return np.split(nodes[order], np.flatnonzero(np.diff(label[order])) + 1)


def _cut(nodes: np.ndarray, term: Term, limit: int) -> list[np.ndarray]:
    """Split nodes into pieces of at most `limit`: first by group, then along the widest axis."""
    if len(nodes) <= limit:
        return [nodes]
    if np.ptp(term.group[nodes]):
        parts = _parted(nodes, term.group[nodes])
    else:
        if (places := term.coordinates[nodes]).size:
            nodes = nodes[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
        wanted = -(-len(nodes) // limit)
        parts = np.split(nodes, [len(nodes) * (wanted // 2) // wanted])
    return [piece for part in parts for piece in _cut(part, term, limit)]
