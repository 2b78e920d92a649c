import sys

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import public_data


def kilometres(lat, lon, lat0, lon0):
    """The haversine distance on a sphere, good to half a percent."""
    lat, lon, lat0, lon0 = map(np.radians, (lat, lon, lat0, lon0))
    return (
        2
        * 6371
        * np.arcsin(
            np.sqrt(
                np.sin((lat - lat0) / 2) ** 2
                + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
            )
        )
    )


def quake(lat0, lon0):
    rng = np.random.default_rng(0)
    lat = lat0 + rng.uniform(-1, 0.6, 200)
    lon = (lon0 + rng.uniform(-0.8, 1.3, 200) + 180) % 360 - 180
    intensity = (
        10
        - 3.5 * np.log10(np.hypot(kilometres(lat, lon, lat0, lon0), 10))
        + rng.normal(0, 0.3, 200)
    )
    return pd.DataFrame({"Latitude": lat, "Longitude": lon, "reading": np.rint(intensity)})


@pytest.fixture(scope="module")
def seismic():
    return pf.load_model("seismic_intensity")


@pytest.mark.parametrize("place", [(35.0, 139.0), (-17.0, 179.99), (70.0, -179.99)])
def test_the_position_comes_back_in_degrees_with_errors_in_metres(seismic, place):
    fit = pf.fit(seismic, quake(*place))
    found = fit.location
    assert kilometres(found["lat"], found["lon"], *place) < 4e-3 * np.hypot(
        found["east_se_m"], found["north_se_m"]
    )
    assert found["east_se_m"] == pytest.approx(1000 * fit.standard_errors["xc"], rel=0.02)
    assert fit.to_dict()["location"] == found
    assert "°" in str(fit)
    independent = seismic.replace(correlation=(), parameters={"ground": None, "reach": None})
    drawn = pf.sample(
        independent, quake(*place), seed=0, sampler="smc", chains=1, pointwise=False
    ).posterior
    found = pf.fit(independent, quake(*place)).location
    assert (
        kilometres(
            float(drawn["lat"].mean()), float(drawn["lon"].mean()), found["lat"], found["lon"]
        )
        < 0.5
    )


def test_each_event_has_its_own_plane(seismic):
    data = pd.concat([quake(35, 139).assign(event="Japan"), quake(-33, -71).assign(event="Chile")])
    assert pf.fit_many(seismic, data).loc["Chile", "lat"] == pytest.approx(
        pf.fit(seismic, quake(-33, -71)).location["lat"]
    )
    truth = {"event": ["Japan", "Chile"], "lat": [35, -33], "lon": [139, -71]}
    # These stations scatter less than the ready model's least sigma.
    loose = seismic.replace(parameters={"sigma": pf.Free(0.01, 2)})
    assert pf.calibrate(loose, data, truth).parameters["slope"] == pytest.approx(3.5, abs=0.25)


def test_values_can_be_given_in_degrees(seismic):
    at = {"lat": 35.2, "lon": 139.3, "level": 10, "slope": 3.5, "sigma": 0.2}
    found = pf.fit(seismic, pf.simulate(seismic, quake(35, 139), at, seed=0)).location
    assert kilometres(found["lat"], found["lon"], 35.2, 139.3) < 4


def test_real_stations_give_the_same_place_either_way(seismic):
    data, truth = (
        pf.read_data(public_data("jma_intensity") / name) for name in ("readings.csv", "truth.csv")
    )
    data, true = data[data["event"] == truth["event"][1]], truth.iloc[1]
    plane = pf.fit(seismic, data).estimates
    found = pf.fit(seismic, data.drop(columns=["x", "y"])).location
    expected = np.hypot(plane["xc"] - true["xc"], plane["yc"] - true["yc"])
    assert kilometres(found["lat"], found["lon"], true["lat"], true["lon"]) == pytest.approx(
        expected, abs=0.2
    )


def test_swapped_columns_and_a_missing_extra_are_named(seismic, monkeypatch):
    data = quake(35, 139)
    with pytest.raises(pf.PfieldError, match="not swapped"):
        pf.fit(seismic, data.set_axis(["lon", "lat", "reading"], axis=1))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(pf.PfieldError, match=r"needs pyproj.*pip install"):
        pf.fit(seismic, data)
