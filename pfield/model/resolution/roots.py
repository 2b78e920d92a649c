"""Give roots and powers a derivative at zero, so that a source on a sensor has a gradient."""

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pfield.chain.stage import Tensor


def literal_value(variable: Tensor) -> float | None:
    """The value of a constant that is a single number, even if broadcast. Otherwise None."""
    while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    is_literal = isinstance(variable, Constant) and variable.data.size == 1
    return float(variable.data.item()) if is_literal else None


def _is_root(node: Tensor) -> bool:
    """Whether a node is a square root, or a constant power between 0 and 2 other than 1.

    The first or the second derivative of such a power is infinite at zero.
    """
    if not isinstance(node.op, Elemwise):
        return False
    if isinstance(node.op.scalar_op, ps.Pow):
        exponent = literal_value(node.inputs[1])
        return exponent is not None and 0 < exponent < 2 and exponent != 1
    return isinstance(node.op.scalar_op, ps.Sqrt)


def _is_variable_power(node: Tensor) -> bool:
    """Whether a node is a power in which neither the base nor the exponent is a constant number."""
    is_power = isinstance(getattr(node.op, "scalar_op", None), ps.Pow)
    return is_power and all(literal_value(operand) is None for operand in node.inputs)


def with_smooth_roots(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Rewrite a graph so that the derivative of a root is zero where its argument is zero.

    The values do not change. A distance has no derivative when the source is exactly on the sensor,
    and zero is the mean of its directional derivatives there.
    """
    replaced: dict[Tensor, Tensor] = {}
    for node in toposort(outputs, blockers=inputs):
        operands = [replaced.get(operand, operand) for operand in node.inputs]
        if _is_root(node):
            at_zero = pt.eq(operands[0], 0)
            root = node.op(pt.switch(at_zero, 1.0, operands[0]), *operands[1:])
            replaced[node.outputs[0]] = pt.switch(at_zero, 0.0, root)
        elif _is_variable_power(node):
            base, exponent = operands
            at_zero = pt.eq(base, 0) & (exponent > 0) & pt.neq(exponent, 1)
            power = node.op(pt.switch(at_zero, 1, base), exponent)
            replaced[node.outputs[0]] = pt.switch(at_zero, 0, power)
        elif any(operand in replaced for operand in node.inputs):
            rebuilt = node.clone_with_new_inputs(operands, strict=False)
            replaced.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return [replaced.get(output, output) for output in outputs]
