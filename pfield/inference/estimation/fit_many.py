"""`fit_many`: separate fits of thousands of events, computed together in batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pfield.display import json_ready
from pfield.engine.batch import Spans
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.events import Events, split_events, usable_events
from pfield.engine.problem.problem import Problem
from pfield.errors import ModelError, RowError, check_probability, listed
from pfield.inference.estimation.fit import missing_warnings
from pfield.inference.estimation.solution import solve
from pfield.inference.estimation.summaries import as_record, derived_record, interval_record
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.small_sample import SmallSampleCorrection
from pfield.inference.uncertainty.width import Width
from pfield.model.declaration.calibration import Calibration
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.parallel import PickledOnce, in_threads, on_cluster
from pfield.progress import progress_bar

# The size of a batch of events, as its number of rows times the number of starting points for each
# event. It is large enough to hide Python's overhead, and does not depend on the number of workers.
_BATCH = 100_000
# If the user does not give `starts`, batches are sized as if each event had this many starting
# points.
_USUAL_STARTS = 8


@dataclass(frozen=True, eq=False)
class Fits:
    """The separate fits of many events, as arrays whose first axis is the event.

    `labels` names the events and `names` the parameters. `theta` has the estimates, and `rows` the
    numbers of readings. `allowance` is the standard deviation of a calibration's extra error in
    each parameter. `rivals` has the other maxima that are nearly as good as the best. It and
    `warnings` are keyed by the event's index, and omit events with none. `location` has the entries
    of `Fit.location`.
    """

    labels: pd.Index
    names: list[str]
    theta: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    # The attributes of a `SmallSampleCorrection`, stacked into the shape (event, attribute,
    # parameter).
    correction: np.ndarray
    allowance: np.ndarray
    rows: np.ndarray
    calibration: Calibration | None = None
    rivals: dict[int, list[Mode]] = field(default_factory=dict)
    warnings: dict[int, list[Notice]] = field(default_factory=dict)
    location: dict[str, np.ndarray] = field(default_factory=dict)
    # Each derived quantity's estimates and errors, shaped (event, 2).
    derived: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def blank(cls, labels: pd.Index, names: list[str], calibration: Calibration | None) -> "Fits":
        """Results to be filled in. Every estimate is NaN, and no event has converged."""
        count, size = len(labels), len(names)
        return cls(
            labels,
            names,
            theta=np.full((count, size), np.nan),
            covariance=np.full((count, size, size), np.nan),
            loglik=np.full(count, np.nan),
            converged=np.zeros(count, bool),
            iterations=np.zeros(count, int),
            correction=np.stack(SmallSampleCorrection.none((count, size)), 1),
            allowance=np.zeros((count, size)),
            rows=np.zeros(count, int),
            calibration=calibration,
        )

    def put(self, events: np.ndarray, batch: "Fits") -> None:
        """Copy a batch's results into the rows `events`. The batch may lack some parameters."""
        columns = np.array([self.names.index(name) for name in batch.names], int)
        self.theta[np.ix_(events, columns)] = batch.theta
        self.covariance[np.ix_(events, columns, columns)] = batch.covariance
        self.correction[np.ix_(events, np.arange(len(SmallSampleCorrection._fields)), columns)] = (
            batch.correction
        )
        self.allowance[np.ix_(events, columns)] = batch.allowance
        for name in ("loglik", "converged", "iterations", "rows"):
            getattr(self, name)[events] = getattr(batch, name)
        self.rivals.update({int(events[e]): modes for e, modes in batch.rivals.items()})
        self.warnings.update({int(events[e]): warnings for e, warnings in batch.warnings.items()})
        for key, values in batch.location.items():
            self.add_location(key, events, values)
        self.add_derived(events, batch.derived)

    def add_derived(self, events: Any, derived: dict[str, np.ndarray]) -> None:
        """Store the (estimate, error) pairs of derived quantities in the rows `events`."""
        for name, pairs in derived.items():
            self.derived.setdefault(name, np.full((len(self.labels), 2), np.nan))[events] = pairs

    @property
    def width(self) -> Width:
        """The object that computes the confidence intervals of all the events."""
        correction = SmallSampleCorrection(*self.correction.swapaxes(0, 1))
        return Width(
            self.names,
            self.theta,
            self.covariance,
            correction,
            self.calibration,
            self.allowance,
            self.rows[:, None],
        )

    def intervals(self, probability: float) -> np.ndarray:
        """The ends of the confidence intervals, shaped (lower or upper, event, parameter)."""
        return self.width.intervals(probability)

    def reordered(self, theta: np.ndarray, order: np.ndarray) -> "Fits":
        """A copy with the estimates `theta`, and each event's parameters permuted by `order`."""
        events = np.arange(len(order))[:, None]
        return replace(
            self,
            theta=theta[events, order],
            allowance=self.allowance[events, order],
            covariance=self.covariance[events[..., None], order[:, :, None], order[:, None, :]],
            correction=np.take_along_axis(self.correction, order[:, None], axis=2),
        )

    def add_location(self, key: str, events: np.ndarray | slice, values: np.ndarray) -> None:
        """Store an entry of `Fit.location`, such as "lat", in the rows `events`."""
        self.location.setdefault(key, np.full(len(self.labels), np.nan))[events] = values

    def records(self) -> Iterator[dict[str, Any]]:
        """Each event as `Fit.to_dict` would give it, with its name."""
        ends = self.intervals(0.95)
        for event, label in enumerate(self.labels):
            best = Mode(dict(zip(self.names, self.theta[event], strict=True)), self.loglik[event])
            modes, warnings = [best, *self.rivals.get(event, [])], self.warnings.get(event, [])
            outcome = self.covariance[event], self.converged[event], self.iterations[event]
            location = {key: values[event] for key, values in self.location.items()}
            record = {"event": json_ready(label)} | as_record(modes, *outcome, warnings, location)
            record |= derived_record({name: pairs[event] for name, pairs in self.derived.items()})
            yield record | interval_record(self.names, ends[:, event], self.calibration)

    def frame(self, intervals: float | None = None) -> pd.DataFrame:
        """The table that `fit_many` returns. `intervals` is the intervals' probability, if any."""
        errors = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        columns: dict[str, Any] = dict(zip(self.names, self.theta.T, strict=True))
        columns |= {f"{name}_se": error for name, error in zip(self.names, errors.T, strict=True)}
        if intervals:
            for side, ends in zip(("lower", "upper"), self.intervals(intervals), strict=True):
                columns |= {
                    f"{name}_{side}": end for name, end in zip(self.names, ends.T, strict=True)
                }
        for name, pairs in self.derived.items():
            columns |= {name: pairs[:, 0], f"{name}_se": pairs[:, 1]}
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
    progressbar: bool | None = None,
    intervals: float | None = None,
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
    progressbar : bool, optional
        By default progress appears after two seconds.
    intervals : float, optional
        A probability, such as 0.95. It adds the columns ``<name>_lower`` and ``<name>_upper``,
        with the intervals that `Fit.intervals` would give.

    Returns
    -------
    DataFrame
        Indexed by event. The columns are each parameter and derived quantity, its standard error
        ``<name>_se``, ``loglik``, ``converged`` and ``warnings`` (a list of `Notice`). An event
        that cannot be fitted keeps its row. A table of latitude and longitude also gives the keys
        of ``Fit.location``.

    Examples
    --------
    >>> events = pd.concat([readings.assign(event="a"), readings[:20].assign(event="b")])
    >>> pf.fit_many(model, events)["xc"].round(1).to_dict()
    {'a': 3.0, 'b': 2.8}
    """
    options = Options(method, algorithm, start, starts, seed, errors)
    names = [*adapt(model).parameters.names, *adapt(model).reported]
    if intervals is not None:
        check_probability(intervals, "intervals")
    endings = ["se", "lower", "upper"] if intervals else ["se"]
    result_columns = {
        "loglik",
        "converged",
        "warnings",
        *(f"{n}_{end}" for n in names for end in endings),
    }
    if clashes := [name for name in names if name in result_columns]:
        raise ModelError(f"{listed(clashes)} is also a column of the result. Rename the parameter.")
    work = partial(fit_events, model, options=options, workers=workers, client=client)
    return fit_usable(partial(work, progressbar=progressbar), model, data, by).frame(intervals)


def fit_usable(work: Callable[[Events], Fits], model: Any, data: Any, by: str) -> Fits:
    """Split a table into events, and run `work` on those whose rows can all be read.

    Any other event gets an empty result, and a warning that names its faulty row.
    """
    try:
        return work(split_events(model, data, by))
    except RowError as error:
        events, faults = usable_events(model, data, by, error)
    fits = work(events)
    all_fits = Fits.blank(faults.index, fits.names, fits.calibration)
    all_fits.put(np.flatnonzero(faults.isna()), fits)
    for event in np.flatnonzero(faults.notna()).tolist():
        all_fits.warnings[event] = [Notice("unusable_row", faults.iloc[event])]
    return all_fits


def fit_events(
    model: Any,
    events: Events,
    options: Options,
    workers: int | None,
    client: Any = None,
    *,
    progressbar: bool | None = None,
) -> Fits:
    """Fit each event, in batches that run in threads or on the cluster `client`."""
    starts = 1 if options.algorithm == "paper" else options.starts or _USUAL_STARTS
    # The steps of EM are many and small, so it needs larger batches to hide their overhead.
    batch_rows = _BATCH * (1 if options.algorithm == "accelerated" else 4) // starts
    adapter = adapt(model)
    # A PyMC model may combine its rows, as in a mean over sensors, so give it one event at a time.
    batch_rows = 1 if adapter.holds_data else max(batch_rows, 1)
    batches, events_of_batch, names = [], [], dict.fromkeys(adapter.parameters.common_names)
    # Events may need different variants of the model, such as with or without a shared error.
    for variant, event_numbers in adapter.variants(events.sensors, events.counts):
        variant, model_warnings = adapter.as_fitted(variant, options.algorithm)
        shipped, variant_events = PickledOnce(variant), events.take(event_numbers)
        names |= dict.fromkeys(adapt(variant).graph.names)
        # Measure each event's cost in rows. Its matrix algebra grows with the square of the number
        # of parameters, and is counted as extra rows.
        costs = variant_events.counts + len(adapt(variant).graph.names) ** 2 // 16
        for block in Spans(costs, costs).blocks(batch_rows):
            batches.append((shipped, model_warnings, variant_events.part(block)))
            events_of_batch.append(event_numbers[block])
    work = partial(_fit_shipped, options)
    results = (
        enumerate(in_threads(work, batches, workers))
        if client is None
        else on_cluster(work, batches, client)
    )
    all_fits = Fits.blank(events.labels, list(names), adapter.calibration)
    with progress_bar("Events", len(events.labels), shown=progressbar) as advance:
        for number, fits in results:
            all_fits.put(events_of_batch[number], fits)
            advance(len(fits.labels))
    return all_fits


def _fit_shipped(options: Options, batch: tuple[PickledOnce, list[Notice], Events]) -> Fits:
    """Fit one batch in a worker, and add the warnings about the model to every event."""
    model, model_warnings, events = batch
    fits = fit_batch(model.value, options, events)
    if model_warnings:
        for event in range(len(events.labels)):
            fits.warnings.setdefault(event, []).extend(model_warnings)
    return fits


def fit_batch(model: Any, options: Options, events: Events) -> Fits:
    """Fit some events in one vectorised search. An event with no readings is left blank."""
    fits = Fits.blank(events.labels, adapt(model).graph.names, None)
    assert events.sensors.reading is not None
    reading_counts = events.spans.reduce((~np.isnan(events.sensors.reading)).astype(np.int64))
    if (fitted := np.flatnonzero(reading_counts)).size:
        problem = Problem(model, events.sensors.with_readings(), reading_counts[fitted])
        solution = solve(problem, options)
        problem, is_defined = solution.search.starts.problem, np.isfinite(solution.loglik)
        fits.theta[fitted] = np.where(
            is_defined[:, None] | (options.algorithm == "paper"), solution.estimates, np.nan
        )
        fits.loglik[fitted] = np.where(is_defined, solution.loglik, np.nan)
        fits.covariance[fitted] = solution.errors.covariance
        fits.correction[fitted] = np.stack(solution.errors.correction, axis=1)
        fits.allowance[fitted], fits.rows[fitted] = (
            solution.errors.allowance,
            reading_counts[fitted],
        )
        fits.converged[fitted] = solution.errors.converged
        fits.iterations[fitted] = solution.best.iterations
        lat_lon = problem.positions.in_degrees(fits.theta[fitted], fits.covariance[fitted])
        for key, values in lat_lon.items():
            fits.add_location(key, fitted, values)
        fits.add_derived(fitted, {name: rows[:, :2] for name, rows in solution.derived().items()})
        fits.rivals.update({int(fitted[e]): modes for e, modes in solution.rivals.items()})
        fits.warnings.update(
            {int(fitted[e]): warnings for e, warnings in solution.warnings.items()}
        )
    for event in np.flatnonzero(reading_counts < events.counts).tolist():
        sensors = events.part(slice(event, event + 1)).sensors
        fits.warnings.setdefault(event, []).extend(missing_warnings(sensors))
    return fits
