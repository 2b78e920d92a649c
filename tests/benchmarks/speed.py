"""pfield beside its peers, in one run: `make bench`, or name sections, as in `... batch cli`."""

import logging
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.model.declaration.expression import Expression
from pfield.model.model import without_shared_errors
from pfield.parallel import core_count
from tests.benchmarks import chains, minuit_peer, posteriors, pymc_peer, shared_errors, simulators
from tests.benchmarks.analysis import analysis
from tests.benchmarks.mixed_models import many_groups, random_effects
from tests.benchmarks.scaling import print_table
from tests.support import REFERENCE, TRUTH, basis_weights, scattered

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
        ("`bell`", BELL, 1),
        ("`bell` in Python", in_python, 1),
        ("`bell`, two cores against one", BELL, 2),
    ]:
        pf.fit_many(model, data[:200], start=START, starts=1)
        seconds, fits = timed(
            lambda m=model, w=workers: pf.fit_many(m, data, start=START, starts=1, workers=w), 7
        )
        np.testing.assert_allclose(fits["loglik"], theirs[:, 0], atol=2e-3)
        np.testing.assert_allclose(fits[["peak_se", "xc_se", "yc_se"]], theirs[:, 1:], rtol=0.02)
        row(
            f"`fit_many`, {label}",
            f"{seconds / 4e-3:.0f} µs a fit",
            f"iminuit, {peer / 4e-3:.0f} µs",
            f"{peer / seconds:.1f} times faster",
        )


def other_chains():
    start = np.array(list(START.values()))
    for name, (chain, one_row, prepared, constant) in chains.CHAINS.items():
        model, peer = pf.Model(chains.FIELD, chains.FREE, *chain), chains.peer_of(one_row, prepared)
        data = pf.simulate(model, scattered(100, 0, events=2000), TRUTH, seed=0)
        arrays = chains.as_arrays(data, 2000)

        def by_peer(errors, peer=peer, arrays=arrays):
            return np.array([peer(*one, start, errors) for one in zip(*arrays, strict=True)])

        by_pfield = partial(pf.fit_many, model, data, start=START, starts=1, workers=1)
        runs = [by_pfield, partial(by_peer, True), partial(by_peer, False)]
        fits, theirs = (run() for run in runs[:2])
        loglik = theirs[:, 0] + constant(arrays[2]).sum(axis=1)
        np.testing.assert_allclose(fits["loglik"], loglik, atol=5e-3)
        np.testing.assert_allclose(fits[["peak_se", "xc_se", "yc_se"]], theirs[:, 1:], rtol=0.05)
        seconds = [[timed(run)[0] for run in runs] for _ in range(5)]
        ours, other, bare = np.median(seconds, axis=0) / 2e-3
        peers = f"iminuit, {other:.0f} µs; without errors, {bare:.0f} µs"
        ratios = f"{other / ours:.1f} and {bare / ours:.1f} times faster"
        row(f"`fit_many`, {name}", f"{ours:.0f} µs a fit", peers, ratios)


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
    """A whole default call, against nutpie on a model that was compiled beforehand."""
    import nutpie

    for count in (40, 100):
        data = pf.simulate(BELL, scattered(count, 0), TRUTH, seed=0)
        compiled = nutpie.compile_pymc_model(pymc_peer.by_parts(data))
        options = {"chains": 4, "cores": core_count(), "progress_bar": False, "save_warmup": False}
        runs = [
            lambda seed, d=data: pf.sample(BELL, d, seed),
            lambda seed, c=compiled, o=options: nutpie.sample(c, seed=seed, **o),
        ]
        rates, means = np.empty((7, 2)), []
        for seed, side in np.ndindex(7, 2):
            seconds, posterior = timed(partial(runs[side], seed))
            table = summary(posterior).loc[list(TRUTH)]
            rates[seed, side] = table["ess"].min() / seconds
            means.append(table["mean"])
        np.testing.assert_allclose(np.mean(means[::2], 0), np.mean(means[1::2], 0), atol=0.015)
        ours, peer = np.median(rates, axis=0)
        work, ratio = f"`sample`, {count} sensors", f"{ours / peer:.1f} times as many"
        row(work, f"{ours:,.0f} effective draws a second", f"nutpie, {peer:,.0f}", ratio)


def shared_sampling():
    for cells in posteriors.rows():
        row(*cells)


def vectors():
    model, basis, readings = basis_weights()

    def cost(w):
        edges = (readings + np.array([[0.25], [-0.25]]) - basis @ w) / 0.3
        cell, density = -np.diff(special.ndtr(edges), axis=0)[0], np.exp(-(edges**2) / 2)
        slope = (density[0] - density[1]) / (0.3 * np.sqrt(2 * np.pi) * cell)
        return -np.log(cell).sum(), slope @ basis

    start = np.linalg.lstsq(basis, readings)[0]
    peers = {
        "SciPy by differences": lambda: optimize.minimize(lambda w: cost(w)[0], start),
        "SciPy with a gradient": lambda: optimize.minimize(cost, start, jac=True),
    }
    ours, fit = timed(lambda: pf.fit(model), 9)
    for name, peer in peers.items():
        seconds, best = timed(peer, 9)
        np.testing.assert_allclose(fit.loglik, -best.fun, atol=1e-5)
        times = f"{1000 * ours:.0f} ms", f"{name}, {1000 * seconds:.1f} ms"
        row("Global fit of 20 weights", *times, f"{ours / seconds:.1f} times as long")
    seconds = timed(lambda: pf.identify(model), 5)[0]
    times = f"{1000 * seconds:.0f} ms", f"one fit, {1000 * ours:.0f} ms"
    row("`identify` of them", *times, f"{seconds / ours:.1f} times as long")


def new_formula():
    """Declaring and fitting formulas that neither side has seen, in a running process."""
    data, seconds = pf.read_data(REFERENCE / "bell.csv"), []
    for shape in ("exp(-q / 8)", "1 / (1 + q / 16)**2", "exp(-sqrt(q + 1) / 2)", "1 / cosh(q / 5)"):
        # A constant that no cache has seen.
        text = f"peak * {shape} + {np.random.default_rng().uniform(0, 1e-6)!r} * x"
        text = text.replace("q ", "((x - xc)**2 + (y - yc)**2) ")
        ours, fit = timed(
            lambda t=text: pf.fit(BELL.replace(field=t, parameters={"width": None}), data)
        )
        peer, theirs = timed(lambda t=text: pymc_peer.find_map(data, Expression(t, "field")))
        np.testing.assert_allclose(list(fit.estimates.values()), theirs, atol=5e-3)
        seconds.append((ours, peer))
    ours, peer = np.median(seconds[1:], axis=0)
    times = f"{1000 * ours:.0f} ms", f"`find_MAP`, {peer:.1f} s"
    row("First fit of a new formula", *times, f"{ours / peer:.3f} times as long")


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
        ours, fit = timed(lambda m=model, d=data: pf.fit(m, d, starts=1), 3)
        peer, theirs = timed(lambda k=likelihood, d=data: shared_errors.by_gpboost(k, d), 3)
        gap = np.abs(
            np.subtract([*fit.estimates.values()], theirs) / [*fit.standard_errors.values()]
        )
        assert gap.max() < 1, (fit, theirs)
        work = (
            f"Gaussian process, 300 {label} readings, agreeing to {gap.max():.2f} standard errors"
        )
        row(work, f"{ours:.2f} s", f"GPBoost, {peer:.2f} s", f"{ours / peer:.2f} times as long")


def simulator_fields():
    for cells in simulators.rows():
        row(*cells)


def large_process():
    seconds, memory = map(float, _python("-m", "tests.benchmarks.shared_errors", 50_000).split())
    print(f"\nA Gaussian process on 50,000 rows: {seconds:.0f} s, {memory / 1e6:.0f} MB")


def scaling():
    print_table()


def tracking():
    """At equal error: each filter has the fewest particles that come within 2% of the best."""
    from tests.benchmarks.stone_soup_peer import filtered_path
    from tests.inference.tracking.test_tracking import RADIO, SENSORS, walk

    model, (data, path) = RADIO.replace(quantizer=None), walk(steps=3000)
    arrays = data["reading"].to_numpy().reshape(len(path), -1), SENSORS.to_numpy(float)

    def ours(count):
        return (
            pf.Tracker(model, SENSORS, 0.4, particles=count).update(data)[["xc", "yc"]].to_numpy()
        )

    def fewest(run):
        for count in (100, 200, 400, 800, 1600, 3200):
            if np.linalg.norm(run(count) - path) < 1.02 * least:
                return count
        raise AssertionError("the filters disagree")

    least = np.linalg.norm(ours(10_000) - path)
    runs = [ours, partial(filtered_path, *arrays, 0.4, 2)]
    counts = list(map(fewest, runs))
    calls = [
        *map(partial, runs, counts),
        partial(pf.track, model, data, motion=0.4, particles=counts[0]),
    ]
    own, peer, whole = np.median([[timed(call)[0] for call in calls] for _ in range(5)], axis=0)
    theirs = f"Stone Soup's filter, {counts[1]} particles, {peer:.2f} s"
    for label, seconds in [("`Tracker`", own), ("`track`, with its smoother", whole)]:
        ratio = f"{peer / seconds:.1f} times faster"
        row(f"{label}, 3,000 times", f"{counts[0]} particles, {seconds:.2f} s", theirs, ratio)
    short, long = (
        timed(partial(pf.track, model, walk(steps=n)[0], motion=0.4), 3)[0] for n in (500, 5000)
    )
    row(
        "`track`, ten times the readings",
        f"{long:.1f} s",
        f"{short:.2f} s",
        f"{long / short:.1f} times as long",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(
        f"{platform.machine()}, {core_count()} cores, Python "
        f"{platform.python_version()}, PyMC {pm.__version__}\n"
    )
    print("| Work | pfield | Peer | Ratio |\n|---|---|---|---|")
    for section in (
        batch,
        other_chains,
        global_fit,
        cli,
        sampling,
        shared_sampling,
        vectors,
        new_formula,
        shared,
        random_effects,
        simulator_fields,
        tracking,
        scaling,
        large_process,
        many_groups,
        analysis,
    ):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
