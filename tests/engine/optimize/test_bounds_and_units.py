"""Maxima on and near bounds, in any units, and the region that a search covers."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import pfield as pf
from tests.support import bell_field, codes, scattered

F, SENSORS = pf.Free, scattered(60, 0)
BELL = "peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
SOURCE = {"peak": F(0), "xc": F(0, 8), "yc": F(0, 8)}
TRUTH = {"peak": 8, "xc": 3, "yc": 5}


@pytest.mark.parametrize(
    ("sigma", "floor"),
    [
        ("hypot(s, r * field)", F(0)),
        ("hypot(s, r * field)", F()),
        ("sqrt(s**2 + (r * field)**2)", F(0, 1e12)),
        ("s + r * abs(field)", F(0)),
    ],
)
def test_the_fit_is_the_same_in_any_unit_of_the_readings(sigma, floor):
    free = SOURCE | {"b": F(), "s": floor, "r": F(0, 1)}
    model, truth = pf.Model(f"b + {BELL}", free, pf.Gaussian(sigma)), {"b": 1, "s": 0.3, "r": 0.1}
    for seed in (6, 8, 9):
        data = pf.simulate(model, SENSORS, TRUTH | truth, seed)
        plain = pf.fit(model, data)
        assert plain.loglik > pf.loglik(model, data, TRUTH | truth)
        for unit in (1e-9, 1e-3, 1e3, 1e9):
            fit = pf.fit(model, data.assign(reading=data["reading"] * unit))
            assert fit.loglik + 60 * np.log(unit) == pytest.approx(plain.loglik, abs=1e-6)
            assert abs(fit.estimates["s"] / unit) == pytest.approx(abs(plain.estimates["s"]), 1e-3)
            assert fit.standard_errors["xc"] == pytest.approx(plain.standard_errors["xc"], 1e-3)


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
def test_a_start_on_a_line_of_symmetry_leaves_its_bound(algorithm):
    model = pf.Model("level", {"level": F(), "s": F(0)}, pf.Gaussian("hypot(s, 0.5)"))
    reading = np.random.default_rng(0).normal(3, 2, 50)
    fit = pf.fit(model, {"reading": reading}, "ml", algorithm, {"level": 0, "s": 1e-12}, 1)
    assert fit.estimates["s"] == pytest.approx(np.sqrt(reading.var() - 0.25), rel=1e-5)


@pytest.mark.parametrize(("sigma", "unit"), [("s", 1), ("s", 1e6), ("2 * s", 1e-6)])
def test_white_noise_that_tends_to_zero_is_at_its_bound_and_the_other_errors_stand(sigma, unit):
    distance = cdist(SENSORS, SENSORS)
    # A smoother process than the model's leaves no room for white noise.
    smooth = 0.36 * np.exp(-(distance**2) / 8) + 1e-9 * np.eye(60)
    error = np.linalg.cholesky(smooth) @ np.random.default_rng(0).normal(size=60)
    reading = bell_field(SENSORS, **TRUTH) + error

    def loglik(theta):
        covariance = theta[3] ** 2 * np.exp(-distance / 3)
        return stats.multivariate_normal.logpdf(
            reading, bell_field(SENSORS, *theta[:3]), covariance
        )

    best = optimize.minimize(lambda theta: -loglik(theta), [8, 3, 5, 0.3]).x
    steps = 1e-3 * np.eye(4)

    def second_difference(a, b):
        return sum(i * j * loglik(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    covariance = np.linalg.inv([[-second_difference(a, b) for a in steps] for b in steps])
    ground = pf.Correlation("exponential", over=["x", "y"], sigma="g", length=3)
    model = pf.Model(
        BELL, SOURCE | {"s": F(0), "g": F(0)}, pf.Gaussian(sigma), correlation=[ground]
    )
    fit = pf.fit(model, SENSORS.assign(reading=unit * reading))
    assert fit.converged
    assert [w.parameters for w in fit.warnings if w.code == "at_bound"] == [("s",)]
    assert fit.loglik + 60 * np.log(unit) == pytest.approx(loglik(best), abs=2e-4)
    assert fit.estimates["xc"] == pytest.approx(best[1], abs=1e-4)
    # The fit's errors also allow for the degrees of freedom that were used.
    assert fit.standard_errors["xc"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.06)


@pytest.mark.parametrize("reference", ["1", "2"])
def test_the_search_covers_every_microphone_whichever_is_the_reference(reference):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 7))
    other, times = "21"[int(reference) - 1], np.hypot(x - 40, y - 60) / 343
    table = {f"x_{other}": x[1:], f"y_{other}": y[1:], "reading": times[1:] - times[0]}
    table |= {f"x_{reference}": np.full(6, x[0]), f"y_{reference}": np.full(6, y[0])}
    table["reading"] *= 1 if reference == "2" else -1
    field = "(hypot(x_1 - xc, y_1 - yc) - hypot(x_2 - xc, y_2 - yc)) / 343"
    fit = pf.fit(pf.Model(field, {"xc": F(), "yc": F()}, pf.Gaussian(1e-3)), table)
    margin = max(np.ptp(x), np.ptp(y)) / 2
    assert fit.search_region["xc"] == pytest.approx((x.min() - margin, x.max() + margin))
    assert fit.search_region["yc"] == pytest.approx((y.min() - margin, y.max() + margin))
    assert fit.estimates == pytest.approx({"xc": 40, "yc": 60})
    assert "search_incomplete" not in codes(fit)


def test_the_search_covers_the_whole_length_of_paths():
    paths = {
        "x1": np.zeros(8),
        "x2": np.linspace(99, 100, 8),
        "y1": np.arange(8),
        "y2": np.arange(8),
    }
    model = pf.Model(BELL, {"peak": 8, "xc": F(), "yc": F()}, pf.Gaussian(0.01))
    data = pf.simulate(model, paths, {"xc": 97, "yc": 4}, seed=0)
    assert pf.fit(model, data, starts=4).search_region["xc"] == pytest.approx((-50, 150))


def test_a_partial_start_is_not_refused_for_a_declared_start_beyond_the_sensors():
    model = pf.Model(BELL, SOURCE | {"xc": F(margin=1, start=100)}, pf.Gaussian(0.5))
    data = pf.simulate(model, SENSORS, TRUTH, seed=0)
    expected = optimize.least_squares(
        lambda theta: bell_field(data, *theta) - data["reading"], list(TRUTH.values())
    ).x
    fit = pf.fit(model, data, start={"peak": 5})
    assert list(fit.estimates.values()) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(pf.PfieldError, match="xc = 100 is outside its bounds"):
        pf.fit(model, data, start={"xc": 100})
