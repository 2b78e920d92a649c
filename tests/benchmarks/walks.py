"""How far tracks are from known paths."""

import numpy as np
import pandas as pd
from scipy import stats

import pfield as pf


def errors(table, path):
    return np.hypot(*(table[["xc", "yc"]].to_numpy() - path).T)


def covered(table, path):
    u, v = (table[["xc", "yc"]].to_numpy() - path).T / table[["xc_sd", "yc_sd"]].to_numpy().T
    r = table["xc_yc_correlation"].to_numpy()
    return (u**2 - 2 * r * u * v + v**2) / (1 - r**2) < stats.chi2.ppf(0.95, 2)


def walk_errors(model, data, truth):
    """A row for each packet, at the time of its last reading, filtered and smoothed."""
    parts = []
    for name, rows in data.groupby("track"):
        found, ends = pf.track(model, rows), rows.groupby("packet")["time"].max()
        known = truth[truth["track"] == name]
        for kind in ("filtered", "smoothed"):
            table = getattr(found, kind).set_index("time").loc[ends[known["packet"]]]
            own = table, known[["xc", "yc"]].to_numpy()
            parts.append(
                pd.DataFrame({"path": kind, "error": errors(*own), "covered": covered(*own)})
            )
    return pd.concat(parts)
