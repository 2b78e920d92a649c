"""One sensor against 60-digit arithmetic, by each route that computes it."""

from functools import cache

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pfield as pf
from pfield.chain.normal import log_normal_interval
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import graph_function
from tests.support import REFERENCE, level_model

ROWS = list(pd.read_csv(REFERENCE / "chain.csv").itertuples())
QUANTIZER = pf.Quantizer.uniform(levels=8, step=1, first=0.5)


@cache
def compiled_by_pytensor(ideal):
    field, sigma, eta, reading = inputs = [pt.dscalar() for _ in range(4)]
    chain = pf.SensorChain.dist(
        field, pf.Gaussian(sigma), QUANTIZER, None if ideal else pf.AWGN(eta)
    )
    logp = pm.logp(chain, reading)
    slope, in_sigma = pt.grad(logp, [field, sigma])
    outputs = [logp, slope, pt.grad(slope, field), in_sigma]
    return pytensor.function(inputs, outputs, on_unused_input="ignore")


def by_pymc(row):
    return compiled_by_pytensor(row.eta == 0)(row.field, row.sigma, row.eta, row.reading)


def by_solver(row, shortcut=True):
    model = level_model(
        pf.Gaussian("sigma"), QUANTIZER, pf.AWGN(row.eta) if row.eta else None, sigma=pf.Free()
    )
    readings = problem_of(model, {"reading": [row.reading]}).chains[0].pointwise
    route = readings if shortcut else readings.from_graph
    with np.errstate(all="ignore"):
        value, slope, curvature = route(np.array([[row.field], [row.sigma]]), np.array([0]))
    return value[0], slope[0, 0], curvature[0, 0, 0], slope[1, 0]


@pytest.mark.parametrize("route", [by_pymc, by_solver, lambda row: by_solver(row, shortcut=False)])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"row{row.Index}")
def test_value_and_derivatives(row, route):
    value, slope, curvature, in_sigma = route(row)
    expected = [row.loglik, row.d_field, row.d_sigma]
    assert [value, slope, in_sigma] == pytest.approx(expected, rel=1e-8, abs=1e-11)
    assert row.field + row.sigma**2 * slope == pytest.approx(row.mean_latent, rel=1e-8, abs=1e-11)
    assert np.isfinite(curvature)
    if abs(row.field - 4) < 50 * row.sigma:
        assert curvature == pytest.approx(row.d2_field, abs=1e-6)


@pytest.mark.parametrize("width", [1e-12, 1e-6, 9e-4, 1.1e-3, 0.1, 5.0])
@pytest.mark.parametrize("lower", [-30.0, -2.0, -1e-7, 0.0, 0.3, 12.0])
def test_cells_of_any_width(lower, width):
    mean, upper = pt.dscalar(), lower + width
    value = log_normal_interval(
        pt.as_tensor(np.float64(lower)), np.float64(upper), mean, np.float64(1)
    )
    slope = pt.grad(value, mean)
    found = graph_function([mean], [value, slope, pt.grad(slope, mean)])(0.0)

    def exact(shift):
        side = 1 if lower < 0 else -1
        return mpmath.log(
            abs(mpmath.ncdf(side * (upper - shift)) - mpmath.ncdf(side * (lower - shift)))
        )

    with mpmath.workdps(60):
        expected = [float(mpmath.diff(exact, mpmath.mpf(0), order)) for order in range(3)]
    assert found[:2] == pytest.approx(expected[:2], rel=1e-9, abs=1e-11)
    assert found[2] == pytest.approx(expected[2], abs=1e-6)
