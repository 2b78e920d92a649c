import io
import json
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.path import Path
from scipy import stats
from scipy.spatial.distance import cdist

import pfield as pf
from pfield.inference.posterior import provenance
from pfield.model.model import without_shared_errors
from tests.support import REFERENCE, TRUTH, bell_field, public_data, scattered

F, X = pf.Free, np.linspace(0, 4, 9)
Z = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.5, 9)
NEW = np.array([-1.0, 2.2, 7.0])


def regression():
    """The textbook mean and its standard error at the new points, for a sigma of 1."""
    design, new = (np.vander(x, 2) for x in (X, NEW))
    weights = new @ np.linalg.pinv(design)
    return weights @ Z, np.linalg.norm(weights, axis=1), np.linalg.lstsq(design, Z)[1][0]


def test_a_line_has_the_textbook_band():
    fit = pf.fit(
        pf.Model("a + b * x", {n: F() for n in "abs"}, pf.Gaussian("s")), {"x": X, "reading": Z}
    )
    mean, sd, squares = regression()
    law = stats.t(7, mean, sd * np.sqrt(squares / 7))
    found = pf.predict(fit, {"x": NEW}, 0.9, threshold=5.5)
    expected = [mean, sd * np.sqrt(squares / 7), *law.interval(0.9), law.sf(5.5)]
    np.testing.assert_allclose(found.T, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("kind", ["declared", "function", "own", "saved"])
def test_a_posterior_gives_the_normal_band(kind, tmp_path, monkeypatch):
    field = (lambda x, a, b: a + b * x) if kind == "function" else "a + b * x"
    model = pf.Model(field, {"a": F(), "b": F()}, pf.Gaussian(1))
    data = {"x": X, "reading": Z}
    fit = pf.fit(model.to_pymc(data)) if kind == "own" else pf.fit(model, data)
    posterior, (mean, sd, _) = pf.sample(fit, seed=0), regression()
    if kind == "saved":
        pf.save(posterior, tmp_path / "p.nc")
        monkeypatch.setattr(provenance, "_REMEMBERED", {})
        posterior = pf.load_result(tmp_path / "p.nc")
    np.testing.assert_allclose(pf.predict(fit, {"x": NEW})[["mean", "sd"]].T, [mean, sd], rtol=1e-6)
    found = pf.predict(posterior, {"x": NEW})
    np.testing.assert_allclose((found["upper"] - mean) / sd, 1.96, atol=0.2)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.06)


def test_a_pymc_model_with_plain_arrays(bell, readings, bell_fit):
    x, y = readings["x"].to_numpy(), readings["y"].to_numpy()
    with pm.Model() as own:
        peak, xc, yc = (pm.Uniform(name, 0, 20) for name in TRUTH)
        field = peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8)
        pf.SensorChain(
            "z", field, bell.noise, bell.quantizer, bell.channel, observed=readings["reading"]
        )
    points = scattered(90, 1)
    ours = pf.predict(pf.fit(own), points)
    np.testing.assert_allclose(ours["mean"], bell_field(points, **bell_fit.estimates), rtol=1e-5)
    np.testing.assert_allclose(ours, pf.predict(bell_fit, points), rtol=1e-4, atol=1e-6)


def test_what_cannot_be_predicted_is_refused():
    data = {"x": X, "t": X**2, "reading": Z}
    centred = pf.fit(pf.Model(lambda x, a: a * (x - x.mean()), {"a": F()}, pf.Gaussian(1)), data)
    with pytest.raises(pf.PfieldError, match="depends on the other sensors"):
        pf.predict(centred, {"x": NEW})
    timed = pf.fit(pf.Model("a * x + t", {"a": F()}, pf.Gaussian(1)), data)
    with pytest.raises(pf.PfieldError, match="need the column 't'"):
        pf.predict(timed, {"x": NEW})
    assert pf.predict(timed, {"x": [0]}, at={"t": 3})["mean"][0] == 3


def test_the_field_can_be_determined_where_its_parameters_are_not():
    model = pf.Model(
        "a * b * x + c * (x > 5)", {"a": F(0, 9), "b": F(0, 9), "c": F()}, pf.Gaussian(1)
    )
    found = pf.predict(pf.fit(model, {"x": X, "reading": Z}), {"x": [2, 6]})
    assert found["sd"][0] == pytest.approx(2 / np.linalg.norm(X), rel=1e-4)
    assert np.isnan(found["sd"][1])


def test_shared_errors_give_universal_kriging():
    term = pf.Correlation("exponential", over=["x", "y"], sigma=1.5, length=3)
    model = pf.Model("a + b * x", {"a": F(), "b": F()}, pf.Gaussian(0.4), correlation=[term])
    data, points = pf.simulate(model, scattered(25, 0), {"a": 1, "b": 1}, seed=0), scattered(6, 1)
    kernel, cross = (
        2.25 * np.exp(-cdist(data[["x", "y"]], p[["x", "y"]]) / 3) for p in (data, points)
    )
    design = np.vander(data["x"], 2)
    system = np.block([[kernel + 0.16 * np.eye(25), design], [design.T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, right := np.vstack([cross, np.vander(points["x"], 2).T]))
    expected = [data["reading"] @ weights[:25], np.sqrt(2.25 - (weights * right).sum(axis=0))]
    fit = pf.fit(model, data)
    np.testing.assert_allclose(pf.predict(fit, points)[["mean", "sd"]].T, expected, rtol=1e-4)
    found = pf.predict(pf.sample(fit, seed=0, pointwise=False), points)
    np.testing.assert_allclose(found[["mean", "sd"]].T, expected, atol=0.06)


@pytest.mark.parametrize("name", ["bell", "counts"])
def test_intervals_cover(name, bell):
    model, rng, held = bell, np.random.default_rng(0), []
    if name == "counts":
        model = bell.replace(
            field="0.5 + 5 * peak / (1 + hypot(x - xc, y - yc) / width)",
            noise=pf.Poisson(),
            quantizer=None,
            channel=None,
        )
    for _ in range(200):
        fit = pf.fit(model, pf.simulate(model, scattered(60, rng), TRUTH, rng))
        points = scattered(20, rng)
        true = (
            bell_field(points, **TRUTH)
            if name == "bell"
            else 0.5 + 40 / (1 + np.hypot(*(points - 4).T.to_numpy()) / 2)
        )
        found = pf.predict(fit, points)
        held.append((found["lower"] <= true) & (true <= found["upper"]))
    print(f"{name}: {np.mean(held):.1%}")
    assert 0.93 <= np.mean(held) <= 0.97


@pytest.mark.slow
def test_the_spatial_correlation_predicts_left_out_stations_better():
    data = pf.read_data(public_data("jma_intensity") / "readings.csv")
    model = pf.load_model("seismic_intensity")
    errors = [[], []]
    for _, rows in data.groupby("event").filter(lambda rows: len(rows) < 200).groupby("event"):
        is_out = np.random.default_rng(0).random(len(rows)) < 0.2
        for own, each in zip(errors, (model, without_shared_errors(model)), strict=True):
            with warnings.catch_warnings(action="ignore", category=pf.PfieldWarning):
                mean = pf.predict(pf.fit(each, rows[~is_out]), rows[is_out])["mean"]
            own += list(np.maximum(mean, 0) - rows["reading"][is_out])
    with_it, without = np.sqrt(np.mean(np.square(errors), axis=1))
    print(f"RMS error {with_it:.3f} with, {without:.3f} without; {len(errors[0])} stations")
    assert with_it < without


def test_maps_and_the_command(bell_fit, run):
    assert pf.plot.uncertainty(bell_fit).get_title() == "Uncertainty of the field"
    chances = pf.plot.exceedance(bell_fit, 5).collections[0].get_array()
    assert (chances.min(), chances.max()) == pytest.approx((0, 1), abs=1e-6)
    printed = run("predict", REFERENCE / "bell.toml", REFERENCE / "bell.csv", "--size", 5).out
    table = pd.read_csv(io.StringIO(printed))
    np.testing.assert_allclose(table["mean"], bell_field(table, **bell_fit.estimates))


def test_geojson_outlines_the_region(bell, readings):
    table = readings.assign(
        lat=readings["y"] / 111_200 + 10, lon=readings["x"] / 109_600 + 179.99997
    )
    model = bell.replace(parameters={"xc": F(margin=0.2), "yc": F(margin=0.2)})
    fit = pf.fit(model, table.drop(columns=["x", "y"]))
    region = pf.confidence_region(fit)
    point, outline = (
        f["geometry"]["coordinates"]
        for f in json.loads(json.dumps(region.to_geojson()))["features"]
    )
    assert point == pytest.approx([fit.location["lon"], fit.location["lat"]], abs=1e-7)
    [[ring]] = outline
    assert Path(ring).contains_point(point)
    x, y = ((np.array(ring) - point) * [109_600, 110_600]).T
    assert (x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2 == pytest.approx(region.area(), rel=0.05)


def test_a_fit_simulates_and_samples_with_prior_groups(bell, readings, bell_fit):
    expected = pf.simulate(bell, readings, bell_fit.estimates, seed=1)["reading"]
    np.testing.assert_allclose(pf.simulate(bell_fit, seed=1)["reading"], expected)
    np.testing.assert_allclose(pf.simulate(bell_fit, readings, seed=1)["reading"], expected)
    # PyMC 5 would take the log-gamma of a plain 16 in single precision.
    prior = pm.Gamma.dist(np.float64(16), np.float64(2))
    posterior = pf.sample(bell.replace(parameters={"peak": prior}), readings, 0, prior=True)
    assert stats.kstest(posterior.prior["peak"][0], stats.gamma(16, scale=0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        posterior.log_prior["peak"], stats.gamma.logpdf(posterior.posterior["peak"], 16, scale=0.5)
    )
    assert posterior.prior_predictive["reading"].shape == (1, 1000, len(readings))


def test_a_grid_and_its_maps_take_a_label():
    free = {"xc": pf.Free(0, 8), "yc": pf.Free(0, 8), "base": pf.Free(per="make")}
    model = pf.Model("base - hypot(x - xc, y - yc)", free, pf.Gaussian(0.01))
    x, y = np.random.default_rng(0).uniform(0, 8, (2, 20))
    truth = {"xc": 3, "yc": 5, "base[7]": 0, "base[9]": 10}
    fit = pf.fit(model, pf.simulate(model, {"x": x, "y": y, "make": [7, 9] * 10}, truth, seed=0))
    gap = pf.predict(fit, at={"make": 9}, size=3) - pf.predict(fit, size=3)
    np.testing.assert_allclose(gap["mean"], 10, atol=0.05)
    ax = pf.plot.field(fit, at={"make": 9}, probability=None)
    assert ax.collections[0].get_array().max() == pytest.approx(10, abs=0.1)
    assert ax.get_title().endswith("make = 9")


@pytest.mark.parametrize(("sigma", "column"), [("size", "zone"), ("0.1 + slope", "slope")])
def test_points_need_the_columns_of_a_shared_errors_size(sigma, column):
    ground = pf.Correlation("exponential", over=["x", "y"], sigma=sigma, length=3)
    sizes = {"size": pf.Free(0.01, 10, per="zone")} if column == "zone" else {}
    model = pf.Model("a + 0 * x", {"a": pf.Free(), **sizes}, pf.Gaussian(0.1), correlation=[ground])
    rows = pd.DataFrame({"x": np.arange(40.0), "y": 0.0, "zone": ["flat"] * 20 + ["hills"] * 20})
    rows["slope"] = np.repeat([0.2, 2.9], 20)
    truth = {"a": 1} | ({"size": [0.3, 3]} if sizes else {})
    data = pf.simulate(model, rows, truth, seed=0)
    fit, hills = pf.fit(model, data), data.iloc[[25, 30, 35]]
    for points in (hills[["x", "y"]], None):
        with pytest.raises(pf.PfieldError, match=f"need the column '{column}'"):
            pf.predict(fit, points)
    # The noise is small beside the shared error, so kriging all but gives back the readings.
    found = pf.predict(fit, hills[["x", "y", column]])["mean"]
    assert list(found) == pytest.approx(list(hills["reading"]), abs=0.05)
    at = {column: hills[column].iloc[0]}
    grid = pf.predict(fit, at=at, region=[(25, 35), (0, 1)], size=3)["mean"]
    assert list(grid.loc[0]) == pytest.approx(list(found))
