"""Translate a model's tensors into a program for one row, and collect that program's inputs.

`lowering` knows how to translate each operation. This module adds what depends on the data: which
tensors are parameters, constants or columns, what their shapes are, and which element an indexing
operation picks for each row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pfield.chain.stage import Tensor
from pfield.engine.compiler.lowering import (
    ByRow,
    Index,
    Lowering,
    Rule,
    is_product,
    is_shape,
    moves_elements,
)
from pfield.engine.compiler.model_graph import Data, DataFunction, ModelGraph, dependents
from pfield.engine.compiler.program import Builder, Operand, Program, UnsupportedGraphError
from pfield.errors import DataError
from pfield.model.resolution.roots import literal_value

# Inputs of a program: the name of each, keyed by the tensor and the index that it is read from.
_Leaves = dict[tuple[Tensor, Index], str]


class Trace(NamedTuple):
    """A program that computes one row, and the inputs that it needs for all the rows.

    The program takes four kinds of input, in this order:

    - `scalars` (input,): the indices in `theta` of the parameters that every row uses.
    - `gathered` (input, row): the indices in `theta` of parameters that differ from row to row,
      such as a gain for each sensor.
    - `shared` (input,): known numbers that are the same for every row.
    - `columns` (input, row): known numbers that differ from row to row.
    """

    program: Program
    scalars: np.ndarray
    gathered: np.ndarray
    shared: np.ndarray
    columns: np.ndarray
    # The tensor that each of the `columns` was computed from.
    sources: list[Tensor]


def per_row(values: np.ndarray, shape: tuple, core_ndim: int = 0) -> np.ndarray:
    """Broadcast `values` to the readings' `shape`, and flatten that into one axis of rows.

    The last `core_ndim` axes are kept. They hold one row's own array, such as its thresholds.
    """
    core = values.shape[values.ndim - core_ndim :]
    try:
        return np.broadcast_to(values, shape + core).reshape(-1, *core)
    except ValueError:
        raise _shape_error(values, shape) from None


def _shape_error(values: np.ndarray, shape: tuple) -> DataError:
    return DataError(
        f"the model holds an array of shape {values.shape}, but the readings have shape "
        f"{shape}. Give what differs between sensors as a column of the data."
    )


def _element_at(values: np.ndarray, index: Index, shape: tuple) -> np.ndarray:
    """`values[index]`: one number, or one for each row if the index differs between rows.

    `shape` is the shape of the readings.
    """
    if not _differs_by_row(index):
        return values[index]  # type: ignore[index]
    entries: list[np.ndarray | int] = []
    for length, entry in zip(values.shape, index, strict=True):
        if isinstance(entry, int):
            entries.append(entry)
        elif entry.axis is None:
            entries.append(np.reshape(entry.array, shape))  # type: ignore[arg-type]
        elif length == 1 or shape[entry.axis :][:1] == (length,):
            entries.append(np.arange(length).reshape(-1, *[1] * (-1 - entry.axis)))
        else:
            raise _shape_error(values, shape)
    picked = values[tuple(entries)]
    return per_row(picked.reshape(picked.shape[max(picked.ndim - len(shape), 0) :]), shape)


def _differs_by_row(index: Index) -> bool:
    return any(isinstance(entry, ByRow) for entry in index)


def _array_inputs(node: Tensor) -> list[Tensor]:
    """The arrays that an indexing or reshaping node reads, as opposed to its indices and shapes.

    They are recognised by having the same dtype as the node's output.
    """
    return [
        tensor for tensor in node.inputs if getattr(tensor, "dtype", "") == node.outputs[0].dtype
    ]


class RowGraph:
    """Some tensors with a value for each reading, prepared for translation into a program.

    The constructor does the work that needs no data, and `trace` does the rest for one set of data.

    Any part of the graph that depends on no parameter and on none of `columns` is computed in
    advance, and becomes an input of the program. The `columns` are data variables that may hold
    several separately fitted events, one after another. So a row may read only its own entry.
    """

    def __init__(
        self, graph: ModelGraph, outputs: Sequence[Tensor], columns: Sequence[Tensor] = ()
    ) -> None:
        self.outputs, self.columns = list(outputs), set(columns)
        # The tensors that depend on a column.
        self.from_columns = dependents(outputs, columns)
        # The tensors that the program must compute, since they cannot be computed in advance.
        self.in_program = set(graph.variables)
        # For each parameter's variable, the index in `theta` of each of its elements.
        self.theta_indices, used = {}, 0
        for variable, shape in zip(graph.variables, graph.shapes.values(), strict=True):
            self.theta_indices[variable] = used + np.arange(np.prod(shape, dtype=int)).reshape(
                shape
            )
            used += self.theta_indices[variable].size
        # List the arrays that the translation will need, and that must be evaluated from the data.
        # Each key is ("value", tensor), ("shape", tensor) or ("origin", tensor); `_requests_for`
        # explains the three.
        requests: dict[tuple[str, Tensor], Tensor] = {}
        for node in toposort(outputs):
            reads_program = not self.in_program.isdisjoint(node.inputs)
            output = node.outputs[0]
            if (reads_program and not is_shape(output)) or output in self.from_columns:
                self.in_program.update(node.outputs)
                requests |= self._requests_for(node)
        requests |= {("value", v): v for v in outputs if self._is_leaf(v)}
        # Set every parameter to 1, since no requested array depends on the parameters' values.
        ones = {v: pt.constant(np.ones(indices.shape)) for v, indices in self.theta_indices.items()}
        self._keys = list(requests)
        self._evaluate_requests = DataFunction(
            graph_replace(list(requests.values()), ones, strict=False)
        )
        # The translation is kept for the next call of `trace`, if it did not depend on the data.
        self._reusable: _RowLowering | None = None

    def _is_leaf(self, variable: Tensor) -> bool:
        """Whether `variable` is computed in advance, and becomes an input of the program."""
        is_real = not getattr(variable, "dtype", "complex").startswith("complex")
        # A nonzero constant is written into the program. A zero stays an input, because
        # `Builder` would simplify 0 * x to 0, and so hide an x that is NaN.
        return is_real and variable not in self.in_program and not literal_value(variable)

    def _requests_for(self, node: Tensor) -> dict[tuple[str, Tensor], Tensor]:
        """The tensors that must be evaluated from the data before `node` can be translated.

        These are the values of its precomputed inputs, and any shapes that it needs. For a node
        that indexes or reshapes, there is also the "origin": which input element lands in each
        element of the output. That is found by applying the node to arrays of element numbers.
        """
        requests = {("value", v): v for v in node.inputs if self._is_leaf(v)}
        need_shapes = node.inputs[:1] if isinstance(node.op, CAReduce) or is_product(node) else []
        if moves_elements(node) and self._has_known_origins(node):
            need_shapes, numbered, used = _array_inputs(node), {}, 0
            for source in dict.fromkeys(need_shapes):
                numbers = (used + pt.arange(source.size)).reshape(source.shape, ndim=source.ndim)
                numbered[source] = pt.specify_shape(numbers * np.float64(1), source.type.shape)
                used += source.size
            inputs = [numbered.get(tensor, tensor) for tensor in node.inputs]
            requests["origin", node.outputs[0]] = node.op.make_node(*inputs).outputs[0]
        return requests | {("shape", v): v.shape for v in need_shapes if None in v.type.shape}

    def _has_known_origins(self, node: Tensor) -> bool:
        """Whether the element that an indexing node picks for each row is known before the fit.

        The node must produce floats. If its indices are computed from the table's columns, every
        step of that computation must be elementwise.
        """
        indices = [tensor for tensor in node.inputs if tensor not in _array_inputs(node)]
        computed = [
            v
            for v in ancestors([v for v in indices if v in self.in_program])
            if v in self.in_program
        ]
        is_elementwise = all(
            isinstance(getattr(v.owner, "op", 0), Elemwise | DimShuffle) for v in computed
        )
        return is_elementwise and node.outputs[0].dtype == "float64"

    def trace(self, data: Data, shape: tuple) -> Trace:
        """The program for one row and its inputs, for `data` whose readings have this `shape`."""
        try:
            answers = dict(zip(self._keys, self._evaluate_requests(data), strict=True))
        # Every parameter was set to 1 for this evaluation. If a check in the graph rejects that
        # value, leave the graph to PyTensor.
        except (ValueError, AssertionError, IndexError) as error:
            raise UnsupportedGraphError(str(error)) from None
        lowered = self._reusable or _RowLowering(self, answers, shape)
        if not lowered.depends_on_data:
            self._reusable, lowered.answers = lowered, {}

        def indices_of(leaves: _Leaves) -> np.ndarray:
            elements = [_element_at(self.theta_indices[v], index, shape) for v, index in leaves]
            return np.array(elements, np.int64)

        def values_of(leaves: _Leaves) -> np.ndarray:
            elements = [_element_at(answers["value", v], index, shape) for v, index in leaves]
            return np.array(elements, float)

        rows = int(np.prod(shape))
        return Trace(
            lowered.program,
            indices_of(lowered.scalars),
            indices_of(lowered.gathered).reshape(len(lowered.gathered), rows),
            values_of(lowered.shared),
            values_of(lowered.columns).reshape(len(lowered.columns), rows),
            [variable for variable, _ in lowered.columns],
        )


class _RowLowering(Lowering):
    """Translates the outputs of a `RowGraph`, and groups the program's inputs as `Trace` does.

    `answers` holds the arrays that `RowGraph` evaluated from the data.
    """

    def __init__(self, graph: RowGraph, answers: dict, shape: tuple) -> None:
        super().__init__(Builder(), {})
        self.graph, self.answers, self._shape, self.depends_on_data = graph, answers, shape, False
        self.scalars: _Leaves = {}
        self.gathered: _Leaves = {}
        self.shared: _Leaves = {}
        self.columns: _Leaves = {}
        current_row = tuple(map(ByRow, range(-max(output.ndim for output in graph.outputs), 0)))
        outputs = [self(output, current_row) for output in graph.outputs]
        # List the parameters in the order that they have in `theta`.
        order = {key: graph.theta_indices[key[0]][key[1]] for key in self.scalars}  # type: ignore[index]
        self.scalars = {key: self.scalars[key] for key in sorted(order, key=order.__getitem__)}
        kinds = self.scalars, self.gathered, self.shared, self.columns
        inputs = [name for kind in kinds for name in kind.values()]
        self.program = self.builder.program(inputs, outputs)

    def _answer(self, question: str, variable: Tensor) -> np.ndarray:
        """Look up a tensor's "shape", or its "origin": the element that each entry is copied from.

        Both depend on the data, so the program is marked as not reusable for other data.
        """
        self.depends_on_data = True
        if (question, variable) not in self.answers:
            raise UnsupportedGraphError(str(variable))
        return self.answers[question, variable]

    def leaf(self, variable: Tensor, index: Index) -> Operand | None:
        is_parameter = variable in self.graph.theta_indices
        if not is_parameter and ("value", variable) not in self.answers:
            return super().leaf(variable, index)
        if variable in self.graph.columns and not self._is_current_row(index[0]):
            raise UnsupportedGraphError("it mixes sensors")
        [name] = self.builder.inputs(1)
        if is_parameter:
            kind = self.gathered if _differs_by_row(index) else self.scalars
        else:
            kind = self.columns if _differs_by_row(index) else self.shared
        kind[variable, index] = name
        return name

    def _is_current_row(self, entry: int | ByRow) -> bool:
        """Whether an index into a column makes every row read its own entry."""
        if isinstance(entry, int) or entry.array is None:
            return getattr(entry, "axis", None) == -1
        return np.array_equal(entry.array, np.arange(self._shape[0]))

    def is_about_shapes(self, condition: Tensor) -> bool:
        return condition in self.graph.from_columns and super().is_about_shapes(condition)

    def shape(self, variable: Tensor) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return variable.type.shape
        return tuple(self._answer("shape", variable).astype(int).tolist())

    def moved(self, node: Tensor, index: Index) -> Rule:
        """Translate an element of an indexing or joining node into the element that it copies.

        If different rows copy from different arrays, the program chooses between them with `where`.
        """
        if type(node.op).__name__ == "MakeVector" and isinstance(index[0], int):
            return (yield node.inputs[index[0]], ())
        origin = _element_at(self._answer("origin", node.outputs[0]), index, self._shape).astype(
            int
        )
        element: Operand | None = None
        for source in dict.fromkeys(_array_inputs(node)):
            size = np.prod(shape := self.shape(source), dtype=int)
            if (is_from_source := (origin >= 0) & (origin < size)).any():
                source_index = (
                    np.unravel_index(np.where(is_from_source, origin, 0), shape) if shape else ()
                )
                picked = yield (
                    source,
                    tuple(ByRow(array=p) if p.ndim else int(p) for p in source_index),
                )
                if element is not None:
                    mask = pt.constant(is_from_source)
                    self.answers["value", mask] = is_from_source
                    condition = yield mask, (ByRow(array=np.arange(origin.size)),)
                    picked = self.builder.emit("where", condition, picked, element)
                element = picked
            origin = origin - size
        assert element is not None
        return element
