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
