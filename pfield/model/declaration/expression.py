"""Arithmetic expressions: parsed against an allow-list, and never run as Python."""

import ast
import keyword
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.graph.basic import Variable

from pfield.errors import ModelError, suggestion
from pfield.fields.lookup import Lookup, interpolate
from pfield.fields.special import ON_TENSORS

# The most characters, and the most levels of nesting, that an expression may have.
MAX_LENGTH = 10_000
MAX_DEPTH = 200

_ONE_ARGUMENT = (
    "exp expm1 log log2 log10 log1p sqrt abs sign floor ceil sin cos tan arcsin arccos arctan "
    "sinh cosh tanh arcsinh arccosh arctanh deg2rad rad2deg"
)
# Functions of one argument that come from scipy.special, and not from NumPy.
_SPECIAL = ("erf", "erfc", "erfcx", "exp1", "gamma", "i0", "j0", "j1", "k0", "k1")
_TWO_ARGUMENTS = ("arctan2", "hypot", "minimum", "maximum")
_ARITY = (
    dict.fromkeys([*_ONE_ARGUMENT.split(), *_SPECIAL], 1)
    | dict.fromkeys(_TWO_ARGUMENTS, 2)
    | {"where": 3}
)
_ALIASES = {"min": "minimum", "max": "maximum", "atan": "arctan", "atan2": "arctan2", "ln": "log"}
FUNCTION_NAMES = frozenset([*_ARITY, *_ALIASES])
# Matches a number that runs into a keyword, as in "1or x". Python's parser would only warn of it.
_RUNS_INTO_KEYWORD = re.compile(r"(?<![\w.])\.?\d[\w.]*?(and|else|for|if|in|is|not|or)")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
    # A comparison evaluates to the number 0 or 1.
    ast.Lt: lambda left, right: (left < right) * np.float64(1),
    ast.LtE: lambda left, right: (left <= right) * np.float64(1),
    ast.Gt: lambda left, right: (left > right) * np.float64(1),
    ast.GtE: lambda left, right: (left >= right) * np.float64(1),
}


class Expression:
    """A parsed formula. `key`, such as "noise.sigma", names it in error messages."""

    def __init__(self, text: str, key: str, lookups: Mapping[str, Lookup] | None = None) -> None:
        self.text, self.key, self._lookups = text, key, lookups or {}
        self._names: dict[str, None] = {}
        self._tree = self._parse()
        self._check(self._tree, depth=0)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the formula uses, in order of first appearance."""
        return tuple(self._names)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate the formula: to a number if all `values` are numbers, and else to a tensor."""
        return self._evaluate(self._tree, values)

    def _error(self, reason: str) -> ModelError:
        return ModelError(f"{self.key}: {reason}")

    def _parse(self) -> ast.expr:
        """Parse the text into a syntax tree, with a readable error for each likely mistake."""
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"the expression is longer than {MAX_LENGTH:,} characters.")
        text = " ".join(self.text.replace("−", "-").split())
        bracket_depths = accumulate({"(": 1, ")": -1}.get(character, 0) for character in text)
        if max(bracket_depths, default=0) >= MAX_DEPTH:
            raise self._too_deep_error()
        if "#" in text:
            raise self._error("an expression cannot hold a comment. Remove the # and its text.")
        if "\\" in text:
            raise self._error("a backslash is not allowed in an expression.")
        if joined := _RUNS_INTO_KEYWORD.search(text):
            raise self._error(f"the expression is malformed near {joined[0][-30:]!r}.")
        for word in re.findall(r"\w+", text):
            if keyword.iskeyword(word):
                raise self._error(f"{word!r} is a reserved word. Use a name such as '{word}_'.")
            # Python normalises identifiers, so this one would no longer match its parameter or
            # column.
            if (normalized := unicodedata.normalize("NFKC", word)) != word:
                raise self._error(f"the name {word!r} is not supported. Write {normalized!r}.")
        try:
            return ast.parse(text, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep_error() from None
        except (SyntaxError, ValueError) as error:
            offset = max((getattr(error, "offset", None) or 1) - 1, 0)
            near = text[max(offset - 15, 0) : offset + 15]
            reason = getattr(error, "msg", error)
            raise self._error(f"the expression is malformed near {near!r} ({reason}).") from None

    def _too_deep_error(self) -> ModelError:
        return self._error(f"the expression is nested more than {MAX_DEPTH} deep.")

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse any syntax that is not allowed under `node`, and collect the names it uses."""
        if depth > MAX_DEPTH:
            raise self._too_deep_error()
        if isinstance(node, ast.Name):
            if node.id != "pi":
                self._names[node.id] = None
        elif not (isinstance(node, ast.Constant) and type(node.value) in (int, float)):
            for operand in self._operation(node)[1]:
                self._check(operand, depth + 1)
        if depth == 0:
            # Evaluate with every name set to NaN. NaN propagates silently, so only the constant
            # parts can raise an error.
            try:
                with np.errstate(all="raise", under="ignore"):
                    self(dict.fromkeys(self._names, np.nan))
            except (FloatingPointError, OverflowError):
                reason = "a constant part of the expression is infinite or undefined."
                raise self._error(reason) from None

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        """The function that a node applies, and its operands. Raise if it is not allowed."""
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("^ is not a power. Write ** instead.")
            case ast.Call(ast.Name(name), arguments, []):
                return self._function(name, len(arguments)), arguments
        raise self._error(
            f"{type(node).__name__} syntax at character {node.col_offset + 1} is not allowed. "
            "An expression has numbers, names, + - * / ** %, comparisons and functions such as exp."
        )

    def _function(self, name: str, argument_count: int) -> Callable[..., Any]:
        """The lookup or built-in function `name`, checked to take that many arguments."""
        if name in self._lookups:
            lookup = self._lookups[name]
            function, arity = partial(interpolate, lookup, name), len(lookup.axes)
        elif (canonical := _ALIASES.get(name, name)) in _ARITY:
            function, arity = partial(_call, canonical), _ARITY[canonical]
        else:
            hint = suggestion(name, [*self._lookups, *_ARITY])
            raise self._error(f"unknown function {name!r}. {hint}")
        if argument_count != arity:
            noun = "argument" if arity == 1 else "arguments"
            raise self._error(f"{name} takes {arity} {noun}, not {argument_count}.")
        return function

    def _evaluate(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        """The value of one node of the syntax tree. It is a tensor if any operand is one."""
        if isinstance(node, ast.Constant):
            if not np.isfinite(number := np.float64(node.value)):  # type: ignore[arg-type]
                raise OverflowError
            return number
        if isinstance(node, ast.Name):
            value = np.pi if node.id == "pi" else values[node.id]
            return value if isinstance(value, Variable) else np.float64(value)
        apply, operands = self._operation(node)
        arguments = [self._evaluate(operand, values) for operand in operands]
        if any(isinstance(argument, Variable) for argument in arguments):
            arguments = [pt.as_tensor(argument) for argument in arguments]
        return apply(*arguments)


class _NamesOnly(Expression):
    """An expression that is parsed only to list its names. It accepts any function name."""

    def _function(self, name: str, argument_count: int) -> Callable[..., Any]:
        return lambda *_: np.float64(np.nan)


def names_in(text: str, key: str = "") -> tuple[str, ...]:
    """The names in an expression, for a caller that does not have the model's lookups."""
    return _NamesOnly(text, key).names


def _call(name: str, *arguments: Any) -> Any:
    """Apply a built-in function: PyTensor's for tensors, and NumPy's or SciPy's for numbers."""
    if name == "hypot":
        return _call("sqrt", arguments[0] ** 2 + arguments[1] ** 2)
    if isinstance(arguments[0], Variable):
        return (ON_TENSORS.get(name) or getattr(pt, name))(*arguments)
    return np.float64(getattr(scipy.special if name in _SPECIAL else np, name)(*arguments))
