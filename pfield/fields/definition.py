"""How a built-in field is put together from its sources."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

from pfield.chain.stage import Tensor


def plus_background(total: Tensor | None, background: Tensor = 0.0) -> Tensor:
    """The sum of the sources plus the background. `total` is None if there are no sources."""
    return background if total is None else total + background


@dataclass(frozen=True)
class BuiltIn:
    """A built-in field, as three functions and the names of each source's parameters.

    `source` gives one source's contribution. Its docstring is shown to users, with the first line
    as the formula. `each` names the parameters that take a separate value for each source.

    `add` combines the contributions of two sources. `sense` turns the total of all sources into the
    field that a sensor measures, and receives None if there are no sources.
    """

    source: Callable[..., Tensor]
    each: tuple[str, ...]
    sense: Callable[..., Tensor] = plus_background
    add: Callable[[Tensor, Tensor], Tensor] = operator.add
