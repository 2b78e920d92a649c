"""The warnings of a track.

A reading is "wild" if no particle of the filter explains it. The filter leaves such a reading out.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfield.errors import listed
from pfield.inference.tracking.particle_filter import Cloud
from pfield.inference.tracking.sequence import StateSpace, TimeSeries
from pfield.notices import Notice

# If the effective number of distinct smoothed paths is below this, the Monte Carlo error of a
# standard deviation is 25% or more.
_LEAST_PATHS = 8
# If more than this share of the readings fit no particle, the model is at fault and not the
# readings.
_MOST_WILD = 0.1
# The smoother gets a warning if it has too few paths at more than this share of the times.
_MOST_THIN_TIMES = 0.02


def _times(times: np.ndarray) -> str:
    return listed((f"{time:.12g}" for time in times), 5)


def has_too_many_wild_rows(clouds: Sequence[Cloud], series: TimeSeries) -> bool:
    """Whether so many readings fit no particle that they cannot all be outliers."""
    count = len(series.wild_rows(clouds)) + len(series.removed)
    return count > max(_MOST_WILD * (len(series.sensors) + len(series.removed)), 3)


def filter_warnings(clouds: Sequence[Cloud], series: TimeSeries) -> list[Notice]:
    """Warn of a lost source, a jump, outliers and missing readings."""
    warnings, wild = (
        [],
        [*series.removed, *map(series.sensors.describe_row, series.wild_rows(clouds))],
    )
    is_lost = np.array([cloud.is_lost for cloud in clouds])
    if has_too_many_wild_rows(clouds, series):
        is_lost |= [cloud.wild.size > 0 for cloud in clouds]
    if is_lost.any():
        message = (
            f"no position explains the readings at time {_times(series.times[is_lost])}, so the "
            "path there is not to be trusted. Check the noise level, the bounds and the motion's "
            "scale."
        )
        warnings.append(Notice("filter_collapsed", message))
    if (has_jumped := np.array([cloud.restart > 0 for cloud in clouds])).any():
        message = (
            f"the filter lost the source, and found it at time {_times(series.times[has_jumped])}. "
            "If it did not jump there, the motion's scale is too small."
        )
        warnings.append(Notice("source_jumped", message))
    if wild:
        rows = listed(wild, 3)
        message = (
            f"no likely position of the source explains the reading of {rows}. Readings like this "
            "are left out."
        )
        warnings.append(Notice("suspect_reading", message))
    if series.missing:
        warnings.append(
            Notice("missing_readings", f"{series.missing} rows have no reading, and are left out.")
        )
    return [*warnings, *series.sensors.warnings]


def smoother_warnings(effective_paths: np.ndarray, times: np.ndarray) -> list[Notice]:
    """Warn if `effective_paths`, the number of distinct paths at each time, is often too low."""
    is_thin = effective_paths < _LEAST_PATHS
    message = (
        f"the smoothed path rests on a few particles at time {_times(times[is_thin])}, so its "
        "uncertainty there is understated. Use more particles."
    )
    return [Notice("filter_collapsed", message)] if is_thin.mean() > _MOST_THIN_TIMES else []


def map_warnings(space: StateSpace, path: pd.DataFrame) -> list[Notice]:
    """Warn if the map projection's distortion is comparable with the path's uncertainty.

    A whole track uses one projection, whose distances are exact only from the middle of the
    sensors.
    """
    positions, names = space.whole.positions, space.whole.names
    if positions.frame is None or not positions.planes:
        return []
    plane = [names[index] for index in positions.planes[0]]
    farthest = path.loc[np.hypot(*path[plane].to_numpy().T).argmax()]
    theta = farthest.reindex(names).to_numpy(float)[None]
    if (exact := positions.columns_around(theta)) is None or space.whole.sensors is None:
        return []
    projected = space.whole.sensors.values
    distortion = np.sqrt(
        np.mean(sum((exact[a] - projected[a]) ** 2 for a in "xyz" if a in projected))
    )
    if distortion < farthest[[f"{name}_sd" for name in plane]].min() / 2:
        return []
    message = (
        f"the network is so wide that a flat map misplaces its sensors by about {distortion:.2g}, "
        "as seen from the far end of the path. The standard deviations do not include that error. "
        "Track shorter stretches, each with the sensors near it, or fit each time with fit_many, "
        "which is exact."
    )
    return [Notice("map_distortion", message, tuple(plane))]


def persistent_errors(temperature: float) -> Notice:
    """The warning that the sensors' errors are larger or last longer than the model says."""
    message = (
        "the sensors' errors are larger or last longer than the model says, so the log-likelihood "
        f"is divided by {temperature:.2g} to widen the uncertainty. Calibrate the model, or "
        "declare the errors that readings share."
    )
    return Notice("correlated_errors", message)


def confounded(names: Sequence[str]) -> Notice:
    """The warning that some constant parameters trade off against the path."""
    message = (
        f"a change in {listed(names)} has nearly the same effect on the readings as a change in "
        "the path. So the whole path may be stretched or shifted, perhaps by more than its stated "
        "uncertainty. Fix the parameters whose values you know, or calibrate the model."
    )
    return Notice("confounded_path", message, tuple(names))


def unsettled(names: Sequence[str]) -> Notice:
    """The warning that the estimates of the constant parameters were still changing."""
    message = (
        f"the estimates of {listed(names)} had not converged. Hold some of them fixed, or "
        "calibrate the model."
    )
    return Notice("not_converged", message, tuple(names))
