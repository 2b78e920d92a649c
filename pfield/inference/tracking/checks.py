"""The warnings of a track."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfield.errors import listed
from pfield.inference.tracking.particle_filter import Cloud
from pfield.inference.tracking.sequence import StateSpace, TimeSeries
from pfield.notices import Notice

# With fewer effective paths than this, the Monte Carlo error of a standard deviation is 25% or
# more.
_LEAST_PATHS = 8
# A reading is "wild" if no particle explains it. If more than this share of the readings are wild,
# blame the model and not the readings.
_MOST_WILD = 0.1


def _times(times: np.ndarray) -> str:
    return listed((f"{time:.12g}" for time in times), 5)


def has_too_many_wild_rows(clouds: Sequence[Cloud], series: TimeSeries) -> bool:
    count = len(series.wild_rows(clouds)) + len(series.removed)
    return count > max(_MOST_WILD * (len(series.sensors) + len(series.removed)), 3)


def filter_warnings(clouds: Sequence[Cloud], series: TimeSeries) -> list[Notice]:
    found, wild = [], [*series.removed, *map(series.sensors.place, series.wild_rows(clouds))]
    is_lost = np.array([cloud.is_lost for cloud in clouds])
    if has_too_many_wild_rows(clouds, series):
        is_lost |= [cloud.wild.size > 0 for cloud in clouds]
    if is_lost.any():
        message = (
            f"no position explains the readings at time {_times(series.times[is_lost])}, so the "
            "path there is not to be trusted. Check the noise level, the bounds and the motion's "
            "scale."
        )
        found.append(Notice("filter_collapsed", message))
    if (has_jumped := np.array([cloud.restart > 0 for cloud in clouds])).any():
        message = (
            f"the filter lost the source, and found it at time {_times(series.times[has_jumped])}. "
            "If it did not jump there, the motion's scale is too small."
        )
        found.append(Notice("source_jumped", message))
    if wild:
        rows = listed(wild, 3)
        message = (
            f"no likely position of the source explains the reading of {rows}. Readings like this "
            "are left out."
        )
        found.append(Notice("suspect_reading", message))
    if series.missing:
        found.append(
            Notice("missing_readings", f"{series.missing} rows have no reading, and are left out.")
        )
    return [*found, *series.sensors.warnings]


def smoother_warnings(distinct: np.ndarray, times: np.ndarray) -> list[Notice]:
    is_thin = distinct < _LEAST_PATHS
    message = (
        f"the smoothed path rests on a few particles at time {_times(times[is_thin])}, so its "
        "uncertainty there is understated. Use more particles."
    )
    return [Notice("filter_collapsed", message)] if is_thin.mean() > 0.02 else []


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
    used = space.whole.sensors.values
    shift = np.sqrt(np.mean(sum((exact[a] - used[a]) ** 2 for a in "xyz" if a in used)))
    if shift < farthest[[f"{name}_sd" for name in plane]].min() / 2:
        return []
    message = (
        f"the network is so wide that a flat map misplaces its sensors by about {shift:.2g}, as "
        "seen from the far end of the path. The standard deviations do not include that error. "
        "Track shorter stretches, each with the sensors near it, or fit each time with fit_many, "
        "which is exact."
    )
    return [Notice("map_distortion", message, tuple(plane))]


def persistent_errors(temperature: float) -> Notice:
    message = (
        "the sensors' errors are larger or last longer than the model says, so the log-likelihood "
        f"is divided by {temperature:.2g} to widen the uncertainty. Calibrate the model, or "
        "declare the errors that readings share."
    )
    return Notice("correlated_errors", message)


def confounded(names: Sequence[str]) -> Notice:
    message = (
        f"a change in {listed(names)} has nearly the same effect on the readings as a change in "
        "the path. So the whole path may be stretched or shifted, perhaps by more than its stated "
        "uncertainty. Fix the parameters whose values you know, or calibrate the model."
    )
    return Notice("confounded_path", message, tuple(names))


def unsettled(names: Sequence[str]) -> Notice:
    message = (
        f"the estimates of {listed(names)} had not converged. Hold some of them fixed, or "
        "calibrate the model."
    )
    return Notice("not_converged", message, tuple(names))
