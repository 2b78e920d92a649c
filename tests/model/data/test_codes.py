"""Missing codes, impossible values and compass words, in any column that a model reads."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.model.data.extraction import read_sensors
from pfield.model.model import resolved
from tests.support import codes, scattered, warning

RADIO = {"xc": 20, "yc": -30, "level": -40, "slope": 25, "sigma": 2}
WINDS = pd.DataFrame({"x": [0.0, 127, 0, 127, 60], "wind": [1.0, 2, 3, 4, 5]})
WINDS["reading"] = 2 * WINDS["wind"] + [0.3, -0.1, 0.2, 0.4, -0.6]


def windy(**format):
    data = pf.DataFormat(**format)
    return pf.Model("a * wind + 0 * x", {"a": pf.Free()}, pf.Gaussian(0.5), data=data)


def slope(rows):
    return pytest.approx(rows["reading"] @ rows["wind"] / (rows["wind"] @ rows["wind"]))


@pytest.mark.parametrize(
    ("column", "code"), [("wind", -9999), ("wind", -1), ("wind", 99.9), ("wind", "M"), ("x", -999)]
)
def test_a_code_in_another_column_leaves_its_row_out(column, code):
    data = WINDS.astype({column: object} if isinstance(code, str) else {})
    data.loc[1, column] = code
    fit = pf.fit(windy(missing=[code]), data)
    assert fit.estimates["a"] == slope(WINDS.drop(1))
    assert codes(fit) == ["missing_readings"]
    assert f"row 1, where {column} is the missing code {code}" in fit.warnings[0].message
    assert data.loc[1, column] == code
    with pytest.raises(pf.PfieldError, match=f"row 1: {column} is the missing code"):
        pf.simulate(windy(missing=[code]), data, {"a": 2}, seed=0)


@pytest.mark.parametrize("code", [0, 127, 3])
def test_a_code_that_is_an_ordinary_value_of_another_column_stays(code):
    fit = pf.fit(windy(missing=[code]), WINDS)
    assert (fit.estimates["a"], codes(fit)) == (slope(WINDS), [])


def test_an_impossible_value_is_named_and_left_out(tmp_path):
    windy(ranges={"wind": (0, np.inf)}).save(tmp_path / "model.toml")
    model, data = pf.load_model(tmp_path / "model.toml"), WINDS.assign(wind=[1, 2, -7, 4, 5])
    fit = pf.fit(model, data)
    assert fit.estimates["a"] == slope(WINDS.drop(2))
    assert "row 2, column 'wind': -7 is outside" in warning(fit, "impossible_value").message
    with pytest.raises(pf.PfieldError, match=r"every reading is missing.*wind is outside 0 to inf"):
        pf.fit(model, data.assign(wind=-1))


@pytest.mark.parametrize(
    ("format", "message"),
    [
        ({"ranges": {"wind": [3, 1]}}, "least and greatest"),
        ({"ranges": {"winds": [1, 3]}}, "Did you mean 'wind'"),
        ({"compass": "wind"}, "must list columns"),
        ({"missing_if_isolated": ["a"]}, "must list numbers"),
    ],
)
def test_a_wrong_declaration_is_refused(format, message):
    with pytest.raises(pf.PfieldError, match=message):
        windy(**format)


@pytest.mark.parametrize("code", [127, -127, 0, -9999])
def test_radio_knows_the_receivers_codes(code):
    radio, (x, y) = pf.load_model("radio"), np.random.default_rng(0).uniform(-100, 100, (2, 25))
    data = pf.simulate(radio, {"x": x, "y": y}, RADIO, seed=1)
    expected = pf.loglik(radio, data.drop([1, 5, 7]), RADIO)
    data.loc[[1, 5, 7], "reading"] = code
    assert pf.loglik(radio, data, RADIO) == pytest.approx(expected)


def test_a_weak_lora_packet_is_no_code():
    radio, data = pf.load_model("radio"), scattered(4, 0).assign(reading=[-127, -124, -110, -95])
    plain = radio.replace(data=pf.DataFormat())
    assert pf.loglik(radio, data, RADIO) == pytest.approx(pf.loglik(plain, data, RADIO))


def test_compass_words_are_degrees():
    words = ["N", "nnw", "South-West", "east", "90°", "12.5", "Calm"]
    degrees = np.array([0, 337.5, 225, 90, 90, 12.5, 999])
    model = pf.Model("a + wind_direction", {"a": pf.Free()}, pf.Gaussian(1))
    fit = pf.fit(model, {"wind_direction": words, "reading": degrees + 3})
    assert fit.estimates["a"] == pytest.approx(3)
    assert "wind_direction is Calm" in warning(fit, "missing_readings").message

    data = {"wind_direction": degrees[:2] - 3, "reading": ["N", "NNW"]}
    with pytest.raises(pf.PfieldError, match=r'compass = \["reading"\]'):
        pf.fit(model, data)
    declared = model.replace(data=pf.DataFormat(compass=["reading"]))
    assert pf.fit(declared, data).estimates["a"] == pytest.approx(3)


def test_a_column_t_is_tested_for_correlation_as_time_is():
    drift = np.sin(np.arange(200) / 10)
    model = pf.Model("a", {"a": pf.Free(), "s": pf.Free(0)}, pf.Gaussian("s"))
    for name, is_time in [("time", True), ("t", True), ("T", False)]:
        fit = pf.fit(model, {name: np.arange(200.0), "reading": drift})
        assert ("correlated_errors" in codes(fit)) == is_time


def test_codes_in_dates_degrees_and_labels_survive_saving(tmp_path):
    free = {"a": pf.Free(per="kind")}
    format = pf.DataFormat(missing=["-9999"], epoch="2026-03-01")
    model = pf.Model("a + time + 0 * x * y", free, pf.Gaussian(1), data=format)
    data = {
        "time": ["-9999", *(f"2026-03-01 00:00:0{second}" for second in range(1, 5))],
        "lat": [50, -9999, 50.001, 50.002, 50.003],
        "lon": 8.0,
        "kind": [1, 1, -9999, 1, 1],
        "reading": [0, 0, 0, 10, 12],
    }
    pf.fit(model, data).save(tmp_path / "fit.json")
    fit = pf.load_result(tmp_path / "fit.json")
    assert fit.estimates == pytest.approx({"a[1]": 7.5})
    assert "left out 3 of 5 rows" in warning(fit, "missing_readings").message


def test_the_ready_models_know_a_loggers_wind_code_and_the_compass():
    monitor = resolved(pf.load_model("gas_monitor")).schema
    data = {"sensor": ["A"] * 3, "x": 0, "y": 0, "reading": 2}
    data |= {"wind_speed": [3, -9999, 3], "wind_direction": ["SW", "-9999", "999"]}
    sensors = read_sensors(monitor, data, readings=True)
    assert sensors.with_readings().values["wind_direction"].tolist() == [225]
    assert [w.code for w in sensors.warnings] == ["impossible_value"] * 2
    bearing = resolved(pf.load_model("bearing")).schema
    sensors = read_sensors(bearing, {"x": 0, "y": 0, "reading": ["NNW", "10"]}, readings=True)
    assert sensors.reading.tolist() == [337.5, 10]
