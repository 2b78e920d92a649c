"""A PyTensor operation that NumPy computes, with a derivative in each of its inputs."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pfield.chain.stage import Tensor


class NumpyOp(Op):
    """An elementwise Op computed by NumPy. Each input is a scalar or has the result's shape."""

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        """Evaluate the Op on NumPy arrays, and return a new array of floats."""
        raise NotImplementedError

    def differentiated(self, input_index: int) -> "NumpyOp":
        """The Op that computes the derivative with respect to one of the inputs."""
        raise NotImplementedError

    def make_node(self, *inputs: Tensor) -> Apply:
        _register_with_numba()
        tensors = [
            pt.as_tensor(given, dtype=_dtype_of(given)).astype("float64") for given in inputs
        ]
        shape = max((tensor.type.shape for tensor in tensors), key=len, default=())
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.compute(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """The result has the shape of the input with the most axes.

        The inputs' shapes are the last argument in every version of PyTensor.
        """
        return [max(arguments[-1], key=len, default=())]

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        """The gradient in each input. PyTensor 3 uses this name, and PyTensor 2 `L_op`."""
        terms = [cotangents[0] * self.differentiated(n)(*inputs) for n in range(len(inputs))]
        return [t if given.ndim else t.sum() for given, t in zip(inputs, terms, strict=True)]

    L_op = pullback


def _dtype_of(given: Tensor) -> str:
    """The input's dtype, or float64 for a Python float, which PyTensor would make float32."""
    return getattr(given, "dtype", "float64")


@cache
def _register_with_numba() -> None:
    """Tell PyTensor's Numba backend how to call a `NumpyOp`, so that it does not warn.

    The backend is slow to import, so this runs only once a model needs it.
    """
    import numba
    from pytensor.link.numba.dispatch.basic import numba_funcify

    @numba_funcify.register(NumpyOp)
    def as_numba(op: NumpyOp, node: Apply, **_: Any) -> Callable[..., np.ndarray]:
        result_type = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

        def in_python(inputs: tuple) -> np.ndarray:
            return np.asarray(op.compute(*map(np.asarray, inputs)), order="C")

        @numba.njit
        def call(*inputs: np.ndarray) -> np.ndarray:
            with numba.objmode(result=result_type):
                result = in_python(inputs)
            return result

        return call
