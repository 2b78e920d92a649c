"""The named expressions (``[derived]``) and tables (``[lookups]``) that a model defines."""

import keyword
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pfield.errors import ModelError, listed
from pfield.fields.lookup import Lookup, check_size
from pfield.model.declaration.expression import FUNCTION_NAMES, Expression

# When a field has several sources, its formula is evaluated for each, on a dict of named values.
# This key of that dict holds the index of the current source.
SOURCE = "source number"


def node_key(name: str, source: int) -> str:
    """The dict key for a precomputed value of the derived quantity `name`, for one source.

    If `Derived.computed` finds this key, it uses that value, such as a PyMC variable, and does not
    evaluate the quantity's expression.
    """
    return f"{name} of source {source}"


def checked_lookups(lookups: Any) -> dict[str, Lookup]:
    """Validate a model's ``lookups`` argument, and return a copy of it."""
    if not isinstance(lookups, Mapping | None):
        raise ModelError(f"lookups must map names to pf.Lookup, not {lookups!r:.60}.")
    checked = dict(lookups or {})
    for name, lookup in checked.items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name in FUNCTION_NAMES:
            raise ModelError(f"lookups.{name}: that name cannot be used. Choose another.")
        if not isinstance(lookup, Lookup):
            raise ModelError(f"lookups.{name} must be a pf.Lookup, not {lookup!r:.60}.")
    check_size(list(checked.values()))
    return checked


class Derived:
    """Named expressions. They may refer to each other in any order, but not in a cycle."""

    def __init__(
        self, texts: Mapping[str, str], lookups: Mapping[str, Lookup] | None = None
    ) -> None:
        self.lookups = lookups or {}
        self.expressions = {
            name: self.parse(text, f"derived.{name}") for name, text in texts.items()
        }
        graph = {name: expression.names for name, expression in self.expressions.items()}
        try:
            self._order = [
                name for name in TopologicalSorter(graph).static_order() if name in graph
            ]
        except CycleError as error:
            cycle = listed(dict.fromkeys(error.args[1]))
            raise ModelError(
                f"derived: {cycle} cannot be computed, because the definition is circular."
            ) from None
        # Every name that each expression depends on, directly or through other expressions.
        self._dependencies: dict[str, list[str]] = {}
        for name in self._order:
            self._dependencies[name] = self.with_dependencies(graph[name])

    def parse(self, text: str, key: str) -> Expression:
        """Parse an expression that may call the model's lookups. `key` names it in errors."""
        return Expression(text, key, self.lookups)

    def with_dependencies(self, names: Iterable[str]) -> list[str]:
        """`names`, and every name that they depend on, directly or through other expressions."""
        return list(
            dict.fromkeys(n for name in names for n in (name, *self._dependencies.get(name, ())))
        )

    def inputs_of(self, names: Iterable[str]) -> tuple[str, ...]:
        """The parameters and columns that these names depend on, directly or indirectly."""
        return tuple(name for name in self.with_dependencies(names) if name not in self.expressions)

    def computed(self, names: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """A copy of `values` that also has the derived quantities among `names`."""
        values, wanted = dict(values), set(self.with_dependencies(names))
        for name in filter(wanted.__contains__, self._order):
            key = node_key(name, values.get(SOURCE, 0))
            values[name] = values[key] if key in values else self.expressions[name](values)
        return values
