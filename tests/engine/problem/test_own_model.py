"""The chain inside a user's own PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pfield as pf
from tests.support import ETA, SIGMA, TRUTH, scattered

CHAIN = {
    "noise": pf.Gaussian(SIGMA),
    "quantizer": pf.Quantizer.uniform(8, 1, 0.5),
    "channel": pf.AWGN(ETA),
}


def own_bell(data, wrap=lambda name, values: values, parts=(slice(None),)):
    with pm.Model() as model:
        x, y, z = (wrap(name, data[name].to_numpy()) for name in ("x", "y", "reading"))
        peak, xc, yc = pm.HalfNormal("peak", 10), pm.Uniform("xc", 0, 8), pm.Flat("yc")
        field = pm.Deterministic("g", peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8))
        for n, part in enumerate(parts):
            whole = len(parts) == 1
            pf.SensorChain(
                f"z{n}", field if whole else field[part], observed=z if whole else z[part], **CHAIN
            )
    return model


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
def test_it_gives_the_fit_of_the_declared_model(readings, bell_fit, algorithm):
    fit = pf.fit(own_bell(readings), algorithm=algorithm)
    assert fit.estimates == pytest.approx(bell_fit.estimates, abs=1e-5)
    assert fit.standard_errors == pytest.approx(bell_fit.standard_errors, rel=1e-4)
    assert fit.loglik == pytest.approx(bell_fit.loglik)
    assert set(fit.search_region) == {"xc", "yc"}


def test_to_pymc_gives_such_a_model(bell, readings, bell_fit):
    assert pf.fit(bell.to_pymc(readings)).estimates == pytest.approx(bell_fit.estimates)


def test_two_chains_share_their_parameters(readings, bell_fit):
    fit = pf.fit(own_bell(readings, parts=[slice(0, 15), slice(15, None)]))
    assert fit.estimates == pytest.approx(bell_fit.estimates)
    np.testing.assert_allclose(fit.latent_mean["z1"], bell_fit.latent_mean[15:], rtol=1e-6)


def test_set_data_and_tables_replace_the_data(bell, readings):
    model = own_bell(readings, pm.Data)
    data = pf.simulate(bell, scattered(25, 0, events=3), TRUTH, seed=0)
    expected = pf.fit_many(bell, data)[list(TRUTH)]
    np.testing.assert_allclose(pf.fit_many(model, data)[list(TRUTH)], expected, rtol=1e-6)
    pm.set_data({name: data[name][:25] for name in ("x", "y", "reading")}, model)
    assert pf.fit(model).estimates == pytest.approx(dict(expected.loc[0]))


def test_arrays_in_the_model_serve_every_event(bell, readings):
    data = pf.simulate(
        bell, readings.loc[[*range(40)] * 2].assign(event=np.repeat([1, 2], 40)), TRUTH, seed=0
    )
    fits = pf.fit_many(own_bell(readings), data[["event", "reading"]])
    np.testing.assert_allclose(fits["loglik"], pf.fit_many(bell, data)["loglik"])
    with pytest.raises(pf.PfieldError, match="as a column of the data"):
        pf.fit_many(own_bell(readings), data[1:])


def test_vectors_priors_and_other_observations_give_ridge_regression():
    rng = np.random.default_rng(0)
    design, z = rng.normal(size=(30, 2)), rng.normal(size=(2, 30))
    with pm.Model(coords={"term": ["a", "b"]}) as model:
        beta = pm.Normal("beta", 0, 0.3, dims="term")
        pf.SensorChain("z", design @ beta, pf.Gaussian(0.6), channel=pf.AWGN(0.8), observed=z)
        pm.Normal("direct", beta[0], 0.1, observed=0.7)
    fit = pf.fit(model, method="map", starts=2)
    covariance = np.linalg.inv(2 * design.T @ design + np.eye(2) / 0.09 + np.diag([100, 0]))
    expected = covariance @ (design.T @ z.sum(axis=0) + [70, 0])
    assert fit.estimates == pytest.approx({"beta[a]": expected[0], "beta[b]": expected[1]})
    np.testing.assert_allclose(fit.covariance, covariance)
    assert pf.loglik(model, at={"beta": expected}) == pytest.approx(fit.loglik)


def test_what_cannot_be_fitted_is_refused_by_name():
    def refused(message, make_field, **chain):
        with pm.Model() as model:
            field = make_field()
            if field is not None:
                quantizer = chain.get("quantizer", lambda: None)()
                pf.SensorChain("z", field, pf.Gaussian(1), quantizer, observed=[0.0, 1.0])
        with pytest.raises(pf.PfieldError, match=message):
            pf.fit(model)

    refused("no observed pf.SensorChain", lambda: None)
    refused("count must be continuous", lambda: pm.Poisson("count", 3))
    refused("w is constrained", lambda: pm.Dirichlet("w", [1, 1]))
    refused(
        "quantizer.step .* depends on a parameter",
        lambda: 0.0,
        quantizer=lambda: pf.Quantizer.round(pm.HalfNormal("s")),
    )
