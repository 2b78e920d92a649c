"""Gamma and beta functions of whole arrays, several times as fast as SciPy's.

The compiled code returns NaN outside the range where it is accurate, and SciPy fills those in.
The incomplete functions are continued fractions (DLMF 8.9.1, 8.9.2 and 8.17.22), evaluated by
forward recurrence.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pfield.engine.compiler import vector_math as vm
from pfield.engine.compiler.jit import jit
from pfield.engine.compiler.program import function_of

# The fast code handles shape parameters in this range, where cancellation between the log-gamma
# terms causes an error of at most 1e-12. SciPy handles the rest.
_LEAST_SHAPE, _MOST_SHAPE = 0.02, 1000.0
# A continued fraction gets at most this many pairs of terms. Few arguments need even half as many.
_MOST_TERMS = 100
# Rows are processed in groups of this many, called tiles. One scratch array, `t`, holds all the
# intermediate values of a tile, and the names below are the offsets of its sections:
# - _A, _B and _X hold the arguments: two shape parameters, and the point of evaluation.
# - _P, _U, _V, _W, _C, _E and _SCALE hold the constants that `_fraction` describes.
# - _COMPLEMENT is 1 where the answer is one minus the continued fraction.
# - _A0, _A1 and _B0 hold the recurrence: the last two numerators, and the earlier denominator.
# - _VALUE holds the value of the fraction once it has converged, and NaN until then.
_TILE = 64
(_A, _B, _X, _P, _U, _V, _W, _C, _E, _SCALE, _COMPLEMENT,
 _A0, _A1, _B0, _VALUE, _END) = range(0, 16 * _TILE, _TILE)  # fmt: skip


@jit
def _gammaln(x: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(x)):
        out[k] = vm.gammaln(x[k])


@jit
def _digamma(x: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(x)):
        out[k] = vm.digamma(x[k])


@jit
def _trigamma(x: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(x)):
        out[k] = vm.trigamma(x[k])


@jit
def _load(t: np.ndarray, start: int, a: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    """Copy one tile of the arguments, from row `start` on, into the scratch array `t`.

    The copy of x is set to NaN in three cases: past the end of the data, where x is not positive,
    and where a shape parameter is outside the supported range.
    """
    size = min(_TILE, len(x) - start)
    for k in range(size):
        t[_A + k], t[_B + k], t[_X + k] = a[start + k], b[start + k], x[start + k]
    for k in range(_TILE):
        low, high = min(t[_A + k], t[_B + k]), max(t[_A + k], t[_B + k])
        is_moderate = (k < size) & (t[_X + k] > 0) & (low >= _LEAST_SHAPE) & (high <= _MOST_SHAPE)
        t[_X + k] = vm.select(is_moderate, t[_X + k], np.nan)


@jit
def _fraction(t: np.ndarray, out: np.ndarray) -> None:
    """Write the tail probability scale / (1 + d1 / (1 + d2 / ...)) to `out`, for one tile.

    The terms come from the constants in the scratch array `t`:

        d(2m + 1) = -(p + m)(u + v m) / D(2m + 1)
        d(2m) = m (w - v m) / D(2m)
        D(n) = (c + e (n - 1))(c + e n)

    Where `_COMPLEMENT` is set, the result is one minus the tail, or NaN if that subtraction would
    lose precision. The result is also NaN if the fraction does not converge.
    """
    for k in range(_TILE):
        t[_A0 + k], t[_A1 + k], t[_B0 + k], t[_VALUE + k] = 0.0, 1.0, 1.0, np.nan
    for first in range(0, _MOST_TERMS, 2):
        unconverged = 0
        for k in range(_TILE):
            earlier, value, divisor, e, v = t[_A0 + k], t[_A1 + k], t[_B0 + k], t[_E + k], t[_V + k]
            for m in (first, first + 1):
                c = t[_C + k] + 2 * m * e
                whole = c * (c + e) * (c + 2 * e)
                odd = -(t[_P + k] + m) * (t[_U + k] + v * m) * (c + 2 * e)
                even = (m + 1) * (t[_W + k] - v * (m + 1)) * c
                # Take an odd and an even step of the recurrence. Then rescale the numerators and
                # denominators, so that the latest denominator is 1 and nothing overflows.
                a, b, before = whole * value + odd * earlier, whole + odd * divisor, value
                scale = 1 / (b + even)
                earlier, value, divisor = a * scale, (a + even * before) * scale, b * scale
            t[_A0 + k], t[_A1 + k], t[_B0 + k] = earlier, value, divisor
            is_pending = np.isnan(t[_VALUE + k])
            is_changing = abs(value - before) > 2e-15 * abs(value)
            t[_VALUE + k] = vm.select(is_pending & ~is_changing, value, t[_VALUE + k])
            unconverged += is_pending & is_changing
        if not unconverged:
            break
    for k in range(len(out)):
        tail = t[_SCALE + k] * t[_VALUE + k]
        out[k] = vm.select(t[_COMPLEMENT + k] == 0, tail, vm.select(tail < 0.9, 1 - tail, np.nan))


@jit
def _betainc(shape_a: np.ndarray, shape_b: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """Write the regularised incomplete beta function to `out`, with NaN where it is inaccurate."""
    t = vm.aligned_zeros(_END)
    for start in range(0, len(out), _TILE):
        _load(t, start, shape_a, shape_b, at)
        for k in range(_TILE):
            a, b, x = t[_A + k], t[_B + k], t[_X + k]
            # The fraction converges quickly only for small x. For a larger x, use the symmetry
            # I(x; a, b) = 1 - I(1 - x; b, a).
            is_upper = x * (a + b + 2) > a + 1
            p, y = vm.select(is_upper, b, a), vm.select(is_upper, 1 - x, x)
            log_beta = vm.gammaln(a) + vm.gammaln(b) - vm.gammaln(a + b)
            t[_SCALE + k] = vm.exp(a * vm.log(x) + b * vm.log1p(-x) - log_beta) / p
            t[_P + k], t[_U + k], t[_V + k] = p, (a + b) * y, y
            t[_W + k], t[_C + k], t[_E + k] = vm.select(is_upper, a, b) * y, p, 1.0
            t[_COMPLEMENT + k] = is_upper
        _fraction(t, out[start : start + _TILE])


@jit
def _gamma_tail(upper: bool, shape: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    """Write the `upper` or the lower regularised incomplete gamma function to `out`.

    Each row uses the continued fraction of the upper tail if x > a + 1, and else that of the lower.
    """
    t = vm.aligned_zeros(_END)
    for start in range(0, len(out), _TILE):
        _load(t, start, shape, shape, at)
        for k in range(_TILE):
            a, x = t[_A + k], t[_X + k]
            is_upper, density = x > a + 1, vm.exp(a * vm.log(x) - x - vm.gammaln(a))
            w = vm.select(is_upper, 1 / x, x)
            t[_SCALE + k] = density / vm.select(is_upper, x, a)
            t[_P + k], t[_U + k] = vm.select(is_upper, 1 - a, a), vm.select(is_upper, -w, w)
            t[_W + k], t[_C + k], t[_E + k] = w, vm.select(is_upper, 1.0, a), not is_upper
            t[_COMPLEMENT + k] = is_upper != upper
        _fraction(t, out[start : start + _TILE])


def _with_scipy_fallback(name: str, kernel: Callable[..., None]) -> Callable[..., np.ndarray]:
    """A function that calls `kernel`, and asks SciPy for any result that is not finite."""

    def function(*arguments: np.ndarray) -> np.ndarray:
        result = np.empty(len(arguments[0]))
        kernel(*arguments, result)
        missing = np.flatnonzero(~np.isfinite(result))
        if missing.size:
            result[missing] = function_of(name)(*(argument[missing] for argument in arguments))
        return result

    return function


_KERNELS: dict[str, Callable[..., None]] = {
    "scipy.special.gammaln": _gammaln,
    "scipy.special.psi": _digamma,
    "trigamma": _trigamma,
    "scipy.special.betainc": _betainc,
    "scipy.special.gammainc": partial(_gamma_tail, False),
    "scipy.special.gammaincc": partial(_gamma_tail, True),
}
VECTORISED = {name: _with_scipy_fallback(name, kernel) for name, kernel in _KERNELS.items()}
