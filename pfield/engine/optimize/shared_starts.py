"""Starting values for a model with shared errors, whose likelihood is costly to evaluate.

A search that treats the rows as independent gives a first estimate. A generalised least squares
approximation around that estimate is then maximised, from the better half of the first search's
starts. The distinct maxima of these two searches become the starts for the exact likelihood, along
with the user's start if it has every parameter.
"""

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.spread_starts import with_spreads
from pfield.engine.problem.objective import LeastSquaresObjective, Objective
from pfield.engine.problem.problem import Problem

# Each approximate search supplies at most _MAXIMA_PER_SOURCE starts for each source. They are its
# maxima whose log-likelihood is within _LOGLIK_GAP of its best.
_MAXIMA_PER_SOURCE, _LOGLIK_GAP = 3, 12.0
# Starting values for a correlation length, as fractions of the range of the rows' coordinates.
_LENGTHS = np.array([0.1, 0.3, 0.03])
# With more rows than this, maximising from one start takes seconds. So only the first of the
# correlation lengths in _LENGTHS is tried.
_MANY_ROWS = 1000


def shared_starts(
    objective: Objective,
    ends: Maxima,
    origins: np.ndarray,
    user_start: np.ndarray,
    source_count: int,
) -> list[np.ndarray]:
    """For each event, the starts for the exact likelihood, shaped (start, parameter).

    `origins` and `ends` are the starts and results of the search that treated the rows as
    independent, listed event by event. `user_start` has NaN where the user gave no value.
    """
    problem, chain = objective.problem, objective.problem.chains[0]
    count, most_maxima = len(origins) // problem.event_count, _MAXIMA_PER_SOURCE * source_count
    members_by_event = np.arange(len(origins)).reshape(-1, count)
    independent_maxima = [
        ends.theta[members[_distinct(ends.quadratic.value[members], most_maxima)]]
        for members in members_by_event
    ]
    # Copy each event's best maximum once for each trial correlation length, and fill in guesses for
    # the parameters of the shared errors.
    best = np.repeat(np.array([maxima[:1] for maxima in independent_maxima]), len(_LENGTHS), axis=1)
    estimates = with_shared_settings(problem, best)
    # Treating the rows as independent says nothing about a parameter that only the shared errors
    # use. So take the user's start for it, if there is one.
    is_unmoved = ~np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2).any(axis=0)
    estimates[:, 0] = np.where(is_unmoved & ~np.isnan(user_start), user_start, estimates[:, 0])
    is_setting, starts = problem.graph.is_setting, []
    for event, (members, (estimate, *with_other_lengths)) in enumerate(
        zip(members_by_event, estimates, strict=True)
    ):
        maxima = estimate[None]
        if problem.has_least_squares:
            # Least squares fits the field alone, so the errors' parameters stay at their guesses.
            better_half = origins[members[: (count + 1) // 2]]
            points = np.where(is_setting, estimate, np.vstack([estimate, better_half]))
            lower, upper = (
                np.where(is_setting, estimate, s[event]) for s in problem.space.search_bounds
            )
            evaluate = LeastSquaresObjective(objective, estimate, event).evaluator(members)
            fitted = maximize(evaluate, points, (lower, upper), 20, tolerance=1e-3)
            maxima = fitted.theta[_distinct(fitted.quadratic.value, most_maxima)]
        tries_lengths = count > 1 and chain.events.count[event] <= _MANY_ROWS
        tries_lengths &= any(key.endswith("length") for key in getattr(chain.shared, "varying", ()))
        extra_starts = [
            np.where(is_setting, other, maxima[0]) for other in with_other_lengths if tries_lengths
        ]
        rivals = np.where(is_setting, estimate, independent_maxima[event][1:])
        if not np.isnan(user_start).any():
            extra_starts.append(user_start)
        starts.append(np.vstack([maxima[: most_maxima if count > 1 else 1], rivals, *extra_starts]))
    return starts


def _distinct(values: np.ndarray, most: int) -> np.ndarray:
    """The indices of up to `most` distinct log-likelihoods near the highest, in falling order."""
    order = np.argsort(-values, kind="stable")
    is_new = (np.diff(values[order]) < -0.01) & (values[order[1:]] > values[order[0]] - _LOGLIK_GAP)
    return order[np.r_[True, is_new]][:most]


def with_shared_settings(problem: Problem, starts: np.ndarray) -> np.ndarray:
    """A copy of `starts` (event, start, parameter) with guesses for the shared errors' parameters.

    The guesses come from each event's first start, which should be a fit of independent rows.
    """
    if problem.adapter.random:
        return np.repeat(with_spreads(problem, starts[:, 0])[:, None], starts.shape[1], axis=1)
    starts = starts.copy()
    for name, guess in _guess_settings(problem, starts[:, 0], starts.shape[1]).items():
        if name in problem.names:
            index = problem.names.index(name)
            lower, upper = (side[:, index, None] for side in problem.space.search_bounds)
            # Keep the guess a little way inside its bounds.
            margin = 0.05 * np.minimum(upper - lower, np.abs(guess))
            starts[..., index] = np.clip(guess, lower + margin, upper - margin)
    return starts


def _guess_settings(problem: Problem, theta: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Guess the shared errors' standard deviations and lengths, and the noise level, by name.

    Each array has a row for each event. For a correlation length, it has `count` columns of trial
    values. Each error term is assumed to explain about half of the residual variance, so its
    standard deviation is 0.7 times that of the residuals.
    """
    chain, graph = problem.chains[0], problem.graph.shared_errors
    assert chain.shared is not None
    assert graph is not None
    noise, events = chain.pointwise.stages.noise, chain.events
    field, latent = chain.independent.values(theta)[0], chain.pointwise.rough_latent
    latent = noise.unwrap(latent, field)
    if noise.is_multiplicative:
        offset = 1 if noise.is_count else 1e-100  # keeps the logarithm of zero finite
        field, latent = (np.log(np.maximum(v, 0) + offset) for v in (field, latent))
    sigma = 0.7 * np.sqrt(events.reduce((latent - field) ** 2) / events.count)[:, None]
    sigma = np.minimum(sigma, 1.0) if noise.is_multiplicative else sigma
    guesses = {}
    for key, tensor in graph.varying.items():
        # A key has the form "correlation.0.sigma", with the number of its term in the middle.
        coordinates = chain.shared.terms[int(key.split(".")[1])].coordinates.T
        highest, lowest = (events.reduce(coordinates, op) for op in (np.maximum, np.minimum))
        lengths = (highest - lowest).max(axis=0, initial=0)[:, None] * np.resize(_LENGTHS, count)
        guess = sigma if key.endswith("sigma") else lengths
        guesses[tensor.name] = np.where(guess > 0, guess, 1.0)
    scale = chain.graph.varying.get(noise.scale_key or "")
    if scale is not None and scale.name in problem.names:
        guesses[scale.name] = 0.7 * theta[:, problem.names.index(scale.name), None]
    return guesses
