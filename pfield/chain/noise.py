"""Sensor noise: the distribution of R, the noisy value before quantization, given the field."""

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
    capped_shape,
    log_beta_below,
    log_difference,
    with_shape_derivatives,
    with_tail_derivatives,
)
from pfield.compat import draw_with_rng


class Noise(Stage):
    """The base class of noises: the distribution of the noisy value R, given the field.

    A subclass defines at least `log_density`, `log_interval` and `spread`, elementwise on tensors.
    """

    role = "noise"
    # The values of the field for which the noise is defined.
    field_range: ClassVar[Range] = FINITE
    # Whether the noisy value is a whole number from zero up.
    is_count: ClassVar[bool] = False
    # Whether the noisy value lies on a circle, as a bearing does. If so, the limits that the
    # `reach` method returns cover the whole circle.
    is_circular: ClassVar[bool] = False
    # Whether the noisy value is typically near the field. It is not if the field is, for example,
    # the rate of an exponential distribution.
    measures_field: ClassVar[bool] = True
    # Whether `log_interval` is available. If not, the noise cannot be quantized, and its tail
    # probabilities come from integrating its density.
    has_cdf: ClassVar[bool] = True
    # Whether the user writes the field into the noise's arguments, as in mu="field". The noise then
    # depends on the field in no other way.
    reads_field_from_settings: ClassVar[bool] = False
    # The inputs that move an end of the noisy value's range, and those that move a corner of its
    # density. Each is "field" or the key of a setting, such as "noise.lower".
    moves_edge: ClassVar[frozenset[str]] = frozenset()
    moves_corner: ClassVar[frozenset[str]] = frozenset()

    @property
    def is_multiplicative(self) -> bool:
        """Whether the field is positive, and its errors are measured on a logarithmic scale."""
        return self.field_range.lower > -np.inf

    def takes_snr(self, name: str) -> bool:
        return super().takes_snr(name) and not self.is_multiplicative

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        """The log-density of the noisy value at `value`, given the field."""
        raise NotImplementedError

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        """log P(lower <= R < upper) for the noisy value R. One of the edges may be infinite."""
        raise NotImplementedError

    def centre(self, field: Tensor) -> Tensor:
        """A typical noisy value, such as the mean or the median, given the field."""
        return field

    def spread(self, field: Tensor) -> Tensor:
        """The size of the noise: the noisy value's typical distance from the field."""
        raise NotImplementedError

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        """The noisy value's quantile at probability Φ(score); Φ is the standard normal CDF."""
        return quantile_by_bisection(self, score, field)

    def log_below(self, edge: Tensor, field: Tensor) -> Tensor:
        """log P(R < edge), where R is the noisy value. The edge may be minus infinity."""
        tail = self.log_interval(-np.inf, pt.switch(pt.isinf(edge), field, edge), field)
        return pt.switch(pt.isinf(edge), -np.inf, tail)

    def log_above(self, edge: Tensor, field: Tensor) -> Tensor:
        """log P(R >= edge), where R is the noisy value. The edge may be plus infinity."""
        tail = self.log_interval(pt.switch(pt.isinf(edge), field, edge), np.inf, field)
        return pt.switch(pt.isinf(edge), -np.inf, tail)

    def unwrap(self, value: np.ndarray, field: Any) -> np.ndarray:
        """For noise on a circle, shift each value by whole periods to lie nearest the field.

        Any other noise returns the values unchanged.
        """
        return value

    def beside(self, value: np.ndarray, field: Any) -> np.ndarray:
        """The earlier name of `unwrap`, kept so that existing programs still work."""
        return self.unwrap(value, field)

    def before(self, quantizer: Quantizer) -> "Noise":
        """Adapt the noise to the quantizer that follows it, or raise if they are incompatible."""
        return self

    def in_terms_of(self, field: Tensor) -> "Noise":
        """The same noise, in a form whose methods use the `field` that is passed to them.

        Only a `Distribution` has to change, since its arguments, such as mu, are themselves
        computed from the field. The noise's arguments must already be tensors.
        """
        return self

    def quick_reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for the noisy value, cheap enough for every likelihood call.

        They are at least as wide as those of `reach`.
        """
        return self.reach(field, depth)

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for the noisy value.

        The probability of a value beyond each limit is less than exp(-depth).
        """
        z = pt.sqrt(2 * depth)
        return self.quantile(-z, field), self.quantile(z, field)

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        """Return the random generator's next state, and a draw of the noisy value."""
        rng, standard_normal = draw_with_rng(pt.random.normal, 0.0, 1.0, size=size, rng=rng)
        return rng, self.quantile(standard_normal, field)


def positive_part(field: Tensor) -> Tensor:
    """The field with a floor of 1e-100, so that its logarithm and derivatives stay finite."""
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
    """Multiplicative noise: the field is the median of the noisy value, and must not be negative.

    Parameters
    ----------
    sigma : float, array, str or tensor
        The standard deviation of the natural logarithm of the noisy value.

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
        # A log-normal value is positive, so an interval may have a probability of exactly 0 or 1.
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
    """Additive noise with heavy tails, so that an outlier has little influence on a fit.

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
        is_open = pt.isinf(lower) | pt.isinf(upper)
        # Mirror an interval that lies mostly below the field, so that its probability is a
        # difference of two upper tails. In units of sigma it then runs from `near` to `near +
        # width`.
        mirrored = pt.lt(lower + upper, 2 * field)
        sign = pt.switch(mirrored, -1.0, 1.0)
        near = sign * (pt.switch(mirrored, upper, lower) - field) / self.sigma
        width = pt.switch(is_open, 1.0, upper - lower) / self.sigma
        beyond_near, beyond_far = (
            with_shape_derivatives(partial(_log_t_above, edge), capped_shape(self.nu))
            for edge in (near, near + width)
        )

        # Where the log-density changes by less than about 0.01 across the interval, the two tails
        # would cancel. Simpson's rule is accurate there.
        distance = pt.maximum(near, 0)
        is_narrow = pt.lt(
            width * (self.nu + 1) * (1 + distance), 0.01 * (self.nu + pt.sqr(distance))
        )
        low, middle, high = (_log_t_density(near + part * width, self.nu) for part in (0, 0.5, 1))
        sides = sum(pt.exp(pt.switch(is_narrow, side - middle, 0.0)) for side in (low, high))
        simpson = middle + pt.log(width * (4 + sides) / 6)

        difference = log_difference(beyond_near, beyond_far, is_open | is_narrow)
        return pt.switch(is_open, beyond_near, pt.switch(is_narrow, simpson, difference))

    def spread(self, field: Tensor) -> Tensor:
        return self.sigma

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        # For Student's T, nu / (nu + T**2) has the distribution Beta(nu / 2, 1 / 2).
        both_tails = pt.erfc(pt.abs(score) * np.sqrt(0.5))
        beta = pt.betaincinv(self.nu / 2, np.float64(0.5), both_tails)
        return field + self.sigma * pt.sign(score) * pt.sqrt(self.nu * (1 / beta - 1))

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        # The tail beyond t is at most (1 + t**2 / nu)**(-nu / 2). Solve that for t, with the
        # exponent capped to keep the distance finite.
        distance = self.sigma * pt.sqrt(self.nu * pt.expm1(pt.minimum(2 * depth / self.nu, 70.0)))
        return field - distance, field + distance

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        return draw_with_rng(pt.random.t, self.nu, field, self.sigma, size=size, rng=rng)


def _log_t_density(y: Tensor, nu: Tensor) -> Tensor:
    """The log-density at `y` of Student's t with `nu` degrees of freedom."""
    normaliser = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu * np.pi)
    # For a large nu the two log-gammas nearly cancel, so a series in 1 / nu replaces them.
    normaliser = pt.switch(pt.gt(nu, LARGE_SHAPE), -LOG_ROOT_TWO_PI - 0.25 / nu, normaliser)
    return normaliser - (nu + 1) / 2 * pt.log1p(pt.sqr(y) / nu)


def _log_t_above(y: Tensor, nu: Tensor) -> Tensor:
    """log P(T > y) for Student's t with `nu` degrees of freedom, with two derivatives in `y`."""
    square, half = pt.sqr(y), np.float64(0.5)
    # The incomplete beta function gives P(|T| > |y|). Near zero it is used for P(|T| < |y|),
    # because a probability close to 1 would lose precision.
    is_near = pt.lt(square, 1)
    shapes = pt.switch(is_near, half, nu / 2), pt.switch(is_near, nu / 2, half)
    beta_cdf = pt.betainc(*shapes, pt.switch(is_near, square, nu) / (nu + square))
    log_both_tails = log_beta_below(pt.log(nu / square), nu / 2, half, beta_cdf)
    smaller_tail = pt.switch(is_near, pt.log1p(-beta_cdf), log_both_tails) + np.log(0.5)
    tail = pt.switch(pt.lt(y, 0), pt.log1p(-pt.exp(smaller_tail)), smaller_tail)
    return with_tail_derivatives(
        y, tail, _log_t_density(y, nu), -(nu + 1) * y / (nu + square), -1.0
    )
