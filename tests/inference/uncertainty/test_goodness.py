import numpy as np
import pytest
from scipy import stats

import pfield as pf
from tests.support import (
    EDGES,
    ETA,
    POINTS,
    SIGMA,
    TRUTH,
    codes,
    is_warned,
    level_model,
    scattered,
    warning,
)

Q = pf.Quantizer


def test_residuals_are_the_normal_scores_of_the_readings(bell_fit, readings):
    cells = np.diff(stats.norm.cdf(EDGES, bell_fit.fitted.to_numpy()[:, None], SIGMA))
    below = (cells * stats.norm.cdf(readings["reading"].to_numpy()[:, None], POINTS, ETA)).sum(
        axis=1
    )
    np.testing.assert_allclose(bell_fit.residuals, stats.norm.ppf(below), atol=1e-9)


@pytest.mark.parametrize("channel", [None, pf.AWGN(0.3), pf.AWGN("eta")], ids=repr)
@pytest.mark.parametrize(
    "quantizer",
    [None, Q.table([1.0]), Q.uniform(64, 0.1, -2), Q.round(1), Q.clip(0.5, 2)],
    ids=repr,
)
def test_residuals_are_standard_normal(quantizer, channel):
    at = {"level": 1.3} | ({"eta": 0.3} if channel and channel.eta == "eta" else {})
    model = pf.Model(
        "level", {name: pf.Free() for name in at}, pf.Gaussian(0.8), quantizer, channel
    )
    fit = pf.fit(model, pf.simulate(model, {"sensor": range(1500)}, at, seed=5), start=at, starts=1)
    assert stats.kstest(fit.residuals, "norm").pvalue > 1e-3


@pytest.mark.parametrize("count", [10, 40, 200])
@pytest.mark.parametrize("kind", ["bell", "ideal", "paper", "free sigma"])
def test_correct_models_seldom_raise_an_alarm(bell, kind, count):
    model = {
        "bell": bell,
        "ideal": bell.replace(channel=None),
        "paper": pf.load_model("paper"),
        "free sigma": bell.replace(
            noise=pf.Gaussian("s"),
            parameters={"s": pf.Free(0.05)},
            quantizer=Q.round(0.5),
            channel=None,
        ),
    }[kind]
    truth = TRUTH | ({"s": 0.6} if "s" in model.free else {})
    data = pf.simulate(model, scattered(count, 0, events=2000), truth, seed=0)
    rate = is_warned(
        pf.fit_many(model, data, start=truth, starts=1), "poor_fit", "suspect_reading"
    ).mean()
    print(f"{kind}, {count} sensors: {rate:.2%}")
    assert rate <= 0.01


def test_noise_that_is_too_small_is_a_poor_fit(bell):
    data = pf.simulate(
        bell.replace(noise=pf.Gaussian(1.8)), scattered(100, 0, events=100), TRUTH, seed=0
    )
    assert is_warned(pf.fit_many(bell, data), "poor_fit").mean() > 0.95


def test_a_wrong_shape_shows_even_when_sigma_is_estimated(bell):
    data = pf.simulate(bell.replace(parameters={"width": 1.2}), scattered(150, 0), TRUTH, seed=0)
    fit = pf.fit(bell.replace(noise=pf.Gaussian("s"), parameters={"s": pf.Free()}), data)
    assert "follow the level" in warning(fit, "poor_fit").message


def test_a_second_source_shows_in_space(bell):
    sensors = scattered(200, 0)
    data = pf.simulate(bell, sensors, TRUTH, seed=0)
    data["reading"] += 3 * np.exp(-((sensors["x"] - 7) ** 2 + (sensors["y"] - 1) ** 2) / 2)
    assert "cluster in space" in warning(pf.fit(bell, data), "poor_fit").message


def test_one_reading_of_127(bell, readings):
    readings.loc[3, "reading"] = 127
    fit = pf.fit(bell, readings.assign(sensor=[f"s{n}" for n in range(40)]))
    assert codes(fit) == ["suspect_reading"]
    assert "127 in row 3 (sensor s3)" in fit.warnings[0].message
    assert codes(pf.fit(bell.replace(data=pf.DataFormat(missing=[127])), readings)) == [
        "missing_readings"
    ]


def test_an_outlier_cannot_hide_behind_an_estimated_sigma():
    model = level_model(pf.Gaussian("sigma"), Q.round(1), sigma=pf.Free())
    fit = pf.fit(model, {"reading": [-70, -72, -69, -75, 127, -71, -68, -73]})
    assert "127 in row 4" in warning(fit, "suspect_reading").message


def test_sandwich_errors_are_whites():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 80)
    z = 1 + 2 * x + rng.normal(size=80) * x**2
    model = pf.Model("a + b * x", {"a": pf.Free(), "b": pf.Free()}, pf.Gaussian(0.1))
    design = np.column_stack([np.ones(80), x])
    residual, bread = z - design @ np.linalg.lstsq(design, z)[0], np.linalg.inv(design.T @ design)
    expected = bread @ (design.T * residual**2) @ design @ bread * 80 / 78
    np.testing.assert_allclose(
        pf.fit(model, {"x": x, "reading": z}, errors="sandwich").covariance, expected, rtol=1e-6
    )
