"""A user's own PyMC model: its data, its labels and the supports of its priors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pfield as pf
from tests.inference.posterior.test_sampling import sampled
from tests.support import codes, warning

X = np.linspace(0.5, 4.5, 12)
TABLE = pd.DataFrame({"East": X, "reading": 2 * X})


def line(placeholder, name=""):
    with pm.Model(name=name) as model:
        field = pm.Normal("b", 0, 9) * pm.Data("east", placeholder)
        pf.SensorChain("reading", field, pf.Gaussian(0.1), observed=np.ones(12))
    return model


def test_a_placeholder_of_integers_cannot_take_fractions():
    model = line(np.arange(12))
    with pytest.raises(pf.PfieldError, match=r"'east' is int.*cannot hold"):
        pf.fit(model, TABLE)
    whole = {"east": np.arange(12.0) + 1, "reading": np.arange(12.0) + 1}
    assert pf.fit(model, whole).estimates["b"] == pytest.approx(1)


def test_columns_match_in_a_named_model_and_unfilled_data_is_reported():
    model = line(np.ones(12), "site")
    fit = pf.fit(model, TABLE)
    assert (fit.estimates["site::b"], codes(fit)) == (pytest.approx(2), [])
    unfilled = pf.fit(model, TABLE.rename(columns={"East": "easting"}))
    assert codes(unfilled)[0] == "unfilled_data"
    assert "no column east," in warning(unfilled, "unfilled_data").message


def test_labels_follow_reordered_coords():
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        seen = pm.Data("seen", [1.0, 2.0], dims="site")
        pf.SensorChain("reading", pm.Normal("level", dims="site"), pf.Gaussian(1), observed=seen)
        before = pf.fit(model).estimates
        pm.set_data({"seen": [2.0, 1.0]}, coords={"site": ["b", "a"]})
    assert before == pytest.approx({"level[a]": 1, "level[b]": 2})
    assert pf.fit(model).estimates == pytest.approx(before)


@pytest.mark.slow
def test_nutpie_starts_on_a_narrow_peak():
    x = np.linspace(-4, 4, 30)
    with pm.Model() as model:
        field = 8 * pt.exp(-((x - pm.Uniform("xc", -500, 500)) ** 2) / 8)
        pf.SensorChain("reading", field, pf.Gaussian(0.3), observed=8 * np.exp(-(x**2) / 8))
    posterior = sampled(model, seed=0, sampler="nutpie")
    error = 0.3 / np.linalg.norm(2 * x * np.exp(-(x**2) / 8))
    assert float(posterior.posterior["xc"].std()) == pytest.approx(error, rel=0.1)
    assert list(posterior.posterior.data_vars) == ["xc"]
    assert posterior.observed_data["reading"].size == posterior.log_likelihood["reading"].shape[-1]


def uniforms():
    return pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(0, 3), pm.Uniform.dist(5, 7)])


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("prior", "level", "expected"),
    [
        (lambda: pm.Censored.dist(pm.Normal.dist(5, 3), 0, 7), 8, 7),
        (uniforms, 8, 7),
        (uniforms, 4.4, 5),
        (lambda: pm.Wald.dist(1, 1, alpha=9), 8, 9),
    ],
)
def test_maximum_likelihood_stays_in_the_support(prior, level, expected, declared):
    readings = np.full(5, float(level))
    if declared:
        fit = pf.fit(pf.Model("a", {"a": prior()}, pf.Gaussian(1)), {"reading": readings})
    else:
        with pm.Model() as model:
            level = model.register_rv(prior(), "a", default_transform=None)
            pf.SensorChain("reading", level, pf.Gaussian(1), observed=readings)
        fit = pf.fit(model)
    assert fit.estimates["a"] == pytest.approx(expected, abs=1e-3)
    assert fit.warnings


@pytest.mark.parametrize(
    ("prior", "density", "lower", "upper"),
    [
        (lambda: pm.HalfStudentT.dist(3, 2), stats.t(3, scale=2).logpdf, 1, None),
        (lambda: pm.SkewNormal.dist(alpha=2, mu=5, sigma=2), stats.skewnorm(2, 5, 2).logpdf, 0, 6),
        (lambda: pm.Exponential.dist(10), stats.expon(scale=0.1).logpdf, 5, 20),
    ],
)
def test_a_bounded_prior_needs_no_cdf(prior, density, lower, upper):
    model = pf.Model("a", {"a": pf.Free(lower, upper, prior=prior())}, pf.Gaussian(0.2))
    data, grid = {"reading": [5.9]}, np.linspace(lower, upper or 9, 200_001)
    log_posterior = density(grid) + stats.norm.logpdf(5.9, grid, 0.2)
    estimate = pf.fit(model, data, method="map").estimates["a"]
    assert estimate == pytest.approx(grid[log_posterior.argmax()], abs=1e-3)
    draws = pf.sample(model, data, seed=0, sampler="smc", pointwise=False).posterior["a"]
    assert float(draws.mean()) == pytest.approx(
        np.average(grid, 0, np.exp(log_posterior)), abs=0.02
    )
    mass = integrate.quad(lambda a: np.exp(density(a) - density(5.5)), lower, upper or np.inf)[0]
    assert pm.logp(model.to_pymc(data)["a"], 5.5).eval(mode="FAST_COMPILE") == pytest.approx(
        -np.log(mass), abs=1e-3
    )


def test_single_precision_in_pytensor_is_refused():
    own = line(X)
    with pytensor.config.change_flags(floatX="float32"):
        for call in (lambda: pf.load_model("bell"), lambda: pf.fit(own)):
            with pytest.raises(pf.PfieldError, match="floatX=float32"):
                call()
