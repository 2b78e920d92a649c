import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import pfield as pf
from tests.engine.problem.test_own_model import own_bell
from tests.support import TRUTH, bell_field, mirrored


@pytest.fixture(autouse=True)
def _never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a picture was shown"))


def labels(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def mesh(ax):
    [found] = [c for c in ax.collections if isinstance(c, QuadMesh)]
    x, y = np.moveaxis(np.asarray(found.get_coordinates()), -1, 0)
    return {"x": x, "y": y}, np.asarray(found.get_array())


@pytest.mark.parametrize("own", [False, True])
def test_field_and_its_error(bell_fit, readings, own):
    fit, (_, (left, right)) = pf.fit(own_bell(readings)) if own else bell_fit, plt.subplots(1, 2)
    assert pf.plot.field(fit, TRUTH, ax=left) is left
    assert labels(left) == ["sensors", "95% region", "truth", "estimate"]
    grid, values = mesh(left)
    np.testing.assert_allclose(values, bell_field(grid, **fit.estimates))
    grid, values = mesh(pf.plot.field_error(fit, TRUTH, ax=right))
    np.testing.assert_allclose(
        values, (bell_field(grid, **fit.estimates) - bell_field(grid, **TRUTH)) ** 2, atol=1e-12
    )


def test_a_mirror_shows_in_every_picture(bell):
    model, data = mirrored(bell)
    fit = pf.fit(model, data)
    assert "rival maximum" in labels(pf.plot.field(fit))
    assert "rival maximum" in labels(pf.plot.surface(fit))
    assert len(pf.plot.profile(pf.profile(fit, "yc")).patches) == 2
    ax = pf.plot.comparison(fit, pf.sample(model, data, seed=0), "yc", truth=2)
    assert labels(ax) == ["posterior", "profile likelihood", "Wald", "ML", "truth"]
    assert ax.get_xlim()[0] < -2 < 2 < ax.get_xlim()[1]


def test_bound_map_and_iterates(bell_fit):
    _, values = mesh(pf.plot.bound_map(pf.fisher(bell_fit)))
    assert values[40, 40] == pytest.approx(pf.fisher(bell_fit).location_bound ** 0.5, rel=0.05)
    np.testing.assert_array_equal(
        pf.plot.iterates(bell_fit, "xc").lines[0].get_ydata(), bell_fit.iterates["xc"]
    )


def test_a_sensors_name_stays_text(bell, readings):
    readings.loc[3, "reading"] = 127
    fit = pf.fit(bell, readings.assign(sensor=r"<b>$\nonsense$</b>"))
    ax = pf.plot.residuals(fit)
    ax.figure.canvas.draw()
    assert ax.texts[0].get_text() == r"row 3 (sensor <b>$\nonsense$</b>)"
    assert "<b>$" not in fit._repr_html_()


def test_a_label_is_drawn_as_typed():
    label, free = "$x^$", {"a": pf.Free(-9, 9, per="kind"), "_b": pf.Free(-9, 9)}
    format = pf.DataFormat({"reading": "$y_$"})
    model = pf.Model("a + _b * x", free, pf.Gaussian(1), data=format)
    data = {"x": np.arange(8) % 4, "kind": [label] * 4 + ["plain"] * 4, "$y_$": np.arange(8) % 3}
    fit = pf.fit(model, data)
    assert labels(pf.plot.iterates(fit)) == [f"a[{label}]", "a[plain]", " _b"]
    for ax, expected in [
        (pf.plot.profile(pf.profile(fit, f"a[{label}]")), f"a[{label}]"),
        (pf.plot.residuals(fit), "fitted $y_$"),
    ]:
        ax.figure.canvas.draw()
        assert ax.get_xlabel() == expected


def test_a_map_has_units_and_enlarges_a_small_region(bell_fit):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 150))
    truth = {"xc": 20, "yc": 30, "level": -40, "slope": 35, "sigma": 1}
    radio = pf.load_model("radio")
    fit = pf.fit(radio, pf.simulate(radio, {"x": x, "y": y}, truth, seed=0))
    ax = pf.plot.field(fit, truth)
    bar, inset = ax.child_axes
    assert (ax.get_xlabel(), bar.get_ylabel()) == ("x (m)", "fitted and measured field (dBm)")
    low, high = inset.get_xlim()
    assert low < fit.estimates["xc"] < high < low + 15 * fit.standard_errors["xc"]
    assert pf.plot.surface(fit).get_ylabel() == "yc (m)"
    assert pf.plot.field(bell_fit, probability=None).get_xlabel() == "x"
