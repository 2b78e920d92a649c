"""A very large event is searched on samples of its rows, and still gets its highest maximum."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.engine.likelihood.independent import IndependentRows
from tests.support import codes, scattered

F, ROWS = pf.Free, 40_000
FIELD = "0.5 + peak * exp(-((x - xc)**2 + (y - yc)**2) / (2 * width**2))"
FREE = {"peak": F(0, 20), "xc": F(0, 8), "yc": F(0, 8), "width": 2}
TRUTH, SENSORS = {"peak": 8, "xc": 3, "yc": 5}, scattered(ROWS, 0)


def assert_finds_the_truths_maximum(model, truth, sensors=SENSORS):
    data = pf.simulate(model, sensors, truth, seed=0)
    fit, expected = pf.fit(model, data), pf.fit(model, data, start=truth, starts=1)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert fit.standard_errors == pytest.approx(expected.standard_errors, rel=1e-4)
    return fit


@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (pf.Poisson(), {}),
        (pf.StudentT("s", "nu"), {"s": 0.5, "nu": 3}),
        (pf.LogNormal("s"), {"s": 1}),
    ],
)
def test_the_search_evaluates_all_the_rows_hardly_more_than_one_start_does(
    noise, settings, monkeypatch
):
    evaluations, evaluate = [], IndependentRows.quadratic_model

    def counted(self, theta, *others):
        evaluations.extend(theta if self.events.size == ROWS else [])
        return evaluate(self, theta, *others)

    monkeypatch.setattr(IndependentRows, "quadratic_model", counted)
    model = pf.Model(FIELD, FREE | dict.fromkeys(settings, F(0.1, 30)), noise)
    fit = assert_finds_the_truths_maximum(model, TRUTH | settings)
    of_both = len(evaluations)
    pf.fit(
        model,
        pf.simulate(model, SENSORS, TRUTH | settings, seed=0),
        start=TRUTH | settings,
        starts=1,
    )
    of_one_start = len(evaluations) - of_both
    assert 0 < of_both - of_one_start <= 3 * of_one_start
    assert fit.search_region == {"xc": (0, 8), "yc": (0, 8)}


@pytest.mark.parametrize(("peak", "width"), [(8, 0.03), (0.15, 0.6)], ids=["narrow", "faint"])
def test_a_source_that_a_sample_hardly_shows_is_found(peak, width):
    model = pf.Model(FIELD, FREE | {"width": width}, pf.Gaussian(0.6))
    assert_finds_the_truths_maximum(model, TRUTH | {"peak": peak})


def test_both_mirror_images_are_reported():
    model = pf.Model(FIELD, FREE | {"peak": 8, "yc": F(-8, 8)}, pf.Gaussian(0.6))
    line = pd.DataFrame({"x": np.linspace(0, 8, ROWS), "y": 0.0})
    fit = assert_finds_the_truths_maximum(model, {"xc": 3, "yc": 2}, line)
    assert "rival_mode" in codes(fit)
    assert sorted(mode.estimates["yc"] for mode in fit.modes) == pytest.approx([-2, 2], abs=0.01)


def test_two_sources_are_not_taken_for_rivals():
    model = pf.Model("gaussian_bell", FREE | {"width": 1}, pf.Gaussian(0.6)).with_sources(2)
    truth = {"peak_1": 8, "xc_1": 2, "yc_1": 2, "peak_2": 3, "xc_2": 6, "yc_2": 5}
    assert len(assert_finds_the_truths_maximum(model, truth).modes) == 1
