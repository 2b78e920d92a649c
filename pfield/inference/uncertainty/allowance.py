"""A calibration's allowance for the model's own error in the position of a source.

The true position is the one that the readings point to, plus an independent normal error. The
"allowance" is that error's standard deviation, and a "deficit" is the fall of the profile
log-likelihood from its maximum. The deficit at a position p becomes the minimum, over positions q,
of the deficit at q plus a quadratic penalty on p - q. For a normal likelihood, this adds the two
variances.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from pfield.engine.problem.problem import Problem

# Between two computed points of a profile, this many steps are interpolated as candidates for q in
# the minimisation described above.
_REFINEMENT = 8
# The fall in log-likelihood is capped at this, because at an impossible position it is infinite and
# could not be interpolated.
_DEEPEST = 1e9


def position_allowance(
    problem: Problem, theta: np.ndarray, events: np.ndarray | None = None
) -> np.ndarray:
    """The allowance as a standard deviation, shaped like `theta`: (point, parameter).

    It is zero except for the x and y of each source. `events` gives each point's event, which is
    event 0 by default.
    """
    allowance, calibration, sensors = np.zeros(theta.shape), problem.calibration, problem.sensors
    if calibration is None or not calibration.allowance or sensors is None:
        return allowance
    spans = problem.chains[0].events
    events = np.zeros(len(theta), int) if events is None else events
    for source in problem.positions.sources:
        axes = [axis for axis in "xy" if axis in source and axis in sensors.values]
        indices, mean_square = [problem.names.index(source[a]) for a in axes], np.zeros(len(theta))
        for axis, index in zip(axes, indices, strict=True):
            mean = spans.reduce(sensors.values[axis]) / spans.count
            variance = spans.reduce((sensors.values[axis] - mean[spans.members]) ** 2) / spans.count
            mean_square += variance[events] + (theta[:, index] - mean[events]) ** 2
        allowance[:, indices] = calibration.position_error(np.sqrt(mean_square))[:, None]
    return allowance


def spread_out(grid: np.ndarray, deficit: np.ndarray, at: np.ndarray, scale: float) -> np.ndarray:
    """The least of deficit(q) + ((p - q) / scale)² / 2, for each p in `at`.

    `deficit` is shaped (row, point of `grid`), and the result (row, point of `at`).
    """
    deficit, candidates = np.minimum(deficit, _DEEPEST), grid
    if len(grid) > 1:
        steps = np.arange((len(grid) - 1) * _REFINEMENT + 1) / _REFINEMENT
        candidates = np.interp(steps, np.arange(len(grid)), grid)
        candidates = np.union1d(candidates, np.clip(at, grid[0], grid[-1]))
        deficit = PchipInterpolator(grid, deficit, axis=1)(candidates)
    penalties = (((point - candidates) / scale) ** 2 / 2 for point in at)
    return np.transpose([(deficit + penalty).min(axis=1) for penalty in penalties])
