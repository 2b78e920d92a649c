"""`sample`: one posterior, as an ArviZ object."""

import json
import warnings
from typing import Any, Literal, cast

import numpy as np
import pymc as pm

from pfield.compat import group, inference_data, with_group
from pfield.engine.compiler.model_graph import BeyondEstimationError
from pfield.engine.problem.problem import Problem, problem_of, problem_on
from pfield.engine.problem.quantities import derived_quantities
from pfield.engine.problem.tables import table_to_fit
from pfield.errors import PfieldError, PfieldWarning
from pfield.evaluate import UNCOMPILED
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.estimation.result import Fit
from pfield.inference.posterior.checks import (
    convergence_warnings,
    parameter_draws,
    record,
    recorded_warnings,
)
from pfield.inference.posterior.draws import Draws, batched_draws, draws_of, prepared
from pfield.inference.posterior.groups import (
    check_pointwise_size,
    data_groups,
    dataset,
    pointwise_groups,
    posterior_group,
    prior_groups,
    with_model_data,
)
from pfield.inference.posterior.nuts import Plan, sample_nutpie
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.provenance import remember
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.progress import progress_bar


def sample(
    model: Model | pm.Model | Fit,
    data: Any = None,
    seed: int | np.random.Generator | None = None,
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    sampler: Literal["auto", "nuts", "nutpie", "smc"] = "auto",
    target_accept: float = 0.8,
    cores: int | None = None,
    pointwise: bool = True,
    progressbar: bool | None = None,
    prior: bool = False,
) -> Any:
    """Draw from the posterior, starting from a global fit.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
    data : DataFrame or mapping of arrays
        Leave it out for a PyMC model or a `Fit`.
    seed : int or Generator, optional
    draws, tune, chains, target_accept, cores
        As for ``pm.sample``. For SMC, a chain is an independent run.
    sampler : {"auto", "nuts", "nutpie", "smc"}
        By default independence Metropolis from a mixture fitted to the posterior. If its R-hat,
        ESS or Pareto k fails, PyMC's NUTS or sequential Monte Carlo takes over. SMC also gives the
        evidence, as ``sample_stats["log_marginal_likelihood"]``.
    pointwise : bool
        Whether to add the groups ``log_likelihood`` and ``posterior_predictive``.
    progressbar : bool, optional
        By default progress appears after two seconds.
    prior : bool
        Whether to add the groups ``prior``, ``prior_predictive`` and ``log_prior``, which ArviZ's
        prior plots and prior sensitivity need.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What ``pm.sample`` returns. ``attrs["sampler"]`` names the sampler that ran, and
        ``attrs["warnings"]`` keeps the warnings as JSON.

    Warns
    -----
    PfieldWarning
        If R-hat, the effective sample size or divergences speak against the draws.

    Raises
    ------
    PfieldError
        If the posterior is improper.

    Examples
    --------
    >>> posterior = pf.sample(model, readings, seed=0)
    >>> posterior.posterior["xc"].shape
    (4, 1000)
    """
    plan = Plan(draws, tune, chains, sampler, target_accept, cores, bool(progressbar), seed)
    sensors = model._sensors if isinstance(model, Fit) and data is None else None
    model = model._problem.model if isinstance(model, Fit) else model
    if isinstance(model, pm.Model) and data is not None:
        raise PfieldError("to sample a PyMC model with other data, use pm.set_data first.")
    # With progressbar=True, NUTS draws its own.
    with progress_bar("Sampling", shown=None if progressbar is None else False):
        if isinstance(model, pm.Model) and sensors is None:
            posterior = _sample_own(model, plan, pointwise, prior)
        else:
            sensors = sensors or table_to_fit(model, data)
            posterior = sample_sensors(model, sensors, plan, pointwise=pointwise, prior=prior)
    for notice in recorded_warnings(posterior):
        warnings.warn(str(notice), PfieldWarning, stacklevel=2)
    return posterior


def _prepare(problem: Problem, plan: Plan, pointwise: bool) -> tuple[Peaks, list[Notice]]:
    if pointwise:
        check_pointwise_size(problem, plan.draws * plan.chains)
    return prepared(problem, plan)


def _groups(problem: Problem, draws: Draws) -> dict[str, Any]:
    statistics = draws.statistics
    if isinstance(statistics, dict):
        statistics = dataset({k: (("chain", "draw"), v) for k, v in statistics.items()})
    statistics.attrs.update(draws.notes)
    return {"posterior": posterior_group(problem, draws.theta), "sample_stats": statistics}


def sample_sensors(
    model: Any, sensors: Sensors | None, plan: Plan, *, pointwise: bool, prior: bool = False
) -> Any:
    problem = problem_on(model, sensors)
    peaks, found = _prepare(problem, plan, pointwise)
    problem = problem.anchored_at(peaks.theta[:1])
    draws = draws_of(peaks, plan)
    groups = _groups(problem, draws) | data_groups(problem)
    groups |= pointwise_groups(peaks.objective.problem, draws.theta, plan) if pointwise else {}
    groups |= prior_groups(problem, draws.theta, plan) if prior else {}
    found += [*draws.judged(peaks)[1], *missing_warnings(sensors)]
    posterior = inference_data(groups)
    record(posterior, model, draws.sampler, plan.seed, found, peaks.objective.temperature)
    remember(posterior, problem)
    return posterior


def _sample_own(model: pm.Model, plan: Plan, pointwise: bool, prior: bool) -> Any:
    """What pfield does not evaluate in batches, PyMC compiles and runs itself."""
    arguments = plan.for_pymc() | {"model": model, "target_accept": plan.target_accept}
    arguments["nuts_sampler"] = "nutpie" if plan.sampler == "nutpie" else "pymc"
    sampler, found = "nuts" if plan.sampler == "auto" else plan.sampler, list[Notice]()
    problem: Problem | None
    try:
        problem = problem_of(model, None)
    except BeyondEstimationError:
        if plan.sampler == "smc" or prior:
            raise
        problem, posterior = None, pm.sample(**arguments)
        found += convergence_warnings(posterior)
    else:
        assert problem is not None
        peaks, found = _prepare(problem, plan, pointwise)
        if (batched := batched_draws(peaks, plan)) is not None:
            draws, sampler, posterior = batched, batched.sampler, _own_from_draws(problem, batched)
        else:
            posterior = _own_by_nuts(peaks, plan, arguments)
            theta = parameter_draws(posterior, problem.names)
            draws = Draws(sampler, theta, group(posterior, "sample_stats"))
        found += draws.judged(peaks)[1]
    if pointwise and problem is not None and not problem.graph.others:
        for name, values in pointwise_groups(problem, draws.theta, plan).items():
            posterior = with_group(posterior, name, values)
    elif pointwise:
        shared = {"model": model, "progressbar": plan.progressbar}
        loglik = pm.stats.compute_log_likelihood(posterior, extend_inferencedata=False, **shared)
        posterior = with_group(posterior, "log_likelihood", loglik)
        pm.sample_posterior_predictive(
            posterior, random_seed=plan.seed, extend_inferencedata=True, **shared
        )
    names = [rv.name for rv in model.free_RVs]
    if problem is not None:
        for name, values in prior_groups(problem, draws.theta, plan).items() if prior else ():
            posterior = with_group(posterior, name, values)
        names += [tensor.name for tensor, _ in derived_quantities(problem)]
        remember(posterior, problem)
    posterior.posterior.attrs["parameters"] = json.dumps(names)
    record(posterior, model, sampler, plan.seed, found)
    return posterior


def _own_from_draws(problem: Problem, draws: Draws) -> Any:
    groups, model = _groups(problem, draws), cast(pm.Model, problem.model)
    if names := [v.name for v in model.deterministics if v.name not in groups["posterior"]]:
        options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": UNCOMPILED}}
        with np.errstate(all="ignore"):  # both branches of every `switch` are computed
            derived = pm.compute_deterministics(groups["posterior"], var_names=names, **options)
        groups["posterior"] = groups["posterior"].merge(derived)
    return with_model_data(inference_data(groups), model)


def _own_by_nuts(peaks: Peaks, plan: Plan, arguments: dict[str, Any]) -> Any:
    problem, spread = peaks.objective.problem, np.sqrt(np.diag(peaks.covariance[0]))
    lower, upper = problem.space.bounds
    margin = np.minimum(spread / 2, (upper - lower) / 4)
    scattered = np.random.default_rng(plan.seed).normal(
        peaks.theta[0], spread, (plan.chains, 1, len(spread))
    )
    starts = posterior_group(problem, np.clip(scattered, lower + margin, upper - margin))
    initial = [
        {name: v.to_numpy()[chain, 0] for name, v in starts.items()} for chain in range(plan.chains)
    ]
    # The samplers' own jitter is blind to units, and would throw the starts off the peak.
    if plan.sampler == "nutpie":
        import nutpie

        model: Any = problem.model
        compiled = nutpie.compile_pymc_model(model, initial_points=initial[0], jitter_rvs=set())
        return with_model_data(sample_nutpie(compiled, plan, plan.cores), model)
    return pm.sample(initvals=initial, init="adapt_diag", **arguments)
