"""Automatic differentiation of programs: sparse forward mode, over reverse mode for a Hessian.

The simplest operations have their derivatives here, and PyTensor supplies the rest. The chain rule
multiplies with `times`, for which zero times anything is zero. A branch that is not taken, or a
saturated term such as exp(-k / x) at x = 0, therefore cannot make a derivative NaN.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import Elemwise

from pfield.engine.compiler.lowering import SCALAR_OPS, scalar_program
from pfield.engine.compiler.program import Builder, Operand, Program, UnsupportedGraphError

# What PyTensor raises for an operation that it cannot differentiate.
NO_DERIVATIVE = (NotImplementedError, MethodNotDefined, TypeError)
_FLAT = {"frozen", "less", "less_equal", "equal", "logical_and", "logical_or", "isnan"}
_FLAT |= {"floor", "floor_divide", "trunc", "rint", "sign"}


@cache
def _rule(name: str, arity: int, place: int) -> Program:
    inputs = [pt.dscalar() for _ in range(arity)]
    try:
        return scalar_program(inputs, [grad(Elemwise(SCALAR_OPS[name])(*inputs), inputs[place])])
    except (KeyError, *NO_DERIVATIVE):
        raise UnsupportedGraphError(f"the derivative of {name}") from None


def _partial(builder: Builder, result: str, place: int) -> Operand:
    """The partial derivative of a step with respect to its argument number `place`."""
    emit, (name, arguments) = builder.emit, builder.operations[result]
    match name:
        case "add" | "subtract":
            return -1.0 if place and name == "subtract" else 1.0
        case "multiply" | "times":
            return arguments[1 - place]
        case "divide":
            inverse = emit("reciprocal", arguments[1])
            return emit("times", emit("negative", result), inverse) if place else inverse
        case "where":
            return emit("where", arguments[0], float(place == 1), float(place == 2))
        case "abs":
            return emit("where", emit("less", arguments[0], 0.0), -1.0, emit("less", 0.0, result))
        case "exp":
            return result
        case "log":
            return emit("reciprocal", arguments[0])
        case "sqrt":
            return emit("divide", 0.5, result)
        case "scipy.special.i1e":  # PyMC's Rice density needs it. See DLMF 10.29.2.
            [x] = arguments
            over_x = emit("where", emit("equal", x, 0.0), 0.5, emit("divide", result, x))
            lost = emit("add", over_x, emit("multiply", emit("sign", x), result))
            return emit("subtract", emit("scipy.special.i0e", x), lost)
        case "lookup":
            operation: Any = arguments[0]
            return emit("lookup", operation.differentiated(place - 1), *arguments[1:])
        case "logaddexp":
            gap = emit("subtract", arguments[place], arguments[1 - place])
            return emit("scipy.special.expit", gap)
    return builder.include(_rule(name, len(arguments), place), arguments)[0]


def _edges(
    builder: Builder, outputs: Sequence[Operand], inputs: Sequence[str]
) -> list[tuple[str, Operand, Operand]]:
    """List (result, argument, partial derivative) for each dependency, in the order of steps."""

    def smooth(result: str) -> Iterator[tuple[int, Operand]]:
        name, arguments = builder.operations[result]
        for place, argument in enumerate(() if name in _FLAT else arguments):
            if argument in moving and (name, place) != ("where", 0):
                yield place, argument

    moving: set[Operand] = set(inputs)
    for result in builder.operations:
        if any(smooth(result)):
            moving.add(result)
    needed, edges = set(outputs), []
    for result in reversed(list(builder.operations)):
        for place, argument in smooth(result) if result in needed else ():
            needed.add(argument)
            edges.append((result, argument, _partial(builder, result, place)))
    return edges[::-1]


def jacobian(
    builder: Builder, outputs: Sequence[Operand], inputs: Sequence[str]
) -> list[list[Operand]]:
    """The derivative of each output with respect to each input, indexed in that order."""
    tangents: dict[Operand, dict[int, Operand]] = {name: {n: 1.0} for n, name in enumerate(inputs)}
    for result, argument, partial in _edges(builder, outputs, inputs):
        total = tangents.setdefault(result, {})
        for n, tangent in tangents[argument].items():
            term = tangent if partial == 1.0 else builder.emit("times", partial, tangent)
            total[n] = builder.emit("add", total[n], term) if n in total else term
    return [[tangents.get(o, {}).get(n, 0.0) for n in range(len(inputs))] for o in outputs]


def gradient(
    builder: Builder, outputs: Sequence[Operand], weights: Sequence[Operand], inputs: Sequence[str]
) -> list[Operand]:
    """The gradient of the weighted sum of the outputs."""
    emit, adjoints = builder.emit, dict[Operand, Operand]()
    for output, weight in zip(outputs, weights, strict=True):
        adjoints[output] = emit("add", adjoints.get(output, 0.0), weight)
    for result, argument, partial in reversed(_edges(builder, outputs, inputs)):
        term = emit("times", adjoints[result], partial)
        adjoints[argument] = emit("add", adjoints.get(argument, 0.0), term)
    return [adjoints.get(name, 0.0) for name in inputs]


@lru_cache(maxsize=256)
def with_derivatives(program: Program, places: tuple[int, ...], order: int) -> Program:
    """Append to a program's single output its gradient and, at order 2, its Hessian.

    The derivatives are with respect to the inputs at `places`. The Hessian is listed row by row.
    """
    builder = Builder()
    inputs = builder.inputs(len(program.inputs))
    outputs, varying = builder.include(program, inputs), [inputs[place] for place in places]
    scores = gradient(builder, outputs, [1.0], varying) if order else []
    second = jacobian(builder, scores, varying) if order == 2 else []
    hessian = [second[min(i, j)][max(i, j)] for i, j in np.ndindex(len(second), len(second))]
    return builder.program(inputs, [*outputs, *scores, *hessian]).thawed()
