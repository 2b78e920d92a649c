"""Maxima at a kink of the prior, where the gradient is not zero, as at 0 under a Laplace prior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.objective import Objective

# A kink is looked for within this many standard errors of where a maximiser stalled.
_KINK_RADIUS = 1e-3
# The interval around the stalled point is bisected this many times, which locates the kink to
# rounding error.
_BISECTIONS = 40
# The limit on the steps that maximise over the other parameters, while some are held at kinks.
_STEPS = 200


def may_be_at_kink(ends: Maxima) -> np.ndarray:
    """A mask of the results whose gradient is not negligible, even if they count as converged."""
    curvature = np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2)
    return (ends.quadratic.gradient**2 > _KINK_RADIUS**2 * curvature).any(axis=1)


def maximize_at_kinks(
    objective: Objective, ends: Maxima, events: np.ndarray, tolerance: float
) -> Maxima:
    """Hold each parameter that has stalled at a kink of the prior, and maximise over the others.

    That may bring another parameter to a kink, or pull one away from its kink. So it is repeated
    until the set of held parameters stops changing.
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
        further = maximize(objective.evaluator(events), theta, bounds, _STEPS, tolerance=tolerance)
        ends = replace(further, iterations=ends.iterations + further.iterations)
    return replace(ends, converged=np.zeros(len(events), bool))


def _nearby_kinks(objective: Objective, ends: Maxima) -> tuple[np.ndarray, np.ndarray]:
    """Move each parameter onto a nearby kink of the prior, if the objective peaks at that kink.

    Returns the new parameters and a mask of those at a kink, both shaped like `ends.theta`.
    """

    def prior_slope(theta: np.ndarray) -> np.ndarray:
        return np.sum([term(theta, 1).gradient for term in objective.other_terms], axis=0)

    standard_error = 1 / np.sqrt(np.diagonal(ends.quadratic.scoring, axis1=1, axis2=2))
    radius = np.where(np.isfinite(standard_error), _KINK_RADIUS * standard_error, 0)
    # The likelihood is smooth, so its slope is taken as constant over so short an interval.
    likelihood_slope = ends.quadratic.gradient - prior_slope(ends.theta)
    low, high = _bisected(
        lambda theta: likelihood_slope + prior_slope(theta),
        ends.theta - radius,
        ends.theta + radius,
    )
    peaks, is_kink = (low + high) / 2, np.zeros(low.shape, bool)
    for i in range(peaks.shape[1]):
        # Compare the slopes just to the left and right of the peak in parameter i. A kink whose
        # position depends on the other parameters is no reason to hold parameter i fixed. So the
        # others are shifted a little, which moves any such kink out of the test.
        left, right = peaks + radius, peaks + radius
        left[:, i], right[:, i] = (peaks[:, i] + side * radius[:, i] for side in (-1e-6, 1e-6))
        left_slope, right_slope = (
            likelihood_slope[:, i] + prior_slope(side)[:, i] for side in (left, right)
        )
        is_kink[:, i] = (
            (left_slope > 0)
            & (right_slope < 0)
            & ((left_slope - right_slope) * standard_error[:, i] > _KINK_RADIUS)
        )
    return np.where(is_kink, peaks, ends.theta), is_kink


def _bisected(
    slope: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow each interval to the point at which the slope turns from positive to negative."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_rising = slope(middle) > 0
        low, high = np.where(is_rising, middle, low), np.where(is_rising, high, middle)
    return low, high
