"""Ctrl-C and a killed parent end the work, and no call changes the warning filters.

No test measures a time. The work would go on for hours, so a generous limit tells the cases apart.
"""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import pfield as pf
from pfield.inference.posterior.target import Density
from pfield.parallel import in_threads
from tests.support import ROOT

PATIENCE = 120
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. A process in the background would otherwise ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("calls", [30, 600])
@pytest.mark.parametrize("sampler", ["nuts", "nutpie"])
def test_nuts_is_interrupted_and_not_cut_short(bell, readings, monkeypatch, ctrl_c, sampler, calls):
    evaluate, count = Density.__call__, iter(range(10**9))

    def pressing(self, point):
        if next(count) == calls:
            ctrl_c()
        return evaluate(self, point)

    monkeypatch.setattr(Density, "__call__", pressing)
    with pytest.raises(KeyboardInterrupt):
        pf.sample(
            bell, readings, 0, sampler=sampler, draws=10**5, tune=50, cores=1, pointwise=False
        )
    assert next(count) < 10**5  # it did not go on to the other chains


def test_an_interrupt_ends_the_work_in_nested_threads(ctrl_c):
    started, ended = threading.Barrier(5), threading.Semaphore(0)
    deadline = time.monotonic() + PATIENCE

    def endless(_):
        try:
            started.wait(PATIENCE)
            while time.monotonic() < deadline:
                time.sleep(0.01)
        except KeyboardInterrupt:
            ended.release()
            raise

    def press():
        started.wait(PATIENCE)
        ctrl_c()

    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt):
        list(in_threads(lambda _: list(in_threads(endless, range(3), 2)), range(3), 2))
    assert all(ended.acquire(timeout=PATIENCE) for _ in range(4))


PARENT = """
import multiprocessing, os, time
from pfield.parallel import ending_with_parent, in_processes

def work(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(10**5)
"""
WORKERS = {
    "study": "list(in_processes(work, range(4), 2))",
    "nuts": """
context = ending_with_parent(multiprocessing.get_context("fork"))
for _ in range(2):
    context.Process(target=work, args=(0,)).start()
time.sleep(10**5)
""",
}


@pytest.mark.parametrize("kind", WORKERS)
def test_workers_end_with_a_killed_parent(kind):
    command = [sys.executable, "-c", PARENT + WORKERS[kind]]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **options) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        try:
            parent.communicate(timeout=PATIENCE)  # the pipe closes when its last writer has ended
        except subprocess.TimeoutExpired:
            for worker in workers:
                with suppress(ProcessLookupError):
                    os.kill(worker, signal.SIGKILL)
            raise


def test_sampling_never_touches_the_warning_filters(bell, readings, monkeypatch):
    """Even `catch_warnings` is unsafe, since a thread may restore what another has set."""

    def work(seed):
        return pf.rank_models({"bell": bell}, readings, by="loo", seed=seed)

    work(0)  # importing a library may add filters of its own
    callers, enter, before = [], warnings.catch_warnings.__enter__, list(warnings.filters)

    def entering(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", entering)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(4)))
    assert [name for name in callers if name.startswith("pfield")] == []
    assert warnings.filters == before
