"""Trace the outputs of a model's graph into a program for one row, and collect its inputs."""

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


class Trace(NamedTuple):
    """A program for one row. Its inputs are `scalars`, `gathered`, `shared` and `columns`.

    `scalars` has the indices of the parameters that every row uses. `gathered` has the indices of
    parameters that differ from row to row. `shared` has the numbers that every row uses, and
    `columns` has those that differ from row to row.
    """

    program: Program
    scalars: np.ndarray
    gathered: np.ndarray
    shared: np.ndarray
    columns: np.ndarray
    # The tensor behind each of the `columns`.
    sources: list[Tensor]


def per_row(values: np.ndarray, shape: tuple, core_ndim: int = 0) -> np.ndarray:
    """Broadcast to the readings' shape and flatten, keeping the last `core_ndim` axes."""
    core = values.shape[values.ndim - core_ndim :]
    try:
        return np.broadcast_to(values, shape + core).reshape(-1, *core)
    except ValueError:
        raise _mismatch(values, shape) from None


def _mismatch(values: np.ndarray, shape: tuple) -> DataError:
    return DataError(
        f"the model holds an array of shape {values.shape}, but the readings have shape "
        f"{shape}. Give what differs between sensors as a column of the data."
    )


def _picked(values: np.ndarray, index: Index, shape: tuple) -> np.ndarray:
    """The element at an index, or one element for each row if the index differs between rows."""
    if not _differs(index):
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
            raise _mismatch(values, shape)
    picked = values[tuple(entries)]
    return per_row(picked.reshape(picked.shape[max(picked.ndim - len(shape), 0) :]), shape)


def _differs(index: Index) -> bool:
    return any(isinstance(entry, ByRow) for entry in index)


def _sources(node: Tensor) -> list[Tensor]:
    """The data inputs of a node that indexes or rearranges arrays: those of its output's dtype."""
    return [given for given in node.inputs if getattr(given, "dtype", "") == node.outputs[0].dtype]


class RowGraph:
    """Tensors that broadcast to the readings' shape, prepared for tracing.

    Any part of the graph that depends on no parameter and no column is computed in advance, and
    becomes an input of the program. The `columns` hold several events one after another, so a row
    may read only its own entry.
    """

    def __init__(
        self, graph: ModelGraph, outputs: Sequence[Tensor], columns: Sequence[Tensor] = ()
    ) -> None:
        self.outputs, self.columns = list(outputs), set(columns)
        self.stacked, self.inner = dependents(outputs, columns), set(graph.variables)
        self.places, used = {}, 0
        for variable, shape in zip(graph.variables, graph.shapes.values(), strict=True):
            self.places[variable] = used + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            used += self.places[variable].size
        # Collect what tracing must know about the data: the value of each leaf, unknown shapes, and
        # where each rearranged element comes from.
        asked: dict[tuple[str, Tensor], Tensor] = {}
        for node in toposort(outputs):
            is_moving = not self.inner.isdisjoint(node.inputs) and not is_shape(node.outputs[0])
            if is_moving or node.outputs[0] in self.stacked:
                self.inner.update(node.outputs)
                asked |= self._questions(node)
        asked |= {("value", v): v for v in outputs if self._is_leaf(v)}
        stand_ins = {v: pt.constant(np.ones(places.shape)) for v, places in self.places.items()}
        self._keys = list(asked)
        self._answers = DataFunction(graph_replace(list(asked.values()), stand_ins, strict=False))
        self._kept: _Traced | None = None

    def _is_leaf(self, variable: Tensor) -> bool:
        is_real = not getattr(variable, "dtype", "complex").startswith("complex")
        # A literal zero stays an input. Folding it would hide that zero times NaN is NaN.
        return is_real and variable not in self.inner and not literal_value(variable)

    def _questions(self, node: Tensor) -> dict[tuple[str, Tensor], Tensor]:
        asked = {("value", v): v for v in node.inputs if self._is_leaf(v)}
        sized = node.inputs[:1] if isinstance(node.op, CAReduce) or is_product(node) else []
        if moves_elements(node) and self._has_known_origins(node):
            sized, numbered, used = _sources(node), {}, 0
            for source in dict.fromkeys(sized):
                numbers = (used + pt.arange(source.size)).reshape(source.shape, ndim=source.ndim)
                numbered[source] = pt.specify_shape(numbers * np.float64(1), source.type.shape)
                used += source.size
            inputs = [numbered.get(given, given) for given in node.inputs]
            asked["origin", node.outputs[0]] = node.op.make_node(*inputs).outputs[0]
        return asked | {("shape", v): v.shape for v in sized if None in v.type.shape}

    def _has_known_origins(self, node: Tensor) -> bool:
        """Whether the node rearranges floats by indices that use no parameter or other row."""
        indices = [given for given in node.inputs if given not in _sources(node)]
        inner = [v for v in ancestors([v for v in indices if v in self.inner]) if v in self.inner]
        is_plain = all(isinstance(getattr(v.owner, "op", 0), Elemwise | DimShuffle) for v in inner)
        return is_plain and node.outputs[0].dtype == "float64"

    def trace(self, data: Data, shape: tuple) -> Trace:
        try:
            answers = dict(zip(self._keys, self._answers(data), strict=True))
        # A check in the graph rejected the placeholder parameters.
        except (ValueError, AssertionError, IndexError) as error:
            raise UnsupportedGraphError(str(error)) from None
        traced = self._kept or _Traced(self, answers, shape)
        if not traced.depends_on_data:
            self._kept, traced.answers = traced, {}
        rows, parts = int(np.prod(shape)), []
        for number, leaves in enumerate(traced.leaves):
            arrays = [self.places[v] if number < 2 else answers["value", v] for v, _ in leaves]
            picked = [
                _picked(a, index, shape) for a, (_, index) in zip(arrays, leaves, strict=True)
            ]
            part = np.array(picked, np.int64 if number < 2 else float)
            parts.append(part.reshape(len(picked), rows) if number % 2 else part)
        scalars, gathered, shared, columns = parts
        sources = [variable for variable, _ in traced.leaves[3]]
        return Trace(traced.program, scalars, gathered, shared, columns, sources)


class _Traced(Lowering):
    def __init__(self, graph: RowGraph, answers: dict, shape: tuple) -> None:
        super().__init__(Builder(), {})
        self.graph, self.answers, self._shape, self.depends_on_data = graph, answers, shape, False
        # For each kind of input of a `Trace`, the name of each element.
        self.leaves: list[dict[tuple[Tensor, Index], str]] = [{}, {}, {}, {}]
        self._axes = tuple(map(ByRow, range(-max(output.ndim for output in graph.outputs), 0)))
        outputs = [self(output, self._axes) for output in graph.outputs]
        places = {key: graph.places[key[0]][key[1]] for key in self.leaves[0]}  # type: ignore[index]
        self.leaves[0] = {
            key: self.leaves[0][key] for key in sorted(places, key=places.__getitem__)
        }
        inputs = [name for kind in self.leaves for name in kind.values()]
        self.program = self.builder.program(inputs, outputs)

    def _answer(self, question: str, variable: Tensor) -> np.ndarray:
        self.depends_on_data = True
        if (question, variable) not in self.answers:
            raise UnsupportedGraphError(str(variable))
        return self.answers[question, variable]

    def leaf(self, variable: Tensor, index: Index) -> Operand | None:
        is_parameter = variable in self.graph.places
        if not is_parameter and ("value", variable) not in self.answers:
            return super().leaf(variable, index)
        if variable in self.graph.columns and not self._is_current_row(index[0]):
            raise UnsupportedGraphError("it mixes sensors")
        [name] = self.builder.inputs(1)
        self.leaves[2 * (not is_parameter) + _differs(index)][variable, index] = name
        return name

    def _is_current_row(self, entry: int | ByRow) -> bool:
        if isinstance(entry, int) or entry.array is None:
            return getattr(entry, "axis", None) == -1
        return np.array_equal(entry.array, np.arange(self._shape[0]))

    def is_about_shapes(self, condition: Tensor) -> bool:
        return condition in self.graph.stacked and super().is_about_shapes(condition)

    def shape(self, variable: Tensor) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return variable.type.shape
        return tuple(self._answer("shape", variable).astype(int).tolist())

    def moved(self, node: Tensor, index: Index) -> Rule:
        if type(node.op).__name__ == "MakeVector" and isinstance(index[0], int):
            return (yield node.inputs[index[0]], ())
        origin = _picked(self._answer("origin", node.outputs[0]), index, self._shape).astype(int)
        element: Operand | None = None
        for source in dict.fromkeys(_sources(node)):
            size = np.prod(shape := self.shape(source), dtype=int)
            if (is_from_source := (origin >= 0) & (origin < size)).any():
                places = (
                    np.unravel_index(np.where(is_from_source, origin, 0), shape) if shape else ()
                )
                picked = yield source, tuple(ByRow(array=p) if p.ndim else int(p) for p in places)
                if element is not None:
                    flag = pt.constant(is_from_source)
                    self.answers["value", flag] = is_from_source
                    condition = yield flag, (ByRow(array=np.arange(origin.size)),)
                    picked = self.builder.emit("where", condition, picked, element)
                element = picked
            origin = origin - size
        assert element is not None
        return element
