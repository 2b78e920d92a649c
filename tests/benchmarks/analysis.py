"""CPU seconds of each step of an analysis, for every ready model.

Run `python -m tests.benchmarks.analysis [report] [MODEL ...]`. The word `report` adds the time of a
whole report. A model that has public data gets the event with the median number of rows.
"""

import logging
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pfield as pf
from tests.support import public_data

PUBLIC = {
    "radio": "ble_rssi",
    "radiation": "irss_radiation",
    "bearing": "collar_bearings",
    "magnet": "magnet_array",
    "ranging": "uwb_ranges",
    "arrival_time": "gunshots",
    "gas_plume": "prairie_grass",
    "seismic_intensity": "jma_intensity",
    "macroseismic": "france_intensity",
    "gas_monitor": "metec_methane",
}
DIPOLE = {"xc": 4, "yc": 6, "zc": -2, "mx": 1, "my": 2, "mz": -5, "background": 10, "sigma": 0.5}
SIMULATED = {"bell": None, "paper": None, "paper_squared": None, "dipole": DIPOLE}


def typical_event(name):
    model = pf.load_model(name)
    if name in SIMULATED:
        x, y = np.random.default_rng(0).uniform(0, 8, (2, 60))
        return model, pf.simulate(model, {"x": x, "y": y}, SIMULATED[name], seed=0)
    data = pf.read_data(public_data(PUBLIC[name]) / "readings.csv")
    if name == "arrival_time":
        data = data.assign(reading=data["arrival"])
    sizes = data.groupby("event").size().sort_values(kind="stable")
    return model, data[data["event"] == sizes.index[len(sizes) // 2]]


def cpu_seconds(function, *arguments):
    """The CPU time of a call, with that of the processes it ran; and its result."""

    def used():
        return time.process_time() + os.times().children_user + os.times().children_system

    began = used()
    result = function(*arguments)
    return used() - began, result


def analysis(names=(*SIMULATED, *PUBLIC), *, with_report=True):
    print("| Model | Rows | fit | confidence_region | identify | report | Area | Not determined |")
    print("|---" * 8 + "|")
    model, data = typical_event("bell")
    pf.confidence_region(model, data)  # the first calls load the compiled code
    pf.identify(model, data)
    for name in names:
        model, data = typical_event(name)
        pf.fit(model, data)  # reads the model's graph
        fit_time, fit = cpu_seconds(pf.fit, model, data)
        region_time, area = cpu_seconds(lambda fit=fit: pf.confidence_region(fit).area())
        identify_time, verdict = cpu_seconds(pf.identify, fit)
        report = "-"
        if with_report:
            with tempfile.TemporaryDirectory() as folder:
                page = Path(folder) / "report.html"
                report = f"{cpu_seconds(pf.write_report, model, data, page)[0]:.1f}"
        times = [f"{t:.2f} ({t / fit_time:.1f} fits)" for t in (region_time, identify_time)]
        doubtful = [f"{n} {s}" for n, s in verdict.status.items() if s != "determined"]
        cells = [name, len(data), f"{fit_time:.2f}", *times, report, f"{area:.4g}"]
        print("|", *(f"{cell} |" for cell in cells), ", ".join(doubtful) or "-", "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", pf.PfieldWarning)
    chosen = [word for word in sys.argv[1:] if word != "report"]
    analysis(chosen or (*SIMULATED, *PUBLIC), with_report="report" in sys.argv)
