"""Elementary and special functions without branches or calls, so that loops over sensors vectorise.

Each is accurate to a few units in the last place, except the gamma functions, which are accurate to
1e-14. Multiply-adds are explicit, so that a sensor's result does not depend on its position in a
SIMD vector.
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
    """A * b + c, in one instruction where the processor has it."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, args: _fma(builder, *args)


def _fma(builder: Any, *arguments: Any) -> Any:
    return builder.fadd(
        builder.fmul(*arguments[:2], flags=["contract"]), arguments[2], flags=["contract"]
    )


@intrinsic
def select(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda _, builder, __, args: builder.select(*args)


def _reinterpreted(source: Any, target: Any) -> Any:
    def typed(_: Any, value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return intrinsic(typed)


_bits = _reinterpreted(types.float64, types.int64)
_from_bits = _reinterpreted(types.int64, types.float64)


def _polynomial(coefficients: Any) -> Callable[[float], float]:
    """Horner's rule in two chains, odd and even powers, which the processor runs side by side."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        square, chains = builder.fmul(arguments[0], arguments[0]), []
        for powers in (coefficients[1::2], coefficients[0::2]):
            total, *lower = (context.get_constant(types.float64, float(c)) for c in powers[::-1])
            for coefficient in lower:
                total = _fma(builder, total, square, coefficient)
            chains.append(total)
        return _fma(builder, chains[0], arguments[0], chains[1])

    return intrinsic(lambda _, x: (types.float64(types.float64), generate))


# log 2 as a sum of two parts. The product of the first with any float's exponent is exact.
_LOG2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this to a float rounds it to a whole number, which is left in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Chebyshev economisation over the reduced range saves two terms of the Taylor series at no cost in
# accuracy.
_exp_tail = Polynomial([1 / math.factorial(power) for power in range(2, 16)]).convert(
    [-0.35, 0.35], Chebyshev
)
_exp_series = _polynomial([1, 1, *_exp_tail.truncate(10).convert(kind=Polynomial).coef])
_atanh_series = _polynomial([2 / (2 * power + 1) for power in range(11)])


@_inlined
def exp(x: float) -> float:
    """The exponential. It returns zero below -708, where the result would be subnormal anyway."""
    shifted = fma(x, 1 / math.log(2), _ROUNDER)
    doublings = shifted - _ROUNDER
    rest = fma(doublings, -_LOG2_LOW, fma(doublings, -_LOG2_HIGH, x))
    result = _exp_series(rest) * _from_bits((_bits(shifted) + 1023) << 52)
    return select(x < -708.0, 0.0, select(x > 709.4, np.inf, result))


@_inlined
def log(x: float) -> float:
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
    """(y + 4) times Mills' ratio at y, as a polynomial in (y - 4) / (y + 4)."""

    def smooth(t: np.ndarray) -> np.ndarray:
        y = 4 * (1 + t) / (1 - t)
        return (y + 4) * np.sqrt(np.pi / 2) * scipy.special.erfcx(y / np.sqrt(2))

    nodes = np.polynomial.chebyshev.chebpts1(200)
    fitted = np.polynomial.chebyshev.chebfit(nodes, smooth(nodes), 23)
    return np.polynomial.chebyshev.cheb2poly(fitted)


_mills_series = _polynomial(_mills_coefficients())


@_inlined
def mills_ratio(y: float) -> float:
    """The normal tail beyond y >= 0, divided by the density at y."""
    inverse = 1 / (y + 4)
    return inverse * _mills_series((y - 4) * inverse)


@_inlined
def erfcx(x: float) -> float:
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
    return select((a > b) | (a != a), a, b)


@_inlined
def times(a: float, b: float) -> float:
    return select((a != 0) & (b != 0), a * b, 0.0)


@_inlined
def aligned_zeros(size: int) -> np.ndarray:
    """Scratch space that begins on a cache line, so that no vector straddles two."""
    room = np.zeros(size + 8)
    return room[-np.int64(room.ctypes.data) // 8 % 8 :]


# Stirling's series and its derivatives, in 1 / x**2. From x = 10 on they are exact to rounding.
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
    # The ten factors pair up as x (x + 9) plus a constant.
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
