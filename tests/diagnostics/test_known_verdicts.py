"""Models whose identifiability is known from theory."""

import numpy as np
import pymc as pm
import pytest

import pfield as pf
from tests.support import LINE, codes, scattered, warning

F, Q, G = pf.Free, pf.Quantizer, pf.Gaussian
P, ANGLE = F(0, 50), F(0, 2 * np.pi, periodic=True)
TIMES, PLANE = {"x": np.linspace(0, 10, 40)}, scattered(40, 0)
RING = {"x": 4 * np.cos(np.arange(12)), "y": 4 * np.sin(np.arange(12))}
SOURCE, DECAYS = "Q / sqrt((x - xc)**2 + (y - yc)**2 + h**2)", "a * exp(-k * x) + b * exp(-m * x)"
FORM, WEAK = ("undetermined", "form"), ("weak", "layout")


def case(field, values, expected=(), *, sensors=TIMES, chain=None, **fixed):
    """`values` gives each free parameter its range and its truth."""
    model = pf.Model(field, {n: v[0] for n, v in values.items()} | fixed, *(chain or [G(0.05)]))
    verdicts = {
        name: verdict for names, verdict in dict(expected).items() for name in names.split()
    }
    return model, sensors, {name: v[1] for name, v in values.items()}, verdicts


def decay(upper):
    values = {"A": (P, 5), "L": (F(1, upper), 300)}
    return case("A * exp(-x / L)", values, {"L": WEAK}, chain=[G(0.4)])


def line(intercept):
    values = {"a": (F(), intercept), "b": (F(), 1)}
    return case("a + b * x", values, sensors={"x": np.linspace(100, 110, 60)})


CASES = {
    "a line through zero": line(0),
    "a line elsewhere": line(5),
    "a line at one place": case(
        "a + b * x",
        {"a": (F(), 1), "b": (F(), 1)},
        {"a b": ("undetermined", "layout")},
        sensors={"x": np.full(9, 2.0)},
    ),
    "a product": case("a * b * x", {"a": (P, 2), "b": (P, 3)}, {"a b": FORM}),
    "amplitude against delay": case(
        "a * exp(-k * (x - d))", {"a": (P, 2), "k": (P, 0.3), "d": (F(-5, 5), 1)}, {"a d": FORM}
    ),
    "a slow decay": decay(None),
    "a slow decay with a far bound": decay(1e9),
    "no amplitude": case(
        "a * exp(-k * x)",
        {"a": (F(-5, 5), 0), "k": (F(0, 2), 0.3)},
        {"k": ("undetermined", "signal")},
    ),
    "two decays that can swap": case(
        DECAYS,
        {"a": (P, 5), "b": (P, 3), "k": (F(0, 5), 2), "m": (F(0, 5), 0.2)},
        {"a b k m": ("mirrored", "form")},
    ),
    "two decays kept apart": case(
        DECAYS, {"a": (P, 5), "b": (P, 3), "k": (F(1, 5), 2), "m": (F(0, 1), 0.2)}
    ),
    "two decays of like rates": case(
        DECAYS,
        {"a": (P, 5), "b": (P, 3), "k": (F(0, 5), 0.33), "m": (F(0, 5), 0.3)},
        {"a b k m": WEAK},
    ),
    "Michaelis-Menten": case("V * x / (K + x)", {"V": (F(0), 5), "K": (F(0), 2)}),
    "Michaelis-Menten far below saturation": case(
        "V * x / (K + x)", {"V": (F(0), 50), "K": (F(0), 400)}, {"V K": WEAK}
    ),
    "one bit against the noise": case(
        "a * x",
        {"a": (F(), 0.2), "s": (P, 1)},
        {"a s": ("undetermined", "quantizer")},
        chain=[G("s"), Q.table([0.0])],
    ),
    "one bit with a dither": case(
        "a - x / 2",
        {"a": (F(), 2.5), "s": (P, 1)},
        sensors={"x": np.linspace(0, 10, 400)},
        chain=[G("s"), Q.table([0.0])],
    ),
    "a channel that flips half of the bits": case(
        "a + 0 * x",
        {"a": (F(-3, 3), 0.2)},
        {"a": ("undetermined", "channel")},
        chain=[G(1), Q.table([0.0]), pf.TransitionMatrix([[0.5, 0.5], [0.5, 0.5]])],
    ),
    "depth against strength on a ring": case(
        SOURCE,
        {"Q": (P, 4), "h": (F(0, 5), 1.5)},
        {"Q h": ("undetermined", "layout")},
        sensors=RING,
        xc=0,
        yc=0,
    ),
    "the sign of a height": case(
        SOURCE,
        {"Q": (P, 4), "xc": (F(), 4), "yc": (F(), 5), "h": (F(-5, 5), 1.5)},
        {"h": ("mirrored", "form")},
        sensors=PLANE,
    ),
    "sensors on a line": case(
        SOURCE,
        {"xc": (F(), 4), "yc": (F(), 2)},
        {"yc": ("mirrored", "layout")},
        sensors=LINE,
        Q=9,
        h=1,
    ),
    "aliasing": case(
        "A * cos(k * x + phi)",
        {"A": (P, 2), "k": (F(0, 20), 1.3), "phi": (ANGLE, 1)},
        {"k phi": ("mirrored", "layout")},
        sensors={"x": np.arange(30.0)},
    ),
    "an edge among the sensors": case("a * (x > c)", {"a": (P, 2), "c": (F(0, 10), 4.1)}),
    "an edge in a gap": case(
        "a * (x > c)",
        {"a": (P, 2), "c": (F(0, 10), 4.1)},
        {"c": WEAK},
        sensors={"x": [0, 0.5, 1, 9, 9.5, 10]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_verdict_and_cause(name):
    model, sensors, truth, expected = CASES[name]
    result = pf.identify(model, sensors, truth)
    assert {n: (result.status[n], cause) for n, cause in result.causes.items()} == expected
    assert result.identifiable == all(verdict == WEAK for verdict in expected.values())
    assert "xc" in truth or "source" not in str(result)


@pytest.mark.parametrize("upper", [None, 1e4, 1e9])
def test_a_fitted_slow_decay_is_weak_whatever_its_bound(upper):
    model, sensors, truth, _ = decay(upper)
    data = pf.simulate(model, sensors, truth, seed=1)
    fit = pf.fit(model, data)
    assert fit.loglik - pf.fit(model.replace(parameters={"L": 1e9}), data).loglik < 1.92
    assert pf.identify(fit).status["L"] != "determined"


@pytest.mark.parametrize("name", ["the sign of a height", "two decays that can swap"])
def test_the_advised_bound_removes_the_twin(name):
    model, sensors, truth, _ = CASES[name]
    data = pf.simulate(model, sensors, truth, seed=0)
    words = warning(pf.identify(model, data), "rival_mode").message.split("Give ")[1].split()
    bounded = pf.Free(float(words[5].rstrip(",")), model.free[words[0]].upper)
    assert pf.identify(model.replace(parameters={words[0]: bounded}), data).identifiable


def test_a_hierarchical_scale_is_the_priors_business():
    x = np.linspace(-1, 1, 30)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 3)
        field = pm.Normal("a", 0, tau) + pm.Normal("b", 0, tau) * x
        pf.SensorChain("reading", field, G(0.3), observed=1 + 2 * x)
    fit = pf.fit(model)
    assert np.isnan(fit.estimates["tau"])
    assert (fit.estimates["a"], fit.estimates["b"]) == pytest.approx((1, 2))
    for result in (fit, pf.identify(fit)):
        assert "`sample`" in warning(result, "not_identifiable").message
    assert pf.identify(model).causes == {"tau": "prior"}
    assert 0.5 < pf.fit(model, method="map").estimates["tau"] < 3


def in_three_scales(field, rest, chain, lower, upper, value):
    """A model and its truth, with `P` itself, its logarithm and its reciprocal as the parameter."""
    for text, scale in [("q", np.array), ("10**q", np.log10), ("(1 / q)", np.reciprocal)]:
        ends, truth = np.sort(scale([lower, upper])).tolist(), float(scale(value))
        free = {"q": F(*ends)} | {name: each[0] for name, each in rest.items()}
        at = {"q": truth} | {name: each[1] for name, each in rest.items()}
        yield pf.Model(field.replace("P", text), free, *chain), at


@pytest.mark.parametrize(
    ("field", "rest", "chain", "values", "sensors", "status"),
    [
        (
            "sqrt(P / (1 + hypot(x - xc, y - yc)**n))",
            {"n": (F(1, 4), 2), "xc": (F(0, 100), 40), "yc": (F(0, 100), 60)},
            [G(1), Q.table([3])],
            (10.0, 1e6, 5000.0),
            12.5 * scattered(200, 1),
            "determined",
        ),
        ("A * exp(-x / P)", {"A": (P, 5)}, [G(0.4)], (1.0, 1e6, 300.0), TIMES, "weak"),
    ],
    ids=["a power", "a slow decay"],
)
def test_a_verdict_does_not_depend_on_the_scale(field, rest, chain, values, sensors, status):
    forms, with_readings = list(in_three_scales(field, rest, chain, *values)), []
    data = pf.simulate(forms[0][0], sensors, forms[0][1], seed=1)
    for model, at in forms:
        verdict = pf.identify(model, sensors, at)
        assert (verdict.status["q"], verdict.identifiable) == (status, True)
        assert str(verdict).startswith("Identifiable")
        assert codes(verdict) == (["weakly_determined"] if status == "weak" else [])
        with_readings.append(pf.identify(model, data).status)
    assert with_readings[0] == with_readings[1] == with_readings[2]


@pytest.mark.parametrize("alpha", [F(0.5, 1e4), F(0)])
def test_poisson_counts_leave_no_doubt_about_a_negative_binomial(alpha):
    model = pf.Model("exp(a + b * x)", {"a": F(), "b": F()}, pf.Poisson())
    data = pf.simulate(model, TIMES, {"a": 2, "b": 0.2}, seed=0)
    wider = model.replace(parameters={"alpha": alpha}, noise=pf.NegativeBinomial("alpha"))
    assert not pf.identify(wider, data).warnings
    assert not pf.identify(wider, TIMES, {"a": 2, "b": 0.2, "alpha": 5000}).warnings


@pytest.mark.parametrize(("field", "sigma"), [("other + slope * x", 1), ("slope * x", "other")])
def test_thresholds_trade_off_against_the_level_or_the_scale(field, sigma):
    free = {"slope": F(), "other": F(0.1, 9), "low": F(), "high": F()}
    model = pf.Model(field, free, G(sigma), Q.table(["low", "high"]))
    verdict = pf.identify(model, TIMES, {"slope": 0.5, "other": 1, "low": 2, "high": 4})
    assert {verdict.status[name] for name in ("other", "low", "high")} == {"undetermined"}
    assert "The thresholds trade off" in warning(verdict, "not_identifiable").message
