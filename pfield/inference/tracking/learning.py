"""Estimate what is constant along a track: the motion's scale, parameters and the temperature.

The scales maximise the filter's evidence. Constant parameters are estimated by Monte Carlo EM over
the smoothed paths. The temperature, by which the log-likelihood is divided, is the long-run
variance of each sensor's standardised scores, as in a sandwich estimate.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_banded

from pfield.engine.batch import QuadraticModel, Spans
from pfield.engine.likelihood.row_information import interpolated_information
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.engine.optimize.multistart import Options, search
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.inference.tracking.constants import ConstantErrors, constant_errors
from pfield.inference.tracking.particle_filter import Cloud
from pfield.inference.tracking.per_step import PerStep
from pfield.inference.tracking.sequence import Settings, StateSpace, TimeSeries
from pfield.inference.tracking.smoother import backward_paths
from pfield.model.data.sensors import sensor_numbers

_MOST_ROUNDS = 12
# The number of particles while learning, and the numbers of paths averaged for EM and for the
# information and the temperature.
_PARTICLES, _PATHS, _FEW_PATHS = 400, 32, 4
# If only the temperature is unknown, learning uses the final number of particles, up to this many,
# so that its last run can be the result.
_MOST_PARTICLES = 10_000
# The number of draws from which the variance of the first state is estimated.
_FIRST_STATES = 4000
# For starting values, up to this many stretches of the time series are fitted as if the source were
# not moving.
_STRETCHES = 12
# EM is accelerated once its steps are under this many standard errors.
_NEAR = 10
# EM's steps are noisy, so none is lengthened by more than this factor. The limit is lower if errors
# persist over time, because they cause most bias along the ridges that acceleration follows.
_MOST_ACCELERATION = 10
# If the model declares no shared errors, the temperature is raised only if the scores'
# autocorrelation or excess variance is this many standard errors.
_SIGNIFICANT = 3.5


class Run:
    """One pass of the filter, and of the smoother if it is asked for."""

    def __init__(self, learner: "Learner", settings: Settings, count: int) -> None:
        space, self._times, self._seed = learner.space, learner.series.times, learner.seed
        self.settings, self.dynamics = settings, space.dynamics(settings.scales)
        particles = space.particle_filter(settings, count, self._seed)
        steps = space.steps(learner.problem, self._times, settings.theta)
        self.clouds: list[Cloud] = list(map(particles.advance, steps))
        self.log_evidence = float(sum(cloud.log_evidence for cloud in self.clouds))

    @property
    def is_sound(self) -> np.ndarray:
        """A mask of the steps with no wild reading and no lost source, or of all if few qualify."""
        is_sound = np.array([not (cloud.wild.size or cloud.is_lost) for cloud in self.clouds])
        return is_sound | (is_sound.mean() < 0.5)

    @cached_property
    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        return backward_paths(self.clouds, self._times, self.dynamics, self._seed)


class Learner:
    def __init__(self, space: StateSpace, series: TimeSeries, seed: int) -> None:
        self.space, self.series, self.seed = space, series, seed
        self.problem, self._given = series.problem(space.model), space.given_scales
        self._per_step = PerStep(self.problem, space.is_per_step)
        self._least_temperature = space.least_temperature
        declared = self.problem.adapter.correlation
        self.expects_persistence = bool(declared) or self.problem.calibration is not None
        self.is_settled, self.is_confounded = True, np.zeros(space.is_constant.sum(), bool)

    def run(self, count: int) -> Run:
        settings, unknown = self._first_settings(), np.flatnonzero(np.isnan(self._given))
        is_known = not unknown.size and not self.space.is_constant.any()
        learning = min(count, _MOST_PARTICLES if is_known else _PARTICLES)
        for number in range(_MOST_ROUNDS):
            before = settings
            run = Run(self, settings, learning)
            for index in unknown if number < _MOST_ROUNDS // 2 else ():
                run = self._best_scale(run, int(index), 1.7 if number else 3.0)
            # Do not accelerate in the first round, since the temperature is not yet estimated.
            most = max(_MOST_ACCELERATION / settings.temperature**2, 1) if number else 1
            theta, shift = self._constants(run, most)
            temperature = self._temperature(theta, run)
            if shift > 0 and temperature > self._least_temperature:
                # The paths were drawn with the old constants. If the old noise level was far
                # larger, they fit the readings badly under the new one, which would inflate the
                # temperature.
                temperature = min(temperature, self._temperature(run.settings.theta, run))
            settings = Settings(theta, run.settings.scales, temperature)
            # Damp the later updates, because the estimate is noisy and tends to overshoot.
            if number > 3:
                settings = replace(
                    settings, temperature=np.sqrt(settings.temperature * before.temperature)
                )
            changes = np.log(
                [*settings.scales / before.scales, settings.temperature / before.temperature]
            )
            if shift < 0.5 and np.abs(changes).max() < 0.2:
                break
        self.is_settled = shift < 3
        if is_known and learning == count and not changes.any():
            return run
        # Free this run's particles, which would otherwise double the memory of the final run.
        del run
        return Run(self, settings, count)

    def _first_settings(self) -> Settings:
        space, size = self.space, len(self.problem.names)
        theta, scales = np.zeros(size), self._given.copy()
        theta[space.moving] = list(space.middle.values())
        if space.is_constant.any() or np.isnan(scales).any():
            fitted = self._still_fits()
            theta = np.where(space.is_constant, np.median(fitted, axis=0), fitted[0])
            duration, width = (
                np.ptp(self.series.times) or 1.0,
                np.ptp(fitted[:, space.moving], axis=0),
            )
            width = np.where(width > 0, width, 1e-3 * np.maximum(np.abs(theta[space.moving]), 1))
            drifts = width[len(space.position) :] / duration**0.5
            reach = max(width[: len(space.position)].max(initial=0), 0.1 * space.extent)
            moves = reach / (duration / 4) ** (1.5 if space.inertial else 0.5)
            scales = np.where(np.isnan(scales), [moves, *drifts], scales)
        return Settings(theta, scales, self._least_temperature)

    def _still_fits(self) -> np.ndarray:
        sensors, rows = self.series.sensors, len(self.series.sensors)
        size = min(max(40, 8 * len(self.problem.names)), rows)
        first = np.linspace(0, rows - size, min(rows // size, _STRETCHES)).astype(int)
        stretches = Spans(first, np.full(len(first), size))
        # Some parameters change at every time, so times cannot be pooled. From each stretch, take
        # the time with the most readings.
        if self.space.is_per_step.any():
            steps = self.problem.chains[0].events
            parts = np.array_split(np.arange(len(steps.count)), min(len(steps.count), _STRETCHES))
            stretches = steps.take(np.array([part[steps.count[part].argmax()] for part in parts]))
        taken = sensors.take(stretches.rows)
        problem = Problem(self.space.model, taken, stretches.count).as_independent()
        bounds = tuple(
            np.repeat(side, len(stretches.count), axis=0)
            for side in self.space.whole.space.declared_bounds
        )
        problem.space = replace(self.space.whole.space, declared_bounds=bounds)  # type: ignore[arg-type]
        found = search(Objective(problem), Options(starts=8, seed=self.seed))
        fitted, labels = found.ends.theta[found.best], self.space.symmetries.labels
        # Number the sources, and unwrap angles, consistently with the previous stretch.
        for later in range(1, len(fitted)):
            if labels is not None:
                fitted[later] = labels.matched(fitted[later, None], fitted[later - 1])[0]
            fitted[later] = problem.space.wrapped(fitted[later], fitted[later - 1])
        return fitted

    def _best_scale(self, run: Run, index: int, factor: float) -> Run:
        """Maximise the evidence over one log-scale: step uphill, then fit a parabola."""

        def at(steps: float) -> Run:
            scales = run.settings.scales.copy()
            scales[index] *= factor**steps
            return Run(self, replace(run.settings, scales=scales), len(run.clouds[0].weights))

        heights, middle = {0: run.log_evidence}, 0
        for _ in range(8):
            for place in {middle - 1, middle + 1} - heights.keys():
                heights[place] = at(place).log_evidence
            # Stop if the gain is within the Monte Carlo noise of the filter's evidence.
            if heights[best := max(heights, key=heights.__getitem__)] < heights[middle] + 0.5:
                break
            middle = best
        low, here, high = (heights.get(middle + side, heights[middle]) for side in (-1, 0, 1))
        steps = middle + np.clip((high - low) / (2 * max(2 * here - low - high, 1.0)), -0.5, 0.5)
        return at(steps) if abs(steps) * np.log(factor) > 0.1 else run

    def _thetas(self, theta: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """All parameters along some of the smoothed paths, shaped (path, step, parameter)."""
        steps, rng = np.arange(len(paths)), np.random.default_rng(self.seed)
        each = (self.space.thetas(theta, path) for path in paths[..., :_PATHS].T)
        return np.array([self._per_step.drawn(path, steps, rng) for path in each])

    def _constants(self, run: Run, acceleration: float) -> tuple[np.ndarray, float]:
        """Take one EM step. Returns the new parameters and the step's length in standard errors."""
        theta, free = run.settings.theta.copy(), self.space.is_constant
        if not free.any():
            return theta, 0.0
        temperature = run.settings.temperature
        # Use untempered paths. Tempered ones stray further, which would bias the fitted field
        # towards a flat one.
        if temperature > 1:
            run = Run(self, replace(run.settings, temperature=1.0), len(run.clouds[0].weights))
        events = np.flatnonzero(run.is_sound)
        members = self._thetas(theta, run.smoothed[0])[:, events].reshape(-1, len(theta))
        count, objective = len(members) / len(events), Objective(self.problem)

        def evaluate(values: np.ndarray, _: np.ndarray) -> QuadraticModel:
            members[:, free] = values
            each = objective(members, np.resize(events, len(members)))
            value, gradient, *matrices = (part.sum(axis=0, keepdims=True) / count for part in each)
            return QuadraticModel(
                value, gradient[:, free], *(m[:, free][..., free] for m in matrices)
            )

        lower, upper = (side[free] for side in self.space.whole.space.bounds)
        end = maximize(evaluate, theta[None, free], (lower, upper), 10, tolerance=1e-2)
        step = end.theta[0] - theta[free]
        errors = self.errors(run)
        # Remember confounding from any round. Later rounds may hide it, once the bounds constrain
        # the path.
        self.is_confounded |= errors.is_confounded
        further = theta[free] + errors.accelerated(step, acceleration)
        is_near = step @ errors.complete @ step < _NEAR**2 * len(step) * temperature
        moved = np.where((lower < further) & (further < upper) & is_near, further, end.theta[0])
        step, theta[free] = moved - theta[free], moved
        return theta, float(np.sqrt(abs(step @ errors.observed @ step) / len(step) / temperature))

    def errors(self, run: Run) -> ConstantErrors:
        steps = np.arange(len(self.series.times))
        paths = self._thetas(run.settings.theta, run.smoothed[0][..., :_FEW_PATHS])
        information = np.mean(
            [self.problem.approximate_information(path, steps) for path in paths], 0
        )
        information = np.nan_to_num(information, posinf=0, neginf=0) / run.settings.temperature
        information = self._per_step.remaining(information)
        information[~run.is_sound] = 0
        first = self.space.start(run.settings).draw(_FIRST_STATES, np.random.default_rng(self.seed))
        return constant_errors(
            self.space, run.dynamics, first, run.clouds, self.series.times, information
        )

    def _temperature(self, theta: np.ndarray, run: Run) -> float:
        """Estimate the temperature from the variance and the autocorrelation of the scores.

        If the model is correct, the standardised scores at a path drawn from the posterior are
        independent and have variance 1.
        """
        chain, sensor_of_row = self.problem.chains[0], sensor_numbers(self.series.sensors)
        order, paths, scores = np.argsort(sensor_of_row, kind="stable"), run.smoothed[0], []
        for each in self._thetas(theta, paths[..., :_FEW_PATHS]):
            values, rows = chain.independent.values(each), chain.events.rows
            information = interpolated_information(chain.pointwise, values, rows)[0, 0]
            scores.append(chain.pointwise(values, rows).score[0] / np.sqrt(information))
        score = np.nan_to_num(scores, posinf=0, neginf=0).T
        score[self.series.wild_rows(run.clouds)] = 0
        score = score[order]

        # Weight each pair of a sensor's scores by how much the smoother pools them. The weight
        # approximates (1 + u) exp(-u), where u is their time apart divided by `_memory`.
        gaps = np.diff(np.repeat(self.series.times, self.series.counts)[order], prepend=-np.inf)
        is_same = np.diff(sensor_of_row[order], prepend=-1) == 0
        decay = np.exp(-np.where(is_same, gaps, np.inf) / _memory(paths, self.series.times))
        earlier = 5.5 * _decayed(score, decay**0.9) - 4.5 * _decayed(score, decay**1.1)
        squares, lagged = (score**2).mean(), 2 * (score * earlier).mean()
        noise = 2 * np.sqrt((score**2 * _decayed(score**2, decay**0.8)).mean() / len(score))
        excess = (squares - 1) / max((score**2).std() / np.sqrt(len(score)), 1e-9)
        # The likelihood already includes the shared variance, so count only the autocorrelation.
        if chain.likelihood is not chain.independent:
            return max(1 + lagged / squares, self._least_temperature)
        if self.expects_persistence or lagged > _SIGNIFICANT * noise or excess > _SIGNIFICANT:
            return max(squares + lagged, self._least_temperature)
        return self._least_temperature


def _decayed(values: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """For each row, the sum of the earlier rows, each multiplied by the decays in between."""
    bands = np.array([np.ones(len(decay)), np.r_[-decay[1:], 0]])
    return solve_banded((1, 0), bands, values) - values


def _memory(paths: np.ndarray, times: np.ndarray) -> float:
    """The time lag at which the autocorrelation of the paths about their mean falls to 1/e."""
    departure = paths[:, 0, :64] - paths[:, 0, :64].mean(axis=1, keepdims=True)
    departure /= np.maximum(departure.std(axis=1, keepdims=True), 1e-300)
    lag, gap = 1, 1.0
    while lag < len(times):
        correlation, gap = (
            (departure[lag:] * departure[:-lag]).mean(),
            (times[lag:] - times[:-lag]).mean(),
        )
        if correlation < 0.5:
            return float(-gap / np.log(max(correlation, 1e-6)))
        lag *= 2
    return float(2 * gap)
