"""Optional dependencies."""

from importlib import import_module
from typing import Any

from pfield.errors import PfieldError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an error that says how to install it.

    `extra` is the extra of pfield that provides it, and `purpose` starts the message, as in
    "Reading xlsx".
    """
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise PfieldError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, or with "
            f'`pip install ".[{extra}]"` in pfield\'s folder.'
        ) from None
