"""Random effects beside lme4 and glmmTMB, in CPU seconds on one core.

`python -m tests.benchmarks.mixed_models` runs the comparison, which is part of `make bench`.
With the arguments `KIND GROUPS`, it prints the seconds and peak bytes of one fit of that size.
"""

import io
import os
import resource
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import pfield as pf

ROWS_IN_GROUP = 50
LINEAR = "a + b * u + c * v + level"
FREE = {name: pf.Free() for name in "abc"} | {"tau": pf.Free(0), "level": pf.Random("site", "tau")}
TRUTH = {"a": 0.3, "b": 0.5, "c": -0.4, "tau": 0.6}
MODELS = {
    "one-bit": pf.Model(LINEAR, FREE, pf.Gaussian(1), pf.Quantizer.table([0], [0, 1])),
    "Poisson": pf.Model(f"exp({LINEAR})", FREE, pf.Poisson()),
}
FAMILIES = {"one-bit": "binomial('probit')", "Poisson": "poisson()"}
# lme4 gets both of its fast optimisers, and skips its check of the gradient.
IN_R = """
suppressMessages({library(lme4); library(glmmTMB)})
rows <- read.csv(file("stdin")); form <- reading ~ u + v + (1 | site); family <- %s
by_lme4 <- function(optimizer) function() {
  fit <- glmer(form, rows, family, control = glmerControl(optimizer, calc.derivs = FALSE))
  c(fixef(fit), getME(fit, "theta"))
}
by_tmb <- function() {
  fit <- glmmTMB(form, rows, family)
  c(fixef(fit)$cond, exp(getME(fit, "theta")))
}
peers <- list(lme4 = by_lme4("bobyqa"), lme4 = by_lme4("nloptwrap"), glmmTMB = by_tmb)
for (i in seq_along(peers)) {
  estimates <- peers[[i]]()
  seconds <- median(replicate(3, sum(system.time(peers[[i]]())[1:2])))
  cat(names(peers)[i], seconds, estimates, "\\n")
}
"""


def table(kind, groups):
    u, v = np.random.default_rng(0).normal(size=(2, groups * ROWS_IN_GROUP))
    rows = {"u": u, "v": v, "site": np.repeat(np.arange(groups), ROWS_IN_GROUP)}
    return pf.simulate(MODELS[kind], rows, TRUTH, seed=0)


def timed_fit(kind, data):
    began = time.process_time()
    fit = pf.fit(MODELS[kind], data)
    return time.process_time() - began, fit


def has_peers():
    loading = ["Rscript", "-e", "library(lme4); library(glmmTMB)"]
    return shutil.which("Rscript") and not subprocess.run(loading, capture_output=True).returncode


def by_peers(kind, data):
    """The seconds and estimates of each peer, fastest first."""
    done = subprocess.run(
        ["Rscript", "-e", IN_R % FAMILIES[kind]],
        input=data.to_csv(index=False),
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    found = pd.read_csv(io.StringIO(done.stdout), sep=r"\s+", names=["peer", "seconds", *TRUTH])
    return found.sort_values("seconds")


def random_effects():
    for kind in MODELS:
        data = table(kind, 100)
        runs = [timed_fit(kind, data) for _ in range(6)][1:]
        ours, fit = np.median([seconds for seconds, _ in runs]), runs[0][1]
        cells = [f"Random effects, {kind}, 5,000 rows in 100 groups", f"{ours:.2f} s"]
        if has_peers():
            peers = by_peers(kind, data)
            gaps = (peers[list(TRUTH)] - pd.Series(fit.estimates)) / pd.Series(fit.standard_errors)
            assert gaps.abs().max(axis=None) < 0.1, (fit, peers)
            name, seconds = peers.iloc[0][["peer", "seconds"]]
            cells += [f"{name}, {seconds:.2f} s", f"{seconds / ours:.1f} times faster"]
        else:
            cells += ["skipped: R with lme4 and glmmTMB is absent", ""]
        print(f"| {' | '.join(cells)} |", flush=True)


def many_groups():
    for kind in MODELS:
        command = [sys.executable, "-m", __spec__.name, kind, "10000"]
        seconds, memory = map(float, subprocess.check_output(command).split())
        print(f"\n{kind}, 500,000 rows in 10,000 groups: {seconds:.0f} s, {memory / 1e6:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        seconds, fit = timed_fit(sys.argv[1], table(sys.argv[1], int(sys.argv[2])))
        assert all(abs(fit.estimates[n] - TRUTH[n]) < 5 * fit.standard_errors[n] for n in TRUTH)
        print(seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    else:
        random_effects()
        many_groups()
