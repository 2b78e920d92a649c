"""Location errors on the public data sets, beside simple methods: `make real-data`."""

import logging
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import chi2

import pfield as pf
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.parallel import in_processes
from tests.support import public_data

FOLDS = 5
POSITION = ["xc", "yc"]


def load(name):
    data, truth = (pf.read_data(public_data(name) / file) for file in ("readings.csv", "truth.csv"))
    return data, truth.set_index("event")


def show(label, estimates, truth, covered=None):
    error = np.hypot(*(estimates[POSITION] - truth.loc[estimates.index, POSITION]).to_numpy().T)
    held = "" if covered is None else f"{np.mean(covered):.0%}"
    print(
        f"| {label} | {np.median(error):.3g} | {np.quantile(error, 0.9):.3g} | "
        f"{error.max():.3g} | {held} |",
        flush=True,
    )


def centroid(data, weight):
    weighted = data[["x", "y"]].mul(weight, axis=0).groupby(data["event"]).sum()
    return weighted.div(weight.groupby(data["event"]).sum(), axis=0).set_axis(POSITION, axis=1)


def least_squares(model, data, **parameters):
    """The same field with plain Gaussian errors on the readings as they are."""
    dropped = {"alpha": None} if "alpha" in model.free else {}
    plain = model.replace(
        noise=pf.Gaussian("sigma"),
        quantizer=None,
        parameters={"sigma": pf.Free(1e-6), **dropped, **parameters},
    )
    return pf.fit_many(plain, data)


def by_ml(task):
    """The estimate, and whether the 95% profile region and the sandwich ellipse hold the truth."""
    model, rows, true = task
    fit = pf.fit(model, rows, errors="sandwich")
    problem = fit._problem
    plane = [problem.names.index(name) for name in POSITION]
    search = ProfileLikelihood(Objective(problem), fit._mode_vectors, plane)
    inside = (problem.space.bounds[0][plane] <= true).all() and (
        true <= problem.space.bounds[1][plane]
    ).all()
    at_truth = search.maximize(true[None], search.scattered(2))[1][0]
    gap = true - [fit.estimates[name] for name in POSITION]
    covariance = fit.covariance.loc[POSITION, POSITION].to_numpy()
    in_ellipse = np.isfinite(covariance).all() and gap @ np.linalg.solve(
        covariance, gap
    ) < chi2.ppf(0.95, 2)
    return (
        *(fit.estimates[name] for name in POSITION),
        inside and 2 * (fit.loglik - at_truth) < chi2.ppf(0.95, 2),
        in_ellipse,
    )


def by_posterior(task):
    """The mean, and whether the truth is denser than 5% of the draws: in the 95% HPD region."""
    model, rows, true = task
    with warnings.catch_warnings(action="ignore"):
        posterior = pf.sample(
            model, rows, seed=0, sampler="smc", chains=2, cores=1, pointwise=False
        ).posterior
    draws = np.column_stack([posterior[name].to_numpy().ravel() for name in POSITION])
    problem = pf.fit(model, rows, starts=1)._problem
    assert problem.names == POSITION
    height = Objective(problem).values(np.vstack([true, draws]))
    inside = (problem.space.bounds[0] <= true).all() and (true <= problem.space.bounds[1]).all()
    return *draws.mean(axis=0), inside and height[0] > np.quantile(height[1:], 0.05)


def run(label, method, models, data, truth):
    """`models` gives each event's model."""
    events = list(models)
    tasks = [
        (models[e], data[data["event"] == e], truth.loc[e, POSITION].to_numpy(float))
        for e in events
    ]
    found = dict(in_processes(method, tasks, None))
    results = pd.DataFrame([found[n] for n in range(len(tasks))], events).rename(
        columns=dict(enumerate(POSITION))
    )
    show(label, results, truth, results[2])
    if 3 in results:
        print(f"| ... its sandwich ellipse | | | | {results[3].mean():.0%} |")


def cross_validated(model, data, truth, **options):
    """For each event, the model calibrated on the folds that it is not in."""
    fold = np.random.default_rng(0).permutation(len(truth)) % FOLDS
    calibrated = [pf.calibrate(model, data, truth[fold != n], **options) for n in range(FOLDS)]
    return {event: calibrated[n] for event, n in zip(truth.index, fold, strict=True)}


def ble_rssi():
    (data, truth), model = load("ble_rssi"), pf.load_model("radio")
    show("Weighted centroid", centroid(data, 10 ** (data["reading"] / 10)), truth)
    show("Least squares", least_squares(model, data), truth)
    run("`radio`, ML", by_ml, dict.fromkeys(truth.index, model), data, truth)
    run(
        "`radio`, calibrated, posterior mean",
        by_posterior,
        cross_validated(model, data, truth),
        data,
        truth,
    )


def jma_intensity():
    (data, truth), model = load("jma_intensity"), pf.load_model("seismic_intensity")
    show("Weighted centroid", centroid(data, data["reading"] ** 2.0), truth)
    show("Least squares", least_squares(model, data), truth)
    run("`seismic_intensity`, ML", by_ml, dict.fromkeys(truth.index, model), data, truth)
    models = cross_validated(model, data, truth, per_event=["level", "slope"])
    run("`seismic_intensity`, calibrated, ML", by_ml, models, data, truth)


def prairie_grass():
    (data, truth), model = load("prairie_grass"), pf.load_model("gas_plume")
    show("Weighted centroid", centroid(data, data["reading"]), truth)
    show("Least squares", least_squares(model, data), truth)
    run("`gas_plume`, ML", by_ml, dict.fromkeys(truth.index, model), data, truth)


def irss_radiation():
    (data, truth), model = load("irss_radiation"), pf.load_model("radiation")
    single = truth[truth["sources"] == 1]
    one = data[data["event"].isin(single.index)]
    show("Weighted centroid", centroid(one, one["reading"] ** 2.0), single)
    show("Least squares", least_squares(model, one), single)
    poisson = model.replace(noise=pf.Poisson(), parameters={"alpha": None})
    run("Plain Poisson, ML", by_ml, dict.fromkeys(single.index, poisson), one, single)
    run("`radiation`, ML", by_ml, dict.fromkeys(single.index, model), one, single)
    flagged = pf.fit_many(poisson, one)["warnings"].map(
        lambda found: "poor_fit" in [w.code for w in found]
    )
    print(f"\nPlain Poisson raises poor_fit on {flagged.sum()} of {len(flagged)} events.\n")
    true = truth["sources"].groupby("event").first().rename("true")
    counts = data.groupby("event").size()
    fits = {n: pf.fit_many(model.with_sources(n), data) for n in range(3)}
    bic = pd.DataFrame(
        {n: np.log(counts) * len(model.with_sources(n).free) - 2 * fits[n]["loglik"] for n in fits}
    )
    print(pd.crosstab(true, bic.idxmin(axis=1).rename("chosen by BIC")))


if __name__ == "__main__":
    logging.getLogger("pfield").setLevel(logging.ERROR)
    for section in (ble_rssi, jma_intensity, prairie_grass, irss_radiation):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(
                f"\n{section.__name__}\n\n| Method | Median | 90th percentile | Worst | 95% "
                "region holds it |\n|---|---|---|---|---|"
            )
            section()
