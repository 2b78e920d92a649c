"""pyELQ on the METEC releases, set up as its guide does. It needs `pip install pyelq`."""

import time

import numpy as np
import pandas as pd
from pyelq.component.background import SpatioTemporalBackground
from pyelq.component.error_model import BySensor
from pyelq.component.offset import PerSensor
from pyelq.component.source_model import Normal
from pyelq.coordinate_system import ENU
from pyelq.dispersion_model.gaussian_plume import GaussianPlume
from pyelq.gas_species import CH4
from pyelq.meteorology.meteorology import Meteorology
from pyelq.model import ELQModel
from pyelq.preprocessing import Preprocessor
from pyelq.sensor.sensor import Sensor, SensorGroup
from pyelq.source_map import SourceMap

from tests.support import public_data

ORIGIN = {"ref_latitude": 0.0, "ref_longitude": 0.0, "ref_altitude": 0.0}
ITERATIONS = 2000


def places(*coordinates):
    east, north, up = (np.array(own, float, ndmin=1) for own in coordinates)
    return ENU(east=east, north=north, up=up, **ORIGIN)


def prepared(rows):
    rows = rows.assign(time=pd.to_datetime(rows["time"]).dt.tz_localize(None))
    sensors = SensorGroup()
    for name, own in rows.groupby("sensor"):
        sensor = Sensor()
        sensor.label, sensor.time = name, pd.array(own["time"], dtype="datetime64[ns]")
        sensor.concentration = own["reading"].to_numpy()
        sensor.location = places(*own[["x", "y", "z"]].iloc[0]).to_lla()
        sensors.add_sensor(sensor)
    wind, weather = rows.groupby("time").first(), Meteorology()
    weather.time = pd.array(wind.index, dtype="datetime64[ns]")
    weather.wind_direction, weather.wind_speed = wind[["wind_direction", "wind_speed"]].to_numpy().T
    weather.calculate_uv_from_wind_speed_direction()
    weather.temperature, weather.pressure = np.full(len(wind), 293.0), np.full(len(wind), 101.325)
    weather.calculate_wind_turbulence_horizontal(window="300s")
    weather.wind_turbulence_horizontal = np.fmax(weather.wind_turbulence_horizontal, 5)
    weather.wind_turbulence_vertical = np.full(len(wind), 5.0)
    edges = pd.array(
        pd.date_range(wind.index[0], wind.index[-1], freq="120s"), dtype="datetime64[ns]"
    )
    ready = Preprocessor(time_bin_edges=edges, sensor_object=sensors, met_object=weather)
    ready.filter_on_met(filter_variable=["wind_speed"], lower_limit=[1.0])
    return ready


def located(rows):
    """The median position of the strongest source, over the second half of the chain."""
    ready, low, high = prepared(rows), rows[["x", "y"]].min() - 30, rows[["x", "y"]].max() + 30
    sources, first = Normal(), SourceMap()
    first.location = places(*np.random.default_rng(0).uniform([*low, 0.5], [*high, 2], (3, 3)).T)
    sources.dispersion_model, sources.reversible_jump = GaussianPlume(first), True
    sources.site_limits = np.array([[low["x"], high["x"]], [low["y"], high["y"]], [0, 3]])
    sources.emission_rate_mean, sources.update_precision = np.zeros(1), False
    sources.initial_precision, sources.rate_num_sources = np.array([1 / 2.5**2]), 1.0
    sources.coverage_detection, sources.coverage_test_source = 0.1, 3.0
    background, offsets, errors = SpatioTemporalBackground(), PerSensor(), BySensor()
    background.mean_bg, background.update_precision = 2.0, True
    offsets.update_precision, offsets.initial_precision = False, 1 / 0.1**2
    model = ELQModel(
        ready.sensor_object, ready.met_object, CH4(), background, sources, errors, offsets
    )
    model.n_iter = ITERATIONS
    model.initialise()
    model.to_mcmc()
    model.run_mcmc()
    model.from_mcmc()
    kept = np.arange(ITERATIONS // 2, ITERATIONS)
    kept = kept[np.isfinite(sources.emission_rate[:, kept]).any(axis=0)]
    if not kept.size:
        return np.full(2, np.inf)  # it finds no source
    strongest = np.nanargmax(sources.emission_rate[:, kept], axis=0)
    found = sources.all_source_locations
    return np.median([found.east[strongest, kept], found.north[strongest, kept]], axis=1)


if __name__ == "__main__":
    folder, results = public_data("metec_methane"), []
    truth = pd.read_csv(folder / "truth.csv", index_col="event")
    for event, rows in pd.read_csv(folder / "readings.csv").groupby("event"):
        np.random.seed(0)  # noqa: NPY002 - pyELQ draws from NumPy's global generator
        began = time.perf_counter()
        gap = located(rows) - truth.loc[event, ["xc", "yc"]].to_numpy(float)
        results.append((np.hypot(*gap), time.perf_counter() - began))
        print(event, "{:.1f} m, {:.0f} s".format(*results[-1]), flush=True)
    print("Median: {:.1f} m, {:.0f} s".format(*np.median(results, axis=0)))
