"""`sample`: choose a sampler, run it, and check what it gave."""

import json
import warnings
from typing import Any, Literal

import numpy as np
import pymc as pm

from pfield.compat import inference_data, with_group
from pfield.engine.compiler.model_graph import BeyondEstimationError
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem, problem_of, problem_on
from pfield.engine.problem.tables import table_to_fit
from pfield.errors import PfieldError, PfieldWarning
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.posterior.checks import (
    convergence_warnings,
    record,
    recorded_warnings,
    some_draws,
)
from pfield.inference.posterior.groups import (
    check_pointwise_size,
    dataset,
    posterior_group,
    sensor_groups,
    with_model_data,
)
from pfield.inference.posterior.metropolis import MixtureSampler
from pfield.inference.posterior.nuts import Plan, run_nuts, sample_nutpie
from pfield.inference.posterior.peaks import Peaks, find_peaks
from pfield.inference.posterior.propriety import check_propriety
from pfield.inference.posterior.smc import run_smc
from pfield.inference.posterior.target import Target
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.parallel import in_threads


def sample(
    model: Model | pm.Model,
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
    progressbar: bool = False,
) -> Any:
    """Draw from the posterior, starting from a global fit.

    Parameters
    ----------
    model : Model or pymc.Model
    data : DataFrame or mapping of arrays
        Leave it out for a PyMC model.
    seed : int or Generator, optional
    draws, tune, chains, target_accept, cores, progressbar
        As for ``pm.sample``. For SMC, a chain is an independent run.
    sampler : {"auto", "nuts", "nutpie", "smc"}
        By default PyMC's NUTS, or sequential Monte Carlo where there are rival modes or a ridge.
        With shared errors, the default is an independence Metropolis sampler.
    pointwise : bool
        Whether to add the groups ``log_likelihood`` and ``posterior_predictive``.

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
    """
    plan = Plan(draws, tune, chains, sampler, target_accept, cores, progressbar, seed)
    if isinstance(model, pm.Model):
        if data is not None:
            raise PfieldError("to sample a PyMC model with other data, use pm.set_data first.")
        posterior = _sample_own(model, plan, pointwise)
    else:
        posterior = sample_sensors(model, table_to_fit(model, data), plan, pointwise=pointwise)
    for notice in recorded_warnings(posterior):
        warnings.warn(str(notice), PfieldWarning, stacklevel=2)
    return posterior


def _prepare(problem: Problem, plan: Plan, pointwise: bool) -> tuple[Peaks, str, list[Notice]]:
    """The peaks, the sampler that suits them, and what there is to warn of so far."""
    if pointwise:
        check_pointwise_size(problem, plan.draws * plan.chains)
    peaks = find_peaks(Objective.posterior(problem), plan.seed)
    found = [*check_propriety(peaks), *peaks.warnings]
    sampler = plan.sampler if plan.sampler != "auto" else "nuts" if peaks.is_single else "smc"
    if sampler != "smc" and len(peaks.theta) > 1:
        message = (
            f"the posterior has {len(peaks.theta)} peaks, and NUTS stays with the highest. "
            "Leave the choice of sampler to pfield, or ask for sampler='smc'."
        )
        found.append(Notice("rival_mode", message))
    return peaks, sampler, found


def _by_smc(peaks: Peaks, plan: Plan) -> np.ndarray:
    streams = np.random.default_rng(plan.seed).spawn(plan.chains)
    return np.array([*in_threads(lambda rng: run_smc(peaks, plan.draws, rng), streams, plan.cores)])


def sample_sensors(model: Model, sensors: Sensors | None, plan: Plan, *, pointwise: bool) -> Any:
    problem = problem_on(model, sensors)
    peaks, sampler, found = _prepare(problem, plan, pointwise)
    groups: dict[str, Any] = {}
    if problem.has_shared_errors and plan.sampler in ("auto", "smc"):
        mixture, sampler = (
            MixtureSampler(peaks, plan.seed),
            "smc" if plan.sampler == "smc" else "metropolis",
        )
        run = mixture.resample_move if sampler == "smc" else mixture.metropolis
        theta, by_draw = run(plan.draws, plan.chains)
        groups["sample_stats"] = dataset({k: (("chain", "draw"), v) for k, v in by_draw.items()})
    elif sampler == "smc":
        theta = _by_smc(peaks, plan)
    else:
        theta, statistics = run_nuts(Target(peaks), plan)
        theta, groups = peaks.labelled(theta), {"sample_stats": statistics}
    groups |= sensor_groups(peaks.objective.problem, theta, plan.seed, pointwise=pointwise)
    posterior = inference_data({"posterior": posterior_group(problem, theta), **groups})
    found += peaks.higher_than(some_draws(posterior, problem.names))
    found += [*convergence_warnings(posterior), *missing_warnings(sensors)]
    record(posterior, model, sampler, plan.seed, found)
    return posterior


def _sample_own(model: pm.Model, plan: Plan, pointwise: bool) -> Any:
    """PyMC compiles the user's model itself, with its deterministics and other observations."""
    arguments = plan.for_pymc() | {"model": model, "target_accept": plan.target_accept}
    arguments["nuts_sampler"] = "nutpie" if plan.sampler == "nutpie" else "pymc"
    try:
        problem = problem_of(model, None)
    except BeyondEstimationError:
        if plan.sampler == "smc":
            raise
        sampler, found = "nuts" if plan.sampler == "auto" else plan.sampler, list[Notice]()
        posterior = pm.sample(**arguments)
    else:
        peaks, sampler, found = _prepare(problem, plan, pointwise)
        posterior = (
            _own_by_smc(peaks, plan) if sampler == "smc" else _own_by_nuts(peaks, plan, arguments)
        )
        found += peaks.higher_than(some_draws(posterior, problem.names))
    shared = {"model": model, "progressbar": plan.progressbar, "extend_inferencedata": True}
    if pointwise:
        posterior = with_group(
            posterior,
            "log_likelihood",
            pm.stats.compute_log_likelihood(posterior, **shared | {"extend_inferencedata": False}),
        )
        pm.sample_posterior_predictive(posterior, random_seed=plan.seed, **shared)
    posterior.posterior.attrs["parameters"] = json.dumps([rv.name for rv in model.free_RVs])
    record(posterior, model, sampler, plan.seed, [*found, *convergence_warnings(posterior)])
    return posterior


def _own_by_smc(peaks: Peaks, plan: Plan) -> Any:
    problem = peaks.objective.problem
    draws = posterior_group(problem, _by_smc(peaks, plan))
    model: Any = problem.model
    if model.deterministics:
        draws = draws.merge(pm.compute_deterministics(draws, model=model, progressbar=False))
    return with_model_data(inference_data({"posterior": draws}), model)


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
