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

# Each search runs in rounds with these step limits, and hopeless starts are dropped after each
# round. From a neighbouring grid point's solution, the first round is enough except along a ridge.
_STEPS_BY_ROUND = 8, 8, 24, 60, 100
# The limit on the passes of `ProfileLikelihood.sweep`, which restarts each grid point from its
# neighbours' solutions. A better solution spreads by one grid point in each pass, so this many are
# enough to cross the default grid.
_MOST_SWEEPS = 60
# The least work that justifies another thread, counted as starts times parameters times rows.
_WORK_PER_THREAD = 100_000


class ProfileLikelihood:
    """Maximises one event's objective over all parameters except those at the indices `fixed`.

    A *point* is a set of values for the fixed parameters. `modes` has the known maxima of the
    objective, shaped (mode, parameter), best first. A search stops when it can raise the objective
    by less than `tolerance`, or when it is unlikely ever to reach the value `floor`.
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
        """The parameters of any interchangeable sources, which are subject to label switching."""
        return find_label_switching(self.starts)

    def modes_and_random_starts(self, count: int) -> np.ndarray:
        """Starts shaped (start, parameter): the known maxima, and `count` good random points."""
        drawn = self.starts.choose(4 * count, np.full(self.modes.shape[1], np.nan))[0]
        return np.vstack([self.modes, drawn[3::4]])

    def maximize(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maximise over the free parameters, with the fixed ones at each row of `points`.

        `starts` is shaped (point, start, parameter), or (start, parameter) if all points share
        them. Returns the best parameters, shaped (point, parameter), and the objective at each.
        """
        starts = np.broadcast_to(starts, (len(points), *starts.shape[-2:]))
        problem = self.objective.problem
        work = starts.size * problem.chains[0].events.size
        thread_count = min(work // _WORK_PER_THREAD, core_count(), len(points))
        if thread_count < 2 or self.effort.row_cost > 1 or self.is_edge.any():
            return self._maximize(points, starts)
        slices = [slice(first, None, thread_count) for first in range(thread_count)]
        theta, value = np.empty(starts[:, 0].shape), np.empty(len(points))
        results = in_threads(
            lambda part: self._maximize(points[part], starts[part]), slices, thread_count
        )
        for part, result in zip(slices, results, strict=True):
            theta[part], value[part] = result
        return theta, value

    @far_from_optimum()
    def _maximize(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The work of `maximize`, in one thread."""
        theta = starts.copy()
        theta[..., self.fixed] = points.reshape(len(points), 1, -1)
        start_count, flat = theta.shape[1], theta.reshape(-1, theta.shape[-1])
        is_fixed = np.isin(np.arange(flat.shape[1]), self.fixed)
        lower, upper = (np.where(is_fixed, flat, b) for b in self.objective.problem.space.bounds)
        value, active = np.full(len(flat), -np.inf), np.arange(len(flat))
        rounds = _STEPS_BY_ROUND[:1] if self.is_edge.any() else _STEPS_BY_ROUND
        for steps in rounds:
            evaluate = self.objective.evaluator(np.zeros(len(active), int))
            bounds = (lower[active], upper[active])
            ends = maximize(evaluate, flat[active], bounds, steps, tolerance=self.tolerance)
            gain = ends.quadratic.value - value[active]
            flat[active], value[active] = ends.theta, ends.quadratic.value
            # Continue from a start only if ten more rounds with the same gain would take it above
            # both `floor` and the best start at the same point.
            best_at_point = value.reshape(-1, start_count).max(axis=1)
            to_beat = np.maximum(best_at_point, self.floor)[active // start_count]
            active = active[~ends.converged & (value[active] + 10 * gain > to_beat)]
            if not active.size:
                break
        best = value.reshape(-1, start_count).argmax(axis=1) + start_count * np.arange(len(points))
        if not self.is_edge.any():
            return flat[best], value[best]
        events, bounds = np.zeros(len(best), int), (lower[best], upper[best])
        ends = maximize_edges(self.objective, self.starts, self.is_edge, flat[best], events, bounds)
        return ends.theta, ends.quadratic.value

    def sweep(
        self, theta: np.ndarray, value: np.ndarray, shape: tuple[int, ...], doubtful: Any = True
    ) -> None:
        """Restart each grid point from its neighbours' solutions, until nothing improves.

        `theta` and `value` are the results of `maximize` on a grid of this `shape`, and are updated
        in place. The first pass tries only the pairs of neighbours that include a point marked in
        the mask `doubtful`. Later passes restart only from points that have just improved.
        """
        index = np.arange(len(value)).reshape(shape)
        pairs = [
            (np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel())
            for axis in range(len(shape))
        ]
        # List each pair of neighbours in both directions. A `target` is restarted from the solution
        # at its `source`.
        source, target = (
            np.concatenate([p[side] for p in pairs] + [p[1 - side] for p in pairs])
            for side in (0, 1)
        )
        doubtful = np.broadcast_to(doubtful, value.shape)
        is_due, changed = doubtful[source] | doubtful[target], np.zeros(len(value), bool)
        # Make only one pass for a discontinuous field. Its random search always improves a little,
        # so the passes would not stop by themselves.
        for _ in range(1 if self.is_edge.any() else _MOST_SWEEPS):
            tried = np.flatnonzero(is_due & (value[source] > self.floor))
            if not tried.size:
                break
            targets = target[tried]
            points = theta[targets][:, self.fixed]
            new_theta, new_value = self.maximize(points, theta[source[tried], None])
            changed[:] = False
            least_gain = max(10 * self.tolerance, 1e-5)
            for trial in np.flatnonzero(new_value > value[targets] + least_gain):
                point = targets[trial]
                if new_value[trial] > value[point]:  # another neighbour may have done better
                    theta[point], value[point] = new_theta[trial], new_value[trial]
                    changed[point] = True
            is_due = changed[source]
