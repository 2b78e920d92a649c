"""Normal probabilities whose value and first two derivatives stay accurate far into the tails.

A `switch` passes a zero gradient into the branch that it does not take, and zero times infinity is
NaN. So every branch here is given arguments for which it is finite.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pfield.chain.stage import Tensor

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# An interval is narrow if the log-density changes by less than about this across it. A two-term
# series for its probability is then exact to rounding.
_NARROW = 1e-3


def log_normal_density(distance: Tensor, sigma: Tensor) -> Tensor:
    """The log-density of a normal distribution at this signed distance from its mean."""
    return -0.5 * pt.sqr(distance / sigma) - pt.log(sigma) - LOG_ROOT_TWO_PI


def _log_tail(distance: Tensor) -> Tensor:
    """log P(X > distance) for a standard normal X.

    The result is written as a second-order Taylor expansion about `distance` itself, so that its
    derivatives come from the hazard rate, which is stable.
    """
    z = disconnected_grad(distance)
    is_negative, exponent = pt.lt(z, 0), -0.5 * pt.sqr(z)
    # Use a switch and not abs. PyMC removes `disconnected_grad` before it differentiates, and abs
    # would then give a zero derivative at z = 0.
    magnitude = pt.switch(is_negative, -z, z)
    # P(X > |z|) is the product of `scaled`, which does not underflow, and `decay`.
    scaled, decay = 0.5 * pt.erfcx(magnitude * np.sqrt(0.5)), pt.exp(exponent)
    value = pt.switch(is_negative, pt.log1p(-scaled * decay), pt.log(scaled) + exponent)
    hazard = pt.switch(is_negative, decay, 1.0) / pt.switch(is_negative, 1 - scaled * decay, scaled)
    # The call to `maximum` changes no value. It is there because PyTensor 2's graph rewriter
    # otherwise loops for ever on the product of `shift` and the quotient above.
    hazard = pt.maximum(hazard, 0) * np.exp(-LOG_ROOT_TWO_PI)
    shift = distance - z  # zero, but with a derivative of 1
    return value - shift * hazard * (1 + 0.5 * shift * (hazard - z))


def log_normal_interval(lower: Tensor, upper: Tensor, mean: Tensor, sigma: Tensor) -> Tensor:
    """log P(lower <= X < upper) for a normal X. One of the two edges may be infinite."""
    is_open = pt.isinf(lower) | pt.isinf(upper)
    # Mirror an interval that lies mostly below the mean, so that the two upper tails that are
    # subtracted are not both close to 1. In units of sigma it then runs from `near` to `near +
    # width`.
    mirrored = pt.lt(lower + upper, 2 * mean)
    near = pt.switch(mirrored, -1.0, 1.0) * (pt.switch(mirrored, upper, lower) - mean) / sigma
    width = pt.switch(is_open, 1.0, upper - lower) / sigma

    beyond_near = _log_tail(near)

    middle = near + 0.5 * width
    is_narrow = ~is_open & pt.lt(width * (1 + middle), _NARROW)
    beyond_far = _log_tail(pt.switch(is_open, 0.0, near + width))
    log_ratio = pt.switch(is_open | is_narrow, -1.0, beyond_far - beyond_near)
    difference = beyond_near + pt.log1p(-pt.exp(log_ratio))

    # For a narrow interval, use the midpoint rule with a correction for the density's curvature.
    correction = pt.sqr(width) * (pt.sqr(middle) - 1) / 24
    series = pt.log(width) - 0.5 * pt.sqr(middle) - LOG_ROOT_TWO_PI + correction
    return pt.switch(is_open, beyond_near, pt.switch(is_narrow, series, difference))


def approximate_z_of_log_tail(tail: Tensor) -> Tensor:
    """The z at which log P(X > z) equals `tail`, for a standard normal X and z >= 0.

    It is accurate to 0.003 (Abramowitz and Stegun, 26.2.22).
    """
    # Multiplying by `one` makes each coefficient a NumPy float64, and not a Python float.
    t, one = pt.sqrt(-2 * tail), np.float64(1)
    return t - (2.30753 * one + 0.27061 * one * t) / (1 + t * (0.99229 * one + 0.04481 * one * t))


def z_of_log_tail(tail: Tensor) -> Tensor:
    """The z at which log P(X > z) equals `tail`, for a standard normal X and z >= 0.

    One step of Halley's method refines `approximate_z_of_log_tail` to an accuracy of 1e-9.
    """
    z = approximate_z_of_log_tail(tail)
    scaled = pt.erfcx(z * np.sqrt(0.5)) / 2
    log_tail_error, mills_ratio = pt.log(scaled) - z * z / 2 - tail, scaled * np.sqrt(2 * np.pi)
    return z + log_tail_error * mills_ratio / (1 + log_tail_error * (1 - z * mills_ratio) / 2)
