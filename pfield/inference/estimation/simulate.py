"""`simulate`: readings drawn from the model's own graph."""

from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.named_values import values_or_truth, with_fixed_values
from pfield.engine.problem.problem import problem_of
from pfield.errors import ModelError, as_seed
from pfield.model.data.columns import as_frame, find_column
from pfield.model.model import Model, resolved


def simulate(
    model: Model, sensors: Any, at: Any = None, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw one reading for each sensor.

    Parameters
    ----------
    model : Model
    sensors : DataFrame or mapping of arrays
        The columns that the model names.
    at : mapping of str to float, optional
        The true parameters. Those left out come from the model's scenario.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        A copy of the sensors with the column ``reading`` (or the model's own name for it).
    """
    if not isinstance(model, Model):
        raise ModelError("simulate takes a pf.Model. For a PyMC model, use pm.do and pm.draw.")
    model, frame = with_fixed_values(model, at), as_frame(sensors)
    problem = problem_of(model, frame, readings=False)
    theta = problem.vector(values_or_truth(model, at), "at")[None]
    problem.check_defined(theta)
    name = resolved(model).schema.own_name("reading")
    existing = find_column(frame, name)
    result = frame.copy()
    reading = problem.chains[0].likelihood.draw(theta, np.zeros(1, int), as_seed(seed))
    result[name if existing is None else existing.name] = reading
    return result


def scatter(region: Any, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sensors spread uniformly at random over a rectangle."""
    (x0, x1), (y0, y1) = region
    return pd.DataFrame(rng.uniform([x0, y0], [x1, y1], (count, 2)), columns=["x", "y"])
