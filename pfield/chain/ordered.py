"""A table quantizer whose thresholds are estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.quantizer import Quantizer, Table
from pfield.chain.stage import FINITE, POSITIVE, Tensor

# The largest number of thresholds that can be estimated. Each is an input to every row's
# likelihood, so the size of a row's Hessian grows as the square of their number.
MAX_ESTIMATED = 30
# Two thresholds count as equal if their gap is below this fraction of the size of the noise.
_ZERO_GAP = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedTable(Quantizer):
    """A table quantizer parametrised by its first threshold and the gaps between thresholds.

    The gaps are positive, which keeps the thresholds in order. Finding a reading's cell does not
    need the thresholds' values. So the `lower` and `upper` of its `Cells` hold the thresholds'
    indices (0, 1, 2 ...), and `edges` turns those into values.
    """

    points: tuple[float, ...]
    kind = "table"

    @classmethod
    def of(cls, thresholds: list[Tensor], points: np.ndarray) -> "EstimatedTable":
        """Make it from one tensor for each threshold, and the value that each cell transmits."""
        gaps = {
            f"thresholds[{n + 1}] - thresholds[{n}]": upper - lower
            for n, (lower, upper) in enumerate(pairwise(thresholds))
        }
        ranges = {"thresholds[0]": FINITE} | dict.fromkeys(gaps, POSITIVE)
        settings = {"thresholds[0]": thresholds[0], **gaps}
        return cls(tuple(points.tolist())).with_settings(ranges=ranges, **settings)

    def smooth_settings(self) -> list[str]:
        return [name for name in self.ranges if name.startswith("thresholds")]

    def empty_levels(self, settings: Mapping[str, np.ndarray], spread: np.ndarray) -> dict:
        """Find the cells whose two thresholds have met, so that they have zero width.

        The result maps the value that each inner cell transmits to a mask of the rows in which that
        cell is empty. `spread` is the size of the noise in each row.
        """
        gaps = (settings[f"quantizer.{name}"] for name in self.smooth_settings()[1:])
        return {
            point: gap < _ZERO_GAP * spread
            for point, gap in zip(self.points[1:], gaps, strict=False)
        }

    def _thresholds(self) -> list[Tensor]:
        return list(accumulate(getattr(self, name) for name in self.smooth_settings()))

    @property
    def _index_table(self) -> Table:
        """A table quantizer with the same output values, but with the thresholds 0, 1, 2 ..."""
        indices = np.arange(self.cell_count - 1.0)
        return Table(indices).with_settings(
            thresholds=pt.constant(indices), points=pt.constant(np.array(self.points))
        )

    @property
    def cell_count(self) -> int:
        return len(self.points)

    def cell_of(self, value: Tensor) -> Tensor:
        return sum(pt.ge(value, threshold) * np.float64(1) for threshold in self._thresholds())

    def nearest(self, reading: Tensor) -> Tensor:
        return self._index_table.nearest(reading)

    def all_cells(self) -> Cells:
        return self._index_table.all_cells()

    def cells(self, index: Tensor) -> Cells:
        return self._index_table.cells(index)

    def is_point(self, offset: Tensor) -> Tensor:
        return self._index_table.is_point(offset)

    def edges(self, cells: Cells) -> tuple[Tensor, Tensor]:
        thresholds = self._thresholds()

        def threshold_at(index: Tensor) -> Tensor:
            edge = index  # an outer edge is infinite, matches no index, and is kept
            for number, threshold in enumerate(thresholds):
                edge = pt.switch(pt.eq(index, number), threshold, edge)
            return edge

        return threshold_at(cells.lower), threshold_at(cells.upper)

    def rough_latent(self, cells: Cells, reading: Any) -> np.ndarray:
        return cells.point
