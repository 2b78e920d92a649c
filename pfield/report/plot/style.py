"""The colours, labels and axes that all pictures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

from pfield.display import printable
from pfield.engine.problem.problem import Problem

# Okabe and Ito's colours, which colour-blind readers can tell apart.
ESTIMATE, POSTERIOR, TRUTH, PROFILE, MUTED = "#d55e00", "#0072b2", "#000000", "#009e73", "#767676"
SERIES = (POSTERIOR, ESTIMATE, PROFILE, "#cc79a7", "#e69f00", "#56b4e9", TRUTH)
# A white edge that keeps a black marker or line visible on dark colours.
HALO = [withStroke(linewidth=3.2, foreground="white")]


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """Return the given axes or new ones, with the title and labels drawn as plain text."""
    if ax is None:
        import matplotlib.pyplot as plt  # choosing a backend can wait until a figure is wanted

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    as_typed(ax.title, ax.xaxis.label, ax.yaxis.label)
    return ax


def as_typed(*texts: Text) -> None:
    """Stop Matplotlib from reading $...$ as mathematics, since these texts hold users' names."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def legend_label(name: object) -> str:
    """Make a legend label. A leading underscore would hide it, so a space is put before one."""
    text = printable(name)
    return f" {text}" if text.startswith("_") else text


def with_unit(name: object, problem: Problem, like: str | None = None) -> str:
    """A label such as "xc (km)". `like` names a column or parameter whose unit to use instead."""
    format, key = problem.adapter.format, like or str(name)
    unit = format.units.get(key)
    if unit is None and (key in ("x", "y") or key in _plane_parameters(problem)):
        is_known = problem.positions.frame is not None or format.length_unit != "m"
        unit = format.length_unit if is_known else format.units.get("x")
    return printable(f"{name} ({unit})" if unit else name)


def _plane_parameters(problem: Problem) -> list[str]:
    """The names of the parameters that are a source's x or y."""
    return [source[axis] for source in problem.positions.sources for axis in "xy" if axis in source]


def field_name(problem: Problem, plain: str = "field") -> str:
    """The header of the readings' column with its unit, or `plain` if it is just "reading"."""
    header = problem.adapter.format.own_name("reading")
    return with_unit(plain if header == "reading" else header, problem, like="reading")


def map_labels(units: Mapping[str, str], length_unit: str) -> list[str]:
    """The labels of x and y, with the unit that a model states for them.

    A `length_unit` of metres is not shown, because it is the default and may not have been meant.
    """
    unit = units.get("x", None if length_unit == "m" else length_unit)
    return [printable(f"{axis} ({units.get(axis, unit)})" if unit else axis) for axis in "xy"]


def map_axes(ax: Axes | None, labels: Any = "xy") -> Axes:
    """Axes for a map, on which x and y have the same scale."""
    ax = axes(ax, (6.4, 5.6))
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    # Write a coordinate such as 5500004 in full, and not as an offset in the corner.
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=6)
    return ax


def colour_bar(ax: Axes, mappable: Any, label: str, **options: Any) -> Any:
    """Add a labelled colour bar that is exactly as tall as the map."""
    bar = ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.04, 1)), **options)
    bar.set_label(label)
    as_typed(bar.ax.yaxis.label)
    return bar


def legend_below(ax: Axes, columns: int = 4) -> None:
    """Put a legend under the axes, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    legend = ax.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.0,
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handletextpad=0.5,
    )
    as_typed(*legend.get_texts())


def mark(ax: Axes, points: np.ndarray, kind: str) -> None:
    """Mark estimates, rival maxima or true positions. `points` is shaped (point, 2)."""
    styles: dict[str, dict[str, Any]] = {
        "estimate": {"marker": "X", "color": ESTIMATE, "s": 70},
        "rival maximum": {"marker": "D", "color": ESTIMATE, "s": 35},
        "truth": {"marker": "+", "color": TRUTH, "s": 220, "linewidths": 1.3, "zorder": 6},
    }
    if len(points):
        # The truth is a thin cross drawn over the estimate, so that neither marker hides the other.
        edge: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.7, "zorder": 5}
        look = {"path_effects": HALO} if kind == "truth" else edge
        ax.scatter(points[:, 0], points[:, 1], label=kind, **(styles[kind] | look))


def sensor_size(count: int) -> float:
    """The area of a sensor's marker, in square points. It shrinks as the sensors get many."""
    return float(np.clip(4000 / count, 10, 45))
