"""The profile likelihood of a position on a grid, with as few evaluations as its accuracy allows.

A coarse grid is searched first, and each finer one starts from its interpolated solutions. A slow
likelihood is replaced by a cheap approximation, which is then scaled to match it along the boundary
of the 95% confidence region.

A *deficit* is the fall of the profile log-likelihood from its maximum, and a region's *cut-off* is
the deficit on its boundary. A grid's `axes` are its x and y values. Its points are listed with x
varying fastest.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator, PchipInterpolator
from scipy.ndimage import binary_dilation
from scipy.spatial.distance import cdist

from pfield.diagnostics.profile import Profile, traced_profile
from pfield.diagnostics.profile_search import (
    objective_around,
    profile_depth,
    profile_likelihood,
    regression_starts,
)
from pfield.engine.batch import QuadraticModel
from pfield.engine.matrices import made_positive
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Evaluate, LeastSquaresObjective, Objective
from pfield.engine.problem.plane import plane_of
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.uncertainty.allowance import widened_profile

# The grid extends beyond the region, to where the log-likelihood has fallen by this many times as
# much as on the region's boundary.
GRID_MARGIN = 1.3
# An approximate log-likelihood may fall up to this many times as fast as the exact one. So its grid
# extends to a fall that is larger by this factor.
_APPROXIMATION_MARGIN = 1.5
# The number of points along each side of the first grid, for cheap and for costly evaluations.
_FIRST_SIDE, _FIRST_SIDE_IF_COSTLY = 16, 8
# The search at a grid point is abandoned if its log-likelihood will stay far below the maximum: by
# this many times the largest fall at which the profile must be accurate (`profile_depth`).
_ABANDON_BELOW = 1.7
# If the work (about rows times parameters) is at most this, the other parameters are maximised to
# full precision at every point of the grid, and none is interpolated.
_SMALL_WORK = 400
# A finer grid is interpolated, without a search, wherever interpolation proved accurate on the grid
# before. Accurate means to within this fraction of the fall in log-likelihood there, or of the fall
# on the region's boundary if that is larger. The finer grid's error is then several times smaller.
_INTERPOLATION_TOLERANCE = 0.01
# For a slow likelihood, the grid is refined until this many points lie in the 95% region.
_LEAST_POINTS_INSIDE = 12
# An approximate likelihood is rescaled to agree with the exact one at this many points on the
# boundary of the 95% region.
_MATCHED_POINTS = 8
# The quadratic approximation is rejected if the fall in log-likelihood that it predicts on the
# region's boundary is wrong by more than this factor.
_MOST_MISMATCH = 2.0


class Grid(NamedTuple):
    """The profile likelihood of the source's position on a grid.

    `deficit`, shaped (y, x), is the fall of the log-likelihood from its `maximum`. `theta`, shaped
    (point, parameter), has the best parameters at each point.
    """

    x: np.ndarray
    y: np.ndarray
    maximum: float
    deficit: np.ndarray
    theta: np.ndarray
    # `search` uses the exact likelihood. `profiles` are the rough profiles of x and y from which
    # the axes were chosen.
    search: ProfileLikelihood
    profiles: list[Profile]

    def with_allowance(self, x: np.ndarray, y: np.ndarray, scale: float) -> np.ndarray:
        """The fall in log-likelihood on the grid `x` by `y`, after adding an error in position.

        That error is normal, with standard deviation `scale`.
        """
        return widened_profile(
            self.y, widened_profile(self.x, self.deficit, x, scale).T, y, scale
        ).T


class _Quadratic(Objective):
    """The second-order expansion of an objective around `theta`."""

    def __init__(self, objective: Objective, theta: np.ndarray) -> None:
        super().__init__(objective.problem)
        self._theta, self._expansion = theta, objective(theta[None], np.zeros(1, int))

    def evaluator(
        self, events: np.ndarray, surrogate: Any = None, *, alone: bool = False
    ) -> Evaluate:
        centre_value, centre_gradient, information, _ = self._expansion
        information = made_positive(information)

        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            move = theta - self._theta
            gradient, matrices = (
                centre_gradient - move @ information[0],
                information.repeat(len(theta), 0),
            )
            value = centre_value + (move * (centre_gradient + gradient)).sum(axis=1) / 2
            return QuadraticModel(value, gradient, matrices, matrices.copy())

        return evaluate


def profile_grid(fit: Fit, size: int, region: Any, covered: float) -> Grid:
    """Compute the profile likelihood of the position, with about `size` points a side.

    The grid covers the rectangle `region`. If that is None, it covers the confidence region of
    probability `covered`.
    """
    record, width, exact = record_of(fit), width_of(fit), objective_around(fit)
    problem, plane = record.problem, plane_of(record.problem)
    names = [problem.names[index] for index in plane]
    search, cutoff = profile_likelihood(fit, names, exact), width.cutoff(names, 0.95)

    def searched(objectives: list[Objective]) -> Grid:
        """Compute the grid for each objective, and keep the highest value at each point.

        The objectives are the exact one alone, or approximations to it.
        """
        profiles = [traced_profile(fit, name, objectives[0], rough=True) for name in names]
        if region is None:
            grid_cutoff = GRID_MARGIN * width.cutoff(names, covered)
            if exact not in objectives:
                grid_cutoff *= _APPROXIMATION_MARGIN
            x, y = (
                _axis(c, size, width.projected_deficit(names, c.name, grid_cutoff))
                for c in profiles
            )
        else:
            x, y = even_axes(search, region, size)
        if problem.effort.is_slow:
            count = _FIRST_SIDE_IF_COSTLY if exact in objectives else _FIRST_SIDE
            surfaces = [_sparse_surface(fit, names, o, [x, y], count) for o in objectives]
        else:
            surfaces = [_surface(fit, names, exact, [x, y])]
        theta, value = (np.array(part) for part in zip(*surfaces, strict=True))
        theta, value = theta[value.argmax(axis=0), np.arange(len(x) * len(y))], value.max(axis=0)
        return Grid(
            x, y, fit.loglik, fit.loglik - value.reshape(len(y), -1), theta, search, profiles
        )

    grid = None
    if not problem.effort.is_slow:
        grid = searched([exact])
    elif problem.has_least_squares:
        approximations: list[Objective] = [
            LeastSquaresObjective(exact, m) for m in record.modes[:3]
        ]
        grid = _rescaled_to_exact(searched(approximations), cutoff)[0]
    elif len(fit.modes) == 1 and np.isfinite(width.errors[plane]).all():
        grid, mismatch = _rescaled_to_exact(searched([_Quadratic(exact, record.theta)]), cutoff)
        if mismatch > _MOST_MISMATCH:
            grid = None
        elif mismatch > _MOST_MISMATCH**0.25:
            # Rescaling has moved the region's boundary, so rescale again at the new boundary.
            grid = _rescaled_to_exact(grid, cutoff)[0]
    if grid is None:
        grid = _rescaled_to_exact(searched([exact]), cutoff)[0]
    # If the grid's best point is higher than the fit's maximum, measure the falls in log-likelihood
    # from that point.
    gain = max(-float(grid.deficit.min()), 0)
    deficit = width.adjusted(names, _points(grid.x, grid.y), grid.deficit.ravel() + gain)
    return grid._replace(maximum=grid.maximum + gain, deficit=deficit.reshape(grid.deficit.shape))


def even_axes(search: ProfileLikelihood, region: Any, size: int) -> list[np.ndarray]:
    """Evenly spaced x and y over the part of a rectangle that is within the bounds."""
    lower, upper = (side[search.fixed] for side in search.objective.problem.space.bounds)
    sides = zip(region, lower, upper, strict=True)
    return [np.linspace(max(a, low), min(b, high), size) for (a, b), low, high in sides]


def _axis(curve: Profile, size: int, cutoff: float) -> np.ndarray:
    """About `size` values for one axis, where the profile is within `cutoff` of its maximum."""
    pieces = np.array(curve._pieces(cutoff, cutoff))
    # An unbounded interval is cut off at a finite distance from the estimate. That is an eighth of
    # the parameter's plausible range, or ten times the estimate's size if the range is infinite.
    distance = curve._search.starts.widths[0, curve._search.fixed[0]] / 8
    distance = distance if np.isfinite(distance) else 10 * max(abs(curve.estimate), 1)
    pieces = np.where(np.isinf(pieces), curve.estimate + np.sign(pieces) * distance, pieces)
    return np.unique([np.linspace(a, b, max(size // len(pieces), 15)) for a, b in pieces])


def _points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """All the points of a grid, shaped (point, 2), with x varying fastest."""
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _thinned(full_axes: list[np.ndarray], count: int) -> list[np.ndarray]:
    """A coarser grid, with about `count` of the values of each axis, including both ends.

    The grids are nested: a larger `count` keeps every point of a smaller one.
    """
    strides = (
        2 ** max(round(np.log2(max(len(axis) - 1, 1) / (count - 1))), 0) for axis in full_axes
    )
    return [
        np.union1d(axis[::stride], axis[-1])
        for axis, stride in zip(full_axes, strides, strict=True)
    ]


def _is_among(axes: list[np.ndarray], finer: list[np.ndarray]) -> np.ndarray:
    """A mask of the points of the `finer` grid that are also on the grid of `axes`."""
    return np.outer(np.isin(finer[1], axes[1]), np.isin(finer[0], axes[0])).ravel()


def _surface(
    fit: Fit, names: list[str], objective: Objective, full_axes: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and the log-likelihood at each point of the grid `full_axes`.

    It starts on a coarse grid and halves the spacing repeatedly. New points are searched only where
    interpolation has not yet proved accurate.
    """
    problem, depth = objective.problem, profile_depth(fit, names)
    is_small = (
        problem.field_evaluations[0] * problem.effort.row_cost * len(problem.names) <= _SMALL_WORK
    )
    search = profile_likelihood(fit, names, objective, rough=not is_small)
    search.floor = max(search.floor, fit.loglik - _ABANDON_BELOW * depth)
    cutoff = width_of(fit).cutoff(names, 0.95)
    count = _FIRST_SIDE if is_small else _FIRST_SIDE_IF_COSTLY
    axes = _thinned(full_axes, count)
    points = _points(*axes)
    modes = np.tile(search.modes[:3], (len(points), 1, 1))
    starts = np.hstack([regression_starts(fit, search, points), modes])
    theta, value = search.maximize(points, starts)
    search.sweep(theta, value, (len(axes[1]), len(axes[0])))

    is_doubtful = np.ones(len(value), bool)
    while len(value) < len(full_axes[0]) * len(full_axes[1]):
        count = 2 * count - 1
        finer = _thinned(full_axes, count)
        points, shape = _points(*finer), (len(finer[1]), len(finer[0]))
        # Search the new points around those where interpolation was inaccurate. In a small problem,
        # search them all.
        near_doubtful = _interpolated(axes, is_doubtful * 1.0, finer, PchipInterpolator) > 0
        near_doubtful = binary_dilation(near_doubtful.reshape(shape)).ravel()
        needs_search = (near_doubtful | is_small) & ~_is_among(axes, finer)
        # The lower limit keeps -inf out of the interpolation.
        guess = _interpolated(
            axes, np.maximum(value, fit.loglik - 1e12), finer, Akima1DInterpolator
        )
        theta = np.clip(
            _interpolated(axes, theta, finer, Akima1DInterpolator), *problem.space.bounds
        )
        value, axes = guess.copy(), finer
        if needs_search.any():
            theta[needs_search], value[needs_search] = search.maximize(
                points[needs_search], theta[needs_search, None]
            )
        # A point far from its interpolated value may be on another maximum than its neighbours, so
        # let them restart from each other.
        search.sweep(theta, value, shape, np.abs(value - guess) > 0.02 * depth)
        is_doubtful = ~(
            np.abs(value - guess)
            < _INTERPOLATION_TOLERANCE * np.maximum(fit.loglik - guess, cutoff)
        )
    return theta, value


def _sparse_surface(
    fit: Fit, names: list[str], objective: Objective, full_axes: list[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and the log-likelihood on the grid `full_axes`, for a slow likelihood.

    It maximises on a coarse grid with `count` points a side, and interpolates the rest. It
    maximises at more points only if too few of the coarse ones lie in the 95% region.
    """
    search, depth = profile_likelihood(fit, names, objective, rough=True), profile_depth(fit, names)
    search.floor, cutoff = fit.loglik - _ABANDON_BELOW * depth, width_of(fit).cutoff(names, 0.95)
    axes = _thinned(full_axes, count)
    points = _points(*axes)
    theta, value = search.maximize(points, regression_starts(fit, search, points))
    while len(value) < len(full_axes[0]) * len(full_axes[1]):
        is_unresolved = (value > fit.loglik - cutoff).sum() < _LEAST_POINTS_INSIDE
        is_near_region = is_unresolved & (
            value >= min(fit.loglik - _APPROXIMATION_MARGIN * cutoff, value.max())
        )
        if is_unresolved:
            count = 2 * count - 1
            finer = _thinned(full_axes, count)
        else:
            finer = full_axes
        needs_search = _interpolated(axes, is_near_region * 1.0, finer, PchipInterpolator) > 0
        needs_search &= ~_is_among(axes, finer)
        value = _interpolated(
            axes, np.maximum(value, fit.loglik - 30 * depth), finer, PchipInterpolator
        )
        theta, axes = _interpolated(axes, theta, finer, PchipInterpolator), finer
        if needs_search.any():
            points = _points(*finer)[needs_search]
            theta[needs_search], value[needs_search] = search.maximize(
                points, theta[needs_search, None]
            )
    return theta, value


def _interpolated(
    axes: list[np.ndarray], values: np.ndarray, finer: list[np.ndarray], interpolator: Any
) -> np.ndarray:
    """Interpolate `values` (point, ...) from the grid `axes` to the grid `finer`."""
    grid = values.reshape(len(axes[1]), len(axes[0]), *values.shape[1:])
    for axis, old, new in zip((1, 0), axes, finer, strict=True):
        if len(old) < len(new):
            grid = interpolator(old, grid, axis=axis)(new)
    return grid.reshape(-1, *values.shape[1:])


def _rescaled_to_exact(grid: Grid, cutoff: float) -> tuple[Grid, float]:
    """Rescale an approximate grid to match the exact likelihood on the 95% region's boundary.

    The ratio of the exact fall in log-likelihood to the approximate one is computed at a few points
    of the boundary, and interpolated by inverse distance. Returns the rescaled grid, and the
    largest factor by which the two differed.
    """
    deficit, points = np.maximum(grid.deficit.ravel(), 1e-9), _points(grid.x, grid.y)
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    # Among the grid points near the boundary, choose a few that are as far apart as possible.
    gap = np.abs(np.log(deficit / cutoff))
    count = min((gap < np.log(GRID_MARGIN)).sum(), len(gap) // 20)
    near_boundary = np.argsort(gap)[: max(count, _MATCHED_POINTS)]
    chosen = [near_boundary[0]]
    while len(chosen) < _MATCHED_POINTS:
        chosen.append(
            near_boundary[cdist(scaled[near_boundary], scaled[chosen]).min(axis=1).argmax()]
        )
    starts = np.clip(grid.theta[chosen, None], *grid.search.objective.problem.space.bounds)
    exact_deficit = grid.maximum - grid.search.maximize(points[chosen], starts)[1]
    log_ratio = np.log(np.clip(exact_deficit / deficit[chosen], 1e-3, 1e3))
    weight = np.maximum(cdist(scaled, scaled[chosen]), 1e-6) ** -4
    deficit *= np.exp(weight @ log_ratio / weight.sum(axis=1))
    mismatch = float(np.exp(np.abs(log_ratio).max()))
    return grid._replace(deficit=deficit.reshape(grid.deficit.shape)), mismatch
