"""A column of labels has the same dimension in every group of `sample`, and in `to_pymc`."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pfield as pf
from pfield.compat import group, groups_of

pytestmark = pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")

LEVELS, SLOPES = {"A": -3.0, "B": 2.0}, {"A": 1.0, "B": -1.0}
PER_MAKE = {"level": pf.Free(-9, 9, per="make"), "slope": pf.Free(-9, 9, per="make")}


def table(**columns):
    rows = pd.DataFrame({"x": np.linspace(0, 3, 12), "make": list("BA") * 6, **columns})
    return rows.assign(reading=rows.make.map(LEVELS) + rows.make.map(SLOPES) * rows.x)


def draws_and_dimensions(model, data, **options):
    """The draws, and each variable's dimension, which must be the same wherever it appears."""
    posterior = pf.sample(model, data, seed=0, draws=100, chains=2, prior=True, **options)
    exported, dimensions = model.to_pymc(data, **options), {}
    for name in ("posterior", "prior", "log_prior"):
        for variable, values in groups_of(posterior)[name].data_vars.items():
            if values.ndim == 3:
                [dimensions[variable]] = exported.named_vars_to_dims[variable]
                assert values.dims[2] == dimensions[variable]
                assert tuple(values[values.dims[2]].values) == exported.coords[values.dims[2]]
    assert len(az.summary(posterior)) > len(dimensions)
    return group(posterior, "posterior"), dimensions


def test_shared_dimensions_pair_the_labels_of_a_column():
    model = pf.Model("level + slope * x", PER_MAKE, pf.Gaussian(0.05), derived={"rise": "3*slope"})
    draws, dimensions = draws_and_dimensions(model, table(), shared_dims=True)
    assert dimensions == {"level": "make", "slope": "make", "rise": "make"}
    at_the_end = (draws["level"] + draws["rise"]).mean(["chain", "draw"])
    assert at_the_end.to_series().to_dict() == pytest.approx({"A": 0, "B": -1}, abs=0.2)


def test_free_parameters_keep_their_released_dimensions_by_default():
    model = pf.Model("level + slope * x", PER_MAKE, pf.Gaussian(0.05))
    draws, dimensions = draws_and_dimensions(model, table())
    assert dimensions == {"level": "level_make", "slope": "slope_make"}
    assert draws["slope"].sel(slope_make="B").mean() == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize(
    ("level", "name", "expected"),
    [
        (pf.Random("make", 3), "slope", "make"),
        (pf.Free(-9, 9, per="make"), "slope", "level_make"),
        (pf.Random("make", 3), "make", "make_label"),
    ],
)
def test_random_effects_share_the_dimension_of_their_column(level, name, expected):
    parameters = {"base": pf.Free(-0.1, 0.1), "level": level, name: pf.Random("make", 3)}
    model = pf.Model(f"base + level + {name} * x", parameters, pf.Gaussian(0.05))
    draws, dimensions = draws_and_dimensions(model, table())
    assert dimensions == {"level": expected, name: expected}
    assert draws[name].sel({expected: "B"}).mean() == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize(("sensors", "expected"), [(12, "sensor"), (6, "sensor_label")])
def test_sensors_with_one_row_each_use_the_dimension_of_the_rows(sensors, expected):
    parameters = {"base": pf.Free(-0.01, 0.01), "offset": pf.Random("sensor", 3)}
    model = pf.Model("base + offset", parameters, pf.Gaussian(0.01))
    numbers = np.resize(np.arange(sensors, 0, -1), 12)
    data = pd.DataFrame({"sensor": numbers, "reading": numbers / 4})
    draws, dimensions = draws_and_dimensions(model, data)
    assert dimensions == {"offset": expected}
    offsets = draws["offset"].mean(["chain", "draw"]).to_series()
    assert offsets.to_numpy() == pytest.approx(offsets.index.astype(int) / 4, abs=0.05)


def test_a_fit_with_more_labels_than_the_table_keeps_each_row_with_its_effect():
    parameters = {"level": PER_MAKE["level"], "slope": pf.Random("make", 1)}
    model = pf.Model("level + slope * x", parameters, pf.Gaussian(0.05))
    only_b = table().query("make == 'B'")
    exported = pf.fit(model, table()).model.to_pymc(only_b, shared_dims=True)
    assert (exported.coords["make"], exported.coords["make_label"]) == (("A", "B"), ("B",))
    fixed = pm.do(exported, {"level": [-3.0, 2.0], "slope_score": [-1.0]})
    assert fixed["field"].eval() == pytest.approx(only_b["reading"].to_numpy())
