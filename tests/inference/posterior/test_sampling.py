import json
import subprocess
import sys
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core import event
from scipy import stats

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.inference.posterior.mixing import rhat_and_ess
from tests.support import (
    BELL_JSON,
    EDGES,
    LINE,
    POINTS,
    ROOT,
    SIGMA,
    TRUTH,
    bell_field,
    level_model,
    mirrored,
    product_of_two,
    scattered,
    scipy_loglik,
)


def assert_moments(posterior, means, deviations):
    """Within four Monte Carlo errors, and the rounding of the reference."""
    table = summary(posterior)
    for name, deviation in deviations.items():
        error = deviation / np.sqrt(table.loc[name, "ess"])
        assert table.loc[name, "mean"] == pytest.approx(means[name], abs=4 * error + 5e-4)
        assert table.loc[name, "sd"] == pytest.approx(deviation, abs=4 * error + 5e-4)


def sampled(*arguments, **options):
    """`sample`, with no warning but those that NUTS earns by chance on some processors.

    These are a few divergences, and an R-hat just over the limit. A real fault gives far more.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not_converged: (.* steps diverged|the chains disagree)")
        posterior = pf.sample(*arguments, **options)
    assert float(posterior.sample_stats["diverging"].mean()) < 0.01
    assert summary(posterior)["r_hat"].max() < 1.03
    return posterior


def moments_on_a_grid(log_density, **axes):
    grids = np.meshgrid(*axes.values(), indexing="ij", sparse=True)
    weight = np.exp((value := log_density(*grids)) - value.max())
    means = {
        name: (weight * grid).sum() / weight.sum() for name, grid in zip(axes, grids, strict=True)
    }
    squares = {
        name: (weight * (grid - means[name]) ** 2).sum() / weight.sum()
        for name, grid in zip(axes, grids, strict=True)
    }
    return means, {name: np.sqrt(square) for name, square in squares.items()}


def bell_loglik(data, peak, xc, yc):
    field = bell_field(data, *(np.asarray(value)[..., None] for value in (peak, xc, yc)))
    return scipy_loglik(field, data["reading"]).sum(axis=-1)


@pytest.mark.parametrize(
    ("asked", "ran"),
    [("auto", "metropolis"), ("nuts", "nuts"), ("nutpie", "nutpie"), ("smc", "smc")],
)
def test_reference_moments(bell, readings, asked, ran):
    posterior = sampled(bell, readings, seed=0, sampler=asked)
    assert posterior.attrs["sampler"] == ran
    assert_moments(posterior, BELL_JSON["posterior_mean"], BELL_JSON["posterior_sd"])
    first = {name: float(posterior.posterior[name][0, 0]) for name in TRUTH}
    np.testing.assert_allclose(
        posterior.log_likelihood["reading"][0, 0],
        scipy_loglik(bell_field(readings, **first), readings["reading"]),
    )


@pytest.mark.parametrize("sampler", ["auto", "nuts", "smc"])
@pytest.mark.parametrize(
    ("parameter", "log_prior"),
    [
        (pm.Gamma.dist(3, 2), stats.gamma(3, scale=0.5).logpdf),
        (
            pf.Free(upper=1.2, prior=pm.Normal.dist(0, 2)),
            lambda v: np.where(v < 1.2, -(v**2) / 8, -np.inf),
        ),
        (pf.Free(lower=1.5), lambda v: np.where(v > 1.5, 0, -np.inf)),
        (pf.Free(), np.zeros_like),
    ],
)
def test_priors_and_bounds_of_every_kind(parameter, log_prior, sampler):
    model, z = level_model(pf.Gaussian(1), level=parameter), np.array([0.4, 2.0])
    expected = moments_on_a_grid(
        lambda v: log_prior(v) + stats.norm.logpdf(z, v[:, None]).sum(axis=1),
        level=np.linspace(-5, 8, 26_000),
    )
    options = {"target_accept": 0.95} if sampler == "nuts" else {}
    assert_moments(sampled(model, {"reading": z}, seed=0, sampler=sampler, **options), *expected)


@pytest.mark.slow
def test_it_agrees_with_a_model_that_samples_the_latent_reading():
    z, eta = np.array([2.2, 3.9, 1.4, 3.1]), 0.6
    with pm.Model():
        level = pm.Normal("level", 2, 1)
        latent = pm.Normal("latent", level, SIGMA, shape=4)
        pm.Normal("z", POINTS[0] + pt.ge(latent[:, None], EDGES[1:-1]).sum(axis=1), eta, observed=z)
        explicit = pm.sample(
            10_000,
            step=pm.Metropolis(),
            chains=2,
            cores=1,
            random_seed=0,
            quiet=True,
            compute_convergence_checks=False,
        )
    model = level_model(
        pf.Gaussian(SIGMA),
        pf.Quantizer.uniform(8, 1, 0.5),
        pf.AWGN(eta),
        level=pm.Normal.dist(2, 1),
    )
    theirs, ours = (
        summary(p).loc["level"] for p in (explicit, pf.sample(model, {"reading": z}, seed=0))
    )
    error = ours["sd"] * np.sqrt(1 / theirs["ess"] + 1 / ours["ess"])
    assert error < 0.03
    assert list(ours[["mean", "sd"]]) == pytest.approx(list(theirs[["mean", "sd"]]), abs=4 * error)


@pytest.mark.parametrize("own", [False, True])
def test_the_posterior_holds_both_mirror_images(bell, own):
    model, data = mirrored(bell)
    posterior = pf.sample(model.to_pymc(data), seed=0) if own else pf.sample(model, data, seed=0)
    assert float((posterior.posterior["yc"] > 0).mean()) == pytest.approx(0.5, abs=0.04)
    assert posterior.log_likelihood["reading"].shape == (4, 1000, 9)


def test_unequal_modes_get_their_weights(bell):
    model, data = mirrored(bell)
    posterior = pf.sample(model.replace(parameters={"yc": pm.Normal.dist(0.7, 1.5)}), data, seed=0)
    axes = {"xc": np.linspace(1, 7, 120), "yc": np.linspace(-5, 5, 400)}
    assert_moments(
        posterior,
        *moments_on_a_grid(
            lambda xc, yc: bell_loglik(data, 8, xc, yc) + stats.norm.logpdf(yc, 0.7, 1.5), **axes
        ),
    )


def test_nuts_on_rival_modes_says_what_it_misses(bell):
    with pytest.warns(pf.PfieldWarning) as caught:
        pf.sample(*mirrored(bell), seed=0, sampler="nuts", draws=50, tune=50, pointwise=False)
    assert any("rival_mode: the posterior has 2 peaks" in str(each.message) for each in caught)


def test_a_ridge_is_followed_to_its_ends(bell):
    data = pf.simulate(bell, LINE, TRUTH | {"yc": 2}, seed=0)
    axes = {
        "peak": np.linspace(0.1, 19.9, 100),
        "xc": np.linspace(2.4, 5.6, 25),
        "yc": np.linspace(0.025, 4.975, 100),
    }
    assert_moments(
        pf.sample(bell, data, seed=0),
        *moments_on_a_grid(lambda *theta: bell_loglik(data, *theta), **axes),
    )


@pytest.mark.parametrize("count", [8, 5])
def test_predictions_have_one_entry_for_each_sensor(bell, readings, count):
    posterior = pf.sample(bell, readings[:count], seed=0, sampler="smc")
    for group in (posterior.log_likelihood, posterior.posterior_predictive):
        assert dict(group["reading"].sizes) == {"chain": 4, "draw": 1000, "sensor": count}
    predicted = posterior.posterior_predictive["reading"].mean(["chain", "draw"])
    assert np.corrcoef(predicted, readings["reading"][:count])[0, 1] > 0.9
    with warnings.catch_warnings(action="ignore"):
        assert np.isfinite(az.loo(posterior, pointwise=True).pareto_k).all()


def test_a_users_own_model_keeps_its_deterministics(readings):
    with pm.Model(coords={"sensor": range(8)}) as model:
        level = pm.Normal("level", 0, 2)
        pm.Deterministic("twice", 2 * level)
        pf.SensorChain("z", level, pf.Gaussian(1), observed=np.full(8, 1.0), dims="sensor")
    posterior = pf.sample(model, seed=0)
    assert_moments(posterior, {"level": 8 / 8.25}, {"level": 8.25**-0.5})
    assert posterior.posterior["twice"].shape == (4, 1000)
    assert (
        posterior.posterior_predictive["z"].shape
        == posterior.log_likelihood["z"].shape
        == (4, 1000, 8)
    )


def test_too_few_draws_are_explained(bell, readings):
    with pytest.warns(pf.PfieldWarning) as caught:
        posterior = pf.sample(bell, readings, seed=0, draws=20, tune=5, cores=1)
    assert any("Take more draws" in str(warning.message) for warning in caught)
    assert {w["code"] for w in json.loads(posterior.attrs["warnings"])} == {"not_converged"}


def test_divergences_are_explained(bell, readings):
    with pytest.warns(pf.PfieldWarning) as caught:
        pf.sample(bell, readings, seed=0, draws=200, target_accept=0.01, chains=2, cores=1)
    assert any("diverged" in str(warning.message) for warning in caught)


def test_an_improper_posterior_is_refused(bell, readings):
    with pytest.raises(pf.PfieldError, match="improper: the prior of b is flat"):
        pf.sample(product_of_two(bell), readings)
    saturated = readings.assign(reading=7.5)
    with pytest.raises(pf.PfieldError, match="improper: the prior of peak is flat"):
        pf.sample(bell.replace(parameters={"peak": pf.Free(0)}), saturated)
    with pytest.raises(pf.PfieldError, match="improper: the prior of sigma is flat"):
        pf.sample(level_model(pf.Gaussian("sigma"), level=0, sigma=pf.Free()), {"reading": [1.0]})


def test_a_distant_plateau_is_a_warning(bell, readings):
    with pytest.warns(pf.PfieldWarning, match="improper_posterior: the prior of xc"):
        posterior = pf.sample(bell.replace(parameters={"xc": pf.Free()}), readings, seed=0)
    assert_moments(posterior, BELL_JSON["posterior_mean"], BELL_JSON["posterior_sd"])


def test_further_events_compile_nothing_and_a_seed_repeats(bell, readings):
    first = pf.sample(bell, readings, seed=3, chains=2, cores=1)
    with event.install_recorder("numba:compile") as compilations:
        pf.sample(
            bell, pf.simulate(bell, scattered(55, 0), TRUTH, seed=0), seed=0, chains=2, cores=1
        )
    assert not compilations.buffer
    again = pf.sample(bell, readings, seed=3, chains=2, cores=2)
    np.testing.assert_array_equal(first.posterior["xc"], again.posterior["xc"])


@pytest.mark.parametrize(
    "bounds", [pf.Free(-3, 5), pf.Free(-3, 5, periodic=True), pm.Normal.dist(1, 2)]
)
def test_smc_gives_the_evidence(bounds):
    z, grid = np.array([0.4, 2.0, 1.1]), np.linspace(-12, 14, 52_001)
    is_flat = isinstance(bounds, pf.Free)
    prior = stats.uniform(-3, 8) if is_flat else stats.norm(1, 2)
    exact = np.trapezoid(prior.pdf(grid) * stats.norm.pdf(z, grid[:, None]).prod(axis=1), grid)
    model = level_model(pf.Gaussian(1), level=bounds)
    statistics = pf.sample(model, {"reading": z}, seed=0, sampler="smc").sample_stats
    assert float(statistics["log_marginal_likelihood"].mean()) == pytest.approx(
        np.log(exact), abs=0.05
    )


def test_a_mixture_that_fails_its_checks_gives_way(bell, readings, monkeypatch):
    def off_the_peak(proposal, *_):
        return proposal.fitted._replace(means=proposal.fitted.means + 30)

    monkeypatch.setattr("pfield.inference.posterior.metropolis._refitted", off_the_peak)
    posterior = pf.sample(bell, readings, seed=0, pointwise=False)
    assert posterior.attrs["sampler"] == "smc"
    assert_moments(posterior, BELL_JSON["posterior_mean"], BELL_JSON["posterior_sd"])


def test_the_default_keeps_lp_and_diverging(bell, readings):
    posterior = pf.sample(bell, readings, seed=0)
    first = {name: float(posterior.posterior[name][0, 0]) for name in TRUTH}
    expected = bell_loglik(readings, **first) - np.log(20 * 8 * 8)
    assert float(posterior.sample_stats["lp"][0, 0]) == pytest.approx(expected)
    assert not posterior.sample_stats["diverging"].any()
    assert posterior.sample_stats.attrs["pareto_k"] < 0.7


def test_sample_many_gives_what_sample_gives():
    model = pf.Model("a * exp(-b * x)", {"a": pf.Free(0, 50), "b": pf.Free(0, 2)}, pf.Poisson())
    sensors = {"x": np.tile(np.arange(6.0), 4), "event": np.repeat(list("pqrs"), 6)}
    data = pf.simulate(model, sensors, {"a": 20, "b": 0.4}, seed=0)
    data.loc[7, "reading"], data.loc[12:17, "reading"] = 2.5, np.nan
    table = pf.sample_many(model, data, seed=1)
    assert list(table) == ["a", "b", "a_sd", "b_sd", "ess", "warnings"]
    assert [[w.code for w in own] for own in table["warnings"]] == [
        [],
        ["unusable_row"],
        ["not_converged"],
        [],
    ]
    assert table.loc[["q", "r"], ["a", "ess"]].isna().all(axis=None)
    one = summary(pf.sample(model, data[18:], seed=1))
    expected = [*one["mean"], *one["sd"], int(one["ess"].min())]
    assert list(table.loc["s"])[:5] == pytest.approx(expected)


def test_a_study_scores_the_posterior_mean():
    """With a normal prior and normal noise it is a shrunk mean, whose squared error is known."""
    model = level_model(pf.Gaussian(2), level=pm.Normal.dist(0, 1))
    estimators = {"ml": {}, "mean": {"method": "posterior_mean", "draws": 300, "chains": 2}}
    layout = pd.DataFrame({"x": range(4)})
    study = pf.Study(model, 40, layout=layout, truth={"level": "prior"}, estimators=estimators)
    runs = pf.run_study(study, workers=1).runs.groupby("estimator")
    ml, mean = runs.get_group("ml"), runs.get_group("mean")
    np.testing.assert_allclose(mean["level"], ml["level"] / 2, atol=0.15)
    np.testing.assert_allclose(mean["level_se"], 0.5**0.5, atol=0.1)


SPAWNED = """
import multiprocessing, pandas as pd, pytensor.tensor as pt, pfield as pf
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    data = pd.read_csv("tests/reference/bell.csv")
    model = pf.load_model("bell").replace(
        field=lambda x, y, peak, xc, yc, width: peak
        * pt.exp(-((x - xc)**2 + (y - yc)**2) / 2 / width**2)
    )
    draws = pf.sample(model, data, seed=0, chains=2, cores=2, sampler="nuts")
    print(float(draws.posterior["xc"].mean()))
"""


@pytest.mark.slow
def test_a_lambda_with_spawned_workers_and_an_empty_cache(tmp_path, empty_cache):
    (tmp_path / "script.py").write_text(SPAWNED)
    run = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        cwd=ROOT,
        env=empty_cache,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(BELL_JSON["posterior_mean"]["xc"], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 6, 30, "line"])
def test_simulation_based_calibration(bell, count):
    """The rank of the truth among draws is uniform (Talts et al., 2018)."""
    rng, ranks, samplers = np.random.default_rng(0 if count == "line" else count), [], set()
    model = bell.replace(parameters={"peak": pm.Gamma.dist(16, 2)})
    for _ in range(200):
        truth = {"peak": rng.gamma(16, 0.5), "xc": rng.uniform(0, 8), "yc": rng.uniform(0, 8)}
        data = pf.simulate(
            model, LINE.assign(y=3.5) if count == "line" else scattered(count, rng), truth, seed=rng
        )
        with warnings.catch_warnings(action="ignore", category=pf.PfieldWarning):
            posterior = pf.sample(
                model, data, seed=rng, draws=296, tune=150, chains=1, pointwise=False
            )
        samplers.add(posterior.attrs["sampler"])
        ranks.append(
            [
                int((posterior.posterior[name][0, :295:5] < value).sum())
                for name, value in truth.items()
            ]
        )
    chances = [
        stats.chisquare(np.bincount(np.array(column) // 6, minlength=10)).pvalue
        for column in zip(*ranks, strict=True)
    ]
    print(f"{count} sensors, {sorted(samplers)}: p = {np.round(chances, 3)}")
    assert min(chances) > 0.001


SHARED_ERRORS = {
    "process": (
        (pf.Gaussian("sigma"), pf.Quantizer.round(1)),
        pf.Correlation("exponential", over=["x", "y"], sigma=0.8, length=3),
    ),
    "gains": ((pf.StudentT("sigma", 4),), pf.Correlation("group", by="batch", sigma="field / 5")),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")
@pytest.mark.parametrize("kind", SHARED_ERRORS)
def test_simulation_based_calibration_with_shared_errors(kind):
    (chain, term), rng, ranks = SHARED_ERRORS[kind], np.random.default_rng(0), []
    free = {"a": pf.Free(2, 6), "b": pf.Free(0, 1), "sigma": pf.Free(0.3, 1.5)}
    model = pf.Model("a + b * x", free, *chain, correlation=[term])
    sensors = scattered(30, 0).assign(batch=np.arange(30) // 6)
    for _ in range(100):
        truth = {name: rng.uniform(p.lower, p.upper) for name, p in free.items()}
        data = pf.simulate(model, sensors, truth, seed=rng)
        draws = pf.sample(model, data, rng, draws=495, chains=1, pointwise=False).posterior
        ranks.append([int((draws[name][0, ::5] < value).sum()) for name, value in truth.items()])
    counts = [np.bincount(column // 20, minlength=5) for column in np.transpose(ranks)]
    p_values = stats.chisquare(counts, axis=1).pvalue
    print(f"{kind}: p = {np.round(p_values, 3)}")
    assert p_values.min() > 0.001


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("repeats", [0.5, 1, 7])
def test_the_checks_of_mixing_are_those_of_arviz(repeats, scale):
    rng = np.random.default_rng(0)
    draws = rng.standard_t(3, (4, 100)).repeat(int(2 * repeats), axis=1) * [[1], [1], [1], [scale]]
    sizes = az.ess(draws, method="bulk"), az.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(rhat_and_ess(draws), [az.rhat(draws), min(sizes)], rtol=1e-6)
