"""Sensor noise: the distribution of the latent reading R, given the field."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pfield.chain.inversion import quantile_by_bisection
from pfield.chain.normal import LOG_ROOT_TWO_PI, log_normal_density, log_normal_interval
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import FINITE, NOT_NEGATIVE, POSITIVE, Range, Setting, Stage, Tensor
from pfield.chain.tails import (
    LARGE_SHAPE,
    across_shape,
    capped,
    expanded,
    log_beta_below,
    log_difference,
)
from pfield.compat import draw_with_rng


class Noise(Stage):
    """Base class of noises. A subclass defines these methods elementwise on tensors."""

    role = "noise"
    field_range: ClassVar[Range] = FINITE
    is_count: ClassVar[bool] = False
    # Whether R lies on a circle. If so, `reach` returns the whole circle.
    is_circular: ClassVar[bool] = False
    # Whether R is the field plus an error, in the sense that its typical value is near the field.
    measures_field: ClassVar[bool] = True
    # Whether `log_interval` is available. If not, the noise cannot be quantized, and its tail
    # probabilities come from integrating its density.
    has_cdf: ClassVar[bool] = True
    # Whether R depends on the field only through settings that mention `field`.
    reads_field_from_settings: ClassVar[bool] = False

    @property
    def is_multiplicative(self) -> bool:
        """Whether the field is positive, and its errors are measured on a logarithmic scale."""
        return self.field_range.lower > -np.inf

    def takes_snr(self, name: str) -> bool:
        return super().takes_snr(name) and not self.is_multiplicative

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        """The log-density of R at `value`."""
        raise NotImplementedError

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        """log P(lower <= R < upper). One of the two edges may be infinite."""
        raise NotImplementedError

    def centre(self, field: Tensor) -> Tensor:
        """A typical value of R."""
        return field

    def spread(self, field: Tensor) -> Tensor:
        """The typical distance of R from the field."""
        raise NotImplementedError

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        """The quantile of R at the probability Φ(score), where Φ is the standard normal CDF."""
        return quantile_by_bisection(self, score, field)

    def log_below(self, edge: Tensor, field: Tensor) -> Tensor:
        """log P(R < edge), for residuals. The edge may be minus infinity."""
        tail = self.log_interval(-np.inf, pt.switch(pt.isinf(edge), field, edge), field)
        return pt.switch(pt.isinf(edge), -np.inf, tail)

    def log_above(self, edge: Tensor, field: Tensor) -> Tensor:
        tail = self.log_interval(pt.switch(pt.isinf(edge), field, edge), np.inf, field)
        return pt.switch(pt.isinf(edge), -np.inf, tail)

    def unwrap(self, value: np.ndarray, field: Any) -> np.ndarray:
        """Shift a circular value by whole periods to lie nearest the field; keep any other."""
        return value

    def beside(self, value: np.ndarray, field: Any) -> np.ndarray:
        """Another name for `unwrap`, which released programs may use."""
        return self.unwrap(value, field)

    def before(self, quantizer: Quantizer) -> "Noise":
        """Adapt the noise to the quantizer that follows it, or raise if they are incompatible."""
        return self

    def in_terms_of(self, field: Tensor) -> "Noise":
        """The noise with the field as an explicit input. Its settings must already be tensors."""
        return self

    def quick_reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Limits at least as wide as `reach`, cheap enough for every likelihood evaluation."""
        return self.reach(field, depth)

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """A lower and an upper limit for R, each with a tail probability below exp(-depth)."""
        score = pt.sqrt(2 * depth)
        return self.quantile(-score, field), self.quantile(score, field)

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        """The next generator state, and a draw of R."""
        rng, score = draw_with_rng(pt.random.normal, 0.0, 1.0, size=size, rng=rng)
        return rng, self.quantile(score, field)


def positive_part(field: Tensor) -> Tensor:
    """The field, raised to at least 1e-100 so that its logarithm and derivatives stay finite."""
    return pt.switch(pt.lt(field, np.float64(1e-100)), np.float64(1e-100), field)


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Noise):
    """Additive Gaussian noise.

    Parameters
    ----------
    sigma : float, array, str, SNR or tensor
        The standard deviation: a number, or one for each sensor. In a `Model` it may be an
        expression of parameters and columns, or an `SNR`; in a PyMC model, any tensor.

    Examples
    --------
    >>> model.replace(noise=pf.Gaussian(sigma="0.1 + 0.05 * field")).noise
    gaussian(sigma='0.1 + 0.05 * field')
    """

    sigma: Setting
    kind = "gaussian"
    scale_setting, is_normal = "sigma", True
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


@dataclass(frozen=True, eq=False, repr=False)
class LogNormal(Noise):
    """Multiplicative noise: the field is the median of R, and must not be negative.

    Parameters
    ----------
    sigma : float, array, str or tensor
        The standard deviation of the natural logarithm of R.

    Examples
    --------
    >>> model.replace(noise=pf.LogNormal(sigma=0.3)).noise
    lognormal(sigma=0.3)
    """

    sigma: Setting
    kind = "lognormal"
    scale_setting, is_normal = "sigma", True
    ranges: ClassVar[dict[str, Range]] = {"sigma": POSITIVE}
    field_range = NOT_NEGATIVE

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        logarithm = pt.log(pt.switch(pt.gt(value, 0), value, 1.0))
        density = log_normal_density(logarithm - pt.log(positive_part(field)), self.sigma)
        return pt.switch(pt.gt(value, 0), density - logarithm, -np.inf)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        is_empty, is_whole = pt.le(upper, 0), pt.le(lower, 0) & pt.isinf(upper)
        edges = pt.log(pt.maximum(lower, 0)), pt.log(pt.switch(is_empty | is_whole, 1.0, upper))
        inside = log_normal_interval(*edges, pt.log(positive_part(field)), self.sigma)
        return pt.switch(is_empty, -np.inf, pt.switch(is_whole, 0.0, inside))

    def spread(self, field: Tensor) -> Tensor:
        return self.sigma * positive_part(field)

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        return positive_part(field) * pt.exp(self.sigma * score)


@dataclass(frozen=True, eq=False, repr=False)
class StudentT(Noise):
    """Additive noise with heavy tails, under which a wild reading has little pull.

    Parameters
    ----------
    sigma : float, array, str or tensor
        The scale.
    nu : float, array, str or tensor
        The degrees of freedom; about 4 suits most outliers.

    Examples
    --------
    >>> model.replace(noise=pf.StudentT(sigma=0.5, nu=4)).noise
    student_t(sigma=0.5, nu=4)
    """

    sigma: Setting
    nu: Setting
    kind = "student_t"
    scale_setting = "sigma"
    ranges: ClassVar[dict[str, Range]] = {"sigma": POSITIVE, "nu": POSITIVE}

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        return _log_t_density((value - field) / self.sigma, self.nu) - pt.log(self.sigma)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        is_open, mirrored = pt.isinf(lower) | pt.isinf(upper), pt.lt(lower + upper, 2 * field)
        near = (
            pt.switch(mirrored, -1.0, 1.0)
            * (pt.switch(mirrored, upper, lower) - field)
            / self.sigma
        )
        width = pt.switch(is_open, 1.0, upper - lower) / self.sigma
        # Where the density barely changes across the cell, the difference of two tails would
        # cancel. Simpson's rule is accurate there.
        distance = pt.maximum(near, 0)
        is_narrow = pt.lt(
            width * (self.nu + 1) * (1 + distance), 0.01 * (self.nu + pt.sqr(distance))
        )
        beyond_near, beyond_far = (
            across_shape(partial(_log_t_above, y), capped(self.nu)) for y in (near, near + width)
        )
        low, middle, high = (_log_t_density(near + share * width, self.nu) for share in (0, 0.5, 1))
        sides = sum(pt.exp(pt.switch(is_narrow, side - middle, 0.0)) for side in (low, high))
        simpson = middle + pt.log(width * (4 + sides) / 6)
        closed = pt.switch(
            is_narrow, simpson, log_difference(beyond_near, beyond_far, is_open | is_narrow)
        )
        return pt.switch(is_open, beyond_near, closed)

    def spread(self, field: Tensor) -> Tensor:
        return self.sigma

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        share = pt.betaincinv(self.nu / 2, np.float64(0.5), pt.erfc(pt.abs(score) * np.sqrt(0.5)))
        return field + self.sigma * pt.sign(score) * pt.sqrt(self.nu * (1 / share - 1))

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        distance = self.sigma * pt.sqrt(self.nu * pt.expm1(pt.minimum(2 * depth / self.nu, 70.0)))
        return field - distance, field + distance

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        return draw_with_rng(pt.random.t, self.nu, field, self.sigma, size=size, rng=rng)


def _log_t_density(y: Tensor, nu: Tensor) -> Tensor:
    normaliser = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu * np.pi)
    normaliser = pt.switch(pt.gt(nu, LARGE_SHAPE), -LOG_ROOT_TWO_PI - 0.25 / nu, normaliser)
    return normaliser - (nu + 1) / 2 * pt.log1p(pt.sqr(y) / nu)


def _log_t_above(y: Tensor, nu: Tensor) -> Tensor:
    """log P(T > y) for Student's t with `nu` degrees of freedom."""
    square, half = pt.sqr(y), np.float64(0.5)
    # Near zero, compute P(-y < T < y), which keeps precision that the tails would lose.
    is_near = pt.lt(square, 1)
    shapes = pt.switch(is_near, half, nu / 2), pt.switch(is_near, nu / 2, half)
    share = pt.betainc(*shapes, pt.switch(is_near, square, nu) / (nu + square))
    both = log_beta_below(pt.log(nu / square), nu / 2, half, share)
    small = pt.switch(is_near, pt.log1p(-share), both) + np.log(0.5)
    tail = pt.switch(pt.lt(y, 0), pt.log1p(-pt.exp(small)), small)
    return expanded(y, tail, _log_t_density(y, nu), -(nu + 1) * y / (nu + square), -1.0)
