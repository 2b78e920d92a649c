"""Channels: the distribution of the reading, given the quantized value that a sensor sent.

A quantizer's "cells" are intervals of R, the field plus noise. Each cell transmits one value, its
"point".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.noise import Noise
from pfield.chain.normal import LOG_ROOT_TWO_PI, log_normal_density, log_normal_interval
from pfield.chain.quantizer import Clip, Quantizer, Unquantized
from pfield.chain.stage import POSITIVE, Range, Setting, Stage, Tensor
from pfield.compat import draw_with_rng

# `Channel.reach` looks for the size beyond which a channel's error has negligible density. It tries
# these sizes, in units of the error's scale.
_TRIAL_ERRORS = 1.5 ** np.arange(60)


class Channel(Stage):
    """The base class of channels. A subclass defines `mismatch`, `log_weight` and `draw`.

    A channel with a continuous output also defines `log_tails`. Its mismatch is the additive error:
    the reading minus the transmitted value.
    """

    role = "channel"
    # Whether the channel is digital, so that every reading is one of a fixed set of values. Those
    # are usually the values that the quantizer transmits.
    delivers_points: ClassVar[bool] = True
    # Whether the reading is exactly the value that was transmitted.
    is_ideal: ClassVar[bool] = False

    @property
    def reading_columns(self) -> tuple[str, ...]:
        """The column names of a reading that is several numbers; empty for a single number."""
        return ()

    @property
    def adds_to_point(self) -> bool:
        """Whether the reading is the transmitted value plus a continuous error."""
        return not (self.delivers_points or self.reading_columns)

    def parts(self, reading: Tensor) -> list[Tensor]:
        """Split the readings into one tensor for each of `reading_columns`.

        If a reading is a single number, the list holds just `reading`.
        """
        return [reading[..., n] for n in range(len(self.reading_columns))] or [reading]

    def rough_point(self, reading: Tensor, quantizer: Quantizer) -> Tensor:
        """Reduce a reading to one number, which is a guess at the value that was sent."""
        return reading

    def sent_power(self, cells: Cells) -> Tensor:
        """The mean square of the signal that is sent for each of the quantizer's `cells`."""
        return pt.sqr(cells.point)

    def behind(self, quantizer: Quantizer) -> Self:
        """Adapt the channel to the quantizer that feeds it, or raise if they are incompatible."""
        return self

    def can_deliver(self, reading: Tensor, quantizer: Quantizer) -> Tensor:
        """Whether the channel can output this reading, which has a last axis of length 1."""
        return quantizer.is_point(reading - quantizer.cell_of_reading(reading[..., 0]).point)

    def readings(self, quantizer: Quantizer) -> Tensor:
        """Every reading that a digital channel can deliver, along the last axis."""
        return quantizer.all_cells().point

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        """How the reading differs from the value that each of the quantizer's `cells` transmits.

        The result is one number for each cell, such as the additive error or the number of flipped
        bits. `log_weight` turns it into a log-density. It must not depend on any channel parameter
        that can be estimated.
        """
        raise NotImplementedError

    def log_weight(self, mismatch: Tensor) -> Tensor:
        """log p(reading | value sent), computed elementwise from the result of `mismatch`."""
        raise NotImplementedError

    def log_given_cell(self, parts: Sequence[Tensor], mismatch: Tensor) -> Tensor:
        """log p(reading | quantizer cell), from the result of the `mismatch` method.

        A subclass may also use `parts`, the numbers that make up the reading, such as its bits.
        """
        return self.log_weight(mismatch)

    def log_tails(self, mismatch: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probabilities of a channel error below and above the observed one, `mismatch`."""
        raise NotImplementedError

    def spread(self) -> Tensor:
        """The scale of the channel's error: the sigma of a normal with the same peak density."""
        return pt.exp(-self.log_weight(np.float64(0)) - LOG_ROOT_TWO_PI)

    def reach(self, depth: Tensor) -> Tensor:
        """The size of error beyond which the log-density has fallen by more than `depth`."""
        channel = self.across_cells()
        errors = channel.spread() * _TRIAL_ERRORS
        drop = channel.log_weight(np.float64(0)) - pt.maximum(
            *map(channel.log_weight, (errors, -errors))
        )
        is_beyond = pt.gt(drop, pt.shape_padright(depth))
        return pt.switch(is_beyond, errors, errors[..., -1:]).min(axis=-1)

    def log_passed(
        self, reading: Tensor, cells: Cells, quantizer: Clip, noise: Noise, field: Tensor
    ) -> Tensor:
        """The joint log-density of the reading and of R lying between a clip quantizer's limits.

        There, R (the field plus noise) is transmitted unchanged.
        """
        raise NotImplementedError

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        """Return the random generator's next state, and a draw of the reading."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Ideal(Channel):
    """A channel that delivers the transmitted value unchanged.

    Its `mismatch` method returns a log-probability: 0 if the reading equals the value that a
    quantizer cell transmits, and minus infinity if not.
    """

    kind = "ideal"
    is_ideal = True

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        return pt.switch(quantizer.is_point(reading - cells.point), np.float64(0), -np.inf)

    def log_weight(self, mismatch: Tensor) -> Tensor:
        return mismatch

    def log_passed(
        self, reading: Tensor, cells: Cells, quantizer: Clip, noise: Noise, field: Tensor
    ) -> Tensor:
        return noise.log_density(reading, field)

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        return rng, sent


@dataclass(frozen=True, eq=False, repr=False)
class AWGN(Channel):
    """A channel that adds white Gaussian noise to the quantized value that a sensor sends.

    Parameters
    ----------
    eta : float, array, str, SNR or tensor
        The standard deviation: a number, or one for each sensor. In a `Model` it may be an
        expression of parameters and columns, or an `SNR`; in a PyMC model, any tensor.

    Examples
    --------
    >>> model.replace(channel=pf.AWGN(eta=0.3)).channel
    awgn(eta=0.3)
    """

    eta: Setting
    kind = "awgn"
    delivers_points = False
    scale_setting, is_normal = "eta", True
    ranges: ClassVar[dict[str, Range]] = {"eta": POSITIVE}

    def mismatch(self, reading: Tensor, cells: Cells, quantizer: Quantizer) -> Tensor:
        return reading - cells.point

    def log_weight(self, mismatch: Tensor) -> Tensor:
        return log_normal_density(mismatch, self.eta)

    def log_tails(self, mismatch: Tensor) -> tuple[Tensor, Tensor]:
        below, above = (
            log_normal_interval(-np.inf, m, 0.0, self.eta) for m in (mismatch, -mismatch)
        )
        return below, above

    def spread(self) -> Tensor:
        return self.eta

    def reach(self, depth: Tensor) -> Tensor:
        return self.eta * pt.sqrt(2 * depth)

    def log_passed(
        self, reading: Tensor, cells: Cells, quantizer: Clip, noise: Noise, field: Tensor
    ) -> Tensor:
        # Noise and channel are both Gaussian. So without clipping the reading is Gaussian, and so
        # is the sent value given the reading. Multiply the reading's density by the conditional
        # probability that the sent value is within the limits.
        sigma = noise.spread(field)
        total_sigma = pt.sqrt(pt.sqr(sigma) + pt.sqr(self.eta))
        log_marginal = log_normal_density(reading - field, total_sigma)
        if isinstance(quantizer, Unquantized):
            return log_marginal
        mean = field + pt.sqr(sigma / total_sigma) * (reading - field)
        spread = sigma * self.eta / total_sigma
        return log_marginal + log_normal_interval(cells.lower, cells.upper, mean, spread)

    def draw(
        self, sent: Tensor, quantizer: Quantizer, size: Tensor, rng: Any
    ) -> tuple[Any, Tensor]:
        return draw_with_rng(pt.random.normal, sent, self.eta, size=size, rng=rng)
