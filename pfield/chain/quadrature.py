"""Nodes and weights for summing or integrating over every reading that a sensor can give.

Discrete readings are enumerated. A normal channel error is integrated by the trapezoid rule, which
converges geometrically for it. Any other continuous reading is integrated by Gauss-Legendre rules
on a series of intervals ("panels").

R is the field plus noise. A quantizer's "cells" are intervals of R, and each transmits one value,
its "point". Functions that take a `Chain` and a field build graphs for `NumericChain.run`.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.special

from pfield.chain.likelihood import Chain
from pfield.chain.noise import Noise
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.numeric import NumericChain, RowSettings
from pfield.chain.quantizer import Clip, Counts
from pfield.chain.stage import Tensor
from pfield.errors import ModelError

# Integrals stop at this many standard deviations. The normal probability beyond is below 1e-17.
_MAX_Z = 8.8
# The trapezoid rule's node spacing, in standard deviations. It gives an accuracy of about 1e-9.
_TRAPEZOID_STEP = 0.2
# The boundaries of the Gauss-Legendre intervals for a normal error, in standard deviations.
_NORMAL_PANELS = np.linspace(-_MAX_Z, _MAX_Z, 13)
# The boundaries of the Gauss-Legendre intervals for any other error, in units of its scale. One is
# at zero, where the density may have a kink, and the intervals widen outward to cover heavy tails.
_PANELS = np.r_[-np.geomspace(2**30, 1, 31), 0, np.geomspace(1, 2**30, 31)]
_LEGENDRE = np.polynomial.legendre.leggauss(10)
# Summing over this many cells is quicker than finding the noise's quantiles by bisection.
_FEW_CELLS = 64


class Quadrature(NamedTuple):
    """Quadrature nodes: for each, the table row that it belongs to, a reading and a weight.

    A node's probability is its weight times the likelihood of its reading. If `has_density` is
    true, the weight already includes the likelihood.
    """

    row: np.ndarray
    reading: np.ndarray
    weight: np.ndarray
    has_density: bool = False


def quadrature(chain: NumericChain) -> Quadrature:
    """Nodes and weights for taking expectations over the reading of each row of `chain`."""
    quantizer, channel = chain.stages.quantizer, chain.stages.channel
    if not chain.stages.noise.has_cdf:
        nodes, sums_to_one = over_density(chain)
        if not sums_to_one.all():
            raise ModelError(
                f"the density of the {chain.stages.noise.kind} noise does not integrate to 1 on "
                "pfield's grid. Check it, or give a pm.CustomDist with logcdf=."
            )
        return nodes
    if isinstance(quantizer, Clip):
        return _censored(chain) if channel.is_ideal else censored_through_channel(chain)
    if channel.delivers_points and not channel.is_ideal:
        [reading] = chain.run(_channel_outputs)
        return _flattened(reading, np.ones(reading.shape))

    # List the values (points) that each row's quantizer can plausibly transmit. `below` and `above`
    # are half the distances from each point to its two neighbours.
    spread, reach = (0.0, 0.0) if channel.is_ideal else chain.run(_channel_error)
    first, last = chain.run(_reachable_cells)
    if quantizer.cell_count is None:
        step = np.broadcast_to(chain.settings.get("quantizer.step", 1.0), len(first))
        points = _unlimited_points(chain, first, last, step, np.ceil(reach / step))
        below = above = step[points.row] / 2
    else:
        row, index = _concatenated_ranges(first, last + 1)
        points = Quadrature(row, chain.take(row).run(_point, index)[0], np.ones(len(row)))
        half_gap = np.where(np.diff(row) == 0, np.diff(points.reading) / 2, np.inf)
        below, above = np.r_[np.inf, half_gap], np.r_[half_gap, np.inf]
    if channel.is_ideal:
        return _one_point_per_interval(chain, points) if quantizer.has_intervals else points

    # The channel adds an error to each transmitted value. Integrate over the errors, from `low` to
    # `high`, that leave the reading nearer to that value than to any other transmitted value.
    spread, reach = np.take(spread, points.row), np.take(reach, points.row)
    low, high = -np.minimum(below, reach), np.minimum(above, reach)
    if not channel.is_normal:
        breaks = np.clip(spread[:, None] * _PANELS, low[:, None], high[:, None])
        point, error, weight, _ = _flattened(*_panel_rule(breaks))
    else:
        spacing = _TRAPEZOID_STEP * spread
        if quantizer.cell_count is None:
            # Shrink the spacing to divide the quantizer's step into an odd number of parts.
            parts = 2 * np.ceil((2 * above / spacing - 1) / 2) + 1
            spacing, from_origin = 2 * above / parts, np.zeros(len(spacing))
        else:
            # Use one evenly spaced grid for each row, measured from the lowest transmitted value
            # that was listed for that row.
            from_origin = points.reading - points.reading[np.searchsorted(points.row, points.row)]
        ends = (np.ceil(np.round((from_origin + end) / spacing, 6)) for end in (low, high))
        point, node = _concatenated_ranges(*ends)
        error, weight = node * spacing[point] - from_origin[point], spacing[point]
    return Quadrature(
        points.row[point], points.reading[point] + error, points.weight[point] * weight
    )


def _censoring_intervals(chain: NumericChain) -> list[np.ndarray]:
    """The lower and the upper end of each row's censoring interval."""
    return [chain.settings[f"quantizer.{end}"].ravel() for end in ("at_least", "at_most")]


def _one_point_per_interval(chain: NumericChain, points: Quadrature) -> Quadrature:
    """Keep one of the nodes in each row's censoring interval, since they are all one outcome."""
    low, high = (end[points.row] for end in _censoring_intervals(chain))
    inside = (low <= points.reading) & (points.reading <= high)
    previous_is_inside = np.r_[False, inside[:-1] & (np.diff(points.row) == 0)]
    kept = ~(inside & previous_is_inside)
    return Quadrature(
        points.row[kept], points.reading[kept], np.where(inside, 1, points.weight)[kept]
    )


def _concatenated_ranges(first: np.ndarray, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Concatenate the ranges of whole numbers from `first[i]` up to, but without, `beyond[i]`.

    It returns two flat arrays: the index i of the range that each number came from, and the number.
    """
    count = (beyond - first).astype(np.int64)
    range_index = np.repeat(np.arange(len(count)), count)
    return range_index, np.arange(len(range_index)) + (beyond - np.cumsum(count))[range_index]


def _channel_error(chain: Chain, field: Tensor) -> list[Tensor]:
    """The scale of each row's channel error, and the largest error worth integrating over."""
    return [chain.channel.spread() + 0 * field, chain.channel.reach(np.float64(_MAX_Z**2 / 2))]


def _channel_outputs(chain: Chain, field: Tensor) -> list[Tensor]:
    """Every reading that a digital channel can deliver, shaped (table row, possible reading)."""
    return [chain.channel.readings(chain.quantizer) + 0 * field[:, None]]


def _unlimited_points(
    chain: NumericChain, first: np.ndarray, last: np.ndarray, step: np.ndarray, margin: np.ndarray
) -> Quadrature:
    """Nodes at the values that a quantizer with unlimited cells of width `step` transmits.

    They cover each row's cells from `first` to `last`, and `margin` more on each side. Far from the
    centre, as in a heavy tail, one cell is weighted to represent its neighbours too.
    """
    is_count = isinstance(chain.stages.quantizer, Counts)
    first, last = (np.maximum(first, 0) if is_count else first) - margin, last + margin
    # The nodes are densest at the field, or at zero for counts whose range reaches zero.
    at_field = np.clip(np.rint(chain.settings["field"] / step), first, last)
    centre = np.where(is_count & (first <= 0), 0, at_field)
    row, cell = _concatenated_ranges(
        np.searchsorted(_CELL_OFFSETS, first - centre),
        np.searchsorted(_CELL_OFFSETS, last - centre, side="right"),
    )
    return Quadrature(row, (centre[row] + _CELL_OFFSETS[cell]) * step[row], _CELLS_PER_NODE[cell])


def _thinned_lattice() -> tuple[np.ndarray, np.ndarray]:
    """A grid of quantizer cells that thins out with distance from the centre.

    It returns each node's offset in cells, and the odd number of cells that the node represents.
    That number is about 1/1000 of the offset up to an offset of 1e7, and 1/25 of it beyond.
    """
    cells_per_node, covered = [], 0
    while covered < 1e15:
        on_each_side = covered // 2000 if covered < 1e7 else covered // 50
        cells_per_node.append(2 * on_each_side + 1)
        covered += cells_per_node[-1]
    widths = np.array(cells_per_node, float)
    middles = np.cumsum(widths) - (widths - 1) / 2
    offsets = np.concatenate([-middles[::-1], [0], middles])
    return offsets, np.concatenate([widths[::-1], [1], widths])


_CELL_OFFSETS, _CELLS_PER_NODE = _thinned_lattice()


def _reachable_cells(chain: Chain, field: Tensor) -> list[Tensor]:
    """The first and last quantizer cell that the noisy value can plausibly reach.

    One more cell is included on each side. That matters for a saturated sensor, whose Fisher
    information all comes from the small chance of the neighbouring cell.
    """
    count, noise_class = chain.quantizer.cell_count, type(chain.noise)
    needs_bisection = noise_class.quantile is Noise.quantile and noise_class.reach is Noise.reach
    if needs_bisection and count is not None and count <= _FEW_CELLS:
        return [pt.zeros_like(field), pt.full_like(field, count - 1)]
    first, last = map(chain.quantizer.cell_of, chain.noise.reach(field, np.float64(_MAX_Z**2 / 2)))
    if chain.noise.is_circular:
        return [first, last]
    if count is None:
        return [first - 1, last + 1]
    return [pt.maximum(first - 1, 0), pt.minimum(last + 1, count - 1)]


def _point(chain: Chain, field: Tensor, index: Tensor) -> list[Tensor]:
    """The value that each row's quantizer transmits for the cell with this index."""
    return [chain.quantizer.cells(index[:, None]).point[:, 0]]


def _quantile(chain: Chain, field: Tensor, z: Tensor) -> list[Tensor]:
    """The noise's quantiles at the probabilities Φ(z), where `z` is shaped (row, node)."""
    return [chain.across_cells().noise.quantile(z, field[:, None])]


def log_below(chain: Chain, field: Tensor, edge: Tensor) -> list[Tensor]:
    """log P(R < edge) for the noisy value R, as a formula for `NumericChain.run`."""
    return [chain.noise.log_below(edge, field)]


def log_above(chain: Chain, field: Tensor, edge: Tensor) -> list[Tensor]:
    """log P(R >= edge) for the noisy value R, as a formula for `NumericChain.run`."""
    return [chain.noise.log_above(edge, field)]


def _panel_rule(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights for each interval between consecutive `breaks`.

    Each row of `breaks` is sorted, and gives one row of nodes and one of weights.
    """
    half = np.diff(breaks)[..., None] / 2
    nodes = breaks[:, :-1, None] + half * (1 + _LEGENDRE[0])
    return nodes.reshape(len(breaks), -1), (half * _LEGENDRE[1]).reshape(len(breaks), -1)


def _clip_limits(settings: RowSettings) -> list[np.ndarray]:
    """Each row's lower and upper limit under a clip quantizer. An absent limit is infinite."""
    limits = settings.get("quantizer.lower", -np.inf), settings.get("quantizer.upper", np.inf)
    return [np.broadcast_to(limit, settings["field"].shape) for limit in limits]


def _flattened(reading: np.ndarray, weight: np.ndarray, has_density: bool = False) -> Quadrature:
    """A `Quadrature` from arrays shaped (row, node), without the nodes of zero weight."""
    kept = weight > 0
    return Quadrature(np.nonzero(kept)[0], reading[kept], weight[kept], has_density)


def _censored(chain: NumericChain) -> Quadrature:
    """Nodes for clipped readings: a point mass at each limit, and Gauss-Legendre nodes between.

    The integral between the limits is over z, where Φ(z) is the CDF of the noisy value R.
    """
    limits = _clip_limits(chain.settings)
    # Find the log-probability beyond each clipping limit. For an infinite limit it is known to be
    # minus infinity, which saves building the slow graph of a tail probability.
    below, above = (
        np.full(limit.shape, -np.inf) if np.isinf(limit).all() else chain.run(tail, limit)[0]
        for tail, limit in zip((log_below, log_above), limits, strict=True)
    )
    z_limits = scipy.special.ndtri_exp(below)[:, None], -scipy.special.ndtri_exp(above)[:, None]
    breaks = np.tile(_NORMAL_PANELS, (len(below), 1))
    if chain.stages.quantizer.has_intervals:
        # The log-likelihood's gradient jumps at the ends of a censoring interval, so start a new
        # integration interval at each end.
        ends = [
            scipy.special.ndtri_exp(chain.run(log_below, e)[0]) for e in _censoring_intervals(chain)
        ]
        breaks = np.sort(np.column_stack([breaks, *np.nan_to_num(ends)]))
    z, weight = _panel_rule(np.clip(np.clip(breaks, *z_limits), -_MAX_Z, _MAX_Z))
    reading = np.column_stack([*chain.run(_quantile, z), *limits])
    weight = weight * np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI)
    return _flattened(
        reading, np.column_stack([weight, np.exp(below), np.exp(above)]), has_density=True
    )


def censored_through_channel(chain: NumericChain, cut: np.ndarray | None = None) -> Quadrature:
    """Nodes for clipped readings that pass through a noisy channel.

    Their density has a wide peak at the field and a narrow one at each clipping limit, and each
    peak gets its own Gauss-Legendre intervals. If `cut` is given, an interval ends at that reading
    in each row, so that the nodes on either side of it sum to a tail probability.
    """
    spread = chain.run(_channel_error)[0]
    peaks = [(chain.settings["field"], np.hypot(chain.noise_spread(), spread))]
    peaks += [(end, spread) for end in _clip_limits(chain.settings) if np.isfinite(end).all()]
    breaks = np.hstack([at[:, None] + width[:, None] * _NORMAL_PANELS for at, width in peaks])
    if cut is not None:
        breaks = np.column_stack([breaks, np.clip(cut, breaks.min(axis=1), breaks.max(axis=1))])
    return _flattened(*_panel_rule(np.sort(breaks)))


def _centre_and_spread(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.noise.centre(field) + 0 * field, chain.noise.spread(field)]


def _density(chain: Chain, field: Tensor, value: Tensor) -> list[Tensor]:
    return [pt.exp(chain.noise.across_cells().log_density(value, field[:, None]))]


def over_density(
    chain: NumericChain, cut: np.ndarray | None = None
) -> tuple[Quadrature, np.ndarray]:
    """Nodes for a noise that has no CDF, and for each row whether their weights sum to 1.

    The Gauss-Legendre intervals break at zero and at the field, where a density often ends or has a
    kink. They also break at `cut`, so that the nodes on either side of it sum to a tail
    probability.
    """
    (centre, spread), field = chain.run(_centre_and_spread), chain.settings["field"]
    kinks = [0 * field, field, field if cut is None else cut]
    breaks = np.column_stack([centre[:, None] + spread[:, None] * _PANELS / 4, *kinks])
    reading, weight = _panel_rule(np.sort(breaks))
    mass = weight * np.nan_to_num(chain.run(_density, reading)[0])
    return _flattened(reading, mass, has_density=True), np.abs(mass.sum(axis=1) - 1) < 1e-4
