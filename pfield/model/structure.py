"""A declaration, checked and with its defaults filled in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pfield.chain.distribution import as_float_tensor
from pfield.chain.likelihood import Chain
from pfield.chain.stage import SNR, Setting, Tensor, is_deferred, is_number
from pfield.errors import ModelError, check_choice, check_count, listed, suggestion
from pfield.model.expression import Expression
from pfield.model.field import FieldDefinition
from pfield.model.parameters import Free, bounds, check_prior, is_distribution
from pfield.model.roots import with_smooth_roots
from pfield.model.scenario import Scenario, area_nodes, level_from_snr
from pfield.model.sensors import AXES, Schema

MAX_PARAMETERS = 500
_RESERVED = ("reading", "sensor", "pi", "chain", "draw")


class Structure:
    """Sorts names into free parameters, fixed ones and columns, and builds tensors from them."""

    def __init__(
        self,
        field: str | Callable[..., Tensor],
        parameters: Mapping[str, Any],
        chain: Chain,
        *,
        position: Sequence[str] | None,
        renamed: Mapping[str, str],
        missing: Sequence[float],
        scenario: Scenario | None,
    ) -> None:
        self.field = FieldDefinition(field)
        self.declared_chain, self.renamed = chain, renamed
        self.missing, self.scenario = missing, scenario
        self.free: dict[str, Free] = {}
        self.fixed: dict[str, float] = {}
        check_count("the number of parameters", len(parameters), 0, MAX_PARAMETERS, ModelError)
        for name, value in parameters.items():
            self._add_parameter(name, value)

        # An array with one entry a sensor travels with the rows, like a column.
        self.arrays: dict[str, np.ndarray] = {}
        self._settings = {key: self._parsed(key, value) for key, value in chain.settings().items()}
        self.columns = self._columns()
        self.schema = Schema(self.columns, renamed, missing, self.arrays)
        self.position = self._position(position)
        self._check_scenario()
        for key in self._settings:
            self._bound_by_range(key)
        for key, setting in self._settings.items():
            if isinstance(setting, SNR):
                self._settings[key] = self._from_snr(key, setting)
        self.numeric_settings = {k: v for k, v in self._settings.items() if is_number(v)}
        self.tensors({name: pt.dscalar() for name in self.free} | self._placeholders())

    def _add_parameter(self, name: str, value: Any) -> None:
        if name in _RESERVED or not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"parameters.{name}: that name cannot be used. Choose another.")
        try:
            if is_number(value) and np.isfinite(value):
                self.fixed[name] = float(value)
            elif isinstance(value, Free) or is_distribution(value):
                self.free[name] = value if isinstance(value, Free) else Free(prior=value)
                check_prior(self.free[name])
            else:
                raise ModelError(
                    f"{value!r:.60} is neither a finite number (fixed) nor bounds or a prior (free)."
                )
        except ModelError as error:
            raise ModelError(f"parameters.{name}: {error}") from None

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

    def _columns(self) -> tuple[str, ...]:
        used = [*self.field.names, *(n for key in self._settings for n in self._names_in(key))]
        declared = [*self.free, *self.fixed]
        columns = [n for n in dict.fromkeys(used) if n not in [*declared, *self.field.defaults]]
        folded = [
            name
            for key, text in self.declared_chain.settings().items()
            if isinstance(text, str)
            for name in Expression(text, key).names
        ]
        for name in declared:
            if name not in used and name not in folded:
                hint = suggestion(name, [n for n in used if n not in declared] or used)
                raise ModelError(f"parameters.{name} is not used by the field or the chain. {hint}")
        for name in columns:
            if name in _RESERVED:
                raise ModelError(f"the field and the chain cannot use the name {name!r}.")
        for key in self._settings:
            estimated = [name for name in self._names_in(key) if name in self.free]
            if estimated and key.startswith("quantizer"):
                raise ModelError(f"{key} cannot be estimated. Fix {listed(estimated)}.")
        for name, own_name in self.renamed.items():
            valid = [*columns, *AXES, "reading", "sensor", "event", "missing"]
            check_choice("key in data:", name, dict.fromkeys(valid), ModelError)
            if not isinstance(own_name, str):
                raise ModelError(f"data.{name} must be the name of a column, not {own_name!r}.")
        return tuple(columns)

    def _position(self, given: Sequence[str] | None) -> dict[str, str]:
        """For each axis, the parameter that places the source along it."""
        declared = [*self.free, *self.fixed]
        if given is None:
            return {axis: f"{axis}c" for axis in AXES if f"{axis}c" in declared}
        if not isinstance(given, list | tuple) or len(given) > len(AXES):
            raise ModelError(f"field.position must list up to three parameters, not {given!r}.")
        for name in given:
            check_choice("parameter in field.position:", name, declared, ModelError)
        return dict(zip(AXES, given, strict=False))

    def _check_scenario(self) -> None:
        if self.scenario is None:
            return
        if not isinstance(self.scenario, Scenario):
            raise ModelError(f"scenario must be a pf.Scenario, not {self.scenario!r:.60}.")
        for name in self.scenario.truth:
            check_choice("name in scenario.truth:", name, [*self.free, *self.fixed], ModelError)

    def _bound_by_range(self, key: str) -> None:
        """Keep a parameter that is itself a setting, such as sigma, within the setting's range."""
        setting = self._settings[key]
        if not isinstance(setting, Expression) or (name := setting.text.strip()) not in self.free:
            return
        valid, (lower, upper) = self.declared_chain.range_of(key), bounds(self.free[name])
        if lower >= valid.upper or upper <= valid.lower:
            raise ModelError(f"parameters.{name} is {key}, which must be {valid.wording}.")
        if lower < valid.lower or upper > valid.upper:
            narrowed = max(lower, valid.lower), min(upper, valid.upper)
            self.free[name] = replace(self.free[name], lower=narrowed[0], upper=narrowed[1])

    def _from_snr(self, key: str, snr: SNR) -> float:
        if self.scenario is None:
            raise ModelError(f"{key} is an SNR, which needs a scenario with truth and region.")
        if absent := [name for name in self.free if name not in self.scenario.truth]:
            raise ModelError(f"{key} is an SNR, so scenario.truth needs {listed(absent)}.")
        if others := [name for name in (*self.columns, *self.arrays) if name not in ("x", "y")]:
            raise ModelError(
                f"{key} is an SNR over an area of x and y, but the model also depends on "
                f"{listed(others)}. Give {key} as a number."
            )
        x, y, weights = area_nodes(self.scenario.region, 48)
        values = {**self.scenario.truth, "x": x, "y": y}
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
        defaults = {name: value for name, value in self.field.defaults.items() if is_number(value)}
        values = {**defaults, **fixed, **variables}

        def tensor(key: str, setting: Setting) -> Tensor:
            if isinstance(setting, list):
                return as_float_tensor([tensor(key, entry) for entry in setting], key)
            setting = setting(values) if isinstance(setting, Expression) else setting
            return as_float_tensor(variables.get(key, setting), key)

        settings = {k: tensor(k, v) for k, v in self._settings.items() if not isinstance(v, SNR)}
        outputs = [self.field(values).astype("float64"), *settings.values()]
        field, *smooth = with_smooth_roots(outputs, list(variables.values()))
        return field, self.declared_chain.with_settings(dict(zip(settings, smooth, strict=True)))
