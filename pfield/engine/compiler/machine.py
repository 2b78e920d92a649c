"""Run a program on the rows of a batch.

A *member* of the batch is one parameter vector with its rows, and a *position* is one row of one
member. The program runs once for each position. A string called `kinds` has a letter for each input
of the program, which says where the input's value comes from:

- "s": a single number that all positions share.
- "c": a column, with a value for each row of the data.
- "m": a value for each member, such as a parameter.
- "p": a value for each position.

Costly steps whose result is the same for many positions are *hoisted*: they are computed once,
before the main loop. `assembly` turns the hoisted steps and the loop into instructions.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pfield.engine.compiler.assembly import CHEAP, NO_INPUTS, ROW_ZERO, Arrays, Passes
from pfield.engine.compiler.program import Program

# A result that many rows share is computed before the main loop if it costs at least this many
# cheap steps, such as additions.
_WORTH_HOISTING = 6
# A function of a column of counts can be computed once for each count and then looked up. That is
# done only if the column has at least this many rows.
_LEAST_FOR_TABLE = 2000


class _Hoisted(NamedTuple):
    """Steps that are computed before the main loop, so that it does not repeat them for each row.

    Apart from numbers that all rows share, the steps depend on inputs of only one kind, such as
    data columns. `passes` runs the steps, and is None if there are no steps. Among the inputs of
    that kind, `reads` indexes those that the steps need, and `kept` those that the main loop needs.
    """

    passes: Passes | None
    reads: list[int]
    kept: list[int]

    def __call__(self, inputs: Any, shared: np.ndarray) -> np.ndarray:
        """Run the steps on `inputs`, and return the kept inputs stacked above the results."""
        if self.passes is None and len(self.kept) == len(inputs):
            return np.asarray(inputs, float) if self.kept else NO_INPUTS
        added = () if self.passes is None else self._results(inputs, shared)
        rows = [*(inputs[n] for n in self.kept), *added]
        return np.array(rows, float) if rows else NO_INPUTS

    def _results(self, inputs: Any, shared: np.ndarray) -> np.ndarray:
        """Run the steps. For a long column of small counts, run them once per possible count."""
        assert self.passes is not None
        needed = np.array([inputs[n] for n in self.reads], float)
        if (counts := _as_few_counts(needed)) is None:
            return self.passes(Arrays.of_positions(shared, needed))
        every_count = np.arange(counts.max() + 1.0)[None]
        return self.passes(Arrays.of_positions(shared, every_count)).take(counts, axis=1)


def _as_few_counts(columns: np.ndarray) -> np.ndarray | None:
    """If `columns` is a single long column of small counts, return it as integers; otherwise None.

    The largest count must be below a quarter of the number of rows, so that it saves time to
    tabulate a function at every possible count.
    """
    if len(columns) != 1 or (size := columns.shape[1]) < _LEAST_FOR_TABLE:
        return None
    if not columns[0, 0].is_integer() or not 0 <= columns.min() <= columns.max() < size / 4:
        return None
    counts = columns[0].astype(np.intp)
    return counts if np.array_equal(counts, columns[0]) else None


def _worth_hoisting(program: Program, kinds: str, kind: str) -> list[str]:
    """The names of the results to compute before the main loop.

    These are the results that the loop reads, and that depend only on shared inputs and on inputs
    of the given `kind`. A result that takes only a few cheap steps stays in the loop, where it
    costs no more than loading it would.
    """
    # The cost, in cheap steps, of each value that could be computed before the loop.
    cost = {name: 0 for name, k in zip(program.inputs, kinds, strict=True) if k in ("s", kind)}
    read_by_loop = set(program.outputs)
    for result, name, arguments in program.steps:
        named = [argument for argument in arguments if isinstance(argument, str)]
        if all(argument in cost for argument in named):
            is_cheap = name in CHEAP and kind != "s"
            cost[result] = sum(cost[a] for a in named) + (1 if is_cheap else _WORTH_HOISTING)
        else:
            read_by_loop.update(named)
    return [
        name for name, steps in cost.items() if steps >= _WORTH_HOISTING and name in read_by_loop
    ]


def _hoisted(program: Program, kinds: str, kind: str) -> tuple[Program, str, _Hoisted]:
    """Take out of a program the costly steps that need only shared inputs and those of one `kind`.

    Returns the remaining program, the kinds of its inputs, and the steps that were taken out.
    """
    results = _worth_hoisting(program, kinds, kind)
    kind_of = dict(zip(program.inputs, kinds, strict=True))
    of_kind = [name for name in program.inputs if kind_of[name] == kind]

    def used_in(part: Program) -> list[int]:
        used = {*part.outputs, *(a for step in part.steps for a in step[2])}
        return [n for n, name in enumerate(of_kind) if name in used or kind == "s"]

    rest = program.between([*program.inputs, *results], program.outputs)
    reads, kept = used_in(program.between(program.inputs, results)), used_in(rest)
    shared = [name for name in program.inputs if kind_of[name] == "s"]
    read_inputs = [] if kind == "s" else [of_kind[n] for n in reads]
    before = program.between([*shared, *read_inputs], results)
    passes = Passes(before, "s" * len(shared) + "p" * len(read_inputs)) if results else None
    others = [name for name in program.inputs if kind_of[name] != kind]
    inputs = (*others, *(of_kind[n] for n in kept), *results)
    kinds = "".join(kind_of.get(name, kind) for name in inputs)
    return rest._replace(inputs=inputs), kinds, _Hoisted(passes, reads, kept)


@lru_cache(maxsize=512)
def _assembled(program: Program, kinds: str, summed: bool) -> tuple[dict[str, _Hoisted], Passes]:
    """Split a program into the steps to run before the main loop, and the loop itself.

    The former are keyed by what they depend on: only numbers that all rows share ("s"), or also the
    parameter vector ("m") or data columns ("c").
    """
    hoisted = {}
    for kind in "smc":
        program, kinds, hoisted[kind] = _hoisted(program, kinds, kind)
    return hoisted, Passes(program, kinds, summed)


class BoundProgram(NamedTuple):
    """A program together with the data that it runs on.

    `kinds` has a letter for each input, as the top of this module explains. `shared` has the values
    of the inputs that are one number for all rows, and `columns` has those that are data columns.
    """

    program: Program
    kinds: str
    shared: Any
    columns: Any = ()


class Machine:
    """Runs a program on its data, for any batch of parameters.

    The results are shaped (output, position), where a position is one data row evaluated at one
    parameter vector. If `summed`, they are summed over each vector's rows, giving (output, batch).
    """

    def __init__(self, bound: BoundProgram, *, summed: bool = False) -> None:
        self._hoisted, self._passes = _assembled(bound.program, bound.kinds, summed)
        self._shared = shared = np.array(bound.shared, float)
        if (of_shared := self._hoisted["s"].passes) is not None:
            results = of_shared(Arrays.of_positions(shared, np.empty((0, 1))))
            self._shared = np.append(shared, results)
        self._columns = self._hoisted["c"](bound.columns, self._shared)

    def __call__(
        self,
        rows: np.ndarray,
        by_position: np.ndarray = NO_INPUTS,
        by_member: np.ndarray = NO_INPUTS,
        ends: np.ndarray | None = None,
    ) -> np.ndarray:
        """Run the program on a batch of parameter vectors.

        `by_member` has a column of inputs for each parameter vector, and `by_position` has one for
        each data row of each vector.

        Without `ends`, `rows` gives the data row for each column of `by_position`. With it, `rows`
        gives each vector's first data row, and `ends` is the cumulative sum of their row counts.
        """
        ends = np.array([len(rows)]) if ends is None else ends
        by_member = self._hoisted["m"](by_member, self._shared)
        return self._passes(Arrays(self._shared, self._columns, by_member, by_position, rows, ends))


def elementwise(program: Program, arrays: Sequence[Any]) -> np.ndarray:
    """Run a program on arrays that broadcast together. The result is shaped (output, ...)."""
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    kinds = "".join("p" if np.ndim(array) else "s" for array in arrays)
    inputs = np.empty((kinds.count("p"), *shape))
    for row, array in zip(inputs, filter(np.ndim, arrays), strict=True):
        row[...] = array
    machine = Machine(
        BoundProgram(program, kinds, [array for array in arrays if not np.ndim(array)])
    )
    size = math.prod(shape)
    outputs = machine(ROW_ZERO, inputs.reshape(len(inputs), size), ends=np.array([size]))
    return outputs.reshape(len(program.outputs), *shape)
