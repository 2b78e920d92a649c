"""A model in words, with every default that it chose."""

import numpy as np

from pfield.chain.stage import Stage, is_deferred, is_number
from pfield.model.parameters import bounds, describe_prior
from pfield.model.sensors import EFFECT
from pfield.model.structure import Structure


def describe(structure: Structure) -> str:
    chain = structure.declared_chain
    lines = [("field", str(structure.field))]
    lines += [(stage.role, _stage(stage, structure)) for stage in chain]
    lines.append(
        (
            "columns",
            ", ".join(
                _column(n, structure) for n in (*structure.columns, "reading") if n != EFFECT
            ),
        )
    )
    if structure.format.missing:
        lines.append(("missing", ", ".join(f"{value:g}" for value in structure.format.missing)))
    placing = [name for source in structure.positions for name in source.values()]
    if placing:
        lines.append(("position", ", ".join(placing)))
    if structure.effects is not None:
        lines.append(("sensors", repr(structure.effects)))
    if (scenario := structure.scenario) is not None:
        truth = ", ".join(f"{name}={value:.10g}" for name, value in scenario.truth.items())
        (x0, x1), (y0, y1) = scenario.region
        region = f"x {x0:.10g} to {x1:.10g}, y {y0:.10g} to {y1:.10g}"
        lines.append(("scenario", f"{truth}; sensors in {region}"))

    rows = [("parameter", "bounds", "prior", "start")]
    for name, free in structure.free.items():
        lower, upper = bounds(free)
        start = "from the data" if free.start is None else f"{free.start:.10g}, and from the data"
        if name in placing and free.margin is None and not np.isfinite([lower, upper]).all():
            start += " (the sensors' extent, plus half of it on each side)"
        limits = [f"{lower:.10g} to {upper:.10g}"] * bool(
            free.margin is None or np.isfinite([lower, upper]).any()
        )
        limits += ["periodic"] * free.periodic + [f"the sensors ± {free.margin or 0:.0%}"] * (
            free.margin is not None
        )
        rows.append((name, ", ".join(limits), describe_prior(free), start))
    rows += [
        (name, f"fixed at {value:.10g}", "", "") for name, value in sorted(structure.fixed.items())
    ]
    rows += [
        (
            name,
            f"fixed at {value:g}" if is_number(value) else f"fixed at {value!r}",
            "(the field's default)",
            "",
        )
        for name, value in structure.field.defaults.items()
        if name not in (*structure.declared, *structure.columns)
        and name in structure.field.names
        and value is not None
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*(f"{label:<11}{text}" for label, text in lines), "", *table])


def _stage(stage: Stage, structure: Structure) -> str:
    derived = [
        f"{name} = {structure.numeric_settings[key]:.6g}"
        for name, setting in stage.settings().items()
        if is_deferred(setting) and (key := f"{stage.role}.{name}") in structure.numeric_settings
    ]
    return f"{stage!r}, so {', '.join(derived)}" if derived else repr(stage)


def _column(name: str, structure: Structure) -> str:
    if name in structure.format.columns:
        return f"{name} (from {structure.format.columns[name]!r})"
    return (
        f"{name} (or {structure.format.defaults[name]:g})"
        if name in structure.format.defaults
        else name
    )
