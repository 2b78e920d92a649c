"""The interpreter that runs every program. It is compiled once, so a new formula compiles nothing.

The rows are processed in groups of `TILE`, called tiles. A *register* holds one value for each row
of a tile. An instruction, such as "add", is a short loop over its registers, which the processor
runs with vector (SIMD) instructions. A row's result does not depend on the other rows of its tile.
"""

import numpy as np

from pfield.engine.compiler import vector_math as vm
from pfield.engine.compiler.jit import jit

# The number of rows that are processed together. It is large enough to make the cost of choosing
# each instruction small, and small enough for the registers to stay in the L1 cache.
TILE = 128
# This many sums are accumulated in one loop, so that the processor can overlap them.
SUMS_AT_ONCE = 4

# The interpreter's instructions. The first three load an input, and the next two write out a
# result.
OPERATIONS = (
    *("column", "member", "position", "store", "sum"),
    *("add", "subtract", "multiply", "multiply_add", "times", "times_add", "divide", "where"),
    *("less", "less_equal", "equal", "minimum", "maximum", "abs", "floor", "sqrt", "take"),
    *("exp", "log", "log1p", "power", "scipy.special.erfcx"),
)
(_COLUMN, _MEMBER, _POSITION, _STORE, _SUM,
 _ADD, _SUBTRACT, _MULTIPLY, _MULTIPLY_ADD, _TIMES, _TIMES_ADD, _DIVIDE, _WHERE,
 _LESS, _LESS_EQUAL, _EQUAL, _MINIMUM, _MAXIMUM, _ABS, _FLOOR, _SQRT, _TAKE,
 _EXP, _LOG, _LOG1P, _POWER, _ERFCX) = range(len(OPERATIONS))  # fmt: skip


@jit
def run(
    code: np.ndarray,
    constants: np.ndarray,
    register_count: int,
    tables: np.ndarray,
    columns: np.ndarray,
    by_member: np.ndarray,
    by_position: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run the instructions in `code` on every row of a batch, and write the results to `out`.

    Each row of `code` is an operation's number, its destination and three arguments. Those are
    mostly offsets of registers. The first registers are filled with `constants`.

    A member of the batch is one parameter vector with its data rows. The rows of all the members
    are concatenated, and an index into that list is called a position. `ends` has the position just
    after each member's last. `rows` gives either the data row of every position, or only the first
    data row of each member, in which case the member's rows are consecutive.

    `out` is shaped (output, position) for "store" instructions, and (sum, member) for "sum" ones.
    """
    # All the registers, one after another.
    r = vm.aligned_zeros(register_count * TILE)
    for n in range(len(constants) * TILE):
        r[n] = constants[n // TILE]
    tile, last, total = np.uint64(TILE), 0, ends[-1]
    for start in range(0, total, TILE):
        offset, size, summed = np.uint64(start), np.uint64(min(TILE, total - start)), 0
        # Find the first and the last member of the batch that have rows in this tile.
        while ends[last] <= start:
            last += 1
        first = last
        while ends[last] < min(start + TILE, total):
            last += 1
        for line in range(len(code)):
            op, to = code[line, 0], np.uint64(code[line, 1])
            a, b, c = np.uint64(code[line, 2]), np.uint64(code[line, 3]), np.uint64(code[line, 4])
            if op == _TIMES:
                for k in range(tile):
                    r[to + k] = vm.times(r[a + k], r[b + k])
            elif op == _TIMES_ADD:
                for k in range(tile):
                    r[to + k] = vm.times(r[a + k], r[b + k]) + r[c + k]
            elif op == _MULTIPLY:
                for k in range(tile):
                    r[to + k] = r[a + k] * r[b + k]
            elif op == _MULTIPLY_ADD:
                for k in range(tile):
                    r[to + k] = r[a + k] * r[b + k] + r[c + k]
            elif op == _ADD:
                for k in range(tile):
                    r[to + k] = r[a + k] + r[b + k]
            elif op == _SUBTRACT:
                for k in range(tile):
                    r[to + k] = r[a + k] - r[b + k]
            elif op == _DIVIDE:
                for k in range(tile):
                    r[to + k] = r[a + k] / r[b + k]
            elif op == _WHERE:
                for k in range(tile):
                    r[to + k] = vm.select(r[a + k] != 0, r[b + k], r[c + k])
            elif op == _LESS:
                for k in range(tile):
                    r[to + k] = r[a + k] < r[b + k]
            elif op == _LESS_EQUAL:
                for k in range(tile):
                    r[to + k] = r[a + k] <= r[b + k]
            elif op == _EQUAL:
                for k in range(tile):
                    r[to + k] = r[a + k] == r[b + k]
            elif op == _MINIMUM:
                for k in range(tile):
                    r[to + k] = -vm.maximum(-r[a + k], -r[b + k])
            elif op == _MAXIMUM:
                for k in range(tile):
                    r[to + k] = vm.maximum(r[a + k], r[b + k])
            elif op == _ABS:
                for k in range(tile):
                    r[to + k] = abs(r[a + k])
            elif op == _FLOOR:
                for k in range(tile):
                    r[to + k] = np.floor(r[a + k])
            elif op == _SQRT:
                for k in range(tile):
                    r[to + k] = np.sqrt(r[a + k])
            elif op == _TAKE:
                # Read a lookup table that starts at offset a, at the index in register b plus the
                # constant c. The index is clipped, because it may be NaN, and because the entries
                # of a register past the last row hold stale values.
                highest = float(len(tables) - 1 - np.int64(a + c))
                for k in range(tile):
                    index = vm.select(r[b + k] > 0, min(r[b + k], highest), 0.0)
                    r[to + k] = tables[a + c + np.uint64(np.int32(index))]
            elif op == _EXP:
                for k in range(tile):
                    r[to + k] = vm.exp(r[a + k])
            elif op == _LOG:
                for k in range(tile):
                    r[to + k] = vm.log(r[a + k])
            elif op == _LOG1P:
                for k in range(tile):
                    r[to + k] = vm.log1p(r[a + k])
            elif op == _POWER:
                for k in range(tile):
                    r[to + k] = vm.power(r[a + k], r[b + k])
            elif op == _ERFCX:
                for k in range(tile):
                    r[to + k] = vm.erfcx(r[a + k])
            elif op == _COLUMN and len(rows) == len(ends):
                low = np.uint64(0)
                for member in range(first, last + 1):
                    high = np.uint64(min(ends[member] - start, TILE))
                    row = np.uint64(rows[member] + start - (ends[member - 1] if member else 0))
                    for k in range(low, high):
                        r[to + k] = columns[a, row + k]
                    low = high
            elif op == _COLUMN:
                for k in range(size):
                    r[to + k] = columns[a, np.uint64(rows[offset + k])]
            elif op == _POSITION:
                for k in range(size):
                    r[to + k] = by_position[a, offset + k]
            elif op == _STORE:
                for k in range(size):
                    out[to, offset + k] = r[a + k]
            elif op == _MEMBER:
                low = np.uint64(0)
                for member in range(first, last + 1):
                    high, value = np.uint64(min(ends[member] - start, TILE)), by_member[a, member]
                    for k in range(low, high):
                        r[to + k] = value
                    low = high
            else:
                # The "sum" instruction sums four registers over the rows of each batch member. It
                # adds the rows in order, so that a sum does not depend on where the tiles begin.
                low = np.uint64(0)
                for member in range(first, last + 1):
                    high = np.uint64(min(ends[member] - start, TILE))
                    w, x = out[summed, member], out[summed + 1, member]
                    y, z = out[summed + 2, member], out[summed + 3, member]
                    for k in range(low, high):
                        w, x, y, z = w + r[to + k], x + r[a + k], y + r[b + k], z + r[c + k]
                    out[summed, member], out[summed + 1, member] = w, x
                    out[summed + 2, member], out[summed + 3, member] = y, z
                    low = high
                summed += SUMS_AT_ONCE
