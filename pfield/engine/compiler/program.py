"""Straight-line programs over scalars, in static single assignment form.

Operations have NumPy's names, and a flag is the number 0 or 1. pfield adds four operations:

- `times` is a product that is zero if either factor is, even when the other is infinite or NaN.
- `frozen` is its argument, treated as a constant when derivatives are taken.
- `lookup` evaluates a spline. Its first argument is the `Interpolation`, and not a number.
- `take` reads a `Table`, which is its first argument, at an index plus a whole-number offset.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pfield.evaluate import numpy_function
from pfield.fields.spline import take

# The name of an input or of an earlier result, or a constant.
Operand = str | float
Operation = tuple[str, tuple[Operand, ...]]

_ADDED: dict[str, Callable[..., Any]] = {
    "trigamma": partial(scipy.special.zeta, 2),
    "times": lambda a, b: a * b if a and b else 0.0,
    "frozen": lambda a: a,
    "lookup": lambda operation, *coordinates: operation.compute(*coordinates),
    "take": take,
}


class UnsupportedGraphError(Exception):
    """The graph mixes sensors, is too large, or has an operation that no program here can run."""


@cache
def function_of(name: str) -> Callable[..., Any]:
    return _ADDED.get(name) or numpy_function(name)


def _is_exact(factor: float) -> bool:
    # Whether the factor is a power of two of moderate size, by which multiplication is exact.
    return 1e-30 < abs(factor) < 1e30 and abs(math.frexp(factor)[0]) == 0.5


class Program(NamedTuple):
    """Each step is a result, an operation and its arguments."""

    inputs: tuple[str, ...]
    steps: tuple[tuple[str, str, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    def between(self, inputs: Sequence[str], outputs: Sequence[Operand]) -> "Program":
        """Only the steps that lead to these outputs. An input may be the result of a step."""
        given, needed, steps = set(inputs), set(outputs), []
        for step in reversed(self.steps):
            if step[0] in needed and step[0] not in given:
                steps.append(step)
                needed.update(step[2])
        return Program(tuple(inputs), tuple(reversed(steps)), tuple(outputs))

    def thawed(self) -> "Program":
        """Remove the `frozen` steps, which are not needed once derivatives have been taken."""
        builder = Builder()
        inputs = builder.inputs(len(self.inputs))
        return builder.program(inputs, builder.include(self, inputs, thaw=True))


class Builder:
    """Collects steps. It merges repeated work, and folds constants."""

    def __init__(self) -> None:
        self.operations: dict[str, Operation] = {}
        self._results: dict[Operation, str] = {}
        self._input_count = 0

    def inputs(self, count: int) -> list[str]:
        self._input_count += count
        return [f"a{n}" for n in range(self._input_count - count, self._input_count)]

    def program(self, inputs: Sequence[str], outputs: Sequence[Operand]) -> Program:
        steps = tuple((result, *operation) for result, operation in self.operations.items())
        return Program((), steps, ()).between(inputs, outputs)

    def include(
        self, program: Program, arguments: Sequence[Operand], *, thaw: bool = False
    ) -> list[Operand]:
        """The outputs of another program, at these arguments."""
        values: dict[Operand, Operand] = dict(zip(program.inputs, arguments, strict=True))
        for result, name, operands in program.steps:
            given = [values.get(operand, operand) for operand in operands]
            values[result] = given[0] if thaw and name == "frozen" else self.emit(name, *given)
        return [values.get(output, output) for output in program.outputs]

    def dot(self, left: Sequence[Operand], right: Sequence[Operand]) -> Operand:
        total: Operand = 0.0
        for a, b in zip(left, right, strict=True):
            total = self.emit("add", total, self.emit("times", a, b))
        return total

    def emit(self, name: str, *arguments: Any) -> Operand:
        if str not in map(type, arguments):
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return float(function_of(name)(*arguments))
        if name in ("add", "multiply", "times", "logical_and", "logical_or"):
            a, b = arguments
            if not isinstance(a, str) or (isinstance(b, str) and b < a):
                arguments = b, a
        if (result := self._results.get((name, arguments))) is not None:
            return result
        if (simpler := self._simplified(name, arguments)) is not None:
            return simpler
        self._results[name, arguments] = result = f"v{len(self._results)}"
        self.operations[result] = name, arguments
        return result

    def _factors(self, operand: Any) -> tuple[Any, float]:
        match self.operations.get(operand):
            case "multiply", [x, float(factor)] if 1e-30 < abs(factor) < 1e30:
                return x, factor
        return operand, 1.0

    def _is_flag(self, operand: str) -> bool:
        return self.operations.get(operand, ("",))[0] in ("less", "less_equal", "equal")

    def _simplified(self, name: str, arguments: tuple[Operand, ...]) -> Operand | None:
        emit = self.emit
        match name, arguments:
            case ("multiply" | "times" | "logical_and", [_, 0.0]) | ("divide", [0.0, _]):
                return 0.0
            case "multiply" | "times" | "divide" | "power" | "logical_and", [x, 1.0]:
                return x
            case "add" | "subtract" | "logical_or", [x, 0.0]:
                return x
            case ("logical_or", [_, 1.0]) | ("power", [_, 0.0]):
                return 1.0
            case "times", [x, float(factor)] if math.isfinite(factor):
                x, inner_factor = self._factors(x)
                return emit("multiply", x, factor * inner_factor)
            # Multiplying by a power of two is exact, so such factors can be merged and moved.
            case "divide", [x, float(divisor)] if _is_exact(divisor):
                return emit("multiply", x, 1 / divisor)
            case "multiply", [x, float(factor)]:
                inner, inner_factor = self._factors(x)
                if (
                    inner_factor != 1
                    and 1e-30 < abs(factor) < 1e30
                    and any(map(_is_exact, (inner_factor, factor)))
                ):
                    return emit("multiply", inner, inner_factor * factor)
            case "times", [str(x), str(y)]:
                # Move constant factors outside the product, where they can be merged.
                (x, first), (y, second) = self._factors(x), self._factors(y)
                if (first, second) != (1.0, 1.0):
                    return emit("multiply", emit("times", x, y), first * second)
            case "add", [x, y] if x == y:
                return emit("times", x, 2.0)
            case "add", [str(x), str(y)]:
                (x, first), (y, second) = self._factors(x), self._factors(y)
                if 1 not in (first, second) and _is_exact(first):
                    return emit(
                        "multiply", emit("add", x, emit("multiply", y, second / first)), first
                    )
            case "subtract", [x, y] if x == y:
                return 0.0
            case "where", [float(condition), yes, no]:
                return yes if condition else no
            case "where", [str(condition), 1.0, 0.0] if self._is_flag(condition):
                return condition
            case "where", [_, yes, no] if yes == no:
                return yes
            case "negative", [x]:
                return emit("multiply", x, -1.0)
            case "logical_not", [x]:
                return emit("subtract", 1.0, x)
            case "logical_xor", [x, y]:
                return emit("not_equal", x, y)
            case "greater" | "greater_equal", [x, y]:
                return emit(name.replace("greater", "less"), y, x)
            case "not_equal", [x, y]:
                return emit("logical_not", emit("equal", x, y))
            case "isinf", [x]:
                return emit("equal", emit("abs", x), math.inf)
            case "ceil", [x]:
                return emit("negative", emit("floor", emit("negative", x)))
            case "square", [x]:
                return emit("multiply", x, x)
            case "reciprocal", [x]:
                return emit("divide", 1.0, x)
            case "scipy.special.expit", [x]:
                return emit("reciprocal", emit("add", 1.0, emit("exp", emit("negative", x))))
            case "log10" | "log2", [x]:
                return emit("multiply", emit("log", x), 1 / math.log(int(name[3:])))
            case "deg2rad" | "rad2deg", [x]:
                return emit("multiply", x, emit(name, 1.0))
            case "power", [x, float(exponent)] if abs(exponent) <= 8 and exponent % 0.5 == 0:
                if exponent < 0:
                    return emit("reciprocal", emit("power", x, -exponent))
                if exponent == 0.5:
                    return emit("sqrt", x)
                return emit("multiply", x, emit("power", x, exponent - 1))
        return None
