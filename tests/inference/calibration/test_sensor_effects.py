"""The offsets and gains that `calibrate` finds, where other features of a model bear on them."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import scattered

SENSORS = 16
NETWORK = scattered(SENSORS, 0).assign(sensor=range(SENSORS))


def survey(model, at, events=4, network=NETWORK):
    """Simulated readings and their truth. Four events are too few for the slow cross-validation."""
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.uniform(2, 6, (events, 2)), columns=["xc", "yc"]).rename_axis("event")
    tables = [
        pf.simulate(model, network.assign(event=event), at | dict(position), rng)
        for event, position in truth.iterrows()
    ]
    return pd.concat(tables, ignore_index=True), truth


def effects_of(calibrated):
    return np.array([calibrated.sensor_effects.values[str(n)] for n in range(SENSORS)])


@pytest.mark.parametrize("wrong", [[0.5, -0.5, 0.2], [30.0], [0.01]], ids=str)
def test_a_few_wrong_clocks_are_not_taken_for_outliers(wrong):
    model, clocks = pf.load_model("arrival_time"), np.pad(wrong, (0, SENSORS - len(wrong)))
    data, truth = survey(model, {"sigma": 1e-4, "t0": 0})
    data["reading"] += clocks[data["sensor"]]
    calibrated = pf.calibrate(model, data, truth)
    found = effects_of(calibrated)
    np.testing.assert_allclose(found - np.median(found), clocks, atol=5e-4)
    assert calibrated.parameters["sigma"] == pytest.approx(1e-4, rel=0.5)
