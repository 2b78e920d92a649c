"""A chain's inputs with the sensors moved, even where the model holds them as constants."""

from collections.abc import Callable

import numpy as np
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pfield.engine.compiler.fallback import PyTensorFunction
from pfield.engine.compiler.model_graph import Data, shared_data, values_of
from pfield.engine.problem.problem import BoundChain, Problem
from pfield.evaluate import UNCOMPILED


class MovedSensors:
    """Any array of floats with one entry for each sensor counts as a column."""

    def __init__(self, problem: Problem, chain: BoundChain) -> None:
        self._chain = chain
        outputs = list(chain.graph.varying.values())
        opened = {
            constant: pytensor.shared(np.array(constant.data), shape=constant.type.shape)
            for constant in graph_inputs(outputs)
            if isinstance(constant, Constant)
            and np.ndim(constant.data)
            and self._is_column(constant.data)
        }
        outputs = graph_replace(outputs, opened)
        shared = shared_data(outputs)
        self._data = dict(zip(shared, values_of(shared, problem.data), strict=True))
        self._function = PyTensorFunction(problem.graph, outputs, UNCOMPILED)

    def _is_column(self, values: np.ndarray) -> bool:
        count = self._chain.events.size
        return values.dtype.kind == "f" and (values.shape[:1] == (count,) or values.size == count)

    def _moved(self, move: Callable[[np.ndarray], np.ndarray]) -> Data:
        return {v: move(a) if self._is_column(a) else a for v, a in self._data.items()}

    def field(self, theta: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return self._function.values(theta, self._moved(move), self._chain.shape)[0]

    def jacobian(self, theta: np.ndarray, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return self._function.derivatives(theta, self._moved(move), self._chain.shape)[0]
