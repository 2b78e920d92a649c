"""A Bartlett factor, which widens a source's confidence region if errors are correlated in space.

A bump in the errors can look like a source. The likelihood then has shoulders and lesser peaks, and
the chi-squared cut-off gives too small a region. The factor multiplies that cut-off. It is the
posterior mean of the log-likelihood ratio (Bickel and Ghosh, 1990), and is 1 for a normal
likelihood of two coordinates.
"""

from collections.abc import Sequence

import numpy as np

from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import LeastSquaresObjective, Objective
from pfield.engine.problem.problem import Problem

# The number of points along each axis of the grid. They are densest near the estimate.
_POINTS = 24
# A position whose log-likelihood is this far below the maximum has a negligible weight, so its
# profile need not be maximised accurately.
_NEGLIGIBLE_DEFICIT = 20
# The fall in log-likelihood is capped, so that an impossible position does not give 0 × infinity.
_MOST_DEFICIT = 700


def bartlett_factor(
    problem: Problem, theta: np.ndarray, plane: Sequence[int], errors: np.ndarray
) -> float:
    """The mean fall of the profile log-likelihood over the search region, but at least 1.

    Each position is weighted by its likelihood, and generalised least squares approximates the
    profile. `plane` has the indices of the source's x and y in `theta`, and `errors` their standard
    errors. If the search region is unbounded, the factor is 1.
    """
    objective = LeastSquaresObjective(Objective(problem), theta)
    search, axes, cell_widths = ProfileLikelihood(objective, theta[None], plane), [], []
    for index, error in zip(plane, errors, strict=True):
        low, high = (side[0, index] - theta[index] for side in search.starts.candidate_bounds)
        if not np.isfinite(high - low):
            return 1.0
        # A sinh grid is evenly spaced within `scale` of the estimate, and ever coarser beyond that.
        scale = np.fmin(error, (high - low) / 20)
        edges = np.linspace(np.arcsinh(low / scale), np.arcsinh(high / scale), _POINTS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        axes.append(theta[index] + scale * np.sinh(middles))
        cell_widths.append(np.cosh(middles))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    best_loglik = objective.evaluator(np.zeros(1, int))(theta[None], np.zeros(1, int)).value[0]
    search.floor = best_loglik - _NEGLIGIBLE_DEFICIT
    deficit = np.clip(best_loglik - search.maximize(points, theta[None])[1], 0, _MOST_DEFICIT)
    weight = np.outer(*cell_widths).ravel() * np.exp(-deficit)
    return float(max(weight @ deficit / weight.sum(), 1.0))
