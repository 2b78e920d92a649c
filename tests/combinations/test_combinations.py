"""Every pair of features is either refused by name, or satisfies the identities of any model."""

import itertools
import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pfield as pf
from tests.combinations.covering import covering, pairs_in
from tests.combinations.features import (
    CHANNELS,
    NOISES,
    OPTIONAL,
    QUANTIZERS,
    REFUSED,
    TEMPERATURE,
    Recipe,
)

LATENT = {"group errors", "process", "random effect", "daily effect"}


class Case:
    """A model, readings that it simulated, and their fit."""

    def __init__(self, features, run):
        self.features, self.run = features, run
        self.recipe = recipe = Recipe(features)
        self.model, self.xc, self.yc = recipe.model(), *(n + self.first for n in ("xc", "yc"))
        # A right model is warned of about once in a hundred fits, so one of two must be clean.
        both = pd.concat([recipe.sensors().assign(event=n) for n in (0, 1)], ignore_index=True)
        self.both = recipe.as_reported(pf.simulate(self.model, both, recipe.truth, seed=0))
        for event, rows in self.both.groupby("event"):
            self.event, self.data = event, rows.drop(columns="event")
            self.fit = pf.fit(self.model, self.data, **recipe.options)
            if not self.fit.warnings:
                break
        self.estimates, self.errors = map(pd.Series, (self.fit.estimates, self.fit.standard_errors))
        self.points = self.data.query("sensor in (9, 15, 23)").drop_duplicates("sensor")

    @cached_property
    def first(self):
        return "_1" if "two sources" in self.features else ""

    @cached_property
    def plain_fit(self):
        """Without sandwich errors, which scatter about the model's own by a third."""
        options = self.recipe.options | {"errors": "observed", "start": self.fit.estimates}
        return pf.fit(self.model, self.data, starts=1, **options)

    def assert_same(self, estimates, errors=None):
        gaps = (pd.Series(estimates)[self.errors.index] - self.estimates) / self.errors
        assert (gaps.abs() < 0.03).all(), gaps
        if errors is not None:
            assert pd.Series(errors)[self.errors.index].tolist() == about(
                self.errors.tolist(), 0.03
            )

    def is_refused(self, call, **words_by_feature):
        """Whether the model has a feature that the call cannot take. The refusal must name it."""
        words = [
            w for name, w in words_by_feature.items() if name.replace("_", " ") in self.features
        ]
        if words:
            with pytest.raises(pf.PfieldError, match="|".join(words)):
                call()
        return bool(words)


def about(value, share):
    return pytest.approx(value, rel=share)


def gives_back_the_truth(case):
    assert case.fit.warnings == []
    temperature = TEMPERATURE if "calibration" in case.features else 1
    scores = (case.estimates - pd.Series(case.recipe.truth)) / case.errors * np.sqrt(temperature)
    assert (scores.abs() < 5).all(), scores
    assert stats.kstest(case.fit.residuals, "norm").pvalue > 1e-5


def ignores_order_labels_units_and_origin(case):
    moved = Recipe(case.features, is_moved=True)
    rows = case.data.index % len(table := moved.sensors())
    data = table.iloc[rows].assign(**case.data.filter(regex="reading|bit_").to_dict("list"))
    data = data.assign(sensor=[f"s{97 * n % 101}" for n in data["sensor"]], day=data["day"] + "z")
    if "start" in moved.options:
        moved.options["start"] = {
            n.replace("]", "z]"): v for n, v in moved.options["start"].items()
        }
    fit = pf.fit(moved.model(), data.sample(frac=1, random_state=0), **moved.options)
    assert fit.loglik == pytest.approx(case.fit.loglik, abs=2e-3)
    estimates, errors = {}, {}
    for name, value in fit.estimates.items():
        unit, origin = (moved.unit, moved.origin) if name[:2] in ("xc", "yc") else (1, 0)
        estimates[name.replace("z]", "]")] = value * unit - origin
        errors[name.replace("z]", "]")] = fit.standard_errors[name] * unit
    case.assert_same(estimates, errors)


def is_the_same_from_files_and_in_a_batch(case):
    options = case.recipe.options
    row = pf.fit_many(case.model, case.both, workers=1, **options).loc[case.event]
    case.assert_same(row, {name: row[f"{name}_se"] for name in case.errors.index})
    case.fit.save("fit.json")
    if case.is_refused(lambda: case.model.save("model.toml"), black_box="written in Python"):
        loaded = pf.load_result("fit.json", case.model)
    else:
        case.model.save("model.toml")
        case.data.to_csv("data.csv", index=False)
        flags = [f"--{name}={value}" for name, value in options.items()]
        [record] = case.run("fit", "model.toml", "data.csv", "--json", *flags).records
        case.assert_same(record["estimates"], record["standard_errors"])
        loaded = pf.load_result("fit.json")
    pd.testing.assert_frame_equal(*(pf.predict(fit, case.points) for fit in (loaded, case.fit)))


def has_one_width(case):
    lower, upper = case.fit.intervals(0.95).loc[case.xc, ["lower", "upper"]]
    assert np.diff(pf.profile(case.fit, name=case.xc).interval(0.95)) == about(upper - lower, 0.3)
    position = [case.xc, case.yc]
    determinant = np.linalg.det(case.fit.covariance.loc[position, position])
    ellipse = np.pi * stats.chi2.ppf(0.95, 2) * np.sqrt(determinant)
    assert pf.confidence_region(case.fit, size=21).area() == about(ellipse, 0.5)


def agrees_with_the_posterior(case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not_converged")  # the run is short
        posterior = pf.sample(case.fit, seed=0, draws=250, tune=250, chains=2, cores=1)
        ours, theirs = (pf.predict(result, case.points) for result in (case.plain_fit, posterior))
    draws, error = posterior.posterior[case.xc], case.plain_fit.standard_errors[case.xc]
    assert abs(float(draws.mean()) - case.estimates[case.xc]) < error
    assert float(draws.std()) == about(error, 0.35)
    assert theirs["sd"].tolist() == about(ours["sd"].tolist(), 0.35)


def agrees_with_its_pymc_model(case):
    """A user's own PyMC model is tried as the one that `to_pymc` gives."""
    built = case.model.to_pymc(case.data)
    plain = remove_value_transforms(built)
    point = plain.initial_point()
    for name in {name.partition("[")[0] for name in case.estimates.index}:
        values = case.estimates.filter(regex=rf"^{name}(\[|$)")
        point[name] = values.sort_index().to_numpy().squeeze()
    density = plain.compile_logp([plain["reading"]], mode="FAST_COMPILE")(point)
    # Any shared errors are at zero, which is the model without them.
    without = Recipe(case.features - LATENT).model()
    assert density == pytest.approx(pf.loglik(without, case.data, case.fit.estimates), abs=2e-3)
    if case.features.isdisjoint(LATENT):
        options = {key: v for key, v in case.recipe.options.items() if key != "errors"}
        assert pf.fit(built, **options).loglik == pytest.approx(case.fit.loglik, abs=2e-3)


def has_the_bound_of_its_errors(case):
    temperature = TEMPERATURE if "calibration" in case.features else 1
    bound = pf.fisher(case.fit).standard_errors[case.xc] * np.sqrt(temperature)
    assert bound == about(case.plain_fit.standard_errors[case.xc], 0.3)
    assert pf.identify(case.fit).identifiable


def ranks_the_true_place_first(case):
    xc, yc = (case.recipe.truth[name] for name in (case.xc, case.yc))
    places = pd.DataFrame({"name": ["far", "true"], "xc": [xc + 200, xc], "yc": yc})
    if "latitude and longitude" in case.features:
        places["lon"], places["lat"] = case.recipe.in_degrees(places.pop("xc"), places.pop("yc"))
    if not case.is_refused(lambda: pf.rank_sources(case.fit, None, places), two_sources="source"):
        assert pf.rank_sources(case.fit, None, places).loc["true", "probability"] > 0.99


def is_tracked_where_it_stands(case):
    """Only the first source is unknown, and roughly placed, which keeps the filter quick."""
    truth, position = case.recipe.truth, (case.xc, case.yc)
    known = {name: value for name, value in truth.items() if "[" not in name}
    known |= {name: pf.Free(truth[name] - 60, truth[name] + 30) for name in position}
    data = case.both.rename(columns={"event": "time"})
    end = pf.track(case.model.replace(parameters=known), data, motion=3.0, particles=100).smoothed
    for name in position:
        assert abs(end[name].iloc[-1] - truth[name]) < 5 * end[f"{name}_sd"].iloc[-1]
        assert 0.4 < end[f"{name}_sd"].iloc[-1] / case.plain_fit.standard_errors[name] < 2.5


# Each model is put to one of these, so that every feature meets each of them.
IDENTITIES = {
    each.__name__: each
    for each in (
        ignores_order_labels_units_and_origin,
        is_the_same_from_files_and_in_a_batch,
        has_one_width,
        agrees_with_the_posterior,
        agrees_with_its_pymc_model,
        has_the_bound_of_its_errors,
        ranks_the_true_place_first,
        is_tracked_where_it_stands,
    )
}
REFUSALS = {
    frozenset(dict(parts)): list(dict(parts).values())
    for row in REFUSED
    for parts in itertools.product(*(part.items() for part in row))
}
KINDS = [*map(list, (NOISES, QUANTIZERS, CHANNELS, IDENTITIES)), *([n, None] for n in OPTIONAL)]
# Costs multiply, so slow features are kept apart where they can be. These are rough logarithms.
COSTS = {
    **dict.fromkeys(["agrees_with_the_posterior", "is_tracked_where_it_stands"], 4),
    **dict.fromkeys(["paths", "black box", "has_one_width", "negative binomial", *LATENT], 3),
    **dict.fromkeys(["two sources", "has_the_bound_of_its_errors", "wrapped Gaussian"], 2),
    **dict.fromkeys(["calibration", "estimated thresholds", "truncation", "lookup", "per"], 1),
    **dict.fromkeys(["Poisson", "Student's t", "any distribution"], 1),
    **dict.fromkeys([*CHANNELS][1:], 1),
}
CHOICES = covering(KINDS, REFUSALS, COSTS, budget=7, seed=0)


def label(choice):
    return ", ".join(name for kind in KINDS for name in kind if name in choice)


def test_every_pair_is_tried_or_refused():
    met = set(REFUSALS).union(*map(pairs_in, CHOICES))
    for first, second in itertools.combinations(KINDS, 2):
        assert all({*pair} in met for pair in itertools.product(first, second) if all(pair))


@pytest.mark.parametrize("features", REFUSALS, ids=label)
def test_a_refusal_names_the_features(features):
    plain = [kind[0] for kind in KINDS[:3] if features.isdisjoint(kind)]
    if not features.isdisjoint(CHANNELS):
        plain = ["table" if name in QUANTIZERS else name for name in plain]
    recipe = Recipe(features.union(plain))
    columns = ["bit_1", "bit_2", "bit_3"] if features & {"soft bits", "fading"} else ["reading"]
    table = recipe.sensors().assign(**dict.fromkeys(columns, 11))
    table["reading" if "reading" in columns else "bit_1"] += table["sensor"] % 3
    with pytest.raises(pf.PfieldError) as refusal:
        pf.fit(recipe.model(), recipe.as_reported(table), **recipe.options)
    assert [word for word in REFUSALS[features] if word not in str(refusal.value)] == []


@pytest.mark.parametrize(
    "choice",
    [pytest.param(c, marks=[pytest.mark.slow] if n % 8 else []) for n, c in enumerate(CHOICES)],
    ids=label,
)
def test_the_identities_hold(choice, run):
    case = Case(choice.difference(IDENTITIES), run)
    gives_back_the_truth(case)
    for name in choice.intersection(IDENTITIES):
        IDENTITIES[name](case)
