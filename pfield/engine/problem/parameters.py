"""The table of a model's free parameters, which says what each entry of a parameter vector is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfield.chain.stage import is_number
from pfield.errors import PfieldError


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter to estimate.

    For example, ``peak_2[monday]`` has the `variable` ``peak_2``, the `stem` ``peak`` and the
    `label` ``("monday",)``. Its `per` names the column of days. Its `source` is 1, because sources
    are counted from 0.
    """

    name: str
    variable: str
    label: tuple[str, ...]
    stem: str
    has_flat_prior: bool
    per: str | None = None
    source: int | None = None
    # The two ends of a periodic parameter's range.
    period: tuple[float, float] | None = None
    # Whether it was declared to take a new value in each event, as the time of a gunshot does.
    per_event: bool = False


class ParameterTable:
    """The free parameters, in the order of the parameter vector.

    `positions` has a mapping for each source, from an axis to the name of the free parameter that
    is the source's coordinate on that axis. `declared_positions` also has the coordinates that are
    not one free number: those that are fixed, that have a value for each level of a grouping column
    such as the day, or that are random effects.
    """

    def __init__(self, entries: Sequence[Parameter], positions: Sequence[Mapping[str, str]]):
        self._entries, self.names = list(entries), [entry.name for entry in entries]
        free = [
            {axis: name for axis, name in by_axis.items() if name in self.names}
            for by_axis in positions
        ]
        self.positions = [source for source in free if source]
        self.declared_positions = list(positions)
        self._by_variable: dict[str, list[int]] = {}
        for index, entry in enumerate(entries):
            self._by_variable.setdefault(entry.variable, []).append(index)
        self.has_flat_prior = np.array([entry.has_flat_prior for entry in entries], bool)
        self.is_periodic = np.array([entry.period is not None for entry in entries], bool)
        self.is_per_event = np.array([entry.per_event for entry in entries], bool)
        self.is_per_label = np.array([entry.per is not None for entry in entries], bool)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._entries)

    def indices_of(self, variable: str) -> list[int]:
        """The indices in the parameter vector of a variable's entries; none if it is not free."""
        return self._by_variable.get(variable, [])

    @property
    def common_names(self) -> list[str]:
        """The names of the parameters that have one value for all rows, and not one per group."""
        return [entry.name for entry in self if entry.per is None]

    def flattened(self, values: Any, what: str) -> dict[str, float]:
        """Turn a user's parameter values into one number for each scalar parameter, by name.

        An array, a Series or a mapping is split into its entries, such as ``peak[monday]``. `what`
        is the name of the user's argument, for error messages.
        """
        values = values.to_dict() if isinstance(values, pd.Series) else values
        if not isinstance(values, Mapping):
            raise PfieldError(f"{what} must map names of parameters to values, not {values!r:.60}.")
        flat: dict[str, Any] = {}
        for name, value in values.items():
            value = value.item() if getattr(value, "shape", None) == () else value
            entries = [self.names[i] for i in self.indices_of(name) if self._entries[i].label]
            if isinstance(value, pd.Series) and {f"{name}[{k}]" for k in value.index} <= {*entries}:
                value = value.to_dict()
            if isinstance(value, Mapping):
                flat |= {f"{name}[{label}]": entry for label, entry in value.items()}
            elif entries and np.size(value) in (1, len(entries)):
                flat |= dict(zip(entries, np.resize(value, len(entries)).tolist(), strict=True))
            else:
                flat[name] = value
        for name, value in flat.items():
            if not is_number(value) or not np.isfinite(value):
                raise PfieldError(f"{what}: {name} must be a finite number, not {value!r:.60}.")
        return {name: float(value) for name, value in flat.items()}
