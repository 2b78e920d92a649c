"""One fit in a process of its own. Prints its seconds and the peak memory in bytes (on Linux)."""

import re
import sys
import time
from pathlib import Path

import pfield as pf
from tests.benchmarks import chains
from tests.support import TRUTH, scattered

if __name__ == "__main__":
    sensors, starts = int(sys.argv[1]), None if sys.argv[-1] == "global" else 1
    if sys.argv[2] in chains.CHAINS:
        model = pf.Model(chains.FIELD, chains.FREE, *chains.CHAINS[sys.argv[2]][0])
    else:
        changes = {"quantizer.levels": int(sys.argv[2]), "quantizer.step": float(sys.argv[3])}
        model = pf.load_model("bell", changes)
    data = pf.simulate(model, scattered(sensors, 0), TRUTH, seed=0)
    pf.fit(model, data[:50], starts=starts)
    began = time.perf_counter()
    fit = pf.fit(model, data, starts=starts)
    seconds = time.perf_counter() - began
    assert abs(fit.estimates["xc"] - 4) < 5 * fit.standard_errors["xc"], fit
    # Not getrusage, whose peak is inherited from the parent process.
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(seconds, 1024 * int(kilobytes))
