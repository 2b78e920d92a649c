"""The picture of a track."""

import tomllib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from scipy.special import chdtri

from pfield.errors import PfieldError
from pfield.inference.tracking.result import Track
from pfield.report.plot.style import (
    ESTIMATE,
    MUTED,
    POSTERIOR,
    TRUTH,
    axes,
    legend_below,
    map_axes,
    map_labels,
)

# This many ellipses are drawn along the path, each the 95% region of the position at one time.
_ELLIPSES = 12


def _axis_labels(result: Track) -> list[str]:
    """x and y, with the unit of length if the track's model states one."""
    data = tomllib.loads(result._provenance.get("model") or "").get("data", {})
    return map_labels(data.get("units", {}), data.get("length_unit", "m"))


def track(result: Track, truth: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the smoothed and the filtered path, with 95% regions along the smoothed one.

    A track that is not in a plane is drawn against time.

    Parameters
    ----------
    result : Track
    truth : DataFrame or mapping of arrays, optional
        The true path, under the parameters' names and ``time``.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> walk = pd.concat(readings.assign(time=time) for time in range(3))
    >>> ax = pf.plot.track(pf.track(model, walk, motion=0.1))
    """
    if not isinstance(result, Track):
        raise PfieldError(f"plot.track takes what `track` returns, not {type(result).__name__}.")
    path = result.smoothed
    # The pairs of columns that are the x and y of one source. Each has a column of correlations.
    keys = [str(key) for key in path if str(key).endswith("_correlation")]
    pairs = [(x, y) for x in path for y in path if f"{x}_{y}_correlation" in keys]
    ax = map_axes(ax, _axis_labels(result)) if pairs else axes(ax)
    for x, y in pairs or [("time", path.columns[1])]:
        ax.plot(path[x], path[y], color=POSTERIOR, lw=2, zorder=3, label="smoothed")
        ax.plot(result.filtered[x], result.filtered[y], color=ESTIMATE, lw=0.6, label="filtered")
        if truth is not None:
            ax.plot(truth[x], truth[y], color=TRUTH, ls="--", lw=1, zorder=4, label="truth")
        look: dict[str, Any] = {"color": POSTERIOR, "alpha": 0.15, "lw": 0, "label": "95% region"}
        if not pairs:
            ax.fill_between(
                path[x], *(path[y] + z * path[f"{y}_sd"] for z in (-1.96, 1.96)), **look
            )
            ax.set(xlabel=x, ylabel=y)
            continue
        ax.plot(path[x][0], path[y][0], "o", color=POSTERIOR, mec="white", zorder=5, label="start")
        turn, reach = np.linspace(0, 2 * np.pi, 48), np.sqrt(chdtri(2, 0.05))
        for _, at in path.iloc[
            np.unique(np.linspace(0, len(path) - 1, _ELLIPSES).astype(int))
        ].iterrows():
            # Two cosines whose phases differ by arccos(correlation) trace the covariance ellipse.
            lag = np.arccos(np.clip(at[f"{x}_{y}_correlation"], -1, 1))
            edge = [at[n] + reach * at[f"{n}_sd"] * np.cos(turn + s) for n, s in [(x, 0), (y, lag)]]
            ax.add_patch(Polygon(np.transpose(edge), **look))
    if pairs and np.shape(result._places)[1:] == (2,):
        ax.scatter(
            result._places[:, 0],
            result._places[:, 1],
            marker="^",
            color=MUTED,
            s=25,
            label="sensors",
        )
    legend_below(ax, 3)
    return ax
