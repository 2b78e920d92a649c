"""Noise that is not Gaussian, against mpmath and SciPy."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pfield as pf
from pfield.engine.problem.problem import problem_of
from tests.chain.test_distribution import draw, logp
from tests.inference.estimation.test_fisher import (
    ONE,
    assert_information_is_the_variance_of_the_score,
)
from tests.support import level_model

Q = pf.Quantizer
# Each kind with its settings, and SciPy's distribution for a field.
KINDS = {
    "t": (pf.StudentT, {"sigma": 0.8, "nu": 3.5}, lambda g, sigma, nu: stats.t(nu, g, sigma)),
    "lognormal": (pf.LogNormal, {"sigma": 0.6}, lambda g, sigma: stats.lognorm(sigma, scale=g)),
    "poisson": (pf.Poisson, {}, lambda g: stats.poisson(g)),
    "nb": (
        pf.NegativeBinomial,
        {"alpha": 2.5},
        lambda g, alpha: stats.nbinom(alpha, alpha / (alpha + g)),
    ),
}


def estimated(kind, quantizer=None, channel=None, **more):
    noise, settings, _ = KINDS[kind]
    free = {name: pf.Free() for name in (*settings, *more)}
    return level_model(noise(*settings), quantizer, channel, **free), {
        "level": 3.2
    } | settings | more


def exact_interval(kind, lower, upper, g, *settings):
    if kind == "lognormal":
        a, b = (
            mpmath.log(edge / g) / settings[0] if edge > 0 else -mpmath.inf
            for edge in (lower, upper)
        )
        return mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)
    if kind == "t":
        sigma, nu = settings

        def above(y):
            tail = mpmath.betainc(nu / 2, 0.5, 0, nu / (nu + y**2), regularized=True) / 2
            return tail if y > 0 else 1 - tail

        return above((lower - g) / sigma) - above((upper - g) / sigma)

    def mass(k):
        if kind == "poisson":
            return g**k * mpmath.exp(-g) / mpmath.factorial(k)
        [alpha] = settings
        return (
            mpmath.binomial(k + alpha - 1, k)
            * (g / (g + alpha)) ** k
            * (alpha / (g + alpha)) ** alpha
        )

    if upper == np.inf and g > lower / 2:
        return 1 - mpmath.fsum(mass(k) for k in range(int(np.ceil(lower))))
    return mpmath.fsum(
        mass(k)
        for k in range(
            int(np.ceil(max(lower, 0))),
            int(np.ceil(min(upper, lower + 200 if lower > 0 else np.inf))),
        )
    )


EDGES = [-np.inf, 1.0, 3.0, 3.001, 7.5, 400.0, np.inf]


@pytest.mark.parametrize("field", [0.02, 3.0, 6.0, 2000.0])
@pytest.mark.parametrize("kind", KINDS)
def test_cells_and_two_derivatives_in_every_input(kind, field):
    edges = EDGES if kind in ("t", "lognormal") else [-np.inf, 1.0, 3.0, 3.001, 7.5, 150.0, np.inf]
    model, at = estimated(kind, Q.table(edges[1:-1]))
    readings = problem_of(model, {"reading": range(6)}).chains[0].pointwise
    point = [field, *list(at.values())[1:]]
    with np.errstate(all="ignore"):
        value, slope, curvature = readings(
            np.repeat(np.array(point)[:, None], 6, axis=1), np.arange(6)
        )
    unit = np.eye(len(point), dtype=int)
    with mpmath.workdps(50):
        for cell in range(6):

            def exact(*inputs, cell=cell):
                return mpmath.log(exact_interval(kind, edges[cell], edges[cell + 1], *inputs))

            def derivative(order, exact=exact):
                return float(
                    mpmath.diff(
                        exact,
                        [mpmath.mpf(v) for v in point],
                        tuple(map(int, order)),
                        h=mpmath.mpf(10) ** -12,
                    )
                )

            assert value[cell] == pytest.approx(derivative(0 * unit[0]), rel=1e-9, abs=1e-11)
            assert slope[:, cell] == pytest.approx(
                [derivative(a) for a in unit], rel=1e-6, abs=1e-8
            )
            np.testing.assert_allclose(
                curvature[..., cell],
                [[derivative(a + b) for b in unit] for a in unit],
                rtol=1e-4,
                atol=1e-5,
            )


def test_tails_beyond_the_smallest_float():
    with mpmath.workdps(50):
        cases = [
            (pf.Poisson(), 0.5, 300, mpmath.gammainc(300, 0, 0.5, regularized=True)),
            (
                pf.NegativeBinomial(2.5),
                0.5,
                900,
                mpmath.betainc(900, 2.5, 0, mpmath.mpf(1) / 6, regularized=True),
            ),
            (
                pf.StudentT(1, 500),
                0.0,
                300,
                mpmath.betainc(250, 0.5, 0, mpmath.mpf(500) / 90_500, regularized=True) / 2,
            ),
        ]
        for noise, field, threshold, exact in cases:
            assert logp([1], field, noise, Q.table([threshold])) == pytest.approx(
                [float(mpmath.log(exact))], rel=1e-12
            )


@pytest.mark.parametrize("kind", KINDS)
def test_density_and_generator_are_scipys(kind):
    noise, settings, theirs = KINDS[kind]
    theirs, drawn = theirs(3.2, **settings), draw(20_000, 3.2, noise(**settings))
    density = theirs.logpmf if noise.is_count else theirs.logpdf
    assert logp(drawn[:50], 3.2, noise(**settings)) == pytest.approx(density(drawn[:50]))
    below = (
        theirs.cdf(drawn - 1) + np.random.default_rng(0).random(len(drawn)) * theirs.pmf(drawn)
        if noise.is_count
        else theirs.cdf(drawn)
    )
    assert stats.kstest(below, "uniform").pvalue > 1e-3


CHAINS = {
    "plain": (None, None, {}),
    "uniform": (Q.uniform(8, 1, 0), None, {}),
    "round": (Q.round(2), None, {}),
    "clip": (Q.clip(2, 5), None, {}),
    "uniform, awgn": (Q.uniform(8, 1, 0), pf.AWGN("eta"), {"eta": 0.3}),
    "round, awgn": (Q.round(2), pf.AWGN(0.8), {}),
    "bits": (Q.uniform(8, 1, 0), pf.BinarySymmetric("rate", "gray"), {"rate": 0.05}),
    "matrix": (
        Q.table([2, 4]),
        pf.TransitionMatrix([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.1, 0.9]]),
        {},
    ),
}
COMBINATIONS = [
    pytest.param(kind, chain, marks=[pytest.mark.slow] * ((kind, chain) == ("t", "round, awgn")))
    for kind in KINDS
    for chain in CHAINS
    if not (chain == "clip" and KINDS[kind][0].is_count)
]


@pytest.mark.parametrize(("kind", "chain"), COMBINATIONS)
def test_information_and_residuals_need_no_special_case(kind, chain):
    model, at = estimated(kind, *CHAINS[chain][:2], **CHAINS[chain][2])
    assert_information_is_the_variance_of_the_score(model, at, count=10_000)
    known = model.replace(parameters={name: value for name, value in at.items() if name != "level"})
    fit = pf.fit(
        known, pf.simulate(model, {"sensor": range(600)}, at, seed=1), start={"level": 3}, starts=1
    )
    assert fit.estimates["level"] == pytest.approx(3.2, abs=4 * fit.standard_errors["level"])
    assert stats.kstest(fit.residuals, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (pf.Poisson(), lambda g: 1 / g),
        (pf.NegativeBinomial(2.5), lambda g: 1 / (g + g**2 / 2.5)),
        (pf.LogNormal(0.6), lambda g: 1 / (0.6 * g) ** 2),
        (pf.StudentT(0.8, 1.5), lambda g: 2.5 / 4.5 / 0.64),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
@pytest.mark.parametrize("level", [0.01, 3.2, 5e4])
def test_information_has_its_closed_form(noise, expected, level):
    assert pf.fisher(level_model(noise), ONE, {"level": level}).matrix.iloc[0, 0] == pytest.approx(
        expected(level), rel=1e-6
    )


def test_fine_rounding_of_a_heavy_tail_keeps_all_information():
    model = level_model(pf.StudentT("s", 2), Q.round(1e-3), s=pf.Free())
    np.testing.assert_allclose(
        np.diag(pf.fisher(model, ONE, {"level": 0, "s": 1}).matrix), [3 / 5, 4 / 5], rtol=1e-6
    )


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
@pytest.mark.parametrize("kind", KINDS)
def test_fits_agree_with_scipy(kind, algorithm):
    thresholds = np.array([1.5, 2.5, 3.5, 5.5])
    model, at = estimated(kind, Q.table(thresholds), pf.AWGN(0.3))
    data = pf.simulate(model, {"sensor": range(300)}, at, seed=2)
    weight = stats.norm.pdf(data[["reading"]], np.arange(5), 0.3)

    def cost(theta):
        return -np.log(
            weight @ np.diff([0, *KINDS[kind][2](*np.abs(theta)).cdf(thresholds), 1])
        ).sum()

    best = optimize.minimize(
        cost, list(at.values()), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )
    fit = pf.fit(model, data, algorithm=algorithm, starts=2)
    assert list(fit.estimates.values()) == pytest.approx(np.abs(best.x), rel=1e-4)
    assert np.diff(fit.iterates["objective"]).min() > -1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_pymc_compiles_the_density_its_gradient_and_the_generator(kind):
    noise, settings, _ = KINDS[kind]
    model, at = estimated(kind, Q.uniform(4, 2, 0), pf.BinarySymmetric(0.1))
    inputs = [pt.dscalar() for _ in at]
    chain = pf.SensorChain.dist(
        inputs[0], noise(*inputs[1:]), model.quantizer, model.channel, shape=(3,)
    )
    total = pm.logp(chain, np.array([0.0, 2.0, 6.0])).sum()
    value, *slopes = pytensor.function(inputs, [total, *pt.grad(total, inputs)])(*at.values())
    data = {"reading": [0, 2, 6]}
    assert value == pytest.approx(pf.loglik(model, data, at))
    differences = [
        (pf.loglik(model, data, at | {n: v + 1e-5}) - pf.loglik(model, data, at | {n: v - 1e-5}))
        / 2e-5
        for n, v in at.items()
    ]
    assert slopes == pytest.approx(differences, rel=1e-5)
    drawn = pm.draw(
        pf.SensorChain.dist(3.2, noise(**settings), model.quantizer, model.channel, shape=(200,)),
        random_seed=0,
    )
    assert set(drawn) == {0, 2, 4, 6}


@pytest.mark.parametrize(
    ("chain", "reading", "message"),
    [
        ((pf.Poisson(), Q.clip(upper=9)), 1, "poisson noise does not go with a clip quantizer"),
        ((pf.StudentT(1, 4), None, pf.AWGN(1)), 1, "student_t noise through an awgn channel"),
        ((pf.Poisson(),), 2.5, "row 0: the reading 2.5 is not a count"),
        ((pf.Poisson(),), -1, "row 0: the reading -1 is not a count"),
        ((pf.LogNormal(1),), 0, "row 0: the reading 0 is impossible under lognormal.*clip"),
        ((pf.LogNormal(pf.SNR(3)),), 1, "is an SNR"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(chain, reading, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(level_model(*chain), {"reading": [reading]})


def test_a_negative_field_has_no_counts():
    with pytest.raises(pf.PfieldError, match=r"field is -1\. It must be zero or positive"):
        pf.simulate(level_model(pf.Poisson()), ONE, {"level": -1})
    assert pf.loglik(level_model(pf.Poisson()), {"reading": [0]}, {"level": 0}) == pytest.approx(0)
