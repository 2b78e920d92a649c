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
from pytensor.gradient import disconnected_grad as frozen

from pfield.chain.stage import Tensor

# A probability below _UNDERFLOW is computed by a continued fraction. That far out, _TERMS terms are
# enough.
_UNDERFLOW = 1e-200
_TERMS = 5
_SHAPE_STEP = 3e-4
# Above this shape parameter, a series is more accurate than a difference of two log-gammas.
LARGE_SHAPE = np.float64(1e4)
# Above this shape parameter, a tail equals that of the limiting distribution to within the rounding
# error of its formula.
_ENDLESS_SHAPE = np.float64(1e8)


def _softplus(x: Tensor) -> Tensor:
    """log(1 + exp(x)), for values only. PyTensor's softplus is a Python loop unless compiled."""
    return pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))


def log_beta_density(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The log-density of the log-odds of a Beta(a, b) variable."""
    normaliser = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    return normaliser - a * _softplus(-log_odds) - b * _softplus(log_odds)


def log_beta_below(log_odds: Tensor, a: Tensor, b: Tensor, plain: Tensor = None) -> Tensor:
    """The log-CDF of Beta(a, b) at the given log-odds.

    A caller that has a more accurate expression for the CDF itself passes it as `plain`.
    """
    x, fraction = pt.sigmoid(log_odds), np.float64(1)
    for m in range(_TERMS, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    plain = pt.betainc(a, b, x) if plain is None else plain
    return _log_or(plain, log_beta_density(log_odds, a, b) - pt.log(a * fraction))


def log_gamma_density(x: Tensor, a: Tensor) -> Tensor:
    """The log-density of log(X) at X = x, where X is Gamma(a, 1)."""
    return a * pt.log(x) - x - pt.gammaln(a)


def log_gamma_below(x: Tensor, a: Tensor) -> Tensor:
    fraction = a + 2 * _TERMS
    for m in range(_TERMS, 0, -1):
        fraction = a + 2 * m - 2 - (a + m - 1) * x / (a + 2 * m - 1 + m * x / fraction)
    return _log_or(pt.gammainc(a, x), log_gamma_density(x, a) - pt.log(fraction))


def log_gamma_above(x: Tensor, a: Tensor) -> Tensor:
    fraction = x + 2 * _TERMS + 1 - a
    for m in range(_TERMS, 0, -1):
        fraction = x + 2 * m - 1 - a - m * (m - a) / fraction
    return _log_or(pt.gammaincc(a, x), log_gamma_density(x, a) - pt.log(fraction))


def _log_or(value: Tensor, far_out: Tensor) -> Tensor:
    return pt.switch(pt.gt(value, _UNDERFLOW), pt.log(value), far_out)


def expanded(
    x: Tensor, log_tail: Tensor, log_density: Tensor, density_slope: Tensor, sign: Tensor
) -> Tensor:
    """Give a log tail probability its first two derivatives in `x`, and none in anything else.

    The tail's derivative is `sign` times the density, and `density_slope` is the derivative of the
    log-density.
    """
    hazard = frozen(sign * pt.exp(log_density - log_tail))
    move = x - frozen(x)
    return frozen(log_tail) + move * hazard * (1 + 0.5 * move * (frozen(density_slope) - hazard))


def capped(shape: Tensor) -> Tensor:
    """Cap a shape parameter where larger values would only add rounding error to a tail."""
    return pt.switch(pt.gt(shape, _ENDLESS_SHAPE), _ENDLESS_SHAPE, shape)


def across_shape(function: Callable[[Tensor], Tensor], shape: Tensor) -> Tensor:
    """Evaluate `function(shape)`, with derivatives in the positive shape by central differences."""
    low, middle, high = (
        function(frozen(shape) * (1 + side * np.float64(_SHAPE_STEP))) for side in (-1, 0, 1)
    )
    move = (shape - frozen(shape)) / frozen(shape) / _SHAPE_STEP
    return middle + 0.5 * move * (high - low + move * (high + low - 2 * middle))


def log_difference(near: Tensor, far: Tensor, is_unused: Tensor) -> Tensor:
    """log(exp(near) - exp(far)); where `is_unused`, some finite number with a finite gradient."""
    return near + pt.log1p(-pt.exp(pt.switch(is_unused, -1.0, far - near)))


def log_sum(first: Tensor, second: Tensor) -> Tensor:
    """log(exp(first) + exp(second)), where either or both may be minus infinity."""
    is_first = pt.gt(first, second)
    larger, smaller = pt.switch(is_first, first, second), pt.switch(is_first, second, first)
    return larger + pt.log1p(pt.exp(smaller - pt.switch(pt.isinf(larger), 0.0, larger)))


def log_rest(log_share: Tensor) -> Tensor:
    """log(1 - exp(log_share)), accurate for probabilities near 0 and near 1."""
    is_whole, is_large = pt.ge(log_share, 0), pt.gt(log_share, -0.5)
    small_rest = pt.log(-pt.expm1(pt.switch(is_large & ~is_whole, log_share, -1.0)))
    large_rest = pt.log1p(-pt.exp(pt.switch(is_large, -1.0, log_share)))
    return pt.switch(is_whole, -np.inf, pt.switch(is_large, small_rest, large_rest))


def _both_tails(is_below: Tensor, smaller: Tensor) -> tuple[Tensor, Tensor]:
    larger = log_rest(smaller)
    return pt.switch(is_below, smaller, larger), pt.switch(is_below, larger, smaller)


def _within(value: Tensor, least: float, most: float) -> Tensor:
    least, most = np.float64(least), np.float64(most)
    return pt.switch(pt.lt(value, least), least, pt.switch(pt.gt(value, most), most, value))


def log_gamma_tails(shape: Tensor, x: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
    """The logarithms of both incomplete gamma functions, with two derivatives if wanted."""
    x, shape = _within(x, 1e-300, 1e300), _within(shape, 1e-300, np.inf)
    is_below = pt.lt(x, shape)

    def smaller(a: Tensor) -> Tensor:
        tail = pt.switch(is_below, log_gamma_below(x, a), log_gamma_above(x, a))
        if not derivatives:
            return tail
        sign = pt.switch(is_below, 1.0, -1.0)
        return expanded(pt.log(x), tail, log_gamma_density(x, a), a - x, sign)

    return _both_tails(is_below, across_shape(smaller, shape) if derivatives else smaller(shape))


def log_beta_tails(a: Tensor, b: Tensor, x: Tensor, derivatives: bool) -> tuple[Tensor, Tensor]:
    """The logarithms of both incomplete beta functions, with two derivatives if wanted."""
    x = _within(x, 1e-300, np.nextafter(1, 0))
    a, b = (_within(shape, 1e-300, np.inf) for shape in (a, b))
    is_below, odds = pt.lt(x * (a + b), a), pt.log(x) - pt.log1p(-x)
    sign = pt.switch(is_below, 1.0, -1.0)

    def smaller(a: Tensor, b: Tensor) -> Tensor:
        tail = log_beta_below(sign * odds, pt.switch(is_below, a, b), pt.switch(is_below, b, a))
        if not derivatives:
            return tail
        return expanded(odds, tail, log_beta_density(odds, a, b), a - (a + b) * x, sign)

    if not derivatives:
        return _both_tails(is_below, smaller(a, b))
    return _both_tails(is_below, across_shape(lambda a: across_shape(partial(smaller, a), b), a))
