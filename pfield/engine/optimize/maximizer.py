"""The local maximisers that a search can use, and their limits on the number of steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfield.engine.optimize.approximations import with_forward_differences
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
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective

# A black-box field is differentiated by cheap forward differences until the squared distance to the
# maximum, in standard errors, is below this. That is a distance of 0.1 standard errors.
_FORWARD_TOLERANCE = 1e-2
# Each stage of `_gauss_newton` gets at most this many steps with forward differences. The more
# accurate central differences are used after that.
_FORWARD_STEPS = 40


class Algorithm(NamedTuple):
    """A local maximiser with its step limits and its tolerance of convergence.

    Every start gets up to `steps` steps, and each event's best start gets `further_steps` more.
    """

    # The local maximiser. Its arguments are the objective, the starts, the event of each start, the
    # step limit and a history to append to.
    run: Callable[[Objective, np.ndarray, np.ndarray, int, History | None], Maxima]
    steps: int
    further_steps: int
    tolerance: float = TOLERANCE


def _newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Levenberg-Marquardt, with a tolerance that suits an approximate gradient."""
    evaluate, bounds = objective.evaluator(events), objective.problem.space.bounds_of(events)
    return maximize(evaluate, start, bounds, steps, tolerance=SHARED_TOLERANCE, history=history)


def _gauss_newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Maximise a black box's objective with forward differences, in three stages.

    First only the field's parameters move. Then only the settings move, such as the noise level,
    which needs no calls of the black box. Finally all move together. This takes fewer calls than
    letting the noise level shrink a little with each step of the field.
    """
    evaluate = with_forward_differences(objective).evaluator(events)
    lower, upper = objective.problem.space.bounds_of(events)
    is_setting = objective.problem.graph.is_setting
    theta, iterations = start, np.zeros(len(start), int)
    held_by_stage = (is_setting, ~is_setting, False) if is_setting.any() else (False,)
    for is_held in held_by_stage:
        bounds = np.where(is_held, theta, lower), np.where(is_held, theta, upper)
        ends = maximize(
            evaluate, theta, bounds, steps, tolerance=_FORWARD_TOLERANCE, history=history
        )
        theta, iterations = ends.theta, iterations + ends.iterations
    return replace(ends, iterations=iterations)


def _gauss_newton_then_newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Approach a black box's maximum with forward differences, and finish with central ones."""
    approximate = _gauss_newton(objective, start, events, _FORWARD_STEPS, history)
    ends = _newton(objective, approximate.theta, events, steps, history)
    return replace(ends, iterations=approximate.iterations + ends.iterations)


# The algorithms that a user can choose.
ALGORITHMS = {
    "accelerated": Algorithm(accelerated_em, 80, 10_000),
    "em": Algorithm(plain_em, 300, 10_000),
    "paper": Algorithm(linearized_em, 5000, 0),
}
# For models with shared errors, which have no EM step.
WITHOUT_EM = Algorithm(_newton, 30, 500, SHARED_TOLERANCE)
# For a field that is a black box, whose derivatives are finite differences.
FOR_BLACK_BOX = Algorithm(_gauss_newton_then_newton, 30, 200, SHARED_TOLERANCE)
# For a black box, with forward differences only, which is enough to choose among starts.
ROUGHLY_FOR_BLACK_BOX = Algorithm(_gauss_newton, _FORWARD_STEPS, 0, _FORWARD_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Maximizer:
    """A local maximiser applied to one objective.

    `is_edge` marks the parameters in which the field is discontinuous. They get a random search
    after the algorithm has run, since a gradient cannot guide them.
    """

    objective: Objective
    starts: StartingValues
    is_edge: np.ndarray
    algorithm: Algorithm

    @property
    def is_unbounded(self) -> bool:
        """Whether this is ``algorithm="paper"``, which has one start and ignores the bounds."""
        return self.algorithm.run is linearized_em

    def __call__(
        self, theta: np.ndarray, events: np.ndarray, history: History | None, steps: int = 0
    ) -> Maxima:
        """Maximise from each row of `theta`. `steps=0` stands for the algorithm's own limit."""
        steps = steps or self.algorithm.steps
        ends = self.algorithm.run(self.objective, theta, events, steps, history)
        if self.is_edge.any() and not self.is_unbounded:
            bounds = self.objective.problem.space.bounds_of(events)
            moved = maximize_edges(
                self.objective, self.starts, self.is_edge, ends.theta, events, bounds
            )
            _extend_in_one_step(ends, np.arange(len(events)), moved, history)
        return ends

    def once(self, origins: np.ndarray, history: History | None) -> Maxima:
        """Maximise from the starts `origins` (event, start, parameter), adding no more starts."""
        return self(*_as_members(origins), history, self._steps_for(origins))

    def once_without_repeats(self, origins: np.ndarray, history: History | None) -> Maxima:
        """As `once`, but identical starts of the same event share a single maximisation."""
        if origins.shape[1] == 1:
            return self.once(origins, history)
        theta, events = _as_members(origins)
        keys = np.column_stack([events, theta])
        _, distinct, distinct_of_start = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        new_history: History | None = None if history is None else []
        ends = self(theta[distinct], events[distinct], new_history, self._steps_for(origins))
        extend_history(history, new_history, distinct)
        return ends.take(distinct_of_start.ravel())

    def _steps_for(self, origins: np.ndarray) -> int:
        """The step limit for each start. A sole start also gets the best start's extra steps."""
        return self.algorithm.steps + (self.algorithm.further_steps if origins.shape[1] == 1 else 0)

    def finish(self, ends: Maxima, count: int, history: History | None) -> np.ndarray:
        """Maximise each event's best result to convergence, and return its index in `ends`.

        `ends` has `count` results for each event in turn, and is updated in place.
        """
        best = _best_members(ends, count, max(10 * self.algorithm.tolerance, 1e-8))
        defined = best[np.isfinite(ends.quadratic.value[best])]
        unfinished = defined[~ends.converged[defined]]
        if count > 1 and unfinished.size:
            new_history: History | None = None if history is None else []
            theta, events = ends.theta[unfinished], unfinished // count
            ends.extend(unfinished, self(theta, events, new_history, self.algorithm.further_steps))
            extend_history(history, new_history, unfinished)
        if not self.objective.with_prior:
            return best
        at_kink = defined[may_be_at_kink(ends.take(defined))]
        if at_kink.size:
            stalled, tolerance = ends.take(at_kink), self.algorithm.tolerance
            stalled.iterations[:] = 0
            further = maximize_at_kinks(self.objective, stalled, at_kink // count, tolerance)
            has_moved = (further.theta != stalled.theta).any()
            _extend_in_one_step(ends, at_kink, further, history if has_moved else None)
        return best


def _as_members(origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flatten starts (event, start, parameter) into rows, and give the event of each row."""
    event_count, count, size = origins.shape
    return origins.reshape(-1, size), np.repeat(np.arange(event_count), count)


def _extend_in_one_step(
    ends: Maxima, members: np.ndarray, further: Maxima, history: History | None
) -> None:
    """Overwrite some of `ends` with `further`, and record that in the history as a single step."""
    ends.extend(members, further)
    if history is not None:
        history.append((members, further.theta, further.quadratic.value))


def _best_members(ends: Maxima, count: int, tie: float) -> np.ndarray:
    """The index in `ends` of the best of each event's `count` results.

    Results within `tie` of the highest objective count as equal. Among those, the first that has
    converged with a settled Hessian is preferred, and then the first that has converged.
    """
    value = ends.quadratic.value.reshape(-1, count)
    highest = value.max(axis=1, keepdims=True)
    ties = value >= highest - tie - 1e-13 * np.abs(highest)
    quality = 1 + ends.converged.astype(int) + ends.settled
    rank = np.where(ties, quality.reshape(-1, count), 0)
    return rank.argmax(axis=1) + count * np.arange(len(value))
