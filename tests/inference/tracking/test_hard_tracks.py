"""Tracks with wild readings, with sources that can swap names, and with angles."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.support import codes, scattered, warning


@pytest.mark.parametrize("motion", [None, "constant_velocity"])
def test_readings_that_are_left_out_leave_no_trace(motion):
    rng, step = np.random.default_rng(2), np.arange(40).repeat(4)
    log = pd.DataFrame({"time": step / 5, "x": [0, 6, 6, 0] * 40, "y": [0, 0, 5, 5] * 40})
    ranges = np.hypot(log["x"] - 1 - 0.06 * step, log["y"] - 2 - np.sin(step / 10))
    log["reading"] = ranges + rng.normal(0, 0.08, len(log))
    log.loc[[42, 101, 140], "reading"] = 33.7
    free = {"xc": pf.Free(-2, 8), "yc": pf.Free(-2, 7), "sigma": pf.Free(0.01, 5)}
    model = pf.Model("hypot(x - xc, y - yc)", free, pf.Gaussian("sigma"))
    found, clean = (
        pf.track(model, table, motion=motion, particles=500)
        for table in (log, log[log["reading"] < 30])
    )
    pd.testing.assert_frame_equal(found.smoothed, clean.smoothed)
    assert found.estimates["sigma"] == pytest.approx(0.08, rel=0.25)
    assert set(codes(found)) - set(codes(clean)) == {"suspect_reading"}
    assert "row 42, row 101 and row 140" in warning(found, "suspect_reading").message


def two_bells(paths, peaks=(8, 8)):
    """`paths` is shaped (time, source, axis)."""
    sensors, rng = scattered(40, 0), np.random.default_rng(1)
    squares = ((paths[:, None] - sensors.to_numpy()[:, None]) ** 2).sum(axis=-1)
    reading = np.exp(-squares / 4.5) @ peaks + rng.normal(0, 0.3, squares.shape[:2])
    log = pd.concat([sensors] * len(paths), ignore_index=True)
    return log.assign(time=log.index // len(sensors), reading=reading.ravel())


def bells(each, peak=8):
    free = {"peak": peak, "xc": pf.Free(0, 8), "yc": pf.Free(0, 8), "width": 1.5}
    return pf.Model(pf.Sources("gaussian_bell", 2, each=each), free, pf.Gaussian(0.3))


def positions(table):
    return table[["xc_1", "yc_1", "xc_2", "yc_2"]].to_numpy().reshape(-1, 2, 2)


APART = np.linspace([[2, 2], [6, 6]], [[2, 3], [6, 5]], 10)


@pytest.mark.parametrize("motion", [pf.Motion(scale=0.15), pf.Motion("constant_velocity", 0.05)])
def test_two_sources_have_two_tracks(motion):
    model, log = bells(["xc", "yc"]), two_bells(APART)
    found = pf.track(model, log, motion=motion)
    for table in (found.filtered, found.smoothed, pf.Tracker(model, log, motion).update(log)):
        np.testing.assert_allclose(positions(table), APART, atol=0.25)
        assert table.filter(regex=r"^[xy]c_\d_sd").max(axis=None) < 0.1


@pytest.mark.parametrize("peaks", [(8, 8), (5, 9)])
def test_each_track_keeps_its_own_strength(peaks):
    found = pf.track(bells(None, pf.Free(0, 20)), two_bells(APART, peaks), motion=0.15)
    np.testing.assert_allclose(positions(found.smoothed), APART, atol=0.3)
    assert list(found.estimates.values()) == pytest.approx(peaks, abs=0.3)


def test_two_sources_pass_each_other():
    paths = np.linspace([[2, 3.5], [6, 4.5]], [[6, 3.5], [2, 4.5]], 16)
    motion = pf.Motion("constant_velocity", 0.02)
    found = pf.track(bells(["xc", "yc"]), two_bells(paths), motion=motion)
    np.testing.assert_allclose(positions(found.smoothed), paths, atol=0.3)


@pytest.mark.parametrize("drift", [{"heading": 2.0}, {}])
def test_an_angle_near_north_has_a_circular_mean(drift):
    free = {"xc": pf.Free(-5, 5), "heading": pf.Free(0, 360, periodic=True)}
    model = pf.Model("xc + 5 * cos(deg2rad(x - heading))", free, pf.Gaussian(0.5))
    time, x = np.arange(30).repeat(8), np.tile(np.arange(0, 360, 45), 30)
    noise = np.random.default_rng(0).normal(0, 0.5, len(x))
    log = {"time": time, "x": x, "reading": 5 * np.cos(np.deg2rad(x)) + noise}
    found = pf.track(model, log, motion=pf.Motion(scale=0.1, drift=drift))
    if drift:
        both = pd.concat([found.filtered, found.smoothed])
        heading, error = both["heading"], both["heading_sd"]
    else:
        heading, error = found.estimates["heading"], found.standard_errors["heading"]
    # The readings of one time give the heading to 4.05 degrees.
    assert np.max(error) < 5
    assert np.all((heading >= 0) & (heading < 360))
    assert np.all(np.abs((heading + 180) % 360 - 180) < 4 * error)


@pytest.mark.parametrize(("size", "is_distorted"), [(0.01, False), (20, True)])
def test_a_network_too_wide_for_one_map_is_named(size, is_distorted):
    earth = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    lat, lon = size * np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]] * np.ones(4))
    ranges = earth.inv(np.full(4, 0.8 * size), np.full(4, 0.5 * size), lon, lat)[2]
    log = pd.concat(
        pd.DataFrame({"lat": lat, "lon": lon, "reading": ranges, "time": t}) for t in (0, 1)
    )
    free = {"xc": pf.Free(margin=0.1), "yc": pf.Free(margin=0.1)}
    model = pf.Model("hypot(x - xc, y - yc)", free, pf.Gaussian(300 * size))
    found = pf.track(model, log, motion=10 * size, particles=300)
    assert ("map_distortion" in codes(found)) == is_distorted
