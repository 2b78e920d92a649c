"""Terms of the objective that are not chains: the prior, and other observed variables."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.fallback import PyTensorFunction
from pfield.engine.compiler.machine import Bound, Machine
from pfield.engine.compiler.model_graph import Data, ModelGraph
from pfield.engine.compiler.program import UnsupportedGraphError
from pfield.engine.compiler.tracing import RowGraph
from pfield.engine.matrices import made_positive

# The term at each member's parameters, with derivatives up to the given order.
BoundTerm = Callable[[np.ndarray, int], QuadraticModel]


class ScalarTerm:
    """One number as a function of the parameters."""

    def __init__(self, graph: ModelGraph, term: Tensor) -> None:
        self._graph, self._term, self._rows = graph, term, RowGraph(graph, [term])

    @cached_property
    def _general(self) -> PyTensorFunction:
        return PyTensorFunction(self._graph, [self._term])

    def bind(self, data: Data) -> BoundTerm:
        try:
            program, scalars, _, shared, _ = self._rows.trace(data, ())
            places, kinds = tuple(range(len(scalars))), "p" * len(scalars) + "s" * len(shared)
            programs = [with_derivatives(program, places, order) for order in range(3)]
            fill = partial(
                _by_program, [Machine(Bound(p, kinds, shared)) for p in programs], scalars
            )
        except UnsupportedGraphError:
            fill = partial(_by_pytensor, self._general, data)

        def evaluate(theta: np.ndarray, order: int) -> QuadraticModel:
            fill(theta, order, total := QuadraticModel.zeros(*theta.shape))
            if order == 2:
                total.scoring[:] = made_positive(total.information)
            return total

        return evaluate


def _by_program(
    machines: list[Machine], scalars: np.ndarray, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    found, size = machines[order](np.arange(len(theta)), theta.T[scalars]).T, len(scalars)
    out.value[:] = found[:, 0]
    if order:
        out.gradient[:, scalars] = found[:, 1 : 1 + size]
    if order == 2:
        hessian = found[:, 1 + size :].reshape(len(theta), size, size)
        out.information[:, scalars[:, None], scalars] = -hessian


def _by_pytensor(
    function: PyTensorFunction, data: Data, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    for member, point in enumerate(theta):
        out.value[member] = function.values(point, data, (1,)).item()
        if order:
            score, hessian = function.derivatives(point, data, (1,), np.ones((1, 1)))
            out.gradient[member], out.information[member] = score.ravel(), -hessian
