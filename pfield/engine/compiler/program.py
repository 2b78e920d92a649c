"""A graph of scalars as a list of instructions, to run on NumPy arrays or to write as source.

PyTensor takes every derivative. Its own compiler would spend seconds on each new field, and
would not keep the sum over sensors in registers.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.special
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pfield.chain.stage import Tensor
from pfield.engine.compiler.scalars import NotElementwiseError, only_relabels

# The name of an input or of an earlier result, or a constant.
Operand = str | float

_SOURCE = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "where": "select({}, {}, {})",
    "exp": "exp({})",
    "log": "log({})",
    "log1p": "log1p({})",
    "logaddexp": "logaddexp({}, {})",
    "scipy.special.erfcx": "erfcx({})",
    "scipy.special.erf": "math.erf({})",
    "scipy.special.erfc": "math.erfc({})",
    "scipy.special.expit": "1.0 / (1.0 + exp(-{}))",
}
# Right only for the positive arguments that a chain's settings and counts give them.
_POSITIVE_SOURCE = {
    "scipy.special.gammaln": "gammaln({})",
    "scipy.special.psi": "digamma({})",
    "trigamma": "trigamma({})",
}
_RENAMED = {
    "true_divide": "divide",
    "around": "rint",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}

_ON_FLAGS = {"add": "logical_or", "multiply": "logical_and"}
_ZERO_WINS: dict[str, Callable[..., Any]] = {
    "multiply": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "divide": lambda a, b: np.where((a == 0) | np.isinf(b), 0.0, np.divide(a, b)),
}


@cache
def _function(name: str) -> Callable[..., Any]:
    if name == "trigamma":
        return partial(scipy.special.zeta, 2)
    module, _, attribute = name.rpartition(".")
    return getattr(scipy.special if module else np, attribute)


class Program:
    """Straight-line code, with repeated work merged and products with zero and one dropped."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self.inputs = [f"a{place}" for place in range(len(inputs))]
        self._results: dict[tuple[str, tuple[Operand, ...]], str] = {}
        operands: dict[Tensor, Operand] = dict(zip(inputs, self.inputs, strict=True))

        def operand(variable: Tensor) -> Operand:
            return float(variable.data) if isinstance(variable, Constant) else operands[variable]

        for node in toposort(outputs, blockers=inputs):
            if only_relabels(node):
                operands[node.outputs[0]] = operand(node.inputs[0])
            elif isinstance(node.op, Elemwise) and len(node.outputs) == 1:
                operands[node.outputs[0]] = self._lower(node, list(map(operand, node.inputs)))
            else:
                raise NotElementwiseError(str(node.op))
        self.outputs = [operand(output) for output in outputs]

        # Walk backwards, to drop what is unused and to note where each result is used last.
        needed, self._steps = set(self.outputs), []
        for (name, arguments), result in reversed(self._results.items()):
            if result in needed:
                spent = {a for a in arguments if isinstance(a, str)} - needed
                self._steps.append((result, name, arguments, spent))
                needed |= spent
        self._steps.reverse()

    def __len__(self) -> int:
        return len(self._steps)

    def _lower(self, node: Tensor, arguments: list[Operand]) -> Operand:
        op, emit = node.op.scalar_op, self._emit
        kind, dtype = type(op).__name__, node.outputs[0].dtype
        if dtype != "bool":
            # NumPy's True + True is True.
            arguments = [
                emit("where", argument, 1.0, 0.0)
                if given.dtype == "bool" and (kind, place) != ("Switch", 0)
                else argument
                for place, (argument, given) in enumerate(zip(arguments, node.inputs, strict=True))
            ]
        if kind in ("Identity", "Second"):
            return arguments[-1]
        if kind == "Cast":
            if dtype == "bool":
                return emit("not_equal", arguments[0], 0.0)
            return arguments[0] if dtype.startswith("float") else emit("trunc", arguments[0])
        if kind == "Clip":
            return emit("minimum", emit("maximum", *arguments[:2]), arguments[2])
        if kind == "Softplus":
            return emit("logaddexp", 0.0, arguments[0])
        if kind == "Log1mexp":
            return emit("log", emit("negative", emit("expm1", arguments[0])))
        if kind == "TriGamma":
            return emit("trigamma", arguments[0])
        if getattr(op, "nfunc_spec", None) is None:
            raise NotElementwiseError(kind)
        name, arity, _ = op.nfunc_spec
        name = _RENAMED.get(name, name)
        name = _ON_FLAGS.get(name, name) if dtype == "bool" else name
        if arity == 2:
            return reduce(lambda left, right: emit(name, left, right), arguments)
        return emit(name, *arguments)

    def _emit(self, name: str, *arguments: Operand) -> Operand:
        if not any(isinstance(argument, str) for argument in arguments):
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                return float(_function(name)(*arguments))
        if name in ("add", "multiply"):
            arguments = tuple(sorted(arguments, key=lambda a: (isinstance(a, float), str(a))))
        simpler = self._simplified(name, arguments)
        if simpler is not None:
            return simpler
        return self._results.setdefault((name, arguments), f"v{len(self._results)}")

    def _simplified(self, name: str, arguments: tuple[Operand, ...]) -> Operand | None:
        emit = self._emit
        match name, arguments:
            case ("multiply", [_, 0.0]) | ("divide", [0.0, _]):
                return 0.0
            case ("multiply" | "divide" | "power", [x, 1.0]) | ("add" | "subtract", [x, 0.0]):
                return x
            case "subtract", [x, y] if x == y:
                return 0.0
            case "where", [float(condition), yes, no]:
                return yes if condition else no
            case "where", [_, yes, no] if yes == no:
                return yes
            case "square", [x]:
                return emit("multiply", x, x)
            case "reciprocal", [x]:
                return emit("divide", 1.0, x)
            case "log10" | "log2", [x]:
                return emit("multiply", emit("log", x), 1 / math.log(int(name[3:])))
            case "power", [_, 0.0]:
                return 1.0
            case "power", [x, float(exponent)] if abs(exponent) <= 8 and exponent % 0.5 == 0:
                if exponent < 0:
                    return emit("divide", 1.0, emit("power", x, -exponent))
                if exponent == 0.5:
                    return emit("sqrt", x)
                return emit("multiply", x, emit("power", x, exponent - 1))
        return None

    def __call__(self, *arrays: Any, zero_wins: bool = False) -> list[np.ndarray]:
        """The outputs for arrays that broadcast against each other.

        With `zero_wins`, zero times anything is zero. That is the right limit for a derivative
        through a saturated term, such as exp(-k / x) at x = 0.
        """
        special = _ZERO_WINS if zero_wins else {}
        values: dict[Operand, Any] = dict(zip(self.inputs, arrays, strict=True))
        with np.errstate(all="ignore"):  # both branches of every `where` are computed
            for result, name, arguments, spent in self._steps:
                function = special.get(name) or _function(name)
                values[result] = function(*(values.get(a, a) for a in arguments))
                for argument in spent:
                    del values[argument]
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        return [np.broadcast_to(values.get(output, output), shape) for output in self.outputs]

    def source(self, *, is_chain: bool = False) -> tuple[list[str], list[str]]:
        """Lines of Python for Numba, and the text of each output. No text of a user gets in."""
        lines, known = [], _SOURCE | (_POSITIVE_SOURCE if is_chain else {})
        for result, name, arguments, _ in self._steps:
            if name not in known and not hasattr(np, name):
                raise NotElementwiseError(name)
            template = known.get(name, f"np.{name}({', '.join(['{}'] * len(arguments))})")
            lines.append(f"{result} = {template.format(*map(_text, arguments))}")
        return lines, [_text(output) for output in self.outputs]


def _text(operand: Operand) -> str:
    if isinstance(operand, str):
        return operand
    return f"({operand!r})".replace("inf", "np.inf").replace("nan", "np.nan")
