"""The log-likelihood of each row, as a function of the field and the estimated settings."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfield.chain.cdf import log_tails
from pfield.chain.cells import Cells
from pfield.chain.likelihood import Chain
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.numeric import NumericChain, RowSettings
from pfield.chain.quadrature import log_above, log_below
from pfield.chain.quantizer import Clip
from pfield.chain.stage import Tensor
from pfield.engine.batch import RowDerivatives, concatenated
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.machine import BoundProgram, Machine, elementwise
from pfield.engine.compiler.tracing import per_row
from pfield.engine.likelihood.cell_sums import (
    CellTerms,
    as_derivatives,
    cell_terms,
    chain_program,
    smooth_inputs,
    term_program,
    where_valid,
)
from pfield.engine.likelihood.gaussian_sums import Tables, gaussian_sums
from pfield.engine.likelihood.gaussian_tables import (
    LEAST_TRUSTED_LOG_SUM,
    analog_tables,
    digital_tables,
    soft_bit_tables,
)
from pfield.engine.likelihood.soft_words import word_log_tails

# The terms of the sum over quantizer cells are evaluated this many at a time, so that memory does
# not grow with the data.
_BLOCK = 2**15
# A guess at the number of terms that one reading needs, for deciding how many rows to evaluate at
# once. It is used if the quantizer has infinitely many cells, or if the noise's distribution
# function must be found by integration.
_TYPICAL_WINDOW = 64
# A tail probability found as one minus the others has ten correct digits if it exceeds this.
_LEAST_REST = 1e-4
# Values of the field to try when looking for the one that best explains a reading. They have both
# signs, and are in order of increasing magnitude.
_TRIAL_FIELDS = np.outer(np.geomspace(1e-3, 1e4, 57), [1, -1]).ravel()


def _edges(chain: Chain, field: Tensor, *cell: Tensor) -> tuple[Tensor, Tensor]:
    return chain.quantizer.edges(Cells(*cell))


class PointwiseLikelihood:
    """The log-likelihood of each reading of one chain, with its derivatives.

    `stages` is the chain's noise, quantizer and channel. `varying` names the inputs that depend on
    the parameters: the field, and then any estimated settings in the chain's order. `known` has the
    values of the other settings. `describe_row(row)` describes a row for an error message.

    Most methods take `values` and `rows`. `values[:, k]` holds the varying inputs at which to
    evaluate row number `rows[k]` of the data. A row may be listed repeatedly, and so be evaluated
    at many values in one call.

    The log-likelihood is NaN where an input is undefined or out of its range, and minus infinity
    where the inputs are valid and the reading is impossible.
    """

    def __init__(
        self,
        stages: Chain,
        varying: Sequence[str],
        reading: np.ndarray,
        known: RowSettings,
        describe_row: Callable[[int], str],
    ) -> None:
        self.stages, self.varying, self.describe_row = stages, list(varying), describe_row
        self.reading = np.array(reading, float).reshape(-1, *stages.reading_shape)
        shape = reading.shape[: reading.ndim - len(stages.reading_shape)]
        self.known, self._machines = {}, dict[int, Machine]()
        for key, value in known.items():
            core_ndim = self.stages.stage_of(key).core_ndim
            is_shared = value.ndim == core_ndim
            self.known[key] = value if is_shared else per_row(value, shape, core_ndim)

    def with_readings(self, rows: np.ndarray, reading: np.ndarray) -> "PointwiseLikelihood":
        """The likelihood of other readings, where `reading[i]` is from the sensor of `rows[i]`."""
        known, describe_row = self._known_at(rows), lambda n: self.describe_row(rows[n])
        return PointwiseLikelihood(self.stages, self.varying, reading, known, describe_row)

    def reading_text(self, row: int) -> str:
        """The reading of one row, as text for a message."""
        return ", ".join(f"{part:.7g}" for part in np.atleast_1d(self.reading[row]))

    def through(self, stages: Chain) -> "PointwiseLikelihood":
        """The likelihood under `stages`, which may leave out the quantizer or the channel."""
        kept = ["field", *stages.settings()]
        known = {key: value for key, value in self.known.items() if key in kept}
        varying = [key for key in self.varying if key in kept]
        is_same = stages.reading_shape == self.stages.reading_shape
        reading = self.reading if is_same else self.nearest[0].point[:, 0]
        return PointwiseLikelihood(stages, varying, reading, known, self.describe_row)

    @property
    def is_uniform(self) -> bool:
        """Whether all sensors have the same known settings."""
        return not any(map(self.is_per_row, self.known))

    def is_per_row(self, key: str) -> bool:
        """Whether the known setting `key` has a separate value for each row."""
        return self.known[key].ndim > self.stages.stage_of(key).core_ndim

    def _known_at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {k: v[rows] if self.is_per_row(k) else v for k, v in self.known.items()}

    def at(self, values: np.ndarray, rows: np.ndarray) -> NumericChain:
        """The noise, quantizer and channel, with `values` and the known settings of `rows`."""
        settings = dict(zip(self.varying, values, strict=True)) | self._known_at(rows)
        return NumericChain(self.stages, settings)

    def scale(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of normal noise: one number, or one for each of `rows`."""
        return self.at(values, rows).settings[str(self.stages.noise.scale_key)]

    @cached_property
    def quantizer(self) -> Any:
        """The quantizer, with its known settings filled in as arrays."""
        return self.stages.with_settings(self.known).quantizer

    def placeholder_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """A pair (values, rows) that covers all the data, with arbitrary but valid values.

        It serves to compute things that depend on no parameter, such as a reading's quantizer cell.
        """
        values = [self.stages.range_of(key).interior for key in self.varying]
        rows = np.arange(len(self.reading))
        return np.repeat(np.array(values)[:, None], len(rows), axis=1), rows

    @cached_property
    def nearest(self) -> tuple[Cells, np.ndarray]:
        """The quantizer cell whose transmitted value is nearest to each reading, and the mismatch.

        The mismatch is the channel's measure of how the reading differs from that value. All the
        arrays are shaped (row, 1).
        """
        return self.at(*self.placeholder_inputs()).nearest(self.reading)

    def nearest_edges(self, values: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The two edges of each reading's nearest quantizer cell, which may depend on `values`."""
        cells = Cells(*(part[:, 0].take(rows) for part in self.nearest[0]))
        if not self.quantizer.smooth_settings():
            return [cells.lower, cells.upper]
        return [edge.copy() for edge in self.at(values, rows).run(_edges, *cells)]

    @cached_property
    def rough_latent(self) -> np.ndarray:
        """For each reading, a rough value of the field that would give it."""
        if not self.stages.noise.measures_field:
            return self._likeliest_fields()
        cells = Cells(*(part[:, 0] for part in self.nearest[0]))
        return self.quantizer.rough_latent(cells, self.reading)

    def _likeliest_fields(self) -> np.ndarray:
        """For each reading, the value in `_TRIAL_FIELDS` that makes the reading most likely.

        The likelihood may level off at large values, so a value further from zero is chosen only if
        it gains more than 0.1 in log-likelihood.
        """
        values, rows = self.placeholder_inputs()
        fields, best = np.zeros(len(rows)), np.full(len(rows), -np.inf)
        for field in _TRIAL_FIELDS:
            values[0] = field
            loglik = self.loglik(values, rows)
            is_better = loglik > best + 0.1
            fields[is_better], best[is_better] = field, loglik[is_better]
        return fields

    @property
    def is_exact(self) -> np.ndarray:
        """Whether each reading is in a range that the quantizer transmits unchanged."""
        return self.quantizer.passes(self.nearest[0].index[:, 0])

    def blocks(self, count: int) -> Iterator[slice]:
        """Split `count` rows into slices that are small enough to evaluate at once."""
        cells = self.stages.quantizer.cell_count or _TYPICAL_WINDOW
        size = _BLOCK if self.stages.channel.is_ideal else max(_BLOCK // cells, 8)
        size = size if self.stages.noise.has_cdf else _BLOCK // _TYPICAL_WINDOW
        return (slice(start, start + size) for start in range(0, count, size))

    def cells(self, values: np.ndarray, rows: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The quantizer cells that could have produced each reading, and its mismatch with each.

        The mismatch is the channel's measure of how a reading differs from the value that a cell
        transmits. All the arrays are shaped (row, cell).
        """
        if self.stages.channel.is_ideal:
            cells, mismatch = self.nearest
            return Cells(*(part[rows] for part in cells)), mismatch[rows]
        return self.at(values, rows).candidates(self.reading[rows])

    def cell_terms(
        self, values: np.ndarray, rows: np.ndarray, cells: Any = None, *, derivatives: bool = True
    ) -> CellTerms:
        """The joint log-density of each reading with each quantizer cell that could give it."""
        varying, cells = self.varying if derivatives else (), cells or self.cells(values, rows)
        return cell_terms(self.at(values, rows), varying, self.reading[rows], cells)

    def known_cell_program(self, varying: Sequence[str]) -> BoundProgram:
        """The program for a row's log-likelihood under an ideal channel, bound to the data.

        With an ideal channel, each reading identifies its quantizer cell in advance. The program
        also gives first and second derivatives with respect to the inputs named in `varying`.
        """

        def kind_of(key: str) -> str:
            if key in self.varying:
                return "p"  # passed in at each call
            return "c" if self.is_per_row(key) else "s"  # a column, or one shared number

        keys, (cells, mismatch) = ["field", *self.stages.smooth_keys()], self.nearest
        known = [self.known[key] for key in keys if key in self.known]
        ranges = tuple((keys.index(key), self.stages.range_of(key)) for key in self.varying)
        return BoundProgram(
            where_valid(term_program(self.stages, varying), ranges),
            # The other inputs are data columns: the reading, and the arrays from `self.nearest`.
            "".join(map(kind_of, keys)) + "c" * (2 + len(cells)),
            [value for value in known if not value.ndim],
            [*filter(np.ndim, known), self.reading, *(part[:, 0] for part in (mismatch, *cells))],
        )

    @property
    def is_one_program(self) -> bool:
        """Whether the log-likelihood is computed by `known_cell_program` alone."""
        return self.stages.channel.is_ideal and self._shortcut is None

    def _in_known_cell(self, values: np.ndarray, rows: np.ndarray, varying: Sequence[str]) -> Any:
        """Run `known_cell_program`, and return its results as `RowDerivatives`."""
        if (count := len(varying)) not in self._machines:
            self._machines[count] = Machine(self.known_cell_program(varying))
        return as_derivatives(self._machines[count](rows, values), count)

    def from_graph(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        """The log-likelihood and its derivatives by the general method, which suits any chain."""
        if self.stages.channel.is_ideal:
            return self._in_known_cell(values, rows, self.varying)
        blocks = self.blocks(len(rows))
        return concatenated([self.cell_terms(values[:, b], rows[b]).marginal() for b in blocks])

    def __call__(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        """The log-likelihood and its derivatives.

        The fast code for Gaussian noise is used where it applies. It returns NaN for a row that it
        cannot compute accurately, and the general method fills those rows in.
        """
        if self.is_one_program:
            return self.from_graph(values, rows)
        valid = self.are_valid(values)
        if self._shortcut is None:
            result = self.from_graph(values, rows)
        else:
            result = self._from_shortcut(values, rows)
            if (inaccurate := np.flatnonzero(np.isnan(result.value) & valid)).size:
                exact = self.from_graph(values[:, inaccurate], rows[inaccurate])
                for part, replacement in zip(result, exact, strict=True):
                    part[..., inaccurate] = replacement
        result.value[~valid] = np.nan
        return result

    def loglik(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of `rows` at its column of `values`, without derivatives."""
        if self._shortcut is not None:
            return self(values, rows).value
        if self.stages.channel.is_ideal:
            return self._in_known_cell(values, rows, ()).value
        blocks = self.blocks(len(rows))
        parts = [self.cell_terms(values[:, b], rows[b], derivatives=False).loglik for b in blocks]
        return np.where(self.are_valid(values), np.concatenate(parts), np.nan)

    def latent_mean(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The mean of field plus noise given the reading, by Tweedie's formula for normal noise."""
        return values[0] + self.scale(values, rows) ** 2 * self(values, rows).score[0]

    def are_valid(self, values: np.ndarray) -> np.ndarray:
        """For each column of `values`, whether the field and the settings are in their ranges."""
        valid = self.stages.noise.field_range.holds(values[0])
        for key, value in zip(self.varying[1:], values[1:], strict=True):
            valid &= self.stages.range_of(key).holds(value)
        return valid

    @cached_property
    def _shortcut(self) -> Tables | None:
        """The tables for the fast `gaussian_sums`, or None if it does not apply to this chain.

        It needs additive normal noise, a quantizer with known thresholds, and a known channel.
        """
        quantizer, channel = self.quantizer, self.stages.channel
        has_known_cells = not (isinstance(quantizer, Clip) or quantizer.smooth_settings())
        if not self.stages.adds_normal_noise or not has_known_cells:
            return None
        if channel.is_ideal:
            return Tables.for_known_cell(self.nearest[0].lower, self.nearest[0].upper)
        if channel.delivers_points:
            after_noise = [key for key in self.stages.settings() if not key.startswith("noise")]
            if any(key in self.varying or self.is_per_row(key) for key in after_noise):
                return None
            values, rows = self.placeholder_inputs()
            return digital_tables(self.at(values[:, :1], rows[:1]), quantizer, self.reading)
        if channel.reading_columns:
            if any(key.startswith("channel") for key in self.varying):
                return None
            return soft_bit_tables(self.at(*self.placeholder_inputs()), quantizer, self.reading)
        if not channel.is_normal or channel.scale_key not in self.known:
            return None
        eta = np.array(self.known[channel.scale_key], ndmin=1)
        return analog_tables(quantizer, eta, self.reading)

    def _digital_tails(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`log_tails` for a digital channel, by `gaussian_sums`; NaN where that is inaccurate."""
        assert self._shortcut is not None
        sigma, tails = np.array(self.scale(values, rows), ndmin=1), []
        for tables in self._shortcut.by_side():
            log_sum = gaussian_sums(values[0], sigma, rows, tables, cumulative=False)[0]
            # A tail has probability zero if no quantizer cell can lead to an output in it. An
            # example is the tail below the channel's lowest output.
            is_empty = np.isinf(tables.points).all(axis=1)[tables.reading[rows].astype(int)]
            tails.append(np.where(is_empty, -np.inf, log_sum))
        return np.array(tails)

    def _shortcut_sums(self, values: np.ndarray, rows: np.ndarray, cumulative: bool) -> np.ndarray:
        """The six outputs of `gaussian_sums` for this chain: a log-sum and its derivatives."""
        assert self._shortcut is not None
        sigma = np.array(self.scale(values, rows), ndmin=1)
        out = gaussian_sums(values[0], sigma, rows, self._shortcut, cumulative=cumulative)
        if self.quantizer.cell_count is None and not self.stages.channel.is_ideal:
            # The quantizer's infinitely many cells were cut down to a finite table. A very small
            # sum may depend on cells beyond that table, so it is not trusted.
            out[0, out[0] < LEAST_TRUSTED_LOG_SUM] = np.nan
        return out

    def quick_log_below(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log of P(Z < z) for each reading z, or NaN where `gaussian_sums` cannot give it."""
        if self._shortcut is None or not self.stages.channel.adds_to_point:
            return np.full(len(rows), np.nan)
        return self._shortcut_sums(values, rows, cumulative=True)[0]

    def log_tails(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The logs of P(Z < z), P(Z = z) and P(Z > z) for each reading z, shaped (3, row)."""
        if self.stages.channel.is_ideal and self.stages.noise.has_cdf:
            return self._ideal_tails(values, rows)
        if self.stages.reading_shape:
            return word_log_tails(self.at(values, rows), self.reading[rows])
        is_tabled = self._shortcut is not None and self._shortcut.is_digital
        if is_tabled and not np.isnan(tails := self._digital_tails(values, rows)).any():
            return tails

        def loglik(row: np.ndarray, reading: np.ndarray) -> np.ndarray:
            others = self.with_readings(rows[row], reading)
            return others.loglik(values[:, row], np.arange(len(row)))

        return log_tails(self.at(values, rows), self.reading[rows], loglik)

    def _ideal_tails(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`log_tails` for an ideal channel.

        Of the two tails, the one that lies away from the field is computed directly. The other is
        found by subtracting that tail and the reading's own probability from one, unless it is so
        small that the subtraction would lose precision.
        """
        index, edges = self.nearest[0].index[:, 0].take(rows), self.nearest_edges(values, rows)
        is_exact, tails = self.quantizer.passes(index), np.full((3, len(rows)), -np.inf)
        exact, binned = np.flatnonzero(is_exact), np.flatnonzero(~is_exact)
        if binned.size:
            tails[1][binned] = self.loglik(values.take(binned, axis=1), rows.take(binned))
        edges[0][exact] = edges[1][exact] = self.reading.take(rows.take(exact))

        def log_tail(side: int, chosen: np.ndarray) -> np.ndarray:
            """The log-probability below (side 0) or above (side 1) the reading's interval."""
            if not chosen.size:
                return np.empty(0)
            inputs = smooth_inputs(self.at(values.take(chosen, axis=1), rows.take(chosen)))
            program = chain_program(self.stages, (log_below, log_above)[side], 1)
            inputs = [*inputs, edges[side].take(chosen)]
            return elementwise(with_derivatives(program, (), 0), inputs)[0]

        is_low = self.stages.noise.unwrap(edges[0], values[0]) < values[0]
        for side, chosen in enumerate(map(np.flatnonzero, (is_low, ~is_low))):
            this_tail, other_tail = (tails[0], tails[2]) if side == 0 else (tails[2], tails[0])
            this_tail[chosen] = direct = log_tail(side, chosen)
            rest = 1 - np.exp(direct) - np.exp(tails[1].take(chosen))
            other_tail[chosen] = np.log(np.maximum(rest, _LEAST_REST))
            small = chosen[rest <= _LEAST_REST]
            other_tail[small] = log_tail(1 - side, small)
        return tails

    def _from_shortcut(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        """The log-likelihood and its derivatives by `gaussian_sums`; NaN where it is inaccurate."""
        out = self._shortcut_sums(values, rows, cumulative=False)
        # Include the normalising constant of the channel's normal density, which the sum omits.
        if key := self.stages.channel.scale_key:
            eta = self.known[key]
            out[0] -= np.log(eta[rows] if eta.ndim else eta) + LOG_ROOT_TWO_PI
        # `out` has the value and its derivatives in field, sigma, (field, field), (field, sigma)
        # and (sigma, sigma). Those in sigma are needed only if it is estimated.
        if len(self.varying) == 1:
            return RowDerivatives(out[0], out[1:2], out[None, 3:4])
        return RowDerivatives(out[0], out[1:3], out[[[3, 4], [4, 5]]])
