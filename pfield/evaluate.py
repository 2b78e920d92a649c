"""Evaluate a PyTensor graph with NumPy, which for one run is quicker than compiling it."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import scipy.special
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

UNCOMPILED = Mode(linker="py", optimizer=None)

# NumPy versions of the scalar operations that PyTensor would run in a Python loop over the
# elements.
_VECTORISED: dict[str, Callable[..., Any]] = {
    "Cast": lambda a: a,
    "Identity": lambda a: a,
    "Second": lambda a, b: np.broadcast_arrays(a, b)[1].copy(),
    "Clip": np.clip,
    "Softplus": lambda a: np.logaddexp(0, a),
}


def numpy_function(name: str) -> Callable[..., Any]:
    """The NumPy or SciPy function that a scalar operation names in its `nfunc_spec`."""
    module, _, attribute = name.rpartition(".")
    return getattr(scipy.special if module else np, attribute)


def _is_log_sum(op: Any) -> bool:
    """Whether this is PyTensor 3's LogSumExp, which is an Op with an inner graph."""
    return type(op).__name__ == "LogSumExp"


def _node_function(node: Any) -> Callable[..., list[Any]]:
    """A function that computes a graph node's list of outputs from the values of its inputs."""
    if _is_log_sum(node.op):
        return lambda terms: [np.asarray(scipy.special.logsumexp(terms, node.op.axis))]
    scalar = node.op.scalar_op if isinstance(node.op, Elemwise) else None
    function = _VECTORISED.get(type(scalar).__name__)
    # If NumPy has the operation, `spec` holds the function's name and its number of inputs.
    spec = getattr(scalar, "nfunc_spec", None)
    dtypes = {variable.dtype for variable in node.inputs} if scalar else set()
    # Require a float64 input, because NumPy and PyTensor promote smaller types differently.
    if function is None and spec and "float64" in dtypes and len(node.inputs) == spec[1]:
        function = numpy_function(spec[0])
    if function is not None:
        dtype = node.outputs[0].dtype
        return lambda *values: [np.asarray(function(*values), dtype)]
    node.op.prepare_node(node, None, None, "py")

    def perform(*values: Any) -> list[Any]:
        storage = [[None] for _ in node.outputs]
        node.op.perform(node, list(values), storage)
        return [cell[0] for cell in storage]

    return perform


def _can_interpret(op: Any) -> bool:
    """Whether `_node_function` can run this Op.

    It cannot run one that has an inner graph, writes in place, or evaluates its inputs lazily.
    """
    is_lazy = type(op).__name__ == "IfElse"
    return _is_log_sum(op) or not (isinstance(op, HasInnerGraph) or op.destroy_map or is_lazy)


def _interpreted(inputs: Sequence[Any], outputs: Sequence[Any], nodes: list[Any]) -> Any:
    """A function that evaluates the graph by running `nodes` in order.

    Each intermediate array is freed after its last use.
    """
    constants = [v for v in graph_inputs(outputs, blockers=inputs) if v not in inputs]
    last_use = {v: node for node in nodes for v in node.inputs if v not in outputs}
    steps = [(n, _node_function(n), {v for v in n.inputs if last_use.get(v) is n}) for n in nodes]

    def function(*arguments: Any) -> list[Any]:
        values = {
            v: v.get_value(borrow=True) if isinstance(v, SharedVariable) else v.data
            for v in constants
        }
        values |= {v: v.type.filter(a) for v, a in zip(inputs, arguments, strict=True)}
        for node, step, no_longer_needed in steps:
            values.update(zip(node.outputs, step(*map(values.get, node.inputs)), strict=True))
            for variable in no_longer_needed:
                del values[variable]
        return [np.array(values[output]) for output in outputs]

    return function


def graph_function(
    inputs: Sequence[Any], outputs: Sequence[Any], mode: Any = UNCOMPILED
) -> Callable[..., list[np.ndarray]]:
    """Turn a graph into a thread-safe function that returns NaN and inf without warnings.

    A graph evaluates both branches of every `switch`, so floating-point warnings would be false
    alarms.
    """
    nodes, lock = list(toposort(outputs, blockers=inputs)), Lock()
    if mode is UNCOMPILED and all(_can_interpret(node.op) for node in nodes):
        function = _interpreted(inputs, outputs, nodes)
    else:
        function = pytensor.function(
            list(inputs), list(outputs), mode=mode, on_unused_input="ignore", accept_inplace=True
        )

    def call(*values: Any) -> list[np.ndarray]:
        with lock, np.errstate(all="ignore"):
            return [np.asarray(result) for result in function(*values)]

    return call


def evaluate(outputs: Sequence[Any]) -> list[np.ndarray]:
    """The values of tensors that depend on constants and shared data alone."""
    return graph_function([], outputs)()
