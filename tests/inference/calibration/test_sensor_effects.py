"""The offsets and gains that `calibrate` finds, where other features of a model bear on them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, stats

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


POSITION = {"xc": pf.Free(0, 8), "yc": pf.Free(0, 8)}
BELL = "peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
IN_ROWS = NETWORK.assign(row=np.arange(SENSORS) // 4)


@pytest.mark.parametrize("as_correlation", [False, True])
def test_offsets_beside_a_shared_error_are_those_of_the_crossed_mixed_model(as_correlation):
    field, noise = "hypot(x - xc, y - yc) + shared", pf.Gaussian(0.1)
    model = pf.Model(field, POSITION | {"shared": pf.Random("row", 1)}, noise)
    if as_correlation:
        group = pf.Correlation("group", by="row", sigma=1)
        model = model.replace(parameters={"shared": 0}, correlation=[group])
    data, truth = survey(model, {}, network=IN_ROWS)
    data["reading"] += np.random.default_rng(1).normal(0, 0.2, SENSORS)[data["sensor"]]
    calibrated = pf.calibrate(model, data, truth, effect="offset")

    both = data.join(truth, on="event")
    residual = both["reading"] - np.hypot(both["x"] - both["xc"], both["y"] - both["yc"])
    sensors, groups = (
        pd.get_dummies(labels).to_numpy(float)
        for labels in (data["sensor"], 4 * data["event"] + data["row"])
    )

    def covariance(spread):
        return 0.1**2 * np.eye(len(data)) + groups @ groups.T + spread**2 * sensors @ sensors.T

    spread = optimize.minimize_scalar(
        lambda spread: -stats.multivariate_normal.logpdf(residual, cov=covariance(spread)),
        bounds=(0, 2),
    ).x
    assert calibrated.sensor_effects.spread == pytest.approx(spread, abs=1e-3)
    offsets = spread**2 * sensors.T @ np.linalg.solve(covariance(spread), residual)
    np.testing.assert_allclose(effects_of(calibrated), offsets, atol=1e-3)


def test_a_random_strength_is_not_taken_for_the_sensors_gains():
    strength = {"peak": pf.Random("event", 2, mean="typical"), "typical": pf.Free(1, 20)}
    model = pf.Model(f"1 + {BELL}", POSITION | strength, pf.Gaussian(0.01))
    (data, truth), gains = survey(model, {"typical": 8}), np.geomspace(0.8, 1.25, SENSORS)
    data["reading"] *= gains[data["sensor"]]
    np.testing.assert_allclose(effects_of(pf.calibrate(model, data, truth)), gains, rtol=0.03)


def test_offsets_that_may_hold_a_gaussian_process_come_with_a_warning():
    process = pf.Correlation("exponential", over=["x", "y"], sigma=1, length=5)
    model = pf.Model(BELL, POSITION | {"peak": 8}, pf.Gaussian(0.1), correlation=[process])
    with pytest.warns(pf.PfieldWarning, match="estimated without the model's correlation"):
        pf.calibrate(model, *survey(model, {}), effect="offset")


def test_the_offsets_do_not_fit_away_the_noise_of_the_quietest_event():
    parameters = POSITION | {"peak": pf.Free(1, 20), "loudness": pf.Random("event", 0.5)}
    model = pf.Model(BELL, parameters, pf.Gaussian("0.1 * exp(loudness)"))
    (data, truth), offsets = survey(model, {"peak": 8}), np.linspace(-0.3, 0.3, SENSORS)
    data["reading"] += offsets[data["sensor"]]
    np.testing.assert_allclose(effects_of(pf.calibrate(model, data, truth)), offsets, atol=0.2)


def test_counts_under_a_link_function_get_offsets():
    noise = pf.Distribution(pm.Poisson, mu="exp(field)")
    model = pf.Model("8 + shift - hypot(x - xc, y - yc) / 4", POSITION, noise)
    offsets = np.linspace(-0.5, 0.5, SENSORS)
    data, truth = survey(model, {}, network=NETWORK.assign(shift=offsets))
    calibrated = pf.calibrate(model, data.assign(shift=0), truth, effect="offset")
    np.testing.assert_allclose(effects_of(calibrated), offsets, atol=0.08)

    # The offset of a sensor that was not calibrated is integrated out, inside the link function.
    rows = {"sensor": ["0", "new"], "x": 3, "y": 5, "shift": 0, "reading": [1800, 3500]}
    grid = np.linspace(-1, 1, 2001)
    prior = stats.norm.pdf(grid, scale=calibrated.sensor_effects.spread)
    new = integrate.trapezoid(stats.poisson.pmf(3500, np.exp(8 + grid)) * prior, grid)
    expected = stats.poisson.logpmf(1800, np.exp(8 + effects_of(calibrated)[0])) + np.log(new)
    found = pf.loglik(calibrated, pd.DataFrame(rows), {"xc": 3, "yc": 5})
    assert found == pytest.approx(expected, abs=1e-4)
