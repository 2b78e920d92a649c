"""Decorators that compile a function with Numba, and cache it on disk.

Unlike with Numba's own cache, a damaged or unwritable cache file does not stop the run.
"""

import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache in which a damaged or unwritable file only causes a recompilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if (compiled := super().load_overload(sig, target_context)) is None:
                logging.getLogger("pfield").info(
                    "Compiling. That happens once, and takes some seconds."
                )
            return compiled
        except Exception:  # unpickling can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    compiled: Any = njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # Do without the cache if no directory is writable.
        compiled._cache = _ForgivingCache(function)
    return compiled


def jit_in_place(function: Callable[..., Any]) -> Any:
    """Like `jit`, but faster, for a function that allocates no array.

    It turns off Numba's reference counting of arrays, which is costly.
    """
    return jit(function, _nrt=False)
