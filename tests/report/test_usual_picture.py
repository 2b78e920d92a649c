"""`Fit.plot` chooses a picture that suits the model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pfield as pf

F = pf.Free
ROWS = pd.DataFrame({"t": np.arange(12.0), "u": np.arange(12) % 3, "site": list("ab") * 6})


def fitted(field, **parameters):
    model = pf.Model(field, {"a": F(), **parameters}, pf.Gaussian(0.5))
    return pf.fit(model, ROWS.assign(reading=2 * ROWS["t"] + np.sin(ROWS["t"])))


def test_a_source_gets_its_map(bell, readings, bell_fit):
    for fit in (bell_fit, pf.fit(bell.to_pymc(readings))):
        ax = plt.subplots()[1]
        assert fit.plot(ax=ax) is ax
        assert "95% region" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_field_of_one_column_gets_its_curve():
    fit = fitted("a * t")
    ax = fit.plot()
    x, y = ax.lines[0].get_data()
    assert (ax.get_xlabel(), x[0], x[-1]) == ("t", 0, 11)
    assert y == pytest.approx(fit.estimates["a"] * x)


@pytest.mark.parametrize(
    ("field", "more"), [("a * t + u", {}), ("a", {}), ("a * t + b", {"b": F(per="site")})]
)
def test_any_other_field_gets_the_readings_against_the_fit(field, more):
    fit = fitted(field, **more)
    x, y = fit.plot().collections[0].get_offsets().T
    assert list(x) == pytest.approx(list(fit.fitted))
    assert list(y) == pytest.approx(list(2 * ROWS["t"] + np.sin(ROWS["t"])))


def test_angles_a_turn_apart_are_drawn_alike():
    model, (x, y) = pf.load_model("bearing"), np.random.default_rng(0).uniform(0, 100, (2, 12))
    data = pf.simulate(model, {"x": x, "y": y}, {"xc": 40, "yc": 60, "sigma": 1}, seed=0)
    mesh, sensors = pf.plot.field(pf.fit(model, data), probability=None).collections[:2]
    grid = mesh.get_coordinates().reshape(-1, 2)
    nearest = [np.argmin(np.hypot(*(grid - point).T)) for point in sensors.get_offsets()]
    under = mesh.to_rgba(mesh.get_array().ravel()[nearest])
    assert np.abs(under - sensors.to_rgba(sensors.get_array())).max() < 0.15

    turning = pf.Model("rate * t", {"rate": pf.Free(90, 110)}, pf.WrappedGaussian(1))
    t = np.linspace(0, 8, 20)
    ax = pf.fit(turning, pf.simulate(turning, {"t": t}, {"rate": 100}, seed=0)).plot()
    assert np.abs(ax.collections[-1].get_offsets()[:, 1] - 100 * t).max() < 10


def test_candidates_and_tracks_have_the_models_unit_of_length():
    model, (x, y) = pf.load_model("radio"), np.random.default_rng(0).uniform(0, 20, (2, 12))
    model = model.replace(parameters={"level": -55, "slope": 20, "sigma": 2})
    data = pf.simulate(model, {"x": x, "y": y}, {"xc": 8, "yc": 12}, seed=0)
    fit, places = pf.fit(model, data), {"name": ["a", "b"], "xc": [8, 2], "yc": [12, 2]}
    path = pf.track(model, data.assign(time=np.arange(12) // 4), motion=0.1, seed=0)
    for ax in pf.plot.candidates(pf.rank_sources(fit, places), fit), pf.plot.track(path):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (m)", "y (m)")
