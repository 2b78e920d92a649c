"""A PyTensor graph as a list of scalar steps, which can be replayed on tensors of any shape.

PyMC's graphs check a parameter for all elements at once, and work only for the number of axes that
they were built with. The likelihood needs them to work element by element, both on one value for
each sensor and on one value for each sensor and quantizer cell.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pfield.chain.stage import Tensor
from pfield.evaluate import evaluate

INPUT, CONSTANT = "input", "constant"


class NotElementwiseError(Exception):
    """The graph has an operation that does not work on one element at a time."""


class Step(NamedTuple):
    """One step of a formula.

    `op` is a scalar operation, and `arguments` are the indices of earlier steps. If `op` is INPUT,
    the one argument is an input's index. If it is CONSTANT, it is the value as text.
    """

    op: Any
    arguments: tuple

    @property
    def name(self) -> str:
        """The class name of the operation, such as "Add", or else "input" or "constant"."""
        return self.op if isinstance(self.op, str) else type(self.op).__name__

    def apply(self, earlier: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """The step's value, given the values of the earlier steps and the formula's inputs."""
        if self.name == INPUT:
            return pt.as_tensor(inputs[self.arguments[0]])
        if self.name == CONSTANT:
            [text] = self.arguments
            if text in ("True", "False"):
                return pt.constant(text == "True")
            return pt.constant(np.float64(text))
        operands = [earlier[n] for n in self.arguments]
        if self.name in ("AND", "OR", "Invert"):  # integer flags were traced as floats
            operands = [flag if flag.dtype == "bool" else pt.neq(flag, 0) for flag in operands]
        return Elemwise(self.op)(*operands)


class Formula(NamedTuple):
    """A list of scalar steps, and the indices of those whose values are the outputs.

    Calling it applies the steps elementwise to input tensors of any shape.
    """

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> "Formula":
        """Trace a graph in double precision. A failed parameter check gives NaN, not an error."""
        steps: dict[Step, int] = {}
        tracer = _Tracer(steps, {})
        for number, tensor in enumerate(inputs):
            tracer.known[tensor] = np.full((1,) * tensor.ndim, tracer.step(INPUT, number))
        output_steps = tuple(tracer(output).item() for output in outputs)
        return cls(tuple(steps), output_steps)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        values: list[Tensor] = []
        for step in self.steps:
            values.append(step.apply(values, inputs))
        return [values[n] for n in self.outputs]


class _Tracer:
    """Translates a PyTensor graph into scalar steps.

    Called on a tensor, it returns an integer array that holds, for each element, the index of the
    step that computes it. `steps` maps each distinct step to its index, and `known` holds the
    arrays of the tensors that have been traced.
    """

    def __init__(self, steps: dict[Step, int], known: dict[Tensor, np.ndarray]) -> None:
        self.steps, self.known = steps, known

    def step(self, op: Any, *arguments: Any) -> int:
        """The index of the step with this operation and arguments, which is added if it is new."""
        return self.steps.setdefault(Step(op, arguments), len(self.steps))

    def _step_for_each(self, op: Any, *arrays: Any) -> np.ndarray:
        """Add a step of `op` for each element of the arrays, which hold the operands' indices."""
        return _map_elements(lambda *numbers: self.step(op, *map(int, numbers)), *arrays)

    def _constant(self, values: Any) -> np.ndarray:
        values = np.asarray(values)
        kind = bool if values.dtype == bool else float
        return _map_elements(lambda value: self.step(CONSTANT, str(kind(value))), values)

    def __call__(self, variable: Tensor) -> np.ndarray:
        if variable not in self.known:
            self.known[variable] = np.asarray(self._traced(variable))
        return self.known[variable]

    def _traced(self, variable: Tensor) -> Any:
        """The step indices for a tensor that has not been traced yet."""
        if isinstance(variable, Constant):
            return self._constant(variable.data)
        if variable.owner is None:
            raise NotElementwiseError(f"the variable {variable}")
        op, inputs = variable.owner.op, variable.owner.inputs
        match op:
            case Elemwise():
                return self._elementwise(op.scalar_op, inputs, variable.dtype)
            case CheckAndRaise():
                value, undefined = self(inputs[0]), self._constant(np.nan)
                for condition in (c for c in inputs[1:] if not _is_about_shapes(c)):
                    value = self._step_for_each(ps.switch, self(condition), value, undefined)
                return value
            case ViewOp() | SpecifyShape() | ScalarFromTensor() | TensorFromScalar():
                return self(inputs[0])
            case CAReduce():  # a sum, a product or the like: combine the elements two at a time
                source = self(inputs[0])
                axes = tuple(range(source.ndim)) if op.axis is None else op.axis
                terms = np.moveaxis(source, axes, range(len(axes)))
                terms = terms.reshape(-1, *terms.shape[len(axes) :])
                return reduce(lambda a, b: self._step_for_each(op.scalar_op, a, b), terms)
            case OpFromGraph() if not any("Random" in str(tensor.type) for tensor in inputs):
                known = dict(zip(op.inner_inputs, map(self, inputs), strict=True))
                return _Tracer(self.steps, known)(op.inner_outputs[variable.index])
        return self._rearranged(variable)

    def _rearranged(self, variable: Tensor) -> Any:
        """The step indices for an operation that only moves elements, such as a slice or a join."""
        op, inputs, shape = variable.owner.op, variable.owner.inputs, variable.type.shape
        match op:
            case MakeVector():
                return np.array([self(entry) for entry in inputs])
            case Join() if variable.ndim == 1:
                return np.concatenate([self(part) for part in inputs if part.ndim])
            case Alloc() if None not in shape:
                return np.broadcast_to(self(inputs[0]), shape)
            case DimShuffle() | Subtensor() if all(isinstance(i, Constant) for i in inputs[1:]):
                source = pt.constant(self(inputs[0]))
                return evaluate([op(source, *inputs[1:])])[0]
        raise NotElementwiseError(type(op).__name__)

    def _elementwise(self, op: Any, inputs: Sequence[Tensor], dtype: str) -> np.ndarray:
        """The step indices for an elementwise operation, which NumPy must be able to evaluate."""
        match type(op).__name__:
            case "Second":  # the second input, broadcast to the shape of the first
                shape = [size or 1 for size in inputs[0].type.shape]
                return self(inputs[1]) + np.zeros(shape, int)
            case "Cast" if dtype == "bool":
                return self._step_for_each(ps.neq, self(inputs[0]), self._constant(0))
            case "Cast":
                number = self._step_for_each(ps.mul, self(inputs[0]), self._constant(1))
                return (
                    number if dtype.startswith("float") else self._step_for_each(ps.trunc, number)
                )
            case "Clip" | "Identity" | "Softplus" | "Log1mexp" | "LogAddExp":
                pass  # these can be evaluated even if they name no NumPy function
            case name if getattr(op, "nfunc_spec", None) is None:
                raise NotElementwiseError(name)
        return self._step_for_each(op, *map(self, inputs))


def _map_elements(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    """Apply a function to each element of the broadcast arrays, and return an integer array."""
    together = np.broadcast(*arrays)
    return np.array([function(*entries) for entries in together], int).reshape(together.shape)


def _is_about_shapes(condition: Tensor) -> bool:
    """Whether an assertion's condition involves the shape of a tensor."""
    operations = (getattr(variable.owner, "op", None) for variable in ancestors([condition]))
    return any(isinstance(op, Shape | Shape_i) for op in operations)
