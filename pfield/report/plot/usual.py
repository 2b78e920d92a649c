"""The picture that `Fit.plot` draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pfield.engine.compiler.model_graph import shared_data
from pfield.engine.problem.plane import sensor_plane
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.prediction.predict import predict
from pfield.report.plot import maps, style

_CURVE_POINTS = 200


def usual_picture(fit: Fit, ax: Axes | None, truth: Any) -> Axes:
    """Draw a curve if the field varies with only one column, or a map if there are x and y.

    Otherwise plot the readings against the fitted values.
    """
    problem = record_of(fit).problem
    columns = _varying_columns(problem)
    if len(columns) == 1 and not problem.positions.planes:
        try:
            return _curve(fit, columns[0], ax)
        except PfieldError:  # the field also needs labels, or has no value between the sensors
            return _against_fitted(fit, ax)
    try:
        sensor_plane(problem)
    except PfieldError:
        return _against_fitted(fit, ax)
    return maps.field(fit, truth, ax=ax)


def _varying_columns(problem: Problem) -> list[str]:
    """The table's columns that the field depends on, and that differ between rows."""
    values = {} if problem.sensors is None else problem.sensors.values
    used = {variable.name for variable in shared_data([problem.chains[0].graph.varying["field"]])}
    return [name for name, column in values.items() if name in used and np.ptp(column) > 0]


def _draw_readings(ax: Axes, fit: Fit, x: np.ndarray) -> None:
    """Add the readings as dots, one at each of the horizontal positions `x`."""
    problem = record_of(fit).problem
    readings = np.concatenate([chain.pointwise.rough_latent for chain in problem.chains])
    # An angle is drawn within half a turn of its fitted value.
    readings = problem.chains[0].pointwise.stages.noise.unwrap(readings, fit.fitted.to_numpy())
    ax.scatter(x, readings, style.sensor_size(len(x)) / 2, style.POSTERIOR, label="readings")
    ax.set_ylabel(style.field_name(problem, "reading"))
    style.legend_below(ax)


def _curve(fit: Fit, column: str, ax: Axes | None) -> Axes:
    """Draw the fitted field and its 95% band against the one column that it depends on."""
    problem = record_of(fit).problem
    assert problem.sensors is not None
    x, header = problem.sensors.values[column], problem.adapter.format.own_name(column)
    grid = np.linspace(x.min(), x.max(), _CURVE_POINTS)
    table, ax = predict(fit, {header: grid}), style.axes(ax)
    band = table["lower"], table["upper"]
    ax.fill_between(grid, *band, color=style.ESTIMATE, alpha=0.2, linewidth=0, label="95% interval")
    ax.plot(grid, table["mean"], color=style.ESTIMATE, label="fitted field")
    ax.set(xlabel=style.with_unit(header, problem, like=column), title="Fitted field")
    _draw_readings(ax, fit, x)
    return ax


def _against_fitted(fit: Fit, ax: Axes | None) -> Axes:
    """Draw each reading against its fitted value, with the line on which the two are equal."""
    problem, fitted, ax = record_of(fit).problem, fit.fitted.to_numpy(), style.axes(ax)
    ends = [fitted.min(), fitted.max()]
    ax.plot(ends, ends, color=style.ESTIMATE, marker="_", label="fitted field")
    ax.set(xlabel=f"fitted {style.field_name(problem)}", title="Readings against the fitted field")
    _draw_readings(ax, fit, fitted)
    return ax
