"""A chain's varying inputs (the field, and estimated settings) as functions of the parameters.

The chain is the sensor's noise, quantizer and channel, and a setting is a number that describes it,
such as the noise's sigma. Where possible, the model's graph is translated into a scalar program for
one row. Otherwise PyTensor evaluates it, one parameter vector at a time.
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
from pfield.engine.compiler.program import Builder, Operand, Program, UnsupportedGraphError
from pfield.engine.compiler.tracing import RowGraph, Trace
from pfield.evaluate import UNCOMPILED

# If one row depends on more parameters than this, PyTensor is used. The program for a row's Hessian
# grows as the square of their number.
_MOST_PER_ROW = 120
# Where rows use different parameters, such as a gain for each sensor, a run of consecutive rows
# that use the same ones can be summed inside the interpreter. That is done if the average run has
# more rows than this.
_LEAST_RUN = 12


class ChainInputs(Protocol):
    """A chain's inputs (the field, then any estimated settings) as functions of the parameters.

    `theta` is a batch of parameter vectors, shaped (batch, parameter), and `spans` says which rows
    of the data each vector is applied to. In arguments and results, a row axis lists the first
    vector's rows, then the second's, and so on.
    """

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """The field and estimated settings at the batch's rows, shaped (input, row)."""

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """The derivatives of the field and estimated settings, shaped (row, input, parameter)."""

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        """Only the gradient from `pull_back`, shaped (batch, parameter), which may be quicker."""

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        """The log-likelihood at each parameter vector, and its derivatives in the parameters.

        `rows` has each row's log-likelihood and its derivatives with respect to the field and the
        estimated settings. This applies the chain rule to them, and sums over each vector's rows.
        """

    def fused(self, rows: BoundProgram) -> Callable[[np.ndarray, Spans], QuadraticModel] | None:
        """A function of (theta, spans) that gives the log-likelihood and derivatives in one loop.

        The loop combines three steps: `values`, then the program `rows`, then `pull_back`. `rows`
        computes a row's log-likelihood and its derivatives from the field and the estimated
        settings. The result is None if the steps cannot be combined.
        """

    def moved(self, rows: np.ndarray, columns: Data) -> "ChainInputs":
        """A copy that uses only the given `rows` of the data, with new values for `columns`."""


def chain_inputs(graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple) -> ChainInputs:
    """An evaluator of the field and estimated settings, for `data` with readings of `shape`."""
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


def is_program(inputs: ChainInputs) -> bool:
    """Whether the inputs were translated into a program, which computes each row by itself."""
    return isinstance(inputs, _ProgramInputs)


def _pytensor_inputs(
    graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple, mode: Any = None
) -> ChainInputs:
    if PyTensorFunction not in chain.derived:
        outputs = list(chain.varying.values())
        chain.derived[PyTensorFunction] = PyTensorFunction(graph, outputs, mode)
    return _PyTensorInputs(chain.derived[PyTensorFunction], graph, data, shape)


def _black_box_values(graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple) -> Any:
    """An evaluator of the field and settings, without derivatives, for a graph with a black box.

    In a `pf.Model` the black box returns a value for each row, so its calls can be split out and
    cached. A model written directly in PyMC may use it in any way, and is evaluated by PyTensor.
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
    """Four programs that compute the inputs of one row's likelihood, and their derivatives.

    The inputs are the field and any estimated quantity of the sensor, such as its noise level.
    `values` computes them, and `jacobian` their derivatives with respect to the parameters.

    The other two apply the chain rule. `gradient` is given the log-likelihood's first derivatives
    with respect to the inputs, and returns its gradient with respect to the parameters. `quadratic`
    is given the second derivatives as well. It returns that gradient, then the upper triangle of
    the Hessian, and then the upper triangle of the scoring (Gauss-Newton) matrix.
    """

    values: Program
    jacobian: Program
    gradient: Program
    quadratic: Program


@lru_cache(maxsize=128)
def _programs(program: Program, size: int) -> _Programs:
    """Differentiate `program` with respect to its first `size` inputs, which are parameters."""
    if size > _MOST_PER_ROW:
        raise UnsupportedGraphError("parameters")
    builder, count = Builder(), len(program.outputs)
    arguments, score = builder.inputs(len(program.inputs)), builder.inputs(count)
    hessian = [builder.inputs(count) for _ in range(count)]
    emit, dot, theta = builder.emit, builder.dot, arguments[:size]
    values = builder.include(program, arguments)

    # `values` are the field and the estimated settings, and J is their Jacobian. `score` and H are
    # the log-likelihood's gradient and Hessian in those values. In the parameters, the gradient is
    # then J' score. The Hessian is J' H J plus `second`, which is the values' second derivatives
    # weighted by `score`. The scoring (Gauss-Newton) matrix is J' |diag H| J.
    by_input = jacobian(builder, values, theta)
    slopes = list(zip(*by_input, strict=True))  # the columns of J
    second = jacobian(builder, gradient(builder, values, score, theta), theta)
    weighted = [[dot(row, slope) for row in hessian] for slope in slopes]
    diagonal = [emit("abs", hessian[a][a]) for a in range(count)]
    scaled = [[emit("times", *pair) for pair in zip(diagonal, s, strict=True)] for s in slopes]
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    first = [dot(score, slope) for slope in slopes]
    matrices = [dot([1.0, *slopes[i]], [second[i][j], *weighted[j]]) for i, j in pairs]
    matrices += [dot(slopes[i], scaled[j]) for i, j in pairs]

    def finished(inputs: list[str], outputs: list[Operand]) -> Program:
        return builder.program(inputs, outputs).thawed()

    flat_hessian = [entry for row in hessian for entry in row]
    return _Programs(
        values=finished(arguments, values),
        jacobian=finished(arguments, [entry for row in by_input for entry in row]),
        gradient=finished([*arguments, *score], first),
        quadratic=finished([*arguments, *score, *flat_hessian], first + matrices),
    )


@cache
def _matrix_indices(size: int) -> np.ndarray:
    """Indices that rebuild the Hessian and the scoring matrix from `_Programs.quadratic`'s outputs.

    That program lists the gradient in `size` parameters, and then only the upper triangle of each
    matrix. The result is shaped (2, size, size).
    """
    upper, count = np.zeros((size, size), int), size * (size + 1) // 2
    upper[np.triu_indices(size)] = np.arange(count)
    return np.add.outer([size, size + count], np.maximum(upper, upper.T))


@lru_cache(maxsize=128)
def _fused_program(programs: _Programs, rows: Program, kinds: str) -> Program:
    """One program from the parameters to a row's log-likelihood and its derivatives in them.

    It computes the field and the estimated settings, passes them to the likelihood program `rows`,
    and applies the chain rule. `kinds` has a letter for each input of `rows`. The letter is "p" for
    the field or an estimated setting, and any other letter marks a known value.
    """
    builder = Builder()
    arguments = builder.inputs(len(programs.values.inputs))
    known = builder.inputs(len(kinds) - kinds.count("p"))
    varying, remaining = iter(builder.include(programs.values, arguments)), iter(known)
    value, *derivatives = builder.include(
        rows, [next(varying if k == "p" else remaining) for k in kinds]
    )
    in_parameters = builder.include(programs.quadratic, [*arguments, *derivatives])
    return builder.program([*arguments, *known], [value, *in_parameters])


class _ProgramInputs:
    """The `ChainInputs` of a graph that was translated into a program.

    Each row is differentiated with respect to only the parameters that it uses. In a model with a
    gain for each sensor, for example, a row's derivatives involve only its own sensor's gain.
    """

    def __init__(self, trace: Trace) -> None:
        self._trace, self._size = trace, len(trace.scalars) + len(trace.gathered)
        self._programs, self._machines = _programs(trace.program, self._size), dict[str, Machine]()
        self._parameters_differ_by_row = bool(len(trace.gathered))
        # Tell `Machine` how each input varies: with the parameter vector ("m"), with both that and
        # the data row ("p"), not at all ("s"), or with the data row only ("c").
        self._kinds = (
            "m" * len(trace.scalars)
            + "p" * len(trace.gathered)
            + "s" * len(trace.shared)
            + "c" * len(trace.columns)
        )

    def _run(self, name: str, theta: np.ndarray, spans: Spans, *weights: np.ndarray) -> np.ndarray:
        """Run the program `name`, which is "values", "jacobian", "gradient" or "quadratic".

        The last two need `weights`: the derivatives of each row's log-likelihood with respect to
        the field and the estimated settings.

        The result is shaped (output, row). If there are weights, and all rows use the same
        parameters, it is summed over each parameter vector's rows, and shaped (output, batch).
        """
        trace = self._trace
        if name not in self._machines:
            program = getattr(self._programs, name)
            bound = BoundProgram(
                program, self._kinds.ljust(len(program.inputs), "p"), trace.shared, trace.columns
            )
            self._machines[name] = Machine(
                bound, summed=bool(weights) and not self._parameters_differ_by_row
            )
        if self._parameters_differ_by_row:
            weights = theta[spans.members, trace.gathered[:, spans.rows]], *weights
        by_position = np.concatenate(weights) if weights else np.empty((0, spans.size))
        return self._machines[name](spans.first, by_position, theta.T[trace.scalars], spans.ends)

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        trace = self._trace
        values = np.empty((len(trace.sources), len(rows)))
        for n, source in enumerate(trace.sources):
            values[n] = columns[source] if source in columns else trace.columns[n].take(rows)
        return _ProgramInputs(trace._replace(gathered=trace.gathered[:, rows], columns=values))

    def _in_all_parameters(
        self, theta: np.ndarray, local: np.ndarray, theta_indices: np.ndarray | None
    ) -> np.ndarray:
        """Assemble a gradient or Hessian in all the parameters, for each vector in `theta`.

        `local` holds partial sums from `_summed` along its last axis. Each covers only the
        parameters that its rows use, and `theta_indices` says which those are. Entries that belong
        to the same parameter are added up, and the entries of unused parameters are zero.
        """
        (members, size), ndim = theta.shape, local.ndim - 1
        if theta_indices is None and self._size == size:
            return local.T
        if theta_indices is None:
            total, used = np.zeros((members, *[size] * ndim)), self._trace.scalars
            if ndim == 1:
                total[:, used] = local.T
            else:
                total[:, used[:, None], used] = local.T
            return total
        # The index of each entry of `local` in the flattened result.
        flat = theta_indices[:, None] * size + theta_indices % size if ndim == 2 else theta_indices
        total = np.bincount(flat.ravel(), local.ravel(), members * size**ndim)
        return total.reshape(members, *[size] * ndim)

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        return self._run("values", theta, spans)

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        count = len(self._programs.values.outputs)
        local = self._run("jacobian", theta, spans).reshape(count, self._size, spans.size).T
        total, rows = np.zeros((spans.size, count, theta.shape[1])), np.arange(spans.size)
        total[..., self._trace.scalars] = local[:, : len(self._trace.scalars)].mT
        for n, theta_indices in enumerate(self._trace.gathered, len(self._trace.scalars)):
            total[rows, :, theta_indices[spans.rows]] += local[:, n]
        return total

    def _summed(
        self, name: str, theta: np.ndarray, spans: Spans, *weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Run the program `name`, and sum its outputs over rows that use the same parameters.

        Returns the sums and `theta_indices`. If all rows use the same parameters, there is one sum
        for each vector in `theta`, and `theta_indices` is None. Otherwise there is a sum for each
        run of consecutive rows that do, or for each single row if the runs are short. Then
        `theta_indices[:, n]` lists the entries of the flattened `theta` that sum n refers to.
        """
        if not self._parameters_differ_by_row:
            return self._run(name, theta, spans, *weights), None
        trace, gathered = self._trace, self._trace.gathered[:, spans.rows]
        starts_run = np.r_[True, np.diff(gathered).any(axis=0) | (np.diff(spans.members) > 0)]
        in_runs = spans.size > _LEAST_RUN * np.count_nonzero(starts_run)
        first = np.flatnonzero(starts_run) if in_runs else np.arange(spans.size)
        scalars = np.repeat(trace.scalars[:, None], len(first), axis=1)
        theta_indices = spans.members[first] * theta.shape[1] + np.vstack(
            [scalars, gathered[:, first]]
        )
        if not in_runs:
            return self._run(name, theta, spans, *weights), theta_indices
        runs = Spans(spans.rows[first], np.diff(first, append=spans.size))
        return self._as_scalars._run(
            name, theta.ravel()[theta_indices.T], runs, *weights
        ), theta_indices

    @cached_property
    def _as_scalars(self) -> "_ProgramInputs":
        """A copy for summing over runs of consecutive rows that use the same parameters.

        It treats each run as a separate entry of the batch, whose parameter vector holds only the
        parameters that the run uses.
        """
        scalars, gathered = np.arange(self._size), self._trace.gathered[:0]
        return _ProgramInputs(self._trace._replace(scalars=scalars, gathered=gathered))

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return self._in_all_parameters(theta, *self._summed("gradient", theta, spans, rows.score))

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        sums = self._summed("quadratic", theta, spans, rows.score, *rows.hessian)
        return QuadraticModel(spans.reduce(rows.value), *self._unpacked(theta, *sums))

    def _unpacked(
        self, theta: np.ndarray, sums: np.ndarray, theta_indices: np.ndarray | None
    ) -> list[np.ndarray]:
        """Split the sums of `_Programs.quadratic` into gradient, information and scoring matrix."""
        gradient, (hessian, scoring) = sums[: self._size], sums.take(_matrix_indices(self._size), 0)
        return [
            self._in_all_parameters(theta, part, theta_indices)
            for part in (gradient, -hessian, scoring)
        ]

    def fused(self, rows: BoundProgram) -> Callable[[np.ndarray, Spans], QuadraticModel] | None:
        if self._parameters_differ_by_row:
            return None
        trace, program = self._trace, _fused_program(self._programs, rows.program, rows.kinds)
        inputs = [*trace.shared, *rows.shared], [*trace.columns, *rows.columns]
        kinds = self._kinds + rows.kinds.replace("p", "")
        machine = Machine(BoundProgram(program, kinds, *inputs), summed=True)

        def evaluate(theta: np.ndarray, spans: Spans) -> QuadraticModel:
            sums = machine(spans.first, by_member=theta.T[trace.scalars], ends=spans.ends)
            return QuadraticModel(sums[0], *self._unpacked(theta, sums[1:], None))

        return evaluate


class _PyTensorInputs:
    """The `ChainInputs` of a graph that PyTensor evaluates, one parameter vector at a time."""

    def __init__(self, function: PyTensorFunction, graph: ModelGraph, data: Data, shape: tuple):
        self._function = function
        self._graph, self._columns = graph, graph.columns
        self._data = data
        self._shape = shape

    def moved(self, rows: np.ndarray, columns: Data) -> ChainInputs:
        data = {v: values[rows] for v, values in self._data.items()} | dict(columns)
        return _PyTensorInputs(self._function, self._graph, data, rows.shape)

    def _members(self, theta: np.ndarray, spans: Spans) -> list[tuple[np.ndarray, Data, tuple]]:
        """List each parameter vector in `theta` with its data and the shape of its readings."""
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
        total = QuadraticModel.zeros(*theta.shape)
        total.value[:] = spans.reduce(rows.value)
        for index, member in enumerate(self._members(theta, spans)):
            member_rows = slice(spans.ends[index] - spans.count[index], spans.ends[index])
            score, hessian = rows.score[:, member_rows], rows.hessian[..., member_rows]
            jacobian, second = self._function.derivatives(*member, score)
            total.gradient[index] = np.einsum("ak,kai->i", score, jacobian)
            squares, total.scoring[index] = squared_terms(jacobian, hessian)
            total.information[index] = squares - second
        return total
