"""One interface to a `pf.Model` and a user's `pm.Model`, so other code need not tell them apart."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV

from pfield import notices
from pfield.chain.correlation import Correlation
from pfield.chain.precision import check_double_precision
from pfield.engine.compiler.effect_graph import EffectGraph
from pfield.engine.compiler.model_graph import ModelGraph, parameter_shapes, shared_data
from pfield.engine.problem.parameters import Parameter, ParameterTable
from pfield.errors import ModelError
from pfield.model.data.columns import find_column
from pfield.model.data.extraction import check_calibrated
from pfield.model.data.format import AXES, DataFormat
from pfield.model.data.sensors import UNKNOWN, Schema, Sensors
from pfield.model.declaration.calibration import Calibration
from pfield.model.declaration.parameters import Free, bounds
from pfield.model.declaration.random import Random, standard_normal_name
from pfield.model.model import (
    Model,
    adapted_to_table,
    for_rows,
    resolved,
    variant,
    without_shared_errors,
)
from pfield.model.resolution.build import model_columns, template
from pfield.model.resolution.dimensions import LabelDimension, label_dimensions
from pfield.model.resolution.margins import sensor_bounds
from pfield.model.resolution.repeats import repeat_states
from pfield.notices import Notice

# Building a model's graph and parameter table is slow, so they are cached while the model exists.
# Each entry begins with a fingerprint, which shows whether the model has changed since.
_GRAPH_CACHE: WeakKeyDictionary[Any, tuple[object, ModelGraph, ParameterTable]] = (
    WeakKeyDictionary()
)
_GRAPH_CACHE_LOCK = Lock()


def adapt(model: Model | pm.Model) -> "Adapter":
    """Wrap a model of either kind in its adapter."""
    if isinstance(model, Model):
        return _PfieldAdapter(model)
    if isinstance(model, pm.Model):
        return _PyMCAdapter(model)
    remedy = f" Use pf.load_model({model!r})." if isinstance(model, str) else ""
    raise ModelError(f"model must be a pf.Model or a pm.Model, not {model!r:.60}.{remedy}")


class Adapter(ABC):
    """What the engine needs to know about a model, whether it is a `pf.Model` or a `pm.Model`.

    The defaults suit a PyMC model, which has nothing but its graph.
    """

    # True for a PyMC model, which holds its own data and may compute across its rows. Such a model
    # can take only one event at a time, with as many rows as it was built for.
    holds_data: bool
    format = DataFormat()
    calibration: Calibration | None = None
    correlation: Sequence[Correlation] = ()
    # The values of the fixed parameters.
    fixed: Mapping[str, float] = {}
    # The values that free parameters take if the user omits them from an `at` argument.
    defaults: Mapping[str, float] = {}
    # A parameter declared with ``per="day"``, say, has one value for each day. This maps each such
    # grouping column to its distinct values, which are called its labels.
    labels: Mapping[str, Sequence[str]] = {}
    # The names of the derived quantities that a fit reports, if they are known without data.
    reported: Sequence[str] = ()
    # For each random effect, the name of the column that groups the rows for it.
    random: Mapping[str, str] = {}

    def __init__(self, model: Any) -> None:
        self.model = model

    def _cached(self) -> tuple[object, ModelGraph, ParameterTable]:
        """The model's fingerprint, graph and parameter table, rebuilt if the model has changed."""
        fingerprint = self._fingerprint()

        def is_current() -> bool:
            return self.model in _GRAPH_CACHE and _GRAPH_CACHE[self.model][0] == fingerprint

        if not is_current():
            graph = self._new_graph()
            table = self._new_table(graph)
            # Two threads may build the graph at the same time. The first to finish may already have
            # bound data to its graph's variables, so the second must not replace that graph.
            with _GRAPH_CACHE_LOCK:
                if not is_current():
                    _GRAPH_CACHE[self.model] = fingerprint, graph, table
        return _GRAPH_CACHE[self.model]

    @property
    def graph(self) -> ModelGraph:
        return self._cached()[1]

    @property
    def parameters(self) -> ParameterTable:
        return self._cached()[2]

    def _fingerprint(self) -> object:
        """A value that changes whenever a change to the model makes its cached graph stale."""
        return None

    @abstractmethod
    def _new_graph(self) -> ModelGraph: ...

    @abstractmethod
    def _new_table(self, graph: ModelGraph) -> ParameterTable: ...

    @abstractmethod
    def schema(self, frame: pd.DataFrame) -> Schema:
        """Which columns the model reads from this table, and how."""

    @property
    @abstractmethod
    def starts(self) -> dict[str, Any]:
        """The starting values that the model declares."""

    def columns(self, sensors: Sensors) -> Mapping[str, np.ndarray]:
        """The arrays that fill the graph's `pm.Data` variables for these rows, by name."""
        return sensors.values

    def shared_errors_of(self, sensors: Sensors) -> Sequence[Correlation]:
        """The correlation terms that apply to these rows, with sigmas and lengths as tensors."""
        return ()

    def label_dimensions(self, sensors: Sensors, shared: bool) -> dict[str, LabelDimension]:
        """For each parameter with one value per group, its dimension in the draws of `sample`."""
        return {}

    def effect_graph(self, sensors: Sensors) -> EffectGraph:
        """The graph of the random effects. An error that a group shares counts as one of them."""
        raise NotImplementedError

    def margins(self, sensors: Sensors, first_rows: np.ndarray) -> dict[str, tuple]:
        """The lower and upper bounds in each event of the parameters that have a `margin`, by name.

        A margin limits how far a source may lie beyond the event's outermost sensors. `first_rows`
        has each event's first row.
        """
        return {}

    def check_can_estimate(self, sensors: Sensors) -> None:
        """Refuse a table that the model's calibration cannot be applied to."""
        return

    def with_fixed_values(self, at: Any) -> Any:
        """The model, with its fixed parameters changed to any values that `at` gives for them."""
        return self.model

    def values_or_truth(self, at: Any) -> dict[str, float]:
        """The parameter values in `at`, completed by the true values in the model's scenario."""
        return self.parameters.flattened({} if at is None else at, "at")

    def variants(self, sensors: Sensors, counts: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each variant of the model that the events need, with the indices of those events.

        A variant is the model adapted to the groups of rows in an event, such as its days or sites.
        Events need different variants if their groups differ, or if a term declared with
        `if_repeated` applies to only some of them. `counts` has the number of rows in each event.
        """
        yield self.model, np.arange(len(counts))

    def as_fitted(self, chosen: Any, algorithm: str) -> tuple[Any, list[Notice]]:
        """Adapt `chosen`, a model from `variants`, to the algorithm, and warn of assumptions."""
        return chosen, []


def _entries(graph: ModelGraph) -> Iterator[tuple[Any, str, tuple[str, ...]]]:
    """Yield each scalar parameter's random variable, its name, and its index in that variable."""
    for rv, shape in zip(graph.random, graph.shapes.values(), strict=True):
        dims = graph.dims.get(rv.name) or [None] * len(shape)
        axes = [graph.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
        for name, label in zip(graph.entry_names(rv, shape), product(*axes), strict=True):
            yield rv, name, tuple(map(str, label))


class _PfieldAdapter(Adapter):
    """The adapter for a `pf.Model`, which takes its data from a table."""

    holds_data = False

    def __init__(self, model: Model) -> None:
        self.model, self._resolved = model, resolved(model)
        self.format, self.calibration = model.data, model.calibration
        self.correlation, self.reported = model.correlation, list(self._resolved.reported)
        self.fixed, self.labels = self._resolved.fixed, self._resolved.labels
        self.random = self._resolved.random.per
        declared = {name: getattr(p, "default", None) for name, p in model.parameters.items()}
        self.defaults = {name: value for name, value in declared.items() if value is not None}

    def _new_graph(self) -> ModelGraph:
        model, terms = template(self._resolved)
        # A random effect is mean + sd * z. The graph takes the standard normal variable z as an
        # input with a value for each row, like a column of the table.
        standardised_effects = [standard_normal_name(name) for name in self.random]
        graph = ModelGraph(model, terms, stacks_events=True, scores=standardised_effects)
        effect_values = self._resolved.random.computed(self._resolved.at_rows(model.named_vars))
        graph.chains[0].derived[Random] = {name: effect_values[name] for name in self.random}
        return graph

    def shared_errors_of(self, sensors: Sensors) -> Sequence[Correlation]:
        terms = () if self.graph.shared_errors is None else self.graph.shared_errors.terms
        # A calibrated model's last term is an extra error for sensors that were not in the
        # calibration. It is dropped if the table has no such sensor.
        is_idle = self._resolved.carries_sensor_variance and not sensors.values[UNKNOWN].any()
        return terms[:-1] if is_idle else terms

    def label_dimensions(self, sensors: Sensors, shared: bool) -> dict[str, LabelDimension]:
        return label_dimensions(self._resolved, sensors, shared)

    def effect_graph(self, sensors: Sensors) -> EffectGraph:
        self._resolved.random.check_table(sensors, self._resolved.per)
        cache, groups = self.graph.chains[0].derived, self.shared_errors_of(sensors)
        if (key := (EffectGraph, len(groups))) not in cache:
            # If another thread has stored one in the meantime, keep that one.
            cache.setdefault(key, EffectGraph(self.graph, cache[Random], groups))
        return cache[key]

    def _new_table(self, graph: ModelGraph) -> ParameterTable:
        """Describe each scalar parameter, including which source it belongs to, if any."""
        field = self._resolved.field
        stem_and_source = {
            name: (stem, source)
            for stem in (field.each if field.count > 1 else ())
            for source, name in enumerate(field.numbered(stem))
        }
        entries = []
        for rv, name, label in _entries(graph):
            free, (stem, source) = (
                self._resolved.free[rv.name],
                stem_and_source.get(rv.name, (None, None)),
            )
            period = bounds(free) if free.periodic else None
            entries.append(
                Parameter(
                    name=name,
                    variable=rv.name,
                    label=label,
                    stem=stem or rv.name,
                    has_flat_prior=free.prior is None,
                    per=free.per,
                    source=source,
                    period=period,
                    per_event=free.per_event,
                )
            )
        return ParameterTable(entries, self._resolved.positions)

    def schema(self, frame: pd.DataFrame) -> Schema:
        return self._resolved.schema

    @property
    def starts(self) -> dict[str, Any]:
        return {name: p.start for name, p in self._resolved.free.items() if p.start is not None}

    def columns(self, sensors: Sensors) -> Mapping[str, np.ndarray]:
        # Hold each random effect at its mean, by setting its standard normal variable to zero.
        effects_at_mean = {
            standard_normal_name(name): np.zeros(len(sensors)) for name in self.random
        }
        return model_columns(self._resolved, sensors) | effects_at_mean

    def margins(self, sensors: Sensors, first_rows: np.ndarray) -> dict[str, tuple]:
        return dict(sensor_bounds(self._resolved, sensors, first_rows))

    def check_can_estimate(self, sensors: Sensors) -> None:
        check_calibrated(self._resolved.schema, sensors)

    def with_fixed_values(self, at: Any) -> Any:
        given = {} if at is None else self.parameters.flattened(at, "at")
        changed = {n: value for n, value in given.items() if self.fixed.get(n, value) != value}
        return self.model.replace(parameters=changed) if changed else self.model

    def values_or_truth(self, at: Any) -> dict[str, float]:
        scenario = {} if self.model.scenario is None else self.model.scenario.truth
        truth = {name: value for name, value in scenario.items() if name in self._resolved.free}
        return self.parameters.flattened(truth, "scenario.truth") | super().values_or_truth(at)

    def variants(self, sensors: Sensors, counts: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        if self._resolved.per:  # the events may have different groups of rows, such as days
            events = dict[Model, list[int]]()
            for event, (end, count) in enumerate(zip(counts.cumsum(), counts, strict=True)):
                rows = sensors.take(slice(end - count, end))
                events.setdefault(for_rows(self.model, rows), []).append(event)
            yield from ((chosen, np.array(numbers)) for chosen, numbers in events.items())
            return
        model = adapted_to_table(self.model, sensors)
        if not self._resolved.terms_if_repeated:
            yield model, np.arange(len(counts))
            return
        # A shared error or random effect declared with `if_repeated` applies only if some rows of
        # the event are in the same group. So sort the events by which of those terms apply.
        states = repeat_states(resolved(model), sensors, counts)
        for state in np.unique(states, axis=0):
            yield variant(model, state.tolist()), np.flatnonzero((states == state).all(axis=1))

    def as_fitted(self, chosen: Model, algorithm: str) -> tuple[Any, list[Notice]]:
        if algorithm == "paper" and resolved(chosen).random.per:
            raise ModelError("the paper's algorithm cannot take random effects. Use the default.")
        if algorithm == "paper" and resolved(chosen).has_shared_errors:
            notice = notices.errors_independent("the paper's algorithm")
            return without_shared_errors(chosen), [notice]
        # Warn of parameters that were declared free, but that this variant has had to fix.
        declared, fixed = self.model.parameters, resolved(chosen).fixed
        assumed = {n: value for n, value in fixed.items() if isinstance(declared.get(n), Free)}
        # A source's height is fixed if the table has no heights, and that needs no warning.
        assumed.pop(self._resolved.position.get("z", ""), None)
        return chosen, [notices.assumed_value(assumed)] if assumed else []


class _PyMCAdapter(Adapter):
    """The adapter for a user's `pm.Model`, which holds its own data and may change between fits."""

    holds_data = True

    def _fingerprint(self) -> object:
        check_double_precision()
        model = self.model
        dims = [d for v in model.free_RVs for d in model.named_vars_to_dims.get(v.name, ())]
        return (
            *model.basic_RVs,
            *model.potentials,
            *model.deterministics,
            *parameter_shapes(model).values(),
            repr([model.coords.get(dim) for dim in dims]),
            *map(id, model.coords.values()),
        )

    def _new_graph(self) -> ModelGraph:
        return ModelGraph(self.model)

    def _new_table(self, graph: ModelGraph) -> ParameterTable:
        entries = [
            Parameter(name, rv.name, label, rv.name, isinstance(rv.owner.op, FlatRV | HalfFlatRV))
            for rv, name, label in _entries(graph)
        ]
        return ParameterTable(entries, [{axis: f"{axis}c" for axis in AXES}])

    @property
    def starts(self) -> dict[str, Any]:
        initial = self.model.rvs_to_initial_values.items()
        return {rv.name: v for rv, v in initial if isinstance(v, float | int | np.ndarray)}

    def schema(self, frame: pd.DataFrame) -> Schema:
        """Take the readings from the table, and also each `pm.Data` that has a column's name."""
        model, graph = self.model, self.graph
        if len(graph.chains) > 1:
            raise ModelError(
                "a table can supply the data of only one chain, and this model has several. "
                "Use pm.set_data."
            )
        observed = graph.observed(model[graph.chains[0].name])
        variables = [v for v in graph.data_variables if v is not observed]
        variable_names = {model.name_of(v.name) for v in graph.data_variables}

        def header(name: str | None) -> Any:
            """The header of the column for a variable, or None if the table has no such column.

            The header may omit the model's prefix or differ in case, unless it is exactly the name
            of another variable.
            """
            if name is None or name in frame:
                return name
            without_prefix = model.name_of(name)
            column = find_column(frame, without_prefix)
            if column is None or column.name in variable_names - {without_prefix}:
                return None
            return column.name

        reading = header(observed.name) or header(graph.chains[0].name) or "reading"
        columns = {
            v.name: column_name for v in variables if (column_name := header(v.name)) is not None
        }
        reading_parts = graph.chains[0].stages.channel.reading_columns
        rows = graph.chains[0].data({})[0].size // max(len(reading_parts), 1)
        used = shared_data(graph.chains[0].tensors)
        # A `pm.Data` with a value for each row probably should have come from the table too, so
        # warn of any that did not.
        unfilled = [
            model.name_of(v.name)
            for v in variables
            if v.name not in columns and v in used and v.get_value(borrow=True).shape[:1] == (rows,)
        ]
        return Schema(
            tuple(columns),
            DataFormat(columns | {"reading": reading}),
            warnings=(notices.unfilled_data(unfilled),) if unfilled else (),
            no_intervals="which needs a pf.Model. In PyMC, give Quantizer.clip each row's limit.",
            reading_parts=reading_parts,
        )
