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
    created = datetime.now(UTC).isoformat()
    result = xr.Dataset(
        variables, attrs={"created_at": created, "pfield_version": pfield.__version__}
    )
    counted = {dim: np.arange(size) for dim, size in result.sizes.items()}
    return result.assign_coords(counted | {d: v for d, v in (coords or {}).items() if d in counted})


def posterior_group(problem: Problem, theta: np.ndarray) -> xr.Dataset:
    """From parameters shaped (chain, draw, parameter)."""
    named_dims = getattr(problem.model, "named_vars_to_dims", {})
    variables, used = {}, 0
    for name, shape in problem.graph.shapes.items():
        size = int(np.prod(shape))
        dims = [
            dim or f"{name}_dim_{n}"
            for n, dim in enumerate(named_dims.get(name) or [None] * len(shape))
        ]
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
    coords = getattr(problem.model, "coords", {})
    return dataset(variables, {dim: list(labels) for dim, labels in coords.items() if labels})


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


def sensor_groups(
    problem: Problem, theta: np.ndarray, seed: int, *, pointwise: bool
) -> dict[str, xr.Dataset]:
    """The data of a declared model and, if `pointwise`, each draw's log-likelihood and readings."""
    assert problem.sensors is not None
    [chain], coords = problem.chains, {"sensor": np.asarray(sensor_labels(problem.sensors))}
    columns = {name: ("sensor", v) for name, v in problem.sensors.values.items() if v.ndim == 1}
    groups = {
        "observed_data": dataset({"reading": ("sensor", chain.pointwise.reading)}, coords),
        "constant_data": dataset(columns, coords),
    }
    if not pointwise:
        return groups
    flat, rng = theta.reshape(-1, theta.shape[-1]), np.random.default_rng([seed, 2])
    events = np.zeros(len(flat), int)
    loglik, predicted = np.empty((2, len(flat), chain.events.size))
    for block in chain.events.take(events).blocks(2**17):
        loglik[block].flat = chain.likelihood.pointwise_loglik(flat[block], events[block])
        predicted[block].flat = chain.likelihood.draw(flat[block], events[block], rng)
    for name, values in [("log_likelihood", loglik), ("posterior_predictive", predicted)]:
        shaped = values.reshape(*theta.shape[:2], -1)
        groups[name] = dataset({"reading": (("chain", "draw", "sensor"), shaped)}, coords)
    return groups
