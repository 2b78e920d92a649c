"""Digital channels, which deliver one of a finite set of values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.channel import Channel
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import PROBABILITY, Range, Setting, Tensor, is_deferred, is_number
from pfield.compat import draw_with_rng
from pfield.errors import ModelError, check_choice

# The valid bit error rates. A `Range` excludes its ends, so these are just outside [0, 0.5] to
# allow exactly 0 and 0.5. An estimated rate is kept above 1e-8, because near zero the likelihood's
# derivatives lose all precision.
_ERROR_RATE = Range(-5e-324, np.nextafter(0.5, 1), "from 0 to 0.5", least_estimate=1e-8)
_MOST_LEVELS = 4096
CODES = ("natural", "gray")


def levels_of(channel: Channel, quantizer: Quantizer, most: int = _MOST_LEVELS) -> int:
    """The quantizer's number of levels. It raises an error if the channel cannot send them."""
    if quantizer.kind not in ("uniform", "table") or (quantizer.cell_count or 0) > most:
        raise ModelError(
            f"a {channel.kind} channel sends one of up to {most:,} levels, which the "
            f"quantizer {quantizer!r} does not give. Use a uniform or table quantizer."
        )
    return quantizer.cell_count or 0


def point_of(index: Tensor, quantizer: Quantizer) -> Tensor:
    """The value that the quantizer transmits for the cell with this index."""
    return quantizer.cells(index[..., None]).point[..., 0]


def bits_of(index: Tensor, count: int, code: str) -> list[Tensor]:
    """The `count` bits that encode a quantizer level's index, most significant first, as floats."""
    # Each prefix is the number formed by the first few bits. Floor division is used because the
    # remainder is not among the fast operations of pfield's interpreter.
    prefixes = [pt.floor(index / 2**shift) for shift in range(count, -1, -1)]
    bits = [longer - 2 * shorter for shorter, longer in pairwise(prefixes)]
    if code == "natural":
        return bits
    # In a Gray code, each bit is the exclusive or of a binary digit and the digit before it.
    return [pt.abs(bit - higher) for bit, higher in zip(bits, [0, *bits], strict=False)]


def decoded_index(bits: Sequence[Tensor], code: str) -> list[Tensor]:
    """Decode the first bit, the first two bits, and so on, into a list of whole numbers.

    The last number uses all the bits, and is the index of the quantizer's level.
    """
    numbers, digit = [np.float64(0)], np.float64(0)
    for bit in bits:
        digit = bit if code == "natural" else pt.abs(bit - digit)
        numbers.append(2 * numbers[-1] + digit)
    return numbers[1:]


@dataclass(frozen=True, eq=False, repr=False)
class BinarySymmetric(Channel):
    """A channel that sends the index of the quantizer's level as bits, which flip independently.

    The received bits are decoded to an index, and the reading is the quantizer's level with that
    index.

    Parameters
    ----------
    error_rate : float, array, str or tensor
        The probability of a flip, from 0 to 0.5.
    code : {"natural", "gray"}
        In a Gray code, neighbouring levels differ in one bit.

    Examples
    --------
    >>> model.replace(channel=pf.BinarySymmetric(0.01, code="gray")).channel
    binary_symmetric(error_rate=0.01, code='gray')
    """

    error_rate: Setting
    code: str = "natural"
    kind = "binary_symmetric"
    ranges: ClassVar[dict[str, Range]] = {"error_rate": _ERROR_RATE}

    def __post_init__(self) -> None:
        check_choice("channel.code", self.code, CODES, ModelError)
        super().__post_init__()

    def behind(self, quantizer: Quantizer) -> Self:
        levels = levels_of(self, quantizer)
        if levels & (levels - 1):
            raise ModelError(
                f"a binary_symmetric channel needs 2, 4, 8 ... levels, and the quantizer has "
                f"{levels}. Change the levels, or give the transitions with a matrix channel."
            )
        return self.with_settings(_bits=levels.bit_length() - 1)

    @property
    def _bit_count(self) -> int:
        return self.__dict__["_bits"]

    def form(self) -> tuple:
        return *super().form(), self._bit_count

    def _bits_of(self, index: Tensor) -> list[Tensor]:
        return bits_of(index, self._bit_count, self.code)

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        """The number of bits in which the reading differs from each of the quantizer's `cells`.

        It is infinite if the reading is not one of the quantizer's levels.
        """
        received = quantizer.nearest(reading[..., 0])[..., None]
        flips = sum(
            pt.abs(a - b)
            for a, b in zip(self._bits_of(received), self._bits_of(cells.index), strict=True)
        )
        return pt.switch(self.can_deliver(reading, quantizer), flips, np.inf)

    def log_weight(self, mismatch: Tensor) -> Tensor:
        flips = pt.switch(pt.isinf(mismatch), 0.0, mismatch)
        # With no flips, take log(1), since an error rate of 0 would give 0 times infinity.
        log_flipped = flips * pt.log(pt.switch(pt.eq(flips, 0), 1.0, self.error_rate))
        weight = log_flipped + (self._bit_count - flips) * pt.log1p(-self.error_rate)
        return pt.switch(pt.isinf(mismatch), -np.inf, weight)

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        received = []
        for bit in self._bits_of(quantizer.nearest(sent)):
            rng, uniform = draw_with_rng(pt.random.uniform, 0.0, 1.0, size=size, rng=rng)
            received.append(pt.abs(bit - pt.lt(uniform, self.error_rate)))
        return rng, point_of(decoded_index(received, self.code)[-1], quantizer)


@dataclass(frozen=True, eq=False, repr=False)
class TransitionMatrix(Channel):
    """A channel given by the probability of each reading, for each level of the quantizer.

    Parameters
    ----------
    transition : array_like
        A row for each level that is sent, which sums to 1, and a column for each reading.
    outputs : sequence of float, optional
        The reading of each column, such as a code for "lost". By default the quantizer's levels.

    Examples
    --------
    >>> channel = pf.TransitionMatrix([[0.9, 0.1], [0.2, 0.8]])
    >>> one_bit = model.replace(quantizer=pf.Quantizer.table([2]), channel=channel)
    """

    transition: Setting
    outputs: Sequence[float] | None = None
    kind = "matrix"
    ranges: ClassVar[dict[str, Range]] = {"transition": PROBABILITY}
    core_ndim = 2

    def __post_init__(self) -> None:
        if is_deferred(self.transition):
            raise ModelError("channel.transition must be numbers. It cannot be estimated.")
        super().__post_init__()
        if self.transition.ndim > 2:
            raise ModelError("channel.transition must be one matrix, the same for every sensor.")
        object.__setattr__(self, "_shape", self.transition.shape)
        if self.outputs is not None:
            outputs = np.atleast_1d(np.array(self.outputs, object)).tolist()
            are_numbers = all(is_number(output) and np.isfinite(output) for output in outputs)
            if not are_numbers or len(set(outputs)) != len(outputs):
                raise ModelError(
                    f"channel.outputs must be different numbers, not {self.outputs!r:.60}."
                )
            object.__setattr__(self, "outputs", tuple(map(float, outputs)))

    def check(self) -> None:
        totals = self.transition.sum(axis=-1)
        if (wrong := np.flatnonzero(np.abs(totals - 1) > 1e-6)).size:
            raise ModelError(
                f"row {wrong[0]} of channel.transition sums to {totals.flat[wrong[0]]:.8g}, not 1. "
                "A row is for the cell that is sent, and a column for what is received."
            )

    def behind(self, quantizer: Quantizer) -> Self:
        levels = levels_of(self, quantizer)
        shape = self.__dict__["_shape"]
        wanted = (levels, len(self.outputs) if self.outputs else levels)
        if shape != wanted:
            raise ModelError(
                f"channel.transition is {shape[0]} by {shape[1]}, and must be {wanted[0]} by "
                f"{wanted[1]}: a row for each cell, and a column for each point or "
                "each of `outputs`."
            )
        return self

    def can_deliver(self, reading: Tensor, quantizer: Quantizer) -> Tensor:
        if self.outputs is None:
            return super().can_deliver(reading, quantizer)
        return pt.eq(reading, np.array(self.outputs)).any(axis=-1, keepdims=True)

    def readings(self, quantizer: Quantizer) -> Tensor:
        if self.outputs is None:
            return super().readings(quantizer)
        return pt.as_tensor(np.array(self.outputs))

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        """log P(reading | cell) itself, looked up in the matrix."""
        received = pt.abs(reading - self.readings(quantizer)).argmin(axis=-1)[..., None]
        weight = pt.log(self.transition)[cells.index.astype("int64"), received]
        return pt.switch(self.can_deliver(reading, quantizer), weight, -np.inf)

    def log_weight(self, mismatch: Tensor) -> Tensor:
        return mismatch

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        rng, uniform = draw_with_rng(pt.random.uniform, 0.0, 1.0, size=size, rng=rng)
        cumulative = self.transition.cumsum(axis=-1)[quantizer.nearest(sent).astype("int64")]
        # Draw a column by inverse-CDF sampling from the matrix's row for the level that was sent.
        # Scale the uniform by that row's total, in case it is not exactly 1.
        scaled_uniform = uniform[..., None] * cumulative[..., -1][..., None]
        column = pt.ge(scaled_uniform, cumulative[..., :-1]).sum(axis=-1)
        if self.outputs is None:
            return rng, point_of(column * np.float64(1), quantizer)
        return rng, self.readings(quantizer)[column]
