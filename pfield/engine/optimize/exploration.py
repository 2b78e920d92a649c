"""Find the starts that are worth maximising, on the objective or on a cheaper stand-in for it.

The *origins* are the starting points, shaped (event, start, parameter), and the *ends* are the
points that the maximiser reaches from them. `given` is the user's start, with NaN where it has no
value. `count` is the user's number of starts, or None to keep adding starts until there is enough
evidence that the highest maximum has been found.
"""

from dataclasses import replace

import numpy as np

from pfield.engine.optimize.label_switching import find_label_switching
from pfield.engine.optimize.levenberg_marquardt import History, Maxima
from pfield.engine.optimize.maximizer import ROUGHLY_FOR_BLACK_BOX, Maximizer
from pfield.engine.optimize.restarts import Restarts, are_too_few
from pfield.engine.optimize.shared_starts import shared_starts
from pfield.engine.optimize.stand_ins import has_black_box, row_samples
from pfield.engine.optimize.starting_values import StartingValues

# A stand-in's maxima become starts for the real objective if their log-likelihood is within this of
# the best.
_DEPTH_FOR_BLACK_BOX, _DEPTH_FOR_SAMPLE = 5.0, 20.0
# At most this many maxima are passed on. If a sample of the rows has more, it is too small to
# choose between them.
_MOST_MAXIMA = 4
# Ends are the same maximum if their squared distance, in standard errors, is less than this.
_SAME = 0.25
# A sample has found the source if each standard error is below this fraction of the search range.
_SHARP = 0.05

# The origins, and a mask of the events whose search is incomplete.
Promising = tuple[np.ndarray, np.ndarray]


def _source_count(starts: StartingValues) -> int:
    return 1 + max((location.source for location in starts.locations), default=0)


def explore(
    maximizer: Maximizer, given: np.ndarray, count: int | None, history: History | None = None
) -> tuple[np.ndarray, Maxima, np.ndarray]:
    """The origins, their ends, and a mask of the events whose search is incomplete."""
    starts = maximizer.starts
    if count is None and not maximizer.is_unbounded:
        count = min(starts.budget.starts * _source_count(starts), starts.most_at_once)
        origins = starts.choose(count, given)
        restarts = Restarts(starts, origins, maximizer, history)
        restarts.run()
        return restarts.origins.reshape(origins.shape), restarts.ends, ~restarts.is_complete
    origins = starts.choose(count or 1, given)
    ends = maximizer.once(origins, history)
    return origins, ends, are_too_few(starts, origins, ends)


def promising_starts(
    maximizer: Maximizer, given: np.ndarray, count: int | None
) -> Promising | None:
    """Choose the starts without maximising the objective itself, where that saves time.

    Returns None if the caller should `explore` the objective itself.
    """
    problem = maximizer.objective.problem
    if count == 1 and not np.isnan(given).any():  # the user's one start has every parameter
        return maximizer.starts.choose(1, given), np.zeros(problem.event_count, bool)
    if problem.has_shared_errors:
        return _from_independent_rows(maximizer, given, count)
    if maximizer.is_unbounded:
        return None
    if has_black_box(problem):
        return _from_forward_differences(maximizer, given, count)
    return _from_row_samples(maximizer, given, count, is_rough=False)


def _from_independent_rows(maximizer: Maximizer, given: np.ndarray, count: int | None) -> Promising:
    """Find starts for a model with shared errors, by first treating the rows as independent."""
    objective, starts = maximizer.objective, maximizer.starts
    algorithm = ROUGHLY_FOR_BLACK_BOX if has_black_box(objective.problem) else maximizer.algorithm
    algorithm = algorithm._replace(further_steps=0)
    quick = replace(maximizer, objective=objective.as_independent(), algorithm=algorithm)
    # This search only supplies starts, so it can use fewer rows, unless it must locate a source.
    if promising := _from_row_samples(quick, given, count, is_rough=not starts.locations):
        origins, is_incomplete = promising
        ends = quick.once(origins, None)
    else:
        origins, ends, is_incomplete = explore(quick, given, count)
    each = shared_starts(objective, ends, np.vstack(list(origins)), given, _source_count(starts))
    return _filled(each, count), is_incomplete


def _from_forward_differences(
    maximizer: Maximizer, given: np.ndarray, count: int | None
) -> Promising:
    """Find starts for a black-box field, using its cheap forward differences.

    If the user's start covers all the field's parameters and converges, there is no global search.
    """
    problem, starts = maximizer.objective.problem, maximizer.starts
    rough = replace(maximizer, algorithm=ROUGHLY_FOR_BLACK_BOX)
    is_solved = np.zeros(problem.event_count, bool)
    if count in (None, 1) and not np.isnan(given[~problem.graph.is_setting]).any():
        local = starts.choose(1, given)
        if count == 1:
            return local, is_solved
        ends = rough.once(local, None)
        # The gradient also vanishes on a plateau, so check that the information does not.
        information = np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2)
        scale = np.where(np.isfinite(starts.widths), starts.widths, 100 * abs(ends.theta))
        is_informed = (information * scale**2 > 1) | problem.graph.is_setting
        if (is_solved := ends.converged & is_informed.all(axis=1)).all():
            return local, ~is_solved
    origins, ends, is_incomplete = explore(rough, given, count)
    members = np.arange(len(ends.theta)).reshape(origins.shape[:2])
    each = [
        local[event]
        if is_solved[event]
        else _distinct_maxima(ends.take(rows), _DEPTH_FOR_BLACK_BOX)
        for event, rows in enumerate(members)
    ]
    return _filled([maxima[:_MOST_MAXIMA] for maxima in each], count), is_incomplete & ~is_solved


def _from_row_samples(
    maximizer: Maximizer, given: np.ndarray, count: int | None, *, is_rough: bool
) -> Promising | None:
    """Find starts for a very large event, on growing samples of its rows.

    The first sample that has only a few maxima, with a well-determined best one, is used.
    """
    objective = maximizer.objective
    for sample in row_samples(objective, maximizer.starts.seed, is_rough=is_rough):
        starts = StartingValues(sample, maximizer.starts.seed)
        on_sample = replace(maximizer, objective=sample, starts=starts)
        origins, ends, is_incomplete = explore(on_sample, given, count)
        best = on_sample.finish(ends, origins.shape[1], None)
        if (labels := find_label_switching(starts)) is not None:
            ends = ends.reordered(labels.nearest(ends.theta, ends.theta[best]))
        ends.theta[:] = sample.problem.space.wrapped(ends.theta, ends.theta[best])
        maxima = _distinct_maxima(ends, _DEPTH_FOR_SAMPLE)
        if is_incomplete[0] or len(maxima) > _MOST_MAXIMA or not _is_sharp(ends.take(best), starts):
            continue
        # The user may know of a source that the sample is too sparse to show.
        if not np.isnan(given).any() and objective.values(np.array([maxima[0], given])).argmax():
            maxima = np.vstack([given, maxima])
        return _filled([maxima], count), is_incomplete
    return None


def _is_sharp(best: Maxima, starts: StartingValues) -> bool:
    """Whether a maximum determines the field well enough to be more than a fit to the noise."""
    lower, upper = starts.candidate_bounds
    in_field = ~(starts.problem.graph.is_setting | starts.problem.graph.is_prior_only)
    width = (upper - lower)[0, in_field]
    try:
        covariance = np.linalg.inv(best.quadratic.scoring[0][np.ix_(in_field, in_field)])
    except np.linalg.LinAlgError:
        return False
    return bool(best.converged[0] and (np.sqrt(np.diag(covariance)) < _SHARP * width).all())


def _distinct_maxima(ends: Maxima, depth: float) -> np.ndarray:
    """One event's distinct ends within `depth` of the best log-likelihood, highest first."""
    value, _, _, scoring = ends.quadratic
    first, *others = np.argsort(-value, kind="stable")
    kept = [first]
    for member in (member for member in others if value[member] > value[first] - depth):
        gaps = ends.theta[kept] - ends.theta[member]
        if (
            np.einsum("ki,kij,kj->k", gaps, scoring[kept] + scoring[member], gaps) / 2 > _SAME
        ).all():
            kept.append(member)
    return ends.theta[kept]


def _filled(each: list[np.ndarray], count: int | None) -> np.ndarray:
    """Give all events the same number of starts, by repeating each event's first one.

    A result with a single start is reported as a local search, so every other search gets at least
    two.
    """
    most = max(*map(len, each), 1 if count == 1 else 2)
    return np.array([[*starts, *[starts[0]] * (most - len(starts))] for starts in each])
