import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, optimize

import pfield as pf
from tests.support import TRUTH, bell_field, scattered, scipy_loglik


def test_each_event_gets_the_result_of_fit(bell):
    data = pf.simulate(bell, scattered(90, 0), TRUTH, seed=0)
    data["event"] = np.random.default_rng(0).choice(["b", "007", "a"], 90, p=[0.6, 0.3, 0.1])
    fits = pf.fit_many(bell, data)
    assert list(fits.index) == list(data["event"].unique())
    assert list(fits) == [*TRUTH, "peak_se", "xc_se", "yc_se", "loglik", "converged", "warnings"]
    for event, rows in data.groupby("event"):
        fit = pf.fit(bell, rows)
        assert dict(fits.loc[event, list(TRUTH)]) == fit.estimates
        np.testing.assert_equal(fits.loc[event, "xc_se"], fit.standard_errors["xc"])
        assert fits.loc[event, "warnings"] == fit.warnings


def test_workers_do_not_change_the_result(bell):
    data = pf.simulate(bell, scattered(50, 0, events=600), TRUTH, seed=0)
    pd.testing.assert_frame_equal(
        *(pf.fit_many(bell, data, workers=n) for n in (1, 3)), check_exact=True
    )


def test_an_event_that_cannot_be_fitted_keeps_its_row(bell):
    data = pf.simulate(bell, scattered(20, 0, events=3), TRUTH, seed=0)
    data.loc[data["event"] == 1, "reading"] = np.nan
    fits = pf.fit_many(bell, data)
    assert list(fits["converged"]) == [True, False, True]
    assert fits.loc[1, [*TRUTH, "loglik"]].isna().all()
    assert "20 of 20" in fits.loc[1, "warnings"][0].message


def test_events_must_be_named(bell, readings):
    with pytest.raises(pf.PfieldError, match="no column 'event'"):
        pf.fit_many(bell, readings)
    with pytest.raises(pf.PfieldError, match=r"row 39.*the event is empty"):
        pf.fit_many(bell, readings.assign(event=["a"] * 39 + [None]))


def brute_force(rows):
    """The best of a dense grid's local maxima, each polished by SciPy."""
    reading, levels = rows["reading"].to_numpy(), np.linspace(0, 20, 2001)
    table = scipy_loglik(levels[:, None], reading)
    axes = np.linspace(0.25, 20, 80), np.linspace(0, 8, 49), np.linspace(0, 8, 49)
    field = bell_field(
        rows, *(axis[..., None] for axis in np.meshgrid(*axes, indexing="ij", sparse=True))
    )
    surface = table[np.rint(field * 100).astype(int), np.arange(len(rows))].sum(axis=-1)
    peaks = np.argwhere(surface == ndimage.maximum_filter(surface, 3))
    peaks = peaks[np.argsort(-surface[tuple(peaks.T)])[:5]]
    sensors = {"x": rows["x"].to_numpy(), "y": rows["y"].to_numpy()}
    return max(
        -optimize.minimize(
            lambda theta: -max(scipy_loglik(bell_field(sensors, *theta), reading).sum(), -1e9),
            [axis[index] for axis, index in zip(axes, peak, strict=True)],
            bounds=[(0, 20), (0, 8), (0, 8)],
        ).fun
        for peak in peaks
    )


@pytest.mark.parametrize("networks", [30, pytest.param(500, marks=pytest.mark.slow)])
def test_the_default_search_finds_the_global_maximum(bell, networks):
    rng = np.random.default_rng(0)
    tables = [
        pf.simulate(bell, scattered(10, rng), {"peak": 8, "xc": xc, "yc": yc}, seed=rng).assign(
            event=n
        )
        for n, (xc, yc) in enumerate(rng.uniform(0, 8, (networks, 2)))
    ]
    reached = (
        pf.fit_many(bell, pd.concat(tables))["loglik"]
        > np.array([brute_force(t) for t in tables]) - 1e-4
    )
    print(f"reached the brute-force maximum on {reached.sum()} of {networks} networks")
    assert reached.mean() >= 0.99
