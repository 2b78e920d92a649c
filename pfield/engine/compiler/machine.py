"""Assemble a program for the interpreter, and run it on the rows of a batch.

Each input has a kind, written as one letter: "s" is a single number shared by all rows, "c" is a
column of the data, "m" has a value for each member, and "p" has a value for each position, which is
one row of one member. Costly steps are hoisted out of the loop where possible. An operation that
the interpreter lacks is run on whole arrays, between two passes of the interpreter.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pfield.engine.compiler.interpolation import with_lookups_written_out
from pfield.engine.compiler.kernels import OPERATIONS, SUMS_AT_ONCE, TILE, run
from pfield.engine.compiler.program import Operand, Program, function_of
from pfield.engine.compiler.special import VECTORISED
from pfield.fields.spline import Table

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_CODES |= {"logical_and": _CODES["minimum"], "logical_or": _CODES["maximum"]}
_CHEAP = set(_CODES) - set(OPERATIONS[OPERATIONS.index("exp") :])
# A result that costs at least this many cheap steps is computed once, outside the loop.
_WORTH_HOISTING = 6
# Hoisted functions of a column of counts are tabulated only if it has at least this many rows.
_LEAST_FOR_TABLE = 2000
_LOADS = {"c": "column", "m": "member", "p": "position"}
_NOTHING, _FIRST = np.empty((0, 0)), np.zeros(1, np.int64)


class _Arrays(NamedTuple):
    shared: np.ndarray
    columns: np.ndarray
    by_member: np.ndarray
    by_position: np.ndarray
    rows: np.ndarray
    ends: np.ndarray

    @classmethod
    def of_positions(cls, shared: np.ndarray, by_position: np.ndarray) -> "_Arrays":
        return cls(shared, _NOTHING, _NOTHING, by_position, _FIRST, np.array(by_position.shape[1:]))


def _fused(program: Program) -> Program:
    """Merge each product that only one sum uses into that sum, as a multiply-add."""
    uses = Counter([*program.outputs, *(a for step in program.steps for a in step[2])])
    products = {s[0]: s for s in program.steps if s[1] in ("multiply", "times") and uses[s[0]] == 1}
    steps = []
    for result, name, arguments in program.steps:
        for a, b in (arguments, arguments[::-1]) if name == "add" else ():
            if a in products:
                name, arguments = f"{products[a][1]}_add", (*products[a][2], b)
                break
        steps.append((result, name, arguments))
    return Program((), tuple(steps), ()).between(program.inputs, program.outputs)


def _factored(program: Program) -> tuple[Program, np.ndarray]:
    """Take constant factors out of the outputs, so that they are applied once, to the sums."""
    scaled = {
        r: a for r, name, a in program.steps if name == "multiply" and isinstance(a[1], float)
    }
    pairs: Any = [scaled.get(output, (output, 1.0)) for output in program.outputs]  # type: ignore[arg-type]
    factors = np.reshape([factor for _, factor in pairs], (-1, 1))
    return program.between(program.inputs, [inner for inner, _ in pairs]), factors


class _Pass:
    """A program of the interpreter's own operations, with registers allocated by linear scan."""

    def __init__(self, program: Program, kinds: str, summed: bool) -> None:
        if summed:
            program, self._factors = _factored(program)
        program, self._summed = _fused(program), summed
        lines, self._order = self._schedule(program, kinds)
        shared = [name for name, kind in zip(program.inputs, kinds, strict=True) if kind == "s"]
        numbers = dict.fromkeys(a for _, _, read in lines for a in read if isinstance(a, float))
        self._constants = np.array(list(numbers), float)
        place: dict[Any, int] = {name: n * TILE for n, name in enumerate([*shared, *numbers])}
        self._register_count, free, code = len(place), list[int](), []
        tables = dict.fromkeys(a for _, _, read in lines for a in read if isinstance(a, Table))
        self._tables = _joined(tuple(tables))
        sizes = (len(table.entries) for table in tables)
        place |= dict(zip(tables, accumulate(sizes, initial=0), strict=False))
        last_use = {a: n for n, (_, _, read) in enumerate(lines) for a in read if a not in place}
        for n, (name, result, read) in enumerate(lines):
            if isinstance(result, str):
                self._register_count += not free
                place[result] = free.pop() if free else (self._register_count - 1) * TILE
            fields = [
                a if isinstance(a, int) else place[a] for a in (result, *read) if a is not None
            ]
            code.append([_CODES[name], *fields, 0, 0, 0][:5])
            # Free the arguments' registers only now, because a loop is vectorised only if its
            # result overlaps none of its arguments.
            free += [place[a] for a in dict.fromkeys(read) if last_use.get(a) == n and a in place]
        self._code = np.array(code, np.int64).reshape(-1, 5)

    def _schedule(self, program: Program, kinds: str) -> tuple[list[tuple], np.ndarray]:
        """Order the instructions, loading late and storing early.

        Also returns, for each output, the row of the result that holds its sum.
        """
        loads = {
            name: (_LOADS[kind], name, (kinds.count(kind, 0, n),))
            for n, (name, kind) in enumerate(zip(program.inputs, kinds, strict=True))
            if kind != "s"
        }
        wanted: dict[Operand, list[int]] = {}
        for n, output in enumerate(program.outputs):
            wanted.setdefault(output, []).append(n)
        lines, ready, order = list[tuple](), list[Operand](), np.empty(len(program.outputs), int)

        def deliver(operand: Operand) -> None:
            if not self._summed:
                lines.extend(("store", n, (operand,)) for n in wanted.pop(operand, ()))
            elif operand in wanted:
                order[wanted.pop(operand)] = len(ready)
                ready.append(operand)
                if not len(ready) % SUMS_AT_ONCE:
                    lines.append(("sum", None, tuple(ready[-SUMS_AT_ONCE:])))

        for result, name, arguments in program.steps:
            lines += [loads.pop(a) for a in arguments if a in loads]
            lines.append((name, result, arguments))
            deliver(result)
        for operand in list(wanted):
            lines += [loads.pop(operand)] if operand in loads else []
            deliver(operand)
        if rest := len(ready) % SUMS_AT_ONCE:
            lines.append(("sum", None, (*ready[-rest:], *ready[-1:] * (SUMS_AT_ONCE - rest))))
        return lines, order

    def __call__(self, arrays: _Arrays) -> np.ndarray:
        if self._summed:
            out = np.zeros((len(self._order) + SUMS_AT_ONCE, len(arrays.ends)))
        else:
            out = np.empty((len(self._order), arrays.ends[-1]))
        constants = np.concatenate([arrays.shared, self._constants])
        inputs = map(_plain, arrays[1:])
        run(self._code, constants, self._register_count, self._tables, *inputs, out)
        return out[self._order] * self._factors if self._summed else out


@lru_cache(maxsize=16)
def _joined(tables: tuple[Table, ...]) -> np.ndarray:
    """The tables concatenated. It is cached so that the passes of one model share one copy."""
    return np.concatenate([np.empty(0), *(table.entries for table in tables)])


def _plain(array: np.ndarray) -> np.ndarray:
    """Make the array C-contiguous, because any other kind would make Numba compile again."""
    return array if array.flags.carray else np.array(array, order="C")


class _Passes:
    """Runs any program. Each pass but the last computes arguments for whole-array functions."""

    def __init__(self, program: Program, kinds: str, summed: bool = False) -> None:
        self._earlier: list[tuple[_Pass, list[tuple[Callable[..., Any], int]]]] = []
        program = with_lookups_written_out(program)
        while True:
            late, calls = set[Operand](), []
            for step in program.steps:
                is_late = not late.isdisjoint(step[2])
                if step[1] not in _CODES and not is_late:
                    calls.append(step)
                if step[1] not in _CODES or is_late:
                    late.add(step[0])
            if not calls:
                break
            before = program.between(program.inputs, [a for call in calls for a in call[2]])
            functions = [(VECTORISED.get(n) or function_of(n), len(a)) for _, n, a in calls]
            self._earlier.append((_Pass(before, kinds, summed=False), functions))
            program = program.between([*program.inputs, *(c[0] for c in calls)], program.outputs)
            kinds += "p" * len(calls)
        self._last = _Pass(program, kinds, summed)

    def __call__(self, arrays: _Arrays) -> np.ndarray:
        for before, functions in self._earlier:
            arguments = iter(before(arrays))
            with np.errstate(all="ignore"):  # both branches of every `where` are computed
                results = [f(*(next(arguments) for _ in range(n))) for f, n in functions]
            arrays = arrays._replace(by_position=np.array([*arrays.by_position, *results], float))
        return self._last(arrays)


class _Hoisted(NamedTuple):
    """Steps that are computed before the main loop, so that it does not repeat them.

    Apart from shared numbers, they depend on inputs of only one kind, such as data columns. Among
    the inputs of that kind, `reads` indexes those that these steps need, and `kept` those that the
    loop still needs.
    """

    passes: _Passes | None
    reads: list[int]
    kept: list[int]

    def __call__(self, inputs: Any, shared: np.ndarray) -> np.ndarray:
        """The loop's inputs of this kind, one in each row: the kept ones, then the hoisted ones."""
        if self.passes is None and len(self.kept) == len(inputs):
            return np.asarray(inputs, float) if self.kept else _NOTHING
        added = () if self.passes is None else self._results(inputs, shared)
        rows = [*(inputs[n] for n in self.kept), *added]
        return np.array(rows, float) if rows else _NOTHING

    def _results(self, inputs: Any, shared: np.ndarray) -> np.ndarray:
        assert self.passes is not None
        needed = np.array([inputs[n] for n in self.reads], float)
        if (counts := _as_few_counts(needed)) is None:
            return self.passes(_Arrays.of_positions(shared, needed))
        every_count = np.arange(counts.max() + 1.0)[None]
        return self.passes(_Arrays.of_positions(shared, every_count)).take(counts, axis=1)


def _as_few_counts(columns: np.ndarray) -> np.ndarray | None:
    """The only column as integers, if it holds counts small enough to tabulate; else None."""
    if len(columns) != 1 or (size := columns.shape[1]) < _LEAST_FOR_TABLE:
        return None
    if not columns[0, 0].is_integer() or not 0 <= columns.min() <= columns.max() < size / 4:
        return None
    counts = columns[0].astype(np.intp)
    return counts if np.array_equal(counts, columns[0]) else None


def _worth_hoisting(program: Program, kinds: str, kind: str) -> list[str]:
    """The results that the loop reads and that depend only on shared inputs and this kind.

    A result that takes only a few cheap steps stays in the loop, where it costs no more than
    loading it would.
    """
    work = {name: 0 for name, k in zip(program.inputs, kinds, strict=True) if k in ("s", kind)}
    read_by_loop = set(program.outputs)
    for result, name, arguments in program.steps:
        named = [argument for argument in arguments if isinstance(argument, str)]
        if all(argument in work for argument in named):
            is_cheap = name in _CHEAP and kind != "s"
            work[result] = sum(work[a] for a in named) + (1 if is_cheap else _WORTH_HOISTING)
        else:
            read_by_loop.update(named)
    return [
        name for name, steps in work.items() if steps >= _WORTH_HOISTING and name in read_by_loop
    ]


def _hoisted(program: Program, kinds: str, kind: str) -> tuple[Program, str, _Hoisted]:
    """The rest of the program, the kinds of its inputs, and the steps that were taken out."""
    results, kind_of = (
        _worth_hoisting(program, kinds, kind),
        dict(zip(program.inputs, kinds, strict=True)),
    )
    of_kind = [name for name in program.inputs if kind_of[name] == kind]

    def used_in(part: Program) -> list[int]:
        used = {*part.outputs, *(a for step in part.steps for a in step[2])}
        return [n for n, name in enumerate(of_kind) if name in used or kind == "s"]

    rest = program.between([*program.inputs, *results], program.outputs)
    reads, kept = used_in(program.between(program.inputs, results)), used_in(rest)
    shared = [name for name in program.inputs if kind_of[name] == "s"]
    given = [] if kind == "s" else [of_kind[n] for n in reads]
    before = program.between([*shared, *given], results)
    passes = _Passes(before, "s" * len(shared) + "p" * len(given)) if results else None
    others = [name for name in program.inputs if kind_of[name] != kind]
    inputs = (*others, *(of_kind[n] for n in kept), *results)
    kinds = "".join(kind_of.get(name, kind) for name in inputs)
    return rest._replace(inputs=inputs), kinds, _Hoisted(passes, reads, kept)


@lru_cache(maxsize=512)
def _assembled(program: Program, kinds: str, summed: bool) -> tuple[dict[str, _Hoisted], _Passes]:
    """What is hoisted for each kind of input, and the loop that remains."""
    hoisted = {}
    for kind in "smc":
        program, kinds, hoisted[kind] = _hoisted(program, kinds, kind)
    return hoisted, _Passes(program, kinds, summed)


class BoundProgram(NamedTuple):
    """A program with the kind of each input, and the values of the shared ones and the columns."""

    program: Program
    kinds: str
    shared: Any
    columns: Any = ()


class Machine:
    """Runs a bound program. Its results are shaped (output, position), or summed by member."""

    def __init__(self, bound: BoundProgram, *, summed: bool = False) -> None:
        self._hoisted, self._passes = _assembled(bound.program, bound.kinds, summed)
        self._shared = shared = np.array(bound.shared, float)
        if (of_shared := self._hoisted["s"].passes) is not None:
            results = of_shared(_Arrays.of_positions(shared, np.empty((0, 1))))
            self._shared = np.append(shared, results)
        self._columns = self._hoisted["c"](bound.columns, self._shared)

    def __call__(
        self,
        rows: np.ndarray,
        by_position: np.ndarray = _NOTHING,
        by_member: np.ndarray = _NOTHING,
        ends: np.ndarray | None = None,
    ) -> np.ndarray:
        ends = np.array([len(rows)]) if ends is None else ends
        by_member = self._hoisted["m"](by_member, self._shared)
        return self._passes(
            _Arrays(self._shared, self._columns, by_member, by_position, rows, ends)
        )


def elementwise(program: Program, arrays: Sequence[Any]) -> np.ndarray:
    """The outputs along a new first axis, for arrays that broadcast against each other."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    kinds = "".join("p" if np.ndim(array) else "s" for array in arrays)
    inputs = np.empty((kinds.count("p"), *shape))
    for row, array in zip(inputs, filter(np.ndim, arrays), strict=True):
        row[...] = array
    machine = Machine(
        BoundProgram(program, kinds, [array for array in arrays if not np.ndim(array)])
    )
    size = math.prod(shape)
    found = machine(_FIRST, inputs.reshape(len(inputs), size), ends=np.array([size]))
    return found.reshape(len(program.outputs), *shape)
