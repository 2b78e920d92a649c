"""Sensor noise: the distribution of the latent reading R, given the field."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pytensor.tensor as pt

from pfield.chain.normal import log_normal_density, log_normal_interval
from pfield.chain.stage import POSITIVE, Range, Setting, Stage, Tensor
from pfield.compat import draw_with_rng


class Noise(Stage):
    """A kind of noise defines these methods, element by element, on tensors."""

    role = "noise"

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        """The log-density of R at `value`."""
        raise NotImplementedError

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        """log P(lower <= R < upper). One of the two edges may be infinite."""
        raise NotImplementedError

    def spread(self, field: Tensor) -> Tensor:
        """The typical distance of R from the field."""
        raise NotImplementedError

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        """The value of R that has as much probability below it as a standard normal `score`."""
        raise NotImplementedError

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Values of R beyond each of which lies a probability of less than exp(-depth)."""
        score = pt.sqrt(2 * depth)
        return self.quantile(-score, field), self.quantile(score, field)

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        """The next generator state, and a draw of R."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Noise):
    """Additive Gaussian noise.

    Parameters
    ----------
    sigma : float, array, str, SNR or tensor
        The standard deviation: a number, or one for each sensor. In a `Model` it may be an
        expression of parameters and columns, or an `SNR`; in a PyMC model, any tensor.
    """

    sigma: Setting
    kind = "gaussian"
    ranges: ClassVar[dict[str, Range]] = {"sigma": POSITIVE}

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        return log_normal_density(value - field, self.sigma)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        return log_normal_interval(lower, upper, field, self.sigma)

    def spread(self, field: Tensor) -> Tensor:
        return self.sigma

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        return field + self.sigma * score

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        return draw_with_rng(pt.random.normal, field, self.sigma, size=size, rng=rng)


NOISES: dict[str, type[Noise]] = {noise.kind: noise for noise in [Gaussian]}
