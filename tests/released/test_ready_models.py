"""Calls that worked with each ready model of a release, with the parameters that it had then."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf

BELL = {"peak": 8, "xc": 3, "yc": 5}
PLUME = {"rate": 500, "wind_direction": 270, "spread_y": 30, "growth_y": 0.9, "growth_z": 0.9}
DIPOLE = {"zc": -2, "mx": 1, "my": 2, "mz": -5, "background": 10, "sigma": 0.5}
MAGNET = {"zc": -2, "mx": 1, "my": 2, "mz": -5, "sigma": 0.5, "gain": 0.05}
LEAK = {"rate": 2, "ambient": 2, "pooling": 0.3, "sigma": 0.05, "puffs": 0.3}
# The side of the square that holds the sensors, and a value for each free parameter.
READY = {
    "bell": (8, BELL),
    "paper": (8, BELL),
    "paper_squared": (8, BELL),
    "radio": (20, {"xc": 8, "yc": 12, "level": -55, "slope": 22, "sigma": 2}),
    "seismic_intensity": (200, {"xc": 90, "yc": 110, "level": 9, "slope": 3.5, "sigma": 0.5}),
    "radiation": (10, {"xc": 4, "yc": 6, "strength": 900, "background": 30, "alpha": 50}),
    "gas_plume": (100, {"xc": -20, "yc": 50, **PLUME, "background": 0.01, "sigma": 0.2}),
    "dipole": (10, {"xc": 4, "yc": 6, **DIPOLE}),
    # Since 9b083e6.
    "bearing": (1000, {"xc": 400, "yc": 600, "sigma": 5}),
    "macroseismic": (200, {"xc": 90, "yc": 110, "level": 12, "slope": 4, "sigma": 0.6}),
    "magnet": (10, {"xc": 4, "yc": 6, **MAGNET}),
    "gas_monitor": (100, {"xc": 40, "yc": 60, **LEAK}),
}


def case(name, repeats=1):
    side, truth = READY[name]
    sensors = pd.DataFrame(np.random.default_rng(0).uniform(0, side, (60, 2)), columns=["x", "y"])
    if repeats > 1:
        sensors = pd.concat([sensors.assign(sensor=range(60))] * repeats, ignore_index=True)
    if name == "magnet":
        sensors = sensors.assign(inclination=[0, 0, 90] * 20, declination=[0, 90, 0] * 20)
    if name == "gas_monitor":
        sensors = pd.concat([sensors[:4].assign(sensor=list("ABCD"))] * 24, ignore_index=True)
        time = sensors.index // 4
        sensors = sensors.assign(time=time, wind_direction=15 * time, wind_speed=1 + time % 3)
    model = pf.load_model(name)
    return model, pf.simulate(model, sensors, truth, seed=0), truth


def with_one_value(model):
    return [name for name, free in model.free.items() if free.per is None]


@pytest.mark.parametrize(("name", "repeats"), [*((name, 1) for name in READY), ("radio", 3)])
def test_estimating(name, repeats, tmp_path):
    model, data, truth = case(name, repeats)
    assert list(model.free) == list(truth)
    fit = pf.fit(model, data)
    assert fit.loglik >= pf.loglik(model, data, truth)
    assert pf.fit(model, data, "map", start=truth, starts=1).converged
    assert pf.fit(model, data, algorithm="em", start=fit.estimates, starts=1).converged
    error = pf.fit(model, data, errors="sandwich").standard_errors["xc"]
    # Four sensors are too few to measure the scatter between them.
    assert np.isnan(error) if name == "gas_monitor" else error > 0
    many = pf.fit_many(model, data.assign(event=1))
    assert many.loc[1, list(fit.estimates)].to_dict() == pytest.approx(fit.estimates)
    assert pf.fisher(model, data, truth).location_bound > 0
    assert len(fit.residuals) == len(fit.cell_probabilities) == len(data)
    assert set(truth) <= set(model.to_pymc(data).named_vars)
    fit.save(tmp_path / "fit.json")
    assert pf.load_result(tmp_path / "fit.json").estimates == fit.estimates
    known = model.replace(parameters={k: v for k, v in truth.items() if k not in ("xc", "yc")})
    assert list(known.free) == ["xc", "yc"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")
@pytest.mark.parametrize("name", READY)
def test_asking_and_planning(name):
    model, data, truth = case(name)
    if name == "gas_monitor":  # the manual's quick first look
        model = model.replace(correlation=[], parameters={"siting": None})
    fit, region = pf.fit(model, data), [[0, READY[name][0]]] * 2
    assert set(pf.identify(fit).status) >= set(with_one_value(model))
    low, high = pf.profile(fit, "xc").interval()
    assert low < fit.estimates["xc"] < high
    assert pf.confidence_region(fit, size=9).contains(fit.estimates["xc"], fit.estimates["yc"])
    posterior = pf.sample(model, data, 0, draws=30, tune=50, chains=1, sampler="nuts")
    assert set(truth) <= set(posterior.posterior)
    if name in ("magnet", "gas_monitor"):  # studies and designs place sensors by x and y alone
        return
    study = pf.Study(model, 3, sensors=40, region=region, truth=truth)
    assert len(pf.run_study(study, workers=1).runs) == 3
    assert len(pf.place_sensors(model, 12, region, at=truth, trials=10).sensors) == 12


def test_radio_takes_another_format_or_field():
    model, data, truth = case("radio")
    renamed = model.replace(data=pf.DataFormat({"reading": "RSSI"}))
    written = model.replace(field="level - slope * log10(hypot(hypot(x - xc, y - yc), depth))")
    expected = pytest.approx(pf.loglik(model, data, truth))
    assert pf.loglik(renamed, data.rename(columns={"reading": "RSSI"}), truth) == expected
    assert pf.loglik(written, data, truth) == expected
