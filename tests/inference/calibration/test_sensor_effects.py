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


@pytest.mark.parametrize("origin", [0.5, 4e4, 1.7e9])
def test_clocks_get_offsets_whatever_the_origin_of_the_times(origin):
    model, clocks = pf.load_model("arrival_time"), np.linspace(-0.01, 0.01, SENSORS)
    data, truth = survey(model, {"sigma": 1e-4, "t0": 0})
    data["reading"] += clocks[data["sensor"]] + origin
    calibrated = pf.calibrate(model, data, truth)
    assert calibrated.sensor_effects.kind == "offset"
    np.testing.assert_allclose(effects_of(calibrated), clocks, atol=5e-4)


def test_a_field_of_narrow_range_gets_gains_if_they_are_clearly_better():
    free = {"xc": pf.Free(0, 8), "yc": pf.Free(0, 8)}
    model = pf.Model("30 + hypot(x - xc, y - yc)", free, pf.Gaussian(0.01))
    (data, truth), gains = survey(model, {}), np.linspace(0.9, 1.1, SENSORS)
    data["reading"] *= gains[data["sensor"]]
    np.testing.assert_allclose(effects_of(pf.calibrate(model, data, truth)), gains, atol=1e-3)
