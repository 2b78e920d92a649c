"""How a built-in field is put together from its sources."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

from pfield.chain.stage import Tensor


def plus_background(total: Tensor | None, background: Tensor = 0.0) -> Tensor:
    return background if total is None else total + background


@dataclass(frozen=True)
class BuiltIn:
    """`source` gives what one source sends, `add` joins two, and `sense` turns that into a field.

    The first line of the docstring of `source` is the formula. `sense` gets None where there is no
    source. `each` names the parameters that every source has for itself.
    """

    source: Callable[..., Tensor]
    each: tuple[str, ...]
    sense: Callable[..., Tensor] = plus_background
    add: Callable[[Tensor, Tensor], Tensor] = operator.add
