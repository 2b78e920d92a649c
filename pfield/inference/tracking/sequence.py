"""A model and a time series as a state-space model.

Each distinct time is one step of the filter, and one event of the likelihood. A state has the
moving parameters, followed by any velocities.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from pfield.chain.stage import Range
from pfield.engine.optimize.label_switching import find_label_switching
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.prior_draws import prior_draws
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, ModelError, PfieldError, RowError, check_choice
from pfield.inference.tracking.motion import Dynamics, Motion
from pfield.inference.tracking.particle_filter import Cloud, ParticleFilter, Start, Step, moments
from pfield.inference.tracking.per_step import PerStep
from pfield.inference.tracking.symmetries import Symmetries
from pfield.inference.uncertainty.allowance import position_allowance
from pfield.model.data.columns import as_frame, find_column, require_column
from pfield.model.data.extraction import check_calibrated, column_numbers, read_sensors
from pfield.model.data.sensors import Sensors
from pfield.model.model import for_rows

# The particles' initial states are resampled from this many draws of the priors.
_PRIOR_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """The rows of a table that have a reading, in order of time.

    `times` has the distinct times, and `counts` the number of rows at each. `missing` counts the
    rows that had no reading. `removed` describes any rows that were taken out as outliers.
    """

    sensors: Sensors
    times: np.ndarray
    counts: np.ndarray
    missing: int
    removed: tuple[str, ...] = ()

    @classmethod
    def read(cls, model: Any, data: Any, time: str, origin: Any = None) -> "TimeSeries":
        """Read a table whose column `time` has the times.

        `origin`, if given, fixes the centre of the map projection for latitude and longitude.
        """
        frame = as_frame(data)
        schema = replace(adapt(model).schema(frame), origin=origin)
        if (walks := find_column(frame, "track")) is not None and walks.nunique() > 1:
            raise DataError(f"the table has {walks.nunique()} tracks. Give one, or use --by track.")
        column = require_column(
            frame, schema.own_name(time), "`time` must name the column of times."
        )
        times = column_numbers(frame, column, schema.format)
        sensors = read_sensors(schema, frame, readings=True)
        check_calibrated(schema, sensors)
        assert sensors.reading is not None
        rows = np.flatnonzero(~np.isnan(sensors.reading))
        if (untimed := rows[~np.isfinite(times[rows])]).size:
            where = sensors.describe_row(untimed[0])
            raise RowError(f"{where}, column {column.name!r}: the time is empty.")
        rows = rows[np.argsort(times[rows], kind="stable")]
        distinct, counts = np.unique(times[rows], return_counts=True)
        return cls(sensors.take(rows), distinct, counts, len(times) - len(rows))

    @classmethod
    def of_sensors(cls, model: Any, data: Any) -> "TimeSeries":
        """A series for a table of sensors with no readings, in which each row is one step."""
        sensors = read_sensors(adapt(model).schema(frame := as_frame(data)), frame, readings=False)
        return cls(sensors, np.arange(len(sensors)), np.ones(len(sensors), int), 0)

    def wild_rows(self, clouds: Sequence[Cloud]) -> np.ndarray:
        """The numbers of the rows that no particle explained, given each time's particles."""
        pairs = zip(np.cumsum(self.counts) - self.counts, clouds, strict=True)
        return np.concatenate([first + cloud.wild for first, cloud in pairs])

    def without_wild_rows(self, clouds: Sequence[Cloud]) -> "TimeSeries":
        """A copy without the rows that no particle explained.

        Such a row is kept if a jump of the source explains it, or if its time has no other row
        left.
        """
        is_kept = np.ones(len(self.sensors), bool)
        is_kept[self.wild_rows(clouds)] = False
        step_of_row = np.repeat(np.arange(len(self.times)), self.counts)
        keeps_all_rows = np.bincount(step_of_row, is_kept) == 0
        for step, cloud in enumerate(clouds):
            keeps_all_rows[step + 1 - cloud.restart : step + 1] = True
        is_kept |= keeps_all_rows[step_of_row]
        return replace(
            self,
            sensors=self.sensors.take(np.flatnonzero(is_kept)),
            counts=np.bincount(step_of_row[is_kept]),
            removed=tuple(map(self.sensors.describe_row, np.flatnonzero(~is_kept).tolist())),
        )

    def problem(self, model: Any) -> Problem:
        """The model bound to the rows, with one event for each time."""
        return Problem(model, self.sensors, self.counts)


@dataclass(frozen=True)
class Settings:
    """The values that are constant along a track.

    `theta` has a value for every parameter, but the values of the moving parameters serve only to
    fix the numbering of interchangeable sources. `scales` has the motion's scale, followed by that
    of each drifting parameter. The log-likelihood is divided by `temperature`.
    """

    theta: np.ndarray
    scales: np.ndarray
    temperature: float


class StateSpace:
    """Which parameters move, within what bounds, and where they may start.

    `whole` is the model bound to all the rows as one event. `names` are the moving parameters, with
    the `position` first, and `moving` has their indices in `whole`. The first `inertial` of them
    have a velocity. Every other parameter either `is_constant`, or `is_per_step` and takes an
    unrelated value at each time. `ranges` has the lower and the upper limits within which the
    moving parameters are searched for.
    """

    def __init__(self, model: Any, series: TimeSeries, motion: Motion) -> None:
        # Each time is a separate event, so the likelihood omits any error that a sensor keeps from
        # one time to the next. Tempering the likelihood accounts for that.
        self.model, self.motion = for_rows(model, series.sensors, series.counts), motion
        self.whole = whole = Problem(self.model, series.sensors)
        self._rows_per_step = series.counts.mean()
        self.position = whole.positions.names
        for name in motion.drift:
            check_choice(
                "parameter in drift:", name, [n for n in whole.names if n not in self.position]
            )
        self.names = [*self.position, *motion.drift]
        if not self.names:
            raise ModelError(
                "nothing moves: the model has no free position (xc, yc, zc). Name its parameters "
                "under `position`, or let some drift."
            )
        self.moving = np.array([whole.names.index(name) for name in self.names])
        is_still = ~np.isin(whole.names, self.names)
        self.is_per_step = is_still & whole.parameters.is_per_event
        self.is_constant = is_still & ~self.is_per_step
        self.inertial = len(self.position) if motion.kind == "constant_velocity" else 0
        self._objective = Objective(whole, with_prior=True)
        self.starts = StartingValues(self._objective, seed=0)
        self.ranges = np.array([side[0, self.moving] for side in self.starts.candidate_bounds])
        self.symmetries = self._symmetries()

    def _symmetries(self) -> Symmetries:
        """Find the moving angles, and any sources that can swap their numbers."""
        space, labels = self.whole.space, find_label_switching(self.starts)
        if labels is not None:
            # Sources are interchangeable only if the same parameters move in each, and those
            # include their positions.
            moves = np.isin(labels.slots, self.moving)
            if (moves != moves[0]).any() or not moves[0, labels.distinguishing].all():
                labels = None
        lower, upper = (side[0] for side in space.declared_bounds)
        periods = np.where(space.is_periodic, upper - lower, 0)[self.moving]
        return Symmetries(self.moving, self.inertial, periods, labels)

    @property
    def given_scales(self) -> np.ndarray:
        """The scales that the user gave, with NaN for those that must be estimated."""
        drift = cast(Mapping[str, Any], self.motion.drift)
        return np.array([self.motion.scale if self.position else 1.0, *drift.values()], float)

    @property
    def middle(self) -> dict[str, float]:
        """A valid value for each moving parameter.

        Interchangeable sources get slightly different positions, which increase with their number.
        """
        ends = zip(self.names, *self.ranges.tolist(), strict=True)
        values = {name: Range(low, high, "").interior for name, low, high in ends}
        if (labels := self.symmetries.labels) is not None:
            for source, index in enumerate(labels.slots[:, labels.distinguishing[0]]):
                values[self.whole.names[index]] += 1e-3 * source * self.extent
        return values

    @property
    def least_temperature(self) -> float:
        """The least number by which to divide the log-likelihood: 1, or the calibration's."""
        if (calibration := self.whole.calibration) is None:
            return 1.0
        return max(float(calibration.temperature(readings=self._rows_per_step)), 1.0)

    @cached_property
    def extent(self) -> float:
        """The size of the network of sensors along its longest axis."""
        return max((float(axis.extent[0]) for axis in self.starts.locations), default=1.0)

    def dynamics(self, scales: np.ndarray) -> Dynamics:
        """The model of motion, for the motion's scale followed by each drifting parameter's."""
        by_parameter = np.r_[[scales[0]] * len(self.position), scales[1:]]
        lower, upper = (side[self.moving] for side in self.whole.space.bounds)
        return Dynamics(by_parameter, self.inertial, lower, upper)

    def thetas(self, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Combine the constant parameters with states, into an array (particle, parameter)."""
        thetas = np.empty((states.shape[1], len(theta)))
        thetas[:] = theta
        thetas[:, self.moving] = states[: len(self.moving)].T
        return thetas

    def start(self, settings: Settings) -> Start:
        """The distribution of the first state: the priors, or uniform where they are flat."""
        pool = prior_draws(self.whole, _PRIOR_DRAWS, 0)[:, self.moving].T
        is_flat, dynamics = np.isnan(pool[:, 0]), self.dynamics(settings.scales)
        lower, upper = np.where(is_flat, self.ranges, [dynamics.lower, dynamics.upper])[..., None]
        if (unbounded := np.flatnonzero(is_flat & np.isinf(upper - lower)[:, 0])).size:
            raise PfieldError(
                f"{self.names[unbounded[0]]} moves, so it needs two bounds or a prior."
            )
        pool = pool[:, ~((pool < lower) | (pool > upper)).any(axis=0)]
        # A typical speed is the one that random acceleration builds up in crossing the network. The
        # particles' initial speeds are spread around it, from about a third to 30 times as much.
        speed = np.cbrt(settings.scales[0] ** 2 * self.extent)

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            states = pool[:, rng.integers(pool.shape[1], size=count)]
            states[is_flat] = rng.uniform(lower[is_flat], upper[is_flat], (is_flat.sum(), count))
            speeds = speed * 10 ** rng.uniform(-0.5, 1.5, count)
            return np.vstack([states, speeds * rng.standard_normal((self.inertial, count))])

        def log_density(states: np.ndarray) -> np.ndarray:
            theta = self.thetas(settings.theta, states)
            prior = sum(term(theta, 0).value for term in self._objective.other_terms)
            return np.where(((lower <= states) & (states <= upper)).all(axis=0), prior, -np.inf)

        return Start(draw, log_density)

    def particle_filter(self, settings: Settings, count: int, seed: int) -> ParticleFilter:
        """A new filter of `count` particles, drawn from the prior of the first state."""
        dynamics, pivot = self.dynamics(settings.scales), settings.theta[self.moving]
        return ParticleFilter(
            dynamics,
            self.start(settings),
            count,
            settings.temperature,
            seed,
            self.symmetries,
            pivot,
        )

    def moments(self, states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance, after numbering sources consistently and unwrapping angles."""
        return moments(self.symmetries.aligned(states, weights), weights)

    def steps(self, problem: Problem, times: np.ndarray, theta: np.ndarray) -> list[Step]:
        """The filter's input for each of `times`, with the constant parameters as in `theta`."""
        chain, per_step = problem.chains[0], PerStep(problem, self.is_per_step)
        # Rows that share an error have only a joint log-likelihood, so the filter cannot drop
        # one of them as an outlier.
        are_independent = chain.likelihood is chain.independent

        def loglik(event: int, states: np.ndarray) -> np.ndarray:
            events, likelihood = np.full(states.shape[1], event), chain.likelihood
            terms = likelihood.pointwise_loglik if are_independent else likelihood.loglik
            thetas = per_step.maximized(self.thetas(theta, states), events)
            return terms(thetas, events).reshape(len(events), -1)

        # A row's log-likelihood is about at its highest where the field equals the reading.
        values = chain.independent.values(np.tile(theta, (len(times), 1)))
        values[0] = chain.pointwise.rough_latent
        best_possible = np.nan_to_num(chain.pointwise.loglik(values, chain.events.rows), neginf=0)
        spans = zip(
            times.tolist(), chain.events.first.tolist(), chain.events.ends.tolist(), strict=True
        )
        return [
            Step(time, partial(loglik, event), best_possible[first:end])
            for event, (time, first, end) in enumerate(spans)
        ]

    def table(self, times: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
        """The table of a path, from a pair (mean, covariance) of the state at each of `times`."""
        size = len(self.names) + self.inertial
        mean = np.reshape([pair[0] for pair in pairs], (len(pairs), size))
        covariance = np.reshape([pair[1] for pair in pairs], (len(pairs), size, size))
        names = [*self.names, *(f"{name}_velocity" for name in self.position[: self.inertial])]
        theta = self.whole.space.wrapped(self.thetas(np.zeros(len(self.is_constant)), mean.T))
        mean = np.hstack([theta[:, self.moving], mean[:, len(self.moving) :]])
        variance = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0)
        variance[:, : len(self.moving)] += (
            position_allowance(self.whole, theta)[:, self.moving] ** 2
        )
        sd = np.sqrt(variance)
        columns = {"time": times, **dict(zip(names, mean.T, strict=True))}
        columns |= {f"{name}_sd": values for name, values in zip(names, sd.T, strict=True)}
        for plane in self.whole.positions.planes:
            x, y = (self.moving.tolist().index(index) for index in plane)
            scale = np.maximum(sd[:, x] * sd[:, y], 1e-300)
            columns[f"{names[x]}_{names[y]}_correlation"] = covariance[:, x, y] / scale
        return pd.DataFrame(columns | self.whole.positions.in_degrees(theta))
