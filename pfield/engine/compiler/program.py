"""Programs: lists of scalar operations, with no loops or branches.

Each step applies one operation to constants, inputs or the results of earlier steps, and gives its
result a new name. Compilers call this static single assignment form. For example, the steps of
exp(a0 + 2) are ("v0", "add", ("a0", 2.0)) and ("v1", "exp", ("v0",)).

Operations have NumPy's names, and false and true are the numbers 0 and 1. pfield adds four
operations:

- `times` is a product that is zero if either factor is, even when the other is infinite or NaN.
- `frozen` returns its argument, but is treated as a constant when derivatives are taken.
- `lookup` evaluates a spline. Its first argument is the `Interpolation`, and not a number.
- `take` reads a `FlatArray`, which is its first argument, at an index plus a whole-number offset.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pfield.evaluate import numpy_function
from pfield.fields.spline import take

# An argument of a step: the name of an input or of an earlier result, or else a constant.
Operand = str | float
# The name of an operation, and its arguments.
Operation = tuple[str, tuple[Operand, ...]]

# The Python functions for the operations that NumPy and SciPy do not provide under these names.
_EXTRA_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "trigamma": partial(scipy.special.zeta, 2),
    "times": lambda a, b: a * b if a and b else 0.0,
    "frozen": lambda a: a,
    "lookup": lambda operation, *coordinates: operation.compute(*coordinates),
    "take": take,
}


class UnsupportedGraphError(Exception):
    """Raised if a graph cannot be translated into a program. Callers then use PyTensor itself.

    The graph may make one row depend on other rows, be too large, or use an unknown operation.
    """


@cache
def function_of(name: str) -> Callable[..., Any]:
    """The Python function that carries out the operation called `name`."""
    return _EXTRA_FUNCTIONS.get(name) or numpy_function(name)


def _is_moderate(factor: float) -> bool:
    """Whether a constant is far enough from overflow and underflow to be merged with another."""
    return 1e-30 < abs(factor) < 1e30


def _is_power_of_two(factor: float) -> bool:
    """Whether `factor` is a moderate power of two, so that multiplying by it does not round."""
    return _is_moderate(factor) and abs(math.frexp(factor)[0]) == 0.5


class Program(NamedTuple):
    """A list of scalar operations that computes `outputs` from `inputs`.

    Each of the `steps` is (name of the result, name of the operation, arguments).
    """

    inputs: tuple[str, ...]
    steps: tuple[tuple[str, str, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    def between(self, inputs: Sequence[str], outputs: Sequence[Operand]) -> "Program":
        """The part of this program that computes `outputs` from `inputs`, without unused steps.

        An entry of `inputs` may name the result of a step. That step is then dropped, and the
        caller must supply its value.
        """
        supplied, needed, steps = set(inputs), set(outputs), []
        for step in reversed(self.steps):
            if step[0] in needed and step[0] not in supplied:
                steps.append(step)
                needed.update(step[2])
        return Program(tuple(inputs), tuple(reversed(steps)), tuple(outputs))

    def thawed(self) -> "Program":
        """Remove the `frozen` steps, which are not needed once derivatives have been taken."""
        builder = Builder()
        inputs = builder.inputs(len(self.inputs))
        return builder.program(inputs, builder.include(self, inputs, thaw=True))


class Builder:
    """Builds a program step by step.

    A step that repeats an earlier one is not added again, and a step on constants is computed at
    once.
    """

    def __init__(self) -> None:
        # `operations` maps each result's name to the operation that computes it, and `_results` is
        # the reverse mapping.
        self.operations: dict[str, Operation] = {}
        self._results: dict[Operation, str] = {}
        self._input_count = 0

    def inputs(self, count: int) -> list[str]:
        """Create `count` new inputs, and return their names."""
        self._input_count += count
        return [f"a{n}" for n in range(self._input_count - count, self._input_count)]

    def program(self, inputs: Sequence[str], outputs: Sequence[Operand]) -> Program:
        """The finished program, with only the steps that `outputs` need."""
        steps = tuple((result, *operation) for result, operation in self.operations.items())
        return Program((), steps, ()).between(inputs, outputs)

    def include(
        self, program: Program, arguments: Sequence[Operand], *, thaw: bool = False
    ) -> list[Operand]:
        """Add the steps of `program`, with `arguments` as its inputs, and return its outputs.

        With `thaw`, its `frozen` steps, which serve only to stop derivatives, are left out.
        """
        values: dict[Operand, Operand] = dict(zip(program.inputs, arguments, strict=True))
        for result, name, operands in program.steps:
            renamed = [values.get(operand, operand) for operand in operands]
            values[result] = renamed[0] if thaw and name == "frozen" else self.emit(name, *renamed)
        return [values.get(output, output) for output in program.outputs]

    def dot(self, left: Sequence[Operand], right: Sequence[Operand]) -> Operand:
        """Add the steps for the dot product of two lists of operands, and return the result."""
        total: Operand = 0.0
        for a, b in zip(left, right, strict=True):
            total = self.emit("add", total, self.emit("times", a, b))
        return total

    def emit(self, name: str, *arguments: Any) -> Operand:
        """Add the operation `name` on `arguments`, and return the operand that holds its result."""
        if str not in map(type, arguments):
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return float(function_of(name)(*arguments))
        # Put the arguments of a commutative operation in a fixed order, with any constant last, so
        # that a + b and b + a are recognised as the same step.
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

    def _split_constant(self, operand: Any) -> tuple[Any, float]:
        """Write `operand` as x times a constant, and return both. The constant may be 1."""
        match self.operations.get(operand):
            case "multiply", [x, float(factor)] if _is_moderate(factor):
                return x, factor
        return operand, 1.0

    def _is_comparison(self, operand: str) -> bool:
        return self.operations.get(operand, ("",))[0] in ("less", "less_equal", "equal")

    def _simplified(self, name: str, arguments: tuple[Operand, ...]) -> Operand | None:
        """A simpler equivalent of the operation, or None if it must be added as it is.

        Some rules remove needless work, such as adding zero. Others express an operation that the
        interpreter lacks through those that it has.
        """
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
            # With a finite, nonzero constant, `times` is the same as an ordinary product.
            case "times", [x, float(factor)] if math.isfinite(factor):
                x, inner_factor = self._split_constant(x)
                return emit("multiply", x, factor * inner_factor)
            # Multiplying by a power of two is exact, so such factors can be merged and moved.
            case "divide", [x, float(divisor)] if _is_power_of_two(divisor):
                return emit("multiply", x, 1 / divisor)
            case "multiply", [x, float(factor)]:
                inner, inner_factor = self._split_constant(x)
                if (
                    inner_factor != 1
                    and _is_moderate(factor)
                    and any(map(_is_power_of_two, (inner_factor, factor)))
                ):
                    return emit("multiply", inner, inner_factor * factor)
            case "times", [str(x), str(y)]:
                # Move constant factors outside the product, where they can be merged.
                (x, first), (y, second) = self._split_constant(x), self._split_constant(y)
                if (first, second) != (1.0, 1.0):
                    return emit("multiply", emit("times", x, y), first * second)
            case "add", [x, y] if x == y:
                return emit("times", x, 2.0)
            case "add", [str(x), str(y)]:
                (x, first), (y, second) = self._split_constant(x), self._split_constant(y)
                if 1 not in (first, second) and _is_power_of_two(first):
                    return emit(
                        "multiply", emit("add", x, emit("multiply", y, second / first)), first
                    )
            case "subtract", [x, y] if x == y:
                return 0.0
            case "where", [float(condition), yes, no]:
                return yes if condition else no
            case "where", [str(condition), 1.0, 0.0] if self._is_comparison(condition):
                return condition
            case "where", [_, yes, no] if yes == no:
                return yes
            # The remaining rules replace operations by others that the interpreter has, or runs
            # faster.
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
            # A small whole or half-integer power becomes products and a square root.
            case "power", [x, float(exponent)] if abs(exponent) <= 8 and exponent % 0.5 == 0:
                if exponent < 0:
                    return emit("reciprocal", emit("power", x, -exponent))
                if exponent == 0.5:
                    return emit("sqrt", x)
                return emit("multiply", x, emit("power", x, exponent - 1))
        return None
