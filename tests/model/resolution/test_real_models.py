"""Derived quantities, parameters for each group, noise that follows the field, angles and paths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats

import pfield as pf
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import graph_function
from tests.support import TRUTH, codes, scattered

F, Q, X = pf.Free, pf.Quantizer, np.linspace(0.5, 4, 12)
LINE = {"x": X, "reading": 3 * X + np.random.default_rng(0).normal(0, 0.5, 12)}
SLOPE, ERROR = X @ LINE["reading"] / (X @ X), 0.5 / np.linalg.norm(X)


def saved(result, folder):
    pf.save(result, folder / "saved", overwrite=True)
    return (pf.load_model if isinstance(result, pf.Model) else pf.load_result)(folder / "saved")


def pymc_loglik(model, data, at):
    built = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc(data))
    values = [np.asarray(at[v.name], float) for v in built.value_vars]
    return float(graph_function(built.value_vars, [built.datalogp])(*values)[0])


def test_a_derived_quantity_is_reported_everywhere(tmp_path):
    derived = {"area": "pi * b**2", "line": "(a + b) * x", "b": "a / 3"}
    model = saved(pf.Model("line", {"a": F(0, 9)}, pf.Gaussian(0.5), derived=derived), tmp_path)
    fit, b = pf.fit(model, LINE), SLOPE / 4
    expected = [[np.pi * b**2, 2 * np.pi * b * ERROR / 4], [b, ERROR / 4]]
    for table in (fit.derived, saved(fit, tmp_path).derived, pf.fit(model.to_pymc(LINE)).derived):
        np.testing.assert_allclose(table.loc[["area", "b"]], expected, rtol=1e-5)
    assert list(fit.derived.index) == ["area", "b"]
    assert "area (derived)" in str(fit)
    many = pf.fit_many(model, LINE | {"event": 1})
    np.testing.assert_allclose(many[["area", "area_se"]], expected[:1], rtol=1e-5)
    row = pf.compare(fit, pf.sample(fit, seed=0)).table.loc["area"]
    assert [row["posterior_mean"], row["posterior_sd"]] == pytest.approx(expected[0], rel=0.05)
    assert pf.sample_many(model, LINE | {"event": 1}, seed=0)["area_sd"][1] == pytest.approx(
        row["posterior_sd"]
    )


def test_a_product_is_determined_where_its_factors_are_not(tmp_path):
    derived = {"product": "a * b", "ratio": "a / b"}
    model = pf.Model("product * x", {"a": F(0, 9), "b": F(0, 9)}, pf.Gaussian(0.5), derived=derived)
    fit = pf.fit(model, LINE)
    assert list(fit.derived.loc["product"]) == pytest.approx([SLOPE, ERROR], rel=1e-4)
    assert np.isnan(fit.derived.loc["ratio", "standard_error"])
    assert pf.identify(fit).status == {"product": "determined"} | dict.fromkeys(
        ["a", "b", "ratio"], "undetermined"
    )
    assert pf.predict(saved(fit, tmp_path), {"x": [1]})["sd"][0] == pytest.approx(ERROR, rel=1e-4)


def test_each_source_has_its_own_derived_values():
    derived = {"r2": "(x - xc)**2", "flux": "peak * width", "width": "sqrt(2)"}
    two = pf.Model(
        pf.Sources("peak * exp(-r2 / width**2)", 2),
        {"peak": F(0, 9), "xc": F(0, 9)},
        pf.Gaussian(0.01),
        derived=derived,
    )
    x = np.linspace(0, 9, 30)
    fit = pf.fit(
        two, {"x": x, "reading": 2 * np.exp(-((x - 2) ** 2) / 2) + 5 * np.exp(-((x - 6) ** 2) / 2)}
    )
    assert dict(fit.derived["estimate"]) == pytest.approx(
        {"flux_1": 8**0.5, "flux_2": 50**0.5, "width": 2**0.5}
    )


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"b": "c", "c": "b"}, "circular"),
        ({"b": "2 * aa"}, "Did you mean 'a'"),
        ({"a": "1"}, "both derived and"),
        ({"b": 2}, "in quotes"),
    ],
)
def test_a_wrong_derived_name_is_refused(derived, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.Model("a * x", {"a": F()}, pf.Gaussian(1), derived=derived)


def grouped(count, repeats):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "sensor": [f"s{n}" for n in range(count)] * repeats,
            "x": rng.uniform(0, 3, count * repeats),
        }
    )
    return data.assign(
        reading=2 * data["x"]
        + np.tile(rng.uniform(1, 5, count), repeats)
        + rng.normal(size=len(data))
    )


BY_SENSOR = pf.Model("b * x + level", {"b": F(), "level": F(-50, per="sensor")}, pf.Gaussian(1))


@pytest.mark.parametrize("count", [3, 300])
def test_a_value_for_each_sensor_is_regression_on_dummies(count, tmp_path):
    data = grouped(count, 5)
    design = np.column_stack([data["x"], np.tile(np.eye(count), (5, 1))])
    fit = saved(pf.fit(saved(BY_SENSOR, tmp_path), data), tmp_path)
    assert list(fit.estimates)[:3] == ["b", "level[s0]", "level[s1]"]
    np.testing.assert_allclose(
        [*fit.estimates.values()], np.linalg.lstsq(design, data["reading"])[0], atol=1e-6
    )
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(design.T @ design), atol=1e-8)
    assert pf.predict(fit, {"x": [0], "sensor": ["s2"]})["mean"][0] == pytest.approx(
        fit.estimates["level[s2]"]
    )


def test_values_for_each_label_go_through_every_method():
    data = grouped(3, 8).assign(event=[0] * 12 + [1] * 12)
    data = data[(data["event"] == 0) | (data["sensor"] != "s1")]
    model = BY_SENSOR.replace(
        parameters={"level": F(0, 20, prior=pm.Normal.dist(3, 30), per="sensor")}
    )
    many, one = pf.fit_many(model, data), data[data["event"] == 0]
    assert list(many["level[s1]"].isna()) == [False, True]
    fit = pf.fit(model, one)
    assert dict(many.loc[0, list(fit.estimates)]) == pytest.approx(fit.estimates)
    assert pf.identify(fit).identifiable
    assert list(pf.sample(fit, seed=0).posterior["level_sensor"]) == ["s0", "s1", "s2"]
    at = {"b": 2, "level": [1, 2, 3]}
    assert pymc_loglik(model, one, at) == pytest.approx(pf.loglik(model, one, at))
    exact = model.replace(noise=pf.Gaussian(1e-9))
    drawn = pf.simulate(exact, one, {"b": 0, "level": {"s2": 3, "s0": 1, "s1": 2}})
    assert list(drawn["reading"][:3]) == pytest.approx([1, 2, 3])
    study = pf.Study(model, 200, layout=one[["x", "sensor"]], truth={"b": 2, "level": [8, 9]})
    assert 0.9 < pf.run_study(study, workers=1).runs["level[s1]_covered"].mean() < 0.99
    with pytest.raises(pf.PfieldError, match="no value for sensor 'new'"):
        pf.predict(fit, {"x": [0], "sensor": ["new"]})


def test_noise_that_follows_the_field_and_a_column_of_that_name(tmp_path):
    model = pf.Model("a * x", {"a": F(0, 9)}, pf.Gaussian("0.1 + 0.05 * field"))

    def loglik(a, level):
        return stats.norm.logpdf(LINE["reading"], a * X, 0.1 + 0.05 * level).sum()

    best = optimize.minimize_scalar(lambda a: -loglik(a, a * X), (2, 4))
    assert pf.fit(model, LINE).estimates["a"] == pytest.approx(best.x)
    sigma = 0.1 + 0.15 * X
    assert pf.fisher(model, {"x": X}, {"a": 3}).matrix.iloc[0, 0] == pytest.approx(
        (X**2 * (1 + 2 * 0.05**2) / sigma**2).sum()
    )
    own = pf.fit(model, LINE | {"field": X**2}, algorithm="paper", start={"a": 1})
    assert saved(own, tmp_path).loglik == pytest.approx(loglik(own.estimates["a"], X**2))


BEARINGS = {
    "x": [0, 400, 1000, 520, 100, 900.0],
    "y": [0, -300, 0, -100, 900, 800.0],
    "reading": [40.806, 4.340, 321.694, 1.363, 125.870, 243.935],
}


@pytest.mark.parametrize("ending", ["", " % 360"])
def test_bearings_across_north_give_scipys_answer(ending):
    model = pf.load_model("bearing", {"parameters.sigma": 2})
    fit = pf.fit(model.replace(field=model.field + ending), BEARINGS)
    assert [*fit.estimates.values(), *fit.standard_errors.values()] == pytest.approx(
        [512.3, 607.7, 12.8, 12.2], abs=0.06
    )
    assert codes(fit) == []


@pytest.mark.parametrize("sigma", [8, 100, 120])
@pytest.mark.parametrize(
    "quantizer", [None, Q.round(22.5), Q.uniform(4, 90, 0), Q.table([90, 300])], ids=repr
)
def test_wrapped_noise_against_a_sum_of_images(sigma, quantizer):
    model = pf.Model("level", {"level": F()}, pf.WrappedGaussian(sigma, 360), quantizer)
    data, at = pf.simulate(model, {"x": range(4000)}, {"level": 355}, seed=0), {"level": 355}
    turns = 360 * np.arange(-8, 9)[:, None]
    if quantizer is None:
        exact = stats.norm.pdf(data["reading"].to_numpy() + turns, 355, sigma).sum(axis=0)
    else:
        edges = {
            "round": np.arange(17) * 22.5 - 11.25,
            "uniform": np.arange(5) * 90 - 45,
            "table": np.array([0, 90, 300, 360]),
        }[quantizer.kind]
        cells = np.diff(stats.norm.cdf(edges + turns, 355, sigma)).sum(axis=0)
        index = (data["reading"] / getattr(quantizer, "step", 1)).astype(int)
        exact = cells[index]
        np.testing.assert_allclose(
            np.bincount(index, minlength=len(cells)) / 4000, cells, atol=0.03
        )
        slopes, used = np.diff(stats.norm.pdf(edges + turns, 355, sigma)).sum(axis=0), cells > 1e-12
        information = pf.fisher(model, {"x": [0]}, at).matrix.iloc[0, 0]
        assert information == pytest.approx(
            (slopes[used] ** 2 / cells[used]).sum(), rel=1e-6, abs=1e-12
        )
    assert pf.loglik(model, data, at) == pytest.approx(np.log(exact).sum())


@pytest.mark.parametrize("name", ["exp1", "k0", "k1", "i0", "j0", "j1", "gamma", "erfcx"])
def test_special_functions_with_two_derivatives(name):
    model = pf.Model(f"{name}(a * x) + 0 * {name}(2)", {"a": F()}, pf.Gaussian(1))
    function = getattr(special, name)
    low, middle, high = (
        stats.norm.logpdf(LINE["reading"], function(a * X)).sum()
        for a in 0.7 + np.array([-1e-4, 0, 1e-4])
    )
    found = Objective(problem_of(model, LINE))(np.array([[0.7]]), np.zeros(1, int))
    expected = [middle, (high - low) / 2e-4, (2 * middle - high - low) / 1e-8]
    assert [part.item() for part in found[:3]] == pytest.approx(expected, rel=1e-4)
    assert pymc_loglik(model, LINE, {"a": 0.7}) == pytest.approx(middle)


def beams(count):
    ends = np.random.default_rng(0).uniform(0, 8, (4, count))
    ends[2:, ::4] = ends[:2, ::4]
    return pd.DataFrame(dict(zip(["x1", "y1", "x2", "y2"], ends, strict=True)))


@pytest.mark.parametrize("width", [2, 0.03])
def test_a_path_reads_the_mean_along_it(width, tmp_path):
    model = pf.Model(
        "1 + peak * exp(-((x - xc) / width)**2 / 2) * y",
        {"peak": F(0, 99), "xc": F(3, 5), "width": width},
        pf.Gaussian("0.01 * sqrt(1 + peak * field / 10)"),
    )
    data = pf.simulate(model, beams(24), {"peak": 30, "xc": 4}, seed=0)

    def loglik(peak, xc):
        def mean(x1, y1, x2, y2):
            def along(t):
                return 1 + peak * np.exp(-(((x1 + t * (x2 - x1) - xc) / width) ** 2) / 2) * (
                    y1 + t * (y2 - y1)
                )

            return integrate.quad(
                along,
                0,
                1,
                points=[np.clip((xc - x1) / (x2 - x1 or 1), 0, 1)],
                epsabs=1e-12,
                epsrel=1e-12,
                limit=200,
            )[0]

        means = np.array([mean(*row) for row in beams(24).to_numpy()])
        return stats.norm.logpdf(
            data["reading"], means, 0.01 * np.sqrt(1 + peak * means / 10)
        ).sum()

    fit = saved(pf.fit(model, data), tmp_path)
    best, steps = np.array([*fit.estimates.values()]), 0.05 * np.linalg.cholesky(fit.covariance).T
    assert fit.loglik == pytest.approx(loglik(*best), abs=1e-4)
    for step in [*steps, *-steps]:
        assert loglik(*best) - loglik(*(best + step)) == pytest.approx(0.05**2 / 2, rel=0.05)
    assert pymc_loglik(model, data, fit.estimates) == pytest.approx(fit.loglik, abs=1e-3)
    np.testing.assert_allclose(pf.predict(fit, beams(24))["mean"], fit.fitted)


def test_points_among_paths_and_the_field_of_to_pymc(bell):
    points = pf.simulate(bell, scattered(20, 0), TRUTH, seed=0)
    mixed = points.assign(x1=np.nan, y1=np.nan, x2=np.nan, y2=np.nan)
    assert pf.loglik(bell, mixed, TRUTH) == pytest.approx(pf.loglik(bell, points, TRUTH))
    assert bell.to_pymc(points).named_vars_to_dims["field"] == ("sensor",)
    with pytest.raises(pf.PfieldError, match="row 0, column 'x'"):
        pf.loglik(bell, mixed.assign(x1=1.0), TRUTH)


def test_a_refit_has_only_its_own_labels_whatever_was_called_before():
    parameters = {"a": pf.Free(per="site"), "zc": pf.Free(0, 5, default=1)}
    data = pf.DataFormat(defaults={"z": 0})
    model = pf.Model("a + (z - zc)**2", parameters, pf.Gaussian(1), data=data)
    with_heights = {"site": list("ppqq"), "z": [0, 1, 2, 3], "reading": [1, 0, 2, 5]}
    without_heights = {"site": list("pp"), "reading": [1, 2]}
    fitted = pf.fit(model, with_heights).model
    fitted.to_pymc(without_heights)  # keeps both labels, and fixes the height
    assert pf.fit(fitted, without_heights).estimates == pytest.approx({"a[p]": 1.5 - 1})
