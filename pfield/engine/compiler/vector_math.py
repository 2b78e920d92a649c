"""Elementary and special functions, written so that a compiled loop can use SIMD instructions.

A loop that contains a branch or a call to the C library cannot be vectorised, so these functions
have neither. Each is accurate to a few units in the last place, except the gamma functions, which
are accurate to 1e-14. Multiply-adds are explicit, so that a row's result does not depend on its
position in a SIMD vector.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from numba import njit, types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

_inlined = njit(forceinline=True, error_model="numpy", fastmath=False, no_cpython_wrapper=True)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """The fused multiply-add a * b + c, in one instruction where the processor has it."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, args: _fma(builder, *args)


def _fma(builder: Any, *arguments: Any) -> Any:
    return builder.fadd(
        builder.fmul(*arguments[:2], flags=["contract"]), arguments[2], flags=["contract"]
    )


@intrinsic
def select(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, without a branch. Both values are always computed."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda _, builder, __, args: builder.select(*args)


def _reinterpreted(source: Any, target: Any) -> Any:
    """A compiled function that reads the bits of a `source` number as the type `target`."""

    def typed(_: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_bits = _reinterpreted(types.float64, types.int64)
_from_bits = _reinterpreted(types.int64, types.float64)


def _polynomial(coefficients: Any) -> Callable[[float], float]:
    """A compiled function for the polynomial with these coefficients, lowest power first.

    It applies Horner's rule separately to the odd and the even powers, so that the processor can
    work on both at once.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        square, halves = builder.fmul(arguments[0], arguments[0]), []
        for powers in (coefficients[1::2], coefficients[0::2]):
            total, *lower = (context.get_constant(types.float64, float(c)) for c in powers[::-1])
            for coefficient in lower:
                total = _fma(builder, total, square, coefficient)
            halves.append(total)
        return _fma(builder, halves[0], arguments[0], halves[1])

    return intrinsic(lambda _, x: (types.float64(types.float64), generate))


# log 2, split into a sum of two floats for extra precision. The first has so few significant bits
# that multiplying it by a float's exponent does not round.
_LOG2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this to a float rounds the float to a whole number, which the sum holds in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
# A polynomial for exp(x) where |x| < 0.35. The Taylor series is rewritten in Chebyshev polynomials
# and then truncated, which needs two terms fewer for the same accuracy.
_exp_tail = Polynomial([1 / math.factorial(power) for power in range(2, 16)]).convert(
    [-0.35, 0.35], Chebyshev
)
_exp_series = _polynomial([1, 1, *_exp_tail.truncate(10).convert(kind=Polynomial).coef])
# The series of 2 atanh(r) / r in powers of r**2.
_atanh_series = _polynomial([2 / (2 * power + 1) for power in range(11)])


@_inlined
def exp(x: float) -> float:
    """The exponential. It returns zero below -708, where the result would be subnormal anyway."""
    # Write x = n log 2 + rest, so that exp(x) = 2**n exp(rest). The bits of 2**n are set directly.
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    doublings = shifted - _ROUNDER
    rest = fma(doublings, -_LOG2_LOW, fma(doublings, -_LOG2_HIGH, x))
    result = _exp_series(rest) * _from_bits((_bits(shifted) + 1023) << 52)
    return select(x < -708.0, 0.0, select(x > 709.4, np.inf, result))


@_inlined
def log(x: float) -> float:
    """The natural logarithm.

    It writes x = 2**n m with m near 1, and uses log m = 2 atanh((m - 1) / (m + 1)). A tiny x is
    first multiplied by 2**100, because a subnormal float has its bits in another form.
    """
    is_tiny = x < 1e-300
    bits = _bits(select(is_tiny, x * 2.0**100, x))
    doublings = (bits - _bits(math.sqrt(0.5))) >> 52
    mantissa = _from_bits(bits - (doublings << 52))
    exponent = _from_bits(_bits(_ROUNDER) + doublings) - _ROUNDER - select(is_tiny, 100.0, 0.0)
    ratio = (mantissa - 1) / (mantissa + 1)
    result = fma(
        exponent, _LOG2_HIGH, fma(ratio, _atanh_series(ratio * ratio), exponent * _LOG2_LOW)
    )
    return select(x > 0, select(x < np.inf, result, x), select(x == 0, -np.inf, np.nan))


def _mills_coefficients() -> np.ndarray:
    """Fit a polynomial in t = (y - 4) / (y + 4) to (y + 4) times Mills' ratio at y.

    That function of t is smooth and bounded for all y from 0 to infinity.
    """

    def smooth(t: np.ndarray) -> np.ndarray:
        y = 4 * (1 + t) / (1 - t)
        return (y + 4) * np.sqrt(np.pi / 2) * scipy.special.erfcx(y / np.sqrt(2))

    nodes = np.polynomial.chebyshev.chebpts1(200)
    fitted = np.polynomial.chebyshev.chebfit(nodes, smooth(nodes), 23)
    return np.polynomial.chebyshev.cheb2poly(fitted)


_mills_series = _polynomial(_mills_coefficients())


@_inlined
def mills_ratio(y: float) -> float:
    """Mills' ratio for y >= 0: P(X > y) divided by the density at y, for a standard normal X."""
    inverse = 1 / (y + 4)
    return inverse * _mills_series((y - 4) * inverse)


@_inlined
def erfcx(x: float) -> float:
    """The scaled complementary error function, exp(x**2) erfc(x)."""
    tail = mills_ratio(abs(x) * math.sqrt(2)) * math.sqrt(2 / math.pi)
    tail = select(abs(x) == np.inf, 0.0, tail)
    return select(x < 0, 2 * exp(x * x) - tail, tail)


@_inlined
def log1p(x: float) -> float:
    """log(1 + x), as the log of the rounded sum plus a first-order correction for the rounding."""
    total = 1 + x
    lost = select((total > 0) & (total < np.inf), (x - (total - 1)) / total, 0.0)
    return log(total) + lost


@_inlined
def power(a: float, b: float) -> float:
    """a**b as exp(b log a), so its relative error is the rounding error of b log a."""
    size = select((b == 0) | (abs(a) == 1), 1.0, exp(b * log(abs(a))))
    sign = select(np.floor(b) != b, np.nan, select(np.floor(b / 2) == b / 2, 1.0, -1.0))
    return select(a < 0, sign * size, size)


@_inlined
def maximum(a: float, b: float) -> float:
    """The larger of a and b, or NaN if either is NaN."""
    return select((a > b) | (a != a), a, b)


@_inlined
def times(a: float, b: float) -> float:
    """The product a * b, which is zero if either factor is, even if the other is inf or NaN."""
    return select((a != 0) & (b != 0), a * b, 0.0)


@_inlined
def aligned_zeros(size: int) -> np.ndarray:
    """At least `size` zeros that begin on a cache line, so that no SIMD load crosses two lines."""
    room = np.zeros(size + 8)
    return room[-np.int64(room.ctypes.data) // 8 % 8 :]


# The coefficients of Stirling's series for log-gamma and its first two derivatives, in powers of
# 1 / x**2. For x >= 10, the truncation error is below rounding error.
_BERNOULLI = scipy.special.bernoulli(16)[2::2]
_ORDERS = np.arange(2, 17, 2)
_gammaln_series = _polynomial(_BERNOULLI / _ORDERS / (_ORDERS - 1))
_digamma_series = _polynomial(_BERNOULLI / _ORDERS)
_trigamma_series = _polynomial(_BERNOULLI)


@_inlined
def _shifted(x: float) -> tuple[float, float, float, float]:
    """Shift x up by 10 if it is below 10, so that Stirling's series applies.

    Returns the shifted x, the product x (x + 1) ... (x + 9) that undoes the shift, and that
    product's first and second derivatives.
    """
    is_small = x < 10
    # Pair the ten factors as (x + k)(x + 9 - k) = x (x + 9) + k (9 - k), for k from 0 to 4. The
    # derivatives are first taken with respect to `base`, which is x (x + 9).
    base = select(is_small, x * (x + 9), 1.0)
    a, b, c, d = base + 8, base + 14, base + 18, base + 20
    product, first, second = base * a, base + a, 2.0
    product, first, second = product * b, first * b + product, second * b + 2 * first
    product, first, second = product * c, first * c + product, second * c + 2 * first
    product, first, second = product * d, first * d + product, second * d + 2 * first
    slope = 2 * x + 9
    return (
        select(is_small, select(x < 0, np.nan, x + 10), x),
        select(is_small, product, 1.0),
        select(is_small, first * slope, 0.0),
        select(is_small, second * slope * slope + 2 * first, 0.0),
    )


@_inlined
def gammaln(x: float) -> float:
    """The log-gamma function. Like `digamma` and `trigamma`, it is NaN below zero."""
    z, product, _, _ = _shifted(x)
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2
    return stirling + _gammaln_series(1 / (z * z)) / z - log(product)


@_inlined
def digamma(x: float) -> float:
    z, product, first, _ = _shifted(x)
    inverse = 1 / z
    square = inverse * inverse
    return log(z) - inverse / 2 - square * _digamma_series(square) - first / product


@_inlined
def trigamma(x: float) -> float:
    z, product, first, second = _shifted(x)
    inverse, ratio = 1 / z, first / product
    square = inverse * inverse
    return (
        inverse
        + square * (0.5 + inverse * _trigamma_series(square))
        + ratio * ratio
        - second / product
    )
