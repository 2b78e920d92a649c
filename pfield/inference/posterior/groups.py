"""The groups of an ArviZ object, from draws of the parameters."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

import pfield
from pfield.compat import groups_of, inference_data
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.inference.posterior.nuts import Plan
from pfield.model.resolution.build import sensor_labels

# Two arrays of this many floats take 3.2 GB.
_MOST_POINTWISE = 2 * 10**8


def check_pointwise_size(problem: Problem, draws: int) -> None:
    if draws * sum(chain.events.size for chain in problem.chains) > _MOST_POINTWISE:
        raise PfieldError(
            f"a log-likelihood for each draw and sensor would pass {_MOST_POINTWISE:,} numbers. "
            "Take fewer draws, or leave these groups out with pointwise=False."
        )


def dataset(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> xr.Dataset:
    """Each variable is a pair of dimensions and values. A dimension with no labels is counted."""
    attrs = {"created_at": datetime.now(UTC).isoformat(), "pfield_version": pfield.__version__}
    sizes = {
        dim: size
        for dims, values in variables.values()
        for dim, size in zip(
            [dims] if isinstance(dims, str) else dims, np.shape(values), strict=True
        )
    }
    labels = {dim: (coords or {}).get(dim, np.arange(size)) for dim, size in sizes.items()}
    return xr.Dataset(variables, labels, attrs)


def _dims(problem: Problem, name: str, shape: tuple) -> list[str]:
    given = getattr(problem.model, "named_vars_to_dims", {}).get(name) or [None] * len(shape)
    return [dim or f"{name}_dim_{n}" for n, dim in enumerate(given)]


def _coords(problem: Problem) -> dict[str, Any]:
    if problem.sensors is not None:
        return {"sensor": np.asarray(sensor_labels(problem.sensors))}
    return {dim: list(labels) for dim, labels in problem.model.coords.items() if labels}  # type: ignore[union-attr]


def posterior_group(problem: Problem, theta: np.ndarray) -> xr.Dataset:
    """From parameters shaped (chain, draw, parameter)."""
    variables, used = {}, 0
    for name, shape in problem.graph.shapes.items():
        size = int(np.prod(shape))
        dims = _dims(problem, name, shape)
        variables[name] = (
            ("chain", "draw", *dims),
            theta[..., used : used + size].reshape(*theta.shape[:2], *shape),
        )
        used += size
    for name, degrees in problem.positions.in_degrees(theta.reshape(-1, theta.shape[-1])).items():
        # Draws on both sides of the date line must have a mean between them.
        variables[name] = (
            ("chain", "draw"),
            (degrees[0] + (degrees - degrees[0] + 180) % 360 - 180).reshape(theta.shape[:2]),
        )
    return dataset(variables, _coords(problem))


def with_model_data(posterior: Any, model: pm.Model) -> Any:
    """Add the groups of a PyMC model's own data, and drop its transformed variables."""
    groups, (coords, dims) = groups_of(posterior), coords_and_dims_for_inferencedata(model)
    transformed = {v.name for v in model.value_vars} - {rv.name for rv in model.free_RVs}
    groups["posterior"] = groups["posterior"].drop_vars(transformed, errors="ignore")
    for name, find in [("observed_data", find_observations), ("constant_data", find_constants)]:
        variables = {
            key: (dims.get(key) or [f"{key}_dim_{n}" for n in range(np.ndim(value))], value)
            for key, value in find(model).items()
        }
        groups[name] = dataset(variables, coords)
    return inference_data(groups)


def data_groups(problem: Problem) -> dict[str, xr.Dataset]:
    """The table of a declared model."""
    assert problem.sensors is not None
    columns = {name: ("sensor", v) for name, v in problem.sensors.values.items() if v.ndim == 1}
    reading = {"reading": ("sensor", problem.chains[0].pointwise.reading)}
    coords = _coords(problem)
    return {"observed_data": dataset(reading, coords), "constant_data": dataset(columns, coords)}


def pointwise_groups(problem: Problem, theta: np.ndarray, plan: Plan) -> dict[str, xr.Dataset]:
    """Each draw's log-likelihood and simulated readings."""
    flat, groups = theta.reshape(-1, theta.shape[-1]), [dict[str, Any](), dict[str, Any]()]
    events = np.zeros(len(flat), int)
    for number, chain in enumerate(problem.chains):
        loglik, predicted = np.empty((2, len(flat), chain.events.size))
        rng = np.random.default_rng([plan.seed, 2 + number])
        for block in chain.events.take(events).blocks(2**15):
            own = flat[block], events[block]
            loglik[block] = chain.likelihood.pointwise_loglik(*own).reshape(len(own[0]), -1)
            predicted[block] = chain.likelihood.draw(*own, rng).reshape(len(own[0]), -1)
        name = chain.graph.name
        dims = ["sensor"] if problem.sensors is not None else _dims(problem, name, chain.shape)
        for found, values in zip(groups, (loglik, predicted), strict=True):
            found[name] = ("chain", "draw", *dims), values.reshape(*theta.shape[:2], *chain.shape)
    coords, names = _coords(problem), ("log_likelihood", "posterior_predictive")
    return {name: dataset(found, coords) for name, found in zip(names, groups, strict=True)}
