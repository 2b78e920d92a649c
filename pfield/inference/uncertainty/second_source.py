"""Whether a second source would explain a poor fit: a score test near the worst sensors."""

import numpy as np

from pfield.display import to_precision
from pfield.engine.batch import Spans
from pfield.engine.problem.problem import Problem

# The second source is tried at this many sensors, those whose readings most exceed the fit, and
# halfway between each pair of them.
_WORST_SENSORS = 8
# An event with more rows than this is not tested.
_MOST_ROWS = 20_000
# A second source is suggested only if it would remove this share of the residuals' sum of squares.
_EXPLAINED = 0.6
# A second source is not suggested if one row accounts for more than this share of the sum of
# squares of the change that it makes to the field, since a faulty sensor would explain that equally
# well.
_MOST_IN_ONE_ROW = 0.7


def second_source(problem: Problem, theta: np.ndarray, event: int) -> str | None:
    """The position of a second source that would remove most of an event's misfit, or None.

    The position is text, such as "x = 3, y = 5". `theta` is the event's estimate with one source.
    """
    chain, sensors = problem.chains[0], problem.sensors
    event_rows, position = chain.events.take(np.array([event])), problem.positions.first
    if sensors is None or len(problem.positions.sources) != 1:
        return None
    position = {axis: name for axis, name in position.items() if axis in {*sensors.values} - {"z"}}
    if not position or not 3 * len(theta) <= event_rows.size <= _MOST_ROWS:
        return None
    pointwise, rows = chain.pointwise, event_rows.rows
    if pointwise.is_one_program:
        # Copy this event's rows, so as not to prepare the likelihood of all the other events.
        pointwise = pointwise.with_readings(rows, pointwise.reading[rows])
        rows = rows - rows[0]
    derivatives = pointwise(chain.inputs.values(theta[None], event_rows), rows)
    # Approximate the likelihood by weighted least squares in the field.
    weight = np.sqrt(np.abs(derivatives.hessian[0, 0]))
    residual = np.nan_to_num(derivatives.score[0] / weight, posinf=0, neginf=0)

    # Each trial is a copy of the fitted source, moved to a candidate position.
    indices = [problem.names.index(name) for name in position.values()]
    sensor_positions = np.transpose([sensors.values[axis][event_rows.rows] for axis in position])
    worst = sensor_positions[np.argsort(-residual)[:_WORST_SENSORS]]
    trials = np.tile(theta, (len(worst) * (len(worst) + 1) // 2, 1))
    trials[:, indices] = (worst[:, None] + worst)[np.triu_indices(len(worst))] / 2
    spans = Spans(*(np.repeat(part, len(trials)) for part in (event_rows.first, event_rows.count)))
    trial_fields = chain.inputs.values(trials, spans)[0].reshape(len(trials), -1) * weight

    # The first source's parameters could be refitted too, so remove from each trial field the part
    # that their derivatives can reproduce.
    jacobian = chain.inputs.jacobian(theta[None], event_rows)[:, 0] * weight[:, None]
    basis = np.linalg.qr(np.nan_to_num(jacobian, posinf=0, neginf=0))[0]
    trial_fields -= trial_fields @ basis @ basis.T
    norms = (trial_fields**2).sum(axis=1)
    correlation = np.nan_to_num(trial_fields @ residual / np.sqrt(norms * (residual @ residual)))
    correlation[(trial_fields**2).max(axis=1) > _MOST_IN_ONE_ROW * norms] = 0
    if correlation.max() < _EXPLAINED**0.5:
        return None
    best_position = trials[correlation.argmax(), indices]
    extent = np.ptp(sensor_positions, axis=0).max()
    return ", ".join(
        f"{axis} = {to_precision(value, extent / 5)}"
        for axis, value in zip(position, best_position, strict=True)
    )
