"""The log-likelihood of each row, as a function of the field and the estimated settings."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfield.chain.cdf import log_tails
from pfield.chain.likelihood import Chain
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.numeric import NumericChain, RowSettings
from pfield.chain.quadrature import log_above, log_below
from pfield.chain.quantizer import MAX_LEVELS, Cells, Clip, Uniform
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
from pfield.engine.likelihood.soft_words import word_log_tails, word_log_weights

# Cell terms are evaluated this many at a time, so that memory does not grow with the data.
_BLOCK = 2**15
# If the quantizer has infinitely many cells, blocks are sized as if a reading needed this many.
_TYPICAL_WINDOW = 64
# The Gaussian shortcut replaces an unbounded rounding quantizer by a finite table. The table
# extends this many standard deviations of the channel noise beyond the extreme readings.
_MARGIN = 40
# The shortcut tabulates a digital channel's transition probabilities for at most this many levels.
_MOST_TABLED = 256
# The shortcut tabulates the weights of soft bits only if rows times cells is at most this.
_MOST_WEIGHTS = 2**25
# A tail probability found as one minus the others has ten correct digits if it exceeds this.
_LEAST_REST = 1e-4
# Trial values of the field, of both signs, in order of increasing magnitude.
_TRIAL_LEVELS = np.outer(np.geomspace(1e-3, 1e4, 57), [1, -1]).ravel()


def _edges(chain: Chain, field: Tensor, *cell: Tensor) -> tuple[Tensor, Tensor]:
    return chain.quantizer.edges(Cells(*cell))


class PointwiseLikelihood:
    """The log-likelihood of each reading of one chain, with its derivatives.

    Most methods take `values` and `rows`. `values` holds the chain's varying inputs, shaped (input,
    position), and `rows[position]` is the row of the data that a position refers to. The first
    input is the field, and any varying settings follow in the chain's order.

    The log-likelihood is NaN where an input is undefined or out of its range, and minus infinity
    where the inputs are valid and the reading is impossible.
    """

    def __init__(
        self,
        stages: Chain,
        varying: Sequence[str],
        reading: np.ndarray,
        known: RowSettings,
        place: Callable[[int], str],
    ) -> None:
        self.stages, self.varying, self.place = stages, list(varying), place
        self.reading = np.array(reading, float).reshape(-1, *stages.reading_shape)
        shape = reading.shape[: reading.ndim - len(stages.reading_shape)]
        self.known, self._machines = {}, dict[int, Machine]()
        for key, value in known.items():
            core_ndim = self.stages.stage_of(key).core_ndim
            is_shared = value.ndim == core_ndim
            self.known[key] = value if is_shared else per_row(value, shape, core_ndim)

    def with_readings(self, rows: np.ndarray, reading: np.ndarray) -> "PointwiseLikelihood":
        """The likelihood of other readings, where `reading[i]` is from the sensor of `rows[i]`."""
        known, place = self._known_at(rows), lambda n: self.place(rows[n])
        return PointwiseLikelihood(self.stages, self.varying, reading, known, place)

    def shown(self, row: int) -> str:
        """A reading as text."""
        return ", ".join(f"{part:.7g}" for part in np.atleast_1d(self.reading[row]))

    def through(self, stages: Chain) -> "PointwiseLikelihood":
        """The same sensors under another chain, in which some stages are replaced by ideal ones."""
        kept = ["field", *stages.settings()]
        known = {key: value for key, value in self.known.items() if key in kept}
        varying = [key for key in self.varying if key in kept]
        is_same = stages.reading_shape == self.stages.reading_shape
        reading = self.reading if is_same else self.nearest[0].point[:, 0]
        return PointwiseLikelihood(stages, varying, reading, known, self.place)

    @property
    def is_uniform(self) -> bool:
        """Whether all sensors have the same known settings."""
        return not any(map(self.is_per_row, self.known))

    def is_per_row(self, key: str) -> bool:
        return self.known[key].ndim > self.stages.stage_of(key).core_ndim

    def _known_at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {k: v[rows] if self.is_per_row(k) else v for k, v in self.known.items()}

    def at(self, values: np.ndarray, rows: np.ndarray) -> NumericChain:
        settings = dict(zip(self.varying, values, strict=True)) | self._known_at(rows)
        return NumericChain(self.stages, settings)

    def scale(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of normal noise, shared or for each row."""
        return self.at(values, rows).settings[str(self.stages.noise.scale_key)]

    @cached_property
    def quantizer(self) -> Any:
        """The quantizer, with its known settings filled in as arrays."""
        return self.stages.with_settings(self.known).quantizer

    def stand_ins(self) -> tuple[np.ndarray, np.ndarray]:
        """Placeholder `values` and all `rows`, for results that do not depend on the inputs."""
        values = [self.stages.range_of(key).interior for key in self.varying]
        rows = np.arange(len(self.reading))
        return np.repeat(np.array(values)[:, None], len(rows), axis=1), rows

    @cached_property
    def nearest(self) -> tuple[Cells, np.ndarray]:
        return self.at(*self.stand_ins()).nearest(self.reading)

    def nearest_edges(self, values: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The lower and upper edge of each reading's nearest cell. The edges may be estimated."""
        cells = Cells(*(part[:, 0].take(rows) for part in self.nearest[0]))
        if not self.quantizer.smooth_settings():
            return [cells.lower, cells.upper]
        return [edge.copy() for edge in self.at(values, rows).run(_edges, *cells)]

    @cached_property
    def rough_latent(self) -> np.ndarray:
        """For each reading, a rough value of the field that would give it."""
        if not self.stages.noise.measures_field:
            return self._likeliest_levels()
        cells = Cells(*(part[:, 0] for part in self.nearest[0]))
        return self.quantizer.rough_latent(cells, self.reading)

    def _likeliest_levels(self) -> np.ndarray:
        """For each reading, the value of the field on a grid that makes it most likely.

        The likelihood may level off at large values, so a value further from zero is chosen only if
        it is clearly better.
        """
        values, rows = self.stand_ins()
        found, best = np.zeros(len(rows)), np.full(len(rows), -np.inf)
        for level in _TRIAL_LEVELS:
            values[0] = level
            loglik = self.loglik(values, rows)
            is_better = loglik > best + 0.1
            found[is_better], best[is_better] = level, loglik[is_better]
        return found

    @property
    def is_exact(self) -> np.ndarray:
        """Whether each reading's nearest cell passes the noisy value R on without quantizing it."""
        return self.quantizer.passes(self.nearest[0].index[:, 0])

    def blocks(self, count: int) -> Iterator[slice]:
        cells = self.stages.quantizer.cell_count or _TYPICAL_WINDOW
        size = _BLOCK if self.stages.channel.is_ideal else max(_BLOCK // cells, 8)
        size = size if self.stages.noise.has_cdf else _BLOCK // _TYPICAL_WINDOW
        return (slice(start, start + size) for start in range(0, count, size))

    def cells(self, values: np.ndarray, rows: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The cells that could have produced each reading, and its mismatch with each of them."""
        if self.stages.channel.is_ideal:
            cells, mismatch = self.nearest
            return Cells(*(part[rows] for part in cells)), mismatch[rows]
        return self.at(values, rows).candidates(self.reading[rows])

    def cell_terms(
        self, values: np.ndarray, rows: np.ndarray, cells: Any = None, *, derivatives: bool = True
    ) -> CellTerms:
        varying, cells = self.varying if derivatives else (), cells or self.cells(values, rows)
        return cell_terms(self.at(values, rows), varying, self.reading[rows], cells)

    def known_cell_program(self, varying: Sequence[str]) -> BoundProgram:
        """The log-likelihood program for an ideal channel, bound to the data.

        With an ideal channel each row has exactly one cell, which is known in advance.
        """
        keys, (cells, mismatch) = ["field", *self.stages.smooth_keys()], self.nearest
        known = [self.known[key] for key in keys if key in self.known]
        kinds = ["p" if key in self.varying else "sc"[self.is_per_row(key)] for key in keys]
        ranges = tuple((keys.index(key), self.stages.range_of(key)) for key in self.varying)
        return BoundProgram(
            where_valid(term_program(self.stages, varying), ranges),
            "".join(kinds) + "c" * (2 + len(cells)),
            [value for value in known if not value.ndim],
            [*filter(np.ndim, known), self.reading, *(part[:, 0] for part in (mismatch, *cells))],
        )

    @property
    def is_one_program(self) -> bool:
        return self.stages.channel.is_ideal and self._shortcut is None

    def _in_known_cell(self, values: np.ndarray, rows: np.ndarray, varying: Sequence[str]) -> Any:
        if (count := len(varying)) not in self._machines:
            self._machines[count] = Machine(self.known_cell_program(varying))
        return as_derivatives(self._machines[count](rows, values), count)

    def from_graph(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        if self.stages.channel.is_ideal:
            return self._in_known_cell(values, rows, self.varying)
        blocks = self.blocks(len(rows))
        return concatenated([self.cell_terms(values[:, b], rows[b]).marginal() for b in blocks])

    def __call__(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        """The log-likelihood and its derivatives."""
        if self.is_one_program:
            return self.from_graph(values, rows)
        valid = self.are_valid(values)
        if self._shortcut is None:
            result = self.from_graph(values, rows)
        else:
            result = self._from_shortcut(values, rows)
            if (left := np.flatnonzero(np.isnan(result.value) & valid)).size:
                exact = self.from_graph(values[:, left], rows[left])
                for part, replacement in zip(result, exact, strict=True):
                    part[..., left] = replacement
        result.value[~valid] = np.nan
        return result

    def loglik(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log-likelihood alone."""
        if self._shortcut is not None:
            return self(values, rows).value
        if self.stages.channel.is_ideal:
            return self._in_known_cell(values, rows, ()).value
        blocks = self.blocks(len(rows))
        parts = [self.cell_terms(values[:, b], rows[b], derivatives=False).loglik for b in blocks]
        return np.where(self.are_valid(values), np.concatenate(parts), np.nan)

    def latent_mean(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """E[R | z] under additive normal noise, by Tweedie's formula."""
        return values[0] + self.scale(values, rows) ** 2 * self(values, rows).score[0]

    def are_valid(self, values: np.ndarray) -> np.ndarray:
        valid = self.stages.noise.field_range.holds(values[0])
        for key, value in zip(self.varying[1:], values[1:], strict=True):
            valid &= self.stages.range_of(key).holds(value)
        return valid

    @cached_property
    def _shortcut(self) -> Tables | None:
        """The tables for the fast `gaussian_sums`, or None if it does not apply to this chain."""
        quantizer, channel = self.quantizer, self.stages.channel
        has_known_cells = not (isinstance(quantizer, Clip) or quantizer.smooth_settings())
        if not self.stages.adds_normal_noise or not has_known_cells:
            return None
        if channel.is_ideal:
            return Tables.for_known_cell(self.nearest[0].lower, self.nearest[0].upper)
        if channel.delivers_points:
            return self._digital_tables()
        if channel.reading_columns:
            return self._tables_by_row()
        if not channel.is_normal or channel.scale_key not in self.known:
            return None
        eta = np.array(self.known[channel.scale_key], ndmin=1)
        if quantizer.cell_count is None:
            # Use a finite table. Its two outer cells are unbounded, which `_sums` allows for.
            margin, step = _MARGIN * eta.max(), quantizer.step
            lowest = np.floor((self.reading.min() - margin) / np.min(step)) - 1
            levels = int(np.ceil((self.reading.max() + margin) / np.min(step)) - lowest + 2)
            if np.ndim(step) or levels > MAX_LEVELS:
                return None
            quantizer = Uniform(levels, float(step), lowest * float(step))
        tables = [np.array(t, ndmin=2, order="C") for t in (quantizer.thresholds, quantizer.points)]
        return Tables(self.reading, eta, tables[0], tables[1])

    def _digital_tables(self) -> Tables | None:
        """The shortcut's tables for a known digital channel that all sensors share."""
        keys_after_noise = [key for key in self.stages.settings() if not key.startswith("noise")]
        if any(key in self.varying or self.is_per_row(key) for key in keys_after_noise):
            return None
        if self.quantizer.cell_count > _MOST_TABLED:
            return None
        values, rows = (part[..., :1] for part in self.stand_ins())
        outputs, log_weights = self.at(values, rows).transitions()
        nearest = np.searchsorted((outputs[1:] + outputs[:-1]) / 2, self.reading)
        return Tables.for_transitions(nearest, self.quantizer.thresholds, log_weights)

    def _tables_by_row(self) -> Tables | None:
        """The shortcut's tables for a known channel with weights by row, such as soft bits."""
        count, thresholds = len(self.reading), self.quantizer.thresholds
        is_estimated = any(key.startswith("channel") for key in self.varying)
        if is_estimated or thresholds.ndim > 1 or count * len(thresholds) > _MOST_WEIGHTS:
            return None
        values, rows = self.stand_ins()
        log_weights = word_log_weights(self.at(values, rows), self.reading)
        return Tables.for_transitions(rows, thresholds, log_weights)

    def _digital_tails(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        assert self._shortcut is not None
        sigma, tails = np.array(self.scale(values, rows), ndmin=1), []
        for each in self._shortcut.by_side():
            found = gaussian_sums(values[0], sigma, rows, each, cumulative=False)[0]
            is_empty = np.isinf(each.points).all(axis=1)[each.reading[rows].astype(int)]
            tails.append(np.where(is_empty, -np.inf, found))
        return np.array(tails)

    def _sums(self, values: np.ndarray, rows: np.ndarray, cumulative: bool) -> np.ndarray:
        assert self._shortcut is not None
        sigma = np.array(self.scale(values, rows), ndmin=1)
        out = gaussian_sums(values[0], sigma, rows, self._shortcut, cumulative=cumulative)
        if self.quantizer.cell_count is None and not self.stages.channel.is_ideal:
            # A sum this small may depend on cells beyond the finite table, so it is not trusted.
            out[0, out[0] < 40 - _MARGIN**2 / 2] = np.nan
        return out

    def quick_log_below(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """log P(Z < z) under a noisy channel; NaN where the shortcut does not give it."""
        if self._shortcut is None or not self.stages.channel.adds_to_point:
            return np.full(len(rows), np.nan)
        return self._sums(values, rows, cumulative=True)[0]

    def log_tails(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log-probabilities P(Z < z), P(Z = z) and P(Z > z) for each reading z."""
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

        The tail on the far side of the reading from the field is computed directly. The other tail
        is one minus the rest, unless it is so small that the subtraction would lose precision.
        """
        index, edges = self.nearest[0].index[:, 0].take(rows), self.nearest_edges(values, rows)
        is_exact, tails = self.quantizer.passes(index), np.full((3, len(rows)), -np.inf)
        exact, binned = np.flatnonzero(is_exact), np.flatnonzero(~is_exact)
        if binned.size:
            tails[1][binned] = self.loglik(values.take(binned, axis=1), rows.take(binned))
        edges[0][exact] = edges[1][exact] = self.reading.take(rows.take(exact))

        def computed(side: int, chosen: np.ndarray) -> np.ndarray:
            if not chosen.size:
                return np.empty(0)
            inputs = smooth_inputs(self.at(values.take(chosen, axis=1), rows.take(chosen)))
            program = chain_program(self.stages, (log_below, log_above)[side], 1)
            inputs = [*inputs, edges[side].take(chosen)]
            return elementwise(with_derivatives(program, (), 0), inputs)[0]

        is_low = self.stages.noise.unwrap(edges[0], values[0]) < values[0]
        for side, chosen in enumerate(map(np.flatnonzero, (is_low, ~is_low))):
            tails[2 * side][chosen] = near = computed(side, chosen)
            rest = 1 - np.exp(near) - np.exp(tails[1].take(chosen))
            tails[2 - 2 * side][chosen] = np.log(np.maximum(rest, _LEAST_REST))
            small = chosen[rest <= _LEAST_REST]
            tails[2 - 2 * side][small] = computed(1 - side, small)
        return tails

    def _from_shortcut(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        out = self._sums(values, rows, cumulative=False)
        if key := self.stages.channel.scale_key:
            eta = self.known[key]
            out[0] -= np.log(eta[rows] if eta.ndim else eta) + LOG_ROOT_TWO_PI
        if len(self.varying) == 1:
            return RowDerivatives(out[0], out[1:2], out[None, 3:4])
        return RowDerivatives(out[0], out[1:3], out[[[3, 4], [4, 5]]])
