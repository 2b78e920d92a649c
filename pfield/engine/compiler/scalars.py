"""Restate a graph that treats every sensor alike as the graph of one sensor."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import grad
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pfield.chain.stage import Tensor
from pfield.model.resolution.roots import literal_value


class NotElementwiseError(Exception):
    """The graph mixes sensors, or has an operation that no loop here can run."""


def dependents(outputs: Sequence[Tensor], sources: Sequence[Tensor]) -> set[Tensor]:
    """The sources, and all that is computed from them on the way to the outputs."""
    reached = set(sources)
    for node in toposort(outputs):
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


def only_relabels(node: Tensor) -> bool:
    """Whether each element of a node's output is the matching element of its first input."""
    if isinstance(node.op, DimShuffle):
        source = node.inputs[0]
        kept = list(node.op.new_order)[len(node.op.new_order) - source.ndim :]
        return all(source.type.broadcastable) or kept == list(range(source.ndim))
    return isinstance(node.op, ViewOp | SpecifyShape | CheckAndRaise | Alloc)


def scalarize(
    outputs: Sequence[Tensor], known: Mapping[Tensor, Tensor], is_leaf: Callable[[Tensor], bool]
) -> tuple[list[Tensor], dict[Tensor, Tensor]]:
    """The outputs in terms of the scalars in `known` and one new scalar for each leaf."""
    scalars, leaves = dict(known), dict[Tensor, Tensor]()

    def operands(variable: Tensor) -> list[Tensor]:
        node = variable.owner
        if node is not None and only_relabels(node):
            return node.inputs[:1]
        if node is None or not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
            raise NotElementwiseError(str(variable))
        # Constant exponents stay constant: x**2 is then a product, with no log in its gradient.
        if isinstance(node.op.scalar_op, ps.Pow) and literal_value(node.inputs[1]) is not None:
            return node.inputs[:1]
        return node.inputs

    pending = list(reversed(outputs))
    while pending:
        variable = pending[-1]
        if variable in scalars:
            pending.pop()
        elif is_leaf(variable):
            leaves[variable] = pt.dscalar()
            is_flag = variable.dtype == "bool"
            scalars[variable] = pt.neq(leaves[variable], 0) if is_flag else leaves[variable]
        elif waiting := [operand for operand in operands(variable) if operand not in scalars]:
            pending += reversed(waiting)
        else:
            node, given = variable.owner, [scalars[operand] for operand in operands(variable)]
            if only_relabels(node):
                scalars[variable] = given[0]
            elif len(given) < len(node.inputs):
                scalars[variable] = given[0] ** np.float64(literal_value(node.inputs[1]))
            else:
                scalars[variable] = Elemwise(node.op.scalar_op)(*given)
    return [scalars[output] for output in outputs], leaves


def gradient(cost: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Derivatives of a scalar, which are zero for inputs that it does not depend on."""
    if set(inputs).isdisjoint(ancestors([cost])):
        return [pt.zeros_like(given) for given in inputs]
    return grad(cost, list(inputs), disconnected_inputs="ignore")


def upper_hessian(scores: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Second derivatives from first ones, in the order of `np.triu_indices`."""
    return [d for row, score in enumerate(scores) for d in gradient(score, inputs[row:])]


def symmetric(upper: Sequence[np.ndarray] | np.ndarray, size: int) -> np.ndarray:
    """A (size, size, ...) array from the entries of its upper triangle."""
    return np.asarray(upper)[_triangle_places(size)]


@cache
def _triangle_places(size: int) -> np.ndarray:
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)
