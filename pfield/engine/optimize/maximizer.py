"""The local maximisers that a search can use, and the steps that each start gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfield.engine.optimize.edges import maximize_edges
from pfield.engine.optimize.em import accelerated_em, extend_history, linearized_em, plain_em
from pfield.engine.optimize.kinks import maximize_at_kinks, may_be_at_kink
from pfield.engine.optimize.levenberg_marquardt import (
    SHARED_TOLERANCE,
    TOLERANCE,
    History,
    Maxima,
    maximize,
)
from pfield.engine.optimize.stand_ins import with_forward_differences
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective

# Forward differences are used until the estimate is within 0.1 standard errors of the maximum.
_ROUGH_TOLERANCE = 1e-2
# A black box gets at most this many steps with forward differences, and then central ones.
_ROUGH_STEPS = 40


class Algorithm(NamedTuple):
    """Every start gets `steps` steps, and the best start gets `further_steps` more."""

    # Its arguments are the objective, the starts, their events, the step limit and a history to
    # append to.
    run: Callable[[Objective, np.ndarray, np.ndarray, int, History | None], Maxima]
    steps: int
    further_steps: int
    tolerance: float = TOLERANCE


def _newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    evaluate, bounds = objective.over(events), objective.problem.space.bounds_of(events)
    return maximize(evaluate, start, bounds, steps, tolerance=SHARED_TOLERANCE, history=history)


def _gauss_newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Maximise a black box's objective with forward differences, in three stages.

    First only the field's parameters move. Then only the settings move, which needs no calls of the
    black box. Finally all move together. This takes fewer calls than letting the noise level shrink
    a little with each step of the field.
    """
    evaluate = with_forward_differences(objective).over(events)
    lower, upper = objective.problem.space.bounds_of(events)
    is_setting = objective.problem.graph.is_setting
    theta, iterations = start, np.zeros(len(start), int)
    for is_held in (is_setting, ~is_setting, False) if is_setting.any() else (False,):
        bounds = np.where(is_held, theta, lower), np.where(is_held, theta, upper)
        ends = maximize(evaluate, theta, bounds, steps, tolerance=_ROUGH_TOLERANCE, history=history)
        theta, iterations = ends.theta, iterations + ends.iterations
    return replace(ends, iterations=iterations)


def _gauss_newton_then_newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    rough = _gauss_newton(objective, start, events, _ROUGH_STEPS, history)
    ends = _newton(objective, rough.theta, events, steps, history)
    return replace(ends, iterations=rough.iterations + ends.iterations)


# The algorithms that a user can choose.
ALGORITHMS = {
    "accelerated": Algorithm(accelerated_em, 80, 10_000),
    "em": Algorithm(plain_em, 300, 10_000),
    "paper": Algorithm(linearized_em, 5000, 0),
}
# For models with shared errors, which have no EM step.
WITHOUT_EM = Algorithm(_newton, 30, 500, SHARED_TOLERANCE)
FOR_BLACK_BOX = Algorithm(_gauss_newton_then_newton, 30, 200, SHARED_TOLERANCE)
ROUGHLY_FOR_BLACK_BOX = Algorithm(_gauss_newton, _ROUGH_STEPS, 0, _ROUGH_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Maximizer:
    """An algorithm applied to an objective. `is_edge` marks the parameters that move an edge."""

    objective: Objective
    starts: StartingValues
    is_edge: np.ndarray
    algorithm: Algorithm

    @property
    def is_unbounded(self) -> bool:
        """Whether this is the paper's algorithm, which has one start and no bounds or edges."""
        return self.algorithm.run is linearized_em

    def __call__(
        self, theta: np.ndarray, events: np.ndarray, history: History | None, steps: int = 0
    ) -> Maxima:
        """Maximise from each start, with the algorithm's own number of steps by default."""
        steps = steps or self.algorithm.steps
        ends = self.algorithm.run(self.objective, theta, events, steps, history)
        if self.is_edge.any() and not self.is_unbounded:
            bounds = self.objective.problem.space.bounds_of(events)
            moved = maximize_edges(
                self.objective, self.starts, self.is_edge, ends.theta, events, bounds
            )
            _continue(ends, np.arange(len(events)), moved, history)
        return ends

    def once(self, origins: np.ndarray, history: History | None) -> Maxima:
        """Maximise from origins that are shaped (event, start, parameter)."""
        return self(*_as_members(origins), history, self._steps_for(origins))

    def once_from_each(self, origins: np.ndarray, history: History | None) -> Maxima:
        """As `once`, but a start that an event repeats is maximised only once."""
        if origins.shape[1] == 1:
            return self.once(origins, history)
        theta, events = _as_members(origins)
        keys = np.column_stack([events, theta])
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        steps: History | None = None if history is None else []
        ends = self(theta[first], events[first], steps, self._steps_for(origins))
        extend_history(history, steps, first)
        return ends.take(same.ravel())

    def _steps_for(self, origins: np.ndarray) -> int:
        """The step limit. A single start is also the best one, so it gets all its steps at once."""
        return self.algorithm.steps + (self.algorithm.further_steps if origins.shape[1] == 1 else 0)

    def finish(self, ends: Maxima, count: int, history: History | None) -> np.ndarray:
        """Choose the best of each event's `count` members, and maximise it to convergence."""
        best = _best_members(ends, count, max(10 * self.algorithm.tolerance, 1e-8))
        defined = best[np.isfinite(ends.quadratic.value[best])]
        if count > 1 and (members := defined[~ends.converged[defined]]).size:
            steps: History | None = None if history is None else []
            theta, events = ends.theta[members], members // count
            ends.extend(members, self(theta, events, steps, self.algorithm.further_steps))
            extend_history(history, steps, members)
        if (
            self.objective.with_prior
            and (members := defined[may_be_at_kink(ends.take(defined))]).size
        ):
            stalled, tolerance = ends.take(members), self.algorithm.tolerance
            stalled.iterations[:] = 0
            further = maximize_at_kinks(self.objective, stalled, members // count, tolerance)
            has_moved = (further.theta != stalled.theta).any()
            _continue(ends, members, further, history if has_moved else None)
        return best


def _as_members(origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    event_count, count, size = origins.shape
    return origins.reshape(-1, size), np.repeat(np.arange(event_count), count)


def _continue(ends: Maxima, members: np.ndarray, further: Maxima, history: History | None) -> None:
    """Replace some ends by better ones, which the history records as a single step."""
    ends.extend(members, further)
    if history is not None:
        history.append((members, further.theta, further.quadratic.value))


def _best_members(ends: Maxima, count: int, tie: float) -> np.ndarray:
    """Each event's best member. Among ties, the first that has converged is preferred."""
    value = ends.quadratic.value.reshape(-1, count)
    highest = value.max(axis=1, keepdims=True)
    ties = value >= highest - tie - 1e-13 * np.abs(highest)
    quality = 1 + ends.converged.astype(int) + ends.settled
    rank = np.where(ties, quality.reshape(-1, count), 0)
    return rank.argmax(axis=1) + count * np.arange(len(value))
