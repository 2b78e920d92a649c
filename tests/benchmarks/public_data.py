"""Location errors on the public data sets, beside simple methods: `make real-data`."""

import logging
import sys
import time
import warnings
from functools import cache

import numpy as np
import pandas as pd

import pfield as pf
from pfield.inference.calibration.calibrate import as_open
from pfield.inference.calibration.common import learn
from pfield.inference.calibration.known_events import known_events
from pfield.model.model import without_shared_errors
from pfield.parallel import in_processes
from tests.benchmarks.carried import POSITION, allowance_of, judged, relative_error, scores_of
from tests.benchmarks.walks import walk_errors
from tests.support import is_warned, public_data

FOLDS = 5
# Theis's drawdown around a well at the origin, in metres and days. The storage is per metre.
THEIS = pf.Model(
    "discharge / (4 * pi * conductivity * thickness)"
    " * exp1((x**2 + y**2) * storage / (4 * conductivity * time))",
    {"conductivity": pf.Free(0.01, 1e4), "storage": pf.Free(1e-8, 1), "sigma": pf.Free(1e-6)},
    pf.Gaussian("sigma"),
)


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


def judged_row(label, events):
    table = pd.DataFrame(list(events))
    covered, silent = (f"{table[name].mean():.0%}" for name in ("covered", "silent"))
    row(label, table["error"], covered, f"{table['radius'].median():.3g}", silent)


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
    validated("`gas_plume`, without its scores", model.replace(calibration=None), data, truth)
    scores_without = scores_of(model, data, truth)
    fits = {
        event: pf.fit(model.replace(calibration=scores_without(event)), rows)
        for event, rows in data.groupby("event")
    }
    judged_row("`gas_plume`", (judged(fit, truth.loc[event]) for event, fit in fits.items()))
    print("\nThe calibration from all:", scores_without().as_table())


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


LEAKS = {"metec_methane": ("rate_g_h", 1e-3), "ginninderra_methane": ("rate_g_min", 0.06)}
METEC_GROUPS = {
    "name": ["4S", "4W", "4T", "5S", "5W"],
    "xc": [-24.7, -25.8, 10.6, 51, 50.2],
    "yc": [16.2, 48.7, 33.4, 48.5, 14.9],
}


@cache
def releases():
    """For the releases at both sites: the set, the rows, the truth, the fit and its seconds."""
    model, found = pf.load_model("gas_monitor").replace(calibration=None), {}
    for name, (column, _) in LEAKS.items():
        data, truth = load(name)
        for event, true in truth[truth[column] > 0].iterrows():
            rows, began = data[data["event"] == event], time.process_time()
            found[event] = name, rows, true, pf.fit(model, rows), time.process_time() - began
    return found


def leak_regions(name):
    """Each release of a set, under the allowance that all the other releases give."""
    errors = pd.Series({e: relative_error(f, r, t) for e, (_, r, t, f, _) in releases().items()})
    print(f"The allowance from all {len(errors)}: {allowance_of(errors).allowance:.3f}.\n")
    found, claims = {}, {}
    for event, (site, rows, true, plain, _) in releases().items():
        if site == name:
            model = pf.load_model("gas_monitor")
            model = model.replace(calibration=allowance_of(errors.drop(event)))
            fit = pf.fit(model, rows, start=plain.estimates, starts=1)
            found[event] = judged(fit, true)
            if "group" in true:
                ranking = pf.rank_sources(fit, METEC_GROUPS)
                claims[event] = true["group"], ranking.index[0], ranking["probability"].iloc[0]
    judged_row("`gas_monitor`", found.values())
    if claims:
        print("\n", pd.DataFrame(claims, ["group", "named", "probability"]).T)


def leaks(name):
    """A leak must win by three standard errors."""
    leak_regions(name)
    (data, truth), model, (column, unit) = load(name), pf.load_model("gas_monitor"), LEAKS[name]
    fits = [(t, fit, seconds) for site, _, t, fit, seconds in releases().values() if site == name]
    ratios = pd.Series([fit.estimates["rate"] / (unit * true[column]) for true, fit, _ in fits])
    print(f"\nRates within a factor of two: {ratios.between(0.5, 2).sum()} of {len(fits)}.")
    seconds = np.quantile([seconds for _, _, seconds in fits], [0.5, 1]).round().tolist()
    print(f"CPU seconds a fit, median and most: {seconds}")
    wins = {}
    for event, rows in data.groupby("event"):
        none = pf.rank_models({n: model.with_sources(n) for n in (0, 1)}, rows).loc[0]
        wins[event] = none["difference"] > 3 * none["difference_se"]
    is_found, is_on = pd.Series(wins), truth[column] > 0
    print(f"Leaks found: {is_found[is_on].sum()} of {is_on.sum()}.")
    print(f"False alarms: {is_found[~is_on].sum()} of {(~is_on).sum()} days with the release off.")


def metec_methane():
    leaks("metec_methane")


def ginninderra_methane():
    leaks("ginninderra_methane")


def collar_bearings():
    """A collar's allowance comes from the collars at other positions."""
    (data, truth), model = load("collar_bearings"), pf.load_model("bearing")
    plain, rows = model.replace(calibration=None), dict(list(data.groupby("event")))
    validated("`bearing`, without its allowance", plain, data, truth)
    errors = pd.Series(
        {e: relative_error(pf.fit(plain, rows[e]), rows[e], true) for e, true in truth.iterrows()}
    )
    found = []
    for event, true in truth.iterrows():
        others = errors[(truth[POSITION] != true[POSITION]).any(axis=1)]
        fit = pf.fit(model.replace(calibration=allowance_of(others)), rows[event])
        found.append(judged(fit, true))
    judged_row("`bearing`", found)
    print(f"\nThe allowance from all: {allowance_of(errors).allowance:.3f}.")


def uwb_ranges():
    (data, truth), model = load("uwb_ranges"), pf.load_model("ranging")
    medians = data.groupby(["event", "sensor"], as_index=False).median()
    free = {"xc": pf.Free(margin=2), "yc": pf.Free(margin=2), "sigma": pf.Free(1e-6)}
    distance = "sqrt((x - xc)**2 + (y - yc)**2 + (z - 1.5)**2)"
    for label, noise in [("Least squares", pf.Gaussian("sigma")), ("t", pf.StudentT("sigma", 3))]:
        simple = pf.Model(distance, free, noise)
        show(f"{label}, on each anchor's median", pf.fit_many(simple, medians), truth)
    validated("`ranging`", model, data, truth)


def gunshots():
    data, truth = load("gunshots")
    data, model = data.assign(reading=data["arrival"]), pf.load_model("arrival_time")
    show("Least squares", least_squares(model, data.drop(columns="z")), truth)
    validated("`arrival_time`", model, data, truth)
    validated("`arrival_time`, calibrated", model, data, truth, folds=FOLDS)


def pumping_tests():
    data, truth = load("pumping_tests")
    for event, rows in data.groupby("event"):
        found, known = pf.fit(THEIS, rows).estimates, truth.loc[event]
        for name in ("conductivity", "storage"):
            print(f"{event}: {name} {found[name]:.6g}; AQTESOLV has {known[name]:.6g}")


def ble_tracks():
    model = pf.calibrate(pf.load_model("radio"), *load("ble_rssi"))
    walks = (pf.read_data(public_data("ble_tracks") / f) for f in ("readings.csv", "truth.csv"))
    for kind, own in walk_errors(model, *walks).groupby("path"):
        row(f"`track`, {kind}", own["error"], f"{own['covered'].mean():.0%}")


SETS = [ble_rssi, ble_tracks, jma_intensity, jma_splits, france_intensity, prairie_grass]
SETS += [metec_methane, ginninderra_methane, irss_radiation, magnet_array]
SETS += [collar_bearings, uwb_ranges, gunshots, pumping_tests]

if __name__ == "__main__":
    logging.getLogger("pfield").setLevel(logging.ERROR)
    for section in SETS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(
                f"\n{section.__name__}\n\n| Method | Median | 90th percentile | Worst | Holds | "
                "Radius | Silent misses |\n|---|---|---|---|---|---|---|"
            )
            section()
