"""Named expressions: the ``[derived]`` of a model file."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pfield.errors import ModelError, listed
from pfield.model.declaration.expression import Expression


class Derived:
    """They may use each other, in any order but a circle."""

    def __init__(self, texts: Mapping[str, str]) -> None:
        self.expressions = {
            name: Expression(text, f"derived.{name}") for name, text in texts.items()
        }
        graph = {name: own.names for name, own in self.expressions.items()}
        try:
            self._order = [
                name for name in TopologicalSorter(graph).static_order() if name in graph
            ]
        except CycleError as error:
            circle = listed(dict.fromkeys(error.args[1]))
            raise ModelError(
                f"derived: {circle} cannot be computed, being defined in a circle."
            ) from None
        # Every name that each one rests on, derived or not.
        self._reach: dict[str, list[str]] = {}
        for name in self._order:
            self._reach[name] = self.reach(graph[name])

    def reach(self, names: Iterable[str]) -> list[str]:
        """These names, and all that they rest on."""
        return list(dict.fromkeys(n for name in names for n in (name, *self._reach.get(name, ()))))

    def needs(self, names: Iterable[str]) -> tuple[str, ...]:
        """The parameters and columns that these names are or rest on."""
        return tuple(name for name in self.reach(names) if name not in self.expressions)

    def computed(self, names: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """The values, with the derived ones among `names`."""
        values, wanted = dict(values), set(self.reach(names))
        for name in filter(wanted.__contains__, self._order):
            values[name] = self.expressions[name](values)
        return values
