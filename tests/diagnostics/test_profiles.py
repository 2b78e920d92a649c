import numpy as np
import pytest
from scipy import optimize, stats

import pfield as pf
from tests.support import LINE, TRUTH, bell_field, level_model, mirrored, scattered, scipy_loglik


@pytest.mark.parametrize("probability", [0.68, 0.95, 0.999])
def test_the_mean_of_a_normal_sample(probability):
    z = np.random.default_rng(0).normal(5, 2, 6)
    model = level_model(pf.Gaussian("sigma"), sigma=pf.Free())
    half = stats.sem(z) * stats.t.ppf((1 + probability) / 2, 5)
    assert pf.profile(model, {"reading": z}, "level").interval(probability) == pytest.approx(
        (z.mean() - half, z.mean() + half), abs=1e-5
    )


def test_the_ends_are_where_scipy_finds_the_drop(bell, readings, bell_fit):
    for peak in pf.profile(bell, readings, "peak").interval(0.95):
        best = optimize.minimize(
            lambda p, peak=peak: (
                -scipy_loglik(bell_field(readings, peak, *p), readings["reading"]).sum()
            ),
            [4, 4],
        )
        assert 2 * (bell_fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_a_fit_or_a_users_model_needs_no_data(bell, readings, bell_fit):
    assert pf.profile(bell.to_pymc(readings), "xc").interval() == pytest.approx(
        pf.profile(bell_fit, "xc").interval()
    )
    with pytest.raises(pf.PfieldError, match="Did you mean 'xc'"):
        pf.profile(bell_fit, "xcc")
    with pytest.raises(pf.PfieldError, match="between 0 and 1"):
        pf.profile(bell_fit, "xc").interval(95)


def test_a_saturated_sensor_leaves_the_interval_open():
    curve = pf.profile(
        level_model(pf.Gaussian(2), pf.Quantizer.table([10])), {"reading": [1, 1, 1]}, "level"
    )
    lower = 10 + 2 * stats.norm.ppf(np.exp(-stats.chi2.ppf(0.95, 1) / 6))
    assert curve.interval(0.95) == pytest.approx((lower, np.inf), abs=1e-5)
    assert "Open-ended" in str(curve)


def test_a_ridge_runs_to_the_bound_or_for_ever(bell):
    data = pf.simulate(bell, LINE, TRUTH | {"yc": 2}, seed=1)
    lower, upper = pf.profile(bell, data, "peak").interval()
    assert upper == 20
    free = bell.replace(parameters={"peak": pf.Free(0), "yc": pf.Free()})
    assert pf.profile(free, data, "peak").interval() == pytest.approx((lower, np.inf), abs=1e-4)


def test_a_mirror_gives_two_pieces(bell):
    curve = pf.profile(*mirrored(bell), "yc")
    low, high = curve.pieces()
    assert low == pytest.approx((-high[1], -high[0]), abs=1e-5)
    assert curve.interval() == (low[0], high[1])
    region = pf.confidence_region(*mirrored(bell))
    assert [region.contains(4, y) for y in (-2, 0, 2, 9)] == [True, False, True, False]


def test_a_dense_network_has_the_wald_ellipse(bell):
    fit = pf.fit(bell, pf.simulate(bell, scattered(500, 0), TRUTH, seed=0))
    ellipse = np.pi * stats.chi2.ppf(0.95, 2) * np.sqrt(np.linalg.det(fit.covariance.iloc[1:, 1:]))
    assert pf.confidence_region(fit).area(0.95) == pytest.approx(ellipse, rel=0.02)


def test_an_endless_region_has_no_area(bell):
    free = bell.replace(parameters={"peak": pf.Free(0), "yc": pf.Free()})
    assert (
        pf.confidence_region(
            free, pf.simulate(bell, LINE, TRUTH | {"yc": 2}, seed=1), size=21
        ).area()
        == np.inf
    )
