"""What `sample(prior=True)` draws, against closed forms."""

import numpy as np
import pymc as pm
import pytest

import pfield as pf

pytestmark = pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")

X = np.linspace(0, 7, 60)


def prior_of(parameters, thresholds, truth):
    model = pf.Model("x", parameters, pf.Gaussian(1), pf.Quantizer.table(thresholds))
    data = pf.simulate(model, {"x": X}, truth, seed=0)
    return pf.sample(model, data, seed=0, draws=2000, chains=1, pointwise=False, prior=True).prior


def test_thresholds_with_one_prior_are_its_order_statistics():
    names = list("abcdef")
    truth = {name: number for number, name in enumerate(names, 1)}
    prior = prior_of(dict.fromkeys(names, pf.Free(0, 7)), names, truth)
    assert (np.diff([prior[name] for name in names], axis=0) > 0).all()
    assert {name: float(prior[name].mean()) for name in names} == pytest.approx(truth, abs=0.15)


def test_thresholds_with_different_priors_are_conditioned_on_their_order():
    parameters = {"low": pm.Normal.dist(3, 2), "high": pm.Normal.dist(3, 0.01)}
    prior = prior_of(parameters, ["low", "high"], {"low": 2, "high": 3})
    assert (prior["low"] < prior["high"]).all()
    assert float(prior["low"].mean()) == pytest.approx(3 - 2 * np.sqrt(2 / np.pi), abs=0.15)
    assert float(prior["high"].std()) == pytest.approx(0.01, rel=0.1)


def test_a_threshold_stays_below_a_fixed_one():
    prior = prior_of({"low": pf.Free(0, 7)}, ["low", 4], {"low": 2})
    assert float(prior["low"].max()) < 4
    assert float(prior["low"].mean()) == pytest.approx(2, abs=0.15)


def test_the_prior_has_the_effects_that_its_readings_came_from():
    parameters = {"mean": pf.Free(-1, 1), "level": pf.Random("site", 3, mean="mean")}
    model = pf.Model("level", parameters, pf.Gaussian(0.1))
    data = {"site": list("baba"), "reading": [1.0, -1.0, 1.1, -1.1]}
    draws = pf.sample(model, data, seed=0, draws=2000, chains=1, prior=True)
    level = draws.prior["level"]
    assert float((level - draws.prior["mean"]).std()) == pytest.approx(3, rel=0.07)
    noise = draws.prior_predictive["reading"].to_numpy() - level.sel(site=data["site"]).to_numpy()
    assert noise.std() == pytest.approx(0.1, rel=0.07)
