"""`track` for a complete log of readings, and `Tracker` for readings as they arrive."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.engine.batch import far_from_optimum
from pfield.errors import DataError, PfieldError, PfieldWarning, as_seed, check_count, listed
from pfield.files.records import provenance
from pfield.inference.tracking import checks
from pfield.inference.tracking.learning import Learner
from pfield.inference.tracking.motion import Motion, as_motion
from pfield.inference.tracking.result import Track
from pfield.inference.tracking.sequence import Settings, StateSpace, TimeSeries
from pfield.inference.uncertainty.input_checks import unknown_sensor_warnings
from pfield.model.model import Model
from pfield.notices import names_where
from pfield.parallel import one_blas_thread
from pfield.progress import progress_bar

_LEAST_PARTICLES, _MOST_PARTICLES = 100, 1_000_000
# The limit on time steps × particles × state variables. The smoother stores two arrays of this
# size, and needs about 4 GB at the limit.
_MOST_KEPT = 150_000_000
# If the log-likelihood had to be divided by more than this, errors persist so much that a constant
# parameter which trades off against the path is often biased.
_PERSISTENT = 1.5


def track(
    model: Model | pm.Model,
    data: Any,
    time: str = "time",
    motion: Motion | str | float | None = None,
    seed: int | np.random.Generator | None = 0,
    *,
    particles: int = 2000,
) -> Track:
    """Follow a source that moves, by a particle filter and smoother.

    Parameters
    ----------
    model : Model or pymc.Model
        The parameters of its position move. Other free parameters stay constant and are estimated,
        unless they drift or are ``per_event``. The first position is drawn from the prior, or from
        anywhere within the bounds.
    data : DataFrame or mapping of arrays
        Readings at any times, in any order, from any sensors.
    time : str
        The column of times: numbers, or dates, which become seconds.
    motion : Motion, str or float, optional
        A `Motion`, or just its kind or its scale. By default a random walk of estimated scale.
    seed : int or Generator
    particles : int

    Returns
    -------
    Track

    Examples
    --------
    >>> times = np.repeat(np.arange(20), len(sensors))
    >>> log = pd.concat([sensors] * 20).assign(time=times)
    >>> log = pd.concat(
    ...     pf.simulate(model, rows, {"peak": 8, "xc": 2 + time / 5, "yc": 4}, seed=time)
    ...     for time, rows in log.groupby("time")
    ... )
    >>> path = pf.track(model, log).smoothed
    >>> path["xc"].iloc[[0, -1]].round().tolist()
    [2.0, 6.0]
    """
    check_count("particles", particles, _LEAST_PARTICLES, _MOST_PARTICLES)
    motion, series = as_motion(motion), TimeSeries.read(model, data, time)
    if len(series.times) < 2:
        raise DataError("a track needs readings at two or more times. For one time, use fit.")
    space = StateSpace(model, series, motion)
    _check_memory(space, series, particles, len(series.times))
    with progress_bar("Tracking"), far_from_optimum(), one_blas_thread():
        learner = Learner(space, series, as_seed(seed))
        run = learner.run(particles)
        # Outliers that no particle explains distort the starting values of everything that is
        # estimated, so remove them and start again.
        cleaned = series.without_wild_rows(run.clouds)
        if cleaned.removed and not checks.has_too_many_wild_rows(run.clouds, series):
            del run  # to free its particles
            series, space = cleaned, StateSpace(model, cleaned, motion)
            learner = Learner(space, series, learner.seed)
            run = learner.run(particles)
        paths, effective_paths = run.smoothed
        errors = learner.errors(run) if space.is_constant.any() else None
    settings, equal_weights = run.settings, np.full(particles, 1 / particles)
    estimates = space.whole.named(space.whole.space.wrapped(settings.theta))
    constants = {
        name: estimates[name] for name in names_where(space.whole.names, space.is_constant)
    }
    notices = checks.filter_warnings(run.clouds, series)
    notices += checks.smoother_warnings(effective_paths, series.times)
    if not learner.is_settled:
        notices.append(checks.unsettled(list(constants)))
    filtered = [space.moments(cloud.states, cloud.weights) for cloud in run.clouds]
    smoothed = [space.moments(states, equal_weights) for states in paths]
    if errors is not None:
        added = errors.added(errors.smoothed)
        # The variance that the constants add is right only to first order, and only for errors that
        # do not persist. So doubt it if it is the larger part at most times, or if errors persist.
        constants_dominate = np.diagonal(added, axis1=1, axis2=2) > paths.var(axis=2)
        is_doubtful = (
            constants_dominate.mean(axis=0).max() > 0.5 or settings.temperature > _PERSISTENT
        )
        if is_doubtful and learner.is_confounded.any():
            notices.append(checks.confounded(names_where(list(constants), learner.is_confounded)))
        filtered = _widened(filtered, errors.added(errors.filtered))
        smoothed = _widened(smoothed, added)
    if settings.temperature > 1 and not learner.expects_persistence:
        notices.append(checks.persistent_errors(settings.temperature))
    table = space.table(series.times, smoothed)
    notices += checks.map_warnings(space, table)
    scales, values = settings.scales.tolist(), series.sensors.values
    return Track(
        space.table(series.times, filtered),
        table,
        run.log_evidence,
        Motion(motion.kind, scales[0], dict(zip(motion.drift, scales[1:], strict=True))),
        constants,
        float(settings.temperature),
        notices + [notice for _, notice in unknown_sensor_warnings(space.whole)],
        space.position,
        pd.DataFrame({a: values[a] for a in "xy" if a in values}).drop_duplicates().to_numpy(),
        provenance(model),
        dict(zip(constants, errors.standard_errors.tolist(), strict=True)) if errors else {},
    )


def _check_memory(space: StateSpace, series: TimeSeries, particles: int, kept_times: int) -> None:
    """Refuse a job at once if it would run out of memory after minutes of work."""
    entries, rows = len(space.names) + space.inertial, int(series.counts.max())
    if kept_times * particles * entries > _MOST_KEPT:
        raise PfieldError(
            f"{kept_times:,} times with {particles:,} particles are too many to smooth. Split "
            "the log, round its times, use fewer particles, or filter it with a Tracker."
        )
    # Each time keeps states, paths, weights and parents. The rest is working space for one step.
    numbers = particles * (kept_times * (2 * entries + 2) + 6 * rows + 40 * entries)
    try:
        np.empty(numbers)
    except MemoryError:
        raise PfieldError(
            f"{particles:,} particles, with up to {rows:,} readings at one time, need about "
            f"{8e-9 * numbers:.1f} GB, which is more than is available. Use fewer particles."
        ) from None


def _widened(pairs: list[tuple], added: np.ndarray) -> list[tuple]:
    """Add a further covariance to each step's pair (mean, covariance)."""
    return [
        (mean, covariance + more) for (mean, covariance), more in zip(pairs, added, strict=True)
    ]


class Tracker:
    """The filter of `track`, for readings as they arrive. Its memory does not grow.

    Parameters
    ----------
    model : Model or pymc.Model
    sensors : DataFrame or mapping of arrays
        Every sensor that may report, which sets the region that is searched. An earlier table of
        readings will do.
    motion : Track, Motion or float
        A tracker estimates no constants. So a `Motion` must give every scale, and every parameter
        must then move or be fixed. A `Track` of earlier readings supplies its motion, its constant
        parameters and its temperature.
    time, seed, particles
        As for `track`.

    Attributes
    ----------
    log_evidence : float
        The log-probability of all the readings so far.

    Examples
    --------
    >>> tracker = pf.Tracker(model, sensors, pf.Motion(scale=0.1, drift={"peak": 0.1}))
    >>> for time in range(3):
    ...     latest = tracker.update(readings.assign(time=time))
    >>> latest[["time", "xc", "yc"]].round().to_numpy().tolist()
    [[2.0, 3.0, 5.0]]
    """

    def __init__(
        self,
        model: Model | pm.Model,
        sensors: Any,
        motion: Track | Motion | float,
        time: str = "time",
        seed: int | np.random.Generator | None = 0,
        *,
        particles: int = 2000,
    ) -> None:
        check_count("particles", particles, _LEAST_PARTICLES, _MOST_PARTICLES)
        earlier = motion if isinstance(motion, Track) else None
        chosen_motion = motion.motion if isinstance(motion, Track) else as_motion(motion)
        self._space = space = StateSpace(
            model, TimeSeries.of_sensors(model, sensors), chosen_motion
        )
        known = dict(earlier.estimates if earlier else {}) | space.middle
        known |= dict.fromkeys(names_where(space.whole.names, space.is_per_step), 0.0)
        scales = space.given_scales
        absent = [name for name in space.whole.names if name not in known]
        if np.isnan(scales).any():
            absent.append("the motion's scale")
        if absent:
            raise PfieldError(
                f"a Tracker cannot estimate {listed(absent)}. Give values, or run `track` on some "
                "readings and pass its result as `motion`."
            )
        temperature = earlier.temperature if earlier else space.least_temperature
        settings = Settings(np.array([known[n] for n in space.whole.names]), scales, temperature)
        self._theta, self._time, self.log_evidence = settings.theta, time, 0.0
        self._particles = particles
        self._filter = space.particle_filter(settings, particles, as_seed(seed))

    def update(self, readings: Any) -> pd.DataFrame:
        """Take in new readings.

        Parameters
        ----------
        readings : DataFrame or mapping of arrays
            Readings at one time or several. No time may be earlier than the latest one so far.

        Returns
        -------
        DataFrame
            The rows of `Track.filtered` for these times.

        Warns
        -----
        PfieldWarning
            If the source jumped, a reading is an outlier, or no position explains the readings.
        """
        space, latest = self._space, self._filter.time
        frame = space.whole.positions.frame
        series = TimeSeries.read(space.model, readings, self._time, frame and frame.origin)
        if not len(series.times):
            return space.table(series.times, [])
        if latest is not None and series.times[0] < latest:
            raise DataError(
                f"time {series.times[0]:.12g} is earlier than {latest:.12g}, the latest so far."
            )
        _check_memory(space, series, self._particles, 1)
        with far_from_optimum():
            steps = space.steps(series.problem(space.model), series.times, self._theta)
            clouds, moments = [], []
            for cloud in map(self._filter.advance, steps):
                moments.append(space.moments(cloud.states, cloud.weights))
                # Drop the particles, which the warnings do not need and which would fill memory.
                clouds.append(cloud._replace(states=np.empty(0), weights=np.empty(0), parents=None))
        self.log_evidence += float(sum(cloud.log_evidence for cloud in clouds))
        for notice in checks.filter_warnings(clouds, series):
            warnings.warn(str(notice), PfieldWarning, stacklevel=2)
        return space.table(series.times, moments)
