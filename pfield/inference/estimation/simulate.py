"""`simulate`: draw readings from a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.likelihood.validation import is_reported
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.problem import BoundChain, Problem
from pfield.engine.problem.tables import table_of
from pfield.errors import ModelError, as_seed
from pfield.inference.estimation.result import Fit, record_of
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.extraction import without_qualifiers
from pfield.model.data.sensors import as_table
from pfield.model.model import Model, for_rows, resolved, with_unreported_rows


def simulate(
    model: Model | Fit,
    sensors: Any = None,
    at: Any = None,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw one reading for each sensor.

    Parameters
    ----------
    model : Model or Fit
        A fit gives its estimates as the true parameters, and its own sensors by default.
    sensors : DataFrame or mapping of arrays
        The columns that the model names. With an ``event`` column, each event draws its own
        shared errors, except where `fit` would treat the whole table as one event. That is so for
        a model with a parameter for each event, and for a fit of several events together.
    at : mapping of str to float, optional
        The true parameters. Those left out take the example values in the model's ``scenario``.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        A copy of the sensors with the column ``reading`` (or the model's own name for it).
        Under a `truncation`, the rows that would not be reported are left out.

    Examples
    --------
    >>> list(pf.simulate(model, sensors, at={"peak": 8, "xc": 3, "yc": 5}, seed=0))
    ['x', 'y', 'reading']
    """
    events_are_joint, fitted_positions = False, None
    if isinstance(model, Fit):
        problem = record_of(model).problem
        fitted_events = problem.sensors.groups.get("event", ()) if problem.sensors else ()
        events_are_joint = len(fitted_events) > 1
        overrides = problem.parameters.flattened({} if at is None else at, "at")
        at = problem.named(record_of(model).theta) | overrides
        if sensors is None:
            return _at_fitted_sensors(problem, at, seed)
        model, fitted_positions = problem.model, problem.positions
    if adapt(model).holds_data:
        raise ModelError("simulate takes a pf.Model. For a PyMC model, use pm.do and pm.draw.")
    frame, schema = as_frame(sensors), resolved(model).schema
    rows = table_of(model, frame, readings=False, like=fitted_positions)
    order = slice(None)
    counts = np.array([len(frame)])
    assert rows is not None
    events = find_column(frame, schema.own_name("event"))
    events_are_joint |= "event" in {*resolved(model).per.values(), *adapt(model).random.values()}
    shares_errors = (
        model.correlation
        or resolved(model).carries_sensor_variance
        or resolved(model).declared_random
    )
    if events is not None and shares_errors and not events_are_joint:
        # Sort the rows by event, so that each event can draw its own shared errors.
        codes = pd.factorize(events, use_na_sentinel=False)[0]
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)  # type: ignore[assignment]
    rows = rows.take(order)
    had_labels, model = resolved(model).labels, for_rows(model, rows, counts)
    if had_labels and isinstance(at, Mapping):  # drop values, like gain[A], of absent groups
        at = {k: v for k, v in at.items() if "[" not in k or k in adapt(model).graph.names}
    model = with_unreported_rows(adapt(model).with_fixed_values(at))
    problem = Problem(model, rows, counts)
    true_values = problem.adapter.values_or_truth(at)
    theta = np.tile(problem.vector(true_values, "at"), (len(counts), 1))
    problem = problem.reprojected_at(theta)
    problem.check_defined(theta)
    [chain], original_order = problem.chains, np.argsort(np.arange(len(frame))[order])
    reading = chain.likelihood.draw(theta, np.arange(len(counts)), as_seed(seed))
    result = without_qualifiers(schema, frame)
    for name, values in _by_column(chain, reading[original_order]).items():
        existing = find_column(frame, schema.own_name(name))
        result[schema.own_name(name) if existing is None else existing.name] = values
    return result.loc[is_reported(chain.pointwise, reading)[original_order]]


def _by_column(chain: BoundChain, reading: np.ndarray) -> dict[str, np.ndarray]:
    """Split readings into named columns. Some channels deliver several numbers for a row."""
    names = chain.pointwise.stages.channel.reading_columns or ("reading",)
    return dict(zip(names, reading.reshape(len(reading), -1).T, strict=True))


def _at_fitted_sensors(fitted: Problem, at: Any, seed: Any) -> pd.DataFrame:
    """Simulate at a fit's own sensors, with the parameters `at`.

    Under a truncation, a `pf.Model` loses the rows that would not be reported. A PyMC model keeps
    every row, because its distribution fixes the number of rows.
    """
    model, sensors = fitted.adapter.with_fixed_values(at), fitted.sensors
    problem = Problem(model if fitted.adapter.holds_data else with_unreported_rows(model), sensors)
    theta = problem.vector(at, "at")[None]
    problem.check_defined(theta)
    rng, first = np.random.default_rng(as_seed(seed)), np.zeros(1, int)
    drawn = {chain: chain.likelihood.draw(theta, first, rng) for chain in problem.chains}
    if sensors is None:
        tables = [pd.DataFrame(_by_column(c, reading), c.labels) for c, reading in drawn.items()]
        return problem.stack_chains(tables)
    [(chain, reading)] = drawn.items()
    table = as_table(sensors).assign(**_by_column(chain, reading))
    reported = table.loc[is_reported(chain.pointwise, reading)]
    return reported.rename(columns=problem.adapter.format.columns)


def scatter(region: Any, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sensors spread uniformly at random over a rectangle."""
    (x0, x1), (y0, y1) = region
    return pd.DataFrame(rng.uniform([x0, y0], [x1, y1], (count, 2)), columns=["x", "y"])
