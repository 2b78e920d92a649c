"""Translate ("lower") a graph of tensors into a scalar program for one of their elements.

The element's index is traced from the outputs back to the leaves. Sums and matrix products are
unrolled, and an indexing operation becomes a different index into its source.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.dist_math import SplineWrapper
from pytensor.compile.ops import ViewOp
from pytensor.gradient import DisconnectedGrad, ZeroGrad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pfield.chain.stage import Tensor
from pfield.engine.compiler.program import Builder, Operand, Program, UnsupportedGraphError
from pfield.fields.spline import Interpolation, Polyline

# A larger graph is left to PyTensor, since each element takes some microseconds to lower.
_MOST_ELEMENTS = 60_000

_RENAMED = {
    "true_divide": "divide",
    "absolute": "abs",
    "around": "rint",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_ON_FLAGS = {"add": "logical_or", "multiply": "logical_and"}
_UNCHANGED = ViewOp | SpecifyShape | Alloc | ScalarFromTensor | TensorFromScalar | CheckAndRaise
# Prefixes of the class names of the operations that only rearrange elements.
_MOVING = ("Subtensor", "AdvancedSubtensor", "Reshape", "Join", "MakeVector")

# The PyTensor operation for each name, from which derivatives are taken. Lowering adds any others
# that it meets.
SCALAR_OPS: dict[str, Any] = {
    _RENAMED.get(op.nfunc_spec[0], op.nfunc_spec[0]): op
    for op in vars(ps).values()
    if isinstance(op, ps.ScalarOp) and getattr(op, "nfunc_spec", None)
}


@dataclass(frozen=True, eq=False)
class ByRow:
    """An index that differs between rows: an `axis` of the readings, or an explicit `array`."""

    axis: int | None = None
    array: np.ndarray | None = None


Index = tuple[int | ByRow, ...]
# A rule is a generator. It yields each element that it needs, is sent that element's operand, and
# finally returns the operand of its result.
Rule = Generator[tuple[Tensor, Index], Operand, Operand]


def moves_elements(node: Tensor) -> bool:
    return type(node.op).__name__.startswith(_MOVING)


def is_product(node: Tensor) -> bool:
    return isinstance(getattr(node.op, "core_op", node.op), Dot)


def is_shape(variable: Tensor) -> bool:
    return isinstance(getattr(variable.owner, "op", None), Shape | Shape_i)


def _as_interpolation(op: SplineWrapper) -> Interpolation:
    """The density of PyMC's `Interpolated` distribution, which joins its points by lines."""
    points, values = op.spline.get_knots(), op.spline.get_coeffs()
    if len(points) != len(values):
        raise UnsupportedGraphError("a spline of higher degree")
    return Interpolation(Polyline(points, values), (0,), "density")


class Lowering:
    """Lowers graphs of scalars. A subclass that knows the data can lower any tensors."""

    def __init__(self, builder: Builder, known: Mapping[Tensor, Operand]) -> None:
        self.builder = builder
        self._elements: dict[tuple[Tensor, Index], Operand] = {(v, ()): o for v, o in known.items()}

    def leaf(self, variable: Tensor, index: Index) -> Operand | None:
        """The operand of an input or a constant; None if the element is computed from others."""
        is_number = isinstance(variable, Constant) and np.size(variable.data) == 1
        return float(np.asarray(variable.data).item()) if is_number else None

    def shape(self, variable: Tensor) -> tuple[int, ...]:
        if None in (shape := variable.type.shape):
            raise UnsupportedGraphError("shape")
        return shape

    def moved(self, node: Tensor, index: Index) -> Rule:
        raise UnsupportedGraphError(str(node.op))

    def __call__(self, variable: Tensor, index: Index = ()) -> Operand:
        # Use a stack of generators, because a long formula would exceed Python's recursion limit.
        stack: list[tuple[tuple[Tensor, Index], Rule]] = []
        wanted = variable, index
        while True:
            variable, index = wanted
            is_single = getattr(variable.type, "broadcastable", ())
            entries = zip(is_single, index[len(index) - len(is_single) :], strict=True)
            key = variable, tuple(0 if single else entry for single, entry in entries)
            if (found := self._elements.get(key)) is None:
                stack.append((key, self._element(*key)))
            while True:
                if not stack:
                    assert found is not None
                    return found
                try:
                    wanted = stack[-1][1].send(found)  # type: ignore[arg-type]
                    break
                except StopIteration as stop:
                    self._elements[stack.pop()[0]] = found = stop.value
            if len(self._elements) > _MOST_ELEMENTS:
                raise UnsupportedGraphError("size")

    def _element(self, variable: Tensor, index: Index) -> Rule:
        if variable.dtype.startswith("complex"):
            raise UnsupportedGraphError("complex")
        if (leaf := self.leaf(variable, index)) is not None:
            return leaf
        if (node := variable.owner) is None or len(node.outputs) > 1:
            raise UnsupportedGraphError(str(variable))
        op, first = node.op, node.inputs[0]
        if isinstance(op, Elemwise):
            arguments = []
            for given in node.inputs[isinstance(op.scalar_op, ps.Second) :]:
                arguments.append((yield given, index))
            return self._scalar(op.scalar_op, variable.dtype, arguments)
        op = _as_interpolation(op) if isinstance(op, SplineWrapper) else op
        if isinstance(op, Interpolation):
            coordinates = []
            for given in node.inputs:
                coordinates.append((yield given, index))
            return self.builder.emit("lookup", op, *coordinates)
        if isinstance(op, DimShuffle):
            places = dict(zip(op.new_order, index, strict=True))
            return (yield first, tuple(places.get(axis, 0) for axis in range(first.ndim)))
        if isinstance(op, _UNCHANGED):
            return (yield from self._checked(node, index))
        if isinstance(op, CAReduce):
            return (yield from self._reduced(node, index))
        if is_product(node) and first.ndim == node.inputs[1].ndim > 1:
            total: Operand = 0.0
            for k in range(self.shape(first)[-1]):
                left = yield first, (*index[:-1], k)
                right = yield node.inputs[1], (*index[:-2], k, index[-1])
                total = self.builder.emit("add", total, self.builder.emit("multiply", left, right))
            return total
        if moves_elements(node):
            return (yield from self.moved(node, index))
        raise UnsupportedGraphError(str(op))

    def _checked(self, node: Tensor, index: Index) -> Rule:
        value = yield node.inputs[0], index
        if isinstance(node.op, DisconnectedGrad | ZeroGrad):
            return self.builder.emit("frozen", value)
        # As in PyMC, a failed check of a parameter is a log-density of minus infinity.
        failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
        for condition in node.inputs[1:] if isinstance(node.op, CheckAndRaise) else ():
            if not self.is_about_shapes(condition):
                value = self.builder.emit("where", (yield condition, ()), value, failed)
        return value

    def is_about_shapes(self, condition: Tensor) -> bool:
        return any(map(is_shape, ancestors([condition])))

    def _reduced(self, node: Tensor, index: Index) -> Rule:
        [source], terms = node.inputs, []
        axes = range(source.ndim) if node.op.axis is None else node.op.axis
        axes = sorted(axis % source.ndim for axis in axes)
        sizes = [self.shape(source)[axis] for axis in axes]
        if not 0 < np.prod(sizes) < _MOST_ELEMENTS:
            raise UnsupportedGraphError("size")
        for place in np.ndindex(*sizes):
            whole = list(index)
            for axis, entry in zip(axes, place, strict=True):
                whole.insert(axis, entry)
            terms.append((yield source, tuple(whole)))
        if (dtype := node.outputs[0].dtype) == "bool" != source.dtype:
            terms = [self.builder.emit("not_equal", term, 0.0) for term in terms]
        return self._scalar(node.op.scalar_op, dtype, terms)

    def _scalar(self, op: Any, dtype: str, arguments: list[Operand]) -> Operand:
        emit: Callable[..., Operand] = self.builder.emit
        match type(op).__name__:
            case "Identity" | "Second":
                return arguments[0]
            case "Cast" if dtype == "bool":
                return emit("not_equal", arguments[0], 0.0)
            case "Cast":
                return arguments[0] if dtype.startswith("float") else emit("trunc", arguments[0])
            case "Clip":
                return emit("minimum", emit("maximum", *arguments[:2]), arguments[2])
            case "Softplus":
                return emit("logaddexp", 0.0, arguments[0])
            case "Log1mexp":
                return emit("log", emit("negative", emit("expm1", arguments[0])))
            case "TriGamma":
                return emit("trigamma", arguments[0])
        if getattr(op, "nfunc_spec", None) is None:
            raise UnsupportedGraphError(str(op))
        name, arity, _ = op.nfunc_spec
        name = _RENAMED.get(name, name)
        if name.startswith("logical") and dtype != "bool":
            raise UnsupportedGraphError("the bits of an integer")
        SCALAR_OPS.setdefault(name, op)
        name = _ON_FLAGS.get(name, name) if dtype == "bool" else name
        return reduce(partial(emit, name), arguments) if arity == 2 else emit(name, *arguments)


def scalar_program(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
    builder = Builder()
    names = builder.inputs(len(inputs))
    lowering = Lowering(builder, dict(zip(inputs, names, strict=True)))
    return builder.program(names, [lowering(output) for output in outputs])
