"""Whether a second source would explain a poor fit: a score test at the worst sensors."""

import numpy as np

from pfield.display import to_precision
from pfield.engine.batch import Spans
from pfield.engine.problem.problem import Problem

# The second source is tried at and between this many of the worst-fitting sensors. Events with more
# rows than `_MOST_ROWS` are not tested.
_PLACES, _MOST_ROWS = 8, 20_000
# The second source must remove this share of the residuals' sum of squares.
_EXPLAINED = 0.6
# Reject a source if one row has more than this share of its effect, since a faulty sensor would
# explain that equally well.
_MOST_IN_ONE_ROW = 0.7


def second_source(problem: Problem, theta: np.ndarray, event: int) -> str | None:
    """The place of a second source that would remove most of the misfit, if there is one."""
    chain, sensors = problem.chains[0], problem.sensors
    event_rows, position = chain.events.take(np.array([event])), problem.positions.first
    if sensors is None or len(problem.positions.sources) != 1:
        return None
    position = {axis: name for axis, name in position.items() if axis in {*sensors.values} - {"z"}}
    if not position or not 3 * len(theta) <= event_rows.size <= _MOST_ROWS:
        return None
    pointwise, index = chain.pointwise, event_rows.rows
    if pointwise.is_one_program:  # copy the event's rows, so as not to bind the whole batch
        pointwise, index = (
            pointwise.with_readings(index, pointwise.reading[index]),
            index - index[0],
        )
    rows = pointwise(chain.inputs.values(theta[None], event_rows), index)
    weight = np.sqrt(np.abs(rows.hessian[0, 0]))
    residual = np.nan_to_num(rows.score[0] / weight, posinf=0, neginf=0)

    indices = [problem.names.index(name) for name in position.values()]
    places = np.transpose([sensors.values[axis][event_rows.rows] for axis in position])
    worst = places[np.argsort(-residual)[:_PLACES]]
    trials = np.tile(theta, (len(worst) * (len(worst) + 1) // 2, 1))
    trials[:, indices] = (worst[:, None] + worst)[np.triu_indices(len(worst))] / 2
    spans = Spans(*(np.repeat(part, len(trials)) for part in (event_rows.first, event_rows.count)))
    shapes = chain.inputs.values(trials, spans)[0].reshape(len(trials), -1) * weight

    # The first source may adjust too, so project out its derivatives.
    jacobian = chain.inputs.jacobian(theta[None], event_rows)[:, 0] * weight[:, None]
    basis = np.linalg.qr(np.nan_to_num(jacobian, posinf=0, neginf=0))[0]
    shapes -= shapes @ basis @ basis.T
    norms = (shapes**2).sum(axis=1)
    match = np.nan_to_num(shapes @ residual / np.sqrt(norms * (residual @ residual)))
    match[(shapes**2).max(axis=1) > _MOST_IN_ONE_ROW * norms] = 0
    if match.max() < _EXPLAINED**0.5:
        return None
    place, extent = trials[match.argmax(), indices], np.ptp(places, axis=0).max()
    return ", ".join(
        f"{axis} = {to_precision(value, extent / 5)}"
        for axis, value in zip(position, place, strict=True)
    )
