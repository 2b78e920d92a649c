"""A MAP estimate under every continuous prior, against SciPy's densities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import optimize, special, stats

import pfield as pf
from tests.support import codes

READINGS, GRID = np.array([1.0, 2.0, 1.5]), np.linspace(-4, 5, 181)
# PyMC's name and arguments, and the same distribution in SciPy.
PRIORS = {
    "Rice": ({"nu": 2, "sigma": 0.5}, stats.rice(4, scale=0.5)),
    "VonMises": ({"mu": 0, "kappa": 2}, stats.vonmises(2)),
    "Laplace": ({"mu": 1.4, "b": 0.5}, stats.laplace(1.4, 0.5)),
    "Triangular": ({"lower": 1, "c": 1.45, "upper": 2}, stats.triang(0.45, 1, 1)),
    "AsymmetricLaplace": ({"kappa": 2, "mu": 1.4, "b": 1}, stats.laplace_asymmetric(2, 1.4)),
    "ExGaussian": ({"mu": 0, "sigma": 1, "nu": 2}, stats.exponnorm(2)),
    "SkewNormal": ({"alpha": 2, "mu": 0, "sigma": 1}, stats.skewnorm(2)),
    "SkewStudentT": ({"a": 2, "b": 3}, stats.jf_skew_t(2, 3)),
    "Moyal": ({"mu": 0, "sigma": 1}, stats.moyal()),
    "Gumbel": ({"mu": 0, "beta": 1}, stats.gumbel_r()),
    "Wald": ({"mu": 1, "lam": 2}, stats.invgauss(0.5, scale=2)),
    "Weibull": ({"alpha": 2, "beta": 1}, stats.weibull_min(2)),
    "InverseGamma": ({"alpha": 3, "beta": 2}, stats.invgamma(3, scale=2)),
}


def map_fit(prior):
    model = pf.Model("level", {"level": pf.Free(prior=prior)}, pf.Gaussian(1))
    return pf.fit(model, {"reading": READINGS}, method="map")


def mode_under(log_prior):
    def cost(level):
        return ((READINGS - level) ** 2).sum() / 2 - log_prior(level)

    inner = (1.01, 1.99) if np.isinf(cost(0.1)) else (0.1, 3)
    return optimize.minimize_scalar(cost, bounds=inner, options={"xatol": 1e-9}).x, cost


@pytest.mark.parametrize("name", PRIORS)
def test_the_map_estimate_is_scipys(name):
    arguments, same = PRIORS[name]
    fit = map_fit(getattr(pm, name).dist(**arguments))
    mode, cost = mode_under(same.logpdf)
    assert fit.estimates["level"] == pytest.approx(mode, abs=1e-6)
    assert codes(fit) == []
    if name == "Rice":
        curvature = (cost(mode + 1e-4) - 2 * cost(mode) + cost(mode - 1e-4)) / 1e-8
        assert fit.standard_errors["level"] == pytest.approx(curvature**-0.5, rel=1e-5)


@pytest.mark.parametrize("mean", [0, 0.2, 0.31, 1])
def test_a_tabulated_prior_has_its_exact_mode_and_the_curvature_of_its_curve(mean):
    density = stats.norm.pdf(GRID, mean, 0.7)
    fit = map_fit(pm.Interpolated.dist(GRID, density))
    mode, _ = mode_under(lambda level: np.log(np.interp(level, GRID, density)))
    assert fit.estimates["level"] == pytest.approx(mode, abs=1e-4)
    assert fit.standard_errors["level"] == pytest.approx((3 + 1 / 0.49) ** -0.5, rel=0.03)
    assert codes(fit) == []


def test_a_prior_with_no_derivatives_is_differenced():
    log_bessel = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(np.log(special.i0(x))))
    with pm.Model() as model:
        level = pm.Normal("level", 0, 1)
        pm.Potential("bessel", log_bessel(level))
        pf.SensorChain("reading", level, pf.Gaussian(1), observed=READINGS)
    mode, _ = mode_under(lambda x: np.log(special.i0(x)) - x**2 / 2)
    fit = pf.fit(model, method="map", starts=2)
    assert fit.estimates["level"] == pytest.approx(mode, abs=1e-5)
    assert fit.converged


def test_laplace_priors_give_the_lasso():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 5)) + rng.normal(size=(40, 1))
    reading = design @ [2, 0, -1, 0, 0] + rng.normal(size=40)
    weights = np.zeros(5)
    for j in np.tile(np.arange(5), 500):  # coordinate descent with soft thresholds
        pull = design[:, j] @ (reading - design @ weights + design[:, j] * weights[j])
        weights[j] = np.sign(pull) * max(abs(pull) - 10, 0) / (design[:, j] @ design[:, j])
    assert 0 < (weights == 0).sum() < 5

    free = {f"w{j}": pm.Laplace.dist(0, 0.1) for j in range(5)}
    model = pf.Model(" + ".join(f"w{j} * c{j}" for j in range(5)), free, pf.Gaussian(1))
    table = {f"c{j}": column for j, column in enumerate(design.T)} | {"reading": reading}
    fit = pf.fit(model, table, method="map")
    assert list(fit.estimates.values()) == pytest.approx(weights, abs=1e-6)
    assert fit.converged
