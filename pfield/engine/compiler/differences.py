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

# The first step to try, as a fraction of the parameter's magnitude or of the distance between its
# bounds, whichever is less.
_FIRST_STEP = 1e-3
# A step is lengthened if it changes the result by less than this fraction of the result's range
# over the rows.
_LEAST_CHANGE = 1e-5
# With central differences, a step is shortened if the second difference exceeds this fraction of
# the first difference.
_MOST_BENDING = 1e-2
# With forward differences, a step is shortened if it changes the result by more than this fraction
# of the result's range. With central differences, the limit is ten times as large.
_MOST_CHANGE = 3e-2
# A change below this fraction of the result's range may be the function's own numerical noise.
_NOISE = 1e-6
# At most this many step sizes are tried for each parameter.
_MOST_ATTEMPTS = 5


class _Stencil(NamedTuple):
    """The finite differences with respect to one parameter.

    `move` is the step that was added to the parameter, with one for each parameter vector of the
    batch. `change` is the resulting change in the function, and `slope` and `curvature` estimate
    its first and second derivative. These three are shaped (output, row).
    """

    move: np.ndarray
    change: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True, eq=False)
class Differences:
    """The derivatives of `function` at each parameter vector of `theta` (batch, parameter).

    The function's result is shaped (output, row), and `spans` says which rows each vector has.
    Central differences cost two calls for each parameter, and are needed for second derivatives.
    Forward differences cost one call, and are good to about 0.1%.
    """

    function: Callable[[np.ndarray], np.ndarray]
    theta: np.ndarray
    spans: Spans
    bounds: tuple[np.ndarray, np.ndarray]
    is_central: bool = True

    @cached_property
    def _at_theta(self) -> np.ndarray:
        return self.function(self.theta)

    @cached_property
    def _range(self) -> np.ndarray:
        """The scale against which a change in the function is judged, shaped (output, batch).

        It is the range of an output over the rows of one parameter vector, or the output's
        magnitude if it is the same in all those rows.
        """
        highest, lowest = (self.spans.reduce(self._at_theta, side) for side in (np.fmax, np.fmin))
        return np.where(highest - lowest > 1e-9 * abs(highest), highest - lowest, abs(highest))

    @cached_property
    def _stencils(self) -> list[_Stencil]:
        return [self._adapted_stencil(index) for index in range(self.theta.shape[1])]

    def jacobian(self) -> np.ndarray:
        """The first derivatives, shaped (row, output, parameter)."""
        slopes = [stencil.slope for stencil in self._stencils]
        return np.reshape(slopes, (len(slopes), *self._at_theta.shape)).T

    def second_derivatives(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield (i, j, second derivative) for each pair i <= j for which it may be nonzero."""
        yield from ((i, i, stencil.curvature) for i, stencil in enumerate(self._stencils))
        for (i, first), (j, second) in combinations(enumerate(self._stencils), 2):
            # Skip two parameters that affect different rows, such as the gains of two sensors,
            # because their mixed derivative is zero.
            if ((first.change != 0) & (second.change != 0)).any():
                both = self._change({i: first.move, j: second.move})
                area = self._by_row(first.move * second.move)
                yield i, j, (both - first.change - second.change) / area

    def _by_row(self, by_member: np.ndarray) -> np.ndarray:
        """Expand one value for each parameter vector into one for each of that vector's rows."""
        return by_member.repeat(self.spans.count)

    def _change(self, moves: dict[int, np.ndarray]) -> np.ndarray:
        """The change in the function after adding `moves`, which are keyed by parameter index."""
        theta = self.theta.copy()
        for index, move in moves.items():
            theta[:, index] += move
        return self.function(theta) - self._at_theta

    def _relative_change(self, change: np.ndarray) -> np.ndarray:
        """For each parameter vector, the largest `change` in an output, relative to its range."""
        largest = self.spans.reduce(np.abs(change), np.maximum)
        return np.where(largest == 0, 0, largest / np.fmax(self._range, largest)).max(axis=0)

    def _stencil(self, index: int, step: np.ndarray) -> _Stencil:
        """The differences in parameter number `index`, with a `step` for each vector in `theta`.

        Central differences fit a parabola through the current point and one on each side. If a
        bound is in the way, both extra points lie on the other side. Forward differences use one
        extra point.
        """
        value, (lower, upper) = self.theta[:, index], (side[index] for side in self.bounds)
        is_central = (value - step > lower) & (value + step < upper)
        near = np.where(is_central | (value + 2 * step < upper), step, -step)
        far = np.where(is_central, -near, 2 * near)
        # Adding a step to the parameter rounds it, so divide by the step that was really taken.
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
        """The differences in one parameter, after adjusting any step that is too long or short."""
        size, width = np.abs(self.theta[:, index]), self.bounds[1][index] - self.bounds[0][index]
        step_at_zero = _FIRST_STEP * min(width, 1.0)
        step = np.where(size > 1e-200, _FIRST_STEP * np.minimum(size, width), step_at_zero)
        is_defined = np.isfinite(self.spans.reduce(self._at_theta).sum(axis=0))
        may_grow = is_defined.copy()
        for _ in range(_MOST_ATTEMPTS):
            stencil = self._stencil(index, step)
            change, shrinking = self._relative_change(stencil.change), self._shrink_factor(stencil)
            is_long = is_defined & (shrinking < 1)
            is_short = may_grow & ~is_long & (change < _LEAST_CHANGE)
            if not (is_long | is_short).any():
                break
            # Aim for a change of a thousandth of the range. If nothing changed at all, the right
            # scale is unknown, so try a much longer step, but only once.
            longer = step * np.minimum(_FIRST_STEP / change, 1e6)
            longer = np.where(change > 0, longer, np.maximum(30 * step, step_at_zero))
            step = np.where(is_short, np.minimum(longer, width / 5), step)
            step = np.where(is_long, step * shrinking, step)
            may_grow &= ~is_long & (change > 0)
        return stencil

    def _shrink_factor(self, stencil: _Stencil) -> np.ndarray:
        """For each parameter vector, the factor that shortens its step, or 1 to keep the step."""
        change, move = self._relative_change(stencil.change), self._by_row(stencil.move)
        if self.is_central:
            first, second = stencil.slope * move, stencil.curvature * move**2
            excess = self._relative_change(second) / self._relative_change(first) / _MOST_BENDING
            # A step that jumps over a peak can hide the curvature, so also limit the change itself.
            excess = np.maximum(excess, change / _MOST_CHANGE / 10)
        else:
            excess = change / _MOST_CHANGE
        # `excess` is the step divided by the longest acceptable step. Aim for a fifth of that
        # longest step, but keep the change in the function above its numerical noise.
        factor = np.maximum(1 / (5 * excess), np.sqrt(_NOISE / change))
        factor = np.where((excess > 1) & (change > 10 * _NOISE), factor, 1.0)
        # If the step led to where the function is undefined, try one a hundredth as long.
        is_undefined = ~np.isfinite(self.spans.reduce(stencil.slope).sum(axis=0))
        return np.where(is_undefined, 1e-2, factor)
