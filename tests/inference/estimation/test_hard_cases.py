"""Small inputs on which fitting tools go wrong in silence."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import pfield as pf
from pfield.evaluate import graph_function
from tests.support import (
    ETA,
    LINE,
    SIGMA,
    TRUTH,
    codes,
    level_model,
    mirrored,
    product_of_two,
    scattered,
    warning,
)


def test_no_bounds_and_a_start_far_away(bell, readings, bell_fit):
    model = bell.replace(parameters={"xc": pf.Free(), "yc": pf.Free()})
    start = {"peak": 8, "xc": 40, "yc": 40}
    found = pf.fit(model, readings, start=start)
    assert found.estimates == pytest.approx(bell_fit.estimates)
    low, high = found.search_region["xc"]
    assert -5 < low < readings["x"].min() < readings["x"].max() < high < 13
    for algorithm in ("accelerated", "em", "paper"):
        lost = pf.fit(model, readings, algorithm=algorithm, start=start, starts=1)
        assert {"not_converged", "not_identifiable"} & set(codes(lost))
        assert np.isnan(list(lost.standard_errors.values())).all()


@pytest.mark.parametrize("bounded", [True, False])
def test_a_far_origin(bell, readings, bell_fit, bounded):
    shift = {"peak": 0, "xc": 500_000, "yc": 5_500_000}
    bounds = {n: pf.Free(shift[n], shift[n] + 8) if bounded else pf.Free() for n in ("xc", "yc")}
    moved = readings.assign(x=readings["x"] + shift["xc"], y=readings["y"] + shift["yc"])
    fit = pf.fit(bell.replace(parameters=bounds), moved)
    back = {name: value - shift[name] for name, value in fit.estimates.items()}
    assert back == pytest.approx(bell_fit.estimates, abs=1e-6)
    assert fit.standard_errors == pytest.approx(bell_fit.standard_errors, rel=1e-5)
    assert not fit.warnings
    assert "500003.99" in str(fit)
    assert "5500004.00" in str(fit)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("bounded", [True, False])
def test_other_units_of_reading(bell, readings, bell_fit, unit, bounded):
    model = bell.replace(
        parameters={"peak": pf.Free(0, 20 * unit) if bounded else pf.Free()},
        noise=pf.Gaussian(SIGMA * unit),
        quantizer=pf.Quantizer.uniform(8, unit, unit / 2),
        channel=pf.AWGN(ETA * unit),
    )
    fit = pf.fit(model, readings.assign(reading=readings["reading"] * unit))
    for found, expected in [
        (fit.estimates, bell_fit.estimates),
        (fit.standard_errors, bell_fit.standard_errors),
    ]:
        assert found | {"peak": found["peak"] / unit} == pytest.approx(expected, rel=1e-5)
    assert not fit.warnings


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_other_units_of_length_with_nothing_bounded(bell, readings, unit):
    model = bell.replace(parameters={name: pf.Free() for name in TRUTH} | {"width": pf.Free(0)})
    plain = pf.fit(model, readings)
    fit = pf.fit(model, readings.assign(x=readings["x"] * unit, y=readings["y"] * unit))
    assert fit.estimates["width"] / unit == pytest.approx(plain.estimates["width"], rel=1e-6)
    assert not fit.warnings


def test_another_order_and_wider_bounds(bell, readings, bell_fit):
    wide = {"yc": pf.Free(-1e4, 1e4), "width": 2, "xc": pf.Free(-1e6, 50), "peak": pf.Free(0, 1e9)}
    fit = pf.fit(pf.Model(bell.field, wide, bell.noise, bell.quantizer, bell.channel), readings)
    assert list(fit.estimates) == ["yc", "xc", "peak"]
    assert fit.estimates == pytest.approx(bell_fit.estimates)
    names = list(TRUTH)
    np.testing.assert_allclose(fit.covariance.loc[names, names], bell_fit.covariance, rtol=1e-4)
    assert not fit.warnings


def test_a_source_beyond_a_bound(bell):
    fit = pf.fit(bell, pf.simulate(bell, scattered(200, 0), TRUTH | {"xc": 9}, seed=0))
    assert fit.converged
    assert fit.estimates["xc"] == 8
    assert warning(fit, "at_bound").parameters == ("xc",)
    assert np.isnan(fit.standard_errors["xc"])
    assert 0 < fit.standard_errors["yc"] < 0.3


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
@pytest.mark.parametrize("start", [{"xc": 0}, {"xc": 8, "yc": 0}, {"peak": 0}, {"peak": 20}])
def test_a_start_on_a_bound_does_not_stick(bell, readings, bell_fit, start, algorithm):
    fit = pf.fit(bell, readings, algorithm=algorithm, start=TRUTH | start, starts=1)
    assert fit.estimates == pytest.approx(bell_fit.estimates, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
@pytest.mark.parametrize("seed", range(6))
def test_sensors_on_a_line(bell, seed, algorithm):
    data = pf.simulate(bell, LINE, TRUTH | {"yc": 2}, seed=seed)
    fit = pf.fit(bell, data, algorithm=algorithm, seed=seed)
    assert codes(fit) == ["not_identifiable"]
    assert warning(fit, "not_identifiable").parameters == ("peak", "yc")
    assert np.isnan([fit.standard_errors["peak"], fit.standard_errors["yc"]]).all()
    reduced = pf.fit(bell.replace(parameters={"yc": 0}), data)
    assert fit.standard_errors["xc"] == pytest.approx(reduced.standard_errors["xc"], rel=1e-3)


def test_a_mirror_solution(bell):
    fit = pf.fit(*mirrored(bell))
    best, mirror = fit.modes
    assert mirror.estimates == pytest.approx(
        {"xc": best.estimates["xc"], "yc": -best.estimates["yc"]}
    )
    assert mirror.loglik == pytest.approx(best.loglik)
    assert warning(fit, "rival_mode").parameters == ("yc",)


def test_a_saddle_is_not_a_maximum(bell):
    fit = pf.fit(*mirrored(bell), start={"xc": 4, "yc": 0}, starts=1)
    assert "yc" in {name for found in fit.warnings for name in found.parameters}
    assert np.isnan(fit.standard_errors["yc"])


@pytest.mark.parametrize("first", range(0, 20, 2))
def test_two_sensors(bell, readings, first):
    fit = pf.fit(bell, readings[first : first + 2])
    assert "not_identifiable" in codes(fit)
    assert np.isnan(list(fit.standard_errors.values())).all()


@pytest.mark.parametrize("reading", [0.5, 7.5])
@pytest.mark.parametrize("peak", [pf.Free(0, 20), pf.Free()])
def test_every_reading_in_an_outer_cell(bell, readings, reading, peak):
    if reading == 7.5 and peak.upper:
        peak = pf.Free(0, 1e6)
    fit = pf.fit(
        bell.replace(channel=None, parameters={"peak": peak}), readings.assign(reading=reading)
    )
    assert "not_identifiable" in codes(fit)
    assert np.isnan(list(fit.standard_errors.values())).all()


def test_a_product_of_two_parameters(bell, readings, bell_fit):
    fit = pf.fit(product_of_two(bell), readings)
    assert codes(fit) == ["not_identifiable"]
    assert warning(fit, "not_identifiable").parameters == ("a", "b")
    assert fit.standard_errors["xc"] == pytest.approx(bell_fit.standard_errors["xc"], rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_one_bit_at_zero_cannot_tell_level_from_noise(seed):
    model = level_model(pf.Gaussian("sigma"), pf.Quantizer.table([0]), sigma=pf.Free())
    fit = pf.fit(model, {"reading": [0] * 30 + [1] * 70}, seed=seed)
    assert warning(fit, "not_identifiable").parameters == ("level", "sigma")


@pytest.mark.parametrize(
    "field",
    [
        "peak - sqrt((x - xc)**2 + (y - yc)**2)",
        "peak - ((x - xc)**2 + (y - yc)**2)**0.5",
        lambda x, y, peak, xc, yc: peak * pt.exp(-pt.sqrt((x - xc) ** 2 + (y - yc) ** 2) / 4),
    ],
)
def test_a_source_exactly_on_a_sensor(bell, field):
    model = bell.replace(field=field, parameters={"width": None})
    grid = pd.DataFrame(
        [(x, y) for x in range(0, 9, 2) for y in range(0, 9, 2)], columns=["x", "y"]
    )
    data = pf.simulate(model, grid, TRUTH | {"xc": 3.3}, seed=0)
    built = model.to_pymc(data)
    # Zero in PyMC's transformed space is the middle of the bounds: the sensor at (4, 4).
    assert np.isfinite(graph_function(built.value_vars, [built.dlogp()])(0, 0, 0)).all()
    local = pf.fit(model, data, start=TRUTH, starts=1)
    assert local.loglik == pytest.approx(pf.fit(model, data).loglik, abs=1e-6)


@pytest.mark.parametrize("gap", [np.nan, None, "NA", "", 127])
def test_missing_readings_are_dropped_and_counted(bell, readings, gap):
    data = readings.astype({"reading": object})
    data.loc[[3, 7], "reading"] = gap
    fit = pf.fit(bell.replace(data=pf.DataFormat(missing=[127])), data)
    assert "2 of 40" in warning(fit, "missing_readings").message
    assert fit.estimates == pytest.approx(pf.fit(bell, readings.drop([3, 7])).estimates)
    assert list(fit.latent_mean.index) == list(readings.drop([3, 7]).index)


@pytest.mark.parametrize(
    ("quantizer", "reading", "nearest"),
    [
        (pf.Quantizer.uniform(8, 1, 0.5), 3.2, "2.5 and 3.5"),
        (pf.Quantizer.uniform(8, 1, 0.5), 127, "7.5"),
        (pf.Quantizer.table([1], [0.5, 4]), -1, "0.5"),
        (pf.Quantizer.round(0.5), 0.7, "0.5 and 1"),
    ],
)
def test_an_ideal_channel_and_a_reading_that_is_no_point(
    bell, readings, quantizer, reading, nearest
):
    data = readings.assign(reading=0.5)
    data.loc[5, "reading"] = reading
    with pytest.raises(
        pf.PfieldError, match=rf"row 5: the reading {reading} .*nearest: {nearest}\)"
    ):
        pf.fit(bell.replace(quantizer=quantizer, channel=None), data)


def test_an_undefined_field_is_told_from_an_impossible_reading():
    data = {"x": [1.0, 2.0], "reading": [0, 1]}
    undefined = pf.Model("sqrt(-a * x)", {"a": pf.Free(1, 2)}, pf.Gaussian(1))
    with pytest.raises(pf.PfieldError, match="field is nan at row 0"):
        pf.fit(undefined, data)
    overflowing = pf.Model("a * 1e200 * x", {"a": pf.Free(1, 2)}, pf.Gaussian(1))
    with pytest.raises(pf.PfieldError, match="defined, but the reading at row 0 is impossible"):
        pf.fit(overflowing, data)
