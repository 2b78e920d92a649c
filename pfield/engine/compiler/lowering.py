"""Translate ("lower") a graph of tensors into a scalar program that computes one element.

The translation starts from one element of an output, and works backwards to find which elements of
the inputs it needs. Sums and matrix products are written out term by term, and an indexing
operation becomes a different index into its source.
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

# A graph that needs more scalar elements than this is left to PyTensor, because translating each
# one takes some microseconds.
_MOST_ELEMENTS = 60_000

# Maps the NumPy name that PyTensor gives an operation to its name in a program, where they differ.
_RENAMED = {
    "true_divide": "divide",
    "absolute": "abs",
    "around": "rint",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
# What a sum and a product mean when their result is boolean.
_ON_BOOLEANS = {"add": "logical_or", "multiply": "logical_and"}
# Operations that return their first input's elements unchanged. They may broadcast or check them.
_PASS_THROUGH = ViewOp | SpecifyShape | Alloc | ScalarFromTensor | TensorFromScalar | CheckAndRaise
# Prefixes of the class names of the operations that only rearrange elements.
_REARRANGING = ("Subtensor", "AdvancedSubtensor", "Reshape", "Join", "MakeVector")

# The PyTensor operation behind each operation's name, so that PyTensor can be asked for its
# derivative. Translating a graph adds any operation that is not yet listed.
SCALAR_OPS: dict[str, Any] = {
    _RENAMED.get(op.nfunc_spec[0], op.nfunc_spec[0]): op
    for op in vars(ps).values()
    if isinstance(op, ps.ScalarOp) and getattr(op, "nfunc_spec", None)
}


@dataclass(frozen=True, eq=False)
class ByRow:
    """An index that differs from row to row.

    If `axis` is given, each row uses its own index along that axis of the array of readings. Axes
    are counted from the end, so `axis` is negative. Otherwise `array` lists the index for each row.
    """

    axis: int | None = None
    array: np.ndarray | None = None


# Identifies one element of a tensor, with an entry for each axis.
Index = tuple[int | ByRow, ...]
# A generator that translates one element. It yields (tensor, index) for each element that it needs,
# is sent the operand that holds that element, and finally returns the operand of its own result.
Rule = Generator[tuple[Tensor, Index], Operand, Operand]


def moves_elements(node: Tensor) -> bool:
    """Whether a node only indexes, reshapes or joins arrays."""
    return type(node.op).__name__.startswith(_REARRANGING)


def is_product(node: Tensor) -> bool:
    """Whether a node is a matrix product."""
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
    """Translates elements of tensors into steps of the program in `builder`.

    `known` maps the scalar tensors that are inputs to their operands. This class needs no data, and
    so cannot translate indexing or unknown shapes. The subclass in `tracing` can.
    """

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
        """Translate an element of a node that indexes, reshapes or joins arrays."""
        raise UnsupportedGraphError(str(node.op))

    def __call__(self, variable: Tensor, index: Index = ()) -> Operand:
        """The operand that holds `variable[index]`, after adding the steps that compute it."""
        # Use a stack of generators, because a long formula would exceed Python's recursion limit.
        stack: list[tuple[tuple[Tensor, Index], Rule]] = []
        wanted = variable, index
        while True:
            variable, index = wanted
            # Broadcast as NumPy does: drop the index's extra leading entries, and use 0 along any
            # axis of length one.
            is_broadcast = getattr(variable.type, "broadcastable", ())
            entries = zip(is_broadcast, index[len(index) - len(is_broadcast) :], strict=True)
            key = variable, tuple(0 if broadcast else entry for broadcast, entry in entries)
            if (operand := self._elements.get(key)) is None:
                stack.append((key, self._element(*key)))
            # Resume the waiting generators, until one asks for another element or all are done.
            while True:
                if not stack:
                    assert operand is not None
                    return operand
                try:
                    wanted = stack[-1][1].send(operand)  # type: ignore[arg-type]
                    break
                except StopIteration as stop:
                    self._elements[stack.pop()[0]] = operand = stop.value
            if len(self._elements) > _MOST_ELEMENTS:
                raise UnsupportedGraphError("size")

    def _element(self, variable: Tensor, index: Index) -> Rule:
        """Translate `variable[index]`, according to the kind of operation that computes it."""
        if variable.dtype.startswith("complex"):
            raise UnsupportedGraphError("complex")
        if (leaf := self.leaf(variable, index)) is not None:
            return leaf
        if (node := variable.owner) is None or len(node.outputs) > 1:
            raise UnsupportedGraphError(str(variable))
        op, first = node.op, node.inputs[0]
        if isinstance(op, Elemwise):
            # `Second` returns its second input, and uses the first only for its shape.
            used = node.inputs[1:] if isinstance(op.scalar_op, ps.Second) else node.inputs
            arguments = []
            for tensor in used:
                arguments.append((yield tensor, index))
            return self._scalar(op.scalar_op, variable.dtype, arguments)
        op = _as_interpolation(op) if isinstance(op, SplineWrapper) else op
        if isinstance(op, Interpolation):
            coordinates = []
            for tensor in node.inputs:
                coordinates.append((yield tensor, index))
            return self.builder.emit("lookup", op, *coordinates)
        if isinstance(op, DimShuffle):
            entry_of_axis = dict(zip(op.new_order, index, strict=True))
            return (yield first, tuple(entry_of_axis.get(axis, 0) for axis in range(first.ndim)))
        if isinstance(op, _PASS_THROUGH):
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
        """Translate a node that passes its input on, but may check it or stop its gradient."""
        value = yield node.inputs[0], index
        if isinstance(node.op, DisconnectedGrad | ZeroGrad):
            return self.builder.emit("frozen", value)
        if not isinstance(node.op, CheckAndRaise):
            return value
        # As in PyMC, a failed check of a parameter is a log-density of minus infinity.
        failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
        for condition in node.inputs[1:]:
            if not self.is_about_shapes(condition):
                value = self.builder.emit("where", (yield condition, ()), value, failed)
        return value

    def is_about_shapes(self, condition: Tensor) -> bool:
        """Whether an assertion involves an array's shape. The program leaves such checks out."""
        return any(map(is_shape, ancestors([condition])))

    def _reduced(self, node: Tensor, index: Index) -> Rule:
        """Translate an element of a sum, maximum or other reduction, term by term."""
        [source], terms = node.inputs, []
        axes = range(source.ndim) if node.op.axis is None else node.op.axis
        axes = sorted(axis % source.ndim for axis in axes)
        sizes = [self.shape(source)[axis] for axis in axes]
        if not 0 < np.prod(sizes) < _MOST_ELEMENTS:
            raise UnsupportedGraphError("size")
        for reduced_index in np.ndindex(*sizes):
            source_index = list(index)
            for axis, entry in zip(axes, reduced_index, strict=True):
                source_index.insert(axis, entry)
            terms.append((yield source, tuple(source_index)))
        dtype = node.outputs[0].dtype
        if dtype == "bool" and source.dtype != "bool":
            terms = [self.builder.emit("not_equal", term, 0.0) for term in terms]
        return self._scalar(node.op.scalar_op, dtype, terms)

    def _scalar(self, op: Any, dtype: str, arguments: list[Operand]) -> Operand:
        """Add the steps for PyTensor's scalar operation `op`, whose result is of `dtype`."""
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
        name = _ON_BOOLEANS.get(name, name) if dtype == "bool" else name
        return reduce(partial(emit, name), arguments) if arity == 2 else emit(name, *arguments)


def scalar_program(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Program:
    """Translate a graph whose inputs and outputs are all scalars into a program."""
    builder = Builder()
    names = builder.inputs(len(inputs))
    lowering = Lowering(builder, dict(zip(inputs, names, strict=True)))
    return builder.program(names, [lowering(output) for output in outputs])
