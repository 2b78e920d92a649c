from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import pfield as pf
from pfield.model.model import resolved
from tests.support import LINE, TRUTH, codes, level_model, mirrored, scattered

AREA = ((0, 8), (0, 8))
EXPECTED = {"peak": [6, 10], "xc": [2, 6], "yc": [2, 6]}
GRID = pd.DataFrame([(x, y) for x in (1, 3, 5, 7) for y in (1, 3, 5, 7)], columns=["x", "y"])
ONE = {"sensor": ["only"]}


@pytest.mark.parametrize(("levels", "share"), [(2, 0.63662), (4, 0.88252), (8, 0.96545)])
def test_designed_thresholds_keep_the_published_shares(levels, share):
    design = pf.design_quantizer(
        level_model(pf.Gaussian(2)), ONE, levels=levels, at={"level": 5}, trials=10
    )
    assert design.kept == pytest.approx(share, abs=1e-4)
    assert 4 * pf.fisher(design.model, ONE, {"level": 5}).matrix.iloc[0, 0] == pytest.approx(
        share, abs=1e-4
    )
    if levels == 4:
        assert list(design.quantizer.thresholds) == pytest.approx(
            [5 - 2 * 0.9816, 5, 5 + 2 * 0.9816], abs=5e-3
        )


def test_counts_get_the_best_whole_threshold():
    design = pf.design_quantizer(
        level_model(pf.Poisson()), ONE, levels=2, at={"level": 12}, trials=10
    )
    every = [
        pf.fisher(
            level_model(pf.Poisson(), pf.Quantizer.table([t + 0.5])), ONE, {"level": 12}
        ).matrix.iloc[0, 0]
        for t in range(30)
    ]
    assert list(design.quantizer.thresholds) == [np.argmax(every) + 0.5]


@pytest.mark.parametrize("hold", ["points", "power"])
def test_under_awgn_the_gain_is_real(hold, tmp_path):
    paper = pf.load_model("paper", {"quantizer.levels": 4})
    design = pf.design_quantizer(paper, GRID, at=TRUTH, hold=hold, trials=300)
    assert design.model.channel.eta == resolved(paper).numeric_settings["channel.eta"]
    assert design.table.loc["declared", "excess"] > 4 * design.table.loc["declared", "excess_error"]
    if hold == "points":
        assert list(design.quantizer.points) == [0, 16, 32, 48]
    else:
        many = pd.concat([GRID] * 20_000)
        before, after = (
            (pf.simulate(m.replace(channel=None), many, TRUTH, seed=0)["reading"] ** 2).mean()
            for m in (paper, design.model)
        )
        assert after == pytest.approx(before, rel=0.05)
    design.save(tmp_path / "m.toml")
    assert pf.fisher(
        pf.load_model(tmp_path / "m.toml"), GRID, TRUTH
    ).location_bound == pytest.approx(design.table.loc["design", "bound"], rel=1e-4)
    assert len(pf.plot.thresholds(design).lines) == 2


@pytest.mark.slow
def test_sixteen_sensors_beat_the_grid(bell, tmp_path):
    model = bell.replace(parameters={name: pf.Free(*limits) for name, limits in EXPECTED.items()})
    design = pf.place_sensors(model, 16, region=AREA, seed=0)
    design.save(tmp_path / "sensors.csv")
    sensors, rng = pf.read_data(tmp_path / "sensors.csv"), np.random.default_rng(99)
    assert list(sensors) == ["x", "y"]
    fresh = [{name: rng.uniform(*limits) for name, limits in EXPECTED.items()} for _ in range(400)]
    ours, grids = (
        np.mean([pf.fisher(model, layout, at).location_bound for at in fresh])
        for layout in (sensors, GRID)
    )
    assert ours / grids <= 0.90
    assert design.table.loc["grid", "bound"] == pytest.approx(grids, rel=0.05)
    assert design.table.loc["grid", "excess"] > 2 * design.table.loc["grid", "excess_error"]
    assert not design.warnings
    assert "placed" in [
        text.get_text() for text in pf.plot.placement(design).get_legend().get_texts()
    ]


@pytest.mark.parametrize("criterion", ["location", "determinant", "peak"])
@pytest.mark.parametrize("free_sigma", [False, True])
def test_among_sites_it_finds_the_best_subset(bell, criterion, free_sigma):
    model, at = (
        (bell.replace(noise=pf.Gaussian("s"), parameters={"s": pf.Free()}), TRUTH | {"s": 0.6})
        if free_sigma
        else (bell, TRUTH)
    )
    sites = scattered(8, 3).assign(sensor=list("abcdefgh"))

    def score(rows):
        bound = pf.fisher(model, rows, at).crlb
        return {
            "location": bound.loc["xc", "xc"] + bound.loc["yc", "yc"],
            "determinant": np.linalg.det(bound),
            "peak": bound.loc["peak", "peak"],
        }[criterion]

    design = pf.place_sensors(model, 4, sites=sites, at=at, criterion=criterion, trials=10)
    assert design.sensors["sensor"].is_unique
    assert score(design.sensors) == pytest.approx(
        min(score(sites.iloc[list(rows)]) for rows in combinations(range(8), 4))
    )


def test_the_worst_case_criterion_serves_the_worst_sources(bell):
    sites, at = scattered(80, 0), {"peak": 8, "xc": [0, 8], "yc": [0, 8]}
    table = pf.place_sensors(bell, 12, sites=sites, at=at, criterion="worst", trials=400).table
    assert table.loc["design", "criterion"] < 0.8 * table.loc["grid", "criterion"]
    assert table.loc["design", "criterion"] > table.loc["design", "bound"]


def test_one_more_sensor_around_a_fit_settles_a_mirror(bell):
    model, data = mirrored(bell)
    design = pf.place_sensors(pf.fit(model, data), 1, region=((0, 8), (-4, 4)), trials=3000)
    assert design.sensors[:9].equals(LINE)
    assert abs(design.added["y"].item()) > 1
    assert design.table.loc["design", "simulated"] < 1


def test_a_bound_that_flatters_is_called_out(bell):
    model = bell.replace(parameters={"peak": 8, "yc": pf.Free(-8, 8)})
    design = pf.place_sensors(model, 5, sites=LINE, at={"xc": [3, 5], "yc": [1.5, 2.5]}, trials=200)
    assert "bound_not_reached" in codes(design)
    assert design.table.loc["design", "ambiguous"] > 0.9


def test_the_smallest_grid_for_an_error(bell):
    design = pf.size_network(bell, 0.25, AREA, at=EXPECTED, layout="grid", trials=300)
    assert design.table.loc["design", ["bound", "simulated"]].max() <= 0.25**2
    # A 4 by 4 grid has a bound of 0.093, and the bound falls as 1 / count.
    assert 22 <= len(design.sensors) <= 28


def test_bits_against_sensors(bell):
    table = pf.trade_bits(bell, 48, AREA, bits=[1, 2], at=TRUTH, trials=100)
    assert list(table["sensors"]) == [48, 24]
    assert [model.quantizer.cell_count for model in table["model"]] == [2, 4]
    np.testing.assert_allclose(table["simulated"], table["bound"], rtol=0.5)
    assert pf.plot.trade(table).get_xticklabels()[1].get_text() == "24 × 2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say where sensors may stand"),
        ({"region": ((8, 0), (0, 8))}, "x0 < x1"),
        ({"sites": GRID[:2]}, "2 sites for 5 sensors"),
        ({"region": AREA, "criterion": "determinent"}, "Did you mean 'determinant'"),
        ({"region": AREA, "at": {"peek": 8}}, "Did you mean 'peak'"),
    ],
)
def test_bad_requests_are_refused(bell, options, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.place_sensors(bell, 5, **options)


def test_a_designed_model_keeps_the_constants_of_its_derived_quantities():
    parameters = {"level": pf.Free(), "factor": 2}
    model = pf.Model("level", parameters, pf.Gaussian(2), derived={"scaled": "factor * level"})
    design = pf.design_quantizer(model, ONE, levels=2, at={"level": 5}, trials=10)
    assert design.kept == pytest.approx(2 / np.pi, abs=1e-4)
    assert design.model.parameters["factor"] == 2
