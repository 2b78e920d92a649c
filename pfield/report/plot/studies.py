"""Pictures of a Monte Carlo study."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pfield.errors import PfieldError, check_choice, listed
from pfield.planning.studies.measures import share
from pfield.planning.studies.result import StudyResult
from pfield.report.plot import style

# The axis label of each measure, and of each column of the runs.
_LABELS = {
    "mean_se": "mean squared location error",
    "median_se": "median squared location error",
    "mean_ise": "mean integrated squared error",
    "median_ise": "median integrated squared error",
    "squared_error": "squared location error",
    "integrated_error": "integrated squared error",
    "failed": "fits that did not converge",
    "warned": "fits with a warning",
    "coverage": "95% intervals that hold the truth",
    "mse": "mean squared error",
    "se_over_bound": "mean squared location error / bound",
}
# For each measure of squared error, the name of its Cramér-Rao bound in the study's table.
_BOUNDS = {"mean_se": "mean_bound", "median_se": "median_bound", "mse": "crlb"}
# The value that an ideal estimator would have, which is drawn as a grey line.
_IDEALS = {"coverage": 0.95, "bias": 0.0, "se_over_bound": 1.0}
# These measures are fractions of the simulated networks, and are shown as percentages.
_SHARES = ("failed", "warned", "coverage", "outliers")
# Hollow markers of different shapes keep two estimators visible where their lines coincide.
_MARKERS = "osD^v<>"
_DASHES = ("solid", "dashed", "dotted", "dashdot")


def chosen(frame: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
    """Select the rows that have the values in `where`, a mapping from columns to values.

    A value of None matches an empty entry, where the study left that setting as the model has it.
    """
    for key, value in (where or {}).items():
        check_choice("column", key, frame.columns)
        values = value if isinstance(value, list | tuple) else [value]
        frame = frame[frame[key].isin(values) | (frame[key].isna() & (None in values))]
    if frame.empty:
        raise PfieldError(f"the study has nothing with {dict(where or {})}.")
    return frame


def _varying(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    """Those of the columns `keys` that have more than one value."""
    return [key for key in keys if frame[key].nunique(dropna=False) > 1]


def _series(
    frame: pd.DataFrame, keys: list[str]
) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Yield the legend label, the line style and the rows of `frame` for each curve of a plot.

    There is a curve for each estimator and each combination of values in the columns `keys`. Colour
    shows the estimator and dashes show the combination. With one estimator, or more combinations
    than there are dash patterns, it is the other way round.
    """
    others, estimators = _varying(frame, keys), list(frame["estimator"].unique())
    groups = list(frame.groupby(others, sort=False, dropna=False)) if others else [((), frame)]
    by_colour = len(estimators) == 1 or len(groups) > len(_DASHES)
    colours = cycle(style.SERIES)
    for number, (values, rows) in enumerate(groups):
        named = [
            f"{k} {v:g}" if not isinstance(v, str) else v
            for k, v in zip(others, values, strict=True)
            if not pd.isna(v)
        ]
        colour = next(colours)
        for estimator, series in rows.groupby("estimator", sort=False):
            place = estimators.index(estimator)
            look = (
                {"color": colour, "linestyle": _DASHES[place % 4]}
                if by_colour
                else {
                    "color": style.SERIES[(len(estimators) - 1 - place) % 7],
                    "linestyle": _DASHES[number],
                }
            )
            words = [estimator, *named] if len(estimators) > 1 or not others else named
            label = ", ".join(words) or "as declared"
            yield style.legend_label(label), look, series


def _use_log_scale(ax: Axes, values: np.ndarray) -> None:
    """Use a log scale, limited to four decades around the median in case a fit diverged."""
    values = values[np.isfinite(values) & (values > 0)]
    if values.size:
        ax.set_yscale("log")
        top = min(values.max(), 1e4 * np.median(values))
        ax.set_ylim(max(values.min(), 1e-4 * np.median(values)) / 1.5, top * 1.5)


def study(
    result: StudyResult,
    measure: str = "mean_se",
    x: str = "sensors",
    where: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure against a swept setting, with a band of two Monte Carlo errors.

    Parameters
    ----------
    result : StudyResult
    measure : str
        One of the table's measures. A squared error is drawn with its Cramér-Rao bound.
    x : str
        The setting.
    where : mapping, optional
        Values that columns of the table must have, such as ``{"levels": 8, "parameter": "xc"}``.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=8, sweep={"sensors": [20, 40]})
    >>> result = pf.run_study(study, workers=1, progressbar=False)
    >>> ax = pf.plot.study(result, "median_se")
    """
    check_choice("measure", measure, result.table["measure"].unique())
    check_choice("setting", x, result.settings)
    ax, table = style.axes(ax), chosen(result.table, where).sort_values(x, kind="stable")
    rows = chosen(table, {"measure": measure})
    keys = [k for k in (*result.settings, "parameter", "threshold") if k != x]
    estimators = list(rows["estimator"].unique())
    for label, look, series in _series(rows, keys):
        shape = _MARKERS[estimators.index(series["estimator"].iloc[0]) % len(_MARKERS)]
        marker = shape if len(series) < 15 else ""
        ax.plot(series[x], series["value"], marker=marker, fillstyle="none", label=label, **look)
        least, most = (0, 1) if measure in _SHARES else (-1e300, 1e300)
        low, high = (
            (series["value"] + side * series["mc_error"]).clip(least, most) for side in (-2, 2)
        )
        ax.fill_between(series[x], low, high, color=look["color"], alpha=0.15, linewidth=0)
    bounds = table[
        (table["measure"] == _BOUNDS.get(measure))
        & (table["estimator"] == rows["estimator"].iloc[0])
    ]
    for label, look, series in (
        _series(bounds.assign(estimator="bound"), keys) if len(bounds) else ()
    ):
        dashes = "solid" if label == "bound" else look["linestyle"]
        colour = style.TRUTH if label == "bound" else look["color"]
        label = label if label == "bound" else f"bound, {label}"
        ax.plot(
            series[x], series["value"], color=colour, linestyle=dashes, linewidth=0.8, label=label
        )
    if measure in _SHARES:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    elif measure == "bias":  # one diverged fit can make a bias huge, so limit the axis
        reach = 8 * np.nanmedian(rows["value"].abs() + 2 * rows["mc_error"])
        if np.isfinite(reach) and rows["value"].abs().max() > 3 * reach:
            ax.set_ylim(-3 * reach, 3 * reach)
    else:
        _use_log_scale(ax, np.concatenate([rows["value"], bounds["value"]]))
    if measure in _IDEALS:
        ax.axhline(_IDEALS[measure], color=style.MUTED, linewidth=1)
    thresholds = rows["threshold"].dropna().unique()
    threshold = f"{thresholds[0]:g}" if len(thresholds) == 1 else "threshold"
    title = (
        f"P[squared location error > {threshold}]"
        if measure == "outliers"
        else _LABELS.get(measure, measure)
    )
    if pd.api.types.is_integer_dtype(rows[x].convert_dtypes()):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=x, ylabel=title)
    style.legend_below(ax, 3)
    return ax


def boxes(
    result: StudyResult,
    column: str = "squared_error",
    x: str = "sensors",
    where: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw box plots of the runs against a swept setting.

    Parameters
    ----------
    result : StudyResult
    column : str
        A column of the runs, such as ``"squared_error"`` or ``"integrated_error"``.
    x : str
        The setting.
    where : mapping, optional
        Values that pick one estimator and one value of each other setting.
    ax : Axes, optional

    Returns
    -------
    Axes
        Errors that are too large for the axes, or infinite, are drawn at the top.

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=8, sweep={"sensors": [20, 40]})
    >>> result = pf.run_study(study, workers=1, progressbar=False)
    >>> ax = pf.plot.boxes(result)
    """
    check_choice("column", column, result.runs.columns)
    check_choice("setting", x, result.settings)
    ax, runs = style.axes(ax), chosen(result.runs, where)
    if mixed := _varying(runs, [key for key in (*result.settings, "estimator") if key != x]):
        raise PfieldError(
            f"a box must not mix runs. Choose one value of {listed(mixed)} in `where`."
        )
    _use_log_scale(ax, result.runs[column].to_numpy(float))
    groups = runs.groupby(x)[column]
    ax.boxplot(
        [np.minimum(values, ax.get_ylim()[1] / 1.2) for _, values in groups],
        positions=range(len(groups)),
        widths=0.65,
        manage_ticks=False,
        medianprops={"color": style.ESTIMATE},
        boxprops={"color": style.POSTERIOR},
        whiskerprops={"color": style.POSTERIOR, "linestyle": "dashed", "linewidth": 0.7},
        capprops={"color": style.POSTERIOR},
        flierprops={
            "marker": "+",
            "markersize": 3,
            "markeredgewidth": 0.4,
            "markeredgecolor": style.MUTED,
            "rasterized": True,
        },
    )
    every = -(-len(groups) // 10)
    ax.set_xticks(
        range(len(groups))[every - 1 :: every], [str(key) for key, _ in groups][every - 1 :: every]
    )
    style.as_typed(*ax.get_xticklabels())
    ax.set(xlabel=x, ylabel=_LABELS.get(column, column))
    return ax


def outliers(
    result: StudyResult, where: Mapping[str, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw P[squared location error > τ] against τ, with a band of two Monte Carlo errors.

    Parameters
    ----------
    result : StudyResult
    where : mapping, optional
        Values that columns of the runs must have, such as ``{"sensors": [10, 20]}``.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=8, sweep={"sensors": [20, 40]})
    >>> result = pf.run_study(study, workers=1, progressbar=False)
    >>> ax = pf.plot.outliers(result)
    """
    check_choice("column", "squared_error", result.runs.columns)
    ax, runs = style.axes(ax), chosen(result.runs, where)
    finite = runs["squared_error"][np.isfinite(runs["squared_error"])]
    tau = (finite.median() if len(finite) else 1) * np.geomspace(0.1, 300, 120)
    for label, look, series in _series(runs, result.settings):
        value, error = np.transpose(
            [share(series["squared_error"].to_numpy() > level) for level in tau]
        )
        ax.plot(tau, value, label=label, **look)
        low, high = np.clip([value - 2 * error, value + 2 * error], 0, 1)
        ax.fill_between(tau, low, high, color=look["color"], alpha=0.12, linewidth=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xscale="log", xlim=(tau[0], tau[-1]), ylim=(0, 1))
    ax.set(xlabel="τ", ylabel="P[squared location error > τ]")
    style.legend_below(ax, 2)
    return ax
