"""`Lookup` against SciPy's splines, its file, and its limits."""

import numpy as np
import pytest
from scipy import interpolate, optimize, stats

import pfield as pf
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from tests.support import codes, warning

F, RNG = pf.Free, np.random.default_rng(0)
AXES = [np.linspace(-1, 2, 7), np.array([-1, -0.9, 0, 0.2, 1.1, 2]), np.geomspace(1, 4, 9) - 2]
CURVE = pf.Lookup([[0, 1, 2, 4]], [0, 1, 4, 16])


def by_scipy(axes, values):
    """One axis at a time, and with the coordinates held within the grid."""

    def at(*point):
        rest = values
        for axis, coordinate in zip(axes, point, strict=True):
            rest = interpolate.CubicSpline(axis, rest)(np.clip(coordinate, axis[0], axis[-1]))
        return rest

    return np.vectorize(at)


@pytest.mark.parametrize("axes", [AXES[:1], AXES[1:2], AXES[:2], AXES, [[0, 1], [-1, 0, 2]]])
def test_the_likelihood_and_two_derivatives_are_those_of_scipys_spline(axes):
    rng, names = np.random.default_rng(1), "abc"[: len(axes)]
    values = rng.normal(size=[len(axis) for axis in axes])
    table, spline = pf.Lookup(axes, values), by_scipy(axes, values)
    # Some rows are outside the grid.
    columns, reading = rng.uniform(-1.4, 2.4, (len(axes), 20)), rng.normal(size=20)
    np.testing.assert_allclose(table(*columns), spline(*columns), atol=1e-12)

    def loglik(shift):
        return stats.norm.logpdf(reading, spline(*(columns + shift[:, None])), 0.5).sum()

    field = f"table({', '.join(f'{name} + d{name}' for name in names)})"
    free = {f"d{name}": F() for name in names}
    model = pf.Model(field, free, pf.Gaussian(0.5), lookups={"table": table})
    data = dict(zip(names, columns, strict=True)) | {"reading": reading}
    objective, at = Objective(problem_of(model, data)), np.full(len(axes), 0.05)
    found, steps = objective(at[None], np.zeros(1, int)).take(0), 1e-6 * np.eye(len(axes))
    assert found.value == pytest.approx(loglik(at), abs=1e-9)
    slopes = [(loglik(at + step) - loglik(at - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6)
    above, below = (objective(at + s * steps, np.zeros(len(at), int)).gradient for s in (1, -1))
    np.testing.assert_allclose(found.information, (below - above) / 2e-6, rtol=1e-6, atol=1e-5)


def test_an_undefined_argument_gives_an_undefined_value():
    assert np.isnan(CURVE(np.nan))
    assert CURVE([-np.inf, np.inf]) == pytest.approx([0, 16])
    model = pf.Model("curve(sqrt(a - x))", {"a": F()}, pf.Gaussian(1), lookups={"curve": CURVE})
    with pytest.raises(pf.PfieldError, match="field is nan"):
        pf.loglik(model, {"x": [1, 3], "reading": [1, 1]}, {"a": 2})


def test_it_serves_in_derived_quantities_and_in_settings():
    x = np.linspace(0.5, 2, 50)
    reading = 2.25 * x + np.random.default_rng(0).normal(0, 0.05 * x**2)
    model = pf.Model(
        "slope * x",
        {"a": F(0, 4), "s": F(0), "root": 2},
        pf.Gaussian("s * curve(x)"),
        pf.Quantizer.clip("-curve(root)"),
        derived={"slope": "curve(a)"},
        lookups={"curve": CURVE},
    )
    fit = pf.fit(model, {"x": x, "reading": reading})
    [slope], [[variance]] = optimize.curve_fit(lambda x, b: b * x, x, reading, sigma=x**2)
    assert list(fit.derived.loc["slope"])[:2] == pytest.approx([slope, variance**0.5], rel=1e-5)
    assert fit.estimates["a"] == pytest.approx(slope**0.5)


@pytest.mark.parametrize(
    ("field", "is_warned"),
    [
        ("a * curve(x)", True),
        ("a * curve(x - 3)", False),
        ("a * where(x < 4, curve(x), 16)", False),
    ],
)
def test_a_fit_says_when_it_rests_on_values_outside_the_grid(field, is_warned):
    # The curve is a parabola, so it is flat at its left edge and steep at its right.
    model = pf.Model(field, {"a": F()}, pf.Gaussian(0.1), lookups={"curve": CURVE})
    fit = pf.fit(model, pf.simulate(model, {"x": np.arange(7)}, {"a": 1}, seed=0))
    assert ("outside_lookup" in codes(fit)) == is_warned
    if is_warned:
        message = warning(fit, "outside_lookup").message
        assert "2 rows are outside the grid of curve (0 to 4), as far as curve(6)" in message


def test_a_model_file_keeps_every_digit(tmp_path):
    table = pf.Lookup(AXES, RNG.normal(size=(7, 6, 9)))
    model = pf.Model("t(x, y, a)", {"a": F()}, pf.Gaussian(1), lookups={"t": table})
    model.save(tmp_path / "model.toml")
    loaded = pf.load_model(tmp_path / "model.toml")
    assert np.array_equal(loaded.lookups["t"].values, table.values)
    assert all(map(np.array_equal, loaded.lookups["t"].axes, AXES))
    assert "7 points from -1 to 2" in repr(loaded)
    nested = {"lookups.t": {"axes": [[0, 1], [0, 1], [0, 1]], "values": [[[1, 2], [3, 4]]] * 2}}
    assert pf.load_model(tmp_path / "model.toml", nested).lookups["t"](0, 1, 0) == 3
    for wrong, message in [({"values": [1, 2]}, "the axes need"), ({"unit": 1}, "just the keys")]:
        with pytest.raises(pf.PfieldError, match=f"lookups.t.*{message}"):
            pf.load_model(tmp_path / "model.toml", {f"lookups.t.{k}": v for k, v in wrong.items()})


@pytest.mark.slow
def test_the_largest_lookup_can_be_saved_with_its_model_and_its_fit(tmp_path):
    axes = [np.arange(count) for count in (66, 66, 68)]
    table = pf.Lookup(axes, -1e-100 * RNG.uniform(1, 2, (66, 66, 68)))
    model = pf.Model("a * t(x, x, x) * 1e100", {"a": F()}, pf.Gaussian(1), lookups={"t": table})
    model.save(tmp_path / "model.toml")
    assert np.array_equal(pf.load_model(tmp_path / "model.toml").lookups["t"].values, table.values)
    pf.fit(model, {"x": [1, 2, 3], "reading": [1, 2, 1]}).save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json")
    assert np.array_equal(loaded.model.lookups["t"].values, table.values)


@pytest.mark.parametrize(
    ("axes", "values", "message"),
    [
        ([0, 1, 2], [1, 2, 3], "a list of arrays, even if there is one"),
        ([[0, 1]] * 4, np.zeros([2] * 4), "axes is 4, and the limit is 3"),
        ([[0, 2, 1]], [1, 2, 3], r"axes\[0\] must increase, but 2 is followed by 1"),
        ([[0, 1, 1]], [1, 2, 3], "must increase"),
        ([[0]], [1], "two or more points"),
        ([[0, 1], [0, 1, 2]], np.zeros((3, 2)), r"shape \(3, 2\), but the axes need \(2, 3\)"),
        ([[0, 1]], [1, np.nan], r"finite, but is nan at index \[1\]"),
        ([[0, 1]], np.ma.masked_equal([1, -999], -999), "must be finite"),
        ([[0, 1]], ["1", "2"], "real numbers"),
        ([[0, 1], [0, 1]], [[1, 2], [3]], "the same length"),
        ([np.arange(1000)] * 3, np.broadcast_to(0, [1000] * 3), "300,000"),
    ],
)
def test_a_wrong_table_is_refused(axes, values, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.Lookup(axes, values)


LARGE = pf.Lookup([np.arange(400)] * 2, np.zeros((400, 400)))


@pytest.mark.parametrize(
    ("field", "lookups", "message"),
    [
        ("curve(a, x)", {"curve": CURVE}, "curve takes 1 argument, not 2"),
        ("curv(a)", {"curve": CURVE}, "Did you mean 'curve'"),
        ("exp(a)", {"exp": CURVE}, "lookups.exp: that name cannot be used"),
        ("curve(a)", {"curve": [1, 2]}, "must be a pf.Lookup"),
        ("a", {"one": LARGE, "two": LARGE}, "300,000"),
    ],
)
def test_a_wrong_use_is_refused(field, lookups, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.Model(field, {"a": F()}, pf.Gaussian(1), lookups=lookups)
