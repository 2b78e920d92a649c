import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import (
    ETA,
    LINE,
    SIGMA,
    TRUTH,
    codes,
    mirrored,
    product_of_two,
    scattered,
    warning,
)

OFF_LINE = TRUTH | {"yc": 2}


@pytest.mark.parametrize("seed", range(12))
def test_well_spread_networks_raise_no_alarm(bell, seed):
    grid = np.array([(x, y) for x in (1, 3, 5, 7) for y in (1, 3, 5, 7)]) + np.random.default_rng(
        seed
    ).uniform(-0.7, 0.7, (16, 2))
    sensors = scattered(40, seed) if seed % 2 else pd.DataFrame(grid, columns=["x", "y"])
    model = bell if seed < 8 else bell.replace(parameters={name: pf.Free() for name in TRUTH})
    for verdict in (
        pf.identify(model, sensors, TRUTH),
        pf.identify(model, pf.simulate(model, sensors, TRUTH, seed)),
    ):
        assert verdict.identifiable, verdict
        assert not verdict.warnings


@pytest.mark.parametrize("how", ["readings", "values", "own model", "on the line"])
def test_sensors_on_a_line(bell, how):
    data = pf.simulate(bell, LINE, OFF_LINE, seed=1)
    arguments = {
        "readings": (bell, data),
        "values": (bell, LINE, OFF_LINE),
        "own model": (bell.to_pymc(data),),
        "on the line": (bell, LINE, TRUTH | {"yc": 0}),
    }
    verdict = pf.identify(*arguments[how])
    assert not verdict.identifiable
    assert verdict.status == {"peak": "undetermined", "xc": "determined", "yc": "undetermined"}
    assert verdict.causes == {"peak": "layout", "yc": "layout"}
    assert "off the line" in warning(verdict, "not_identifiable").message


def test_the_combination_is_given_in_the_users_units(bell):
    # d log(peak) = yc / width**2 * d yc keeps the field on the line as it is.
    assert (
        "changing peak by +0.08 and yc by +0.02 "
        in pf.identify(bell, LINE, OFF_LINE).warnings[0].message
    )


def test_moving_one_sensor_cures_it(bell):
    moved = LINE.copy()
    moved.loc[0] = [4.0, 4.5]  # much nearer, it saturates, and a stronger source fits too
    assert pf.identify(bell, moved, OFF_LINE).identifiable


@pytest.mark.parametrize(("unit", "length", "origin"), [(1, 1, 0), (1e-9, 1, 0), (1, 1e3, 5.5e6)])
def test_a_nearly_straight_line_is_weak_in_any_units(bell, unit, length, origin):
    model = bell.replace(
        parameters={"peak": pf.Free(), "xc": pf.Free(), "yc": pf.Free(), "width": 2 * length},
        noise=pf.Gaussian(SIGMA * unit),
        quantizer=pf.Quantizer.uniform(8, unit, unit / 2),
        channel=pf.AWGN(ETA * unit),
    )
    sensors = LINE.assign(y=np.random.default_rng(0).normal(0, 0.02, 9)) * length + origin
    verdict = pf.identify(
        model, sensors, {"peak": 8 * unit, "xc": 4 * length + origin, "yc": 2 * length + origin}
    )
    assert verdict.status == {"peak": "weak", "xc": "determined", "yc": "weak"}
    assert set(verdict.causes.values()) == {"layout"}


@pytest.mark.parametrize("with_readings", [True, False])
def test_a_mirror_that_no_rank_test_sees(bell, with_readings):
    model, data = mirrored(bell)
    assert np.isfinite(pf.fisher(model, data).location_bound)
    verdict = (
        pf.identify(model, data) if with_readings else pf.identify(model, LINE, {"xc": 4, "yc": 2})
    )
    assert not verdict.identifiable
    assert codes(verdict) == ["rival_mode"]
    assert verdict.status == {"xc": "determined", "yc": "mirrored"}


def test_two_sensors(bell, readings):
    verdict = pf.identify(bell, readings[:2])
    assert warning(verdict, "not_identifiable").parameters == tuple(TRUTH)
    assert "3 parameters and only 2 readings" in str(verdict).replace("\n ", "")


@pytest.mark.parametrize("reading", [0.5, 7.5])
def test_one_occupied_cell(bell, readings, reading):
    verdict = pf.identify(bell.replace(channel=None), readings.assign(reading=reading))
    assert verdict.causes == dict.fromkeys(TRUTH, "quantizer")
    assert "every reading is in one cell" in verdict.warnings[0].message


@pytest.mark.parametrize("own", [False, True])
def test_a_product_is_the_fault_of_the_form(bell, readings, own):
    model = product_of_two(bell)
    verdict = pf.identify(model.to_pymc(readings)) if own else pf.identify(model, readings)
    assert verdict.causes == {"a": "form", "b": "form"}
    assert warning(verdict, "not_identifiable").parameters == ("a", "b")


def test_two_faults_are_told_apart(bell):
    verdict = pf.identify(product_of_two(bell), LINE, {"a": 2, "b": 4, "xc": 4, "yc": 2})
    assert verdict.causes == {"a": "form", "b": "form", "yc": "layout"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"quantizer": pf.Quantizer.table([11.0])}, "quantizer"),
        ({"channel": pf.AWGN(40)}, "channel"),
    ],
)
def test_the_stage_that_loses_the_information_is_named(bell, readings, change, cause):
    verdict = pf.identify(bell.replace(**change), readings[["x", "y"]], TRUTH)
    assert verdict.causes == dict.fromkeys(TRUTH, cause)


def test_one_bit_cannot_tell_strength_from_noise(bell, readings):
    model = bell.replace(
        parameters={"s": pf.Free()},
        noise=pf.Gaussian("s"),
        quantizer=pf.Quantizer.table([0]),
        channel=None,
    )
    verdict = pf.identify(model, scattered(400, 0), TRUTH | {"s": 5})
    assert verdict.causes == {"peak": "quantizer", "s": "quantizer"}


def test_no_source_has_no_position(bell, readings):
    verdict = pf.identify(bell, readings[["x", "y"]], TRUTH | {"peak": 0})
    assert verdict.causes == {"xc": "signal", "yc": "signal"}
