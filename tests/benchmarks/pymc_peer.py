"""The bell written by hand in PyMC, with care for the tails. As a script, it fits a CSV file."""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import log_diff_normal_cdf, normal_lccdf, normal_lcdf

SIGMA, ETA = 0.6274, 0.6338
THRESHOLDS, POINTS = np.arange(1.0, 8.0), np.arange(8) + 0.5


def by_hand(data, formula=None):
    x, y, z = (data[name].to_numpy()[:, None] for name in ("x", "y", "reading"))
    log_weight = -0.5 * ((z - POINTS) / ETA) ** 2 - np.log(ETA * np.sqrt(2 * np.pi))
    with pm.Model() as model:
        # As data and not constants, so that a new network finds its code in the compile cache.
        x, y = (pm.Data(name, column[:, 0])[:, None] for name, column in [("x", x), ("y", y)])
        log_weight = pm.Data("log_weight", log_weight)
        peak, xc, yc = pm.Uniform("peak", 0, 20), pm.Uniform("xc", 0, 8), pm.Uniform("yc", 0, 8)
        field = peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8)
        if formula is not None:
            field = formula({"x": x, "y": y, "peak": peak, "xc": xc, "yc": yc})
        cells = [
            normal_lcdf(field, SIGMA, THRESHOLDS[0]),
            log_diff_normal_cdf(field, SIGMA, THRESHOLDS[1:], THRESHOLDS[:-1]),
            normal_lccdf(field, SIGMA, THRESHOLDS[-1]),
        ]
        pm.Potential("reading", pt.logsumexp(pt.concatenate(cells, axis=1) + log_weight, axis=1))
    return model


def by_parts(data):
    """The quickest form that was found for NUTS: summed by parts, with no care for the tails."""
    x, y, z = (data[name].to_numpy() for name in ("x", "y", "reading"))
    weight = np.exp(-0.5 * ((z[:, None] - POINTS) / ETA) ** 2)
    with pm.Model() as model:
        peak, xc, yc = pm.Uniform("peak", 0, 20), pm.Uniform("xc", 0, 8), pm.Uniform("yc", 0, 8)
        field = peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8)
        below = 0.5 * pt.erfc((field[:, None] - THRESHOLDS) / (SIGMA * np.sqrt(2)))
        pm.Potential("reading", pt.log(weight[:, -1] - (np.diff(weight) * below).sum(axis=1)))
    return model


def find_map(data, formula=None):
    found = pm.find_MAP(model=by_hand(data, formula), progressbar=False)
    return [float(found[name]) for name in ("peak", "xc", "yc")]


if __name__ == "__main__":
    print(find_map(pd.read_csv(sys.argv[1])))
