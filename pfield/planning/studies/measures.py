"""Summarise the runs of one cell of a study, with Monte Carlo errors. No run is dropped."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

_Z95 = 1.959963984540054

Estimate = tuple[float, float]


def mean(values: np.ndarray) -> Estimate:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def share(flags: np.ndarray) -> Estimate:
    """A proportion and its error. Half a success and half a failure keep that above zero."""
    adjusted = (flags.sum() + 0.5) / (len(flags) + 1)
    return float(flags.mean()), float(np.sqrt(adjusted * (1 - adjusted) / (len(flags) + 1)))


def median(values: np.ndarray) -> Estimate:
    half = min(0.5, 0.5 / np.sqrt(len(values)))
    low, middle, high = np.quantile(
        values, [0.5 - half, 0.5, 0.5 + half], method="averaged_inverted_cdf"
    )
    return float(middle), float((high - low) / 2)


def ratio_of_means(top: np.ndarray, bottom: np.ndarray) -> Estimate:
    ratio = top.mean() / bottom.mean()
    return float(ratio), mean((top - ratio * bottom) / bottom.mean())[1]


def measures(runs: pd.DataFrame, outliers: Sequence[float]) -> Iterator[dict[str, Any]]:
    column = {name: values.to_numpy() for name, values in runs.items()}
    found: list[tuple[str, Estimate, dict[str, Any]]] = [
        ("failed", share(~column["converged"]), {}),
        ("warned", share(column["warnings"] != ""), {}),
        ("median_iterations", median(column["iterations"]), {}),
    ]
    for key, short in [
        ("squared_error", "se"),
        ("integrated_error", "ise"),
        ("location_bound", "bound"),
    ]:
        if key in column and not np.isnan(column[key]).all():
            found += [
                (f"mean_{short}", mean(column[key]), {}),
                (f"median_{short}", median(column[key]), {}),
            ]
    if "squared_error" in column and not np.isnan(column["squared_error"]).all():
        found.append(
            ("se_over_bound", ratio_of_means(column["squared_error"], column["location_bound"]), {})
        )
        found += [
            ("outliers", share(column["squared_error"] > tau), {"threshold": tau})
            for tau in outliers
        ]
    for name in (key.removesuffix("_true") for key in column if key.endswith("_true")):
        if not np.isnan(column[f"{name}_true"]).all():
            error, of = column[name] - column[f"{name}_true"], {"parameter": name}
            # A fit with no error bar counts as not covering the truth. Older stored blocks have no
            # `_covered` column, so they use the normal interval.
            normal = np.abs(error) <= _Z95 * column[f"{name}_se"]
            covered = column.get(f"{name}_covered", normal)
            covered = np.where(pd.isna(covered), normal, covered).astype(bool)
            found += [
                ("bias", mean(error), of),
                ("mse", mean(error**2), of),
                ("crlb", mean(column[f"{name}_bound"]), of),
                ("coverage", share(covered), of),
            ]
    for measure, (value, mc_error), about in found:
        labels = {"measure": measure, "parameter": "", "threshold": np.nan} | about
        yield labels | {"value": value, "mc_error": mc_error, "networks": len(runs)}
