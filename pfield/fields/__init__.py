"""Built-in fields. Each is a plain PyTensor function whose arguments are columns and parameters."""

from collections.abc import Callable

from pfield.chain.stage import Tensor
from pfield.fields.bell import gaussian_bell

BUILT_IN: dict[str, Callable[..., Tensor]] = {field.__name__: field for field in [gaussian_bell]}
