"""Draws from a model's priors, for use as starting values. They need no compilation."""

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import UniformRV

from pfield.engine.problem.problem import Problem
from pfield.evaluate import UNCOMPILED


def prior_draws(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Draws shaped (draw, parameter); NaN if a prior is flat, uniform or cannot be drawn from."""
    graph = problem.graph
    cache = graph.chains[0].derived
    if (key := ("prior draws", count, seed)) not in cache:
        columns = []
        for rv, shape in zip(graph.random, graph.shapes.values(), strict=True):
            values = np.full((count, int(np.prod(shape))), np.nan)
            indices = problem.parameters.indices_of(rv.name)
            is_flat = problem.parameters.has_flat_prior[indices].any()
            if not is_flat and not isinstance(rv.owner.op, UniformRV):
                try:
                    rng = np.random.default_rng([seed, *rv.name.encode()])
                    drawn = pm.draw(rv, count, random_seed=rng, mode=UNCOMPILED)
                    values = np.reshape(drawn, values.shape)
                except NotImplementedError:
                    pass
            columns.append(values)
        cache[key] = np.hstack(columns)
    return cache[key]
