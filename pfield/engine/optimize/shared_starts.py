"""Starting values for a model with shared errors, whose likelihood is costly to evaluate.

A search that ignores the shared errors gives a first estimate. A generalised least squares
approximation around that estimate is then maximised from the better half of the origins. The
distinct maxima of these two searches become the starts for the real likelihood, along with the
user's start if it has every parameter.
"""

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.spread_starts import with_spreads
from pfield.engine.problem.objective import LeastSquaresObjective, Objective
from pfield.engine.problem.problem import Problem

# Each search passes on at most _MAXIMA maxima for each source, and only those whose log-likelihood
# is within _DEPTH of its best.
_MAXIMA, _DEPTH = 3, 12.0
# Starting values for a correlation length, as fractions of the extent of the rows.
_LENGTHS = np.array([0.1, 0.3, 0.03])
# Beyond this many rows a start takes seconds, and only the first length is tried.
_MANY_ROWS = 1000


def shared_starts(
    objective: Objective, ends: Maxima, origins: np.ndarray, given: np.ndarray, sources: int
) -> list[np.ndarray]:
    """Each event's starts, from the ends and origins of the search without shared errors."""
    problem, chain = objective.problem, objective.problem.chains[0]
    count, wanted = len(origins) // problem.event_count, _MAXIMA * sources
    events = np.arange(len(origins)).reshape(-1, count)
    rough = [
        ends.theta[members[_distinct(ends.quadratic.value[members], wanted)]] for members in events
    ]
    first = np.repeat(np.array([found[:1] for found in rough]), len(_LENGTHS), axis=1)
    anchors = with_shared_settings(problem, first)
    # The first search never moved a parameter that only the shared errors use, so take the
    # user's start for it if there is one.
    is_unmoved = ~np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2).any(axis=0)
    anchors[:, 0] = np.where(is_unmoved & ~np.isnan(given), given, anchors[:, 0])
    is_setting, starts = problem.graph.is_setting, []
    for event, (members, (anchor, *others)) in enumerate(zip(events, anchors, strict=True)):
        maxima = anchor[None]
        if problem.has_least_squares:
            points = np.where(
                is_setting, anchor, np.vstack([anchor, origins[members[: -(-count // 2)]]])
            )
            lower, upper = (
                np.where(is_setting, anchor, s[event]) for s in problem.space.search_bounds
            )
            evaluate = LeastSquaresObjective(objective, anchor, event).over(members)
            found = maximize(evaluate, points, (lower, upper), 20, tolerance=1e-3)
            maxima = found.theta[_distinct(found.quadratic.value, wanted)]
        tries_lengths = count > 1 and chain.events.count[event] <= _MANY_ROWS
        tries_lengths &= any(key.endswith("length") for key in getattr(chain.shared, "varying", ()))
        more = [np.where(is_setting, other, maxima[0]) for other in others if tries_lengths]
        rivals = np.where(is_setting, anchor, rough[event][1:])
        if not np.isnan(given).any():
            more.append(given)
        starts.append(np.vstack([maxima[: wanted if count > 1 else 1], rivals, *more]))
    return starts


def _distinct(values: np.ndarray, most: int) -> np.ndarray:
    """The indices of up to `most` of the highest distinct values."""
    order = np.argsort(-values, kind="stable")
    is_new = (np.diff(values[order]) < -0.01) & (values[order[1:]] > values[order[0]] - _DEPTH)
    return order[np.r_[True, is_new]][:most]


def with_shared_settings(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """Add starting values for the shared errors to fits shaped (event, start, parameter)."""
    if problem.adapter.random:
        return np.repeat(with_spreads(problem, starts[:, 0])[:, None], starts.shape[1], axis=1)
    starts = starts.copy()
    for name, guess in _settings(problem, starts[:, 0], starts.shape[1]).items():
        if name in problem.names:
            index = problem.names.index(name)
            lower, upper = (side[:, index, None] for side in problem.space.search_bounds)
            margin = 0.05 * np.minimum(upper - lower, np.abs(guess))
            starts[..., index] = np.clip(guess, lower + margin, upper - margin)
    return starts


def _settings(problem: Problem, theta: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Guesses for the parameters that are settings. Each error gets half the residual variance."""
    chain, graph = problem.chains[0], problem.graph.shared_errors
    assert chain.shared is not None
    assert graph is not None
    noise, events = chain.pointwise.stages.noise, chain.events
    field, latent = chain.independent.values(theta)[0], chain.pointwise.rough_latent
    latent = noise.unwrap(latent, field)
    if noise.is_multiplicative:
        field, latent = (
            np.log(np.maximum(v, 0) + (noise.is_count or 1e-100)) for v in (field, latent)
        )
    level = 0.7 * np.sqrt(events.reduce((latent - field) ** 2) / events.count)[:, None]
    level = np.minimum(level, 1.0) if noise.is_multiplicative else level
    guesses = {}
    for key, tensor in graph.varying.items():
        coordinates = chain.shared.terms[int(key.split(".")[1])].coordinates.T
        highest, lowest = (events.reduce(coordinates, op) for op in (np.maximum, np.minimum))
        lengths = (highest - lowest).max(axis=0, initial=0)[:, None] * np.resize(_LENGTHS, count)
        guess = level if key.endswith("sigma") else lengths
        guesses[tensor.name] = np.where(guess > 0, guess, 1.0)
    scale = chain.graph.varying.get(noise.scale_key or "")
    if scale is not None and scale.name in problem.names:
        guesses[scale.name] = 0.7 * theta[:, problem.names.index(scale.name), None]
    return guesses
