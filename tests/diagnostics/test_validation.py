"""Conformal calibration and `validate`, on a field that is wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.model.declaration.calibration import Calibration
from tests.support import codes, scattered, warning

FREE = {"peak": pf.Free(0, 20), "xc": pf.Free(0, 8), "yc": pf.Free(0, 8), "s": pf.Free(0.01, 5)}
CONE = pf.Model("peak / (1 + hypot(x - xc, y - yc))", FREE, pf.Gaussian("s"))


def events(count, seed):
    """The field is centred about 0.2 away from each source, which no residual can show."""
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame(rng.uniform(2, 6, (count, 2)), columns=["xc", "yc"]).rename_axis("event")
    centres = truth + rng.normal(0, 0.2, (count, 2))
    tables = [
        pf.simulate(
            CONE, scattered(30, rng), {**at, "peak": rng.uniform(6, 14), "s": 0.2}, rng
        ).assign(event=n)
        for n, at in centres.iterrows()
    ]
    return pd.concat(tables, ignore_index=True), truth


@pytest.fixture(scope="module")
def calibrated():
    return pf.calibrate(CONE, *events(100, 0), per_event=["peak"])


def test_the_cut_off_is_the_conformal_order_statistic():
    scores = np.arange(1.0, 40)
    assert Calibration(list(scores)).temperature(0.9) == pytest.approx(36 / stats.chi2.ppf(0.9, 2))
    assert Calibration(list(scores / 100)).temperature() == 1
    assert Calibration(list(scores)).shortfall(0.975) is None
    assert "at least 99" in Calibration(list(scores)).shortfall(0.99)


@pytest.mark.parametrize("temperature", [1, 9])
def test_a_temperature_scales_the_f_region_of_a_regression(temperature):
    free = {"a": pf.Free(-50, 50), "b": pf.Free(-50, 50), "s": pf.Free(0.01, 5)}
    scores = [temperature * stats.chi2.ppf(0.95, 1)] * 19
    model = pf.Model("a + b * x", free, pf.Gaussian("s"), calibration=Calibration(scores, 1))
    data = pf.simulate(model, scattered(10, 0), {"a": 1, "b": 2, "s": 1}, 0)
    line = stats.linregress(data["x"], data["reading"])
    reach = line.stderr * np.sqrt(temperature * stats.f.ppf(0.95, 1, 8))
    found = pf.profile(pf.fit(model, data), "b").interval()
    assert found == pytest.approx((line.slope - reach, line.slope + reach), abs=0.01 * reach)


@pytest.mark.slow
def test_calibration_makes_regions_cover_unseen_events(calibrated):
    assert list(calibrated.free) == ["peak", "xc", "yc"]
    data, truth = events(60, 1)
    before, after = pf.validate(CONE, data[:600], truth), pf.validate(calibrated, data, truth)
    assert before.summary["coverage"] < 0.6
    assert "regions are too small" in str(before)
    assert 0.88 <= after.summary["coverage"] <= 1
    # No region can be smaller than the hidden shift's own 95% circle. The strongest events set the
    # cut-off, so the others' regions are larger.
    assert 2.45 * 0.2 < after.summary["median_radius"] < 2 * 2.45 * 0.2
    assert after.reliability[0.5] == pytest.approx(0.5, abs=0.2)


def test_errors_intervals_regions_and_posteriors_all_follow_it(calibrated, tmp_path):
    calibrated.save(tmp_path / "site.toml")
    site, (data, truth) = pf.load_model(tmp_path / "site.toml"), events(1, 2)
    fit, plain = pf.fit(site, data), pf.fit(site.replace(calibration=None), data)
    widening = site.calibration.temperature() ** 0.5
    assert widening > 2
    assert fit.standard_errors["xc"] == pytest.approx(widening * plain.standard_errors["xc"])
    assert "calibrated on 100 events" in str(fit)
    for end in pf.profile(fit, "xc").interval():
        held = pf.fit(site.replace(parameters={"xc": end}), data)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415 * widening**2, rel=1e-3)
    region, row = pf.confidence_region(fit), pf.validate(site, data, truth).events.iloc[0]
    assert row["covered"] == region.contains(*truth.iloc[0])
    assert row["radius"] == pytest.approx(np.sqrt(region.area() / np.pi), rel=0.03)
    posterior = pf.sample(site, data, seed=0, sampler="smc", pointwise=False)
    assert "tempered" in posterior.attrs["note"]
    xc, yc, peak = np.meshgrid(*np.linspace([0, 0, 0], [8, 8, 20], 81).T, sparse=True)
    rows = data[["x", "y", "reading"]].to_numpy()
    squares = sum((z - peak / (1 + np.hypot(x - xc, y - yc))) ** 2 for x, y, z in rows)
    weight = np.exp(-squares / 2 / (site.parameters["s"] * widening) ** 2).sum(axis=(0, 2))
    spread = np.cov(xc.ravel(), aweights=weight, ddof=0) ** 0.5
    assert summary(posterior).loc["xc", "sd"] == pytest.approx(spread, rel=0.1)
    fit.save(tmp_path / "fit.json")
    assert str(pf.load_result(tmp_path / "fit.json")) == str(fit)
    with pytest.warns(pf.PfieldWarning, match="too_few_events"):
        fit.intervals(0.999)


def test_scores_follow_the_noise_level_where_that_foretells_them():
    """With a hidden shift of the level, its score is n shift² / s², so the right power is -2."""
    rng, free = np.random.default_rng(0), {"a": pf.Free(-50, 50), "s": pf.Free(1e-3, 5)}
    model = pf.Model("a + 0 * x", free, pf.Gaussian("s"))
    truth = pd.DataFrame({"event": range(200), "a": rng.uniform(-5, 5, 200)})
    noise = np.exp(rng.uniform(np.log(0.02), np.log(0.5), 200))
    means = truth["a"].to_numpy() + rng.normal(0, 1, 200)
    data = pd.DataFrame({"event": np.arange(200).repeat(40), "x": rng.random(8000)})
    data["reading"] = rng.normal(means.repeat(40), noise.repeat(40))
    site = pf.calibrate(model, data, truth, per_event=["s"])
    assert site.calibration.follows == "s"
    assert site.calibration.power == pytest.approx(-2, abs=0.3)
    table = pf.fit_many(site, data, intervals=0.95)
    assert ((table["a_upper"] - table["a_lower"]) / 2).to_numpy() == pytest.approx(1.96, rel=0.35)


def test_every_answer_takes_the_temperature_of_its_own_noise_level(tmp_path):
    free = {"a": pf.Free(-50, 50), "b": pf.Free(-50, 50), "s": pf.Free(0.01, 50)}
    scores = [3 * stats.chi2.ppf(0.95, 1)] * 19
    line = pf.Model("a + b * x", free, pf.Gaussian("s"))
    line.replace(calibration=Calibration(scores, 1, "s", 1, 0.5)).save(tmp_path / "site.toml")
    site = pf.load_model(tmp_path / "site.toml")
    data = pf.simulate(line, scattered(200, 0), {"a": 1, "b": 2, "s": 2}, 0)
    fit = pf.fit(site, data)
    temperature = 3 * fit.estimates["s"] / 0.5
    error = stats.linregress(data["x"], data["reading"]).stderr * temperature**0.5
    assert fit.standard_errors["b"] == pytest.approx(error, rel=1e-3)
    assert f"widens them {temperature**0.5:.2f} times." in str(fit)
    reach = stats.t.ppf(0.975, 198) * error
    assert np.ptp(pf.profile(fit, "b").interval()) / 2 == pytest.approx(reach, rel=0.01)
    row = pf.fit_many(site, data.assign(event=0), intervals=0.95).iloc[0]
    assert row[["s_lower", "s_upper"]].tolist() == pytest.approx(fit.intervals().loc["s"].tolist())
    assert row["b_upper"] - row["b"] == pytest.approx(reach, rel=1e-3)
    posterior = pf.sample(site, data, seed=0, pointwise=False)
    assert posterior.attrs["temperature"] == pytest.approx(temperature, rel=1e-4)
    # The tempered readings count as 200 / temperature, and flat priors take 3 + 2 of them.
    count = 200 / temperature
    wider = np.sqrt(count / (count - 5))
    assert summary(posterior).loc["b", "sd"] == pytest.approx(error * wider, rel=0.07)
    fit.save(tmp_path / "fit.json")
    assert str(pf.load_result(tmp_path / "fit.json")) == str(fit)


@pytest.mark.parametrize("line", ["follows = 3", "power = 9", "power = nan", "typical = 0"])
def test_a_bad_trend_is_refused_by_name(line, tmp_path):
    CONE.replace(calibration=Calibration([1.0] * 5)).save(path := tmp_path / "site.toml")
    path.write_text(path.read_text().replace("[calibration]", f"[calibration]\n{line}"))
    with pytest.raises(pf.PfieldError, match=f"calibration.{line.split()[0]}"):
        pf.load_model(path)


def test_few_events_cannot_vouch_for_95_percent():
    data, truth = events(10, 0)
    fit = pf.fit(pf.calibrate(CONE, data, truth, per_event=["peak"]), data[:30])
    assert "at least 19" in warning(fit, "too_few_events").message


def test_folds_never_see_their_own_truth():
    data, truth = events(12, 0)
    moved = truth.copy()
    moved.iloc[0] += 1.5
    first, second = (
        pf.validate(CONE, data, t, folds=2, per_event=["peak"]).events for t in (truth, moved)
    )
    same = ["xc", "yc", "radius"]
    assert first.iloc[0][same].equals(second.iloc[0][same])
    assert not first["radius"].equals(second["radius"])


def test_an_event_with_no_fit_keeps_its_row_and_the_result_can_be_shown():
    data, truth = events(3, 0)
    rooted = CONE.replace(field="peak / (1 + hypot(x - xc, y - yc)) + 0 * sqrt(x + peak + 20)")
    result = pf.validate(rooted, data.assign(x=data["x"].mask(data.index == 0, -99)), truth)
    assert list(np.isinf(result.events["error"])) == [True, False, False]
    assert result.to_dict()["events"][0]["error"] is None
    assert pf.plot.reliability(result).get_lines()[-1].get_ydata()[-1] == result.reliability[0.99]


def test_unknown_sensors_are_named_and_a_table_with_no_known_one_is_refused():
    effects = pf.SensorEffects("offset", {f"s{n}": 0.1 * n for n in range(30)}, 0.5)
    site, data = CONE.replace(sensor_effects=effects), events(1, 0)[0]
    data = pf.simulate(
        site, data.assign(sensor=list(effects.values)), {"peak": 9, "xc": 4, "yc": 4, "s": 0.2}, 0
    )
    assert codes(pf.fit(site, data)) == []
    assert "S3" in warning(pf.fit(site, data.replace("s3", "S3")), "unknown_sensors").message
    for table in (data.assign(sensor=data["sensor"].str.upper()), data.drop(columns="sensor")):
        for estimate in (pf.fit, pf.fit_many, pf.sample, pf.confidence_region):
            with pytest.raises(pf.PfieldError, match="calibrated for the sensors s0"):
                estimate(site, table)


def test_the_events_say_which_parameters_differ_between_them():
    rng, (data, truth) = np.random.default_rng(0), events(12, 0)
    exact = pd.concat(
        pf.simulate(CONE, rows, {**truth.loc[n], "peak": rng.uniform(6, 14), "s": 0.2}, rng)
        for n, rows in data.groupby("event")
    )
    assert list(pf.calibrate(CONE, exact, truth, per_event=None).free) == ["peak", "xc", "yc"]


def test_one_true_position_cannot_stand_for_a_position_on_each_day():
    model = CONE.replace(parameters={"xc": pf.Free(0, 8, per="day")})
    data, truth = events(2, 0)
    data["day"] = data.index % 2
    with pytest.raises(pf.PfieldError, match="xc has a value for each day"):
        pf.validate(model, data, truth)
    with pytest.warns(pf.PfieldWarning, match="the truth's xc is not used"):
        pf.calibrate(model, data, truth, per_event=["peak"])
