"""Each built-in field against a value from physics, and the ready models on simulated sources."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pfield as pf
from pfield.engine.problem.problem import problem_of
from tests.support import codes, public_data, scattered


def field(kind, where, **parameters):
    chain = problem_of(pf.Model(kind, parameters, pf.Gaussian(1)), where, readings=False).chains[0]
    return chain.inputs.values(np.empty((1, 0)), chain.events)[0]


def test_the_elliptical_bell_is_a_bivariate_normal():
    where, turn = scattered(9, 0), np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2
    normal = stats.multivariate_normal([3, 4], turn @ np.diag([9, 1]) @ turn.T)
    found = field("elliptical_bell", where, peak=5, xc=3, yc=4, length=3, width=1, angle=30)
    np.testing.assert_allclose(found, 5 * normal.pdf(where) / normal.pdf([3, 4]))


def test_radiation_by_hand():
    # 13 m away, through one half-value layer.
    found = field(
        "inverse_square",
        {"x": [3.0], "y": [4.0], "seconds": [10.0]},
        strength=338,
        xc=0,
        yc=0,
        height=12,
        attenuation=np.log(2) / 13,
        background=2,
        seconds=10,
    )
    assert found == pytest.approx([10 * (2 + 1)])


def test_log_distance_is_the_free_space_loss_and_adds_as_power():
    # Friis at 2.4 GHz: 40.05 dB at 1 m and 80.05 dB at 100 m.
    radio = {"level": -40.05, "slope": 20, "xc": 0, "yc": 0}
    assert field("log_distance", {"x": [100.0], "y": [0.0]}, **radio) == pytest.approx([-80.05])
    assert field(
        pf.Sources("log_distance", 2), {"x": [100.0], "y": [0.0]}, **radio
    ) == pytest.approx([-80.05 + 3.0103])


def loop_field(point, moment):
    """Biot and Savart for a small loop of current at the origin, in nT."""
    normal, radius = moment / np.linalg.norm(moment), 1e-3
    first = np.cross(normal, [1.0, 0, 0]) / np.linalg.norm(np.cross(normal, [1.0, 0, 0]))
    angle = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None]
    wire = radius * (np.cos(angle) * first + np.sin(angle) * np.cross(normal, first))
    offset, piece = point - wire, np.cross(normal, wire) * 2 * np.pi / 64
    current = np.linalg.norm(moment) / (np.pi * radius**2)
    return (
        100
        * current
        * (np.cross(piece, offset) / np.linalg.norm(offset, axis=1, keepdims=True) ** 3).sum(axis=0)
    )


def test_the_dipole_is_a_small_current_loop():
    moment, point = np.array([300.0, -400, 1200]), np.array([1.0, 2, 2.5])
    where, b = dict(zip("xyz", point[:, None], strict=True)), loop_field(point, moment)
    source = {"xc": 0, "yc": 0, "zc": 0} | dict(zip(["mx", "my", "mz"], moment, strict=True))
    earth = 50_000 * np.array([0.25, np.sqrt(3) / 4, -np.sqrt(3) / 2])
    assert field("dipole_magnitude", where, **source) == pytest.approx(
        [np.linalg.norm(b)], rel=1e-6
    )
    assert field("dipole_component", where, **source) == pytest.approx([b[2]], rel=1e-6)
    assert field(
        "dipole_component", where, **source, inclination=0, declination=90
    ) == pytest.approx([b[0]], rel=1e-6)
    assert field(
        "dipole_anomaly", where, **source, inclination=60, declination=30
    ) == pytest.approx([np.linalg.norm(earth + b) - 50_000], rel=1e-6)
    opposed = {key: value for key, value in source.items() if key[0] != "m"} | {
        f"m{a}_{n}": s * m
        for n, s in [(1, 1), (2, -0.5)]
        for a, m in zip("xyz", moment, strict=True)
    }
    assert field(pf.Sources("dipole_magnitude", 2), where, **opposed) == pytest.approx(
        [np.linalg.norm(b) / 2], rel=1e-6
    )


def test_the_plume_carries_its_whole_release_downwind():
    plume = {
        "rate": 7,
        "xc": 10,
        "yc": 0,
        "wind_direction": 270,
        "wind_speed": 3,
        "spread_y": 8,
        "spread_z": 5,
        "height": 4,
    }
    y, z = np.meshgrid(np.linspace(-150, 150, 301), np.linspace(0, 120, 241))
    wall = field("gaussian_plume", {"x": 260.0, "y": y.ravel(), "z": z.ravel()}, **plume).reshape(
        y.shape
    )
    assert 3 * integrate.trapezoid(integrate.trapezoid(wall, y[0]), z[:, 0]) == pytest.approx(7)
    assert list(field("gaussian_plume", {"x": [-5.0, 10.0], "y": 0.0, "z": 4.0}, **plume)) == [0, 0]


READY = {
    "radio": (3, {"xc": 9, "yc": 14, "level": -45, "slope": 22, "sigma": 3}),
    "seismic_intensity": (30, {"xc": 90, "yc": 140, "level": 9, "slope": 3.5, "sigma": 0.5}),
    "radiation": (1, {"xc": 3, "yc": 5, "strength": 400, "background": 30, "alpha": 50}),
    "dipole": (
        2,
        {
            "xc": 7,
            "yc": 9,
            "zc": -3,
            "mx": 5,
            "my": 10,
            "mz": -25,
            "background": 48_000,
            "sigma": 2,
        },
    ),
    "gas_plume": (
        40,
        {
            "xc": 150,
            "yc": 300,
            "rate": 2e4,
            "wind_direction": 359.9,
            "spread_y": 14,
            "growth_y": 0.85,
            "growth_z": 1,
            "background": 0.02,
            "sigma": 0.4,
        },
    ),
}


@pytest.mark.parametrize("name", READY)
def test_a_ready_model_finds_a_simulated_source_from_x_y_and_reading(name):
    (size, truth), model = READY[name], pf.load_model(name).replace(calibration=None)
    data = pf.simulate(model, size * scattered(150, 0), truth, seed=0)
    fit = pf.fit(model, data)
    assert list(data) == ["x", "y", "reading"]
    assert codes(fit) == []
    for parameter, value in truth.items():
        error = fit.estimates[parameter] - value
        error = (error + 180) % 360 - 180 if parameter == "wind_direction" else error
        assert abs(error) < 4 * fit.standard_errors[parameter], parameter
    assert fit.standard_errors["xc"] == pytest.approx(pf.fisher(fit).standard_errors["xc"], rel=0.3)
    assert pf.identify(fit).status["xc"] == "determined"


def test_an_angle_has_no_ends():
    model = pf.Model(
        "cos(x - phase)", {"phase": pf.Free(0, 2 * np.pi, periodic=True)}, pf.Gaussian(0.1)
    )
    x = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    data, error = {"x": x, "reading": np.cos(x + 0.001)}, 0.1 / 5
    fit = pf.fit(model, data)
    assert fit.estimates["phase"] == pytest.approx(2 * np.pi - 0.001)
    assert not fit.warnings
    assert np.diff(pf.profile(fit, "phase").interval()) == pytest.approx(3.92 * error, rel=1e-2)
    assert float(
        pf.sample(model, data, seed=0, sampler="smc").posterior["phase"].std()
    ) == pytest.approx(error, rel=0.05)


def test_a_margin_follows_each_events_own_sensors():
    model = pf.load_model("radio").replace(parameters={"level": -45, "slope": 20, "sigma": 0.5})
    near = pf.simulate(model, scattered(30, 0), {"xc": 20, "yc": 4}, seed=0)
    fits = pf.fit_many(
        model, pd.concat([near.assign(event=0), near.assign(event=1, x=near["x"] + 1e4)])
    )
    edge = near["x"].max() + 0.1 * np.ptp(near[["x", "y"]].to_numpy(), axis=0).max()
    assert list(fits["xc"]) == pytest.approx([edge, edge + 1e4])
    assert pf.fit(model.to_pymc(near)).estimates["xc"] == pytest.approx(edge)


def test_plain_poisson_on_real_counts_is_a_poor_fit():
    data = pf.read_data(public_data("irss_radiation") / "readings.csv")
    model = pf.load_model("radiation").replace(noise=pf.Poisson(), parameters={"alpha": None})
    assert "poor_fit" in codes(pf.fit(model, data[data["event"] == "A_04_run01"]))


@pytest.mark.parametrize(("speed", "tolerance"), [(5, 0.01), (0, 0.04)])
def test_a_meandering_plume_carries_the_whole_release(speed, tolerance):
    turn, z = np.meshgrid(np.arange(360) * np.pi / 180, np.arange(0.25, 80, 0.5))
    wall = {"x": 100 * np.cos(turn).ravel(), "y": 100 * np.sin(turn).ravel(), "z": z.ravel()}
    known = {"xc": 0, "yc": 0, "wind_direction": 30, "wind_speed": speed, "meander": 0.2}
    model = pf.Model("meandering_plume", known | {"rate": pf.Free()}, pf.Gaussian(1e-12))
    data = pf.simulate(model, wall, {"rate": 3}, seed=0)
    flux = data["reading"].sum() * np.hypot(speed, 0.35 * 2**0.5) * 100 * np.pi / 180 * 0.5
    assert flux == pytest.approx(3, rel=tolerance)
    if speed:
        assert data.loc[data["reading"].idxmax(), ["x", "y"]].tolist() == pytest.approx(
            [-50, -86.6], abs=0.1
        )


def monitored(rng, times, **logged):
    masts = pd.DataFrame({"sensor": list("ABCD"), "x": [0, 80, 80, 0], "y": [0, 0, 60, 60]})
    wind = pd.DataFrame(
        {"wind_direction": rng.uniform(0, 360, times), "wind_speed": rng.uniform(0, 6, times)}
    ).assign(**logged)
    truth = {"xc": 30, "yc": 20, "rate": 2, "pooling": 0.1, "sigma": 0.02, "puffs": 0.2}
    truth |= {f"ambient[{name}]": 2 + n / 10 for n, name in enumerate("ABCD")}
    return wind.merge(masts, how="cross"), truth


@pytest.mark.slow
def test_gas_monitors_intervals_allow_for_each_sensors_share():
    rng, model = np.random.default_rng(0), pf.load_model("gas_monitor").replace(calibration=None)
    rows, truth = monitored(rng, 80)
    data = pf.simulate(model, pd.concat(rows.assign(event=n) for n in range(100)), truth, rng)

    def covered(model):
        fits = pf.fit_many(model, data)
        gaps = {n: (fits[n] - truth[n]).abs() / fits[f"{n}_se"] for n in ("xc", "yc", "rate")}
        print(shares := (pd.DataFrame(gaps) < 1.96).mean())
        return shares

    # Under 87 of 100 has a chance of 0.05% at 95%.
    assert covered(model).min() >= 0.87
    assert covered(model.replace(correlation=[], parameters={"siting": None}))["rate"] < 0.87


@pytest.mark.parametrize("logged", [{}, {"meander": np.linspace(0.1, 0.6, 150)}])
def test_gas_monitor_finds_a_leak_and_its_rate(logged):
    rng, model = np.random.default_rng(0), pf.load_model("gas_monitor").replace(calibration=None)
    rows, truth = monitored(rng, 150, **logged)
    # The data are drawn from a model that must read the column, if there is one.
    drawn = model.replace(parameters=dict.fromkeys(logged), data=pf.DataFormat(defaults={"z": 2}))
    fit = pf.fit(model, pf.simulate(drawn, rows, truth, rng), starts=4)
    assert all(abs(fit.estimates[n] - truth[n]) < 4 * fit.standard_errors[n] for n in truth)


@pytest.mark.parametrize("size", [0.002, 2])
def test_a_magnet_outside_its_array_is_found_at_any_scale(size):
    grid = pd.DataFrame(list(np.ndindex(3, 3)), columns=["x", "y"]) * size
    axes = pd.DataFrame({"inclination": [0, 0, -90], "declination": [90, 0, 0]})
    model, place = pf.load_model("magnet"), np.array([4, -1, -2]) * size
    truth = dict(zip(["xc", "yc", "zc"], place, strict=True)) | {"sigma": 0.5, "gain": 0.002}
    truth |= {"mx": 100 * size**3, "my": 0, "mz": -300 * size**3}
    fit = pf.fit(model, pf.simulate(model, grid.merge(axes, how="cross"), truth, seed=0))
    assert [fit.estimates[n] for n in ("xc", "yc", "zc")] == pytest.approx(place, abs=0.03 * size)


def test_radio_takes_heights_and_fits_the_transmitters():
    x, y, z = np.random.default_rng(0).uniform(0, 8, (3, 40))
    reading = -50 - 10 * np.log10((x - 3) ** 2 + (y - 4) ** 2 + (z - 2.5) ** 2)
    model = pf.load_model("radio").replace(parameters={"zc": pf.Free(0, 8), "sigma": 1})
    fit = pf.fit(model, {"x": x, "y": y, "z": z, "reading": reading})
    assert fit.estimates == pytest.approx(
        {"xc": 3, "yc": 4, "zc": 2.5, "level": -50, "slope": 20}, abs=1e-3
    )


def test_macroseismic_takes_not_felt_as_class_one():
    x, y = np.random.default_rng(0).uniform(-200, 200, (2, 150))
    model = pf.load_model("macroseismic").replace(parameters={"ground": 0.01})
    data = pf.simulate(
        model, {"x": x, "y": y}, {"xc": 0, "yc": 0, "level": 9.5, "slope": 3.5, "sigma": 0.5}, 0
    )
    coded = data["reading"].map({1: "0", 2: "II", 3: "III", 4: "4", 5: "V", 6: "VI", 7: "VII"})
    fit = pf.fit(model, data.assign(reading=coded), starts=2)
    assert fit.loglik == pytest.approx(pf.loglik(model, data, fit.estimates), abs=1e-3)
    assert fit.estimates["slope"] == pytest.approx(3.5, abs=0.5)
