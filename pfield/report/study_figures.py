"""The pictures that `pfield study` saves: a set for each model of the study."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.plane import has_plane
from pfield.engine.problem.problem import Problem
from pfield.inference.estimation.fit import fit_problem
from pfield.model.model import resolved
from pfield.planning.studies.blocks import Block, blocks_of, simulate_block
from pfield.planning.studies.result import StudyResult
from pfield.planning.studies.study import Study
from pfield.report import plot
from pfield.report.figures import Panel, panel_figure

# One simulated network is drawn as an example. Of the numbers of sensors in the study, it has the
# one nearest to this.
_EXAMPLE_SENSORS = 10
# A figure of box plots has at most this many rows. Each row is one combination of the swept
# settings, other than the setting on the horizontal axis.
_MOST_ROWS = 4


def _named(settings: dict[str, Any]) -> str:
    """The settings as the text of a title, such as "levels 8, sensors 20"."""
    shown = {k: v for k, v in settings.items() if v is not None and k != "model"}
    return ", ".join(f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())


def study_figures(study: Study, result: StudyResult) -> Iterator[tuple[str, Figure]]:
    """Yield each figure with its file name, which has no extension."""
    blocks = [block for block in blocks_of(study) if block.first == 0]
    for number, model in enumerate(study._models, 1):
        of_model = [block for block in blocks if block.cell.settings.get("model") == model]
        prefix = "" if model is None else f"{model if model.isidentifier() else number}-"
        for name, panels, columns in _panels(result, of_model):
            if panels:
                yield (
                    prefix + name,
                    panel_figure(
                        panels, columns, str(model or ""), 3.8 if name.startswith("boxes") else 4.6
                    ),
                )


def _panels(result: StudyResult, blocks: list[Block]) -> Iterator[tuple[str, Sequence[Panel], int]]:
    """Yield the name, the panels and the number of columns of each figure of one model."""
    cells = pd.DataFrame(
        [block.cell.settings | {"sensors": block.cell.sensors} for block in blocks]
    )
    cells = cells.astype(object).where(cells.notna(), None)
    # The horizontal axis is the setting with the most values. A variant is one combination of the
    # other settings.
    x = cells.drop(columns="model", errors="ignore").nunique().idxmax()
    others = [key for key in result.settings if key != x]
    variants = [
        dict(zip(others, values, strict=True))
        for values in dict.fromkeys(map(tuple, cells.reindex(columns=others).to_numpy()))
    ]
    base, estimators = variants[0], list(blocks[0].estimators)
    measured = set(result.table["measure"])
    model = blocks[0].model.value
    first = next(n for n in [*resolved(model).position_names, *model.free] if n in model.free)

    measures: list[tuple[str, dict[str, Any]]] = [
        ("mean_se", {}),
        ("median_ise", {}),
        ("outliers", {"threshold": max(result._outliers, default=None)}),
        ("bias", {"parameter": first}),
        ("coverage", {"parameter": first}),
        ("failed", {}),
    ]
    panels: list[Panel] = []
    for measure, more in (pair for pair in measures if pair[0] in measured):
        title = _named(base | {"parameter": more.get("parameter")})
        panels.append((title, partial(plot.study, result, measure, x, base | more)))
    yield "measures", panels, 3

    def by_estimator(named: dict, draw: Any, *arguments: Any, where: dict) -> list[Panel]:
        each = {e: partial(draw, result, *arguments, where | {"estimator": e}) for e in estimators}
        return [(f"{e}: {_named(named)}".rstrip(": "), panel) for e, panel in each.items()]

    # Box plots are drawn for the variants that were run at every value of x.
    complete = [
        v
        for v in variants
        if len(plot.studies.chosen(cells.reindex(columns=result.settings), v)) == cells[x].nunique()
    ]
    for column in sorted({"squared_error", "integrated_error"} & set(result.runs)):
        panels = [
            p
            for v in complete[:_MOST_ROWS]
            for p in by_estimator(v, plot.boxes, column, x, where=v)
        ]
        yield f"boxes-{column}", panels, len(estimators)
    if "mean_se" in measured:
        first_values = list(dict.fromkeys(cells[x]))[:4]
        panels = by_estimator(base, plot.outliers, where=base | {x: first_values})
        yield "outliers", panels, len(estimators)
        # The values of x at which every variant was run.
        common = [
            value
            for value, count in cells[x].value_counts(sort=False).items()
            if count == len(variants)
        ]
        where = {"model": base["model"]} if "model" in base else {}
        panels = [
            p for v in common[:3] for p in by_estimator({x: v}, plot.outliers, where=where | {x: v})
        ]
        yield "outliers-by-setting", panels if 1 < len(variants) <= 7 else [], len(estimators)
    yield (
        "example",
        _example(min(blocks, key=lambda block: abs(block.cell.sensors - _EXAMPLE_SENSORS))),
        3,
    )


def _example(block: Block) -> list[Panel]:
    """Pictures of the first simulated network that the first estimator fits without a warning."""
    truth, events, _ = simulate_block(replace(block, count=min(block.count, 20)))
    (name, options), model = next(iter(block.estimators.items())), block.model.value
    for network, (_, sensors) in enumerate(events.each()):
        problem, true = Problem(model, sensors), truth[network]
        fit = fit_problem(problem, options if isinstance(options, Options) else Options())
        if fit.converged and not fit.warnings:
            break
    panels: list[Panel] = [
        (f"{name}: network {network} of {block.cell.sensors} sensors", partial(plot.iterates, fit))
    ]
    if has_plane(problem) and {"x", "y"} <= set(sensors.values) and fit.converged:
        maps: dict[str, Any] = {"truth": problem.named(true), "region": block.cell.region}
        panels = [
            ("", partial(plot.field, fit, probability=None, **maps)),
            ("", partial(plot.field_error, fit, **maps)),
            *panels,
        ]
    return panels
