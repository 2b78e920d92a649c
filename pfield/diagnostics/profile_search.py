"""Where to evaluate a fit's profile likelihood, and where to start each search."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.inference.estimation.result import Fit, record_of, width_of

# A profile is traced until the log-likelihood has fallen by this much, which covers a confidence
# level of 1 - 1e-6. If the cut-offs are raised, as by a calibration, this grows in proportion.
_DEPTH = 12.0
# Offsets from the estimate, in standard errors. An interval that extends past the last one is
# treated as unbounded.
_OFFSETS = np.concatenate([np.arange(0.25, 4, 0.25), 4 * 1.6 ** np.arange(28)])
_FEW_OFFSETS = np.arange(1.0, 6)
# The error in log-likelihood that a rough profile may have, unless the cut-offs are raised.
ROUGH = 3e-3


def objective_around(fit: Fit) -> Objective:
    """The log-likelihood, prepared for many evaluations near the estimate."""
    record = record_of(fit)
    return Objective(record.problem.centred_on(record.theta).near(record.theta))


def profile_depth(fit: Fit, names: Sequence[str]) -> float:
    """How far below the maximum a profile must be resolved."""
    cutoff = max(width_of(fit).cutoff([name], 0.99) for name in names)
    return _DEPTH * max(cutoff / (chdtri(1, 0.01) / 2), 1)


def profile_likelihood(
    fit: Fit, names: Sequence[str], objective: Objective, *, rough: bool = False
) -> ProfileLikelihood:
    """Set up the search that maximises over every parameter except `names`."""
    problem = objective.problem
    indices = [problem.names.index(name) for name in names]
    depth = profile_depth(fit, names)
    floor = fit.loglik - depth * (1 if rough else 3 if problem.effort.is_slow else 10)
    tolerance = max(problem.effort.tolerance, ROUGH * depth / _DEPTH if rough else 0)
    return ProfileLikelihood(objective, record_of(fit).modes, indices, floor, tolerance)


def regression_starts(fit: Fit, search: ProfileLikelihood, points: np.ndarray) -> np.ndarray:
    """A start for each point, with the other parameters predicted by linear regression on it."""
    width, fixed = width_of(fit), search.fixed
    scaled, root = unit_diagonal(np.nan_to_num(width.covariance_without_allowance))
    slopes = np.linalg.pinv(scaled[np.ix_(fixed, fixed)]) @ scaled[fixed] * root / root[fixed, None]
    moved = search.modes[0] + (points.reshape(len(points), -1) - search.modes[0, fixed]) @ slopes
    # Do not move a noise level, because it might reach its bound, where the likelihood may be
    # undefined.
    moved = np.where(width.correction.power != 0, search.modes[0], moved)
    return np.clip(moved, *search.objective.problem.space.bounds)[:, None]


def trace(fit: Fit, search: ProfileLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and the log-likelihood at increasing values of one parameter.

    Fewer points are used if the search is rough or the likelihood is slow to evaluate. A slow
    likelihood also gets only one start for each mode.
    """
    [index], problem, is_slow = search.fixed, search.objective.problem, search.effort.is_slow
    name, is_sparse = problem.names[index], is_slow or search.tolerance >= ROUGH
    scale, depth = _natural_scale(fit, search), profile_depth(fit, [name])
    lower, upper = (bound[index] for bound in problem.space.bounds)
    offsets = scale * (_FEW_OFFSETS if is_sparse else _OFFSETS)
    offsets = np.concatenate([-offsets, [0], offsets])
    near_rivals = search.modes[1:, index, None] + offsets[np.abs(offsets) <= 4 * scale][::2]
    points = np.r_[fit.estimates[name] + offsets, near_rivals.ravel()]
    # Add points across the whole range, to find maxima that were too low to be kept as rivals.
    low, high = fit.search_region.get(name, (lower, np.inf if is_slow else upper))
    if np.isfinite(high - low):
        points = np.r_[points, np.linspace(low, high, 7 if is_slow else 13 if is_sparse else 25)]
    points = np.unique(np.clip(points, lower, upper))

    others = search.modes[1:3] if is_slow else search.scattered(2 if is_sparse else 4)
    starts = [regression_starts(fit, search, points), np.tile(others, (len(points), 1, 1))]
    theta, value = search.maximize(points, np.hstack(starts))
    if not is_slow:
        search.sweep(theta, value, value.shape)
    if is_sparse:
        theta, value = _extended(search, theta, value, fit.loglik - depth, scale)
    return _refined(search, theta, value, depth, 1.2 if is_sparse else 0.4)


def _natural_scale(fit: Fit, search: ProfileLikelihood) -> float:
    """The standard error. Where there is none, a small share of the parameter's range or size."""
    [index] = search.fixed
    error = width_of(fit).of_model_alone().errors[index]
    candidates = error, search.starts.widths[0, index] / 200, abs(search.modes[0, index]) / 20, 1.0
    return next(scale for scale in candidates if 0 < scale < np.inf)


def _extended(
    search: ProfileLikelihood, theta: np.ndarray, value: np.ndarray, level: float, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The curve, continued outwards on each side until it falls below `level`."""
    [index], (lower, upper) = search.fixed, search.objective.problem.space.bounds
    estimate = search.modes[0, index]
    for end, side, bound in [(0, -1, lower[index]), (-1, 1, upper[index])]:
        while value[end] > level and theta[end, index] != bound:
            if (distance := abs(theta[end, index] - estimate)) >= scale * _OFFSETS[-1]:
                break
            point = theta[end, index] + 2 * side * max(distance, scale)
            found = search.maximize(np.clip([point], lower[index], upper[index]), theta[[end]])
            place = 0 if side < 0 else len(value)
            theta, value = np.insert(theta, place, found[0], 0), np.insert(value, place, found[1])
    return theta, value


def _refined(
    search: ProfileLikelihood, theta: np.ndarray, value: np.ndarray, depth: float, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add points until the square root of the deviance changes by at most `spacing` a step."""
    is_slow = search.effort.is_slow
    for _ in range(2 if search.is_edge.any() else 8):
        root = np.sqrt(2 * _DEPTH * np.minimum((value.max() - value) / depth, 1))
        if not (coarse := np.flatnonzero(np.abs(np.diff(root)) > spacing)).size:
            break
        ends = np.stack([theta[coarse], theta[coarse + 1]], axis=1)
        middle = ends.mean(axis=1, keepdims=True)
        found = search.maximize(middle[:, 0, search.fixed], middle if is_slow else ends)
        theta = np.insert(theta, coarse + 1, found[0], axis=0)
        is_new = np.insert(np.zeros(len(value), bool), coarse + 1, True)
        value = np.insert(value, coarse + 1, found[1])
        if not is_slow:
            search.sweep(theta, value, value.shape, is_new)
    return theta, value
