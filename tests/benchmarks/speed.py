"""pfield beside its peers, in one run: `make bench`, or name sections, as in `... batch cli`."""

import logging
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.model.model import without_shared_errors
from pfield.parallel import core_count
from tests.benchmarks import minuit_peer, pymc_peer, shared_errors
from tests.support import REFERENCE, TRUTH, scattered

START = {"peak": 9.0, "xc": 3.0, "yc": 3.0}
BELL = pf.load_model(REFERENCE / "bell.toml")


def timed(function, repeats=1):
    """The median of the seconds taken, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def networks(count):
    return pf.simulate(BELL, scattered(100, 0, events=count), TRUTH, seed=0)


def batch():
    data = networks(4000)
    arrays = [data[name].to_numpy().reshape(4000, 100) for name in ("x", "y", "reading")]
    start = np.array(list(START.values()))
    minuit_peer.fit_network(*(array[0] for array in arrays), start)
    peer, theirs = timed(
        lambda: np.array(
            [minuit_peer.fit_network(*one, start) for one in zip(*arrays, strict=True)]
        ),
        3,
    )
    in_python = BELL.replace(
        field=lambda x, y, peak, xc, yc, width: (
            peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 2 / width**2)
        )
    )
    for label, model, workers in [
        ("", BELL, None),
        (", one core", BELL, 1),
        (", field in Python", in_python, None),
    ]:
        pf.fit_many(model, data[:200], start=START, starts=1)
        seconds, fits = timed(
            lambda m=model, w=workers: pf.fit_many(m, data, start=START, starts=1, workers=w), 7
        )
        np.testing.assert_allclose(fits["loglik"], theirs[:, 0], atol=2e-3)
        np.testing.assert_allclose(fits[["peak_se", "xc_se", "yc_se"]], theirs[:, 1:], rtol=0.02)
        row(
            f"`fit_many`, 4,000 networks, one start{label}",
            f"{seconds / 4e-3:.0f} µs a fit",
            f"iminuit, {peer / 4e-3:.0f} µs",
            f"{peer / seconds:.1f} times faster",
        )


def global_fit():
    data = networks(1000)
    some = [rows for _, rows in data[:1100].groupby("event")]
    pf.fit_many(BELL, some[-1])
    pymc_peer.find_map(some.pop())
    peer, theirs = timed(lambda: [pymc_peer.find_map(rows) for rows in some])
    seconds, fits = timed(lambda: pf.fit_many(BELL, data), 3)
    np.testing.assert_allclose(fits[list(TRUTH)][:10], theirs, atol=2e-3)
    row(
        "Default global fit, in a batch",
        f"{seconds:.2f} ms a network",
        f"`find_MAP`, {100 * peer:.0f} ms",
        f"{100 * peer / seconds:.0f} times faster",
    )


def _python(*arguments, cache=None):
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": f"{cache}/numba"}
    environment = os.environ | (caches if cache else {})
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def cli():
    command = "-m", "pfield", "fit", "bell", REFERENCE / "bell.csv"

    def cold(*arguments):
        with tempfile.TemporaryDirectory() as cache:
            return _python(*arguments, cache=cache)

    _python(*command)
    ours, peer = (timed(lambda a=a: _python(*a), 7)[0] for a in (command, ("-c", "import pymc")))
    row(
        "`pfield fit`, second run",
        f"{ours:.2f} s",
        f"`import pymc`, {peer:.2f} s",
        f"{ours / peer:.2f} times as long",
    )
    ours, peer = (
        timed(lambda a=a: cold(*a), 3)[0] for a in (command, (pymc_peer.__file__, command[-1]))
    )
    row(
        "`pfield fit`, empty cache",
        f"{ours:.1f} s",
        f"PyMC script, {peer:.1f} s",
        f"{ours / peer:.2f} times as long",
    )


def sampling():
    """Whole calls with the same draws and tuning, on a second event, so with warm caches."""
    first, second = (rows for _, rows in networks(2).groupby("event"))
    for sampler, theirs in [("nuts", "pymc"), ("nutpie", "nutpie")]:

        def ours(data, sampler=sampler):
            return pf.sample(BELL, data, seed=0, sampler=sampler, tune=1000, pointwise=False)

        def peer(data, theirs=theirs):
            options = {
                "tune": 1000,
                "chains": 4,
                "cores": core_count(),
                "random_seed": 0,
                "quiet": True,
            }
            return pm.sample(model=pymc_peer.by_hand(data), nuts_sampler=theirs, **options)

        rates, means = [], []
        for run in (ours, peer):
            run(first)
            seconds, posterior = timed(lambda run=run: run(second), 3)
            rates.append(summary(posterior).loc[list(TRUTH), "ess"].min() / seconds)
            means.append(summary(posterior).loc[list(TRUTH), "mean"])
        np.testing.assert_allclose(*means, atol=0.025)
        row(
            f"`sample`, {sampler}",
            f"{rates[0]:.0f} effective draws a second",
            f"PyMC by hand, {rates[1]:.0f}",
            f"{rates[0] / rates[1]:.2f} times as many",
        )


def shared():
    seismic = pf.load_model("seismic_intensity")
    at = {"xc": 90, "yc": 110, "level": 7, "slope": 3, "sigma": 0.4}
    quakes = [pf.simulate(seismic, 25 * scattered(250, seed), at, seed) for seed in range(11)]
    seconds = []
    for model in (seismic, without_shared_errors(seismic)):
        seconds.append(np.median([timed(lambda m=model, q=q: pf.fit(m, q))[0] for q in quakes]))
    ours, plain = (f"{1000 * each:.0f} ms" for each in seconds)
    ratio = f"{seconds[0] / seconds[1]:.1f} times as long"
    row("Correlated global fit, 250 stations", ours, f"independent, {plain}", ratio)

    for likelihood, label in [("bernoulli_probit", "one-bit"), ("poisson", "count")]:
        model, data = shared_errors.case(likelihood, 300)
        pf.fit(model, data[:50], starts=1)
        ours, fit = timed(lambda m=model, d=data: pf.fit(m, d, starts=1))
        peer, theirs = timed(lambda k=likelihood, d=data: shared_errors.by_gpboost(k, d))
        gap = np.abs(
            np.subtract([*fit.estimates.values()], theirs) / [*fit.standard_errors.values()]
        )
        assert gap.max() < 1, (fit, theirs)
        work = (
            f"Gaussian process, 300 {label} readings, agreeing to {gap.max():.2f} standard errors"
        )
        row(work, f"{ours:.2f} s", f"GPBoost, {peer:.2f} s", f"{ours / peer:.2f} times as long")


def large_process():
    seconds, memory = map(float, _python("-m", "tests.benchmarks.shared_errors", 50_000).split())
    print(f"\nA Gaussian process on 50,000 rows: {seconds:.0f} s, {memory / 1e6:.0f} MB")


def scaling():
    print("\n| Sensors | Levels | Step | Search | Time | Peak memory |\n|---|---|---|---|---|---|")
    cases = [(10**n, 8, 1, search) for search in ("one start", "global") for n in (5, 6)]
    # With the step kept, no more cells matter. With the range kept, all of them do.
    cases += [
        (10**5, levels, step, "one start") for levels in (256, 4096) for step in (1, 8 / levels)
    ]
    for sensors, levels, step, search in cases:
        output = _python("-m", "tests.benchmarks.scaling", sensors, levels, step, search)
        seconds, memory = map(float, output.split())
        cells = f"{sensors:,}", f"{levels:,}", f"1/{1 / step:g}".removesuffix("/1"), search
        row(*cells, f"{seconds:.2f} s", f"{memory / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(
        f"{platform.machine()}, {core_count()} cores, Python "
        f"{platform.python_version()}, PyMC {pm.__version__}\n"
    )
    print("| Work | pfield | Peer | Ratio |\n|---|---|---|---|")
    for section in (batch, global_fit, cli, sampling, shared, scaling, large_process):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
