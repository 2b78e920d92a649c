"""`sample_many`: the posterior of each event of a table, summarised."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.events import Events
from pfield.engine.problem.problem import problem_on
from pfield.errors import ModelError, PfieldError, RowError, listed
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.estimation.fit_many import Fits, fit_usable
from pfield.inference.posterior.calibrated import with_allowance
from pfield.inference.posterior.draws import draws_of, prepared
from pfield.inference.posterior.groups import derived_draws
from pfield.inference.posterior.options import SamplerOptions
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.parallel import PickledOnce, core_count, in_processes, on_cluster
from pfield.progress import progress_bar

# The greatest number of events in one task, which is about a second of work.
_BATCH = 16
# Most of an event's time is spent in Python, where threads do not help. From this many events on,
# it is worth starting processes.
_MANY_EVENTS = 300


def sample_many(
    model: Model,
    data: Any,
    by: str = "event",
    seed: int | np.random.Generator | None = None,
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    sampler: Literal["auto", "nuts", "nutpie", "smc"] = "auto",
    workers: int | None = None,
    client: Any = None,
    progressbar: bool | None = None,
) -> pd.DataFrame:
    """Sample each event of a table on its own, with the draws that `sample` would give.

    Parameters
    ----------
    model : Model or pymc.Model
    data, by, workers, client, progressbar
        As for `fit_many`.
    seed, draws, tune, chains, sampler
        As for `sample`.

    Returns
    -------
    DataFrame
        Indexed by event, with each parameter's posterior mean, ``<name>_sd``, the least ``ess``,
        and ``warnings`` (a list of `Notice`). An event that cannot be sampled keeps its row.

    Examples
    --------
    >>> bell, rng = pf.load_model("bell"), np.random.default_rng(0)
    >>> x, y = rng.uniform(0, 8, (2, 60))
    >>> data = pf.simulate(bell, {"x": x, "y": y, "event": np.arange(60) // 20}, seed=rng)
    >>> list(pf.sample_many(bell, data, seed=0))
    ['peak', 'xc', 'yc', 'peak_sd', 'xc_sd', 'yc_sd', 'ess', 'warnings']
    """
    options = SamplerOptions(draws, tune, chains, sampler, seed=seed)
    names = adapt(model).graph.names
    if clashes := set(names) & {"ess", "warnings", *(f"{name}_sd" for name in names)}:
        raise ModelError(f"{listed(clashes)} is also a column of the result. Rename the parameter.")
    least_ess: dict[Any, float] = {}

    def work(events: Events) -> Fits:
        fits, ess = sample_events(model, events, options, workers, client, progressbar=progressbar)
        least_ess.update(zip(events.labels, ess, strict=True))
        return fits

    fits = fit_usable(work, model, data, by)
    table = fits.frame().drop(columns=["loglik", "converged"])
    table.insert(len(table.columns) - 1, "ess", [least_ess.get(e, np.nan) for e in table.index])
    renamed = {f"{name}_se": f"{name}_sd" for name in [*fits.names, *fits.derived]}
    return table.rename(
        columns=renamed | {key: key.replace("_se_", "_sd_") for key in fits.location}
    )


def sample_events(
    model: Any,
    events: Events,
    options: SamplerOptions,
    workers: int | None,
    client: Any = None,
    *,
    progressbar: bool | None = False,
) -> tuple[Fits, np.ndarray]:
    """Each event's posterior mean and covariance, held in a `Fits`, and its least ESS."""
    shipped, count = PickledOnce(model), len(events.labels)
    # Aim for at least four tasks for each core.
    batch_size = min(_BATCH, math.ceil(count / (4 * core_count(workers))))
    blocks = [slice(first, first + batch_size) for first in range(0, count, batch_size)]
    batches = [(shipped, events.part(block)) for block in blocks]
    work = partial(_sample_batch, replace(options, cores=1))
    if client is not None:
        results: Any = on_cluster(work, batches, client)
    elif count >= _MANY_EVENTS:
        results = in_processes(work, batches, workers)
    else:
        # Do not use threads, because PyMC's NUTS changes PyTensor's settings for the whole process.
        results = enumerate(map(work, batches))
    by_event: dict[Any, Any] = {}
    with progress_bar("Events", count, shown=progressbar) as advance:
        for number, batch in results:
            by_event.update(enumerate(batch, blocks[number].start))
            advance(len(batch))
    names = dict.fromkeys(
        [*adapt(model).parameters.common_names, *(n for f, _ in by_event.values() for n in f.names)]
    )
    all_fits = Fits.blank(events.labels, list(names), None)
    for event, (fits, _) in by_event.items():
        all_fits.put(np.array([event]), fits)
    return all_fits, np.array([by_event[event][1] for event in range(count)])


def _sample_batch(
    options: SamplerOptions, batch: tuple[PickledOnce, Events]
) -> list[tuple[Fits, float]]:
    return [_sample_event(batch[0].value, sensors, options) for _, sensors in batch[1].each()]


def _sample_event(
    model: Model | pm.Model, sensors: Sensors, options: SamplerOptions
) -> tuple[Fits, float]:
    """One event's posterior moments as `Fits`, and its least ESS. An error becomes a warning."""
    try:
        problem = problem_on(model, sensors)
        peaks, warnings = prepared(problem, options)
        problem = problem.reprojected_at(peaks.theta[:1])
        draws = draws_of(peaks, options)
    except PfieldError as error:
        fits = Fits.blank(pd.RangeIndex(1), adapt(model).parameters.common_names, None)
        code = "unusable_row" if isinstance(error, RowError) else "not_converged"
        fits.warnings[0] = [Notice(code, str(error))]
        return fits, np.nan
    fits = Fits.blank(pd.RangeIndex(1), problem.names, None)
    checks, draw_warnings = draws.judged(peaks)
    flat = with_allowance(peaks, draws.theta, options.seed).reshape(-1, len(problem.names))
    fits.theta[0], fits.covariance[0] = problem.space.wrapped(flat.mean(axis=0)), np.cov(flat.T)
    fits.converged[0], fits.iterations[0] = not draw_warnings, options.draws
    for tensor, shape, values in derived_draws(problem, flat, peaks.theta[0]):
        moments = np.column_stack([values.mean(axis=0), values.std(axis=0, ddof=1)])
        fits.add_derived(
            0, dict(zip(problem.graph.entry_names(tensor, shape), moments, strict=True))
        )
    fits.location.update(problem.positions.in_degrees(fits.theta, fits.covariance))
    warnings = [*warnings, *draw_warnings, *missing_warnings(sensors)]
    if warnings:
        fits.warnings[0] = warnings
    return fits, float(np.floor(checks["ess"].min()))
