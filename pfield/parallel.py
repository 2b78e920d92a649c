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

_DEAD_WORKER_ADVICE = (
    "It may have run out of memory: use fewer workers. A study's folder keeps its work."
)
# How often a waiting thread checks for Ctrl-C, and a worker checks that its parent is alive.
_POLL_SECONDS = 0.2


def core_count(given: int | None = None, what: str = "workers") -> int:
    """The number of workers: `given` once it is checked, or else the cores that are available.

    `what` names the argument in an error message.
    """
    if given is not None:
        check_count(what, given, 1, 4096)
        return given
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], workers: int | None
) -> Iterator[Any]:
    """Like `map`, using threads. They run in parallel because compiled code releases the GIL."""
    items = list(items)
    if (count := min(core_count(workers), len(items))) <= 1:
        yield from map(function, items)
        return
    pool, task = ThreadPoolExecutor(count), _Interruptible(function)
    # If there is a core for each item, the calling thread computes the first item itself. That
    # saves the millisecond that it would take to wake up from waiting for another thread.
    done_here = 1 if len(items) == count else 0
    try:
        futures = deque(pool.submit(task, item) for item in items[done_here:])
        yield from map(function, items[:done_here])
        while futures:
            # Ctrl-C may not interrupt a blocking wait, so wait for a short time and then repeat.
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
        """Raise KeyboardInterrupt in every running call of the function, and in later ones."""
        with self._lock:
            self._is_interrupted = True
            for thread in self._running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
                )


class _UncaughtInterrupt(BaseException):
    """Raised in place of KeyboardInterrupt, to get past libraries that would catch that."""


@contextmanager
def propagating_interrupts() -> Iterator[None]:
    """Make Ctrl-C raise KeyboardInterrupt even inside PyMC and nutpie.

    They would otherwise catch it, and return a shortened sample.
    """
    handler, process = signal.getsignal(signal.SIGINT), os.getpid()
    if current_thread() is not main_thread() or not callable(handler):
        yield
        return

    def raise_uncaught(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except KeyboardInterrupt:
            if os.getpid() != process:  # a forked worker, which ends quietly by itself
                raise
            raise _UncaughtInterrupt from None

    signal.signal(signal.SIGINT, raise_uncaught)
    try:
        yield
    except _UncaughtInterrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, handler)


@cache
def _thread_pools() -> Any:
    """A controller for the thread pools of the BLAS libraries of NumPy and SciPy."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_LIMIT_LOCK = Lock()
# One entry for each `one_blas_thread` context that is open. The first entry can restore the
# original number of threads, and the rest are None.
_blas_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    NumPy and SciPy each load their own BLAS, and the idle threads of one take cores from the other.
    The limit applies to the whole process, so it is lifted only when the last of pfield's threads
    leaves this context.
    """
    with _LIMIT_LOCK:
        _blas_limits.append(None if _blas_limits else _thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


class PickledOnce:
    """A model wrapped for sending to worker processes.

    It is pickled only once. A worker caches what it unpickles, and so builds the model's graph only
    once for all its tasks.
    """

    def __init__(self, value: Any) -> None:
        self._value, self._packed = value, b""

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        self._packed = self._packed or cloudpickle.dumps(self._value)
        return {"_value": None, "_packed": self._packed}

    @property
    def value(self) -> Any:
        return _unpacked(self._packed) if self._value is None else self._value


# Unpickling is safe here, because the bytes come from the user's own process and never from a file.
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
    """Set up a worker process to leave Ctrl-C to its parent, and to exit if that parent dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_with(parent)


def _run_watched(target: Callable[..., None], *arguments: Any) -> None:
    """Run `target` in a child process that exits if its parent dies."""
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
    # Outside POSIX, a worker cannot tell that its parent has died. The timeout ends it once it has
    # been idle for 30 seconds.
    pool = ProcessPoolExecutor(
        count,
        timeout=30,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env=one_thread | quiet,
    )
    try:
        indices = {pool.submit(function, item): index for index, item in enumerate(items)}
        for future in as_completed(indices):
            yield indices.pop(future), future.result()
    except BrokenExecutor:
        raise PfieldError(f"a worker process died. {_DEAD_WORKER_ADVICE}") from None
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
        indices = {client.submit(function, item, pure=False): n for n, item in enumerate(items)}
        stack.callback(lambda: client.cancel(list(indices)))
        for future in distributed.as_completed(list(indices), loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                raise PfieldError(f"one task ended every worker. {_DEAD_WORKER_ADVICE}") from None
            yield indices.pop(future), result
