import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfield as pf
from pfield.evaluate import evaluate
from pfield.model.declaration.expression import Expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 1/3", -0.49 + 1 / 3),
        ("2**-x**2", 2**-0.49),
        ("sqrt(2) * pi * x", np.sqrt(2) * np.pi * 0.7),
        ("hypot(x, 1) + arctan2(1, x)", np.hypot(0.7, 1) + np.arctan2(1, 0.7)),
        ("where(x > 1, 5, min(x, 0.2)) + (x <= 1) + (x < 1)", 2.2),
        ("log10(x) − abs(−x)\n + erf(0)", np.log10(0.7) - 0.7),
    ],
)
def test_numbers_and_tensors_give_the_same_value(text, expected):
    expression = Expression(text, "key")
    assert expression.names == ("x",)
    assert expression({"x": 0.7}) == pytest.approx(expected, rel=1e-15)
    assert evaluate([expression({"x": pt.constant(np.float64(0.7))})])[0] == pytest.approx(
        expected, rel=1e-15
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('pathlib').Path('{mark}').touch()", "not allowed"),
        ("__import__('os')", "unknown function '__import__'"),
        ("x.real", "Attribute syntax at character 1"),
        ("x[0]", "Subscript"),
        ("'text'", "not allowed"),
        ("exp(x=1)", "not allowed"),
        ("9**9**9**9", "infinite or undefined"),
        ("x + 1/0", "infinite or undefined"),
        ("x * 1e999", "infinite or undefined"),
        ("1" + "0" * 400, "infinite or undefined"),
        ("(" * 10_000 + "x" + ")" * 10_000, "longer than 10,000"),
        ("(" * 3000 + "x" + ")" * 3000, "nested more than 200"),
        ("-" * 9000 + "x", "nested more than 200"),
        ("x" + "+x" * 4000, "nested more than 200"),
        ("x^2", r"Write \*\* instead"),
        ("lambda * x", "reserved word"),
        ("expp(x)", "Did you mean 'exp'"),
        ("exp(x, 2)", "takes 1 argument, not 2"),
        ("2 x", "malformed near"),
        ("x # + y", "comment"),
        ("", "malformed"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_run_nothing(text, message, tmp_path):
    with pytest.raises(pf.PfieldError, match=f"field.expression: .*{message}"):
        Expression(text.format(mark=tmp_path / "ran"), "field.expression")
    assert not (tmp_path / "ran").exists()


def _combined(parts):
    binary = st.tuples(parts, st.sampled_from("+-*"), parts).map(
        lambda t: (
            f"({t[0][0]} {t[1]} {t[2][0]})",
            {"+": np.add, "-": np.subtract, "*": np.multiply}[t[1]](t[0][1], t[2][1]),
        )
    )
    return binary | parts.map(lambda p: (f"sin({p[0]})", np.sin(p[1])))


@settings(derandomize=True, deadline=None, database=None)
@given(st.recursive(st.just(("x", 0.7)) | st.floats(0, 9).map(lambda v: (repr(v), v)), _combined))
def test_any_well_formed_expression_has_its_value(example):
    assert Expression(example[0], "key")({"x": 0.7}) == example[1]


PIECES = [
    *"xy10+-*/(),<.[]'\\_;:=@\x00é² \n",
    ".5",
    "1e308",
    "**",
    "exp",
    "log",
    "where",
    "pi",
    "if",
]


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=20))
def test_any_text_is_an_expression_or_a_clear_error(text):
    try:
        expression = Expression(text, "key")
    except pf.PfieldError as error:
        message = str(error)
    else:
        with np.errstate(all="ignore"):
            assert isinstance(expression(dict.fromkeys(expression.names, 0.5)), float)
        return
    assert message.startswith("key: ")
