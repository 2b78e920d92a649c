"""The special functions of physics that expressions offer and PyTensor lacks."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad as frozen

from pfield.chain.stage import Tensor

# With these numbers of terms, the power series is accurate to 1e-13 up to x = 3, and the continued
# fraction is beyond it.
_SERIES_UP_TO, _SERIES_TERMS, _FRACTION_TERMS = 3.0, 28, 30


def exp1(x: Tensor) -> Tensor:
    """The exponential integral E1 (DLMF 6.6.2 and 6.9.1).

    Its derivatives come from a second-order Taylor expansion about x itself.
    """
    at = frozen(x)
    series, fraction = np.float64(0), at + 2 * _FRACTION_TERMS + 1
    for k in range(_SERIES_TERMS, 0, -1):
        series = -at * (series + np.float64(1 / (k * math.factorial(k))))
    for k in range(_FRACTION_TERMS, 0, -1):
        fraction = at + np.float64(2 * k - 1) - np.float64(k * k) / fraction
    near, far = -pt.log(at) - series - np.float64(np.euler_gamma), pt.exp(-at) / fraction
    is_plain = pt.gt(at, 0) & pt.lt(at, np.inf)
    safe, move = pt.switch(is_plain, at, 1.0), pt.switch(is_plain, x - at, 0.0)
    # Without the maximum, PyTensor 2 loops for ever as it rewrites the product of `move` and this
    # quotient.
    change = move * pt.maximum(pt.exp(-safe) / safe, 0) * (move / 2 * (1 + 1 / safe) - 1)
    return pt.switch(pt.le(at, _SERIES_UP_TO), near, far) + change


ON_TENSORS = {
    "exp1": exp1,
    "k0": lambda x: pt.kv(np.float64(0), x),
    "k1": lambda x: pt.kv(np.float64(1), x),
}
