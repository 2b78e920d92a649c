"""Random effects through the public calls."""

import tomllib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from pfield.inference.estimation.result import record_of
from tests.inference.posterior.test_sampling import sampled
from tests.support import codes, scattered, warning

FREE, POSITIVE = pf.Free(), pf.Free(0)
BOX = {"xc": pf.Free(0, 8), "yc": pf.Free(0, 8)}
SITES = pf.Model("level", {"mu": FREE, "level": pf.Random("site", 2, "mu")}, pf.Gaussian(1))
READINGS = pd.DataFrame({"site": list("bbaacc"), "reading": [4, 5, 1, 2, 7, 8.0]})
# In that balanced table: the weight of a site's own mean, and the variance of mu.
WEIGHT, OF_MEAN = 4 / 4.5, 4.5 / 3


def ranging(spread=0.3):
    shift = pf.Random("sensor", spread)
    return pf.Model(
        "hypot(x + dx - xc, y + dy - yc)", {**BOX, "dx": shift, "dy": shift}, pf.Gaussian(0.1)
    )


def gains():
    free = {"peak": pf.Free(0, 20), **BOX, "tau": pf.Free(0, 2), "gain": pf.Random("sensor", "tau")}
    field = "exp(gain) * peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
    return pf.Model(field, free, pf.Gaussian(0.4), pf.Quantizer.uniform(8, 1, 0.5))


def repeated(sensors, times):
    return pd.concat([sensors.assign(sensor=range(len(sensors)))] * times, ignore_index=True)


def test_predictions_use_a_known_label_and_add_the_spread_for_a_new_one():
    fit = pf.fit(SITES, READINGS)
    found = pf.predict(fit, {"site": ["a", "new"]})
    assert found["mean"].tolist() == pytest.approx([4.5 - 3 * WEIGHT, 4.5])
    assert (found["sd"] ** 2).tolist() == pytest.approx(
        [WEIGHT / 2 + (1 - WEIGHT) ** 2 * OF_MEAN, 4 + OF_MEAN]
    )
    assert pf.predict(fit, {"x": [0]})["sd"][0] ** 2 == pytest.approx(OF_MEAN)
    assert fit.fitted[2] == pytest.approx(fit.effects.estimate["level[a]"])


def test_the_posterior_has_the_effects_and_each_row_given_them():
    posterior = sampled(SITES, READINGS, seed=0)
    level = posterior.posterior["level"].sel(site="a")
    assert float(level.mean()) == pytest.approx(4.5 - 3 * WEIGHT, abs=0.08)
    assert float(level.var()) == pytest.approx(WEIGHT / 2 + (1 - WEIGHT) ** 2 * OF_MEAN, rel=0.15)
    rows = posterior.log_likelihood["reading"].to_numpy()
    assert rows[..., 2] == pytest.approx(stats.norm.logpdf(1, level.to_numpy()))
    assert pf.predict(posterior, {"site": ["a"]})["mean"][0] == pytest.approx(
        float(level.mean()), abs=0.1
    )


def test_prior_z_scores_are_standard_normal_whatever_the_readings():
    likelihood = record_of(pf.fit(SITES, READINGS)).problem.chains[0].likelihood
    scores = likelihood.prior_z_scores(np.full((4000, 1), 4.5), 0)
    assert scores.shape == (4000, 3, 1)
    assert scores.mean(axis=0) == pytest.approx(0, abs=0.1)
    assert np.cov(scores[..., 0].T) == pytest.approx(np.eye(3), abs=0.15)


def test_the_pymc_model_has_the_effects_as_nodes():
    model = SITES.to_pymc(READINGS)
    assert model.coords["site"] == ("a", "b", "c")
    point = {"mu": 4.0, "level_score": np.array([-1, 0, 1.5])}
    expected = (
        stats.norm.logpdf(READINGS.reading, [4, 4, 2, 2, 7, 7]).sum()
        + stats.norm.logpdf([-1, 0, 1.5]).sum()
    )
    assert model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(expected)
    forced = pm.do(model, {"level": np.array([100.0, 200, 300]), "mu": 0.0})
    assert pm.draw(forced["reading"], random_seed=0, mode="FAST_COMPILE").round(-2).tolist() == [
        200,
        200,
        100,
        100,
        300,
        300,
    ]


def test_simulated_events_draw_their_own_effects():
    rows = pd.concat(READINGS.assign(event=n) for n in range(3000))
    drawn = pf.simulate(SITES, rows, {"mu": 1}, seed=0).reading.to_numpy().reshape(-1, 6)
    expected = 4 * np.kron(np.eye(3), np.ones((2, 2))) + np.eye(6)
    assert np.cov(drawn.T) == pytest.approx(expected, abs=0.6)


def test_a_spread_of_zero_is_an_answer_and_the_other_errors_stand():
    model = SITES.replace(parameters={"tau": POSITIVE, "level": pf.Random("site", "tau", "mu")})
    fit = pf.fit(model, READINGS.assign(reading=[1, 3, 0.5, 3.7, 2.2, 1.7]))
    assert (fit.estimates["tau"], codes(fit)) == (0, ["at_bound"])
    assert fit.standard_errors["mu"] == pytest.approx(6**-0.5, rel=1e-3)


def test_a_model_and_its_fit_are_saved_whole(tmp_path):
    fit = pf.fit(SITES, READINGS)
    SITES.save(tmp_path / "model.toml")
    table = tomllib.loads((tmp_path / "model.toml").read_text())["parameters"]["level"]
    assert table == {"per": "site", "spread": 2, "mean": "mu"}
    assert "random for each site" in str(pf.load_model(tmp_path / "model.toml"))
    fit.save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.effects, fit.effects)
    assert pf.predict(loaded, READINGS)["mean"].tolist() == pytest.approx(fit.fitted.tolist())


def test_the_picture_shows_each_label_with_its_interval():
    fit = pf.fit(SITES, READINGS.assign(site=["$x^$", "$x^$", *"aacc"]))
    ax = pf.plot.effects(fit)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "$x^$", "c"]
    value, error = fit.effects.loc["level[a]"]
    assert ax.collections[0].get_segments()[0][:, 0] == pytest.approx(
        [value - 1.96 * error, value + 1.96 * error], abs=1e-3
    )


def test_uncertain_positions_cost_what_their_variance_adds_to_a_range():
    angles = np.arange(8) * np.pi / 4
    ring = pd.DataFrame({"x": 4 + 30 * np.cos(angles), "y": 4 + 30 * np.sin(angles)})
    at = {"xc": 4, "yc": 4}
    assert pf.fisher(ranging(), ring, at).location_bound == pytest.approx(
        4 * (0.01 + 0.09) / 8, rel=0.02
    )
    assert pf.identify(ranging(), ring, at).identifiable


def test_priors_on_positions_are_counted_on_request_and_the_advice_agrees():
    sensors = scattered(15, 0).assign(sensor=range(15))
    data = pf.simulate(ranging(0.5), sensors, {"xc": 4, "yc": 6}, seed=0)
    shift = pf.Free(per="sensor", prior=pm.Normal.dist(0, 0.5))
    fit = pf.fit(ranging().replace(parameters={"dx": shift, "dy": shift}), data, "map")
    assert "prior=True" in pf.fisher(fit).advice
    assert pf.fisher(fit).advice in pf.identify(fit).warnings[0].message
    offsets = [
        sensors[a].to_numpy()
        + [fit.estimates[f"d{a}[{n}]"] - fit.estimates[f"{a}c"] for n in range(15)]
        for a in "xy"
    ]
    directions = np.array(offsets) / np.hypot(*offsets)
    expected = np.trace(np.linalg.inv(directions @ directions.T / (0.01 + 0.25)))
    assert pf.fisher(fit, prior=True).location_bound == pytest.approx(expected)


def test_a_design_prefers_the_sites_whose_positions_are_known():
    angles = np.arange(12) * np.pi / 6
    sites = pd.DataFrame({"x": 4 + 9 * np.cos(angles), "y": 4 + 9 * np.sin(angles)})
    sites["accuracy"] = np.where(np.arange(12) % 3 == 1, 0.05, 1.0)
    design = pf.place_sensors(ranging("accuracy"), 4, sites=sites, at={"xc": 4, "yc": 4}, trials=10)
    assert design.sensors["accuracy"].tolist() == [0.05] * 4


def test_many_events_share_a_width_and_each_keeps_its_source():
    sensors, rng = scattered(30, 0, events=12), np.random.default_rng(0)
    sources = rng.normal(4, 1, (12, 2))
    distance = np.hypot(*(sensors[["x", "y"]].to_numpy() - sources[sensors.event]).T)
    data = sensors.assign(
        reading=8 * np.exp(-(distance**2) / (2 * 1.5**2)) + rng.normal(0, 0.2, 360)
    )
    free = {"peak": POSITIVE, "width": POSITIVE, "x0": FREE, "tau": POSITIVE}
    places = {"xc": pf.Random("event", "tau", "x0"), "yc": pf.Random("event", "tau", "x0")}
    fit = pf.fit(pf.Model("gaussian_bell", free | places, pf.Gaussian(0.2)), data)
    assert abs(fit.estimates["width"] - 1.5) < 4 * fit.standard_errors["width"] < 0.1
    assert fit.estimates["tau"] == pytest.approx(sources.std(), abs=0.05)
    assert (
        np.abs(fit.effects.estimate - sources.T.ravel()) < 4.5 * fit.effects.standard_error
    ).all()


def test_an_effect_that_waits_for_repeats_is_left_out_without_them():
    effect = pf.Random("site", "tau", "mu", if_repeated=True)
    model = SITES.replace(parameters={"tau": POSITIVE, "level": effect})
    assert pf.fit(model, READINGS[::2]).estimates == pytest.approx({"mu": 4})
    assert pf.fit(model, READINGS).estimates == pytest.approx(
        {"mu": 4.5, "tau": 5.5**0.5}, rel=1e-3
    )


def test_sandwich_errors_are_clustered_by_the_effects_labels():
    fit = pf.fit(SITES, READINGS, errors="sandwich")
    assert fit.standard_errors["mu"] == pytest.approx(stats.sem([1.5, 4.5, 7.5]))


def test_the_advice_for_a_survey_is_a_level_for_each_line(tmp_path):
    k, model = np.arange(400), pf.load_model("dipole")
    line = k // 40
    rows = {
        "x": np.where(line % 2, 39 - k % 40, k % 40) / 2,
        "y": 2.0 * line,
        "z": 1,
        "time": k / 4,
        "line": line,
    }
    truth = {
        "xc": 9,
        "yc": 11,
        "zc": -1.5,
        "mx": 2,
        "my": 4,
        "mz": -10,
        "background": 5e4,
        "sigma": 0.3,
    }
    table = pf.simulate(model, rows, truth, seed=0)
    table["reading"] += 1.5 * (-1) ** line + 0.03 * table["time"]
    advice = warning(pf.fit(model, table), "correlated_errors").message.split("\n", 1)[1]
    model.save(path := tmp_path / "model.toml")
    path.write_text(path.read_text() + advice)
    advised = pf.load_model(path)
    assert [(term.kind, term.by) for term in advised.correlation] == [("group", "line")]
    fit = pf.fit(advised, table)
    assert fit.converged
    assert abs(fit.estimates["xc"] - 9) < 4 * fit.standard_errors["xc"] < 0.1


@pytest.mark.parametrize(
    ("changes", "table", "message"),
    [
        (
            {"level": pf.Random("site", "gps", "mu")},
            {"gps": [1, 1, 1, 2, 1, 1]},
            "gps differs between the rows of site 'a'",
        ),
        (
            {"level": pf.Random("site", "gps", "mu")},
            {"gps": -999},
            "gps is -999, but the spread of level",
        ),
        ({"level": pf.Random("place", 1, "mu")}, {}, "no column 'place'"),
        (
            {"level": pf.Random("site", 1, "mu + u"), "u": pf.Random("site", 1, "level")},
            {},
            "circular",
        ),
        ({"unused": pf.Random("site", 1)}, {}, "unused is not used"),
    ],
)
def test_a_faulty_declaration_or_table_is_named(changes, table, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(SITES.replace(parameters=changes), READINGS.assign(**table))


def test_what_does_not_go_with_a_random_effect_is_refused():
    with pytest.raises(pf.PfieldError, match="spread must be zero or positive"):
        pf.Random("site", -1)
    with pytest.raises(pf.PfieldError, match=r"random effect level.*'exponential'"):
        SITES.replace(correlation=[pf.Correlation("exponential", over=["x"], sigma=1, length=1)])
    with pytest.raises(pf.PfieldError, match="paper's algorithm cannot take random effects"):
        pf.fit(SITES, READINGS, algorithm="paper")
    counts = pf.Model("level", {"level": pf.Random("site", 5, 1)}, pf.Poisson())
    with pytest.raises(pf.PfieldError, match=r"write it as exp\(effect\)"):
        pf.simulate(counts, {"site": range(50)}, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "sensors", "truth"),
    [
        (ranging(), repeated(scattered(12, 0), 1), {"xc": 3, "yc": 5}),
        (gains(), repeated(scattered(40, 0), 3), {"peak": 7, "xc": 3, "yc": 5, "tau": 0.25}),
    ],
    ids=["positions", "gains"],
)
def test_intervals_cover_the_source(model, sensors, truth):
    """Of 1,200 intervals, 93% to 97% is three standard errors either side of 95%."""
    rows = pd.concat(sensors.assign(event=n) for n in range(600))
    fits = pf.fit_many(model, pf.simulate(model, rows, truth, seed=0), intervals=0.95, workers=1)
    held = [(fits[f"{n}_lower"] < truth[n]) & (truth[n] < fits[f"{n}_upper"]) for n in BOX]
    print(f"coverage {np.mean(held):.3f}")
    assert 0.93 < np.mean(held) < 0.97


@pytest.mark.slow
def test_the_posterior_agrees_with_nuts_on_the_pymc_model():
    nutpie = pytest.importorskip("nutpie")
    data = pf.simulate(
        gains(), repeated(scattered(20, 0), 3), {"peak": 7, "xc": 3, "yc": 5, "tau": 0.1}, seed=0
    )
    ours = sampled(gains(), data, seed=0, cores=1, pointwise=False).posterior
    compiled = nutpie.compile_pymc_model(gains().to_pymc(data))
    theirs = nutpie.sample(
        compiled, draws=2000, chains=2, cores=1, seed=0, target_accept=0.95, progress_bar=False
    ).posterior
    for name in ("peak", "xc", "tau", "gain"):
        mean, spread = (
            getattr(theirs[name], f)(("chain", "draw")).to_numpy() for f in ("mean", "std")
        )
        assert (np.abs(ours[name].mean(("chain", "draw")).to_numpy() - mean) < 0.25 * spread).all()
        assert ours[name].std(("chain", "draw")).to_numpy() == pytest.approx(spread, rel=0.2)
