"""Lay sensors out on a grid, adapt a model to a layout, and simulate events on it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.events import Events
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.tables import table_of
from pfield.model.data.sensors import Sensors
from pfield.model.declaration.scenario import Region
from pfield.model.model import Model, for_rows, resolved


def grid(region: Region, count: int) -> pd.DataFrame:
    """Place `count` sensors on a nearly square grid, whose rows differ by at most one sensor."""
    (x0, x1), (y0, y1) = region
    rows = int(np.clip(round(np.sqrt(count * (y1 - y0) / (x1 - x0))), 1, count))
    sizes = np.diff(np.round(np.linspace(0, count, rows + 1))).astype(int)
    x = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    y = np.repeat((np.arange(rows) + 0.5) / rows, sizes)
    return pd.DataFrame({"x": x0 + (x1 - x0) * x, "y": y0 + (y1 - y0) * y})


def sensors_of(
    model: Model, table: pd.DataFrame, columns: Mapping[str, Any] | None = None
) -> Sensors:
    """Read sensors, without readings, from a table that uses the model's own column names.

    `columns` gives further columns, each with one value for all sensors.
    """
    sensors = table_of(
        model, table.assign(**(columns or {})).rename(columns=model.data.columns), readings=False
    )
    assert sensors is not None
    return sensors


def for_layout(
    model: Model, layout: pd.DataFrame, columns: Mapping[str, Any] | None = None
) -> Model:
    """The model as `fit` would use it on one network, so that `free` lists what is estimated.

    The layout decides the labels of parameters with `per`, whether the source's height is
    estimated, and which terms with `if_repeated` apply. `columns` is as for `sensors_of`.
    """
    resolution = resolved(model)
    height = resolution.position.get("z", "")
    may_assume_height = getattr(model.parameters.get(height), "default", None) is not None
    if not (resolution.per or may_assume_height or resolution.terms_if_repeated):
        return model
    model = for_rows(model, sensors_of(model, layout, columns))
    if may_assume_height and height in model.free:
        # Without its default, the height stays free even on a part of the layout that is level.
        return model.replace(parameters={height: replace(model.free[height], default=None)})
    return model


def simulated_events(
    model: Model, sensors: Sensors, theta: np.ndarray, rng: np.random.Generator
) -> tuple[Events, Problem]:
    """Simulate one event for each row of the true parameters `theta`.

    `sensors` has an equal block of rows for each event. The result is the events, and the `Problem`
    that has their readings.
    """
    counts = np.full(len(theta), len(sensors) // len(theta))
    problem = Problem(model, sensors, counts)
    problem.check_defined(theta)
    reading = problem.chains[0].likelihood.draw(theta, np.arange(len(theta)), rng)
    with_readings = sensors.with_received(reading)
    return Events(pd.RangeIndex(len(theta)), with_readings, counts), problem.with_readings(
        [reading]
    )
