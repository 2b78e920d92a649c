import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pfield as pf
from pfield.evaluate import evaluate, graph_function
from tests.support import level_model, scipy_loglik

Q = pf.Quantizer
QUANTIZERS = {
    "uniform": Q.uniform(levels=4, step=1.0, first=0.0),
    "fine": Q.uniform(levels=200, step=0.05, first=-2.0),
    "table": Q.table([0.2, 1.0, 2.5], [-1.0, 0.5, 2.0, 6.0]),
    "round": Q.round(0.5),
    "clip": Q.clip(0.5, 2.0),
    "floor": Q.clip(lower=1.0),
    "none": None,
}


def logp(values, *chain):
    return evaluate([pm.logp(pf.SensorChain.dist(*chain), np.asarray(values, float))])[0]


def draw(count, field, *chain):
    table = pf.simulate(level_model(*chain), {"sensor": range(count)}, {"level": field}, seed=0)
    return table["reading"].to_numpy()


@pytest.mark.parametrize("name", QUANTIZERS)
def test_generator_follows_the_density_through_noise(name):
    chain = 1.3, pf.Gaussian(0.8), QUANTIZERS[name], pf.AWGN(0.3)
    grid = np.linspace(-6, 10, 8001)
    cdf = integrate.cumulative_simpson(np.exp(logp(grid, *chain)), x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-8)
    assert stats.kstest(draw(20_000, *chain), lambda z: np.interp(z, grid, cdf)).pvalue > 1e-3


@pytest.mark.parametrize("name", ["uniform", "fine", "table", "round"])
def test_generator_follows_the_probabilities_of_an_ideal_channel(name):
    chain = 1.3, pf.Gaussian(0.8), QUANTIZERS[name]
    points, counts = np.unique(draw(20_000, *chain), return_counts=True)
    expected = 20_000 * np.exp(logp(points, *chain))
    common = expected > 10
    pooled = [np.append(c[common], 20_000 - c[common].sum()) for c in (counts, expected)]
    assert stats.chisquare(*(c[pooled[1] > 1e-6] for c in pooled)).pvalue > 1e-3


def test_clip_has_point_masses_at_its_limits():
    chain = 1.3, pf.Gaussian(0.8), Q.clip(0.5, 2.0)
    normal = stats.norm(1.3, 0.8)
    expected = [normal.logcdf(0.5), normal.logcdf(0.5), normal.logpdf(1.0), normal.logsf(2.0)]
    assert logp([0.0, 0.5, 1.0, 2.0], *chain) == pytest.approx(expected)
    assert stats.binomtest((draw(5000, *chain) == 0.5).sum(), 5000, normal.cdf(0.5)).pvalue > 1e-3


@pytest.mark.parametrize("quantizer", [Q.uniform(3, 1, 0.5), Q.table([1, 2], [0.5, 1.5, 2.5])])
def test_a_cell_includes_its_lower_threshold(quantizer):
    assert draw(1, 1.0, pf.Gaussian(1e-300), quantizer) == [1.5]


@pytest.mark.parametrize("quantizer", [Q.round(0.1), Q.uniform(4001, 0.1, -200)])
@pytest.mark.parametrize(("sigma", "eta"), [(0.5, 0.5), (3.0, 0.02), (0.02, 3.0)])
def test_windows_lose_nothing_even_in_the_tails(quantizer, sigma, eta):
    field, readings = 1.23, np.array([1.0, -4.0, 60.0, -150.0])
    points = np.arange(-2000, 2001) / 10
    near = (np.abs(points - field) - 0.05) / sigma
    upper, lower = special.log_ndtr(-near), special.log_ndtr(-near - 0.1 / sigma)
    cells = upper + np.log(-np.expm1(lower - upper))
    expected = special.logsumexp(cells + stats.norm.logpdf(readings[:, None], points, eta), axis=1)
    assert logp(readings, field, pf.Gaussian(sigma), quantizer, pf.AWGN(eta)) == pytest.approx(
        expected, rel=1e-10
    )


def test_every_setting_can_differ_between_sensors():
    sigma = np.array([0.3, 1.0, 2.0])
    eta = np.array([0.5, 0.2, 1.0])
    shift = np.array([0.0, 0.4, -3])
    field, reading = np.array([1.0, 2.0, 3.0]), np.array([0.7, 3.1, 2.2])
    expected = [
        scipy_loglik(field[k] - shift[k], reading[k] - shift[k], sigma[k], eta[k]) for k in range(3)
    ]
    uniform = Q.uniform(8, 1, 0.5 + shift)
    for quantizer in (uniform, Q.table(uniform.thresholds, uniform.points)):
        assert logp(reading, field, pf.Gaussian(sigma), quantizer, pf.AWGN(eta)) == pytest.approx(
            expected
        )


def test_a_reading_that_is_no_point_has_no_probability():
    assert logp([0.4], 0.0, pf.Gaussian(1), Q.round(1)) == [-np.inf]


def test_it_works_inside_a_users_model():
    with pm.Model(coords={"sensor": range(8)}) as model:
        level, sigma = pm.Normal("level", 3, 1), pm.HalfNormal("sigma", 1)
        chain = pf.Gaussian(sigma), Q.uniform(8, 1, 0.5), pf.AWGN(0.1)
        pf.SensorChain("reading", level, *chain, observed=[3, 4, 3, 3, 2, 4, 3, 3], dims="sensor")
        prior = pm.sample_prior_predictive(400, random_seed=1)
        predicted = pm.sample_posterior_predictive(prior.prior, random_seed=2, progressbar=False)
    assert not model.potentials
    for readings in (prior.prior_predictive["reading"], predicted.posterior_predictive["reading"]):
        assert readings.shape == (1, 400, 8)
        assert np.corrcoef(readings.mean("sensor")[0], prior.prior["level"][0])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Gaussian(-1), "noise.sigma must be positive"),
        (lambda: pf.AWGN([1, 0]), "channel.eta must be positive"),
        (lambda: pf.Gaussian(True), "noise.sigma must be a number"),
        (lambda: Q.table([2, 1]), "quantizer.thresholds must increase"),
        (lambda: Q.table([1, 2], [0, 1]), "2 thresholds make 3 cells"),
        (lambda: Q.table([]), "at least 2"),
        (lambda: Q.uniform(2.5, 1, 0), "quantizer.levels must be a whole number"),
        (lambda: Q.uniform(10**9, 1, 0), "the limit is 65,536"),
        (lambda: Q.clip(2, 1), "must be below"),
        (lambda: Q.clip(), "needs quantizer.lower"),
        (lambda: pf.SensorChain.dist(0, 0.5), "noise must be like pf.Gaussian"),
        (lambda: pf.SensorChain.dist(0, pf.Gaussian("s")), "only in a pf.Model"),
        (lambda: pf.SensorChain("z", 0, pf.Gaussian(1), observed=[1, np.nan]), "at index 1"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(pf.PfieldError, match=message):
        make()


@pytest.mark.parametrize("noise", [pf.Gaussian(1), pf.LogNormal(0.5), pf.Poisson()], ids=repr)
def test_pymcs_own_gradient_is_right_at_a_threshold(noise):
    model = pf.Model("level", {"level": pf.Free()}, noise, pf.Quantizer.table([2, 3]))
    data = {"reading": [0, 1, 2, 2]}
    built = model.to_pymc(data)
    low, high = (pf.loglik(model, data, {"level": 3 + step}) for step in (-1e-5, 1e-5))
    [slope] = graph_function(built.value_vars, [built.dlogp()])(3.0)[0]
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-5)
