"""A block of networks: simulated, fitted by every estimator, and scored."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.optimize.label_switching import LabelSwitching, find_label_switching
from pfield.engine.optimize.multistart import Options, check_options
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.events import Events
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.inference.estimation.fit_many import Fits, fit_events
from pfield.inference.estimation.simulate import scatter
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.sample_many import sample_events
from pfield.model.declaration.scenario import area_nodes
from pfield.model.model import Model, resolved
from pfield.notices import codes
from pfield.parallel import Shipped
from pfield.planning.layouts import grid, sensors_of, simulated_events
from pfield.planning.sources import draw_sources
from pfield.planning.studies.study import Cell, Study

# Blocks are large because a block waits for its slowest search, however few networks it has. An
# interrupted run loses at most one block for each worker.
_MOST_NETWORKS, _MOST_ROWS = 1000, 200_000
_NODES_A_SIDE = 32

# Columns of equal length: one entry for each estimator and network.
Runs = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Block:
    """Some networks of one cell. The cell's model is removed, and sent to workers as `model`."""

    place: int
    first: int
    count: int
    cell: Cell
    model: Shipped
    columns: Mapping[str, float]
    estimators: dict[str, Options | SamplerOptions]
    seed: int

    @property
    def name(self) -> str:
        return f"{self.place}-{self.first}"


def blocks_of(study: Study) -> list[Block]:
    """Split a study into blocks. The split, and so the result, is independent of the workers."""
    shipped = {cell.model: Shipped(cell.model) for cell in study._cells}
    blocks, common = [], (dict(study.columns), study._options, study.seed)
    for place, cell in enumerate(study._cells):
        size = int(np.clip(_MOST_ROWS // cell.sensors, 1, _MOST_NETWORKS))
        bare = replace(cell, model=None)  # type: ignore[arg-type]
        for first in range(0, study.networks, size):
            count = min(size, study.networks - first)
            blocks.append(Block(place, first, count, bare, shipped[cell.model], *common))
    return blocks


def simulate_block(block: Block) -> tuple[np.ndarray, Events, Problem]:
    """Simulate a block's true parameters and readings.

    Cells with the same number of sensors use the same random numbers, which makes comparisons
    between them more precise.
    """
    cell, model = block.cell, block.model.value
    streams = np.random.default_rng([block.seed, cell.sensors, block.first]).spawn(3)
    if isinstance(cell.layout, str) and cell.layout == "uniform":
        table = scatter(cell.region, cell.sensors * block.count, streams[0])
    else:
        one = grid(cell.region, cell.sensors) if isinstance(cell.layout, str) else cell.layout  # type: ignore[arg-type]
        table = one.iloc[np.tile(np.arange(cell.sensors), block.count)]
    truth = draw_sources(model, cell.truth, block.count, streams[1])
    return truth, *simulated_events(
        model, sensors_of(model, table, block.columns), truth, streams[2]
    )


def check_block(block: Block) -> None:
    problem = simulate_block(replace(block, count=1))[2]
    for name, options in block.estimators.items():
        if isinstance(options, SamplerOptions):
            continue
        try:
            fitted = adapt(problem.model).as_fitted(problem.model, options.algorithm)[0]
            check_options(Objective(Problem(fitted, problem.sensors)), options)
        except PfieldError as error:
            raise PfieldError(f"estimators.{name}: {error}") from None


@np.errstate(over="ignore", invalid="ignore")  # a fit that diverged has an infinite error
def run_block(block: Block) -> Runs:
    model = block.model.value
    truth, events, problem = simulate_block(block)
    bounds = problem.cramer_rao_bounds(truth, np.arange(block.count))
    shared = {"network": block.first + np.arange(block.count)}
    if problem.positions.first:
        shared["location_bound"] = problem.positions.variance(bounds)
    for index, name in enumerate(problem.names):
        shared |= {f"{name}_true": truth[:, index], f"{name}_bound": bounds[:, index, index]}
    area = _area(model, block, events)
    labels = find_label_switching(StartingValues(Objective(problem), seed=0))
    parts = []
    for name, options in block.estimators.items():
        if isinstance(options, SamplerOptions):
            fits = sample_events(model, events, options, workers=1)[0]
        else:
            fits = fit_events(model, events, options, workers=1, progressbar=False)
        fits = matched(fits, truth, problem, labels)
        scores = _scores(fits, truth, problem, area)
        parts.append({"estimator": np.full(block.count, name), **shared, **scores})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def matched(fits: Fits, truth: np.ndarray, problem: Problem, labels: LabelSwitching | None) -> Fits:
    """Renumber each estimate's sources, and unwrap its angles, to match the truth."""
    theta = problem.space.wrapped(fits.theta, truth)
    if labels is None:
        return replace(fits, theta=theta)
    return fits.reordered(theta, labels.nearest(theta, truth))


def _area(model: Model, block: Block, events: Events) -> tuple[Problem, np.ndarray] | None:
    """The model at quadrature nodes over the region, and their weights, to integrate the error.

    Columns other than x and y are set to their median.
    """
    if (
        block.cell.region is None
        or not {"x", "y"} <= set(resolved(model).columns)
        or resolved(model).per
    ):
        return None
    x, y, weights = area_nodes(block.cell.region, _NODES_A_SIDE)
    others = {
        name: np.median(values)
        for name, values in events.sensors.values.items()
        if name in resolved(model).columns and name not in ("x", "y")
    }
    return Problem(model, sensors_of(model, pd.DataFrame({"x": x, "y": y}), others)), weights


def _scores(
    fits: Fits, truth: np.ndarray, problem: Problem, area: tuple[Problem, np.ndarray] | None
) -> dict[str, Any]:
    """Each fit's estimates and errors. An estimate of NaN gets an infinite error."""
    found = [codes(fits.warnings.get(event, [])) for event in range(len(truth))]
    scores = {
        "converged": fits.converged,
        "iterations": fits.iterations,
        "warnings": np.array(found, str),
    }
    lower, upper = fits.intervals(0.95)
    for index, name in enumerate(problem.names):
        scores[f"{name}_covered"] = ((lower <= truth) & (truth <= upper))[:, index]
        scores |= {
            name: fits.theta[:, index],
            f"{name}_se": np.sqrt(fits.covariance[:, index, index]),
        }
    errors = {}
    if problem.positions.first:
        errors["squared_error"] = problem.positions.per_source((fits.theta - truth) ** 2)
    if area is not None:
        chain, weights = area[0].chains[0], area[1]
        spans = chain.events.take(np.zeros(len(truth), int))
        fitted, true = (
            chain.inputs.values(theta, spans)[0].reshape(len(truth), -1)
            for theta in (fits.theta, truth)
        )
        errors["integrated_error"] = ((fitted - true) ** 2 * weights).sum(axis=1) / (
            true**2 * weights
        ).sum(axis=1)
    return scores | {key: np.where(np.isnan(error), np.inf, error) for key, error in errors.items()}
