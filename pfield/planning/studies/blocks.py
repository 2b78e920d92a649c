"""Simulate a block of a study's networks, fit each with every estimator, and record the errors.

A cell is one combination of a study's swept settings. A block is a batch of one cell's networks. It
is the unit of work that is sent to a worker, and that is saved.
"""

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
from pfield.model.declaration.scenario import Region, area_nodes
from pfield.model.model import Model, resolved
from pfield.notices import codes
from pfield.parallel import PickledOnce
from pfield.planning.layouts import grid, sensors_of, simulated_events
from pfield.planning.sources import draw_sources
from pfield.planning.studies.study import Cell, Study

# The most simulated networks, and the most readings, in one block of work. A block's networks are
# fitted together, and all wait for the slowest search, so large blocks waste less time. An
# interrupted run loses at most one block for each worker.
_MAX_NETWORKS, _MAX_ROWS = 1000, 200_000
# Gauss-Legendre nodes along each side of the region, for the field's integrated squared error.
_NODES_PER_SIDE = 32

# A block's results, as columns with one entry for each pair of an estimator and a network.
Runs = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Block:
    """A batch of `count` simulated networks, starting at network number `first`.

    `cell` is their combination of the study's swept settings, and `cell_index` its position in the
    study. `cell.model` is None, because the model travels to the workers separately, as `model`.
    `columns` are added to each simulated table of sensors, with the same value in every row.
    """

    cell_index: int
    first: int
    count: int
    cell: Cell
    model: PickledOnce
    columns: Mapping[str, float]
    estimators: dict[str, Options | SamplerOptions]
    seed: int

    @property
    def name(self) -> str:
        return f"{self.cell_index}-{self.first}"


def blocks_of(study: Study) -> list[Block]:
    """Split a study into blocks. The split, and so the result, is the same for any worker count."""
    shipped = {cell.model: PickledOnce(cell.model) for cell in study._cells}
    blocks, common = [], (dict(study.columns), study._options, study.seed)
    for cell_index, cell in enumerate(study._cells):
        size = int(np.clip(_MAX_ROWS // cell.sensors, 1, _MAX_NETWORKS))
        without_model = replace(cell, model=None)  # type: ignore[arg-type]
        for first in range(0, study.networks, size):
            count = min(size, study.networks - first)
            blocks.append(
                Block(cell_index, first, count, without_model, shipped[cell.model], *common)
            )
    return blocks


def simulate_block(block: Block) -> tuple[np.ndarray, Events, Problem]:
    """Simulate a batch of networks. Return the true parameters, the events and their `Problem`.

    Settings with the same number of sensors use the same random numbers, which makes comparisons
    between them more precise.
    """
    cell, model = block.cell, block.model.value
    rng = np.random.default_rng([block.seed, cell.sensors, block.first])
    layout_rng, truth_rng, noise_rng = rng.spawn(3)
    if isinstance(cell.layout, str) and cell.layout == "uniform":
        table = scatter(cell.region, cell.sensors * block.count, layout_rng)
    else:
        layout = cell.layout
        if isinstance(layout, str):
            layout = grid(cell.region, cell.sensors)  # type: ignore[arg-type]
        table = layout.iloc[np.tile(np.arange(cell.sensors), block.count)]
    truth = draw_sources(model, cell.truth, block.count, truth_rng)
    # Where the fits must assume a parameter's value, the readings still come from its true value.
    fixed = resolved(model).fixed
    model = adapt(model).with_fixed_values({n: v for n, v in cell.truth.items() if n in fixed})
    return truth, *simulated_events(
        model, sensors_of(model, table, block.columns), truth, noise_rng
    )


def check_block(block: Block) -> None:
    """Simulate one network, and check that every estimator's options suit the model."""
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
    """Simulate a batch of networks, fit them with each estimator, and return the table of runs."""
    model = block.model.value
    truth, events, problem = simulate_block(block)
    bounds = problem.cramer_rao_bounds(truth, np.arange(block.count))
    common_columns = {"network": block.first + np.arange(block.count)}
    if problem.positions.first:
        common_columns["location_bound"] = problem.positions.variance(bounds)
    for index, name in enumerate(problem.names):
        common_columns |= {
            f"{name}_true": truth[:, index],
            f"{name}_bound": bounds[:, index, index],
        }
    # The field's error can be integrated only if the field is defined all over a region.
    is_map = {"x", "y"} <= set(resolved(model).columns) and not resolved(model).per
    if (region := block.cell.region if is_map else None) is not None:
        true_field = _field_over_region(problem.model, region, events, truth)
    label_switching = find_label_switching(StartingValues(Objective(problem), seed=0))
    by_estimator = []
    for name, options in block.estimators.items():
        if isinstance(options, SamplerOptions):
            fits = sample_events(model, events, options, workers=1)[0]
        else:
            fits = fit_events(model, events, options, workers=1, progressbar=False)
        fits = matched(fits, truth, problem, label_switching)
        fit_columns = _fit_columns(fits, truth, problem)
        if region is not None:
            fitted_field = _field_over_region(model, region, events, fits.theta)
            fit_columns["integrated_error"] = _integrated_error(fitted_field, true_field, region)
        by_estimator.append(
            {"estimator": np.full(block.count, name), **common_columns, **fit_columns}
        )
    return {key: np.concatenate([runs[key] for runs in by_estimator]) for key in by_estimator[0]}


def matched(
    fits: Fits, truth: np.ndarray, problem: Problem, label_switching: LabelSwitching | None
) -> Fits:
    """Renumber each estimate's sources, and unwrap its angles, to match the truth."""
    theta = problem.space.wrapped(fits.theta, truth)
    if label_switching is None:
        return replace(fits, theta=theta)
    return fits.reordered(theta, label_switching.nearest(theta, truth))


def _field_over_region(
    model: Model, region: Region, events: Events, theta: np.ndarray
) -> np.ndarray:
    """The field at quadrature nodes over the region, shaped (network, node).

    Columns other than x and y are set to their median, and random effects to their mean.
    """
    x, y, _ = area_nodes(region, _NODES_PER_SIDE)
    # The labels do not affect the field, but the table must have them. Each node gets its own.
    labels = [f"node {number}" for number in range(len(x))]
    others: dict[str, Any] = {by: labels for by in resolved(model).schema.groups if by != "sensor"}
    others |= {
        name: np.median(values)
        for name, values in events.sensors.values.items()
        if name in resolved(model).schema.columns
    }
    nodes = pd.DataFrame(others | {"x": x, "y": y})
    chain = Problem(model, sensors_of(model, nodes)).chains[0]
    spans = chain.events.take(np.zeros(len(theta), int))
    return chain.inputs.values(theta, spans)[0].reshape(len(theta), -1)


def _integrated_error(fitted: np.ndarray, true: np.ndarray, region: Region) -> np.ndarray:
    """Each network's integrated squared error of the field, relative to the true field's square.

    The two fields are results of `_field_over_region`. A fitted field of NaN has an infinite error.
    """
    weights = area_nodes(region, _NODES_PER_SIDE)[2]
    error = ((fitted - true) ** 2 * weights).sum(axis=1) / (true**2 * weights).sum(axis=1)
    return np.where(np.isnan(error), np.inf, error)


def _fit_columns(fits: Fits, truth: np.ndarray, problem: Problem) -> dict[str, Any]:
    """The columns of one estimator's estimates, standard errors, coverage and squared errors.

    An estimate of NaN gets an infinite error.
    """
    warning_codes = [codes(fits.warnings.get(event, [])) for event in range(len(truth))]
    columns = {
        "converged": fits.converged,
        "iterations": fits.iterations,
        "warnings": np.array(warning_codes, str),
    }
    lower, upper = fits.intervals(0.95)
    for index, name in enumerate(problem.names):
        columns[f"{name}_covered"] = ((lower <= truth) & (truth <= upper))[:, index]
        columns |= {
            name: fits.theta[:, index],
            f"{name}_se": np.sqrt(fits.covariance[:, index, index]),
        }
    if problem.positions.first:
        error = problem.positions.per_source((fits.theta - truth) ** 2)
        columns["squared_error"] = np.where(np.isnan(error), np.inf, error)
    return columns
