"""A Bartlett factor for the position of a source among spatially correlated errors.

A bump in the errors can look like a source. The likelihood then has shoulders and lesser peaks, and
the chi-squared cut-off gives too small a region. The factor is the posterior mean of the
log-likelihood ratio (Bickel and Ghosh, 1990). It is 1 for a normal likelihood of two coordinates.
"""

from collections.abc import Sequence

import numpy as np

from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import LeastSquaresObjective, Objective
from pfield.engine.problem.problem import Problem

# The number of points along each axis of the grid. They are densest near the estimate.
_POINTS = 24


def bartlett_factor(
    problem: Problem, theta: np.ndarray, plane: Sequence[int], errors: np.ndarray
) -> float:
    """Average the fall of the profile log-likelihood over the search region.

    Each position is weighted by its likelihood. Generalised least squares approximates the profile.
    """
    objective = LeastSquaresObjective(Objective(problem), theta)
    search, axes, widths = ProfileLikelihood(objective, theta[None], plane), [], []
    for index, error in zip(plane, errors, strict=True):
        low, high = (side[0, index] - theta[index] for side in search.starts.candidate_bounds)
        if not np.isfinite(high - low):
            return 1.0
        scale = np.fmin(error, (high - low) / 20)
        edges = np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), _POINTS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        axes.append(theta[index] + scale * np.sinh(middles))
        widths.append(np.cosh(middles))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    top = objective.over(np.zeros(1, int))(theta[None], np.zeros(1, int)).value[0]
    search.floor = top - 20
    deficit = np.clip(top - search.maximize(points, theta[None])[1], 0, 700)
    weight = np.outer(*widths).ravel() * np.exp(-deficit)
    return float(max(weight @ deficit / weight.sum(), 1.0))
