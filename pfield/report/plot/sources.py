"""The picture of ranked candidates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pfield.diagnostics.which_source import as_percent
from pfield.display import printable
from pfield.engine.problem.plane import plane_of, sensor_region
from pfield.errors import PfieldError
from pfield.inference.estimation.result import Fit, record_of
from pfield.report.plot import style
from pfield.report.plot.maps import map_axes, plain_sensors

# Only this many of the most probable candidates are named, so that the names stay readable.
_MOST_NAMED = 12


def candidates(ranking: pd.DataFrame, fit: Fit | None = None, ax: Axes | None = None) -> Axes:
    """Draw each candidate as a disc whose area grows with its probability.

    Parameters
    ----------
    ranking : DataFrame
        What `rank_sources` returns.
    fit : Fit, optional
        The fit to the same readings, to add the sensors and the estimated position.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> places = {"name": ["well", "tank"], "xc": [6, 3], "yc": [2, 5]}
    >>> ax = pf.plot.candidates(pf.rank_sources(fit, places), fit)
    """
    record, names = None if fit is None else record_of(fit), ["xc", "yc"]
    if record is not None:
        names = [record.problem.names[index] for index in plane_of(record.problem)]
    if not isinstance(ranking, pd.DataFrame) or not {"probability", *names} <= set(ranking):
        raise PfieldError(
            "plot.candidates takes what `rank_sources` returns; and its fit too, if the position "
            "is not called xc and yc."
        )
    ax = style.map_axes(ax) if record is None else map_axes(ax, record.problem)
    points = ranking[names].to_numpy()
    areas = 40 + 900 * ranking["probability"].to_numpy()
    looks = [(True, style.POSTERIOR, "plausible"), (False, style.MUTED, "fits poorly")]
    for is_plausible, colour, label in looks:
        if (chosen := ranking["plausible"].to_numpy() == is_plausible).any():
            x, y = points[chosen].T
            ax.scatter(x, y, areas[chosen], colour, alpha=0.6, linewidths=0)
            ax.scatter([], [], 60, colour, alpha=0.6, linewidths=0, label=label)
    for row, (name, probability) in enumerate(ranking["probability"].head(_MOST_NAMED).items()):
        ax.annotate(
            f"{printable(name)}: {as_percent(probability)}",
            points[row],
            (0, np.sqrt(areas[row]) / 2 + 3),
            textcoords="offset points",
            ha="center",
            fontsize="small",
            fontweight="bold" if row == 0 else "normal",
            parse_math=False,
            zorder=7,
        )
    ax.margins(0.15)
    if record is not None:
        estimate = record.theta[None, plane_of(record.problem)]
        plain_sensors(ax, record.problem)
        style.mark(ax, estimate, "estimate")
        xlim, ylim = sensor_region(record.problem, points, estimate)
        ax.set(xlim=xlim, ylim=ylim)
    ax.set_title("Probability of each candidate")
    style.legend_below(ax)
    return ax
