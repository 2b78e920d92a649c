"""A model and its data, ready to evaluate: what every method starts from."""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.stage import is_number
from pfield.errors import DataError, ModelError, PfieldError, check_choice, listed
from pfield.inference.admission import check_readings, check_settings
from pfield.inference.chain_inputs import ChainInputs, chain_inputs
from pfield.inference.graph import ChainGraph, Data, ModelGraph, parameter_shapes
from pfield.inference.lanes import Spans
from pfield.inference.readings import Readings
from pfield.model.build import template
from pfield.model.data_format import METRES, DataFormat
from pfield.model.declaration import Model
from pfield.model.geography import ORIGIN, to_plane
from pfield.model.limits import sensor_bounds
from pfield.model.parameters import bounds
from pfield.model.sensors import Schema, Sensors, as_frame, find_column, read_sensors

_GRAPHS: WeakKeyDictionary[Any, tuple[object, ModelGraph]] = WeakKeyDictionary()


def graph_of(model: Model | pm.Model) -> ModelGraph:
    """The graph of a model, read once. A PyMC model is read again if it has grown since."""
    if isinstance(model, Model):
        form: object = None
    elif isinstance(model, pm.Model):
        form = (*model.basic_RVs, *model.potentials, *parameter_shapes(model).values())
    else:
        remedy = f" Use pf.load_model({model!r})." if isinstance(model, str) else ""
        raise ModelError(f"model must be a pf.Model or a pm.Model, not {model!r:.60}.{remedy}")
    if model not in _GRAPHS or _GRAPHS[model][0] != form:
        if isinstance(model, Model):
            built = template(model._structure)
            _GRAPHS[model] = form, ModelGraph(built, stacks_events=True)
        else:
            _GRAPHS[model] = form, ModelGraph(model)
    return _GRAPHS[model][1]


@dataclass(frozen=True, eq=False)
class BoundChain:
    """One observed chain with its data. `events` says which rows belong to each event."""

    graph: ChainGraph
    inputs: ChainInputs
    readings: Readings
    events: Spans
    labels: pd.Index
    shape: tuple[int, ...]


class Problem:
    """A `Model` with the rows of one or more events, or a user's PyMC model with its own data."""

    def __init__(
        self,
        model: Model | pm.Model,
        sensors: Sensors | None = None,
        counts: np.ndarray | None = None,
    ) -> None:
        self.model, self.sensors = model, sensors
        self.graph = graph = graph_of(model)
        self.names = graph.names
        given = {} if sensors is None else sensors.values
        self.data: Data = {
            variable: given[variable.name].astype(variable.dtype)
            if variable.name in given
            else variable.get_value()
            for variable in graph.data_variables
        }
        self.has_readings = graph.is_observed if sensors is None else sensors.reading is not None
        self.chains = [self._bind(chain, counts) for chain in graph.chains]
        self.event_count = len(self.chains[0].events.count)

    def _bind(self, chain: ChainGraph, counts: np.ndarray | None) -> BoundChain:
        reading, *known = chain.data(self.data)
        place: Callable[[int], str]
        if self.sensors is None:
            labels, place = pd.RangeIndex(reading.size), f"index {{}} of {chain.name!r}".format
        else:
            labels, place = self.sensors.labels, self.sensors.place
            reading = (
                np.zeros(len(labels)) if self.sensors.reading is None else self.sensors.reading
            )
        if not reading.size:
            raise DataError(f"{chain.name!r} has no readings.")
        readings = Readings(
            chain.stages,
            list(chain.varying),
            reading,
            dict(zip(chain.known, known, strict=True)),
            place,
        )
        check_settings(readings)
        if self.has_readings:
            check_readings(readings)
        counts = np.array([reading.size] if counts is None else counts, np.int64)
        inputs = chain_inputs(self.graph, chain, self.data, reading.shape)
        return BoundChain(
            chain,
            inputs,
            readings,
            Spans(np.cumsum(counts) - counts, counts),
            labels,
            reading.shape,
        )

    def with_readings(self, readings: Sequence[np.ndarray]) -> "Problem":
        """The same sensors with other readings, one array for each chain."""
        other = copy.copy(self)
        other.has_readings = True
        other.chains = [
            replace(chain, readings=chain.readings.with_readings(chain.events.rows, reading))
            for chain, reading in zip(self.chains, readings, strict=True)
        ]
        return other

    def by_sensor(self, parts: Sequence[Any]) -> Any:
        """One chain's table as it is; several stacked, with the chain's name as outer label."""
        names = [chain.graph.name for chain in self.chains]
        return parts[0] if len(parts) == 1 else pd.concat(parts, keys=names)

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The declared bounds, shaped (event, parameter)."""
        given, shapes = self.graph.bounds(self.data), self.graph.shapes.values()
        lower, upper = (
            np.tile(
                np.concatenate([[], *map(np.ravel, map(np.broadcast_to, side, shapes))]),
                (self.event_count, 1),
            )
            for side in (given[0::2], given[1::2])
        )
        if isinstance(self.model, Model) and self.sensors is not None:
            found = sensor_bounds(self.model._structure, self.sensors, self.chains[0].events.first)
            periodic = {
                name: bounds(free) for name, free in self.model.free.items() if free.periodic
            }
            for name, ends in (found | periodic).items():
                lower[:, self.names.index(name)], upper[:, self.names.index(name)] = ends
        return lower, upper

    @cached_property
    def is_periodic(self) -> np.ndarray:
        free = self.model.free if isinstance(self.model, Model) else {}
        return np.array([name in free and free[name].periodic for name in self.names], bool)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """`ranges` as a search keeps to them: a periodic parameter has no end."""
        lower, upper = self.ranges
        return np.where(self.is_periodic, -np.inf, lower), np.where(self.is_periodic, np.inf, upper)

    def limits_of(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.limits[0][events], self.limits[1][events]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits of a problem with one event."""
        return self.limits[0][0], self.limits[1][0]

    def wrapped(self, theta: np.ndarray, around: np.ndarray | None = None) -> np.ndarray:
        """Periodic parameters within their range, or within half a period of `around`."""
        lower, upper = (side[0, self.is_periodic] for side in self.ranges)
        start = lower if around is None else around[..., self.is_periodic] - (upper - lower) / 2
        theta = theta.copy()
        theta[..., self.is_periodic] = start + (theta[..., self.is_periodic] - start) % (
            upper - lower
        )
        return theta

    def centred_on(self, theta: np.ndarray) -> "Problem":
        """The problem with each periodic parameter bounded to the one turn around `theta`."""
        (lower, upper), other = self.ranges, copy.copy(self)
        half = np.where(self.is_periodic, upper - lower, 0) / 2
        other.ranges = other.limits = (
            np.where(self.is_periodic, theta - half, lower),
            np.where(self.is_periodic, theta + half, upper),
        )
        other.is_periodic = np.zeros_like(self.is_periodic)
        return other

    @property
    def positions(self) -> list[dict[str, str]]:
        """For each source and axis, the free parameter that places it."""
        named = [{axis: f"{axis}c" for axis in "xyz"}]
        declared = self.model._structure.positions if isinstance(self.model, Model) else named
        free = [
            {axis: name for axis, name in source.items() if name in self.names}
            for source in declared
        ]
        return [source for source in free if source]

    @property
    def position(self) -> dict[str, str]:
        """That of the first source."""
        return next(iter(self.positions), {})

    def per_source(self, squares: np.ndarray) -> np.ndarray:
        """From (..., parameter): the sum over a source's position, as a mean over the sources."""
        indices = [self.names.index(name) for source in self.positions for name in source.values()]
        return squares[..., indices].sum(axis=-1) / len(self.positions)

    @property
    def metres(self) -> float:
        """The length of the model's unit."""
        return METRES[self.model.data.length_unit] if isinstance(self.model, Model) else 1.0

    def _in_plane(self, given: dict[str, float]) -> dict[str, float]:
        """`lat` and `lon` as the position that they are in a table of one event."""
        values = {} if self.sensors is None or self.event_count > 1 else self.sensors.values
        if ORIGIN[0] not in values or not {"lat", "lon"} <= set(given) or len(self.position) < 2:
            return given
        plane = to_plane(
            given.pop("lat"), given.pop("lon"), (values[ORIGIN[0]][0], values[ORIGIN[1]][0])
        )
        return given | {
            self.position[axis]: v.item() / self.metres for axis, v in zip("xy", plane, strict=True)
        }

    def vector(self, values: Any, what: str, *, partial: bool = False) -> np.ndarray:
        """Named values in the order of the parameters; NaN for those absent, if `partial`."""
        given = self._in_plane(flatten_values(self.graph, values, what))
        fixed = self.model._structure.fixed if isinstance(self.model, Model) else {}
        for name, value in given.items():
            if name in fixed and value != fixed[name]:
                raise PfieldError(
                    f"{what} has {name} = {value:g}, but it is fixed at {fixed[name]:g}."
                )
            check_choice(f"parameter in {what}:", name, [*self.names, *fixed])
        if not partial and (absent := [name for name in self.names if name not in given]):
            raise PfieldError(f"{what} needs a value for {listed(absent)}.")
        return np.array([given.get(name, np.nan) for name in self.names])


def flatten_values(graph: ModelGraph, values: Any, what: str) -> dict[str, float]:
    """One number a name, with an array under a variable's name spread over its entries."""
    values = values.to_dict() if isinstance(values, pd.Series) else values
    if not isinstance(values, Mapping):
        raise PfieldError(f"{what} must map names of parameters to values, not {values!r:.60}.")
    flat: dict[str, Any] = {}
    for name, value in values.items():
        value = value.item() if getattr(value, "shape", None) == () else value
        entries = [entry for entry in graph.names if entry.startswith(f"{name}[")]
        if entries and np.size(value) in (1, len(entries)):
            flat |= dict(zip(entries, np.resize(value, len(entries)).tolist(), strict=True))
        else:
            flat[name] = value
    for name, value in flat.items():
        if not is_number(value) or not np.isfinite(value):
            raise PfieldError(f"{what}: {name} must be a finite number, not {value!r:.60}.")
    return {name: float(value) for name, value in flat.items()}


def schema_of(model: Model | pm.Model, frame: pd.DataFrame) -> Schema:
    """For a PyMC model, a table replaces the readings, and any `pm.Data` of a column's name."""
    if isinstance(model, Model):
        return model._structure.schema
    graph = graph_of(model)
    if len(graph.chains) > 1:
        raise ModelError("a table can serve one chain, and the model has more. Use pm.set_data.")
    observed = graph.observed(model[graph.chains[0].name])
    names = [name for name in (observed.name, graph.chains[0].name) if name in frame]
    columns = [v.name for v in graph.data_variables if v.name in frame and v is not observed]
    return Schema(tuple(columns), DataFormat({"reading": [*names, "reading"][0]}))


def table_of(model: Model | pm.Model, data: Any, *, readings: bool | None = True) -> Sensors | None:
    """The rows that a model needs from `data`; None where a PyMC model is to use its own."""
    graph_of(model)
    if data is None and isinstance(model, Model):
        raise DataError("a pf.Model needs a table of sensors: give a DataFrame as second argument.")
    if data is None and readings and not graph_of(model).is_observed:
        raise DataError("the PyMC model has no readings. Give its pf.SensorChain observed=...")
    if data is None:
        return None
    frame = as_frame(data)
    schema = schema_of(model, frame)
    events = find_column(frame, schema.own_name("event"))
    if readings is not False and events is not None and (count := events.nunique()) > 1:
        logging.getLogger("pfield").warning(
            "The table has %d events, which are taken as one. To fit each, use "
            "fit_many or --by event.",
            count,
        )
    return read_sensors(schema, frame, readings=readings)


def problem_of(model: Model | pm.Model, data: Any, *, readings: bool | None = True) -> Problem:
    sensors = table_of(model, data, readings=readings)
    return Problem(model, sensors and sensors.with_readings())


def with_fixed_values(model: Model | pm.Model, at: Any) -> Any:
    """The model with any fixed parameters that `at` names set to the values there."""
    if not isinstance(model, Model) or at is None:
        return model
    fixed, given = model._structure.fixed, flatten_values(graph_of(model), at, "at")
    changed = {name: value for name, value in given.items() if fixed.get(name, value) != value}
    return model.replace(parameters=changed) if changed else model


def values_or_truth(model: Model | pm.Model, at: Any) -> Any:
    """`at`, with what it leaves out taken from the model's scenario."""
    given = flatten_values(graph_of(model), {} if at is None else at, "at")
    if isinstance(model, Model) and model.scenario is not None:
        return {k: v for k, v in model.scenario.truth.items() if k in model.free} | given
    return given
