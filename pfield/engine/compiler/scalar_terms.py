"""Terms of the objective that are not chains: the prior, and other observed variables."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np

from pfield.chain.stage import Tensor
from pfield.engine.batch import QuadraticModel
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.fallback import PyTensorFunction
from pfield.engine.compiler.machine import BoundProgram, Machine
from pfield.engine.compiler.model_graph import Data, ModelGraph
from pfield.engine.compiler.program import Program, UnsupportedGraphError
from pfield.engine.compiler.tracing import RowGraph
from pfield.engine.matrices import made_positive

# The term at each member's parameters, with derivatives up to the given order.
BoundTerm = Callable[[np.ndarray, int], QuadraticModel]


class ScalarTerm:
    """A scalar term of the objective, such as the log-prior, as a function of the parameters."""

    def __init__(self, graph: ModelGraph, term: Tensor) -> None:
        self._graph, self._term, self._rows = graph, term, RowGraph(graph, [term])

    @cached_property
    def _general(self) -> PyTensorFunction:
        return PyTensorFunction(self._graph, [self._term])

    def bind(self, data: Data) -> BoundTerm:
        try:
            program, scalars, _, shared, *_ = self._rows.trace(data, ())
            kinds, machines = "p" * len(scalars) + "s" * len(shared), []
            for order in range(3):
                nonzero, places = _without_zeros(program, len(scalars), order)
                machines.append((Machine(BoundProgram(nonzero, kinds, shared)), places))
            fill = partial(_by_program, machines, scalars)
        except UnsupportedGraphError:
            fill = partial(_by_pytensor, self._general, data)

        def evaluate(theta: np.ndarray, order: int) -> QuadraticModel:
            fill(theta, order, total := QuadraticModel.zeros(*theta.shape))
            if order == 2:
                total.scoring[:] = made_positive(total.information)
            return total

        return evaluate


@lru_cache(maxsize=128)
def _without_zeros(program: Program, size: int, order: int) -> tuple[Program, np.ndarray]:
    """A program for only the outputs that can be nonzero, and their indices among all outputs."""
    full = with_derivatives(program, tuple(range(size)), order)
    places = [place for place, output in enumerate(full.outputs) if output != 0.0]
    return full._replace(outputs=tuple(full.outputs[p] for p in places)), np.array(places, int)


def _by_program(
    machines: list, scalars: np.ndarray, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    (machine, places), size = machines[order], len(scalars)
    found = machine(np.arange(len(theta)), theta.T[scalars]).T
    first, second = np.searchsorted(places, [1, 1 + size])
    out.value[:] = found[:, :first].sum(axis=1)
    out.gradient[:, scalars[places[first:second] - 1]] = found[:, first:second]
    i, j = scalars[np.array(np.divmod(places[second:] - 1 - size, max(size, 1)))]
    out.information[:, i, j] = -found[:, second:]


def _by_pytensor(
    function: PyTensorFunction, data: Data, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    for member, point in enumerate(theta):
        out.value[member] = function.values(point, data, (1,)).item()
        if order:
            score, hessian = function.derivatives(point, data, (1,), np.ones((1, 1)))
            out.gradient[member], out.information[member] = score.ravel(), -hessian
