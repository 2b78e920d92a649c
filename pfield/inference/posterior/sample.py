"""`sample`: one posterior, as an ArviZ object."""

import json
import warnings
from typing import Any, Literal

import numpy as np
import pymc as pm
from pymc.model.fgraph import clone_model

from pfield.compat import group, groups_of, inference_data, with_group
from pfield.engine.compiler.model_graph import BeyondEstimationError
from pfield.engine.problem.problem import Problem, problem_of, problem_on
from pfield.engine.problem.quantities import derived_quantities
from pfield.engine.problem.tables import table_to_fit
from pfield.errors import PfieldError, PfieldWarning, listed
from pfield.evaluate import UNCOMPILED
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.posterior.angles import period_of
from pfield.inference.posterior.calibrated import calibration_notes, with_allowance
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
    effect_groups,
    pointwise_groups,
    posterior_group,
    prior_groups,
    with_label_dimensions,
    with_model_data,
)
from pfield.inference.posterior.nuts import nuts_on_model
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.posterior.provenance import remember
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.parallel import propagating_interrupts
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
    shared_dims: bool = False,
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
        By default, independence Metropolis with a mixture proposal fitted to the posterior. If its
        draws fail a check of R-hat, ESS or Pareto k, PyMC's NUTS or sequential Monte Carlo (SMC)
        takes over. SMC also gives the evidence, as ``sample_stats["log_marginal_likelihood"]``.
    pointwise : bool
        Whether to add the groups ``log_likelihood`` and ``posterior_predictive``. Where rows
        share errors, both are conditional on the other rows' readings.
    progressbar : bool, optional
        By default progress appears after two seconds.
    prior : bool
        Whether to add the groups ``prior``, ``prior_predictive`` and ``log_prior``, which ArviZ's
        prior plots and prior sensitivity need.
    shared_dims : bool
        Whether all parameters that vary by the same column (their ``per``) share one dimension,
        which is named after that column. Otherwise a `Free` parameter's dimension is
        ``<parameter>_<column>``.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        What ``pm.sample`` returns. ``attrs["sampler"]`` names the sampler that ran, and
        ``attrs["warnings"]`` keeps the warnings as JSON.

    Warns
    -----
    PfieldWarning
        If R-hat, the effective sample size or divergences cast doubt on the draws.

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
    options = SamplerOptions(
        draws, tune, chains, sampler, target_accept, cores, bool(progressbar), seed, shared_dims
    )
    # With progressbar=True, NUTS shows its own progress bar, so do not show a second one.
    with progress_bar("Sampling", shown=None if progressbar is None else False):
        posterior = posterior_of(model, data, options, pointwise=pointwise, prior=prior)
    for notice in recorded_warnings(posterior):
        warnings.warn(str(notice), PfieldWarning, stacklevel=2)
    return posterior


def posterior_of(
    model: Any, data: Any, options: SamplerOptions, *, pointwise: bool, prior: bool = False
) -> Any:
    """Do the work of `sample`. Warnings are stored with the draws, and are not raised."""
    sensors = None
    if isinstance(model, Fit):
        sensors = record_of(model).sensors if data is None else None
        model = _as_fitted(record_of(model).problem)
    if isinstance(model, pm.Model) and data is not None:
        raise PfieldError("to sample a PyMC model with other data, use pm.set_data first.")
    if isinstance(model, pm.Model) and sensors is None:
        return _sample_pymc_model(model, options, pointwise, prior)
    sensors = sensors or table_to_fit(model, data)
    return sample_sensors(model, sensors, options, pointwise=pointwise, prior=prior)


def _as_fitted(problem: Problem) -> Any:
    """The model of a fit, with the data that it had when it was fitted.

    If `pm.set_data` has since changed a PyMC model, this is a copy with the earlier data.
    """
    from_table = () if problem.sensors is None else problem.sensors.values
    changed = {
        variable.name: values
        for variable, values in problem.data.items()
        if problem.adapter.holds_data
        and variable.name not in from_table
        and not np.array_equal(variable.get_value(borrow=True), values, equal_nan=True)
    }
    if not changed:
        return problem.model
    try:
        model = clone_model(problem.model)
    except NotImplementedError:  # PyMC cannot copy a model that has initial values
        raise PfieldError(
            f"{listed(changed)} has changed since the fit. Restore it with pm.set_data, or "
            "sample the model itself to use its present data."
        ) from None
    coords = {dim: labels for dim, labels in problem.graph.coords.items() if labels is not None}
    pm.set_data(changed, model=model, coords=coords)
    return model


def _prepare(
    problem: Problem, options: SamplerOptions, pointwise: bool
) -> tuple[Peaks, list[Notice]]:
    """Refuse at once if the `pointwise` groups would be too large, and then find the peaks."""
    if pointwise:
        check_pointwise_size(problem, options.draws * options.chains)
    return prepared(problem, options)


def _groups(problem: Problem, peaks: Peaks, draws: Draws, seed: int) -> dict[str, Any]:
    """ArviZ's groups ``posterior`` and ``sample_stats`` for the draws."""
    statistics = draws.statistics
    if isinstance(statistics, dict):
        statistics = dataset({k: (("chain", "draw"), v) for k, v in statistics.items()})
    statistics.attrs.update(draws.notes)
    parameters = posterior_group(problem, with_allowance(peaks, draws.theta, seed), peaks.theta[0])
    return {"posterior": parameters, "sample_stats": statistics}


def sample_sensors(
    model: Any,
    sensors: Sensors | None,
    options: SamplerOptions,
    *,
    pointwise: bool,
    prior: bool = False,
) -> Any:
    """Draw from the posterior of a table that has been read, and build ArviZ's groups."""
    problem = problem_on(model, sensors)
    peaks, notices = _prepare(problem, options, pointwise)
    problem = problem.reprojected_at(peaks.theta[:1])
    draws = draws_of(peaks, options)
    groups = _groups(problem, peaks, draws, options.seed) | data_groups(problem)
    if problem.adapter.random:
        names = ["log_likelihood", "posterior_predictive"] if pointwise else []
        groups["posterior"], by_row = effect_groups(
            problem, groups["posterior"], draws.theta, options, names
        )
        groups |= by_row
    elif pointwise:
        groups |= pointwise_groups(peaks.objective.problem, draws.theta, options)
    if prior:
        groups |= prior_groups(problem, draws.theta, options)
    groups = {
        name: with_label_dimensions(problem, values, options.shared_dims)
        for name, values in groups.items()
    }
    notices += [*draws.judged(peaks)[1], *missing_warnings(sensors)]
    posterior = inference_data(groups)
    record(posterior, model, draws.sampler, options.seed, notices, calibration_notes(peaks))
    remember(posterior, problem)
    return posterior


def _sample_pymc_model(
    model: pm.Model, options: SamplerOptions, pointwise: bool, prior: bool
) -> Any:
    """Sample a user's PyMC model: by pfield's batched samplers if possible, otherwise by NUTS."""
    sampler = options.nuts_name
    problem: Problem | None
    try:
        problem = problem_of(model, None)
    except BeyondEstimationError:
        # pfield cannot compute this model's likelihood, so only PyMC's NUTS can sample it.
        if options.sampler == "smc" or prior:
            raise
        problem, posterior = None, with_model_data(nuts_on_model(model, options), model)
        notices = convergence_warnings(posterior)
    else:
        assert problem is not None
        peaks, notices = _prepare(problem, options, pointwise)
        if (draws := batched_draws(peaks, options)) is None:
            posterior = nuts_on_model(model, options, _starts(peaks, options))
            theta = parameter_draws(posterior, problem.names)
            draws = Draws(sampler, theta, group(posterior, "sample_stats"))
            groups = groups_of(posterior)
            groups["posterior"] = groups["posterior"].assign(_angles(problem, peaks, theta))
        else:
            groups = _with_deterministics(_groups(problem, peaks, draws, options.seed), model)
        sampler, posterior = draws.sampler, with_model_data(inference_data(groups), model)
        notices += draws.judged(peaks)[1]
    if pointwise and problem is not None and draws is not None and not problem.graph.others:
        for name, values in pointwise_groups(problem, draws.theta, options).items():
            posterior = with_group(posterior, name, values)
    elif pointwise:
        arguments = {"model": model, "progressbar": options.progressbar}
        loglik = pm.stats.compute_log_likelihood(posterior, extend_inferencedata=False, **arguments)
        posterior = with_group(posterior, "log_likelihood", loglik)
        with propagating_interrupts():
            pm.sample_posterior_predictive(
                posterior, random_seed=options.seed, extend_inferencedata=True, **arguments
            )
    names = [rv.name for rv in model.free_RVs]
    if problem is not None and draws is not None:
        if prior:
            for name, values in prior_groups(problem, draws.theta, options).items():
                posterior = with_group(posterior, name, values)
        names += [tensor.name for tensor, _ in derived_quantities(problem)]
        remember(posterior, problem)
    posterior.posterior.attrs["parameters"] = json.dumps(names)
    record(posterior, model, sampler, options.seed, notices)
    return posterior


def _with_deterministics(groups: dict[str, Any], model: pm.Model) -> dict[str, Any]:
    """Add any `pm.Deterministic` that the posterior lacks, such as the field at each sensor."""
    if not (names := [v.name for v in model.deterministics if v.name not in groups["posterior"]]):
        return groups
    options = {"model": model, "progressbar": False, "compile_kwargs": {"mode": UNCOMPILED}}
    with np.errstate(all="ignore"):  # the unused branch of a `switch` may overflow
        derived = pm.compute_deterministics(groups["posterior"], var_names=names, **options)
    return groups | {"posterior": groups["posterior"].merge(derived)}


def _angles(problem: Problem, peaks: Peaks, theta: np.ndarray) -> dict[str, Any]:
    """The draws of derived angles, shifted by whole turns to lie near their value at the peak.

    PyMC's own draws may lie on both sides of the point where an angle wraps around.
    """
    names = [tensor.name for tensor, _ in derived_quantities(problem) if period_of(tensor)]
    variables = posterior_group(problem, theta, peaks.theta[0])
    return {name: variables[name] for name in names}


def _starts(peaks: Peaks, options: SamplerOptions) -> list[dict[str, np.ndarray]]:
    """For each chain, the free variables at a point near the peak."""
    problem, spread = peaks.objective.problem, np.sqrt(np.diag(peaks.covariance[0]))
    lower, upper = problem.space.bounds
    margin = np.minimum(spread / 2, (upper - lower) / 4)
    rng, shapes = np.random.default_rng(options.seed), problem.graph.shapes
    scattered = rng.normal(peaks.theta[0], spread, (options.chains, len(spread)))
    return [
        {name: start[problem.parameters.indices_of(name)].reshape(shapes[name]) for name in shapes}
        for start in np.clip(scattered, lower + margin, upper - margin)
    ]
