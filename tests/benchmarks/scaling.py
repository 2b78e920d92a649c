"""Fits of very many sensors, from a given start and by the default global search.

Each case runs in a process of its own, so that its peak memory can be read (on Linux). Name
numbers of sensors to run only those, as in `python -m tests.benchmarks.scaling 1000000`.
"""

import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import pfield as pf
from tests.benchmarks import chains
from tests.support import ETA, SIGMA, TRUTH, scattered

START = {"peak": 9.0, "xc": 3.0, "yc": 3.0}


def through_awgn(levels, step):
    return pf.Gaussian(SIGMA), pf.Quantizer.uniform(levels, step, step / 2), pf.AWGN(ETA)


CHAINS = {"Gaussian": (pf.Gaussian(SIGMA),), "8 levels and AWGN": through_awgn(8, 1)}
CHAINS |= {name: parts[0] for name, parts in chains.CHAINS.items()}
# With the step kept, the further cells do not matter. With the range kept, all of them do.
MANY_LEVELS = {
    f"{levels:,} levels of step {label}": through_awgn(levels, step)
    for levels in (256, 4096)
    for label, step in [("1", 1), (f"1/{levels // 8}", 8 / levels)]
}


def measured(name, sensors):
    """The seconds from a given start and of the global search, and the peak memory in bytes."""
    model = pf.Model(chains.FIELD, chains.FREE, *(CHAINS | MANY_LEVELS)[name])
    data, seconds, fits = pf.simulate(model, scattered(sensors, 0), TRUTH, seed=0), [], []
    pf.fit(model, data[:50])
    for options in ({"start": START, "starts": 1}, {}):
        began = time.process_time()
        fits.append(pf.fit(model, data, **options))
        seconds.append(time.process_time() - began)
    np.testing.assert_allclose(fits[1].loglik, fits[0].loglik, rtol=0, atol=1e-3)
    assert abs(fits[1].estimates["xc"] - 4) < 5 * fits[1].standard_errors["xc"], fits[1]
    # Not getrusage, whose peak is inherited from the parent process.
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return *seconds, 1024 * int(kilobytes)


def print_table(sizes=(10**5, 10**6)):
    print("\n| Sensors | Chain | From a given start | Global search | Ratio | Peak memory |")
    print("|---|---|---|---|---|---|")
    cases = [(name, sensors) for name in CHAINS for sensors in sizes]
    cases += [(name, sensors) for name in MANY_LEVELS for sensors in sizes if sensors <= 10**5]
    for name, sensors in cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            given, searched, memory = process.submit(measured, name, sensors).result()
        times = f"{given:.2f} s | {searched:.2f} s | {searched / given:.1f}"
        print(f"| {sensors:,} | {name} | {times} | {memory / 1e6:.0f} MB |", flush=True)


if __name__ == "__main__":
    print_table([int(size) for size in sys.argv[1:]] or (10**5, 10**6))
