"""Location parameters: those that the field subtracts from a column, such as xc in x - xc."""

from collections import defaultdict
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pfield.chain.stage import Tensor
from pfield.engine.compiler.model_graph import ChainGraph, DataFunction, ModelGraph, dependents
from pfield.engine.problem.problem import Problem
from pfield.model.data.sensors import AXES, length_column


@dataclass(frozen=True, eq=False)
class LocationParameter:
    """A parameter on the same axis as a column of the data.

    `source` numbers the parameters that share one column, which belong to different sources.
    """

    index: int
    coordinate: np.ndarray
    source: int
    # The sensors' lowest and highest coordinate, and their extent, in each event.
    lowest: np.ndarray
    highest: np.ndarray
    extent: np.ndarray

    def region(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sensors' range, widened by half their extent on each side, within the bounds."""
        low, high = self.lowest - self.extent / 2, self.highest + self.extent / 2
        width = high - low
        return (
            np.maximum(np.minimum(low, upper - width), lower),
            np.minimum(np.maximum(high, lower + width), upper),
        )


def find_location_parameters(problem: Problem) -> list[LocationParameter]:
    """The declared position, and any parameter that the field subtracts from a column."""
    chain, graph = problem.chains[0], problem.graph
    if LocationParameter not in chain.graph.derived:
        pairs = _differences(graph, chain.graph)
        chain.graph.derived[LocationParameter] = pairs, DataFunction([c for _, c in pairs])
    pairs, evaluate = chain.graph.derived[LocationParameter]

    # One parameter may be subtracted from several columns. For example, a source's position is
    # subtracted from the positions of both microphones of a pair.
    rows, columns, spatial = chain.events.size, defaultdict[int, list](list), set[int]()
    for (variable, column), values in zip(pairs, evaluate(problem.data), strict=True):
        entries = problem.parameters.indices_of(variable.name)
        if values.size == rows or values.shape == (rows, len(entries)):
            each = np.broadcast_to(values.reshape(rows, -1), (rows, len(entries))).T
            for entry, coordinate in zip(entries, each, strict=True):
                columns[entry].append(coordinate)
            spatial |= set(entries) if column.name in (None, *AXES) else set()
    # Put the column with the widest range first. It best tells where a strong reading was taken.
    for found in columns.values():
        if len(found) > 1:
            found.sort(key=lambda values: -np.ptp(values[: chain.events.count[0]]))
    table = {} if problem.sensors is None else problem.sensors.values
    for axis, name in (pair for source in problem.positions.sources for pair in source.items()):
        spatial.add(index := graph.names.index(name))
        if axis in table:
            others = [
                values for values in columns[index] if not np.array_equal(values, table[axis])
            ]
            columns[index] = [table[axis], *others]
        if length_column(axis) in table:  # both ends of each path
            columns[index] += [table[axis] + s * table[length_column(axis)] for s in (-0.5, 0.5)]

    coordinates = {index: found[0] for index, found in columns.items()}
    ranges = {
        index: [chain.events.reduce(reduce(side, found), side) for side in (np.minimum, np.maximum)]
        for index, found in columns.items()
    }
    # All spatial axes have the same unit, so they all use the widest extent. Sensors on a straight
    # line then still give a region of nonzero width.
    spans = {index: highest - lowest for index, (lowest, highest) in ranges.items()}
    widest = np.max([spans[i] for i in spatial & set(spans)] or [0], axis=0)
    locations: list[LocationParameter] = []
    for index in sorted(coordinates, key=graph.names.__getitem__):
        extent = widest if index in spatial else spans[index]
        source = sum(np.array_equal(c.coordinate, coordinates[index]) for c in locations)
        extent = np.where(extent > 0, extent, 1.0)
        lowest, highest = ranges[index]
        locations.append(
            LocationParameter(index, coordinates[index], source, lowest, highest, extent)
        )
    return locations


def _differences(graph: ModelGraph, chain: ChainGraph) -> list[tuple[Tensor, Tensor]]:
    """The (parameter, column) pairs that appear in the field as a difference, in either order."""

    def bare(variable: Tensor) -> Tensor:
        while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
            variable = variable.owner.inputs[0]
        return variable

    field = [chain.varying["field"]]
    moving, pairs = dependents(field, graph.variables), []
    for node in toposort(field):
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Sub):
            operands = [bare(operand) for operand in node.inputs]
            for variable, column in (operands, operands[::-1]):
                is_column = column in graph.columns if graph.columns else column not in moving
                if variable in graph.variables and is_column and column.ndim:
                    pairs.append((variable, column))
    return list(dict.fromkeys(pairs))
