"""Parse the settings of a model's stages: numbers, arrays by sensor, expressions and SNRs.

A stage is the noise, the quantizer, the channel, the truncation, a correlation or a random effect.
A setting is one of its numeric arguments, such as the noise's sigma.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pfield.chain.distribution import as_float_tensor
from pfield.chain.stage import SNR, Range, Setting, Stage, Tensor, is_deferred, is_number
from pfield.errors import ModelError
from pfield.model.declaration.derived import Derived
from pfield.model.declaration.expression import Expression, names_in
from pfield.model.declaration.parameters import Free, bounds


class Settings:
    """The settings of some stages, held in `parsed` under keys such as "noise.sigma".

    An expression that depends on nothing free is reduced to a number.
    """

    def __init__(
        self,
        stages: Mapping[str, Stage],
        free: Iterable[str],
        fixed: Mapping[str, float],
        derived: Derived,
    ) -> None:
        """The keys of `stages`, such as "noise" or "correlation.0", prefix the settings' keys."""
        self._stages, self._free, self._fixed = stages, set(free), fixed
        self._derived = derived
        # Settings with one entry for each sensor. They are carried with the rows, like columns.
        self.arrays: dict[str, np.ndarray] = {}
        declared = {
            f"{prefix}.{name}": value
            for prefix, stage in stages.items()
            for name, value in stage.settings().items()
        }
        self.parsed = {key: self._parse(key, value) for key, value in declared.items()}

    def _range_of(self, key: str) -> Range:
        owner, _, name = key.rpartition(".")
        return self._stages[owner].ranges[name]

    def _parse(self, key: str, setting: Setting) -> Setting:
        """Parse a setting's expressions, and record it in `arrays` if it has an entry per row."""
        stage = self._stages[key.rpartition(".")[0]]
        if isinstance(setting, Variable):
            raise ModelError(f"{key} is a tensor. In a Model, name a parameter: {key} = 'name'.")
        if isinstance(setting, list | tuple):
            if not stage.core_ndim or not all(is_number(v) or isinstance(v, str) for v in setting):
                raise ModelError(f"{key} cannot be {setting!r:.60}. Give a number or expression.")
            return [self._derived.parse(v, key) if isinstance(v, str) else v for v in setting]
        if isinstance(setting, str):
            return self._folded(key, self._derived.parse(setting, key))
        if not is_deferred(setting) and np.ndim(setting) > stage.core_ndim:
            self.arrays[key] = setting
        return setting

    def _folded(self, key: str, expression: Expression) -> Setting:
        """Reduce an expression to a number if possible, and otherwise return it unchanged.

        That is possible if it uses only fixed parameters and the stage's earlier settings.
        """
        stage = self._stages[owner := key.rpartition(".")[0]]
        known: dict[str, Any] = {}
        for name, value in stage.arguments().items():
            if f"{owner}.{name}" == key:
                break
            if isinstance(value, str) and name in stage.ranges:
                value = self._folded(f"{owner}.{name}", self._derived.parse(value, key))
            if is_number(value) and name not in self._free:
                known[name] = value
        known |= self._fixed
        if not known.keys() >= set(self._derived.inputs_of(expression.names)):
            return expression
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # refused below
            value = float(self._value(expression, known))
        if not (valid := self._range_of(key)).holds(value):
            raise ModelError(f"{key} must be {valid.wording}, but {expression.text} is {value:g}.")
        return value

    def names_in(self, key: str) -> list[str]:
        """The parameters and columns that a setting, such as "noise.sigma", depends on.

        A setting that has been reduced to a number depends on none.
        """
        setting = self.parsed[key]
        entries = setting if isinstance(setting, list) else [setting]
        names = (name for e in entries if isinstance(e, Expression) for name in e.names)
        return list(self._derived.inputs_of(names))

    def _value(self, expression: Expression, values: Mapping[str, Any]) -> Any:
        return expression(self._derived.computed(expression.names, values))

    def within_range(self, free: Mapping[str, Free]) -> dict[str, Free]:
        """A copy of the free parameters, with their bounds narrowed to valid values.

        For example, with sigma = "s", the bounds of s are narrowed to positive values. An estimated
        threshold is kept between its fixed neighbours.
        """
        free = dict(free)
        for key, setting in self.parsed.items():
            if not isinstance(setting, Expression) or (name := setting.text.strip()) not in free:
                continue
            valid, (lower, upper) = self._range_of(key), bounds(free[name])
            if lower >= valid.upper or upper <= valid.lower:
                raise ModelError(f"parameters.{name} is {key}, which must be {valid.wording}.")
            narrowed = max(lower, valid.lower, valid.least_estimate), min(upper, valid.upper)
            if narrowed != (lower, upper):
                free[name] = replace(free[name], lower=narrowed[0], upper=narrowed[1])
        for name, (least, most) in self.thresholds().items():
            lower, upper = bounds(free[name])
            if lower >= most or upper <= least:
                raise ModelError(
                    f"parameters.{name} is a threshold between {least:g} and {most:g}, which its "
                    "bounds rule out."
                )
            if lower < least or upper > most:
                free[name] = replace(free[name], lower=max(lower, least), upper=min(upper, most))
        return free

    def thresholds(self) -> dict[str, tuple[float, float]]:
        """Map each estimated quantizer threshold to the nearest fixed ones below and above it.

        The thresholds are in increasing order. A side with no fixed threshold gets an infinite
        limit.
        """
        table = self.parsed.get("quantizer.thresholds")
        if not isinstance(table, list):
            return {}
        # Each entry is a parameter's name or a number.
        entries = [e.text.strip() if isinstance(e, Expression) else e for e in table]
        fixed_values = [
            name if is_number(name) else self._fixed.get(name, np.nan) for name in entries
        ]
        if twice := [name for name in self._free if entries.count(name) > 1]:
            raise ModelError(f"quantizer.thresholds must increase, but has {twice[0]} twice.")
        return {
            name: (np.nanmax([-np.inf, *fixed_values[:n]]), np.nanmin([np.inf, *fixed_values[n:]]))
            for n, name in enumerate(entries)
            if name in self._free
        }

    def tensor(self, key: str, values: Mapping[str, Tensor]) -> Tensor:
        """One setting as a tensor, given a tensor for each name and array."""

        def converted(setting: Setting) -> Tensor:
            if isinstance(setting, list):
                return as_float_tensor([converted(entry) for entry in setting], key)
            value = self._value(setting, values) if isinstance(setting, Expression) else setting
            return as_float_tensor(values.get(key, value), key)

        return converted(self.parsed[key])

    def tensors(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Every setting as a tensor, except an SNR that has not been converted to a number yet."""
        return {k: self.tensor(k, values) for k, v in self.parsed.items() if not isinstance(v, SNR)}


def names_in_stages(stages: Iterable[Stage]) -> list[str]:
    """Every name in the expressions of these stages, fixed parameters included."""
    settings = [setting for stage in stages for setting in stage.settings().values()]
    entries = [e for s in settings for e in (s if isinstance(s, list | tuple) else [s])]
    return [name for e in entries if isinstance(e, str) for name in names_in(e)]
