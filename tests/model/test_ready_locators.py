"""The ready models `ranging` and `arrival_time`, on readings that NumPy makes."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from tests.benchmarks.walks import covered, errors
from tests.support import codes

TURN = np.linspace(0, 2 * np.pi, 10, endpoint=False)
POSTS = pd.DataFrame(
    {"sensor": list("ABCDEFGHIJ"), "x": 300 * np.cos(TURN), "y": 200 * np.sin(TURN)}
).assign(z=[300, 420] * 5)
SOURCE = {"xc": 120.0, "yc": -40.0, "zc": 330.0}


def distances(posts, source):
    return np.sqrt(sum((posts[axis] - source[f"{axis}c"]) ** 2 for axis in "xyz" if axis in posts))


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(POSTS))


@pytest.mark.parametrize(
    ("columns", "changes", "speed", "origin"),
    [
        ({}, {}, 343.2, 0),
        ({"celsius": -20}, {}, 318.9, 1.7e9),
        ({"celsius": 8}, {"parameters.speed": 1480}, 1480, 86_000),
        ({}, {"parameters.speed": 299792458}, 299792458, 0.5),
    ],
)
@pytest.mark.parametrize("has_heights", [False, True])
def test_arrival_times_at_any_speed_and_from_any_origin(
    columns, changes, speed, origin, has_heights
):
    posts = (POSTS if has_heights else POSTS.drop(columns="z")).assign(**columns)
    data = posts.assign(reading=origin + (distances(posts, SOURCE) + noise(0.1)) / speed)
    fit = pf.fit(pf.load_model("arrival_time", changes), data)
    assert codes(fit) == []
    assert ("zc" in fit.estimates) == has_heights
    for name in SOURCE.keys() & fit.estimates.keys():
        assert fit.estimates[name] == pytest.approx(SOURCE[name], abs=0.5)
    assert (fit.estimates["t0"] - origin) * speed == pytest.approx(0, abs=0.3)


def test_one_late_echo_hardly_moves_a_sound():
    path = distances(POSTS, SOURCE) + noise(0.1) + 60 * (POSTS.index == 3)
    fit = pf.fit(pf.load_model("arrival_time"), POSTS.assign(reading=path / 343.2))
    assert {name: fit.estimates[name] for name in SOURCE} == pytest.approx(SOURCE, abs=0.5)


def shots(places, clocks=0.0):
    """Each is fired at a moment of its own, and timed to 1 ms."""
    flat, moments = POSTS.drop(columns="z"), np.random.default_rng(0).uniform(0, 1, len(places))
    return pd.concat(
        flat.assign(
            event=n, reading=n + moments[n] + clocks + distances(flat, at) / 343.2 + noise(1e-3, n)
        )
        for n, at in places.iterrows()
    )


def test_calibration_finds_the_clocks_and_leaves_each_shot_its_moment(tmp_path):
    truth = pd.DataFrame(np.random.default_rng(1).uniform(-150, 150, (14, 2)), columns=["xc", "yc"])
    data, model = shots(truth, noise(0.2, 99)), pf.load_model("arrival_time")
    pf.calibrate(model, data, truth[:10].rename_axis("event")).save(tmp_path / "site.toml")
    site = pf.load_model(tmp_path / "site.toml")
    assert site.free["t0"].per_event
    assert errors(pf.fit_many(site, data[data["event"] >= 10]), truth[10:].to_numpy()).max() < 1


@pytest.mark.slow
def test_a_sound_that_moves_is_tracked():
    path = pd.DataFrame({"xc": np.linspace(-5, 5, 25), "yc": 50.0})
    log, model = shots(path).rename(columns={"event": "time"}), pf.load_model("arrival_time")
    found = pf.track(model, log, motion=0.4, particles=300)
    assert list(found.estimates) == ["sigma"]
    # The scale of Student's t with 4 degrees of freedom that best fits a normal is 0.83 of its own.
    assert found.estimates["sigma"] == pytest.approx(0.83e-3, rel=0.2)
    assert errors(found.smoothed, path.to_numpy()).max() < 1
    assert covered(found.smoothed, path.to_numpy()).mean() > 0.75
    live = pf.Tracker(model, log, found, particles=300).update(log[log["time"] < 3])
    assert errors(live, path[:3].to_numpy()).max() < 1


ROOM = POSTS.assign(x=POSTS["x"] / 30, y=POSTS["y"] / 30, z=[0.5, 3] * 5)
TAG = {"xc": 3.0, "yc": -1.0, "zc": 1.2}


def ranges(excess, repeats, seed=0, room=ROOM):
    """An anchor's ranges share their `excess`, and each has an error of 2 cm."""
    rows = pd.concat([room.assign(reading=distances(room, TAG) + excess)] * repeats)
    rows["reading"] += np.random.default_rng(seed).normal(0, 0.02, len(rows))
    return rows.reset_index(drop=True)


@pytest.mark.parametrize("repeats", [1, 20])
@pytest.mark.parametrize("has_heights", [False, True])
def test_a_blocked_anchor_hardly_moves_a_tag(repeats, has_heights):
    """Least squares would be moved by 0.4 m."""
    room = ROOM if has_heights else ROOM.drop(columns="z")
    data = ranges(noise(0.03, 1) + 2 * (ROOM.index == 2), repeats, room=room)
    found = pf.fit(pf.load_model("ranging"), data).estimates
    assert np.hypot(found["xc"] - TAG["xc"], found["yc"] - TAG["yc"]) < 0.15
    assert ("zc" in found, "path_spread" in found) == (has_heights, repeats > 1)


def test_repeating_an_anchors_ranges_does_not_shrink_the_error():
    model, excess = pf.load_model("ranging"), noise(0.15, 1)
    few, many = (pf.fit(model, ranges(excess, n)).standard_errors["xc"] for n in (4, 64))
    assert many == pytest.approx(few, rel=0.1)
    assert 0.5 < many / (0.15 * np.sqrt(2 / len(ROOM))) < 2


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["normal", "one-sided"])
def test_intervals_from_repeated_ranges_cover(shape):
    rng = np.random.default_rng(0)
    excess = rng.normal(0, 0.15, (200, 10))
    if shape == "one-sided":
        excess = excess / 3 + rng.exponential(0.5, excess.shape) * (rng.random(excess.shape) < 0.4)
    data = pd.concat(ranges(each, 5, n).assign(event=n) for n, each in enumerate(excess))
    fits = pf.fit_many(pf.load_model("ranging"), data, intervals=0.95)
    holds = [(fits[f"{n}_lower"] < TAG[n]) & (TAG[n] < fits[f"{n}_upper"]) for n in ("xc", "yc")]
    print(f"{shape}: the intervals hold the truth {np.mean(holds):.1%} of the time")
    assert 0.88 < np.mean(holds) < 0.99


def in_degrees(table, x="x", y="y"):
    earth = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    angle, distance = np.degrees(np.arctan2(table[x], table[y])), np.hypot(table[x], table[y])
    lon, lat, _ = earth.fwd(np.full(len(table), 8.0), np.full(len(table), 60.0), angle, distance)
    return table.drop(columns=[x, y]).assign(lat=lat, lon=lon)


@pytest.mark.parametrize(("name", "speed"), [("ranging", 1), ("arrival_time", 343.2)])
@pytest.mark.parametrize("has_heights", [False, True])
def test_latitude_and_longitude(name, speed, has_heights):
    posts = POSTS if has_heights else POSTS.drop(columns="z")
    data = in_degrees(posts.assign(reading=(distances(posts, SOURCE) + noise(0.1)) / speed))
    fit, true = pf.fit(pf.load_model(name), data), in_degrees(pd.DataFrame([SOURCE]), "xc", "yc")
    assert codes(fit) == []
    for key in ("lat", "lon"):
        assert fit.location[key] == pytest.approx(true[key][0], abs=5e-6)


def test_a_tag_is_tracked():
    path = pd.DataFrame({"xc": np.linspace(-1, 1, 20), "yc": 2.0, "zc": 1.2})
    log = pd.concat(
        ROOM.assign(time=n, reading=distances(ROOM, at) + noise(0.1, n))
        for n, at in path.iterrows()
    )
    found = pf.track(pf.load_model("ranging"), log, motion=0.1, particles=500).smoothed
    assert errors(found, path[["xc", "yc"]].to_numpy()).max() < 0.2
    assert found["zc"].mean() == pytest.approx(1.2, abs=0.3)
