"""Starting values for the spreads (standard deviations) of random effects.

The first search holds the effects at their means, so it gives no information about their spreads.
Each spread is therefore chosen from a wide grid of trial values.
"""

import numpy as np

from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.problem.problem import Problem

# Trial values for a random effect's standard deviation: one grid for a positive parameter, and one
# for a parameter that may be negative, such as the standard deviation's logarithm.
_POSITIVE_GRID, _SIGNED_GRID = np.logspace(-12, 12, 49), np.linspace(-24, 24, 49)
# Bisection finds the trial standard deviation at which a typical effect changes the log-likelihood
# by _INFLUENCE per row. The grid values that lie _GRID_OFFSETS steps from it are then compared, and
# the one with the highest likelihood becomes the start.
_INFLUENCE, _GRID_OFFSETS = 0.1, np.array([-1, 0, 2, 4])


def with_spreads(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A copy of `theta` (event, parameter), with starts for the effects' standard deviations."""
    [chain], events = problem.chains, np.arange(len(theta))
    likelihood, (lower, upper) = chain.likelihood, problem.space.search_bounds
    assert isinstance(likelihood, RandomEffects)
    scoring = chain.independent.quadratic_model(theta, events).scoring
    # Find the effects' standard deviations. Among the parameters that describe the errors, they are
    # those that have no information when the rows are treated as independent.
    spread_indices = np.flatnonzero(
        problem.graph.is_setting & ~np.diagonal(scoring, 0, 1, 2).any(axis=0)
    )
    grids = {}
    for index in spread_indices.tolist():
        low, high = lower[:, index, None], upper[:, index, None]
        grids[index] = np.clip(np.where(low >= 0, low + _POSITIVE_GRID, _SIGNED_GRID), low, high)
    smallest_spreads = theta.copy()
    for index, grid in grids.items():
        smallest_spreads[:, index] = grid[:, 0]

    def with_value(
        base: np.ndarray, index: int, grid_indices: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Copies of `base` in which parameter `index` takes the values at `grid_indices`.

        `grid_indices` is shaped (event, trial). Returns the parameter vectors and the event of
        each.
        """
        members = np.repeat(base, grid_indices.shape[1], axis=0)
        members[:, index] = np.take_along_axis(grids[index], grid_indices, 1).ravel()
        return members, np.repeat(events, grid_indices.shape[1])

    best, baseline = smallest_spreads.copy(), likelihood.influence(smallest_spreads, events)
    for index, grid in grids.items():

        def influence(grid_indices: np.ndarray, index: int = index) -> np.ndarray:
            return np.abs(
                likelihood.influence(*with_value(smallest_spreads, index, grid_indices[:, None]))
                - baseline
            )

        last = grid.shape[1] - 1
        below, above = np.zeros(len(theta), int), np.full(len(theta), last)
        # The effect's influence on the log-likelihood may level off below _INFLUENCE. In that case,
        # aim for 90% of its influence at the largest trial value.
        target = np.fmin(_INFLUENCE, 0.9 * influence(above))
        while (above - below > 1).any():
            middle = (below + above) // 2
            is_too_small = influence(middle) < target
            below, above = (
                np.where(is_too_small, middle, below),
                np.where(is_too_small, above, middle),
            )
        grid_indices = np.clip(above[:, None] + _GRID_OFFSETS, 0, last)
        logliks = likelihood.rough_loglik(*with_value(best, index, grid_indices)).reshape(
            grid_indices.shape
        )
        chosen = grid_indices[events, np.nan_to_num(logliks, nan=-np.inf).argmax(axis=1)]
        best[:, index] = grid[events, chosen]
    return best
