"""`BlackBox`: a field that a NumPy function computes."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import RLock
from typing import Any

import numpy as np

from pfield.chain.stage import Tensor
from pfield.errors import ModelError
from pfield.fields.numpy_op import NumpyOp

# Simulators often keep global state, as SciPy's `odeint` does, so threads take turns to call them.
ONE_CALL_AT_A_TIME = RLock()
# The relative step of the central differences that give PyMC its gradients.
_STEP = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class BlackBox:
    """A field that is computed by a plain NumPy function, such as an ODE solver.

    Derivatives are taken by finite differences, and searches and grids evaluate it less often than
    they would a formula. If every parameter of the field has a starting value, a fit optimises from
    there alone, unless that fails to converge or the fit's ``starts`` asks for more.

    Parameters
    ----------
    function : callable
        Each of its argument names is a parameter, a derived quantity or a column. It receives a
        float for each parameter and an array for each column, and returns one number for each row.
        The arrays hold one event, which is a group of rows that are fitted together. The function
        may return NaN where the field is undefined. If it raises an exception, pfield stops and
        reports the parameter values.

    Examples
    --------
    >>> def cooling(time, rate):
    ...     return np.exp(-rate * time)
    >>> boxed = pf.Model(pf.BlackBox(cooling), {"rate": pf.Free(0)}, pf.Gaussian(0.001))
    >>> rows = pf.simulate(boxed, {"time": np.arange(9.0)}, {"rate": 0.3}, seed=0)
    >>> round(pf.fit(boxed, rows).estimates["rate"], 2)
    0.3
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        try:
            # pfield reads the names of a field's parameters and columns from its signature. So give
            # this object the signature of the function that it wraps.
            object.__setattr__(self, "__signature__", inspect.signature(self.function))
        except (TypeError, ValueError):
            raise ModelError(
                "BlackBox needs a function with named arguments, as in f(time, rate), "
                f"not {self.function!r:.60}."
            ) from None

    def __call__(self, **arguments: Tensor) -> Tensor:
        """Give the field as a node of a PyTensor graph, from a tensor for each argument."""
        return FunctionCall(self, tuple(arguments))(*arguments.values())

    def __repr__(self) -> str:
        return f"BlackBox({getattr(self.function, '__name__', type(self.function).__name__)})"


class FunctionCall(NumpyOp):
    """The PyTensor Op that calls a black box. `names` gives each input's argument name."""

    __props__ = ("box", "names")

    def __init__(self, box: BlackBox, names: tuple[str, ...]) -> None:
        self.box, self.names = box, names

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        """Call the user's function. If an input is all NaN, return NaN without calling it."""
        shape = max((np.shape(given) for given in inputs), key=len, default=())
        if any(np.isnan(given).all() for given in inputs):
            return np.full(shape, np.nan)
        try:
            with ONE_CALL_AT_A_TIME:
                return self._call_with_retry(inputs, shape)
        except ModelError:
            raise
        except Exception as error:
            raise self._failure(inputs, f"raised {type(error).__name__}: {error}") from error

    def _call_with_retry(self, inputs: Sequence[np.ndarray], shape: tuple) -> np.ndarray:
        """Call the function. If it raises ValueError, retry with the rows sorted and distinct.

        ODE solvers reject times that repeat or go backwards.
        """
        try:
            return self._checked_call(inputs, shape)
        except ValueError:
            if len(shape) != 1:
                raise
            rows = np.column_stack([given for given in inputs if np.ndim(given)])
            _, first, original_order = np.unique(
                rows, axis=0, return_index=True, return_inverse=True
            )
            if np.array_equal(first, np.arange(len(rows))):
                raise
        in_order = [given[first] if np.ndim(given) else given for given in inputs]
        return self._checked_call(in_order, first.shape)[original_order.ravel()]

    def _checked_call(self, inputs: Sequence[np.ndarray], shape: tuple) -> np.ndarray:
        """Call the function once, and return its result as floats of the given shape."""
        # The function gets copies, which it is free to change.
        copies = (np.array(given, float) if np.ndim(given) else float(given) for given in inputs)
        returned = self.box.function(**dict(zip(self.names, copies, strict=True)))
        result = np.asarray(returned)
        if result.dtype.kind not in "fiub":
            raise self._failure(inputs, f"must return real numbers, not {returned!r:.60}")
        result = np.where(np.ma.getmask(returned), np.nan, result).astype(float)
        if not result.ndim:
            return np.full(shape, result)
        if result.squeeze().shape == np.empty(shape).squeeze().shape:
            return result.reshape(shape)
        wanted = f"for {shape[0]} rows" if shape else "though none of its arguments is a column"
        raise self._failure(
            inputs,
            f"returned the shape {result.shape} {wanted}. It must give one number for each row, "
            "or NaN where it has none",
        )

    def _failure(self, inputs: Sequence[np.ndarray], problem: str) -> ModelError:
        """The error to raise, which names the function, its parameters and the `problem`."""
        named = zip(self.names, inputs, strict=True)
        values = ", ".join(f"{name} = {float(v)!r}" for name, v in named if not np.ndim(v))
        at = f", called with {values}," if values else ""
        return BlackBoxError(f"{self.box!r}{at} {problem.rstrip('.')}.")

    def differentiated(self, input_index: int) -> "Difference":
        return Difference(self, input_index, _STEP)

    def __str__(self) -> str:
        return repr(self.box)


class BlackBoxError(ModelError):
    """The function of a black box failed."""


class Difference(NumpyOp):
    """A finite-difference derivative in one input, for PyMC's gradient-based samplers.

    All rows of a column are shifted at once, which assumes that each row's result depends only on
    that row. pfield's own methods do not assume this, and take their differences in the parameters.
    """

    __props__ = ("operation", "input_index", "step")

    def __init__(self, operation: NumpyOp, input_index: int, step: float) -> None:
        self.operation, self.input_index, self.step = operation, input_index, step

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        def shifted(shift: Any) -> np.ndarray:
            moved = [
                given + shift if n == self.input_index else given for n, given in enumerate(inputs)
            ]
            return self.operation.compute(*moved)

        size = np.abs(inputs[self.input_index])
        step = self.step * np.where(size > 0, size, 1.0)
        with np.errstate(invalid="ignore", over="ignore"):
            # Try a central difference, and then each one-sided difference if the function raises an
            # error.
            for above, below in [(1, -1), (1, 0), (0, -1)]:
                try:
                    change = shifted(above * step) - shifted(below * step)
                    return np.array(change / ((above - below) * step))
                except BlackBoxError as error:  # a step may have crossed a bound of the parameter
                    failure = error
        raise failure

    def differentiated(self, input_index: int) -> "Difference":
        """The next derivative, with a larger step to limit the rounding error."""
        return Difference(self, input_index, 100 * _STEP)
