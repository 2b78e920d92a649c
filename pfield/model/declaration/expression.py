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

MAX_LENGTH = 10_000
MAX_DEPTH = 200

_ONE_ARGUMENT = (
    "exp expm1 log log2 log10 log1p sqrt abs sign floor ceil sin cos tan arcsin arccos arctan "
    "sinh cosh tanh arcsinh arccosh arctanh deg2rad rad2deg"
)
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
    """An expression of named values. `key` is its place in the model, for error messages."""

    def __init__(self, text: str, key: str, lookups: Mapping[str, Lookup] | None = None) -> None:
        self.text, self.key, self._lookups = text, key, lookups or {}
        self._names: dict[str, None] = {}
        self._tree = self._parse()
        self._check(self._tree, depth=0)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._names)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate it. The result is a number if all values are numbers, and else a tensor."""
        return self._evaluate(self._tree, values)

    def _refuse(self, reason: str) -> ModelError:
        return ModelError(f"{self.key}: {reason}")

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._refuse(f"the expression is longer than {MAX_LENGTH:,} characters.")
        text = " ".join(self.text.replace("−", "-").split())
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) >= MAX_DEPTH:
            raise self._too_deep()
        if "#" in text:
            raise self._refuse("an expression cannot hold a comment. Remove the # and its text.")
        if "\\" in text:
            raise self._refuse("a backslash is not allowed in an expression.")
        if joined := _RUNS_INTO_KEYWORD.search(text):
            raise self._refuse(f"the expression is malformed near {joined[0][-30:]!r}.")
        for word in re.findall(r"\w+", text):
            if keyword.iskeyword(word):
                raise self._refuse(f"{word!r} is a reserved word. Rename it, to '{word}_' say.")
            # Python normalises identifiers, so this one would no longer match its parameter or
            # column.
            if (plain := unicodedata.normalize("NFKC", word)) != word:
                raise self._refuse(f"the name {word!r} is not supported. Write {plain!r}.")
        try:
            return ast.parse(text, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            place = max((getattr(error, "offset", None) or 1) - 1, 0)
            near = text[max(place - 15, 0) : place + 15]
            reason = getattr(error, "msg", error)
            raise self._refuse(f"the expression is malformed near {near!r} ({reason}).") from None

    def _too_deep(self) -> ModelError:
        return self._refuse(f"the expression is nested more than {MAX_DEPTH} deep.")

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._too_deep()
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
                reason = "part of the expression is infinite or undefined, whatever the names are."
                raise self._refuse(reason) from None

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.BinOp(op=ast.BitXor()):
                raise self._refuse("^ is not a power. Write ** instead.")
            case ast.Call(ast.Name(given), arguments, []):
                return self._function(given, len(arguments)), arguments
        raise self._refuse(
            f"{type(node).__name__} syntax at character {node.col_offset + 1} is not allowed. "
            "An expression has numbers, names, + - * / ** %, comparisons and functions such as exp."
        )

    def _function(self, given: str, count: int) -> Callable[..., Any]:
        """A lookup or a built-in function, which is called with `count` arguments."""
        if given in self._lookups:
            lookup = self._lookups[given]
            function, arity = partial(interpolate, lookup, given), len(lookup.axes)
        elif (name := _ALIASES.get(given, given)) in _ARITY:
            function, arity = partial(_call, name), _ARITY[name]
        else:
            hint = suggestion(given, [*self._lookups, *_ARITY])
            raise self._refuse(f"unknown function {given!r}. {hint}")
        if count != arity:
            noun = "argument" if arity == 1 else "arguments"
            raise self._refuse(f"{given} takes {arity} {noun}, not {count}.")
        return function

    def _evaluate(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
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

    def _function(self, given: str, count: int) -> Callable[..., Any]:
        return lambda *_: np.float64(np.nan)


def names_in(text: str, key: str = "") -> tuple[str, ...]:
    """The names in an expression, for a caller that does not have the model's lookups."""
    return _NamesOnly(text, key).names


def _call(name: str, *arguments: Any) -> Any:
    if name == "hypot":
        return _call("sqrt", arguments[0] ** 2 + arguments[1] ** 2)
    if isinstance(arguments[0], Variable):
        return (ON_TENSORS.get(name) or getattr(pt, name))(*arguments)
    return np.float64(getattr(scipy.special if name in _SPECIAL else np, name)(*arguments))
