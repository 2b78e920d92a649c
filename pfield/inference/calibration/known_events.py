"""Events whose sources are known."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.events import split_events
from pfield.engine.problem.positions import Positions
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, listed
from pfield.model.data.columns import as_frame, as_numbers, find_column, require_column, sensor_keys
from pfield.model.data.extraction import degrees_of
from pfield.model.model import Model, bound_to, resolved, variant
from pfield.model.resolution.repeats import NOT_REPEATED, REPEATED, repeat_states


@dataclass(frozen=True, eq=False)
class KnownEvents:
    """`truth` has a row for each event that has readings, and a column for each known parameter.

    `event` is the row of `truth` that each row of `frame` belongs to.
    """

    frame: pd.DataFrame
    by: str
    event: np.ndarray
    truth: pd.DataFrame

    def __len__(self) -> int:
        return len(self.truth)

    def take(self, chosen: np.ndarray) -> "KnownEvents":
        """The events that a mask chooses."""
        rows, event = chosen[self.event], (np.cumsum(chosen) - 1)[self.event]
        return KnownEvents(self.frame[rows], self.by, event[rows], self.truth[chosen])

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        """A mask of each fold's events."""
        fold = np.random.default_rng(seed).permutation(len(self)) % count
        return [fold == number for number in range(min(count, len(self)))]

    def problem(self, model: Model) -> Problem:
        """All events together, under the variant of the model that suits them."""
        events = split_events(model, self.frame, self.by)
        assert events.sensors.reading is not None
        counts = events.spans.reduce((~np.isnan(events.sensors.reading)).astype(np.int64))
        # Many events determine a shared error that one event's few sensors could not.
        states = repeat_states(resolved(model), events.sensors, events.counts).max(axis=0)
        chosen = variant(model, np.where(states, REPEATED, NOT_REPEATED).tolist())
        problem = Problem(
            bound_to(chosen, events.sensors, anew=True), events.sensors.with_readings(), counts
        )
        return problem.anchored_at(self.values(problem.names))

    def values(self, names: Sequence[str]) -> np.ndarray:
        """(event, parameter), with NaN for what is not known."""
        return self.truth.reindex(columns=names).to_numpy(float)


def known_events(model: Model, data: Any, truth: Any, by: str) -> KnownEvents:
    """Events that the truth lacks are left out."""
    frame = as_frame(data)
    own, remedy = adapt(model).schema(frame).own_name(by), "`by` must name the column of events."
    truth = as_frame(truth)
    truth = (
        truth.reset_index()
        if truth.index.name in (own, by) and truth.index.name not in truth
        else truth
    )
    named_by = by if find_column(truth, by) is not None else own
    keys = pd.Index(
        sensor_keys(require_column(truth, named_by, f"The truth needs it too: {remedy}"))
    )
    if keys.has_duplicates:
        raise DataError(
            f"the truth has several rows for {keys[keys.duplicated()][0]!r}. Give one; for two "
            "sources, the columns xc_1, xc_2 and so on."
        )
    named = pd.Index(sensor_keys(require_column(frame, own, remedy)))
    if not (kept := named.isin(keys)).any():
        raise DataError(
            f"no event of the data, such as {named[0]!r}, is in the truth, which has {keys[0]!r}."
        )
    if left_out := named[~kept].nunique():
        logging.getLogger("pfield").warning(
            "%d events are not in the truth, and are left out.", left_out
        )
    events = split_events(model, frame[kept], by)
    assert events.sensors.reading is not None
    is_read = events.spans.reduce(~np.isnan(events.sensors.reading), np.logical_or)
    labels, event = events.labels, pd.Index(sensor_keys(events.labels)).get_indexer(named[kept])
    truth = truth.iloc[keys.get_indexer(sensor_keys(labels))]

    columns = {name: find_column(truth, name) for name in model.free}
    given = {name: as_numbers(column) for name, column in columns.items() if column is not None}
    if (positions := Positions(adapt(model), events.sensors, events.spans)).frame is not None:
        if (degrees := degrees_of(truth, model.data)) is None:
            raise DataError(
                "the sensors are in latitude and longitude, so the truth needs lat and lon."
            )
        given |= positions.from_degrees(*degrees) if positions.planes else {}
    if not given:
        raise DataError(
            f"the truth has no column named like a free parameter: {listed(model.free)}."
        )
    for name, values in given.items():
        if (wrong := np.flatnonzero(~np.isfinite(values) & is_read)).size:
            raise DataError(
                f"the truth has no {name} for {labels[wrong[0]]!r}. Give it, or remove the row."
            )
    if not is_read.any():
        raise DataError("every reading is missing.")
    return KnownEvents(frame[kept], by, event, pd.DataFrame(given, labels)).take(is_read)
