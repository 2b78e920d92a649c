"""A whole default `sample` against nutpie on `to_pymc`, for the ready models with shared errors.

Both use one core and are timed in CPU seconds. The peer starts at the estimate, keeps only the
parameters, and is compiled beforehand.
"""

import sys
import time

import numpy as np
import pytest

import pfield as pf
from pfield.inference.posterior.checks import summary
from tests.benchmarks.analysis import typical_event

MODELS = ("seismic_intensity", "macroseismic", "gas_monitor")


def compiled_peer(model, data, fit):
    import nutpie

    graph, starts = model.to_pymc(data), {}
    for name in model.free:
        dims = graph.named_vars_to_dims.get(name)
        entries = [f"{name}[{label}]" for label in graph.coords[dims[0]]] if dims else [name]
        # An estimate on a bound is infinite on the sampler's scale.
        inside = [fit.estimates[entry] + 1e-6 for entry in entries]
        starts[name] = np.array(inside if dims else inside[0])
    return nutpie.compile_pymc_model(
        graph, initial_points=starts, jitter_rvs=set(), var_names=list(model.free)
    )


def rate(run, names):
    """Effective draws a second of the worst parameter, and the summary."""
    began = time.process_time()
    posterior = run()
    seconds, table = time.process_time() - began, summary(posterior).loc[names]
    return table["ess"].min() / seconds, table


def compared(name):
    import nutpie

    model, data = typical_event(name)
    model = model.replace(calibration=None)  # the peer cannot know of it
    fit = pf.fit(model, data)
    names, compiled = list(fit.estimates), compiled_peer(model, data, fit)
    runs = [rate(lambda s=seed: pf.sample(model, data, s, cores=1), names) for seed in range(3)]
    ours, table = sorted(runs, key=lambda run: run[0])[1]
    options = {"chains": 4, "cores": 1, "seed": 0, "progress_bar": False, "save_warmup": False}
    peer, theirs = rate(lambda: nutpie.sample(compiled, **options), names)
    error = table["sd"] * np.sqrt(1 / table["ess"] + 1 / theirs["ess"])
    gap = ((table["mean"] - theirs["mean"]).abs() / error).max()
    assert gap < 5, (table, theirs)
    return (
        f"`sample`, `{name}`, {len(data)} rows, agreeing to {gap:.1f} Monte Carlo errors",
        f"{ours:,.0f} effective draws a second, {table['ess'].min():,.0f} in all",
        f"nutpie, {peer:,.1f} a second, {theirs['ess'].min():,.0f} in all",
        f"{ours / peer:.1f} times as many",
    )


def rows(names=MODELS):
    try:
        yield from map(compared, names)
    except pytest.skip.Exception as absent:
        yield "`sample` with shared errors", str(absent), "", ""


if __name__ == "__main__":
    for cells in rows(sys.argv[1:] or MODELS):
        print(*cells, sep=" | ", flush=True)
