"""Evaluate a field whose value at one row may depend on other rows, as a cumulative sum does.

The likelihood often needs the field at only some rows: those that have a reading, or those that
share a random effect. Such a field must still be computed on all its rows, and selected afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.compiler.differenced_inputs import differenced_outside
from pfield.engine.compiler.model_graph import Data, InputGraph, ModelGraph, dependents

# To limit memory, the field is computed on about this many rows at a time.
_BLOCK = 2**16
# The result of a simulator, such as an ODE solver, changes a little with the other rows. A change
# of up to this fraction of the field's largest value does not count as a dependence on them.
SOLVER_TOLERANCE = 1e-2


def combined_across_rows(graph: ModelGraph, chain: InputGraph) -> list[Tensor]:
    """The arguments of every operation that may combine different rows, such as a black box."""
    outputs = list(chain.varying.values())
    by_row, arguments = dependents(outputs, graph.columns), []
    for node in toposort(outputs):
        is_elementwise = isinstance(node.op, Elemwise | DimShuffle | SpecifyShape)
        # A row may look up its own entry of an array, such as a parameter for each label.
        # The operation is matched by name, because its classes differ between versions of PyTensor.
        is_indexing = type(node.op).__name__.startswith("AdvancedSubtensor")
        is_look_up = is_indexing and node.inputs[0] not in by_row
        if not (is_elementwise or is_look_up or by_row.isdisjoint(node.inputs)):
            arguments += node.inputs
    return arguments


def computed_in_sets(inputs: ChainInputs, sets: np.ndarray, rows: np.ndarray) -> ChainInputs:
    """A chain's inputs at some `rows` of a table, always computed on whole sets of its rows.

    `inputs` is bound to the whole table, and `sets` has the number of each of its rows' set.
    """
    _, sets, counts = np.unique(sets, return_inverse=True, return_counts=True)
    order = np.argsort(sets, kind="stable")
    spans = Spans(np.cumsum(counts) - counts, counts)
    offsets = np.argsort(order) - spans.first[sets]
    return differenced_outside(
        inputs.moved(order, {}), lambda inner: _Selection(inner, spans, sets[rows], offsets[rows])
    )


class _Block(NamedTuple):
    """Part of a batch, in which each member has been replaced by the whole sets that it uses."""

    # For each of those sets, the number of its member in the batch, and its rows.
    members: np.ndarray
    spans: Spans
    # The positions of the batch's rows that are in these sets, and their positions in `spans.rows`.
    wanted: np.ndarray
    found: np.ndarray


@dataclass(frozen=True, eq=False)
class _Selection:
    """The `ChainInputs` of rows that are selected from sets, each of which is computed whole.

    `sets` has each set's rows in the table of `inner`. Row i of the selection is row `offset[i]` of
    the set `set_of_row[i]`.
    """

    inner: ChainInputs
    sets: Spans
    set_of_row: np.ndarray
    offset: np.ndarray

    def _blocks(self, spans: Spans) -> Iterator[_Block]:
        set_count = len(self.sets.count)
        keys = spans.members * set_count + self.set_of_row[spans.rows]
        pairs, pair_of_row = np.unique(keys, return_inverse=True)
        members, sets = np.divmod(pairs, set_count)
        whole, offset = self.sets.take(sets), self.offset[spans.rows]
        for block in whole.blocks(_BLOCK):
            part = whole.take(block)
            wanted = np.flatnonzero((block.start <= pair_of_row) & (pair_of_row < block.stop))
            found = part.packed().first[pair_of_row[wanted] - block.start] + offset[wanted]
            yield _Block(members[block], part, wanted, found)

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self._selected(self.inner.values, theta, spans, axis=1)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self._selected(self.inner.jacobian, theta, spans, axis=0)

    def _selected(self, function: Any, theta: np.ndarray, spans: Spans, axis: int) -> np.ndarray:
        """Apply `function` to whole sets, and select the batch's rows along its result's `axis`."""
        parts, positions = [], []
        for block in self._blocks(spans):
            parts.append(function(theta[block.members], block.spans).take(block.found, axis))
            positions.append(block.wanted)
        return np.concatenate(parts, axis).take(np.argsort(np.concatenate(positions)), axis)

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return self.pull_back(theta, spans, rows).gradient

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        total = QuadraticModel.zeros(*theta.shape)
        for block in self._blocks(spans):
            # The rows that were not selected add nothing to the log-likelihood.
            padded = RowDerivatives(*(np.zeros((*a.shape[:-1], block.spans.size)) for a in rows))
            for whole, given in zip(padded, rows, strict=True):
                np.add.at(whole.T, block.found, given.T[block.wanted])
            by_set = self.inner.pull_back(theta[block.members], block.spans, padded)
            for summed, part in zip(total, by_set, strict=True):
                np.add.at(summed, block.members, part)
        return total

    def fused(self, rows: Any) -> None:
        return None

    def moved(self, rows: np.ndarray, columns: Data) -> "_Selection":
        assert not columns, "the rows can be selected again, but their columns cannot be changed"
        return replace(self, set_of_row=self.set_of_row[rows], offset=self.offset[rows])
