"""Every reading that a sensor can give, with weights for summing or integrating over them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.special

from pfield.chain.channel import AWGN
from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Clip, Counts
from pfield.chain.stage import Tensor
from pfield.inference.cell_sums import Settings
from pfield.inference.lanes import Spans
from pfield.inference.readings import Readings

# Gaussian weight beyond this many standard deviations is below 1e-17.
_REACH = 8.8
# The trapezoid rule converges geometrically; at this step in eta it is good to about 1e-9.
_STEP = 0.2
_PANELS = np.linspace(-_REACH, _REACH, 13)
_LEGENDRE = np.polynomial.legendre.leggauss(10)
_MOST_NODES = 2**18


class Outcomes(NamedTuple):
    """Readings, the position in `rows` of the sensor that each is for, and its weight.

    A probability is the weight times the likelihood, or the weight alone if `has_density`.
    """

    owner: np.ndarray
    reading: np.ndarray
    weight: np.ndarray
    has_density: bool = False


def outcome_blocks(
    readings: Readings, values: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[slice, Outcomes]]:
    """The outcomes of a few rows at a time, so that memory stays small."""
    start, size = 0, 4
    while start < len(rows):
        block = slice(start, min(start + size, len(rows)))
        found = outcomes(readings, values[:, block], rows[block])
        yield block, found
        start, size = block.stop, int(np.clip(_MOST_NODES * size // len(found.owner), 1, 16 * size))


def outcomes(readings: Readings, values: np.ndarray, rows: np.ndarray) -> Outcomes:
    settings, stages = readings.settings(values, rows), readings.stages
    if isinstance(stages.quantizer, Clip):
        return _exact(readings, settings) if readings.is_ideal else blurred(readings, settings)
    if stages.channel.delivers_points and not readings.is_ideal:
        [reading] = readings.sums.run(_deliverable, settings)
        return _flat(reading, np.ones(reading.shape))
    first, last = readings.sums.run(_reachable_cells, settings)
    if stages.quantizer.cell_count is None:
        return _endless(readings, settings, first, last)
    cells = Spans(first.astype(np.int64), (last - first).astype(np.int64) + 1)
    owner = np.repeat(np.arange(len(rows)), cells.count)
    own = readings.settings(values[:, owner], rows[owner])
    [point] = readings.sums.run(_point, own, cells.rows.astype(float))
    if not isinstance(stages.channel, AWGN):
        return Outcomes(owner, point, np.ones(len(owner)))

    # One lattice for each sensor, kept only near a point: each node goes to the nearest.
    step = _STEP * np.broadcast_to(own["channel.eta"], point.shape)
    origin = point[cells.packed().first][owner]
    place = (point - origin) / step
    halfway = np.where(np.diff(owner) == 0, (place[:-1] + place[1:]) / 2, np.nan)
    lowest = np.ceil(np.fmax(place - _REACH / _STEP, np.r_[np.nan, halfway]))
    beyond = np.ceil(np.fmin(place + _REACH / _STEP, np.r_[halfway, np.nan]))
    nodes = Spans(lowest.astype(np.int64), (beyond - lowest).astype(np.int64))
    cell = np.repeat(np.arange(len(point)), nodes.count)
    return Outcomes(owner[cell], origin[cell] + nodes.rows * step[cell], step[cell])


def _deliverable(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.channel.readings(chain.quantizer) + 0 * field[:, None]]


def _endless(
    readings: Readings, settings: Settings, first: np.ndarray, last: np.ndarray
) -> Outcomes:
    """Multiples of a step. Far out, as in a heavy tail, one cell stands for its neighbours."""
    size = len(first)
    step = np.broadcast_to(settings.get("quantizer.step", 1.0), size)
    eta = np.broadcast_to(settings.get("channel.eta", 0.0), size)
    margin, is_count = np.ceil(_REACH * eta / step), isinstance(readings.stages.quantizer, Counts)
    first, last = (np.maximum(first, 0) if is_count else first) - margin, last + margin
    # Every cell is kept around the field, or from zero for counts that reach down to it.
    centre = np.where(
        is_count & (first <= 0), 0, np.clip(np.rint(settings["field"] / step), first, last)
    )
    ends = (
        np.searchsorted(_OFFSETS, first - centre),
        np.searchsorted(_OFFSETS, last - centre, side="right"),
    )
    cells = Spans(ends[0], ends[1] - ends[0])
    owner = np.repeat(np.arange(size), cells.count)
    point, stride = (centre[owner] + _OFFSETS[cells.rows]) * step[owner], _STRIDES[cells.rows]
    if readings.is_ideal:
        return Outcomes(owner, point, stride)
    # Each cell's own stretch of readings, in equal parts, as far as the channel's noise reaches.
    parts = 2 * np.ceil((step / (_STEP * eta) - 1) / 2) + 1
    side = np.minimum((parts - 1) / 2, np.ceil(_REACH * eta * parts / step)).astype(np.int64)[owner]
    nodes = Spans(-side, 2 * side + 1)
    cell = np.repeat(np.arange(len(point)), nodes.count)
    width = (step / parts)[owner[cell]]
    return Outcomes(owner[cell], point[cell] + nodes.rows * width, stride[cell] * width)


def _thinned_lattice() -> tuple[np.ndarray, np.ndarray]:
    """Offsets in cells, and the odd number of cells of which each is the middle."""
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
    """One cell more on each side, where a saturated sensor has all its information."""
    first, last = map(chain.quantizer.cell_of, chain.noise.reach(field, np.float64(_REACH**2 / 2)))
    if (count := chain.quantizer.cell_count) is None:
        return [first - 1, last + 1]
    return [pt.maximum(first - 1, 0), pt.minimum(last + 1, count - 1)]


def _point(chain: Chain, field: Tensor, index: Tensor) -> list[Tensor]:
    return [chain.quantizer.cells(index[:, None]).point[:, 0]]


def _quantile(chain: Chain, field: Tensor, score: Tensor) -> list[Tensor]:
    return [chain.across_cells().noise.quantile(score, field[:, None])]


def noise_tails(chain: Chain, field: Tensor, lower: Tensor, upper: Tensor) -> list[Tensor]:
    """Log P(R < lower) and log P(R >= upper)."""
    below = chain.noise.log_interval(-np.inf, pt.switch(pt.isinf(lower), field, lower), field)
    above = chain.noise.log_interval(pt.switch(pt.isinf(upper), field, upper), np.inf, field)
    return [pt.switch(pt.isinf(lower), -np.inf, below), pt.switch(pt.isinf(upper), -np.inf, above)]


def _panel_rule(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights (row, node) between each row's sorted breaks."""
    half = np.diff(breaks)[..., None] / 2
    nodes = breaks[:, :-1, None] + half * (1 + _LEGENDRE[0])
    return nodes.reshape(len(breaks), -1), (half * _LEGENDRE[1]).reshape(len(breaks), -1)


def _limits(settings: Settings) -> list[np.ndarray]:
    given = settings.get("quantizer.lower", -np.inf), settings.get("quantizer.upper", np.inf)
    return [np.broadcast_to(limit, settings["field"].shape) for limit in given]


def _flat(reading: np.ndarray, weight: np.ndarray, has_density: bool = False) -> Outcomes:
    kept = weight > 0
    return Outcomes(np.nonzero(kept)[0], reading[kept], weight[kept], has_density)


def _exact(readings: Readings, settings: Settings) -> Outcomes:
    """R between the limits, by its normal score, and the mass at each limit."""
    limits = _limits(settings)
    below, above = readings.sums.run(noise_tails, settings, *limits)
    scores = scipy.special.ndtri_exp(below)[:, None], -scipy.special.ndtri_exp(above)[:, None]
    score, weight = _panel_rule(np.clip(np.clip(_PANELS, *scores), -_REACH, _REACH))
    [reading] = readings.sums.run(_quantile, settings, score)
    weight = weight * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    reading, weight = (
        np.column_stack([reading, *limits]),
        np.column_stack([weight, np.exp(below), np.exp(above)]),
    )
    return _flat(reading, weight, has_density=True)


def blurred(readings: Readings, settings: Settings, cut: np.ndarray | None = None) -> Outcomes:
    """Unquantized Gaussian R through AWGN: a wide bump, and a narrow one at each limit.

    No panel straddles `cut`.
    """
    field, eta = settings["field"], settings["channel.eta"]
    bumps = [(field, np.hypot(settings["noise.sigma"], eta))]
    bumps += [(limit, eta) for limit in _limits(settings) if np.isfinite(limit).all()]
    breaks = np.hstack(
        [centre[:, None] + np.multiply.outer(width, _PANELS) for centre, width in bumps]
    )
    if cut is not None:
        breaks = np.column_stack([breaks, np.clip(cut, breaks.min(axis=1), breaks.max(axis=1))])
    return _flat(*_panel_rule(np.sort(breaks)))
