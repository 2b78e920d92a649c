"""Summarise the simulated fits of one setting of a study. Failed fits are included too."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

# The 97.5% quantile of the standard normal distribution.
_Z95 = 1.959963984540054

# A value and its Monte Carlo standard error.
Estimate = tuple[float, float]


def mean(values: np.ndarray) -> Estimate:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def share(flags: np.ndarray) -> Estimate:
    """The proportion of true `flags`, and its standard error.

    For the error, half a success and half a failure are added, so that it is never zero.
    """
    adjusted = (flags.sum() + 0.5) / (len(flags) + 1)
    return float(flags.mean()), float(np.sqrt(adjusted * (1 - adjusted) / (len(flags) + 1)))


def median(values: np.ndarray) -> Estimate:
    """The median, and its standard error as half the distance between two nearby quantiles.

    They lie one binomial standard deviation, 0.5 / √n, on either side of the median's rank.
    """
    half = min(0.5, 0.5 / np.sqrt(len(values)))
    low, middle, high = np.quantile(
        values, [0.5 - half, 0.5, 0.5 + half], method="averaged_inverted_cdf"
    )
    return float(middle), float((high - low) / 2)


def ratio_of_means(numerator: np.ndarray, denominator: np.ndarray) -> Estimate:
    """The ratio of two paired samples' means, and its standard error by the delta method."""
    ratio = numerator.mean() / denominator.mean()
    return float(ratio), mean((numerator - ratio * denominator) / denominator.mean())[1]


def measures(runs: pd.DataFrame, outliers: Sequence[float]) -> Iterator[dict[str, Any]]:
    """Yield the rows of `StudyResult.table` for one estimator and one combination of settings.

    `outliers` are the thresholds on the squared location error. In the names of measures, "se" is
    that squared error, and "ise" is the field's integrated squared error.
    """
    columns = {name: values.to_numpy() for name, values in runs.items()}
    # Each entry is a measure's name, its estimate, and any parameter or threshold that it is for.
    estimates: list[tuple[str, Estimate, dict[str, Any]]] = [
        ("failed", share(~columns["converged"]), {}),
        ("warned", share(columns["warnings"] != ""), {}),
        ("median_iterations", median(columns["iterations"]), {}),
    ]
    for key, short in [
        ("squared_error", "se"),
        ("integrated_error", "ise"),
        ("location_bound", "bound"),
    ]:
        if key in columns and not np.isnan(columns[key]).all():
            estimates += [
                (f"mean_{short}", mean(columns[key]), {}),
                (f"median_{short}", median(columns[key]), {}),
            ]
    if "squared_error" in columns and not np.isnan(columns["squared_error"]).all():
        estimates.append(
            (
                "se_over_bound",
                ratio_of_means(columns["squared_error"], columns["location_bound"]),
                {},
            )
        )
        estimates += [
            ("outliers", share(columns["squared_error"] > tau), {"threshold": tau})
            for tau in outliers
        ]
    for name in (key.removesuffix("_true") for key in columns if key.endswith("_true")):
        if not np.isnan(columns[f"{name}_true"]).all():
            error, about_parameter = columns[name] - columns[f"{name}_true"], {"parameter": name}
            # A fit with no error bar counts as not covering the truth. Results that an older
            # version saved have no `_covered` column, so they use the normal interval.
            normal_covers = np.abs(error) <= _Z95 * columns[f"{name}_se"]
            covered = columns.get(f"{name}_covered", normal_covers)
            covered = np.where(pd.isna(covered), normal_covers, covered).astype(bool)
            estimates += [
                ("bias", mean(error), about_parameter),
                ("mse", mean(error**2), about_parameter),
                ("crlb", mean(columns[f"{name}_bound"]), about_parameter),
                ("coverage", share(covered), about_parameter),
            ]
    for measure, (value, mc_error), extra_labels in estimates:
        labels = {"measure": measure, "parameter": "", "threshold": np.nan} | extra_labels
        yield labels | {"value": value, "mc_error": mc_error, "networks": len(runs)}
