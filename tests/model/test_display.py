"""A model in a notebook, and SensorChain in PyMC's display."""

import html
import re

import numpy as np
import pymc as pm
import pytest
from matplotlib.mathtext import MathTextParser

import pfield as pf
from pfield.display import tex_text
from pfield.model.export.tex import tex_expression
from tests.support import ROOT


@pytest.mark.parametrize(
    ("text", "tex"),
    [
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("(a + b) * c", r"\left(a + b\right) \cdot c"),
        ("(a + b) / tau", r"\frac{a + b}{{\tau}}"),
        ("-a**2", "-{a}^{2}"),
        ("(-a)**2", r"{\left(-a\right)}^{2}"),
        ("(a / b)**c", r"{\left(\frac{a}{b}\right)}^{c}"),
        ("a * (b % c)", r"a \cdot \left(b \bmod c\right)"),
        ("a * (b < 1e-9)", r"a \cdot \left(b \lt 1 \times 10^{-9}\right)"),
        ("sqrt(abs(x_1))", r"\sqrt{\left|\text{x}\_\text{1}\right|}"),
    ],
)
def test_expressions_keep_their_meaning(text, tex):
    assert tex_expression(text) == tex


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda p: p.stem)
def test_ready_models_are_valid_tex_with_every_parameter(path):
    model = pf.load_model(path)
    latex, page = model._repr_latex_(), model._repr_html_()
    assert latex in html.unescape(page)
    assert [name for name in model.parameters if f">{name}</th>" not in page] == []
    for row in latex.splitlines()[1:-1]:
        # Matplotlib's parser has no alignment, and other names for these operators.
        row = re.sub(r"&|\\\\$|\\(lt|gt|le|ge|bmod)\b", " ", row)
        MathTextParser("path").parse(f"${row}$")


def test_every_step_has_its_row():
    model = pf.Model(
        "rate * t + offset",
        {"tau": pf.Free(0), "offset": pf.Random("sensor", 2)},
        pf.Gaussian(0.5),
        pf.Quantizer.round(step=1),
        pf.AWGN(0.25),
        derived={"rate": "1 / tau"},
    )
    rows = model._repr_latex_().splitlines()[1:-1]
    steps = [re.search(r"&& \\text\{\((.*)\)\}", row)[1] for row in rows]
    assert steps == ["random effect", "derived", "field", "noise", "quantizer", "channel"]
    assert rows[3].startswith(r"\text{measured} &\sim \text{gaussian}\left(\text{field},")
    assert rows[5].startswith(r"\text{reading} &\sim \text{awgn}\left(\text{sent},\ {\eta} = 0.25")


def test_a_python_field_shows_its_name_and_any_background():
    def line(t, a):
        return a * t

    model = pf.Model(line, {"a": pf.Free(), "background": 1}, pf.Gaussian(1))
    assert r"= \text{line}\left(t,\ a\right) + \text{background}" in model._repr_latex_()


def test_labels_stay_text():
    label = r"<b>$5 & 10%}\alpha"
    model = pf.Model("a * t", {"a": pf.Random(label, "s"), "s": pf.Free(0)}, pf.Gaussian(1))
    equations, table = model._repr_html_().split('class="tex2jax_ignore mathjax_ignore"')
    assert label not in equations + table
    assert html.escape(label) in table
    assert r"{\lt}\text{b}{\gt}\$\text{5 }\&\text{ 10}\%\}{\backslash}\text{alpha}" in (
        html.unescape(equations)
    )


@pytest.mark.parametrize(
    ("stages", "names"),
    [
        (
            {"noise": pf.Gaussian(1), "quantizer": pf.Quantizer.round(2), "channel": pf.AWGN(3)},
            ["gaussian(sigma)", "round(step)", "awgn(eta)"],
        ),
        ({"noise": pf.Poisson()}, ["poisson"]),
        (
            {"noise": pf.Gaussian(1), "truncation": (0, None)},
            ["gaussian(sigma, lower_edge)", "limits(lower)"],
        ),
    ],
)
def test_pymc_prints_the_stages(stages, names):
    with pm.Model() as graph:
        pf.SensorChain("y", pm.HalfNormal("level"), **stages, observed=np.array([2.0, 4.0]))
    assert f"y ~ SensorChain[{' -> '.join(names)}](level" in graph.str_repr()
    assert r" \to ".join(map(tex_text, names)) in graph.str_repr(formatting="latex")
