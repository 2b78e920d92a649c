"""Write the interpreter's instructions for a program, and run them.

The interpreter is `kernels.run`. One run of it over all the rows is called a *pass*. Most programs
need one pass. An operation that the interpreter lacks is applied to whole arrays between two
passes.

A string called `kinds` has a letter for each input of a program: "s" for a number shared by all
rows, "c" for a data column, "m" for a value for each member (parameter vector) of the batch, and
"p" for a value for each position, which is one data row evaluated at one parameter vector.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pfield.engine.compiler.interpolation import with_lookups_written_out
from pfield.engine.compiler.kernels import OPERATIONS, SUMS_AT_ONCE, TILE, run
from pfield.engine.compiler.program import Operand, Operation, Program, function_of
from pfield.engine.compiler.special import VECTORISED
from pfield.fields.spline import FlatArray

# The number by which the interpreter knows each of its operations.
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
# On the values 0 and 1, "and" is the minimum and "or" is the maximum.
_CODES |= {"logical_and": _CODES["minimum"], "logical_or": _CODES["maximum"]}
# The cheap operations are all those listed before "exp".
CHEAP = set(_CODES) - set(OPERATIONS[OPERATIONS.index("exp") :])
# The instruction that loads an input into a register, for each letter of a `kinds` string.
_LOADS = {"c": "column", "m": "member", "p": "position"}
NO_INPUTS, ROW_ZERO = np.empty((0, 0)), np.zeros(1, np.int64)


class Arrays(NamedTuple):
    """The values of a program's inputs, by kind, and the rows to run it on.

    `shared` (input,) has the numbers that all rows share, and `columns` is (input, data row).
    `by_member` has a column for each parameter vector of the batch, and `by_position` has one for
    each data row of each parameter vector. `Machine.__call__` describes `rows` and `ends`.
    """

    shared: np.ndarray
    columns: np.ndarray
    by_member: np.ndarray
    by_position: np.ndarray
    rows: np.ndarray
    ends: np.ndarray

    @classmethod
    def of_positions(cls, shared: np.ndarray, by_position: np.ndarray) -> "Arrays":
        """The arrays for a plain elementwise program, which uses no data columns and no batch."""
        return cls(
            shared, NO_INPUTS, NO_INPUTS, by_position, ROW_ZERO, np.array(by_position.shape[1:])
        )


def _with_multiply_adds(program: Program) -> Program:
    """Turn a * b + c into a single step, wherever nothing else uses the product a * b."""
    uses = Counter([*program.outputs, *(a for _, _, read in program.steps for a in read)])
    products: dict[Operand, Operation] = {
        result: (name, arguments)
        for result, name, arguments in program.steps
        if name in ("multiply", "times") and uses[result] == 1
    }
    steps = []
    for result, name, arguments in program.steps:
        if name == "add":
            for term, other in (arguments, arguments[::-1]):
                if term in products:
                    product, factors = products[term]
                    name, arguments = f"{product}_add", (*factors, other)
                    break
        steps.append((result, name, arguments))
    return Program((), tuple(steps), ()).between(program.inputs, program.outputs)


def _without_output_factors(program: Program) -> tuple[Program, np.ndarray]:
    """Remove a constant factor from each output, and return the new program and the factors.

    If the outputs are summed over rows, a factor can then be applied once, to the sum.
    """
    scaled = {
        r: a for r, name, a in program.steps if name == "multiply" and isinstance(a[1], float)
    }
    pairs: Any = [scaled.get(output, (output, 1.0)) for output in program.outputs]  # type: ignore[arg-type]
    factors = np.reshape([factor for _, factor in pairs], (-1, 1))
    return program.between(program.inputs, [inner for inner, _ in pairs]), factors


class _Pass:
    """One run of the interpreter, for a program that uses only the interpreter's operations.

    The constructor writes the instructions. It gives each value a register, which is used again
    once no later instruction reads that value. If `summed`, each output is summed over the rows,
    separately for each parameter vector of the batch.
    """

    def __init__(self, program: Program, kinds: str, summed: bool) -> None:
        if summed:
            program, self._factors = _without_output_factors(program)
        program, self._summed = _with_multiply_adds(program), summed
        instructions, self._order = self._schedule(program, kinds)
        operands = [operand for _, _, read in instructions for operand in read]

        # The shared inputs and the constants occupy the first registers throughout. A register's
        # address is its offset in the interpreter's scratch array.
        shared = [name for name, kind in zip(program.inputs, kinds, strict=True) if kind == "s"]
        numbers = dict.fromkeys(a for a in operands if isinstance(a, float))
        self._constants = np.array(list(numbers), float)
        address: dict[Any, int] = {name: n * TILE for n, name in enumerate([*shared, *numbers])}
        self._register_count = len(address)

        # The address of a lookup table is its offset in the concatenated tables.
        tables = dict.fromkeys(a for a in operands if isinstance(a, FlatArray))
        self._tables = _joined_tables(tuple(tables))
        sizes = (len(table.entries) for table in tables)
        address |= dict(zip(tables, accumulate(sizes, initial=0), strict=False))

        last_use = {
            a: n for n, (_, _, read) in enumerate(instructions) for a in read if a not in address
        }
        free, code = list[int](), []
        for n, (name, result, read) in enumerate(instructions):
            if isinstance(result, str) and free:
                address[result] = free.pop()
            elif isinstance(result, str):
                address[result] = self._register_count * TILE
                self._register_count += 1
            # An integer is already the index of an input or an output, and needs no address.
            fields = [
                a if isinstance(a, int) else address[a] for a in (result, *read) if a is not None
            ]
            code.append([_CODES[name], *fields, 0, 0, 0][:5])
            # Free the arguments' registers only now, because a loop is vectorised only if its
            # result overlaps none of its arguments.
            free += [
                address[a] for a in dict.fromkeys(read) if last_use.get(a) == n and a in address
            ]
        self._code = np.array(code, np.int64).reshape(-1, 5)

    def _schedule(self, program: Program, kinds: str) -> tuple[list[tuple], np.ndarray]:
        """List the instructions in order, each as (operation, result, arguments).

        An input is loaded just before its first use, and an output is stored or summed as soon as
        possible, so that few registers are needed. Sums are stored in the order in which they
        become ready, so this also returns an array with the index of each output's sum.
        """
        loads = {
            name: (_LOADS[kind], name, (kinds.count(kind, 0, n),))
            for n, (name, kind) in enumerate(zip(program.inputs, kinds, strict=True))
            if kind != "s"
        }
        outputs_of: dict[Operand, list[int]] = {}
        for n, output in enumerate(program.outputs):
            outputs_of.setdefault(output, []).append(n)
        instructions, to_sum, order = (
            list[tuple](),
            list[Operand](),
            np.empty(len(program.outputs), int),
        )

        def write_out(operand: Operand) -> None:
            if not self._summed:
                instructions.extend(("store", n, (operand,)) for n in outputs_of.pop(operand, ()))
            elif operand in outputs_of:
                order[outputs_of.pop(operand)] = len(to_sum)
                to_sum.append(operand)
                if not len(to_sum) % SUMS_AT_ONCE:
                    instructions.append(("sum", None, tuple(to_sum[-SUMS_AT_ONCE:])))

        for result, name, arguments in program.steps:
            instructions += [loads.pop(a) for a in arguments if a in loads]
            instructions.append((name, result, arguments))
            write_out(result)
        # The outputs that remain are inputs or constants, which no step computes.
        for operand in list(outputs_of):
            instructions += [loads.pop(operand)] if operand in loads else []
            write_out(operand)
        # A "sum" instruction takes exactly SUMS_AT_ONCE operands, so pad the last one with repeats.
        if rest := len(to_sum) % SUMS_AT_ONCE:
            instructions.append(
                ("sum", None, (*to_sum[-rest:], *to_sum[-1:] * (SUMS_AT_ONCE - rest)))
            )
        return instructions, order

    def __call__(self, arrays: Arrays) -> np.ndarray:
        if self._summed:
            out = np.zeros((len(self._order) + SUMS_AT_ONCE, len(arrays.ends)))
        else:
            out = np.empty((len(self._order), arrays.ends[-1]))
        constants = np.concatenate([arrays.shared, self._constants])
        inputs = map(_contiguous, arrays[1:])
        run(self._code, constants, self._register_count, self._tables, *inputs, out)
        return out[self._order] * self._factors if self._summed else out


@lru_cache(maxsize=16)
def _joined_tables(tables: tuple[FlatArray, ...]) -> np.ndarray:
    """Concatenate lookup tables. The result is cached, so that interpreter runs share a copy."""
    return np.concatenate([np.empty(0), *(table.entries for table in tables)])


def _contiguous(array: np.ndarray) -> np.ndarray:
    """Make the array C-contiguous, because any other kind would make Numba compile again."""
    return array if array.flags.carray else np.array(array, order="C")


class Passes:
    """Runs a program that may use operations that the interpreter lacks, such as `gammaln`.

    The interpreter first computes the arguments of those operations for all the rows. Each
    operation is then applied to whole arrays, and its results become inputs of the next pass of the
    interpreter.
    """

    def __init__(self, program: Program, kinds: str, summed: bool = False) -> None:
        self._earlier: list[tuple[_Pass, list[tuple[Callable[..., Any], int]]]] = []
        program = with_lookups_written_out(program)
        while True:
            # `calls` are the steps that the interpreter lacks and whose arguments it can compute
            # now. `unavailable` are the results that depend on any step that it lacks.
            unavailable, calls = set[Operand](), []
            for step in program.steps:
                must_wait = not unavailable.isdisjoint(step[2])
                if step[1] not in _CODES and not must_wait:
                    calls.append(step)
                if step[1] not in _CODES or must_wait:
                    unavailable.add(step[0])
            if not calls:
                break
            before = program.between(program.inputs, [a for call in calls for a in call[2]])
            functions = [(VECTORISED.get(n) or function_of(n), len(a)) for _, n, a in calls]
            self._earlier.append((_Pass(before, kinds, summed=False), functions))
            program = program.between([*program.inputs, *(c[0] for c in calls)], program.outputs)
            kinds += "p" * len(calls)
        self._last = _Pass(program, kinds, summed)

    def __call__(self, arrays: Arrays) -> np.ndarray:
        for before, functions in self._earlier:
            arguments = iter(before(arrays))
            with np.errstate(all="ignore"):  # a branch that `where` discards may be undefined
                results = [f(*(next(arguments) for _ in range(n))) for f, n in functions]
            arrays = arrays._replace(by_position=np.array([*arrays.by_position, *results], float))
        return self._last(arrays)
