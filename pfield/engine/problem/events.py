"""Split a table into events, and events into batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.batch import Spans
from pfield.engine.problem.tables import schema_of
from pfield.errors import DataError
from pfield.model.data.columns import as_frame, place, require_column
from pfield.model.data.sensors import Sensors, check_calibrated, read_sensors


@dataclass(frozen=True, eq=False)
class Events:
    """Sensors sorted by event, in the order in which the events first appear."""

    labels: pd.Index
    sensors: Sensors
    counts: np.ndarray

    @property
    def spans(self) -> Spans:
        return Spans(np.cumsum(self.counts) - self.counts, self.counts)

    def part(self, events: slice) -> "Events":
        spans = self.spans.take(events)
        rows = slice(spans.first[0], spans.first[-1] + spans.count[-1])
        return Events(self.labels[events], self.sensors.take(rows), spans.count)

    def take(self, events: np.ndarray) -> "Events":
        if np.array_equal(events, np.arange(len(self.counts))):
            return self
        return Events(
            self.labels[events],
            self.sensors.take(self.spans.take(events).rows),
            self.counts[events],
        )

    def each(self) -> Iterator[tuple[Any, Sensors]]:
        spans = self.spans
        for label, first, count in zip(self.labels, spans.first, spans.count, strict=True):
            yield label, self.sensors.take(slice(first, first + count))


def split_events(model: Any, data: Any, by: str) -> Events:
    frame = as_frame(data)
    schema = schema_of(model, frame)
    remedy = "`by` must name the column that tells events apart."
    column = require_column(frame, schema.own_name(by), remedy)
    codes, labels = pd.factorize(column)
    if (unnamed := np.flatnonzero(codes < 0)).size:
        where = place(frame.index, unnamed[0])
        raise DataError(f"{where}, column {column.name!r}: the event is empty. Name it.")
    sensors = read_sensors(schema, frame, readings=True, events=codes)
    check_calibrated(schema, sensors)
    if (np.diff(codes) < 0).any():
        sensors = sensors.take(np.argsort(codes, kind="stable"))
    return Events(pd.Index(labels, name=by), sensors, np.bincount(codes))
