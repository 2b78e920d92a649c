"""A chain's varying inputs (the field, and estimated settings) as functions of the parameters.

The graph is compiled to a program for one row where possible. Otherwise PyTensor evaluates it, one
member at a time.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.compiler.black_box_values import (
    BlackBoxValues,
    RememberedCalls,
    SplitGraph,
    black_box_calls,
)
from pfield.engine.compiler.derivatives import gradient, jacobian
from pfield.engine.compiler.differenced_inputs import DifferencedInputs, squared_terms
from pfield.engine.compiler.fallback import PyTensorFunction, parameter_bounds
from pfield.engine.compiler.machine import BoundProgram, Machine
from pfield.engine.compiler.model_graph import Data, InputGraph, ModelGraph
from pfield.engine.compiler.program import Builder, Program, UnsupportedGraphError
from pfield.engine.compiler.tracing import RowGraph, Trace
from pfield.evaluate import UNCOMPILED

# The limit on the parameters that one row may depend on. Its program grows as their number squared.
_MOST_PER_ROW = 120
# Consecutive rows that use the same parameters are summed inside the interpreter, if such runs are
# longer than this on average.
_LEAST_RUN = 12


class ChainInputs(Protocol):
    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """The inputs at each member's rows, shaped (input, row)."""

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """Their derivatives, shaped (row, input, parameter)."""

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        """Only the gradient of `pull_back`, which is quicker."""

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        """Sum each member's rows, and apply the chain rule to get derivatives in the parameters."""

    def fused(self, rows: BoundProgram) -> Callable[[np.ndarray, Spans], QuadraticModel] | None:
        """`pull_back` combined in one pass with the program `rows`, or None if not supported.

        `rows` computes each row's log-likelihood and its derivatives from the chain's inputs.
        """

    def moved(self, rows: np.ndarray, columns: Data) -> "ChainInputs":
        """The inputs for just these rows, in this order, with `columns` replacing the data's."""


def chain_inputs(graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple) -> ChainInputs:
    """Bind the inputs to data whose readings have the given shape."""
    if black_box_calls(chain):
        source = _black_box_values(graph, chain, data, shape)
        return DifferencedInputs(source, parameter_bounds(graph, data))
    outputs, derived = list(chain.varying.values()), chain.derived
    if RowGraph not in derived:
        derived[RowGraph] = RowGraph(graph, outputs, graph.columns)
    try:
        return _ProgramInputs(derived[RowGraph].trace(data, shape))
    except UnsupportedGraphError:
        return _pytensor_inputs(graph, chain, data, shape)


def _pytensor_inputs(
    graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple, mode: Any = None
) -> ChainInputs:
    if PyTensorFunction not in chain.derived:
        outputs = list(chain.varying.values())
        chain.derived[PyTensorFunction] = PyTensorFunction(graph, outputs, mode)
    return _PyTensorInputs(chain.derived[PyTensorFunction], graph, data, shape)


def _black_box_values(graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple) -> Any:
    """An evaluator of the inputs' values, without derivatives, for a graph with a black box.

    In a declared model the black box returns a value for each row, so its calls can be split out
    and cached. A PyMC model may use it in any way, and is evaluated by PyTensor.
    """
    calls = black_box_calls(chain)
    if not graph.columns or any(call.outputs[0].ndim != 1 for call in calls):
        return _pytensor_inputs(graph, chain, data, shape, UNCOMPILED)
    if SplitGraph not in chain.derived:
        chain.derived[SplitGraph] = SplitGraph.of(graph, chain)
    split = chain.derived[SplitGraph]
    arguments = chain_inputs(graph, split.arguments, data, shape)
    placeholders = dict.fromkeys(split.results, np.zeros(shape))
    rest = chain_inputs(split.with_results, split.rest, {**data, **placeholders}, shape)
    return BlackBoxValues(graph.names, calls, split.results, arguments, rest, RememberedCalls())


class _Programs(NamedTuple):
    """The programs for one row. `gradient` and `quadratic` also take its score and Hessian."""

    values: Program
    jacobian: Program
    gradient: Program
    # The gradient, and then the upper triangles of the Hessian and of the scoring matrix.
    quadratic: Program


@lru_cache(maxsize=128)
def _programs(program: Program, size: int) -> _Programs:
    """Differentiate a program whose first `size` inputs are parameters."""
    if size > _MOST_PER_ROW:
        raise UnsupportedGraphError("parameters")
    builder, count = Builder(), len(program.outputs)
    given, score = builder.inputs(len(program.inputs)), builder.inputs(count)
    hessian = [builder.inputs(count) for _ in range(count)]
    emit, dot, theta = builder.emit, builder.dot, given[:size]
    values = builder.include(program, given)
    by_input = jacobian(builder, values, theta)
    slopes = list(zip(*by_input, strict=True))
    second = jacobian(builder, gradient(builder, values, score, theta), theta)
    weighted = [[dot(row, slope) for row in hessian] for slope in slopes]
    sizes = [emit("abs", hessian[a][a]) for a in range(count)]
    scaled = [[emit("times", *pair) for pair in zip(sizes, s, strict=True)] for s in slopes]
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    first = [dot(score, slope) for slope in slopes]
    matrices = [dot([1.0, *slopes[i]], [second[i][j], *weighted[j]]) for i, j in pairs]
    matrices += [dot(slopes[i], scaled[j]) for i, j in pairs]
    weights = [*given, *score, *(entry for row in hessian for entry in row)]
    parts = [
        (given, values),
        (given, [entry for row in by_input for entry in row]),
        ([*given, *score], first),
        (weights, first + matrices),
    ]
    return _Programs(*(builder.program(*part).thawed() for part in parts))


@cache
def _matrix_outputs(size: int) -> np.ndarray:
    """For each entry of the two matrices, the index of the quadratic program's output."""
    upper, count = np.zeros((size, size), int), size * (size + 1) // 2
    upper[np.triu_indices(size)] = np.arange(count)
    return np.add.outer([size, size + count], np.maximum(upper, upper.T))


@lru_cache(maxsize=128)
def _fused(programs: _Programs, rows: Program, kinds: str) -> Program:
    builder = Builder()
    given = builder.inputs(len(programs.values.inputs))
    known = builder.inputs(len(kinds) - kinds.count("p"))
    varying, rest = iter(builder.include(programs.values, given)), iter(known)
    value, *weights = builder.include(rows, [next(varying if k == "p" else rest) for k in kinds])
    sums = builder.include(programs.quadratic, [*given, *weights])
    return builder.program([*given, *known], [value, *sums])


class _ProgramInputs:
    """Differentiates each row with respect to only the parameters that it uses, then sums."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self._size = trace, len(trace.scalars) + len(trace.gathered)
        self._programs, self._machines = _programs(trace.program, self._size), dict[str, Machine]()
        self._is_gathered = bool(len(trace.gathered))
        self._kinds = "".join(
            kind * len(part) for kind, part in zip("mpsc", trace[1:5], strict=True)
        )

    def _run(self, name: str, theta: np.ndarray, spans: Spans, *weights: np.ndarray) -> np.ndarray:
        trace = self._trace
        if name not in self._machines:
            program = getattr(self._programs, name)
            bound = BoundProgram(
                program, self._kinds.ljust(len(program.inputs), "p"), trace.shared, trace.columns
            )
            self._machines[name] = Machine(bound, summed=bool(weights) and not self._is_gathered)
        if self._is_gathered:
            weights = theta[spans.members, trace.gathered[:, spans.rows]], *weights
        by_position = np.concatenate(weights) if weights else np.empty((0, spans.size))
        return self._machines[name](spans.first, by_position, theta.T[trace.scalars], spans.ends)

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        trace = self._trace
        values = np.empty((len(trace.sources), len(rows)))
        for n, source in enumerate(trace.sources):
            values[n] = columns[source] if source in columns else trace.columns[n].take(rows)
        return _ProgramInputs(trace._replace(gathered=trace.gathered[:, rows], columns=values))

    def _placed(
        self, theta: np.ndarray, local: np.ndarray, places: np.ndarray | None
    ) -> np.ndarray:
        """Expand derivatives to one full-size vector or matrix for each member of the batch.

        `local` covers only the parameters that a row uses. Entries that belong to the same
        parameter are summed, and those of unused parameters are zero.
        """
        (members, size), ndim = theta.shape, local.ndim - 1
        if places is None and self._size == size:
            return local.T
        if places is None:
            total, scalars = np.zeros((members, *[size] * ndim)), self._trace.scalars
            index: Any = (slice(None), *(scalars[:, None], scalars)[2 - ndim :])
            total[index] = local.T
            return total
        flat = places[:, None] * size + places % size if ndim == 2 else places
        total = np.bincount(flat.ravel(), local.ravel(), members * size**ndim)
        return total.reshape(members, *[size] * ndim)

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self._run("values", theta, spans)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        count = len(self._programs.values.outputs)
        local = self._run("jacobian", theta, spans).reshape(count, self._size, spans.size).T
        total, rows = np.zeros((spans.size, count, theta.shape[1])), np.arange(spans.size)
        total[..., self._trace.scalars] = local[:, : len(self._trace.scalars)].mT
        for n, places in enumerate(self._trace.gathered, len(self._trace.scalars)):
            total[rows, :, places[spans.rows]] += local[:, n]
        return total

    def _summed(
        self, name: str, theta: np.ndarray, spans: Spans, *weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Sum over each member's rows, or over runs of rows that use the same parameters.

        Runs are used if different rows use different parameters. The second result then has the
        indices in the flattened `theta` that each sum refers to. Otherwise it is None.
        """
        if not self._is_gathered:
            return self._run(name, theta, spans, *weights), None
        trace, gathered = self._trace, self._trace.gathered[:, spans.rows]
        is_first = np.r_[True, np.diff(gathered).any(axis=0) | (np.diff(spans.members) > 0)]
        in_runs = spans.size > _LEAST_RUN * np.count_nonzero(is_first)
        first = np.flatnonzero(is_first) if in_runs else np.arange(spans.size)
        scalars = np.repeat(trace.scalars[:, None], len(first), axis=1)
        places = spans.members[first] * theta.shape[1] + np.vstack([scalars, gathered[:, first]])
        if not in_runs:
            return self._run(name, theta, spans, *weights), places
        runs = Spans(spans.rows[first], np.diff(first, append=spans.size))
        return self._as_scalars._run(name, theta.ravel()[places.T], runs, *weights), places

    @cached_property
    def _as_scalars(self) -> "_ProgramInputs":
        scalars, gathered = np.arange(self._size), self._trace.gathered[:0]
        return _ProgramInputs(self._trace._replace(scalars=scalars, gathered=gathered))

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return self._placed(theta, *self._summed("gradient", theta, spans, rows.score))

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        sums = self._summed("quadratic", theta, spans, rows.score, *rows.hessian)
        return QuadraticModel(spans.reduce(rows.value), *self._unpacked(theta, *sums))

    def _unpacked(
        self, theta: np.ndarray, sums: np.ndarray, places: np.ndarray | None
    ) -> list[np.ndarray]:
        gradient, (hessian, scoring) = sums[: self._size], sums.take(_matrix_outputs(self._size), 0)
        return [self._placed(theta, part, places) for part in (gradient, -hessian, scoring)]

    def fused(self, rows: BoundProgram) -> Callable[[np.ndarray, Spans], QuadraticModel] | None:
        if self._is_gathered:
            return None
        trace, program = self._trace, _fused(self._programs, rows.program, rows.kinds)
        inputs = [*trace.shared, *rows.shared], [*trace.columns, *rows.columns]
        kinds = self._kinds + rows.kinds.replace("p", "")
        machine = Machine(BoundProgram(program, kinds, *inputs), summed=True)

        def evaluate(theta: np.ndarray, spans: Spans) -> QuadraticModel:
            sums = machine(spans.first, by_member=theta.T[trace.scalars], ends=spans.ends)
            return QuadraticModel(sums[0], *self._unpacked(theta, sums[1:], None))

        return evaluate


class _PyTensorInputs:
    def __init__(self, function: PyTensorFunction, graph: ModelGraph, data: Data, shape: tuple):
        self._function = function
        self._graph, self._columns = graph, graph.columns
        self._data = data
        self._shape = shape

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        data = {v: values[rows] for v, values in self._data.items()} | dict(columns)
        return _PyTensorInputs(self._function, self._graph, data, rows.shape)

    def _members(self, theta: np.ndarray, spans: Spans) -> list[tuple[np.ndarray, Data, tuple]]:
        if not self._columns:
            return [(point, self._data, self._shape) for point in theta]
        return [
            (point, {c: self._data[c][first : first + count] for c in self._columns}, (count,))
            for point, first, count in zip(theta, spans.first, spans.count, strict=True)
        ]

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return np.hstack([self._function.values(*member) for member in self._members(theta, spans)])

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        members = self._members(theta, spans)
        return np.concatenate([self._function.derivatives(*member)[0] for member in members])

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return self.pull_back(theta, spans, rows).gradient

    def fused(self, rows: BoundProgram) -> None:
        return None

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        local = QuadraticModel.zeros(*theta.shape)
        local.value[:] = spans.reduce(rows.value)
        for index, member in enumerate(self._members(theta, spans)):
            at = slice(spans.ends[index] - spans.count[index], spans.ends[index])
            score, hessian = rows.score[:, at], rows.hessian[..., at]
            jacobian, second = self._function.derivatives(*member, score)
            local.gradient[index] = np.einsum("ak,kai->i", score, jacobian)
            squares, local.scoring[index] = squared_terms(jacobian, hessian)
            local.information[index] = squares - second
        return local
