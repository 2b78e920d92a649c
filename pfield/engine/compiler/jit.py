"""Numba's compiler, with a cache on disk that cannot break a run."""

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
    with suppress(RuntimeError):  # There is no writable directory for the cache.
        compiled._cache = _ForgivingCache(function)
    return compiled


def jit_in_place(function: Callable[..., Any]) -> Any:
    """`jit` without reference counting, which is costly. The function must allocate no array."""
    return jit(function, _nrt=False)
