"""One fit in a process of its own. Prints its seconds and the peak memory in bytes (on Linux)."""

import re
import sys
import time
from pathlib import Path

import pfield as pf
from tests.support import scattered

if __name__ == "__main__":
    sensors, levels, step = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
    starts = None if sys.argv[4] == "global" else 1
    model = pf.load_model("bell", {"quantizer.levels": levels, "quantizer.step": step})
    data = pf.simulate(model, scattered(sensors, 0), seed=0)
    pf.fit(model, data[:50], starts=starts)
    began = time.perf_counter()
    fit = pf.fit(model, data, starts=starts)
    seconds = time.perf_counter() - began
    assert abs(fit.estimates["xc"] - 4) < 5 * fit.standard_errors["xc"], fit
    # Not getrusage, whose peak is inherited from the parent process.
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(seconds, 1024 * int(kilobytes))
