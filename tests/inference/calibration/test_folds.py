"""Cross-validation keeps the events of one position, or of one group, in one fold."""

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.inference.calibration.known_events import known_events

FREE = {"xc": pf.Free(margin=0.5), "yc": pf.Free(margin=0.5), "sigma": pf.Free(0.001, 50)}
RANGES = pf.Model("hypot(x - xc, y - yc)", FREE, pf.Gaussian("sigma"))


def survey(positions=4, repeats=3, echo=1.0, noise=0.02):
    """Each position has an echo of its own at each sensor, which all its events share."""
    rng = np.random.default_rng(0)
    turn = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    sensors = pd.DataFrame({"sensor": range(6), "x": 50 * np.cos(turn), "y": 50 * np.sin(turn)})
    truth = pd.DataFrame(rng.uniform(-30, 30, (positions, 2)), columns=["xc", "yc"])
    truth = truth.rename_axis("place").reset_index().loc[np.tile(range(positions), repeats)]
    truth = truth.assign(event=range(len(truth))).reset_index(drop=True)
    data = truth.merge(sensors, how="cross")
    data["reading"] = (
        np.hypot(data["x"] - data["xc"], data["y"] - data["yc"])
        + rng.normal(0, echo, (positions, 6))[data["place"], data["sensor"]]
        + rng.normal(0, noise, len(data))
    )
    return data[["event", *sensors, "reading"]], truth


def fold_numbers(data, truth, count=4, group=None):
    return np.argmax(known_events(RANGES, data, truth, "event", group).folds(count, 0), axis=0)


@pytest.mark.parametrize("form", ["exact", "jittered", "degrees"])
def test_one_position_is_in_one_fold(form):
    data, truth = survey()
    if form == "jittered":
        truth["xc"] += np.linspace(0, 0.05, len(truth))
    if form == "degrees":  # with other sensors in each event, so that their maps differ
        data = data[data["sensor"] != data["event"] % 5]
        data = data.assign(lat=data.pop("y") / 1e5, lon=data.pop("x") / 1e5)
        truth = truth.assign(lat=truth.pop("yc") / 1e5, lon=truth.pop("xc") / 1e5)
    table = pd.crosstab(truth["place"], fold_numbers(data, truth, count=12))
    assert sorted(table.to_numpy().ravel()) == [0] * 12 + [3] * 4


def test_a_column_of_either_table_joins_further_events():
    data, truth = survey()
    days = np.where(truth["event"] < 2, "first", truth["event"].astype(str))
    for tables in [(data, truth.assign(day=days)), (data.assign(day=days.repeat(6)), truth)]:
        fold = pd.Series(fold_numbers(*tables, group="day")).groupby(truth["place"]).unique()
        assert fold.map(len).tolist() == [1] * 4
        assert fold[0] == fold[1] != fold[2] != fold[3]
    with pytest.raises(pf.PfieldError, match="exactly one value"):
        pf.calibrate(RANGES, data, truth, group="sensor")
    with pytest.raises(pf.PfieldError, match="neither the truth nor the data"):
        pf.calibrate(RANGES, data, truth, group="day")
    with pytest.raises(pf.PfieldError, match="needs folds"):
        pf.validate(RANGES, data, truth, group="place")


def test_validation_gives_the_error_at_a_new_position():
    data, truth = survey(positions=3)
    result = pf.validate(RANGES, data, truth, folds=5, per_event=[])
    assert "3 positions, each kept in one fold" in " ".join(str(result).split())
    site = pf.calibrate(RANGES, data, truth[truth["place"] > 0])
    assert "6 events from 2 positions" in str(site)
    unseen = pf.fit_many(site, data[data["event"] % 3 == 0])[["xc", "yc"]]
    np.testing.assert_allclose(result.events.loc[unseen.index, ["xc", "yc"]], unseen, atol=1e-4)


def test_events_from_a_single_position_are_split_with_a_note(caplog):
    assert pf.calibrate(RANGES, *survey(positions=1, repeats=5)).calibration is not None
    assert "all events are at one position" in caplog.text


def test_echoes_that_repeat_are_not_taken_for_a_map():
    assert not pf.calibrate(RANGES, *survey(positions=16)).sensor_effects.maps


@pytest.mark.parametrize("spread", [1e2, 1e7])
def test_clock_offsets_of_any_size_leave_the_noise_of_the_two_way_layout(spread):
    rng = np.random.default_rng(0)
    posts, sources = rng.uniform(0, 5e3, (6, 2)), rng.uniform(500, 4500, (20, 2))
    flight = np.linalg.norm(sources[:, None] - posts, axis=2) / 0.3
    rest = 1.7e9 * np.arange(20)[:, None] + rng.normal(0, spread, 6) + rng.normal(0, 20, (20, 6))
    data = pd.DataFrame(np.tile(posts, (20, 1)), columns=["x", "y"]).assign(
        event=np.arange(120) // 6, sensor=np.arange(120) % 6, reading=(flight + rest).ravel()
    )
    truth = pd.DataFrame(sources, columns=["xc", "yc"]).rename_axis("event")
    free = FREE | {"t0": pf.Free(), "sigma": pf.Free(0)}
    model = pf.Model("t0 + hypot(x - xc, y - yc) / 0.3", free, pf.Gaussian("sigma"))
    site = pf.calibrate(model, data, truth, per_event=["t0"])
    rest -= rest.mean(axis=1, keepdims=True)
    clocks = rest.mean(axis=0)
    sigma = np.sqrt(((rest - clocks) ** 2).sum() / (19 * 5))
    assert site.parameters["sigma"] == pytest.approx(sigma, rel=0.01)
    found = np.array(list(site.sensor_effects.values.values()))
    np.testing.assert_allclose(found - found.mean(), clocks, atol=1)
