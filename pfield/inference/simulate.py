"""`simulate`: readings drawn from the model's own graph."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor.random.type import random_generator_type

from pfield.errors import ModelError
from pfield.inference.fit import check_defined
from pfield.inference.lanes import Spans
from pfield.inference.problem import (
    BoundChain,
    problem_of,
    values_or_truth,
    with_fixed_values,
)
from pfield.inference.search import as_seed
from pfield.model.declaration import Model
from pfield.model.evaluate import graph_function
from pfield.model.sensors import as_frame, find_column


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
    check_defined(problem, theta)
    name = model._structure.schema.own_name("reading")
    existing = find_column(frame, name)
    result, chain = frame.copy(), problem.chains[0]
    result[name if existing is None else existing.name] = draw_readings(
        chain, theta, chain.events, as_seed(seed)
    )
    return result


def draw_readings(chain: BoundChain, theta: np.ndarray, spans: Spans, seed: Any) -> np.ndarray:
    """A reading for each row of each lane."""
    settings = chain.readings.settings(chain.inputs.values(theta, spans), spans.rows)
    return _generator(chain, settings)(np.random.default_rng(seed), *settings.values())[0]


def _generator(chain: BoundChain, settings: dict[str, np.ndarray]) -> Any:
    key = ("generator", *(value.ndim for value in settings.values()))
    if key not in chain.graph.derived:
        inputs = {
            k: pt.tensor(dtype="float64", shape=(None,) * v.ndim) for k, v in settings.items()
        }
        rng, field = random_generator_type("rng"), inputs["field"]
        stages = chain.graph.stages.with_settings({k: v for k, v in inputs.items() if k != "field"})
        reading = stages.draw(field, field.shape, rng)[1]
        chain.graph.derived[key] = graph_function([rng, *inputs.values()], [reading])
    return chain.graph.derived[key]


def scatter(region: Any, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sensors spread uniformly at random over a rectangle."""
    (x0, x1), (y0, y1) = region
    return pd.DataFrame(rng.uniform([x0, y0], [x1, y1], (count, 2)), columns=["x", "y"])
