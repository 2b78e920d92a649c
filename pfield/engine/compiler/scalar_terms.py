"""Terms of the objective that are not chains: the prior, and other observed variables."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel
from pfield.engine.compiler.fallback import PyTensorFunction
from pfield.engine.compiler.model_graph import Data, DataFunction, ModelGraph
from pfield.engine.compiler.program import Program
from pfield.engine.compiler.scalars import (
    NotElementwiseError,
    dependents,
    gradient,
    scalarize,
    symmetric,
    upper_hessian,
)
from pfield.engine.matrices import made_positive

# The term at each member's parameters, with derivatives up to the given order.
BoundTerm = Callable[[np.ndarray, int], QuadraticModel]


class ScalarTerm:
    """One number as a function of the parameters."""

    def __init__(self, graph: ModelGraph, term: Tensor) -> None:
        self._general = None
        try:
            if any(graph.shapes.values()):
                raise NotElementwiseError("parameters")
            theta = [pt.dscalar() for _ in graph.variables]
            known = dict(zip(graph.variables, theta, strict=True))
            moving = dependents([term], graph.variables)
            [value], leaves = scalarize([term], known, lambda variable: variable not in moving)
            scores = gradient(value, theta)
            orders = [value], [value, *scores], [value, *scores, *upper_hessian(scores, theta)]
            self._programs = [Program([*theta, *leaves.values()], outputs) for outputs in orders]
            self._leaves = DataFunction(list(leaves))
        except NotElementwiseError:
            self._general = PyTensorFunction(graph, [term])

    def bind(self, data: Data) -> BoundTerm:
        constants = [] if self._general else self._leaves(data)

        def evaluate(theta: np.ndarray, order: int) -> QuadraticModel:
            members, size = theta.shape
            local = QuadraticModel.zeros(members, size)
            if self._general is None:
                local.value[:], *derivatives = self._programs[order](*theta.T, *constants)
                if order and size:
                    local.gradient[:] = np.transpose(derivatives[:size])
                if order == 2 and size:
                    local.information[:] = -symmetric(derivatives[size:], size).T
            else:
                for member, point in enumerate(theta):
                    local.value[member] = self._general.values(point, data, (1,)).item()
                    if order:
                        score, hessian = self._general.derivatives(
                            point, data, (1,), np.ones((1, 1))
                        )
                        local.gradient[member], local.information[member] = score.ravel(), -hessian
            if order == 2:
                local.scoring[:] = made_positive(local.information)
            return local

        return evaluate
