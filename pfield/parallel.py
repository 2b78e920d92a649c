"""Work side by side on this machine."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pfield.errors import check_count


def core_count(given: int | None = None, what: str = "workers") -> int:
    if given is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    check_count(what, given, 1, 4096)
    return given


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], workers: int | None
) -> Iterator[Any]:
    """`map`, in order. The compiled loops release the interpreter, so threads run side by side."""
    pool = ThreadPoolExecutor(core_count(workers))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
