"""Build the PyMC model of a declaration."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from pfield.chain.circular import WrappedGaussian
from pfield.chain.correlation import KERNELS, Correlation
from pfield.chain.distribution import SensorChain
from pfield.chain.likelihood import Chain
from pfield.chain.stage import Tensor
from pfield.errors import ModelError, check_count
from pfield.model.data.readings import INTERVAL_COLUMNS, NO_INTERVAL
from pfield.model.data.sensors import (
    AXES,
    UNKNOWN,
    Sensors,
    group_column,
    label_column,
    label_indices,
    length_column,
    row_groups,
)
from pfield.model.declaration.derived import node_key
from pfield.model.declaration.parameters import Free, register, register_per_label
from pfield.model.declaration.random import standard_normal_name
from pfield.model.resolution.dimensions import (
    ROWS,
    LabelDimension,
    label_dimensions,
    parameter_dimension,
    row_labels,
    sorted_labels,
)
from pfield.model.resolution.margins import sensor_bounds
from pfield.model.resolution.resolved import ResolvedModel
from pfield.model.resolution.roots import with_smooth_roots

# The limit on distinct locations in an explicit Gaussian process. Its dense covariance matrix then
# takes 800 MB.
_MOST_LOCATIONS = 10_000
# Added to the correlation matrix's diagonal, since a smooth kernel makes it numerically singular.
_JITTER = 1e-9
# Some sensors, such as open-path lasers, read the mean of the field along a line. The PyMC model
# computes that mean from this many quadrature points, which resolve a peak whose width is 1/300 of
# the line's length.
_PATH_NODES = 512


def to_pymc(resolved: ResolvedModel, sensors: Sensors, shared_dims: bool) -> pm.Model:
    """Build the PyMC model of a table, with random effects and shared errors as latent variables.

    The field, the random effects and the derived quantities that a fit reports are named
    Deterministics. Whatever depends on one of them is computed from that variable, and not from a
    second copy of its formula.
    """
    dimensions = label_dimensions(resolved, sensors, shared_dims)
    free = dict(resolved.free)
    for name, (lower, upper) in sensor_bounds(resolved, sensors, np.zeros(1, int)).items():
        free[name] = replace(free[name], lower=lower[0], upper=upper[0], start=None, default=None)
    columns = model_columns(resolved, sensors)
    for name, by in resolved.per.items():
        columns[label_column(by)] = label_indices(sensors, by, dimensions[name].labels)
    with _empty_model(sensors, dimensions) as model:
        variables = _inputs(free, columns, dimensions)
        variables |= _derived_nodes(resolved, variables)
        variables |= _effect_nodes(resolved, variables, sensors, dimensions)
        if any(length_column(axis) in sensors.values for axis in AXES):
            field = _mean_along_paths(resolved, variables, sensors)
        else:
            field = resolved.field_tensor(variables)
        [field] = with_smooth_roots([field], list(variables.values()))
        field = field if field.ndim else pt.broadcast_to(field, (len(sensors),))
        name = "field_" if "field" in model.named_vars else "field"
        field = pm.Deterministic(name, field, dims=ROWS)
        # List the field's Deterministic among the variables. `tensors` then treats it as an input
        # and does not rebuild it, so the noise uses that same node and not a copy.
        field, chain, terms = resolved.tensors(variables | {"field node": field}, field)
        # In a calibrated model, the last correlation term is the random offset or gain of sensors
        # that were not calibrated. Drop it if the table has no such sensor.
        if resolved.carries_sensor_variance and not sensors.values[UNKNOWN].any():
            terms.pop()
        check_no_paths(terms, sensors)
        if terms:
            errors = [
                _shared_error(f"correlation_{n}", term, sensors) for n, term in enumerate(terms)
            ]
            error = pm.Deterministic("shared_error", sum(errors), dims=ROWS)
            field = field * pt.exp(error) if chain.noise.is_multiplicative else field + error
        _add_reading(field, chain, sensors)
    return model


def template(resolved: ResolvedModel) -> tuple[pm.Model, list[Correlation]]:
    """Build the model on dummy data, as a graph that can be reused for any table.

    The correlation terms are not added to the model, but are returned beside it.
    """
    values = {name: np.zeros(2) for name in resolved.columns}
    values |= {key: array[[0, 0]] for key, array in resolved.arrays.items()}
    values |= {group_column(by): np.zeros(2) for by in resolved.labels}
    sensors = Sensors(values, None, pd.RangeIndex(2), groups=resolved.labels)
    sensors = sensors.with_received(np.zeros((2, *resolved.declared_chain.reading_shape)))
    # Remove a periodic parameter's bounds. The optimiser may cross them, and wraps the result
    # afterwards.
    free = {name: Free() if p.periodic else p for name, p in resolved.free.items()}
    dimensions = {
        name: LabelDimension(parameter_dimension(name, by), resolved.labels[by])
        for name, by in resolved.per.items()
        if by in resolved.labels
    }
    with _empty_model(sensors, dimensions) as model:
        scores = {standard_normal_name(name): np.zeros(2) for name in resolved.random.per}
        variables = _inputs(free, model_columns(resolved, sensors) | scores, dimensions)
        for name, value in resolved.derived_tensors(variables).items():
            pm.Deterministic(name, value, dims=_label_dims(resolved, name))
        field, chain, terms = resolved.tensors(variables)
        _add_reading(field, chain, sensors)
    return model, terms


def _empty_model(sensors: Sensors, dimensions: Mapping[str, LabelDimension]) -> pm.Model:
    """A PyMC model with no variables yet, but with coordinates for the rows and `dimensions`."""
    coords = {ROWS: list(row_labels(sensors))}
    for dimension in dimensions.values():
        coords.setdefault(dimension.name, list(dimension.labels))
    # model=None keeps this model from nesting inside one that the caller has open.
    return pm.Model(coords=coords, model=None)


def _inputs(
    free: Mapping[str, Free],
    columns: Mapping[str, np.ndarray],
    dimensions: Mapping[str, LabelDimension],
) -> dict[str, Tensor]:
    """Add the parameters and the columns to the open model, and return their variables."""
    variables = {}
    for name, parameter in free.items():
        if name in dimensions:
            variables[name] = register_per_label(name, parameter, dimensions[name].name)
        else:
            variables[name] = register(name, parameter)
    for name, values in columns.items():
        variables[name] = pm.Data(name, values, dims=[ROWS, f"{name}_entry"][: values.ndim])
    return variables


def _add_reading(field: Tensor, chain: Chain, sensors: Sensors) -> None:
    """Add the variable ``reading`` to the open model. It is observed if the table has readings."""
    dims = [ROWS]
    if bits := chain.channel.reading_columns:
        pm.modelcontext(None).add_coord("bit", bits)
        dims.append("bit")
    SensorChain("reading", field, *chain, observed=sensors.received, dims=dims)


def _labelled_inputs(resolved: ResolvedModel, reported: str) -> list[str]:
    """The parameters behind the derived quantity `reported` that have one value for each group.

    The groups are the labels of a column, such as "site".
    """
    needs = resolved.derived.inputs_of([resolved.reported[reported][0]])
    numbered = (numbered for name in needs for numbered in resolved.field.numbered(name))
    return [name for name in numbered if name in resolved.per and resolved.free[name]._labels]


def _label_dims(resolved: ResolvedModel, reported: str) -> tuple[str, ...] | None:
    """The PyMC `dims` of the derived quantity `reported`, or None if it is a scalar.

    It has a dimension if it depends on a parameter with one value for each group, such as each
    site.
    """
    labelled = _labelled_inputs(resolved, reported)
    return pm.modelcontext(None).named_vars_to_dims[labelled[0]] if labelled else None


def _derived_nodes(resolved: ResolvedModel, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Add the derived quantities to the open model, and return their values for each row."""
    nodes, at_rows = dict(variables), {}
    # Sort by the number of dependencies, which puts each quantity after those that it uses.
    depth = {
        key: len(resolved.derived.with_dependencies([n]))
        for key, (n, _) in resolved.reported.items()
    }
    for reported in sorted(depth, key=depth.__getitem__):
        name, source = resolved.reported[reported]
        value = resolved.derived_tensors(nodes)[reported]
        [value] = with_smooth_roots([value], list(nodes.values()))
        node = by_row = pm.Deterministic(reported, value, dims=_label_dims(resolved, reported))
        if labelled := _labelled_inputs(resolved, reported):
            by_row = node[variables[label_column(resolved.per[labelled[0]])].astype("int64")]
        is_common = reported == name
        for source_index in range(max(resolved.field.count, 1)) if is_common else [source]:
            nodes[node_key(name, source_index)], at_rows[node_key(name, source_index)] = (
                node,
                by_row,
            )
    return at_rows


def _effect_nodes(
    resolved: ResolvedModel,
    variables: Mapping[str, Tensor],
    sensors: Sensors,
    dimensions: Mapping[str, LabelDimension],
) -> dict[str, Tensor]:
    """Add the random effects to the open model, and return their values for each row.

    Each is non-centred (mean + spread * a standard normal), which spares NUTS a funnel.
    """
    resolved.random.check_table(sensors, resolved.per)
    model, at_rows = pm.modelcontext(None), dict[str, Tensor]()
    for name, per in resolved.random.per.items():
        dim, labels = dimensions[name]
        places = label_indices(sensors, per, labels)
        # `places` holds each row's index into the effect's values. A free parameter that is grouped
        # by the same column may have added such indices to the model already. Reuse them unless
        # they differ, as they do if that parameter has labels that this table lacks.
        column = label_column(per)
        if column in model.named_vars and not np.array_equal(model[column].get_value(), places):
            column = label_column(name)
        if column not in model.named_vars:
            pm.Data(column, places, dims=ROWS)
        first_rows = np.unique(places, return_index=True)[1]
        values = resolved.random.computed(resolved.at_rows({**variables, **at_rows}))
        mean, spread = (
            part[first_rows] if part.ndim else part
            for part in resolved.random.mean_and_spread(name, values)
        )
        effect = mean + spread * pm.Normal(standard_normal_name(name), dims=dim)
        at_rows[name] = pm.Deterministic(name, effect, dims=dim)[model[column].astype("int64")]
    return at_rows


def model_columns(resolved: ResolvedModel, sensors: Sensors) -> dict[str, np.ndarray]:
    """The values of the model's `pm.Data`."""
    columns = {name: sensors.values[name] for name in (*resolved.columns, *resolved.arrays)}
    if resolved.format._has_intervals:
        for name, none in zip(INTERVAL_COLUMNS, NO_INTERVAL, strict=True):
            columns[name] = sensors.values.get(name, np.full(len(sensors), none))
    places = {by: label_indices(sensors, by, labels) for by, labels in resolved.labels.items()}
    return columns | {label_column(by): indices for by, indices in places.items()}


def check_no_paths(terms: Sequence[Correlation], sensors: Sensors) -> None:
    """Refuse a Gaussian process along an axis on which sensors average over paths.

    The process would be evaluated only at each path's midpoint.
    """
    for axis in (axis for term in terms for axis in term.over):
        if np.any(sensors.values.get(length_column(axis), 0)):
            raise ModelError(
                f"a correlation over {axis} does not go with sensors that read the mean along a "
                f"path from {axis}1 to {axis}2. Give each path's middle as {axis} if the paths are "
                'short beside its length, or declare kind = "group" with by = "sensor".'
            )


def _mean_along_paths(
    resolved: ResolvedModel, variables: Mapping[str, Tensor], sensors: Sensors
) -> Tensor:
    """The mean of the field along each row's path, by a fixed Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
    repeated = {
        name: v if name in resolved.free or not v.ndim else pt.repeat(v, _PATH_NODES, axis=0)
        for name, v in variables.items()
    }
    for axis in (axis for axis in AXES if length_column(axis) in sensors.values):
        repeated[axis] += np.outer(sensors.values[length_column(axis)], nodes / 2).ravel()
    field = resolved.field_tensor(repeated)
    if not field.ndim:
        return field
    field, noise = field.reshape((-1, _PATH_NODES)), resolved.declared_chain.noise
    if isinstance(noise, WrappedGaussian):
        # Unwrap the angles around the one at the path's midpoint, so that they can be averaged.
        middle = field[:, _PATH_NODES // 2, None]
        field -= noise.period * pt.round((field - middle) / noise.period)
    return field @ (weights / 2)


def _shared_error(name: str, term: Correlation, sensors: Sensors) -> Tensor:
    """A correlation term's value at each row, built from independent standard normals.

    There is one normal for each distinct combination of group and location.
    """
    group = row_groups(sensors, term.by)
    if term.by is not None and term.by in sensors.groups:
        labels = sensors.groups[term.by]
        group = pd.Index(sorted_labels(set(labels))).get_indexer(labels)[group]
    keys = np.column_stack([group, *(sensors.values[name] for name in term.over)])
    distinct, row = np.unique(keys, axis=0, return_inverse=True)
    values = pm.Normal(name, shape=len(distinct))
    if term.over:
        check_count(f"the number of distinct places of {name}", len(distinct), 1, _MOST_LOCATIONS)
        distance = cdist(distinct[:, 1:], distinct[:, 1:]) / term.length
        correlation = KERNELS[term.kind](distance, pt.exp) * (distinct[:, :1] == distinct[:, 0])
        values = pt.linalg.cholesky(correlation + _JITTER * np.eye(len(distinct))) @ values
    return term.sigma * values[row.ravel()]
