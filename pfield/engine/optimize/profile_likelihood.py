"""The profile likelihood: the maximum over the other parameters, with some fixed on a grid."""

from collections.abc import Sequence

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective

# From a neighbour's solution ten steps suffice; the rest are for following a ridge.
_STEPS = 200
# A better solution spreads by one grid point a sweep, so this crosses the default grid.
_MOST_SWEEPS = 60


class ProfileLikelihood:
    """Maximises over all parameters but those at `fixed`."""

    def __init__(self, objective: Objective, modes: np.ndarray, fixed: Sequence[int]) -> None:
        self.objective, self.modes, self.fixed = objective, modes, list(fixed)
        self.starts = StartingValues(objective, seed=0)

    def scattered(self, count: int) -> np.ndarray:
        """The known maxima, and `count` starts drawn from the data."""
        drawn = self.starts.choose(4 * count, np.full(self.modes.shape[1], np.nan))[0]
        return np.vstack([self.modes, drawn[3::4]])

    def maximize(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best parameters and value at each point, from starts shaped ([point,] start, n)."""
        theta = np.broadcast_to(starts, (len(points), *starts.shape[-2:])).copy()
        theta[..., self.fixed] = points.reshape(len(points), 1, -1)
        flat = theta.reshape(-1, theta.shape[-1])
        is_fixed = np.isin(np.arange(flat.shape[1]), self.fixed)
        lower, upper = (
            np.where(is_fixed, flat, bound) for bound in self.objective.problem.space.bounds
        )
        evaluate = self.objective.over(np.zeros(len(flat), int))
        ends = maximize(evaluate, flat, (lower, upper), _STEPS, tolerance=1e-8)
        value = ends.quadratic.value
        best = value.reshape(theta.shape[:2]).argmax(axis=1) + theta.shape[1] * np.arange(
            len(points)
        )
        return ends.theta[best], value[best]

    def sweep(
        self, theta: np.ndarray, value: np.ndarray, shape: tuple[int, ...], floor: float
    ) -> None:
        """Start again from each neighbour's solution, for as long as that gains above `floor`."""
        index = np.arange(len(value)).reshape(shape)
        pairs = [
            (np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel())
            for axis in range(len(shape))
        ]
        source, target = (
            np.concatenate([p[side] for p in pairs] + [p[1 - side] for p in pairs])
            for side in (0, 1)
        )
        changed = np.ones(len(value), bool)
        for _ in range(_MOST_SWEEPS):
            if not (tried := np.flatnonzero(changed[source] & (value[source] > floor))).size:
                break
            points = theta[target[tried]][:, self.fixed]
            found, reached = self.maximize(points, theta[source[tried], None])
            changed[:] = False
            for place in np.flatnonzero(reached > value[target[tried]] + 1e-5):
                if reached[place] > value[point := target[tried[place]]]:
                    theta[point], value[point], changed[point] = found[place], reached[place], True
