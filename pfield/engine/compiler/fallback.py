"""Any graph as a function of one parameter vector, with two derivatives, compiled by PyTensor."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.gradient import grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pfield.chain.stage import Tensor
from pfield.engine.compiler.model_graph import Data, ModelGraph, detach, shared_data, values_of
from pfield.errors import ModelError
from pfield.evaluate import graph_function

# Of a central difference, as a share of the parameter.
_STEP = 1e-4


def gradient_of(cost: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    if set(inputs).isdisjoint(ancestors([cost])):
        return [pt.zeros_like(given) for given in inputs]
    return grad(cost, list(inputs), disconnected_inputs="ignore")


class PyTensorFunction:
    """Outputs that broadcast to one shape, each flattened into a row."""

    def __init__(self, graph: ModelGraph, outputs: Sequence[Tensor], mode: Any = None) -> None:
        if mode is None:
            logging.getLogger("pfield").info(
                "Compiling this model with PyTensor. That takes a while."
            )
            mode = get_mode(None).including("local_check_parameter_to_ninf_switch")
        self._shared, self._count = shared_data(outputs), len(outputs)
        data, outputs = detach(outputs, self._shared)
        theta, direction = pt.dvector("theta"), pt.dvector("direction")
        parts, used = {}, 0
        for variable, shape in zip(graph.variables, graph.shapes.values(), strict=True):
            size = int(np.prod(shape))
            part = theta[used : used + size].reshape(shape) if shape else theta[used]
            parts[variable], used = part, used + size
        outputs = graph_replace(outputs, parts, strict=False)

        self._ndim = max(1, *(output.ndim for output in outputs))
        shape, weights = pt.lvector("shape"), pt.dmatrix("weights")
        lengths = [shape[axis] for axis in range(self._ndim)]
        rows = pt.stack([pt.broadcast_to(output, lengths).ravel() for output in outputs])
        self._values = graph_function([theta, shape, *data], [rows], mode)
        self._columns: Any = self._by_differences
        # PyTensor has few derivatives of complex numbers, and some of those are wrong.
        if any(getattr(v, "dtype", "").startswith("complex") for v in ancestors(outputs)):
            return
        try:
            # Linear in the weights, so that one more pass gives a column of the Jacobian too.
            [pulled] = gradient_of((weights * rows).sum(), [theta])
            columns = gradient_of((pulled * direction).sum(), [weights, theta])
        except (NotImplementedError, TypeError) as error:
            raise ModelError(f"the model has no second derivatives in PyTensor: {error}") from None
        self._columns = graph_function([theta, shape, *data, weights, direction], columns, mode)

    def _by_differences(self, theta: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
        """A column of the Jacobian and of the Hessian, good to about 1e-6."""
        *arguments, weights, direction = others
        steps = np.diag(_STEP * np.maximum(np.abs(theta), 1))
        move = direction @ steps

        def slope(point: np.ndarray) -> np.ndarray:
            above, below = (self._values(point + s * move, *arguments)[0] for s in (1, -1))
            return (above - below) / (2 * move.sum())

        changes = [np.sum(weights * (slope(theta + s) - slope(theta - s))) for s in steps]
        return [slope(theta), changes / (2 * np.diag(steps))]

    def _arguments(self, theta: np.ndarray, data: Data, shape: tuple) -> list[np.ndarray]:
        shape = (1,) * (self._ndim - len(shape)) + shape
        return [theta, np.array(shape[-self._ndim :], "int64"), *values_of(self._shared, data)]

    def _repeats(self, shape: tuple) -> int:
        """How often the outputs repeat, along axes that only the readings have."""
        return int(np.prod(shape[: -self._ndim]))

    def values(self, theta: np.ndarray, data: Data, shape: tuple) -> np.ndarray:
        return np.tile(self._values(*self._arguments(theta, data, shape))[0], self._repeats(shape))

    def derivatives(
        self, theta: np.ndarray, data: Data, shape: tuple, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian (row, output, parameter), and the Hessian of the outputs' weighted sum."""
        repeats, arguments = self._repeats(shape), self._arguments(theta, data, shape)
        if weights is None:
            weights = np.zeros((self._count, int(np.prod(shape))))
        weights = weights.reshape(self._count, repeats, -1).sum(axis=1)
        columns = [self._columns(*arguments, weights, unit) for unit in np.eye(len(theta))]
        jacobian, hessian = (np.array(part) for part in zip(*columns, strict=True))
        return np.tile(jacobian, repeats).T, hessian
