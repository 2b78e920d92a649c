"""Nodes and weights for summing or integrating over every reading that a sensor can give.

Discrete readings are enumerated. A normal channel error is integrated by the trapezoid rule, which
converges geometrically for it. Any other continuous reading is integrated by Gauss-Legendre rules
on a series of intervals ("panels").
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.special

from pfield.chain.likelihood import Chain
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.numeric import NumericChain, RowSettings
from pfield.chain.quantizer import Clip, Counts
from pfield.chain.stage import Tensor
from pfield.errors import ModelError

# The normal probability beyond this many standard deviations is below 1e-17.
_REACH = 8.8
# At this step, in standard deviations, the trapezoid rule is good to about 1e-9.
_TRAPEZOID_STEP = 0.2
_NORMAL_PANELS = np.linspace(-_REACH, _REACH, 13)
# Panel boundaries, in units of the error's spread. One is at zero, where the density may have a
# kink, and the panels widen outward to cover heavy tails.
_PANELS = np.r_[-np.geomspace(2**30, 1, 31), 0, np.geomspace(1, 2**30, 31)]
_LEGENDRE = np.polynomial.legendre.leggauss(10)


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
    quantizer, channel = chain.stages.quantizer, chain.stages.channel
    if not chain.stages.noise.has_cdf:
        nodes, is_whole = over_density(chain)
        if not is_whole.all():
            raise ModelError(
                f"the density of the {chain.stages.noise.kind} noise does not integrate to 1 on "
                "pfield's grid. Check it, or give a pm.CustomDist with logcdf=."
            )
        return nodes
    if isinstance(quantizer, Clip):
        return _censored(chain) if channel.is_ideal else censored_through_channel(chain)
    if channel.delivers_points and not channel.is_ideal:
        [reading] = chain.run(_deliverable)
        return _flat(reading, np.ones(reading.shape))
    spread, reach = (0.0, 0.0) if channel.is_ideal else chain.run(_channel_error)
    first, last = chain.run(_reachable_cells)
    if quantizer.cell_count is None:
        step = np.broadcast_to(chain.settings.get("quantizer.step", 1.0), len(first))
        points = _endless_points(chain, first, last, step, np.ceil(reach / step))
        below = above = step[points.row] / 2
    else:
        row, index = _runs(first, last + 1)
        points = Quadrature(row, chain.take(row).run(_point, index)[0], np.ones(len(row)))
        half = np.where(np.diff(row) == 0, np.diff(points.reading) / 2, np.inf)
        below, above = np.r_[np.inf, half], np.r_[half, np.inf]
    if channel.is_ideal:
        return _once_an_interval(chain, points) if quantizer.has_intervals else points

    # Around each point, integrate over the readings that are nearer to it than to any other point.
    spread, reach = np.take(spread, points.row), np.take(reach, points.row)
    low, high = -np.minimum(below, reach), np.minimum(above, reach)
    if not channel.is_normal:
        breaks = np.clip(spread[:, None] * _PANELS, low[:, None], high[:, None])
        point, error, weight, _ = _flat(*_panel_rule(breaks))
    else:
        if quantizer.cell_count is None:  # divide each step into an odd number of parts
            width = 2 * above / (2 * np.ceil((2 * above / (_TRAPEZOID_STEP * spread) - 1) / 2) + 1)
            place = np.zeros(len(width))
        else:  # use one evenly spaced grid for each row, starting at its first point
            width = _TRAPEZOID_STEP * spread
            place = points.reading - points.reading[np.searchsorted(points.row, points.row)]
        ends = (np.ceil(np.round((place + end) / width, 6)) for end in (low, high))
        point, node = _runs(*ends)
        error, weight = node * width[point] - place[point], width[point]
    return Quadrature(
        points.row[point], points.reading[point] + error, points.weight[point] * weight
    )


def _intervals(chain: NumericChain) -> list[np.ndarray]:
    return [chain.settings[f"quantizer.{end}"].ravel() for end in ("at_least", "at_most")]


def _once_an_interval(chain: NumericChain, points: Quadrature) -> Quadrature:
    """Keep one point from each row's censoring interval, since all of them are one outcome."""
    low, high = (end[points.row] for end in _intervals(chain))
    inside = (low <= points.reading) & (points.reading <= high)
    kept = ~(inside & np.r_[False, inside[:-1] & (np.diff(points.row) == 0)])
    return Quadrature(
        points.row[kept], points.reading[kept], np.where(inside, 1, points.weight)[kept]
    )


def _runs(first: np.ndarray, beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Concatenate the ranges [first, beyond). Return each entry's range index, and its value."""
    count = (beyond - first).astype(np.int64)
    run = np.repeat(np.arange(len(count)), count)
    return run, np.arange(len(run)) + (beyond - np.cumsum(count))[run]


def _channel_error(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.channel.spread() + 0 * field, chain.channel.reach(np.float64(_REACH**2 / 2))]


def _deliverable(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.channel.readings(chain.quantizer) + 0 * field[:, None]]


def _endless_points(
    chain: NumericChain, first: np.ndarray, last: np.ndarray, step: np.ndarray, margin: np.ndarray
) -> Quadrature:
    """Nodes for a quantizer with unlimited equal cells.

    Far from the centre, as in a heavy tail, one cell is weighted to represent its neighbours too.
    """
    is_count = isinstance(chain.stages.quantizer, Counts)
    first, last = (np.maximum(first, 0) if is_count else first) - margin, last + margin
    # The nodes are densest at the field, or at zero for counts whose range reaches zero.
    at_field = np.clip(np.rint(chain.settings["field"] / step), first, last)
    centre = np.where(is_count & (first <= 0), 0, at_field)
    row, cell = _runs(
        np.searchsorted(_OFFSETS, first - centre),
        np.searchsorted(_OFFSETS, last - centre, side="right"),
    )
    return Quadrature(row, (centre[row] + _OFFSETS[cell]) * step[row], _STRIDES[cell])


def _thinned_lattice() -> tuple[np.ndarray, np.ndarray]:
    """A grid of cells that thins out with distance from the centre.

    It returns each node's offset in cells, and the odd number of cells that the node represents.
    """
    strides, reached = [], 0
    while reached < 1e15:
        strides.append(2 * (reached // 2000) + 1 if reached < 1e7 else 2 * (reached // 50) + 1)
        reached += strides[-1]
    widths = np.array(strides, float)
    middles = np.cumsum(widths) - (widths - 1) / 2
    return np.concatenate([-middles[::-1], [0], middles]), np.concatenate(
        [widths[::-1], [1], widths]
    )


_OFFSETS, _STRIDES = _thinned_lattice()


def _reachable_cells(chain: Chain, field: Tensor) -> list[Tensor]:
    """The first and last cell that R can plausibly reach, widened by one cell on each side.

    The extra cell matters for a saturated sensor, whose information all comes from it.
    """
    first, last = map(chain.quantizer.cell_of, chain.noise.reach(field, np.float64(_REACH**2 / 2)))
    if chain.noise.is_circular:
        return [first, last]
    if (count := chain.quantizer.cell_count) is None:
        return [first - 1, last + 1]
    return [pt.maximum(first - 1, 0), pt.minimum(last + 1, count - 1)]


def _point(chain: Chain, field: Tensor, index: Tensor) -> list[Tensor]:
    return [chain.quantizer.cells(index[:, None]).point[:, 0]]


def _quantile(chain: Chain, field: Tensor, score: Tensor) -> list[Tensor]:
    return [chain.across_cells().noise.quantile(score, field[:, None])]


def log_below(chain: Chain, field: Tensor, edge: Tensor) -> list[Tensor]:
    return [chain.noise.log_below(edge, field)]


def log_above(chain: Chain, field: Tensor, edge: Tensor) -> list[Tensor]:
    return [chain.noise.log_above(edge, field)]


def _panel_rule(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, shaped (row, node), between each row's sorted breaks."""
    half = np.diff(breaks)[..., None] / 2
    nodes = breaks[:, :-1, None] + half * (1 + _LEGENDRE[0])
    return nodes.reshape(len(breaks), -1), (half * _LEGENDRE[1]).reshape(len(breaks), -1)


def _censoring_limits(settings: RowSettings) -> list[np.ndarray]:
    given = settings.get("quantizer.lower", -np.inf), settings.get("quantizer.upper", np.inf)
    return [np.broadcast_to(limit, settings["field"].shape) for limit in given]


def _flat(reading: np.ndarray, weight: np.ndarray, has_density: bool = False) -> Quadrature:
    kept = weight > 0
    return Quadrature(np.nonzero(kept)[0], reading[kept], weight[kept], has_density)


def _censored(chain: NumericChain) -> Quadrature:
    """Nodes for clipped readings: a point mass at each limit, and panels between the limits.

    The panels are laid out on the normal-score scale of R.
    """
    limits = _censoring_limits(chain.settings)
    # Skip an infinite limit, because the graph of a tail probability is slow to build.
    below, above = (
        np.full(limit.shape, -np.inf) if np.isinf(limit).all() else chain.run(tail, limit)[0]
        for tail, limit in zip((log_below, log_above), limits, strict=True)
    )
    scores = scipy.special.ndtri_exp(below)[:, None], -scipy.special.ndtri_exp(above)[:, None]
    breaks = np.tile(_NORMAL_PANELS, (len(below), 1))
    if chain.stages.quantizer.has_intervals:  # the log-likelihood's gradient jumps at their ends
        ends = [scipy.special.ndtri_exp(chain.run(log_below, e)[0]) for e in _intervals(chain)]
        breaks = np.sort(np.column_stack([breaks, *np.nan_to_num(ends)]))
    score, weight = _panel_rule(np.clip(np.clip(breaks, *scores), -_REACH, _REACH))
    reading = np.column_stack([*chain.run(_quantile, score), *limits])
    weight = weight * np.exp(-(score**2) / 2 - LOG_ROOT_TWO_PI)
    return _flat(reading, np.column_stack([weight, np.exp(below), np.exp(above)]), has_density=True)


def censored_through_channel(chain: NumericChain, cut: np.ndarray | None = None) -> Quadrature:
    """Nodes for clipped readings that pass through a noisy channel.

    Their density has a wide peak at the field and a narrow one at each censoring limit, and each
    peak gets its own panels. If `cut` is given, it is made a panel boundary.
    """
    spread = chain.run(_channel_error)[0]
    peaks = [(chain.settings["field"], np.hypot(chain.noise_spread(), spread))]
    peaks += [(end, spread) for end in _censoring_limits(chain.settings) if np.isfinite(end).all()]
    breaks = np.hstack([at[:, None] + width[:, None] * _NORMAL_PANELS for at, width in peaks])
    if cut is not None:
        breaks = np.column_stack([breaks, np.clip(cut, breaks.min(axis=1), breaks.max(axis=1))])
    return _flat(*_panel_rule(np.sort(breaks)))


def _centre_and_spread(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.noise.centre(field) + 0 * field, chain.noise.spread(field)]


def _density(chain: Chain, field: Tensor, value: Tensor) -> list[Tensor]:
    return [pt.exp(chain.noise.across_cells().log_density(value, field[:, None]))]


def over_density(
    chain: NumericChain, cut: np.ndarray | None = None
) -> tuple[Quadrature, np.ndarray]:
    """Nodes for a noise that has no CDF, and for each row whether their weights sum to 1.

    Panel boundaries are placed at `cut`, and also at zero and at the field, where a density often
    ends or has a kink.
    """
    (centre, spread), field = chain.run(_centre_and_spread), chain.settings["field"]
    kinks = [0 * field, field, field if cut is None else cut]
    breaks = np.column_stack([centre[:, None] + spread[:, None] * _PANELS / 4, *kinks])
    reading, weight = _panel_rule(np.sort(breaks))
    mass = weight * np.nan_to_num(chain.run(_density, reading)[0])
    return _flat(reading, mass, has_density=True), np.abs(mass.sum(axis=1) - 1) < 1e-4
