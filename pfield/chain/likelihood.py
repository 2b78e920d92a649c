"""The likelihood of a reading, and its simulation, as PyTensor graphs.

Every method in pfield derives from these graphs. R is the field plus noise. The quantizer finds the
interval (cell) that holds R and transmits that cell's value (point), and the channel turns the
point into the reading Z. So the likelihood is a sum with one term for each cell.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pfield.chain.cells import Cells
from pfield.chain.channel import Channel, Ideal
from pfield.chain.noise import Noise
from pfield.chain.normal import log_normal_interval
from pfield.chain.quantizer import Clip, Counts, Quantizer, Unquantized
from pfield.chain.stage import Range, Setting, Stage, Tensor
from pfield.chain.truncation import Truncation
from pfield.compat import log_sum_exp
from pfield.errors import ModelError

# The likelihood is a sum over the quantizer's cells. A term below exp(-_NEGLIGIBLE) times that sum
# is too small to change it.
_NEGLIGIBLE = 45.0
# If the quantizer has at most this many cells, summing over all of them is cheaper than finding
# those that matter.
_FEW_CELLS = 32


@dataclass(frozen=True, eq=False)
class Chain:
    """The noise, quantizer and channel that turn the field into a reading.

    R is the field with its noise, before quantization, and Z is the reading that is received.
    Settings have keys such as ``"noise.sigma"``.
    """

    noise: Noise
    quantizer: Quantizer
    channel: Channel
    truncation: Truncation | None = None

    @classmethod
    def of(cls, noise: Any, quantizer: Any, channel: Any, truncation: Any = None) -> "Chain":
        """Make a chain from the stages that a user gave, and check that they go together.

        By default there is no quantizer and the channel is ideal.
        """
        quantizer, channel = quantizer or Unquantized(), channel or Ideal()
        examples = {
            Noise: "pf.Gaussian(sigma=1)",
            Quantizer: "pf.Quantizer.round(step=1)",
            Channel: "pf.AWGN(eta=1)",
        }
        for stage, (base, example) in zip(
            (noise, quantizer, channel), examples.items(), strict=True
        ):
            if not isinstance(stage, base):
                raise ModelError(f"{base.role} must be like {example}, not {stage!r:.60}.")
        if noise.is_count and isinstance(quantizer, Unquantized):
            quantizer = Counts()
        if noise.is_count and isinstance(quantizer, Clip):
            raise ModelError(
                f"{noise.kind} noise does not go with a clip quantizer. For a counter that stops "
                "at n, use a uniform quantizer with levels = n + 1, step = 1 and first = 0."
            )
        chain = cls(
            noise.before(quantizer), quantizer, channel.behind(quantizer), Truncation.of(truncation)
        )
        if chain.truncation is not None and (noise.is_circular or not channel.is_ideal):
            stage = noise if noise.is_circular else channel
            raise ModelError(
                f"truncation does not go with the {stage.kind} {stage.role}. It needs readings "
                "on a line that arrive as they were sent."
            )
        # If a value is sent unquantized through a noisy channel, the reading's density is a
        # convolution of the two errors. That needs normal noise, and a channel that defines
        # `log_passed`.
        defines_log_passed = type(channel).log_passed is not Channel.log_passed
        can_convolve = chain.adds_normal_noise and defines_log_passed
        if isinstance(quantizer, Clip) and not channel.delivers_points and not can_convolve:
            raise ModelError(
                f"{noise.kind} noise through an {channel.kind} channel needs a quantizer with "
                f"cells, not {quantizer.kind!r}. Use round with a small step, or leave out the "
                "channel."
            )
        return chain

    @property
    def adds_normal_noise(self) -> bool:
        """Whether the noise is a normal error added to the field. Log-normal noise is not."""
        return self.noise.is_normal and not self.noise.is_multiplicative

    @property
    def is_exact(self) -> bool:
        """Whether the reading is the field plus noise, with no quantizer or channel error."""
        return self.quantizer.is_absent and self.channel.is_ideal

    @property
    def reading_shape(self) -> tuple[int, ...]:
        """The shape of one sensor's reading: () for a single number, or (number of bits,)."""
        columns = self.channel.reading_columns
        return (len(columns),) if columns else ()

    @property
    def delivers_normal_readings(self) -> bool:
        """Whether the readings are normal or log-normal, with no quantizer or channel error."""
        return self.noise.is_normal and self.quantizer.is_absent and self.channel.is_ideal

    def __iter__(self) -> Iterator[Stage]:
        stages = self.noise, self.quantizer, self.channel, self.truncation
        return (stage for stage in stages if stage is not None)

    def with_truncated_noise(self) -> "Chain":
        """The chain with its noise conditioned on the reading lying within the truncation limits.

        The parameters of every stage, such as the noise's sigma, must already be tensors.
        """
        if self.truncation is None:
            return self
        return replace(self, noise=self.truncation.applied_to(self.noise, self.quantizer))

    def settings(self) -> dict[str, Setting]:
        """The parameters ("settings") of all the chain's stages, by keys such as "noise.sigma"."""
        return {f"{s.role}.{name}": value for s in self for name, value in s.settings().items()}

    def stage_of(self, key: str) -> Stage:
        """The stage that has the setting with this key, such as the noise for "noise.sigma"."""
        return getattr(self, key.partition(".")[0])

    def range_of(self, key: str) -> Range:
        """The valid values of the setting with this key, or of the field for the key "field"."""
        if key == "field":
            return self.noise.field_range
        return self.stage_of(key).ranges[key.partition(".")[2]]

    def with_settings(self, settings: Mapping[str, Setting]) -> "Chain":
        stages = {stage.role: stage for stage in self}
        for key, value in settings.items():
            role, name = key.split(".")
            stages[role] = stages[role].with_settings(**{name: value})
        return Chain(*stages.values())  # type: ignore[arg-type]

    def smooth_keys(self) -> list[str]:
        """The keys, such as "noise.sigma", of the chain's parameters that can be estimated.

        Each of those parameters is one number for each sensor.
        """
        return [f"{stage.role}.{name}" for stage in self for name in stage.smooth_settings()]

    def across_cells(self) -> "Chain":
        """The chain with an extra last axis, of length 1, on the settings that can be estimated.

        They then broadcast against arrays that hold several quantizer cells for each sensor.
        """
        return Chain(*(stage.across_cells() for stage in self))  # type: ignore[arg-type]

    def logp(self, field: Tensor, reading: Tensor) -> Tensor:
        """The log-likelihood: log of the sum over cells of P(cell | field) p(reading | cell)."""
        terms = self.log_terms(field, reading, self.candidates(field, reading))
        if self.channel.is_ideal:
            return terms[..., 0]
        return log_sum_exp(terms)

    def log_terms(self, field: Tensor, reading: Tensor, cells: Cells) -> Tensor:
        """log P(cell | field) + log p(reading | cell), with `cells` along a new last axis."""
        parts = [part[..., None] for part in self.channel.parts(reading)]
        mismatch = self.mismatch(reading, cells)
        return self.across_cells().log_term(field[..., None], parts, cells, mismatch)

    def mismatch(self, reading: Tensor, cells: Cells) -> Tensor:
        """How each reading differs from what each of `cells` transmits, along a new last axis.

        The channel chooses the measure, such as a difference or a number of flipped bits.
        """
        first = self.channel.parts(reading)[0]
        return self.channel.mismatch(first[..., None], cells, self.quantizer)

    def log_term(
        self, field: Tensor, parts: Sequence[Tensor], cells: Cells, mismatch: Tensor
    ) -> Tensor:
        """One term of the likelihood, log P(cell | field) + log p(reading | cell), elementwise.

        `parts` holds the reading, or one tensor for each bit if the channel sends soft bits.
        `mismatch` is from `Channel.mismatch`. Between the limits of a clip quantizer, the noisy
        value is sent unchanged, so the term there uses its density.
        """
        log_weight = self.channel.log_given_cell(parts, mismatch)
        noise, quantizer = self.noise, self.quantizer
        if isinstance(quantizer, Counts) and quantizer.is_absent:
            return noise.log_density(cells.point, field) + log_weight
        if isinstance(quantizer, Clip):
            passed = self.channel.log_passed(parts[0], cells, quantizer, noise, field)
            if quantizer.is_absent:
                return passed
        quantized = noise.log_interval(*quantizer.edges(cells), field) + log_weight
        if not isinstance(quantizer, Clip):
            return quantized
        return pt.switch(pt.eq(cells.index, Clip.PASSING_CELL), passed, quantized)

    def log_cell_probability(self, field: Tensor, cells: Cells) -> Tensor:
        """log P(cell | field) for several cells of each sensor, along a new last axis."""
        noise, quantizer = self.noise.across_cells(), self.quantizer.across_cells()
        return noise.log_interval(*quantizer.edges(cells), field[..., None])

    def log_mixture_tails(self, field: Tensor, reading: Tensor) -> list[Tensor]:
        """log P(Z < reading) and log P(Z > reading), for a quantizer and an additive channel error.

        The received value Z is then a mixture, with one component for each cell.
        """
        cells = self.candidates(field, reading)
        # Extend the first and last candidate cells to infinity, so that no probability is lost.
        index = cells.index + 0 * field[..., None]
        is_first, is_last = pt.eq(index, index[..., :1]), pt.eq(index, index[..., -1:])
        widened = cells._replace(
            lower=pt.switch(is_first, -np.inf, cells.lower),
            upper=pt.switch(is_last, np.inf, cells.upper),
        )
        mass = pt.switch(is_first & is_last, 0.0, self.log_cell_probability(field, widened))
        tails = self.channel.across_cells().log_tails(self.mismatch(reading, cells))
        return [log_sum_exp(mass + tail) for tail in tails]

    def logcdf(self, field: Tensor, reading: Tensor) -> Tensor:
        """log P(Z <= reading). It raises `NotImplementedError` where there is no closed form."""
        noise, quantizer, channel = self.noise, self.quantizer, self.channel
        if noise.is_circular or channel.reading_columns:
            raise NotImplementedError("readings on a circle and soft bits have no logcdf.")
        if channel.is_ideal:
            edge = quantizer.edge_to(reading)
            return pt.switch(pt.eq(edge, np.inf), 0.0, noise.log_below(edge, field))
        if channel.delivers_points:
            # Sum the probabilities of the channel's possible outputs up to the reading. The outputs
            # go along a new first axis, since the last axes run over the sensors.
            outputs = channel.readings(quantizer) + 0 * (field + reading)[..., None]
            outputs = pt.moveaxis(outputs, -1, 0)
            is_below = pt.le(outputs, reading + np.float64(1e-12) * pt.abs(reading))
            terms = pt.switch(is_below, self.logp(field + 0 * outputs, outputs), -np.inf)
            return log_sum_exp(pt.moveaxis(terms, 0, -1))
        if not isinstance(quantizer, Clip):
            return self.log_mixture_tails(field, reading)[0]
        if quantizer.is_absent and channel.is_normal:
            spread = pt.sqrt(pt.sqr(noise.spread(field)) + pt.sqr(channel.spread()))
            return log_normal_interval(-np.inf, reading, field, spread)
        raise NotImplementedError("clipped readings through a noisy channel have no logcdf.")

    def candidates(self, field: Tensor, reading: Tensor) -> Cells:
        """The quantizer's cells that could have produced each reading, without negligible ones."""
        if self.channel.is_ideal:
            return self.quantizer.cell_of_reading(reading)
        count = self.quantizer.cell_count
        if self.channel.adds_to_point and (count is None or count > _FEW_CELLS):
            settings = self.settings()
            without_gradients = self.with_settings(
                {key: disconnected_grad(settings[key]) for key in self.smooth_keys()}
            )
            index = without_gradients._significant_cells(disconnected_grad(field), reading)
            return self.quantizer.cells(index)
        return self.quantizer.all_cells()

    def _significant_cells(self, field: Tensor, reading: Tensor) -> Tensor:
        """For each sensor, the indices of the consecutive cells that matter to its likelihood.

        Every sensor gets the same number of cells, along a new last axis.

        A cell's term is P(cell | field) p(reading | cell). It is at most the first factor times the
        channel's peak density, and at most the second factor. So a cell can be dropped if either
        bound is far below the term of another cell. That other cell is the best of three: the cell
        of the field, the cell of the reading, and one between them.
        """
        quantizer, eta = self.quantizer, self.channel.spread()
        # If the field is not finite then neither is the log-likelihood, so any cells will do.
        field = pt.switch(pt.lt(pt.abs(field), np.inf), field, reading)
        at_field, at_reading = quantizer.cell_of(field), quantizer.nearest(reading)
        trust_in_reading = 1 / (1 + pt.sqr(eta / self.noise.spread(field)))
        between = pt.floor(at_field + trust_in_reading * (at_reading - at_field) + 0.5)
        guesses = pt.stack(pt.broadcast_arrays(at_field, between, at_reading), axis=-1)
        best_term = self.log_terms(field, reading, quantizer.cells(guesses)).max(axis=-1)
        # A cell is negligible if its log-probability is below -depth, or if the channel's
        # log-density for it is more than `depth` below the channel's peak.
        depth = _NEGLIGIBLE + self.channel.log_weight(0.0) - best_term
        depth = pt.switch(pt.lt(depth, np.inf), depth, _NEGLIGIBLE)

        lowest, highest = self.noise.quick_reach(field, depth)
        channel_reach = self.channel.reach(depth)
        first = pt.maximum(quantizer.cell_of(lowest), quantizer.nearest(reading - channel_reach))
        last = pt.minimum(quantizer.cell_of(highest), quantizer.nearest(reading + channel_reach))
        if quantizer.cell_count is None and self.adds_normal_noise and self.channel.is_normal:
            # With an unbounded uniform quantizer and Gaussian errors, the likelihood's terms fall
            # away from their peak at least as fast as the channel's density does. So keep only the
            # cells within the channel's reach of `between`, which estimates that peak.
            half_width = pt.ceil(eta * np.sqrt(2 * _NEGLIGIBLE) / quantizer.settings()["step"]) + 2
            first, last = (
                pt.maximum(first, between - half_width),
                pt.minimum(last, between + half_width),
            )
        width = pt.switch(pt.gt(last, first), last - first, 0.0).max() + 1
        if quantizer.cell_count is not None:
            first = pt.minimum(first, quantizer.cell_count - width)
        return first[..., None] + pt.arange(width.astype("int64"))

    def signal_power(self, key: str, field: Tensor) -> Tensor:
        """The signal's power, for converting a signal-to-noise ratio to a standard deviation.

        `key` is "noise.sigma" or "channel.eta". The power is the mean square of the field for the
        noise, and of the transmitted signal for the channel.
        """
        stage = self.stage_of(key)
        if not stage.takes_snr(key.partition(".")[2]):
            raise ModelError(
                f"{key} cannot be an SNR. Only the sigma of Gaussian noise and channel.eta can."
            )
        return pt.sqr(field) if stage is self.noise else self.transmitted_power(field)

    def transmitted_power(self, field: Tensor) -> Tensor:
        """The mean square of the quantized value that each sensor sends, or of one of its bits."""
        if isinstance(self.quantizer, Clip) or self.quantizer.cell_count is None:
            raise ModelError(
                "channel.eta as an SNR needs a uniform or table quantizer. Give eta as a number."
            )
        cells = self.quantizer.all_cells()
        probability = pt.exp(self.log_cell_probability(field, cells))
        return (probability * self.channel.sent_power(cells)).sum(axis=-1)

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        """Return the random generator's next state, and a draw of the readings."""
        rng, latent = self.noise.draw(field, size, rng)
        return self.channel.draw(self.quantizer.transmit(latent), self.quantizer, size, rng)
