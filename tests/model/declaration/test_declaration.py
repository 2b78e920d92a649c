import math
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from pfield.evaluate import graph_function
from pfield.model.model import resolved
from tests.support import TRUTH, bell_field, level_model, scattered, scipy_loglik


@pytest.mark.parametrize(
    ("name", "sigma", "eta"),
    [("paper", 0.6274, 0.749), ("paper_squared", 3.566, 3.624), ("bell", 0.6274, 0.6338)],
)
def test_the_papers_snr_gives_its_noise_levels(name, sigma, eta):
    settings = resolved(pf.load_model(name)).numeric_settings
    assert (settings["noise.sigma"], settings["channel.eta"]) == pytest.approx(
        (sigma, eta), rel=2e-4
    )


def test_snr_against_the_closed_form():
    power = 64 * (2 * np.sqrt(np.pi) * math.erf(2)) ** 2 / 64
    model = pf.load_model("bell", {"noise.sigma.snr_db": 20, "quantizer.levels": 32})
    settings = resolved(model).numeric_settings
    assert settings["noise.sigma"] == pytest.approx(np.sqrt(power / 100), rel=1e-10)
    assert (settings["quantizer.step"], settings["quantizer.first"]) == (0.25, 0.125)


def test_printing_shows_the_chain_priors_bounds_and_defaults():
    def ramp(x, slope, xc, offset=1.5):
        return offset + slope * (x - xc)

    model = pf.Model(
        ramp, {"slope": pm.HalfNormal.dist(10), "xc": pf.Free(), "s": pf.Free()}, pf.Gaussian("s")
    )
    lines = [" ".join(line.split()) for line in str(model).splitlines()]
    assert "quantizer none" in lines
    assert "channel ideal" in lines
    assert "slope 0 to inf HalfNormal(0, 10) from the data" in lines
    assert "s 0 to inf flat (improper) from the data" in lines
    assert "offset fixed at 1.5 (the field's default)" in lines
    assert "the sensors' extent" in str(model)


def test_to_pymc_is_an_ordinary_model(bell, readings):
    shared = pm.Normal.dist(4, 2)
    priors = {"peak": pf.Free(lower=1), "xc": shared, "yc": pf.Free(0, 8, prior=shared)}
    with pm.Model() as outer:
        built = bell.replace(parameters=priors).to_pymc(readings)
    assert not outer.named_vars
    assert [rv.name for rv in built.free_RVs] == list(TRUTH)
    assert built.named_vars_to_dims["reading"] == ("sensor",)
    [logp] = graph_function(built.value_vars, [built.logp(jacobian=False)])(np.log(7.0), 4.0, 0.0)
    prior = stats.norm.logpdf(4, 4, 2) + stats.truncnorm.logpdf(4, -2, 2, 4, 2)
    assert logp == pytest.approx(
        prior + scipy_loglik(bell_field(readings, **TRUTH), readings["reading"]).sum()
    )


def test_simulate_keeps_the_table_and_follows_its_seed(bell):
    sensors = scattered(5, 0).assign(note="kept").set_axis(list("abcde"))
    first = pf.simulate(bell, sensors, TRUTH, seed=1)
    assert first.drop(columns="reading").equals(sensors)
    assert first.equals(pf.simulate(bell, sensors, TRUTH, seed=1))
    assert not first.equals(pf.simulate(bell, sensors, TRUTH, seed=2))


def test_values_can_override_a_fixed_parameter(bell, readings):
    expected = pf.loglik(bell.replace(parameters={"width": 3}), readings, TRUTH)
    assert (
        pf.loglik(bell, readings, TRUTH | {"width": 3})
        == expected
        != pf.loglik(bell, readings, TRUTH)
    )


def test_own_column_names_and_position(bell, readings, bell_fit):
    model = bell.replace(
        field="peak * exp(-((x - east)**2 + (y - north)**2) / 8)",
        parameters={"xc": None, "yc": None, "width": None, "east": pf.Free(), "north": pf.Free()},
        position=["east", "north"],
        data=pf.DataFormat({"reading": "RSSI", "x": "X (m)"}),
    )
    data = readings.rename(columns={"reading": "RSSI", "x": "X (m)"})
    assert pf.fisher(model, data).location_bound == pytest.approx(
        pf.fisher(bell_fit).location_bound
    )
    assert list(pf.simulate(model, data, {"peak": 8, "east": 1, "north": 1})) == list(data)


def test_thresholds_from_columns():
    data = {"reading": [0, 1, 1], "dither": [1.0, -0.5, 0.2]}
    model = level_model(pf.Gaussian(2), pf.Quantizer.table(["dither"]))
    expected = stats.norm.logcdf([0.5, 0.25, -0.1]).sum()
    assert pf.loglik(model, data, {"level": 0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"parameters": {"peak": None, "peek": 1}},
            "parameters.peek is not used.*Did you mean 'peak'",
        ),
        ({"parameters": {"peak": "high"}}, "parameters.peak: 'high' is neither"),
        ({"parameters": {"peak": pm.Poisson.dist(3)}}, "continuous distribution of one number"),
        ({"parameters": {"peak": pm.Normal.dist(0, -1)}}, "the prior needs sigma > 0"),
        ({"field": lambda x, y, peak, xc, yc, width: math.exp(x)}, "pt.exp for math.exp"),
        ({"field": lambda *values: 0}, "must name every argument"),
        ({"noise": pf.Gaussian(pf.SNR(10))}, "needs a scenario"),
        ({"noise": pf.Gaussian("-width")}, "noise.sigma must be positive"),
        ({"quantizer": pf.Quantizer.round("peak")}, "quantizer.step cannot be estimated"),
        ({"position": ["xc", "ycc"]}, "Did you mean 'yc'"),
        ({"data": pf.DataFormat({"readng": "z"})}, "Did you mean 'reading'"),
        ({"nosie": None}, "Did you mean 'noise'"),
    ],
)
def test_bad_declarations_are_refused(bell, changes, message):
    with pytest.raises(pf.PfieldError, match=message):
        bell.replace(**changes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="y"), "no column 'y'"),
        (lambda t: t.rename(columns={"reading": "readings"}), "Did you mean 'readings'"),
        (lambda t: t.assign(x=t["x"].where(t.index != 4)), "row 4, column 'x': the value is empty"),
        (lambda t: t.assign(reading=np.inf), "row 0, column 'reading': the value is infinite"),
        (
            lambda t: t.assign(reading=["1"] * 39 + ["high"]),
            "row 39, column 'reading': 'high' is not a number",
        ),
        (lambda t: t.assign(reading=np.nan), "every reading is missing"),
        (lambda t: t[:0], "no rows"),
        (lambda t: {"x": [1, 2], "y": [1], "reading": [1]}, "one length"),
        (lambda t: "readings.csv", "Use pf.read_data"),
        (lambda t: None, "needs a table"),
    ],
)
def test_bad_tables_are_refused(bell, readings, spoil, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(bell, spoil(readings))


def test_a_bad_setting_in_a_column_names_its_row():
    with pytest.raises(pf.PfieldError, match=r"row 1: noise\.sigma must be positive"):
        pf.fit(level_model(pf.Gaussian("s")), {"reading": [1, 2], "s": [1, -1]})


UNTOUCHED = """
import logging, warnings, matplotlib, numpy, pandas, pymc, pytensor, arviz, numba, scipy.special
def state():
    flags = [str(getattr(pytensor.config, n)) for n in ("mode", "floatX", "linker", "cxx")]
    filters = list(warnings.filters)
    return flags, numpy.geterr(), dict(matplotlib.rcParams), filters, logging.root.level
before = state()
import pfield
[getattr(pfield, name) for name in pfield.__all__]
assert state() == before
"""


def test_importing_changes_no_global_setting():
    run = subprocess.run([sys.executable, "-c", UNTOUCHED], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
