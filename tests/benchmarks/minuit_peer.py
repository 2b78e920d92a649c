"""The bell written by hand for iminuit: Numba, an analytic gradient, channel weights made once."""

import math

import numpy as np
from iminuit import Minuit
from numba import njit

from tests.benchmarks.pymc_peer import ETA, POINTS, SIGMA, THRESHOLDS


@njit(fastmath=True, cache=True)
def cost(theta, x, y, weight, gradient):
    """Minus the log-likelihood; fills `gradient` unless that is empty."""
    peak, xc, yc = theta
    total = gradient[:] = 0.0
    for k in range(len(x)):
        shape = math.exp(-((x[k] - xc) ** 2 + (y[k] - yc) ** 2) / 8)
        density, slope = weight[k, -1], 0.0
        for j in range(len(THRESHOLDS)):
            a, drop = (THRESHOLDS[j] - peak * shape) / SIGMA, weight[k, j] - weight[k, j + 1]
            density += drop * 0.5 * math.erfc(-a / math.sqrt(2))
            if len(gradient):
                slope += drop * math.exp(-a * a / 2)
        density = max(density, 1e-300)
        total -= math.log(density)
        if len(gradient):
            pull = slope / (SIGMA * math.sqrt(2 * math.pi) * density) * shape
            gradient[0] += pull
            gradient[1] += pull * peak * (x[k] - xc) / 4
            gradient[2] += pull * peak * (y[k] - yc) / 4
    return total


def fit_network(x, y, z, start):
    """The log-likelihood and the standard errors."""
    weight = np.exp(-0.5 * ((z[:, None] - POINTS) / ETA) ** 2) / (ETA * np.sqrt(2 * np.pi))
    nothing, slope = np.empty(0), np.empty(3)

    def gradient(theta):
        cost(theta, x, y, weight, slope)
        return slope

    minuit = Minuit(lambda theta: cost(theta, x, y, weight, nothing), start, grad=gradient)
    minuit.errordef, minuit.strategy, minuit.limits = 0.5, 0, [(0, 20), (0, 8), (0, 8)]
    minuit.migrad().hesse()
    return -minuit.fval, *minuit.errors
