"""Starting values for the spreads (standard deviations) of random effects.

A search that holds the effects at their means gives no information about these.
"""

import numpy as np

from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.problem.problem import Problem

# The ladders of trial values: one for a positive parameter, and one for a parameter that may be a
# logarithm.
_POSITIVE, _SIGNED = np.logspace(-12, 12, 49), np.linspace(-24, 24, 49)
# First find the rung at which one standard deviation of the effect changes a row's log-likelihood
# by _INFLUENCE. The start is the best of the rungs at these offsets from it.
_INFLUENCE, _RUNGS = 0.1, np.array([-1, 0, 2, 4])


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

    def with_value(base: np.ndarray, index: int, rungs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The members and events in which one parameter is at these `rungs` (event, trial)."""
        members = np.repeat(base, rungs.shape[1], axis=0)
        members[:, index] = np.take_along_axis(ladders[index], rungs, 1).ravel()
        return members, np.repeat(events, rungs.shape[1])

    best, floor = least.copy(), likelihood.influence(least, events)
    for index, ladder in ladders.items():

        def influence(rungs: np.ndarray, index: int = index) -> np.ndarray:
            return np.abs(likelihood.influence(*with_value(least, index, rungs[:, None])) - floor)

        top = ladder.shape[1] - 1
        below, above = np.zeros(len(theta), int), np.full(len(theta), top)
        # An effect that saturates may never reach _INFLUENCE. Aim for 90% of its maximum then.
        wanted = np.fmin(_INFLUENCE, 0.9 * influence(above))
        while (above - below > 1).any():
            middle = (below + above) // 2
            is_short = influence(middle) < wanted
            below, above = np.where(is_short, middle, below), np.where(is_short, above, middle)
        rungs = np.clip(above[:, None] + _RUNGS, 0, top)
        heights = likelihood.rough_loglik(*with_value(best, index, rungs)).reshape(rungs.shape)
        chosen = rungs[events, np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)]
        best[:, index] = ladder[events, chosen]
    return best
