"""The ready models that carry their own error, and the public data that it comes from."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfield as pf
from pfield.model.declaration.calibration import Calibration
from tests.benchmarks.carried import allowance_of, relative_error, scores_of
from tests.benchmarks.public_data import METEC_GROUPS, THEIS, load
from tests.benchmarks.walks import errors
from tests.released.test_ready_models import case


@pytest.mark.parametrize("name", ["gas_plume", "gas_monitor", "bearing"])
def test_fits_include_it_and_bounds_do_not(name, tmp_path):
    model, data, truth = case(name)
    model.save(tmp_path / "model.toml")
    assert pf.load_model(tmp_path / "model.toml").calibration == model.calibration
    plain = model.replace(calibration=None)
    fit, bare = (pf.fit(each, data, start=truth, starts=1) for each in (model, plain))
    assert fit.estimates == pytest.approx(bare.estimates)
    assert model.calibration.basis in " ".join(str(fit).split())
    variance = bare.standard_errors["xc"] ** 2
    if name == "gas_plume":  # the worst of 34 scores, for 60 readings in place of 545
        factor = 246 / stats.chi2.ppf(0.95, 2) * fit.estimates["sigma"] / 0.89
        variance *= 1 + (factor - 1) * 60 / 545
    else:
        squares = (data["x"] - fit.estimates["xc"]) ** 2 + (data["y"] - fit.estimates["yc"]) ** 2
        variance += model.calibration.allowance**2 * squares.mean()
    assert fit.standard_errors["xc"] ** 2 == pytest.approx(variance)
    assert (
        pf.fisher(model, data, truth).location_bound == pf.fisher(plain, data, truth).location_bound
    )


def test_studies_ignore_it_and_tracks_include_it():
    model, data, truth = case("bearing")
    carried, plain = (
        pf.run_study(pf.Study(m, 3, sensors=9, region=[[0, 1000]] * 2, truth=truth), workers=1).runs
        for m in (model, model.replace(calibration=None))
    )
    pd.testing.assert_frame_equal(carried, plain)
    path = pf.track(model, data.assign(time=data.index // 20), motion=1, particles=200).smoothed
    assert path["xc_sd"][0] == pytest.approx(pf.fit(model, data).standard_errors["xc"], rel=0.05)


def test_a_sites_own_calibration_replaces_it():
    model, data, truth = case("bearing")
    known = pd.DataFrame({"event": range(6), "xc": np.linspace(300, 700, 6), "yc": 600})
    events = pd.concat(
        pf.simulate(model, data[:8], truth | {"xc": xc}, n).assign(event=n)
        for n, xc in known["xc"].items()
    )
    site = pf.calibrate(model, events, known).calibration
    assert (site.allowance, site.basis, len(site.scores)) == (0, None, 6)
    # Three events give no scores. The allowance then stays, unless they fix the noise level.
    kept = pf.calibrate(model, events, known[:3], per_event=["sigma"]).calibration
    assert kept == model.calibration
    assert pf.calibrate(model, events, known[:3]).calibration is None


@pytest.mark.parametrize(
    "keys", [{}, {"allowance": -1}, {"allowance": 1, "readings": 0}, {"allowance": 1, "basis": 3}]
)
def test_bad_keys_are_refused(keys):
    with pytest.raises(pf.PfieldError, match=["calibration", *keys][-1]):
        Calibration(**keys)


def test_the_allowance_of_bearing_is_what_the_collars_show():
    (data, truth), model = load("collar_bearings"), pf.load_model("bearing")
    relative = [
        relative_error(pf.fit(model, rows), rows, truth.loc[event])
        for event, rows in data.groupby("event")
    ]
    assert model.calibration.allowance == pytest.approx(allowance_of(relative).allowance, abs=0.005)


@pytest.mark.slow
def test_the_scores_of_gas_plume_are_what_prairie_grass_shows():
    model = pf.load_model("gas_plume")
    found = scores_of(model, *load("prairie_grass"))()
    for probability in (0.5, 0.8, 0.95):
        expected = found.temperature(probability, {"sigma": 1}, 100)
        shipped = model.calibration.temperature(probability, {"sigma": 1}, 100)
        assert shipped == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_real_leak_is_traced_to_its_group():
    data, truth = load("metec_methane")
    rows = data[data["event"] == truth.index[0]]
    ranking = pf.rank_sources(pf.load_model("gas_monitor"), rows, METEC_GROUPS)
    assert (ranking.index[0], ranking["plausible"].iloc[0]) == (truth["group"].iloc[0], True)


@pytest.mark.parametrize(
    ("name", "folder", "simple"),
    [("ranging", "uwb_ranges", 0.14), ("arrival_time", "gunshots", 4.2)],
)
def test_real_ranges_and_shots_are_located_as_well_as_by_a_simple_method(name, folder, simple):
    data, truth = load(folder)
    fits = pf.fit_many(
        pf.load_model(name), data.assign(reading=data.get("arrival", data["reading"]))
    )
    assert np.median(errors(fits, truth.loc[fits.index, ["xc", "yc"]].to_numpy())) < simple


@pytest.mark.slow
def test_shots_are_calibrated_though_each_position_has_echoes_of_its_own():
    data, truth = load("gunshots")
    data, is_new = data.assign(reading=data["arrival"]), truth["position"] == "FP5"
    site = pf.calibrate(pf.load_model("arrival_time"), data, truth[~is_new][::3])
    assert site.calibration.basis == "48 events from 4 positions"
    fits = pf.fit_many(site, data[data["event"].isin(truth.index[is_new][:6])])
    assert np.median(errors(fits, truth.loc[fits.index, ["xc", "yc"]].to_numpy())) < 10


def test_pumping_tests_give_aqtesolvs_conductivity():
    data, truth = load("pumping_tests")
    found = pf.fit_many(THEIS, data)["conductivity"]
    assert found.to_dict() == pytest.approx(truth["conductivity"].to_dict(), rel=1e-3)
