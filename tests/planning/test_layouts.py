"""Studies and designs must estimate the same parameters as a fit on the same sensors would."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.planning.design import trial
from pfield.planning.layouts import grid
from tests.support import codes

AREA = ((0, 8), (0, 8))
GRID = grid(AREA, 16)
POSITION = {"xc": 3.3, "yc": 4.6}
MOMENT = {"zc": -2, "mx": 1, "my": 2, "mz": 5}
INTENSITY = {"level": 9, "slope": 5, "sigma": 0.4}
PLUME = {"rate": 50, "wind_direction": 0, "spread_y": 30, "growth_y": 0.8, "growth_z": 0.9}
# For each ready model: the true values besides the position, and the columns besides x and y.
READY = {
    "arrival_time": ({"t0": 12, "sigma": 1e-4}, {}),
    "bearing": ({"sigma": 2}, {}),
    "bell": ({"peak": 8}, {}),
    "dipole": (MOMENT | {"background": 0, "sigma": 0.5}, {}),
    "gas_monitor": (
        {"rate": 1, "ambient": 2, "pooling": 0.1, "sigma": 0.1, "puffs": 0.3},
        {"wind_speed": 3, "wind_direction": 0},
    ),
    "gas_plume": (PLUME | {"background": 0.1, "sigma": 0.1}, {}),
    "macroseismic": (INTENSITY, {}),
    "magnet": (MOMENT | {"sigma": 0.5, "gain": 0.01}, {"inclination": 90, "declination": 0}),
    "paper": ({"peak": 8}, {}),
    "paper_squared": ({"peak": 8}, {}),
    "radiation": ({"strength": 2000, "background": 10, "alpha": 200}, {}),
    "radio": ({"level": -55, "slope": 20, "sigma": 2}, {}),
    "ranging": ({"sigma": 0.01}, {}),
    "seismic_intensity": (INTENSITY, {}),
}
NAMES = sorted(path.stem for path in (Path(__file__).parents[2] / "models").glob("*.toml"))
ONE_START = {"ml": {"starts": 1}}


@pytest.fixture(autouse=True)
def quick_trials(monkeypatch):
    """Check each design with one start for each fit, since no test here uses the fits' errors."""
    monkeypatch.setattr(trial, "Options", partial(trial.Options, starts=1))


def runs_of(model, networks=2, **settings):
    study = pf.Study(model, networks, region=AREA, **settings)
    return pf.run_study(study, workers=1, progressbar=False).runs


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_ready_model_can_be_studied_and_designed_for(name):
    model, (truth, columns) = pf.load_model(name), READY[name]
    truth, layout = truth | POSITION, GRID.assign(sensor=range(16), **columns)
    runs = runs_of(model, layout=layout, truth=truth, estimators=ONE_START)
    # Each true value must reach the parameter of its own name.
    for parameter in truth.keys() - {"ambient"}:
        assert list(runs[f"{parameter}_true"]) == [truth[parameter]] * 2
    if name == "gas_monitor":  # A design refuses a parameter with a value for each sensor.
        model = model.replace(parameters={"ambient": 2})
    design = pf.place_sensors(model, 12, sites=layout, at=truth, trials=10)
    assert len(design.sensors) == 12
    assert design.table.loc["design", "bound"] > 0


def test_ranges_without_heights_have_the_bound_of_plane_geometry():
    model, truth = pf.load_model("ranging"), POSITION | {"sigma": 0.01}

    def bound(sensors):
        offsets = sensors[["x", "y"]].to_numpy() - list(POSITION.values())
        directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        # Student's t with 4 degrees of freedom has the information 5 / (7 sigma²).
        return 7 / 5 * 0.01**2 * np.trace(np.linalg.inv(directions.T @ directions))

    runs = runs_of(
        model, sensors=16, layout="grid", truth=truth | {"zc": 1.5}, estimators=ONE_START
    )
    assert "zc" not in runs
    np.testing.assert_allclose(runs["location_bound"], bound(GRID), rtol=1e-3)
    # Two rows at one position would switch on the error of each path. The kept sensors have the
    # default that stands for no height, as those of a fit do.
    kept = GRID.assign(z=model.parameters["z"])
    design = pf.place_sensors(model, 2, sites=GRID, keep=kept, at=truth, trials=10)
    assert design.table.loc["design", "bound"] == pytest.approx(bound(design.sensors), rel=1e-3)
    assert "errors_independent" in codes(design)
    with pytest.raises(pf.PfieldError, match="cannot estimate zc"):
        pf.place_sensors(model, 5, AREA, at=truth | {"zc": (0, 2)})


@pytest.fixture(scope="module")
def raised():
    """Distances to a source whose height is assumed to be 1 if every sensor is on the ground."""
    return pf.Model(
        "sqrt((x - xc)**2 + (y - yc)**2 + (z - zc)**2) + bias",
        {"xc": 3, "yc": 5, "zc": pf.Free(0, 9, default=1), "bias": pf.Free()},
        pf.Gaussian(1e-4),
        data=pf.DataFormat(defaults={"z": 0}),
    )


def test_readings_come_from_the_true_height_although_the_fits_assume_another(raised):
    runs = runs_of(raised, layout=GRID, truth={"zc": 3, "bias": 0})
    squares = (GRID["x"] - 3) ** 2 + (GRID["y"] - 5) ** 2
    expected = (np.sqrt(squares + 9) - np.sqrt(squares + 1)).mean()
    np.testing.assert_allclose(runs["bias"], expected, atol=1e-3)


def test_one_raised_sensor_is_enough_to_estimate_the_height(raised):
    layout = GRID.assign(z=[2] + [0] * 15)
    runs = runs_of(raised, layout=layout, truth={"zc": 3, "bias": 0})
    np.testing.assert_allclose(runs["zc"], 3, atol=0.01)
    assert (runs["integrated_error"] < 1e-6).all()


@pytest.mark.parametrize(("sensors", "is_estimated"), [(8, True), (1, False)])
def test_repeated_rows_share_their_error(sensors, is_estimated):
    model = pf.Model(
        "level",
        {"level": pf.Free(), "shadow": pf.Free(0.1, 20, default=1)},
        pf.Gaussian(0.5),
        correlation=[pf.Correlation("group", by="sensor", sigma="shadow", if_repeated=True)],
    )
    layout, truth = (
        pd.DataFrame({"sensor": np.repeat(range(sensors), 3)}),
        {"level": 0, "shadow": 4},
    )
    runs = runs_of(model, 100, layout=layout, truth=truth, estimators=ONE_START)
    variance = (4**2 + 0.5**2 / 3) / sensors
    assert ("shadow" in runs) == is_estimated
    np.testing.assert_allclose(runs["level_bound"], variance, rtol=1e-3)
    assert 0.4 < (runs["level"] ** 2).mean() / variance < 2
    with pytest.raises(pf.PfieldError, match="only if several rows share a label"):
        pf.Study(model, layout=layout.drop_duplicates(), truth=truth)


def test_an_effect_for_each_day_can_be_swept_and_its_field_integrated():
    parameters = {"slope": pf.Free(), "offset": pf.Random("day", 1)}
    model = pf.Model("slope * (x + y) + offset", parameters, pf.Gaussian(0.5))
    layout = pd.concat([GRID.assign(day=day) for day in "abc"])
    sweep = {"parameters.offset.spread": [0.1, 2]}
    runs = runs_of(model, layout=layout, truth={"slope": 2}, sweep=sweep)
    np.testing.assert_allclose(runs["integrated_error"], (runs["slope"] / 2 - 1) ** 2)
    distance = (GRID["x"] + GRID["y"]).to_numpy()
    covariances = [0.5**2 * np.eye(16) + spread**2 for spread in (0.1, 0.1, 2, 2)]
    expected = [1 / (3 * distance @ np.linalg.solve(c, distance)) for c in covariances]
    np.testing.assert_allclose(runs["slope_bound"], expected, rtol=1e-3)


def test_a_design_keeps_the_posterior_of_the_parameters_that_at_does_not_name():
    parameters = {"peak": pf.Free(1, 20), "xc": pf.Free(0, 8), "yc": pf.Free(0, 8), "noise": 0.01}
    field = "peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
    model = pf.Model(field, parameters, pf.Gaussian("noise"))
    fit = pf.fit(model, pf.simulate(model, GRID, POSITION | {"peak": 8}, seed=0))
    design = pf.place_sensors(fit, 1, sites=GRID, at={"peak": (2, 3), "noise": 1}, trials=10)
    peak, *position = design._sources.T
    assert ((peak >= 2) & (peak <= 3)).all()
    np.testing.assert_allclose(np.transpose(position) - list(POSITION.values()), 0, atol=0.03)
