"""Build the groups of an ArviZ object, such as `log_likelihood`, from the parameters' draws."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

import pfield
from pfield.chain.stage import Tensor
from pfield.compat import groups_of, inference_data
from pfield.engine.likelihood.protocol import EventLikelihood
from pfield.engine.problem.effect_values import EffectValues
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import Quantity, derived_quantities
from pfield.errors import PfieldError
from pfield.inference.posterior.angles import period_of, unwrapped
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.prior import parameters_from_prior
from pfield.inference.posterior.replicates import as_reported
from pfield.model.resolution.dimensions import ROWS, parameter_dimension, row_labels
from pfield.parallel import in_threads

# The limit on the size of an array that has a value for each draw and row of data. Two arrays of
# this many floats take 3.2 GB.
_MOST_POINTWISE = 2 * 10**8
# Each thread evaluates this many pairs of a row and a draw at a time.
_BLOCK = 2**15


def check_pointwise_size(problem: Problem, draws: int) -> None:
    if draws * sum(chain.events.size for chain in problem.chains) > _MOST_POINTWISE:
        raise PfieldError(
            f"a log-likelihood for each draw and sensor would pass {_MOST_POINTWISE:,} numbers. "
            "Take fewer draws, or leave these groups out with pointwise=False."
        )


def dataset(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> xr.Dataset:
    """Build a dataset from (dimensions, values) pairs.

    Unlabelled dimensions are numbered from 0.
    """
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
    """A variable's (dimensions, values) pair, with its draws arranged in chains as `theta` is."""
    given = problem.graph.dims.get(name) or [None] * len(shape)
    dims = [
        dim or f"{name}_dim_{n}" for n, dim in zip_longest(range(len(shape)), given[: len(shape)])
    ]
    return ("chain", "draw", *dims), values.reshape(*theta.shape[:2], *shape)


def _coords(problem: Problem) -> dict[str, Any]:
    """The labels of each dimension of the problem's graph, including the rows of its table."""
    coords: dict[str, Any] = {dim: list(c) for dim, c in problem.graph.coords.items() if c}
    if problem.sensors is not None:
        rows = problem.graph.dims.get(problem.chains[0].graph.name) or [ROWS]
        coords[rows[0]] = np.asarray(row_labels(problem.sensors))
    return coords


def with_label_dimensions(problem: Problem, draws: xr.Dataset, shared: bool) -> xr.Dataset:
    """Name and order the dimensions of per-group variables, such as gains, as `to_pymc` does."""
    if problem.sensors is None:
        return draws
    dimensions = problem.adapter.label_dimensions(problem.sensors, shared)
    columns = {p.variable: p.per for p in problem.parameters} | dict(problem.adapter.random)
    for parameter, (name, labels) in dimensions.items():
        present = parameter_dimension(parameter, str(columns[parameter]))
        if present not in draws.dims:
            continue
        draws = draws.sel({present: list(labels)})
        if present == name:
            continue
        moved = [key for key in draws.data_vars if present in draws[key].dims]
        renamed = draws[moved].rename({present: name})
        if name == ROWS:  # restore the row labels, which may be numbers and were made into text
            renamed = renamed.assign_coords({ROWS: np.asarray(row_labels(problem.sensors))})
        draws = draws.assign(renamed).drop_vars(present)
    return draws


def derived_draws(
    problem: Problem, theta: np.ndarray, peak: np.ndarray | None
) -> Iterator[tuple[Tensor, tuple[int, ...], np.ndarray]]:
    """Yield each derived quantity, its shape, and its values, flattened to a row for each draw.

    An angle is kept within half a turn of its value at the peak, as a periodic parameter is.
    """
    for tensor, quantity in derived_quantities(problem):
        values = quantity.values(theta)
        if peak is not None and (period := period_of(tensor)) is not None:
            values = unwrapped(values, quantity.values(peak[None]), period)
        yield tensor, quantity.shape, values


def posterior_group(
    problem: Problem, theta: np.ndarray, peak: np.ndarray | None = None
) -> xr.Dataset:
    """The posterior group for draws shaped (chain, draw, parameter), with derived quantities."""
    variables, flat = {}, theta.reshape(-1, theta.shape[-1])
    for name, shape in problem.graph.shapes.items():
        values = theta[..., problem.parameters.indices_of(name)]
        variables[name] = _by_draw(problem, name, values, theta, shape)
    for tensor, shape, values in derived_draws(problem, flat, peak):
        variables[tensor.name] = _by_draw(problem, tensor.name, values, theta, shape)
    for name, degrees in problem.positions.in_degrees(flat).items():
        # Unwrap longitudes, so that draws on both sides of the date line have a sensible mean.
        variables[name] = _by_draw(problem, name, unwrapped(degrees, degrees[0], 360), theta, ())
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
    """The observed_data and constant_data groups of a `pf.Model`, from its table."""
    assert problem.sensors is not None
    columns = {name: (ROWS, v) for name, v in problem.sensors.values.items() if v.ndim == 1}
    [chain] = problem.chains
    received = chain.pointwise.reading
    reading = {chain.graph.name: ((ROWS, "bit")[: received.ndim], received)}
    coords = _coords(problem)
    return {"observed_data": dataset(reading, coords), "constant_data": dataset(columns, coords)}


def _by_row(
    problem: Problem,
    theta: np.ndarray,
    options: SamplerOptions,
    names: list[str],
    answer: Callable[[EventLikelihood, slice, Any], Sequence[np.ndarray]],
) -> dict[str, xr.Dataset]:
    """Build the ArviZ groups in `names`, which hold a value for each draw and row of data.

    `answer` is called on blocks of draws, and returns one array for each of `names`. The last array
    must hold replicated readings.
    """
    flat, groups = theta.reshape(-1, theta.shape[-1]), {name: dict[str, Any]() for name in names}
    events = np.zeros(len(flat), int)
    for number, chain in enumerate(problem.chains):
        shapes = [chain.shape] * len(names)
        shapes[-1:] = [shape + chain.pointwise.stages.reading_shape for shape in shapes[-1:]]
        arrays = [np.empty((len(flat), *shape)) for shape in shapes]

        def fill(block: slice, chain: Any = chain, number: int = number, out: Any = arrays) -> None:
            rng = np.random.default_rng([options.seed, 2 + number, block.start])
            parts = answer(chain.likelihood, block, rng)
            for array, part in zip(out, parts, strict=True):
                array[block] = part.reshape(-1, *array.shape[1:])
            for readings in out[-1:]:
                readings[block] = as_reported(readings[block], problem.sensors)

        list(in_threads(fill, chain.events.take(events).blocks(_BLOCK), options.cores))
        for name, array in zip(names, arrays, strict=True):
            variable = _by_draw(problem, chain.graph.name, array, theta, array.shape[1:])
            groups[name][chain.graph.name] = variable
    coords = _coords(problem)
    return {name: dataset(variables, coords) for name, variables in groups.items()}


def pointwise_groups(
    problem: Problem, theta: np.ndarray, options: SamplerOptions
) -> dict[str, xr.Dataset]:
    """Each row's log-likelihood and replicated reading, given a draw and the other readings."""
    names = ["log_likelihood", "posterior_predictive"]
    flat = theta.reshape(-1, theta.shape[-1])

    def answer(likelihood: EventLikelihood, block: slice, rng: Any) -> Sequence[np.ndarray]:
        return likelihood.leave_one_out(flat[block], np.zeros(len(flat[block]), int), rng)

    return _by_row(problem, theta, options, names, answer)


def effect_groups(
    problem: Problem,
    parameters: xr.Dataset,
    theta: np.ndarray,
    options: SamplerOptions,
    names: list[str],
    *,
    from_prior: bool = False,
) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """Draw the random effects at each draw `theta`, from their posterior or from their prior.

    Returns the dataset `parameters` with the effects added, and the ArviZ groups in `names`. Those
    may be a group of replicated readings, or the log-likelihood and then such a group. Both are
    conditional on the drawn effects.
    """
    effects, flat = EffectValues(problem), theta.reshape(-1, theta.shape[-1])
    if len(flat) * sum(map(len, effects.labels.values())) > _MOST_POINTWISE:
        raise PfieldError(
            f"the draws of the effects would pass {_MOST_POINTWISE:,} numbers. Take fewer."
        )
    drawn = {name: np.empty((len(flat), len(labels))) for name, labels in effects.labels.items()}
    likelihood = effects.likelihood
    draw_z_scores = likelihood.prior_z_scores if from_prior else likelihood.drawn_z_scores

    def answer(_: EventLikelihood, block: slice, rng: Any) -> Sequence[np.ndarray]:
        scores = draw_z_scores(flat[block], rng)
        for name, values in effects.at_scores(flat[block], scores).items():
            drawn[name][block] = values
        if not names:
            return ()
        events, scores = np.zeros(len(scores), int), scores.reshape(-1, scores.shape[2])
        return likelihood.given_z_scores(flat[block], events, scores, rng)[-len(names) :]

    groups = _by_row(problem, theta, options, names, answer)
    for name, per in problem.adapter.random.items():
        dims = ("chain", "draw", parameter_dimension(name, per))
        parameters = parameters.assign({name: (dims, drawn[name].reshape(*theta.shape[:2], -1))})
        parameters = parameters.assign_coords({dims[2]: list(effects.labels[name])})
    return parameters, groups


def prior_groups(
    problem: Problem, theta: np.ndarray, options: SamplerOptions
) -> dict[str, xr.Dataset]:
    """Draws from the prior and their readings, and the log-prior of the posterior's draws."""
    drawn = parameters_from_prior(problem, options.draws, np.random.default_rng([options.seed, 9]))
    prior, names = posterior_group(problem, drawn[None]), ["prior_predictive"]

    def readings(likelihood: EventLikelihood, block: slice, rng: Any) -> list[np.ndarray]:
        return [likelihood.draw(drawn[block], np.zeros(len(drawn[block]), int), rng)]

    if problem.adapter.random:
        prior, groups = effect_groups(problem, prior, drawn[None], options, names, from_prior=True)
    else:
        groups = _by_row(problem, drawn[None], options, names, readings)
    flat, terms = theta.reshape(-1, theta.shape[-1]), {}
    for rv in problem.graph.random:
        term = Quantity.of(problem, problem.graph.log_density(rv))
        terms[rv.name] = _by_draw(problem, rv.name, term.values(flat), theta, term.shape)
    return {"prior": prior, **groups, "log_prior": dataset(terms, _coords(problem))}
