"""Give a field that computes across rows, such as a black box, all the rows of each event.

A row without a reading adds nothing to the likelihood, but the field at other rows may depend on
it. For example, rain that falls while a tank's gauge is off still fills the tank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfield.engine.compiler.across_rows import combined_across_rows, computed_in_sets
from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs, is_program
from pfield.engine.compiler.model_graph import Data, InputGraph, ModelGraph
from pfield.engine.problem.adapter import Adapter
from pfield.model.data.sensors import AXES, Sensors, length_column, row_groups
from pfield.model.model import resolved


class _Table(NamedTuple):
    """All the rows of the events, with the event of each. `rows` are those of the problem."""

    sensors: Sensors
    events: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class WholeEvents:
    """The events of a problem, together with their rows that were dropped for lack of a reading.

    `counts` has the number of rows of `sensors` in each event, and `data` has their columns.
    """

    adapter: Adapter
    sensors: Sensors
    counts: np.ndarray
    data: Data

    @property
    def has_dropped_rows(self) -> bool:
        return self.sensors.origin is not None

    def are_needed_by(self, graph: ModelGraph, chain: InputGraph, inputs: ChainInputs) -> bool:
        """Whether the chain's `inputs` at one row may depend on other rows."""
        # The field along a path is computed at the nodes of a quadrature rule, and not at rows.
        has_paths = any(np.any(self.sensors.values.get(length_column(a), 0)) for a in AXES)
        return not (is_program(inputs) or has_paths) and bool(combined_across_rows(graph, chain))

    def inputs(self, graph: ModelGraph, chain: InputGraph, by: Sequence[str] = ()) -> ChainInputs:
        """The chain's inputs at the problem's rows, computed on each whole event.

        If `by` names columns of labels, they are computed separately for each combination of those.
        """
        sensors, events, rows = self._table
        data = self.data
        if len(sensors) > len(rows):
            columns = self.adapter.columns(sensors)
            data = {variable: columns[variable.name] for variable in data}
        keys = np.column_stack([events, *(row_groups(sensors, column) for column in by)])
        sets = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return computed_in_sets(chain_inputs(graph, chain, data, (len(sensors),)), sets, rows)

    @cached_property
    def _table(self) -> _Table:
        events, rows = np.arange(len(self.counts)).repeat(self.counts), np.arange(len(self.sensors))
        if (origin := self.sensors.origin) is None:
            return _Table(self.sensors, events, rows)
        table, unread = origin.table, self._usable_unread_rows(origin.table)
        numbers = np.zeros(len(table), int) if table.events is None else table.events
        first_rows = origin.rows[np.cumsum(self.counts) - self.counts]
        added = [unread[numbers[unread] == number] for number in numbers[first_rows]]
        places = np.concatenate([origin.rows, *added])
        events = np.r_[events, np.arange(len(added)).repeat([len(part) for part in added])]
        order = np.lexsort([places, events])
        whole, rows = table.take(places[order]), np.argsort(order)[rows]
        # The problem's own columns may have changed since, as they do in a new map projection.
        for name in whole.values.keys() & self.sensors.values.keys():
            whole.values[name][rows] = self.sensors.values[name]
        return _Table(whole, events[order], rows)

    def _usable_unread_rows(self, table: Sensors) -> np.ndarray:
        """The rows without a reading that have all the numbers and labels that the model needs."""
        assert table.reading is not None
        model, is_usable = resolved(self.adapter.model), np.isnan(table.reading)
        for name in model.columns:
            is_usable &= np.isfinite(table.values[name])
        for by, labels in model.labels.items():
            known = np.flatnonzero(np.isin(table.groups[by], labels))
            is_usable &= np.isin(row_groups(table, by), known)
        return np.flatnonzero(is_usable)
