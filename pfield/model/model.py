"""`Model`, which is what a user declares, and the variants of it that suit a given table."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pymc as pm

from pfield.errors import DataError, ModelError, check_choice, check_count
from pfield.model.data.extraction import read_sensors
from pfield.model.data.geography import NORTH
from pfield.model.data.readings import INTERVAL_COLUMNS
from pfield.model.data.sensors import Sensors, labels_of
from pfield.model.declaration.declaration import Declaration
from pfield.model.declaration.parameters import Free
from pfield.model.export.describe import describe
from pfield.model.export.document import as_toml
from pfield.model.export.equations import as_html, as_latex
from pfield.model.resolution.build import to_pymc
from pfield.model.resolution.repeats import TOO_FEW_GROUPS, repeat_states
from pfield.model.resolution.resolved import ResolvedModel
from pfield.model.resolution.settings import names_in_stages
from pfield.writing import write_text

# A parameter declared with `per` has a separate value for each label of a column, such as each
# sensor. This limits the total number of such values, because the Fisher information is a dense
# matrix with a row and a column for each.
MAX_BY_LABEL = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Model(Declaration):
    """A field, its parameters, and the chain that turns it into readings.

    The chain is the sensor noise, an optional quantizer and an optional channel.

    A model holds no data and never changes. Print it to see every default that it chose. In a
    notebook it displays as equations, with a table of its parameters.

    Parameters
    ----------
    field : callable, str or Sources
        A PyTensor function, an expression, the name of a built-in field, or `Sources` of one of
        these. Each name that it uses is a parameter, or else a column of the data. A NumPy
        function goes in a `BlackBox`.
    parameters : mapping
        For each parameter a number (fixed), a `Free`, a `Random` effect, or a prior such as
        ``pm.HalfNormal.dist(10)``.
    noise : Gaussian, StudentT, LogNormal, Poisson, NegativeBinomial or Distribution
        The sensor noise.
    quantizer : Quantizer, optional
        By default the readings are not quantized.
    channel : AWGN, BinarySymmetric, TransitionMatrix or SoftBits, optional
        By default the channel is ideal.
    position : sequence of str, optional
        The parameters that place the source along ``x``, ``y`` and ``z``. By default, those of
        ``xc``, ``yc`` and ``zc`` that the model has.
    data : DataFormat, optional
        The table's own column names, its codes for no reading, and defaults for columns.
    scenario : Scenario, optional
        The source and region for simulation and for an `SNR`.
    sensor_effects : SensorEffects, optional
        An offset or a gain for each sensor, as `calibrate` gives.
    correlation : sequence of Correlation
        Errors that several rows have in common. If there are several terms, they are summed.
    calibration : optional
        The correction to the model's error bars that `calibrate` measured. None removes it.
    derived : mapping of str to str
        Named expressions, for use in the field and in settings such as the noise's ``sigma``.
        Those that depend on no column are reported by a fit, with their standard errors.
    truncation : (lower, upper), optional
        A row exists only if its reading is within these limits, as when a receiver logs only the
        packets that it hears. Each is a number, an expression of columns, or None.
    lookups : mapping of str to Lookup
        Tables of values, which expressions call by name, as in ``pattern(angle)``.

    Raises
    ------
    PfieldError
        If the declaration is inconsistent.

    Examples
    --------
    >>> decay = pf.Model("a * exp(-t / tau)", {"a": 5, "tau": pf.Free(0)}, pf.Gaussian(0.1))
    >>> list(decay.free)
    ['tau']
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        resolved(self)  # resolving the declaration checks it

    @cached_property
    def _variants(self) -> dict[tuple, "Model"]:
        """A cache of modified copies of this model, as made by `variant` and `adapted_to_table`."""
        return {}

    @cached_property
    def _resolved(self) -> ResolvedModel:
        return ResolvedModel(self)

    @property
    def free(self) -> dict[str, Free]:
        """The parameters to estimate, in their declared order."""
        return dict(self._resolved.free)

    def replace(self, **changes: Any) -> "Model":
        """Make a model that differs in some arguments.

        Parameters
        ----------
        **changes
            Arguments of `Model`. Entries of ``parameters`` are merged with those that the model
            has, and an entry of None removes one.

        Returns
        -------
        Model

        Examples
        --------
        >>> list(model.replace(parameters={"peak": 8}).free)
        ['xc', 'yc']
        """
        for name in changes:
            valid = [argument.name for argument in dataclasses.fields(self)]
            check_choice("argument of Model:", name, valid, ModelError)
        merged = {**self.parameters, **changes.pop("parameters", {})}
        kept = {name: value for name, value in merged.items() if value is not None}
        return dataclasses.replace(self, parameters=kept, **changes)

    def with_sources(self, count: int) -> "Model":
        """Make the same model with another number of sources; see `Sources`.

        Parameters
        ----------
        count : int

        Returns
        -------
        Model

        Examples
        --------
        >>> len(model.with_sources(2).free)
        6
        """
        return self.replace(field=dataclasses.replace(self._resolved.field.sources, count=count))

    def to_pymc(self, data: Any, *, shared_dims: bool = False) -> pm.Model:
        """Build the ordinary PyMC model.

        Parameters
        ----------
        data : DataFrame or mapping of arrays
            The columns that the model names. With a ``reading`` column the variable ``reading``
            is observed, and rows without a reading are left out.
        shared_dims : bool
            Whether all parameters with the same ``per`` share one dimension, which is named after
            that column. Otherwise a `Free` parameter's dimension is ``<parameter>_<column>``.

        Returns
        -------
        pymc.Model
            The columns are ``pm.Data`` along the dimension ``sensor``. ``field`` and the derived
            quantities are deterministics. Shared errors are explicit latent variables, whose sum
            is ``shared_error``. Labels are sorted, so the order of the rows does not matter. The
            model of a fit keeps all of that fit's labels.

        Examples
        --------
        >>> model.to_pymc(readings).free_RVs
        [peak, xc, yc]
        """
        sensors = read_sensors(self._resolved.schema, data, readings=None).with_readings()
        labels = self._resolved.labels
        keeps_labels = bool(labels) and all(
            set(labels_of(sensors, by)) <= set(known) for by, known in labels.items()
        )
        adapted = adapted_to_table(self, sensors) if keeps_labels else for_rows(self, sensors)
        return to_pymc(resolved(_with_ordered_thresholds(adapted)), sensors, shared_dims)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model file, for `load_model`. The field must not be a Python function.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> model.save("model.toml")
        """
        write_text(path, as_toml(self._resolved), overwrite)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return describe(self._resolved)

    def _repr_html_(self) -> str:
        return as_html(self._resolved)

    def _repr_latex_(self) -> str:
        return as_latex(self._resolved)


def resolved(model: Model) -> ResolvedModel:
    """The model with each name identified as a parameter or a column, and defaults filled in."""
    return model._resolved


def variant(model: Model, state: Sequence[int]) -> Model:
    """The model with its optional correlations and random effects switched on as `state` says.

    A term that is declared with `if_repeated` applies only if some group, such as a sensor, has
    several readings. `state` is a row of the result of `repeat_states`, with an entry for each
    term. A term is switched on by clearing its `if_repeated`. If there are too few groups to
    estimate its parameters, they are also fixed at their defaults.
    """
    if not any(state):
        return model
    if (key := tuple(state)) not in model._variants:
        random, defaults = resolved(model).declared_random, dict[str, float]()
        terms: list[Any] = [*model.correlation, *random.values()]
        for index in np.flatnonzero(state).tolist():
            terms[index] = term = dataclasses.replace(terms[index], if_repeated=False)
            if state[index] == TOO_FEW_GROUPS:
                for name in resolved(model).derived.inputs_of(names_in_stages([term])):
                    default = getattr(model.parameters.get(name), "default", None)
                    if default is not None:
                        defaults[name] = default
        correlation_count = len(model.correlation)
        effects = dict(zip(random, terms[correlation_count:], strict=True))
        model._variants[key] = model.replace(
            correlation=terms[:correlation_count], parameters=effects | defaults
        )
    return model._variants[key]


def for_rows(model: Any, sensors: Sensors | None, counts: np.ndarray | None = None) -> Any:
    """Apply `variant` and then `adapted_to_table`, to give the model that suits these rows.

    `counts` is the number of rows in each event (a group of rows that are fitted together), and by
    default there is one event. A term that is declared with `if_repeated` is switched on if any of
    the events needs it. A PyMC model is returned unchanged.
    """
    if not isinstance(model, Model) or sensors is None:
        return model
    counts = np.array([len(sensors)]) if counts is None else counts
    state = repeat_states(resolved(model), sensors, counts).max(axis=0)
    return adapted_to_table(variant(model, state.tolist()), sensors, relabel=True)


def adapted_to_table(model: Any, sensors: Sensors | None, *, relabel: bool = False) -> Any:
    """Adapt a model to what a table holds. A PyMC model is returned as it is.

    - A parameter that is declared with, say, per="site" gets one value for each label in that
      column. If the model already has labels, they are replaced only if `relabel`.
    - The source's height is fixed at its default, if the table gives no heights.
    - If the table has a column `field`, an expression such as sigma="0.1 * field" reads that
      column, and not the model's field.
    - The likelihood allows for readings that are intervals, if there are any.
    - Directions are measured from true north at each sensor, if that differs from the y axis.
    """
    if not isinstance(model, Model) or sensors is None:
        return model
    resolution, changes = resolved(model), dict[str, Any]()
    labels = {by: labels_of(sensors, by) for by in resolution.per.values()}
    relabels = resolution.labels != labels and (relabel or not resolution.labels)
    if relabels:
        count = sum(len(labels[by]) for by in resolution.per.values())
        check_count(
            "the number of values of parameters with `per`", count, 0, MAX_BY_LABEL, DataError
        )
        changes["parameters"] = {
            name: dataclasses.replace(free, _labels=labels[free.per])
            for name, free in model.parameters.items()
            if isinstance(free, Free) and free.per in labels
        }
    if height := _assumed_height(model, sensors):
        changes["parameters"] = changes.get("parameters", {}) | height
    if resolution.follows_field and "field" in sensors.values:
        columns = {"field": "field", **model.data.columns}
        changes["data"] = dataclasses.replace(model.data, columns=columns)
    if (has_intervals := INTERVAL_COLUMNS[0] in sensors.values) != model.data._has_intervals:
        format = changes.get("data", model.data)
        changes["data"] = dataclasses.replace(format, _has_intervals=has_intervals)
    has_north = resolution.reads_directions and bool(np.any(sensors.values.get(NORTH, 0)))
    if has_north != model.data._has_north:
        changes["data"] = dataclasses.replace(changes.get("data", model.data), _has_north=has_north)
    # The cache key holds everything that the changes depend on.
    has_field = "field" in sensors.values
    key = (*changes, *height, *labels.items(), relabels, has_north, has_intervals, has_field)
    if changes and key not in model._variants:
        model._variants[key] = model.replace(**changes)
    return model._variants[key] if changes else model


def _assumed_height(model: Model, sensors: Sensors) -> dict[str, float]:
    """{name: default} for the source's height if the table gives no heights, and otherwise {}.

    The height must be a free parameter that has a default. A table gives no heights if every
    sensor's z equals the default for that column.
    """
    resolution = resolved(model)
    name = resolution.position.get("z", "")
    default = getattr(model.parameters.get(name), "default", None)
    if default is None or "z" not in resolution.defaults or "z" not in sensors.values:
        return {}
    return {name: default} if (sensors.values["z"] == resolution.defaults["z"]).all() else {}


def with_unreported_rows(model: Model) -> Model:
    """The model of all rows, including those that its truncation would drop from a table.

    The truncation's limits are kept, but the readings are no longer conditioned on them.
    """
    if (truncation := resolved(model).declared_chain.truncation) is None:
        return model
    if (key := ("unreported",)) not in model._variants:
        model._variants[key] = model.replace(truncation=truncation.replaced(conditions_rows=False))
    return model._variants[key]


def _with_ordered_thresholds(model: Model) -> Model:
    """Give the quantizer's estimated thresholds increasing starting values.

    PyMC would otherwise start thresholds with the same bounds at the same value, where the
    likelihood is zero.
    """
    if not (names := resolved(model).thresholds):
        return model
    parameters = {}
    for number, name in enumerate(names, 1):
        fraction_of_range = number / (len(names) + 1)
        parameters[name] = dataclasses.replace(model.free[name], _start_fraction=fraction_of_range)
    return model.replace(parameters=parameters)


def without_shared_errors(model: Model) -> Model:
    """The model without its correlations, and without the random error of uncalibrated sensors."""
    resolution = resolved(model)
    if not model.correlation and not resolution.carries_sensor_variance:
        return model
    effects = resolution.effects and dataclasses.replace(resolution.effects, spread=0.0)
    return dataclasses.replace(
        model, sensor_effects=effects, **resolution.without_correlation(model)
    )
