"""Maps of the field's uncertainty."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pfield.engine.problem.plane import plane_slice
from pfield.errors import PfieldError
from pfield.inference.prediction.predict import predict, problem_of_result
from pfield.report.plot import maps, style

# The field is predicted at this many points along each side of the map.
_SIZE = 81


def _draw(
    result: Any, threshold: float | None, at: Any, region: Any, ax: Axes | None, title: str
) -> Axes:
    """Map the field's standard deviation or, given a threshold, the probability of exceeding it."""
    problem, is_sd = problem_of_result(result), threshold is None
    ax = maps.map_axes(ax, problem)
    table = predict(result, threshold=threshold, at=at, region=region, size=_SIZE)
    table = table["sd" if is_sd else "exceedance"].unstack()
    x, y, values = table.columns.to_numpy(), table.index.to_numpy(), table.to_numpy()
    if not np.isfinite(values).any():
        raise PfieldError("the readings determine the field nowhere. `identify` gives the cause.")
    top = np.quantile(values[np.isfinite(values)], 0.995) if is_sd else 1
    mesh = ax.pcolormesh(
        x, y, values, vmin=0, vmax=top, cmap="Purples" if is_sd else "OrRd", **maps.SMOOTH
    )
    label = f"standard deviation of the {style.field_name(problem)}" if is_sd else "probability"
    style.colour_bar(ax, mesh, label)
    if not is_sd and np.nanmin(values) < 0.5 < np.nanmax(values):
        ax.contour(x, y, values, [0.5], colors="black", linewidths=1)
        ax.plot([], [], color="black", linewidth=1, label="even odds")
    maps.plain_sensors(ax, problem)
    maps.limit_to(ax, x, y)
    style.legend_below(ax)
    ax.set_title(title + maps.slice_title(plane_slice(problem, at)))
    return ax


def uncertainty(result: Any, at: Any = None, region: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the standard deviation of the field, as `predict` gives it.

    Parameters
    ----------
    result : Fit, or what `sample` returns
    at, region, ax
        As for `field`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.uncertainty(fit)
    """
    return _draw(result, None, at, region, ax, "Uncertainty of the field")


def exceedance(
    result: Any, threshold: float, at: Any = None, region: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the probability that the field is above a threshold.

    Parameters
    ----------
    result : Fit, or what `sample` returns
    threshold : float
    at, region, ax
        As for `field`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.exceedance(fit, threshold=5)
    """
    return _draw(result, threshold, at, region, ax, f"Where the field is above {threshold}")
