"""A black-box ODE against the calls of `curve_fit`, and lookups against the time of a formula."""

import time
from collections.abc import Iterator

import numpy as np
from scipy import integrate, optimize

import pfield as pf
from tests.benchmarks import chains
from tests.support import TRUTH, scattered


def black_box() -> Iterator[tuple[str, ...]]:
    """Logistic growth. The calls are a mean over 20 sets of readings."""
    calls, times, start = [], np.linspace(0.5, 12, 30), {"rate": 0.5, "limit": 7}

    def growth(t, rate, limit):
        calls.append(rate)
        return integrate.odeint(lambda y, _: rate * y * (1 - y / limit), 0.5, np.r_[0, t])[1:, 0]

    def counted(function, *arguments, **options):
        calls.clear()
        return function(*arguments, **options), len(calls)

    free = {"rate": pf.Free(0, 5), "limit": pf.Free(1, 100), "sigma": pf.Free(0)}
    model, counts = pf.Model(pf.BlackBox(growth), free, pf.Gaussian("sigma")), []
    for seed in range(20):
        data = pf.simulate(model, {"t": times}, {"rate": 0.8, "limit": 10, "sigma": 0.2}, seed)
        (best, _), peer = counted(optimize.curve_fit, growth, times, data["reading"], [0.5, 7])
        fits, ours = zip(
            *(counted(pf.fit, model, data, start=s) for s in (start, None)), strict=True
        )
        for fit in fits:
            np.testing.assert_allclose([fit.estimates[name] for name in start], best, rtol=1e-5)
        counts.append([peer, *ours])
    peer, *ours = np.mean(counts, axis=0)
    for label, count in zip(["from a given start", "global search"], ours, strict=True):
        ratio = f"{count / peer:.1f} times as many"
        yield f"Black-box ODE, {label}", f"{count:.0f} calls", f"`curve_fit`, {peer:.0f}", ratio


def lookups() -> Iterator[tuple[str, ...]]:
    """The same bell as a table of one, two and three axes, in 1,000 fits from a given start."""
    squared, offset, peak = np.linspace(0, 130, 200), np.linspace(-8, 8, 81), np.linspace(0, 20, 9)
    bell = np.exp(-(offset[:, None] ** 2 + offset**2) / 8)
    tables = {
        "peak * table((x - xc)**2 + (y - yc)**2)": pf.Lookup([squared], np.exp(-squared / 8)),
        "peak * table(x - xc, y - yc)": pf.Lookup([offset] * 2, bell),
        "table(x - xc, y - yc, peak)": pf.Lookup([offset, offset, peak], bell[..., None] * peak),
    }
    formula = pf.Model(chains.FIELD, chains.FREE, pf.Gaussian(0.6))
    data = pf.simulate(formula, scattered(100, 0, events=1000), TRUTH, seed=0)

    def timed(model):
        seconds = []
        for _ in range(5):
            began = time.process_time()
            fits = pf.fit_many(
                model, data, start={"peak": 9, "xc": 3, "yc": 3}, starts=1, workers=1
            )
            seconds.append(time.process_time() - began)
        return 1000 * np.median(seconds), fits[list(TRUTH)]

    for field, table in tables.items():
        peer, expected = timed(formula)
        ours, found = timed(formula.replace(field=f"0.5 + {field}", lookups={"table": table}))
        np.testing.assert_allclose(found, expected, atol=1e-3)
        times = f"{ours:.0f} µs a fit", f"the formula, {peer:.0f} µs"
        yield f"`Lookup` in {len(table.axes)}-D", *times, f"{ours / peer:.1f} times as long"


def rows() -> Iterator[tuple[str, ...]]:
    yield from black_box()
    yield from lookups()


if __name__ == "__main__":
    for cells in rows():
        print(f"| {' | '.join(cells)} |", flush=True)
