"""The groups of an ArviZ object, from draws of the parameters."""

from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

import pfield
from pfield.compat import groups_of, inference_data
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import Quantity, derived_quantities
from pfield.errors import PfieldError, listed
from pfield.evaluate import UNCOMPILED
from pfield.inference.posterior.nuts import Plan
from pfield.model.resolution.build import sensor_labels
from pfield.notices import named
from pfield.parallel import in_threads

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


def _by_draw(
    problem: Problem, name: str, values: np.ndarray, theta: np.ndarray, shape: tuple
) -> Any:
    given = problem.graph.dims.get(name) or [None] * len(shape)
    dims = [dim or f"{name}_dim_{n}" for n, dim in enumerate(given)]
    return ("chain", "draw", *dims), values.reshape(*theta.shape[:2], *shape)


def _coords(problem: Problem) -> dict[str, Any]:
    coords: dict[str, Any] = {dim: list(own) for dim, own in problem.graph.coords.items() if own}
    if problem.sensors is not None:
        rows = problem.graph.dims.get(problem.chains[0].graph.name) or ["sensor"]
        coords[rows[0]] = np.asarray(sensor_labels(problem.sensors))
    return coords


def posterior_group(problem: Problem, theta: np.ndarray) -> xr.Dataset:
    """From parameters shaped (chain, draw, parameter)."""
    variables, used = {}, 0
    for name, shape in problem.graph.shapes.items():
        size = int(np.prod(shape))
        variables[name] = _by_draw(problem, name, theta[..., used : used + size], theta, shape)
        used += size
    for tensor, quantity in derived_quantities(problem):
        values = quantity.values(theta.reshape(-1, theta.shape[-1]))
        variables[tensor.name] = _by_draw(problem, tensor.name, values, theta, quantity.shape)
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
    [chain] = problem.chains
    reading = {chain.graph.name: ("sensor", chain.pointwise.reading)}
    coords = _coords(problem)
    return {"observed_data": dataset(reading, coords), "constant_data": dataset(columns, coords)}


def pointwise_groups(problem: Problem, theta: np.ndarray, plan: Plan) -> dict[str, xr.Dataset]:
    """Each draw's log-likelihood and simulated readings."""
    flat, coords = theta.reshape(-1, theta.shape[-1]), _coords(problem)
    events = np.zeros(len(flat), int)

    def variables(is_simulated: bool) -> dict[str, Any]:
        found = {}
        for number, chain in enumerate(problem.chains):
            values, likelihood = np.empty((len(flat), chain.events.size)), chain.likelihood
            draw = partial(likelihood.draw, seed=np.random.default_rng([plan.seed, 2 + number]))
            each = draw if is_simulated else likelihood.pointwise_loglik
            for block in chain.events.take(events).blocks(2**15):
                values[block] = each(flat[block], events[block]).reshape(-1, chain.events.size)
            found[chain.graph.name] = _by_draw(
                problem, chain.graph.name, values, theta, chain.shape
            )
        return found

    both = in_threads(variables, [False, True], plan.cores)
    names = "log_likelihood", "posterior_predictive"
    return {name: dataset(found, coords) for name, found in zip(names, both, strict=True)}


def prior_groups(problem: Problem, theta: np.ndarray, plan: Plan) -> dict[str, xr.Dataset]:
    """Draws from the prior and their readings, and the log-prior of the posterior's draws."""
    graph, rng = problem.graph, np.random.default_rng([plan.seed, 9])
    (lower, upper), is_flat = problem.space.declared_bounds, problem.parameters.has_flat_prior
    if endless := named(problem.names, is_flat & np.isinf(upper - lower)[0]):
        raise PfieldError(
            f"the prior of {listed(endless)} is flat and unbounded, so it has no draws. "
            "Give bounds or a proper prior."
        )
    drawn = np.empty((plan.draws, len(is_flat)))
    drawn[:, is_flat] = rng.uniform(
        lower[0, is_flat], upper[0, is_flat], (plan.draws, is_flat.sum())
    )
    pairs = zip(graph.random, graph.variables, strict=True)
    if proper := [rv for rv, variable in pairs if not is_flat[graph.among([variable])].any()]:
        with np.errstate(all="ignore"):  # both branches of every `switch` are computed
            values = pm.draw(proper, plan.draws, rng, mode=UNCOMPILED)
        drawn[:, ~is_flat] = np.hstack([np.reshape(own, (plan.draws, -1)) for own in values])
    flat, terms = theta.reshape(-1, theta.shape[-1]), {}
    for rv in graph.random:
        term = Quantity.of(problem, graph.log_density(rv))
        terms[rv.name] = _by_draw(problem, rv.name, term.values(flat), theta, term.shape)
    return {
        "prior": posterior_group(problem, drawn[None]),
        "prior_predictive": pointwise_groups(problem, drawn[None], plan)["posterior_predictive"],
        "log_prior": dataset(terms, _coords(problem)),
    }
