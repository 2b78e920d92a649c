"""What a model's form leaves undetermined, wherever the sensors stand."""

import numpy as np

from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.problem import Problem

_LEAST_ROWS = 200


@np.errstate(over="ignore", invalid="ignore")
def form_matrix(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """J'J over many layouts, made by shaking every column."""
    rng, centres = np.random.default_rng(0), find_location_parameters(problem)

    def shaken(column: np.ndarray) -> np.ndarray:
        extents = [c.extent[0] for c in centres if np.array_equal(c.coordinate, column)]
        size = max([*extents, np.ptp(column)]) or np.abs(column).max() or 1.0
        return column + 0.25 * size * rng.normal(size=column.shape)

    layouts = []
    for chain in problem.chains:
        movable, repeats = MovedSensors(problem, chain), max(_LEAST_ROWS // chain.events.size, 2)
        layouts += [movable.jacobian(theta, shaken).reshape(-1, len(theta)) for _ in range(repeats)]
    rows = np.concatenate(layouts)
    rows = rows[np.isfinite(rows).all(axis=1)]
    # Rank is all that matters, so no row may drown the others.
    typical = np.array([np.quantile(np.abs(c[c != 0]), 0.9) if c.any() else 1.0 for c in rows.T])
    rows /= np.maximum(np.linalg.norm(rows / typical, axis=1, keepdims=True), 1)
    return rows.T @ rows
