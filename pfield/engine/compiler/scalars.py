"""Restate a graph that treats every sensor alike as the graph of one sensor."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pfield.chain.stage import Tensor
from pfield.evaluate import evaluate
from pfield.model.resolution.roots import literal_value

_BITWISE = ps.AND, ps.OR, ps.XOR, ps.Invert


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


def _conditions(node: Tensor) -> list[Tensor]:
    """What a check asks of values, as elementwise conditions. Those on shapes are left out."""
    pending, found = node.inputs[1:] if isinstance(node.op, CheckAndRaise) else [], []
    while pending:
        op = getattr((condition := pending.pop()).owner, "op", None)
        if isinstance(op, All | MakeVector | ScalarFromTensor | TensorFromScalar):
            pending += condition.owner.inputs
            continue
        made_of = list(ancestors([condition]))
        if any(isinstance(getattr(v.owner, "op", None), Shape | Shape_i) for v in made_of):
            continue
        is_constant = all(v.owner is not None or isinstance(v, Constant) for v in made_of)
        if not is_constant or not evaluate([condition])[0].all():
            found.append(condition)
    return found


def scalarize(
    outputs: Sequence[Tensor], known: Mapping[Tensor, Tensor], is_leaf: Callable[[Tensor], bool]
) -> tuple[list[Tensor], dict[Tensor, Tensor]]:
    """The outputs in terms of the scalars in `known` and one new scalar for each leaf."""
    scalars, leaves = dict(known), dict[Tensor, Tensor]()

    @cache
    def operands(variable: Tensor) -> list[Tensor]:
        node = variable.owner
        if node is not None and only_relabels(node):
            return [node.inputs[0], *_conditions(node)]
        if node is None or not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
            raise NotElementwiseError(str(variable))
        # Every scalar here is a real number or a flag.
        if isinstance(node.op.scalar_op, _BITWISE) and variable.dtype != "bool":
            raise NotElementwiseError("bits")
        # Constant exponents stay constant: x**2 is then a product, with no log in its gradient.
        if isinstance(node.op.scalar_op, ps.Pow) and literal_value(node.inputs[1]) is not None:
            return node.inputs[:1]
        return node.inputs

    pending = list(reversed(outputs))
    while pending:
        variable = pending[-1]
        if variable in scalars:
            pending.pop()
        elif variable.dtype.startswith("complex"):
            raise NotElementwiseError("complex")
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
                # As in PyMC, a failed check of a parameter is a log-density of minus infinity.
                failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
                for condition in given[1:]:
                    scalars[variable] = pt.switch(condition, scalars[variable], np.float64(failed))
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
