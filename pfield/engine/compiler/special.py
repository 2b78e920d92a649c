"""Gamma and beta functions of whole arrays, several times as fast as SciPy's.

Each gives NaN outside the range in which it is exact, and SciPy fills those in. The incomplete
functions are continued fractions (DLMF 8.9.1, 8.9.2 and 8.17.22), summed forwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pfield.engine.compiler import vector_math as vm
from pfield.engine.compiler.jit import jit
from pfield.engine.compiler.program import function_of

# Between these shapes, the logarithms of the gamma functions cancel to no worse than 1e-12.
_LEAST_SHAPE, _MOST_SHAPE = 0.02, 1000.0
# Pairs of terms. Within those shapes, few arguments need half as many.
_MOST_TERMS = 100
_TILE = 64
(_P, _U, _V, _W, _C, _E, _A0, _A1, _B0, _VALUE, _DONE, _END) = range(0, 12 * _TILE, _TILE)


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
def _fraction(terms: np.ndarray, out: np.ndarray) -> None:
    """1 / (1 + d1 / (1 + d2 / ...)), for the rows p, u, v, w, c and e of `terms`.

    The numerator of d(2m + 1) is -(p + m)(u + v m), and that of d(2m) is m (w - v m). The
    denominator of d(n) is (c + e (n - 1))(c + e n).
    """
    t = vm.aligned_zeros(_END)
    for start in range(0, len(out), _TILE):
        size = min(_TILE, len(out) - start)
        for row in range(6):
            for k in range(size):
                t[row * _TILE + k] = terms[row, start + k]
        for k in range(_TILE):
            t[_A0 + k], t[_A1 + k], t[_B0 + k], t[_VALUE + k] = 0.0, 1.0, 1.0, np.nan
            t[_DONE + k] = (k >= size) | np.isnan(t[_U + k])
        for m in range(_MOST_TERMS):
            done = 0
            for k in range(_TILE):
                c, e, v = t[_C + k] + 2 * m * t[_E + k], t[_E + k], t[_V + k]
                inverse = 1 / (c * (c + e) * (c + 2 * e))
                odd = -(t[_P + k] + m) * (t[_U + k] + v * m) * (c + 2 * e) * inverse
                even = (m + 1) * (t[_W + k] - v * (m + 1)) * c * inverse
                # The convergents are scaled so that the latest denominator is 1.
                before = t[_A1 + k]
                a, b = before + odd * t[_A0 + k], 1 + odd * t[_B0 + k]
                scale = 1 / (b + even)
                value = (a + even * before) * scale
                t[_A0 + k], t[_A1 + k], t[_B0 + k] = a * scale, value, b * scale
                is_new = (abs(value - before) <= 2e-15 * abs(value)) & (t[_DONE + k] == 0)
                t[_VALUE + k] = vm.select(is_new, value, t[_VALUE + k])
                t[_DONE + k] += is_new
                done += t[_DONE + k] != 0
            if done == _TILE:
                break
        for k in range(size):
            out[start + k] = t[_VALUE + k]


def _filled(kernel: Any, arguments: np.ndarray) -> np.ndarray:
    kernel(arguments, out := np.empty(arguments.shape[-1]))
    return out


def _if_moderate(x: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
    inside = [(shape >= _LEAST_SHAPE) & (shape <= _MOST_SHAPE) for shape in shapes]
    return np.where(np.logical_and.reduce([x > 0, *inside]), x, np.nan)


def _tail_or_rest(tail: np.ndarray, is_rest: np.ndarray) -> np.ndarray:
    """A small rest would lose digits."""
    return np.where(is_rest, np.where(tail < 0.9, 1 - tail, np.nan), tail)


def _betainc(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = _if_moderate(x, a, b)
    log_beta = _filled(_gammaln, a) + _filled(_gammaln, b) - _filled(_gammaln, a + b)
    density = np.exp(a * np.log(x) + b * np.log1p(-x) - log_beta)
    is_upper = x * (a + b + 2) > a + 1
    p, y = np.where(is_upper, b, a), np.where(is_upper, 1 - x, x)
    terms = np.array([p, (a + b) * y, y, np.where(is_upper, a, b) * y, p, np.ones_like(p)])
    return _tail_or_rest(density / p * _filled(_fraction, terms), is_upper)


def _gamma_tail(a: np.ndarray, x: np.ndarray, *, upper: bool) -> np.ndarray:
    x = _if_moderate(x, a)
    density, is_upper = np.exp(a * np.log(x) - x - _filled(_gammaln, a)), x > a + 1
    w = np.where(is_upper, 1 / x, x)
    p, c = np.where(is_upper, 1 - a, a), np.where(is_upper, 1, a)
    fraction = _filled(_fraction, np.array([p, np.where(is_upper, -w, w), 0 * a, w, c, ~is_upper]))
    return _tail_or_rest(density * fraction / np.where(is_upper, x, a), is_upper != upper)


def _completed(name: str, quick: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def function(*arguments: np.ndarray) -> np.ndarray:
        result = quick(*arguments)
        if (left := np.flatnonzero(~np.isfinite(result))).size:
            result[left] = function_of(name)(*(argument[left] for argument in arguments))
        return result

    return function


_QUICK: dict[str, Callable[..., np.ndarray]] = {
    "scipy.special.gammaln": lambda x: _filled(_gammaln, x),
    "scipy.special.psi": lambda x: _filled(_digamma, x),
    "trigamma": lambda x: _filled(_trigamma, x),
    "scipy.special.betainc": _betainc,
    "scipy.special.gammainc": lambda a, x: _gamma_tail(a, x, upper=False),
    "scipy.special.gammaincc": lambda a, x: _gamma_tail(a, x, upper=True),
}
VECTORISED = {name: _completed(name, quick) for name, quick in _QUICK.items()}
