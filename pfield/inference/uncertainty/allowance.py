"""A calibration's allowance for the model's own error in the position of a source.

The true position is the one that the readings point to, plus an independent normal error. The
"allowance" is that error's standard deviation, and a "deficit" is the fall of the profile
log-likelihood from its maximum. With the allowance, the deficit at a position p becomes the
minimum, over positions q, of the deficit at q plus a quadratic penalty on p - q. For a normal
likelihood, this adds the two variances.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from pfield.engine.problem.problem import Problem

# Each interval of a profile's grid is interpolated at this many steps, so that `widened_profile`
# can minimise over more positions than were computed.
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
    mean square distance from that source to the event's sensors.
    """
    allowance, calibration, sensors = np.zeros(theta.shape), problem.calibration, problem.sensors
    if calibration is None or not calibration.allowance or sensors is None:
        return allowance
    event_rows = problem.chains[0].events
    events = np.zeros(len(theta), int) if events is None else events
    for source in problem.positions.sources:
        axes = [axis for axis in "xy" if axis in source and axis in sensors.values]
        indices = [problem.names.index(source[a]) for a in axes]
        mean_square_distance = np.zeros(len(theta))
        for axis, index in zip(axes, indices, strict=True):
            centroid = event_rows.reduce(sensors.values[axis]) / event_rows.count
            variance = (
                event_rows.reduce((sensors.values[axis] - centroid[event_rows.members]) ** 2)
                / event_rows.count
            )
            mean_square_distance += variance[events] + (theta[:, index] - centroid[events]) ** 2
        allowance[:, indices] = calibration.position_error(np.sqrt(mean_square_distance))[:, None]
    return allowance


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
