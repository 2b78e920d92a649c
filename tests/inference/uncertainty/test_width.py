"""Intervals, profiles, regions and predictions agree, whatever has widened them."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from pfield.model.declaration.calibration import Calibration
from tests.support import codes, scattered

F = pf.Free
POSITION = ["xc", "yc"]
# A linear field, so that every likelihood is that of least squares. The slopes act as a position.
PLANE = pf.Model(
    "level + xc * x + yc * y",
    {"level": F(prior=pm.Normal.dist(0, 100)), "xc": F(-90, 90), "yc": F(-90, 90), "s": F(0, 50)},
    pf.Gaussian("s"),
    derived={"twice": "2 * xc"},
)
NINE_TIMES = [9 * stats.chi2.ppf(0.95, 2)] * 19
WIDENINGS = {
    "sandwich": ({}, "sandwich"),
    "calibration": ({"calibration": Calibration(NINE_TIMES)}, "observed"),
    "both": ({"calibration": Calibration(NINE_TIMES)}, "sandwich"),
    "readings": ({"calibration": Calibration(NINE_TIMES, readings=100)}, "observed"),
    "allowance": ({"calibration": Calibration(allowance=0.02)}, "observed"),
    "large allowance": ({"calibration": Calibration(allowance=1)}, "observed"),
    "sandwich and allowance": ({"calibration": Calibration(allowance=0.05)}, "sandwich"),
    "shared": ({"correlation": [pf.Correlation("group", by="sensor", sigma=0.3)]}, "sandwich"),
}


@pytest.fixture(scope="module")
def clustered():
    """Each sensor stands at one x and has an error of its own, which only xc feels."""
    rng, sensor = np.random.default_rng(0), np.arange(720) // 12
    data = pd.DataFrame({"sensor": sensor, "x": rng.normal(size=60)[sensor]})
    data["y"] = np.tile(np.linspace(-2, 2, 12), 60)
    return data.assign(reading=data["x"] + rng.normal(0, 2, 60)[sensor] + rng.normal(size=720))


@pytest.mark.parametrize("name", WIDENINGS)
def test_every_route_has_the_same_width(name, clustered, tmp_path):
    changes, errors = WIDENINGS[name]
    model = PLANE.replace(**changes)
    fit = pf.fit(model, clustered, errors=errors)
    fit.save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    low, high = fit.intervals().loc["xc"]
    close = pytest.approx((low, high), abs=0.005 * (high - low))
    assert pf.profile(loaded, "xc").interval() == close
    many = pf.fit_many(model, clustered.assign(event=0), errors=errors, intervals=0.95).loc[0]
    assert (many["xc_lower"], many["xc_upper"]) == close
    assert many["twice_se"] == pytest.approx(2 * fit.standard_errors["xc"], rel=1e-4)
    # So far out, the field is all slope.
    assert tuple(pf.predict(loaded, {"x": [1e6], "y": 0}).loc[0, ["lower", "upper"]] / 1e6) == close

    region, covariance = pf.confidence_region(loaded), fit.covariance.loc[POSITION, POSITION]
    ellipse = np.pi * stats.chi2.ppf(0.95, 2) * np.sqrt(np.linalg.det(covariance))
    assert region.area() == pytest.approx(ellipse, rel=0.1)
    centre = np.array([fit.estimates[name] for name in POSITION])
    for edge in np.linalg.cholesky(covariance).T * np.sqrt(stats.chi2.ppf(0.95, 2)):
        assert region.contains(*centre + 0.95 * edge)
        assert not region.contains(*centre + 1.07 * edge)


def test_the_sandwich_region_is_the_f_ellipse_of_clustered_errors(clustered):
    design = np.column_stack([np.ones(720), clustered["x"], clustered["y"]])
    best = np.linalg.lstsq(design, clustered["reading"])[0]
    scores = design * (clustered["reading"] - design @ best).to_numpy()[:, None]
    sums, bread = scores.reshape(60, 12, 3).sum(axis=1), np.linalg.inv(design.T @ design)
    covariance = (bread @ sums.T @ sums @ bread * 60 / 56)[1:, 1:]
    assert covariance[0, 0] > 20 * covariance[1, 1]  # the model's own ellipse is nearly a circle
    region = pf.confidence_region(pf.fit(PLANE, clustered, errors="sandwich"))
    edge = np.linalg.cholesky(covariance) @ [0.6, 0.8] * np.sqrt(2 * stats.f.ppf(0.95, 2, 56))
    assert region.contains(*best[1:] + 0.999 * edge)
    assert not region.contains(*best[1:] + 1.001 * edge)


def test_a_map_fit_passes_its_sandwich_on(clustered):
    fit = pf.fit(PLANE, clustered, "map", errors="sandwich")
    expected = pytest.approx(tuple(fit.intervals().loc["xc"]), abs=1e-3)
    assert pf.profile(fit, "xc").interval() == expected
    assert pf.profile(fit, clustered, "xc").interval() == expected


def test_the_wider_of_sandwich_and_calibration_is_taken(clustered):
    tempered = PLANE.replace(calibration=Calibration([4 * stats.chi2.ppf(0.95, 2)] * 19))
    both, sandwich, calibrated = (
        pf.fit(model, clustered, errors=errors).standard_errors
        for model, errors in [(tempered, "sandwich"), (PLANE, "sandwich"), (tempered, "observed")]
    )
    assert both["xc"] == pytest.approx(sandwich["xc"]) != calibrated["xc"]
    assert both["yc"] == pytest.approx(calibrated["yc"]) != sandwich["yc"]


def test_an_older_sandwich_fit_keeps_its_intervals_and_gains_a_profile(clustered, tmp_path):
    fit = pf.fit(PLANE, clustered, errors="sandwich")
    fit.save(path := tmp_path / "fit.json")
    added = "sensitivity", "allowance", "derived_widths", "at_limit"
    path.write_text(
        json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k not in added})
    )
    loaded = pf.load_result(path)
    assert str(loaded) == str(fit)
    assert pf.profile(loaded, "xc").interval() == pytest.approx(tuple(fit.intervals().loc["xc"]))


def test_the_allowance_is_a_share_of_the_distance_to_the_sensors(clustered):
    plain = pf.fit(PLANE, clustered)
    fit = pf.fit(PLANE.replace(calibration=Calibration(allowance=0.1)), clustered)
    gaps = clustered[["x", "y"]] - [fit.estimates[name] for name in POSITION]
    added = 0.1**2 * (gaps**2).sum(axis=1).mean() * np.diag([0, 1, 1, 0])
    np.testing.assert_allclose(fit.covariance, plain.covariance + added, atol=1e-12)


@pytest.mark.slow
def test_sandwich_profiles_and_regions_cover():
    free = {"peak": F(0, 20), "xc": F(0, 8), "yc": F(0, 8), "s": F(0)}
    model = pf.Model("peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)", free, pf.Gaussian("s"))
    shared = model.replace(correlation=[pf.Correlation("group", by="sensor", sigma=1)])
    rows = pd.concat([scattered(100, 0).assign(sensor=range(100))] * 4, ignore_index=True)
    held = []
    for seed in range(100):
        data = pf.simulate(shared, rows, {"peak": 8, "xc": 3, "yc": 5, "s": 0.2}, seed)
        fit = pf.fit(model, data, errors="sandwich")
        low, high = pf.profile(fit, "xc").interval()
        region = pf.confidence_region(fit, region=[(2, 4), (4, 6)], size=5)
        held.append([low < 3 < high, region.contains(3, 5)])
    # Under 85 of 100 has a chance of 0.2% at 93%. Without the sandwich, about 60 are expected.
    assert np.mean(held, axis=0).min() >= 0.85


@pytest.mark.parametrize("sizes", [(3, 40), (40, 3)])
def test_each_function_has_its_own_degrees_of_freedom(sizes, tmp_path):
    rng, second = np.random.default_rng(0), np.repeat([0, 1], sizes)
    data = pd.DataFrame({"second": second, "reading": rng.normal(second, 1 + second)})
    model = pf.Model(
        "a + gap * second",
        {name: F() for name in ("a", "gap", "s0", "s1")},
        pf.Gaussian("s0 * (1 - second) + s1 * second"),
        derived={"b": "a + gap"},
    )
    pf.fit(model, data).save(tmp_path / "fit.json")
    fit = pf.load_result(tmp_path / "fit.json")
    for group, readings in data.groupby("second")["reading"]:
        exact, row = (
            stats.ttest_1samp(readings, 0),
            pf.predict(fit, {"second": [group]}, threshold=0),
        )
        low, high = exact.confidence_interval()
        assert list(row.loc[0, ["lower", "upper"]]) == pytest.approx(
            [low, high], abs=0.01 * (high - low)
        )
        assert row.loc[0, "exceedance"] == pytest.approx(
            stats.t.cdf(exact.statistic, exact.df), abs=0.01
        )
    assert fit.derived.loc["b", "standard_error"] == pytest.approx(stats.sem(readings), rel=0.01)


GRID = dict(
    zip("xy", (axis.ravel() for axis in np.meshgrid(*[np.arange(0, 21, 2.0)] * 2)), strict=True)
)


def poisson_counts(seed, strength=2000):
    mean = 30 + strength / ((GRID["x"] - 8.7) ** 2 + (GRID["y"] - 11.2) ** 2 + 0.09)
    return GRID | {"reading": np.random.default_rng(seed).poisson(mean)}


@pytest.mark.parametrize(
    ("parameters", "noise"),
    [
        ({}, None),
        ({"alpha": F(0)}, None),
        ({"alpha": F(1, 100), "s": F(0)}, pf.StudentT("s * sqrt(field)", "alpha")),
        ({"alpha": F(1), "s": F(0)}, pf.StudentT("s * sqrt(field)", "alpha")),
        ({"alpha": F(1e-6, 2)}, pf.NegativeBinomial("1 / alpha")),
    ],
)
def test_a_noise_that_tends_to_a_simpler_one_is_no_fault(parameters, noise):
    model = pf.load_model("radiation")
    model = model.replace(parameters=parameters, noise=noise or model.noise)
    data = pd.concat(pd.DataFrame(poisson_counts(seed)).assign(event=seed) for seed in range(8))
    fits = pf.fit_many(model, data)
    assert not [w for found in fits["warnings"] for w in found if "alpha" in w.parameters]
    assert fits["xc_se"].notna().all()
    # The Cramér-Rao bound of Poisson counts is 0.0164.
    assert fits["xc_se"].median() == pytest.approx(0.0164, rel=0.1)


def test_the_limit_is_noted_and_a_bound_that_matters_is_warned_of(tmp_path):
    model = pf.load_model("radiation")
    pf.fit(model, poisson_counts(0, 50_000)).save(tmp_path / "fit.json")
    fit = pf.load_result(tmp_path / "fit.json")
    assert not fit.warnings
    assert "no error bar for alpha" in str(fit)
    assert codes(pf.fit(model.replace(parameters={"alpha": F(1, 5)}), poisson_counts(0))) == [
        "at_bound"
    ]


@pytest.mark.parametrize("sigma", [0.5, F(0, 5)], ids=["known noise", "estimated noise"])
@pytest.mark.parametrize(("temperature", "is_rival"), [(1, False), (2, False), (9, True)])
def test_a_maximum_inside_the_calibrated_region_is_a_rival(sigma, temperature, is_rival):
    """Sensors that are nearly on a line fit the source's mirror image a little worse."""
    model = pf.Model(
        "20 * exp(-((x - xc)**2 + (y - yc)**2) / 8)",
        {"xc": F(0, 8), "yc": F(-8, 8), "s": sigma},
        pf.Gaussian("s"),
    )
    x, y = np.linspace(0, 8, 40), np.resize([0.04, -0.04], 40)
    noise = np.resize([0.5, 0.5, -0.5, -0.5], 40)
    data = {"x": x, "y": y, "reading": 20 * np.exp(-((x - 4) ** 2 + (y - 2) ** 2) / 8) + noise}
    mirror = pf.fit(model.replace(parameters={"yc": F(-8, 0)}), data)
    calibration = Calibration([temperature * stats.chi2.ppf(0.95, 2)] * 19)
    model = model.replace(calibration=calibration)
    fit = pf.fit(model, data)

    assert fit.loglik - mirror.loglik > 3
    assert pf.confidence_region(fit).contains(*map(mirror.estimates.get, POSITION)) == is_rival
    assert ("rival_mode" in codes(fit)) == is_rival
    assert [mode.loglik for mode in fit.modes[1:]] == pytest.approx([mirror.loglik] * is_rival)
    [warnings] = pf.fit_many(model, data | {"event": 1})["warnings"]
    assert warnings == fit.warnings


def test_a_calibrated_model_with_no_position_has_rivals_too():
    model = pf.Model("a**2 + 0.5 * a * x", {"a": F(-5, 5)}, pf.Gaussian(1))
    data = {"x": [-1, -1, 1, 1], "reading": [3, 3, 5, 5]}  # a = -2 misses each reading by 2
    # The default search starts only from the best candidates, which are all near a = 2.
    assert "rival_mode" not in codes(pf.fit(model, data, starts=32))
    fit = pf.fit(model.replace(calibration=Calibration(NINE_TIMES)), data, starts=32)
    assert "rival_mode" in codes(fit)
    assert np.sign([mode.estimates["a"] for mode in fit.modes]).tolist() == [1, -1]
