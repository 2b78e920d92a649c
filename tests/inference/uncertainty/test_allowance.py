"""The allowance for error in position, where the position is not two plain free parameters."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from pfield.model.declaration.calibration import Calibration

SHARE = 0.2
FREE = {"xc": pf.Free(-50, 50), "yc": pf.Free(-50, 50)}
PLAIN = pf.Model("x * xc + y * yc", FREE, pf.Gaussian(0.1))
PLANE = PLAIN.replace(calibration=Calibration(allowance=SHARE))
CROSS = pd.DataFrame({"x": [3.0, 0, -3, 0], "y": [0.0, 3, 0, -3]})
# The days are out of alphabetical order, and differ in their sensors and in their source.
DAYS = pd.concat(
    [
        (size * CROSS).assign(day=day, reading=size * (xc * CROSS["x"] + 2 * CROSS["y"]))
        for day, size, xc in [("b", 1, 1.0), ("c", 2, 9.0), ("a", 3, -4.0)]
    ],
    ignore_index=True,
)
BY_DAY = pf.Free(-50, 50, per="day")


def added_variances(parameters, data):
    fits = [pf.fit(model.replace(parameters=parameters), data) for model in (PLANE, PLAIN)]
    wide, narrow = (pd.Series(fit.standard_errors) ** 2 for fit in fits)
    return (wide - narrow).to_dict()


@pytest.mark.parametrize("yc", [BY_DAY, FREE["yc"], 2.0])
def test_a_position_for_each_label_has_the_allowance_of_its_rows(yc):
    xc = DAYS["day"].map({"b": 1, "c": 9, "a": -4})
    variances = SHARE**2 * ((DAYS["x"] - xc) ** 2 + (DAYS["y"] - 2) ** 2)
    by_day = variances.groupby(DAYS["day"]).mean()
    expected = {f"xc[{day}]": value for day, value in by_day.items()}
    if yc is BY_DAY:
        expected |= {f"yc[{day}]": value for day, value in by_day.items()}
    elif isinstance(yc, pf.Free):
        expected["yc"] = variances.mean()
    assert added_variances({"xc": BY_DAY, "yc": yc}, DAYS) == pytest.approx(expected, rel=1e-5)


def test_each_event_of_a_batch_has_its_own_allowance_for_each_label():
    model = PLANE.replace(parameters={"xc": BY_DAY})
    events = [DAYS, DAYS[::-1].assign(reading=3 * DAYS["reading"])]
    fits = pf.fit_many(model, pd.concat(rows.assign(event=n) for n, rows in enumerate(events)))
    alone = [pf.fit(model, rows).standard_errors["yc"] for rows in events]
    assert fits["yc_se"].tolist() == pytest.approx(alone)


def test_a_random_position_is_said_to_lack_the_allowance():
    random = {"xc": pf.Random("day", 5), "yc": pf.Random("day", 5, mean="m"), "m": pf.Free(-9, 9)}
    fit = pf.fit(PLANE.replace(parameters=random), DAYS)
    [notice] = [notice for notice in fit.warnings if notice.code == "allowance_not_applied"]
    assert notice.parameters == ("xc", "yc")
    assert "widened" not in str(fit)


def test_the_location_bound_counts_a_coordinate_with_labels():
    model = PLAIN.replace(parameters={"xc": BY_DAY})
    information = (DAYS[["x", "y"]] ** 2).groupby(DAYS["day"]).sum() / 0.1**2
    expected = np.mean(1 / information["x"]) + 1 / information["y"].sum()
    assert pf.fisher(model, DAYS, {"xc": 1, "yc": 2}).location_bound == pytest.approx(expected)


# These readings point to (1, 0), with a standard error of 0.024.
AT_ONE = CROSS.assign(reading=CROSS["x"])


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (pm.Normal.dist(1.05, 0.1), stats.norm(1.05, 0.1)),
        (pm.Normal.dist(0, 0.7), stats.norm(0, 0.7)),
        (pm.Normal.dist(0, 500), stats.norm(0, 500)),
        (pm.Exponential.dist(2), stats.expon(scale=0.5)),
    ],
)
def test_the_allowance_widens_the_likelihood_and_not_the_prior(prior, density):
    model = PLANE.replace(parameters={"xc": prior})
    draws = pf.sample(model, AT_ONE, seed=0, pointwise=False).posterior["xc"].to_numpy()
    grid = np.linspace(-5, 7, 24001)
    weights = density.pdf(grid) * stats.norm.pdf(grid, 1, np.sqrt(SHARE**2 * 10 + 0.1**2 / 18))
    mean = np.average(grid, weights=weights)
    deviation = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert (draws.mean(), draws.std()) == pytest.approx((mean, deviation), abs=0.1 * deviation)


@pytest.mark.parametrize(
    ("mean", "deviation", "map_warns", "sampler_warns"),
    [(1, 5, False, False), (1, 0.1, True, False), (0, 0.1, True, True)],
)
def test_a_narrow_prior_is_warned_of_where_it_matters(mean, deviation, map_warns, sampler_warns):
    model = PLANE.replace(parameters={"xc": pm.Normal.dist(mean, deviation)})
    fit = pf.fit(model, AT_ONE, method="map")
    assert ("prior_within_allowance" in [notice.code for notice in fit.warnings]) == map_warns
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        pf.sample(fit, seed=0, pointwise=False)
    assert any("prior_within_allowance" in str(each.message) for each in issued) == sampler_warns
    assert "prior_within_allowance" not in str(pf.fit(model, AT_ONE))
