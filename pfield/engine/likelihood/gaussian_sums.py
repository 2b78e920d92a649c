"""A fast likelihood for Gaussian noise, a known quantizer and a known channel.

The likelihood is the sum over the quantizer's cells of P(cell) times the cell's *weight*, which is
the channel's density of the reading given that cell. After summation by parts, it needs only one
normal tail probability for each threshold, and no logarithms. It equals the weight of the cell that
contains the field, plus a term for each threshold. That term is the drop in weight across the
threshold, times the smaller tail probability there, with a sign that depends on the side of
the threshold on which the field lies.

A sum that underflows is computed again, rescaled by its largest term. Rows that would still lose
precision are returned as NaN, and the caller computes them by the general method in `cell_sums`.
Tests check that the two methods agree.
"""

from typing import NamedTuple

import numpy as np

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.compiler.jit import jit
from pfield.engine.compiler.vector_math import aligned_zeros, exp, fma, log, mills_ratio, select

# Rows are processed in groups of this many, called tiles. One scratch array, `work`, holds all the
# intermediate values of a tile, and the names below are the offsets of its sections.
_TILE = 128
(
    _FIELD,
    _PER_SIGMA,  # the noise's standard deviation, and later its reciprocal
    _READING,
    _PER_ETA,  # the channel's standard deviation, and later its reciprocal
    _LOG_SCALE,  # every term is multiplied by exp of this, to avoid underflow
    _LEAST_SUM,  # a sum below this is rejected as inaccurate
    _EDGE,  # the current threshold
    _POINT,  # the value sent by the cell above that threshold, and later that cell's log-weight
    _WEIGHT,  # the log-weight of the cell below that threshold
    # At the end, `_sum` overwrites the next seven sections with its seven outputs, in order.
    _FIELD_WEIGHT,  # the log-weight of the cell that contains the field
    _TAILS,  # the sum of the thresholds' terms
    _ABS_TAILS,  # the sum of their magnitudes, which shows how much has cancelled
    # Mk is the sum over the thresholds of the drop in weight, times the normal density at a, times
    # a**k. Here a is (threshold - field) / sigma. The derivatives are made from these.
    _M0,
    _M1,
    _M2,
    _LARGEST,  # roughly the log of the largest term
    _M3,
    _END,
) = range(0, 18 * _TILE, _TILE)
# If the quantizer has at most this many cells, all of them are summed.
_FEW_CELLS = 16
_DENSITY_AT_ZERO = float(np.exp(-LOG_ROOT_TWO_PI))
# If the quantizer has many cells, only those near the field and the reading are summed. That window
# extends to where the terms fall to exp(-_DEPTH) times a first guess at the sum. The result is
# accepted if the terms there are below exp(-_ACCEPTED) times the sum that was actually found.
_DEPTH, _ACCEPTED = 46.0, 34.0


class Tables(NamedTuple):
    """The readings, quantizer and channel in the form that `gaussian_sums` needs.

    `eta` is the standard deviation of the channel's noise, and `points` has the value that each
    cell transmits. The first axis of each array has one entry for each row of the data, or a single
    entry that all rows share.

    If `is_digital`, the channel has a finite list of outputs. Then `points` holds log P(output |
    cell), shaped (output, cell), and `reading` holds the index of each row's output.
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
        """Tables for a digital channel, from each row's `output` and log P(output | cell)."""
        edges, weights = (np.array(t, float, ndmin=2, order="C") for t in (thresholds, log_weights))
        return cls(output.astype(float), np.ones(1), edges, weights, True)

    def by_side(self) -> list["Tables"]:
        """Tables for the probability that a digital output is below, at or above the reading."""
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

    The sum is over the quantizer's cells. Here z is the reading, `point` is the value that a cell
    transmits, and eta is the standard deviation of the channel's noise. With `cumulative`, the
    exponential is replaced by the probability that the channel delivers less than z for that cell.

    The result is shaped (6, row): this log-sum, and its derivatives with respect to field, sigma,
    (field, field), (field, sigma) and (sigma, sigma). The log-sum is NaN for a row that this method
    cannot compute accurately.
    """
    out = np.empty((7, len(rows)))
    _sum(np.ascontiguousarray(field), sigma, np.zeros(1), rows, *tables, cumulative, out)
    if (retry := np.flatnonzero(np.isnan(out[0]))).size:
        # The sum may have underflowed. Try again with the terms divided by the largest, whose log
        # is in out[6].
        retry = retry[(out[6, retry] > -1e9) & (out[6, retry] < -1)]
        again, retry_sigma = np.empty((7, len(retry))), sigma[retry] if len(sigma) > 1 else sigma
        _sum(field[retry], retry_sigma, -out[6, retry], rows[retry], *tables, cumulative, again)
        out[:, retry] = again
    return out[:6]


@jit
def _count_at_or_below(table: np.ndarray, row: int, value: float) -> int:
    """How many entries of a sorted row of `table` are at most `value`, by bisection."""
    low, high, row = 0, table.shape[1], min(row, len(table) - 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[row, middle] <= value else (low, middle)
    return low


@jit
def _load(work: np.ndarray, section: int, values: np.ndarray, start: int, size: int) -> None:
    """Copy `size` values from `start` on into a section of `work`. A single value is repeated."""
    to, source = work[section : section + size], values[start : start + size]
    if len(values) == 1:
        to[:] = values[0]
    else:
        for k in range(size):
            to[k] = source[k]


@jit
def _gather(work: np.ndarray, section: int, values: np.ndarray, rows: np.ndarray) -> None:
    """Copy the values at `rows` into a section of `work`. A single value is repeated."""
    to = work[section : section + len(rows)]
    if len(values) == 1:
        to[:] = values[0]
    else:
        for k in range(len(rows)):
            to[k] = values[np.uint64(rows[k])]


@jit
def _weigh_points(work: np.ndarray, size: int, cumulative: bool) -> None:
    """In `work`, replace the value that each quantizer cell transmits by the cell's log-weight.

    The channel adds normal noise to that value. The weight is the unnormalised density of the
    reading or, if `cumulative`, the probability that the channel delivers less than the reading.
    """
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
    log_scale: np.ndarray,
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

    The terms are multiplied by exp(log_scale) while they are summed, to avoid underflow. The
    seventh output is roughly the log of the largest term, from which the caller can choose a better
    scale.
    """
    work, first_cells = aligned_zeros(_END), np.zeros(_TILE, np.int64)
    cells, has_many_tables = points.shape[1], max(len(thresholds), len(points)) > 1
    is_windowed, table_of_row = cells > _FEW_CELLS and not is_digital, np.zeros(_TILE, np.int64)
    for start in range(0, len(rows), _TILE):
        size, width = min(_TILE, len(rows) - start), 2 if is_windowed else cells
        _load(work, _FIELD, field, start, size)
        _load(work, _PER_SIGMA, sigma, start, size)
        _load(work, _LOG_SCALE, log_scale, start, size)
        _gather(work, _READING, reading, rows[start : start + size])
        _gather(work, _PER_ETA, eta, rows[start : start + size])
        for k in range(size):
            work[_LEAST_SUM + k] = 1e-280
        if has_many_tables:
            # Find the row of `points` that each reading uses.
            for k in range(size):
                table_of_row[k] = (
                    work[_READING + k] if is_digital else min(rows[start + k], len(points) - 1)
                )
        # Choose the cells to sum: `width` of them for every row, starting at `first_cells`.
        if is_windowed:
            for k in range(size):
                row = rows[start + k]
                centre = work[_FIELD + k]
                noise_sd = work[_PER_SIGMA + k]
                scale_up = work[_LOG_SCALE + k]
                z, channel_sd = work[_READING + k], work[_PER_ETA + k]
                lowest = points[table_of_row[k], 0]
                highest = points[table_of_row[k], cells - 1]
                inside = min(max(z, lowest), highest)
                gap = min(max(centre, lowest), highest) - inside
                # Unless the caller gave `log_scale`, set it to minus a first guess at the log of
                # the sum, so that the scaled sum is near 1.
                if scale_up == 0:
                    scale_up = work[_LOG_SCALE + k] = (
                        gap**2 / (noise_sd**2 + channel_sd**2) + ((z - inside) / channel_sd) ** 2
                    ) / 2
                reach = np.sqrt(2 * (_DEPTH + scale_up))
                # Include one more cell on each side, because the outermost cells of the window are
                # treated as unbounded.
                first = max(
                    _count_at_or_below(thresholds, row, centre - reach * noise_sd),
                    _count_at_or_below(points, row, z - reach * channel_sd) - 1,
                )
                last = min(
                    _count_at_or_below(thresholds, row, centre + reach * noise_sd),
                    _count_at_or_below(points, row, z + reach * channel_sd),
                )
                first_cells[k], width = max(first, 0), max(width, min(last - first + 1, cells))
                work[_LEAST_SUM + k] = np.exp(_ACCEPTED - _DEPTH)
        for k in range(size):
            first_cells[k] = min(first_cells[k], cells - width)
            work[_POINT + k] = points[np.uint64(table_of_row[k]), np.uint64(first_cells[k])]
        for k in range(size):
            work[_PER_SIGMA + k] = 1 / work[_PER_SIGMA + k]
            work[_PER_ETA + k] = 1 / work[_PER_ETA + k]
        if not is_digital:
            _weigh_points(work, size, cumulative)
        for k in range(size):
            work[_WEIGHT + k] = work[_FIELD_WEIGHT + k] = work[_POINT + k]
            work[_TAILS + k], work[_ABS_TAILS + k], work[_LARGEST + k] = 0.0, 0.0, -np.inf
            work[_M0 + k] = work[_M1 + k] = work[_M2 + k] = work[_M3 + k] = 0.0

        # Add the term of each threshold in turn.
        for offset in range(width - 1):
            if is_digital:
                edge, weights = thresholds[0, offset], points[:, offset + 1]
                for k in range(size):
                    work[_EDGE + k], work[_POINT + k] = edge, weights[np.uint64(table_of_row[k])]
            elif has_many_tables or width < cells:
                for k in range(size):
                    row, cell = rows[start + k], first_cells[k] + offset
                    work[_EDGE + k] = thresholds[min(row, len(thresholds) - 1), cell]
                    work[_POINT + k] = points[table_of_row[k], cell + 1]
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
                parts = exp(below + work[_LOG_SCALE + k]), exp(above + work[_LOG_SCALE + k])
                density, ratio = _DENSITY_AT_ZERO * (parts[0] - parts[1]), mills_ratio(abs(a))
                larger = select(below > above, below, above)
                work[_LARGEST + k] = select(larger > work[_LARGEST + k], larger, work[_LARGEST + k])
                work[_WEIGHT + k] = work[_POINT + k]
                work[_FIELD_WEIGHT + k] = select(a < 0, work[_POINT + k], work[_FIELD_WEIGHT + k])
                work[_TAILS + k] += density * select(a < 0, ratio, -ratio)
                work[_ABS_TAILS + k] += abs(density * ratio)
                work[_M0 + k] += density
                work[_M1 + k] = fma(density, a, work[_M1 + k])
                work[_M2 + k] = fma(density * a, a, work[_M2 + k])
                work[_M3 + k] = fma(density * a, a * a, work[_M3 + k])

        # Turn the sums into the log-likelihood and its derivatives. A sum is inaccurate if it is
        # near underflow or overflow, or if more than four digits have cancelled.
        for k in range(size):
            field_weight, per_sigma = work[_FIELD_WEIGHT + k], work[_PER_SIGMA + k]
            total = exp(field_weight + work[_LOG_SCALE + k]) + work[_TAILS + k]
            is_accurate = (
                (total > work[_LEAST_SUM + k])
                & (total > 1e-4 * work[_ABS_TAILS + k])
                & (total < 1e250)
            )
            m0, m1, per_total = work[_M0 + k], work[_M1 + k], 1 / total
            in_field, in_sigma = -m0 * per_total * per_sigma, -m1 * per_total * per_sigma
            second = per_sigma * per_sigma
            work[_LARGEST + k] = select(
                field_weight > work[_LARGEST + k], field_weight, work[_LARGEST + k]
            )
            work[_FIELD_WEIGHT + k] = select(is_accurate, log(total) - work[_LOG_SCALE + k], np.nan)
            work[_TAILS + k], work[_ABS_TAILS + k] = in_field, in_sigma
            work[_M0 + k] = -m1 * per_total * second - in_field * in_field
            work[_M1 + k] = (m0 - work[_M2 + k]) * per_total * second - in_field * in_sigma
            work[_M2 + k] = (2 * m1 - work[_M3 + k]) * per_total * second - in_sigma * in_sigma
        for output in range(7):
            results = out[output, start : start + size]
            for k in range(size):
                results[k] = work[_FIELD_WEIGHT + output * _TILE + k]
