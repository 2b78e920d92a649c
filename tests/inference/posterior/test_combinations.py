"""The posterior together with labels, non-detects, shared errors, angles and hierarchies."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.inference.posterior.replicates import as_reported
from pfield.model.data.extraction import read_sensors
from pfield.model.declaration.calibration import Calibration
from pfield.model.model import resolved
from tests.inference.posterior.test_sampling import assert_moments, moments_on_a_grid
from tests.support import level_model

BATCH = pf.Correlation("group", by="batch", sigma=0.5)


def drawn_after(graph, change):
    """The mean reading once `pm.do` has set some nodes."""
    return pm.draw(pm.do(graph, change)["reading"], 20, random_seed=0, mode="FAST_COMPILE").mean(0)


def test_the_reading_depends_on_the_field_and_on_derived_names():
    derived = {"gain": "sqrt(power)", "power": "4 * a", "noise": "a / 1000"}
    model = pf.Model("gain * x", {"a": pf.Free(1, 2)}, pf.Gaussian("noise"), derived=derived)
    graph = model.to_pymc({"x": [1.0, 2.0]})
    assert drawn_after(graph, {"field": np.array([5.0, 7.0])}) == pytest.approx([5, 7], abs=0.01)
    assert drawn_after(graph, {"gain": 50.0}) == pytest.approx([50, 100], abs=0.01)
    assert drawn_after(graph, {"power": 81.0}) == pytest.approx([9, 18], abs=0.01)
    assert drawn_after(graph, {"gain": 1.0, "noise": 1e-9}) == pytest.approx([1, 2], abs=1e-8)


def test_derived_names_of_each_source_and_label_act_on_the_reading():
    free = {"a": pf.Free(1, 2), "b": pf.Free(1, 2, per="make")}
    field = pf.Sources("gain * x + offset", 2, each=["a"])
    derived = {"gain": "2 * a", "offset": "b + 1"}
    model = pf.Model(field, free, pf.Gaussian(1e-3), derived=derived)
    graph = model.to_pymc({"x": [1.0, 2.0], "make": ["B", "A"]})
    change = {"gain_1": 1.0, "gain_2": 10.0, "offset": np.array([100.0, 200.0])}
    assert drawn_after(graph, change) == pytest.approx([411, 222], abs=0.01)


def test_a_noise_that_follows_the_field_follows_its_node():
    model = pf.Model("sqrt(a) * x", {"a": pf.Free(1, 2)}, pf.Gaussian("field / 10"))
    graph = pm.do(model.to_pymc({"x": [1.0], "reading": [48.0]}), {"field": np.array([50.0])})
    found = pm.logp(graph["reading"], np.array([48.0])).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(stats.norm.logpdf(48, 50, 5))


@pytest.mark.parametrize("makes", [["s2", "s10"], ["s10", "s2"]])
def test_predictions_by_pymc_keep_the_posteriors_labels(makes):
    model = pf.Model("offset", {"offset": pf.Free(-20, 20, per="make")}, pf.Gaussian(0.1))
    truth = {"s2": 0, "s10": 10}
    fit = pf.fit(model, pf.simulate(model, {"make": makes * 10}, {"offset": truth}, seed=0))
    posterior = pf.sample(fit, seed=0, draws=300, chains=1, pointwise=False)
    assert list(posterior.posterior["offset_make"]) == ["s2", "s10"]
    for source, new in [(model, makes[::-1]), (fit.model, ["s10"])]:
        drawn = pm.sample_posterior_predictive(
            posterior,
            source.to_pymc({"make": new}),
            var_names=["reading"],
            predictions=True,
            progressbar=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
        means = drawn.predictions["reading"].mean(["chain", "draw"]).to_numpy()
        assert means == pytest.approx([truth[make] for make in new], abs=0.2)


def test_group_effects_keep_their_labels_when_rows_are_reordered():
    model = level_model(pf.Gaussian(1e-3), level=0).replace(correlation=[BATCH])
    for batches in (["b", "a"], ["a", "b"]):
        found = drawn_after(
            model.to_pymc({"batch": batches}), {"correlation_0": np.array([2.0, 4.0])}
        )
        assert dict(zip(batches, found, strict=True)) == pytest.approx({"a": 1, "b": 2}, abs=0.01)


@pytest.mark.parametrize("count", [4, 7])
def test_a_fit_is_sampled_with_its_own_data(count):
    with pm.Model(coords={"row": range(4)}) as model:
        x, z = pm.Data("x", np.ones(4), dims="row"), pm.Data("z", np.full(4, 3.0), dims="row")
        field = pm.Uniform("a", -20, 20) * x
        pf.SensorChain("reading", field, pf.Gaussian(1), observed=z, dims="row")
    fit = pf.fit(model)
    later = {"x": np.full(count, 2.0), "z": np.full(count, 18.0)}
    pm.set_data(later, model=model, coords={"row": range(count)})
    posterior = pf.sample(fit, seed=0)
    assert_moments(posterior, {"a": 3}, {"a": 0.5})
    assert list(posterior.observed_data["reading"]) == [3] * 4
    assert list(model["z"].get_value()) == [18] * count


def test_replicates_are_censored_as_the_readings_are():
    values = np.exp(np.random.default_rng(0).normal(-2, 1, 60))
    table = {"reading": ["<0.2" if value < 0.2 else f"{value:.3f}" for value in values]}
    model = level_model(pf.LogNormal(1), level=pf.Free(0.01, 2))
    posterior = pf.sample(model, table, seed=0)
    limit = float(posterior.observed_data["reading"].min())
    replicates, level = posterior.posterior_predictive["reading"], posterior.posterior["level"]
    assert float(replicates.min()) == limit == pytest.approx(0.2)
    expected = stats.norm.cdf(np.log(0.2 / level)).mean()
    assert float((replicates == limit).mean()) == pytest.approx(expected, abs=0.005)


def test_each_row_keeps_its_own_limits_and_interval():
    table = {"reading": ["<1", "<3", "2", "4 to 6", ">8"]}
    sensors = read_sensors(resolved(level_model(pf.Gaussian(1))).schema, table, readings=True)
    found = as_reported(np.repeat([[0.5], [2.5], [4.5], [9.0]], 5, axis=1), sensors)
    expected = [
        [1, 3, 1, 0.5, 0.5],
        [2.5, 3, 2.5, 2.5, 2.5],
        [4.5, 4.5, 4.5, 5, 4.5],
        [9, 9, 8, 9, 8],
    ]
    np.testing.assert_allclose(found, expected)


def test_non_detects_that_say_nothing_are_not_unreliable():
    x = np.linspace(0, 30, 30)
    values = 12 * np.exp(-x / 2 + np.random.default_rng(0).normal(0, 0.3, 30))
    table = {"x": x, "reading": ["<0.2" if value < 0.2 else f"{value:.3f}" for value in values]}
    model = pf.Model("peak * exp(-x / 2)", {"peak": pf.Free(0, 200)}, pf.LogNormal(0.3))
    assert pf.rank_models({"right": model}, table, by="loo")["unreliable"].item() == 0


def test_replicates_are_conditional_on_the_other_rows_of_a_group():
    term = pf.Correlation("group", by="sensor", sigma=3)
    model = level_model(pf.Gaussian(0.3), level=pf.Free(-10, 10)).replace(correlation=[term])
    data = pf.simulate(model, {"sensor": np.repeat(list("abcd"), 25)}, {"level": 0}, seed=0)
    posterior = pf.sample(model, data, seed=0, prior=True)
    drawn = posterior.posterior_predictive["reading"].to_numpy().reshape(-1, 100)
    others = (data.groupby("sensor")["reading"].transform("sum") - data["reading"]) / 24
    np.testing.assert_allclose(drawn.mean(axis=0), others, atol=0.03)
    np.testing.assert_allclose(drawn.std(axis=0), 0.3 * np.sqrt(25 / 24), rtol=0.06)
    errors = posterior.prior_predictive["reading"] - posterior.prior["level"]
    assert float(errors.std()) == pytest.approx(3, rel=0.06)


@pytest.fixture(scope="module")
def batches():
    model = level_model(pf.Gaussian(0.5), level=pf.Free(-10, 10)).replace(correlation=[BATCH])
    data = pf.simulate(model, {"batch": np.arange(8) // 2}, {"level": 1}, seed=0)
    normal = stats.multivariate_normal(cov=0.25 * (np.eye(8) + np.kron(np.eye(4), np.ones((2, 2)))))
    return model, data, lambda level: normal.logpdf(data["reading"].to_numpy() - level[:, None])


def test_smc_gives_the_evidence_with_a_shared_error(batches):
    model, data, loglik = batches
    posterior, level = pf.sample(model, data, seed=0, sampler="smc"), np.linspace(-10, 10, 2001)
    evidence = float(posterior.sample_stats["log_marginal_likelihood"].mean())
    assert evidence == pytest.approx(np.log(np.exp(loglik(level)).mean()), abs=0.05)
    assert_moments(posterior, *moments_on_a_grid(loglik, level=level))


def test_a_failed_metropolis_run_gives_way_with_a_shared_error(batches, monkeypatch):
    model, data, loglik = batches
    monkeypatch.setattr("pfield.inference.posterior.draws.run_metropolis", lambda *_: None)
    posterior = pf.sample(model, data, seed=0, pointwise=False)
    assert posterior.attrs["sampler"] == "smc"
    assert_moments(posterior, *moments_on_a_grid(loglik, level=np.linspace(-10, 10, 2001)))


@pytest.mark.filterwarnings("ignore:not_converged")
@pytest.mark.parametrize("sampler", [pytest.param("auto", marks=pytest.mark.slow), "smc"])
def test_a_centred_hierarchy_is_sampled(sampler):
    effect, error = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pf.SensorChain("y", theta, pf.Gaussian(error), observed=effect)

    def log_density(mu, tau):
        rows = stats.norm.logpdf(effect, mu[..., None], np.hypot(error, tau[..., None]))
        return rows.sum(axis=-1) + stats.norm.logpdf(mu, 0, 5) + stats.cauchy.logpdf(tau, 0, 5)

    means, deviations = moments_on_a_grid(
        log_density, mu=np.linspace(-15, 25, 200), tau=np.arange(0.05, 60, 0.1)
    )
    found = summary(pf.sample(model, seed=0, sampler=sampler, cores=1, pointwise=False))
    for name, mean in means.items():  # a funnel is hard for any sampler, which warns of it
        assert found.loc[name, "mean"] == pytest.approx(mean, abs=deviations[name] / 2)


@pytest.mark.parametrize(
    ("angle", "turn"),
    [
        ("rad2deg(arctan2(b, a)) % 360", 360),
        ("rad2deg(arctan2(-b, -a))", 360),
        ("180 + arctan2(-b, -a) * 180 / pi", 360),
        ("arctan2(-b, -a)", 2 * np.pi),
    ],
)
def test_a_derived_angle_has_a_circular_mean(angle, turn):
    free = {"a": pf.Free(0, 20), "b": pf.Free(-5, 5)}
    model = pf.Model("a + b * x", free, pf.Gaussian(0.2), derived={"angle": angle})
    data = pd.DataFrame({"x": [-1.0, 1.0] * 2, "reading": [10.02, 9.98] * 2, "event": 1})
    fit, deviation = pf.fit(model, data), 0.01 * turn / (2 * np.pi)
    posterior, centre = pf.sample(fit, seed=0), fit.derived.loc["angle"].iloc[0]
    assert_moments(posterior, {"angle": centre}, {"angle": deviation})
    assert not pf.compare(fit, posterior).disagreements
    many = pf.sample_many(model, data, seed=0).loc[1, ["angle", "angle_sd"]]
    assert list(many) == pytest.approx([centre, deviation], abs=0.1 * deviation)


def test_an_allowance_adds_its_variance_to_the_position(bell, readings):
    plain = pf.sample(bell, readings, seed=0)
    model = bell.replace(calibration=Calibration(allowance=0.1))
    posterior = pf.sample(model, readings, seed=0)
    distance = np.sqrt(((readings["x"] - 4) ** 2 + (readings["y"] - 4) ** 2).mean())
    deviations = summary(plain)["sd"] ** 2 + (0.1 * distance) ** 2 * np.array([0, 1, 1])
    assert_moments(posterior, summary(plain)["mean"], np.sqrt(deviations))
    assert posterior.log_likelihood["reading"].equals(plain.log_likelihood["reading"])
    assert "own error in position" in posterior.attrs["note"]
    many = pf.sample_many(model, readings.assign(event=1), seed=0)
    assert many.loc[1, "xc_sd"] == pytest.approx(summary(posterior).loc["xc", "sd"])
