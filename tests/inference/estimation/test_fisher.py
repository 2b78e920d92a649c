from itertools import pairwise

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pfield as pf
from pfield.engine.likelihood.row_information import interpolated_information, row_information
from pfield.engine.problem.problem import problem_of
from tests.inference.estimation.test_public_data import nist_problems
from tests.support import BELL_JSON, LINE, TRUTH, codes, level_model, scipy_loglik

Q = pf.Quantizer
ONE = {"sensor": ["only"]}


def test_reference_matrix(bell, readings):
    information = pf.fisher(bell, readings[["x", "y"]], at=BELL_JSON["fisher_at"])
    assert list(information.matrix) == list(information.crlb.index) == list(TRUTH)
    np.testing.assert_allclose(information.matrix, BELL_JSON["fisher"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(information.crlb, np.linalg.inv(BELL_JSON["fisher"]), rtol=1e-6)
    assert information.location_bound == pytest.approx(np.trace(information.crlb.iloc[1:, 1:]))


def test_a_users_model_needs_no_readings(bell, readings):
    unobserved = bell.to_pymc(readings[["x", "y"]])
    np.testing.assert_allclose(
        pf.fisher(unobserved, at=TRUTH).matrix, BELL_JSON["fisher"], atol=1e-6
    )
    with pytest.raises(pf.PfieldError, match="has no readings"):
        pf.fit(unobserved)


def test_without_values_it_takes_the_estimate_or_the_scenario(bell, readings, bell_fit):
    assert pf.fisher(bell, readings).at == pf.fisher(bell_fit).at == bell_fit.estimates
    assert pf.fisher(pf.load_model("bell"), readings[["x", "y"]]).at == TRUTH
    with pytest.raises(pf.PfieldError, match="at needs a value for peak, xc and yc"):
        pf.fisher(bell, readings[["x", "y"]])


@pytest.mark.parametrize(
    ("thresholds", "share"), [([0], 2 / np.pi), ([-0.9816, 0, 0.9816], 0.88252)]
)
def test_published_shares_of_a_quantizer(thresholds, share):
    information = pf.fisher(
        level_model(pf.Gaussian(3), Q.table(3 * np.array(thresholds))), ONE, {"level": 0}
    )
    assert list(information.budget["kept"]) == pytest.approx([1, share, share], abs=5e-6)
    assert information.matrix.iloc[0, 0] == pytest.approx(share / 9, abs=1e-6)
    assert "more bits" in information.advice


@pytest.mark.parametrize("eta", [1e-4, 0.05, 0.15, 0.6, 20])
@pytest.mark.parametrize("level", [3.3, -2.0])
def test_the_integral_resolves_a_channel_of_any_quality(eta, level):
    def integrand(z):
        low, here, high = scipy_loglik(level + np.array([-1e-5, 0, 1e-5]), z, eta=eta)
        return np.exp(here) * ((high - low) / 2e-5) ** 2 if here > -600 else 0

    breaks = np.unique(np.arange(0.5, 8)[:, None] + eta * np.array([-9, -2, 0, 2, 9]))
    expected = sum(integrate.quad(integrand, a, b, epsabs=1e-12)[0] for a, b in pairwise(breaks))
    model = level_model(pf.Gaussian(0.6274), Q.uniform(8, 1, 0.5), pf.AWGN(eta))
    assert pf.fisher(model, ONE, {"level": level}).matrix.iloc[0, 0] == pytest.approx(
        expected, rel=1e-6
    )


def assert_information_is_the_variance_of_the_score(model, at, count=40_000):
    data = pf.simulate(model, {"sensor": range(count)}, at, seed=0)
    chain = problem_of(model, data).chains[0]
    theta = np.array([[at[name] for name in model.free]])
    slope = chain.pointwise(chain.inputs.values(theta, chain.events), chain.events.rows).score
    score = np.einsum("ak,kai->ik", slope, chain.inputs.jacobian(theta, chain.events))
    products = score[:, None] * score
    assert (np.abs(score.mean(axis=1)) < 4.5 * score.std(axis=1) / np.sqrt(count)).all()
    gap = np.abs(pf.fisher(model, ONE, at).matrix.to_numpy() - products.mean(axis=-1))
    assert (gap < 4.5 * products.std(axis=-1) / np.sqrt(count)).all()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "quantizer",
    [
        None,
        Q.uniform(4, 1, 0),
        Q.uniform(64, 0.1, -2),
        Q.table([0.2, 1, 2.5], [-1, 0, 2, 6]),
        Q.round(0.7),
        Q.clip(0.5, 2),
    ],
    ids=repr,
)
def test_information_is_the_variance_of_the_score(quantizer, noisy):
    at = {"level": 1.3, "sigma": 0.8} | ({"eta": 0.4} if noisy else {})
    free = {name: pf.Free() for name in at}
    model = pf.Model(
        "level", free, pf.Gaussian("sigma"), quantizer, pf.AWGN("eta") if noisy else None
    )
    assert_information_is_the_variance_of_the_score(model, at)


def test_nist_certified_standard_deviations():
    for name, model, data, rows in nist_problems():
        if name != "Lanczos1":
            errors = pf.fisher(model, data, at=rows["certified"]).standard_errors
            assert errors == pytest.approx(dict(rows["certified_sd"]), rel=1e-4, abs=0), name


def test_shares_say_what_a_sensor_is_worth(bell, readings):
    sensors = readings[["x", "y"]].assign(scale=1.0)
    model = bell.replace(noise=pf.Gaussian("scale"), quantizer=None, channel=None)
    information = pf.fisher(model, sensors, TRUTH)
    np.testing.assert_allclose(information.shares.sum(), 1)
    sensors.loc[1, "scale"] = (1 + 1e-6) ** -0.5
    gain = 1 - pf.fisher(model, sensors, TRUTH).location_bound / information.location_bound
    assert gain / 1e-6 == pytest.approx(information.shares.loc[1, "location"], rel=1e-4)


def test_the_budget_has_the_bounds_of_the_shorter_chains(bell, readings):
    information = pf.fisher(bell, readings, TRUTH)
    for stage, model in [
        ("raw", bell.replace(quantizer=None, channel=None)),
        ("quantized", bell.replace(channel=None)),
    ]:
        bound = pf.fisher(model, readings[["x", "y"]], TRUTH).location_bound
        assert information.budget.loc[stage, "location"] ** 2 == pytest.approx(bound)
    assert "a better link" in information.advice


def test_the_map_has_the_bound_at_each_position(bell, readings):
    table = pf.fisher(bell, readings, TRUTH).location_map(((0, 8), (2, 6)), size=21)
    expected = pf.fisher(bell, readings, {"peak": 8, "xc": 2, "yc": 6}).location_bound
    assert table.loc[6.0, 2.0] ** 2 == pytest.approx(expected, rel=1e-5)


def test_interpolation_holds_where_sensors_saturate():
    model = level_model(pf.Gaussian("sigma"), Q.uniform(8, 8, 0), pf.AWGN(0.75), sigma=pf.Free())
    readings = problem_of(model, ONE, readings=False).chains[0].pointwise
    values, rows = np.array([np.linspace(-2, 9, 3001), np.full(3001, 0.6)]), np.zeros(3001, int)
    found, exact = (
        route(readings, values, rows)[0, 0] for route in (interpolated_information, row_information)
    )
    assert not np.array_equal(found, exact)
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-8)


def test_an_undetermined_parameter_has_an_infinite_bound(bell):
    information = pf.fisher(bell, LINE, TRUTH | {"yc": 2})
    assert information.standard_errors["peak"] == information.standard_errors["yc"] == np.inf
    reduced = pf.fisher(bell.replace(parameters={"yc": 2}), LINE, {"peak": 8, "xc": 4})
    assert information.standard_errors["xc"] == pytest.approx(reduced.standard_errors["xc"])
    assert codes(information) == ["not_identifiable"]
    assert information.to_dict()["standard_errors"]["yc"] is None
    assert "add sensors" in str(information)


def test_censoring_has_its_closed_form():
    a = (0.5 - 1.3) / 0.8
    expected = (
        stats.norm.sf(a) + a * stats.norm.pdf(a) + stats.norm.pdf(a) ** 2 / stats.norm.cdf(a)
    ) / 0.64
    found = pf.fisher(level_model(pf.Gaussian(0.8), Q.clip(0.5)), ONE, {"level": 1.3})
    assert found.matrix.iloc[0, 0] == pytest.approx(expected, rel=1e-9)


def test_other_observations_are_refused():
    with pm.Model() as model:
        level = pm.Flat("level")
        pf.SensorChain("z", level, pf.Gaussian(1), observed=[1.0])
        pm.Normal("other", level, observed=1.0)
    with pytest.raises(pf.PfieldError, match="other is observed"):
        pf.fisher(model, at={"level": 0})
