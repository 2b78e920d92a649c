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

# A deterministic with more entries is assumed to be a field or a matrix, and a fit omits it.
_MOST_ENTRIES = 1000


def shape_of(problem: Problem, tensor: Tensor) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tensor.type.shape
    graph, kept = problem.graph, problem.graph.chains[0].derived
    if (key := ("shape", tensor)) not in kept:
        ones = [pt.constant(np.ones(shape)) for shape in graph.shapes.values()]
        [shape] = graph.of_parameters([tensor.shape])
        given = zip(graph.variables, ones, strict=True)
        kept[key] = DataFunction(graph_replace([shape], dict(given), strict=False))
    return tuple(map(int, kept[key](problem.data)[0]))


@dataclass(frozen=True, eq=False)
class Quantity:
    shape: tuple[int, ...]
    inputs: ChainInputs

    @classmethod
    def of(cls, problem: Problem, tensor: Tensor) -> "Quantity":
        graph = problem.graph
        kept = problem.graph.chains[0].derived
        shape = shape_of(problem, tensor)
        if tensor not in kept:
            kept[tensor] = InputGraph(graph, {"field": tensor.astype("float64")})
        return cls(shape, chain_inputs(graph, kept[tensor], problem.data, shape or (1,)))

    def _spans(self, theta: np.ndarray) -> Spans:
        return Spans(np.zeros(len(theta), np.int64), np.full(len(theta), math.prod(self.shape)))

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The values, shaped (member, entry)."""
        return self.inputs.values(theta, self._spans(theta))[0].reshape(len(theta), -1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives, shaped (member, entry, parameter)."""
        return self.inputs.jacobian(theta, self._spans(theta)).reshape(
            len(theta), -1, theta.shape[1]
        )


def derived_quantities(problem: Problem) -> Iterator[tuple[Tensor, Quantity]]:
    """The model's deterministics, except a PyMC model's that have a value for each reading."""
    is_pymc = problem.adapter.holds_data
    by_row: list[tuple[int, ...]] = [(chain.events.size,) for chain in problem.chains if is_pymc]
    by_row += [chain.shape for chain in problem.chains if is_pymc and chain.shape]
    for tensor in problem.graph.deterministics:
        shape = shape_of(problem, tensor)
        if {shape, shape[:1]}.isdisjoint(by_row) and 0 < math.prod(shape) <= _MOST_ENTRIES:
            yield tensor, Quantity.of(problem, tensor)


def derived_values(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Map the name of each entry of each derived quantity to its value for each member."""
    return {
        name: values
        for tensor, quantity in derived_quantities(problem)
        for name, values in zip(
            problem.graph.entry_names(tensor, quantity.shape), quantity.values(theta).T, strict=True
        )
    }


def derived_gradients(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The Jacobian of `derived_values` in the same order, shaped (member, entry, parameter)."""
    parts = [quantity.jacobian(theta) for _, quantity in derived_quantities(problem)]
    return np.hstack([np.empty((len(theta), 0, theta.shape[1])), *parts])
