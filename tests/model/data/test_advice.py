"""The lines that a warning says to add can be pasted into a model file, and end the warning."""

import re

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import ROOT, codes, scattered, warning

FREE = {"a": pf.Free(-50, 50), "xc": pf.Free(margin=1), "yc": pf.Free(margin=1)}
PLANE = pf.Model("a + (x - xc)**2 + (y - yc)**2", FREE, pf.Gaussian(1))
TRUTH = {"a": 0, "xc": 3, "yc": 5}


def follow_advice(model, data, code, path):
    """The fit after the lines of this warning are pasted where it says, in the saved model."""
    model.save(path := path / "model.toml")
    sentence, _, lines = warning(pf.fit(pf.load_model(path), data), code).message.partition("\n")
    assert lines
    text = path.read_text("utf-8")
    if "[data]" in sentence:
        text = text if "[data]\n" in text else f"{text}\n[data]\n"
        text = text.replace("[data]\n", f"[data]\n{lines}\n")
    else:
        text += f"{lines}\n"
    path.write_text(text, "utf-8")
    return pf.fit(pf.load_model(path), data)


def readings(count=12):
    return pf.simulate(PLANE, scattered(count, 0), TRUTH, seed=0)


@pytest.mark.parametrize(
    "column",
    [
        {'Vor"zeichen\\': ["<"] + [""] * 11},
        {"censored": [1] + [0] * 11},
        {"Detected": ["no"] + ["yes"] * 11},
    ],
    ids=str,
)
def test_naming_a_column_of_flags(column, tmp_path):
    data = readings()
    fit = follow_advice(PLANE, data.assign(**column), "unused_column", tmp_path)
    joined = data.assign(reading=[f"<{data['reading'][0]}", *data["reading"][1:]])
    assert fit.estimates == pytest.approx(pf.fit(PLANE, joined).estimates)
    assert "unused_column" not in codes(fit)


def test_naming_a_column_of_units(tmp_path):
    data = readings().assign(Einheit=["ppb", "ppm"] * 6)
    with pytest.raises(pf.PfieldError, match="'ppb' and 'ppm'"):
        follow_advice(PLANE, data, "unused_column", tmp_path)


def test_naming_an_altitude_as_the_height(tmp_path):
    model = PLANE.replace(field=f"{PLANE.field} + z", data=pf.DataFormat(defaults={"z": 0}))
    fit = follow_advice(model, readings().assign(Alt=7), "unused_column", tmp_path)
    assert fit.estimates["a"] == pytest.approx(pf.fit(PLANE, readings()).estimates["a"] - 7)
    assert "unused_column" not in codes(fit)


@pytest.mark.parametrize("has_degrees", [False, True])
def test_saying_whether_x_and_y_are_degrees(has_degrees, tmp_path):
    data = readings()
    data = data.assign(x=10 + data["x"] / 63_900, y=55 + data["y"] / 111_300)
    data = data.assign(lon=data["x"], lat=data["y"]) if has_degrees else data
    fit = follow_advice(PLANE, data, "degrees_as_xy", tmp_path)
    assert bool(fit.location) != has_degrees
    assert "degrees_as_xy" not in codes(fit)


@pytest.mark.parametrize("time", ["time", "t"])
def test_adding_a_correlation_to_a_model_that_has_one(time, tmp_path):
    model = PLANE.replace(correlation=[pf.Correlation("group", by="sensor", sigma=0.5)])
    sensors = scattered(6, 0).assign(sensor=list("ABCDEF"))
    rows = pd.concat([sensors.assign(**{time: t}) for t in range(15)], ignore_index=True)
    data = pf.simulate(model, rows, TRUTH, seed=0)
    data["reading"] += 4 * np.sin(data[time] / 3 + data.index % 6)
    fit = follow_advice(model, data, "correlated_errors", tmp_path)
    assert time in fit.model.correlation[-1].over
    assert "correlated_errors" not in codes(fit)


def test_declaring_the_error_of_too_few_sensors(tmp_path):
    sensors = scattered(3, 0).assign(sensor=list("ABC"))
    data = pf.simulate(PLANE, pd.concat([sensors] * 5, ignore_index=True), TRUTH, seed=0)
    fit = follow_advice(PLANE, data, "repeated_rows", tmp_path)
    assert fit.model.correlation[0].by == "sensor"
    assert "repeated_rows" not in codes(fit)


def test_every_warning_that_gives_lines_is_tested_here():
    giving_lines = set()
    for path in (ROOT / "pfield").rglob("*.py"):
        for function in path.read_text("utf-8").split("def "):
            if re.search(r"(?i)add (this|these) ", function):
                giving_lines.update(re.findall(r'Notice\(\s*"(\w+)"', function))
    assert giving_lines == {"unused_column", "degrees_as_xy", "correlated_errors", "repeated_rows"}
