"""Shared errors through the public calls: declaring, detecting, sampling and planning."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pfield as pf
from pfield.engine.problem.tables import table_of
from pfield.inference.calibration.scores import scored
from pfield.inference.estimation.result import record_of, width_of
from pfield.inference.posterior.checks import summary
from tests.engine.likelihood.test_shared_errors import FIELD, table
from tests.support import TRUTH, codes, is_warned, scattered, warning

C, F, Q = pf.Correlation, pf.Free, pf.Quantizer
GROUND = C("exponential", over=["x", "y"], sigma=0.5, length=3)
SITE = {"xc": 4, "yc": 3, "level": -55, "slope": 22, "sigma": 2}


def packets(count, repeats, seed=0):
    x, y = np.r_[[[0, 10, 0, 10], [0, 0, 8, 8]]]
    more = np.random.default_rng(seed).uniform(0, 8, (2, count - 4))
    one = pd.DataFrame({"sensor": range(count), "x": np.r_[x, more[0]], "y": np.r_[y, more[1]]})
    return pd.concat([one] * repeats, ignore_index=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "matern", "over": ["x"], "sigma": 1, "length": 1}, "Did you mean 'matern"),
        ({"kind": "exponential", "sigma": 1}, "needs over and length"),
        ({"kind": "group", "sigma": 1}, "needs by"),
        ({"kind": "group", "by": "sensor", "sigma": -1}, "zero or positive"),
        ({"kind": "group", "by": "sensor", "sigma": 1, "length": 2}, "no `over` or `length`"),
        ({"kind": "exponential", "over": ["x"], "sigma": 1, "length": "y"}, "same for every row"),
        ({"kind": "exponential", "over": ["peak"], "sigma": 1, "length": 1}, "must be a column"),
        ({"kind": "exponential", "over": ["time"], "sigma": 1, "length": 1}, "no column 'time'"),
        ({"kind": "group", "by": "batch", "sigma": 1}, "no column 'batch'"),
    ],
)
def test_a_wrong_correlation_is_refused(bell, readings, arguments, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(bell.replace(correlation=[C(**arguments)]), readings)


def test_files_keep_the_correlation(bell, readings, tmp_path):
    model = bell.replace(
        correlation=[GROUND, C("group", by="batch", sigma="t")], parameters={"t": F(0.1, 2)}
    )
    model.save(tmp_path / "model.toml")
    assert str(pf.load_model(tmp_path / "model.toml")) == str(model)
    assert (
        pf.load_model(tmp_path / "model.toml", {"correlation.0.length": 9}).correlation[0].length
        == 9
    )
    fit = pf.fit(model, readings.assign(batch=list("abcde") * 8))
    fit.save(tmp_path / "fit.json")
    assert pf.profile(pf.load_result(tmp_path / "fit.json"), "xc").loglik == pytest.approx(
        fit.loglik, abs=1e-3
    )


def test_a_batch_gives_what_single_fits_give(bell):
    model = bell.replace(correlation=[GROUND])
    data = pf.simulate(model, scattered(30, 0, events=3)[5:], TRUTH, seed=0)
    fits = pf.fit_many(model, data)
    for event, rows in data.groupby("event"):
        fit = pf.fit(model, rows)
        assert dict(fits.loc[event, list(TRUTH)]) == pytest.approx(fit.estimates, abs=1e-4)
        assert fits.loc[event, "xc_se"] == pytest.approx(fit.standard_errors["xc"], rel=1e-3)


def test_radio_shares_an_error_only_where_rows_repeat():
    radio = pf.load_model("radio")
    tables = [packets(9, 1), packets(9, 10), packets(4, 10)]
    data = [pf.simulate(radio, sensors, SITE, seed=0) for sensors in tables]
    single, repeated, few = fits = [pf.fit(radio, rows) for rows in data]
    plain = radio.replace(correlation=(), parameters={"shadow": None})
    assert single.estimates == pf.fit(plain, data[0]).estimates
    assert list(repeated.estimates) == [*SITE, "shadow"]
    assert warning(few, "assumed_value").parameters == ("shadow",)
    assert few.standard_errors["xc"] > 3 * pf.fit(plain, data[2]).standard_errors["xc"]
    assert "repeated_rows" in codes(pf.fit(plain, data[2]))
    assert pf.fit(radio, data[1].drop(columns="sensor")).loglik == pytest.approx(repeated.loglik)
    many = pf.fit_many(radio, pd.concat(data, keys=range(3), names=["event"]).reset_index("event"))
    assert list(many["loglik"]) == pytest.approx([fit.loglik for fit in fits], abs=1e-5)
    assert list(many["shadow"].isna()) == [True, False, True]


SHARED = {
    "in space": C("exponential", over=["x", "y"], sigma=1, length=1.5),
    "in time": C("exponential", over=["time"], sigma=1, length=1),
    "within a sensor": C("group", by="sensor", sigma=1),
    "in time within a sensor": C("exponential", over=["time"], by="sensor", sigma=1, length=3),
}


def logged(events, sensors=40):
    """Fixed sensors, which share 200 readings an event."""
    rng = np.random.default_rng(0)
    one = pd.concat([scattered(sensors, 1).assign(sensor=range(sensors))] * (200 // sensors))
    many = pd.concat([one] * events, ignore_index=True)
    return many.assign(time=rng.uniform(0, 10, len(many)), event=np.arange(len(many)) // 200)


@pytest.mark.parametrize("where", SHARED)
def test_shared_errors_are_found_and_the_advice_mends_the_model(where, tmp_path):
    model = pf.Model("a + b * x", {name: F() for name in "abs"}, pf.Gaussian("s"))
    # A pattern in space needs many places to show, and one within a sensor needs a long series.
    sensors = logged(1, {"in space": 200, "in time within a sensor": 10}.get(where, 40))
    data = pf.simulate(
        model.replace(correlation=[SHARED[where]]), sensors, {"a": 1, "b": 1, "s": 0.5}, seed=0
    )
    fit = pf.fit(model, data)
    finding, *lines = warning(fit, "correlated_errors").message.split("\n")
    assert where in finding
    model.save(path := tmp_path / "model.toml")
    path.write_text("\n".join([path.read_text(), *lines]))
    assert pf.fit(pf.load_model(path), data, starts=1).loglik > fit.loglik + 20


@pytest.mark.parametrize("kind", ["bell", "one bit", "counts", "logged"])
def test_independent_errors_seldom_raise_the_warning(bell, kind):
    model = {
        "one bit": bell.replace(quantizer=Q.table([3.0]), channel=None),
        "counts": bell.replace(noise=pf.Poisson(), quantizer=None, channel=None),
    }.get(kind, bell)
    sensors = logged(1500) if kind == "logged" else scattered(60, 0, events=2000)
    fits = pf.fit_many(model, pf.simulate(model, sensors, TRUTH, seed=0))
    assert is_warned(fits, "correlated_errors").mean() <= 0.01


@pytest.mark.parametrize("where", SHARED)
def test_a_declared_error_seldom_raises_the_warning(where):
    model = pf.Model("a + b * x", {"a": F(), "b": F()}, pf.Gaussian(0.5), correlation=SHARED[where])
    data = pf.simulate(model, logged(200), {"a": 1, "b": 1}, seed=0)
    fits = pf.fit_many(model, data, starts=1)
    # At the level of 0.8%, more than six of 200 has a chance of 0.1%.
    assert is_warned(fits, "correlated_errors").sum() <= 6


def test_an_error_that_the_declared_one_leaves_is_found():
    model = pf.Model("a", {"a": F()}, pf.Gaussian("0.5"), correlation=SHARED["within a sensor"])
    both = model.replace(correlation=[*model.correlation, SHARED["in time within a sensor"]])
    fit = pf.fit(model, pf.simulate(both, logged(1, 10), {"a": 1}, seed=0))
    assert "in time within a sensor" in warning(fit, "correlated_errors").message


def test_the_pymc_model_draws_the_declared_errors():
    term = C("matern32", over=["x", "y"], sigma=0.7, length=4)
    model = pf.Model(
        "a", {"a": 1.0}, pf.Gaussian(1), correlation=[term, C("group", by="batch", sigma=0.5)]
    )
    sensors = table(6)
    drawn = pm.draw(
        model.to_pymc(sensors)["shared_error"], 2000, random_seed=0, mode="FAST_COMPILE"
    )
    r = np.sqrt(3) * np.hypot(*(np.subtract.outer(*[sensors[a].to_numpy()] * 2) for a in "xy")) / 4
    expected = 0.49 * (1 + r) * np.exp(-r) + 0.25 * np.equal.outer(
        *[sensors["batch"].to_numpy()] * 2
    )
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=4 * 0.74 * np.sqrt(2 / 2000))


@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_the_posterior_and_loo_of_a_linear_field_are_in_closed_form(sampler):
    model = pf.Model("a + b * x", {"a": F(), "b": F()}, pf.Gaussian(0.3), correlation=[GROUND])
    data = pf.simulate(model, table(20), {"a": 1, "b": 1}, seed=0)
    fit, posterior = pf.fit(model, data), pf.sample(model, data, seed=0, sampler=sampler)
    found, errors = summary(posterior), pd.Series(fit.standard_errors)
    assert (abs(found["mean"] - pd.Series(fit.estimates)) < 0.1 * errors).all()
    np.testing.assert_allclose(found["sd"], errors, rtol=0.06)
    at = {name: float(posterior.posterior[name][0, 0]) for name in "ab"}
    last = pf.loglik(model, data, at) - pf.loglik(model, data[:-1], at)
    assert float(posterior.log_likelihood["reading"][0, 0, -1]) == pytest.approx(last, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("chain", [(pf.Gaussian(0.4), Q.round(1)), (pf.Poisson(),)], ids=repr)
def test_the_posterior_agrees_with_nuts_on_the_explicit_latent(chain):
    free = {"a": F(0, 20), "b": F(-2, 2), "tau": F(0, 1.5)}
    term = C("exponential", over=["x", "y"], sigma="tau", length=3)
    model = pf.Model(FIELD, free, *chain, correlation=[term])
    data = pf.simulate(model, table(25), {"a": 4, "b": 0.3, "tau": 0.5}, seed=0)
    ours = summary(pf.sample(model, data, seed=0, pointwise=False))
    with warnings.catch_warnings(action="ignore"):
        explicit = pm.sample(
            2000,
            model=model.to_pymc(data),
            chains=2,
            cores=1,
            target_accept=0.95,
            random_seed=0,
            quiet=True,
        )
    theirs = summary(explicit).loc[list(free)]
    assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_a_region_from_least_squares_matches_the_exact_one():
    seismic = pf.load_model("seismic_intensity")
    truth = {"xc": 80, "yc": 100, "level": 7, "slope": 3, "sigma": 0.4}
    fit = pf.fit(seismic, pf.simulate(seismic, 25 * scattered(120, 0), truth, seed=0))
    region = pf.confidence_region(fit)
    deficit = (fit.loglik - region.surface).stack()
    cutoff = fit.loglik - region.level()
    for (y, x), own in (
        deficit[deficit.between(0.5 * cutoff, 1.5 * cutoff)].sample(12, random_state=0).items()
    ):
        placed = seismic.replace(parameters={"xc": x, "yc": y})
        start = {name: fit.estimates[name] for name in placed.free}
        exact = (
            fit.loglik
            - pf.fit(
                placed,
                record_of(fit).sensors.values | {"reading": record_of(fit).sensors.reading},
                start=start,
                starts=1,
            ).loglik
        )
        assert own == pytest.approx(exact, rel=0.1)


def test_identify_sees_a_group_effect_that_never_repeats():
    free = {"a": F(), "s": F(), "tau": F()}
    model = pf.Model(
        "a", free, pf.Gaussian("s"), correlation=[C("group", by="sensor", sigma="tau")]
    )
    at = {"a": 1, "s": 1, "tau": 1}
    status = pf.identify(model, {"sensor": range(40)}, at).status
    assert status == {"a": "determined", "s": "undetermined", "tau": "undetermined"}
    assert pf.identify(model, {"sensor": np.arange(160) // 4}, at).identifiable


def test_ranking_studies_designs_and_the_papers_algorithm(bell):
    model = bell.replace(correlation=[C("exponential", over=["x", "y"], sigma=1.5, length=3)])
    data = pf.simulate(model, scattered(80, 0), TRUTH, seed=0)
    assert pf.rank_models({"plain": bell, "shared": model}, data).index[0] == "shared"
    paper = pf.fit(model, data, algorithm="paper", start=TRUTH)
    assert "errors_independent" in codes(paper)
    assert paper.estimates == pf.fit(bell, data, algorithm="paper", start=TRUTH).estimates
    design = pf.design_quantizer(model, scattered(20, 0), 2, TRUTH, trials=10)
    assert "errors_independent" in codes(design)
    assert design.model.correlation == model.correlation
    study = pf.Study(
        model,
        3,
        sensors=30,
        truth=TRUTH,
        region=[[0, 8]] * 2,
        sweep={"correlation.0.sigma": [0.01, 1.5]},
    )
    weak, strong = pf.run_study(study, workers=1).runs.groupby("cell")["location_bound"].mean()
    assert strong > 2 * weak


def test_an_approximation_that_does_not_settle_is_warned_of(bell, readings, monkeypatch):
    monkeypatch.setattr("pfield.engine.likelihood.shared.propagation._MOST_SWEEPS", 1)
    model = bell.replace(correlation=[C("exponential", over=["x", "y"], sigma=2, length=3)])
    assert "approximation_unsettled" in codes(pf.fit(model, readings, start=TRUTH, starts=1))


def simulated_coverage(model, sensors, values, count, low, high):
    """By `validate`'s own test of the truth, without the cost of the regions' areas."""
    rng = np.random.default_rng(0)
    held = []
    for xc, yc in rng.uniform(low, high, (count, 2)):
        data = pf.simulate(model, sensors, values | {"xc": xc, "yc": yc}, rng)
        result = scored(model, table_of(model, data), pd.Series({"xc": xc, "yc": yc}), 0)
        held.append(result.deficit <= width_of(result.fit).cutoff(["xc", "yc"], 0.95))
    print(f"{np.mean(held):.1%} of {count} regions hold the truth")
    return np.mean(held)


@pytest.mark.slow
@pytest.mark.parametrize(("receivers", "repeats"), [(6, 1), (8, 1), (12, 1), (4, 60), (8, 10)])
def test_radio_regions_cover(receivers, repeats):
    values = SITE | {"sigma": 4 if repeats == 1 else 2}
    assert (
        0.93
        <= simulated_coverage(
            pf.load_model("radio"), packets(receivers, repeats), values, 400, 2, 7
        )
        <= 0.99
    )


@pytest.mark.slow
def test_regions_cover_under_a_spatial_correlation():
    values = {"level": 8, "slope": 3, "sigma": 0.4}
    assert (
        0.93
        <= simulated_coverage(
            pf.load_model("seismic_intensity"), 20 * scattered(60, 0), values, 400, 50, 110
        )
        <= 0.99
    )
