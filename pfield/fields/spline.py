"""The cubic spline through values on a rectangular grid, and its derivatives.

It is a tensor product of not-a-knot splines, kept in Hermite form: the value and the slopes at each
grid point. The formula uses only NumPy's elementwise functions and `take`. So the same code can run
on arrays, or on symbols from which pfield's compiler records a program.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from pfield.fields.numpy_op import NumpyOp

# An axis counts as evenly spaced if no point is further from an even grid than this fraction of the
# spacing.
_EVEN_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class FlatArray:
    """A flat array of numbers, hashed by identity so that a compiled program can refer to it."""

    entries: np.ndarray


def take(table: FlatArray, index: Any, offset: Any) -> np.ndarray:
    """Look up `table` at `index + offset`, for every pair of an index and an offset.

    The result has the axes of `offset`, and then those of `index`.
    """
    whole = np.fmax(index, 0).astype(np.int64)  # NaN becomes 0
    return table.entries[np.add.outer(offset, whole)]


# The type of `take`. The compiler passes its own version, which records the look-up.
Take = Callable[[FlatArray, Any, Any], Any]


class _Axis:
    """One axis of the grid, measured from its first point in units of its mean spacing."""

    def __init__(self, points: np.ndarray) -> None:
        self.first, self.cell_count = float(points[0]), len(points) - 1
        self.spacing = float(points[-1] - points[0]) / self.cell_count
        self.knots = FlatArray((points - self.first) / self.spacing)
        self.last = float(self.knots.entries[-1])
        self.is_even = np.abs(self.knots.entries - np.arange(len(points))).max() < _EVEN_TOLERANCE

    def locate(self, coordinate: Any, take: Take) -> tuple[Any, Any, Any, Any]:
        """Find the interval between grid points (the cell) that holds a coordinate.

        It returns the cell's index, the fraction of the way across that cell, the cell's width in
        mean spacings, and whether the coordinate is inside the grid.
        """
        scaled = (coordinate - self.first) / self.spacing
        position = np.minimum(np.maximum(scaled, 0.0), self.last)
        is_inside = np.equal(position, scaled)
        if self.is_even:
            cell = np.minimum(np.floor(position), self.cell_count - 1.0)
            return cell, position - cell, 1.0, is_inside
        cell, remaining = 0.0 * position, self.cell_count
        while remaining > 1:  # a binary search without branches
            half = remaining // 2
            cell = cell + float(half) * (take(self.knots, cell, half) <= position)
            remaining -= half
        left, right = take(self.knots, cell, np.arange(2))
        return cell, (position - left) / (right - left), right - left, is_inside


class Spline:
    """A cubic spline on a grid. Coordinates outside the grid are clamped to its edges."""

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray) -> None:
        self._axes = [_Axis(points) for points in axes]
        self.ranges = [(float(points[0]), float(points[-1])) for points in axes]
        # Interleave values and slopes along each axis in turn, which doubles the length of every
        # axis.
        for number, axis in enumerate(self._axes):
            slopes = CubicSpline(axis.knots.entries, values, axis=number)(axis.knots.entries, 1)
            doubled = (*values.shape[:number], -1, *values.shape[number + 1 :])
            values = np.stack([values, slopes], axis=number + 1).reshape(doubled)
        self._table = FlatArray(values.ravel())
        self._strides = [int(np.prod(values.shape[n + 1 :])) for n in range(values.ndim)]
        # A grid cell needs four entries along each axis: the value and the slope at both ends.
        # These are their offsets in the flat table, from the cell's first entry.
        self._corner_offsets = np.tensordot(self._strides, np.indices([4] * values.ndim), 1)

    def __call__(self, coordinates: Sequence[Any], orders: Sequence[int], take: Take = take) -> Any:
        """Evaluate the spline or a derivative. `orders` is the derivative's order on each axis."""
        located = [axis.locate(at, take) for axis, at in zip(self._axes, coordinates, strict=True)]
        first_entry = sum(
            2.0 * stride * cell for stride, (cell, *_) in zip(self._strides, located, strict=True)
        )
        result = take(self._table, first_entry, self._corner_offsets)
        # Interpolate along one axis at a time, which reduces its four entries to one.
        for axis, order, location in zip(self._axes, orders, located, strict=True):
            _, fraction, width, is_inside = location
            left, left_slope, right, right_slope = result
            result = _cubic(left, left_slope * width, right, right_slope * width, fraction, order)
            if order:
                result = result * (is_inside / (width * axis.spacing) ** float(order))
        return result


class Polyline(Spline):
    """Linear interpolation between points on one axis, and zero outside them.

    Its second derivative is taken from the cubic spline through the points, because standard errors
    should reflect the smooth curve that the points approximate.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__([points], values)

    def __call__(self, coordinates: Sequence[Any], orders: Sequence[int], take: Take = take) -> Any:
        if orders[0] > 1:
            return super().__call__(coordinates, orders, take)
        cell, fraction, width, is_inside = self._axes[0].locate(coordinates[0], take)
        left, right = take(self._table, 2.0 * cell, np.array([0, 2]))
        if orders[0]:
            return is_inside * (right - left) / (width * self._axes[0].spacing)
        return is_inside * (left + fraction * (right - left))


def _cubic(left: Any, left_slope: Any, right: Any, right_slope: Any, t: Any, order: int) -> Any:
    """The derivative of this order at `t`, of the cubic with given values and slopes at 0 and 1."""
    rise = right - left
    cubic_term = left_slope + right_slope + -2.0 * rise
    square_term = rise - left_slope - cubic_term
    match order:
        case 0:
            return left + t * (left_slope + t * (square_term + t * cubic_term))
        case 1:
            return left_slope + 2.0 * t * (square_term + 1.5 * t * cubic_term)
        case 2:
            return 2.0 * (square_term + 3.0 * t * cubic_term)
    return (6.0 if order == 3 else 0.0) * cubic_term


class Interpolation(NumpyOp):
    """The PyTensor Op that evaluates a spline or one of its derivatives.

    `orders` is the order of the derivative along each axis, and `name` is used in messages.
    """

    __props__ = ("spline", "orders", "name")

    def __init__(self, spline: Spline, orders: tuple[int, ...], name: str) -> None:
        self.spline, self.orders, self.name = spline, orders, name

    def compute(self, *inputs: np.ndarray) -> np.ndarray:
        return np.array(self.spline(inputs, self.orders), float)

    def differentiated(self, input_index: int) -> "Interpolation":
        orders = tuple(order + (axis == input_index) for axis, order in enumerate(self.orders))
        return Interpolation(self.spline, orders, self.name)

    def __str__(self) -> str:
        return f"{self.name}{list(self.orders) if any(self.orders) else ''}"
