"""What the pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
ESTIMATE, POSTERIOR, TRUTH, PROFILE, MUTED = "#d55e00", "#0072b2", "#000000", "#009e73", "#767676"
SERIES = (POSTERIOR, ESTIMATE, PROFILE, "#cc79a7", "#e69f00", "#56b4e9", TRUTH)


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # choosing a backend can wait until a figure is wanted

    return plt.subplots(figsize=size, layout="constrained")[1]


def map_axes(ax: Axes | None, labels: Any = "xy") -> Axes:
    ax = axes(ax, (6.4, 5.6))
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    # Coordinates such as 5500004 are read whole, not as an offset in the corner.
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=6)
    return ax


def colour_bar(ax: Axes, mappable: Any, label: str, **options: Any) -> Any:
    return ax.figure.colorbar(
        mappable, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label, **options
    )


def legend_below(ax: Axes, columns: int = 4) -> None:
    """Each label once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    ax.legend(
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


def mark(ax: Axes, points: np.ndarray, kind: str) -> None:
    """Estimates, rival maxima or true positions, shaped (point, 2)."""
    styles: dict[str, dict[str, Any]] = {
        "estimate": {"marker": "X", "color": ESTIMATE, "s": 70},
        "rival maximum": {"marker": "D", "color": ESTIMATE, "s": 35},
        "truth": {"marker": "+", "color": TRUTH, "s": 220, "linewidths": 1.3, "zorder": 6},
    }
    if len(points):
        # The truth is a thin cross on top, so that neither hides the other.
        edge: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.7, "zorder": 5}
        look = {} if kind == "truth" else edge
        ax.scatter(points[:, 0], points[:, 1], label=kind, **(styles[kind] | look))


def sensor_size(count: int) -> float:
    return float(np.clip(4000 / count, 10, 45))
