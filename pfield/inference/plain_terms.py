"""Terms of the objective that are not chains: the prior, and other observed variables."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.inference.compiler.program import Program
from pfield.inference.compiler.scalars import (
    NotElementwiseError,
    dependents,
    gradient,
    scalarize,
    symmetric,
    upper_hessian,
)
from pfield.inference.general import GeneralFunction
from pfield.inference.graph import Data, DataFunction, ModelGraph
from pfield.inference.lanes import Local


class PlainTerm:
    """One number as a function of the parameters."""

    def __init__(self, graph: ModelGraph, term: Tensor) -> None:
        self._general = None
        try:
            if any(graph.shapes.values()):
                raise NotElementwiseError("parameters")
            theta = [pt.dscalar() for _ in graph.variables]
            known, moving = (
                dict(zip(graph.variables, theta, strict=True)),
                dependents([term], graph.variables),
            )
            [value], leaves = scalarize([term], known, lambda variable: variable not in moving)
            slopes = gradient(value, theta)
            outputs = [value, *slopes, *upper_hessian(slopes, theta)]
            self._program = Program([*theta, *leaves.values()], outputs)
            self._leaves = DataFunction(list(leaves))
        except NotElementwiseError:
            self._general = GeneralFunction(graph, [term])

    def bind(self, data: Data) -> Callable[[np.ndarray], Local]:
        return partial(self._evaluate, data, [] if self._general else self._leaves(data))

    def _evaluate(self, data: Data, constants: list[np.ndarray], theta: np.ndarray) -> Local:
        lanes, size = theta.shape
        local = Local.zeros(lanes, size)
        if self._general is None:
            value, *derivatives = self._program(*theta.T, *constants)
            local.value[:] = value
            if size:
                local.gradient[:] = np.transpose(derivatives[:size])
                local.information[:] = -symmetric(derivatives[size:], size).T
        else:
            for lane, point in enumerate(theta):
                local.value[lane] = self._general.values(point, data, (1,)).item()
                slope, hessian = self._general.derivatives(point, data, (1,), np.ones((1, 1)))
                local.gradient[lane], local.information[lane] = slope.ravel(), -hessian
        local.scoring[:] = _made_positive(local.information)
        return local


def _made_positive(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices with the signs of their eigenvalues dropped, whatever the units."""
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(matrices / scale)
    return (vectors * np.abs(values)[:, None, :]) @ vectors.transpose(0, 2, 1) * scale
