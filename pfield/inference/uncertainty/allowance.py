"""A calibration's allowance for the model's own error in the position of a source.

The true position is the one that the readings point to, plus an independent normal error. The
"allowance" is that error's standard deviation, and a "deficit" is the fall of the profile
log-likelihood from its maximum. With the allowance, the deficit at a position p becomes the
minimum, over positions q, of the deficit at q plus a quadratic penalty on p - q. For a normal
likelihood, this adds the two variances.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from pfield.engine.problem.problem import Problem
from pfield.errors import listed
from pfield.model.data.sensors import label_column
from pfield.model.declaration.calibration import Calibration
from pfield.notices import Notice

# Each interval of a profile likelihood's grid is divided into this many parts by interpolation, so
# that `widened_profile` can minimise over more positions than were computed.
_REFINEMENT = 8
# The fall in log-likelihood is capped at this, because at an impossible position it is infinite and
# could not be interpolated.
_MOST_DEFICIT = 1e9


def position_allowance(
    problem: Problem, theta: np.ndarray, events: np.ndarray | None = None
) -> np.ndarray:
    """The standard deviation of the model's own error in each parameter, shaped like `theta`.

    Each row of `theta` is a parameter vector, and `events` gives its event (by default event 0).
    The result is zero except for the x and y of each source, where it is proportional to the root
    mean square distance from that source to the event's sensors. For a coordinate with a value for
    each label, such as ``xc[monday]``, the mean is over the rows with that label.
    """
    allowance, calibration, sensors = np.zeros(theta.shape), problem.calibration, problem.sensors
    if calibration is None or not calibration.allowance or sensors is None:
        return allowance
    event_rows = problem.chains[0].events
    events = np.zeros(len(theta), int) if events is None else events
    for source in problem.positions.declared:
        names = {axis: source[axis] for axis in "xy" if axis in source and axis in sensors.values}
        sum_of_squares, row_count = np.zeros(theta.shape), np.zeros(theta.shape)
        for indices, is_chosen in _rows_by_position(problem, names):
            count = event_rows.reduce(is_chosen * 1.0)
            squares = np.zeros(len(theta))
            for axis, name in names.items():
                values = sensors.values[axis]
                centroid = event_rows.reduce(is_chosen * values) / np.maximum(count, 1)
                scatter = is_chosen * (values - centroid[event_rows.members]) ** 2
                # A random effect has no single value, so it is put at the sensors' centroid.
                coordinate = problem.adapter.fixed.get(name, centroid[events])
                if axis in indices:
                    coordinate = theta[:, indices[axis]]
                squares += event_rows.reduce(scatter)[events]
                squares += count[events] * (coordinate - centroid[events]) ** 2
            sum_of_squares[:, list(indices.values())] += squares[:, None]
            row_count[:, list(indices.values())] += count[events, None]
        distance = np.sqrt(sum_of_squares / np.maximum(row_count, 1))
        allowance = np.where(row_count > 0, calibration.position_error(distance), allowance)
    return allowance


def _rows_by_position(
    problem: Problem, names: Mapping[str, str]
) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """Group the rows by the parameters that place one source, whose coordinates are `names`.

    For each group, yield the index of the free parameter on each axis, and a mask of the rows.
    There is only one group unless a coordinate has a value for each label.
    """
    assert problem.sensors is not None
    row_count, per = len(problem.sensors), {p.variable: p.per for p in problem.parameters}
    index_by_row = {}
    for axis, name in names.items():
        if name in per:
            labels = np.zeros(row_count, int)
            if (column := per[name]) is not None:
                labels = problem.adapter.columns(problem.sensors)[label_column(column)].astype(int)
            index_by_row[axis] = np.array(problem.parameters.indices_of(name))[labels]
    if not index_by_row:
        return
    by_row = np.column_stack(list(index_by_row.values()))
    for indices in np.unique(by_row, axis=0) if problem.positions.varying else by_row[:1]:
        yield dict(zip(index_by_row, indices.tolist(), strict=True)), (by_row == indices).all(1)


def as_applied(calibration: Calibration | None, allowance: Any) -> Calibration | None:
    """The calibration, without its allowance if `allowance` is zero for every parameter."""
    if calibration is None or not calibration.allowance or np.any(allowance):
        return calibration
    return replace(calibration, allowance=0.0) if calibration.scores else None


def random_position_warnings(problem: Problem) -> list[Notice]:
    """A warning if the model has an allowance, and a coordinate is a random effect."""
    names = tuple(name for name in problem.positions.varying if name in problem.adapter.random)
    if not names or problem.calibration is None or not problem.calibration.allowance:
        return []
    message = (
        "the model's own error in position cannot be added to a random effect, so the error bars "
        f"of the position are too narrow. Declare {listed(names)} with Free(per=...) to include "
        "that error, or set calibration=None if it does not apply to your sensors."
    )
    return [Notice("allowance_not_applied", message, names)]


def widened_profile(
    grid: np.ndarray, deficit: np.ndarray, at: np.ndarray, scale: float
) -> np.ndarray:
    """Widen profiles of the log-likelihood for an extra normal error of deviation `scale`.

    `deficit` is each profile's fall from its maximum, shaped (profile, point of `grid`). The result
    is shaped (profile, point of `at`). At p, it is the minimum over q of deficit(q) + ((p - q) /
    scale)² / 2.
    """
    deficit, candidates = np.minimum(deficit, _MOST_DEFICIT), grid
    if len(grid) > 1:
        steps = np.arange((len(grid) - 1) * _REFINEMENT + 1) / _REFINEMENT
        candidates = np.interp(steps, np.arange(len(grid)), grid)
        candidates = np.union1d(candidates, np.clip(at, grid[0], grid[-1]))
        deficit = PchipInterpolator(grid, deficit, axis=1)(candidates)
    penalties = (((point - candidates) / scale) ** 2 / 2 for point in at)
    return np.transpose([(deficit + penalty).min(axis=1) for penalty in penalties])
