"""Errors, intervals and regions where the noise level is estimated from few readings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfield as pf
from tests.support import codes

F, Q = pf.Free, pf.Quantizer
PLANE = pf.Model(
    "level + xc * x + yc * y", {n: F() for n in ("level", "xc", "yc", "s")}, pf.Gaussian("s")
)


@pytest.fixture(scope="module")
def regression():
    """Seven readings, their fit, and ordinary least squares."""
    x, y = np.random.default_rng(0).uniform(0, 5, (2, 7))
    data = pf.simulate(PLANE, {"x": x, "y": y}, {"level": 1, "xc": 2, "yc": -1, "s": 0.5}, seed=0)
    design = np.column_stack([np.ones(7), x, y])
    best, [squares], *_ = np.linalg.lstsq(design, data["reading"])
    return data, pf.fit(PLANE, data), best, squares, squares / 4 * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("probability", [0.5, 0.95, 0.995])
def test_a_linear_field_gives_the_textbook_errors_and_intervals(regression, probability):
    _, fit, best, squares, covariance = regression
    assert fit.estimates["s"] == pytest.approx(np.sqrt(squares / 7))
    np.testing.assert_allclose(fit.covariance.iloc[:3, :3], covariance, rtol=1e-4)
    exact = np.transpose(stats.t.interval(probability, 4, best, np.sqrt(np.diag(covariance))))
    exact = np.vstack([exact, np.sqrt(squares / stats.chi2.interval(probability, 4))[::-1]])
    np.testing.assert_allclose(fit.intervals(probability), exact, rtol=1e-4)
    for name, (low, high) in zip(fit.estimates, exact, strict=True):
        low = min(low, fit.estimates[name])  # a profile interval always holds the estimate
        assert pf.profile(fit, name).interval(probability) == pytest.approx((low, high), rel=1e-4)


def test_its_region_is_the_f_ellipse(regression):
    _, fit, best, _, covariance = regression
    region, limit = pf.confidence_region(fit), 2 * stats.f.ppf(0.95, 2, 4)
    edge = np.linalg.cholesky(covariance[1:, 1:]) @ [0.6, 0.8] * np.sqrt(limit)
    assert region.contains(*best[1:] + 0.999 * edge)
    assert not region.contains(*best[1:] + 1.001 * edge)
    assert region.area() == pytest.approx(
        np.pi * limit * np.linalg.det(covariance[1:, 1:]) ** 0.5, rel=0.03
    )


def test_every_route_gives_the_same_intervals(regression, tmp_path):
    data, fit, *_ = regression
    many = pf.fit_many(PLANE, data.assign(event=0), intervals=0.9).loc[0]
    assert [many["xc_lower"], many["xc_upper"]] == pytest.approx(list(fit.intervals(0.9).loc["xc"]))
    fit.save(tmp_path / "fit.json")
    assert pf.load_result(tmp_path / "fit.json").intervals(0.9).equals(fit.intervals(0.9))
    assert "95% interval" in str(fit)
    assert "assume that the model is correct" in str(fit)
    assert fit.to_dict()["intervals"]["xc"] == dict(fit.intervals().loc["xc"])


def test_a_noise_level_on_its_bound_is_still_uncertain(regression):
    data, *_ = regression
    fit = pf.fit(PLANE.replace(parameters={"s": F(3, 9)}), data)
    known = pf.fit(PLANE.replace(parameters={"s": 3}), data)
    assert fit.standard_errors["xc"] == pytest.approx(
        known.standard_errors["xc"] * np.sqrt(7 / 4), rel=1e-4
    )


def test_no_spare_reading_gives_no_error_bar(regression):
    fit = pf.fit(PLANE.replace(parameters={"s": F(0.1, 9)}), regression[0][:3])
    assert "not_identifiable" in codes(fit)
    assert fit.intervals().isna().all(axis=None)


def test_two_noise_levels_give_welchs_degrees_of_freedom():
    free = {name: F() for name in ("a", "gap", "s0", "s1")}
    model = pf.Model("a + gap * second", free, pf.Gaussian("s0 * (1 - second) + s1 * second"))
    second = np.repeat([0, 1], [40, 5])
    data = pf.simulate(model, {"second": second}, {"a": 0, "gap": 1, "s0": 0.1, "s1": 2}, seed=0)
    welch = stats.ttest_ind(*(data["reading"][second == n] for n in (1, 0)), equal_var=False)
    assert list(pf.fit(model, data).intervals().loc["gap"]) == pytest.approx(
        welch.confidence_interval(), rel=0.01
    )


@pytest.mark.parametrize(
    ("noise", "quantizer", "level"),
    [
        (pf.StudentT("s", 4), None, 0.3),
        (pf.LogNormal("s"), None, 0.3),
        (pf.LogNormal("s"), Q.clip(30), 0.3),
        (pf.NegativeBinomial("s"), None, 6),
        (pf.Gaussian("s"), Q.round(1), 3),
    ],
    ids=repr,
)
def test_intervals_cover_under_every_noise(noise, quantizer, level):
    truth = {"a": 4.0, "b": 0.5, "s": level}
    model = pf.Model("exp(a + b * x)", {"a": F(), "b": F(), "s": F(0.01, 1e3)}, noise, quantizer)
    sensors = {"x": np.tile(np.linspace(-1, 1, 10), 2000), "event": np.arange(20_000) // 10}
    fits = pf.fit_many(model, pf.simulate(model, sensors, truth, seed=0), starts=3, intervals=0.95)
    # The starts come from the data, and the intervals are as wide as the estimates' scatter asks.
    assert fits["converged"].mean() > 0.99
    assert (fits["b_se"] ** 2).mean() == pytest.approx(fits["b"].var(), rel=0.2)
    assert 0.93 <= ((fits["b_lower"] < 0.5) & (fits["b_upper"] > 0.5)).mean() <= 0.97


def test_sandwich_errors_cluster_by_sensor():
    rng = np.random.default_rng(0)
    sensor, (x, y) = np.arange(120) // 6, rng.uniform(0, 5, (2, 120))
    data = pd.DataFrame({"sensor": sensor, "x": x, "y": y})
    data["reading"] = x + rng.normal(size=20)[sensor] + rng.normal(size=120)
    design = np.column_stack([np.ones(120), x, y])
    residual = data["reading"] - design @ np.linalg.lstsq(design, data["reading"])[0]
    sums = pd.DataFrame(design * residual.to_numpy()[:, None]).groupby(sensor).sum()
    bread = np.linalg.inv(design.T @ design)
    fit = pf.fit(PLANE.replace(parameters={"s": 1}), data, errors="sandwich")
    np.testing.assert_allclose(fit.covariance, bread @ (sums.T @ sums) @ bread * 20 / 17, rtol=1e-6)
    half = fit.intervals().loc["xc"].diff().iloc[1] / 2
    assert half == pytest.approx(stats.t.ppf(0.975, 17) * fit.standard_errors["xc"])


def test_a_level_for_each_sensor_uses_up_no_cluster():
    rng = np.random.default_rng(0)
    sensor, x = np.arange(80) // 10, rng.uniform(0, 5, 80)
    data = pd.DataFrame({"sensor": sensor, "x": x})
    data["reading"] = sensor + rng.normal(2, 0.3, 8)[sensor] * x + rng.normal(size=80)
    model = pf.Model("level + b * x", {"level": F(per="sensor"), "b": F()}, pf.Gaussian(1))
    fit = pf.fit(model, data, errors="sandwich")
    # The within estimator of panel data, with Arellano's errors.
    x, z = (data - data.groupby(sensor).transform("mean"))[["x", "reading"]].to_numpy().T
    scores = np.bincount(sensor, x * (z - x * (x @ z) / (x @ x)))
    assert fit.standard_errors["b"] == pytest.approx(np.sqrt(scores @ scores * 8 / 7) / (x @ x))
    assert np.isnan(fit.standard_errors["level[0]"])
    assert "not_identifiable" not in [w.code for w in fit.warnings]
