"""Wrap a program in loops over starts and sensors, and compile it once for all time."""

import hashlib
import logging
import math
import os
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import pytensor
from numba import njit
from numba.core.caching import FunctionCache

from pfield.engine.compiler import vector_math
from pfield.engine.compiler.program import Program
from pfield.engine.compiler.scalars import NotElementwiseError

_LOG = logging.getLogger("pfield")
_LOCK = Lock()
_HEADER = """\
import math
import numpy as np
from pfield.engine.compiler.vector_math import accumulate, digamma, erfcx, exp, gammaln
from pfield.engine.compiler.vector_math import log, log1p, logaddexp, select, trigamma


def kernel(theta, first, count, shared, columns, weights, out):
    position = np.uint64(0)
    for member in range(len(theta)):
        start, rows = np.uint64(first[member]), np.uint64(count[member])
"""

# Instructions times elements from which a compiled loop repays its few seconds of compiling.
_WORTH_COMPILING = 3_000_000

Kernel = Callable[..., None]


class _ForgivingCache(FunctionCache):
    """A cache file that is damaged or cannot be written costs a compilation, and no more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, keep the result on disk, and let other threads run meanwhile."""
    compiled: Any = njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # there is no place for the cache
        compiled._cache = _ForgivingCache(function)
    return compiled


def loop_kernel(
    program: Program, sizes: Sequence[int], *, summed: bool, is_chain: bool = False
) -> Kernel:
    """A function that runs a program for each member, on that member's rows.

    The program's inputs are, with the given `sizes`: the member's parameters, numbers shared by all
    rows, the row's columns, and weights with one entry for each row of each member. Its outputs go
    to `out[output, position]`, or are summed into `out[output, member]`.
    """
    names = iter(program.inputs)
    outer, inner = (
        [f"{next(names)} = {place.format(i)}" for place, size in places for i in range(size)]
        for places in (
            zip(["theta[member, {}]", "shared[{}]"], sizes[:2], strict=True),
            zip(["columns[{}, start + k]", "weights[{}, position + k]"], sizes[2:], strict=True),
        )
    )
    lines, outputs = program.source(is_chain=is_chain)
    after = ["position += rows"]
    for place, output in enumerate(outputs):
        if summed:
            outer.append(f"sum{place} = 0.0")
            lines.append(f"sum{place} = accumulate(sum{place}, {output})")
            after.append(f"out[{place}, member] = sum{place}")
        else:
            lines.append(f"out[{place}, position + k] = {output}")
    body = [*outer, "for k in range(rows):", *(f"    {line}" for line in inner + lines), *after]
    with _LOCK:
        return _load(_HEADER + "".join(f"        {line}\n" for line in body))


class ChainFunction:
    """A chain's program on arrays: compiled for large ones, where it has every operation.

    The choice depends on the size alone, so that a seed always gives the same digits.
    """

    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def _kernel(self) -> Kernel | None:
        sizes = [0, 0, 0, len(self.program.inputs)]
        try:
            return loop_kernel(self.program, sizes, summed=False, is_chain=True)
        except NotElementwiseError:
            return None

    def __call__(self, *arrays: Any) -> Sequence[np.ndarray]:
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        size = math.prod(shape)
        if size * len(self.program) < _WORTH_COMPILING or self._kernel is None:
            return self.program(*arrays)
        inputs, out = np.empty((len(arrays), *shape)), np.empty((len(self.program.outputs), size))
        for row, array in zip(inputs, arrays, strict=True):
            row[...] = array
        span, nothing = (np.zeros(1, np.int64), np.array([size])), np.empty((1, 0))
        self._kernel(nothing, *span, nothing[0], nothing, inputs.reshape(-1, size), out)
        return list(out.reshape(-1, *shape))


def _load(source: str) -> Kernel:
    # Numba's cache does not notice a change in the functions that a kernel calls.
    digest = hashlib.sha256(source.encode() + Path(vector_math.__file__).read_bytes())
    name = f"pfield_kernel_{digest.hexdigest()[:24]}"
    if name not in sys.modules:
        path = Path(pytensor.config.base_compiledir) / "pfield" / f"{name}.py"
        if not path.exists():
            _LOG.info("Compiling this model. That happens once, and takes a few seconds.")
            _store(path, source)
        module = types.ModuleType(name)
        # The file only anchors Numba's cache: what runs is the source made here.
        exec(compile(source, path, "exec"), module.__dict__)
        module.compiled = jit(module.kernel)  # type: ignore[attr-defined]
        sys.modules[name] = module
    return sys.modules[name].compiled


def _store(path: Path, source: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            file.write(source)
        os.replace(file.name, path)
    except OSError as error:
        _LOG.info("Compiled code cannot be kept in %s: %s.", path.parent, error.strerror)
