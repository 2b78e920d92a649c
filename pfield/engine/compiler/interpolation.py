"""Expand a program's spline lookups into arithmetic on the entries of their tables.

A lookup remains a single step while the program is differentiated, and is expanded afterwards. Its
value and its derivatives then share one search of the grid and one read of the table.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pfield.engine.compiler.program import Builder, Operand, Program
from pfield.fields.spline import FlatArray


class _Recorded(NDArrayOperatorsMixin):
    """An array of a program's operands. NumPy arithmetic on it adds steps to the program.

    This lets the spline's ordinary NumPy code write the program instead of computing numbers.
    """

    def __init__(self, builder: Builder, operands: Any) -> None:
        self.builder, self.operands = builder, operands

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> "_Recorded":
        return self._emit(ufunc.__name__, *inputs)

    def __iter__(self) -> Iterator["_Recorded"]:
        return (_Recorded(self.builder, part) for part in self.operands)

    def _emit(self, name: str, *inputs: Any) -> "_Recorded":
        arguments = [getattr(value, "operands", value) for value in inputs]
        emit = np.frompyfunc(partial(self.builder.emit, name), len(arguments), 1)
        return _Recorded(self.builder, emit(*(np.array(a, object) for a in arguments)))


def _take(table: FlatArray, index: _Recorded, offset: Any) -> _Recorded:
    return index._emit("take", table, index, offset)


def with_lookups_written_out(program: Program) -> Program:
    """Replace each `lookup` step of a program by the arithmetic that evaluates its spline."""
    if all(name != "lookup" for _, name, _ in program.steps):
        return program
    builder = Builder()
    inputs = builder.inputs(len(program.inputs))
    values: dict[Operand, Operand] = dict(zip(program.inputs, inputs, strict=True))
    for result, name, operands in program.steps:
        arguments: list[Any] = [values.get(operand, operand) for operand in operands]
        if name == "lookup":
            operation, *coordinates = arguments
            recorded = [_Recorded(builder, coordinate) for coordinate in coordinates]
            values[result] = operation.spline(recorded, operation.orders, _take).operands
        else:
            values[result] = builder.emit(name, *arguments)
    return builder.program(inputs, [values.get(output, output) for output in program.outputs])
