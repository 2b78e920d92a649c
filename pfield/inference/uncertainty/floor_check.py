"""The check behind `readings_at_floor`: signal strengths that stop at a receiver's sensitivity.

It is a likelihood-ratio test of the model against one whose noise is truncated at the lowest
reading. If there is no floor, the gain in log-likelihood from truncating has roughly an exponential
distribution with mean 1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from pfield.chain.truncation import TruncatedNoise
from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.engine.problem.problem import Problem
from pfield.model.model import resolved
from pfield.notices import Notice

# An event needs this many rows to be tested. With fewer, a refit with truncation can gain enough
# log-likelihood to pass the test even if there is no floor.
_LEAST_ROWS = 30
# Limits on the gain in log-likelihood from truncating. If the gain at the current estimate exceeds
# `_WORTH_REFITTING`, the event is refitted. If the final gain exceeds `_SIGNIFICANT`, the event
# gets the warning.
_WORTH_REFITTING, _SIGNIFICANT = 1.0, 8.0
# The greatest number of steps in the refit.
_STEPS = 10


def floor_warnings(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for each event of a path-loss model whose readings have a floor."""
    chain = problem.chains[0]
    stages, spans, reading = chain.pointwise.stages, chain.events, chain.pointwise.reading
    if problem.adapter.holds_data or resolved(problem.model).field.kind != "log_distance":
        return
    is_rounded = stages.quantizer.kind == "round" and stages.channel.is_ideal
    is_testable = stages.adds_normal_noise and (stages.is_exact or is_rounded)
    if not is_testable or spans.count.max() < _LEAST_ROWS:
        return
    lowest = spans.reduce(reading, np.minimum)
    if is_rounded:
        floor_of_event = spans.reduce(chain.pointwise.nearest[0].lower[:, 0], np.minimum)
    else:  # if all readings are whole numbers, assume rounding, and lower the floor by a half
        floor_of_event = lowest - 0.5 * spans.reduce(reading % 1 == 0, np.logical_and)
    floor = np.repeat(floor_of_event, spans.count)
    with far_from_optimum():
        # Truncation divides each row's likelihood by its probability of being above the floor.
        given_others, values = chain.likelihood.conditional(theta)
        sigmas_above_floor = (values[0] - floor) / given_others.scale(values, spans.rows)
        gain = -spans.reduce(log_ndtr(sigmas_above_floor))
        events = np.flatnonzero((gain > _WORTH_REFITTING) & (spans.count >= _LEAST_ROWS))
        if events.size and chain.likelihood is chain.independent:
            gain[events] = _gain_by_refitting(problem, theta[events], events, floor)
    for event in events[gain[events] > _SIGNIFICANT].tolist():
        yield event, _readings_at_floor(lowest[event])


def _gain_by_refitting(
    problem: Problem, theta: np.ndarray, events: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Each event's gain in log-likelihood from a refit with the noise truncated below.

    `theta` has the estimates of `events`, and `floor` the truncation point of every row.
    """
    rows = problem.chains[0].independent
    untruncated = rows.pointwise
    stages = replace(
        untruncated.stages, noise=TruncatedNoise(untruncated.stages.noise, floor, None)
    )
    known = untruncated.known | {"noise.lower_edge": floor}
    pointwise = PointwiseLikelihood(
        stages, untruncated.varying, untruncated.reading, known, untruncated.describe_row
    )
    truncated = IndependentRows(rows.inputs, pointwise, rows.events)

    def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
        quadratic = truncated.quadratic_model(theta, events[members])
        quadratic.value[np.isnan(quadratic.value)] = -np.inf
        return quadratic

    best = maximize(evaluate, theta, problem.space.bounds_of(events), _STEPS, tolerance=0.1)
    return best.quadratic.value - rows.loglik(theta, events)


def _readings_at_floor(lowest: float) -> Notice:
    message = (
        f"the readings pile up at a floor of {lowest:.4g}, although the fit expects some below it. "
        "This makes the fitted path loss too shallow. If weaker packets were not logged, declare "
        f"the receiver's sensitivity: truncation=({np.floor(lowest):g}, None), or [truncation] "
        f"lower = {np.floor(lowest):g} in a model file. If they were logged with the floor's "
        "value, declare a clip quantizer at that value."
    )
    return Notice("readings_at_floor", message)
