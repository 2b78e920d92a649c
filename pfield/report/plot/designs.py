"""Pictures of designs: where the sensors go, the thresholds, and sensors against bits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from pfield.engine.likelihood.row_information import row_information, up_to
from pfield.model.model import resolved
from pfield.planning.design.placement import Placement
from pfield.planning.design.thresholds import QuantizerDesign
from pfield.report.plot import style


def placement(design: Placement, ax: Axes | None = None) -> Axes:
    """Draw a designed layout of sensors, over the possible sources that it was designed for.

    Parameters
    ----------
    design : Placement
    ax : Axes, optional

    Returns
    -------
    Axes
        Where several sensors share a spot, their number stands beside it.

    Examples
    --------
    >>> design = pf.place_sensors(pf.load_model("bell"), 6, trials=20)
    >>> ax = pf.plot.placement(design)
    """
    model = design._goal.model
    ax = style.map_axes(ax, style.map_labels(model.data.units, model.data.length_unit))
    sources = pd.DataFrame(design._sources[:1000], columns=list(model.free))
    for number, source in enumerate(resolved(model).positions):
        if {source.get("x"), source.get("y")} <= set(sources):
            look: dict[str, Any] = {
                "alpha": 0.45,
                "linewidths": 0,
                "label": None if number else "possible sources",
            }
            ax.scatter(sources[source["x"]], sources[source["y"]], 8, style.POSTERIOR, **look)
    (x0, x1), (y0, y1) = design._region
    outline: dict[str, Any] = {
        "fill": False,
        "color": style.MUTED,
        "linestyle": "dashed",
        "label": "region",
    }
    ax.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, **outline))
    points = design.sensors[[model.data.own_name(axis) for axis in "xy"]].to_numpy()
    kept, added = np.split(points, [len(points) - len(design.added)])
    if len(kept):
        ax.scatter(kept[:, 0], kept[:, 1], 35, "white", edgecolors="black", label="kept")
    ax.scatter(
        added[:, 0], added[:, 1], 45, style.ESTIMATE, edgecolors="white", label="placed", zorder=3
    )
    # Sensors that nearly coincide are drawn as one dot, so write their number beside the first.
    together = np.linalg.norm(added[:, None] - added, axis=-1) < 0.015 * max(x1 - x0, y1 - y0)
    for index in np.flatnonzero(
        (together.sum(axis=1) > 1) & (together.argmax(axis=1) == np.arange(len(added)))
    ):
        text, place = f"×{together[index].sum()}", tuple(added[index])
        ax.annotate(text, place, (5, 4), textcoords="offset points", fontsize="small")
    ax.set_title("Placed sensors")
    style.legend_below(ax)
    return ax


def thresholds(design: QuantizerDesign, ax: Axes | None = None) -> Axes:
    """Draw how much of a sensor's Fisher information survives the quantizer and the channel.

    That share is plotted against the field's value, with one curve for the model's original
    thresholds and one for the designed thresholds.

    Parameters
    ----------
    design : QuantizerDesign
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> design = pf.design_quantizer(pf.load_model("bell"), sensors, levels=4, trials=20)
    >>> ax = pf.plot.thresholds(design)
    """
    ax, search, designed = style.axes(ax), design._search, design.quantizer
    ends = [*np.quantile(search.latent, [0.002, 0.998]), *designed.thresholds]
    # The first row of `values` is the field, which runs over a grid. Any other rows are settings
    # such as the noise level, and each is held at its median.
    values = np.repeat(np.median(search.values, axis=1, keepdims=True), 400, axis=1)
    values[0], rows = np.linspace(min(ends), max(ends), 400), np.zeros(400, int)
    raw = up_to(search.declared, "raw")
    full = row_information(raw, values[: len(raw.varying)], rows)[0, 0]
    curves = {
        "declared": (search.declared, style.POSTERIOR),
        "designed": (search.readings(designed.thresholds, designed.points), style.ESTIMATE),
    }
    for label, (readings, colour) in curves.items():
        share = row_information(readings, values, rows)[0, 0] / full
        ax.plot(values[0], share, color=colour, label=label)
    label = "designed thresholds"
    ax.vlines(designed.thresholds, 0, 1, style.ESTIMATE, "dotted", linewidth=1, label=label)
    counts, edges = np.histogram(search.values[0], 40, (min(ends), max(ends)))
    heights = 0.3 * counts / max(int(counts.max()), 1)
    ax.stairs(
        heights, edges, fill=True, color=style.MUTED, alpha=0.25, label="field at the sensors"
    )
    ax.set(xlabel="field", ylabel="share of the information that arrives")
    ax.set(ylim=(0, 1.02), title="Thresholds")
    style.legend_below(ax)
    return ax


def trade(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the location error for each way of dividing the bits among sensors.

    Parameters
    ----------
    table : DataFrame
        What `trade_bits` returns.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> table = pf.trade_bits(pf.load_model("bell"), 24, bits=(2, 3), trials=20)
    >>> ax = pf.plot.trade(table)
    """
    ax = style.axes(ax)
    look: dict[str, Any] = {
        "color": style.ESTIMATE,
        "marker": "o",
        "capsize": 3,
        "label": "simulated",
    }
    ax.errorbar(table.index, table["simulated"], 2 * table["mc_error"], **look)
    ax.plot(table["bound"], color=style.TRUTH, marker=".", linewidth=1, label="bound")
    ax.set_xticks(table.index, [f"{count} × {bits}" for bits, count in table["sensors"].items()])
    ax.set(xlabel="sensors × bits", ylabel="mean squared location error")
    ax.set(ylim=(0, None), title="Sensors against bits")
    style.legend_below(ax)
    return ax
