"""The marginal likelihood of random effects, against dense algebra, quadrature and R."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats

import pfield as pf
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from tests.support import codes, public_data, scipy_loglik

FREE, POSITIVE = pf.Free(), pf.Free(0)


def assert_derivatives_match_differences(model, data, at, tolerance=1e-4):
    problem = problem_of(model, data)
    objective, theta = Objective(problem), problem.vector(at, "at")
    found = objective(theta[None], np.zeros(1, int)).take(0)
    scale = np.sqrt(np.diag(found.scoring))
    steps = np.diag(0.01 / scale)
    above, below = (objective(theta + side * steps, np.zeros(len(theta), int)) for side in (1, -1))
    assert (above.value - below.value) / 0.02 == pytest.approx(
        found.gradient / scale, abs=tolerance, rel=1e-3
    )
    curvature = (below.gradient - above.gradient) / 0.02 / scale
    assert curvature == pytest.approx(
        found.information / np.outer(scale, scale), abs=30 * tolerance
    )
    is_field = ~problem.graph.is_setting
    [scoring] = problem.chains[0].likelihood.field_scoring(theta[None], np.zeros(1, int))
    assert np.array_equal(scoring[is_field][:, is_field], found.scoring[is_field][:, is_field])


def design(labels):
    return (labels.to_numpy()[:, None] == np.unique(labels)).astype(float)


@pytest.mark.parametrize("second", ["a", "crossed", "nested"])
def test_linear_normal_effects_are_multivariate_normal(second):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(9, size=60), "crossed": rng.integers(4, size=60)})
    data = data.assign(nested=data.a // 3, x=rng.normal(size=60), reading=rng.normal(0, 2, 60))
    effects = {"u": pf.Random("a", "tau", "mu"), "v": pf.Random(second, "omega")}
    free = {"mu": FREE, "tau": POSITIVE, "omega": POSITIVE, "s": POSITIVE}
    model = pf.Model("u + v * x", free | effects, pf.Gaussian("s"))
    at = {"mu": 0.3, "tau": 1.5, "omega": 0.7, "s": 0.9}
    first, other = design(data.a), design(data[second]) * data.x.to_numpy()[:, None]
    covariance = 1.5**2 * first @ first.T + 0.7**2 * other @ other.T + 0.81 * np.eye(60)
    expected = stats.multivariate_normal(np.full(60, 0.3), covariance).logpdf(data.reading)
    assert pf.loglik(model, data, at) == pytest.approx(expected, abs=1e-8)
    assert_derivatives_match_differences(model, data, at)

    # Henderson's equations give the effects, and their errors with the mean estimated.
    known = model.replace(parameters={"tau": 1.5, "omega": 0.7, "s": 0.9})
    whole = np.hstack([np.ones((60, 1)), first, other])
    prior = np.r_[0, [1.5**-2] * 9, [0.7**-2] * other.shape[1]]
    inverse = np.linalg.inv(whole.T @ whole / 0.81 + np.diag(prior))
    combined = np.eye(len(prior))[1:]
    combined[:9, 0] = 1
    found = pf.fit(known, data).effects
    assert found.index[0] == "u[0]"
    assert found.estimate.to_numpy() == pytest.approx(
        combined @ inverse @ whole.T @ data.reading / 0.81, abs=1e-5
    )
    assert found.standard_error.to_numpy() ** 2 == pytest.approx(
        np.diag(combined @ inverse @ combined.T), 1e-5
    )
    information = np.linalg.inv(covariance).sum()
    assert pf.fisher(known, data, {"mu": 0}).matrix.iloc[0, 0] == pytest.approx(information, 1e-5)


def test_an_effect_may_be_the_mean_of_another():
    data = pd.DataFrame({"site": np.arange(24) // 8, "sensor": np.arange(24) // 2})
    data["reading"] = np.random.default_rng(0).normal(size=24)
    effects = {"level": pf.Random("sensor", 0.5, "local"), "local": pf.Random("site", 2, "mu")}
    model = pf.Model("level", {"mu": FREE, **effects}, pf.Gaussian(1))
    sensors, sites = design(data.sensor), design(data.site)
    normal = stats.multivariate_normal(
        np.ones(24), 0.25 * sensors @ sensors.T + 4 * sites @ sites.T + np.eye(24)
    )
    assert pf.loglik(model, data, {"mu": 1}) == pytest.approx(normal.logpdf(data.reading))


def on_a_grid(loglik, data, size=1):
    """The sum over sensors of the log of an integral over standard normal scores."""
    axis = np.linspace(-8, 8, 8001 if size == 1 else 801)
    scores = [grid.ravel()[:, None] for grid in np.meshgrid(*[axis] * size)]
    prior = sum(stats.norm.logpdf(score[:, 0]) + np.log(axis[1] - axis[0]) for score in scores)
    return sum(
        special.logsumexp(loglik(rows, *scores).sum(axis=1) + prior)
        for _, rows in data.groupby("sensor")
    )


CHAINS = {
    "gain, three bits and AWGN": (
        (
            "level * x * exp(u)",
            pf.Gaussian(0.6274),
            pf.Quantizer.uniform(8, 1, 0.5),
            pf.AWGN(0.6338),
        ),
        lambda x, z, u: scipy_loglik(2 * x * np.exp(u), z),
    ),
    "one sharp bit": (
        ("level * x - 2 + u", pf.Gaussian(0.05), pf.Quantizer.table([0], [0, 1])),
        lambda x, z, u: special.log_ndtr((2 * z - 1) * (2 * x - 2 + u) / 0.05),
    ),
    "counts": (
        ("level * x * exp(2 * u)", pf.Poisson()),
        lambda x, z, u: stats.poisson.logpmf(z, 2 * x * np.exp(2 * u)),
    ),
    "heavy tails": (
        ("level * x + u", pf.StudentT(nu=3, sigma=0.1)),
        lambda x, z, u: stats.t.logpdf(z, 3, 2 * x + u, 0.1),
    ),
    "the noise level": (
        ("level * x", pf.Gaussian("exp(u)")),
        lambda x, z, u: stats.norm.logpdf(z, 2 * x, np.exp(u)),
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_one_effect_matches_a_fine_grid(name):
    (field, *chain), loglik = CHAINS[name]
    model = pf.Model(
        field, {"level": POSITIVE, "tau": POSITIVE, "u": pf.Random("sensor", "tau")}, *chain
    )
    rows = {"sensor": np.arange(36) % 12, "x": np.linspace(0.5, 1.5, 36)}
    data = pf.simulate(model, rows, at := {"level": 2, "tau": 0.6}, seed=0)
    expected = on_a_grid(
        lambda rows, u: loglik(rows.x.to_numpy(), rows.reading.to_numpy(), 0.6 * u), data
    )
    assert pf.loglik(model, data, at) == pytest.approx(expected, abs=1e-4)
    assert_derivatives_match_differences(model, data, at, 1e-3)


def test_an_uncertain_position_is_integrated_along_its_curved_ridge():
    """Each range is twenty times as precise as the sensor's position, which a column gives."""
    shift = pf.Random("sensor", "accuracy")
    model = pf.Model(
        "hypot(x + dx - xc, y + dy)", {"xc": FREE, "dx": shift, "dy": shift}, pf.Gaussian(0.05)
    )
    rows = {"sensor": range(4), "x": [5, -6, 0, 9], "y": [0, 3, 7, -9], "accuracy": [1, 1, 0.5, 2]}
    data = pf.simulate(model, rows, {"xc": 0}, seed=0)

    def loglik(row, u, v):
        x, y, spread, reading = row[["x", "y", "accuracy", "reading"]].to_numpy()[0]
        return stats.norm.logpdf(reading, np.hypot(x + spread * u - 0.2, y + spread * v), 0.05)

    assert pf.loglik(model, data, {"xc": 0.2}) == pytest.approx(
        on_a_grid(loglik, data, 2), abs=1e-3
    )
    assert_derivatives_match_differences(model, data, {"xc": 0.2}, 1e-3)


def crossed_counts(rows=300):
    rng = np.random.default_rng(0)
    effects = {"u": pf.Random("a", "ta"), "v": pf.Random("b", "tb")}
    model = pf.Model(
        "exp(c + u + v)", {"c": FREE, "ta": POSITIVE, "tb": POSITIVE, **effects}, pf.Poisson()
    )
    labels, at = (
        {"a": rng.integers(20, size=rows), "b": rng.integers(8, size=rows)},
        {"c": 1.5, "ta": 0.9, "tb": 0.3},
    )
    return model, pf.simulate(model, labels, at, seed=0), at


def test_crossed_counts_match_a_dense_laplace_approximation():
    model, data, at = crossed_counts()
    whole, counts = np.hstack([0.9 * design(data.a), 0.3 * design(data.b)]), data.reading.to_numpy()

    def hessian(u):
        return whole.T * np.exp(1.5 + whole @ u) @ whole + np.eye(28)

    mode = optimize.root(
        lambda u: u - whole.T @ (counts - np.exp(1.5 + whole @ u)),
        np.zeros(28),
        jac=hessian,
        tol=1e-13,
    ).x
    joint = stats.poisson.logpmf(counts, np.exp(1.5 + whole @ mode)).sum() - mode @ mode / 2
    assert pf.loglik(model, data, at) == pytest.approx(
        joint - np.linalg.slogdet(hessian(mode))[1] / 2, abs=1e-6
    )
    assert_derivatives_match_differences(model, data, at)
    fit = pf.fit(model, data)
    # Their names differ as those of two sources do, and the spreads must not be swapped.
    assert fit.loglik == pytest.approx(pf.loglik(model, data, fit.estimates))
    assert "approximation_doubtful" not in codes(fit)


def test_laplace_is_doubted_for_few_bits_a_label():
    effects = {"u": pf.Random("a", 4), "v": pf.Random("b", 0.5)}
    model = pf.Model("c + u + v", {"c": FREE, **effects}, pf.Gaussian(1), pf.Quantizer.table([0]))
    data = pf.simulate(model, {"a": np.arange(400) // 2, "b": np.arange(400) % 7}, {"c": 0}, seed=0)
    assert "approximation_doubtful" in codes(pf.fit(model, data))


def test_a_group_with_two_modes_is_named():
    model = pf.Model("c + u**2", {"c": FREE, "u": pf.Random("sensor", 2, 0.1)}, pf.Gaussian(0.1))
    fit = pf.fit(model, {"sensor": list("aabbcc"), "reading": [0, 0.1, 4, 4.1, 1, 1.1]})
    assert "very different values" in "".join(map(str, fit.warnings))


def test_offsets_far_larger_than_the_noise_lose_no_digits():
    rng = np.random.default_rng(0)
    readings = rng.normal(0, 1e7, (8, 1)) + rng.normal(0, 20, (8, 15))
    free = {"mu": FREE, "tau": POSITIVE, "s": POSITIVE, "u": pf.Random("sensor", "tau", "mu")}
    fit = pf.fit(
        pf.Model("u", free, pf.Gaussian("s")),
        {"sensor": np.repeat(range(8), 15), "reading": readings.ravel()},
    )
    means = readings.mean(axis=1)
    expected = {
        "mu": means.mean(),
        "tau": means.std(),
        "s": readings.var(axis=1, ddof=1).mean() ** 0.5,
    }
    assert fit.estimates == pytest.approx(expected, rel=1e-3)
    assert fit.standard_errors["mu"] == pytest.approx(stats.sem(means), rel=0.01)


def test_a_group_correlation_is_the_same_effect():
    noise, bit = pf.Gaussian(1), pf.Quantizer.table([0])
    free = {"a": FREE, "b": FREE, "tau": POSITIVE}
    random = pf.Model("a + b * x + u", free | {"u": pf.Random("sensor", "tau")}, noise, bit)
    group = pf.Model(
        "a + b * x",
        free,
        noise,
        bit,
        correlation=[pf.Correlation("group", by="sensor", sigma="tau")],
    )
    rows = {
        "sensor": np.arange(200) // 5,
        "x": np.linspace(-1, 1, 200)[::-1] * (-1) ** np.arange(200),
    }
    data = pf.simulate(random, rows, {"a": 0, "b": 1, "tau": 1.5}, seed=0)
    first, second = pf.fit(random, data), pf.fit(group, data)
    assert first.estimates == pytest.approx(second.estimates, abs=1e-3)
    assert first.standard_errors == pytest.approx(second.standard_errors, rel=0.01)


def published(table, reading):
    return pd.read_csv(public_data("mixed_models") / f"{table}.csv").rename(
        columns={reading: "reading"}
    )


def assert_matches(fit, loglik, estimates):
    assert fit.loglik == pytest.approx(loglik, abs=2e-3)
    assert list(fit.estimates.values()) == pytest.approx(estimates, rel=5e-4, abs=2e-4)


def test_sleepstudy_matches_lme4():
    free = {"a": FREE, "b": FREE, "ta": POSITIVE, "tb": POSITIVE, "sigma": POSITIVE}
    effects = {"u": pf.Random("Subject", "ta"), "v": pf.Random("Subject", "tb")}
    model = pf.Model("a + u + (b + v) * Days", free | effects, pf.Gaussian("sigma"))
    fit = pf.fit(model, published("sleepstudy", "Reaction"))
    assert_matches(fit, -876.0016, [251.4051, 10.4673, 24.172, 5.7994, 25.556])
    assert fit.effects.estimate[["u[308]", "v[308]"]].tolist() == pytest.approx(
        [1.855, 9.236], abs=2e-3
    )
    bound = pf.fisher(fit).standard_errors
    assert [bound["a"], bound["b"]] == pytest.approx([6.708, 1.519], rel=1e-3)


def test_orange_matches_lme4():
    free = {"A": FREE, "mid": FREE, "scale": POSITIVE, "tau": POSITIVE, "sigma": POSITIVE}
    field = "top / (1 + exp((mid - age) / scale))"
    model = pf.Model(field, free | {"top": pf.Random("Tree", "tau", "A")}, pf.Gaussian("sigma"))
    fit = pf.fit(model, published("orange", "circumference"))
    assert_matches(fit, -131.5719, [192.05, 727.90, 348.07, 31.646, 7.8430])


def test_epil_matches_lme4():
    data = published("epil", "y").assign(trt=lambda table: 1.0 * (table.trt != "placebo"))
    field = "exp(b0 + u + b1 * lbase + b2 * trt + b3 * lage + b4 * V4 + b5 * lbase * trt)"
    free = {f"b{n}": FREE for n in range(6)} | {"tau": POSITIVE, "u": pf.Random("subject", "tau")}
    expected = [1.83276, 0.88340, -0.33425, 0.48058, -0.15978, 0.33880, 0.50239]
    assert_matches(pf.fit(pf.Model(field, free, pf.Poisson()), data), -665.4066, expected)


def test_wine_with_an_effect_for_each_judge_matches_ordinal():
    data = published("wine", "rating")
    data = data.assign(warm=1.0 * (data.temp == "warm"), contact=1.0 * (data.contact == "yes"))
    cuts = ["t1", "t2", "t3", "t4"]
    free = dict.fromkeys([*cuts, "a", "b"], FREE) | {
        "tau": POSITIVE,
        "u": pf.Random("judge", "tau"),
    }
    model = pf.Model(
        "a * warm + b * contact + u",
        free,
        pf.Gaussian(1),
        pf.Quantizer.table(cuts, [1, 2, 3, 4, 5]),
    )
    expected = [-0.92633, 0.88935, 2.46733, 3.53636, 1.79987, 1.04811, 0.66303]
    assert_matches(pf.fit(model, data), -80.93130, expected)


@pytest.mark.parametrize("as_group", [False, True])
@pytest.mark.parametrize("limit", ["censored", "truncated"])
def test_a_limit_makes_an_additive_effect_other_than_normal(limit, as_group):
    truncation = (0, None) if limit == "truncated" else None
    if as_group:
        group = pf.Correlation("group", by="site", sigma=2)
        model = pf.Model("c", {"c": FREE}, pf.Gaussian(1), correlation=[group])
    else:
        model = pf.Model("c + u", {"c": FREE, "u": pf.Random("site", 2)}, pf.Gaussian(1))
    model = model.replace(truncation=truncation)
    readings = [0.2, 0.1, 0.4] if truncation else ["<0", "<0", "<-1"]

    def density(u):
        if truncation:
            each = stats.truncnorm.pdf(readings, -0.5 - u, np.inf, 0.5 + u)
        else:
            each = stats.norm.cdf([0, 0, -1], 0.5 + u)
        return each.prod() * stats.norm.pdf(u, 0, 2)

    found = pf.loglik(model, {"site": ["a"] * 3, "reading": readings}, {"c": 0.5})
    assert found == pytest.approx(np.log(integrate.quad(density, -16, 12)[0]), abs=1e-5)


GROUPS = pd.DataFrame({"g": np.arange(36) // 3, "t": np.linspace(-2, 2, 36)})
SHIFTED = {"a": pf.Free(-3, 5), "u": pf.Random("g", 0.5)}


def by_fine_grid(data, probability):
    """The log-likelihood under SHIFTED, from `probability(reading, t, u)` for each row."""
    z, total = np.linspace(-8, 8, 8001), 0.0
    for _, group in data.groupby("g"):
        reading, t = group[["reading", "t"]].to_numpy().T[..., None]
        integrand = probability(reading, t, 0.5 * z).prod(axis=0) * stats.norm.pdf(z)
        total += np.log(integrate.trapezoid(integrand, z))
    return total


@pytest.mark.parametrize(
    ("noise", "fault"),
    [
        (pf.Distribution(pm.Uniform, lower="field - 1", upper="field + 1"), "ends abruptly"),
        (pf.Distribution(pm.Laplace, mu="field", b=0.3), "has a corner"),
    ],
)
def test_noise_that_is_not_smooth_in_an_effect_can_only_be_simulated(noise, fault):
    model = pf.Model("a + t + u", SHIFTED, noise)
    data = pf.simulate(model, GROUPS, {"a": 1}, seed=0)
    process = pf.Correlation("exponential", over="t", sigma=0.5, length=1)
    correlated = pf.Model("a + t", {"a": FREE}, noise, correlation=[process])
    for call in (
        lambda: pf.loglik(model, data, {"a": 1}),
        lambda: pf.fisher(model, GROUPS, {"a": 1}),
        lambda: pf.fit(correlated, data),
    ):
        with pytest.raises(pf.PfieldError, match=fault):
            call()


def test_an_effect_may_change_the_scale_of_laplace_noise():
    model = pf.Model("a + t", SHIFTED, pf.Distribution(pm.Laplace, mu="field", b="exp(u)"))
    data = pf.simulate(model, GROUPS, {"a": 1}, seed=0)
    expected = by_fine_grid(data, lambda r, t, u: stats.laplace.pdf(r, 1 + t, np.exp(u)))
    assert pf.loglik(model, data, {"a": 1}) == pytest.approx(expected, abs=1e-3)


def test_an_effect_may_move_the_thresholds_of_a_table():
    table = pf.Quantizer.table(["u", "u + 2 * exp(u)"], points=[0, 1, 2])
    model = pf.Model("a + t", SHIFTED, pf.Gaussian(0.6), table)
    data = pf.simulate(model, GROUPS, {"a": 1}, seed=0)

    def probability(reading, t, u):
        first, second = (stats.norm.cdf(edge, 1 + t, 0.6) for edge in (u, u + 2 * np.exp(u)))
        return np.choose(reading.astype(int), [first, second - first, 1 - second])

    expected = by_fine_grid(data, probability)
    assert pf.loglik(model, data, {"a": 1}) == pytest.approx(expected, abs=1e-3)
    assert_derivatives_match_differences(model, data, {"a": 1})


def test_an_effect_in_a_setting_that_cannot_be_estimated_is_named():
    with pytest.raises(pf.PfieldError, match=r"quantizer\.first cannot be estimated.*Fix u"):
        pf.Model("a + t", SHIFTED, pf.Gaussian(0.6), pf.Quantizer.uniform(4, 1, "u"))


@pytest.mark.parametrize(
    ("scale", "readings"),
    [(0.002, [8, 8.001, 7.999]), (0.002, [-0.2, 0.3]), (0.05, [8, 8.02, 7.97]), (0.1, [-0.2, 1.3])],
)
def test_a_group_error_under_heavy_tails_warns_only_if_a_mode_is_missed(scale, readings):
    group = pf.Correlation("group", by="g", sigma=1)
    model = pf.Model("a", {"a": FREE}, pf.StudentT(scale, 4), correlation=[group])
    data = pd.DataFrame({"g": 0, "reading": readings})
    z = np.linspace(-10, 10, 100_001)
    terms = stats.norm.logpdf(z) + sum(stats.t.logpdf(r, 4, z, scale) for r in readings)
    error = pf.loglik(model, data, {"a": 0}) - special.logsumexp(terms) - np.log(z[1] - z[0])
    warnings = problem_of(model, data).chains[0].likelihood.accuracy_warnings(np.zeros((1, 1)))
    assert bool(warnings) == (abs(error) > 0.1)
