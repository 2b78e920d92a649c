"""Find what the field's formula leaves undetermined, whatever the layout of the sensors."""

from collections.abc import Callable

import numpy as np

from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.problem import Problem

# Random layouts of the sensors are generated until together they have about this many rows. There
# are always at least two layouts.
_LEAST_ROWS = 200
# Two fields count as equal if their relative difference is below this, which is about the precision
# to which a search finds its maxima.
_SAME_FIELD = 1e-4


def _random_mover(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function that adds new random shifts to a column, as if the sensors had moved.

    Every function made here gives the same sequence of shifts, so layouts can be reproduced.
    """
    rng, locations = np.random.default_rng(0), find_location_parameters(problem)

    def perturbed(column: np.ndarray) -> np.ndarray:
        extents = [c.extent[0] for c in locations if np.array_equal(c.coordinate, column)]
        scale = max([*extents, np.ptp(column)]) or np.abs(column).max() or 1.0
        return column + 0.25 * scale * rng.normal(size=column.shape)

    return perturbed


@np.errstate(over="ignore", invalid="ignore")
def give_same_field(problem: Problem, theta: np.ndarray, other: np.ndarray) -> bool:
    """Whether two parameter vectors give the same field, wherever the sensors are.

    If they do, the field's formula has a symmetry, and no layout could tell them apart.
    """
    for chain in problem.chains:
        movable, repeats = MovedSensors(problem, chain), max(_LEAST_ROWS // chain.events.size, 2)
        fields = []
        for point in (theta, other):
            perturbed = _random_mover(problem)
            layouts = (movable.moved(perturbed) for _ in range(repeats))
            values = [layout.values(point[None], chain.events)[0] for layout in layouts]
            fields.append(np.concatenate(values))
        first, second = fields
        gaps = np.abs(first - chain.pointwise.stages.noise.unwrap(second, first))
        if (gaps / (np.abs(first) + np.nanmedian(np.abs(first))) > _SAME_FIELD).any():
            return False
    return True


@np.errstate(over="ignore", invalid="ignore")
def any_layout_information(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A matrix that is singular in the directions that no layout of sensors could determine.

    It is J'J, where J is the Jacobian at `theta` of the field and of settings such as the noise
    level, stacked over many randomly perturbed layouts.
    """
    layouts, perturbed = [], _random_mover(problem)
    for chain in problem.chains:
        movable, repeats = MovedSensors(problem, chain), max(_LEAST_ROWS // chain.events.size, 2)
        layouts += [
            movable.moved(perturbed).jacobian(theta[None], chain.events).reshape(-1, len(theta))
            for _ in range(repeats)
        ]
    rows = np.concatenate(layouts)
    rows = rows[np.isfinite(rows).all(axis=1)]
    # Only the rank matters, so large rows are scaled down to keep the matrix well conditioned.
    typical = np.array([np.quantile(np.abs(c[c != 0]), 0.9) if c.any() else 1.0 for c in rows.T])
    rows /= np.maximum(np.linalg.norm(rows / typical, axis=1, keepdims=True), 1)
    return rows.T @ rows
