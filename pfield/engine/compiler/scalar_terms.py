"""The objective's terms apart from the sensor readings: the prior, and other observed variables."""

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

# A function of `theta` (batch, parameter) and an order from 0 to 2. It returns the value of a term
# such as the log-prior at each parameter vector, with its derivatives up to that order.
BoundTerm = Callable[[np.ndarray, int], QuadraticModel]


class ScalarTerm:
    """A scalar term of the objective, such as the log-prior, as a function of the parameters."""

    def __init__(self, graph: ModelGraph, term: Tensor) -> None:
        self._graph, self._term, self._rows = graph, term, RowGraph(graph, [term])

    @cached_property
    def _fallback(self) -> PyTensorFunction:
        """The term as a PyTensor function, for a graph that cannot be translated into a program."""
        return PyTensorFunction(self._graph, [self._term])

    def bind(self, data: Data) -> BoundTerm:
        """The term as a function of the parameters alone, for this data."""
        try:
            program, scalars, _, shared, *_ = self._rows.trace(data, ())
            kinds, machines = "p" * len(scalars) + "s" * len(shared), []
            for order in range(3):
                nonzero, output_indices = _without_zeros(program, len(scalars), order)
                machines.append((Machine(BoundProgram(nonzero, kinds, shared)), output_indices))
            fill = partial(_by_program, machines, scalars)
        except UnsupportedGraphError:
            fill = partial(_by_pytensor, self._fallback, data)

        def evaluate(theta: np.ndarray, order: int) -> QuadraticModel:
            total = QuadraticModel.zeros(*theta.shape)
            fill(theta, order, total)
            if order == 2:
                total.scoring[:] = made_positive(total.information)
            return total

        return evaluate


@lru_cache(maxsize=128)
def _without_zeros(program: Program, size: int, order: int) -> tuple[Program, np.ndarray]:
    """Differentiate a program by its first `size` inputs, and drop outputs that are always zero.

    Returns the new program, and the index of each of its outputs in the full list: the value, the
    gradient, and the Hessian row by row. Most of a prior's Hessian is zero.
    """
    full = with_derivatives(program, tuple(range(size)), order)
    indices = [index for index, output in enumerate(full.outputs) if output != 0.0]
    return full._replace(outputs=tuple(full.outputs[n] for n in indices)), np.array(indices, int)


def _by_program(
    machines: list, scalars: np.ndarray, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    """Fill `out` with the term and its derivatives, by running the program for that `order`.

    `scalars` has the indices in `theta` of the parameters that the term uses.
    """
    (machine, output_indices), size = machines[order], len(scalars)
    outputs = machine(np.arange(len(theta)), theta.T[scalars]).T
    # The outputs are the value, then entries of the gradient, then entries of the Hessian. Those
    # that are always zero have been left out, and the value may be among them.
    gradient_start, hessian_start = np.searchsorted(output_indices, [1, 1 + size])
    in_gradient, in_hessian = slice(gradient_start, hessian_start), slice(hessian_start, None)
    out.value[:] = outputs[:, :gradient_start].sum(axis=1)
    out.gradient[:, scalars[output_indices[in_gradient] - 1]] = outputs[:, in_gradient]
    i, j = np.divmod(output_indices[in_hessian] - 1 - size, max(size, 1))
    out.information[:, scalars[i], scalars[j]] = -outputs[:, in_hessian]


def _by_pytensor(
    function: PyTensorFunction, data: Data, theta: np.ndarray, order: int, out: QuadraticModel
) -> None:
    """Fill `out` with the term and its derivatives, calling PyTensor for each row of `theta`."""
    for member, point in enumerate(theta):
        out.value[member] = function.values(point, data, (1,)).item()
        if order:
            score, hessian = function.derivatives(point, data, (1,), np.ones((1, 1)))
            out.gradient[member], out.information[member] = score.ravel(), -hessian
