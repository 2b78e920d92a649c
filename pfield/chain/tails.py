"""Logarithms of the incomplete beta and gamma functions, with first and second derivatives.

PyTensor's own functions underflow in the far tails, and have no second derivative in a shape
parameter. So each value is computed with its gradient blocked, and then wrapped in a second-order
Taylor expansion about the same point. That leaves the value unchanged and supplies both
derivatives.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pfield.chain.stage import Tensor

# A tail probability below _UNDERFLOW is computed by a continued fraction. That far out, the first
# _TERMS terms of the fraction are enough.
_UNDERFLOW = 1e-200
_TERMS = 5
# Derivatives in a distribution's shape parameter are central differences with this relative step.
_SHAPE_STEP = 3e-4
# Above this shape parameter, a series is more accurate than a difference of two log-gammas.
LARGE_SHAPE = np.float64(1e4)
# Above this shape parameter (Student's nu, or the negative binomial's alpha), a tail equals that of
# the limiting normal or Poisson distribution, to within the rounding error of its formula.
_LIMITING_SHAPE = np.float64(1e8)


def _softplus(x: Tensor) -> Tensor:
    """log(1 + exp(x)), where no derivative is needed.

    PyTensor's own softplus would run as a Python loop in a graph that is not compiled.
    """
    return pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))


def log_beta_density(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The log-density of the log-odds of a Beta(a, b) variable."""
    normaliser = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    return normaliser - a * _softplus(-log_odds) - b * _softplus(log_odds)


def log_beta_below(log_odds: Tensor, a: Tensor, b: Tensor, cdf: Tensor = None) -> Tensor:
    """The log-CDF of Beta(a, b) at the given log-odds.

    A caller that has a more accurate expression for the CDF itself passes it as `cdf`.
    """
    # Evaluate the continued fraction, which is used where the CDF underflows, from its last term.
    x, fraction = pt.sigmoid(log_odds), np.float64(1)
    for m in range(_TERMS, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    cdf = pt.betainc(a, b, x) if cdf is None else cdf
    return _log_unless_underflowed(cdf, log_beta_density(log_odds, a, b) - pt.log(a * fraction))


def log_gamma_density(x: Tensor, a: Tensor) -> Tensor:
    """The log-density of log(X) at X = x, where X is Gamma(a, 1)."""
    return a * pt.log(x) - x - pt.gammaln(a)


def log_gamma_below(x: Tensor, a: Tensor) -> Tensor:
    """log P(X < x), where X is Gamma(a, 1). A continued fraction covers the far tail."""
    fraction = a + 2 * _TERMS
    for m in range(_TERMS, 0, -1):
        fraction = a + 2 * m - 2 - (a + m - 1) * x / (a + 2 * m - 1 + m * x / fraction)
    return _log_unless_underflowed(pt.gammainc(a, x), log_gamma_density(x, a) - pt.log(fraction))


def log_gamma_above(x: Tensor, a: Tensor) -> Tensor:
    """log P(X > x), where X is Gamma(a, 1). A continued fraction covers the far tail."""
    fraction = x + 2 * _TERMS + 1 - a
    for m in range(_TERMS, 0, -1):
        fraction = x + 2 * m - 1 - a - m * (m - a) / fraction
    return _log_unless_underflowed(pt.gammaincc(a, x), log_gamma_density(x, a) - pt.log(fraction))


def _log_unless_underflowed(probability: Tensor, log_far_tail: Tensor) -> Tensor:
    """log(probability), or `log_far_tail` where the probability is too small to be accurate."""
    return pt.switch(pt.gt(probability, _UNDERFLOW), pt.log(probability), log_far_tail)


def with_tail_derivatives(
    x: Tensor, log_tail: Tensor, log_density: Tensor, density_slope: Tensor, sign: Tensor
) -> Tensor:
    """Return `log_tail` with its first two derivatives in `x` attached, and none in anything else.

    `sign` is 1 for a lower tail and -1 for an upper one, so the tail probability's derivative is
    `sign` times the density. `density_slope` is the derivative of the log-density in `x`.
    """
    hazard = disconnected_grad(sign * pt.exp(log_density - log_tail))
    # `shift` is zero, but has a derivative of 1 in x. So the Taylor terms add only derivatives.
    shift = x - disconnected_grad(x)
    return disconnected_grad(log_tail) + shift * hazard * (
        1 + 0.5 * shift * (disconnected_grad(density_slope) - hazard)
    )


def capped_shape(shape: Tensor) -> Tensor:
    """Cap a shape parameter where larger values would only add rounding error to a tail."""
    return pt.switch(pt.gt(shape, _LIMITING_SHAPE), _LIMITING_SHAPE, shape)


def with_shape_derivatives(function: Callable[[Tensor], Tensor], shape: Tensor) -> Tensor:
    """Evaluate `function(shape)`, with derivatives in the positive shape by central differences."""
    low, middle, high = (
        function(disconnected_grad(shape) * (1 + side * np.float64(_SHAPE_STEP)))
        for side in (-1, 0, 1)
    )
    # Fit a parabola through the three values, and evaluate it `shift` steps from the middle one.
    # `shift` equals zero but has a derivative in the shape, so the value is unchanged and gains two
    # derivatives.
    shift = (shape - disconnected_grad(shape)) / disconnected_grad(shape) / _SHAPE_STEP
    return middle + 0.5 * shift * (high - low + shift * (high + low - 2 * middle))


def log_difference(near: Tensor, far: Tensor, is_unused: Tensor) -> Tensor:
    """log(exp(near) - exp(far)); where `is_unused`, some finite number with a finite gradient."""
    return near + pt.log1p(-pt.exp(pt.switch(is_unused, -1.0, far - near)))


def log_sum(first: Tensor, second: Tensor) -> Tensor:
    """log(exp(first) + exp(second)), where either or both may be minus infinity."""
    is_first = pt.gt(first, second)
    larger, smaller = pt.switch(is_first, first, second), pt.switch(is_first, second, first)
    return larger + pt.log1p(pt.exp(smaller - pt.switch(pt.isinf(larger), 0.0, larger)))


def log_complement(log_p: Tensor) -> Tensor:
    """log(1 - p) from log(p), accurate for probabilities near 0 and near 1."""
    is_certain, is_large = pt.ge(log_p, 0), pt.gt(log_p, -0.5)
    if_large = pt.log(-pt.expm1(pt.switch(is_large & ~is_certain, log_p, -1.0)))
    if_small = pt.log1p(-pt.exp(pt.switch(is_large, -1.0, log_p)))
    return pt.switch(is_certain, -np.inf, pt.switch(is_large, if_large, if_small))


def _both_tails(is_below: Tensor, smaller_tail: Tensor) -> tuple[Tensor, Tensor]:
    """Both log tail probabilities, lower then upper, from the log of the smaller tail.

    `is_below` says where the smaller tail is the lower one.
    """
    larger = log_complement(smaller_tail)
    return pt.switch(is_below, smaller_tail, larger), pt.switch(is_below, larger, smaller_tail)


def _clipped(value: Tensor, least: float, most: float) -> Tensor:
    """Clip a value to the limits. Its derivative is 1 up to and including them, and 0 beyond."""
    least, most = np.float64(least), np.float64(most)
    return pt.switch(pt.lt(value, least), least, pt.switch(pt.gt(value, most), most, value))


def log_gamma_tails(shape: Tensor, x: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
    """log P(X < x) and log P(X > x), where X is Gamma(shape, 1).

    If `derivatives` is true, they can be differentiated twice in `shape` and `x`.
    """
    x, shape = _clipped(x, 1e-300, 1e300), _clipped(shape, 1e-300, np.inf)
    is_below = pt.lt(x, shape)

    def smaller_tail(a: Tensor) -> Tensor:
        tail = pt.switch(is_below, log_gamma_below(x, a), log_gamma_above(x, a))
        if not derivatives:
            return tail
        sign = pt.switch(is_below, 1.0, -1.0)
        return with_tail_derivatives(pt.log(x), tail, log_gamma_density(x, a), a - x, sign)

    return _both_tails(
        is_below,
        with_shape_derivatives(smaller_tail, shape) if derivatives else smaller_tail(shape),
    )


def log_beta_tails(a: Tensor, b: Tensor, x: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
    """log P(X < x) and log P(X > x), where X is Beta(a, b).

    If `derivatives` is true, they can be differentiated twice in `a`, `b` and `x`.
    """
    x = _clipped(x, 1e-300, np.nextafter(1, 0))
    a, b = (_clipped(shape, 1e-300, np.inf) for shape in (a, b))
    is_below, log_odds = pt.lt(x * (a + b), a), pt.log(x) - pt.log1p(-x)
    sign = pt.switch(is_below, 1.0, -1.0)

    def smaller_tail(a: Tensor, b: Tensor) -> Tensor:
        tail = log_beta_below(sign * log_odds, pt.switch(is_below, a, b), pt.switch(is_below, b, a))
        if not derivatives:
            return tail
        return with_tail_derivatives(
            log_odds, tail, log_beta_density(log_odds, a, b), a - (a + b) * x, sign
        )

    if not derivatives:
        return _both_tails(is_below, smaller_tail(a, b))

    def differentiable_in_b(a: Tensor) -> Tensor:
        return with_shape_derivatives(partial(smaller_tail, a), b)

    return _both_tails(is_below, with_shape_derivatives(differentiable_in_b, a))
