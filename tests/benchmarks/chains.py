"""More chains, each declared for pfield and written by hand for iminuit in Numba.

The peers have analytic gradients, and compute whatever the parameters leave alone just once.
"""

import math

import numpy as np
from iminuit import Minuit
from numba import njit
from scipy.special import gammaln

import pfield as pf

FIELD = "0.5 + peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)"
FREE = {"peak": pf.Free(0, 20), "xc": pf.Free(0, 8), "yc": pf.Free(0, 8)}
ALPHA, SIGMA, NU, LIMIT, FLIP = 10.0, 0.6, 4.0, 1.0, 0.02
ROOT_TWO, ROOT_TWO_PI = math.sqrt(2), math.sqrt(2 * math.pi)
FLIPS = np.bitwise_count(np.arange(8)[:, None] ^ np.arange(8))
SHAPE, ETA = 25.0, 0.6
SYMBOLS = 2.0 * (np.arange(8) >> np.c_[[2, 1, 0]] & 1) - 1
inlined = njit(fastmath=True, inline="always")


@inlined
def poisson(g, z, k, _):
    return z[k, 0] * math.log(g) - g, z[k, 0] / g - 1


@inlined
def negative_binomial(g, z, k, _):
    total = z[k, 0] + ALPHA
    return z[k, 0] * math.log(g) - total * math.log(g + ALPHA), z[k, 0] / g - total / (g + ALPHA)


@inlined
def student_t(g, z, k, _):
    width = NU * SIGMA**2 + (z[k, 0] - g) ** 2
    return -(NU + 1) / 2 * math.log(width), (NU + 1) * (z[k, 0] - g) / width


@inlined
def censored(g, z, k, _):
    a = (z[k, 0] - math.log(g)) / SIGMA
    if z[k, 0] > math.log(LIMIT):
        return -a * a / 2, a / SIGMA / g
    below = 0.5 * math.erfc(-a / ROOT_TWO)
    return math.log(below), -math.exp(-a * a / 2) / (ROOT_TWO_PI * below * SIGMA * g)


@inlined
def flips(g, weight, k, wants_slope):
    density, slope = weight[k, 7], 0.0
    for j in range(7):
        a, drop = (j + 1 - g) / SIGMA, weight[k, j] - weight[k, j + 1]
        density += drop * 0.5 * math.erfc(-a / ROOT_TWO)
        if wants_slope:
            slope -= drop * math.exp(-a * a / 2)
    return math.log(density), slope / (SIGMA * ROOT_TWO_PI * density)


@inlined
def gamma(g, z, k, _):
    return -SHAPE * (math.log(g) + z[k, 0] / g), SHAPE * (z[k, 0] / g - 1) / g


def _word_weights(bits):
    """The density of each row's bits given each cell, less the factor that all cells share."""
    return np.exp(bits @ SYMBOLS / ETA**2)


def _word_constant(bits):
    return (-(bits**2 + 1) / (2 * ETA**2) - np.log(ETA * ROOT_TWO_PI)).sum(axis=-1)


def _t_constant(z):
    each = gammaln((NU + 1) / 2) - gammaln(NU / 2) + NU / 2 * np.log(NU * SIGMA**2)
    return np.full(z.shape, each - np.log(np.pi) / 2)


# The chain, the peer's row, what that row reads, and the constant that it leaves out.
CHAINS = {
    "Poisson": ((pf.Poisson(),), poisson, lambda z: z[:, None], lambda z: -gammaln(z + 1)),
    "negative binomial": (
        (pf.NegativeBinomial(ALPHA),),
        negative_binomial,
        lambda z: z[:, None],
        lambda z: gammaln(z + ALPHA) - gammaln(ALPHA) - gammaln(z + 1) + ALPHA * np.log(ALPHA),
    ),
    "Student-t": ((pf.StudentT(SIGMA, NU),), student_t, lambda z: z[:, None], _t_constant),
    "censored log-normal": (
        (pf.LogNormal(SIGMA), pf.Quantizer.clip(LIMIT)),
        censored,
        lambda z: np.log(z)[:, None],
        lambda z: -np.log(z * SIGMA * ROOT_TWO_PI) * (z > LIMIT),
    ),
    "bit flips": (
        (pf.Gaussian(SIGMA), pf.Quantizer.uniform(8, 1, 0.5), pf.BinarySymmetric(FLIP)),
        flips,
        lambda z: (FLIP**FLIPS * (1 - FLIP) ** (3 - FLIPS))[z.astype(int)],
        np.zeros_like,
    ),
    "soft bits": (
        (pf.Gaussian(SIGMA), pf.Quantizer.uniform(8, 1, 0.5), pf.SoftBits(ETA)),
        flips,
        _word_weights,
        _word_constant,
    ),
    "gamma, as a `Distribution`": (
        (pf.Distribution("Gamma", mu="field", sigma="0.2 * field"),),
        gamma,
        lambda z: z[:, None],
        lambda z: SHAPE * np.log(SHAPE) - gammaln(SHAPE) + (SHAPE - 1) * np.log(z),
    ),
}


def peer_of(row, prepared):
    """A function of one network that gives its log-likelihood, less a constant, and its errors."""

    @njit(fastmath=True)
    def cost(theta, x, y, z, gradient):
        peak, xc, yc = theta
        total = gradient[:] = 0.0
        for k in range(len(x)):
            shape = math.exp(-((x[k] - xc) ** 2 + (y[k] - yc) ** 2) / 8)
            value, slope = row(0.5 + peak * shape, z, k, len(gradient) > 0)
            total -= value
            if len(gradient):
                gradient[0] -= slope * shape
                gradient[1] -= slope * shape * peak * (x[k] - xc) / 4
                gradient[2] -= slope * shape * peak * (y[k] - yc) / 4
        return total

    def fit_network(x, y, reading, start, errors=True):
        z, nothing, slope = prepared(reading), np.empty(0), np.empty(3)

        def gradient(theta):
            cost(theta, x, y, z, slope)
            return slope

        minuit = Minuit(lambda theta: cost(theta, x, y, z, nothing), start, grad=gradient)
        minuit.errordef, minuit.strategy, minuit.limits = 0.5, 0, [(0, 20), (0, 8), (0, 8)]
        minuit.migrad()
        if errors:
            minuit.hesse()
        return -minuit.fval, *minuit.errors

    return fit_network


def as_arrays(data, events):
    """x, y and the readings of each network. Soft bits have a last axis for their bits."""
    arrays = [data[key].to_numpy().reshape(events, -1) for key in ("x", "y")]
    reading = data["reading"] if "reading" in data else data.filter(like="bit_")
    return [*arrays, reading.to_numpy().reshape(events, -1, *reading.shape[1:])]
