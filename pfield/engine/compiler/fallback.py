"""Evaluate a graph and its derivatives with PyTensor, if it cannot be translated into a program.

This works for any graph, but is slow to compile, and takes only one parameter vector at a time.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pfield.chain.stage import Tensor
from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.compiler.derivatives import NO_DERIVATIVE
from pfield.engine.compiler.differences import Differences
from pfield.engine.compiler.model_graph import Data, ModelGraph, detach, shared_data, values_of
from pfield.evaluate import UNCOMPILED, graph_function


def parameter_bounds(graph: ModelGraph, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each entry of a parameter vector."""
    limits, shapes = graph.bounds(data), graph.shapes.values()
    # `limits` alternates between the lower and the upper bound of each variable.
    sides = (map(np.broadcast_to, limits[side::2], shapes) for side in (0, 1))
    lower, upper = (np.concatenate([[], *map(np.ravel, side)]) for side in sides)
    return lower, upper


def gradient_of(cost: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The symbolic gradient of `cost`, which is zero for any input that it does not depend on."""
    if set(inputs).isdisjoint(ancestors([cost])):
        return [pt.zeros_like(tensor) for tensor in inputs]
    return grad(cost, list(inputs), disconnected_inputs="ignore")


class PyTensorFunction:
    """Evaluates some tensors and their derivatives with PyTensor, at one parameter vector.

    Each tensor is broadcast to the readings' `shape`, which is then flattened into an axis of rows.
    """

    def __init__(self, graph: ModelGraph, outputs: Sequence[Tensor], mode: Any = None) -> None:
        # Do not compile a graph that calls back into Python: it gains nothing, and Numba warns.
        if any(isinstance(node.op, FromFunctionOp) for node in toposort(outputs)):
            mode = UNCOMPILED
        if mode is None:
            logging.getLogger("pfield").info(
                "Compiling this model with PyTensor. That takes a while."
            )
            mode = get_mode(None).including("local_check_parameter_to_ninf_switch")
        self._graph, self._shared, self._count = graph, shared_data(outputs), len(outputs)
        data, outputs = detach(outputs, self._shared)
        # Rewrite the outputs as functions of one flat vector of parameters.
        theta, direction = pt.dvector("theta"), pt.dvector("direction")
        slices_of_theta, used = {}, 0
        for variable, shape in zip(graph.variables, graph.shapes.values(), strict=True):
            size = int(np.prod(shape))
            part = theta[used : used + size].reshape(shape) if shape else theta[used]
            slices_of_theta[variable], used = part, used + size
        outputs = graph_replace(outputs, slices_of_theta, strict=False)

        self._ndim = max(1, *(output.ndim for output in outputs))
        shape, weights = pt.lvector("shape"), pt.dmatrix("weights")
        lengths = [shape[axis] for axis in range(self._ndim)]
        rows = pt.stack([pt.broadcast_to(output, lengths).ravel() for output in outputs])
        self._values = graph_function([theta, shape, *data], [rows], mode)
        self._compile_derivatives = partial(
            _column_function, rows, [theta, shape, *data], weights, direction, mode
        )

    @cached_property
    def _derivative_column(self) -> Callable[..., list[np.ndarray]] | None:
        """The compiled `_column_function`. It is built only once derivatives are needed."""
        return self._compile_derivatives()

    def _arguments(self, theta: np.ndarray, data: Data, shape: tuple) -> list[np.ndarray]:
        shape = (1,) * (self._ndim - len(shape)) + shape
        return [theta, np.array(shape[-self._ndim :], "int64"), *values_of(self._shared, data)]

    def _repeats(self, shape: tuple) -> int:
        """How many copies of the outputs are needed, if the readings have extra leading axes."""
        return int(np.prod(shape[: -self._ndim]))

    def values(self, theta: np.ndarray, data: Data, shape: tuple) -> np.ndarray:
        """The outputs, shaped (output, row)."""
        return np.tile(self._values(*self._arguments(theta, data, shape))[0], self._repeats(shape))

    def derivatives(
        self, theta: np.ndarray, data: Data, shape: tuple, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian (row, output, parameter), and the Hessian of sum(weights * outputs).

        `weights` is shaped (output, row). Without it, the Hessian is zero.
        """
        repeats, arguments = self._repeats(shape), self._arguments(theta, data, shape)
        if weights is None:
            weights = np.zeros((self._count, int(np.prod(shape))))
        if self._derivative_column is None:
            return self._by_differences(theta, data, shape, weights)
        weights = weights.reshape(self._count, repeats, -1).sum(axis=1)
        columns = [
            self._derivative_column(*arguments, weights, unit) for unit in np.eye(len(theta))
        ]
        jacobian, hessian = (np.array(part) for part in zip(*columns, strict=True))
        return np.tile(jacobian, repeats).T, hessian

    @far_from_optimum()
    def _by_differences(
        self, theta: np.ndarray, data: Data, shape: tuple, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`derivatives` by finite differences, for a graph that PyTensor cannot differentiate."""

        def function(points: np.ndarray) -> np.ndarray:
            return self.values(points[0], data, shape)

        spans = Spans(np.zeros(1, int), np.array(weights.shape[1:]))
        differences = Differences(function, theta[None], spans, parameter_bounds(self._graph, data))
        hessian = np.zeros((len(theta), len(theta)))
        for i, j, derivative in differences.second_derivatives():
            hessian[i, j] = hessian[j, i] = np.sum(weights * derivative)
        return differences.jacobian(), hessian


def _column_function(
    rows: Tensor, inputs: list[Tensor], weights: Tensor, direction: Tensor, mode: Any
) -> Callable[..., list[np.ndarray]] | None:
    """Compile a function for the derivatives of `rows` along one `direction` of the parameters.

    The function returns the Jacobian times the direction, and the Hessian of sum(weights * rows)
    times the direction. A unit vector therefore gives one column of each matrix. The result is None
    if PyTensor cannot differentiate the graph.
    """
    # Give up on a graph with complex numbers. PyTensor has few derivatives for them, and some of
    # those are wrong.
    if any(getattr(v, "dtype", "").startswith("complex") for v in ancestors([rows])):
        return None
    try:
        # The gradient is J' weights, so differentiating it by the weights gives the Jacobian J.
        [gradient] = gradient_of((weights * rows).sum(), inputs[:1])
        columns = gradient_of((gradient * direction).sum(), [weights, inputs[0]])
    except NO_DERIVATIVE:
        return None
    return graph_function([*inputs, weights, direction], columns, mode)
