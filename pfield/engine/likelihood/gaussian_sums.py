"""A fast likelihood for Gaussian noise and a known channel, tested equal to the chain's graph.

The likelihood is the sum over cells of P(cell) times the channel's weight for that cell. After
summation by parts, it needs only one normal tail probability for each threshold, and no logarithms.
It equals the weight of the cell that contains the field, plus a term for each threshold: the drop
in weight across the threshold, times the smaller tail probability there, with a sign that depends
on which side the field lies.

A sum that underflows is computed again, rescaled by its largest term. Rows that would still lose
precision are returned as NaN, and the caller computes them from the graph.
"""

from typing import NamedTuple

import numpy as np

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.compiler.jit import jit
from pfield.engine.compiler.vector_math import aligned_zeros, exp, fma, log, mills_ratio, select

# Rows are processed in tiles of this many. One scratch array holds all the intermediate values of a
# tile, and the names below are the offsets of its sections.
_TILE = 128
(_FIELD, _PER_SIGMA, _READING, _PER_ETA, _LIFT, _FLOOR, _EDGE, _POINT, _WEIGHT,
 _HOME, _TAILS, _GROSS, _M0, _M1, _M2, _PEAK, _M3, _END) = range(0, 18 * _TILE, _TILE)  # fmt: skip
_FEW_CELLS = 16
_DENSITY_AT_ZERO = float(np.exp(-LOG_ROOT_TWO_PI))
# With many cells, only a window of them is summed. The window extends to where the terms fall to
# exp(-_DEPTH) times the expected sum. The result is accepted if the terms at that point are below
# exp(-_ACCEPTED) times the sum that was actually found.
_DEPTH, _ACCEPTED = 46.0, 34.0


class Tables(NamedTuple):
    """The readings, quantizer and channel in the form that `gaussian_sums` needs.

    Each array has one entry for each row of the data, or a single entry that all rows share. If
    `is_digital`, then `points` holds the channel's log-weights, shaped (output, cell), and
    `reading` holds the index of each row's output.
    """

    reading: np.ndarray
    eta: np.ndarray
    thresholds: np.ndarray
    points: np.ndarray
    is_digital: bool = False

    @classmethod
    def for_transitions(
        cls, output: np.ndarray, thresholds: np.ndarray, log_weights: np.ndarray
    ) -> "Tables":
        edges, weights = (np.array(t, float, ndmin=2, order="C") for t in (thresholds, log_weights))
        return cls(output.astype(float), np.ones(1), edges, weights, True)

    def by_side(self) -> list["Tables"]:
        """For a digital channel, tables for P(output < z), P(output = z) and P(output > z)."""
        never = np.full_like(self.points[:1], -np.inf)
        below = np.logaddexp.accumulate(np.vstack([never, self.points[:-1]]))
        above = np.logaddexp.accumulate(np.vstack([never, self.points[:0:-1]]))[::-1].copy()
        return [self._replace(points=below), self, self._replace(points=above)]

    @classmethod
    def for_known_cell(cls, lower: np.ndarray, upper: np.ndarray) -> "Tables":
        """Tables for an ideal channel, where the reading identifies its cell.

        There are three cells: below, within and above the reading's interval. The channel noise is
        so small that only the middle one has any weight.
        """
        points = np.array([[-1.0, 0.0, 1.0]])
        return cls(np.zeros(1), np.full(1, 1e-60), np.column_stack([lower, upper]), points)


def gaussian_sums(
    field: np.ndarray, sigma: np.ndarray, rows: np.ndarray, tables: Tables, *, cumulative: bool
) -> np.ndarray:
    """For each of `rows`, the log of the sum of P(cell) exp(-(z - point)**2 / (2 eta**2)).

    The result has six outputs: this log-sum, and its derivatives with respect to field, sigma,
    (field, field), (field, sigma) and (sigma, sigma). The log-sum is NaN for a row that this method
    cannot compute accurately. With `cumulative`, the weight of a cell is the channel's P(Z < z) in
    place of the exponential.
    """
    out = np.empty((7, len(rows)))
    _sum(np.ascontiguousarray(field), sigma, np.zeros(1), rows, *tables, cumulative, out)
    if (retry := np.flatnonzero(np.isnan(out[0]))).size:
        retry = retry[(out[6, retry] > -1e9) & (out[6, retry] < -1)]
        again, retry_sigma = np.empty((7, len(retry))), sigma[retry] if len(sigma) > 1 else sigma
        _sum(field[retry], retry_sigma, -out[6, retry], rows[retry], *tables, cumulative, again)
        out[:, retry] = again
    return out[:6]


@jit
def _count_at_or_below(table: np.ndarray, row: int, value: float) -> int:
    low, high, row = 0, table.shape[1], min(row, len(table) - 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[row, middle] <= value else (low, middle)
    return low


@jit
def _load(work: np.ndarray, part: int, values: np.ndarray, start: int, size: int) -> None:
    to, source = work[part : part + size], values[start : start + size]
    if len(values) == 1:
        to[:] = values[0]
    else:
        for k in range(size):
            to[k] = source[k]


@jit
def _gather(work: np.ndarray, part: int, values: np.ndarray, rows: np.ndarray) -> None:
    to = work[part : part + len(rows)]
    if len(values) == 1:
        to[:] = values[0]
    else:
        for k in range(len(rows)):
            to[k] = values[np.uint64(rows[k])]


@jit
def _weigh_points(work: np.ndarray, size: int, cumulative: bool) -> None:
    """Replace each point by the log of the channel's weight for it."""
    if cumulative:
        for k in range(size):
            distance = (work[_READING + k] - work[_POINT + k]) * work[_PER_ETA + k]
            ratio, exponent = _DENSITY_AT_ZERO * mills_ratio(abs(distance)), -0.5 * distance**2
            factor = select(distance < 0, ratio, 1 - ratio * exp(exponent))
            work[_POINT + k] = log(factor) + select(distance < 0, exponent, 0.0)
    else:
        for k in range(size):
            distance = (work[_READING + k] - work[_POINT + k]) * work[_PER_ETA + k]
            work[_POINT + k] = -0.5 * distance * distance


@jit
def _sum(
    field: np.ndarray,
    sigma: np.ndarray,
    lift: np.ndarray,
    rows: np.ndarray,
    reading: np.ndarray,
    eta: np.ndarray,
    thresholds: np.ndarray,
    points: np.ndarray,
    is_digital: bool,
    cumulative: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` with the six outputs of `gaussian_sums`, and a seventh for rescaling.

    The terms are multiplied by exp(lift) while they are summed, to avoid underflow. The seventh
    output is roughly the log of the largest term, from which the caller can choose a better lift.
    """
    work, firsts = aligned_zeros(_END), np.zeros(_TILE, np.int64)
    cells, has_many_tables = points.shape[1], max(len(thresholds), len(points)) > 1
    is_windowed, tables = cells > _FEW_CELLS and not is_digital, np.zeros(_TILE, np.int64)
    for start in range(0, len(rows), _TILE):
        size, width = min(_TILE, len(rows) - start), 2 if is_windowed else cells
        _load(work, _FIELD, field, start, size)
        _load(work, _PER_SIGMA, sigma, start, size)
        _load(work, _LIFT, lift, start, size)
        _gather(work, _READING, reading, rows[start : start + size])
        _gather(work, _PER_ETA, eta, rows[start : start + size])
        for k in range(size):
            work[_FLOOR + k] = 1e-280
        for k in range(size if has_many_tables else 0):
            tables[k] = work[_READING + k] if is_digital else min(rows[start + k], len(points) - 1)
        if is_windowed:
            for k in range(size):
                row = rows[start + k]
                g = work[_FIELD + k]
                s = work[_PER_SIGMA + k]
                up = work[_LIFT + k]
                z, e = work[_READING + k], work[_PER_ETA + k]
                lowest = points[tables[k], 0]
                highest = points[tables[k], cells - 1]
                inside = min(max(z, lowest), highest)
                gap = min(max(g, lowest), highest) - inside
                if up == 0:
                    up = work[_LIFT + k] = (gap**2 / (s**2 + e**2) + ((z - inside) / e) ** 2) / 2
                reach = np.sqrt(2 * (_DEPTH + up))
                # Include one more cell on each side, because the outermost cells of the window are
                # treated as unbounded.
                first = max(
                    _count_at_or_below(thresholds, row, g - reach * s),
                    _count_at_or_below(points, row, z - reach * e) - 1,
                )
                last = min(
                    _count_at_or_below(thresholds, row, g + reach * s),
                    _count_at_or_below(points, row, z + reach * e),
                )
                firsts[k], width = max(first, 0), max(width, min(last - first + 1, cells))
                work[_FLOOR + k] = np.exp(_ACCEPTED - _DEPTH)
        for k in range(size):
            firsts[k] = min(firsts[k], cells - width)
            work[_POINT + k] = points[np.uint64(tables[k]), np.uint64(firsts[k])]
        for k in range(size):
            work[_PER_SIGMA + k] = 1 / work[_PER_SIGMA + k]
            work[_PER_ETA + k] = 1 / work[_PER_ETA + k]
        if not is_digital:
            _weigh_points(work, size, cumulative)
        for k in range(size):
            work[_WEIGHT + k] = work[_HOME + k] = work[_POINT + k]
            work[_TAILS + k], work[_GROSS + k], work[_PEAK + k] = 0.0, 0.0, -np.inf
            work[_M0 + k] = work[_M1 + k] = work[_M2 + k] = work[_M3 + k] = 0.0

        for offset in range(width - 1):
            if is_digital:
                edge, weights = thresholds[0, offset], points[:, offset + 1]
                for k in range(size):
                    work[_EDGE + k], work[_POINT + k] = edge, weights[np.uint64(tables[k])]
            elif has_many_tables or width < cells:
                for k in range(size):
                    row, cell = rows[start + k], firsts[k] + offset
                    work[_EDGE + k] = thresholds[min(row, len(thresholds) - 1), cell]
                    work[_POINT + k] = points[tables[k], cell + 1]
            else:
                edge, point = thresholds[0, offset], points[0, offset + 1]
                for k in range(size):
                    work[_EDGE + k], work[_POINT + k] = edge, point
            if not is_digital:
                _weigh_points(work, size, cumulative)
            for k in range(size):
                a = (work[_EDGE + k] - work[_FIELD + k]) * work[_PER_SIGMA + k]
                a = select(a > 1e50, 1e50, select(a < -1e50, -1e50, a))
                below, above = work[_WEIGHT + k] - 0.5 * a * a, work[_POINT + k] - 0.5 * a * a
                parts = exp(below + work[_LIFT + k]), exp(above + work[_LIFT + k])
                density, ratio = _DENSITY_AT_ZERO * (parts[0] - parts[1]), mills_ratio(abs(a))
                larger = select(below > above, below, above)
                work[_PEAK + k] = select(larger > work[_PEAK + k], larger, work[_PEAK + k])
                work[_WEIGHT + k] = work[_POINT + k]
                work[_HOME + k] = select(a < 0, work[_POINT + k], work[_HOME + k])
                work[_TAILS + k] += density * select(a < 0, ratio, -ratio)
                work[_GROSS + k] += abs(density * ratio)
                work[_M0 + k] += density
                work[_M1 + k] = fma(density, a, work[_M1 + k])
                work[_M2 + k] = fma(density * a, a, work[_M2 + k])
                work[_M3 + k] = fma(density * a, a * a, work[_M3 + k])

        for k in range(size):
            home, per_sigma = work[_HOME + k], work[_PER_SIGMA + k]
            total = exp(home + work[_LIFT + k]) + work[_TAILS + k]
            is_exact = (
                (total > work[_FLOOR + k]) & (total > 1e-4 * work[_GROSS + k]) & (total < 1e250)
            )
            m0, m1, per_total = work[_M0 + k], work[_M1 + k], 1 / total
            in_field, in_sigma = -m0 * per_total * per_sigma, -m1 * per_total * per_sigma
            second = per_sigma * per_sigma
            work[_PEAK + k] = select(home > work[_PEAK + k], home, work[_PEAK + k])
            work[_HOME + k] = select(is_exact, log(total) - work[_LIFT + k], np.nan)
            work[_TAILS + k], work[_GROSS + k] = in_field, in_sigma
            work[_M0 + k] = -m1 * per_total * second - in_field * in_field
            work[_M1 + k] = (m0 - work[_M2 + k]) * per_total * second - in_field * in_sigma
            work[_M2 + k] = (2 * m1 - work[_M3 + k]) * per_total * second - in_sigma * in_sigma
        for part in range(7):
            results = out[part, start : start + size]
            for k in range(size):
                results[k] = work[_HOME + part * _TILE + k]
