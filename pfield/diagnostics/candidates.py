"""Read and check a table of the places where a source may be."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, ModelError, check_count, listed
from pfield.model.data.columns import (
    as_frame,
    as_numbers,
    describe_row,
    find_column,
    require_column,
    sensor_keys,
)
from pfield.model.data.extraction import degrees_of
from pfield.model.data.format import DataFormat

MOST_CANDIDATES = 1000
# If the model fixes the source's height, each distinct height among the candidates needs a separate
# model. So at most this many are allowed.
_MOST_FIXED_HEIGHTS = 100
# Two coordinates are the same if their relative difference is below this.
_SAME_COORDINATE = 1e-9
# The names under which a table may give the candidates' heights and prior weights.
_HEIGHTS, _WEIGHTS = ("zc", "height", "z"), ("weight", "prior")


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidate sources. Every attribute is indexed by the candidates' names.

    `values` has a column for each parameter that the candidates set. Where a height is NaN, the
    model's height stays free or fixed as declared. `weights` are proportional to the prior
    probabilities. `degrees` has latitude and longitude if the table gave them, and otherwise no
    columns.
    """

    values: pd.DataFrame
    weights: pd.Series
    degrees: pd.DataFrame


def read_candidates(problem: Problem, table: Any) -> Candidates:
    """Check a user's table of candidates, and convert it to this problem's parameters."""
    sources = problem.positions.sources
    if varying := problem.positions.varying:
        raise ModelError(
            f"candidates are ranked for a source in one place, but {listed(varying)} can differ "
            "between labels. Declare the position as Free without `per`, and rank each label's "
            "rows separately if the source moves."
        )
    if len(sources) != 1 or not {"x", "y"} & set(sources[0]):
        raise ModelError(
            "candidates are ranked under a model with one source whose position is free. "
            + ("Use model.with_sources(1)." if len(sources) > 1 else "Call it xc and yc.")
        )
    try:
        frame = as_frame(table)
        check_count("the number of candidates", len(frame), 1, MOST_CANDIDATES, DataError)
        names = _names(frame)
        values, degrees = _positions(problem, frame)
        _check_fixed_coordinates(problem, frame)
        values |= _heights(problem, frame)
        weights = _weights(frame)
    except DataError as error:
        raise DataError(f"candidates: {error}") from None
    return Candidates(
        pd.DataFrame(values, names), pd.Series(weights, names), pd.DataFrame(degrees, names)
    )


def _first_column(frame: pd.DataFrame, *names: str) -> pd.Series | None:
    columns = (find_column(frame, name) for name in names)
    return next((column for column in columns if column is not None), None)


def _refuse_where(is_wrong: np.ndarray, frame: pd.DataFrame, fault: str) -> None:
    """Raise an error that names the first row marked in `is_wrong`, followed by `fault`."""
    if is_wrong.any():
        raise DataError(f"{describe_row(frame.index, int(is_wrong.argmax()))} {fault}")


def _names(frame: pd.DataFrame) -> pd.Index:
    is_indexed = frame.index.name == "name" and find_column(frame, "name") is None
    given = frame.index if is_indexed else require_column(frame, "name", "Each needs a name.")
    keys = pd.Index(sensor_keys(given))
    _refuse_where(keys.isna() | (keys == ""), frame, "has no name.")
    _refuse_where(keys.duplicated(), frame, "has the name of an earlier one. Rename it.")
    return pd.Index(given, name="name")


def _positions(problem: Problem, frame: pd.DataFrame) -> tuple[dict, dict]:
    """Read the candidates' positions from the table.

    Returns the columns of the model's position parameters, by name, and the columns ``lat`` and
    ``lon``. The second mapping is empty if the positions were given in x and y.
    """
    parameters = {axis: name for axis, name in problem.positions.first.items() if axis != "z"}
    degrees = degrees_of(frame, problem.adapter.format) or degrees_of(frame, DataFormat())
    if (earth := problem.positions.frame) is not None and degrees is not None:
        _refuse_where(~np.isfinite(degrees).all(axis=0), frame, "has no position.")
        plane = dict(zip("xy", replace(earth, anchor=(0.0, 0.0)).to_plane(*degrees), strict=False))
        values = {name: plane[axis] for axis, name in parameters.items()}
        return values, {"lat": degrees[0], "lon": degrees[1]}
    if earth is not None:
        raise DataError("the sensors are in latitude and longitude, so these need lat and lon.")
    values = {}
    for axis, name in parameters.items():
        if (column := _first_column(frame, name, f"{axis}c", axis)) is None:
            units = ", since the sensors are not in latitude and longitude" if degrees else ""
            raise DataError(f"they need the columns {listed(parameters.values())}{units}.")
        values[name] = as_numbers(column)
        _refuse_where(~np.isfinite(values[name]), frame, f"has no {name}.")
    return values, {}


def _check_fixed_coordinates(problem: Problem, frame: pd.DataFrame) -> None:
    """Refuse a candidate whose x or y differs from a value at which the model fixes the source."""
    free = problem.positions.first.items()
    source = next(each for each in problem.positions.declared if free <= each.items())
    for axis in "xy":
        if (name := source.get(axis, "")) not in problem.adapter.fixed:
            continue
        value, remedy = problem.adapter.fixed[name], f"Make {name} a free parameter."
        if problem.positions.frame is not None:
            raise DataError(f"lat and lon set both coordinates, but {name} is fixed. {remedy}")
        if (column := _first_column(frame, name, f"{axis}c", axis)) is not None:
            given = as_numbers(column)
            differs = ~np.isnan(given) & ~np.isclose(given, value, rtol=_SAME_COORDINATE, atol=0)
            fault = f"is not at {name} = {value:g}, where the model fixes the source. {remedy}"
            _refuse_where(differs, frame, fault)


def _heights(problem: Problem, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The candidates' heights, keyed by the name of the model's height parameter.

    The result is empty if the table has no heights, or the model has no such parameter.
    """
    model_parameters = {*problem.names, *problem.adapter.fixed}
    height_parameters = problem.positions.first.get("z"), "zc", "height"
    name = next((name for name in height_parameters if name in model_parameters), None)
    if (column := _first_column(frame, name or "zc", *_HEIGHTS)) is None:
        return {}
    if name is None:
        logging.getLogger("pfield").warning(
            "The model has no parameter zc or height, so the candidates' heights are not used."
        )
        return {}
    heights = as_numbers(column)
    _refuse_where(np.isinf(heights), frame, "has an infinite height.")
    if name not in problem.names:
        count = len(np.unique(heights))
        check_count("the number of distinct heights", count, 1, _MOST_FIXED_HEIGHTS, DataError)
    return {name: heights}


def _weights(frame: pd.DataFrame) -> np.ndarray:
    if (column := _first_column(frame, *_WEIGHTS)) is None:
        return np.ones(len(frame))
    weights = as_numbers(column)
    is_valid = np.isfinite(weights) & (weights >= 0)
    _refuse_where(~is_valid, frame, f"needs a {column.name} that is zero or positive.")
    if not weights.any():
        raise DataError(f"every {column.name} is zero.")
    return weights
