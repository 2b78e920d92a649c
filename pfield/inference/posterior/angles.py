"""Derived quantities that are periodic, such as a bearing in degrees."""

import math

import numpy as np
import pytensor.scalar.basic as ps
from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import DimShuffle

from pfield.chain.stage import Tensor
from pfield.model.resolution.roots import literal_value

# The factors of PyTensor's operations that convert between degrees and radians. Only older versions
# have these operations, and newer ones write them as products.
_CONVERSIONS = {"Rad2Deg": 180 / math.pi, "Deg2Rad": math.pi / 180}


def period_of(tensor: Tensor) -> float | None:
    """The period of an expression that is a remainder or an arctan2, and otherwise None.

    The remainder or the arctan2 may have been shifted, or multiplied or divided by a constant.
    """
    if tensor.owner is None:
        return None
    op, inputs = getattr(tensor.owner.op, "scalar_op", tensor.owner.op), tensor.owner.inputs
    if isinstance(op, ps.ArcTan2):
        return 2 * math.pi
    if isinstance(op, ps.Mod):
        return abs(literal_value(inputs[1]) or 0) or None
    if isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Cast | ps.Identity | DimShuffle | ViewOp):
        periods = {period for operand in inputs if (period := period_of(operand)) is not None}
        return periods.pop() if len(periods) == 1 else None
    if not isinstance(op, ps.ScalarOp):
        return None
    # All that is left is a scaling, in which every operand but one is a constant.
    factors = [literal_value(operand) for operand in inputs]
    if factors.count(None) != 1:
        return None
    if isinstance(op, ps.Mul):
        scale = math.prod(factor for factor in factors if factor is not None)
    elif isinstance(op, ps.TrueDiv) and factors[1]:
        scale = 1 / factors[1]
    elif type(op).__name__ in _CONVERSIONS:
        scale = _CONVERSIONS[type(op).__name__]
    else:
        return None
    return abs(scale * (period_of(inputs[factors.index(None)]) or 0)) or None


def unwrapped(values: np.ndarray, centre: np.ndarray, period: float | None) -> np.ndarray:
    """Shift values by whole periods to lie near the centre, so that they can be averaged."""
    return values if period is None else values - period * np.round((values - centre) / period)
