"""Logarithms of incomplete beta and gamma functions, and two derivatives for them.

PyTensor's own functions underflow far out, and have no second derivative in a shape parameter.
So a value is computed with no derivative at all, and then given a Taylor expansion about itself,
which is exact in value and carries the right first and second derivatives.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad as frozen

from pfield.chain.stage import Tensor

# Below this a continued fraction takes over; so far out, a few of its terms are exact.
_UNDERFLOW = 1e-200
_TERMS = 5
_SHAPE_STEP = 3e-4
# Beyond this shape a series is more exact than a difference of two log-gammas.
LARGE_SHAPE = np.float64(1e4)
# Beyond this shape a tail is at its limit, to within the rounding of its own formula.
_ENDLESS_SHAPE = np.float64(1e8)


def _softplus(x: Tensor) -> Tensor:
    """For values only. Uncompiled, PyTensor's own runs in a Python loop."""
    return pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x)))


def log_beta_density(log_odds: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The beta density, per unit of the log-odds."""
    normaliser = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
    return normaliser - a * _softplus(-log_odds) - b * _softplus(log_odds)


def log_beta_below(log_odds: Tensor, a: Tensor, b: Tensor, plain: Tensor = None) -> Tensor:
    """`plain` is the probability itself, where the caller has a better form of it."""
    x, fraction = pt.sigmoid(log_odds), np.float64(1)
    for m in range(_TERMS, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    plain = pt.betainc(a, b, x) if plain is None else plain
    return _log_or(plain, log_beta_density(log_odds, a, b) - pt.log(a * fraction))


def log_gamma_density(x: Tensor, a: Tensor) -> Tensor:
    """The gamma density, per unit of log x."""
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
    """A log-tail as a function of `x` alone. The tail's derivative is `sign` times the density."""
    hazard = frozen(sign * pt.exp(log_density - log_tail))
    move = x - frozen(x)
    return frozen(log_tail) + move * hazard * (1 + 0.5 * move * (frozen(density_slope) - hazard))


def across_shape(function: Callable[[Tensor], Tensor], shape: Tensor) -> Tensor:
    """A function of a positive shape parameter, with derivatives in it by central differences."""
    shape = pt.switch(pt.gt(shape, _ENDLESS_SHAPE), _ENDLESS_SHAPE, shape)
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
