"""A declaration, checked and with its defaults filled in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pfield.chain.distribution import as_float_tensor
from pfield.chain.likelihood import Chain
from pfield.chain.stage import SNR, Setting, Stage, Tensor, is_deferred, is_number
from pfield.errors import ModelError, check_choice, check_count, listed, suggestion
from pfield.model.expression import Expression
from pfield.model.field import FieldDefinition
from pfield.model.parameters import Free, bounds, check_prior, is_distribution
from pfield.model.roots import with_smooth_roots
from pfield.model.scenario import area_nodes, level_from_snr
from pfield.model.sensors import AXES, EFFECT, Schema

if TYPE_CHECKING:
    from pfield.model.declaration import Model

MAX_PARAMETERS = 500
_RESERVED = ("reading", "sensor", "pi", "chain", "draw")


class Structure:
    """Sorts names into free parameters, fixed ones and columns, and builds tensors from them."""

    def __init__(self, model: "Model") -> None:
        self.declared_chain = Chain.of(model.noise, model.quantizer, model.channel)
        self.field = FieldDefinition(model.field, model.parameters)
        self.format, self.scenario, self.effects = model.data, model.scenario, model.sensor_effects
        check_count(
            "the number of parameters", len(model.parameters), 0, MAX_PARAMETERS, ModelError
        )
        self.declared = {name: _parameter(name, value) for name, value in model.parameters.items()}

        # An array with one entry a sensor travels with the rows, like a column.
        self.arrays: dict[str, np.ndarray] = {}
        expanded = self.field.expanded(self.declared)
        self.free = {name: value for name, value in expanded.items() if isinstance(value, Free)}
        self.fixed = {name: value for name, value in expanded.items() if name not in self.free}
        self._settings = {
            key: self._parsed(key, v) for key, v in self.declared_chain.settings().items()
        }
        self.columns = self._columns()
        self.schema = Schema(self.columns, self.format, self.arrays, self.effects)
        self.position = self._position(model.position)
        self.positions = self._positions()
        self._check_scenario()
        for key in self._settings:
            self._bound_by_range(key)
        for key, setting in self._settings.items():
            if isinstance(setting, SNR):
                self._settings[key] = self._from_snr(key, setting, model)
        self.numeric_settings = {k: v for k, v in self._settings.items() if is_number(v)}
        self.tensors({name: pt.dscalar() for name in self.free} | self._placeholders())

    def _parsed(self, key: str, setting: Setting) -> Setting:
        stage = self.declared_chain.stage_of(key)
        if isinstance(setting, Variable):
            raise ModelError(f"{key} is a tensor. In a Model, name a parameter: {key} = 'name'.")
        if isinstance(setting, list | tuple):
            if not stage.core_ndim or not all(is_number(v) or isinstance(v, str) for v in setting):
                raise ModelError(f"{key} cannot be {setting!r:.60}. Give a number or expression.")
            return [Expression(v, key) if isinstance(v, str) else v for v in setting]
        if isinstance(setting, str):
            return self._folded(key, Expression(setting, key))
        if not is_deferred(setting) and np.ndim(setting) > stage.core_ndim:
            self.arrays[key] = setting
        return setting

    def _folded(self, key: str, expression: Expression) -> Setting:
        """The expression's value, if it has only fixed parameters and the stage's own numbers."""
        stage = self.declared_chain.stage_of(key)
        known: dict[str, Any] = {}
        for name, value in stage.arguments().items():
            if f"{stage.role}.{name}" == key:
                break
            if isinstance(value, str) and name in stage.ranges:
                value = self._folded(f"{stage.role}.{name}", Expression(value, key))
            if is_number(value) and name not in self.free:
                known[name] = value
        known |= self.fixed
        if not known.keys() >= set(expression.names):
            return expression
        with np.errstate(all="ignore"):
            value = float(expression(known))
        if not (valid := self.declared_chain.range_of(key)).holds(value):
            raise ModelError(f"{key} must be {valid.wording}, but {expression.text} is {value:g}.")
        return value

    def _names_in(self, key: str) -> list[str]:
        setting = self._settings[key]
        entries = setting if isinstance(setting, list) else [setting]
        return [name for e in entries if isinstance(e, Expression) for name in e.names]

    def names_used(self, stages: Sequence[Stage]) -> list[str]:
        """The names in the field and in the expressions of these stages."""
        settings = [setting for stage in stages for setting in stage.settings().values()]
        texts = [
            t
            for s in settings
            for t in (s if isinstance(s, list | tuple) else [s])
            if isinstance(t, str)
        ]
        return [
            *self.field.names,
            *self.field.single_names,
            *(n for t in texts for n in Expression(t, "").names),
        ]

    def _columns(self) -> tuple[str, ...]:
        """The names that are not parameters. Also checks that every name has a use."""
        used = [*self.field.names, *(n for key in self._settings for n in self._names_in(key))]
        used += [EFFECT] * (self.effects is not None)
        declared = [*self.free, *self.fixed]
        optional = [
            name
            for name in self.field.defaults
            if name not in {*self.format.defaults, *self.format.columns}
        ]
        columns = [n for n in dict.fromkeys(used) if n not in [*declared, *optional]]
        known = [*used, *self.names_used(list(self.declared_chain))]
        for name in declared:
            if name not in known:
                hint = suggestion(name, [n for n in used if n not in declared] or used)
                raise ModelError(f"parameters.{name} is not used by the field or the chain. {hint}")
        # With no source, what only a source uses has no effect.
        self.free = {name: free for name, free in self.free.items() if name in used}
        for name in set(columns) & set(_RESERVED):
            raise ModelError(f"the field and the chain cannot use the name {name!r}.")
        for key in self._settings:
            estimated = [name for name in self._names_in(key) if name in self.free]
            if estimated and key.startswith("quantizer"):
                raise ModelError(f"{key} cannot be estimated. Fix {listed(estimated)}.")
        readable = [name for name in known if name not in self.declared]
        for name, own_name in self.format.columns.items():
            others = [
                "reading",
                "sensor",
                "event",
                "lat",
                "lon",
                "missing",
                "defaults",
                "length_unit",
            ]
            check_choice(
                "key in data:", name, dict.fromkeys([*readable, *AXES, *others]), ModelError
            )
            if not isinstance(own_name, str):
                raise ModelError(f"data.{name} must be the name of a column, not {own_name!r}.")
        for name in self.format.defaults:
            check_choice("column in data.defaults:", name, dict.fromkeys(known), ModelError)
        return tuple(columns)

    def _position(self, given: Sequence[str] | None) -> dict[str, str]:
        """For each axis, the parameter that places a source along it, without a source's number."""
        names = [
            name
            for name in self.field.single_names
            if name in self.declared or f"{name}_1" in self.declared
        ]
        if given is None:
            return {axis: f"{axis}c" for axis in AXES if f"{axis}c" in names}
        if not isinstance(given, list | tuple) or len(given) > len(AXES):
            raise ModelError(f"field.position must list up to three parameters, not {given!r}.")
        for name in given:
            check_choice("parameter in field.position:", name, names, ModelError)
        return dict(zip(AXES, given, strict=False))

    def _positions(self) -> list[dict[str, str]]:
        """`position` for each source."""
        own = {axis: self.field.numbered(name) for axis, name in self.position.items()}
        sources = [
            {axis: names[n % len(names)] for axis, names in own.items()}
            for n in range(self.field.count)
        ]
        placed = {
            name for source in sources for axis, name in source.items() if axis in self.columns
        }
        for name, free in self.free.items():
            if free.margin is not None and name not in placed:
                raise ModelError(
                    f"parameters.{name}: margin is for a position along the column x, y or z."
                )
        return sources

    def _check_scenario(self) -> None:
        if self.scenario is None:
            return
        for name in self.scenario.truth:
            check_choice(
                "name in scenario.truth:",
                name,
                {**self.declared, **self.free, **self.fixed},
                ModelError,
            )

    def _bound_by_range(self, key: str) -> None:
        """Keep a parameter that is itself a setting, such as sigma, within the setting's range."""
        setting = self._settings[key]
        if not isinstance(setting, Expression) or (name := setting.text.strip()) not in self.free:
            return
        valid, (lower, upper) = self.declared_chain.range_of(key), bounds(self.free[name])
        if lower >= valid.upper or upper <= valid.lower:
            raise ModelError(f"parameters.{name} is {key}, which must be {valid.wording}.")
        if lower < max(valid.lower, valid.least_estimate) or upper > valid.upper:
            narrowed = max(lower, valid.lower, valid.least_estimate), min(upper, valid.upper)
            self.free[name] = replace(self.free[name], lower=narrowed[0], upper=narrowed[1])

    def _from_snr(self, key: str, snr: SNR, model: "Model") -> float:
        if self.scenario is None:
            raise ModelError(f"{key} is an SNR, which needs a scenario with truth and region.")
        if self.field.count != 1 and self.scenario.truth.keys() & set(self.field.each):
            # The scenario is of one source, and rival models must share their noise.
            single = {
                n: v
                for n, v in model.parameters.items()
                if n.rpartition("_")[0] not in self.field.each
            }
            return replace(
                model, field=self.field.sources.field, parameters=single
            )._structure.numeric_settings[key]
        if absent := [name for name in self.free if name not in self.scenario.truth]:
            raise ModelError(f"{key} is an SNR, so scenario.truth needs {listed(absent)}.")
        pooled = {} if self.effects is None else {EFFECT: self.effects.pooled}
        constant = {**self.format.defaults, **pooled}
        if others := [n for n in (*self.columns, *self.arrays) if n not in ("x", "y", *constant)]:
            raise ModelError(
                f"{key} is an SNR over an area of x and y, but the model also depends on "
                f"{listed(others)}. Give {key} as a number."
            )
        x, y, weights = area_nodes(self.scenario.region, 48)
        values = {**constant, **self.scenario.truth, "x": x, "y": y}
        names = [*self.free, *self.columns]
        field, chain = self.tensors({name: as_float_tensor(values[name], name) for name in names})
        return level_from_snr(key, snr, field, chain, weights)

    def _placeholders(self) -> dict[str, Tensor]:
        return {name: pt.dvector() for name in self.columns} | {
            key: pt.tensor(dtype="float64", shape=(None, *array.shape[1:]))
            for key, array in self.arrays.items()
        }

    def tensors(self, variables: Mapping[str, Tensor]) -> tuple[Tensor, Chain]:
        """The field and the chain, from a tensor for each free parameter, column and array."""
        fixed = {name: pt.constant(np.float64(value), name) for name, value in self.fixed.items()}
        values = {**fixed, **variables}

        def tensor(key: str, setting: Setting) -> Tensor:
            if isinstance(setting, list):
                return as_float_tensor([tensor(key, entry) for entry in setting], key)
            setting = (
                setting({**self.field.defaults, **values})
                if isinstance(setting, Expression)
                else setting
            )
            return as_float_tensor(variables.get(key, setting), key)

        settings = {k: tensor(k, v) for k, v in self._settings.items() if not isinstance(v, SNR)}
        field = self.field(values).astype("float64")
        if self.effects is not None:
            field = (
                field * values[EFFECT] if self.effects.kind == "gain" else field + values[EFFECT]
            )
        outputs = [field, *settings.values()]
        field, *smooth = with_smooth_roots(outputs, list(variables.values()))
        return field, self.declared_chain.with_settings(dict(zip(settings, smooth, strict=True)))


def _parameter(name: str, value: Any) -> Free | float:
    if name in _RESERVED or not (isinstance(name, str) and name.isidentifier()):
        raise ModelError(f"parameters.{name}: that name cannot be used. Choose another.")
    try:
        if is_number(value) and np.isfinite(value):
            return float(value)
        if not (isinstance(value, Free) or is_distribution(value)):
            raise ModelError(
                f"{value!r:.60} is neither a number (fixed) nor bounds or a prior (free)."
            )
        free = value if isinstance(value, Free) else Free(prior=value)
        check_prior(free)
    except ModelError as error:
        raise ModelError(f"parameters.{name}: {error}") from None
    return free
