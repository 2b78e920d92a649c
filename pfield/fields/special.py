"""The special functions of physics that expressions offer and PyTensor lacks."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pfield.chain.stage import Tensor

# E1(x) is computed by a power series up to x = 3, and by a continued fraction beyond. With these
# numbers of terms, each is accurate to 1e-13 on its side.
_SERIES_UP_TO, _SERIES_TERMS, _FRACTION_TERMS = 3.0, 28, 30


def exp1(x: Tensor) -> Tensor:
    """The exponential integral E1 (DLMF 6.6.2 and 6.9.1).

    The value is computed with its gradient blocked. Two Taylor terms, which equal zero, are then
    added to give it the right first and second derivatives.
    """
    at = disconnected_grad(x)
    series, fraction = np.float64(0), at + 2 * _FRACTION_TERMS + 1
    for k in range(_SERIES_TERMS, 0, -1):
        series = -at * (series + np.float64(1 / (k * math.factorial(k))))
    for k in range(_FRACTION_TERMS, 0, -1):
        fraction = at + np.float64(2 * k - 1) - np.float64(k * k) / fraction
    by_series, by_fraction = (
        -pt.log(at) - series - np.float64(np.euler_gamma),
        pt.exp(-at) / fraction,
    )
    is_in_domain = pt.gt(at, 0) & pt.lt(at, np.inf)
    safe, shift = pt.switch(is_in_domain, at, 1.0), pt.switch(is_in_domain, x - at, 0.0)
    # The call to `maximum` changes no value. It is there because PyTensor 2's graph rewriter
    # otherwise loops for ever on the product of `shift` and the quotient.
    taylor_terms = shift * pt.maximum(pt.exp(-safe) / safe, 0) * (shift / 2 * (1 + 1 / safe) - 1)
    return pt.switch(pt.le(at, _SERIES_UP_TO), by_series, by_fraction) + taylor_terms


# The functions by their names in an expression. k0 and k1 are modified Bessel functions of the
# second kind.
ON_TENSORS = {
    "exp1": exp1,
    "k0": lambda x: pt.kv(np.float64(0), x),
    "k1": lambda x: pt.kv(np.float64(1), x),
}
