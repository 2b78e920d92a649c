"""`Study`: what to simulate, how to estimate, and what to vary."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from pfield.chain.stage import is_number
from pfield.engine.optimize.multistart import Options
from pfield.errors import PfieldError, as_seed, check_choice, check_count, listed
from pfield.inference.posterior.options import SamplerOptions
from pfield.model.changes import changed
from pfield.model.data.columns import as_frame
from pfield.model.declaration.scenario import Region, as_region
from pfield.model.model import Model, resolved
from pfield.planning.layouts import for_layout
from pfield.planning.layouts import grid as grid_layout
from pfield.planning.sources import assumed_values, check_truth

MAX_CELLS, MAX_FITS, MAX_SENSORS = 10_000, 20_000_000, 1_000_000
# The options that an estimator with the method "posterior_mean" may have.
SAMPLING_KEYS = "draws", "tune", "chains", "sampler", "seed"
# Abbreviations that a sweep accepts for keys of the model file.
_SHORT_KEYS = {
    "levels": "quantizer.levels",
    "snr_observation": "noise.sigma.snr_db",
    "snr_channel": "channel.eta.snr_db",
}


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of a study's swept settings, with all that is needed to simulate it.

    `settings` has the swept values. `model` already reflects them, and is adapted to the layout.
    `sensors` is the number of sensors. `layout` is "uniform", "grid" or a table. `truth` is as for
    `Study`. It may also give the true value of a parameter that `model` fixes at an assumed one.
    """

    settings: dict[str, Any]
    model: Model
    sensors: int
    layout: Any
    truth: dict[str, Any]
    region: Region | None


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study, for `run_study`.

    Parameters
    ----------
    model : Model or mapping of str to Model
        With several, each is studied in turn.
    networks : int
        The number of simulated networks for each combination of swept settings (each cell).
    sensors : int, optional
        The number of sensors, unless it is swept or the layout is a table.
    layout : {"uniform", "grid"} or DataFrame
        Sensors drawn anew for each network, on a regular grid, or from a table.
    region : ((float, float), (float, float)), optional
        Where sensors lie and the field's error is integrated; by default the scenario's.
    columns : mapping of str to float, optional
        Values for the model's other columns, the same at every sensor.
    truth : mapping, optional
        For each free parameter a number, a range ``[low, high]`` to draw from, or ``"prior"``.
        By default the scenario's.
    estimators : mapping of str to mapping, optional
        For each estimator, arguments of `fit`. By default ``{"ml": {}}``. With
        ``"method": "posterior_mean"`` they are those of `sample_many`.
    sweep : mapping of str to sequence, or a sequence of such, optional
        The settings to vary. Every combination of a mapping's values is simulated. Keys are
        ``sensors``, ``layout``, ``levels``, ``snr_observation``, ``snr_channel``,
        ``truth.<name>``, or a dotted key of the model file such as ``parameters.width``.
    outliers : sequence of float
        Thresholds τ. The study reports how often the squared location error exceeds each.
    seed : int

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=100, sweep={"sensors": [10, 20, 40]})
    """

    model: Model | Mapping[str, Model]
    networks: int = 1000
    _: KW_ONLY
    sensors: int | None = None
    layout: Any = "uniform"
    region: Any = None
    columns: Mapping[str, float] = field(default_factory=dict)
    truth: Mapping[str, Any] = field(default_factory=dict)
    estimators: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"ml": {}})
    sweep: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]] = ()
    outliers: Sequence[float] = (0.1, 1.0)
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("networks", self.networks, 2)
        object.__setattr__(self, "seed", as_seed(self.seed))
        for name in ("columns", "truth", "estimators"):
            if not isinstance(getattr(self, name), Mapping):
                raise PfieldError(
                    f"{name} must map names to values, not {getattr(self, name)!r:.60}."
                )
        if not isinstance(self.outliers, list | tuple | np.ndarray) or not all(
            map(is_number, self.outliers)
        ):
            raise PfieldError(f"outliers must be a list of numbers, not {self.outliers!r:.60}.")
        count = len(self._models) * sum(prod(map(len, grid.values())) for grid in self._grids)
        check_count("the number of cells", count, 1, MAX_CELLS)
        check_count("the number of fits", count * self.networks * len(self._options), 1, MAX_FITS)
        self._cells  # noqa: B018  (building them checks every setting before any work is done)

    @cached_property
    def _models(self) -> dict[str | None, Model]:
        """The models by name. A single model has the name None."""
        models: Any = self.model if isinstance(self.model, Mapping) else {None: self.model}
        if not models or not all(isinstance(model, Model) for model in models.values()):
            raise PfieldError(
                "model must be a pf.Model, or map names to several. See pf.load_model."
            )
        return {name: _as_simulated(model) for name, model in models.items()}

    @cached_property
    def _grids(self) -> list[dict[str, list[Any]]]:
        """The sweep as a list of mappings, each from a setting to the list of its values."""
        grids = [self.sweep] if isinstance(self.sweep, Mapping) else self.sweep or [{}]
        if not isinstance(grids, list | tuple) or not all(isinstance(g, Mapping) for g in grids):
            raise PfieldError(
                f"sweep must map settings to lists of values, not {self.sweep!r:.60}."
            )
        return [{key: _swept_values(key, values) for key, values in grid.items()} for grid in grids]

    @cached_property
    def _options(self) -> dict[str, Options | SamplerOptions]:
        """Each estimator's checked options, by its name."""
        valid = [option.name for option in fields(Options)]
        options: dict[str, Options | SamplerOptions] = {}
        for name, arguments in self.estimators.items():
            try:
                if not isinstance(arguments, Mapping):
                    raise PfieldError("it must be a table of arguments of `fit`.")
                method = arguments.get("method", "ml")
                check_choice("method", method, ["ml", "map", "posterior_mean"])
                is_fit = method != "posterior_mean"
                for key in arguments:
                    check_choice("key", key, valid if is_fit else ["method", *SAMPLING_KEYS])
                sampling: dict[str, Any] = {"seed": 0}
                sampling |= {key: arguments[key] for key in SAMPLING_KEYS if key in arguments}
                options[str(name)] = Options(**arguments) if is_fit else SamplerOptions(**sampling)
            except PfieldError as error:
                raise PfieldError(f"estimators.{name}: {error}") from None
        return options

    @cached_property
    def _cells(self) -> list[Cell]:
        """Every distinct combination of a model and swept values."""
        cells, variants = {}, dict[tuple, Model]()
        for (name, model), grid in product(self._models.items(), self._grids):
            for values in product(*grid.values()):
                settings: dict[str, Any] = {} if name is None else {"model": name}
                settings |= dict(zip(grid, values, strict=True))
                try:
                    cells[frozenset(settings.items())] = self._cell(settings, model, variants)
                except PfieldError as error:
                    where = ", ".join(f"{key} = {value}" for key, value in settings.items())
                    raise PfieldError(f"with {where}: {error}" if where else str(error)) from None
        return list(cells.values())

    def _cell(self, settings: dict[str, Any], model: Model, variants: dict[tuple, Model]) -> Cell:
        """Apply one combination of swept `settings`. `variants` caches the changed models."""
        truth = {
            key.removeprefix("truth."): v for key, v in settings.items() if key.startswith("truth.")
        }
        cache_key: tuple = (model,)
        for key, value in settings.items():
            if key not in ("model", "sensors", "layout") and not key.startswith("truth."):
                if "." not in key:
                    check_choice("key in sweep:", key, ["sensors", "layout", *_SHORT_KEYS])
                # Cache the changed model, so that combinations which differ only in their sensors
                # or their truth share one model and its PyTensor graph.
                cache_key = (*cache_key, key, value)
                if cache_key not in variants:
                    variants[cache_key] = changed(model, _SHORT_KEYS.get(key, key), value)
                model = variants[cache_key]

        given_region = (
            self.region if self.region is not None else model.scenario and model.scenario.region
        )
        region = None if given_region is None else as_region(given_region)
        layout = settings.get("layout", self.layout)
        count: Any = settings.get("sensors", self.sensors)
        if isinstance(layout, str):
            check_choice("layout", layout, ["uniform", "grid"])
            check_count("sensors", count, 1, MAX_SENSORS)
            if per := resolved(model).per:
                raise PfieldError(
                    f"{listed(per)} has a value for each label, so the layout must be a table with "
                    "those labels."
                )
            if region is None:
                raise PfieldError("give the region of the sensors, or a model with a scenario.")
            # These sensors differ only in position, so two are enough to adapt the model to them.
            table = grid_layout(region, min(count, 2))
        elif count is not None:
            raise PfieldError("a table of sensors fixes their number. Leave out `sensors`.")
        else:
            table = layout = model.data._with_model_names(as_frame(layout))
            count = len(layout)
        adapted = for_layout(model, table, self.columns)
        truth = _completed_truth(model, adapted, dict(self.truth) | truth)
        return Cell(settings, adapted, count, layout, truth, region)


def _completed_truth(declared: Model, adapted: Model, given: dict[str, Any]) -> dict[str, Any]:
    """Complete the `given` true values from the scenario and the defaults, and check them.

    `adapted` is the `declared` model as it is fitted on the study's layout.
    """
    scenario = {} if declared.scenario is None else declared.scenario.truth
    assumed = assumed_values(declared, adapted, {**scenario, **given})
    defaults = {name: getattr(p, "default", None) for name, p in declared.parameters.items()}
    defaults |= {name: p.default for name, p in adapted.free.items() if p.default is not None}
    defaults |= scenario
    truth = {name: defaults[name] for name in adapted.free if defaults.get(name) is not None}
    truth |= {name: value for name, value in given.items() if name not in assumed}
    check_truth(adapted, truth)
    return truth | assumed


def _swept_values(key: str, values: Any) -> list[Any]:
    """Check the values of one swept setting, and return them as a list."""
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__"):
        values = [values]
    check_count(f"the number of values of sweep.{key}", len(values), 1, MAX_CELLS)
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not all(is_number(value) or isinstance(value, str) for value in values):
        raise PfieldError(f"sweep.{key} must list numbers or text, not {values!r:.60}.")
    return values


def _as_simulated(model: Model) -> Model:
    """Drop a model's built-in calibration, which allows for misfit that simulated events lack."""
    is_ready = model.calibration is not None and model.calibration.is_carried
    return model.replace(calibration=None) if is_ready else model
