"""Published and independently computed answers on real data."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import public_data


def nist_problems():
    folder = public_data("nist_strd")
    readings = pf.read_data(folder / "readings.csv")
    for name, rows in pd.read_csv(folder / "truth.csv").groupby("event"):
        free = {parameter: pf.Free() for parameter in rows["parameter"]}
        model = pf.Model(rows["expression"].iloc[0], free, pf.Gaussian(rows["sigma"].iloc[0]))
        yield name, model, readings[readings["event"] == name], rows.set_index("parameter")


def test_nist_certified_values():
    missed, runs = [], 0
    for name, model, data, rows in nist_problems():
        for start in ("start1", "start2"):
            fit, runs = pf.fit(model, data, start=rows[start], starts=1), runs + 1
            if (
                fit.estimates != pytest.approx(dict(rows["certified"]), rel=1e-5, abs=0)
                or not fit.converged
            ):
                missed.append((name, start, fit.iterations, fit.warnings))
            else:
                assert np.isfinite(list(fit.standard_errors.values())).all(), name
    assert (runs, missed) == (28, [])


def test_interval_regression_of_wages():
    data = pf.read_data(public_data("censored_regression") / "wages.csv")
    published = {
        "educ2": 0.2131,
        "educ3": 0.3688,
        "educ4": 0.53,
        "educ5": 0.7176,
        "poly1": 6.4987,
        "poly2": -2.168,
    }
    expected = {f"b_{column}": value for column, value in published.items()} | {
        "b": 1.894,
        "sigma": 0.2847,
    }
    model = pf.Model(
        " + ".join(["b", *(f"b_{column} * {column}" for column in published)]),
        {name: pf.Free() for name in expected},
        pf.Gaussian("sigma"),
        pf.Quantizer.table(np.log([5, 10, 15, 25])),
    )
    fit = pf.fit(model, data)
    assert fit.estimates == pytest.approx(expected, abs=1e-4)
    assert round(fit.loglik) == -1354


def test_tobins_censored_regression():
    data = pf.read_data(public_data("censored_regression") / "tobin.csv")
    free = {name: pf.Free() for name in ("a", "b", "c", "sigma")}
    model = pf.Model(
        "a + b * age + c * quant", free, pf.Gaussian("sigma"), pf.Quantizer.clip(lower=0)
    )
    np.testing.assert_allclose(pf.fit(model, data).fitted, data["published_fitted"], atol=1e-6)


@pytest.mark.parametrize(("name", "count"), [("jma_intensity", 95), ("ble_rssi", 81)])
def test_real_sources_reach_the_best_known_maximum(name, count):
    folder = public_data(name)
    fits = pf.fit_many(pf.load_model(folder / "model.toml"), pf.read_data(folder / "readings.csv"))
    reached = (
        fits["loglik"]
        > pd.read_csv(folder / "expected.csv", index_col="event")["loglik"].reindex(fits.index)
        - 1e-3
    )
    assert reached.sum() == len(reached) == count
