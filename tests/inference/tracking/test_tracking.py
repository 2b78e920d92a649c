"""Tracks against the Kalman smoother, a dense grid, and their own coverage."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from tests.benchmarks.walks import covered, errors, walk_errors
from tests.support import codes, public_data, warning

F = pf.Free
LINEAR = pf.Model(
    "x * xc + y * yc", {"xc": pm.Normal.dist(1, 2), "yc": pm.Normal.dist(0, 2)}, pf.Gaussian(1)
)
RADIO = pf.Model(
    "level - 10 * log10((x - xc)**2 + (y - yc)**2 + 1)",
    {"level": -50, "xc": F(0, 20), "yc": F(0, 20), "sigma": 2},
    pf.Gaussian("sigma"),
    pf.Quantizer.round(1),
)
SENSORS = pd.DataFrame([(x, y) for x in (1, 10, 19) for y in (1, 10, 19)], columns=["x", "y"])


def kalman(data, inertial, scale, sigma):
    """Filtered and smoothed means and deviations of the position, and the evidence."""
    mean, variance = np.array([1.0, 0, 0, 0]), np.diag([4.0, 4, 25, 25])
    filtered, predicted, evidence, before = [], [], 0, data["time"].min()
    for time, rows in data.groupby("time"):
        t = time - before
        move = np.kron([[1, t * inertial], [0, 1]], np.eye(2))
        noise = [[t**3 / 3, t**2 / 2], [t**2 / 2, t]] if inertial else [[t, 0], [0, 0]]
        mean = move @ mean
        variance = move @ variance @ move.T + scale**2 * np.kron(noise, np.eye(2))
        predicted.append((mean, variance, move))
        h = np.c_[rows[["x", "y"]], np.zeros((len(rows), 2))]
        total = h @ variance @ h.T + sigma**2 * np.eye(len(rows))
        evidence += stats.multivariate_normal(h @ mean, total).logpdf(rows["reading"])
        gain = variance @ h.T @ np.linalg.inv(total)
        mean, variance = mean + gain @ (rows["reading"] - h @ mean), variance - gain @ h @ variance
        filtered.append((mean, variance))
        before = time
    smoothed = filtered[-1:]
    for (mean, variance), (ahead, spread, move) in zip(
        filtered[-2::-1], predicted[:0:-1], strict=True
    ):
        gain, (later, width) = variance @ move.T @ np.linalg.inv(spread), smoothed[-1]
        smoothed.append(
            (mean + gain @ (later - ahead), variance + gain @ (width - spread) @ gain.T)
        )
    paths = (
        np.array([[*m[:2], *np.diag(v)[:2] ** 0.5] for m, v in p])
        for p in (filtered, smoothed[::-1])
    )
    return *paths, evidence


def linear_log(inertial, scale, sigma, steps=80):
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.3, 1.5, (steps, 1))
    path = np.cumsum(scale * gaps**0.5 * rng.normal(size=(steps, 2)), axis=0)
    path = np.cumsum(path * gaps, axis=0) if inertial else path
    step = np.repeat(np.arange(steps), rng.integers(1, 5, steps))
    places = rng.normal(size=(len(step), 2))
    reading = (places * path[step]).sum(axis=1) + sigma * rng.normal(size=len(step))
    data = pd.DataFrame(places, columns=["x", "y"]).assign(
        time=np.cumsum(gaps)[step], reading=reading
    )
    return data.sample(frac=1, random_state=0)


def assert_alike(table, exact, skipped=0):
    """Monte Carlo errors of a tenth of a deviation are those of 100 effective particles."""
    found = table[["xc", "yc", "xc_sd", "yc_sd"]].to_numpy()
    (mean, sd) = np.split(exact[skipped:], 2, 1)
    assert np.sqrt(np.mean(((found[skipped:, :2] - mean) / sd) ** 2)) < 0.1
    assert np.sqrt(np.mean((found[skipped:, 2:] / sd - 1) ** 2)) < 0.1


@pytest.mark.parametrize(
    ("kind", "scale", "sigma"),
    [("random_walk", 0.3, 1), ("random_walk", 0.5, 0.02), ("constant_velocity", 0.2, 1)],
)
def test_a_linear_track_is_kalmans(kind, scale, sigma):
    data = linear_log(inertial := kind == "constant_velocity", scale, sigma)
    model = LINEAR.replace(noise=pf.Gaussian(sigma))
    found = pf.track(
        model, data, motion=pf.Motion(kind, scale), particles=4000 if sigma < 1 else 10_000
    )
    filtered, smoothed, evidence = kalman(data, inertial, scale, sigma)
    # The two filters differ in the prior of the first velocity.
    assert_alike(found.filtered, filtered, 8 * inertial)
    assert_alike(found.smoothed, smoothed, 8 * inertial)
    assert (found.temperature, found.warnings) == (1, [])
    if inertial:  # that prior is forgotten after the first steps, so compare the later evidence
        early = data[data["time"] <= np.unique(data["time"])[15]]
        evidence -= kalman(early, inertial, scale, sigma)[2]
        tracker = pf.Tracker(model, data, found.motion, particles=10_000)
        tracker.update(early)
        evidence += tracker.log_evidence
    assert found.log_evidence == pytest.approx(evidence, abs=1)


def test_the_scale_maximises_kalmans_evidence():
    data, scales = linear_log(False, 0.3, 1), np.geomspace(0.1, 1, 15)
    heights = [kalman(data, False, scale, 1)[2] for scale in scales]
    assert kalman(data, False, pf.track(LINEAR, data).motion.scale, 1)[2] > max(heights) - 1


def test_one_bit_through_a_noisy_channel_is_a_dense_grid():
    chain = pf.Gaussian(1), pf.Quantizer.table([0]), pf.BinarySymmetric(0.1)
    model, rng = pf.Model("xc - x", {"xc": pm.Normal.dist(0, 2)}, *chain), np.random.default_rng(0)
    path, x = np.cumsum(rng.normal(0, 0.3, 100)), rng.uniform(-4, 4, 100)
    bits = (path - x + rng.normal(size=100) > 0) ^ (rng.random(100) < 0.1)
    grid = np.linspace(-15, 15, 601)
    chance = 0.1 + 0.8 * stats.norm.cdf(np.where(bits, 1, -1)[:, None] * (grid - x[:, None]))
    move = stats.norm.pdf(grid[:, None], grid, 0.3) * 0.05
    forward, backward = [stats.norm.pdf(grid, 0, 2) * 0.05 * chance[0]], [np.ones(601)]
    for own, later in zip(chance[1:], chance[:0:-1], strict=True):
        forward.append(move @ forward[-1] * own)
        backward.insert(0, move @ (backward[0] * later))
    found = pf.track(
        model, {"time": range(100), "x": x, "reading": bits * 1}, motion=0.3, particles=10_000
    )
    assert found.log_evidence == pytest.approx(np.log(forward[-1].sum()), abs=0.2)
    for table, mass in [
        (found.filtered, np.array(forward)),
        (found.smoothed, np.multiply(forward, backward)),
    ]:
        mean, square = (mass @ grid**n / mass.sum(axis=1) for n in (1, 2))
        np.testing.assert_allclose(table["xc"], mean, atol=0.1)
        np.testing.assert_allclose(table["xc_sd"], np.sqrt(square - mean**2), rtol=0.1)


def walk(seed=0, steps=60, scale=0.4, sensors=SENSORS, path=None, level=-50, sigma=2, memory=0):
    """A log and its path. With a `memory`, each sensor's error lasts for so many steps."""
    rng = np.random.default_rng(seed)
    if path is None:
        path = rng.uniform(0, 20, 2) + np.cumsum(rng.normal(0, scale, (steps, 2)), axis=0)
        path = 20 - np.abs(20 - path % 40)
    errors, kept = rng.normal(0, sigma, (len(path), len(sensors))), np.exp(-1 / (memory or 1e-9))
    for n in range(1, len(path)):
        errors[n] = kept * errors[n - 1] + np.sqrt(1 - kept**2) * errors[n]
    squares = ((path[:, None] - sensors.to_numpy()) ** 2).sum(axis=2)
    reading = np.rint(np.reshape(level, (-1, 1)) - 10 * np.log10(squares + 1) + errors).ravel()
    times = np.repeat(np.arange(len(path)), len(sensors))
    return pd.concat([sensors] * len(path), ignore_index=True).assign(
        time=times, reading=reading
    ), path


@pytest.mark.slow
@pytest.mark.parametrize(("motion", "memory"), [(0.4, 0), (None, 0), (0.4, 5)])
def test_regions_cover(motion, memory):
    logs = [walk(seed, 150, memory=memory) for seed in range(20)]
    tracks = [(pf.track(RADIO, data, motion=motion, particles=1000), path) for data, path in logs]
    shares = [
        np.mean([covered(getattr(t, n), p) for t, p in tracks]) for n in ("filtered", "smoothed")
    ]
    print(f"scale {motion}, memory {memory}: filtered and smoothed regions cover {shares}")
    assert 0.93 <= min(shares) <= max(shares) <= (0.99 if memory else 0.97)
    warned = np.mean(["correlated_errors" in codes(found) for found, _ in tracks])
    assert warned == 1 if memory else warned <= 0.05


@pytest.mark.slow
def test_regions_cover_with_the_level_and_the_slope_unknown():
    turn = np.linspace(0, 2 * np.pi, 150)
    loop = np.c_[10 + 6 * np.cos(turn), 10 + 5 * np.sin(turn)]
    logs = (walk(seed, path=loop, sensors=SENSORS.drop(4))[0] for seed in range(20))
    tracks = [pf.track(pf.load_model("radio"), data, motion="constant_velocity") for data in logs]
    share = np.mean([covered(found.smoothed, loop) for found in tracks])
    scores = [(t.estimates["slope"] - 20) / t.standard_errors["slope"] for t in tracks]
    spread = np.sqrt(np.mean(np.square(scores)))
    print(f"smoothed regions cover {share:.1%}; the slope misses by {spread:.2f} standard errors")
    assert 0.93 <= share <= 0.99
    assert stats.chi2.sf(np.square(scores).sum(), 20) > 0.001


def test_constant_parameters_are_estimated_and_others_drift():
    model = RADIO.replace(parameters={"level": F(-90, 0), "sigma": F(0.1, 20)})
    data, path = walk()
    found = pf.track(model, data)
    assert found.estimates == pytest.approx({"level": -50, "sigma": 2}, abs=0.3)
    assert found.standard_errors["sigma"] == pytest.approx(2 / np.sqrt(2 * len(data)), rel=0.1)
    assert np.median(errors(found.smoothed, path)) < 1
    data, _ = walk(level=(level := np.linspace(-45, -60, 60)))
    found = pf.track(model, data, motion=pf.Motion(scale=0.4, drift=["level"]))
    assert np.abs(found.smoothed["level"] - level).max() < 1.5
    assert list(found.estimates) == ["sigma"]


def test_a_constant_that_trades_off_against_the_path_is_named():
    """Sensors that see xc + offset: only the prior of the first position tells the two apart."""
    free = {"xc": pm.Normal.dist(0, 3), "offset": F(-9, 9), "tilt": F(-9, 9)}
    model, rng = pf.Model("xc + offset + tilt * x", free, pf.Gaussian(1)), np.random.default_rng(0)
    time, x = np.repeat(np.arange(30), 2), np.tile([-1.0, 1], 30)
    reading = np.cumsum(rng.normal(0, 0.3, 30))[time] + x + rng.normal(size=60)
    data = {"time": time, "x": x, "reading": reading}
    assert warning(pf.track(model, data, motion=0.3), "confounded_path").parameters == ("offset",)
    assert codes(pf.track(model.replace(parameters={"offset": 0}), data, motion=0.3)) == []


@pytest.mark.parametrize("first", [0.1, 1])
def test_the_path_carries_the_uncertainty_of_the_constants(first):
    """In a linear model, the path and the constants have one normal posterior."""
    free = {"xc": pm.Normal.dist(0, first), "offset": F(-90, 90), "tilt": F(-90, 90)}
    model, rng = pf.Model("xc + offset + tilt * x", free, pf.Gaussian(1)), np.random.default_rng(0)
    time, x = np.repeat(np.arange(30), 2), rng.uniform(0, 2, 60)
    reading = np.cumsum(rng.normal(0, 0.3, 30))[time] + x + rng.normal(size=60)
    found = pf.track(
        model, {"time": time, "x": x, "reading": reading}, motion=0.3, particles=10_000
    )
    design = np.c_[np.eye(30)[time], np.ones(60), x]
    prior = np.vstack([np.eye(32)[0] / first, np.diff(np.eye(32)[:30], axis=0) / 0.3])
    covariance = np.linalg.inv(design.T @ design + prior.T @ prior)
    mean, sd = covariance @ design.T @ reading, np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found.smoothed["xc_sd"], sd[:30], rtol=0.05)
    np.testing.assert_allclose([*found.standard_errors.values()], sd[30:], rtol=0.05)
    assert found.filtered["xc_sd"].iloc[-1] == pytest.approx(sd[29], rel=0.05)
    # Only the first position's prior pins the offset. EM stops short if it is weak, and warns.
    misses = np.abs([*found.smoothed["xc"], *found.estimates.values()] - mean) / sd
    if first < 1:
        assert misses.max() < 0.5
    else:
        assert codes(found) == ["confounded_path"]


def test_a_jump_a_gap_and_a_wild_reading():
    path = np.repeat([[4.0, 4], [16, 15], [3, 17]], 20, axis=0)
    data, _ = walk(path=path)
    data.loc[data["time"] >= 40, "time"] += 10_000
    data.loc[90, "reading"] = 30
    found = pf.track(RADIO, data, motion=0.1)
    assert codes(found) == ["source_jumped", "suspect_reading"]
    assert "row 90" in found.warnings[1].message
    assert errors(found.smoothed, path).max() < 1.5
    assert np.delete(errors(found.filtered, path), [0, 1, 20, 21, 40, 41]).max() < 2


def test_mirrored_positions_stay_alive_until_a_reading_settles_it():
    line = pd.DataFrame({"x": [2.0, 8, 12, 18, 10], "y": [10.0, 10, 10, 10, 1]})
    data, path = walk(path=np.c_[np.linspace(5, 15, 40), np.full(40, 4.0)], sensors=line)
    found = pf.track(RADIO, data[(data["y"] == 10) | (data["time"] >= 35)], motion=0.3)
    assert found.filtered["yc_sd"][:35].min() > 3
    assert errors(found.smoothed, path).max() < 3


def test_a_filter_that_nothing_explains_says_so():
    data, _ = walk(steps=10)
    data.loc[data["time"] >= 5, "reading"] += 100
    assert "filter_collapsed" in codes(pf.track(RADIO, data, motion=0.4))


def test_declared_shared_errors_widen_the_regions():
    data, path = walk(memory=20)
    shared = [pf.Correlation("exponential", ["time"], "sensor", sigma=1.9, length=20)]
    model = RADIO.replace(parameters={"sigma": 0.6}, quantizer=None, correlation=shared)
    found = pf.track(model, data, motion=0.4, particles=400)
    assert found.temperature > 3
    assert covered(found.smoothed, path).mean() > 0.85


def test_a_tracker_gives_the_same_filter_in_constant_memory():
    data, _ = walk(steps=90)
    whole, tracker = pf.track(RADIO, data, motion=0.4), pf.Tracker(RADIO, SENSORS, 0.4)
    sizes = []
    tracemalloc.start()
    for time, rows in data.groupby("time"):
        np.testing.assert_allclose(tracker.update(rows).iloc[0], whole.filtered.iloc[time])
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # Keeping the particles would take 48 kB a step.
    assert min(sizes[-30:]) - min(sizes[:30]) < 60 * 10_000
    assert tracker.log_evidence == pytest.approx(whole.log_evidence)
    assert len(tracker.update(rows.assign(time=89))) == 1
    with pytest.raises(pf.PfieldError, match="earlier than 89"):
        tracker.update(rows.assign(time=3))
    free = RADIO.replace(parameters={"level": F(-90, 0)})
    with pytest.raises(pf.PfieldError, match="cannot estimate level"):
        pf.Tracker(free, SENSORS, 0.4)
    assert len(pf.Tracker(free, SENSORS, pf.track(free, data[:90], motion=0.4)).update(data)) == 90


def test_a_track_is_saved_drawn_and_printed(tmp_path, run):
    data, _ = walk(steps=8)
    data["time"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(data["time"], "s")
    data.assign(track="a").to_csv(tmp_path / "log.csv", index=False)
    RADIO.save(tmp_path / "model.toml")
    outputs = "--json", "-o", "track.json", "--picture", "path.png"
    printed = run("track", "model.toml", "log.csv", "--scale", 0.4, *outputs).out
    found, opened = pf.track(RADIO, data, motion=0.4), pf.load_result("track.json")
    assert json.loads(printed) == found.to_dict() == opened.to_dict()
    assert str(pickle.loads(pickle.dumps(found))) == str(opened)
    assert pf.plot.track(opened).lines[0].get_xdata().tolist() == found.smoothed["xc"].tolist()


def test_a_pymc_model_of_counts_is_tracked():
    path, rng = np.linspace(2, 8, 40), np.random.default_rng(0)
    time, x = np.repeat(np.arange(40), 5), np.tile(np.linspace(0, 10, 5), 40)
    data = {"time": time, "x": x, "reading": rng.poisson(200 / (1 + (x - path[time]) ** 2))}
    with pm.Model() as model:
        gap = pm.Data("x", np.zeros(3)) - pm.Uniform("xc", 0, 10)
        field = pm.Uniform("strength", 1, 1000) / (1 + gap**2)
        pf.SensorChain("reading", field, pf.Poisson(), observed=np.ones(3))
    found = pf.track(model, data, particles=500)
    assert np.abs((found.smoothed["xc"] - path) / found.smoothed["xc_sd"]).max() < 4
    assert found.estimates["strength"] == pytest.approx(200, rel=0.05)
    assert pf.plot.track(found).get_xlabel() == "time"


def test_latitude_and_longitude():
    data, path = walk(steps=10)
    degrees = data.assign(lat=data["y"] / 110_574, lon=data["x"] / 111_320).drop(columns=["x", "y"])
    model = RADIO.replace(parameters={"xc": F(margin=0.1), "yc": F(margin=0.1)})
    tracker = pf.Tracker(model, degrees, 0.4)
    for table in (pf.track(model, degrees, motion=0.4).smoothed, tracker.update(degrees[:-4])):
        assert np.abs(table["lat"] * 110_574 - path[:, 1]).median() < 1.5


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": 0}, {}, "two or more times"),
        ({"time": np.nan}, {}, "time is empty"),
        ({"track": range(18)}, {}, "18 tracks"),
        ({}, {"time": "stamp"}, "no column 'stamp'"),
        ({}, {"motion": "walk"}, "kind of motion"),
        ({}, {"motion": -1}, "must be positive"),
        ({}, {"motion": pf.Motion(drift=["sigma"])}, "parameter in drift"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.track(RADIO, walk(steps=2)[0].assign(**change), **options)


@pytest.mark.parametrize("has_walls", [False, True])
def test_calibration_maps_what_the_formula_misses(has_walls, tmp_path):
    rng = np.random.default_rng(0)
    places, phases = rng.uniform(0, 20, (60, 2)), rng.uniform(0, 6, (2, 9))
    data, _ = walk(path=places, sigma=1)
    walls = 5 * np.sin(places[:, :1] / 4 + phases[0]) * np.sin(places[:, 1:] / 4 + phases[1])
    data = data.assign(event=data.pop("time"), sensor=data.index % 9)
    data["reading"] += np.rint(walls.ravel()) * has_walls
    truth = pd.DataFrame(places, columns=["xc", "yc"]).rename_axis("event")
    model = pf.calibrate(RADIO.replace(parameters={"sigma": F(0.1, 9)}), data, truth[:45])
    assert bool(model.sensor_effects.maps) == has_walls
    model.save(tmp_path / "site.toml")
    unseen = data[data["event"] >= 45]
    found = pf.fit_many(pf.load_model(tmp_path / "site.toml"), unseen)
    plain = errors(pf.fit_many(RADIO, unseen), places[45:])
    assert np.median(errors(found, places[45:])) < np.median(plain) * (0.7 if has_walls else 1.2)


@pytest.mark.slow
def test_real_walks():
    survey, walks = (
        [pf.read_data(public_data(name) / file) for file in ("readings.csv", "truth.csv")]
        for name in ("ble_rssi", "ble_tracks")
    )
    found = walk_errors(pf.calibrate(pf.load_model("radio"), *survey), *walks)
    assert (
        found.groupby("path")["error"].median() <= pd.Series({"filtered": 1.6, "smoothed": 1.2})
    ).all()
    assert found.groupby("path")["covered"].mean().min() >= 0.88
