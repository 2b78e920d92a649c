"""Find good starting points, by searching the objective or a cheap approximation of it.

The functions here share these names:

- `origins` are the starting points, shaped (event, start, parameter).
- `ends` are the points that the maximiser reaches from them, listed event by event.
- `user_start` is the user's starting vector, with NaN for a parameter that it leaves out.
- `start_count` is the user's number of starts. If it is None, starts are added until there is
  enough evidence that the highest maximum has been found.
- `is_incomplete` marks the events whose search stopped without that evidence.
"""

from dataclasses import replace

import numpy as np

from pfield.engine.optimize.approximations import has_black_box, row_samples
from pfield.engine.optimize.label_switching import find_label_switching
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.maximizer import ROUGHLY_FOR_BLACK_BOX, Maximizer
from pfield.engine.optimize.restarts import Restarts, are_too_few
from pfield.engine.optimize.shared_starts import shared_starts
from pfield.engine.optimize.starting_values import StartingValues

# The maxima of an approximate objective become starts for the exact one if their log-likelihood is
# within this of the highest. The approximation uses forward differences for a black box, and a
# sample of the rows for a large event.
_LOGLIK_GAP_FOR_BLACK_BOX, _LOGLIK_GAP_FOR_SAMPLE = 5.0, 20.0
# At most this many maxima of an approximate objective become starts for the exact one. If a sample
# of the rows has more, the sample is too small to choose between them.
_MOST_MAXIMA = 4
# Two searches have reached the same maximum if the squared distance between their results, in
# standard errors, is less than this.
_SAME_MAXIMUM = 0.25
# A sample of the rows is large enough if the standard error of each of the field's parameters is
# below this fraction of the range that is searched.
_WELL_DETERMINED = 0.05

# The starting points, shaped (event, start, parameter), and a mask of the events whose search may
# have missed the highest maximum.
PromisingStarts = tuple[np.ndarray, np.ndarray]


def _source_count(starts: StartingValues) -> int:
    return 1 + max((location.source for location in starts.locations), default=0)


def explore(
    maximizer: Maximizer,
    user_start: np.ndarray,
    start_count: int | None,
    history: History | None = None,
) -> tuple[np.ndarray, Maxima, np.ndarray]:
    """Choose starts and maximise from each of them.

    Returns the starts, shaped (event, start, parameter), the maxima that they reach, and a mask of
    the events whose search may have missed the highest maximum.
    """
    starts = maximizer.starts
    if start_count is None and not maximizer.is_unbounded:
        start_count = min(starts.budget.starts * _source_count(starts), starts.most_at_once)
        origins = starts.choose(start_count, user_start)
        restarts = Restarts(starts, origins, maximizer, history)
        restarts.run()
        return restarts.origins.reshape(origins.shape), restarts.ends, ~restarts.is_complete
    origins = starts.choose(start_count or 1, user_start)
    ends = maximizer.once(origins, history)
    return origins, ends, are_too_few(starts, origins, ends)


def promising_starts(
    maximizer: Maximizer, user_start: np.ndarray, start_count: int | None
) -> PromisingStarts | None:
    """Choose the starts without maximising the objective itself, where that saves time.

    Returns None if the caller should `explore` the objective itself.
    """
    problem = maximizer.objective.problem
    if (
        start_count == 1 and not np.isnan(user_start).any()
    ):  # the user asked for a single start, and gave a value for every parameter
        return maximizer.starts.choose(1, user_start), np.zeros(problem.event_count, bool)
    if problem.has_shared_errors:
        return _from_independent_rows(maximizer, user_start, start_count)
    if maximizer.is_unbounded:
        return None
    if has_black_box(problem):
        return _from_forward_differences(maximizer, user_start, start_count)
    return _from_row_samples(maximizer, user_start, start_count, start_small=False)


def _from_independent_rows(
    maximizer: Maximizer, user_start: np.ndarray, start_count: int | None
) -> PromisingStarts:
    """Find starts for a model with shared errors, by first treating the rows as independent."""
    objective, starts = maximizer.objective, maximizer.starts
    algorithm = ROUGHLY_FOR_BLACK_BOX if has_black_box(objective.problem) else maximizer.algorithm
    algorithm = algorithm._replace(further_steps=0)
    independent = replace(maximizer, objective=objective.as_independent(), algorithm=algorithm)
    # This search only supplies starts, so it can use fewer rows, unless it must locate a source.
    if promising := _from_row_samples(
        independent, user_start, start_count, start_small=not starts.locations
    ):
        origins, is_incomplete = promising
        ends = independent.once(origins, None)
    else:
        origins, ends, is_incomplete = explore(independent, user_start, start_count)
    starts_by_event = shared_starts(
        objective, ends, np.vstack(list(origins)), user_start, _source_count(starts)
    )
    return _padded(starts_by_event, start_count), is_incomplete


def _from_forward_differences(
    maximizer: Maximizer, user_start: np.ndarray, start_count: int | None
) -> PromisingStarts:
    """Find starts for a black-box field, using its cheap forward differences.

    If the user's start covers all the field's parameters and converges, there is no global search.
    """
    problem, starts = maximizer.objective.problem, maximizer.starts
    approximate = replace(maximizer, algorithm=ROUGHLY_FOR_BLACK_BOX)
    is_solved = np.zeros(problem.event_count, bool)
    if start_count in (None, 1) and not np.isnan(user_start[~problem.graph.is_setting]).any():
        single_start = starts.choose(1, user_start)
        if start_count == 1:
            return single_start, is_solved
        ends = approximate.once(single_start, None)
        # A search also converges on a plateau, where the gradient vanishes. So require that each of
        # the field's parameters has a standard error smaller than its search range.
        information = np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2)
        search_range = np.where(np.isfinite(starts.widths), starts.widths, 100 * abs(ends.theta))
        is_informed = (information * search_range**2 > 1) | problem.graph.is_setting
        is_solved = ends.converged & is_informed.all(axis=1)
        if is_solved.all():
            return single_start, ~is_solved
    origins, ends, is_incomplete = explore(approximate, user_start, start_count)
    members = np.arange(len(ends.theta)).reshape(origins.shape[:2])
    starts_by_event = []
    for event, event_members in enumerate(members):
        if is_solved[event]:
            starts_by_event.append(single_start[event])
        else:
            maxima = _distinct_maxima(ends.take(event_members), _LOGLIK_GAP_FOR_BLACK_BOX)
            starts_by_event.append(maxima[:_MOST_MAXIMA])
    return _padded(starts_by_event, start_count), is_incomplete & ~is_solved


def _from_row_samples(
    maximizer: Maximizer, user_start: np.ndarray, start_count: int | None, *, start_small: bool
) -> PromisingStarts | None:
    """Find starts for a very large event, by searching ever larger samples of its rows.

    The search ends at the first sample that has only a few maxima, the best of them well
    determined. Those maxima are the starts. Returns None if there is no such sample, or if the
    event is not suitable for sampling. `start_small` allows a smaller first sample.
    """
    objective = maximizer.objective
    for sample in row_samples(objective, maximizer.starts.seed, start_small=start_small):
        starts = StartingValues(sample, maximizer.starts.seed)
        on_sample = replace(maximizer, objective=sample, starts=starts)
        origins, ends, is_incomplete = explore(on_sample, user_start, start_count)
        best = on_sample.finish(ends, origins.shape[1], None)
        # Number the sources and wrap the angles as in the best maximum, so that equivalent maxima
        # are recognised as the same.
        if (labels := find_label_switching(starts)) is not None:
            ends = ends.reordered(labels.nearest(ends.theta, ends.theta[best]))
        ends.theta[:] = sample.problem.space.wrapped(ends.theta, ends.theta[best])
        maxima = _distinct_maxima(ends, _LOGLIK_GAP_FOR_SAMPLE)
        if (
            is_incomplete[0]
            or len(maxima) > _MOST_MAXIMA
            or not _is_well_determined(ends.take(best), starts)
        ):
            continue
        # The user may know of a source that the sample is too sparse to show. So keep the user's
        # start if it fits all the rows better than the sample's best maximum does.
        if not np.isnan(user_start).any():
            at_sample_maximum, at_user_start = objective.values(np.array([maxima[0], user_start]))
            if at_user_start > at_sample_maximum:
                maxima = np.vstack([user_start, maxima])
        return _padded([maxima], start_count), is_incomplete
    return None


def _is_well_determined(best: Maxima, starts: StartingValues) -> bool:
    """Whether a maximum determines the field well enough to be more than a fit to the noise."""
    lower, upper = starts.candidate_bounds
    in_field = ~(starts.problem.graph.is_setting | starts.problem.graph.is_prior_only)
    width = (upper - lower)[0, in_field]
    try:
        covariance = np.linalg.inv(best.quadratic.scoring[0][np.ix_(in_field, in_field)])
    except np.linalg.LinAlgError:
        return False
    return bool(
        best.converged[0] and (np.sqrt(np.diag(covariance)) < _WELL_DETERMINED * width).all()
    )


def _distinct_maxima(ends: Maxima, loglik_gap: float) -> np.ndarray:
    """The parameters of one event's distinct maxima within `loglik_gap` of the best, best first."""
    value, _, _, scoring = ends.quadratic
    first, *others = np.argsort(-value, kind="stable")
    kept = [first]
    for member in (member for member in others if value[member] > value[first] - loglik_gap):
        gaps = ends.theta[kept] - ends.theta[member]
        informations = scoring[kept] + scoring[member]
        squared_distances = np.einsum("ki,kij,kj->k", gaps, informations, gaps) / 2
        if (squared_distances > _SAME_MAXIMUM).all():
            kept.append(member)
    return ends.theta[kept]


def _padded(starts_by_event: list[np.ndarray], start_count: int | None) -> np.ndarray:
    """Stack the events' starts into one array, shaped (event, start, parameter).

    An event that has too few starts repeats its first. Each gets at least two, unless the user
    asked for one, because a fit with a single start is reported as a local search.
    """
    padded_count = max(*map(len, starts_by_event), 1 if start_count == 1 else 2)
    return np.array(
        [[*starts, *[starts[0]] * (padded_count - len(starts))] for starts in starts_by_event]
    )
