"""Location parameters: those that the field subtracts from a column, such as xc in x - xc."""

from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pfield.chain.stage import Tensor
from pfield.engine.compiler.model_graph import ChainGraph, DataFunction, ModelGraph, dependents
from pfield.engine.problem.problem import Problem
from pfield.model.data.sensors import AXES


@dataclass(frozen=True, eq=False)
class LocationParameter:
    """A parameter that lives on the same axis as a column. `source` tells sources apart."""

    index: int
    coordinate: np.ndarray
    source: int
    # The sensors' lowest and highest coordinate, and their extent, in each event.
    lowest: np.ndarray
    highest: np.ndarray
    extent: np.ndarray

    def region(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sensors' range plus half their extent on each side, moved within the bounds."""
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
        chain.graph.derived[LocationParameter] = pairs, DataFunction(list(pairs.values()))
    pairs, evaluate = chain.graph.derived[LocationParameter]

    rows, coordinates, spatial = chain.events.size, dict[int, np.ndarray](), set[int]()
    for (variable, column), values in zip(pairs.items(), evaluate(problem.data), strict=True):
        entries = problem.parameters.indices_of(variable.name)
        if values.size == rows or values.shape == (rows, len(entries)):
            each = np.broadcast_to(values.reshape(rows, -1), (rows, len(entries))).T
            coordinates |= dict(zip(entries, each, strict=True))
            spatial |= set(entries) if column.name in (None, *AXES) else set()
    for axis, name in (pair for source in problem.positions.sources for pair in source.items()):
        spatial.add(graph.names.index(name))
        if problem.sensors is not None and axis in problem.sensors.values:
            coordinates[graph.names.index(name)] = problem.sensors.values[axis]

    ranges = {
        index: [chain.events.reduce(values, extreme) for extreme in (np.minimum, np.maximum)]
        for index, values in coordinates.items()
    }
    # Space has one unit, so sensors on a line still give a region with two sides.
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


def _differences(graph: ModelGraph, chain: ChainGraph) -> dict[Tensor, Tensor]:
    def bare(variable: Tensor) -> Tensor:
        while variable.owner is not None and isinstance(variable.owner.op, DimShuffle):
            variable = variable.owner.inputs[0]
        return variable

    field = [chain.varying["field"]]
    moving, pairs = dependents(field, graph.variables), dict[Tensor, Tensor]()
    for node in toposort(field):
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Sub):
            operands = [bare(operand) for operand in node.inputs]
            for variable, column in (operands, operands[::-1]):
                is_column = column in graph.columns if graph.columns else column not in moving
                if variable in graph.variables and is_column and column.ndim:
                    pairs.setdefault(variable, column)
    return pairs
