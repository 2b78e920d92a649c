"""What a model's calibration does to the posterior, apart from tempering its likelihood."""

from typing import Any

import numpy as np

from pfield.inference.posterior.peaks import Peaks
from pfield.inference.uncertainty.allowance import as_applied, position_allowance


def with_allowance(peaks: Peaks, theta: np.ndarray, seed: int) -> np.ndarray:
    """Add the calibration's extra normal error to each source's position in each draw.

    `theta` has the parameters on its last axis. It is returned as it is if there is no such error.
    """
    problem = peaks.objective.problem
    if problem.calibration is None or not problem.calibration.allowance:
        return theta
    deviation = position_allowance(problem, theta.reshape(-1, theta.shape[-1])).reshape(theta.shape)
    moved = np.random.default_rng([seed, 1]).normal(theta, deviation)
    lower, upper = problem.space.bounds
    while ((moved < lower) | (moved > upper)).any():  # reflected at the bounds
        moved = np.where(moved < lower, 2 * lower - moved, np.minimum(moved, 2 * upper - moved))
    return moved


def calibration_notes(peaks: Peaks) -> dict[str, Any]:
    """A posterior's attributes "temperature" and "note", which describe any calibration."""
    problem, temperature = peaks.objective.problem, peaks.objective.temperature
    calibration = as_applied(problem.calibration, position_allowance(problem, peaks.theta[:1]))
    if calibration is None:
        return {}
    how = calibration.described(peaks.calibrated_at, problem.chains[0].events.size)
    note = f"The posterior's errors are {how}."
    if temperature != 1:
        note += f" It is tempered: its log-likelihood is divided by {temperature:.3g}."
    return {"temperature": temperature, "note": note}
