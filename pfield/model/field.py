"""A field, however it was declared: a built-in name, an expression or a Python function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pytensor.tensor as pt

from pfield.chain.stage import Tensor
from pfield.errors import ModelError
from pfield.fields import BUILT_IN
from pfield.model.expression import Expression


class FieldDefinition:
    """The names that a field takes, and its value as a tensor."""

    def __init__(self, given: str | Callable[..., Tensor]) -> None:
        self.given = given
        if isinstance(given, str):
            self._formula: Any = BUILT_IN.get(given) or Expression(given, "field.expression")
        elif callable(given):
            self._formula = given
        else:
            raise ModelError(
                "field must be a function, an expression or the name of a built-in, "
                f"not {given!r:.60}."
            )
        self.defaults: dict[str, Any] = {}
        if isinstance(self._formula, Expression):
            self.names = self._formula.names
            return
        arguments = inspect.signature(self._formula).parameters.values()
        if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise ModelError("the field function must name every argument, as in f(x, y, peak).")
        self.names = tuple(argument.name for argument in arguments)
        self.defaults = {a.name: a.default for a in arguments if a.default is not a.empty}

    @property
    def kind(self) -> str | None:
        """The name of the built-in, if it is one."""
        return next((kind for kind, field in BUILT_IN.items() if field is self._formula), None)

    @property
    def expression(self) -> str | None:
        return self._formula.text if isinstance(self._formula, Expression) else None

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        if isinstance(self._formula, Expression):
            return pt.as_tensor(self._formula(values))
        try:
            arguments = {name: values[name] for name in self.names if name in values}
            field = pt.as_tensor(self._formula(**arguments))
        except Exception as error:
            raise ModelError(
                f"the field function failed on tensors ({type(error).__name__}: {error}). Write it "
                "with pytensor.tensor: pt.exp for math.exp, and pt.where in place of `if`."
            ) from error
        if field.ndim > 1:
            raise ModelError(f"the field must be one number a sensor, but has {field.ndim} axes.")
        return field

    def __str__(self) -> str:
        if self.expression is not None:
            return " ".join(self.expression.split())
        if self.kind is not None:
            return f"{self.kind} = {inspect.cleandoc(self._formula.__doc__).splitlines()[0]}"
        name = getattr(self._formula, "__name__", type(self._formula).__name__)
        return f"{name}({', '.join(self.names)}), in Python"
