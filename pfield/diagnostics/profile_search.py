"""Where to evaluate a fit's profile likelihood, and where to start each search."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.inference.estimation.result import Fit, record_of, width_of

# A profile is traced until the log-likelihood has fallen by this much, which covers a confidence
# level of 1 - 1e-6. If the fit's intervals need a larger fall than the chi-squared one, as after a
# calibration, this grows in proportion.
_USUAL_DEPTH = 12.0
# A profile is evaluated at these distances on each side of the estimate, in standard errors. An
# interval that extends past the last one is treated as unbounded.
_OFFSETS = np.concatenate([np.arange(0.25, 4, 0.25), 4 * 1.6 ** np.arange(28)])
# The first distances to try if evaluations must be few. `_extended` adds more where necessary.
_FEW_OFFSETS = np.arange(1.0, 6)
# The error in log-likelihood that is acceptable where a profile need not be exact, as in choosing
# the range of a grid. It is scaled up by the same factor as _USUAL_DEPTH.
ROUGH_TOLERANCE = 3e-3


def objective_around(fit: Fit) -> Objective:
    """The log-likelihood, prepared for many evaluations near the estimate."""
    record = record_of(fit)
    return Objective(record.problem.centred_on(record.theta).near(record.theta))


def profile_depth(fit: Fit, names: Sequence[str]) -> float:
    """The fall in log-likelihood from the maximum down to which a profile must be accurate."""
    cutoff = max(width_of(fit).cutoff([name], 0.99) for name in names)
    return _USUAL_DEPTH * max(cutoff / (chdtri(1, 0.01) / 2), 1)


def profile_likelihood(
    fit: Fit, names: Sequence[str], objective: Objective, *, rough: bool = False
) -> ProfileLikelihood:
    """Set up the search that maximises `objective` over every parameter except `names`.

    With `rough`, the search has a looser tolerance, and gives up sooner far below the maximum.
    """
    problem = objective.problem
    indices = [problem.names.index(name) for name in names]
    depth = profile_depth(fit, names)
    tolerance = problem.effort.tolerance
    # A search is abandoned if its log-likelihood is unlikely to come within `depths * depth` of the
    # maximum.
    depths = 3 if problem.effort.is_slow else 10
    if rough:
        depths, tolerance = 1, max(tolerance, ROUGH_TOLERANCE * depth / _USUAL_DEPTH)
    floor = fit.loglik - depth * depths
    return ProfileLikelihood(objective, record_of(fit).modes, indices, floor, tolerance)


def regression_starts(fit: Fit, search: ProfileLikelihood, points: np.ndarray) -> np.ndarray:
    """Starts shaped (point, 1, parameter), for the values `points` of the profiled parameters.

    The other parameters are predicted from the profiled ones by linear regression, using the fit's
    covariance.
    """
    width, fixed = width_of(fit), search.fixed
    scaled, root = unit_diagonal(np.nan_to_num(width.covariance_without_allowance))
    slopes = np.linalg.pinv(scaled[np.ix_(fixed, fixed)]) @ scaled[fixed] * root / root[fixed, None]
    moved = search.modes[0] + (points.reshape(len(points), -1) - search.modes[0, fixed]) @ slopes
    # Do not move a noise level, because it might reach its bound, where the likelihood may be
    # undefined.
    moved = np.where(width.correction.power != 0, search.modes[0], moved)
    return np.clip(moved, *search.objective.problem.space.bounds)[:, None]


def trace(fit: Fit, search: ProfileLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the profile at increasing values of one parameter.

    Returns the best parameters, shaped (point, parameter), and the log-likelihood at each. Fewer
    points are used if the search has a loose tolerance or the likelihood is slow to evaluate. A
    slow likelihood also gets only one start for each mode.
    """
    [index], problem, is_slow = search.fixed, search.objective.problem, search.effort.is_slow
    name, uses_few_points = problem.names[index], is_slow or search.tolerance >= ROUGH_TOLERANCE
    scale, depth = _natural_scale(fit, search), profile_depth(fit, [name])
    lower, upper = (bound[index] for bound in problem.space.bounds)
    offsets = scale * (_FEW_OFFSETS if uses_few_points else _OFFSETS)
    offsets = np.concatenate([-offsets, [0], offsets])
    near_rivals = search.modes[1:, index, None] + offsets[np.abs(offsets) <= 4 * scale][::2]
    points = np.r_[fit.estimates[name] + offsets, near_rivals.ravel()]
    # Add points across the whole range, to find maxima that were too low for the fit to record.
    low, high = fit.search_region.get(name, (lower, np.inf if is_slow else upper))
    if np.isfinite(high - low):
        count = 13 if uses_few_points else 25
        points = np.r_[points, np.linspace(low, high, 7 if is_slow else count)]
    points = np.unique(np.clip(points, lower, upper))

    other_starts = (
        search.modes[1:3]
        if is_slow
        else search.modes_and_random_starts(2 if uses_few_points else 4)
    )
    starts = [regression_starts(fit, search, points), np.tile(other_starts, (len(points), 1, 1))]
    theta, value = search.maximize(points, np.hstack(starts))
    if not is_slow:
        search.sweep(theta, value, value.shape)
    if uses_few_points:
        theta, value = _extended(search, theta, value, fit.loglik - depth, scale)
    return _refined(search, theta, value, depth, 1.2 if uses_few_points else 0.4)


def _natural_scale(fit: Fit, search: ProfileLikelihood) -> float:
    """The profiled parameter's standard error, or else a small part of its range or its size."""
    [index] = search.fixed
    error = width_of(fit).of_model_alone().errors[index]
    candidates = error, search.starts.widths[0, index] / 200, abs(search.modes[0, index]) / 20, 1.0
    return next(scale for scale in candidates if 0 < scale < np.inf)


def _extended(
    search: ProfileLikelihood,
    theta: np.ndarray,
    value: np.ndarray,
    lowest_loglik: float,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Add points at both ends of a profile, until it falls below `lowest_loglik` or meets a bound.

    `theta` and `value` are the parameters and the log-likelihood at its points so far. Each new
    point is about three times as far from the estimate as the last.
    """
    [index], (lower, upper) = search.fixed, search.objective.problem.space.bounds
    estimate = search.modes[0, index]
    for end, side, bound in [(0, -1, lower[index]), (-1, 1, upper[index])]:
        while value[end] > lowest_loglik and theta[end, index] != bound:
            distance = abs(theta[end, index] - estimate)
            if distance >= scale * _OFFSETS[-1]:
                break
            point = theta[end, index] + 2 * side * max(distance, scale)
            point = np.clip([point], lower[index], upper[index])
            new_theta, new_value = search.maximize(point, theta[[end]])
            position = 0 if side < 0 else len(value)
            theta = np.insert(theta, position, new_theta, 0)
            value = np.insert(value, position, new_value)
    return theta, value


def _refined(
    search: ProfileLikelihood, theta: np.ndarray, value: np.ndarray, depth: float, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add midpoints to a profile wherever it changes too much between neighbouring points.

    The change is measured in the square root of the deviance, and may be at most `spacing`. Falls
    of more than `depth` below the maximum are not resolved.
    """
    is_slow = search.effort.is_slow
    for _ in range(2 if search.is_edge.any() else 8):
        root = np.sqrt(2 * _USUAL_DEPTH * np.minimum((value.max() - value) / depth, 1))
        coarse = np.flatnonzero(np.abs(np.diff(root)) > spacing)
        if not coarse.size:
            break
        ends = np.stack([theta[coarse], theta[coarse + 1]], axis=1)
        middle = ends.mean(axis=1, keepdims=True)
        starts = middle if is_slow else ends
        new_theta, new_value = search.maximize(middle[:, 0, search.fixed], starts)
        theta = np.insert(theta, coarse + 1, new_theta, axis=0)
        is_new = np.insert(np.zeros(len(value), bool), coarse + 1, True)
        value = np.insert(value, coarse + 1, new_value)
        if not is_slow:
            search.sweep(theta, value, value.shape, is_new)
    return theta, value
