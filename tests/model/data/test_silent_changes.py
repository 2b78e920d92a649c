"""Input that could be dropped or changed without a word, and the first warning that it gets."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import codes, scattered, warning

F = pf.Free
FIELD = "peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
BELL = pf.Model(FIELD, {"peak": F(0, 20), "xc": F(0, 8), "yc": F(0, 8)}, pf.Gaussian(0.3))
TRUTH = {"peak": 8, "xc": 3, "yc": 5}


def readings(model=BELL, events=1):
    return pf.simulate(model, scattered(40, 0, events), TRUTH, seed=0)


def test_the_plume_reads_a_wind_speed_column_and_any_other_clash_is_named(tmp_path):
    x, y = (a.ravel() for a in np.meshgrid([50, 100, 200, 300.0], np.linspace(-50, 50, 13)))
    across, up = 12 * (x / 100) ** 0.9, 5 * (x / 100) ** 0.9
    plume = np.exp(-(y**2) / 2 / across**2) * (np.exp(-0.5 / up**2) + np.exp(-2 / up**2))
    level = 0.01 + 500 / (2 * np.pi * 4 * across * up) * plume
    noise = np.exp(np.random.default_rng(0).normal(0, 0.05, x.size))
    data = pd.DataFrame({"x": x, "y": y, "reading": level * noise})
    model = pf.load_model("gas_plume")
    model.save(tmp_path / "plume.toml")
    fit = pf.fit(pf.load_model(tmp_path / "plume.toml"), data.assign(wind_speed=4.0))
    assert fit.estimates["rate"] == pytest.approx(500, rel=0.1)
    by_number = pf.fit(model.replace(parameters={"wind_speed": 4}), data.assign(Height=2))
    assert by_number.estimates["rate"] == pytest.approx(fit.estimates["rate"], rel=1e-4)
    assert by_number.warnings[0].parameters == ("height",)
    assert "ignored_column" not in codes(fit)


def test_a_clash_is_named_by_every_method():
    data = readings(events=2).assign(peak=3)
    assert [w[0].code for w in pf.fit_many(BELL, data)["warnings"]] == ["ignored_column"] * 2
    with pytest.warns(pf.PfieldWarning, match="ignored_column"):
        pf.sample(BELL, data[:40], seed=0, sampler="smc", pointwise=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"quantizer": pf.Quantizer.clip(upper=5.1)},
        {"data": pf.DataFormat(missing=[-99.9])},
        {"field": f"1000 + {FIELD}", "quantizer": pf.Quantizer.round(0.01)},
        {"field": f"1000 + {FIELD}", "quantizer": pf.Quantizer.round(1 / 64)},
    ],
)
def test_single_precision_gives_what_double_gives(changes):
    model = BELL.replace(**changes)
    data = readings(model)
    data.loc[: len(model.data.missing) * 3 - 1, "reading"] = -99.9
    double = pf.fit(model, data).estimates
    for single in (data.astype("float32"), data.astype("Float32")):
        assert pf.fit(model, single).estimates == pytest.approx(double, abs=1e-5)


def test_a_mask_hides_readings():
    data = readings()
    masked = np.ma.masked_array(np.where(data.index < 5, 99, data["reading"]), data.index < 5)
    fit = pf.fit(BELL, {"x": data["x"], "y": data["y"], "reading": masked})
    assert fit.estimates == pytest.approx(pf.fit(BELL, data[5:]).estimates)
    assert codes(fit) == ["missing_readings"]


def test_nanoseconds_since_1970_are_refused_only_where_their_digits_matter():
    model = pf.Model("a + b * x", {"a": F(), "b": F()}, pf.Gaussian(30))
    epoch, steps = 1_700_000_000_000_000_001, np.arange(7)
    for times in (epoch + 2000 * steps, (epoch + 2000 * steps).astype(str), epoch + steps):
        with pytest.raises(pf.PfieldError, match=r"multiples of 256.*Subtract an origin"):
            pf.fit(model, {"x": steps, "reading": times})
    slow = pf.Model("b * (t - 1.7e18) / 1e9", {"b": F()}, pf.Gaussian(1))
    fit = pf.fit(slow, {"t": epoch + 10**9 * steps, "reading": 2 * steps})
    assert fit.estimates["b"] == pytest.approx(2)


def test_a_gateway_with_no_fix_is_named_first():
    lat, lon = np.random.default_rng(0).uniform(0, 0.05, (2, 12)) + np.array([[51.2], [4.4]])
    data = pd.DataFrame(
        {"lat": lat, "lon": lon, "reading": -90 - 300 * np.hypot(lat - 51.22, lon - 4.42)}
    )
    radio = pf.load_model("radio")
    assert "distant_sensor" not in codes(pf.fit(radio, data))
    data.loc[7, ["lat", "lon"]] = 0.0
    first = pf.fit(radio, data).warnings[0]
    assert (first.code, first.message[:6]) == ("distant_sensor", "row 7 ")


def test_the_size_of_a_misfit_is_not_capped():
    fit = pf.fit(pf.Model("a", {"a": F()}, pf.Gaussian(1)), {"reading": [-24.0, 24.0]})
    assert "root mean square is 24;" in warning(fit, "poor_fit").message


def test_two_sources_fitted_as_one_blame_the_model_and_one_wild_reading_does_not():
    both = {"peak_1": 8, "xc_1": 2, "yc_1": 6, "peak_2": 6, "xc_2": 6.5, "yc_2": 1.5}
    first = pf.fit(
        BELL, pf.simulate(BELL.with_sources(2), scattered(40, 0), both, seed=0)
    ).warnings[0]
    assert first.code == "poor_fit"
    assert "second source would fit" in first.message
    data = readings()
    data.loc[3, "reading"] += 30
    fit = pf.fit(BELL, data)
    assert codes(fit)[0] == "suspect_reading"
    assert "second source" not in str(fit)


@pytest.mark.parametrize(("column", "cell"), [("reading", "n.d."), ("reading", 0.4), ("x", np.nan)])
def test_an_unusable_row_fails_its_own_event_alone(column, cell):
    model = BELL.replace(quantizer=pf.Quantizer.round(1))
    data = readings(model, events=4)
    sound, spoiled = pf.fit_many(model, data), data.astype({column: object})
    spoiled.loc[45, column] = cell
    fits = pf.fit_many(model, spoiled)
    pd.testing.assert_frame_equal(fits.drop(1), sound.drop(1))
    assert np.isnan(fits.loc[1, "peak"])
    assert str(fits.loc[1, "warnings"][0]).startswith("unusable_row: row 45")
    with pytest.raises(pf.PfieldError, match="row 0"):
        pf.fit_many(model, spoiled.assign(**{column: cell}))


def test_any_name_can_be_a_parameter():
    names = ["half", "float32", "double", "int"]
    model = pf.Model(
        "half + float32 * x + double * y + int * x * y", dict.fromkeys(names, F()), pf.Gaussian(1)
    )
    data = scattered(20, 0).eval("reading = 1 + 2 * x + 3 * y + 4 * x * y")
    assert list(pf.fit(model, data).estimates.values()) == pytest.approx([1, 2, 3, 4])


def test_a_map_names_its_instant_and_shows_that_instants_readings():
    model = BELL.replace(field=f"exp(-time / 9) * {FIELD}")
    sensors = pd.concat([scattered(20, 0).assign(time=t) for t in (0, 5, 10)], ignore_index=True)
    data = pf.simulate(model, sensors, TRUTH, seed=0)
    fit = pf.fit(model, data)
    for at, time in [(None, 5), ({"time": 10}, 10)]:
        ax = pf.plot.field(fit, probability=None, at=at)
        mesh, dots = ax.collections[:2]
        assert f"at time = {time}" in "".join(ax.get_title(side) for side in ("left", "center"))
        assert mesh.get_array().max() == pytest.approx(
            fit.estimates["peak"] * np.exp(-time / 9), rel=0.01
        )
        assert sorted(dots.get_array()) == pytest.approx(
            sorted(data.query("time == @time")["reading"])
        )
    with pytest.raises(pf.PfieldError, match="Did you mean 'time'"):
        pf.plot.field(fit, at={"tim": 1})


@pytest.mark.parametrize("kind", ["dipole_component", "dipole_magnitude"])
def test_the_dipole_can_change_its_kind(kind):
    model = pf.load_model("dipole", {"field.kind": kind})
    assert (model.field, list(model.free)) == (kind, list(pf.load_model("dipole").free))
    with pytest.raises(pf.PfieldError, match="ambient is not used"):
        pf.load_model("dipole", {"field.kind": kind, "parameters.ambient": 1})
