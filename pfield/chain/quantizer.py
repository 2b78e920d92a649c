"""The kinds of quantizer: uniform, table, round and clip.

R is the field plus noise. A quantizer divides the values of R into intervals, called cells, and
transmits one value for each cell, called its point. `cells.py` documents the methods that every
kind has.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import OPEN_END, Cells, Partition
from pfield.chain.stage import FINITE, POSITIVE, Range, Setting, Tensor, is_deferred
from pfield.errors import ModelError, check_count

MAX_LEVELS = 65_536
# A reading counts as equal to one of the quantizer's points (the values that it transmits) if they
# differ by at most this fraction of the smallest gap between points.
_POINT_TOLERANCE = 1e-3


class Quantizer(Partition):
    """How a sensor coarsens its reading.

    Thresholds divide the values into intervals, called cells, and the sensor sends one value for
    each cell. A cell includes its lower threshold.

    Make one with `Quantizer.uniform`, `Quantizer.table`, `Quantizer.round` or `Quantizer.clip`.
    Steps, thresholds, output values and limits may differ between sensors: give an array, or in a
    `Model` an expression of columns.

    Examples
    --------
    >>> pf.Quantizer.uniform(levels=4, step=1, first=0).thresholds.tolist()
    [0.5, 1.5, 2.5]
    """

    @staticmethod
    def uniform(levels: int, step: Setting, first: Setting) -> "Uniform":
        """Equally spaced output values (points), with the thresholds halfway between them.

        The two outer cells reach to infinity.

        Parameters
        ----------
        levels : int
            The number of points.
        step : float
            The distance between points. As an expression it may use ``levels``.
        first : float
            The lowest point. As an expression it may use ``levels`` and ``step``.

        Examples
        --------
        >>> pf.Quantizer.uniform(levels=4, step=2, first=1).points.tolist()
        [1.0, 3.0, 5.0, 7.0]
        """
        return Uniform(levels, step, first)

    @staticmethod
    def table(thresholds: Setting, points: Setting = None) -> "Table":
        """Any thresholds and output values (points). The two outer cells reach to infinity.

        Parameters
        ----------
        thresholds : array_like
            Increasing thresholds, or one row of them for each sensor.
        points : array_like, optional
            The increasing values that the cells transmit, one more than there are thresholds.
            By default 0, 1, 2 and so on.

        Examples
        --------
        >>> pf.Quantizer.table([1, 10]).points.tolist()
        [0.0, 1.0, 2.0]
        """
        return Table(thresholds, points)

    @staticmethod
    def round(step: Setting) -> "Round":
        """Round to the nearest multiple of a step, without limits.

        Parameters
        ----------
        step : float
            The resolution of the readings.

        Examples
        --------
        >>> pf.Quantizer.round(step=0.5)
        round(step=0.5)
        """
        return Round(step)

    @staticmethod
    def clip(lower: Setting = None, upper: Setting = None) -> "Clip":
        """Report values exactly between two detection limits, and censor them beyond.

        A reading at or past a limit means only that the value is somewhere beyond that limit.

        Parameters
        ----------
        lower, upper : float, optional
            The limits; give at least one.

        Examples
        --------
        >>> pf.Quantizer.clip(lower=0.005)
        clip(lower=0.005)
        """
        return Clip(lower, upper)


class _EquallySpaced(Quantizer):
    """A quantizer whose cell number i transmits `first + i * step`, with thresholds halfway."""

    step: Setting
    first: Setting

    def _index_limits(self) -> tuple[float, float]:
        """The indices of the lowest and the highest cell, which may be infinite."""
        return (-np.inf, np.inf) if self.cell_count is None else (0.0, self.cell_count - 1.0)

    def cell_of(self, value: Tensor) -> Tensor:
        lowest, highest = self._index_limits()
        index = pt.floor((value - self.first) / self.step + 0.5)
        return pt.minimum(pt.maximum(index, lowest), highest)

    def cells(self, index: Tensor) -> Cells:
        lowest, highest = self._index_limits()
        first, step = pt.shape_padright(self.first), pt.shape_padright(self.step)
        lower = pt.switch(pt.le(index, lowest), -np.inf, first + (index - 0.5) * step)
        upper = pt.switch(pt.ge(index, highest), np.inf, first + (index + 0.5) * step)
        return Cells(index, lower, upper, first + index * step)

    def is_point(self, offset: Tensor) -> Tensor:
        return pt.le(pt.abs(offset), _POINT_TOLERANCE * pt.shape_padright(self.step))


@dataclass(frozen=True, eq=False, repr=False)
class Uniform(_EquallySpaced):
    """A quantizer with `levels` equally spaced output values. See `Quantizer.uniform`."""

    levels: int
    step: Setting
    first: Setting
    kind = "uniform"
    ranges: ClassVar[dict[str, Range]] = {"step": POSITIVE, "first": FINITE}

    def __post_init__(self) -> None:
        check_count("quantizer.levels", self.levels, 2, MAX_LEVELS, ModelError)
        super().__post_init__()

    @property
    def cell_count(self) -> int:
        return self.levels

    @property
    def points(self) -> np.ndarray:
        return np.expand_dims(self.first, -1) + np.multiply.outer(self.step, np.arange(self.levels))

    @property
    def thresholds(self) -> np.ndarray:
        return self.points[..., :-1] + np.expand_dims(self.step, -1) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Round(_EquallySpaced):
    """A quantizer that rounds to a multiple of `step`, without limits. See `Quantizer.round`."""

    step: Setting
    kind = "round"
    first = 0.0
    ranges: ClassVar[dict[str, Range]] = {"step": POSITIVE}

    @property
    def cell_count(self) -> None:
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Table(Quantizer):
    """A quantizer with any increasing thresholds and output values. See `Quantizer.table`."""

    thresholds: Setting
    points: Setting = None
    kind = "table"
    ranges: ClassVar[dict[str, Range]] = {"thresholds": FINITE, "points": FINITE}
    core_ndim = 1

    def __post_init__(self) -> None:
        """Check that `points` has an output value for each cell, or default it to 0, 1, 2 ..."""
        super().__post_init__()
        threshold_count = _length("thresholds", self.thresholds)
        point_count = _length("points", self.points)
        if threshold_count is None and point_count is None:
            raise ModelError("quantizer.points is needed where thresholds has no fixed length.")
        cell_count = (threshold_count or 0) + 1
        if self.points is None:
            object.__setattr__(self, "points", np.arange(float(cell_count)))
        elif threshold_count is not None and point_count not in (None, cell_count):
            raise ModelError(
                f"quantizer.points has {point_count} entries, and {threshold_count} thresholds "
                f"make {cell_count} cells. Give one point for each cell."
            )
        object.__setattr__(self, "_cell_count", point_count or cell_count)
        check_count("the number of cells in quantizer", self.cell_count, 2, MAX_LEVELS, ModelError)

    def _numeric(self, name: str, setting: Setting) -> Setting:
        values = super()._numeric(name, setting)
        if (out_of_order := np.argwhere(np.diff(values) <= 0)).size:
            *row, entry = out_of_order[0]
            before, after = values[tuple(row)][entry : entry + 2]
            raise ModelError(
                f"quantizer.{name} must increase, but {after:g} follows {before:g}. "
                "Sort them and remove repeats."
            )
        return values

    @property
    def cell_count(self) -> int:
        return self.__dict__["_cell_count"]

    def cell_of(self, value: Tensor) -> Tensor:
        return _count_at_or_below(self.thresholds, value)

    def nearest(self, reading: Tensor) -> Tensor:
        return _count_at_or_below((self.points[..., :-1] + self.points[..., 1:]) / 2, reading)

    def all_cells(self) -> Cells:
        infinity = pt.full_like(self.thresholds[..., :1], np.inf)
        edges = pt.concatenate([-infinity, self.thresholds, infinity], axis=-1)
        index = pt.as_tensor(np.arange(self.cell_count, dtype=float))
        return Cells(index, edges[..., :-1], edges[..., 1:], self.points)

    def cells(self, index: Tensor) -> Cells:
        every_index, *edges_and_points = self.all_cells()
        is_wanted = pt.eq(index[..., None], every_index)

        def look_up(table: Tensor) -> Tensor:
            if table.ndim == 1:
                return table[index.astype("int64")]
            # Each sensor has its own table, so select its entry by a masked sum.
            return pt.switch(is_wanted, table[..., None, :], 0.0).sum(axis=-1)

        return Cells(index, *map(look_up, edges_and_points))

    def is_point(self, offset: Tensor) -> Tensor:
        gap = (self.points[..., 1:] - self.points[..., :-1]).min(axis=-1, keepdims=True)
        return pt.le(pt.abs(offset), _POINT_TOLERANCE * gap)


def _length(name: str, table: Setting) -> int | None:
    """The length of one sensor's list of thresholds or output values, or None if it is unknown."""
    if table is None:
        return None
    if isinstance(table, list | tuple):
        return len(table)
    if not getattr(table, "ndim", 0):
        raise ModelError(f"quantizer.{name} must be a list, such as [{table!r}].")
    return table.type.shape[-1] if is_deferred(table) else table.shape[-1]


def _count_at_or_below(table: Tensor, value: Tensor) -> Tensor:
    """For each value, the number of entries of the sorted `table` at or below it, as a float."""
    if table.ndim > 1:
        return pt.ge(value[..., None], table).sum(axis=-1) * np.float64(1)
    counts = pt.searchsorted(table, value.ravel(), side="right")
    return counts.reshape(value.shape, ndim=value.ndim) * np.float64(1)


@dataclass(frozen=True, eq=False, repr=False)
class Clip(Quantizer):
    """A quantizer that clips its input to the limits `lower` and `upper`. See `Quantizer.clip`.

    Cell 0 is below the limits and cell 2 is above them. Cell 1, the passing cell, lies between them
    and transmits its input unchanged.
    """

    lower: Setting = None
    upper: Setting = None
    kind = "clip"
    ranges: ClassVar[dict[str, Range]] = {"lower": FINITE, "upper": FINITE}
    PASSING_CELL: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if self.kind == "clip" and self.lower is None and self.upper is None:
            raise ModelError("a clip quantizer needs quantizer.lower, quantizer.upper or both.")
        super().__post_init__()

    def check(self) -> None:
        lower, upper = self._limits()
        if np.any(lower >= upper):
            raise ModelError("quantizer.lower must be below quantizer.upper.")

    def _limits(self) -> tuple[Tensor, Tensor]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def cell_count(self) -> int:
        return 1 + (self.lower is not None) + (self.upper is not None)

    def cell_of(self, value: Tensor) -> Tensor:
        lower, upper = self._limits()
        return np.float64(1) + pt.ge(value, upper) - pt.le(value, lower)

    def all_cells(self) -> Cells:
        first_index = self.PASSING_CELL if self.lower is None else 0.0
        return self.cells(pt.as_tensor(np.arange(self.cell_count) + first_index))

    def cells(self, index: Tensor) -> Cells:
        lower, upper = (pt.shape_padright(limit) for limit in self._limits())
        below, above = pt.lt(index, self.PASSING_CELL), pt.gt(index, self.PASSING_CELL)
        return Cells(
            index,
            pt.switch(below, -np.inf, pt.switch(above, upper, lower)),
            pt.switch(above, np.inf, pt.switch(below, lower, upper)),
            pt.switch(below, lower, pt.switch(above, upper, 0.0)),
        )

    def _merged(self, index: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # A censored reading needs the probability of an interval and not a density, so the merged
        # cell takes the index of an outer cell, 0 or 2.
        first, last = (self.cells(self.cell_of(end[..., 0])[..., None]) for end in (low, high))
        return (
            pt.switch(pt.le(low, -OPEN_END), 0.0, 2.0),
            pt.switch(pt.eq(first.index, self.PASSING_CELL), low, first.lower),
            pt.switch(pt.eq(last.index, self.PASSING_CELL), high, last.upper),
        )

    def edges(self, cells: Cells) -> tuple[Tensor, Tensor]:
        # Between the clipping limits (the "passing" cell), the likelihood is a density, and the
        # caller discards the interval probability that it computes there. So for that cell, return
        # any edges that keep the probability finite.
        if self.has_intervals:
            passes = pt.eq(cells.index, self.PASSING_CELL)
            return pt.switch(passes, 1.0, cells.lower), pt.switch(passes, np.inf, cells.upper)
        if self.upper is None:
            return np.float64(-np.inf), pt.switch(pt.isinf(cells.upper), cells.lower, cells.upper)
        if self.lower is None:
            return pt.switch(pt.isinf(cells.lower), cells.upper, cells.lower), np.float64(np.inf)
        return cells.lower, cells.upper

    def edge_from(self, reading: Tensor) -> Tensor:
        lower, upper = self._limits()
        return pt.switch(
            pt.le(reading, lower), -np.inf, pt.switch(pt.gt(reading, upper), np.inf, reading)
        )

    def edge_to(self, reading: Tensor) -> Tensor:
        lower, upper = self._limits()
        return pt.switch(
            pt.ge(reading, upper), np.inf, pt.switch(pt.lt(reading, lower), -np.inf, reading)
        )

    def is_between(self, reading: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
        sent = self.transmit(reading)
        return pt.ge(sent, lowest) & pt.le(sent, highest)

    def is_point(self, offset: Tensor) -> Tensor:
        """Accept any reading but NaN, since values between the limits are sent unchanged."""
        return pt.eq(offset, offset)

    def transmit(self, value: Tensor) -> Tensor:
        lower, upper = self._limits()
        return pt.minimum(pt.maximum(value, lower), upper)

    def passes(self, index: np.ndarray) -> np.ndarray:
        return index == self.PASSING_CELL

    def rough_latent(self, cells: Cells, reading: np.ndarray) -> np.ndarray:
        return np.where(self.passes(cells.index), reading, cells.point)


class Unquantized(Clip):
    """The absence of a quantizer, written as a clip quantizer with no limits."""

    kind = "none"
    ranges: ClassVar[dict[str, Range]] = {}


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Round):
    """The quantizer used for unquantized counts: each whole number from zero is its own cell."""

    step: Setting = field(default=1.0, init=False)
    kind = "none"
    ranges: ClassVar[dict[str, Range]] = {}

    def arguments(self) -> dict[str, Setting]:
        return {}

    def _index_limits(self) -> tuple[float, float]:
        return 0.0, np.inf
