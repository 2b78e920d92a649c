"""Numba's compiler, with a cache on disk that cannot break a run."""

import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache file that is damaged or cannot be written costs a compilation, and no more."""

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
    with suppress(RuntimeError):  # there is no place for the cache
        compiled._cache = _ForgivingCache(function)
    return compiled


def jit_in_place(function: Callable[..., Any]) -> Any:
    """For a function that makes no array, where counting references would take most of the time."""
    return jit(function, _nrt=False)
