"""`fit_many`: thousands of events, side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pfield.display import json_ready
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.events import Events, split_events
from pfield.engine.problem.graphs import graph_of
from pfield.engine.problem.problem import Problem
from pfield.errors import ModelError, listed
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.estimation.result import as_record
from pfield.inference.estimation.solution import solve
from pfield.inference.uncertainty.modes import Mode
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.parallel import Shipped, in_threads, on_cluster
from pfield.progress import progress_bar

# Rows times starts in a batch: enough to hide Python's overhead, whatever the number of workers.
_BATCH = 100_000


@dataclass(frozen=True, eq=False)
class Fits:
    """The fits of a batch of events. `rivals` and `warnings` omit events with none."""

    labels: pd.Index
    names: list[str]
    theta: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    rivals: dict[int, list[Mode]] = field(default_factory=dict)
    warnings: dict[int, list[Notice]] = field(default_factory=dict)
    location: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def blank(cls, labels: pd.Index, names: list[str]) -> "Fits":
        count, size = len(labels), len(names)
        theta, covariance, loglik = (np.full((count, *[size] * ndim), np.nan) for ndim in (1, 2, 0))
        return cls(
            labels, names, theta, covariance, loglik, np.zeros(count, bool), np.zeros(count, int)
        )

    @classmethod
    def joined(cls, batches: Sequence["Fits"]) -> "Fits":
        whole = cls.blank(
            batches[0].labels.append([b.labels for b in batches[1:]]), batches[0].names
        )
        for name in ("theta", "covariance", "loglik", "converged", "iterations"):
            np.concatenate([getattr(batch, name) for batch in batches], out=getattr(whole, name))
        first = 0
        for batch in batches:
            whole.rivals.update({first + event: modes for event, modes in batch.rivals.items()})
            whole.warnings.update({first + event: found for event, found in batch.warnings.items()})
            for key, values in batch.location.items():
                whole.place(key, slice(first, first + len(values)), values)
            first += len(batch.labels)
        return whole

    def place(self, key: str, events: np.ndarray | slice, values: np.ndarray) -> None:
        self.location.setdefault(key, np.full(len(self.labels), np.nan))[events] = values

    def records(self) -> Iterator[dict[str, Any]]:
        """Each event as `Fit.to_dict` would give it, with its name."""
        for event, label in enumerate(self.labels):
            best = Mode(dict(zip(self.names, self.theta[event], strict=True)), self.loglik[event])
            modes, warnings = [best, *self.rivals.get(event, [])], self.warnings.get(event, [])
            outcome = self.covariance[event], self.converged[event], self.iterations[event]
            location = {key: values[event] for key, values in self.location.items()}
            yield {"event": json_ready(label)} | as_record(modes, *outcome, warnings, location)

    def frame(self) -> pd.DataFrame:
        errors = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        columns: dict[str, Any] = dict(zip(self.names, self.theta.T, strict=True))
        columns |= {f"{name}_se": error for name, error in zip(self.names, errors.T, strict=True)}
        columns |= self.location | {"loglik": self.loglik, "converged": self.converged}
        warnings = np.empty(len(self.labels), object)
        for event in range(len(warnings)):
            warnings[event] = self.warnings.get(event, [])
        return pd.DataFrame(columns | {"warnings": warnings}, self.labels)


def fit_many(
    model: Model | pm.Model,
    data: Any,
    by: str = "event",
    method: Literal["ml", "map"] = "ml",
    algorithm: Literal["accelerated", "em", "paper"] = "accelerated",
    start: Any = None,
    starts: int | None = None,
    seed: int | np.random.Generator | None = 0,
    *,
    errors: Literal["observed", "sandwich"] = "observed",
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Fit each event of a table on its own, with the result that `fit` would give.

    Parameters
    ----------
    model : Model or pymc.Model
        In a PyMC model, each ``pm.Data`` that is named like a column takes that column.
    data : DataFrame or mapping of arrays
        One row for each sensor of each event.
    by : str
        The column that tells events apart.
    method, algorithm, start, starts, seed, errors
        As for `fit`.
    workers : int, optional
        The number of threads; by default one for each core.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address, in place of local threads.
    progressbar : bool

    Returns
    -------
    DataFrame
        Indexed by event, with each parameter, ``<name>_se``, ``loglik``, ``converged`` and
        ``warnings`` (a list of `Notice`). An event that cannot be fitted keeps its row. A table
        of latitude and longitude also gives the keys of ``Fit.location``.
    """
    options = Options(method, algorithm, start, starts, seed, errors)
    names = graph_of(model).names
    taken = {"loglik", "converged", "warnings", *(f"{name}_se" for name in names)}
    if clashes := [name for name in names if name in taken]:
        raise ModelError(f"{listed(clashes)} is also a column of the result. Rename the parameter.")
    return fit_events(
        model, split_events(model, data, by), options, workers, client, progressbar=progressbar
    ).frame()


def fit_events(
    model: Any,
    events: Events,
    options: Options,
    workers: int | None,
    client: Any = None,
    *,
    progressbar: bool = False,
) -> Fits:
    members = 1 if options.algorithm == "paper" else options.starts or 8
    # The steps of EM are many and small, so it needs larger batches to hide their overhead.
    rows = _BATCH * (1 if options.algorithm == "accelerated" else 4) // members
    # A PyMC model may compute across its sensors, so it sees one event at a time.
    batches = list(events.batches(max(rows, 1) if isinstance(model, Model) else 1))
    work = partial(_fit_shipped, Shipped(model), options)
    results = (
        enumerate(in_threads(work, batches, workers))
        if client is None
        else on_cluster(work, batches, client)
    )
    finished = {}
    with progress_bar("Events", len(events.labels), shown=progressbar) as advance:
        for place, fits in results:
            finished[place] = fits
            advance(len(fits.labels))
    return Fits.joined([finished[place] for place in range(len(batches))])


def _fit_shipped(model: Shipped, options: Options, events: Events) -> Fits:
    return fit_batch(model.value, options, events)


def fit_batch(model: Any, options: Options, events: Events) -> Fits:
    fits = Fits.blank(events.labels, graph_of(model).names)
    assert events.sensors.reading is not None
    counts = events.spans.reduce((~np.isnan(events.sensors.reading)).astype(np.int64))
    if (fitted := np.flatnonzero(counts)).size:
        problem = Problem(model, events.sensors.with_readings(), counts[fitted])
        solution = solve(problem, options)
        defined = np.isfinite(solution.loglik)
        fits.theta[fitted] = np.where(
            defined[:, None] | (options.algorithm == "paper"), solution.best.theta, np.nan
        )
        fits.loglik[fitted] = np.where(defined, solution.loglik, np.nan)
        fits.covariance[fitted] = solution.errors.covariance
        fits.converged[fitted] = solution.errors.converged
        fits.iterations[fitted] = solution.best.iterations
        for key, values in problem.positions.in_degrees(
            fits.theta[fitted], fits.covariance[fitted]
        ).items():
            fits.place(key, fitted, values)
        fits.rivals.update({int(fitted[e]): modes for e, modes in solution.rivals.items()})
        fits.warnings.update({int(fitted[e]): found for e, found in solution.warnings.items()})
    for event in np.flatnonzero(counts < events.counts).tolist():
        own = events.part(slice(event, event + 1)).sensors
        fits.warnings.setdefault(event, []).extend(missing_warnings(own))
    return fits
