"""The pictures that `pfield study` saves: a set for each model of the study."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pfield.inference.fit import fit_problem
from pfield.inference.plane import has_plane
from pfield.inference.problem import Problem
from pfield.planning.studies.blocks import Block, blocks_of, simulate_block
from pfield.planning.studies.result import StudyResult
from pfield.planning.studies.study import Study
from pfield.report import plot
from pfield.report.figures import Panel, panel_figure

_EXAMPLE_SENSORS = 10
_MOST_ROWS = 4


def _named(settings: dict[str, Any]) -> str:
    shown = {k: v for k, v in settings.items() if v is not None and k != "model"}
    return ", ".join(f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}" for k, v in shown.items())


def study_figures(study: Study, result: StudyResult) -> Iterator[tuple[str, Figure]]:
    """File names without their ending, and the figures."""
    blocks = [block for block in blocks_of(study) if block.first == 0]
    for number, model in enumerate(study._models, 1):
        own = [block for block in blocks if block.cell.settings.get("model") == model]
        prefix = "" if model is None else f"{model if model.isidentifier() else number}-"
        for name, panels, columns in _panels(result, own):
            if panels:
                yield (
                    prefix + name,
                    panel_figure(
                        panels, columns, str(model or ""), 3.8 if name.startswith("boxes") else 4.6
                    ),
                )


def _panels(result: StudyResult, blocks: list[Block]) -> Iterator[tuple[str, Sequence[Panel], int]]:
    cells = pd.DataFrame(
        [block.cell.settings | {"sensors": block.cell.sensors} for block in blocks]
    )
    cells = cells.astype(object).where(cells.notna(), None)
    x = cells.drop(columns="model", errors="ignore").nunique().idxmax()
    others = [key for key in result.settings if key != x]
    variants = [
        dict(zip(others, values, strict=True))
        for values in dict.fromkeys(map(tuple, cells.reindex(columns=others).to_numpy()))
    ]
    base, estimators = variants[0], list(blocks[0].estimators)
    has = set(result.table["measure"])
    position = [
        name for source in blocks[0].model.value._structure.positions for name in source.values()
    ]
    first = next(
        name
        for name in [*position, *blocks[0].model.value.free]
        if name in blocks[0].model.value.free
    )

    measures = [
        ("mean_se", {}),
        ("median_ise", {}),
        ("outliers", {"threshold": max(result._outliers, default=None)}),
        ("bias", {"parameter": first}),
        ("coverage", {"parameter": first}),
        ("failed", {}),
    ]
    yield (
        "measures",
        [
            (
                _named(base | {"parameter": more.get("parameter")}),
                partial(plot.study, result, m, x, base | more),
            )
            for m, more in measures
            if m in has
        ],
        3,
    )

    # The variants that the whole range of x was run for.
    complete = [
        v
        for v in variants
        if len(plot.studies.chosen(cells.reindex(columns=result.settings), v)) == cells[x].nunique()
    ]
    for column in sorted({"squared_error", "integrated_error"} & set(result.runs)):
        panels = [
            (
                f"{e}: {_named(v)}".rstrip(": "),
                partial(plot.boxes, result, column, x, v | {"estimator": e}),
            )
            for v in complete[:_MOST_ROWS]
            for e in estimators
        ]
        yield f"boxes-{column}", panels, len(estimators)
    if "mean_se" in has:
        sparse = list(dict.fromkeys(cells[x]))[:4]
        panels = [
            (
                f"{e}: {_named(base)}".rstrip(": "),
                partial(plot.outliers, result, base | {x: sparse, "estimator": e}),
            )
            for e in estimators
        ]
        yield "outliers", panels, len(estimators)
        common = [
            value
            for value, count in cells[x].value_counts(sort=False).items()
            if count == len(variants)
        ]
        where = {"model": base["model"]} if "model" in base else {}
        panels = [
            (
                f"{e}: {x} {value}",
                partial(plot.outliers, result, where | {x: value, "estimator": e}),
            )
            for value in common[:3]
            for e in estimators
        ]
        yield "outliers-by-setting", panels * (1 < len(variants) <= 7), len(estimators)
    yield (
        "example",
        _example(min(blocks, key=lambda block: abs(block.cell.sensors - _EXAMPLE_SENSORS))),
        3,
    )


def _example(block: Block) -> list[Panel]:
    """One network, as the first estimator fits it: the first on which that converges."""
    truth, events, _ = simulate_block(replace(block, count=min(block.count, 20)))
    (name, options), model = next(iter(block.estimators.items())), block.model.value
    for network, (_, sensors) in enumerate(events.each()):
        problem, true = Problem(model, sensors), truth[network]
        fit = fit_problem(problem, options)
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
