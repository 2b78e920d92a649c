"""Evaluate a problem's field at new points, where there need be no sensor."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pfield.engine.batch import Spans
from pfield.engine.compiler.across_rows import SOLVER_TOLERANCE
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.compiler.differenced_inputs import DifferencedInputs
from pfield.engine.compiler.model_graph import Data, shared_data
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.moved_sensors import MovedSensors
from pfield.engine.problem.paths import inputs_on
from pfield.engine.problem.plane import given_columns, sensor_plane
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, PfieldError
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.coordinates import choose_coordinates
from pfield.model.data.extraction import degrees_of, read_sensors
from pfield.model.data.geography import HEIGHT
from pfield.model.data.sensors import AXES, EFFECT_COLUMNS, Sensors, group_column, label_column
from pfield.model.model import resolved
from pfield.model.resolution.build import check_no_paths

# Points are evaluated this many at a time.
_BLOCK = 2048


class Points:
    """New points at which to evaluate the field.

    If the points lack a column that has the same value at all sensors, they take that value.
    `labels` is the index of the user's table of points. For a `pf.Model`, `sensors` holds the
    points as rows of a table. For a PyMC model it is None.
    """

    def __init__(self, problem: Problem, points: Any) -> None:
        self.problem, self.sensors = problem, None
        if not problem.adapter.holds_data:
            frame = as_frame(points)
            self.sensors = _as_sensors(problem, frame)
            self.labels = frame.index
            check_no_paths(problem.adapter.correlation, self.sensors)
        else:
            self._columns, count = _pymc_columns(problem, points)
            self.labels = points.index if isinstance(points, pd.DataFrame) else pd.RangeIndex(count)

    def blocks(self, members: int) -> Iterator[tuple[slice, ChainInputs, Spans]]:
        """Yield the points in blocks. `members` is the number of parameter vectors to evaluate.

        A block is a slice of the points, the field and settings there as functions of the
        parameters, and the range of rows to evaluate for each parameter vector. For a PyMC model
        the last block is padded, so it can have more rows than points.
        """
        problem, chain, count = self.problem, self.problem.chains[0], len(self.labels)
        # A PyMC model may work only with its original number of sensors, so use blocks of that
        # size.
        size = chain.events.size if self.sensors is None else _BLOCK
        for block in (slice(first, min(first + size, count)) for first in range(0, count, size)):
            if self.sensors is None:
                rows = np.minimum(block.start + np.arange(size), count - 1)
                inputs = MovedSensors(problem, chain).inputs(
                    {v: part[rows] for v, part in self._columns.items()}
                )
            else:
                part = self.sensors.take(block)
                size = len(part)
                inputs = inputs_on(problem.graph, chain.graph, self.data(part), (size,), part)
            yield block, inputs, Spans(np.zeros(members, np.int64), np.full(members, size))

    def data(self, rows: Sensors) -> Data:
        """The values of the graph's data variables at these rows."""
        columns = self.problem.adapter.columns(rows)
        return {variable: columns[variable.name] for variable in self.problem.data}


def check_pointwise(problem: Problem, theta: np.ndarray) -> None:
    """Refuse a field whose value at one sensor depends on where the others are."""
    chain = problem.chains[0]
    # Replace every sensor by a copy of the last one. The field there should not change.
    movable, last = MovedSensors(problem, chain), np.full(chain.events.size, -1)
    copies = {
        v: column[last] for v, column in movable.columns().items() if len(column) == len(last)
    }
    alone, together = (movable.inputs(c).values(theta[None], chain.events)[0] for c in (copies, {}))
    is_simulated = isinstance(chain.inputs, DifferencedInputs)
    slack = SOLVER_TOLERANCE * np.nanmax(np.abs(together)) if is_simulated else 0
    if not np.allclose(alone, together[-1], rtol=1e-9, atol=slack, equal_nan=True):
        raise PfieldError(
            "the field at one sensor depends on the other sensors, or on their order, so it has "
            "no value elsewhere. Compute any mean or sum over the sensors beforehand, and put it "
            "in the model as a number."
        )


def _as_sensors(problem: Problem, frame: pd.DataFrame) -> Sensors:
    """Read a table of points as a `pf.Model`'s rows, filling in the columns that it may omit."""
    assert problem.sensors is not None
    resolved_model, values = resolved(problem.model), given_columns(problem)
    earth = problem.positions.frame
    schema, header_of = resolved_model.schema, resolved_model.schema.own_name
    frame = frame.rename(columns={n: o for n, o in schema.format.columns.items() if o not in frame})

    def has(name: str) -> bool:
        return find_column(frame, header_of(name)) is not None

    in_degrees = choose_coordinates(frame, schema.format, None).in_degrees
    if in_degrees and (degrees := degrees_of(frame, schema.format)) is not None:
        if earth is None:
            raise DataError("the sensors were given in x and y, so the points must be too.")
        x, y, _ = earth.to_plane(*degrees)
        frame = frame.assign(**{header_of("x"): x, header_of("y"): y})
    # Find the columns that the field and its shared errors need. Those that set a random effect's
    # standard deviation are needed only if the points say which of the effect's groups they are in.
    effects = zip(problem.graph.scores, problem.adapter.random.values(), strict=True)
    omitted_effects = problem.graph.deviations([effect for effect, per in effects if not has(per)])
    needed = {
        v.name for v in ancestors([problem.chains[0].graph.varying["field"]], omitted_effects)
    }
    if (shared := problem.graph.shared_errors) is not None:
        for number, term in enumerate(shared.terms):
            # A group effect applies only if the points say which group they are in.
            if term.over or has(term.by or ""):
                sigma = (shared.varying | shared.known)[f"correlation.{number}.sigma"]
                needed |= {*term.over, *(v.name for v in shared_data([sigma]))}
    # Fill in each column that the points lack with its median over the sensors. Refuse if the
    # column is needed and differs between the sensors.
    for name in {*schema.columns, *schema.optional} & values.keys() - {*EFFECT_COLUMNS}:
        if has(name) or (name in AXES and has(f"{name}1")):
            continue
        if name in needed and np.ptp(values[name]):
            raise DataError(
                f"the points need the column {header_of(name)!r}, which differs between sensors."
            )
        frame = frame.assign(**{header_of(name): np.median(values[name])})
    # The points need a grouping column, such as the day, if the field or a shared error varies with
    # it, but not if only the noise does.
    needed_labels = {by for by in resolved_model.labels if label_column(by) in needed}
    for by in needed_labels:
        # Sensors without names are identified by position, so the points need no `sensor` column.
        is_by_position = by == "sensor" and problem.sensors.names is None
        if not has(by) and not is_by_position:
            raise DataError(
                f"the field or its shared error differs with {by}, so the points need the column "
                f"{header_of(by)!r}."
            )
    label_columns = tuple(by for by in schema.groups if has(by) or by in needed_labels)
    arrays = {key: np.repeat(values[key][:1], len(frame), axis=0) for key in schema.arrays}
    sensors = read_sensors(
        replace(schema, groups=label_columns, arrays=arrays), frame, readings=False
    )
    if earth is not None:
        lat, lon, _ = earth.to_degrees(sensors.values["x"], sensors.values["y"])
        heights = sensors.values["z"] if HEIGHT in problem.sensors.values else None
        sensors.values.update(earth.columns(lat, lon, heights))
    # For each grouping column that is absent and not needed, put every point in the first group.
    unused = {
        by: labels[:1] for by, labels in resolved_model.labels.items() if by not in label_columns
    }
    sensors.values.update({group_column(by): np.zeros(len(frame)) for by in unused})
    return replace(sensors, groups={**unused, **sensors.groups})


def _pymc_columns(problem: Problem, points: Any) -> tuple[Data, int]:
    """The columns of a PyMC model at the new points, and the number of points.

    A `pm.Data` is matched to a column of the points by its name. A constant array is recognised as
    x or y by comparing its values with the sensors' coordinates.
    """
    table = points if isinstance(points, Mapping) else as_frame(points)
    given = {str(name): np.atleast_1d(column) for name, column in table.items()}
    if len(lengths := {len(column) for column in given.values()}) != 1:
        raise DataError("the points' columns must be arrays of one length.")
    [count], columns = lengths, {}
    try:
        plane = dict(zip("xy", sensor_plane(problem), strict=True))
    except PfieldError:
        # The problem has no x-y plane, so take the column of its first location parameter as x.
        locations = find_location_parameters(problem)
        plane = {"x": locations[0].coordinate} if locations else {}
    field_columns = MovedSensors(problem, problem.chains[0]).columns(field_only=True)
    for variable, values in field_columns.items():
        name = variable.name and problem.model.name_of(variable.name)
        # An array that the points do not name is rebuilt one column at a time. Each of its columns
        # must be x, y or a constant.
        unnamed_parts = () if name in given else values.reshape(len(values), -1).T
        parts = []
        for part in unnamed_parts:
            axis = next((a for a in plane if a in given and np.array_equal(plane[a], part)), None)
            if axis is None and (part != part[0]).any():
                fault = (
                    f"the points need the column {name!r}"
                    if name
                    else "the field uses a plain array"
                )
                raise DataError(
                    f"{fault}, which differs between sensors. Hold each such array in a pm.Data, "
                    "and give the points a column of its name."
                )
            parts.append(np.full(count, part[0]) if axis is None else given[axis])
        column = np.transpose(parts) if parts else given[name]
        if column.dtype.kind not in "fiub" or column.size != count * values[0].size:
            raise DataError(
                f"the points' {name or 'x and y'} must be numbers, shaped as the model's."
            )
        columns[variable] = column.reshape(count, *values.shape[1:]).astype(values.dtype)
    return columns, count
