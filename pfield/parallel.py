"""Run work in parallel: in threads, in processes on this machine, or on a Dask cluster."""

import copy
import ctypes
import os
import pickle
import signal
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from threading import Lock, Thread, current_thread, get_ident, main_thread
from typing import Any

from pfield.errors import PfieldError, check_count
from pfield.extras import require

_DEAD_WORKER = "It may have run out of memory: use fewer workers. A study's folder keeps its work."
# How often a waiting thread checks for Ctrl-C, and a worker checks that its parent is alive.
_POLL_SECONDS = 0.2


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
    """Like `map`, using threads. They run in parallel because compiled code releases the GIL."""
    items = list(items)
    if (count := min(core_count(workers), len(items))) <= 1:
        yield from map(function, items)
        return
    pool, task = ThreadPoolExecutor(count), _Interruptible(function)
    # If there is a core for each item, this thread computes the first one itself. That saves the
    # millisecond that it would take to wake it from a wait.
    kept = 1 if len(items) == count else 0
    try:
        futures = deque(pool.submit(task, item) for item in items[kept:])
        yield from map(function, items[:kept])
        while futures:
            # A thread cannot be interrupted in the middle of a wait, so the waits are short.
            if wait([futures[0]], _POLL_SECONDS).done:
                yield futures.popleft().result()
    except (KeyboardInterrupt, GeneratorExit):
        task.interrupt()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class _Interruptible:
    """Wraps a function so that calls in worker threads can be interrupted.

    Python delivers Ctrl-C only to the main thread.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._lock = function, Lock()
        self._running: set[int] = set()
        self._is_interrupted = False

    def __call__(self, item: Any) -> Any:
        with self._lock:
            if self._is_interrupted:
                raise KeyboardInterrupt
            self._running.add(get_ident())
        try:
            return self._function(item)
        finally:
            with self._lock:
                self._running.discard(get_ident())

    def interrupt(self) -> None:
        with self._lock:
            self._is_interrupted = True
            for thread in self._running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
                )


class _UncaughtInterrupt(BaseException):
    """Stands in for KeyboardInterrupt, so that libraries that catch that do not catch this."""


@contextmanager
def never_cut_short() -> Iterator[None]:
    """Make Ctrl-C propagate through PyMC and nutpie, which would catch it and return early."""
    handler, process = signal.getsignal(signal.SIGINT), os.getpid()
    if current_thread() is not main_thread() or not callable(handler):
        yield
        return

    def renamed(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except KeyboardInterrupt:
            if os.getpid() != process:  # a forked worker, which ends quietly by itself
                raise
            raise _UncaughtInterrupt from None

    signal.signal(signal.SIGINT, renamed)
    try:
        yield
    except _UncaughtInterrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, handler)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_LIMIT_LOCK = Lock()
_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    NumPy and SciPy each load their own BLAS, and the idle threads of one take cores from the other.
    The limit applies to the whole process, so it is lifted only when the last of pfield's threads
    leaves this context.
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
    """Wraps a model for sending to workers, so that each unpickles it and builds its graph once."""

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


def _end_with(parent: int) -> None:
    """Exit this process when its parent dies, which on POSIX shows as a change of parent ID."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    if os.name == "posix":
        Thread(target=watch, daemon=True).start()


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    _end_with(parent)


def _run_watched(target: Callable[..., None], *arguments: Any) -> None:
    _end_with(os.getppid())
    target(*arguments)


def ending_with_parent(context: Any) -> Any:
    """A copy of a `multiprocessing` context, whose processes do not outlive this one."""
    watched = copy.copy(context)
    watched.Process = lambda target, args, **options: context.Process(
        target=_run_watched, args=(target, *args), **options
    )
    return watched


def in_processes(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int | None
) -> Generator[tuple[int, Any], None, None]:
    """Apply a function in worker processes. Yield (index, result) as each item finishes."""
    if (count := min(core_count(workers), len(items))) <= 1:
        yield from enumerate(map(function, items))
        return
    # Unlike multiprocessing, loky takes lambdas and needs no `if __name__` guard in a script.
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    quiet = {"PYTHONWARNINGS": "ignore"}
    # Where workers cannot watch their parent, the timeout ends idle ones.
    pool = ProcessPoolExecutor(
        count,
        timeout=30,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env=one_thread | quiet,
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
    """Like `in_processes`, on a Dask cluster. `client` is a client or a scheduler's address.

    If a worker dies, Dask reruns its items. Each result is still yielded only once.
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
