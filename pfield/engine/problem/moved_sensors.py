"""Evaluate the field, and settings such as the noise level, as if the sensors were elsewhere.

This also works for a PyMC model that holds the sensors' coordinates as constant arrays.
"""

from collections.abc import Callable

import numpy as np
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pfield.engine.compiler.chain_inputs import ChainInputs, chain_inputs
from pfield.engine.compiler.model_graph import Data, shared_data, values_of
from pfield.engine.problem.problem import BoundChain, Problem
from pfield.model.data.sensors import label_column


class MovedSensors:
    """Evaluates one chain's field and settings with other values in the model's columns.

    Any numeric array with one entry for each sensor counts as a column.
    """

    def __init__(self, problem: Problem, chain: BoundChain) -> None:
        self._problem, self._chain = problem, chain
        cache, key = chain.graph.derived, (MovedSensors, chain.events.size)
        if key not in cache:
            # Turn the constant columns of a PyMC model into variables, so that they can be
            # replaced.
            outputs = list(chain.graph.varying.values())
            as_variables = {
                constant: pytensor.shared(np.array(constant.data), shape=constant.type.shape)
                for constant in graph_inputs(outputs)
                if isinstance(constant, Constant)
                and not problem.graph.columns
                and self._is_column(np.asarray(constant.data))
            }
            cache[key] = (
                chain.graph.only(graph_replace(outputs, as_variables))
                if as_variables
                else chain.graph
            )
        self._graph = cache[key]

    def _is_column(self, values: np.ndarray) -> bool:
        count = self._chain.events.size
        is_numeric = values.dtype.kind in "fiub" and values.ndim > 0
        return is_numeric and (values.shape[:1] == (count,) or values.size == count)

    def columns(self, *, field_only: bool = False) -> Data:
        """The current values of the columns that the field and settings use, or only the field."""
        outputs = list(self._graph.varying.values())  # the field comes first
        shared = shared_data(outputs[:1] if field_only else outputs)
        values = zip(shared, values_of(shared, self._problem.data), strict=True)
        return {variable: array for variable, array in values if self._is_column(array)}

    def inputs(self, columns: Data) -> ChainInputs:
        """The field and settings as functions of the parameters, with these columns replaced."""
        data = {**self._problem.data, **columns}
        return chain_inputs(self._problem.graph, self._graph, data, self._chain.shape)

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> ChainInputs:
        """The field and settings as functions of the parameters, after the sensors have been moved.

        `move` is applied to every column of floats, except those that hold the numbers of groups.
        """
        columns, labels = self.columns().items(), {*map(label_column, self._problem.adapter.labels)}
        return self.inputs(
            {v: move(a) for v, a in columns if a.dtype.kind == "f" and v.name not in labels}
        )
