"""Automatic differentiation of programs.

`jacobian` uses forward mode and skips zeros, `gradient` uses reverse mode, and a Hessian is the
Jacobian of a gradient. The simplest operations have their derivatives here, and PyTensor supplies
the rest.

The products in the chain rule use the operation `times`, for which zero times anything is zero. So
a derivative cannot be made NaN by a branch that is not taken, or by a term that has gone flat, such
as exp(-k / x) at x = 0.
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
# Operations whose derivative is zero wherever it exists, or is treated as zero.
_ZERO_DERIVATIVE = {"frozen", "less", "less_equal", "equal", "logical_and", "logical_or", "isnan"}
_ZERO_DERIVATIVE |= {"floor", "floor_divide", "trunc", "rint", "sign"}


@cache
def _pytensor_derivative(name: str, arity: int, which: int) -> Program:
    """A program for an operation's derivative with respect to its argument number `which`."""
    inputs = [pt.dscalar() for _ in range(arity)]
    try:
        return scalar_program(inputs, [grad(Elemwise(SCALAR_OPS[name])(*inputs), inputs[which])])
    except (KeyError, *NO_DERIVATIVE):
        raise UnsupportedGraphError(f"the derivative of {name}") from None


def _partial(builder: Builder, result: str, which: int) -> Operand:
    """The derivative of the step that computes `result`, by its argument number `which`."""
    emit, (name, arguments) = builder.emit, builder.operations[result]
    match name:
        case "add" | "subtract":
            return -1.0 if name == "subtract" and which == 1 else 1.0
        case "multiply" | "times":
            return arguments[1 - which]
        case "divide":
            inverse = emit("reciprocal", arguments[1])
            return emit("times", emit("negative", result), inverse) if which else inverse
        case "where":
            return emit("where", arguments[0], float(which == 1), float(which == 2))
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
            subtracted = emit("add", over_x, emit("multiply", emit("sign", x), result))
            return emit("subtract", emit("scipy.special.i0e", x), subtracted)
        case "lookup":
            operation: Any = arguments[0]
            return emit("lookup", operation.differentiated(which - 1), *arguments[1:])
        case "logaddexp":
            gap = emit("subtract", arguments[which], arguments[1 - which])
            return emit("scipy.special.expit", gap)
    return builder.include(_pytensor_derivative(name, len(arguments), which), arguments)[0]


def _dependencies(
    builder: Builder, outputs: Sequence[Operand], inputs: Sequence[str]
) -> list[tuple[str, Operand, Operand]]:
    """List (result, argument, d result / d argument) for the steps from `inputs` to `outputs`.

    The list is in the order of the steps. It omits dependencies whose derivative is always zero.
    """

    def varying_arguments(result: str) -> Iterator[tuple[int, Operand]]:
        name, arguments = builder.operations[result]
        if name in _ZERO_DERIVATIVE:
            return
        for which, argument in enumerate(arguments):
            is_condition = name == "where" and which == 0
            if argument in varying and not is_condition:
                yield which, argument

    varying: set[Operand] = set(inputs)
    for result in builder.operations:
        if any(varying_arguments(result)):
            varying.add(result)
    needed, edges = set(outputs), []
    for result in reversed(list(builder.operations)):
        if result not in needed:
            continue
        for which, argument in varying_arguments(result):
            needed.add(argument)
            edges.append((result, argument, _partial(builder, result, which)))
    return edges[::-1]


def jacobian(
    builder: Builder, outputs: Sequence[Operand], inputs: Sequence[str]
) -> list[list[Operand]]:
    """Add steps that compute the Jacobian, and return its entries, indexed as [output][input]."""
    # For each operand, its nonzero derivatives, keyed by the index of the input.
    tangents: dict[Operand, dict[int, Operand]] = {name: {n: 1.0} for n, name in enumerate(inputs)}
    for result, argument, partial in _dependencies(builder, outputs, inputs):
        total = tangents.setdefault(result, {})
        for n, tangent in tangents[argument].items():
            term = tangent if partial == 1.0 else builder.emit("times", partial, tangent)
            total[n] = builder.emit("add", total[n], term) if n in total else term
    return [[tangents.get(o, {}).get(n, 0.0) for n in range(len(inputs))] for o in outputs]


def gradient(
    builder: Builder, outputs: Sequence[Operand], weights: Sequence[Operand], inputs: Sequence[str]
) -> list[Operand]:
    """Add steps for the gradient of sum(weights * outputs), and return one result per input.

    The weights are treated as constants.
    """
    emit, adjoints = builder.emit, dict[Operand, Operand]()
    for output, weight in zip(outputs, weights, strict=True):
        adjoints[output] = emit("add", adjoints.get(output, 0.0), weight)
    for result, argument, partial in reversed(_dependencies(builder, outputs, inputs)):
        term = emit("times", adjoints[result], partial)
        adjoints[argument] = emit("add", adjoints.get(argument, 0.0), term)
    return [adjoints.get(name, 0.0) for name in inputs]


@lru_cache(maxsize=256)
def with_derivatives(program: Program, by_inputs: tuple[int, ...], order: int) -> Program:
    """Extend a program that has one output, so that it also gives that output's derivatives.

    They are taken with respect to the inputs whose indices are `by_inputs`. The new outputs are the
    value, then the gradient if `order` is at least 1, then the Hessian, row by row, if it is 2.
    """
    builder = Builder()
    inputs = builder.inputs(len(program.inputs))
    outputs, varying = builder.include(program, inputs), [inputs[index] for index in by_inputs]
    scores = gradient(builder, outputs, [1.0], varying) if order else []
    second = jacobian(builder, scores, varying) if order == 2 else []
    hessian = [second[min(i, j)][max(i, j)] for i, j in np.ndindex(len(second), len(second))]
    return builder.program(inputs, [*outputs, *scores, *hessian]).thawed()
