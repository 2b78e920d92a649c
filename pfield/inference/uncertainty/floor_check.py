"""The check behind `readings_at_floor`: signal strengths that stop at a receiver's sensitivity.

It is a likelihood-ratio test of a truncation at the lowest reading. If there is no floor, the gain
in log-likelihood is about exponential, with mean 1.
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

# With fewer rows, refitting alone gains more than the test allows for.
_LEAST_ROWS = 30
# Limits on the gain in log-likelihood from truncating. If the gain at the current estimate exceeds
# the first, the event is refitted. If the final gain exceeds the second, it gets the warning.
_WORTH_REFITTING, _SIGNIFICANT = 1.0, 8.0
_STEPS = 10


def floor_warnings(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, Notice]]:
    chain = problem.chains[0]
    stages, spans, reading = chain.pointwise.stages, chain.events, chain.pointwise.reading
    if problem.adapter.holds_data or resolved(problem.model).field.kind != "log_distance":
        return
    is_rounded = stages.quantizer.kind == "round" and stages.channel.is_ideal
    is_plain = stages.adds_normal_noise and (stages.is_exact or is_rounded)
    if not is_plain or spans.count.max() < _LEAST_ROWS:
        return
    lowest = spans.reduce(reading, np.minimum)
    if is_rounded:
        edge = spans.reduce(chain.pointwise.nearest[0].lower[:, 0], np.minimum)
    else:  # whole numbers were rounded too, though the model does not say so
        edge = lowest - 0.5 * spans.reduce(reading % 1 == 0, np.logical_and)
    floor = np.repeat(edge, spans.count)
    with far_from_optimum():
        given_others, values = chain.likelihood.conditional(theta)
        score = (values[0] - floor) / given_others.scale(values, spans.rows)
        gain = -spans.reduce(log_ndtr(score))
        events = np.flatnonzero((gain > _WORTH_REFITTING) & (spans.count >= _LEAST_ROWS))
        if events.size and chain.likelihood is chain.independent:
            gain[events] = _gain_by_refitting(problem, theta[events], events, floor)
    for event in events[gain[events] > _SIGNIFICANT].tolist():
        yield event, _readings_at_floor(lowest[event])


def _gain_by_refitting(
    problem: Problem, theta: np.ndarray, events: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    rows = problem.chains[0].independent
    whole = rows.pointwise
    stages = replace(whole.stages, noise=TruncatedNoise(whole.stages.noise, floor, None))
    known = whole.known | {"noise.lower_edge": floor}
    pointwise = PointwiseLikelihood(stages, whole.varying, whole.reading, known, whole.place)
    truncated = IndependentRows(rows.inputs, pointwise, rows.events)

    def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
        found = truncated.quadratic_model(theta, events[members])
        found.value[np.isnan(found.value)] = -np.inf
        return found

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
