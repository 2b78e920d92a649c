"""Estimate what is constant along a track: the motion's scales, parameters and a temperature.

The scales maximise the filter's evidence. Constant parameters are estimated by Monte Carlo EM over
the smoothed paths. The log-likelihood is divided by the temperature, to allow for errors that are
larger or last longer than the model says. As in a sandwich estimate, the temperature is the
long-run variance of each sensor's standardised scores (derivatives of the log-likelihood).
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

# The most rounds of estimation. Each round updates the motion's scales, the constant parameters and
# the temperature once.
_MOST_ROUNDS = 12
# The number of particles in the filter while those values are being estimated.
_PARTICLES = 400
# EM averages over `_PATHS` smoothed paths. The information and the temperature need only
# `_FEW_PATHS`.
_PATHS, _FEW_PATHS = 32, 4
# If only the temperature is unknown, it is estimated with as many particles as the user asked for,
# up to this limit, so that the last run of the filter can be reused as the result.
_MOST_PARTICLES = 10_000
# The number of draws from which the variance of the first state is estimated.
_FIRST_STATES = 4000
# For starting values, up to this many stretches of the time series are fitted as if the source were
# not moving.
_STRETCHES = 12
# EM is accelerated once its steps are under this many standard errors.
_NEAR = 10
# EM's steps are noisy, so acceleration lengthens none by more than this factor. The limit is
# divided by the squared temperature, because errors that persist cause most bias in the poorly
# determined directions, which are the ones that acceleration lengthens.
_MOST_ACCELERATION = 10
# If the model declares no shared errors, the log-likelihood is tempered only if the autocorrelation
# or the excess variance of the rows' standardised scores is above this many standard errors.
_SIGNIFICANT = 3.5
# The search for a scale of the motion multiplies it by these factors, in the first round and in
# later ones.
_FIRST_SCALE_FACTOR, _SCALE_FACTOR = 3.0, 1.7
# Learning stops once a round moves the constant parameters by less than `_SMALL_STEP` standard
# errors, and the logarithms of the scales and of the temperature by less than `_SMALL_CHANGE`.
_SMALL_STEP, _SMALL_CHANGE = 0.5, 0.2
# The constant parameters get a warning if their last step was at least this many standard errors.
_UNSETTLED_STEP = 3


class Run:
    """One pass of the filter with `count` particles. The smoother runs when it is first needed."""

    def __init__(self, learner: "Learner", settings: Settings, count: int) -> None:
        space, self._times, self._seed = learner.space, learner.series.times, learner.seed
        self.settings, self.dynamics = settings, space.dynamics(settings.scales)
        particles = space.particle_filter(settings, count, self._seed)
        steps = space.steps(learner.problem, self._times, settings.theta)
        self.clouds: list[Cloud] = list(map(particles.advance, steps))
        self.log_evidence = float(sum(cloud.log_evidence for cloud in self.clouds))

    @property
    def is_sound(self) -> np.ndarray:
        """A mask of the time steps to estimate from: those with no outlier and no lost source.

        If fewer than half of the steps qualify, all are used.
        """
        is_sound = np.array([not (cloud.wild.size or cloud.is_lost) for cloud in self.clouds])
        return is_sound | (is_sound.mean() < 0.5)

    @cached_property
    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed paths, and the effective number of distinct ones at each time step.

        The paths are shaped (time step, state variable, path).
        """
        return backward_paths(self.clouds, self._times, self.dynamics, self._seed)


class Learner:
    """Alternates between filtering a time series and estimating what is constant along it.

    After `run`, `is_settled` says whether the constant parameters converged, and `is_confounded`
    marks those that trade off against the path. `expects_persistence` is whether the model itself
    says that errors may last, by a shared error or a calibration.
    """

    def __init__(self, space: StateSpace, series: TimeSeries, seed: int) -> None:
        self.space, self.series, self.seed = space, series, seed
        self.problem, self._given_scales = series.problem(space.model), space.given_scales
        self._per_step = PerStep(self.problem, space.is_per_step)
        self._least_temperature = space.least_temperature
        declared = self.problem.adapter.correlation
        self.expects_persistence = bool(declared) or self.problem.calibration is not None
        self.is_settled, self.is_confounded = True, np.zeros(space.is_constant.sum(), bool)

    def run(self, count: int) -> Run:
        """Estimate what does not change along the track, and then filter with `count` particles.

        That is the constant parameters, any unknown scale of the motion, and the factor that
        discounts readings whose errors persist in time.
        """
        settings = self._first_settings()
        unknown_scales = np.flatnonzero(np.isnan(self._given_scales))
        needs_only_temperature = not unknown_scales.size and not self.space.is_constant.any()
        learning_count = min(count, _MOST_PARTICLES if needs_only_temperature else _PARTICLES)
        for number in range(_MOST_ROUNDS):
            before = settings
            run = Run(self, settings, learning_count)
            if number < _MOST_ROUNDS // 2:
                factor = _SCALE_FACTOR if number else _FIRST_SCALE_FACTOR
                for index in unknown_scales:
                    run = self._best_scale(run, int(index), factor)
            # Do not accelerate in the first round, since the temperature is not yet estimated.
            acceleration = max(_MOST_ACCELERATION / settings.temperature**2, 1) if number else 1
            theta, step_length = self._em_step(run, acceleration)
            temperature = self._temperature(theta, run)
            if step_length > 0 and temperature > self._least_temperature:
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
            if step_length < _SMALL_STEP and np.abs(changes).max() < _SMALL_CHANGE:
                break
        self.is_settled = step_length < _UNSETTLED_STEP
        if needs_only_temperature and learning_count == count and not changes.any():
            return run
        # Free this run's particles, which would otherwise double the memory of the final run.
        del run
        return Run(self, settings, count)

    def _first_settings(self) -> Settings:
        """Starting values for the constant parameters, the scales and the temperature."""
        space, size = self.space, len(self.problem.names)
        theta, scales = np.zeros(size), self._given_scales.copy()
        theta[space.moving] = list(space.middle.values())
        if space.is_constant.any() or np.isnan(scales).any():
            fitted = self._stationary_fits()
            theta = np.where(space.is_constant, np.median(fitted, axis=0), fitted[0])
            # Guess scales with which a drifting parameter covers its fitted range in the whole
            # duration, and the position covers its range in a quarter of it.
            duration = np.ptp(self.series.times) or 1.0
            width = np.ptp(fitted[:, space.moving], axis=0)
            width = np.where(width > 0, width, 1e-3 * np.maximum(np.abs(theta[space.moving]), 1))
            drift_scales = width[len(space.position) :] / duration**0.5
            distance = max(width[: len(space.position)].max(initial=0), 0.1 * space.extent)
            motion_scale = distance / (duration / 4) ** (1.5 if space.inertial else 0.5)
            scales = np.where(np.isnan(scales), [motion_scale, *drift_scales], scales)
        return Settings(theta, scales, self._least_temperature)

    def _stationary_fits(self) -> np.ndarray:
        """Fit some short stretches of the series, each as if the source stood still.

        Returns the estimates, shaped (stretch, parameter).
        """
        sensors, rows = self.series.sensors, len(self.series.sensors)
        stretch_rows = min(max(40, 8 * len(self.problem.names)), rows)
        first = np.linspace(0, rows - stretch_rows, min(rows // stretch_rows, _STRETCHES)).astype(
            int
        )
        stretches = Spans(first, np.full(len(first), stretch_rows))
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
        searched = search(Objective(problem), Options(starts=8, seed=self.seed))
        fitted, labels = searched.ends.theta[searched.best], self.space.symmetries.labels
        # Number the sources, and unwrap angles, consistently with the previous stretch.
        for later in range(1, len(fitted)):
            if labels is not None:
                fitted[later] = labels.matched(fitted[later, None], fitted[later - 1])[0]
            fitted[later] = problem.space.wrapped(fitted[later], fitted[later - 1])
        return fitted

    def _best_scale(self, run: Run, index: int, factor: float) -> Run:
        """The run whose scale number `index` maximises the evidence, with the rest as in `run`.

        The scale is multiplied or divided by `factor` until the evidence stops rising, and a
        parabola through the last three values then refines it.
        """

        def at(steps: float) -> Run:
            scales = run.settings.scales.copy()
            scales[index] *= factor**steps
            return Run(self, replace(run.settings, scales=scales), len(run.clouds[0].weights))

        evidences, middle = {0: run.log_evidence}, 0
        for _ in range(8):
            for neighbour in {middle - 1, middle + 1} - evidences.keys():
                evidences[neighbour] = at(neighbour).log_evidence
            best = max(evidences, key=evidences.__getitem__)
            # Stop if the gain is within the Monte Carlo noise of the filter's evidence.
            if evidences[best] < evidences[middle] + 0.5:
                break
            middle = best
        low, here, high = (evidences.get(middle + side, evidences[middle]) for side in (-1, 0, 1))
        steps = middle + np.clip((high - low) / (2 * max(2 * here - low - high, 1.0)), -0.5, 0.5)
        return at(steps) if abs(steps) * np.log(factor) > 0.1 else run

    def _thetas(self, theta: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """All parameters along some of the smoothed paths, shaped (path, step, parameter)."""
        steps, rng = np.arange(len(paths)), np.random.default_rng(self.seed)
        by_path = (self.space.thetas(theta, path) for path in paths[..., :_PATHS].T)
        return np.array([self._per_step.drawn(path, steps, rng) for path in by_path])

    def _em_step(self, run: Run, acceleration: float) -> tuple[np.ndarray, float]:
        """Take one EM step in the constant parameters, lengthened by at most `acceleration`.

        Returns the new parameters, and the step's length in standard errors.
        """
        theta, is_constant = run.settings.theta.copy(), self.space.is_constant
        if not is_constant.any():
            return theta, 0.0
        temperature = run.settings.temperature
        # Use untempered paths. Tempered ones stray further, which would bias the fitted field
        # towards a flat one.
        if temperature > 1:
            run = Run(self, replace(run.settings, temperature=1.0), len(run.clouds[0].weights))
        events = np.flatnonzero(run.is_sound)
        along_paths = self._thetas(theta, run.smoothed[0])[:, events].reshape(-1, len(theta))
        path_count, objective = len(along_paths) / len(events), Objective(self.problem)

        def evaluate(values: np.ndarray, _: np.ndarray) -> QuadraticModel:
            """The mean log-likelihood over the paths, with the constants at `values`."""
            along_paths[:, is_constant] = values
            terms = objective(along_paths, np.resize(events, len(along_paths)))
            value, gradient, *matrices = (
                part.sum(axis=0, keepdims=True) / path_count for part in terms
            )
            return QuadraticModel(
                value,
                gradient[:, is_constant],
                *(m[:, is_constant][..., is_constant] for m in matrices),
            )

        lower, upper = (side[is_constant] for side in self.space.whole.space.bounds)
        end = maximize(evaluate, theta[None, is_constant], (lower, upper), 10, tolerance=1e-2)
        step = end.theta[0] - theta[is_constant]
        errors = self.errors(run)
        # Remember confounding from any round. Later rounds may hide it, once the bounds constrain
        # the path.
        self.is_confounded |= errors.is_confounded
        accelerated = theta[is_constant] + errors.accelerated(step, acceleration)
        is_near = step @ errors.complete @ step < _NEAR**2 * len(step) * temperature
        moved = np.where(
            (lower < accelerated) & (accelerated < upper) & is_near, accelerated, end.theta[0]
        )
        step, theta[is_constant] = moved - theta[is_constant], moved
        return theta, float(np.sqrt(abs(step @ errors.observed @ step) / len(step) / temperature))

    def errors(self, run: Run) -> ConstantErrors:
        """The uncertainty of the constant parameters, around the smoothed paths of `run`."""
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
        """Estimate the number by which to divide the log-likelihood, from the rows' scores.

        A row's score is the derivative of its log-likelihood with respect to the field. If the
        model is correct, the standardised scores at a path drawn from the posterior are independent
        and have variance 1. The temperature is their variance plus twice their weighted
        autocovariances.
        """
        chain, sensor_of_row = self.problem.chains[0], sensor_numbers(self.series.sensors)
        order, paths, scores = np.argsort(sensor_of_row, kind="stable"), run.smoothed[0], []
        for along_path in self._thetas(theta, paths[..., :_FEW_PATHS]):
            values, rows = chain.independent.values(along_path), chain.events.rows
            information = interpolated_information(chain.pointwise, values, rows)[0, 0]
            scores.append(chain.pointwise(values, rows).score[0] / np.sqrt(information))
        score = np.nan_to_num(scores, posinf=0, neginf=0).T
        score[self.series.wild_rows(run.clouds)] = 0
        score = score[order]

        # Weight each pair of a sensor's scores by how much the smoother pools their two times. The
        # weight is (1 + u) exp(-u), where u is their time apart divided by `_correlation_time`. It
        # is approximated by 5.5 exp(-0.9 u) - 4.5 exp(-1.1 u), which can be summed recursively.
        gaps = np.diff(np.repeat(self.series.times, self.series.counts)[order], prepend=-np.inf)
        is_same = np.diff(sensor_of_row[order], prepend=-1) == 0
        decay = np.exp(
            -np.where(is_same, gaps, np.inf) / _correlation_time(paths, self.series.times)
        )
        earlier = 5.5 * _decayed_sums(score, decay**0.9) - 4.5 * _decayed_sums(score, decay**1.1)
        variance, autocovariance = (score**2).mean(), 2 * (score * earlier).mean()
        autocovariance_error = 2 * np.sqrt(
            (score**2 * _decayed_sums(score**2, decay**0.8)).mean() / len(score)
        )
        excess_variance_z = (variance - 1) / max((score**2).std() / np.sqrt(len(score)), 1e-9)
        # If the model has shared errors or random effects, its likelihood already includes their
        # variance, so count only the autocorrelation.
        if chain.likelihood is not chain.independent:
            return max(1 + autocovariance / variance, self._least_temperature)
        if (
            self.expects_persistence
            or autocovariance > _SIGNIFICANT * autocovariance_error
            or excess_variance_z > _SIGNIFICANT
        ):
            return max(variance + autocovariance, self._least_temperature)
        return self._least_temperature


def _decayed_sums(values: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """For each row, a sum of the earlier rows of `values`, in which older ones count for less.

    Row j enters the sum for row i multiplied by `decay[j + 1] * ... * decay[i]`.
    """
    bands = np.array([np.ones(len(decay)), np.r_[-decay[1:], 0]])
    return solve_banded((1, 0), bands, values) - values


def _correlation_time(paths: np.ndarray, times: np.ndarray) -> float:
    """The time over which the smoothed paths' departures from their mean stay correlated.

    It is the lag at which the autocorrelation falls to 1/e, if it falls exponentially. The first
    entry of the state is used, in up to 64 paths.
    """
    departure = paths[:, 0, :64] - paths[:, 0, :64].mean(axis=1, keepdims=True)
    departure /= np.maximum(departure.std(axis=1, keepdims=True), 1e-300)
    lag, gap = 1, 1.0
    while lag < len(times):
        correlation = (departure[lag:] * departure[:-lag]).mean()
        gap = (times[lag:] - times[:-lag]).mean()
        if correlation < 0.5:
            return float(-gap / np.log(max(correlation, 1e-6)))
        lag *= 2
    return float(2 * gap)
