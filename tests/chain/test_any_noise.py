import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pfield as pf
from pfield.chain.any_noise import NAMED
from pfield.chain.numeric import NumericChain
from pfield.chain.quadrature import log_above, log_below
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import evaluate
from tests.chain.test_estimated_thresholds import wine, wine_model
from tests.chain.workflow import check_every_method
from tests.support import TRUTH, level_model, scattered

GAMMA = pf.Distribution(pm.Gamma, mu="field", sigma="0.2 * field")
IN_SCIPY = {
    "Beta": ({"alpha": 2, "beta": 3.5}, stats.beta(2, 3.5)),
    "Cauchy": ({"alpha": -1, "beta": 2}, stats.cauchy(-1, 2)),
    "ChiSquared": ({"nu": 3}, stats.chi2(3)),
    "ExGaussian": ({"mu": 1, "sigma": 2, "nu": 3}, stats.exponnorm(1.5, 1, 2)),
    "Exponential": ({"lam": 2}, stats.expon(0, 0.5)),
    "Gamma": ({"mu": 3, "sigma": 0.6}, stats.gamma(25, scale=0.12)),
    "Gumbel": ({"mu": 1, "beta": 2}, stats.gumbel_r(1, 2)),
    "HalfCauchy": ({"beta": 2}, stats.halfcauchy(0, 2)),
    "HalfNormal": ({"sigma": 2}, stats.halfnorm(0, 2)),
    "InverseGamma": ({"alpha": 3, "beta": 2}, stats.invgamma(3, scale=2)),
    "Kumaraswamy": ({"a": 1, "b": 3}, stats.beta(1, 3)),
    "Laplace": ({"mu": 1, "b": 2}, stats.laplace(1, 2)),
    "Logistic": ({"mu": 1, "s": 2}, stats.logistic(1, 2)),
    "LogNormal": ({"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
    "Moyal": ({"mu": 1, "sigma": 2}, stats.moyal(1, 2)),
    "Normal": ({"mu": 1, "sigma": 2}, stats.norm(1, 2)),
    "Pareto": ({"alpha": 3, "m": 2}, stats.pareto(3, scale=2)),
    "StudentT": ({"nu": 4, "mu": 1, "sigma": 2}, stats.t(4, 1, 2)),
    "Triangular": ({"lower": 0, "c": 1, "upper": 4}, stats.triang(0.25, 0, 4)),
    "Uniform": ({"lower": 0, "upper": 4}, stats.uniform(0, 4)),
    "Wald": ({"mu": 2, "lam": 3}, stats.invgauss(2 / 3, scale=3)),
    "Weibull": ({"alpha": 1.5, "beta": 2}, stats.weibull_min(1.5, scale=2)),
    "Bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "Binomial": ({"n": 200, "p": 0.3}, stats.binom(200, 0.3)),
    "DiscreteWeibull": ({"q": 0.7, "beta": 1}, stats.geom(0.3, -1)),
    "Geometric": ({"p": 0.3}, stats.geom(0.3)),
    "NegativeBinomial": ({"mu": 6, "alpha": 3}, stats.nbinom(3, 1 / 3)),
    "Poisson": ({"mu": 40}, stats.poisson(40)),
    "ZeroInflatedBinomial": ({"psi": 1, "n": 200, "p": 0.3}, stats.binom(200, 0.3)),
    "ZeroInflatedNegativeBinomial": ({"psi": 1, "mu": 6, "alpha": 3}, stats.nbinom(3, 1 / 3)),
    "ZeroInflatedPoisson": ({"psi": 1, "mu": 40}, stats.poisson(40)),
}


def custom_normal(**functions):
    def logp(value, mu, sigma):
        return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma * np.sqrt(2 * np.pi))

    return pf.Distribution(pm.CustomDist, mu="field", sigma=2, logp=logp, **functions)


def naive_logcdf(value, mu, sigma):
    return pt.log(0.5 + 0.5 * pt.erf((value - mu) / sigma / np.sqrt(2)))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_each_named_distribution_has_scipys_tails_and_draws(name):
    arguments, theirs = IN_SCIPY[name]
    stages = pf.SensorChain.dist(0.0, pf.Distribution(name, **arguments)).owner.op.stages
    settings = {f"noise.{key}": np.float64(value) for key, value in arguments.items()}
    is_count, is_bounded = stages.noise.is_count, np.isfinite(theirs.support()[1])
    shares = np.array([0.3, 1e-4, 5e-8] + ([] if is_bounded else [1e-15 if is_count else 1e-30]))
    chain = NumericChain(stages, settings | {"field": 0 * shares})
    # SciPy cannot invert the upper tail of the Moyal distribution so far out.
    low, high = theirs.ppf(shares), theirs.isf(np.maximum(shares, 1e-15 * (name == "Moyal")))
    assert chain.run(log_below, low + is_count)[0] == pytest.approx(theirs.logcdf(low), abs=1e-8)
    assert chain.run(log_above, high + is_count)[0] == pytest.approx(theirs.logsf(high), abs=1e-8)
    drawn, edge = (
        NumericChain(stages, settings | {"field": np.zeros(3000)}).draw(0),
        theirs.ppf(0.6),
    )
    assert stats.binomtest((drawn <= edge).sum(), 3000, theirs.cdf(edge)).pvalue > 1e-5


def test_the_wine_ratings_give_the_ordered_logit_of_r():
    fit = pf.fit(wine_model(pf.Distribution(pm.Logistic, mu="field", s=1)), wine())
    expected = [-1.34438, 1.25081, 3.46689, 5.00640, 2.50310, 1.52780]
    assert fit.loglik == pytest.approx(-86.49192, abs=1e-5)
    assert [*fit.estimates.values()] == pytest.approx(expected, abs=2e-5)


def test_cells_of_a_gamma_noise_and_their_derivatives_hold_in_both_tails():
    noise = pf.Distribution(pm.Gamma, mu="field", sigma="share * field")
    model = level_model(noise, pf.Quantizer.round(1), share=pf.Free(0))
    readings = np.array([1.0, 8, 9, 10, 10, 11, 13, 60])

    def loglik(level, share):
        theirs = stats.gamma(share**-2, scale=level * share**2)
        edges = readings + np.c_[[-0.5, 0.5]]
        cells = np.where(
            readings < level, np.diff(theirs.cdf(edges), axis=0), -np.diff(theirs.sf(edges), axis=0)
        )
        return np.log(cells).sum()

    at = {"level": 10, "share": 0.1}
    assert pf.loglik(model, {"reading": readings}, at) == pytest.approx(loglik(**at), rel=1e-11)
    fit = pf.fit(model, {"reading": readings})
    best, steps = np.array([*fit.estimates.values()]), np.diag([1e-2, 1e-3])
    hessian = [
        [
            sum(i * j * loglik(*best + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    slope = [(loglik(*best + a) - loglik(*best - a)) / 2 for a in steps]
    assert slope == pytest.approx([0, 0], abs=1e-6)
    likelihood = problem_of(model, {"reading": readings}).chains[0].likelihood
    found = likelihood.quadratic_model(best[None], np.zeros(1, int)).information[0]
    assert found == pytest.approx(-np.array(hessian), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("level", [-80, 0.3, 80])
def test_a_custom_logcdf_that_loses_both_tails_still_gives_exact_cells(level):
    quantizer, data = pf.Quantizer.uniform(4, 1, 0), {"reading": [0, 1, 2, 3]}
    ours, exact = (
        level_model(n, quantizer) for n in (custom_normal(logcdf=naive_logcdf), pf.Gaussian(2))
    )
    at = {"level": level}
    assert pf.loglik(ours, data, at) == pytest.approx(pf.loglik(exact, data, at), rel=1e-10)


def test_a_distribution_with_no_generator_is_drawn_through_its_logcdf():
    drawn = pf.simulate(
        level_model(custom_normal(logcdf=naive_logcdf)), {"x": np.zeros(500)}, {"level": 1e6}, 0
    )
    assert stats.kstest(drawn.reading, stats.norm(1e6, 2).cdf).pvalue > 1e-4


def test_a_density_alone_serves_exact_readings():
    model, theirs = (
        level_model(pf.Distribution(pm.SkewNormal, mu="field", sigma=2, alpha=3)),
        stats.skewnorm,
    )
    readings = theirs.rvs(3, 1, 2, 50, random_state=0)
    fit = pf.fit(model, {"reading": readings})
    fitted = theirs(3, fit.estimates["level"], 2)
    assert fit.loglik == pytest.approx(fitted.logpdf(readings).sum(), rel=1e-10)
    assert fit.residuals.to_numpy() == pytest.approx(stats.norm.ppf(fitted.cdf(readings)), abs=1e-6)
    each = integrate.quad(
        lambda z: ((fitted.logpdf(z + 1e-5) - fitted.logpdf(z - 1e-5)) / 2e-5) ** 2 * fitted.pdf(z),
        -5,
        15,
    )[0]
    assert pf.fisher(fit).matrix.iloc[0, 0] == pytest.approx(50 * each, rel=1e-5)


@pytest.mark.parametrize(
    "noise",
    [pf.Distribution(pm.Poisson, mu="exp(field)"), pf.Distribution(pm.Bernoulli, logit_p="field")],
)
def test_a_link_function_gives_the_generalised_linear_model(noise):
    model = pf.Model("a + b * x", {"a": pf.Free(), "b": pf.Free()}, noise)
    is_poisson, x = "mu" in noise.settings(), np.linspace(-1, 1, 200)
    data = pf.simulate(model, {"x": x}, {"a": 6 if is_poisson else 0.5, "b": 2}, seed=0)
    fit, design = pf.fit(model, data), np.array([x**0, x])
    mean = np.exp(fit.fitted.to_numpy())
    mean, variance = (mean, mean) if is_poisson else (mean / (1 + mean), mean / (1 + mean) ** 2)
    information = design * variance @ design.T
    assert np.linalg.solve(information, design @ (data.reading - mean)) == pytest.approx(
        [0, 0], abs=1e-5
    )
    assert pf.fisher(fit).matrix.to_numpy() == pytest.approx(information, rel=1e-6)
    assert not fit.warnings


def test_a_shared_error_moves_the_field_inside_the_arguments():
    effect = pf.Correlation("group", by="sensor", sigma=0.3)
    data, readings = {"sensor": ["a"] * 3}, [4.0, 5.5, 4.6]

    def joint(error):
        rows = stats.gamma.pdf(readings, 25, scale=4 * np.exp(error) / 25)
        return stats.norm.pdf(error, 0, 0.3) * rows.prod()

    found = pf.loglik(
        level_model(GAMMA).replace(correlation=[effect]), data | {"reading": readings}, {"level": 4}
    )
    assert found == pytest.approx(np.log(integrate.quad(joint, -3, 3)[0]), abs=1e-3)


def test_a_distribution_goes_with_truncation_and_with_a_column_called_field():
    model, theirs = level_model(GAMMA).replace(truncation=(6, None)), stats.gamma(25, scale=0.2)
    data = pd.DataFrame({"reading": [6.5, 7.0], "field": 99.0})
    expected = (theirs.logpdf(data.reading) - theirs.logsf(6)).sum()
    assert pf.loglik(model, data, {"level": 5}) == pytest.approx(expected, rel=1e-11)


def test_a_pymc_model_gives_the_field_as_a_tensor_or_by_name():
    with pm.Model() as model:
        level = pm.HalfFlat("level")
        noise = pf.Distribution(pm.Gamma, mu="field", sigma=0.2 * level)
        pf.SensorChain("reading", level, noise, observed=[4.0, 5.0, 6.0])
    assert pf.fit(model).estimates["level"] == pytest.approx(5, rel=1e-6)


def test_a_model_file_names_the_distribution(tmp_path):
    level_model(GAMMA).save(path := tmp_path / "model.toml")
    loaded = pf.load_model(path, {"noise.sigma": 1.5})
    assert repr(loaded.noise) == "distribution(name='Gamma', mu='field', sigma=1.5)"
    with pytest.raises(pf.PfieldError, match=r"noise\.name"):
        pf.load_model(path, {"noise.name": "CustomDist"})
    with pytest.raises(pf.PfieldError, match="cannot go in a file"):
        level_model(custom_normal()).save(tmp_path / "other.toml")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: level_model(custom_normal(), pf.Quantizer.round(1)), "no logcdf.*quantizer"),
        (lambda: pf.simulate(level_model(custom_normal()), {"x": [0]}, {"level": 0}), "random="),
        (lambda: pf.Distribution(pm.CustomDist, mu="field"), "no logp"),
        (lambda: pf.Distribution(pm.Gamma, mean="field", sigma=1), "argument of the Gamma"),
        (lambda: pf.Distribution(pm.Gamma, mu="field"), "cannot be built"),
        (lambda: pf.Distribution(pm.Dirichlet, a="field"), "cannot be built|of one number"),
        (lambda: pf.Distribution(pm.Logistic, mu="field", s=-1), "noise.s must be positive"),
        (
            lambda: level_model(pf.Distribution(pm.Logistic, mu=0, s=1)),
            "no argument.*uses the field",
        ),
    ],
)
def test_what_is_lacking_is_named(declare, message):
    with pytest.raises(pf.PfieldError, match=message):
        declare()


ROUNDED = pf.Quantizer.uniform(4, 1, 0)
CELLS = np.diff(stats.norm.cdf([-np.inf, 0.5, 1.5, 2.5, np.inf], 1.2, 0.7))


@pytest.mark.parametrize(
    ("stages", "expected"),
    [
        ((), lambda z: stats.norm.cdf(z, 1.2, 0.7)),
        ((ROUNDED,), lambda z: CELLS @ (np.c_[:4] <= z)),
        (
            (pf.Quantizer.clip(0, 3),),
            lambda z: np.where(z < 3, stats.norm.cdf(z, 1.2, 0.7), 1) * (z >= 0),
        ),
        ((ROUNDED, pf.AWGN(0.3)), lambda z: CELLS @ stats.norm.cdf(z, np.c_[:4], 0.3)),
        ((None, pf.AWGN(0.3)), lambda z: stats.norm.cdf(z, 1.2, np.hypot(0.7, 0.3))),
        ((ROUNDED, pf.TransitionMatrix(np.eye(4)[::-1])), lambda z: CELLS[::-1] @ (np.c_[:4] <= z)),
        ((None, None, (0, 3)), lambda z: stats.truncnorm.cdf(z, -1.2 / 0.7, 1.8 / 0.7, 1.2, 0.7)),
    ],
)
def test_sensor_chain_has_a_logcdf(stages, expected):
    values, chain = (
        np.array([-0.2, 0, 0.7, 1, 2.9, 3, 5]),
        pf.SensorChain.dist(1.2, pf.Gaussian(0.7), *stages),
    )
    assert np.exp(evaluate([pm.logcdf(chain, values)])[0]) == pytest.approx(expected(values))


@pytest.mark.slow
def test_every_method_takes_a_distribution(tmp_path):
    free = {name: pf.Free(0, 20) for name in TRUTH}
    field = "1 + peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
    model = pf.Model(field, free, GAMMA, pf.Quantizer.round(0.5))
    check_every_method(model, pf.simulate(model, scattered(60, 0), TRUTH, seed=0), tmp_path)


def test_the_noise_is_unrelated_to_sensors_that_were_placed_with_the_same_seed():
    model = level_model(pf.Distribution(pm.Logistic, mu="field", s=1))
    data = pf.simulate(model, scattered(200, 0), {"level": 0}, seed=0)
    assert data.corr().reading[["x", "y"]].abs().max() < 0.3
