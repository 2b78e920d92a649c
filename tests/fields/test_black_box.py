"""`BlackBox` with ODE solvers: its accuracy, its number of calls, and its failures."""

from functools import wraps

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, stats

import pfield as pf
from tests.support import codes

F = pf.Free
FREE, TRUTH = {"rate": F(0, 5), "limit": F(1, 100)}, {"rate": 0.8, "limit": 10}
START, TIMES = {"rate": 0.5, "limit": 7}, np.linspace(0.5, 12, 30)


def exact(t, rate, limit):
    return limit / (1 + (limit / 0.5 - 1) * np.exp(-rate * t))


def by_odeint(t, rate, limit):
    return integrate.odeint(lambda y, _: rate * y * (1 - y / limit), 0.5, np.r_[0, t])[1:, 0]


def by_solve_ivp(t, rate, limit):
    """With SciPy's default tolerance, which is as loose as 0.1%."""
    growth = integrate.solve_ivp(
        lambda _, y: rate * y * (1 - y / limit), (0, t[-1]), [0.5], t_eval=t
    )
    return growth.y


def in_single_precision(t, rate, limit):
    return exact(t, rate, limit).astype(np.float32)


FORMULA = pf.Model("limit / (1 + (limit / 0.5 - 1) * exp(-rate * t))", FREE, pf.Gaussian(0.2))
DATA = pf.simulate(FORMULA, {"t": TIMES}, TRUTH, seed=0)


def recorded(function):
    """The function, with the arguments of each call in its list `calls`."""

    @wraps(function)
    def wrapper(*given, **named):
        wrapper.calls.append(named)
        return function(*given, **named)

    wrapper.calls = []
    return wrapper


def boxed(function, **changes):
    return FORMULA.replace(field=pf.BlackBox(function), **changes)


@pytest.mark.parametrize(
    ("solver", "accuracy"),
    [(exact, 1e-4), (by_odeint, 1e-4), (in_single_precision, 3e-3), (by_solve_ivp, 0.1)],
)
@pytest.mark.parametrize("start", [START, None])
def test_a_solver_gives_the_closed_forms_fit_to_its_own_accuracy(solver, accuracy, start):
    fit, expected = pf.fit(boxed(solver), DATA, start=start), pf.fit(FORMULA, DATA)
    for name, error in expected.standard_errors.items():
        assert fit.estimates[name] == pytest.approx(expected.estimates[name], abs=accuracy * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=accuracy)
    assert codes(fit) == []
    mean = np.ravel(solver(TIMES, **fit.estimates)).astype(float)
    by_scipy = stats.norm.logpdf(DATA["reading"], mean, 0.2).sum()
    assert pf.loglik(boxed(solver), DATA, fit.estimates) == pytest.approx(by_scipy, abs=1e-10)


@pytest.mark.parametrize("noise", [{}, {"noise": pf.Gaussian("s"), "parameters": {"s": F(0)}}])
@pytest.mark.parametrize("starts", [1, None])
def test_a_fit_from_a_start_needs_at_most_three_times_the_calls_of_curve_fit(noise, starts):
    theirs, ours = recorded(by_odeint), recorded(by_odeint)
    optimize.curve_fit(theirs, TIMES, DATA["reading"], list(START.values()))
    assert pf.fit(boxed(ours, **noise), DATA, start=START, starts=starts).converged
    assert len(ours.calls) <= 3 * len(theirs.calls)


def test_a_start_on_a_plateau_is_followed_by_a_search():
    fit = pf.fit(
        boxed(exact, parameters={"rate": F(0, 500)}), DATA, start={"rate": 400, "limit": 7}
    )
    assert fit.estimates == pytest.approx(pf.fit(FORMULA, DATA).estimates, rel=1e-5)


def test_an_oscillation_is_found_among_its_many_maxima():
    free = {"w": F(0.1, 15), "a": F(0)}
    model = pf.Model(pf.BlackBox(lambda t, w, a: a * np.cos(w * t)), free, pf.Gaussian(0.2))
    times = {"t": np.random.default_rng(0).uniform(0, 12, 40)}
    for w in (1.3, 7.7, 13.1):
        fit = pf.fit(model, pf.simulate(model, times, {"w": w, "a": 2}, seed=0))
        assert fit.estimates["w"] == pytest.approx(w, abs=0.03)


def test_it_gets_floats_within_their_bounds_and_each_events_whole_columns():
    def spoiling(t, rate, limit):
        result, t[:] = exact(t, rate, limit), -1
        lengths.add(len(t))
        return result

    function, lengths = recorded(spoiling), set()
    events = pd.concat([DATA.assign(event=0), DATA[:20].assign(event=1)])
    fits = pf.fit_many(boxed(function, parameters={"limit": F(9, 9.5)}), events)
    assert list(fits["limit"]) == [9.5, 9.5]
    assert lengths == {20, 30}
    assert all(
        type(call["limit"]) is float and 9 <= call["limit"] <= 9.5 for call in function.calls
    )


@pytest.mark.parametrize(("origin", "unit"), [(5e6, 1), (-3, 1), (0, 1e-9), (1e9, 1e6)])
def test_the_steps_suit_any_origin_and_unit(origin, unit):
    def peak(x, a, xc):
        return 100 + a * np.exp(-(((x - xc) / unit) ** 2))

    formula = pf.Model(
        f"100 + a * exp(-((x - xc) / {unit})**2)", {"a": F(), "xc": F()}, FORMULA.noise
    )
    truth = {"a": 5, "xc": origin + 3 * unit}
    data = pf.simulate(formula, {"x": origin + unit * TIMES / 2}, truth, seed=0)
    model = formula.replace(field=pf.BlackBox(peak))
    assert pf.fisher(model, data, truth).standard_errors == pytest.approx(
        pf.fisher(formula, data, truth).standard_errors, rel=1e-4
    )
    fit, expected = pf.fit(model, data), pf.fit(formula, data)
    assert fit.estimates["xc"] == pytest.approx(expected.estimates["xc"], abs=1e-5 * unit)
    assert fit.standard_errors == pytest.approx(expected.standard_errors, rel=1e-4)


def total(rain, k):
    return k * np.cumsum(rain)


def total_in_pytensor(rain, k):
    return k * pt.cumsum(rain)


def gauged_tank():
    """Readings of twice the rain so far, with a gap in every third row and through all of day 1."""
    rng, row = np.random.default_rng(0), np.arange(24)
    rows = pd.DataFrame({"rain": rng.uniform(0, 2, 24), "day": row // 4})
    reading = 2 * rows["rain"].cumsum() + rng.normal(0, 0.5, 24)
    return rows.assign(reading=reading.mask((row % 3 == 0) | (rows["day"] == 1)))


def least_squares(data, day_sigma=0.0):
    """The generalised least-squares estimate of k, and its standard error."""
    read = data.assign(total=data["rain"].cumsum()).dropna()
    total, day, reading = read[["total", "day", "reading"]].to_numpy().T
    covariance = 0.25 * np.eye(len(read)) + day_sigma**2 * (day[:, None] == day)
    weights = np.linalg.solve(covariance, total)
    return weights @ reading / (weights @ total), (weights @ total) ** -0.5


@pytest.mark.parametrize("day_sigma", [0, 0.3])
@pytest.mark.parametrize("field", [pf.BlackBox(total), total_in_pytensor])
def test_a_cumulative_field_counts_unread_rows_and_other_groups(field, day_sigma):
    errors = [pf.Correlation("group", by="day", sigma=day_sigma)] if day_sigma else []
    model, data = (
        pf.Model(field, {"k": F(0, 5)}, pf.Gaussian(0.5), correlation=errors),
        gauged_tank(),
    )
    fit = pf.fit(model, data)
    found = fit.estimates["k"], fit.standard_errors["k"]
    assert found == pytest.approx(least_squares(data, day_sigma), rel=1e-4)


def test_a_saved_fit_keeps_its_unread_rows(tmp_path):
    model, data = pf.Model(pf.BlackBox(total), {"k": F(0, 5)}, pf.Gaussian(0.5)), gauged_tank()
    pf.save(pf.fit(model, data), tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json", model)
    estimate, error = least_squares(data)
    assert pf.profile(loaded, "k").interval() == pytest.approx(
        (estimate - 1.96 * error, estimate + 1.96 * error), abs=0.05 * error
    )


def test_each_event_counts_only_its_own_unread_rows():
    first = gauged_tank().assign(event="a")
    second = first.assign(event="b", rain=first["rain"] ** 2, reading=first["reading"].shift())
    model = pf.Model(pf.BlackBox(total), {"k": F(0, 5)}, pf.Gaussian(0.5))
    fits = pf.fit_many(model, pd.concat([first, second]).sort_index(kind="stable"), by="event")
    expected = [least_squares(event)[0] for event in (first, second)]
    assert fits["k"].tolist() == pytest.approx(expected, rel=1e-4)


def test_an_unread_row_with_an_empty_column_is_not_passed_to_the_function():
    data = gauged_tank()
    data.loc[3, "rain"] = np.nan
    fit = pf.fit(pf.Model(pf.BlackBox(total), {"k": F(0, 5)}, pf.Gaussian(0.5)), data)
    assert fit.estimates["k"] == pytest.approx(least_squares(data)[0], rel=1e-4)


@pytest.mark.parametrize("is_cumulative", [False, True])
def test_a_fit_warns_if_an_effect_divides_a_cumulative_field(is_cumulative):
    def level(rain, k, u):
        return k * (np.cumsum(rain) if is_cumulative else rain) + u

    model = pf.Model(pf.BlackBox(level), {"k": F(0, 5), "u": pf.Random("day", 1)}, pf.Gaussian(0.5))
    fit = pf.fit(model, gauged_tank(), start={"k": 2})
    assert any("one label at a time" in w.message for w in fit.warnings) == is_cumulative


def test_a_row_may_depend_on_earlier_rows():
    def stored(inflow, gain):
        return np.cumsum(gain * inflow)

    model = pf.Model(pf.BlackBox(stored), {"gain": F(per="day")}, pf.Gaussian(0.2))
    rows = pd.DataFrame({"inflow": TIMES, "day": np.repeat(["a", "b"], 15)})
    data = pf.simulate(model, rows, {"gain[a]": 1, "gain[b]": 2}, seed=0)
    design = (pd.get_dummies(rows["day"]).to_numpy() * TIMES[:, None]).cumsum(axis=0)
    fit = pf.fit(model, data)
    assert list(fit.estimates.values()) == pytest.approx(
        np.linalg.lstsq(design, data["reading"])[0]
    )
    np.testing.assert_allclose(fit.covariance, 0.04 * np.linalg.inv(design.T @ design), rtol=1e-5)
    with pytest.raises(pf.PfieldError, match="depends on the other sensors"):
        pf.predict(fit, rows)


@pytest.mark.parametrize(("solver", "accuracy"), [(by_odeint, 1e-4), (by_solve_ivp, 0.1)])
def test_times_may_repeat_and_come_in_any_order(solver, accuracy):
    data = pd.concat([DATA, DATA[:9]]).sample(frac=1, random_state=0)
    fit, expected = (pf.fit(model, data, start=START) for model in (boxed(solver), FORMULA))
    assert fit.estimates == pytest.approx(expected.estimates, rel=1e-3)
    ours, theirs = (pf.predict(each, {"t": [9, 2, 9]}) for each in (fit, expected))
    pd.testing.assert_frame_equal(ours, theirs, rtol=accuracy)
    assert pf.identify(fit).status == pf.identify(expected).status


def test_nan_marks_where_the_field_is_undefined():
    fit = pf.fit(boxed(lambda t, rate, limit: exact(t, rate, limit) if rate < 1 else np.nan), DATA)
    assert fit.estimates == pytest.approx(pf.fit(FORMULA, DATA).estimates, rel=1e-5)


def test_an_exception_names_the_parameter_values():
    def stiff(t, rate, limit):
        raise RuntimeError("too stiff")

    message = r"stiff\), called with rate = 0.5, limit = 7.0, raised RuntimeError: too stiff"
    with pytest.raises(pf.PfieldError, match=message) as caught:
        pf.fit(boxed(stiff), DATA, start=START)
    assert isinstance(caught.value.__cause__, RuntimeError)
    tied = boxed(stiff, parameters={"rate": None, "tau": F(0)}, derived={"rate": "1 / tau"})
    with pytest.raises(pf.PfieldError, match=r"rate = 0\.25.*tau = 4\.0"):
        pf.simulate(tied, DATA, {"tau": 4, "limit": 7})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, rate, limit: t[1:], r"rate = 0.8, .*shape \(29,\) for 30 rows"),
        (lambda t, rate, limit: None, "must return real numbers, not None"),
        (lambda t, rate, limit: 1j * t, "must return real numbers"),
        (lambda rate, limit: TIMES, "none of its arguments is a column"),
        (lambda *values: 0, "must name every argument"),
        ("rate * t", "needs a function with named arguments"),
    ],
)
def test_a_wrong_function_is_refused(function, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.loglik(boxed(function), DATA, TRUTH)


def test_no_file_holds_a_function(tmp_path):
    assert "exact(t, rate, limit), a black box" in repr(boxed(exact))
    with pytest.raises(pf.PfieldError, match="cannot go in a file"):
        boxed(exact).save(tmp_path / "model.toml")
