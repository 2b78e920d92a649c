"""Stone Soup's vectorised particle filter, with a likelihood written for it in NumPy."""

from datetime import datetime, timedelta

import numpy as np
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, RandomWalk
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import ParticleState
from stonesoup.updater.particle import ParticleUpdater


def filtered_path(readings, sensors, scale, sigma, count):
    """`readings` has a row for each second and a column for each sensor."""

    class PathLoss(NonLinearGaussianMeasurement):
        ndim_meas = len(sensors)

        def function(self, state, noise=False, **kwargs):
            x, y = np.asarray(state.state_vector)
            squares = (sensors[:, :1] - x) ** 2 + (sensors[:, 1:] - y) ** 2
            return StateVectors(-50 - 10 * np.log10(squares + 1))

        def logpdf(self, detection, state, **kwargs):
            gaps = np.asarray(detection.state_vector) - np.asarray(self.function(state))
            return -0.5 * (gaps**2).sum(axis=0) / sigma**2

    model = PathLoss(2, (0, 1), sigma**2 * np.eye(len(sensors)))
    motion = CombinedLinearGaussianTransitionModel([RandomWalk(scale**2)] * 2, seed=0)
    predictor, updater = ParticlePredictor(motion), ParticleUpdater(model, resampler=ESSResampler())
    start, first = datetime(2026, 1, 1), np.random.default_rng(0).uniform(0, 20, (2, count))
    even, path = np.full(count, -np.log(count)), []
    state = ParticleState(StateVectors(first), log_weight=even, timestamp=start)
    for second, reading in enumerate(readings, 1):
        time = start + timedelta(seconds=second)
        hypothesis = SingleHypothesis(predictor.predict(state, time), Detection(reading, time))
        state = updater.update(hypothesis)
        path.append(np.asarray(state.state_vector) @ np.exp(state.log_weight))
    return np.array(path)
