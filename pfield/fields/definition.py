"""How a built-in field is put together from its sources."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

from pfield.chain.stage import Tensor


def plus_background(total: Tensor | None, background: Tensor = 0.0) -> Tensor:
    return background if total is None else total + background


@dataclass(frozen=True)
class BuiltIn:
    """A built-in field, as three functions.

    `source` gives one source's contribution, and the first line of its docstring is shown to users
    as the formula. `add` combines two contributions. `sense` turns the total into the field, and
    receives None if there are no sources. `each` names the parameters that take a separate value
    for each source.
    """

    source: Callable[..., Tensor]
    each: tuple[str, ...]
    sense: Callable[..., Tensor] = plus_background
    add: Callable[[Tensor, Tensor], Tensor] = operator.add
