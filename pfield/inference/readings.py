"""A chain bound to its readings: each row's log-likelihood, given the chain's varying inputs."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pfield.chain.channel import AWGN, Ideal
from pfield.chain.likelihood import Chain
from pfield.chain.noise import Gaussian
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.quantizer import MAX_LEVELS, Cells, Clip, Round, Table, Uniform
from pfield.inference.cell_sums import CellSums, CellTerms, Settings
from pfield.inference.chain_inputs import per_row
from pfield.inference.gaussian_sums import Tables, gaussian_sums
from pfield.inference.lanes import Derivatives

# Cell terms evaluated at a time, so that memory does not grow with the data.
_BLOCK = 2**15
# For the shortcut, rounding is a table that reaches this many eta beyond the readings.
_MARGIN = 40


class Readings:
    """`values` are the varying inputs (input, position), for the data's rows `rows[position]`."""

    def __init__(
        self,
        stages: Chain,
        varying: Sequence[str],
        reading: np.ndarray,
        known: Settings,
        place: Callable[[int], str],
    ) -> None:
        self.stages, self.varying, self.place = stages, list(varying), place
        self.reading = np.array(reading, float).ravel()
        self.known = {}
        for key, value in known.items():
            core_ndim = self.stages.stage_of(key).core_ndim
            is_shared = value.ndim == core_ndim
            self.known[key] = value if is_shared else per_row(value, reading.shape, core_ndim)
        self.sums = CellSums(stages, varying)
        self.is_ideal = isinstance(self.stages.channel, Ideal)

    def with_readings(self, rows: np.ndarray, reading: np.ndarray) -> "Readings":
        """Other readings, each from the sensor in the matching entry of `rows`."""
        known = {k: v[rows] if self.is_per_row(k) else v for k, v in self.known.items()}
        return Readings(self.stages, self.varying, reading, known, lambda n: self.place(rows[n]))

    def through(self, stages: Chain) -> "Readings":
        """The same sensors under a chain that has some of these stages, and ideal ones."""
        kept = ["field", *stages.settings()]
        known = {key: value for key, value in self.known.items() if key in kept}
        varying = [key for key in self.varying if key in kept]
        return Readings(stages, varying, self.reading, known, self.place)

    @property
    def is_uniform(self) -> bool:
        """Whether all sensors have the same known settings."""
        return not any(map(self.is_per_row, self.known))

    def is_per_row(self, key: str) -> bool:
        return self.known[key].ndim > self.stages.stage_of(key).core_ndim

    def settings(self, values: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
        known = {k: v[rows] if self.is_per_row(k) else v for k, v in self.known.items()}
        return dict(zip(self.varying, values, strict=True)) | known

    @cached_property
    def quantizer(self) -> Uniform | Table | Round | Clip:
        return self.stages.with_settings(self.known).quantizer  # type: ignore[return-value]

    def typical_settings(self) -> dict[str, np.ndarray]:
        """Settings for every row with valid stand-ins for the varying inputs."""
        rows = np.arange(len(self.reading))
        return self.settings(np.full((len(self.varying), len(rows)), 0.25), rows)

    @cached_property
    def nearest(self) -> tuple[Cells, np.ndarray]:
        return self.sums.nearest(self.typical_settings(), self.reading)

    @cached_property
    @np.errstate(all="ignore")
    def rough_latent(self) -> np.ndarray:
        """A rough value of R for each reading. Points may be codes, in other units than R."""
        _, lower, upper, point = (part[:, 0] for part in self.nearest[0])
        if isinstance(self.stages.quantizer, Clip):
            return np.where(self.nearest[0].index[:, 0] == Clip.PASSING_CELL, self.reading, point)
        thresholds = getattr(self.quantizer, "thresholds", np.zeros(1))
        if thresholds.shape[-1] > 1:
            half = np.ptp(thresholds, axis=-1) / (thresholds.shape[-1] - 1) / 2
        else:
            half = np.where(thresholds[..., 0] != 0, np.abs(thresholds[..., 0]) / 2, 1.0)
        middle = np.where(np.isinf(lower), upper - half, np.where(np.isinf(upper), lower + half, 0))
        middle = np.where(np.isfinite(upper - lower), lower + (upper - lower) / 2, middle)
        return np.where((lower <= point) & (point < upper), point, middle)

    def blocks(self, count: int) -> Iterator[slice]:
        cells = 1 if self.is_ideal else self.stages.quantizer.cell_count or 64
        size = max(_BLOCK // cells, 8)
        return (slice(start, start + size) for start in range(0, count, size))

    def cells(self, settings: Settings, rows: np.ndarray) -> tuple[Cells, np.ndarray]:
        if self.is_ideal:
            cells, mismatch = self.nearest
            return Cells(*(part[rows] for part in cells)), mismatch[rows]
        return self.sums.candidates(settings, self.reading[rows])

    def cell_terms(self, values: np.ndarray, rows: np.ndarray) -> tuple[Cells, CellTerms]:
        settings = self.settings(values, rows)
        cells = self.cells(settings, rows)
        return cells[0], self.sums.terms(settings, self.reading[rows], cells)

    @np.errstate(all="ignore")
    def from_graph(self, values: np.ndarray, rows: np.ndarray) -> Derivatives:
        blocks = self.blocks(len(rows))
        return joined([self.cell_terms(values[:, b], rows[b])[1].marginal() for b in blocks])

    def __call__(self, values: np.ndarray, rows: np.ndarray) -> Derivatives:
        """The log-likelihood and its derivatives; minus infinity where an input is invalid."""
        valid = self.are_valid(values)
        if self._shortcut is None:
            result = self.from_graph(values, rows)
        else:
            result = self._from_shortcut(values, rows)
            if (left := np.flatnonzero(np.isnan(result.value) & valid)).size:
                for part, exact in zip(
                    result, self.from_graph(values[:, left], rows[left]), strict=True
                ):
                    part[..., left] = exact
        result.value[~valid] = -np.inf
        return result

    def loglik(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log-likelihood alone."""
        if self._shortcut is not None:
            return self(values, rows).value
        parts = []
        for block in self.blocks(len(rows)):
            settings = self.settings(values[:, block], rows[block])
            cells, reading = self.cells(settings, rows[block]), self.reading[rows[block]]
            parts.append(self.sums.terms(settings, reading, cells, derivatives=False).loglik)
        return np.where(self.are_valid(values), np.concatenate(parts), -np.inf)

    def are_valid(self, values: np.ndarray) -> np.ndarray:
        valid = self.stages.noise.field_range.holds(values[0])
        for key, value in zip(self.varying[1:], values[1:], strict=True):
            valid &= self.stages.range_of(key).holds(value)
        return valid

    @cached_property
    def _shortcut(self) -> Tables | None:
        """What `gaussian_sums` needs, if it applies."""
        quantizer = self.quantizer
        if not isinstance(self.stages.noise, Gaussian) or isinstance(quantizer, Clip):
            return None
        if self.is_ideal:
            return Tables.for_known_cell(self.nearest[0].lower, self.nearest[0].upper)
        if not isinstance(self.stages.channel, AWGN) or "channel.eta" in self.varying:
            return None
        eta = np.array(self.known["channel.eta"], ndmin=1)
        if isinstance(quantizer, Round):
            # The outer cells are made endless, which `_sums` allows for.
            margin, step = _MARGIN * eta.max(), quantizer.step
            lowest = np.floor((self.reading.min() - margin) / np.min(step)) - 1
            levels = int(np.ceil((self.reading.max() + margin) / np.min(step)) - lowest + 2)
            if np.ndim(step) or levels > MAX_LEVELS:
                return None
            quantizer = Uniform(levels, float(step), lowest * float(step))
        tables = (np.array(t, ndmin=2, order="C") for t in (quantizer.thresholds, quantizer.points))
        return Tables(self.reading, eta, *tables)

    def _sums(self, values: np.ndarray, rows: np.ndarray, cumulative: bool) -> np.ndarray:
        assert self._shortcut is not None
        sigma = np.array(self.settings(values, rows)["noise.sigma"], ndmin=1)
        out = gaussian_sums(values[0], sigma, rows, self._shortcut, cumulative=cumulative)
        if isinstance(self.quantizer, Round) and not self.is_ideal:
            out[0, out[0] < 40 - _MARGIN**2 / 2] = np.nan
        return out

    def quick_log_below(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """log P(Z < z) under a noisy channel; NaN where the shortcut does not give it."""
        if self._shortcut is None or self.is_ideal:
            return np.full(len(rows), np.nan)
        return self._sums(values, rows, cumulative=True)[0]

    def _from_shortcut(self, values: np.ndarray, rows: np.ndarray) -> Derivatives:
        out = self._sums(values, rows, cumulative=False)
        if not self.is_ideal:
            eta = self.known["channel.eta"]
            out[0] -= np.log(eta[rows] if eta.ndim else eta) + LOG_ROOT_TWO_PI
        if len(self.varying) == 1:
            return Derivatives(out[0], out[1:2], out[None, 3:4])
        return Derivatives(out[0], out[1:3], out[[[3, 4], [4, 5]]])


def joined(parts: list[Derivatives]) -> Derivatives:
    return Derivatives(*(np.concatenate(same, axis=-1) for same in zip(*parts, strict=True)))
