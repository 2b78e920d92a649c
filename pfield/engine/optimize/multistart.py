"""The global search: maximise from many starting values, and keep every result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.approximations import has_black_box
from pfield.engine.optimize.edges import edge_parameters
from pfield.engine.optimize.em import has_latent_mean_step
from pfield.engine.optimize.exploration import explore, promising_starts
from pfield.engine.optimize.label_switching import LabelSwitching, find_label_switching
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.maximizer import ALGORITHMS, FOR_BLACK_BOX, WITHOUT_EM, Maximizer
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, as_seed, check_choice, check_count

# For latitude and longitude, the map projection is re-centred on the estimate and the fit is
# repeated, at most this many times. At the scale of a continent, each round makes the position more
# accurate by one or two digits.
_MOST_REPROJECTIONS = 6
MAX_STARTS = 100_000


@dataclass(frozen=True)
class Options:
    """The options of a fit, checked. They are the arguments of `pf.fit` with the same names."""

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
    """The result of a global search: every start, and the maximum that it reached."""

    # The generator of the starting points. For latitude and longitude, `starts.problem` has its map
    # projection centred on the best maxima, and `ends` are maxima of that problem.
    starts: StartingValues
    # The starting points and their results. Both have `count` rows for each event in turn.
    origins: np.ndarray
    ends: Maxima
    count: int
    # For each event, the index in `ends` of its best result.
    best: np.ndarray
    # The parameters of any interchangeable sources, which are subject to label switching.
    labels: LabelSwitching | None
    # For each row of `ends`, the permutation of its parameters that gave the sources their final
    # numbers.
    order: np.ndarray
    # A mask of the parameters in which the field is discontinuous.
    is_edge: np.ndarray
    # A mask of the events whose search stopped without enough evidence that it had found the
    # highest maximum.
    is_incomplete: np.ndarray


def check_options(objective: Objective, options: Options) -> None:
    """Refuse options that cannot be used with this objective, and a malformed start."""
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
    """Search for the global maximum of the objective in each event."""
    check_options(objective, options)
    problem, starts = objective.problem, StartingValues(objective, options.seed)
    user_start = _user_start(problem, options, starts)
    maximizer = Maximizer(objective, starts, edge_parameters(starts), ALGORITHMS[options.algorithm])
    if promising := promising_starts(maximizer, user_start, options.starts):
        origins, is_incomplete = promising
        if problem.has_shared_errors:
            maximizer = replace(maximizer, algorithm=WITHOUT_EM)
        elif has_black_box(problem) and options.algorithm == "accelerated":
            maximizer = replace(maximizer, algorithm=FOR_BLACK_BOX)
        ends = maximizer.once_without_repeats(origins, history)
    else:
        origins, ends, is_incomplete = explore(maximizer, user_start, options.starts, history)
    count = origins.shape[1]
    best, origins = maximizer.finish(ends, count, history), origins.reshape(-1, len(user_start))

    events = np.repeat(np.arange(problem.event_count), count)
    for _ in range(_MOST_REPROJECTIONS):
        reprojected = problem.reprojected_at(ends.theta[best])
        if reprojected is problem:
            break
        problem, objective = reprojected, objective.on(reprojected)
        starts = StartingValues(objective, options.seed)
        maximizer = replace(maximizer, objective=objective, starts=starts)
        inside = np.clip(ends.theta, *problem.space.bounds_of(events))
        moved = maximizer.once_without_repeats(inside.reshape(-1, count, len(user_start)), history)
        ends.extend(np.arange(len(events)), moved)
        best = maximizer.finish(ends, count, history)

    space = problem.space
    # Wrap the periodic parameters, such as angles. In each event's best result they go within their
    # bounds, and in its other results to within half a period of the best.
    ends.theta[:] = space.wrapped(ends.theta, space.wrapped(ends.theta[best])[events])
    labels = find_label_switching(starts)
    order = np.broadcast_to(np.arange(len(user_start)), origins.shape)
    if labels is not None:
        # Sources are numbered as in the user's start, or else by their first coordinate.
        pivot = np.take_along_axis(ends.theta[best], labels.in_order(ends.theta[best]), axis=1)
        start_separates_sources = (
            np.ptp(user_start[labels.slots[:, labels.distinguishing]], axis=0).sum() > 0
        )
        order = labels.nearest(ends.theta, user_start if start_separates_sources else pivot[events])
        ends = ends.reordered(order)
    return Search(
        starts, origins, ends, count, best, labels, order, maximizer.is_edge, is_incomplete
    )


def _user_start(problem: Problem, options: Options, starts: StartingValues) -> np.ndarray:
    """The starting vector: the user's values, or else those that the model declares, or NaN."""
    declared = problem.adapter.starts
    start = problem.vector({} if options.start is None else options.start, "start", partial=True)
    is_declared = np.isnan(start)
    start = np.where(is_declared, problem.vector(declared, "initval", partial=True), start)
    if options.algorithm == "paper":
        return start
    lower = problem.space.search_bounds[0].max(axis=0)
    upper = problem.space.search_bounds[1].min(axis=0)
    # The bounds may depend on where the sensors are. A starting value outside them is dropped if
    # the model declared it, and refused if the user gave it.
    is_outside = (start < lower) | (start > upper)
    start = np.where(is_outside & is_declared, np.nan, start)
    for index in np.flatnonzero(is_outside & ~is_declared):
        raise PfieldError(
            f"start: {problem.names[index]} = {start[index]:g} is outside its bounds, "
            f"{lower[index]:g} to {upper[index]:g}."
        )
    # Move a start that is on a bound inwards, by a thousandth of the parameter's range. The
    # gradient often vanishes on a bound, because the field is zero there or symmetric about it.
    inward = 1e-3 * np.where(np.isfinite(upper - lower), upper - lower, np.fmax(np.abs(start), 1))
    inward = np.minimum(inward, 1e-3 * starts.widths.min(axis=0))
    move = np.where(start == lower, inward, np.where(start == upper, -inward, 0))
    if move.any() and not np.isnan(start).any():
        # Shorten the move a hundredfold, up to three times, while it lowers the objective by more
        # than 1. The start may be an earlier estimate, which a move scaled to wide bounds would
        # take off its peak.
        events = np.arange(problem.event_count)
        at_bound, *after_moves = (
            starts.objective.values(np.tile(start + share * move, (len(events), 1)), events)
            for share in (0, 1, 1e-2, 1e-4)
        )
        shortenings = 0
        for value in after_moves:
            if not (value < at_bound - 1).any():
                break
            shortenings += 1
        move *= 1e-2**shortenings
    return start + move
