"""Names, numbers and arithmetic expressions as TeX."""

import ast
import re

from pfield.display import tex_text

_GREEK = frozenset(
    re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi "
        "chi psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega",
    )
)
# Operator precedences, from lowest to highest. An operand is put in brackets if its precedence is
# lower than its context needs.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_COMPARISONS = {ast.Lt: r"\lt", ast.LtE: r"\le", ast.Gt: r"\gt", ast.GtE: r"\ge"}


def tex_name(name: str) -> str:
    """The TeX of a variable's name.

    A single letter is italic, a name such as sigma becomes the Greek letter, and any other name is
    upright.
    """
    if name in _GREEK:
        return f"{{\\{name}}}"
    return name if re.fullmatch("[A-Za-z]", name) else tex_text(name)


def tex_number(value: float, digits: int = 6) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    if not exponent:
        return mantissa.replace("inf", r"\infty")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}"


def tex_call(function: str, arguments: list[str]) -> str:
    return tex_text(function) + _bracketed(r",\ ".join(arguments))


def tex_expression(text: str, *, as_term: bool = False) -> str:
    """The TeX of an arithmetic expression. Text that is not one is set as plain text.

    With `as_term`, a sum is put in brackets, so that it can be a factor.
    """
    try:
        tree = ast.parse(" ".join(text.replace("−", "-").split()), mode="eval").body
        return _operand(tree, _PRODUCT if as_term else _COMPARISON)
    except (SyntaxError, ValueError, RecursionError):
        return tex_text(text)


def _bracketed(tex: str) -> str:
    return rf"\left({tex}\right)"


def _operand(node: ast.expr, needed: int = _COMPARISON) -> str:
    """The TeX of a node, in brackets if it binds less tightly than `needed`."""
    tex, binding = _typeset(node)
    return tex if binding >= needed else _bracketed(tex)


def _typeset(node: ast.expr) -> tuple[str, int]:
    """The TeX of a node, and how tightly it binds."""
    match node:
        case ast.Name(name):
            return tex_name(name), _ATOM
        case ast.Constant(int() | float() as value):
            tex = tex_number(value, digits=12)
            return tex, _PRODUCT if "times" in tex else _ATOM
        case ast.UnaryOp(ast.USub(), operand):
            return f"-{_operand(operand, _PRODUCT)}", _SUM
        case ast.UnaryOp(ast.UAdd(), operand):
            return _typeset(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            sign = "+" if isinstance(op, ast.Add) else "-"
            return f"{_operand(left, _SUM)} {sign} {_operand(right, _PRODUCT)}", _SUM
        case ast.BinOp(left, ast.Mult(), right):
            return rf"{_operand(left, _PRODUCT)} \cdot {_operand(right, _PRODUCT)}", _PRODUCT
        case ast.BinOp(left, ast.Div(), right):
            return rf"\frac{{{_operand(left)}}}{{{_operand(right)}}}", _POWER
        case ast.BinOp(left, ast.Mod(), right):
            return rf"{_operand(left, _POWER)} \bmod {_operand(right, _POWER)}", _COMPARISON
        case ast.BinOp(left, ast.Pow(), right):
            return f"{{{_operand(left, _ATOM)}}}^{{{_operand(right)}}}", _POWER
        case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
            sign = _COMPARISONS[type(op)]
            return f"{_operand(left, _SUM)} {sign} {_operand(right, _SUM)}", _COMPARISON
        case ast.Call(ast.Name("sqrt"), [argument]):
            return rf"\sqrt{{{_operand(argument)}}}", _POWER
        case ast.Call(ast.Name("abs"), [argument]):
            return rf"\left|{_operand(argument)}\right|", _ATOM
        case ast.Call(ast.Name(function), arguments):
            return tex_call(function, list(map(_operand, arguments))), _ATOM
    raise ValueError("not an arithmetic expression")
