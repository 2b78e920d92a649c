"""Build the PyMC model of a declaration."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.distribution import SensorChain
from pfield.model.data.sensors import Sensors, read_sensors
from pfield.model.declaration.parameters import Free, register
from pfield.model.resolution.margins import sensor_bounds
from pfield.model.resolution.resolved import ResolvedModel


def to_pymc(resolved: ResolvedModel, data: Any) -> pm.Model:
    sensors = read_sensors(resolved.schema, data, readings=None).with_readings()
    free = dict(resolved.free)
    for name, (lower, upper) in sensor_bounds(resolved, sensors, np.zeros(1, int)).items():
        free[name] = replace(free[name], lower=lower[0], upper=upper[0], start=None)
    return build(resolved, free, sensors)


def build(resolved: ResolvedModel, parameters: Mapping[str, Free], sensors: Sensors) -> pm.Model:
    # model=None keeps it apart from any PyMC model that the caller has open.
    with pm.Model(coords={"sensor": sensor_labels(sensors)}, model=None) as model:
        variables = {name: register(name, free) for name, free in parameters.items()}
        for name in (*resolved.columns, *resolved.arrays):
            values = sensors.values[name]
            dims = "sensor" if values.ndim == 1 else ("sensor", f"{name}_entry")
            variables[name] = pm.Data(name, values, dims=dims)
        field, chain = resolved.tensors(variables)
        SensorChain("reading", field, *chain, observed=sensors.reading, dims="sensor")
    return model


def template(resolved: ResolvedModel) -> pm.Model:
    """The model on stand-in data, whose graph serves any table."""
    values = {name: np.zeros(2) for name in resolved.columns}
    values |= {key: array[[0, 0]] for key, array in resolved.arrays.items()}
    # The search carries a periodic parameter past its bounds, and wraps it afterwards.
    free = {name: Free() if p.periodic else p for name, p in resolved.free.items()}
    return build(resolved, free, Sensors(values, np.zeros(2), pd.RangeIndex(2)))


def sensor_labels(sensors: Sensors) -> pd.Index:
    """The sensors' names if they tell the rows apart, and otherwise the rows' labels."""
    for labels in (sensors.names, sensors.labels):
        if labels is not None and (index := pd.Index(labels)).is_unique and index.nlevels == 1:
            return index.rename("sensor")
    return pd.RangeIndex(len(sensors), name="sensor")
