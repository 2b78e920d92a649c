"""The marginal likelihood with shared errors, against dense algebra and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import pfield as pf
from pfield.engine.likelihood.shared import covariance
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from tests.support import codes

C, F, Q = pf.Correlation, pf.Free, pf.Quantizer
TRUTH = {"a": 2.0, "b": 0.3, "s": 0.4, "tau": 0.6, "reach": 2.5}
FREE = {"a": F(), "b": F(), "s": F(), "tau": F(), "reach": F()}
GROUND = C("exponential", over=["x", "y"], sigma="tau", length="reach")
FIELD = "a * exp(b * x / 5)"


def table(count, seed=0):
    rng = np.random.default_rng(seed)
    x, y, time = rng.uniform(0, 10, (3, count))
    labels = {
        "sensor": rng.integers(count // 4 + 1, size=count),
        "batch": rng.integers(5, size=count),
    }
    return pd.DataFrame({"x": x, "y": y, "time": time, "hour": time.round(), **labels})


def mean(data, a, b, **_):
    return a * np.exp(b * data["x"].to_numpy() / 5)


def matern(data, over, nu, length):
    """From Bessel's function, and not from pfield's closed forms."""
    r = cdist(data[over], data[over]) / length
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    r = np.sqrt(2 * nu) * np.maximum(r, 1e-14)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def same(data, column):
    return np.equal.outer(*[data[column].to_numpy()] * 2)


def ground(data, tau, reach, **_):
    return tau**2 * matern(data, ["x", "y"], 0.5, reach)


def normal_loglik(data, at, shared=ground):
    matrix = shared(data, **at) + at["s"] ** 2 * np.eye(len(data))
    return stats.multivariate_normal.logpdf(data["reading"], mean(data, **at), matrix)


def differences(function, at, step=1e-4):
    point = np.array(list(at.values()))
    moved = [
        [dict(zip(at, point + d, strict=True)) for d in (e, -e)] for e in step * np.eye(len(at))
    ]
    return np.array([(function(up) - function(down)) / (2 * step) for up, down in moved])


def quadratic(model, data, at):
    found = Objective(problem_of(model, data))(np.array([list(at.values())]), np.zeros(1, int))
    return found.take(0)


def kernel_case(kind, nu):
    term = C(kind, over=["x", "y"], sigma="tau", length="reach")
    return [term], lambda d, tau, reach, **_: tau**2 * matern(d, ["x", "y"], nu, reach)


STRUCTURES = {
    "exponential": kernel_case("exponential", 0.5),
    "matern32": kernel_case("matern32", 1.5),
    "matern52": kernel_case("matern52", 2.5),
    "squared_exponential": kernel_case("squared_exponential", np.inf),
    "drift by sensor": (
        [C("exponential", over="time", by="sensor", sigma="tau", length="reach")],
        lambda d, tau, reach, **_: tau**2 * matern(d, ["time"], 0.5, reach) * same(d, "sensor"),
    ),
    "drift and random slope": (
        [
            C("exponential", over="hour", sigma="tau * (y > 2)", length="reach"),
            C("group", by="batch", sigma="tau * y / 9"),
        ],
        lambda d, tau, reach, **_: (
            tau**2 * matern(d, ["hour"], 0.5, reach) * np.outer(d["y"] > 2, d["y"] > 2)
            + np.outer(d["y"], d["y"]) * (tau / 9) ** 2 * same(d, "batch")
        ),
    ),
    "errors that follow the field": (
        [
            C("exponential", over="time", by="batch", sigma="tau * field / 3", length="reach"),
            C("group", by="batch", sigma="tau * abs(field - a)"),
        ],
        lambda d, a, b, tau, reach, **_: (
            tau**2
            * same(d, "batch")
            * (
                np.outer(*[mean(d, a, b) / 3] * 2) * matern(d, ["time"], 0.5, reach)
                + np.outer(*[mean(d, a, b) - a] * 2)
            )
        ),
    ),
    "random slope": (
        [C("group", by="batch", sigma="tau * y / reach")],
        lambda d, tau, reach, **_: np.outer(*[tau * d["y"] / reach] * 2) * same(d, "batch"),
    ),
    "crossed groups": (
        [C("group", by="sensor", sigma="tau"), C("group", by="batch", sigma="reach / 5")],
        lambda d, tau, reach, **_: tau**2 * same(d, "sensor") + (reach / 5) ** 2 * same(d, "batch"),
    ),
    "process and random slope": (
        [GROUND, C("group", by="batch", sigma="tau * y / 9")],
        lambda d, **at: (
            ground(d, **at) + np.outer(d["y"], d["y"]) * (at["tau"] / 9) ** 2 * same(d, "batch")
        ),
    ),
}


@pytest.mark.parametrize("count", [12, 150])
@pytest.mark.parametrize("name", STRUCTURES)
def test_gaussian_readings_are_multivariate_normal(name, count):
    terms, shared = STRUCTURES[name]
    model = pf.Model(FIELD, FREE, pf.Gaussian("s"), correlation=terms)
    data = pf.simulate(model, table(count), TRUTH, seed=0)
    assert pf.loglik(model, data, TRUTH) == pytest.approx(
        normal_loglik(data, TRUTH, shared), abs=1e-8
    )

    def gradient(at):
        return differences(lambda near: normal_loglik(data, near, shared), at)

    found = quadratic(model, data, TRUTH)
    np.testing.assert_allclose(found.gradient, gradient(TRUTH), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        found.information, -differences(gradient, TRUTH, 1e-3), rtol=1e-3, atol=2e-3
    )


def test_log_normal_readings_share_an_error_of_the_logarithm():
    model = pf.Model(FIELD, FREE, pf.LogNormal("s"), correlation=[GROUND])
    data = pf.simulate(model, table(40), TRUTH, seed=0)

    def exact(at):
        logs, matrix = np.log(data["reading"]), ground(data, **at) + at["s"] ** 2 * np.eye(40)
        return stats.multivariate_normal.logpdf(logs, np.log(mean(data, **at)), matrix) - logs.sum()

    found = quadratic(model, data, TRUTH)
    assert found.value == pytest.approx(exact(TRUTH), abs=1e-8)
    hessian = differences(lambda at: differences(exact, at), TRUTH, 1e-3)
    np.testing.assert_allclose(found.information, -hessian, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("quantizer", [Q.round(1), Q.table([2.5])], ids=repr)
def test_ten_quantized_readings_against_the_orthant_integral(quantizer, seed):
    at = TRUTH | {"reach": 8.0}
    model = pf.Model(FIELD, FREE, pf.Gaussian("s"), quantizer, correlation=[GROUND])
    data = pf.simulate(model, table(10, seed), at, seed=seed)
    z = data["reading"].to_numpy()
    lower, upper = (
        (z - 0.5, z + 0.5)
        if quantizer.kind == "round"
        else np.where(z, [[2.5], [99]], [[-99], [2.5]])
    )
    normal = stats.multivariate_normal(
        mean(data, **at),
        ground(data, **at) + 0.16 * np.eye(10),
        seed=0,
        abseps=0,
        releps=1e-3,
        maxpts=10**5,
    )
    assert pf.loglik(model, data, at) == pytest.approx(
        np.log(normal.cdf(upper, lower_limit=lower)), abs=0.03
    )


CHAINS = {
    "one bit": (pf.Gaussian("s"), Q.table([2.5]), None),
    "awgn": (pf.Gaussian("s"), Q.uniform(6, 1, 0), pf.AWGN(0.4)),
    "estimated awgn": (pf.Gaussian(0.4), Q.round(1), pf.AWGN("s")),
    "bit flips": (pf.Gaussian("s"), Q.uniform(8, 1, 0), pf.BinarySymmetric(0.02)),
    "censored": (pf.LogNormal("s"), Q.clip(2), None),
    "student": (pf.StudentT("s", 4), None, None),
    "rounded student": (pf.StudentT("s", 4), Q.round(1), None),
    "counts": (pf.NegativeBinomial("20 * s"), None, None),
    "one-bit counts": (pf.NegativeBinomial("20 * s"), Q.table([2.5]), None),
}


def grouped(name):
    free = {key: F() for key in ("a", "b", "s", "tau")}
    model = pf.Model(FIELD, free, *CHAINS[name], correlation=[C("group", by="batch", sigma="tau")])
    return model, {key: TRUTH[key] for key in free}


@pytest.mark.parametrize("name", CHAINS)
def test_a_group_effect_against_quadrature_under_every_chain(name):
    model, at = grouped(name)
    data = pf.simulate(model, table(40), at, seed=1)
    plain = model.replace(correlation=(), parameters={"tau": None})
    chain, errors = problem_of(plain, data).chains[0], np.linspace(-4, 4, 801)
    values = chain.independent.values(np.array([[at[key] for key in plain.free]]))
    values, shift = np.tile(values, len(errors)), np.repeat(errors, 40)
    values[0] = values[0] * np.exp(shift) if model.noise.is_multiplicative else values[0] + shift
    rows = chain.pointwise.loglik(values, np.tile(np.arange(40), len(errors))).reshape(-1, 40)
    groups = pd.DataFrame(rows.T).groupby(data["batch"]).sum()
    exact = special.logsumexp(
        groups + stats.norm.logpdf(errors, 0, at["tau"]), axis=1, b=0.01
    ).sum()
    found = quadratic(model, data, at)
    assert found.value == pytest.approx(exact, abs=0.1)
    expected = differences(lambda near: pf.loglik(model, data, near), at)
    np.testing.assert_allclose(found.gradient, expected, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.slow
def test_fit_errors_and_residuals_under_every_chain(name):
    model, at = grouped(name)
    if name == "one bit":  # one bit has no scale
        model = model.replace(parameters={"s": at.pop("s")})
    sensors = table(300).assign(batch=np.arange(300) // 6)
    data = pf.simulate(model, sensors, at, seed=2)
    fit = pf.fit(model, data, start=at, starts=1)
    assert fit.converged
    assert "approximation_unsettled" not in codes(fit)
    hessian = differences(lambda near: quadratic(model, data, near).gradient, fit.estimates, 1e-3)
    found = quadratic(model, data, fit.estimates).information
    errors = [np.sqrt(np.diag(np.linalg.inv(matrix))) for matrix in (found, -hessian)]
    np.testing.assert_allclose(*errors, rtol=0.01)
    assert stats.kstest(fit.residuals, "norm").pvalue > 0.01


@pytest.mark.parametrize("rate", [0.5, 30, 1e5])
def test_the_quadrature_follows_a_narrow_likelihood(rate):
    model = pf.Model(
        "a", {"a": rate}, pf.Poisson(), correlation=[C("group", by="sensor", sigma=0.8)]
    )
    data = pf.simulate(model, {"sensor": range(20)}, seed=0)
    u = np.linspace(-6, 6, 120_001)[:, None]
    terms = stats.poisson.logpmf(data["reading"], rate * np.exp(u)) + stats.norm.logpdf(u, 0, 0.8)
    assert pf.loglik(model, data) == pytest.approx(
        special.logsumexp(terms, axis=0, b=1e-4).sum(), abs=1e-4
    )


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.7, 1, 3])
@pytest.mark.parametrize("noise", ["student_t", "poisson"])
def test_the_quadrature_holds_from_a_wide_likelihood_to_a_narrow_one(noise, tau):
    kind, density = {
        "student_t": (pf.StudentT(1, nu=3), lambda z, a, u: stats.t.logpdf(z - a - u, 3)),
        "poisson": (pf.Poisson(), lambda z, a, u: stats.poisson.logpmf(z, a * np.exp(u))),
    }[noise]
    term = C("group", by="sensor", sigma="tau")
    model = pf.Model("a", {"a": F(), "tau": F()}, kind, correlation=[term])
    data = pd.DataFrame({"sensor": range(7), "reading": [0, 1, 2, 3, 4, 6, 12]})
    u = np.linspace(-12, 12, 48_001)[:, None]

    def exact(at):
        terms = density(data["reading"].to_numpy(), at["a"], at["tau"] * u) + stats.norm.logpdf(u)
        return special.logsumexp(terms, axis=0, b=5e-4).sum()

    found = quadratic(model, data, at := {"a": 2.0, "tau": tau})
    assert found.value == pytest.approx(exact(at), abs=1e-4)
    np.testing.assert_allclose(found.gradient, differences(exact, at), atol=1e-3)


@pytest.fixture(scope="module")
def normal_fit():
    model = pf.Model(FIELD, FREE, pf.Gaussian("s"), correlation=[GROUND])
    data = pf.simulate(model, table(120), TRUTH, seed=3)
    return data, pf.fit(model, data)


def test_the_fit_is_scipys_maximum(normal_fit):
    data, fit = normal_fit
    best = optimize.minimize(
        lambda v: -normal_loglik(data, dict(zip(TRUTH, v, strict=True))), list(TRUTH.values())
    )
    assert list(fit.estimates.values()) == pytest.approx(best.x, abs=1e-3)
    assert (fit.loglik, fit.warnings) == (pytest.approx(-best.fun, abs=1e-5), [])


def test_residuals_are_conditional_on_the_other_readings(normal_fit):
    data, fit = normal_fit
    at = fit.estimates
    precision = np.linalg.inv(ground(data, **at) + at["s"] ** 2 * np.eye(len(data)))
    score = precision @ (data["reading"] - mean(data, **at))
    np.testing.assert_allclose(fit.residuals, score / np.sqrt(np.diag(precision)), atol=1e-7)
    np.testing.assert_allclose(fit.latent_mean, data["reading"], atol=1e-7)


def test_fisher_information_in_closed_form(normal_fit):
    data, fit = normal_fit

    def matrix(at):
        return ground(data, **at) + at["s"] ** 2 * np.eye(len(data))

    inverse = np.linalg.inv(matrix(TRUTH))
    jacobian = differences(lambda at: mean(data, **at), TRUTH)
    changes = inverse @ differences(matrix, TRUTH)
    expected = jacobian @ inverse @ jacobian.T + np.einsum("aij,bji->ab", changes, changes) / 2
    found = pf.fisher(fit.model, data, TRUTH)
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.shares.sum(), 1)
    # Rounding this fine loses nothing, and takes the route by simulation.
    simulated = pf.fisher(fit.model.replace(quantizer=Q.round(0.01)), data, TRUTH)
    assert simulated.standard_errors == pytest.approx(found.standard_errors, rel=0.05)


@pytest.mark.parametrize("name", ["process and random slope", "drift and random slope"])
def test_simulated_readings_have_the_declared_covariance(name):
    terms, shared = STRUCTURES[name]
    model, one = pf.Model(FIELD, FREE, pf.Gaussian("s"), correlation=terms), table(8)
    many = pd.concat([one] * 1500, keys=range(1500), names=["event"]).reset_index("event")
    many = many.sample(frac=1, random_state=0)
    drawn = pf.simulate(model, many, TRUTH, seed=0).pivot(columns="event", values="reading")
    expected = shared(one, **TRUTH) + 0.16 * np.eye(8)
    white = np.linalg.solve(
        np.linalg.cholesky(expected), drawn.to_numpy() - mean(one, **TRUTH)[:, None]
    )
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(8), atol=4 * np.sqrt(2 / 1500))


@pytest.mark.parametrize("reach", [0.3, 2.5])
def test_the_large_form_is_close_to_the_dense_one(reach, monkeypatch):
    at = TRUTH | {"reach": reach}
    model = pf.Model(FIELD, FREE, pf.Gaussian("s"), correlation=[GROUND])
    data = pf.simulate(model, table(1000), at, seed=0)
    at = pf.fit(model, data, start=at, starts=1).estimates
    dense = quadratic(model, data, at)
    monkeypatch.setattr(covariance, "_MOST_ENTRIES", 1000 * 125)
    monkeypatch.setattr(covariance, "_MOST_KNOTS", 100)
    large = quadratic(model, data, at)
    assert large.value != dense.value
    errors, exact = (np.sqrt(np.diag(np.linalg.inv(q.information))) for q in (large, dense))
    np.testing.assert_allclose(errors, exact, rtol=0.1)
    shift = np.linalg.solve(dense.information, large.gradient - dense.gradient)
    assert np.abs(shift / exact).max() < 0.5
    expected = differences(lambda near: pf.loglik(model, data, near), at)
    np.testing.assert_allclose(large.gradient, expected, rtol=1e-4, atol=1e-4)


def test_a_group_effect_on_many_rows_is_the_balanced_closed_form():
    groups, size, at = 20_000, 5, {"a": 2.0, "s": 0.4, "tau": 0.6}
    term = C("group", by="sensor", sigma="tau")
    model = pf.Model("a", {name: F() for name in at}, pf.Gaussian("s"), correlation=[term])
    data = pf.simulate(model, {"sensor": np.arange(groups * size) // size}, at, seed=0)
    z = data["reading"].to_numpy().reshape(groups, size)
    within = z.var(axis=1, ddof=1).mean()
    expected = {
        "a": z.mean(),
        "s": within**0.5,
        "tau": (z.mean(axis=1).var() - within / size) ** 0.5,
    }
    assert pf.fit(model, data, start=at, starts=1).estimates == pytest.approx(expected, abs=1e-6)


def test_a_long_drift_is_the_kalman_filters_likelihood():
    drift = C("exponential", over="time", sigma="tau", length="reach")
    model, time = pf.Model(FIELD, FREE, pf.Gaussian("s"), correlation=[drift]), np.arange(50_000)
    data = pf.simulate(model, {"time": time / 10, "x": time % 7}, TRUTH, seed=0)
    step, state, variance, total = np.exp(-0.1 / 2.5), 0, 0.36, 0
    for residual in data["reading"] - mean(data, **TRUTH):
        surprise, gain = residual - state, variance / (variance + 0.16)
        total -= (np.log(2 * np.pi * (variance + 0.16)) + surprise**2 / (variance + 0.16)) / 2
        state = step * (state + gain * surprise)
        variance = step**2 * variance * (1 - gain) + 0.36 * (1 - step**2)
    assert pf.loglik(model, data.iloc[::-1], TRUTH) == pytest.approx(total, abs=1e-6)


def test_a_drift_under_heavy_tails_is_that_of_the_dense_form():
    """Outliers have negative precisions. A second, constant coordinate asks for dense blocks."""
    terms = (C("exponential", over, "batch", "tau", "reach") for over in ("time", ["time", "z"]))
    markov, dense = (pf.Model(FIELD, FREE, pf.StudentT("s", 3), correlation=[t]) for t in terms)
    data = pf.simulate(dense, table(200).assign(z=0), TRUTH, seed=0)
    for ours, theirs in zip(*(quadratic(m, data, TRUTH) for m in (markov, dense)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_the_region_where_the_noise_follows_the_field_is_scipys_profile():
    term = C("group", by="batch", sigma="0.2 * field")
    free = {"xc": F(0, 10), "yc": F(0, 10), "a": F(0, 100)}
    formula = "a / (4 + (x - xc)**2 + (y - yc)**2)"
    model = pf.Model(formula, free, pf.Gaussian("1.5 * field"), correlation=[term])
    data = pf.simulate(model, table(150), {"xc": 4, "yc": 6, "a": 20}, seed=0)
    region = pf.confidence_region(model, data, size=21)

    def profile(x, y):
        shape = 1 / (4 + (data["x"] - x) ** 2 + (data["y"] - y) ** 2).to_numpy()
        matrix = np.outer(shape, shape) * (0.2**2 * same(data, "batch") + 1.5**2 * np.eye(150))
        unit = stats.multivariate_normal(shape, matrix)
        return -optimize.minimize_scalar(
            lambda a: 150 * np.log(a) - unit.logpdf(data["reading"] / a), bounds=(1, 100)
        ).fun

    surface = region.surface.stack()
    edge = surface[(surface - region.level()).abs() < 0.5]
    assert len(edge) > 10
    np.testing.assert_allclose(edge, [profile(x, y) for y, x in edge.index], atol=0.3)
