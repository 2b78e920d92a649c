"""A shortcut for Gaussian noise through a known channel, tested equal to the graph.

Summed by parts, the likelihood needs one normal tail for each threshold and no logarithms:
with Δw the drop in channel weight across a threshold, it is the weight of the field's own cell
plus the sum of Δw times the signed small tail. Rows where that loses digits are left to the graph.
"""

import numpy as np

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.inference.compiler.kernels import jit
from pfield.inference.compiler.vector_math import exp, fma, log, mills_ratio, select

# Rows are taken a tile at a time, in one scratch array whose parts start at these places.
_TILE = 128
(_FIELD, _PER_SIGMA, _READING, _PER_ETA, _EDGE, _POINT, _WEIGHT, _HOME, _TAILS, _GROSS,
 _M0, _M1, _M2, _M3, _FLOOR, _END) = range(0, 16 * _TILE, _TILE)  # fmt: skip
_FEW_CELLS = 16
_DENSITY_AT_ZERO = float(np.exp(-LOG_ROOT_TWO_PI))
# A window reaches to where terms are exp(-_DEPTH) of the expected sum, and is accepted if they
# are below exp(-_ACCEPTED) of the sum that it gives.
_DEPTH, _ACCEPTED = 42.0, 34.0


@jit
def _count_at_or_below(table: np.ndarray, row: int, value: float) -> int:
    low, high = 0, table.shape[1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[row, middle] <= value else (low, middle)
    return low


@jit
def _weigh_points(work: np.ndarray, size: int, cumulative: bool) -> None:
    """Replace each point by the channel's weight for it."""
    if cumulative:
        for k in range(size):
            distance = (work[_READING + k] - work[_POINT + k]) * work[_PER_ETA + k]
            tail = _DENSITY_AT_ZERO * exp(-0.5 * distance * distance) * mills_ratio(abs(distance))
            work[_POINT + k] = select(distance < 0, tail, 1 - tail)
    else:
        for k in range(size):
            distance = (work[_READING + k] - work[_POINT + k]) * work[_PER_ETA + k]
            work[_POINT + k] = exp(-0.5 * distance * distance)


@jit
def gaussian_sums(
    field: np.ndarray,
    sigma: np.ndarray,
    rows: np.ndarray,
    reading: np.ndarray,
    eta: np.ndarray,
    thresholds: np.ndarray,
    points: np.ndarray,
    cumulative: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` with each row's log of the sum of P(cell) exp(-(z - point)**2 / (2 eta**2)).

    After it come the derivatives in field, sigma, (field, field), (field, sigma) and
    (sigma, sigma). The first is NaN for a row that this method cannot do exactly.
    `field` and `sigma` are by position in `rows`, and the rest by row; length 1 means shared.
    With `cumulative`, the weight of a cell is the channel's P(Z < z) instead.
    """
    work, firsts = np.zeros(_END), np.zeros(_TILE, np.int64)
    cells, own_tables = points.shape[1], max(len(thresholds), len(points)) > 1
    for start in range(0, len(rows), _TILE):
        size, width = min(_TILE, len(rows) - start), 2 if cells > _FEW_CELLS else cells
        for k in range(size):
            row = rows[start + k]
            g, s = field[start + k], sigma[min(start + k, len(sigma) - 1)]
            z, e = reading[min(row, len(reading) - 1)], eta[min(row, len(eta) - 1)]
            work[_FIELD + k], work[_PER_SIGMA + k], work[_FLOOR + k] = g, s, 1e-280
            work[_READING + k], work[_PER_ETA + k] = z, e
            if cells > _FEW_CELLS:
                t, p = min(row, len(thresholds) - 1), min(row, len(points) - 1)
                inside = min(max(z, points[p, 0]), points[p, cells - 1])
                gap = min(max(g, points[p, 0]), points[p, cells - 1]) - inside
                depth = _DEPTH + (gap**2 / (s**2 + e**2) + ((z - inside) / e) ** 2) / 2
                reach = np.sqrt(2 * depth)
                # One cell more on each side: the window's outer cells are taken as endless.
                first = max(
                    _count_at_or_below(thresholds, t, g - reach * s),
                    _count_at_or_below(points, p, z - reach * e) - 1,
                )
                last = min(
                    _count_at_or_below(thresholds, t, g + reach * s),
                    _count_at_or_below(points, p, z + reach * e),
                )
                firsts[k], width = max(first, 0), max(width, min(last - first + 1, cells))
                work[_FLOOR + k] = max(1e-280, np.exp(_ACCEPTED - depth))
        for k in range(size):
            firsts[k] = min(firsts[k], cells - width)
            work[_POINT + k] = points[min(rows[start + k], len(points) - 1), firsts[k]]
        for k in range(size):
            work[_PER_SIGMA + k], work[_PER_ETA + k] = (
                1 / work[_PER_SIGMA + k],
                1 / work[_PER_ETA + k],
            )
        _weigh_points(work, size, cumulative)
        for k in range(size):
            work[_WEIGHT + k] = work[_HOME + k] = work[_POINT + k]
            work[_TAILS + k] = work[_GROSS + k] = 0.0
            work[_M0 + k] = work[_M1 + k] = work[_M2 + k] = work[_M3 + k] = 0.0

        for offset in range(width - 1):
            if own_tables or width < cells:
                for k in range(size):
                    row, cell = rows[start + k], firsts[k] + offset
                    work[_EDGE + k] = thresholds[min(row, len(thresholds) - 1), cell]
                    work[_POINT + k] = points[min(row, len(points) - 1), cell + 1]
            else:
                edge, point = thresholds[0, offset], points[0, offset + 1]
                for k in range(size):
                    work[_EDGE + k], work[_POINT + k] = edge, point
            _weigh_points(work, size, cumulative)
            for k in range(size):
                a = (work[_EDGE + k] - work[_FIELD + k]) * work[_PER_SIGMA + k]
                a = select(a > 40.0, 40.0, select(a < -40.0, -40.0, a))
                weight = work[_POINT + k]
                density = (work[_WEIGHT + k] - weight) * _DENSITY_AT_ZERO * exp(-0.5 * a * a)
                tail = density * mills_ratio(abs(a))
                work[_WEIGHT + k] = weight
                work[_HOME + k] = select(a < 0, weight, work[_HOME + k])
                work[_TAILS + k] += select(a < 0, tail, -tail)
                work[_GROSS + k] += abs(tail)
                work[_M0 + k] += density
                work[_M1 + k] = fma(density, a, work[_M1 + k])
                work[_M2 + k] = fma(density * a, a, work[_M2 + k])
                work[_M3 + k] = fma(density * a, a * a, work[_M3 + k])

        for k in range(size):
            total, per_sigma = work[_HOME + k] + work[_TAILS + k], work[_PER_SIGMA + k]
            is_exact = (total > work[_FLOOR + k]) & (total > 1e-4 * work[_GROSS + k])
            m0, m1, per_total = work[_M0 + k], work[_M1 + k], per_sigma / total
            in_field, in_sigma, second = -m0 * per_total, -m1 * per_total, per_sigma * per_total
            work[_HOME + k] = select(is_exact, log(total), np.nan)
            work[_TAILS + k], work[_GROSS + k] = in_field, in_sigma
            work[_M0 + k] = -m1 * second - in_field * in_field
            work[_M1 + k] = (m0 - work[_M2 + k]) * second - in_field * in_sigma
            work[_M2 + k] = (2 * m1 - work[_M3 + k]) * second - in_sigma * in_sigma
        for part in range(6):
            results = out[part, start : start + size]
            for k in range(size):
                results[k] = work[_HOME + part * _TILE + k]
