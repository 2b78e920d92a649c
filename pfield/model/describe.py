"""A model in words, with every default that it chose."""

import numpy as np

from pfield.chain.stage import Stage, is_deferred
from pfield.model.parameters import bounds, describe_prior
from pfield.model.structure import Structure


def describe(structure: Structure) -> str:
    chain = structure.declared_chain
    lines = [("field", str(structure.field))]
    lines += [(stage.role, _stage(stage, structure)) for stage in chain]
    lines.append(
        ("columns", ", ".join(_column(n, structure) for n in (*structure.columns, "reading")))
    )
    if structure.missing:
        lines.append(("missing", ", ".join(f"{value:g}" for value in structure.missing)))
    if structure.position:
        lines.append(("position", ", ".join(structure.position.values())))
    if (scenario := structure.scenario) is not None:
        truth = ", ".join(f"{name}={value:.10g}" for name, value in scenario.truth.items())
        (x0, x1), (y0, y1) = scenario.region
        region = f"x {x0:.10g} to {x1:.10g}, y {y0:.10g} to {y1:.10g}"
        lines.append(("scenario", f"{truth}; sensors in {region}"))

    rows = [("parameter", "bounds", "prior", "start")]
    for name, free in structure.free.items():
        lower, upper = bounds(free)
        start = "from the data" if free.start is None else f"{free.start:.10g}, and from the data"
        if name in structure.position.values() and not np.isfinite([lower, upper]).all():
            start += " (the sensors' extent, plus half of it on each side)"
        rows.append((name, f"{lower:.10g} to {upper:.10g}", describe_prior(free), start))
    rows += [(name, f"fixed at {value:.10g}", "", "") for name, value in structure.fixed.items()]
    rows += [
        (name, f"fixed at {value!r}", "(the field's default)", "")
        for name, value in structure.field.defaults.items()
        if name not in structure.free and name not in structure.fixed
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
    return f"{name} (from {structure.renamed[name]!r})" if name in structure.renamed else name
