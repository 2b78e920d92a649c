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
    """A parameter that is a position on the same axis as a column of the data, as xc is for x."""

    # The parameter's index in the parameter vector.
    index: int
    # The column, which has each row's coordinate on that axis.
    coordinate: np.ndarray
    # The number of its source, from 0. Parameters on the same column belong to different sources.
    source: int
    # For each event: the sensors' lowest and highest coordinate, and the network's extent. For a
    # spatial axis, the extent is the widest range along any spatial axis.
    lowest: np.ndarray
    highest: np.ndarray
    extent: np.ndarray

    def region(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range in which to search for this parameter in each event, within the given bounds.

        It is the sensors' range, widened by half their extent on each side.
        """
        low, high = self.lowest - self.extent / 2, self.highest + self.extent / 2
        width = high - low
        return (
            np.maximum(np.minimum(low, upper - width), lower),
            np.minimum(np.maximum(high, lower + width), upper),
        )


def find_location_parameters(problem: Problem) -> list[LocationParameter]:
    """Find the parameters that are positions on the axis of some column.

    Those are the coordinates of each declared source, and any parameter that the field subtracts
    from a column.
    """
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
            by_entry = np.broadcast_to(values.reshape(rows, -1), (rows, len(entries))).T
            for entry, coordinate in zip(entries, by_entry, strict=True):
                columns[entry].append(coordinate)
            if column.name in (None, *AXES):
                spatial |= set(entries)
    # Of a parameter's columns, put the one with the widest range first. The choice of starting
    # values uses the first column to tell where a high reading was taken.
    for of_parameter in columns.values():
        if len(of_parameter) > 1:
            of_parameter.sort(key=lambda values: -np.ptp(values[: chain.events.count[0]]))
    # If the model declares a parameter to be a source's x, y or z, pair it with that column of the
    # table, even if the formula does not subtract the two.
    table = {} if problem.sensors is None else problem.sensors.values
    for axis, name in (pair for source in problem.positions.sources for pair in source.items()):
        index = graph.names.index(name)
        spatial.add(index)
        if axis in table:
            others = [
                values for values in columns[index] if not np.array_equal(values, table[axis])
            ]
            columns[index] = [table[axis], *others]
        if length_column(axis) in table:  # a sensor that averages along a line has two ends
            columns[index] += [table[axis] + s * table[length_column(axis)] for s in (-0.5, 0.5)]

    coordinates = {index: of_parameter[0] for index, of_parameter in columns.items()}
    ranges = {
        index: [
            chain.events.reduce(reduce(side, of_parameter), side)
            for side in (np.minimum, np.maximum)
        ]
        for index, of_parameter in columns.items()
    }
    # All spatial axes have the same unit, so they all use the widest extent. Sensors on a straight
    # line then still give a region of nonzero width.
    widths = {index: highest - lowest for index, (lowest, highest) in ranges.items()}
    widest = np.max([widths[i] for i in spatial & set(widths)] or [0], axis=0)
    locations: list[LocationParameter] = []
    for index in sorted(coordinates, key=graph.names.__getitem__):
        extent = widest if index in spatial else widths[index]
        source = sum(np.array_equal(c.coordinate, coordinates[index]) for c in locations)
        extent = np.where(extent > 0, extent, 1.0)
        lowest, highest = ranges[index]
        locations.append(
            LocationParameter(index, coordinates[index], source, lowest, highest, extent)
        )
    return locations


def _differences(graph: ModelGraph, chain: ChainGraph) -> list[tuple[Tensor, Tensor]]:
    """The (parameter, column) pairs that appear in the field as a difference, in either order."""

    def without_broadcasting(variable: Tensor) -> Tensor:
        while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
            variable = variable.owner.inputs[0]
        return variable

    field = [chain.varying["field"]]
    depends_on_parameters, pairs = dependents(field, graph.variables), []
    for node in toposort(field):
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Sub):
            operands = [without_broadcasting(operand) for operand in node.inputs]
            for variable, column in (operands, operands[::-1]):
                # A PyMC model declares no columns, so any array that is free of parameters counts
                # as one.
                is_column = (
                    column in graph.columns
                    if graph.columns
                    else column not in depends_on_parameters
                )
                if variable in graph.variables and is_column and column.ndim:
                    pairs.append((variable, column))
    return list(dict.fromkeys(pairs))
