"""Split a table into events, which are separate data sets, such as one for each earthquake."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pfield.engine.batch import Spans
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, RowError
from pfield.model.data.columns import as_frame, describe_row, require_column
from pfield.model.data.extraction import check_calibrated, read_sensors
from pfield.model.data.sensors import Schema, Sensors

# `usable_events` gives up once more than this many events have failed, if they are also more than
# half of those checked so far.
_FEW_FAILURES = 20


@dataclass(frozen=True, eq=False)
class Events:
    """The rows of several events, grouped by event in order of first appearance.

    `labels` has each event's name, and `counts` its number of rows in `sensors`.
    """

    labels: pd.Index
    sensors: Sensors
    counts: np.ndarray

    @property
    def spans(self) -> Spans:
        """Each event's range of rows in `sensors`."""
        return Spans(np.cumsum(self.counts) - self.counts, self.counts)

    def part(self, events: slice) -> "Events":
        """A slice of consecutive events."""
        spans = self.spans.take(events)
        rows = slice(spans.first[0], spans.first[-1] + spans.count[-1])
        return Events(self.labels[events], self.sensors.take(rows), spans.count)

    def take(self, events: np.ndarray) -> "Events":
        """The events at these indices."""
        if np.array_equal(events, np.arange(len(self.counts))):
            return self
        # Number the events afresh, so that an event that is taken twice becomes two events.
        spans = self.spans.take(events)
        sensors = replace(self.sensors.take(spans.rows), events=spans.members)
        return Events(self.labels[events], sensors, spans.count)

    def each(self) -> Iterator[tuple[Any, Sensors]]:
        """Yield each event's name and rows."""
        spans = self.spans
        for label, first, count in zip(self.labels, spans.first, spans.count, strict=True):
            yield label, self.sensors.take(slice(first, first + count))


def _event_codes(schema: Schema, frame: pd.DataFrame, by: str) -> tuple[np.ndarray, pd.Index]:
    """The index of each row's event, and the events' names, from the column `by`."""
    remedy = "`by` must name the column that tells events apart."
    column = require_column(frame, schema.own_name(by), remedy)
    codes, labels = pd.factorize(column)
    if (unnamed := np.flatnonzero(codes < 0)).size:
        where = describe_row(frame.index, unnamed[0])
        raise DataError(f"{where}, column {column.name!r}: the event is empty. Name it.")
    return codes, pd.Index(labels, name=by)


def split_events(model: Any, data: Any, by: str) -> Events:
    """Read a table for this model, and group its rows into events by the column `by`."""
    frame = as_frame(data)
    schema = adapt(model).schema(frame)
    codes, labels = _event_codes(schema, frame, by)
    sensors = read_sensors(schema, frame, readings=True, events=codes)
    check_calibrated(schema, sensors)
    if (np.diff(codes) < 0).any():
        sensors = sensors.take(np.argsort(codes, kind="stable"))
    return Events(labels, sensors, np.bincount(codes))


def usable_events(model: Any, data: Any, by: str, error: RowError) -> tuple[Events, pd.Series]:
    """Find the events that are still usable after some row has raised `error`.

    Returns those events, and a Series with each event's error message or None. If most events fail,
    `error` is raised again, because the fault then lies with the model or the whole table.
    """
    frame = as_frame(data)
    schema, failures = adapt(model).schema(frame), dict[int, str]()
    # A setting such as the noise level may have been given as an array, with one entry for each row
    # of the whole table. No row can then be dropped, so give up.
    if schema.arrays:
        raise error
    codes, labels = _event_codes(schema, frame, by)

    def bisect(first: int, end: int) -> None:
        """Record which of the events from `first` to `end - 1` fail, by halving the range."""
        try:
            is_in_range = (first <= codes) & (codes < end)
            sensors = read_sensors(
                schema, frame[is_in_range], readings=True, events=codes[is_in_range]
            )
            if adapt(model).holds_data and end - first > 1:
                raise RowError  # a PyMC model takes one event at a time, so split the range
            if not np.isnan(cast(np.ndarray, sensors.reading)).all():
                Problem(model, sensors.with_readings())
        except RowError as event_error:
            if end - first > 1:
                middle = (first + end) // 2
                bisect(first, middle)
                bisect(middle, end)
                return
            failures[first] = str(event_error)
            if len(failures) == len(labels) or len(failures) > max(_FEW_FAILURES, end / 2):
                raise error from None

    bisect(0, len(labels))
    faults = pd.Series([failures.get(n) for n in range(len(labels))], labels, object)
    return split_events(model, frame[faults.isna().to_numpy()[codes]], by), faults
