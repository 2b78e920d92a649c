"""Likelihoods with many maxima, fields with edges, and powers at zero."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import pfield as pf
from pfield.engine.optimize import restarts
from tests.support import codes, is_warned, public_data, warning

F, ANGLE = pf.Free, pf.Free(0, 2 * np.pi, periodic=True)
NOISE = {"sigma": F(0.01, 10)}
WAVE = pf.Model(
    "A * cos(k * x + phi)",
    {"A": F(0, 10), "k": F(0, 20), "phi": ANGLE, **NOISE},
    pf.Gaussian("sigma"),
    pf.Quantizer.round(0.25),
)


def rough(field, **free):
    return pf.Model(field, free | NOISE, pf.Gaussian("sigma"))


# A model, the ranges of its truth, the number of sensors, and the side of their region.
ROUGH = {
    "plane wave": (WAVE, {"A": (2, 2), "k": (1, 19), "phi": (1, 1)}, 40, 30),
    "ringing": (
        rough("A * exp(-x / L) * sin(w * x) + b", A=F(), L=F(1, 100), w=F(0, 30), b=F()),
        {"A": (2, 5), "L": (8, 30), "w": (1, 29), "b": (-3, 3)},
        60,
        20,
    ),
    "ripples": (
        rough("A * cos(6 * hypot(x - xc, y - yc))", A=F(0, 10), xc=F(0, 10), yc=F(0, 10)),
        {"A": (1, 3), "xc": (1, 9), "yc": (1, 9)},
        50,
        10,
    ),
    "bearing and wavenumber": (
        rough(
            "A * cos(k * (x * cos(a) + y * sin(a)) + phi)",
            A=F(0, 10),
            k=F(0, 5),
            a=F(0, np.pi),
            phi=ANGLE,
        ),
        {"A": (1, 3), "k": (1, 4.8), "a": (0.2, 2.9), "phi": (0, 6)},
        50,
        10,
    ),
}


def event(name, seed):
    (model, ranges, count, side), rng = ROUGH[name], np.random.default_rng(seed)
    truth = {key: rng.uniform(*ends) for key, ends in ranges.items()} | {"sigma": 0.2}
    x, y = rng.uniform(0, side, (2, count))
    return pf.simulate(model, {"x": x, "y": y}, truth, seed=seed), truth


@pytest.mark.parametrize("count", [5, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ROUGH)
def test_the_default_fit_reaches_the_truths_likelihood(name, count):
    model, events = ROUGH[name][0], [event(name, seed) for seed in range(count)]
    fits = pf.fit_many(model, pd.concat(d.assign(event=n) for n, (d, _) in enumerate(events)))
    is_missed = fits["loglik"] < [pf.loglik(model, *own) for own in events]
    is_told = is_warned(fits, "search_incomplete")
    print(f"{name}: {is_missed.sum()} missed and {is_told.sum()} warned of, in {count}")
    assert is_missed.mean() <= 0.02
    assert is_told[is_missed].all()
    assert is_told.mean() <= 0.2
    fit = pf.fit(model, events[3][0])
    assert dict(fits.loc[3, list(model.free)]) == pytest.approx(fit.estimates, abs=1e-6)
    assert fit.iterates["objective"].is_monotonic_increasing
    assert fit.iterates["objective"].iloc[-1] == pytest.approx(fit.loglik)


def test_a_search_that_cannot_cover_the_range_says_so_first():
    data = event("plane wave", 0)[0]
    assert codes(pf.fit(WAVE.replace(parameters={"k": F(0, 1e5)}), data))[0] == "search_incomplete"
    assert "search_incomplete" in codes(pf.fit(WAVE, data, starts=12))


def test_an_easy_problem_stops_after_half_of_the_first_round(bell, readings, monkeypatch):
    monkeypatch.setattr(restarts.Restarts, "_maximized", None)
    assert codes(pf.fit(bell, readings)) == []


def test_whatever_meets_a_higher_maximum_gives_it():
    data, _ = event("plane wave", 0)
    best = pf.fit(WAVE, data)
    lost = pf.fit(WAVE, data, start={"k": best.estimates["k"] + 0.3}, starts=1)
    assert lost.loglik < best.loglik - 20
    posterior = pf.sample(WAVE, data, seed=0, sampler="smc", pointwise=False)
    curve, comparison = pf.profile(lost, "k"), pf.compare(lost, posterior)
    for result in (curve, comparison):
        assert f"k = {best.estimates['k']:.5g}"[:-1] in warning(result, "search_incomplete").message
    assert curve.estimate == pytest.approx(best.estimates["k"])
    assert dict(comparison.table["ml"]) == pytest.approx(best.estimates)

    model, (data, truth) = ROUGH["ripples"][0], event("ripples", 0)
    lost = pf.fit(model, data, start={"xc": truth["xc"] + 0.9, "yc": truth["yc"]}, starts=1)
    region = pf.confidence_region(lost, size=15)
    assert codes(region) == ["search_incomplete"]
    assert region.loglik >= pf.loglik(model, data, truth) > lost.loglik


def test_draws_that_rise_above_the_search_say_so(monkeypatch):
    from pfield.engine.optimize.multistart import Options
    from pfield.inference.posterior import peaks

    data, truth = event("plane wave", 0)
    model = WAVE.replace(parameters={"k": F(truth["k"] - 1, truth["k"] + 1)})
    stuck = Options(start={"k": truth["k"] + 0.6}, starts=1)
    monkeypatch.setattr(peaks, "Options", lambda seed: stuck)
    with pytest.warns(pf.PfieldWarning) as caught:
        pf.sample(model, data, seed=0, sampler="smc", chains=2, pointwise=False)
    assert any("had missed the highest maximum" in str(w.message) for w in caught)


@pytest.mark.slow
def test_seeds_agree_on_a_day_of_methane():
    data = pf.read_data(public_data("ginninderra_methane") / "readings.csv")
    day = data[data["event"] == "gi0522on"][["x", "y", "z", "reading"]]
    fits = [pf.fit(pf.load_model("gas_plume"), day, seed=seed) for seed in range(4)]
    highest = max(fit.loglik for fit in fits)
    missed = [fit for fit in fits if fit.loglik < highest - 0.1]
    # A warning excuses one seed that misses the highest maximum, but not a search that always does.
    assert len(missed) <= 1
    assert all("search_incomplete" in codes(fit) for fit in missed)
    assert highest > pf.fit(pf.load_model("gas_plume"), day, seed=4, starts=200).loglik - 0.1


POWERS = {
    "a / (1 + (x / k)**n)": lambda x, a, k, n: a / (1 + (x / k) ** n),
    "a / (1 + (k / x)**n)": lambda x, a, k, n: a * x**n / (x**n + k**n),
    "a * exp(-k / x) + n": lambda x, a, k, n: a * np.exp(-k / np.maximum(x, 1e-9)) + n,
}


@pytest.mark.parametrize("field", POWERS)
def test_a_row_at_zero_gives_what_scipy_gives(field):
    x = np.linspace(0, 10, 30)
    reading = POWERS[field](x, 5, 3, 0.7) + np.random.default_rng(0).normal(0, 0.05, 30)
    best, covariance = curve_fit(POWERS[field], x, reading, [4, 2, 1], np.full(30, 0.05), True)
    model = pf.Model(field, dict.fromkeys("akn", F(0)), pf.Gaussian(0.05))
    fit = pf.fit(model, {"x": x, "reading": reading})
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-4)
    assert list(pf.fisher(fit).standard_errors.values()) == pytest.approx(
        np.sqrt(np.diag(covariance)), rel=1e-3
    )
    assert codes(fit) == []


def test_a_disc_is_found_and_has_intervals():
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 200))
    free = {"A": F(0, 10), "xc": F(0, 10), "yc": F(0, 10), "R": F(0.5, 6)}
    model = pf.Model("A * (hypot(x - xc, y - yc) < R)", free, pf.Gaussian(0.3))
    truth = {"A": 3, "xc": 5, "yc": 5, "R": 3}
    data = pf.simulate(model, {"x": x, "y": y}, truth, seed=0)
    fit, inside = pf.fit(model, data), np.hypot(x - 5, y - 5) < 3
    assert fit.loglik >= pf.loglik(model, data, truth)
    assert fit.converged
    assert [(w.code, w.parameters) for w in fit.warnings] == [("not_smooth", ("xc", "yc", "R"))]
    assert fit.standard_errors["A"] == pytest.approx(0.3 / np.sqrt(inside.sum()))

    # By brute force: the discs that hold the same sensors as the true one.
    grid = np.random.default_rng(1).uniform(-0.3, 0.3, (100_000, 3)) + np.array([5, 5, 3])
    same = grid[((np.hypot(x - grid[:, :1], y - grid[:, 1:2]) < grid[:, 2:]) == inside).all(axis=1)]
    assert pf.profile(fit, "xc").interval() == pytest.approx(
        np.quantile(same[:, 0], [0, 1]), abs=0.04
    )
    draws = pf.sample(model, data, seed=0, pointwise=False).posterior
    assert float(draws["R"].mean()) == pytest.approx(same[:, 2].mean(), abs=0.01)
    assert float(draws["xc"].std()) == pytest.approx(same[:, 0].std(), rel=0.25)


@pytest.mark.parametrize(
    ("field", "edges"),
    [
        ("a + b * (x > c)", ["c"]),
        ("a * x + b * floor(x / 4 - c / 40)", ["c"]),
        ("a + where(x > c, b * (x - c), 0)", []),
        ("a + b * abs(x - c)", []),
    ],
)
def test_a_jump_is_an_edge_and_a_kink_is_not(field, edges):
    model = pf.Model(field, {"a": F(), "b": F(), "c": F(1, 9)}, pf.Gaussian(0.2))
    truth = {"a": 1, "b": 2, "c": 6.13}
    data = pf.simulate(model, {"x": np.linspace(0, 10, 80)}, truth, seed=0)
    fit = pf.fit(model, data)
    assert fit.loglik >= pf.loglik(model, data, truth)
    assert [n for w in fit.warnings if w.code == "not_smooth" for n in w.parameters] == edges


def test_the_last_step_does_not_leave_a_ridge_at_a_bound():
    model = pf.Model("a * x + b * y", {"a": F(0, 10), "b": F(-10, 10)}, pf.Gaussian(1))
    x, z = np.random.default_rng(0).normal(size=(2, 20))
    data = {"x": x, "y": x + 1e-6 * z, "reading": 2 * x + 5e-6 * z}
    fit = pf.fit(model, data, start={"a": 1, "b": 0}, starts=1)
    assert fit.estimates["a"] + fit.estimates["b"] == pytest.approx(2, abs=1e-4)


def test_a_start_on_a_wide_bound_stays_on_its_peak():
    model = pf.Model("cos(k * x)", {"k": F(50, 5000)}, pf.Gaussian(0.1))
    x = np.linspace(0, 10, 400)
    fit = pf.fit(model, {"x": x, "reading": np.cos(49.99 * x)}, start={"k": 50}, starts=1)
    assert fit.estimates["k"] == 50


def test_a_whole_start_is_climbed_under_shared_errors():
    # Without the shared errors, the sensors' offsets hide the wave.
    term = pf.Correlation("group", by="sensor", sigma=30)
    noise = pf.Gaussian("0.3 + 0.1 * field")
    model = pf.Model("cos(k * x)", {"k": F(0, 5000)}, noise, correlation=[term])
    rows = {"x": np.random.default_rng(0).uniform(0, 10, 60), "sensor": np.arange(60) % 6}
    data = pf.simulate(model, rows, {"k": 777}, seed=0)
    fit = pf.fit(model, data, start={"k": 777}, starts=2)
    assert fit.loglik >= pf.loglik(model, data, {"k": 777})
