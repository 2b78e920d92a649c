"""Maxima at a kink of the prior, where the gradient is not zero, as at 0 under a Laplace prior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.objective import Objective

# A kink is looked for within this many standard errors of where a maximiser stalled.
_REACH = 1e-3
# The number of bisections of that interval, which locate the kink to rounding error.
_BISECTIONS = 40
_STEPS = 200


def may_be_at_kink(ends: Maxima) -> np.ndarray:
    """A mask of the members whose gradient is not negligible, even if they count as converged."""
    curvature = np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2)
    return (ends.quadratic.gradient**2 > _REACH**2 * curvature).any(axis=1)


def maximize_at_kinks(
    objective: Objective, ends: Maxima, events: np.ndarray, tolerance: float
) -> Maxima:
    """Hold each parameter that has stalled at a kink of the prior, and maximise over the others.

    That may bring another parameter to a kink, or pull one away from its kink, so it is repeated.
    """
    lower, upper = objective.problem.space.bounds_of(events)
    is_held = np.zeros(ends.theta.shape, bool)
    for _ in range(2 * ends.theta.shape[1] + 1):
        theta, is_at_kink = _nearby_kinks(objective, ends)
        if np.array_equal(is_at_kink, is_held):
            # Zero is a valid subgradient, since it lies between the slopes on the two sides.
            ends.quadratic.gradient[is_held] = 0
            return replace(ends, settled=ends.settled | (ends.converged & is_held.any(axis=1)))
        is_held = is_at_kink
        bounds = np.where(is_held, theta, lower), np.where(is_held, theta, upper)
        further = maximize(objective.over(events), theta, bounds, _STEPS, tolerance=tolerance)
        ends = replace(further, iterations=ends.iterations + further.iterations)
    return replace(ends, converged=np.zeros(len(events), bool))


def _nearby_kinks(objective: Objective, ends: Maxima) -> tuple[np.ndarray, np.ndarray]:
    """Move parameters onto any nearby kink that is a maximum, and mask those that moved."""

    def prior_slope(theta: np.ndarray) -> np.ndarray:
        return np.sum([term(theta, 1).gradient for term in objective.other_terms], axis=0)

    error = 1 / np.sqrt(np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2))
    reach = np.where(np.isfinite(error), _REACH * error, 0)
    smooth_slope = ends.quadratic.gradient - prior_slope(ends.theta)
    low, high = _bisected(
        lambda theta: smooth_slope + prior_slope(theta), ends.theta - reach, ends.theta + reach
    )
    places, is_kink = (low + high) / 2, np.zeros(low.shape, bool)
    for i in range(places.shape[1]):
        # Offset the other parameters. A kink whose position depends on them is no reason to hold
        # this parameter fixed.
        left, right = places + reach, places + reach
        left[:, i], right[:, i] = (places[:, i] + side * reach[:, i] for side in (-1e-6, 1e-6))
        rise, fall = (smooth_slope[:, i] + prior_slope(side)[:, i] for side in (left, right))
        is_kink[:, i] = (rise > 0) & (fall < 0) & ((rise - fall) * error[:, i] > _REACH)
    return np.where(is_kink, places, ends.theta), is_kink


def _bisected(
    slope: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow each interval to the point at which the slope turns from positive to negative."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_rising = slope(middle) > 0
        low, high = np.where(is_rising, middle, low), np.where(is_rising, high, middle)
    return low, high
