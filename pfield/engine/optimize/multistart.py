"""The global search: maximise from many starting values, and keep every end."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.edges import edge_parameters, maximize_edges
from pfield.engine.optimize.em import (
    accelerated_em,
    extend_history,
    has_latent_mean_step,
    linearized_em,
    plain_em,
)
from pfield.engine.optimize.label_switching import LabelSwitching, find_label_switching
from pfield.engine.optimize.levenberg_marquardt import SHARED_TOLERANCE, History, Maxima, maximize
from pfield.engine.optimize.restarts import Restarts, are_too_few
from pfield.engine.optimize.shared_starts import shared_starts
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, as_seed, check_choice, check_count

# For each algorithm, the steps that every start gets and the further steps that the best gets.
_ALGORITHMS = {
    "accelerated": (accelerated_em, 80, 10_000),
    "em": (plain_em, 300, 10_000),
    "paper": (linearized_em, 5000, 0),
}
# Of the first round: enough for the brute-force maximum in 99% of sparse networks under a bell.
_STARTS_PER_SOURCE = 24
_SHARED_STEPS = 30, 500
# On the Earth, the map is centred on the estimate until that stays put. Across a continent each
# round gains one or two digits.
_MOST_ANCHORS = 6
MAX_STARTS = 100_000


@dataclass(frozen=True)
class Options:
    """How to fit, as the user asked."""

    method: str = "ml"
    algorithm: str = "accelerated"
    start: Any = None
    starts: int | None = None
    seed: Any = 0
    errors: str = "observed"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["ml", "map"])
        check_choice("algorithm", self.algorithm, _ALGORITHMS)
        check_choice("kind of errors", self.errors, ["observed", "sandwich"])
        if self.starts is not None:
            check_count("starts", self.starts, 1, MAX_STARTS)
        object.__setattr__(self, "seed", as_seed(self.seed))
        if self.algorithm == "paper" and (self.starts or 1) > 1:
            raise PfieldError("the paper's algorithm has one start. For more, use algorithm='em'.")
        if self.algorithm == "paper" and self.method == "map":
            raise PfieldError("the paper's algorithm has no prior. For MAP, use algorithm='em'.")


@dataclass(frozen=True, eq=False)
class Search:
    """`ends` has `count` members for each event in turn, and `best` is the best member of each.

    `starts.problem` is the problem that they are maxima of, whose map is centred on the best.
    """

    starts: StartingValues
    origins: np.ndarray
    ends: Maxima
    count: int
    best: np.ndarray
    labels: LabelSwitching | None
    # For each member, the indices that took its parameters to their final labels.
    order: np.ndarray
    # The parameters that move an edge, and the events whose search ran out of budget.
    is_edge: np.ndarray
    is_incomplete: np.ndarray


def check_options(objective: Objective, options: Options) -> None:
    problem = objective.problem
    if not problem.names:
        raise PfieldError("every parameter is fixed, so there is nothing to fit. See pf.loglik.")
    if options.algorithm == "paper" and not has_latent_mean_step(objective):
        raise PfieldError(
            "the paper's algorithm needs Gaussian noise and known noise and channel settings. "
            "Use algorithm='em' or the default."
        )
    problem.vector({} if options.start is None else options.start, "start", partial=True)


@dataclass(frozen=True, eq=False)
class _Maximizer:
    """An algorithm, with the steps that every start gets and the further steps of the best."""

    objective: Objective
    starts: StartingValues
    is_edge: np.ndarray
    algorithm: Any
    steps: int
    further_steps: int

    def __call__(self, theta: np.ndarray, events: np.ndarray, history: History | None) -> Maxima:
        ends = self.algorithm(self.objective, theta, events, self.steps, history)
        if self.is_edge.any() and self.algorithm is not linearized_em:
            bounds = self.objective.problem.space.bounds_of(events)
            moved = maximize_edges(
                self.objective, self.starts, self.is_edge, ends.theta, events, bounds
            )
            ends.extend(everyone := np.arange(len(events)), moved)
            extend_history(history, [(everyone, moved.theta, moved.quadratic.value)], everyone)
        return ends

    def once(self, origins: np.ndarray, history: History | None) -> Maxima:
        """From origins shaped (event, start, parameter)."""
        event_count, count, size = origins.shape
        # A lone start is the best one, and needs no pause.
        own = replace(self, steps=self.steps + self.further_steps * (count == 1))
        return own(origins.reshape(-1, size), np.repeat(np.arange(event_count), count), history)

    def finish(self, ends: Maxima, count: int, history: History | None) -> np.ndarray:
        """The best member of each event, taken on to convergence."""
        tie = 10 * SHARED_TOLERANCE if self.algorithm is _newton else 1e-8
        best = _best_members(ends, count, tie)
        unfinished = best[~ends.converged[best] & np.isfinite(ends.quadratic.value[best])]
        if count > 1 and unfinished.size:
            further: History | None = None if history is None else []
            maximizer = replace(self, steps=self.further_steps)
            ends.extend(unfinished, maximizer(ends.theta[unfinished], unfinished // count, further))
            extend_history(history, further, unfinished)
        return best


def _explore(
    maximizer: _Maximizer, origins: np.ndarray, options: Options, history: History | None
) -> tuple[np.ndarray, Maxima, np.ndarray]:
    """The origins, their ends, and a mask of the events whose search is incomplete."""
    if options.starts is None and origins.shape[1] > 1:
        restarts = Restarts(maximizer.starts, origins, maximizer, history)
        restarts.run()
        return restarts.origins.reshape(origins.shape), restarts.ends, ~restarts.is_complete
    ends = maximizer.once(origins, history)
    return origins, ends, are_too_few(maximizer.starts, origins, ends)


@far_from_optimum()
def search(objective: Objective, options: Options, history: History | None = None) -> Search:
    check_options(objective, options)
    problem, starts = objective.problem, StartingValues(objective, options.seed)
    sources = 1 + max((location.source for location in starts.locations), default=0)
    count = options.starts or (1 if options.algorithm == "paper" else _STARTS_PER_SOURCE * sources)
    given = _given_start(problem, options, starts)
    origins, is_incomplete = starts.choose(count, given), np.zeros(problem.event_count, bool)
    maximizer = _Maximizer(
        objective, starts, edge_parameters(starts), *_ALGORITHMS[options.algorithm]
    )
    if not problem.has_shared_errors:
        origins, ends, is_incomplete = _explore(maximizer, origins, options, history)
    else:
        if count > 1 or np.isnan(given).any():
            quick = replace(maximizer, objective=objective.as_independent(), further_steps=0)
            origins, rough, is_incomplete = _explore(quick, origins, options, None)
            each = shared_starts(objective, rough, np.vstack(list(origins)), given, sources)
            # Events have different numbers of starts, and are filled up with their first.
            count = max(*map(len, each), min(count, 2))
            origins = np.array([[*own, *[own[0]] * (count - len(own))] for own in each])
        maximizer = _Maximizer(objective, starts, maximizer.is_edge, _newton, *_SHARED_STEPS)
        ends = maximizer.once(origins, history)
    best, origins = maximizer.finish(ends, count, history), origins.reshape(-1, len(given))

    events = np.repeat(np.arange(problem.event_count), count)
    for _ in range(_MOST_ANCHORS):
        if (anchored := problem.anchored_at(ends.theta[best])) is problem:
            break
        problem, objective = anchored, objective.on(anchored)
        starts = StartingValues(objective, options.seed)
        maximizer = replace(maximizer, objective=objective, starts=starts)
        inside = np.clip(ends.theta, *problem.space.bounds_of(events))
        ends.extend(np.arange(len(events)), maximizer(inside, events, history))
        best = maximizer.finish(ends, count, history)

    space = problem.space
    ends.theta[:] = space.wrapped(ends.theta, space.wrapped(ends.theta[best])[events])
    labels = find_label_switching(starts)
    order = np.broadcast_to(np.arange(len(given)), origins.shape)
    if labels is not None:
        # Sources are numbered as in the user's start, or else by their first coordinate.
        pivot = np.take_along_axis(ends.theta[best], labels.in_order(ends.theta[best]), axis=1)
        is_placed = np.ptp(given[labels.slots[:, labels.distinguishing]], axis=0).sum() > 0
        order = labels.nearest(ends.theta, given if is_placed else pivot[events])
        ends = ends.reordered(order)
    return Search(
        starts, origins, ends, count, best, labels, order, maximizer.is_edge, is_incomplete
    )


def _newton(
    objective: Objective, start: np.ndarray, events: np.ndarray, steps: int, history: History | None
) -> Maxima:
    """Shared errors have no EM step. Equal starts are maximised once."""
    keys = np.column_stack([events, start])
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    evaluate = objective.over(events[first])
    bounds = objective.problem.space.bounds_of(events[first])
    own: History | None = None if history is None else []
    ends = maximize(evaluate, start[first], bounds, steps, tolerance=SHARED_TOLERANCE, history=own)
    extend_history(history, own, first)
    return ends.take(same.ravel())


def _best_members(ends: Maxima, count: int, tie: float) -> np.ndarray:
    """Among members that tie with the highest, the first that converged."""
    value = ends.quadratic.value.reshape(-1, count)
    highest = value.max(axis=1, keepdims=True)
    ties = value >= highest - tie - 1e-13 * np.abs(highest)
    rank = ties * (1 + ends.converged.reshape(-1, count) + ends.settled.reshape(-1, count) * 1)
    return rank.argmax(axis=1) + count * np.arange(len(value))


def _given_start(problem: Problem, options: Options, starts: StartingValues) -> np.ndarray:
    declared = problem.adapter.starts
    given = problem.vector({} if options.start is None else options.start, "start", partial=True)
    given = np.where(np.isnan(given), problem.vector(declared, "initval", partial=True), given)
    if options.algorithm == "paper":
        return given
    lower = problem.space.search_bounds[0].max(axis=0)
    upper = problem.space.search_bounds[1].min(axis=0)
    if options.start is None:  # a model's own start need not suit the bounds that these sensors set
        given = np.where((given < lower) | (given > upper), np.nan, given)
    for index in np.flatnonzero((given < lower) | (given > upper)):
        raise PfieldError(
            f"start: {problem.names[index]} = {given[index]:g} is outside its bounds, "
            f"{lower[index]:g} to {upper[index]:g}."
        )
    # A bound is often a line of symmetry or a zero of the field, where scores vanish.
    inward = 1e-3 * np.where(np.isfinite(upper - lower), upper - lower, np.fmax(np.abs(given), 1))
    inward = np.minimum(inward, 1e-3 * starts.widths.min(axis=0))
    move = np.where(given == lower, inward, np.where(given == upper, -inward, 0))
    if move.any() and not np.isnan(given).any():
        # The start may be an earlier estimate, and wide bounds would move it off its peak.
        events = np.arange(problem.event_count)
        here, *moved = (
            starts.objective.values(np.tile(given + share * move, (len(events), 1)), events)
            for share in (0, 1, 1e-2, 1e-4)
        )
        move *= 1e-2 ** np.cumprod([(own < here - 1).any() for own in moved]).sum()
    return given + move
