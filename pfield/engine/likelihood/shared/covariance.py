"""The covariance of one event's shared errors, as diagonal blocks plus a matrix of low rank.

Rows that have the same error are pooled into one *node*, and the nodes are sorted into blocks. A
*term* is one of the model's correlations: a group effect or a Gaussian process. A term that
correlates nodes only within blocks is represented exactly. A group effect gets a column of the
low-rank factor for each group that spans several blocks, which is also exact.

A Gaussian process that spans blocks keeps its exact covariance within each block. Between blocks it
is approximated through a subset of the nodes, called *knots*. This is the full-scale approximation
of Sang and Huang. An exponential kernel along a single column needs neither matrices nor knots, and
is exact at any size.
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
# The most nodes in a block when there are only group effects. Any size is exact, and small blocks
# are fastest.
_GROUP_BLOCK = 64
# The low-rank factor has a row for each node. A Gaussian process gets only as many knots, or
# columns, as keep it within _KNOT_ENTRIES entries. Group effects cannot be approximated in that
# way, and are refused if they need more than _MOST_FACTOR_ENTRIES.
_KNOT_ENTRIES, _MOST_FACTOR_ENTRIES = 10**7, 10**8
_MOST_KNOTS = 1000
# Large blocks are slow to factorise, so expectation propagation reuses each factorisation. It makes
# one extra update if the blocks are larger than the first size here, and two above the second.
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
    """One correlation of the model: its kernel's name, and each row's group and coordinates.

    Rows of different groups are uncorrelated. `coordinates` is shaped (row, dimension), and has no
    columns for a group effect.
    """

    kind: str
    group: np.ndarray
    coordinates: np.ndarray

    def take(self, rows: Any) -> "Term":
        return Term(self.kind, self.group[rows], self.coordinates[rows])

    def correlation(self, distance: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The kernel at each `distance` for each `length`, shaped (length, *distance.shape)."""
        scaled = np.multiply.outer(1 / length, distance)
        # A correlation below 1e-40 would lead to subnormal numbers in a factorisation, which are
        # slow.
        return np.maximum(KERNELS[self.kind](scaled, np.exp), 1e-40)


class Covariance(NamedTuple):
    """A covariance matrix for each member of a batch, as blockdiag(blocks) + factor factor'.

    `factor` is shaped (member, slot, rank), where a slot is a row of the matrix. `blocks` is a
    `DenseBlocks` or a `MarkovBlocks`, and all the terms of one layout use the same class.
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
        """One normal draw with this covariance for each member of the batch: (member, slot)."""
        members, slots, rank = self.factor.shape
        errors = self.blocks.root_times(rng.normal(size=(members, slots, 1)), self.diagonal)
        return (errors + self.factor @ rng.normal(size=(members, rank, 1)))[..., 0]


class Layout:
    """Maps the rows of an event to the rows and columns, or *slots*, of its covariance matrix.

    Rows that have the same groups and coordinates in all `terms` have the same error, and share a
    slot. `keys` are the columns that the terms' settings depend on, so rows that differ in them
    never do.

    `shape` is (blocks, slots in a block). All blocks have the same size, so some slots are padding,
    and `is_used` marks the others. `slot_of_row` and `row_of_slot` convert between the two
    numberings.
    """

    def __init__(self, terms: Sequence[Term], keys: Sequence[np.ndarray]) -> None:
        columns = [*keys, *(c for term in terms for c in (term.group, *term.coordinates.T))]
        # Give the same node number to rows that agree in every one of these columns.
        node = np.zeros(len(columns[0]), np.int64)
        for column in columns:
            node = pd.factorize(node * len(node) + pd.factorize(column)[0])[0]
        first_row = np.unique(node, return_index=True)[1]
        distinct = [term.take(first_row) for term in terms]
        series = _series_order(distinct)
        nodes = _blocks(distinct) if series is None else series[None]
        self.shape, self.is_used = nodes.shape, nodes.ravel() >= 0
        self.row_of_slot = first_row[nodes.ravel()]
        slot_of_node = np.flatnonzero(self.is_used)[np.argsort(nodes.ravel()[self.is_used])]
        self.slot_of_row = slot_of_node[node]
        entries = np.ones(len(node)), (self.slot_of_row, np.arange(len(node)))
        self._pool = scipy.sparse.csr_array(entries, (nodes.size, len(node)))
        self._is_one_to_one = nodes.size == len(node) == len(first_row)
        term_class = _DenseTerm if series is None else _SeriesTerm
        self._terms = [term_class(term.take(self.row_of_slot), self) for term in terms]
        width = self.shape[1] if series is None else 2
        # How many extra updates of the means expectation propagation makes for each factorisation.
        # They reduce the number of factorisations, which saves time if the blocks are large.
        self.refinements = int(np.searchsorted(_REFINED_BLOCKS, width))
        # Roughly how many numbers one covariance matrix takes to store.
        self.entries = nodes.size * (width + sum(len(term.knots) for term in self._terms))

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` over rows with the same error: (member, row, ...) to (member, slot, ...)."""
        if self._is_one_to_one:
            return values.take(self.row_of_slot, axis=1)
        by_row = values.swapaxes(0, 1)
        sums = self._pool @ by_row.reshape(len(by_row), -1)
        return sums.reshape(len(sums), *by_row.shape[1:]).swapaxes(0, 1)

    def correlation(self, index: int, length: np.ndarray | None) -> Covariance:
        """The correlation matrix of the model's correlation number `index`, at each `length`."""
        return self._terms[index].at(length)

    def length_derivative(
        self, index: int, correlation: Covariance, length: np.ndarray
    ) -> list[tuple[Covariance, float]]:
        """The derivative of a term's correlation matrix with respect to log(length).

        It is returned as (matrix, weight) pairs, whose weighted sum is the derivative. That is one
        pair if there is a closed form, and two for a central difference.
        """
        term = self._terms[index]
        if isinstance(term, _DenseTerm) and not len(term.knots):
            return [(term.length_derivative(correlation, length), 1.0)]
        steps = _LENGTH_STEP, -_LENGTH_STEP
        return [(term.at(length * (1 + step)), 1 / (2 * step)) for step in steps]

    def covariance(
        self, correlations: Sequence[Covariance], sigmas: Sequence[np.ndarray]
    ) -> Covariance:
        """The total covariance, from each term's correlation matrix and sigma (member, slot)."""
        pairs = list(zip(correlations, sigmas, strict=True))
        return Covariance(
            reduce(add, (correlation.blocks.scaled(sigma) for correlation, sigma in pairs)),
            np.concatenate(
                [correlation.factor * sigma[..., None] for correlation, sigma in pairs], axis=-1
            ),
        )


class _DenseTerm:
    """Builds the correlation matrix of one term, for a layout whose blocks are dense matrices.

    `knots` indexes the errors that get a column of the low-rank factor. They carry the correlation
    between different blocks.
    """

    def __init__(self, term: Term, layout: Layout) -> None:
        self.term, (count, size) = term, layout.shape
        self._is_used = layout.is_used
        group = np.where(layout.is_used, term.group, -1).reshape(count, size)
        self._same_group = (group[:, :, None] == group[:, None, :]) & (group >= 0)[..., None]
        coordinates = term.coordinates.reshape(count, size, -1)
        self._distance = (
            np.array([cdist(block, block) for block in coordinates]) if coordinates.size else None
        )
        # The latest matrices are cached, because a fixed length is requested repeatedly.
        self._latest: tuple[Any, Covariance] | None = None

        # Only a group that spans several blocks needs knots. A group effect needs one for each such
        # group.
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
                f"limit is {5 * _MOST_KNOTS:,} groups, and {_MOST_FACTOR_ENTRIES:,} for groups "
                "times rows. Merge groups, or fit the table in parts."
            )

    def at(self, length: Any) -> Covariance:
        """The correlation matrix at each `length` of a batch, which is None for a group effect.

        If all the lengths are equal, the result holds just one matrix, which broadcasts.
        """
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
        """Compute the correlation matrix at each `length`, without the cache."""
        term, knots = self.term, self.term.take(self.knots)
        with_knots = (term.group[:, None] == knots.group) & self._is_used[:, None]
        if self._distance is None:
            blocks, factor = self._same_group[None] * 1.0, with_knots[None] * 1.0
        else:
            blocks = term.correlation(self._distance, length)
            blocks = blocks if self._same_group.all() else blocks * self._same_group
            factor = (
                term.correlation(cdist(term.coordinates, knots.coordinates), length) * with_knots
            )
            # With C the correlation and k the knots, make factor factor' = C[:, k] C[k, k]^-1 C[k,
            # :].
            if len(self.knots):
                for member in factor:
                    root = np.linalg.cholesky(member[self.knots] + JITTER * np.eye(len(self.knots)))
                    member[:] = solve_triangular(root, member.T, lower=True, check_finite=False).T
        if len(self.knots):
            # The blocks hold only what the factor leaves out, so that their sum is exact within a
            # block.
            by_block = factor.reshape(*blocks.shape[:3], -1)
            blocks -= by_block @ by_block.mT
        return Covariance(DenseBlocks(blocks), factor)


class _SeriesTerm:
    """Builds the correlation matrix of one term, for a layout that is ordered as a time series.

    The term is either the Markov process by which the slots are ordered, or a group effect, which
    has one column of the low-rank factor for each group.
    """

    def __init__(self, term: Term, layout: Layout) -> None:
        self._term, self._is_process = term, bool(term.coordinates.size)
        self.knots = np.empty(0, int) if self._is_process else np.unique(term.group)
        self._factor = (term.group[:, None] == self.knots)[None] * 1.0

    def at(self, length: Any) -> Covariance:
        term, zeros = self._term, np.zeros(self._factor.shape[:2])
        if not self._is_process:
            return Covariance(MarkovBlocks(zeros, zeros), self._factor)
        gap = np.where(np.diff(term.group), np.inf, np.diff(term.coordinates[:, 0]))
        transition = np.exp(-np.r_[np.inf, gap] / length[:, None])
        return Covariance(MarkovBlocks(zeros + 1, transition), self._factor)


def _series_order(terms: Sequence[Term]) -> np.ndarray | None:
    """The order of the nodes if the fast time-series layout applies, and otherwise None.

    It applies if there is at most one Gaussian process, which has an exponential kernel along one
    column, and if any group effects have only a few large groups.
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
    """Sort the nodes into blocks of equal size, shaped (block, slot) and padded with -1."""
    count = len(terms[0].group)
    processes = [term for term in terms if term.coordinates.size]
    limit = max(_MOST_ENTRIES // count, 16) if processes else _GROUP_BLOCK
    # Nodes that are not linked through any groups are independent, so separating them is exact.
    links = [pd.factorize(term.group)[0] for term in terms]
    ends = np.concatenate([np.unique(link, return_index=True)[1][link] for link in links])
    edges = np.ones(len(ends)), (np.tile(np.arange(count), len(terms)), ends)
    component = connected_components(scipy.sparse.coo_array(edges, (count, count)), False)[1]
    # Components that are too large are cut by the groups and coordinates of one term. Any
    # correlation across a cut is left to the low-rank factor.
    lead = max(processes or terms, key=lambda term: len(np.unique(term.group)))
    pieces = [
        p
        for nodes in _split_by_label(np.arange(count), component)
        for p in _cut(nodes, lead, limit)
    ]

    # Pack the pieces into blocks in order, starting a new block whenever a piece does not fit.
    size, next_slot, first_slots = max(map(len, pieces)), 0, []
    for piece in pieces:
        if next_slot % size + len(piece) > size:
            next_slot += -next_slot % size
        first_slots.append(next_slot)
        next_slot += len(piece)
    nodes = np.full(next_slot + -next_slot % size, -1)
    nodes[Spans(np.array(first_slots), np.array([*map(len, pieces)])).rows] = np.concatenate(pieces)
    return nodes.reshape(-1, size)


def _split_by_label(nodes: np.ndarray, label: np.ndarray) -> list[np.ndarray]:
    """Split `nodes` into one array for each distinct `label`."""
    order = np.argsort(label, kind="stable")
    return np.split(nodes[order], np.flatnonzero(np.diff(label[order])) + 1)


def _cut(nodes: np.ndarray, term: Term, limit: int) -> list[np.ndarray]:
    """Split nodes into pieces of at most `limit`: first by group, then along the widest axis."""
    if len(nodes) <= limit:
        return [nodes]
    if np.ptp(term.group[nodes]):
        parts = _split_by_label(nodes, term.group[nodes])
    else:
        coordinates = term.coordinates[nodes]
        if coordinates.size:
            nodes = nodes[
                np.argsort(coordinates[:, np.ptp(coordinates, axis=0).argmax()], kind="stable")
            ]
        piece_count = -(-len(nodes) // limit)
        parts = np.split(nodes, [len(nodes) * (piece_count // 2) // piece_count])
    return [piece for part in parts for piece in _cut(part, term, limit)]
