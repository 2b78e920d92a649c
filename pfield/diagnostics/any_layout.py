"""Find what the field's formula leaves undetermined, whatever the layout of the sensors."""

from collections.abc import Callable

import numpy as np

from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.problem import Problem

_LEAST_ROWS = 200
# Two fields count as equal if they differ by less than this share, which is the search's precision.
_SAME_FIELD = 1e-4


def _layout_sampler(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function that adds new random shifts to a column, as if the sensors had moved."""
    rng, centres = np.random.default_rng(0), find_location_parameters(problem)

    def perturbed(column: np.ndarray) -> np.ndarray:
        extents = [c.extent[0] for c in centres if np.array_equal(c.coordinate, column)]
        size = max([*extents, np.ptp(column)]) or np.abs(column).max() or 1.0
        return column + 0.25 * size * rng.normal(size=column.shape)

    return perturbed


@np.errstate(over="ignore", invalid="ignore")
def are_twins(problem: Problem, theta: np.ndarray, other: np.ndarray) -> bool:
    """Whether two estimates give the same field in any layout, so that the formula is symmetric."""
    for chain in problem.chains:
        movable, repeats = MovedSensors(problem, chain), max(_LEAST_ROWS // chain.events.size, 2)
        first, second = (
            np.concatenate(
                [
                    movable.moved(perturbed).values(point[None], chain.events)[0]
                    for _ in range(repeats)
                ]
            )
            for point, perturbed in [
                (theta, _layout_sampler(problem)),
                (other, _layout_sampler(problem)),
            ]
        )
        gaps = np.abs(first - chain.pointwise.stages.noise.unwrap(second, first)) / (
            np.abs(first) + np.nanmedian(np.abs(first))
        )
        if (gaps > _SAME_FIELD).any():
            return False
    return True


@np.errstate(over="ignore", invalid="ignore")
def form_matrix(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """J'J, where J is the field's Jacobian stacked over many randomly perturbed layouts."""
    layouts, perturbed = [], _layout_sampler(problem)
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
