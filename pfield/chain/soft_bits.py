"""A radio link that sends a quantizer level's index bit by bit, with soft decisions on receipt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.channel import Channel
from pfield.chain.digital import CODES, bits_of, decoded_index, levels_of, point_of
from pfield.chain.normal import LOG_ROOT_TWO_PI, log_normal_density
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import NOT_NEGATIVE, POSITIVE, Range, Setting, Tensor
from pfield.compat import draw_with_rng
from pfield.errors import ModelError, check_choice

MAX_BITS = 8
# The received value of a bit is integrated over this many standard deviations on each side.
_MAX_Z = 6.0
# Under fading, the integration nodes are about evenly spaced up to this multiple of eta, the
# channel noise's standard deviation. Beyond that they grow further apart.
_EVEN_UP_TO = 3.0
# For z below minus this number, log(φ(z) + z Φ(z)) is computed by an asymptotic series, because its
# two terms cancel.
_SERIES_FROM = 20.0


@dataclass(frozen=True, eq=False, repr=False)
class SoftBits(Channel):
    """A channel that sends the index of the quantizer's level bit by bit, through Gaussian noise.

    The readings are what arrived for each bit, in the columns ``bit_1``, ``bit_2`` and so on, most
    significant first. In a PyMC model they lie along the last axis. The quantizer must be a uniform
    one or a table, with up to 256 levels.

    Parameters
    ----------
    eta : float, array, str, SNR or tensor
        The standard deviation of the noise on each bit. It may be estimated.
    modulation : {"bpsk", "ook", "llr"}
        BPSK sends 0 as ``-gain`` and 1 as ``+gain``. On-off keying sends 0 as nothing and 1 as
        ``gain``. With ``"llr"``, the columns hold log P(bit is 1) / P(bit is 0) from any
        demodulator. The likelihood then needs nothing else: `eta`, `gain` and `fading` describe
        a BPSK link that is used in place of yours in simulations and in the expected information.
    gain : float, array, str or tensor
        The amplitude at the receiver, such as a column with one value for each sensor.
    fading : {None, "rayleigh"}
        Rayleigh fading multiplies each bit by its own unknown amplitude, of mean square 1.
    code : {"natural", "gray"}
        In a Gray code, neighbouring levels differ in one bit.

    Examples
    --------
    >>> link = pf.load_model("bell").replace(channel=pf.SoftBits(eta=0.5))
    >>> list(pf.simulate(link, sensors, seed=0))
    ['x', 'y', 'bit_1', 'bit_2', 'bit_3']
    """

    eta: Setting
    modulation: str = "bpsk"
    gain: Setting = 1
    fading: str | None = None
    code: str = "natural"
    kind = "soft_bits"
    delivers_points = False
    ranges: ClassVar[dict[str, Range]] = {"eta": POSITIVE, "gain": NOT_NEGATIVE}

    def __post_init__(self) -> None:
        check_choice("channel.modulation", self.modulation, ["bpsk", "ook", "llr"], ModelError)
        check_choice("channel.code", self.code, CODES, ModelError)
        if self.fading is not None:
            check_choice("channel.fading", self.fading, ["rayleigh"], ModelError)
        if self.eta is None or self.gain is None:
            raise ModelError("channel.eta and channel.gain must be numbers or expressions.")
        super().__post_init__()

    def behind(self, quantizer: Quantizer) -> Self:
        levels = levels_of(self, quantizer, 2**MAX_BITS)
        return self.with_settings(_bits=(levels - 1).bit_length())

    @property
    def bit_count(self) -> int:
        return self.__dict__["_bits"]

    @property
    def reading_columns(self) -> tuple[str, ...]:
        return tuple(f"bit_{place + 1}" for place in range(self.bit_count))

    def form(self) -> tuple:
        return *super().form(), self.bit_count

    def smooth_settings(self) -> list[str]:
        """The names of the channel's parameters that can be estimated.

        There are none if the readings are log-likelihood ratios, since the likelihood then uses
        neither eta nor gain.
        """
        return [] if self.modulation == "llr" else super().smooth_settings()

    def takes_snr(self, name: str) -> bool:
        return name == "eta"

    def bits(self, index: Tensor) -> list[Tensor]:
        """The bits that encode the quantizer level with this index, most significant first."""
        return bits_of(index, self.bit_count, self.code)

    def _symbol(self, bit: Tensor) -> Tensor:
        """A bit's amplitude at unit gain: 0 or 1 for on-off keying, and otherwise -1 or 1."""
        return bit if self.modulation == "ook" else 2 * bit - 1

    def sent_power(self, cells: Cells) -> Tensor:
        squares = sum(pt.sqr(self._symbol(bit)) for bit in self.bits(cells.index))
        return pt.sqr(pt.shape_padright(self.gain)) * squares / self.bit_count

    def log_link_density(self, received: Tensor, bit: Tensor) -> Tensor:
        """The log-density of the received value of one bit, before any demodulator."""
        amplitude = self.gain * self._symbol(bit)
        if self.fading is None:
            return log_normal_density(received - amplitude, self.eta)
        spread, z = self._fading_terms(received, amplitude)
        return (
            pt.log(self.eta / spread**2)
            - 0.5 * pt.sqr(received / spread)
            + _log_mean_positive_part(z)
        )

    def _fading_terms(self, received: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """Two terms, s and z, of the density of a received value under Rayleigh fading.

        That density is eta / s**2 * exp(-received**2 / (2 s**2)) * (φ(z) + z Φ(z)), where φ and Φ
        are the standard normal density and CDF.
        """
        spread = pt.sqrt(pt.sqr(self.eta) + pt.sqr(amplitude) / 2)
        return spread, amplitude * received / (np.sqrt(2) * self.eta * spread)

    def _log_likelihood_ratio(self, received: Tensor) -> Tensor:
        """log p(received | bit is 1) - log p(received | bit is 0)."""
        one, zero = (self.log_link_density(received, np.float64(bit)) for bit in (1, 0))
        return one - zero

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        """Return the index of each of the quantizer's `cells`, and not a difference.

        `log_given_cell` compares that index's bits with the received values, one by one.
        """
        return cells.index + 0 * reading

    def log_bit_weight(self, part: Tensor, bit: Tensor) -> Tensor:
        """The log-likelihood term of one received value, given the bit that was sent."""
        if self.modulation == "llr":
            return -pt.softplus(-part * self._symbol(bit))
        return self.log_link_density(part, bit)

    def log_given_cell(self, parts: Sequence[Tensor], mismatch: Tensor) -> Tensor:
        return sum(map(self.log_bit_weight, parts, self.bits(mismatch)))

    def decided(self, part: Tensor) -> Tensor:
        """The hard decision on one bit: 0 or 1, by thresholding its received value."""
        return pt.gt(part, self.gain / 2 if self.modulation == "ook" else 0) * np.float64(1)

    def rough_point(self, reading: Tensor, quantizer: Quantizer) -> Tensor:
        """The quantizer's level that hard decisions on the bits would decode to."""
        index = decoded_index(list(map(self.decided, self.parts(reading))), self.code)[-1]
        return point_of(pt.minimum(index, (quantizer.cell_count or 0) - 1), quantizer)

    def error_rate(self, part: Tensor, bit: Tensor) -> Tensor:
        """The probability that the hard decision on this bit is wrong.

        For a symmetric link (BPSK or LLR), it is conditional on the magnitude of the received
        value. That magnitude carries no information about which bit was sent, and with LLRs it is
        all that is known about the link.
        """
        if self.modulation != "ook":
            llr = part if self.modulation == "llr" else self._log_likelihood_ratio(part)
            return pt.sigmoid(-pt.abs(llr))
        threshold = self.gain / 2
        false_alarm = _normal_cdf(-threshold / self.eta)
        if self.fading is None:
            return false_alarm
        # A 1 is missed if its faded amplitude plus the noise stays below the threshold.
        spread, z = self._fading_terms(threshold, self.gain)
        signal_term = (
            pt.exp(-0.5 * pt.sqr(threshold / spread)) * _normal_cdf(z) * threshold / spread
        )
        miss = 1 - false_alarm - np.sqrt(2) * signal_term
        return pt.switch(pt.eq(bit, 1), miss, false_alarm)

    def link_nodes(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Trapezoid nodes and weights for integrating over the received value of one bit.

        `step` is the spacing of the nodes, in units of eta. The channel's eta and gain must be
        plain numbers.
        """
        eta, gain = self.eta, self.gain
        amplitudes = self._symbol(np.arange(2.0)) * gain
        if self.fading is None:
            offsets = np.arange(-np.ceil(_MAX_Z / step), np.ceil(_MAX_Z / step) + 1)
            nodes = step * eta * np.unique(np.rint(amplitudes / (step * eta))[:, None] + offsets)
            return nodes, np.full(len(nodes), step * eta)
        # Fading spreads the received values widely, so the nodes are the sinh of an even grid.
        reach = _MAX_Z * np.sqrt(eta**2 + amplitudes**2 / 2)
        first, last = np.ceil(_EVEN_UP_TO * np.arcsinh(reach / (_EVEN_UP_TO * eta)) / step)
        even_grid = np.arange(-first, last + 1) * step / _EVEN_UP_TO
        return eta * _EVEN_UP_TO * np.sinh(even_grid), eta * step * np.cosh(even_grid)

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        parts = []
        for bit in self.bits(quantizer.nearest(sent)):
            amplitude = self.gain * self._symbol(bit)
            if self.fading is not None:
                rng, power = draw_with_rng(pt.random.exponential, 1.0, size=size, rng=rng)
                amplitude = amplitude * pt.sqrt(power)
            rng, received = draw_with_rng(pt.random.normal, amplitude, self.eta, size=size, rng=rng)
            parts.append(
                self._log_likelihood_ratio(received) if self.modulation == "llr" else received
            )
        word = pt.stack(parts, axis=-1)
        return rng, pt.specify_shape(word, (*[None] * (word.ndim - 1), self.bit_count))


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * pt.erfc(-z * np.sqrt(0.5))


def _log_mean_positive_part(z: Tensor) -> Tensor:
    """log E[max(z + X, 0)] for a standard normal X, which is log(φ(z) + z Φ(z))."""
    is_far, is_negative = pt.lt(z, -_SERIES_FROM), pt.lt(z, 0)
    log_density = -0.5 * pt.sqr(z) - LOG_ROOT_TWO_PI
    # Each branch is given an argument for which it is finite, so that no gradient is NaN.
    distance = pt.switch(is_far, 1.0, pt.switch(is_negative, -z, z))
    # `ratio` is E[max(X - distance, 0)] / φ(distance).
    ratio = 1 - distance * np.sqrt(np.pi / 2) * pt.erfcx(distance * np.sqrt(0.5))
    inverse_square = 1 / pt.sqr(pt.switch(is_far, z, _SERIES_FROM))
    series = np.float64(1)
    for odd in (13, 11, 9, 7, 5, 3):
        series = 1 - odd * inverse_square * series
    if_negative = log_density + pt.log(pt.switch(is_far, inverse_square * series, ratio))
    return pt.switch(is_negative, if_negative, pt.log(distance + pt.exp(log_density) * ratio))
