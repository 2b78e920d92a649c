"""A model bound to its data: what every method starts from."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.correlation import Correlation
from pfield.engine.batch import Spans
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.compiler.model_graph import ChainGraph, Data
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort, EventLikelihood
from pfield.engine.likelihood.shared.event import SharedInputs
from pfield.engine.likelihood.validation import check_readings, check_settings
from pfield.engine.matrices import cramer_rao
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.latent import Latent, latent_of
from pfield.engine.problem.parameter_space import ParameterSpace
from pfield.engine.problem.paths import PathInputs, inputs_on
from pfield.engine.problem.positions import Positions
from pfield.engine.problem.tables import table_of
from pfield.engine.problem.whole_events import WholeEvents
from pfield.errors import DataError, PfieldError, check_choice, listed
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model, adapted_to_table, for_rows


@dataclass(frozen=True, eq=False)
class BoundChain:
    """One observed `SensorChain` of a model, with its data."""

    graph: ChainGraph
    # The field and the settings (such as the noise level) at each row, as functions of the
    # parameters.
    inputs: ChainInputs
    # Each row's log-likelihood, as a function of the field and the settings.
    pointwise: PointwiseLikelihood
    # The range of rows that belongs to each event.
    events: Spans
    # The rows' index in the user's table, and the shape of the rows in the model's graph.
    labels: pd.Index
    shape: tuple[int, ...]
    # The correlation terms, if there are any.
    shared: SharedInputs | None
    # The likelihood with the rows treated as independent. It also serves as a cheap approximation
    # to any other likelihood.
    independent: IndependentRows
    # The likelihood of whole events, including any shared errors and random effects.
    likelihood: EventLikelihood

    def with_readings(self, reading: np.ndarray, latent: Latent) -> "BoundChain":
        pointwise = self.pointwise.with_readings(self.events.rows, reading)
        rows = IndependentRows(self.inputs, pointwise, self.events)
        return replace(
            self, pointwise=pointwise, independent=rows, likelihood=latent.likelihood(rows)
        )


class Problem:
    """A `Model` with the rows of one or more events, or a user's PyMC model with its own data.

    `counts` has the number of consecutive rows of `sensors` in each event. By default they are all
    one event. `names` lists the free parameters, in the order of a parameter vector `theta`.
    """

    def __init__(
        self,
        model: Model | pm.Model,
        sensors: Sensors | None = None,
        counts: np.ndarray | None = None,
    ) -> None:
        self.adapter = adapter = adapt(adapted_to_table(model, sensors))
        self.model, self.sensors, self.calibration = adapter.model, sensors, adapter.calibration
        self.graph = graph = adapter.graph
        self.parameters, self.names = adapter.parameters, graph.names
        given = {} if sensors is None else adapter.columns(sensors)
        self.data: Data = {
            v: _as_type_of(v, given[v.name]) if v.name in given else v.get_value()
            for v in graph.data_variables
        }
        self.has_readings = graph.is_observed if sensors is None else sensors.reading is not None
        whole = None
        if sensors is not None:
            row_counts = np.array([len(sensors)] if counts is None else counts, np.int64)
            whole = WholeEvents(adapter, sensors, row_counts, self.data)
        self.latent = latent_of(whole)
        if self.has_readings:
            self.latent.check_integrable()
        self.chains = [self._bind(chain, counts, whole) for chain in graph.chains]
        self.event_count = len(self.chains[0].events.count)
        self.positions = Positions(adapter, sensors, self.chains[0].events)

    def _bind(
        self, chain: ChainGraph, counts: np.ndarray | None, whole: WholeEvents | None
    ) -> BoundChain:
        """Attach the data to one `SensorChain`, and check its readings and its fixed settings."""
        reading, *values = chain.data(self.data)
        reading_shape, sensors = chain.stages.reading_shape, self.sensors
        if sensors is not None:
            received = sensors.received
            reading = np.zeros((len(sensors), *reading_shape)) if received is None else received
        shape = reading.shape[: reading.ndim - len(reading_shape)]
        labels = pd.RangeIndex(math.prod(shape)) if sensors is None else sensors.labels
        describe_row = (
            f"index {{}} of {chain.name!r}".format if sensors is None else sensors.describe_row
        )
        if not len(labels):
            raise DataError(f"{chain.name!r} has no readings.")
        known = dict(zip(chain.known, values, strict=True))
        pointwise = PointwiseLikelihood(
            chain.stages, list(chain.varying), reading, known, describe_row
        )
        check_settings(pointwise)
        if self.has_readings:
            check_readings(pointwise)
        counts = np.array([len(labels)] if counts is None else counts, np.int64)
        inputs = inputs_on(self.graph, chain, self.data, shape, self.sensors)
        if whole and whole.has_dropped_rows and whole.are_needed_by(self.graph, chain, inputs):
            inputs = whole.inputs(self.graph, chain)
        events = Spans(np.cumsum(counts) - counts, counts)
        rows = IndependentRows(inputs, pointwise, events)
        return BoundChain(
            chain,
            inputs,
            pointwise,
            events,
            labels,
            shape,
            self.latent.shared,
            rows,
            self.latent.likelihood(rows),
        )

    @property
    def has_shared_errors(self) -> bool:
        """Whether an event's rows depend on each other, through correlation or random effects."""
        return self.chains[0].likelihood is not self.chains[0].independent

    @property
    def effort(self) -> Effort:
        """How costly and how accurate an evaluation is, at worst over the sensor chains."""
        efforts = [part.effort for c in self.chains for part in (c.likelihood, c.independent)]
        return Effort(*map(max, zip(*efforts, strict=True)))

    @property
    def has_least_squares(self) -> bool:
        """Whether generalised least squares is available as a quick approximate likelihood."""
        is_offered = hasattr(self.chains[0].likelihood, "least_squares")
        return is_offered and not self.graph.settings_follow_field

    @cached_property
    def field_evaluations(self) -> np.ndarray:
        """For each event, the least number of points at which the field must be evaluated."""
        inputs, events = self.chains[0].inputs, self.chains[0].events
        return events.reduce(inputs.least_nodes) if isinstance(inputs, PathInputs) else events.count

    def near(self, theta: np.ndarray) -> "Problem":
        """A copy whose likelihood is faster to evaluate near `theta`, for profiles and samplers.

        Its log-likelihood is accurate to 1e-3. The problem must have a single event.
        """
        return self._with_chains(
            [replace(chain, likelihood=chain.likelihood.near(theta[None])) for chain in self.chains]
        )

    def as_independent(self) -> "Problem":
        """The problem with its rows treated as independent. It keeps all its parameters."""
        other = self._with_chains(
            [replace(chain, shared=None, likelihood=chain.independent) for chain in self.chains]
        )
        other.latent = Latent()
        return other

    def _with_chains(self, chains: list[BoundChain]) -> "Problem":
        other = copy.copy(self)
        other.chains = chains
        return other

    @cached_property
    def space(self) -> ParameterSpace:
        return ParameterSpace.of(self.adapter, self.data, self.sensors, self.chains[0].events)

    def centred_on(self, theta: np.ndarray) -> "Problem":
        """The problem with each periodic parameter bounded to the one period around `theta`."""
        other = copy.copy(self)
        other.space = self.space.centred_on(theta)
        return other

    def reprojected_at(self, theta: np.ndarray) -> "Problem":
        """The problem on a map projection that keeps distances from the sources at `theta` exact.

        `theta` has a row for each event. The problem itself is returned if the table has no
        latitude and longitude, or if its projection is already centred there.
        """
        if self.sensors is None or (columns := self.positions.columns_around(theta)) is None:
            return self
        [chain] = self.chains
        sensors = replace(self.sensors, values=columns)
        if self.has_readings:  # The readings may be simulated ones, which `sensors` does not hold.
            sensors = sensors.with_received(chain.pointwise.reading)
        other = Problem(self.model, sensors, chain.events.count)
        return other if self.has_shared_errors else other.as_independent()

    def with_readings(self, readings: Sequence[np.ndarray]) -> "Problem":
        """The same sensors with other readings, given as one array for each `SensorChain`."""
        self.latent.check_integrable()
        pairs = zip(self.chains, readings, strict=True)
        other = self._with_chains(
            [chain.with_readings(reading, self.latent) for chain, reading in pairs]
        )
        other.has_readings = True
        return other

    def expected_information(self, theta: np.ndarray, stage: str = "received") -> np.ndarray:
        """The Fisher information of a problem with one event, at one parameter vector."""
        self.latent.check_integrable()
        event = np.zeros(1, int)
        by_chain = [
            chain.likelihood.expected_information(theta[None], event, stage)[0]
            for chain in self.chains
        ]
        return np.sum(by_chain, axis=0)

    def approximate_information(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """A fast, approximate Fisher information at each `theta[k]`, for the event `events[k]`."""
        self.latent.check_integrable()
        by_chain = [
            chain.likelihood.expected_information(theta, events, approximate=True)
            for chain in self.chains
        ]
        return np.sum(by_chain, axis=0)

    def cramer_rao_bounds(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The inverse of `approximate_information` at each row of `theta`."""
        return cramer_rao(self.approximate_information(theta, events))

    def check_defined(self, theta: np.ndarray) -> None:
        """Refuse parameters at which the field, or a setting such as sigma, has no valid value."""
        for chain in self.chains:
            values = dict(
                zip(chain.pointwise.varying, chain.independent.values(theta), strict=True)
            )
            ranges = {key: chain.pointwise.stages.range_of(key) for key in values}
            if chain.shared is not None:
                values |= chain.shared.values(theta, chain.events)
            for key, value in values.items():
                valid = ranges.get(key) or Correlation.ranges[key.rpartition(".")[2]]
                if (wrong := np.flatnonzero(~valid.holds(value))).size:
                    raise DataError(
                        f"{chain.pointwise.describe_row(wrong[0])}: at the given values, {key} is "
                        f"{value[wrong[0]]:g}. It must be {valid.wording}."
                    )

    def stack_chains(self, parts: Sequence[Any]) -> Any:
        """Concatenate a table for each `SensorChain`, keyed by name. A sole table gets no key."""
        names = [chain.graph.name for chain in self.chains]
        return parts[0] if len(parts) == 1 else pd.concat(parts, keys=names)

    def named(self, values: np.ndarray) -> dict[str, float]:
        """A parameter vector as a mapping from names to values."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def vector(self, values: Any, what: str, *, partial: bool = False) -> np.ndarray:
        """Turn a user's named values into a parameter vector.

        With `partial`, a parameter that has no value is NaN, and otherwise it is an error. `what`
        is the name of the user's argument, for error messages.
        """
        given = self.parameters.flattened(values, what)
        frame = self.positions.frame
        # A position may be given as lat and lon, if all the events have the same map origin.
        in_degrees = frame and self.positions.planes and not np.ptp(frame.origin, axis=1).any()
        if in_degrees and {"lat", "lon"} <= set(given):
            plane = self.positions.from_degrees(given.pop("lat"), given.pop("lon"))
            given |= {name: float(value[0]) for name, value in plane.items()}
        # Accept the name of a parameter that has a default, even if this problem lacks it. It may
        # belong to a correlation term that was dropped for these rows.
        fixed, defaults = self.adapter.fixed, dict(self.adapter.defaults)
        if not partial:
            given = defaults | given
        for name, value in given.items():
            if name in fixed and value != fixed[name]:
                raise PfieldError(
                    f"{what} has {name} = {value:g}, but it is fixed at {fixed[name]:g}."
                )
            check_choice(f"parameter in {what}:", name, [*self.names, *fixed, *defaults])
        if not partial and (absent := [name for name in self.names if name not in given]):
            raise PfieldError(f"{what} needs a value for {listed(absent)}.")
        return np.array([given.get(name, np.nan) for name in self.names])


def _as_type_of(variable: Any, column: np.ndarray) -> np.ndarray:
    """Cast a column to the type of the `pm.Data` that it replaces, unless that loses values."""
    if variable.dtype == column.dtype:
        return column
    with np.errstate(invalid="ignore", over="ignore"):
        cast = column.astype(variable.dtype)
    # Single precision is accepted unless the values are large compared with their range.
    scale = np.ptp(column) or np.abs(column).max()
    tolerance = 1e-6 * scale if cast.dtype.kind == "f" else 0
    if not (np.abs(cast - column) <= tolerance).all():
        raise DataError(
            f"the pm.Data {variable.name!r} is {variable.dtype}, which cannot hold the table's "
            "values. Make its placeholder of floats, such as np.zeros(n)."
        )
    return cast


def problem_of(
    model: Model | pm.Model,
    data: Any,
    at: Any = None,
    *,
    readings: bool | None = True,
    like: Problem | None = None,
) -> Problem:
    """Bind a model to the table of one event.

    Fixed parameters take any values that `at` gives for them. `readings` is True to require the
    readings, False to skip them, and None to read them if present. If `like` is given, latitude and
    longitude are converted with the same origin as in that problem.
    """
    sensors = table_of(
        model, data, readings=readings, like=None if like is None else like.positions
    )
    problem = problem_on(model, sensors, at)
    if at is None or problem.positions.frame is None:
        return problem
    return problem.reprojected_at(problem.vector(at, "at", partial=True)[None])


def problem_on(model: Model | pm.Model, sensors: Sensors | None, at: Any = None) -> Problem:
    """As `problem_of`, for rows that have already been read. Those with no reading are dropped."""
    model = adapt(for_rows(model, sensors)).with_fixed_values(at)
    return Problem(model, sensors and sensors.with_readings())
