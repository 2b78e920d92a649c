"""Starting values for the spreads of random effects, which a search at their means cannot see."""

import numpy as np

from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.problem.problem import Problem

# Values to try, for a parameter that is positive and for one that may be a logarithm.
_POSITIVE, _SIGNED = np.logspace(-12, 12, 49), np.linspace(-24, 24, 49)
# How much one standard deviation of the effect changes a row's log-likelihood, at the spreads
# among which the start is chosen.
_INFLUENCES = np.array([0.01, 0.1, 1, 10, 1000])


def with_spreads(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Each event's parameters, with each spread in turn set to the best of a few values."""
    [chain], events = problem.chains, np.arange(len(theta))
    likelihood, (lower, upper) = chain.likelihood, problem.space.search_bounds
    assert isinstance(likelihood, RandomEffects)
    scoring = chain.independent.quadratic_model(theta, events).scoring
    unseen = np.flatnonzero(problem.graph.is_setting & ~np.diagonal(scoring, 0, 1, 2).any(axis=0))
    ladders = {}
    for index in unseen.tolist():
        low, high = lower[:, index, None], upper[:, index, None]
        ladders[index] = np.clip(np.where(low >= 0, low + _POSITIVE, _SIGNED), low, high)
    least = theta.copy()
    for index, ladder in ladders.items():
        least[:, index] = ladder[:, 0]

    def trials(base: np.ndarray, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = np.repeat(base, values.shape[1], axis=0)
        members[:, index] = values.ravel()
        return members, np.repeat(events, values.shape[1])

    best = least.copy()
    for index, ladder in ladders.items():
        influence = likelihood.influence(*trials(least, index, ladder)).reshape(ladder.shape)
        influence = np.fmax.accumulate(np.abs(influence - influence[:, :1]), axis=1)
        # A saturating effect may reach none of them, and is then tried where it has most.
        wanted = np.fmin(_INFLUENCES, 0.9 * influence[:, -1:])
        values = np.take_along_axis(ladder, (influence[:, None] >= wanted[..., None]).argmax(-1), 1)
        heights = np.nan_to_num(likelihood.loglik(*trials(best, index, values)), nan=-np.inf)
        best[:, index] = values[events, heights.reshape(values.shape).argmax(axis=1)]
    return best
