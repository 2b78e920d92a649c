"""`Lookup`: a table of values on a grid, as a smooth function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pfield.errors import ModelError, check_count
from pfield.fields.spline import Interpolation, Spline

MAX_AXES = 3
# The most values and grid points that a model's lookups may hold in all. This many still fit within
# the size limit of a model file.
MAX_NUMBERS = 300_000


@dataclass(frozen=True, eq=False, repr=False)
class Lookup:
    """Values on a grid, interpolated by a cubic spline.

    Give it a name in the ``lookups`` of a `Model`. The field, the derived expressions and the
    settings can then call it, with one argument for each axis. It can also be called directly,
    on numbers, arrays or tensors.

    The spline passes through every value and has two continuous derivatives. Outside the grid,
    the value at the nearest edge is used, and a fit warns if that makes a difference.

    Parameters
    ----------
    axes : list of array
        One to three increasing arrays, each with at least two points. They need not be evenly
        spaced.
    values : array
        Finite numbers, with one dimension for each axis: ``values[i, j]`` is the value at
        ``axes[0][i]`` and ``axes[1][j]``. A model's lookups may hold 300,000 numbers in all.

    Examples
    --------
    >>> curve = pf.Lookup([[0, 1, 2, 3]], [0, 1, 4, 9])
    >>> curve([1.5, 5]).round(6)
    array([2.25, 9.  ])
    >>> free = {"gain": pf.Free(0)}
    >>> tabled = pf.Model("curve(gain * x)", free, pf.Gaussian(0.1), lookups={"curve": curve})
    """

    axes: Sequence[Any]
    values: Any

    def __post_init__(self) -> None:
        is_listed = isinstance(self.axes, list | tuple) or np.ndim(self.axes) == 2
        if not is_listed or any(np.isscalar(axis) for axis in self.axes):
            raise ModelError(
                f"axes must be a list of arrays, even if there is one, not {self.axes!r:.60}."
            )
        check_count("the number of axes", len(self.axes), 1, MAX_AXES, ModelError)
        axes = tuple(_checked_axis(axis, f"axes[{n}]") for n, axis in enumerate(self.axes))
        values, shape = _finite_array(self.values, "values"), tuple(map(len, axes))
        if values.shape != shape:
            raise ModelError(f"values has the shape {values.shape}, but the axes need {shape}.")
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "values", values)
        check_size([self])

    @cached_property
    def _spline(self) -> Spline:
        return Spline(self.axes, self.values)

    def __call__(self, *coordinates: Any) -> Any:
        """Interpolate at coordinates that broadcast against each other, one for each axis."""
        return interpolate(self, "lookup", *coordinates)

    def __getstate__(self) -> dict[str, Any]:
        return {"axes": self.axes, "values": self.values}

    def __repr__(self) -> str:
        axes = (f"{len(axis)} points from {axis[0]:g} to {axis[-1]:g}" for axis in self.axes)
        return f"Lookup({', by '.join(axes)})"


def interpolate(lookup: Lookup, name: str, *coordinates: Any) -> Any:
    """Evaluate a lookup. The result is a tensor if any coordinate is one, and else numbers."""
    if len(coordinates) != len(lookup.axes):
        raise ModelError(
            f"{name} needs one argument for each of its axes: "
            f"{len(lookup.axes)}, not {len(coordinates)}."
        )
    operation = Interpolation(lookup._spline, (0,) * len(coordinates), name)
    given: Any = [c if isinstance(c, Variable) else np.asarray(c, float) for c in coordinates]
    if any(isinstance(coordinate, Variable) for coordinate in given):
        return operation(*pt.broadcast_arrays(*map(pt.as_tensor, given)))
    return operation.compute(*np.broadcast_arrays(*given))[()]


def check_size(lookups: Sequence[Lookup]) -> None:
    """Raise an error if the lookups together hold more than `MAX_NUMBERS` numbers."""
    count = sum(array.size for lookup in lookups for array in (*lookup.axes, lookup.values))
    if count > MAX_NUMBERS:
        raise _too_large(count)


def _too_large(count: int) -> ModelError:
    return ModelError(
        f"a model's lookups may hold {MAX_NUMBERS:,} values and grid points in all, and there are "
        f"{count:,}. Use a coarser grid: a cubic spline needs few points."
    )


def _finite_array(given: Any, what: str) -> np.ndarray:
    """A user's array as a read-only copy in floats, after checking that every entry is finite.

    `what` names the array in error messages.
    """
    try:
        array = np.asarray(given)
    except ValueError:
        raise ModelError(f"the rows of {what} must all have the same length.") from None
    if array.size > MAX_NUMBERS:
        raise _too_large(array.size)
    if array.dtype.kind not in "fiu":
        raise ModelError(f"{what} must be an array of real numbers, not {given!r:.60}.")
    array = np.where(np.ma.getmask(given), np.nan, array).astype(float)
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ModelError(f"{what} must be finite, but is {array[*index]} at index {index}.")
    array.flags.writeable = False
    return array


def _checked_axis(given: Any, what: str) -> np.ndarray:
    """The grid points of one axis as floats, after checking that they increase."""
    axis = _finite_array(given, what)
    if axis.ndim != 1 or len(axis) < 2:
        raise ModelError(f"{what} must be a flat array of two or more points, not {given!r:.60}.")
    if (wrong := np.flatnonzero(np.diff(axis - axis[0]) <= 0)).size:
        before, after = axis[wrong[0] : wrong[0] + 2]
        raise ModelError(f"{what} must increase, but {before:g} is followed by {after:g}.")
    return axis


def lookup_as_table(lookup: Lookup) -> dict[str, list]:
    """A lookup as it is written in a model file, with flat values and the last axis fastest."""
    axes = [axis.tolist() for axis in lookup.axes]
    return {"axes": axes, "values": lookup.values.ravel().tolist()}


def lookups_from_tables(tables: Any) -> dict[str, Lookup]:
    """Read the ``[lookups]`` of a model file. Values may be nested lists or one flat list."""
    if not isinstance(tables, Mapping):
        raise ModelError("each lookup is a table with a name, as in [lookups.pattern].")
    lookups = {}
    for name, table in tables.items():
        if not isinstance(table, Mapping) or set(table) != {"axes", "values"}:
            raise ModelError(f"lookups.{name} must be a table with just the keys axes and values.")
        try:
            axes, values = table["axes"], _finite_array(table["values"], "values")
            if isinstance(axes, list) and all(isinstance(axis, list) for axis in axes):
                shape = tuple(map(len, axes))
                is_flat = values.shape == (np.prod(shape),) and len(shape) <= MAX_AXES
                values = values.reshape(shape) if is_flat else values
            lookups[name] = Lookup(axes, values)
        except ModelError as error:
            raise ModelError(f"lookups.{name}: {error}") from None
    return lookups
