"""The profile likelihood: the maximum over the other parameters, with some fixed on a grid."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.edges import edge_parameters, maximize_edges
from pfield.engine.optimize.label_switching import LabelSwitching, find_label_switching
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.parallel import core_count, in_threads

# The number of steps in each round. From a neighbour's solution, the first round is enough except
# along a ridge.
_ROUNDS = 8, 8, 24, 60, 100
# A better solution spreads by one grid point in each sweep, so this many cross the default grid.
_MOST_SWEEPS = 60
# One thread is used for each this much work, counted as starts times parameters times rows.
_WORK_PER_THREAD = 100_000


class ProfileLikelihood:
    """Maximises over all parameters except those whose indices are in `fixed`.

    A search stops when it can gain less than `tolerance`, or is unlikely ever to reach `floor`.
    """

    def __init__(
        self,
        objective: Objective,
        modes: np.ndarray,
        fixed: Sequence[int],
        floor: float = -np.inf,
        tolerance: float | None = None,
    ) -> None:
        self.objective, self.modes, self.fixed = objective, modes, list(fixed)
        self.floor, self.effort = floor, objective.problem.effort
        self.tolerance = tolerance or self.effort.tolerance
        self.starts = StartingValues(objective, seed=0)
        self.is_edge = edge_parameters(self.starts)

    @cached_property
    def labels(self) -> LabelSwitching | None:
        """The sources that can swap places, if there are any."""
        return find_label_switching(self.starts)

    def scattered(self, count: int) -> np.ndarray:
        """The known maxima, and `count` starts drawn from the data."""
        drawn = self.starts.choose(4 * count, np.full(self.modes.shape[1], np.nan))[0]
        return np.vstack([self.modes, drawn[3::4]])

    def maximize(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best parameters and objective at each point.

        `starts` is shaped (point, start, parameter), or (start, parameter) if all points share
        them.
        """
        starts = np.broadcast_to(starts, (len(points), *starts.shape[-2:]))
        problem = self.objective.problem
        work = starts.size * problem.chains[0].events.size
        count = min(work // _WORK_PER_THREAD, core_count(), len(points))
        if count < 2 or self.effort.row_cost > 1 or self.is_edge.any():
            return self._maximize(points, starts)
        shares = [slice(first, None, count) for first in range(count)]
        theta, value = np.empty(starts[:, 0].shape), np.empty(len(points))
        results = in_threads(lambda part: self._maximize(points[part], starts[part]), shares, count)
        for part, result in zip(shares, results, strict=True):
            theta[part], value[part] = result
        return theta, value

    @far_from_optimum()
    def _maximize(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = starts.copy()
        theta[..., self.fixed] = points.reshape(len(points), 1, -1)
        count, flat = theta.shape[1], theta.reshape(-1, theta.shape[-1])
        is_fixed = np.isin(np.arange(flat.shape[1]), self.fixed)
        lower, upper = (np.where(is_fixed, flat, b) for b in self.objective.problem.space.bounds)
        value, active = np.full(len(flat), -np.inf), np.arange(len(flat))
        for steps in _ROUNDS[: 1 if self.is_edge.any() else None]:
            evaluate = self.objective.over(np.zeros(len(active), int))
            bounds = (lower[active], upper[active])
            ends = maximize(evaluate, flat[active], bounds, steps, tolerance=self.tolerance)
            gain = ends.quadratic.value - value[active]
            flat[active], value[active] = ends.theta, ends.quadratic.value
            # Continue a search if ten more such rounds would take it above both the floor and the
            # best other start at its point.
            wanted = np.maximum(value.reshape(-1, count).max(axis=1), self.floor)[active // count]
            if not (active := active[~ends.converged & (value[active] + 10 * gain > wanted)]).size:
                break
        best = value.reshape(-1, count).argmax(axis=1) + count * np.arange(len(points))
        if not self.is_edge.any():
            return flat[best], value[best]
        events, bounds = np.zeros(len(best), int), (lower[best], upper[best])
        ends = maximize_edges(self.objective, self.starts, self.is_edge, flat[best], events, bounds)
        return ends.theta, ends.quadratic.value

    def sweep(
        self, theta: np.ndarray, value: np.ndarray, shape: tuple[int, ...], doubtful: Any = True
    ) -> None:
        """Restart each grid point from its neighbours' solutions, until nothing improves.

        The first sweep uses only the pairs of neighbours that include a `doubtful` point.
        """
        index = np.arange(len(value)).reshape(shape)
        pairs = [
            (np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel())
            for axis in range(len(shape))
        ]
        source, target = (
            np.concatenate([p[side] for p in pairs] + [p[1 - side] for p in pairs])
            for side in (0, 1)
        )
        doubtful = np.broadcast_to(doubtful, value.shape)
        is_due, changed = doubtful[source] | doubtful[target], np.zeros(len(value), bool)
        # A field with edges is searched at random, which always gains a little, so sweep only once.
        for _ in range(1 if self.is_edge.any() else _MOST_SWEEPS):
            if not (tried := np.flatnonzero(is_due & (value[source] > self.floor))).size:
                break
            points = theta[target[tried]][:, self.fixed]
            found, reached = self.maximize(points, theta[source[tried], None])
            changed[:] = False
            for place in np.flatnonzero(
                reached > value[target[tried]] + max(10 * self.tolerance, 1e-5)
            ):
                if reached[place] > value[point := target[tried[place]]]:
                    theta[point], value[point], changed[point] = found[place], reached[place], True
            is_due = changed[source]
