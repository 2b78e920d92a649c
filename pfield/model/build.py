"""Build the PyMC model of a declaration."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.distribution import SensorChain
from pfield.model.parameters import register
from pfield.model.sensors import Sensors, read_sensors
from pfield.model.structure import Structure


def to_pymc(structure: Structure, data: Any) -> pm.Model:
    return build(structure, read_sensors(structure.schema, data, readings=None).with_readings())


def build(structure: Structure, sensors: Sensors) -> pm.Model:
    # model=None keeps it apart from any PyMC model that the caller has open.
    with pm.Model(coords={"sensor": sensor_labels(sensors)}, model=None) as model:
        variables = {name: register(name, free) for name, free in structure.free.items()}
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
    return build(structure, Sensors(values, np.zeros(2), pd.RangeIndex(2)))


def sensor_labels(sensors: Sensors) -> pd.Index:
    """The sensors' names if they tell the rows apart, and otherwise the rows' labels."""
    for labels in (sensors.names, sensors.labels):
        if labels is not None and (index := pd.Index(labels)).is_unique and index.nlevels == 1:
            return index.rename("sensor")
    return pd.RangeIndex(len(sensors), name="sensor")
