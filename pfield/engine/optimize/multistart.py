"""The global search: maximise from many starting values, and keep every result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.edges import edge_parameters
from pfield.engine.optimize.em import has_latent_mean_step
from pfield.engine.optimize.exploration import explore, promising_starts
from pfield.engine.optimize.label_switching import LabelSwitching, find_label_switching
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.maximizer import ALGORITHMS, FOR_BLACK_BOX, WITHOUT_EM, Maximizer
from pfield.engine.optimize.stand_ins import has_black_box
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, as_seed, check_choice, check_count

# For latitude and longitude, the map projection is re-centred on the estimate and the fit is
# repeated, at most this many times. At the scale of a continent, each round gains one or two
# digits.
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
        check_choice("algorithm", self.algorithm, ALGORITHMS)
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
    """The result of a search.

    `ends` has `count` members for each event in turn, and `best` indexes each event's best member.
    They are maxima of `starts.problem`, whose map projection is centred on the best ones.
    """

    starts: StartingValues
    origins: np.ndarray
    ends: Maxima
    count: int
    best: np.ndarray
    labels: LabelSwitching | None
    # For each member, the permutation of its parameters that gave the sources their final numbers.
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


@far_from_optimum()
def search(objective: Objective, options: Options, history: History | None = None) -> Search:
    check_options(objective, options)
    problem, starts = objective.problem, StartingValues(objective, options.seed)
    given = _given_start(problem, options, starts)
    maximizer = Maximizer(objective, starts, edge_parameters(starts), ALGORITHMS[options.algorithm])
    if promising := promising_starts(maximizer, given, options.starts):
        origins, is_incomplete = promising
        if problem.has_shared_errors:
            maximizer = replace(maximizer, algorithm=WITHOUT_EM)
        elif has_black_box(problem) and options.algorithm == "accelerated":
            maximizer = replace(maximizer, algorithm=FOR_BLACK_BOX)
        ends = maximizer.once_from_each(origins, history)
    else:
        origins, ends, is_incomplete = explore(maximizer, given, options.starts, history)
    count = origins.shape[1]
    best, origins = maximizer.finish(ends, count, history), origins.reshape(-1, len(given))

    events = np.repeat(np.arange(problem.event_count), count)
    for _ in range(_MOST_ANCHORS):
        if (anchored := problem.anchored_at(ends.theta[best])) is problem:
            break
        problem, objective = anchored, objective.on(anchored)
        starts = StartingValues(objective, options.seed)
        maximizer = replace(maximizer, objective=objective, starts=starts)
        inside = np.clip(ends.theta, *problem.space.bounds_of(events))
        moved = maximizer.once_from_each(inside.reshape(-1, count, len(given)), history)
        ends.extend(np.arange(len(events)), moved)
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


def _given_start(problem: Problem, options: Options, starts: StartingValues) -> np.ndarray:
    declared = problem.adapter.starts
    given = problem.vector({} if options.start is None else options.start, "start", partial=True)
    given = np.where(np.isnan(given), problem.vector(declared, "initval", partial=True), given)
    if options.algorithm == "paper":
        return given
    lower = problem.space.search_bounds[0].max(axis=0)
    upper = problem.space.search_bounds[1].min(axis=0)
    # Drop a model's declared start if it is outside the bounds that these sensors set.
    if options.start is None:
        given = np.where((given < lower) | (given > upper), np.nan, given)
    for index in np.flatnonzero((given < lower) | (given > upper)):
        raise PfieldError(
            f"start: {problem.names[index]} = {given[index]:g} is outside its bounds, "
            f"{lower[index]:g} to {upper[index]:g}."
        )
    # Move a start off a bound. A bound is often a line of symmetry or a zero of the field, where
    # the gradient vanishes.
    inward = 1e-3 * np.where(np.isfinite(upper - lower), upper - lower, np.fmax(np.abs(given), 1))
    inward = np.minimum(inward, 1e-3 * starts.widths.min(axis=0))
    move = np.where(given == lower, inward, np.where(given == upper, -inward, 0))
    if move.any() and not np.isnan(given).any():
        # Shorten the move if it lowers the objective much. The start may be an earlier estimate,
        # which a move scaled to wide bounds would take off its peak.
        events = np.arange(problem.event_count)
        here, *moved = (
            starts.objective.values(np.tile(given + share * move, (len(events), 1)), events)
            for share in (0, 1, 1e-2, 1e-4)
        )
        move *= 1e-2 ** np.cumprod([(value < here - 1).any() for value in moved]).sum()
    return given + move
