"""Build the PyMC model of a declaration."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.distribution import SensorChain
from pfield.model.limits import sensor_bounds
from pfield.model.parameters import Free, register
from pfield.model.sensors import Sensors, read_sensors
from pfield.model.structure import Structure


def to_pymc(structure: Structure, data: Any) -> pm.Model:
    sensors, free = (
        read_sensors(structure.schema, data, readings=None).with_readings(),
        dict(structure.free),
    )
    for name, (lower, upper) in sensor_bounds(structure, sensors, np.zeros(1, int)).items():
        free[name] = replace(free[name], lower=lower[0], upper=upper[0], start=None)
    return build(structure, free, sensors)


def build(structure: Structure, parameters: Mapping[str, Free], sensors: Sensors) -> pm.Model:
    # model=None keeps it apart from any PyMC model that the caller has open.
    with pm.Model(coords={"sensor": sensor_labels(sensors)}, model=None) as model:
        variables = {name: register(name, free) for name, free in parameters.items()}
        for name in (*structure.columns, *structure.arrays):
            values = sensors.values[name]
            dims = "sensor" if values.ndim == 1 else ("sensor", f"{name}_entry")
            variables[name] = pm.Data(name, values, dims=dims)
        field, chain = structure.tensors(variables)
        SensorChain("reading", field, *chain, observed=sensors.reading, dims="sensor")
    return model


def template(structure: Structure) -> pm.Model:
    """The model on stand-in data, whose graph serves any table."""
    values = {name: np.zeros(2) for name in structure.columns}
    values |= {key: array[[0, 0]] for key, array in structure.arrays.items()}
    # The search carries a periodic parameter past its bounds, and wraps it afterwards.
    free = {name: Free() if p.periodic else p for name, p in structure.free.items()}
    return build(structure, free, Sensors(values, np.zeros(2), pd.RangeIndex(2)))


def sensor_labels(sensors: Sensors) -> pd.Index:
    """The sensors' names if they tell the rows apart, and otherwise the rows' labels."""
    for labels in (sensors.names, sensors.labels):
        if labels is not None and (index := pd.Index(labels)).is_unique and index.nlevels == 1:
            return index.rename("sensor")
    return pd.RangeIndex(len(sensors), name="sensor")
