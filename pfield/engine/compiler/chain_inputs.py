"""A chain's varying inputs (the field, and estimated settings) as functions of the parameters.

Where the graph treats every sensor alike it becomes a compiled loop. Any other graph runs
through PyTensor, one member at a time.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.compiler.fallback import PyTensorFunction
from pfield.engine.compiler.kernels import loop_kernel
from pfield.engine.compiler.model_graph import Data, DataFunction, InputGraph, ModelGraph
from pfield.engine.compiler.program import Program
from pfield.engine.compiler.scalars import (
    NotElementwiseError,
    dependents,
    gradient,
    scalarize,
    symmetric,
    upper_hessian,
)
from pfield.errors import DataError

# Beyond these sizes a loop takes longer to compile than it saves.
_MOST_PARAMETERS = 16
_MOST_INSTRUCTIONS = 4000


class ChainInputs(Protocol):
    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """The inputs at each member's rows, shaped (input, row)."""

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        """Their derivatives, shaped (row, input, parameter)."""

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        """The gradient alone of `pull_back`."""

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        """The sum over each member's rows, with derivatives in the parameters."""


def chain_inputs(graph: ModelGraph, chain: InputGraph, data: Data, shape: tuple) -> ChainInputs:
    """Bind the inputs to data whose readings have the given shape."""
    if _Loops not in chain.derived:
        try:
            chain.derived[_Loops] = _Loops(graph, list(chain.varying.values()))
        except NotElementwiseError:
            chain.derived[_Loops] = PyTensorFunction(graph, list(chain.varying.values()))
    derived = chain.derived[_Loops]
    if isinstance(derived, _Loops):
        return _LoopInputs(derived, data, shape)
    return _PyTensorInputs(derived, graph, data, shape)


def per_row(values: np.ndarray, shape: tuple, core_ndim: int = 0) -> np.ndarray:
    """Broadcast to the readings' shape and flatten, keeping the last `core_ndim` axes."""
    core = values.shape[values.ndim - core_ndim :]
    try:
        return np.broadcast_to(values, shape + core).reshape(-1, *core)
    except ValueError:
        raise DataError(
            f"the model holds an array of shape {values.shape}, but the readings have shape "
            f"{shape}. Give what differs between sensors as a column of the data."
        ) from None


class _Loops:
    def __init__(self, graph: ModelGraph, outputs: Sequence[Tensor]) -> None:
        if any(graph.shapes.values()) or len(graph.names) > _MOST_PARAMETERS:
            raise NotElementwiseError("parameters")
        theta = [pt.dscalar() for _ in graph.variables]
        inner = dependents(outputs, [*graph.variables, *graph.columns]) - set(graph.columns)
        known = dict(zip(graph.variables, theta, strict=True))
        inputs, leaves = scalarize(outputs, known, lambda variable: variable not in inner)
        shared = [leaf for leaf in leaves if all(leaf.type.broadcastable)]
        columns = [leaf for leaf in leaves if leaf not in shared]
        self.leaves, self.shared_count = DataFunction([*shared, *columns]), len(shared)
        self.input_count = count = len(inputs)

        arguments = [*theta, *(leaves[leaf] for leaf in (*shared, *columns))]
        weights = [pt.dscalar() for _ in range(count + count**2)]
        self.program = sums = Program([*arguments, *weights], _chain_rule(inputs, theta, weights))
        if len(sums) > _MOST_INSTRUCTIONS:
            raise NotElementwiseError("size")
        sizes = [len(theta), len(shared), len(columns)]
        self.sums = loop_kernel(sums, [*sizes, len(weights)], summed=True)
        self.values = loop_kernel(Program(arguments, inputs), [*sizes, 0], summed=False)


def _chain_rule(inputs: list[Tensor], theta: list[Tensor], weights: list[Tensor]) -> list[Tensor]:
    """One row's share of the gradient, the information and the scoring matrix."""
    count, zero = len(inputs), pt.constant(np.float64(0))
    score, hessian = weights[:count], np.reshape(np.array(weights[count:], object), (count, -1))
    jacobian = [gradient(value, theta) for value in inputs]
    hessians = [upper_hessian(row, theta) for row in jacobian]
    pairs = list(zip(*np.triu_indices(len(theta)), strict=True))
    every = range(count)
    weighted = [
        [sum((hessian[a, b] * jacobian[b][j] for b in every), zero) for j in range(len(theta))]
        for a in every
    ]
    return [
        *(sum((score[a] * jacobian[a][i] for a in every), zero) for i in range(len(theta))),
        *(
            -sum((jacobian[a][i] * weighted[a][j] + score[a] * hessians[a][n] for a in every), zero)
            for n, (i, j) in enumerate(pairs)
        ),
        *(
            sum((abs(hessian[a, a]) * jacobian[a][i] * jacobian[a][j] for a in every), zero)
            for i, j in pairs
        ),
    ]


class _LoopInputs:
    def __init__(self, loops: _Loops, data: Data, shape: tuple) -> None:
        self._loops = loops
        leaves = loops.leaves(data)
        columns = [per_row(leaf, shape) for leaf in leaves[loops.shared_count :]]
        self._shared = np.array([leaf.item() for leaf in leaves[: loops.shared_count]], float)
        self._columns = np.array(columns, float).reshape(len(columns), int(np.prod(shape)))

    def _arguments(self, theta: np.ndarray, spans: Spans) -> tuple[np.ndarray, ...]:
        return np.ascontiguousarray(theta), spans.first, spans.count, self._shared, self._columns

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        out = np.empty((self._loops.input_count, spans.size))
        self._loops.values(*self._arguments(theta, spans), np.empty((0, 0)), out)
        return out

    def _sums(self, theta: np.ndarray, spans: Spans, weights: np.ndarray) -> np.ndarray:
        size = theta.shape[1]
        out = np.empty((size * (size + 2), len(theta)))
        self._loops.sums(*self._arguments(theta, spans), weights, out)
        if np.isnan(out).any():
            self._mend(theta, spans, weights, out)
        return out

    def _mend(self, theta: np.ndarray, spans: Spans, weights: np.ndarray, out: np.ndarray) -> None:
        """Sum again, with care, where a finite field has a derivative of zero times infinity."""
        is_finite = np.isfinite(self.values(theta, spans)).all(0) & np.isfinite(weights).all(0)
        members = np.flatnonzero(np.isnan(out).any(0) & spans.reduce(is_finite, np.logical_and))
        if members.size:
            own, places = spans.take(members), spans.packed().take(members).rows
            arrays = *np.repeat(theta[members], own.count, axis=0).T, *self._shared
            arrays += *self._columns[:, own.rows], *weights[:, places]
            out[:, members] = [own.reduce(s) for s in self._loops.program(*arrays, zero_wins=True)]

    def jacobian(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        count, single_rows = self._loops.input_count, Spans(spans.rows, np.ones_like(spans.rows))
        repeated, parts = np.repeat(theta, spans.count, axis=0), []
        for index in range(count):
            weights = np.zeros((count + count**2, spans.size))
            weights[index] = 1
            parts.append(self._sums(repeated, single_rows, weights)[: theta.shape[1]].T)
        return np.stack(parts, axis=1)

    def gradient(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> np.ndarray:
        return self._sums(theta, spans, _weights(rows))[: theta.shape[1]].T

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        size, sums = theta.shape[1], self._sums(theta, spans, _weights(rows))
        matrices = (symmetric(part, size).T for part in np.split(sums[size:], 2))
        return QuadraticModel(spans.reduce(rows.value), sums[:size].T, *matrices)


def _weights(rows: RowDerivatives) -> np.ndarray:
    return np.concatenate([rows.score, *rows.hessian])


class _PyTensorInputs:
    def __init__(self, function: PyTensorFunction, graph: ModelGraph, data: Data, shape: tuple):
        self._function = function
        self._columns = graph.columns
        self._data = data
        self._shape = shape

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

    def pull_back(self, theta: np.ndarray, spans: Spans, rows: RowDerivatives) -> QuadraticModel:
        local = QuadraticModel.zeros(*theta.shape)
        local.value[:] = spans.reduce(rows.value)
        for index, member in enumerate(self._members(theta, spans)):
            own = slice(spans.ends[index] - spans.count[index], spans.ends[index])
            score, hessian = rows.score[:, own], rows.hessian[..., own]
            jacobian, second = self._function.derivatives(*member, score)
            flat = jacobian.reshape(-1, theta.shape[1])
            weighted = np.einsum("abk,kbj->kaj", hessian, jacobian).reshape(flat.shape)
            local.gradient[index] = score.T.ravel() @ flat
            local.information[index] = -flat.T @ weighted - second
            local.scoring[index] = flat.T @ (np.abs(np.diagonal(hessian)).reshape(-1, 1) * flat)
        return local
