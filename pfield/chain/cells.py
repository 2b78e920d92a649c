"""What all quantizers have in common: cells, and the look-up of the cell for a reading.

R is the field plus noise. A quantizer divides the values of R into intervals, called cells, and
transmits one value for each cell, called its point (the reconstruction level). The kinds of
quantizer are in `quantizer.py`.

Cell indices are stored as floats. Their last axis runs over cells, and any earlier axes run over
sensors.
"""

from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import FINITE, Setting, Stage, Tensor

# Used in place of infinity for the unbounded end of a censoring interval, since the quantizer's
# parameters and the stored tables must be finite.
OPEN_END = np.float64(1e300)


class Cells(NamedTuple):
    """Some cells of a quantizer, as arrays that broadcast against each other.

    Each cell has its `index` among the quantizer's cells. It holds the noisy values from `lower` up
    to `upper`, and the sensor transmits `point` for all of them.
    """

    index: Tensor
    lower: Tensor
    upper: Tensor
    point: Tensor


class Partition(Stage):
    """The base class of `Quantizer`: a division of the number line into intervals, called cells.

    A subclass defines `cell_count`, `cell_of`, `cells` and `is_point`. The other methods are
    derived from those four.
    """

    role = "quantizer"
    # Each row's censoring interval, if the table has readings such as "<0.005". All readings from
    # `at_least` to `at_most` then count as one outcome.
    at_least: Setting = None
    at_most: Setting = None

    @property
    def cell_count(self) -> int | None:
        """The number of cells, or None if it is unlimited."""
        raise NotImplementedError

    def cell_of(self, value: Tensor) -> Tensor:
        """The index of the quantizer's cell (interval) into which each unquantized value falls."""
        raise NotImplementedError

    def nearest(self, reading: Tensor) -> Tensor:
        """The index of the cell whose transmitted value is nearest to each reading."""
        return self.cell_of(reading)

    def cells(self, index: Tensor) -> Cells:
        """The edges and transmitted values of the cells whose indices lie along the last axis."""
        raise NotImplementedError

    def smooth_settings(self) -> list[str]:
        """The names of the quantizer's parameters that can be estimated. By default, none can."""
        return []

    def _nearest_cell(self, reading: Tensor) -> tuple[Cells, Tensor]:
        """The cell whose transmitted value is nearest to each reading, and their difference.

        The difference is the reading minus that value, and is set to 0 where it is only rounding
        error. Both results have a last axis of length 1.
        """
        cell = self.cells(self.nearest(reading)[..., None])
        offset = reading[..., None] - cell.point
        return cell, pt.switch(self.is_point(offset), 0.0, offset)

    def edge_from(self, reading: Tensor) -> Tensor:
        """The lowest input for which the quantizer's output is at least `reading`."""
        cell, offset = self._nearest_cell(reading)
        return pt.switch(pt.gt(offset, 0), cell.upper, cell.lower)[..., 0]

    def edge_to(self, reading: Tensor) -> Tensor:
        """The input below which the quantizer's output is at most `reading`."""
        cell, offset = self._nearest_cell(reading)
        return pt.switch(pt.lt(offset, 0), cell.lower, cell.upper)[..., 0]

    def is_between(self, reading: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
        """Whether a quantized reading lies within two limits, allowing for rounding error."""
        return pt.gt(self.edge_to(reading), self.edge_from(lowest)) & pt.lt(
            self.edge_from(reading), self.edge_to(highest)
        )

    def with_intervals(self, at_least: Tensor, at_most: Tensor) -> Self:
        """A copy of the quantizer in which each row's censoring interval is a single outcome.

        A row with `at_least` above `at_most` has no interval.
        """
        ends = {"at_least": at_least, "at_most": at_most}
        ends = {name: pt.shape_padright(end, self.core_ndim) for name, end in ends.items()}
        return self.with_settings(ranges=self.ranges | dict.fromkeys(ends, FINITE), **ends)

    @property
    def has_intervals(self) -> bool:
        return self.at_least is not None

    @property
    def is_absent(self) -> bool:
        """Whether there is no quantizer and no censoring, so that values are sent unchanged."""
        return self.kind == "none" and not self.has_intervals

    def own_cell(self, reading: Tensor) -> Cells:
        """The earlier name of `cell_of_reading`, kept so that existing programs still work."""
        return self.cell_of_reading(reading)

    def cell_of_reading(self, reading: Tensor) -> Cells:
        """The quantizer's cell that outputs each reading, assuming that there is no channel error.

        A reading within its row's censoring interval gets one wide cell, which is the union of all
        the cells in that interval. The result has a last axis of length 1.
        """
        cell, value = self.cells(self.nearest(reading)[..., None]), reading[..., None]
        if not self.has_intervals:
            return cell
        low = pt.shape_padright(self.at_least, 1 - self.core_ndim)
        high = pt.shape_padright(self.at_most, 1 - self.core_ndim)
        index, lower, upper = self._merged(cell.index, low, high)
        lower = pt.switch(pt.le(low, -OPEN_END), -np.inf, lower)
        upper = pt.switch(pt.ge(high, OPEN_END), np.inf, upper)
        is_censored = pt.le(low, value) & pt.le(value, high)
        pairs = zip((index, lower, upper, value), cell, strict=True)
        return Cells(*(pt.switch(is_censored, merged, single) for merged, single in pairs))

    def _merged(self, index: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Merge the cells that transmit values from `low` to `high` into one wide cell.

        It returns that cell's index, its lower edge and its upper edge.
        """
        first, last = (self.cells(self.nearest(end[..., 0])[..., None]) for end in (low, high))
        return (
            index,
            pt.switch(pt.lt(first.point, low), first.upper, first.lower),
            pt.switch(pt.gt(last.point, high), last.lower, last.upper),
        )

    def edges(self, cells: Cells) -> tuple[Tensor, Tensor]:
        """The cells' lower and upper edges, in the form to pass to `Noise.log_interval`.

        An edge that is the same for all cells may be a plain number.
        """
        return cells.lower, cells.upper

    def all_cells(self) -> Cells:
        """Every cell, in increasing order. The number of cells must be finite."""
        assert self.cell_count is not None
        return self.cells(pt.as_tensor(np.arange(self.cell_count, dtype=float)))

    def is_point(self, offset: Tensor) -> Tensor:
        """Whether a reading at this offset from a transmitted value counts as equal to it."""
        raise NotImplementedError

    def transmit(self, value: Tensor) -> Tensor:
        """Quantize each value: return what the sensor transmits for it."""
        return self.cells(self.cell_of(value)[..., None]).point[..., 0]

    def passes(self, index: np.ndarray) -> np.ndarray:
        """Whether each cell sends its input unchanged, as a clip quantizer's middle cell does."""
        return np.zeros(index.shape, bool)

    def rough_latent(self, cells: Cells, reading: np.ndarray) -> np.ndarray:
        """A typical value before quantization for each cell, computed from NumPy arrays.

        It is the value that the cell transmits, if that lies inside the cell. If not, that value
        may be a code in other units, and the cell's midpoint is used.
        """
        _, lower, upper, point = cells
        # An outer cell is unbounded, so it is given the mean width of the inner cells. With a
        # single threshold there are none, and the width is that threshold's magnitude, or 2 if it
        # is zero.
        thresholds = getattr(self, "thresholds", np.zeros(1))
        if thresholds.shape[-1] > 1:
            half_width = np.ptp(thresholds, axis=-1) / (thresholds.shape[-1] - 1) / 2
        else:
            half_width = np.where(thresholds[..., 0] != 0, np.abs(thresholds[..., 0]) / 2, 1.0)
        low = np.where(np.isinf(lower), upper - 2 * half_width, lower)
        high = np.where(np.isinf(upper), lower + 2 * half_width, upper)
        return np.where((lower <= point) & (point < upper), point, (low + high) / 2)
