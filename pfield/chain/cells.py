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

# Used in place of infinity for an interval's open end, since settings and stored tables must be
# finite.
OPEN_END = np.float64(1e300)


class Cells(NamedTuple):
    index: Tensor
    lower: Tensor
    upper: Tensor
    point: Tensor


class Partition(Stage):
    """The base class of `Quantizer`: a division of the values of R into cells.

    A subclass defines `cell_count`, `cell_of`, `cells` and `is_point`. The other methods are
    derived from those four.
    """

    role = "quantizer"
    # Each row's censoring interval. All readings from `at_least` to `at_most` count as one outcome,
    # as those below a detection limit do.
    at_least: Setting = None
    at_most: Setting = None

    @property
    def cell_count(self) -> int | None:
        """The number of cells, or None if it is unlimited."""
        raise NotImplementedError

    def cell_of(self, value: Tensor) -> Tensor:
        """The index of the cell that holds a value of R."""
        raise NotImplementedError

    def nearest(self, reading: Tensor) -> Tensor:
        """The index of the cell whose point is nearest to a reading."""
        return self.cell_of(reading)

    def cells(self, index: Tensor) -> Cells:
        raise NotImplementedError

    def smooth_settings(self) -> list[str]:
        return []

    def _nearest_cell(self, reading: Tensor) -> tuple[Cells, Tensor]:
        """The cell with the nearest point, and the reading minus that point (0 if they match)."""
        cell = self.cells(self.nearest(reading)[..., None])
        offset = reading[..., None] - cell.point
        return cell, pt.switch(self.is_point(offset), 0.0, offset)

    def edge_from(self, reading: Tensor) -> Tensor:
        """The lowest value of R for which the transmitted point is at least this reading."""
        cell, offset = self._nearest_cell(reading)
        return pt.switch(pt.gt(offset, 0), cell.upper, cell.lower)[..., 0]

    def edge_to(self, reading: Tensor) -> Tensor:
        """The value of R below which the transmitted point is at most this reading."""
        cell, offset = self._nearest_cell(reading)
        return pt.switch(pt.lt(offset, 0), cell.lower, cell.upper)[..., 0]

    def is_between(self, reading: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
        """Whether a quantized reading lies within two limits, allowing for rounding error."""
        return pt.gt(self.edge_to(reading), self.edge_from(lowest)) & pt.lt(
            self.edge_from(reading), self.edge_to(highest)
        )

    def with_intervals(self, at_least: Tensor, at_most: Tensor) -> Self:
        """A copy that merges the cells in each row's censoring interval into one.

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
        return self.kind == "none" and not self.has_intervals

    def own_cell(self, reading: Tensor) -> Cells:
        """Another name for `cell_of_reading`, which released programs may use."""
        return self.cell_of_reading(reading)

    def cell_of_reading(self, reading: Tensor) -> Cells:
        """The cell that produces this reading when the channel is ideal."""
        cell, value = self.cells(self.nearest(reading)[..., None]), reading[..., None]
        if not self.has_intervals:
            return cell
        low, high = (
            pt.shape_padright(e, 1 - self.core_ndim) for e in (self.at_least, self.at_most)
        )
        index, lower, upper = self._merged(cell.index, low, high)
        lower = pt.switch(pt.le(low, -OPEN_END), -np.inf, lower)
        upper = pt.switch(pt.ge(high, OPEN_END), np.inf, upper)
        is_merged = pt.le(low, value) & pt.le(value, high)
        pairs = zip((index, lower, upper, value), cell, strict=True)
        return Cells(*(pt.switch(is_merged, merged, single) for merged, single in pairs))

    def _merged(self, index: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Merge the cells whose points lie from `low` to `high`: an index, and the two edges."""
        first, last = (self.cells(self.nearest(end[..., 0])[..., None]) for end in (low, high))
        return (
            index,
            pt.switch(pt.lt(first.point, low), first.upper, first.lower),
            pt.switch(pt.gt(last.point, high), last.lower, last.upper),
        )

    def edges(self, cells: Cells) -> tuple[Tensor, Tensor]:
        """The lower and upper edges of cells. An edge common to all may be a plain number."""
        return cells.lower, cells.upper

    def all_cells(self) -> Cells:
        assert self.cell_count is not None
        return self.cells(pt.as_tensor(np.arange(self.cell_count, dtype=float)))

    def is_point(self, offset: Tensor) -> Tensor:
        """Whether a reading at this offset from the nearest point counts as equal to it."""
        raise NotImplementedError

    def transmit(self, value: Tensor) -> Tensor:
        return self.cells(self.cell_of(value)[..., None]).point[..., 0]

    def passes(self, index: np.ndarray) -> np.ndarray:
        """Whether each cell transmits R unchanged, as a clip quantizer's middle cell does."""
        return np.zeros(index.shape, bool)

    def rough_latent(self, cells: Cells, reading: np.ndarray) -> np.ndarray:
        """A typical value of R in each cell, computed from NumPy arrays.

        The cell's point is used only if it lies inside the cell, since it may be a code in other
        units.
        """
        _, lower, upper, point = cells
        thresholds = getattr(self, "thresholds", np.zeros(1))
        if thresholds.shape[-1] > 1:
            half = np.ptp(thresholds, axis=-1) / (thresholds.shape[-1] - 1) / 2
        else:
            half = np.where(thresholds[..., 0] != 0, np.abs(thresholds[..., 0]) / 2, 1.0)
        low = np.where(np.isinf(lower), upper - 2 * half, lower)
        high = np.where(np.isinf(upper), lower + 2 * half, upper)
        return np.where((lower <= point) & (point < upper), point, (low + high) / 2)
