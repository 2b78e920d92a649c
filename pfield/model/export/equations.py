"""A model as typeset equations, for a notebook."""

import html
import inspect
import operator
from typing import Any

import numpy as np

from pfield.chain.stage import SNR, Stage, is_number
from pfield.display import View, tex_text
from pfield.fields import BUILT_IN
from pfield.fields.definition import plus_background
from pfield.model.export.describe import parameter_table, summary_lines
from pfield.model.export.tex import tex_call, tex_expression, tex_name, tex_number
from pfield.model.resolution.resolved import ResolvedModel

# The labels of the lines of `print(model)` that a notebook shows as equations, and not as text.
_TYPESET = ("derived", "noise", "quantizer", "channel", "truncation", "shared")


def as_html(resolved: ResolvedModel) -> str:
    """The equations, which the notebook typesets, above the table of parameters."""
    notes = [f"{label}: {text}" for label, text in summary_lines(resolved) if label not in _TYPESET]
    if (kind := resolved.field.kind) is not None:
        # The rest of the docstring defines the symbols of the formula.
        explanation = (inspect.getdoc(BUILT_IN[kind].source) or "").partition("\n")[2]
        notes.insert(1, " ".join(explanation.replace("`", "").split()))
    table = View("Parameters", parameter_table(resolved), list(filter(None, notes))).html()
    equations = html.escape(as_latex(resolved), quote=False)
    # In a Sphinx site, MathJax typesets only the elements that have a class such as this.
    return f'<div><div class="mathjax_process">{equations}</div>{table}</div>'


def as_latex(resolved: ResolvedModel) -> str:
    """The model in LaTeX, with a labelled equation for each step from parameters to reading."""
    rows = [
        ("random effect", tex_name(name), r"\sim", _random_effect(effect))
        for name, effect in resolved.declared_random.items()
    ]
    rows += [
        ("derived", tex_name(name), "=", tex_expression(expression.text))
        for name, expression in resolved.derived.expressions.items()
    ]
    rows.append(("field", tex_text("field"), "=", _field(resolved)))
    chain, shared = resolved.declared_chain, []
    for number, term in enumerate(resolved.declared_correlation, start=1):
        shared.append(f"{tex_text('shared')}_{{{number}}}")
        rows.append(("shared error", shared[-1], r"\sim", _stage(term, [], resolved)))
    inputs = [" + ".join([tex_text("field"), *shared])]
    if shared and chain.noise.is_multiplicative:
        inputs = [rf"{tex_text('field')} \cdot {tex_call('exp', [' + '.join(shared)])}"]

    stages: list[tuple[Stage, str, str]] = [(chain.noise, "measured", r"\sim")]
    if chain.quantizer.arguments():
        stages.append((chain.quantizer, "sent", "="))
    if not chain.channel.is_ideal:
        stages.append((chain.channel, "received", r"\sim"))
    for stage, output, relation in stages:
        result = tex_text("reading" if stage is stages[-1][0] else output)
        rows.append((stage.role, result, relation, _stage(stage, inputs, resolved)))
        inputs = [result]
    if chain.truncation is not None:
        lower, upper = chain.truncation.lower, chain.truncation.upper
        limits = (
            _value(-np.inf if lower is None else lower),
            _value(np.inf if upper is None else upper),
        )
        rows.append(("truncation", inputs[0], r"\in", rf"\left[{limits[0]},\ {limits[1]}\right]"))
    lines = [
        rf"{left} &{relation} {right} && {tex_text(f'({step})')}"
        for step, left, relation, right in rows
    ]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def _field(resolved: ResolvedModel) -> str:
    """The field's formula, or its name and arguments where no one formula describes it."""
    field, formula = resolved.field, resolved.field.expression
    has_background = "background" in (*resolved.declared, *resolved.derived.expressions)
    if field.kind is not None:
        parts = BUILT_IN[field.kind]
        formula = (parts.source.__doc__ or "").partition("\n")[0]
        is_sum = parts.add is operator.add and parts.sense is plus_background
        is_whole = field.count == 1 and (not has_background or "background" in formula)
        is_prose = tex_expression(formula) == tex_text(formula)
        if is_prose or not (is_sum or is_whole):
            return tex_call(field.kind, [r"\ldots"])
    if field.count == 0:
        return tex_name("background")
    if formula is None:
        function = getattr(field.sources.field, "function", field.sources.field)
        name = getattr(function, "__name__", type(function).__name__)
        names = field.arguments
        tex = tex_call(name, list(map(tex_name, names)))
    else:
        names = resolved.derived.parse(formula, "field").names
        tex = tex_expression(formula, as_term=field.count > 1)
    is_inside = "background" in resolved.derived.with_dependencies(names)
    if field.count > 1:
        tex = rf"\sum_{{\text{{{field.count} sources}}}} {tex}"
        return tex + (tex_text(", with background counted once") if has_background else "")
    return f"{tex} + {tex_name('background')}" if has_background and not is_inside else tex


def _random_effect(effect: Any) -> str:
    normal = tex_call("Normal", [_value(effect.mean), _value(effect.spread)])
    return normal + tex_text(f" for each {effect.per}{_condition(effect)}")


def _condition(term: Any) -> str:
    """The words to add after a correlation or random effect that is declared with `if_repeated`."""
    return ", where rows repeat" if getattr(term, "if_repeated", False) else ""


def _stage(stage: Stage, inputs: list[str], resolved: ResolvedModel) -> str:
    """The TeX of a noise, quantizer, channel or correlation, written as a function call."""
    arguments, settings = list(inputs), stage.settings()
    for name, value in stage.arguments().items():
        if name in ("kind", "if_repeated") or (isinstance(value, list | tuple) and not value):
            continue
        # Only a numeric argument, such as sigma, can be given as an expression. Any other string is
        # a column's name or an option, and is set as plain text.
        tex = _value(value, is_expression=name in settings)
        if isinstance(value, SNR):
            tex = rf"{tex_number(resolved.numeric_settings[f'{stage.role}.{name}'])}\ ({tex})"
        arguments.append(f"{tex_name(name)} = {tex}")
    return tex_call(stage.kind, arguments) + tex_text(_condition(stage))


def _value(value: Any, *, is_expression: bool = True) -> str:
    """The TeX of one argument of a stage. A long list is shortened to its ends."""
    if isinstance(value, np.ndarray | list | tuple):
        entries = value if len(value) <= 8 else [*value[:3], ..., value[-1]]
        shown = r",\ ".join(_value(entry, is_expression=is_expression) for entry in entries)
        return rf"\left[{shown}\right]"
    if isinstance(value, SNR):
        return tex_text(f"SNR {value.db:g} dB")
    if isinstance(value, str) and is_expression:
        return tex_expression(value)
    if is_number(value):
        return tex_number(value)
    return r"\ldots" if value is ... else tex_text(getattr(value, "__name__", value))
