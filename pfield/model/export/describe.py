"""The text that `print(model)` shows, which includes every default that the model uses."""

import numpy as np

from pfield.chain.stage import Stage, is_deferred, is_number
from pfield.model.data.sensors import EFFECT_COLUMNS
from pfield.model.declaration.parameters import Free, bounds, describe_prior
from pfield.model.resolution.resolved import ResolvedModel
from pfield.model.resolution.settings import names_in_stages


def describe(resolved: ResolvedModel) -> str:
    """The summary of the model's parts, and under it the table of its parameters."""
    rows = parameter_table(resolved)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines = [f"{label:<10} {text}" for label, text in summary_lines(resolved)]
    return "\n".join([*lines, "", *table])


def summary_lines(resolved: ResolvedModel) -> list[tuple[str, str]]:
    """A label and a description for each part of the model other than its parameters."""
    chain = resolved.declared_chain
    lines = [("field", str(resolved.field))]
    lines += [("derived", f"{n} = {e.text}") for n, e in resolved.derived.expressions.items()]
    lines += [("lookup", f"{name} = {table!r}") for name, table in resolved.derived.lookups.items()]
    lines += [(stage.role, _stage(stage, resolved)) for stage in chain]
    lines += [("shared", repr(term)) for term in resolved.declared_correlation]
    columns = [
        _column(name, resolved)
        for name in (*resolved.columns, *(chain.channel.reading_columns or ["reading"]))
        if name not in EFFECT_COLUMNS
    ]
    lines.append(("columns", ", ".join(columns)))
    if resolved.format.missing:
        lines.append(
            (
                "missing",
                ", ".join(v if isinstance(v, str) else f"{v:g}" for v in resolved.format.missing),
            )
        )
    coordinates = resolved.position_names
    if coordinates:
        lines.append(("position", ", ".join(coordinates)))
    if resolved.effects is not None:
        lines.append(("sensors", repr(resolved.effects)))
    if resolved.calibration is not None:
        lines.append(("errors", repr(resolved.calibration)))
    if (scenario := resolved.scenario) is not None:
        truth = ", ".join(f"{name}={value:.10g}" for name, value in scenario.truth.items())
        (x0, x1), (y0, y1) = scenario.region
        region = f"x {x0:.10g} to {x1:.10g}, y {y0:.10g} to {y1:.10g}"
        lines.append(("scenario", f"{truth}; sensors in {region}"))
    return lines


def parameter_table(resolved: ResolvedModel) -> list[tuple[str, str, str, str]]:
    """A header, and then a row for each free, random and fixed parameter."""
    coordinates = resolved.position_names
    rows = [("parameter", "bounds", "prior", "start")]
    # A correlation or random effect with `if_repeated` applies only if some group of rows has
    # several readings. List its parameters too, although they are estimated only in that case.
    if_repeated = names_in_stages(resolved.terms_if_repeated)
    conditional = {
        n: p for n, p in resolved.declared.items() if n in if_repeated and isinstance(p, Free)
    }
    for name, free in (resolved.free | conditional).items():
        lower, upper = bounds(free)
        start = "from the data" if free.start is None else f"{free.start:.10g}, and from the data"
        if name in coordinates and free.margin is None and not np.isfinite([lower, upper]).all():
            start += " (the sensors' extent, plus half of it on each side)"
        rows.append((name, _limits(free, name in resolved.free), describe_prior(free), start))
    for name, effect in resolved.declared_random.items():
        mean, spread = (f"{v:g}" if is_number(v) else v for v in (effect.mean, effect.spread))
        where = ", where rows repeat" if effect.if_repeated else ""
        kind = f"random for each {effect.per}{where}"
        rows.append((name, kind, f"Normal({mean}, {spread})", "(integrated out)"))
    rows += [
        (name, f"fixed at {value:.10g}", "", "") for name, value in sorted(resolved.fixed.items())
    ]
    for name, value in resolved.field.defaults.items():
        is_overridden = name in (*resolved.declared, *resolved.columns)
        if name in resolved.field.names and value is not None and not is_overridden:
            shown = f"{value:g}" if is_number(value) else repr(value)
            rows.append((name, f"fixed at {shown}", "(the field's default)", ""))
    return rows


def _limits(free: Free, is_always_estimated: bool) -> str:
    """The text for the table's "bounds" column: a free parameter's bounds and its other options."""
    lower, upper = bounds(free)
    shows_bounds = free.margin is None or np.isfinite([lower, upper]).any()
    phrases = [
        (shows_bounds, f"{lower:.10g} to {upper:.10g}"),
        (free.periodic, "periodic"),
        (free.margin is not None, f"the sensors ± {free.margin or 0:.0%}"),
        (free.per is not None, f"one for each {free.per}"),
        (free.per_event, "new in each event"),
        (not is_always_estimated, "where rows repeat"),
        (free.default is not None, f"by default {free.default or 0:g}"),
    ]
    return ", ".join(phrase for applies, phrase in phrases if applies)


def _stage(stage: Stage, resolved: ResolvedModel) -> str:
    """Describe a noise, quantizer, channel or truncation as it was declared.

    If an argument is an SNR or a formula that reduces to a number, that number is shown too.
    """
    derived = [
        f"{name} = {resolved.numeric_settings[key]:.6g}"
        for name, setting in stage.settings().items()
        if is_deferred(setting) and (key := f"{stage.role}.{name}") in resolved.numeric_settings
    ]
    return f"{stage!r}, so {', '.join(derived)}" if derived else repr(stage)


def _column(name: str, resolved: ResolvedModel) -> str:
    """A column's name, with its header in the user's table or else its default value."""
    if name in resolved.format.columns:
        return f"{name} (from {resolved.format.columns[name]!r})"
    return f"{name} (or {resolved.defaults[name]:g})" if name in resolved.defaults else name
