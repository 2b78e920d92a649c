"""Counting noise: the noisy value R is a whole number whose mean is the field."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pfield.chain.noise import Noise, positive_part
from pfield.chain.stage import NOT_NEGATIVE, POSITIVE, Range, Setting, Tensor
from pfield.chain.tails import (
    LARGE_SHAPE,
    capped_shape,
    log_beta_below,
    log_beta_density,
    log_difference,
    log_gamma_above,
    log_gamma_below,
    log_gamma_density,
    with_shape_derivatives,
    with_tail_derivatives,
)
from pfield.compat import draw_with_rng


class CountNoise(Noise):
    """The base class of noises that give a count whose mean is the field."""

    field_range = NOT_NEGATIVE
    is_count = True

    def log_tail(self, count: Tensor, mean: Tensor, is_below: Tensor) -> Tensor:
        """For the noisy count R, log P(R < count) where `is_below`, and else log P(R >= count).

        `count` must be 1 or more.
        """
        raise NotImplementedError

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        # The interval holds the counts from `first` to `beyond - 1`. The 1e-9 allows for a
        # whole-number edge that rounding has put slightly too high.
        first, beyond = (pt.ceil(pt.maximum(edge, 0) - np.float64(1e-9)) for edge in (lower, upper))
        mean, is_empty = positive_part(field), pt.le(beyond, first)
        from_zero, to_infinity = pt.le(first, 0), pt.isinf(beyond)
        is_open = from_zero | to_infinity
        # The probability is a difference of two tails. To avoid cancellation, use lower tails for
        # an interval below the mean, and upper tails for one above it.
        is_below = ~to_infinity & (from_zero | pt.lt(first + beyond, 2 * mean))
        near, far = pt.switch(is_below, beyond, first), pt.switch(is_below, first, beyond)
        near_tail, far_tail = (
            self.log_tail(pt.maximum(edge, 1), mean, is_below)
            for edge in (near, pt.switch(is_open, near, far))
        )
        difference = log_difference(near_tail, far_tail, is_open | is_empty)
        inside = pt.switch(is_open, near_tail, difference)
        return pt.switch(is_empty, -np.inf, pt.switch(from_zero & to_infinity, 0.0, inside))

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        # The limits come from Bernstein's tail inequality for a sub-gamma variable.
        spread, z = self.spread(field), pt.sqrt(2 * depth)
        skew_term = depth * pt.sqr(spread) / positive_part(field)
        return field - z * spread, field + z * spread + skew_term


@dataclass(frozen=True, eq=False, repr=False)
class Poisson(CountNoise):
    """Counts whose mean and variance are the field, which must not be negative.

    Examples
    --------
    >>> counts = pf.Model("rate", {"rate": pf.Free(0)}, pf.Poisson())
    >>> round(pf.fit(counts, {"reading": [2, 4, 6]}).estimates["rate"], 3)
    4.0
    """

    kind = "poisson"

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        mean = positive_part(field)
        return value * pt.log(mean) - mean - pt.gammaln(value + 1)

    def log_tail(self, count: Tensor, mean: Tensor, is_below: Tensor) -> Tensor:
        # P(Poisson(mean) < count) equals P(Gamma(count, 1) > mean).
        tail = pt.switch(is_below, log_gamma_above(mean, count), log_gamma_below(mean, count))
        sign = pt.switch(is_below, -1.0, 1.0)
        return with_tail_derivatives(
            pt.log(mean), tail, log_gamma_density(mean, count), count - mean, sign
        )

    def spread(self, field: Tensor) -> Tensor:
        return pt.sqrt(positive_part(field))

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        rng, count = draw_with_rng(pt.random.poisson, field, size=size, rng=rng)
        return rng, count * np.float64(1)


@dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomial(CountNoise):
    """Counts that vary more than Poisson's: the variance is ``field + field**2 / alpha``.

    Parameters
    ----------
    alpha : float, array, str or tensor
        As in PyMC. It is 100 where the rate is uncertain by 10%.

    Examples
    --------
    >>> model.replace(noise=pf.NegativeBinomial(alpha=10)).noise
    negative_binomial(alpha=10)
    """

    alpha: Setting
    kind = "negative_binomial"
    ranges: ClassVar[dict[str, Range]] = {"alpha": POSITIVE}

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        mean, alpha = positive_part(field), self.alpha
        # The density needs log(Γ(value + alpha) / Γ(alpha) / alpha**value). For a large alpha the
        # two log-gammas nearly cancel, so Stirling's series gives their difference.
        series = (value + alpha - 0.5) * pt.log1p(value / alpha) - value
        series -= value / (12 * alpha) / (alpha + value)
        direct = pt.gammaln(value + alpha) - pt.gammaln(alpha) - value * pt.log(alpha)
        log_gamma_ratio = pt.switch(pt.gt(alpha, LARGE_SHAPE), series, direct)
        poisson_part = value * pt.log(mean) - pt.gammaln(value + 1)
        return log_gamma_ratio + poisson_part - (value + alpha) * pt.log1p(mean / alpha)

    def log_tail(self, count: Tensor, mean: Tensor, is_below: Tensor) -> Tensor:
        # The probability of at least `count` is the Beta(count, alpha) CDF at mean / (mean +
        # alpha).
        def at_shape(alpha: Tensor) -> Tensor:
            log_odds, sign = pt.log(mean) - pt.log(alpha), pt.switch(is_below, -1.0, 1.0)
            shapes = pt.switch(is_below, alpha, count), pt.switch(is_below, count, alpha)
            slope = count - (count + alpha) * pt.sigmoid(log_odds)
            tail = log_beta_below(sign * log_odds, *shapes)
            return with_tail_derivatives(
                log_odds, tail, log_beta_density(log_odds, count, alpha), slope, sign
            )

        return with_shape_derivatives(at_shape, capped_shape(self.alpha))

    def spread(self, field: Tensor) -> Tensor:
        return pt.sqrt(positive_part(field) * (1 + field / self.alpha))

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        success_probability = self.alpha / (self.alpha + field)
        rng, count = draw_with_rng(
            pt.random.negative_binomial, self.alpha, success_probability, size=size, rng=rng
        )
        return rng, count * np.float64(1)
