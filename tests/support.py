"""Models, data and independent formulas that the tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pfield as pf

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
BELL_JSON = json.loads((REFERENCE / "bell.json").read_text())
TRUTH = {"peak": 8.0, "xc": 4.0, "yc": 4.0}
SIGMA, ETA = 0.6274, 0.6338
POINTS = np.arange(8) + 0.5
EDGES = np.array([-np.inf, *range(1, 8), np.inf])


def public_data(name):
    """Skips only where there is no public data at all. One absent set is a failure."""
    root = Path(os.environ.get("PFIELD_DATA", ROOT.parent / "shared" / "data"))
    if not root.is_dir() and "PFIELD_DATA" not in os.environ:
        pytest.skip("the public data is absent; set PFIELD_DATA")
    assert (root / name).is_dir(), f"{root} lacks the data set {name}"
    return root / name


def scattered(count, seed, events=1):
    x, y = np.random.default_rng(seed).uniform(0, 8, (2, count * events))
    table = pd.DataFrame({"x": x, "y": y})
    return table.assign(event=np.arange(count * events) // count) if events > 1 else table


def bell_field(data, peak, xc, yc):
    x, y = np.asarray(data["x"]), np.asarray(data["y"])
    return peak * np.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8)


def scipy_loglik(field, reading, sigma=SIGMA, eta=ETA):
    """Each sensor's log-likelihood under the bell's chain, with none of pfield's code."""
    lower, upper = (
        (edges - np.asarray(field)[..., None]) / sigma for edges in (EDGES[:-1], EDGES[1:])
    )
    cell = np.where(
        lower > 0,
        special.ndtr(-lower) - special.ndtr(-upper),
        special.ndtr(upper) - special.ndtr(lower),
    )
    weight = stats.norm.pdf(np.asarray(reading)[..., None], POINTS, eta)
    with np.errstate(divide="ignore"):
        return np.log((cell * weight).sum(axis=-1))


def codes(result):
    return [warning.code for warning in result.warnings]


def is_warned(fits, *wanted):
    """For each event of `fit_many`, whether it has any of these codes."""
    return fits["warnings"].map(lambda found: any(w.code in wanted for w in found))


def warning(result, code):
    [found] = [warning for warning in result.warnings if warning.code == code]
    return found


def level_model(noise, quantizer=None, channel=None, **parameters):
    """A constant field."""
    return pf.Model("level", {"level": pf.Free(), **parameters}, noise, quantizer, channel)


LINE = pd.DataFrame({"x": np.arange(9.0), "y": 0.0})
SHAPE = "exp(-((x - xc)**2 + (y - yc)**2) / (2 * width**2))"


def mirrored(bell):
    """A model and readings from a line of sensors, which fit yc = 2 and yc = -2 alike."""
    model = bell.replace(parameters={"peak": 8, "yc": pf.Free(-8, 8)})
    return model, pf.simulate(model, LINE, {"xc": 4, "yc": 2}, seed=0)


def product_of_two(bell):
    free = {"peak": None, "a": pf.Free(0, 20), "b": pf.Free()}
    return bell.replace(field=f"a * b * {SHAPE}", parameters=free)


def basis_weights():
    """20 radial basis functions with a hierarchical prior, and 80 rounded readings."""
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, 10, (2, 80, 1))
    xc, yc = (axis.ravel() for axis in np.meshgrid(np.linspace(1, 9, 5), np.linspace(1, 9, 4)))
    basis = np.exp(-((x - xc) ** 2 + (y - yc) ** 2) / (2 * 1.3**2))
    readings = np.round(2 * (basis @ rng.normal(0, 2, 20) + rng.normal(0, 0.3, 80))) / 2
    with pm.Model() as model:
        w = pm.Normal("w", 0, pm.HalfNormal("tau", 3), shape=20)
        chain = pf.Gaussian(0.3), pf.Quantizer.round(0.5)
        pf.SensorChain("reading", pt.dot(basis, w), *chain, observed=readings)
    return model, basis, readings
