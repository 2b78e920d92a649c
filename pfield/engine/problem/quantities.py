"""Evaluate any tensor for a batch of parameters, such as a derived quantity or a prior term."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pfield.chain.stage import Tensor
from pfield.engine.batch import Spans
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs
from pfield.engine.compiler.model_graph import DataFunction, InputGraph
from pfield.engine.problem.problem import Problem

# A fit does not report a deterministic with more entries than this, which is assumed to be a field
# or a matrix.
_MOST_ENTRIES = 1000


def shape_of(problem: Problem, tensor: Tensor) -> tuple[int, ...]:
    """A tensor's shape with this problem's data, evaluated if need be with all parameters at 1."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    graph, cache = problem.graph, problem.graph.chains[0].derived
    if (key := ("shape", tensor)) not in cache:
        ones = [pt.constant(np.ones(shape)) for shape in graph.shapes.values()]
        [shape] = graph.of_parameters([tensor.shape])
        replacements = zip(graph.variables, ones, strict=True)
        cache[key] = DataFunction(graph_replace([shape], dict(replacements), strict=False))
    return tuple(map(int, cache[key](problem.data)[0]))


@dataclass(frozen=True, eq=False)
class Quantity:
    """A tensor of the model, as a function of the parameters.

    It is evaluated in the same way as a field, with one "row" for each of its entries.
    """

    shape: tuple[int, ...]
    inputs: ChainInputs

    @classmethod
    def of(cls, problem: Problem, tensor: Tensor) -> "Quantity":
        graph = problem.graph
        cache = problem.graph.chains[0].derived
        shape = shape_of(problem, tensor)
        if tensor not in cache:
            cache[tensor] = InputGraph(graph, {"field": tensor.astype("float64")})
        return cls(shape, chain_inputs(graph, cache[tensor], problem.data, shape or (1,)))

    def _spans(self, theta: np.ndarray) -> Spans:
        return Spans(np.zeros(len(theta), np.int64), np.full(len(theta), math.prod(self.shape)))

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The tensor's flattened values at each row of `theta`, shaped (row of theta, entry)."""
        return self.inputs.values(theta, self._spans(theta))[0].reshape(len(theta), -1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of `values`, shaped (row of theta, entry, parameter)."""
        return self.inputs.jacobian(theta, self._spans(theta)).reshape(
            len(theta), -1, theta.shape[1]
        )


def derived_quantities(problem: Problem) -> Iterator[tuple[Tensor, Quantity]]:
    """Yield the model's deterministics that a fit reports, each with its `Quantity`.

    Very large ones are left out, and so are those of a PyMC model that have a value for each
    reading.
    """
    is_pymc = problem.adapter.holds_data
    reading_shapes: list[tuple[int, ...]] = [
        (chain.events.size,) for chain in problem.chains if is_pymc
    ]
    reading_shapes += [chain.shape for chain in problem.chains if is_pymc and chain.shape]
    for tensor in problem.graph.deterministics:
        shape = shape_of(problem, tensor)
        if {shape, shape[:1]}.isdisjoint(reading_shapes) and 0 < math.prod(shape) <= _MOST_ENTRIES:
            yield tensor, Quantity.of(problem, tensor)


def derived_values(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The derived quantities at each row of `theta`, keyed by the name of each scalar entry."""
    return {
        name: values
        for tensor, quantity in derived_quantities(problem)
        for name, values in zip(
            problem.graph.entry_names(tensor, quantity.shape), quantity.values(theta).T, strict=True
        )
    }


def derived_gradients(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The Jacobian of `derived_values`, shaped (row of theta, entry, parameter)."""
    parts = [quantity.jacobian(theta) for _, quantity in derived_quantities(problem)]
    return np.hstack([np.empty((len(theta), 0, theta.shape[1])), *parts])
