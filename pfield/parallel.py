"""Work side by side: in threads, in processes on this machine, or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from threading import Lock
from typing import Any

from pfield.errors import PfieldError, check_count
from pfield.extras import require

_DEAD_WORKER = "It may have run out of memory: use fewer workers. A study's folder keeps its work."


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
    if (count := core_count(workers)) == 1:
        yield from map(function, items)
        return
    # With a core for each item, this thread takes one: waking it afterwards costs a millisecond.
    items, pool = list(items), ThreadPoolExecutor(count)
    own = int(len(items) <= count)
    try:
        others = pool.map(function, items[own:])
        yield from map(function, items[:own])
        yield from others
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_LIMIT_LOCK = Lock()
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS, and their idle threads take the cores from each other.

    The limit is for the whole process, so it ends when the last of pfield's threads leaves.
    """
    with _LIMIT_LOCK:
        _limits.append(None if _limits else _thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


class Shipped:
    """A model on its way to workers. Each unpacks it once, and so derives its graph once."""

    def __init__(self, value: Any) -> None:
        self._value, self._packed = value, b""

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        self._packed = self._packed or cloudpickle.dumps(self._value)
        return {"_value": None, "_packed": self._packed}

    @property
    def value(self) -> Any:
        return _unpacked(self._packed) if self._value is None else self._value


# These bytes come from the user's own process, never from a file.
_unpacked = lru_cache(maxsize=32)(pickle.loads)


def _ignore_interrupts() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends the workers


def in_processes(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int | None
) -> Generator[tuple[int, Any], None, None]:
    """The place and the result of each item, as they finish."""
    if (count := min(core_count(workers), len(items))) <= 1:
        yield from enumerate(map(function, items))
        return
    # Unlike multiprocessing, loky takes lambdas and needs no `if __name__` guard in a script.
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    quiet = {"PYTHONWARNINGS": "ignore"}
    # The timeout ends idle workers whose parent was killed.
    pool = ProcessPoolExecutor(
        count, timeout=30, initializer=_ignore_interrupts, env=one_thread | quiet
    )
    try:
        places = {pool.submit(function, item): place for place, item in enumerate(items)}
        for future in as_completed(places):
            yield places.pop(future), future.result()
    except BrokenExecutor:
        raise PfieldError(f"a worker process died. {_DEAD_WORKER}") from None
    finally:
        pool.shutdown(kill_workers=True)


def on_cluster(
    function: Callable[[Any], Any], items: Sequence[Any], client: Any
) -> Generator[tuple[int, Any], None, None]:
    """As `in_processes`. `client` is a Dask client or a scheduler's address.

    Dask runs the items of a worker that dies again, and each result is given once.
    """
    distributed = require("distributed", "dask", "A cluster")
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(
                    distributed.Client(client, timeout=10, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise PfieldError(f"no Dask scheduler answers at {client}: {error}") from None
        elif not isinstance(client, distributed.Client):
            raise PfieldError(f"client must be a Dask Client or an address, not {client!r:.60}.")
        places = {client.submit(function, item, pure=False): n for n, item in enumerate(items)}
        stack.callback(lambda: client.cancel(list(places)))
        for future in distributed.as_completed(list(places), loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                raise PfieldError(f"one task ended every worker. {_DEAD_WORKER}") from None
            yield places.pop(future), result
