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
