"""A table quantizer whose thresholds are estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.quantizer import Quantizer, Table
from pfield.chain.stage import FINITE, POSITIVE, Tensor

# The limit on estimated thresholds. Each is an input to every row's likelihood, so the size of a
# row's Hessian grows as the square of their number.
MAX_ESTIMATED = 30
# Two thresholds count as equal if their gap is below this fraction of the noise's spread.
_MET = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedTable(Quantizer):
    """A table quantizer parametrised by its first threshold and the gaps between thresholds.

    The gaps are positive, which keeps the thresholds in order. Looking up a cell does not need
    their values: `Cells` holds each threshold's index, and `edges` turns indices into values.
    """

    points: tuple[float, ...]
    kind = "table"

    @classmethod
    def of(cls, thresholds: list[Tensor], points: np.ndarray) -> "EstimatedTable":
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
        """For each inner point, a mask of the rows in which its cell has shrunk to zero width."""
        gaps = (settings[f"quantizer.{name}"] for name in self.smooth_settings()[1:])
        return {
            point: gap < _MET * spread for point, gap in zip(self.points[1:], gaps, strict=False)
        }

    def _thresholds(self) -> list[Tensor]:
        return list(accumulate(getattr(self, name) for name in self.smooth_settings()))

    @property
    def _ranked(self) -> Table:
        ranks = np.arange(self.cell_count - 1.0)
        return Table(ranks).with_settings(
            thresholds=pt.constant(ranks), points=pt.constant(np.array(self.points))
        )

    @property
    def cell_count(self) -> int:
        return len(self.points)

    def cell_of(self, value: Tensor) -> Tensor:
        return sum(pt.ge(value, threshold) * np.float64(1) for threshold in self._thresholds())

    def nearest(self, reading: Tensor) -> Tensor:
        return self._ranked.nearest(reading)

    def all_cells(self) -> Cells:
        return self._ranked.all_cells()

    def cells(self, index: Tensor) -> Cells:
        return self._ranked.cells(index)

    def is_point(self, offset: Tensor) -> Tensor:
        return self._ranked.is_point(offset)

    def edges(self, cells: Cells) -> tuple[Tensor, Tensor]:
        thresholds = list(enumerate(self._thresholds()))

        def value_at(rank: Tensor) -> Tensor:
            return reduce(
                lambda rest, one: pt.switch(pt.eq(rank, one[0]), one[1], rest), thresholds, rank
            )

        return value_at(cells.lower), value_at(cells.upper)

    def rough_latent(self, cells: Cells, reading: Any) -> np.ndarray:
        return cells.point
