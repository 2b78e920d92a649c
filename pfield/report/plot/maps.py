"""Maps of a fitted field, of its likelihood and of the Cramér-Rao bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from pfield.chain.circular import WrappedGaussian
from pfield.diagnostics.region import ConfidenceRegion, confidence_region
from pfield.display import printable
from pfield.engine.problem.plane import (
    field_at,
    has_plane,
    plane_slice,
    rows_in_slice,
    sensor_plane,
    sensor_region,
)
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.inference.estimation.fisher import Fisher
from pfield.inference.estimation.result import Fit, record_of
from pfield.model.declaration.scenario import as_region
from pfield.report.plot import style

# The field is computed at this many points along each side of a map.
_GRID = 121
# A confidence region narrower than this fraction of the map would be hidden by the estimate's
# marker, so it is magnified in an inset.
_SMALL_REGION = 0.1
# The side of that inset, as a share of the map.
_INSET = 0.28
# The options of `pcolormesh` that blend the colours between the points of the grid.
SMOOTH: dict[str, Any] = {"shading": "gouraud", "rasterized": True}


def _positions(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The finite (x, y) of every source in these parameter vectors."""
    points = np.atleast_2d(theta)[:, np.array(problem.positions.planes, int)].reshape(-1, 2)
    return points[np.isfinite(points).all(axis=1)]


def _true_position(problem: Problem, truth: Any) -> np.ndarray:
    """The (x, y) of each source whose position is in the user's mapping of true values."""
    return _positions(
        problem, problem.vector({} if truth is None else truth, "truth", partial=True)
    )


def _mark_sources(ax: Axes, problem: Problem, true: np.ndarray, modes: np.ndarray) -> None:
    """Mark the true positions and the maxima. `modes` lists the best maximum first."""
    count = len(problem.positions.sources)
    style.mark(ax, true, "truth")
    style.mark(ax, modes[:count], "estimate")
    style.mark(ax, modes[count:], "rival maximum")


def map_axes(ax: Axes | None, problem: Problem, names: Sequence[Any] = "xy") -> Axes:
    """Axes for a map, labelled with these names and the model's unit of length."""
    return style.map_axes(ax, [style.with_unit(name, problem) for name in names])


def _grid(problem: Problem, region: Any, *points: np.ndarray) -> list[np.ndarray]:
    """The x and y of a grid that covers `region`, or else the sensors and these points."""
    sides = sensor_region(problem, *points) if region is None else as_region(region)
    return list(np.meshgrid(*(np.linspace(*side, _GRID) for side in sides)))


def plain_sensors(ax: Axes, problem: Problem) -> None:
    """Draw the sensors as white dots, without their readings."""
    x, y = sensor_plane(problem)
    size = style.sensor_size(len(x)) / 2
    ax.scatter(x, y, size, "white", edgecolors="black", linewidths=0.6, label="sensors")


def limit_to(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Make the axes end where the grid ends."""
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def field(
    fit: Fit,
    truth: Any = None,
    probability: float | None = 0.95,
    region: Any = None,
    ax: Axes | None = None,
    at: Any = None,
) -> Axes:
    """Draw the fitted field, the sensors and the confidence region of the position.

    Parameters
    ----------
    fit : Fit
    truth : mapping of str to float, optional
        True values, to mark the true position.
    probability : float or None
        The probability of the confidence region. None leaves the region out.
    region : ((float, float), (float, float)), optional
        The ranges of x and y to show.
    ax : Axes, optional
    at : mapping of str to float, optional
        Values for the field's other columns, such as ``{"time": 30}``. By default each has its
        middle value. The title names them.

    Returns
    -------
    Axes
        Each sensor is coloured by its reading, on the same scale as the field. If it has
        several readings, the one nearest to `at` is used.

    Examples
    --------
    >>> ax = pf.plot.field(fit, truth={"xc": 3, "yc": 5})
    """
    record = record_of(fit)
    problem, ax = record.problem, map_axes(ax, record.problem)
    modes, true = _positions(problem, record.modes), _true_position(problem, truth)
    x, y = _grid(problem, region, modes, true)
    at = plane_slice(problem, at)
    values, rows = field_at(problem, record.theta, x, y, at), rows_in_slice(problem, at)
    readings = problem.chains[0].pointwise.rough_latent[rows]
    norm, cmap = _colour_scale(values[np.isfinite(values)], readings), "GnBu"
    if isinstance(noise := problem.chains[0].pointwise.stages.noise, WrappedGaussian):
        # Angles that differ by whole turns must get the same colour.
        start = noise.lowest or 0.0
        values, readings = (
            (angles - start) % noise.period + start for angles in (values, readings)
        )
        norm, cmap = Normalize(start, start + noise.period), "twilight"
    floor = readings.min() if isinstance(norm, LogNorm) else -np.inf
    mesh = ax.pcolormesh(x, y, np.maximum(values, floor), norm=norm, cmap=cmap, **SMOOTH)
    style.colour_bar(ax, mesh, f"fitted and measured {style.field_name(problem)}")
    size = style.sensor_size(len(readings))
    east, north = (axis[rows] for axis in sensor_plane(problem))
    edge: dict[str, Any] = {"edgecolors": "black", "linewidths": max(size / 70, 0.3)}
    ax.scatter(east, north, size, readings, norm=norm, cmap=cmap, label="sensors", **edge)
    limit_to(ax, x, y)
    if probability is not None and has_plane(problem):
        confidence = confidence_region(fit)
        _draw_region(ax, confidence, probability)
        ax.plot([], [], color=style.ESTIMATE, label=f"{100 * probability:g}% region")
        if (inset := _inset_if_small(ax, confidence, probability)) is not None:
            _draw_region(inset, confidence, probability)
            _mark_sources(inset, problem, true, modes)
    _mark_sources(ax, problem, true, modes)
    ax.set_title(f"Fitted field{slice_title(at)}")
    style.legend_below(ax, 5)
    return ax


def _draw_region(ax: Axes, confidence: ConfidenceRegion, probability: float) -> None:
    """Shade and outline the confidence region of this probability."""
    arrays, level = _surface_arrays(confidence), confidence.level(probability)
    outline: dict[str, Any] = {"levels": [level], "linestyles": "solid", "zorder": 6}
    # Shade the region, so that its inside is clear even where a bound cuts the outline open.
    ax.contourf(*arrays, [level, np.inf], colors=style.ESTIMATE, alpha=0.2)
    ax.contour(*arrays, colors="white", linewidths=3, **outline)
    ax.contour(*arrays, colors=style.ESTIMATE, linewidths=1.5, **outline)


def _inset_if_small(ax: Axes, confidence: ConfidenceRegion, probability: float) -> Axes | None:
    """Add empty axes that magnify a small region, in the corner of the map farthest from it.

    Returns None if the region is large enough to see, or if it is off the map.
    """
    x, y, logliks = _surface_arrays(confidence)
    rows, columns = np.nonzero(logliks >= confidence.level(probability))
    if not rows.size:
        return None
    low, high = (np.array([end(x[columns]), end(y[rows])]) for end in (np.min, np.max))
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    centre, width = (low + high) / 2, float((high - low).max())
    shorter_side = np.ptp(limits, axis=1).min()
    # The centre of the region, as a fraction of the way across the map.
    place = (centre - limits[:, 0]) / np.ptp(limits, axis=1)
    if not 0 < width < _SMALL_REGION * shorter_side or np.abs(place - 0.5).max() > 0.5:
        return None
    left, bottom = np.where(place < 0.5, 0.98 - _INSET, 0.02)
    inset = ax.inset_axes(
        (left, bottom, _INSET, _INSET), aspect="equal", xticks=[], yticks=[], zorder=8
    )
    inset.set(
        xlim=centre[0] + np.array([-width, width]), ylim=centre[1] + np.array([-width, width])
    )
    inset.set_autoscale_on(False)
    inset.patch.set_alpha(0.8)  # the sensors under it stay visible
    caption = f"enlarged ×{_INSET * shorter_side / (2 * width):.2g}"
    inset.text(
        0.5, 0.02, caption, transform=inset.transAxes, ha="center", va="bottom", size="x-small"
    )
    return inset


def slice_title(at: dict[str, Any]) -> str:
    """A suffix for a map's title, such as " at time = 30", for the columns that it holds fixed."""
    values = ", ".join(
        f"{name} = {value:{'' if isinstance(value, str) else '.10g'}}" for name, value in at.items()
    )
    return f" at {printable(values)}" if at else ""


def _colour_scale(values: np.ndarray, readings: np.ndarray) -> Normalize:
    """A colour scale, logarithmic if the readings span decades, that clips any sharp peak."""
    low = min(np.quantile(values, 0.005), readings.min())
    high = max(np.quantile(values, 0.995), readings.max())
    if (
        readings.min() > 0
        and values.min() >= 0
        and readings.max() > 50 * np.quantile(readings, 0.25)
    ):
        return LogNorm(readings.min(), high)
    return Normalize(low, high)


def _surface_arrays(confidence: ConfidenceRegion) -> tuple[np.ndarray, ...]:
    """The x, the y and the profile log-likelihood of the grid of positions.

    Values far below the maximum are raised to a floor, because contours need finite numbers.
    """
    logliks = np.maximum(
        confidence.surface.to_numpy(), confidence.loglik - 200 * confidence._cutoff(0.99)
    )
    return confidence.surface.columns.to_numpy(), confidence.surface.index.to_numpy(), logliks


def field_error(fit: Fit, truth: Any = None, region: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the squared difference between the fitted field and the true one.

    Parameters
    ----------
    fit : Fit
    truth : mapping of str to float, optional
        The true parameters; by default the model's scenario.
    region : ((float, float), (float, float)), optional
        The ranges of x and y to show.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.field_error(fit, truth={"peak": 8, "xc": 3, "yc": 5})
    """
    record = record_of(fit)
    problem, ax = record.problem, map_axes(ax, record.problem)
    true = problem.vector(problem.adapter.values_or_truth(truth), "truth")
    x, y = _grid(problem, region, _positions(problem, true))
    at = plane_slice(problem)
    error = (field_at(problem, record.theta, x, y, at) - field_at(problem, true, x, y, at)) ** 2
    mesh = ax.pcolormesh(x, y, error, vmin=0, cmap="Purples", **SMOOTH)
    style.colour_bar(ax, mesh, f"(fitted − true)² of the {style.field_name(problem)}")
    plain_sensors(ax, problem)
    style.mark(ax, _positions(problem, true), "truth")
    style.mark(ax, _positions(problem, record.theta), "estimate")
    limit_to(ax, x, y)
    ax.set_title(f"Squared error of the field{slice_title(at)}")
    style.legend_below(ax)
    return ax


def surface(fit: Fit | ConfidenceRegion, truth: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the profile likelihood of the position: the other parameters are maximised out.

    Parameters
    ----------
    fit : Fit or ConfidenceRegion
        To choose the area that is shown, pass the result of ``confidence_region(fit, region=...)``.
    truth : mapping of str to float, optional
        True values, to mark the true position.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.surface(fit)
    """
    confidence = fit if isinstance(fit, ConfidenceRegion) else confidence_region(fit)
    problem, (x, y, logliks) = confidence._search.objective.problem, _surface_arrays(confidence)
    ax = map_axes(ax, problem, (confidence.surface.columns.name, confidence.surface.index.name))
    # End the colour scale at the 90th percentile of the drop in log-likelihood over the map, but
    # keep that between 2 and 20 times the drop at the edge of the 95% confidence region.
    largest_drop = np.clip(
        np.quantile(confidence.loglik - logliks, 0.9), *confidence._cutoff(0.95) * np.array([2, 20])
    )
    mesh = ax.pcolormesh(
        x, y, logliks - confidence.loglik, vmin=-largest_drop, vmax=0, cmap="GnBu", **SMOOTH
    )
    style.colour_bar(ax, mesh, "log-likelihood, from its maximum", extend="min")
    for probability, dashes in [(0.68, "dotted"), (0.95, "solid"), (0.99, "dashed")]:
        ax.contour(
            x,
            y,
            logliks,
            [confidence.loglik - confidence._cutoff(probability)],
            colors=style.ESTIMATE,
            linestyles=dashes,
        )
        ax.plot([], [], color=style.ESTIMATE, linestyle=dashes, label=f"{probability:.0%}")
    modes = _positions(problem, confidence._search.modes)
    _mark_sources(ax, problem, _true_position(problem, truth), modes)
    limit_to(ax, x, y)
    if not 1 / 3 < np.ptp(x) / np.ptp(y) < 3:
        ax.set_aspect("auto")
    ax.set_title("Profile likelihood of the position")
    style.legend_below(ax, 6)
    return ax


def bound_map(information: Fisher, region: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the Cramér-Rao bound on the location error, for a source at each position.

    Parameters
    ----------
    information : Fisher
    region : ((float, float), (float, float)), optional
        The ranges of x and y; by default that of the sensors.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = pf.plot.bound_map(pf.fisher(fit))
    """
    # The information of a model with random effects is simulated at each position, which is slow.
    is_costly = information._problem.effort.row_cost > 1
    table = information.location_map(region, 21 if is_costly else 81)
    x, y, error = table.columns.to_numpy(), table.index.to_numpy(), table.to_numpy()
    if not np.isfinite(error).any():
        raise PfieldError("the bound is infinite everywhere. `identify` gives the cause.")
    problem, best = information._problem, np.nanmin(error)
    ax = map_axes(ax, problem, (table.columns.name, table.index.name))
    # End the colour scale where the error is as large as the map, since the position is then lost.
    worst = np.clip(np.nanmax(error), 1.5 * best, max(np.ptp(x), 3 * best))
    shown = np.minimum(np.nan_to_num(error, nan=np.inf), 2 * worst)
    mesh = ax.pcolormesh(x, y, shown, norm=LogNorm(best, worst), cmap="YlOrBr", **SMOOTH)
    ticks = LogLocator(subs=(1, 2, 5) if worst > 6 * best else (1, 1.5, 2, 3, 4, 5, 7))
    bar = style.colour_bar(
        ax,
        mesh,
        style.with_unit("least root-mean-square location error", problem, like="x"),
        ticks=ticks,
        format=StrMethodFormatter("{x:g}"),
        extend="max",
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    plain_sensors(ax, problem)
    limit_to(ax, x, y)
    ax.set_title("Cramér-Rao bound, by position of the source")
    style.legend_below(ax)
    return ax
