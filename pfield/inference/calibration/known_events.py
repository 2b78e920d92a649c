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
from pfield.inference.calibration.grouping import group_numbers, joined, position_numbers
from pfield.model.data.columns import as_frame, as_numbers, find_column, require_column, sensor_keys
from pfield.model.data.extraction import degrees_of
from pfield.model.data.geography import Frame
from pfield.model.model import Model, adapted_to_table, resolved, variant
from pfield.model.resolution.repeats import NOT_REPEATED, REPEATED, repeat_states


@dataclass(frozen=True, eq=False)
class KnownEvents:
    """The readings of some events, with their true parameter values.

    `frame` is the table of readings, and `by` its column of events. `truth` has a row for each
    event that has readings, and a column for each known parameter. `event` gives the row of `truth`
    for each row of `frame`. Events with the same number in `position` have their source at the same
    position. Events with the same number in `group` stay in the same fold.
    """

    frame: pd.DataFrame
    by: str
    event: np.ndarray
    truth: pd.DataFrame
    position: np.ndarray
    group: np.ndarray

    def __len__(self) -> int:
        return len(self.truth)

    def take(self, chosen: np.ndarray) -> "KnownEvents":
        """The events that a mask chooses."""
        rows, event = chosen[self.event], (np.cumsum(chosen) - 1)[self.event]
        position, group = (
            pd.factorize(numbers[chosen])[0] for numbers in (self.position, self.group)
        )
        return KnownEvents(
            self.frame[rows], self.by, event[rows], self.truth[chosen], position, group
        )

    @property
    def group_count(self) -> int:
        return int(self.group.max()) + 1

    @property
    def groups_in_words(self) -> str:
        kind = "position" if np.array_equal(self.group, self.position) else "group"
        return f"one {kind}" if self.group_count == 1 else f"{self.group_count} {kind}s"

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        """A mask of each fold's events. A group is split only if it is the only group."""
        group = self.group if self.group_count > 1 else np.arange(len(self))
        fold = (np.random.default_rng(seed).permutation(group.max() + 1) % count)[group]
        return [fold == number for number in range(fold.max() + 1)]

    def problem(self, model: Model) -> Problem:
        """Bind the model to all the events, with map projections centred on the true sources."""
        events = split_events(model, self.frame, self.by)
        assert events.sensors.reading is not None
        counts = events.spans.reduce((~np.isnan(events.sensors.reading)).astype(np.int64))
        # Some shared errors are declared only for sensors with repeated rows. Keep such an error if
        # any event has repeats: many events together can determine it, even if one alone cannot.
        states = repeat_states(resolved(model), events.sensors, events.counts).max(axis=0)
        chosen = variant(model, np.where(states, REPEATED, NOT_REPEATED).tolist())
        problem = Problem(
            adapted_to_table(chosen, events.sensors, relabel=True),
            events.sensors.with_readings(),
            counts,
        )
        return problem.reprojected_at(self.values(problem.names))

    def values(self, names: Sequence[str]) -> np.ndarray:
        """The true values, shaped (event, parameter), with NaN for those that are not known."""
        return self.truth.reindex(columns=names).to_numpy(float)


def known_events(
    model: Model, data: Any, truth: Any, by: str, group: str | None = None
) -> KnownEvents:
    """Match a table of readings with a table of true values, and check both.

    Events that the truth lacks, or that have no reading, are left out. `group` names a column of
    either table.
    """
    frame, truth, truth_keys, row_keys = _matched_tables(model, data, truth, by)
    events = split_events(model, frame, by)
    assert events.sensors.reading is not None
    has_readings = events.spans.reduce(~np.isnan(events.sensors.reading), np.logical_or)
    labels, event = events.labels, pd.Index(sensor_keys(events.labels)).get_indexer(row_keys)
    truth = truth.iloc[truth_keys.get_indexer(sensor_keys(labels))]

    columns = {name: find_column(truth, name) for name in model.free}
    true_values = {
        name: as_numbers(column) for name, column in columns.items() if column is not None
    }
    positions, on_one_map = Positions(adapt(model), events.sensors, events.spans), {}
    if positions.frame is not None:
        if (lat_lon := degrees_of(truth, model.data)) is None:
            raise DataError(
                "the sensors are in latitude and longitude, so the truth needs lat and lon."
            )
        if positions.planes:
            true_values |= positions.from_degrees(*lat_lon)
            # Each event has its own map projection, so compare the sources' positions on the
            # projection of the first event.
            lat, lon = (part[0] for part in positions.frame.origin)
            x, y, _ = Frame((lat, lon), positions.frame.metres).to_plane(*lat_lon)
            on_one_map = {positions.first["x"]: x, positions.first["y"]: y}
    if not true_values:
        raise DataError(
            f"the truth has no column named like a free parameter: {listed(model.free)}."
        )
    for name, values in true_values.items():
        if (wrong := np.flatnonzero(~np.isfinite(values) & has_readings)).size:
            raise DataError(
                f"the truth has no {name} for {labels[wrong[0]]!r}. Give it, or remove the row."
            )
    if not has_readings.any():
        raise DataError("every reading is missing.")
    points = [
        values for name, values in (true_values | on_one_map).items() if name in positions.names
    ]
    position = position_numbers(np.reshape(points, (len(points), len(labels))).T, events)
    groups = (
        position if group is None else joined(position, group_numbers(group, truth, frame, event))
    )
    return KnownEvents(frame, by, event, pd.DataFrame(true_values, labels), position, groups).take(
        has_readings
    )


def _matched_tables(
    model: Model, data: Any, truth: Any, by: str
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Index, pd.Index]:
    """Match the readings with the truth.

    Returns the rows whose events are in the truth, the truth, the event of each row of the truth,
    and the event of each returned row.
    """
    frame, truth = as_frame(data), as_frame(truth)
    header, remedy = adapt(model).schema(frame).own_name(by), "`by` must name the column of events."
    if truth.index.name in (header, by) and truth.index.name not in truth:
        truth = truth.reset_index()
    named_by = by if find_column(truth, by) is not None else header
    truth_keys = pd.Index(
        sensor_keys(require_column(truth, named_by, f"The truth needs it too: {remedy}"))
    )
    if truth_keys.has_duplicates:
        raise DataError(
            f"the truth has several rows for {truth_keys[truth_keys.duplicated()][0]!r}. Give one; "
            "for two sources, the columns xc_1, xc_2 and so on."
        )
    row_keys = pd.Index(sensor_keys(require_column(frame, header, remedy)))
    if not (kept := row_keys.isin(truth_keys)).any():
        raise DataError(
            f"no event of the data, such as {row_keys[0]!r}, is in the truth, which has "
            f"{truth_keys[0]!r}."
        )
    if left_out := row_keys[~kept].nunique():
        logging.getLogger("pfield").warning(
            "%d events are not in the truth, and are left out.", left_out
        )
    return frame[kept], truth, truth_keys, row_keys[kept]
