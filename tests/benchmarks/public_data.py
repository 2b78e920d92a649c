"""Location errors on the public data sets, beside simple methods: `make real-data`."""

import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd

import pfield as pf
from pfield.inference.calibration.calibrate import as_open
from pfield.inference.calibration.common import learn
from pfield.inference.calibration.known_events import known_events
from pfield.model.model import without_shared_errors
from pfield.parallel import in_processes
from tests.benchmarks.walks import walk_errors
from tests.support import is_warned, public_data

FOLDS = 5
POSITION = ["xc", "yc"]


def load(name):
    data, truth = (pf.read_data(public_data(name) / file) for file in ("readings.csv", "truth.csv"))
    return data, truth.set_index("event")


def row(label, error, *more):
    cells = [f"{value:.3g}" for value in (np.median(error), np.quantile(error, 0.9), error.max())]
    print(f"| {' | '.join([label, *cells, *more, *[''] * (3 - len(more))])} |", flush=True)


def show(label, estimates, truth):
    row(label, np.hypot(*(estimates[POSITION] - truth.loc[estimates.index, POSITION]).to_numpy().T))


def validated(label, model, data, truth, scale=1, **options):
    result = pf.validate(model, data, truth, **options)
    found = result.summary
    shares = f"{found['coverage']:.0%}", f"{found['silent_misses']:.0%}"
    radius = f"{scale * found['median_radius']:.3g}"
    row(label, scale * result.events["error"], shares[0], radius, shares[1])


def centroid(data, weight):
    weighted = data[["x", "y"]].mul(weight, axis=0).groupby(data["event"]).sum()
    return weighted.div(weight.groupby(data["event"]).sum(), axis=0).set_axis(POSITION, axis=1)


def least_squares(model, data, **parameters):
    """The same field with plain Gaussian errors on the readings as they are."""
    dropped = {"alpha": None} if "alpha" in model.free else {}
    plain = without_shared_errors(model).replace(
        noise=pf.Gaussian("sigma"),
        quantizer=None,
        parameters={"sigma": pf.Free(1e-6), **dropped, **parameters},
    )
    return pf.fit_many(plain, data)


def posterior_mean(task):
    model, rows = task
    with warnings.catch_warnings(action="ignore"):
        posterior = pf.sample(
            model, rows, seed=0, sampler="smc", chains=2, cores=1, pointwise=False
        )
    return [float(posterior.posterior[name].mean()) for name in POSITION]


def cross_validated(model, data, truth, **options):
    """For each event, the model calibrated on the folds that it is not in."""
    fold = np.random.default_rng(0).permutation(len(truth)) % FOLDS
    calibrated = [pf.calibrate(model, data, truth[fold != n], **options) for n in range(FOLDS)]
    return {event: calibrated[n] for event, n in zip(truth.index, fold, strict=True)}


def ble_rssi():
    (data, truth), model = load("ble_rssi"), pf.load_model("radio")
    show("Weighted centroid", centroid(data, 10 ** (data["reading"] / 10)), truth)
    show("Least squares", least_squares(model, data), truth)
    validated("`radio`", model, data, truth)
    validated("`radio`, calibrated", model, data, truth, folds=FOLDS)
    models = cross_validated(model, data, truth)
    tasks = [(model, data[data["event"] == event]) for event, model in models.items()]
    means = dict(in_processes(posterior_mean, tasks, None))
    show(
        "The same, posterior mean",
        pd.DataFrame([means[n] for n in range(len(tasks))], list(models), POSITION),
        truth,
    )


def jma_intensity():
    (data, truth), model = load("jma_intensity"), pf.load_model("seismic_intensity")
    show("Weighted centroid", centroid(data, data["reading"] ** 2.0), truth)
    show("Least squares", least_squares(model, data), truth)
    validated("`seismic_intensity`", model, data, truth)
    validated("`seismic_intensity`, calibrated", model, data, truth, folds=FOLDS)


def jma_splits():
    """The calibrated errors over four splits into folds, since one split's median is noisy."""
    (data, truth), model = load("jma_intensity"), pf.load_model("seismic_intensity")
    events, own = known_events(model, data, truth, "event"), ["level", "slope"]
    for label, variant, per_event in [
        ("No shared error", without_shared_errors(model), own),
        ("`seismic_intensity`", model, [*own, "sigma"]),
    ]:
        splits = [[] for _ in range(4)]
        for seed, fits in enumerate(splits):
            for fold in events.folds(FOLDS, seed):
                site = as_open(learn(variant, events.take(~fold), per_event, "auto", 0)[0])
                fits.append(pf.fit_many(site, events.take(fold).frame)[POSITION])
        error = np.array([np.hypot(*(pd.concat(f) - truth[POSITION]).to_numpy().T) for f in splits])
        row(label, error, f"medians {np.median(error, axis=1).round(2)}")


def prairie_grass():
    (data, truth), model = load("prairie_grass"), pf.load_model("gas_plume")
    show("Weighted centroid", centroid(data, data["reading"]), truth)
    show("Least squares", least_squares(model, data), truth)
    validated("`gas_plume`", model, data, truth)
    validated("`gas_plume`, calibrated", model, data, truth, folds=FOLDS)


def irss_radiation():
    (data, truth), model = load("irss_radiation"), pf.load_model("radiation")
    single = truth[truth["sources"] == 1]
    one = data[data["event"].isin(single.index)]
    show("Weighted centroid", centroid(one, one["reading"] ** 2.0), single)
    show("Least squares", least_squares(model, one), single)
    poisson = model.replace(noise=pf.Poisson(), parameters={"alpha": None})
    validated("Plain Poisson", poisson, one, single)
    validated("`radiation`", model, one, single)
    flagged = is_warned(pf.fit_many(poisson, one), "poor_fit")
    print(f"\nPlain Poisson raises poor_fit on {flagged.sum()} of {len(flagged)} events.\n")
    true = truth["sources"].groupby("event").first().rename("true")
    counts = data.groupby("event").size()
    fits = {n: pf.fit_many(model.with_sources(n), data) for n in range(3)}
    bic = pd.DataFrame(
        {n: np.log(counts) * len(model.with_sources(n).free) - 2 * fits[n]["loglik"] for n in fits}
    )
    print(pd.crosstab(true, bic.idxmin(axis=1).rename("chosen by BIC")))


def france_intensity():
    data, truth = load("france_intensity")
    show("Weighted centroid", centroid(data, data["reading"] ** 2.0), truth)
    validated("`macroseismic`", pf.load_model("macroseismic"), data, truth)


def magnet_array():
    (data, truth), model = load("magnet_array"), pf.load_model("magnet")
    validated("`magnet`, across the array, mm", model, data, truth, 1000)
    gaps = (pf.fit_many(model, data) - truth[["xc", "yc", "zc"]])[["xc", "yc", "zc"]]
    row("`magnet`, in three dimensions, mm", 1000 * np.linalg.norm(gaps, axis=1))


def leaks(data, truth, rates):
    """A region is the ellipse of the covariance. A leak must win by three standard errors."""
    model, found = pf.load_model("gas_monitor"), {}
    for event, rows in data.groupby("event"):
        began = time.perf_counter()
        fit = pf.fit(model, rows)
        seconds = time.perf_counter() - began
        ranks = pf.rank_models({n: model.with_sources(n) for n in (0, 1)}, rows)
        gap = pd.Series(fit.estimates)[POSITION] - truth.loc[event, POSITION].astype(float)
        covariance = fit.covariance.loc[POSITION, POSITION].to_numpy()
        is_covered = np.isfinite(covariance).all() and gap @ np.linalg.solve(covariance, gap) < 5.99
        robust = pf.fit(model, rows, start=fit.estimates, starts=1, errors="sandwich")
        lower, upper = robust.intervals().loc[POSITION].to_numpy().T[-2:]
        place = truth.loc[event, POSITION].to_numpy(float)
        found[event] = {
            "seconds": seconds,
            "sandwich": ((lower < place) & (place < upper)).all(),
            "reach": np.sqrt(np.prod(upper - lower)) / 2,
            "error": np.hypot(*gap),
            "covered": is_covered,
            "radius": np.sqrt(5.99 * np.sqrt(abs(np.linalg.det(np.nan_to_num(covariance))))),
            "silent": not is_covered and not fit.warnings,
            "rate": fit.estimates["rate"],
            "gain": ranks.loc[0, "difference"] - 3 * ranks.loc[0, "difference_se"],
            "z": ranks.loc[0, "difference"] / ranks.loc[0, "difference_se"],
        }
        print(event, len(rows), found[event], [w.code for w in fit.warnings], file=sys.stderr)
    table = pd.DataFrame(found).T.astype(float)
    on, off = table[rates[table.index] > 0], table[rates[table.index] == 0]
    shares = on[["covered", "silent"]].mean().map("{:.0%}".format).tolist()
    row("`gas_monitor`", on["error"], shares[0], f"{on['radius'].median():.3g}", shares[1])
    is_near = (on["rate"] / rates[on.index]).between(0.5, 2)
    print(f"\nRates within a factor of two: {is_near.sum()} of {len(on)}.")
    print(f"Sandwich intervals hold both: {on['sandwich'].sum():g}, ± {on['reach'].median():.3g}.")
    print(
        f"Seconds a fit, median and most: {on['seconds'].agg(['median', 'max']).round().tolist()}"
    )
    print(f"Leaks found: {(on['gain'] > 0).sum()} of {len(on)}.")
    print(f"False alarms: {(off['gain'] > 0).sum()} of {len(off)} days with the release off.")


def metec_methane():
    data, truth = load("metec_methane")
    leaks(data, truth, truth["rate_g_h"] / 1000)


def ginninderra_methane():
    data, truth = load("ginninderra_methane")
    leaks(data, truth, truth["rate_g_min"] * 0.06)


def ble_tracks():
    model = pf.calibrate(pf.load_model("radio"), *load("ble_rssi"))
    walks = (pf.read_data(public_data("ble_tracks") / f) for f in ("readings.csv", "truth.csv"))
    for kind, own in walk_errors(model, *walks).groupby("path"):
        row(f"`track`, {kind}", own["error"], f"{own['covered'].mean():.0%}")


SETS = [ble_rssi, ble_tracks, jma_intensity, jma_splits, france_intensity, prairie_grass]
SETS += [metec_methane, ginninderra_methane, irss_radiation, magnet_array]

if __name__ == "__main__":
    logging.getLogger("pfield").setLevel(logging.ERROR)
    for section in SETS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(
                f"\n{section.__name__}\n\n| Method | Median | 90th percentile | Worst | Holds | "
                "Radius | Silent misses |\n|---|---|---|---|---|---|---|"
            )
            section()
