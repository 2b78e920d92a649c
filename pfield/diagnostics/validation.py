"""`validate`: location errors and the coverage of regions, on events whose sources are known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import bdtr

from pfield.diagnostics.region import deficit_at, region_of
from pfield.display import Displayed, View, json_ready
from pfield.errors import DataError, ModelError, PfieldError, check_count, listed
from pfield.inference.calibration.calibrate import CalibrationPlan, as_open
from pfield.inference.calibration.grouping import ONE_GROUP
from pfield.inference.calibration.known_events import KnownEvents, known_events
from pfield.inference.calibration.scores import Scored, each_event, scored
from pfield.inference.estimation.result import width_of
from pfield.inference.uncertainty.width import Width
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model, resolved
from pfield.notices import Notice
from pfield.parallel import in_threads
from pfield.progress import progress_bar

# The confidence levels at which coverage is measured: 5%, 10% and so on to 95%, and 99%.
_PROBABILITIES = np.r_[np.arange(1, 20) / 20, 0.99]
# A region's area is measured on a grid with this many points a side, which gives its radius to
# about 2%.
_GRID_SIZE = 31


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Displayed):
    """The result of `validate`.

    Attributes
    ----------
    events : DataFrame
        By event: the estimated position, its distance ``error`` from the truth, whether the 95%
        region ``covered`` the truth, the ``radius`` of a circle of that region's area, and the
        fit's ``warnings``. An event with no fit has an infinite error, and is not covered.
    reliability : Series
        For each confidence level, the share of the events whose region at that level covered the
        truth.

    Examples
    --------
    >>> truth = {"event": [1], "xc": [3], "yc": [5]}
    >>> pf.validate(model, readings.assign(event=1), truth).summary["coverage"]
    1.0
    """

    events: pd.DataFrame
    reliability: pd.Series
    _method_note: str

    @property
    def summary(self) -> dict[str, float]:
        """The number of events, their errors, coverage and radius, and ``silent_misses``.

        The last is the share of the events whose 95% region missed the truth with no warning.
        """
        events = self.events
        # An event with no fit has an infinite error, which a quantile cannot interpolate.
        method = "linear" if np.isfinite(events["error"]).all() else "higher"
        return {
            "events": len(events),
            "median_error": float(np.median(events["error"])),
            "error_90": float(events["error"].quantile(0.9, method)),
            "worst_error": float(events["error"].max()),
            "coverage": float(events["covered"].mean()),
            "median_radius": float(events["radius"].median()),
            "silent_misses": float((~events["covered"] & ~events["warnings"].map(bool)).mean()),
        }

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON, with None for a number that is not finite."""
        events = self.events.rename_axis("event").reset_index().to_dict("records")
        reliability = {f"{level:g}": share for level, share in self.reliability.items()}
        return json_ready({"summary": self.summary, "reliability": reliability, "events": events})

    def _view(self) -> View:
        summary = self.summary
        covered, count = int(self.events["covered"].sum()), len(self.events)
        table = [
            ["", "value"],
            ["median location error", f"{summary['median_error']:.3g}"],
            ["90th percentile", f"{summary['error_90']:.3g}"],
            ["worst", f"{summary['worst_error']:.3g}"],
            ["95% regions that hold the truth", f"{summary['coverage']:.0%}"],
            ["their median radius", f"{summary['median_radius']:.3g}"],
            ["misses with no warning", f"{summary['silent_misses']:.0%}"],
        ]
        notes = [self._method_note]
        # A one-sided binomial test, at the 5% level, of whether the coverage is 95%.
        if bdtr(covered, count, 0.95) < 0.05:
            notes.append(
                f"Only {covered} of {count} regions hold the truth, which is fewer than chance "
                "explains: the regions are too small. Declare the errors that readings share, or "
                "calibrate."
            )
        return View(f"Validation on {count} events with known sources", table, notes)


def validate(
    model: Model,
    data: Any,
    truth: Any,
    by: str = "event",
    folds: int | None = None,
    *,
    per_event: Sequence[str] | None = None,
    effect: Literal["auto", "offset", "gain", "none"] = "auto",
    seed: int | np.random.Generator | None = 0,
    progressbar: bool | None = None,
    group: str | None = None,
) -> Validation:
    """Fit events whose sources are known, and see how far the estimates and their regions miss.

    Parameters
    ----------
    model : Model
        A model with one source, whose position is free in x and y.
    data, truth, by
        As for `calibrate`. No fit sees its own event's truth.
    folds : int, optional
        Calibrate first: each event is fitted with the model that `calibrate` makes from the other
        folds. Events at one position stay in one fold, so there are no more folds than positions.
        By default the model is taken as it is.
    per_event, effect
        As for `calibrate`, but by default the events decide which parameters differ between them.
    seed : int or Generator
    progressbar : bool, optional
        By default progress appears after two seconds.
    group : str, optional
        A column of either table, such as the day or the site. Events with one value in it also
        stay in one fold.

    Returns
    -------
    Validation

    Examples
    --------
    >>> rng, bell = np.random.default_rng(0), pf.load_model("bell")
    >>> x, y = rng.uniform(0, 8, (2, 120))
    >>> data = pf.simulate(bell, {"x": x, "y": y, "event": np.arange(120) // 40}, seed=rng)
    >>> result = pf.validate(bell, data, {"event": [0, 1, 2], "xc": 4, "yc": 4})
    >>> list(result.events)
    ['xc', 'yc', 'error', 'covered', 'radius', 'warnings']
    """
    plan = CalibrationPlan(model, per_event, effect, seed)
    sources = resolved(model).positions
    names = [sources[0].get(axis) for axis in "xy"] if len(sources) == 1 else [None]
    if not set(names) <= set(model.free):
        raise ModelError("validate needs one source, with a free position in x and y.")
    for name, free in model.free.items():
        if name in names and free.per is not None:
            raise ModelError(
                f"validate needs one position for each event, but {name} has a value for each "
                f"{free.per}. Remove its `per`, and make each {free.per} an event of its own."
            )
    if group is not None and folds is None:
        raise PfieldError("group says which events stay in one fold, so it needs folds.")
    events = known_events(model if folds is None else plan.model, data, truth, by, group)
    if absent := [name for name in names if name not in events.truth]:
        raise DataError(f"the truth needs {listed(absent)}.")
    if folds is not None:
        check_count("folds", folds, 2, len(events))
    held_out_masks = (
        [np.ones(len(events), bool)] if folds is None else events.folds(folds, plan.seed)
    )

    rows: dict[Any, dict[str, Any]] = {}
    with progress_bar("Validating", len(events), shown=progressbar) as advance:
        for held_out in held_out_masks:
            fold_model = model if folds is None else as_open(plan.run(events.take(~held_out))[0])

            def fit_event(
                task: tuple[Sensors, pd.Series], fold_model: Model = fold_model
            ) -> dict[str, Any]:
                sensors, position = task[0], task[1][names]
                return _event_row(scored(fold_model, sensors, position, plan.seed), position)

            fold_rows = in_threads(fit_event, each_event(fold_model, events.take(held_out)), None)
            for event, row in zip(np.flatnonzero(held_out), fold_rows, strict=True):
                rows[event] = row
                advance(1)
    table = pd.DataFrame([rows[event] for event in range(len(events))], events.truth.index)
    coverage = np.mean(table.pop("is_covered_at").tolist(), axis=0)
    reliability = pd.Series(coverage, pd.Index(_PROBABILITIES, name="probability"), name="coverage")
    if folds is None:
        return Validation(table, reliability, Width.of_model(model.calibration).described())
    return Validation(table, reliability, _folds_described(events, len(held_out_masks)))


def _folds_described(events: KnownEvents, count: int) -> str:
    """The note under a cross-validation, which says how the events were split into folds."""
    text = f"Each event had a model that was calibrated on the other {count - 1} of {count} folds."
    if events.group_count == 1:
        return f"{text} Note that {ONE_GROUP}"
    if events.group_count < len(events):
        return f"{text} The events are from {events.groups_in_words}, each kept in one fold."
    return text


def _event_row(result: Scored, truth: pd.Series) -> dict[str, Any]:
    """One event's row of `Validation.events`, and which confidence regions held its source."""
    if (fit := result.fit) is None:
        position, error, radius = dict.fromkeys(truth.index, np.nan), np.inf, np.nan
        is_covered_at, warnings = (
            np.zeros(len(_PROBABILITIES), bool),
            [Notice("not_converged", result.failure)],
        )
    else:
        position, warnings = {name: fit.estimates[name] for name in truth.index}, fit.warnings
        error = float(np.hypot(*(truth - pd.Series(position))))
        region, width = region_of(fit, _GRID_SIZE, covered=0.95), width_of(fit)
        radius, deficit = np.sqrt(region._area(0.95) / np.pi), result.deficit
        # `result.deficit` is the fall of the log-likelihood at the true position. It ignores any
        # extra error in position that the model declares, so recompute it if there is one.
        if np.any(width.allowance):
            deficit = deficit_at(region, *truth)
        is_covered_at = np.array(
            [deficit <= width.cutoff(result.names, p) for p in _PROBABILITIES.tolist()]
        )
    covered = bool(is_covered_at[_PROBABILITIES == 0.95][0])
    return position | {
        "error": error,
        "covered": covered,
        "radius": radius,
        "warnings": warnings,
        "is_covered_at": is_covered_at,
    }
