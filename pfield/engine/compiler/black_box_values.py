"""Evaluate a field that calls a black box: a user's Python function, which has no derivatives.

The model's graph is split into the part that computes the function's arguments and the part that
uses its results. Each part is compiled separately, and the results of recent calls are cached.
"""

import copy
from collections import OrderedDict
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from pfield.chain.stage import Tensor
from pfield.engine.batch import Spans
from pfield.engine.compiler.model_graph import Data, InputGraph, ModelGraph
from pfield.fields.black_box import ONE_CALL_AT_A_TIME, BlackBoxError, FunctionCall

# The cache of a black box's results holds about _REMEMBERED_NUMBERS numbers in all, but always has
# room for the results of at least _LEAST_REMEMBERED calls.
_REMEMBERED_NUMBERS, _LEAST_REMEMBERED = 2**20, 32


def black_box_calls(chain: InputGraph) -> list[Any]:
    """The nodes of the graph that call a black box."""
    if FunctionCall not in chain.derived:
        nodes = toposort(list(chain.varying.values()))
        chain.derived[FunctionCall] = [n for n in nodes if isinstance(n.op, FunctionCall)]
    return chain.derived[FunctionCall]


class SplitGraph(NamedTuple):
    """A graph split into the parts before and after its black-box calls.

    `arguments` computes the arguments of the calls. `results` has a new data column for each call,
    to hold what the call returns. `rest` computes the field and the estimated settings from those
    columns. `with_results` is the model's graph with those columns added.
    """

    arguments: InputGraph
    rest: InputGraph
    results: list[Tensor]
    with_results: ModelGraph

    @classmethod
    def of(cls, graph: ModelGraph, chain: InputGraph) -> "SplitGraph":
        calls = black_box_calls(chain)
        results = [pytensor.shared(np.zeros(2)) for _ in calls]
        replaced = {
            call.outputs[0]: pt.specify_shape(result, call.outputs[0].type.shape)
            for call, result in zip(calls, results, strict=True)
        }
        with_results = copy.copy(graph)
        with_results.columns = [*graph.columns, *results]
        arguments = chain.only([argument for call in calls for argument in call.inputs])
        rest = chain.only(graph_replace(list(chain.varying.values()), replaced))
        return cls(arguments, rest, results, with_results)


class RememberedCalls:
    """Calls black boxes, and caches their recent results.

    A change in a parameter that a call does not use, such as the noise's sigma or another source's
    position, then needs no new call.
    """

    def __init__(self) -> None:
        self._results = OrderedDict[tuple[FunctionCall, bytes], np.ndarray]()

    def __call__(self, call: Any, arguments: np.ndarray) -> np.ndarray:
        """The result of the graph node `call` at `arguments`, which are shaped (argument, row).

        A scalar argument is repeated in every row of `arguments`, but the black box gets it once.
        """
        key = call.op, blake2b(arguments.tobytes(), digest_size=16).digest()
        with ONE_CALL_AT_A_TIME:
            if (result := self._results.pop(key, None)) is None:
                pairs = zip(call.inputs, arguments, strict=True)
                result = call.op.compute(
                    *(values if tensor.ndim else values[0] for tensor, values in pairs)
                )
            self._results[key] = result
            capacity = max(_REMEMBERED_NUMBERS // (len(result) + 64), _LEAST_REMEMBERED)
            while len(self._results) > capacity:
                self._results.popitem(last=False)
        return result


@dataclass(frozen=True, eq=False)
class BlackBoxValues:
    """Computes a field that calls a black box, and any estimated settings, without derivatives.

    `arguments` evaluates the arguments of the `calls`. `rest` evaluates the field and the settings,
    once the columns `results` hold what the calls returned. `names` are the parameters' names, for
    error messages. Each call is made once for each parameter vector, on all of that vector's rows.
    """

    names: list[str]
    calls: list[Any]
    results: list[Tensor]
    arguments: Any
    rest: Any
    remembered: RememberedCalls

    def values(self, theta: np.ndarray, spans: Spans) -> np.ndarray:
        ends = np.cumsum([len(call.inputs) for call in self.calls])
        arguments = np.split(self.arguments.values(theta, spans), ends[:-1])
        results = np.empty((len(self.calls), spans.size))
        for point, end, count in zip(theta, spans.ends, spans.count, strict=True):
            rows = slice(end - count, end)
            try:
                for call, call_arguments, result in zip(
                    self.calls, arguments, results, strict=True
                ):
                    result[rows] = self.remembered(call, call_arguments[:, rows])
            except BlackBoxError as error:
                raise self._with_parameters(error, point) from error.__cause__
        rest = self.rest.moved(spans.rows, dict(zip(self.results, results, strict=True)))
        return rest.values(theta, spans.packed())

    def _with_parameters(self, error: BlackBoxError, point: np.ndarray) -> BlackBoxError:
        """Add the parameters' values to an error that lists only the black box's arguments."""
        pairs = [f"{name} = {float(v)!r}" for name, v in zip(self.names, point, strict=True)]
        others = ", ".join(pair for pair in pairs if pair not in str(error))
        also = f" The model's parameters included {others}." if others else ""
        return BlackBoxError(
            f"{error}{also} If it cannot take such values, bound the parameters or return NaN."
        )

    def moved(self, rows: np.ndarray, columns: Data) -> "BlackBoxValues":
        arguments, rest = (part.moved(rows, columns) for part in (self.arguments, self.rest))
        return replace(self, arguments=arguments, rest=rest)
