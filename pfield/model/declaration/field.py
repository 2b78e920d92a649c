"""A model's field, given as a built-in, an expression or a function, and summed over sources."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor, is_number
from pfield.errors import ModelError, check_choice, check_count
from pfield.fields import BUILT_IN
from pfield.fields.black_box import BlackBox
from pfield.fields.definition import BuiltIn
from pfield.model.declaration.derived import SOURCE, Derived
from pfield.model.declaration.expression import Expression
from pfield.model.declaration.random import Random

MAX_SOURCES = 9


@dataclass(frozen=True)
class Sources:
    """A field that is the sum of `count` sources of the same form. The count may be zero.

    With two or more sources, each source's parameters are numbered: ``xc_1``, ``xc_2``. Declaring
    ``xc`` declares it for every source, and declaring ``xc_2`` for the second alone. A parameter
    called ``background`` counts once, and is the whole field if there is no source.

    Parameters
    ----------
    field : callable or str
        The field of one source, as for `Model`.
    count : int
    each : sequence of str, optional
        The parameters that take a separate value for each source. By default they are the strength
        and position of a built-in field, and every free parameter of any other field.

    Examples
    --------
    >>> list(model.replace(field=pf.Sources(model.field, 2)).free)
    ['peak_1', 'xc_1', 'yc_1', 'peak_2', 'xc_2', 'yc_2']
    """

    field: str | Callable[..., Tensor]
    count: int
    each: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_count("field.sources", self.count, 0, MAX_SOURCES, ModelError)
        if self.each is not None and not isinstance(self.each, list | tuple):
            raise ModelError(f"field.each must be a list of parameters, not {self.each!r:.60}.")


class _Formula:
    """An expression or a Python function, which can be called with a mapping of named values.

    `arguments` are the names that it takes. `names` are the parameters and columns that those
    depend on, with derived quantities expanded. `defaults` are a function's default arguments. The
    first `skip` arguments of a function are passed by position, and are not listed.
    """

    def __init__(
        self, formula: Expression | Callable[..., Any], derived: Derived, skip: int = 0
    ) -> None:
        self._formula, self.defaults, self._derived = formula, dict[str, Any](), derived
        if isinstance(formula, Expression):
            self.arguments, self.names = formula.names, derived.inputs_of(formula.names)
            return
        arguments = list(inspect.signature(formula).parameters.values())[skip:]
        if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise ModelError("the field function must name every argument, as in f(x, y, peak).")
        self.arguments = tuple(argument.name for argument in arguments)
        self.names = derived.inputs_of(self.arguments)
        with_default = (a for a in arguments if a.default is not a.empty and a.name in self.names)
        self.defaults = {a.name: a.default for a in with_default}

    def __call__(self, values: Mapping[str, Tensor], *positional: Any) -> Any:
        values = self._derived.computed(self.arguments, values)
        if isinstance(self._formula, Expression):
            return self._formula(values)
        try:
            return self._formula(
                *positional, **{name: values[name] for name in self.arguments if name in values}
            )
        except Exception as error:
            raise ModelError(
                f"the field function failed on tensors ({type(error).__name__}: {error}). Write it "
                "with pytensor.tensor: pt.exp for math.exp, and pt.where in place of `if`. "
                "Or wrap a NumPy function in pf.BlackBox."
            ) from error


class FieldDefinition:
    """A model's field, summed over its sources. Call it with named values to get its tensor.

    Attributes
    ----------
    count
        The number of sources.
    kind, expression
        The name of a built-in field, or the text of an expression. Both are None for a function.
    each
        The parameters of which every source has its own copy.
    arguments
        The names that the formula takes, which may include derived quantities.
    single_names
        The parameters and columns that the field would use with one source, such as ``xc``.
    names
        The parameters and columns that it uses with `count` sources, such as ``xc_1``, ``xc_2``.
    defaults
        The values of the function's arguments that need not be declared.
    """

    def __init__(self, field: Any, parameters: Mapping[str, Any], derived: Derived) -> None:
        self.sources = field if isinstance(field, Sources) else Sources(field, 1)
        one_source, self.count = self.sources.field, self.sources.count
        if not (isinstance(one_source, str) or callable(one_source)):
            raise ModelError(
                "field must be a function, an expression or the name of a "
                f"built-in, not {one_source!r:.60}."
            )
        self.kind = one_source if isinstance(one_source, str) and one_source in BUILT_IN else None
        self.expression = one_source if isinstance(one_source, str) and self.kind is None else None
        formula = (
            one_source
            if self.expression is None
            else derived.parse(self.expression, "field.expression")
        )
        self._functions = BUILT_IN[self.kind] if self.kind else BuiltIn(formula, ())  # type: ignore[arg-type]
        self._source = _Formula(self._functions.source, derived)
        # `_source` gives one source's contribution. `_sense` turns the sum of the contributions
        # into the field, usually by adding the background.
        self._sense = _Formula(self._functions.sense, derived, skip=1)
        # A user's formula may already include the background, which must not be added twice.
        self._adds_background = (
            self.kind is not None
            or "background" not in derived.with_dependencies(self._source.arguments)
        )
        self.defaults = self._source.defaults | (self._sense.defaults if self.kind else {})

        # Choose which parameters take a separate value for each source (`each`), if the user did
        # not. For a built-in field they are its strength and position, and for any other field all
        # its free parameters except the background.
        names = (name for name in self._source.names if name != "background")
        free = [n for n in names if not is_number(parameters.get(n, parameters.get(f"{n}_1", 0)))]
        # A random effect is common to all sources, unless it gives a source's position or a
        # built-in field's strength.
        locating_names = ("xc", "yc", "zc", *self._functions.each)
        free = [n for n in free if n in locating_names or not isinstance(parameters.get(n), Random)]
        # If a strength or a position is a derived quantity, each source gets separate copies of the
        # free parameters that it depends on.
        built_in_each = [
            n
            for n in derived.inputs_of(self._functions.each)
            if n in (*self._functions.each, *free)
        ]
        self.each = tuple(self.sources.each or built_in_each or free)
        self.arguments = *self._source.arguments, *(self._sense.arguments if self.kind else ())
        for name in self.each:
            check_choice("name in field.each:", name, self._source.names, ModelError)
        self.single_names = (
            *self._source.names,
            *(n for n in self._sense.names if self.kind or n in parameters),
        )
        source_names = self._source.names if self.count else ()
        used = [numbered for name in source_names for numbered in self.numbered(name)]
        self.names = tuple(
            dict.fromkeys([*used, *(n for n in self.single_names if n in self._sense.names)])
        )

    def numbered(self, name: str) -> list[str]:
        """The names `name_1`, `name_2`, ... if each source has this parameter, and else `name`."""
        if name not in self.each or self.count == 1:
            return [name]
        return [f"{name}_{source}" for source in range(1, self.count + 1)]

    def expanded(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters, with each one that differs between sources repeated for every source.

        With two sources, for example, `xc` becomes `xc_1` and `xc_2`.
        """
        repeated = [name for name in parameters if name in self.each and self.count != 1]
        expanded = {
            self.numbered(n)[source]: parameters[n]
            for source in range(self.count)
            for n in repeated
        }
        return expanded | {
            name: value for name, value in parameters.items() if name not in repeated
        }

    def of_source(self, source: int, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A copy of `values` in which the unnumbered names refer to one source, counted from 0.

        For source 1, for example, `xc` gets the value of `xc_2`.
        """
        per_source = self.each if self.count > 1 else ()
        renamed = {name: values[self.numbered(name)[source]] for name in per_source}
        return {**values, **renamed, SOURCE: source}

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        if self.kind:  # a Python float would become a float32 in PyTensor
            values = {
                n: pt.constant(np.float64(v)) for n, v in self.defaults.items() if v is not None
            } | dict(values)
        contributions = []
        for source in range(self.count):
            # If the formula includes the background, count it only with the first source.
            no_background = {"background": np.float64(0)} if source else {}
            contributions.append(self._source(self.of_source(source, values) | no_background))
        field = reduce(self._functions.add, contributions) if contributions else None
        if field is None or (self._adds_background and (self.kind or "background" in values)):
            field = self._sense(values, field)
        if field is None:
            raise ModelError(f"{self.kind} with no source needs the parameter `background`.")
        try:
            field = pt.as_tensor(field)
        except (TypeError, ValueError, NotImplementedError):
            raise ModelError(
                f"the field function must return a tensor, not {field!r:.60}."
            ) from None
        if field.ndim > 1:
            raise ModelError(f"the field must be one number per sensor, but has {field.ndim} axes.")
        return field

    def __str__(self) -> str:
        if self.expression is not None:
            text = " ".join(self.expression.split())
        elif self.kind is not None:
            text = f"{self.kind}: {(self._functions.source.__doc__ or '').partition(chr(10))[0]}"
        else:
            function, how = self._functions.source, "in Python"
            if isinstance(function, BlackBox):
                function, how = function.function, "a black box"
            name = getattr(function, "__name__", type(function).__name__)
            text = f"{name}({', '.join(self._source.arguments)}), {how}"
        return text if self.count == 1 else f"{text}, summed over {self.count} sources"
