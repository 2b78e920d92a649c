"""Distances, directions and heights from latitude and longitude, against pyproj's geodesics."""

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod, Transformer
from scipy.optimize import least_squares

import pfield as pf
from tests.support import codes

EARTH = Geod(ellps="WGS84")
BOX = {"xc": pf.Free(margin=0.5), "yc": pf.Free(margin=0.5)}


def around(lat, lon, bearings, distances):
    lon, lat, _ = EARTH.fwd(*np.broadcast_arrays(lon, lat, bearings, distances))
    return pd.DataFrame({"lat": lat, "lon": lon})


def toward(sensors, lat, lon):
    """Each sensor's true bearing to a place, and its distance."""
    bearing, _, distance = EARTH.inv(*np.broadcast_arrays(sensors.lon, sensors.lat, lon, lat))
    return bearing, distance


def miss(location, lat, lon):
    return EARTH.inv(location["lon"], location["lat"], lon, lat)[2]


def on_the_ellipsoid(residuals, start):
    return least_squares(residuals, start, x_scale="jac", xtol=1e-14, ftol=1e-14).x


@pytest.mark.parametrize(("lat", "lon"), [(60, 15), (-75, 179.5)])
def test_bearings_are_from_true_north_at_each_sensor(lat, lon):
    sensors = around(lat, lon, 90, np.linspace(-1e5, 1e5, 6))
    truth = around(lat, lon, [10], 2e5).iloc[0]
    reading = toward(sensors, *truth)[0] + np.random.default_rng(0).normal(0, 0.3, 6)
    fit = pf.fit(
        pf.load_model("bearing").replace(calibration=None), sensors.assign(reading=reading % 360)
    )
    best = on_the_ellipsoid(lambda p: (toward(sensors, *p)[0] - reading + 180) % 360 - 180, truth)
    assert miss(fit.location, *best) < 0.01 * fit.location["north_se_m"]
    assert pf.predict(fit, sensors)["mean"].to_numpy() == pytest.approx(fit.fitted.to_numpy())
    again = pf.fit(fit.model, pf.simulate(fit, at={"sigma": 0.01}, seed=0))
    assert again.estimates["xc"] == pytest.approx(fit.estimates["xc"], abs=300)


def test_a_column_of_directions_is_from_true_north_under_any_name():
    """Each antenna points along `aim`, in radians, and hears best what lies ahead."""
    field = "10 * cos(arctan2(xc - x, yc - y) - aim) - hypot(x - xc, y - yc) / 1e5"
    sensors = around(70, 20, np.arange(8) * 40, np.linspace(1e5, 4e5, 8)).assign(aim=np.arange(8.0))
    bearing, distance = toward(sensors, 70.3, 21)
    exact = 10 * np.cos(np.radians(bearing) - sensors.aim) - distance / 1e5
    model = pf.Model(field, BOX, pf.Gaussian(1e-9))
    simulated = pf.simulate(model, sensors, {"lat": 70.3, "lon": 21}, seed=0)
    assert simulated.reading.to_numpy() == pytest.approx(exact.to_numpy(), abs=1e-7)
    fit = pf.fit(model.replace(noise=pf.Gaussian(0.1)), sensors.assign(reading=exact))
    assert miss(fit.location, 70.3, 21) < 1


@pytest.fixture(scope="module")
def europe():
    lat = [60.2, 52.1, 41.4, 38.0, 48.2, 55.7, 45.5, 64.1]
    sensors = pd.DataFrame({"lat": lat, "lon": [24.9, -1.2, 2.2, 23.7, 16.4, 12.6, 9.2, -21.9]})
    reading = toward(sensors, 40, -8)[1] / 300 + np.random.default_rng(0).normal(0, 2, 8)
    free = {**BOX, "t0": pf.Free(-1e4, 1e4)}
    model = pf.Model("t0 + hypot(x - xc, y - yc) / 300", free, pf.Gaussian(2))
    return model, sensors.assign(reading=reading)


def test_distances_are_exact_across_a_continent(europe, tmp_path):
    model, data = europe
    fit = pf.fit(model, data)

    def residuals(p):
        return (p[2] + toward(data, *p[:2])[1] / 300 - data.reading) / 2

    best = on_the_ellipsoid(residuals, [40, -8, 0])
    assert miss(fit.location, *best[:2]) < 1
    exact = -(residuals(best) ** 2).sum() / 2 - 8 * np.log(2 * np.sqrt(2 * np.pi))
    assert fit.loglik == pytest.approx(exact, abs=1e-3)
    assert pf.loglik(model, data, fit.estimates) == pytest.approx(exact, abs=1e-3)

    bearings = np.radians(EARTH.inv(*np.broadcast_arrays(*best[1::-1], data.lon, data.lat))[0])
    jacobian = np.column_stack([np.sin(bearings) / 300, np.cos(bearings) / 300, np.ones(8)]) / 2
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))[:2]
    assert [fit.location["east_se_m"], fit.location["north_se_m"]] == pytest.approx(errors, 0.01)

    many = pf.fit_many(model, pd.concat([data.assign(event=1), data[:6].assign(event=2)]))
    assert miss(many.loc[1], *best[:2]) < 1
    fit.save(tmp_path / "fit.json")
    loaded = pf.load_result(tmp_path / "fit.json", model=model)
    assert pf.predict(loaded, data)["mean"].to_numpy() == pytest.approx(fit.fitted.to_numpy())
    drawn = pf.sample(model, data, seed=0, pointwise=False).posterior
    assert miss({axis: float(drawn[axis].mean()) for axis in ("lat", "lon")}, *best[:2]) < 200


def test_xc_and_yc_are_measured_from_the_middle_of_the_sensors():
    sensors = around(0, 30, [0, 90, 180, 270], 3e6)
    reading = toward(sensors, *around(0, 30, [60], 2e6).iloc[0])[1]
    fit = pf.fit(
        pf.Model("hypot(x - xc, y - yc)", BOX, pf.Gaussian(1)), sensors.assign(reading=reading)
    )
    expected = 2e6 * np.sin(np.pi / 3), 2e6 * np.cos(np.pi / 3)
    assert [fit.estimates["xc"], fit.estimates["yc"]] == pytest.approx(expected, abs=0.5)


def aircraft():
    rng, in_space = np.random.default_rng(0), Transformer.from_crs(4979, 4978).transform
    sensors = around(50, 10, rng.uniform(0, 360, 8), rng.uniform(2e4, 2e5, 8))
    sensors["z"] = rng.uniform(50, 500, 8)
    offsets = np.transpose(in_space(*sensors.to_numpy().T)) - in_space(50.2, 10.3, 10_000)
    return sensors.assign(reading=np.linalg.norm(offsets, axis=1))


def test_a_source_with_a_height_sees_the_earth_curve_away():
    free = {**BOX, "zc": pf.Free(1000, 2e4)}
    model = pf.Model("sqrt((x - xc)**2 + (y - yc)**2 + (z - zc)**2)", free, pf.Gaussian(15))
    fit = pf.fit(model, data := aircraft())
    assert fit.estimates["zc"] == pytest.approx(10_000, abs=0.1)
    assert miss(fit.location, 50.2, 10.3) < 0.1
    assert codes(fit) == []
    assert pf.predict(fit, data)["mean"].to_numpy() == pytest.approx(data.reading, abs=0.1)
    flat = model.replace(field="sqrt((x - xc)**2 + (y - yc)**2 + zc**2)")
    assert "map_distortion" in codes(pf.fit(flat, data))


def test_sources_too_far_apart_for_one_map_are_warned_of():
    rng = np.random.default_rng(0)
    sensors = around(45, 0, rng.uniform(0, 360, 60), rng.uniform(0, 4e6, 60))
    field = "peak * exp(-((x - xc)**2 + (y - yc)**2) / 4e12)"
    model = pf.Model(field, {"peak": pf.Free(0, 20), **BOX}, pf.Gaussian(1e-3)).with_sources(2)
    at = {"peak_1": 5, "xc_1": -2e6, "yc_1": 0, "peak_2": 8, "xc_2": 2e6, "yc_2": 0}
    data = pf.simulate(model, sensors, at, seed=0)
    assert "map_distortion" in codes(pf.fit(model, data, start=at, starts=1))


def test_a_fit_keeps_its_source_in_place_for_other_sensors(europe):
    model, data = europe
    fit, others = pf.fit(model, data), data[["lat", "lon"]][:4]
    at = {"t0": fit.estimates["t0"], "lat": fit.location["lat"], "lon": fit.location["lon"]}
    simulated = pf.simulate(fit, others, seed=0).reading
    assert simulated.to_numpy() == pytest.approx(pf.simulate(model, others, at, seed=0).reading)
    assert np.abs(simulated - fit.fitted[:4]).max() < 10
    bound = pf.fisher(model, others, at).location_bound
    assert pf.fisher(fit, others).location_bound == pytest.approx(bound, rel=1e-4)
    plain = pf.fit(model, {"x": [0, 9e3, 0, 9e3], "y": [0, 0, 9e3, 9e3], "reading": [20.0] * 4})
    with pytest.raises(pf.PfieldError, match="given in x and y"):
        pf.simulate(plain, others)


def test_a_region_is_cut_at_the_date_line():
    sensors = around(-17, 180, np.arange(6) * 60, 1000)
    model = pf.Model("hypot(x - xc, y - yc)", BOX, pf.Gaussian(10))
    region = pf.confidence_region(pf.fit(model, sensors.assign(reading=1000.0)), size=41)
    polygons = region.to_geojson()["features"][1]["geometry"]["coordinates"]
    rings = [np.array(polygon[0]) for polygon in polygons]
    assert sorted(np.abs(ring[:, 0]).max() * np.sign(ring[0, 0]) for ring in rings) == [-180, 180]
    areas = [EARTH.polygon_area_perimeter(*ring.T)[0] for ring in rings]
    assert areas == pytest.approx([np.pi * 5.991 * 100 / 3 / 2] * 2, rel=0.03)


def test_the_mean_bearing_along_a_path_is_circular():
    """Seen from along this path, the source passes through due south, where arctan2 jumps."""
    path = {"x1": [-1.0], "y1": [5.0], "x2": [1.0], "y2": [5.0]}
    model = pf.Model("rad2deg(arctan2(xc - x, yc - y))", BOX, pf.WrappedGaussian(1e-6, 360))
    reading = pf.simulate(model, path, {"xc": 0, "yc": 0}, seed=0).reading[0]
    assert reading % 360 == pytest.approx(180, abs=1e-4)


def test_a_spatial_process_along_a_path_is_refused():
    ground = pf.Correlation("exponential", over=["x", "y"], sigma=1, length=1)
    model = pf.Model("a + 0 * x + 0 * y", {"a": pf.Free()}, pf.Gaussian(1), correlation=[ground])
    paths = {"x1": [0, 4], "y1": [4, 0], "x2": [8, 4], "y2": [4, 8], "reading": [1, 2]}
    with pytest.raises(pf.PfieldError, match=r"correlation over x.*along a path"):
        pf.fit(model, paths)
    fit = pf.fit(model, {"x": [0, 4], "y": [4, 0], "reading": [1, 2]})
    with pytest.raises(pf.PfieldError, match=r"correlation over x.*along a path"):
        pf.predict(fit, paths)
