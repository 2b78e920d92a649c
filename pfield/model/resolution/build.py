"""Build the PyMC model of a declaration."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from pfield.chain.correlation import KERNELS, Correlation
from pfield.chain.distribution import SensorChain
from pfield.chain.stage import Tensor
from pfield.errors import check_count
from pfield.model.data.readings import INTERVAL_COLUMNS, NO_INTERVAL
from pfield.model.data.sensors import (
    AXES,
    UNKNOWN,
    Sensors,
    group_column,
    label_column,
    label_places,
    length_column,
    row_groups,
)
from pfield.model.declaration.parameters import Free, register
from pfield.model.resolution.margins import sensor_bounds
from pfield.model.resolution.resolved import ResolvedModel

# An explicit Gaussian process is a dense matrix of this many rows, 800 MB.
_MOST_LATENT = 10_000
# Added to its diagonal, since a smooth kernel is singular to rounding.
_JITTER = 1e-9
# PyMC's graph cannot adapt its nodes. These resolve a peak a 300th as wide as the path.
_PATH_NODES = 512


def to_pymc(resolved: ResolvedModel, sensors: Sensors) -> pm.Model:
    free = dict(resolved.free)
    for name, (lower, upper) in sensor_bounds(resolved, sensors, np.zeros(1, int)).items():
        free[name] = replace(free[name], lower=lower[0], upper=upper[0], start=None, default=None)
    return _build(resolved, free, sensors, latent=True)[0]


def _build(
    resolved: ResolvedModel, parameters: Mapping[str, Free], sensors: Sensors, *, latent: bool
) -> tuple[pm.Model, list[Correlation]]:
    # model=None keeps it apart from any PyMC model that the caller has open.
    with pm.Model(coords={"sensor": sensor_labels(sensors)}, model=None) as model:
        variables = {name: register(name, free) for name, free in parameters.items()}
        for name, value in resolved.derived_tensors(variables).items():
            owners = resolved.derived.needs([resolved.reported[name][0]])
            dims = [model.named_vars_to_dims[n] for n in owners if n in model.named_vars_to_dims]
            pm.Deterministic(name, value, dims=dims[0] if dims else None)
        for name, values in model_columns(resolved, sensors).items():
            dims = ["sensor", f"{name}_entry"][: values.ndim]
            variables[name] = pm.Data(name, values, dims=dims)
        has_paths = latent and any(length_column(axis) in sensors.values for axis in AXES)
        mean = _mean_along_paths(resolved, variables, sensors) if has_paths else None
        field, chain, terms = resolved.tensors(variables, mean)
        if latent:
            field = pt.broadcast_to(field, (len(sensors),)) if not field.ndim else field
            pm.Deterministic("field" + "_" * ("field" in model.named_vars), field, dims="sensor")
        if resolved.carries_sensor_variance and latent and not sensors.values[UNKNOWN].any():
            terms.pop()
        if latent and terms:
            errors = [_latent(f"correlation_{n}", term, sensors) for n, term in enumerate(terms)]
            error = pm.Deterministic("shared_error", sum(errors), dims="sensor")
            field = field * pt.exp(error) if chain.noise.is_multiplicative else field + error
        SensorChain("reading", field, *chain, observed=sensors.reading, dims="sensor")
    return model, terms


def model_columns(resolved: ResolvedModel, sensors: Sensors) -> dict[str, np.ndarray]:
    """The values of the model's `pm.Data`."""
    columns = {name: sensors.values[name] for name in (*resolved.columns, *resolved.arrays)}
    if resolved.format._has_intervals:
        for name, none in zip(INTERVAL_COLUMNS, NO_INTERVAL, strict=True):
            columns[name] = sensors.values.get(name, np.full(len(sensors), none))
    places = {by: label_places(sensors, by, labels) for by, labels in resolved.labels.items()}
    return columns | {label_column(by): own for by, own in places.items()}


def _mean_along_paths(
    resolved: ResolvedModel, variables: Mapping[str, Tensor], sensors: Sensors
) -> Tensor:
    """Of the field, by a fixed rule."""
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
    repeated = {
        name: v if name in resolved.free else pt.repeat(v, _PATH_NODES, axis=0)
        for name, v in variables.items()
    }
    for axis in (axis for axis in AXES if length_column(axis) in sensors.values):
        repeated[axis] += np.outer(sensors.values[length_column(axis)], nodes / 2).ravel()
    field = resolved.field_tensor(repeated)
    return field.reshape((-1, _PATH_NODES)) @ (weights / 2) if field.ndim else field


def _latent(name: str, term: Correlation, sensors: Sensors) -> Tensor:
    """The term at each row, from a standard normal for each distinct group and place."""
    keys = np.column_stack([row_groups(sensors, term.by), *(sensors.values[n] for n in term.over)])
    distinct, row = np.unique(keys, axis=0, return_inverse=True)
    values = pm.Normal(name, shape=len(distinct))
    if term.over:
        check_count(f"the number of distinct places of {name}", len(distinct), 1, _MOST_LATENT)
        distance = cdist(distinct[:, 1:], distinct[:, 1:]) / term.length
        correlation = KERNELS[term.kind](distance, pt.exp) * (distinct[:, :1] == distinct[:, 0])
        values = pt.linalg.cholesky(correlation + _JITTER * np.eye(len(distinct))) @ values
    return term.sigma * values[row.ravel()]


def template(resolved: ResolvedModel) -> tuple[pm.Model, list[Correlation]]:
    """The model on stand-in data, whose graph serves any table, and its shared errors apart."""
    values = {name: np.zeros(2) for name in resolved.columns}
    values |= {key: array[[0, 0]] for key, array in resolved.arrays.items()}
    # The search carries a periodic parameter past its bounds, and wraps it afterwards.
    free = {name: Free() if p.periodic else p for name, p in resolved.free.items()}
    values |= {group_column(by): np.zeros(2) for by in resolved.labels}
    sensors = Sensors(values, np.zeros(2), pd.RangeIndex(2), groups=resolved.labels)
    return _build(resolved, free, sensors, latent=False)


def sensor_labels(sensors: Sensors) -> pd.Index:
    """The sensors' names if they tell the rows apart, and otherwise the rows' labels."""
    for labels in (sensors.names, sensors.labels):
        if labels is not None and (index := pd.Index(labels)).is_unique and index.nlevels == 1:
            return index.rename("sensor")
    return pd.RangeIndex(len(sensors), name="sensor")
