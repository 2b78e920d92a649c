"""Derivatives by finite differences, for functions that have no analytic ones.

The function may be slow, and as noisy as an ODE solver. Each step therefore starts at a thousandth
of the parameter, and is changed only if the result shows that it was far too long or too short. No
step leaves the parameter's bounds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pfield.engine.batch import Spans, far_from_optimum

# The first step, as a share of the parameter or of the width of its bounds, whichever is less.
_FIRST_STEP = 1e-3
# A step is lengthened if it changes the result by less than this share of the result's range.
_LEAST_CHANGE = 1e-5
# It is shortened if the second difference exceeds this share of the first ...
_MOST_BENDING = 1e-2
# ... or, where there is no second difference, if the change exceeds this share of the range.
_MOST_CHANGE = 3e-2
# A smaller change than this may be the function's own noise.
_NOISE = 1e-6
_MOST_ATTEMPTS = 5


class _Stencil(NamedTuple):
    """The differences for one parameter. `move` is each member's step to the nearest point."""

    move: np.ndarray
    change: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Differences:
    """The derivatives of `function` at `theta`, which is shaped (member, parameter).

    The function's result is shaped (output, row), and `spans` says which rows each member has.
    Central differences cost two calls for each parameter, and are needed for second derivatives.
    Forward differences cost one call, and are good to about 0.1%.
    """

    function: Callable[[np.ndarray], np.ndarray]
    theta: np.ndarray
    spans: Spans
    bounds: tuple[np.ndarray, np.ndarray]
    is_central: bool = True

    @cached_property
    def _here(self) -> np.ndarray:
        return self.function(self.theta)

    @cached_property
    def _range(self) -> np.ndarray:
        """The range of each output over each member's rows; or its size, if it is constant."""
        highest, lowest = (self.spans.reduce(self._here, side) for side in (np.fmax, np.fmin))
        return np.where(highest - lowest > 1e-9 * abs(highest), highest - lowest, abs(highest))

    @cached_property
    def _stencils(self) -> list[_Stencil]:
        return [self._adapted_stencil(index) for index in range(self.theta.shape[1])]

    def jacobian(self) -> np.ndarray:
        """The first derivatives, shaped (row, output, parameter)."""
        slopes = [stencil.slope for stencil in self._stencils]
        return np.reshape(slopes, (len(slopes), *self._here.shape)).T

    def second_derivatives(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield (i, j, second derivative) for each pair i <= j for which it may be nonzero."""
        yield from ((i, i, stencil.curvature) for i, stencil in enumerate(self._stencils))
        for (i, first), (j, second) in combinations(enumerate(self._stencils), 2):
            # If two parameters affect different rows, as two labels do, their cross term is zero.
            if ((first.change != 0) & (second.change != 0)).any():
                both = self._change({i: first.move, j: second.move})
                area = self._by_row(first.move * second.move)
                yield i, j, (both - first.change - second.change) / area

    def _by_row(self, by_member: np.ndarray) -> np.ndarray:
        return by_member.repeat(self.spans.count)

    def _change(self, moves: dict[int, np.ndarray]) -> np.ndarray:
        theta = self.theta.copy()
        for index, move in moves.items():
            theta[:, index] += move
        return self.function(theta) - self._here

    def _relative(self, change: np.ndarray) -> np.ndarray:
        """Each member's largest change in any output, as a fraction of that output's range."""
        largest = self.spans.reduce(np.abs(change), np.maximum)
        return np.where(largest == 0, 0, largest / np.fmax(self._range, largest)).max(axis=0)

    def _stencil(self, index: int, step: np.ndarray) -> _Stencil:
        """Fit a parabola through three points, which lie to one side if a bound is in the way."""
        value, (lower, upper) = self.theta[:, index], (side[index] for side in self.bounds)
        is_central = (value - step > lower) & (value + step < upper)
        near = np.where(is_central | (value + 2 * step < upper), step, -step)
        far = np.where(is_central, -near, 2 * near)
        # Use the steps as they are after rounding.
        near, far = (value + near) - value, (value + far) - value
        change = self._change({index: near})
        slope = change / self._by_row(near)
        if not self.is_central:
            return _Stencil(near, change, slope, np.zeros_like(slope))
        far_slope = self._change({index: far}) / self._by_row(far)
        half_curvature = (slope - far_slope) / self._by_row(near - far)
        slope = slope - half_curvature * self._by_row(near)
        return _Stencil(near, change, slope, 2 * half_curvature)

    @far_from_optimum()
    def _adapted_stencil(self, index: int) -> _Stencil:
        size, width = np.abs(self.theta[:, index]), self.bounds[1][index] - self.bounds[0][index]
        step_at_zero = _FIRST_STEP * min(width, 1.0)
        step = np.where(size > 1e-200, _FIRST_STEP * np.minimum(size, width), step_at_zero)
        is_defined = np.isfinite(self.spans.reduce(self._here).sum(axis=0))
        may_grow = is_defined.copy()
        for _ in range(_MOST_ATTEMPTS):
            stencil = self._stencil(index, step)
            change, shrinking = self._relative(stencil.change), self._shrinking(stencil)
            is_long = is_defined & (shrinking < 1)
            is_short = may_grow & ~is_long & (change < _LEAST_CHANGE)
            if not (is_long | is_short).any():
                break
            # If nothing changed, the right scale is unknown, so try a longer step just once.
            longer = step * np.minimum(_FIRST_STEP / change, 1e6)
            longer = np.where(change > 0, longer, np.maximum(30 * step, step_at_zero))
            step = np.where(is_short, np.minimum(longer, width / 5), step)
            step = np.where(is_long, step * shrinking, step)
            may_grow &= ~is_long & (change > 0)
        return stencil

    def _shrinking(self, stencil: _Stencil) -> np.ndarray:
        """The factor by which each member's step should shrink; 1 if it is short enough."""
        change, move = self._relative(stencil.change), self._by_row(stencil.move)
        if self.is_central:
            first, second = stencil.slope * move, stencil.curvature * move**2
            excess = self._relative(second) / self._relative(first) / _MOST_BENDING
            # A step that jumps over a peak can hide the curvature, so also limit the change itself.
            excess = np.maximum(excess, change / _MOST_CHANGE / 10)
        else:
            excess = change / _MOST_CHANGE
        factor = np.maximum(1 / (5 * excess), np.sqrt(_NOISE / change))
        factor = np.where((excess > 1) & (change > 10 * _NOISE), factor, 1.0)
        is_undefined = ~np.isfinite(self.spans.reduce(stencil.slope).sum(axis=0))
        return np.where(is_undefined, 1e-2, factor)
