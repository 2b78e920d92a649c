"""The profile likelihood of a position on a grid, with as few evaluations as its accuracy allows.

A coarse grid is searched first, and each finer one starts from its interpolated solutions. A slow
likelihood is replaced by a cheap approximation (a "stand-in"), which is then scaled to match it
along the boundary of the 95% confidence region. A "deficit" is the fall of the log-likelihood from
its maximum.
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
from pfield.inference.uncertainty.allowance import spread_out

# The grid reaches to where the likelihood has fallen by this many times the region's cut-off.
BEYOND = 1.3
# An approximate likelihood may fall up to this many times as fast as the true profile, so its grid
# is extended by this factor.
_STEEPER = 1.5
# The number of points along each side of the first grid, for cheap and for costly evaluations.
_COARSE, _FEW = 16, 8
# The search at a point is abandoned if its deficit will stay above this multiple of
# `profile_depth`.
_FLOOR = 1.7
# If the work (about rows times parameters) is at most this, every point of the grid is searched to
# full precision.
_SMALL = 400
# Interpolated values are accepted without a search near points where the previous, coarser grid was
# wrong by less than this share of the deficit (or of the cut-off, if that is larger). The finer
# grid's error is then several times smaller.
_TRUSTED = 0.01
# For a slow likelihood, the grid is refined until this many points lie in the 95% region.
_RESOLVED = 12
# An approximate likelihood is rescaled to agree with the exact one at this many points on the
# boundary of the 95% region.
_MATCHED = 8
# The quadratic approximation is rejected if, at one of those points, the fall in log-likelihood
# that it predicts is wrong by more than this factor.
_POOR = 2.0


class Grid(NamedTuple):
    """The profile likelihood on a grid.

    `deficit`, shaped (y, x), is its fall from the maximum `top`. `theta` has the best parameters at
    each point.
    """

    x: np.ndarray
    y: np.ndarray
    top: float
    deficit: np.ndarray
    theta: np.ndarray
    # `search` uses the exact likelihood. `profiles` are the rough profiles of x and y from which
    # the axes were chosen.
    search: ProfileLikelihood
    profiles: list[Profile]

    def with_allowance(self, x: np.ndarray, y: np.ndarray, scale: float) -> np.ndarray:
        """The deficits on another grid, after an allowance for an error in position."""
        return spread_out(self.y, spread_out(self.x, self.deficit, x, scale).T, y, scale).T


class _Quadratic(Objective):
    """The second-order expansion of an objective around `theta`."""

    def __init__(self, objective: Objective, theta: np.ndarray) -> None:
        super().__init__(objective.problem)
        self._theta, self._expansion = theta, objective(theta[None], np.zeros(1, int))

    def over(self, events: np.ndarray, surrogate: Any = None, *, alone: bool = False) -> Evaluate:
        height, slope, information, _ = self._expansion
        information = made_positive(information)

        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            move = theta - self._theta
            gradient, matrices = slope - move @ information[0], information.repeat(len(theta), 0)
            value = height + (move * (slope + gradient)).sum(axis=1) / 2
            return QuadraticModel(value, gradient, matrices, matrices.copy())

        return evaluate


def profile_grid(fit: Fit, size: int, region: Any, covered: float) -> Grid:
    """The grid over a rectangle, or by default over the region of probability `covered`."""
    record, width, exact = record_of(fit), width_of(fit), objective_around(fit)
    problem, plane = record.problem, plane_of(record.problem)
    names = [problem.names[index] for index in plane]
    search, cutoff = profile_likelihood(fit, names, exact), width.cutoff(names, 0.95)

    def searched(objectives: list[Objective]) -> Grid:
        profiles = [traced_profile(fit, name, objectives[0], rough=True) for name in names]
        if region is None:
            reach = BEYOND * width.cutoff(names, covered) * (1 if exact in objectives else _STEEPER)
            x, y = (_axis(c, size, width.shadow(names, c.name, reach)) for c in profiles)
        else:
            x, y = even_axes(search, region, size)
        if problem.effort.is_slow:
            count = _FEW if exact in objectives else _COARSE
            each = [_sparse_surface(fit, names, o, [x, y], count) for o in objectives]
        else:
            each = [_surface(fit, names, exact, [x, y])]
        theta, value = (np.array(part) for part in zip(*each, strict=True))
        theta, value = theta[value.argmax(axis=0), np.arange(len(x) * len(y))], value.max(axis=0)
        return Grid(
            x, y, fit.loglik, fit.loglik - value.reshape(len(y), -1), theta, search, profiles
        )

    grid = None
    if not problem.effort.is_slow:
        grid = searched([exact])
    elif problem.has_least_squares:
        stand_ins: list[Objective] = [LeastSquaresObjective(exact, m) for m in record.modes[:3]]
        grid = _matched(searched(stand_ins), cutoff)[0]
    elif len(fit.modes) == 1 and np.isfinite(width.errors[plane]).all():
        grid, mismatch = _matched(searched([_Quadratic(exact, record.theta)]), cutoff)
        if mismatch > _POOR:
            grid = None
        elif mismatch > _POOR**0.25:
            # Rescaling has moved the region's boundary, so rescale again at the new boundary.
            grid = _matched(grid, cutoff)[0]
    if grid is None:
        grid = _matched(searched([exact]), cutoff)[0]
    gain = max(-float(grid.deficit.min()), 0)
    deficit = width.adjusted(names, _points(grid.x, grid.y), grid.deficit.ravel() + gain)
    return grid._replace(top=grid.top + gain, deficit=deficit.reshape(grid.deficit.shape))


def even_axes(search: ProfileLikelihood, region: Any, size: int) -> list[np.ndarray]:
    """Evenly spaced x and y over the part of a rectangle that is within the bounds."""
    lower, upper = (side[search.fixed] for side in search.objective.problem.space.bounds)
    sides = zip(region, lower, upper, strict=True)
    return [np.linspace(max(a, low), min(b, high), size) for (a, b), low, high in sides]


def _axis(curve: Profile, size: int, cutoff: float) -> np.ndarray:
    """Evenly spaced points over each piece of a profile interval."""
    pieces = np.array(curve._pieces(cutoff, cutoff))
    # An unbounded interval is cut off at a finite distance from the estimate: an eighth of the
    # search range, if that is finite.
    reach = curve._search.starts.widths[0, curve._search.fixed[0]] / 8
    reach = reach if np.isfinite(reach) else 10 * max(abs(curve.estimate), 1)
    pieces = np.where(np.isinf(pieces), curve.estimate + np.sign(pieces) * reach, pieces)
    return np.unique([np.linspace(a, b, max(size // len(pieces), 15)) for a, b in pieces])


def _points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _thinned(full: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Choose about `count` points of each axis, including its ends.

    The choices are nested: a larger `count` keeps every point of a smaller one.
    """
    strides = (2 ** max(round(np.log2(max(len(axis) - 1, 1) / (count - 1))), 0) for axis in full)
    return [
        np.union1d(axis[::stride], axis[-1]) for axis, stride in zip(full, strides, strict=True)
    ]


def _is_among(axes: list[np.ndarray], finer: list[np.ndarray]) -> np.ndarray:
    """A mask of the points of the `finer` grid that are also on the grid of `axes`."""
    return np.outer(np.isin(finer[1], axes[1]), np.isin(finer[0], axes[0])).ravel()


def _surface(
    fit: Fit, names: list[str], objective: Objective, full: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and the log-likelihood at each point of the grid with these axes."""
    problem, depth = objective.problem, profile_depth(fit, names)
    is_small = problem.work[0] * problem.effort.row_cost * len(problem.names) <= _SMALL
    search = profile_likelihood(fit, names, objective, rough=not is_small)
    search.floor = max(search.floor, fit.loglik - _FLOOR * depth)
    cutoff = width_of(fit).cutoff(names, 0.95)
    axes = _thinned(full, count := _COARSE if is_small else _FEW)
    points = _points(*axes)
    modes = np.tile(search.modes[:3], (len(points), 1, 1))
    starts = np.hstack([regression_starts(fit, search, points), modes])
    theta, value = search.maximize(points, starts)
    search.sweep(theta, value, (len(axes[1]), len(axes[0])))

    is_doubtful = np.ones(len(value), bool)
    while len(value) < len(full[0]) * len(full[1]):
        finer = _thinned(full, count := 2 * count - 1)
        points, shape = _points(*finer), (len(finer[1]), len(finer[0]))
        needs_search = (
            _between(axes, is_doubtful * 1.0, finer, PchipInterpolator).reshape(shape) > 0
        )
        needs_search = (binary_dilation(needs_search).ravel() | is_small) & ~_is_among(axes, finer)
        guess = _between(axes, np.maximum(value, fit.loglik - 1e12), finer, Akima1DInterpolator)
        theta = np.clip(_between(axes, theta, finer, Akima1DInterpolator), *problem.space.bounds)
        value, axes = guess.copy(), finer
        if needs_search.any():
            theta[needs_search], value[needs_search] = search.maximize(
                points[needs_search], theta[needs_search, None]
            )
        search.sweep(theta, value, shape, np.abs(value - guess) > 0.02 * depth)
        is_doubtful = ~(np.abs(value - guess) < _TRUSTED * np.maximum(fit.loglik - guess, cutoff))
    return theta, value


def _sparse_surface(
    fit: Fit, names: list[str], objective: Objective, full: list[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Like `_surface`, but for a slow likelihood.

    It searches `count` points a side and interpolates the rest. It searches more points only if too
    few of them lie in the 95% region.
    """
    search, depth = profile_likelihood(fit, names, objective, rough=True), profile_depth(fit, names)
    search.floor, cutoff = fit.loglik - _FLOOR * depth, width_of(fit).cutoff(names, 0.95)
    points = _points(*(axes := _thinned(full, count)))
    theta, value = search.maximize(points, regression_starts(fit, search, points))
    while len(value) < len(full[0]) * len(full[1]):
        is_unresolved = (value > fit.loglik - cutoff).sum() < _RESOLVED
        is_near = is_unresolved & (value >= min(fit.loglik - _STEEPER * cutoff, value.max()))
        finer = _thinned(full, count := 2 * count - 1) if is_unresolved else full
        needs_search = _between(axes, is_near * 1.0, finer, PchipInterpolator) > 0
        needs_search &= ~_is_among(axes, finer)
        value = _between(axes, np.maximum(value, fit.loglik - 30 * depth), finer, PchipInterpolator)
        theta, axes = _between(axes, theta, finer, PchipInterpolator), finer
        if needs_search.any():
            points = _points(*finer)[needs_search]
            theta[needs_search], value[needs_search] = search.maximize(
                points, theta[needs_search, None]
            )
    return theta, value


def _between(
    axes: list[np.ndarray], values: np.ndarray, finer: list[np.ndarray], kind: Any
) -> np.ndarray:
    """Values (point, ...) on one grid, interpolated to another."""
    grid = values.reshape(len(axes[1]), len(axes[0]), *values.shape[1:])
    for axis, old, new in zip((1, 0), axes, finer, strict=True):
        if len(old) < len(new):
            grid = kind(old, grid, axis=axis)(new)
    return grid.reshape(-1, *values.shape[1:])


def _matched(grid: Grid, cutoff: float) -> tuple[Grid, float]:
    """Rescale a stand-in's deficits to match the exact ones on the 95% region's boundary.

    The ratio of the two is computed at a few points of the boundary, and interpolated by inverse
    distance. The largest factor by which they differed is also returned.
    """
    deficit, points = np.maximum(grid.deficit.ravel(), 1e-9), _points(grid.x, grid.y)
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    gap = np.abs(np.log(deficit / cutoff))
    count = min((gap < np.log(BEYOND)).sum(), len(gap) // 20)
    edge = np.argsort(gap)[: max(count, _MATCHED)]
    chosen = [edge[0]]
    while len(chosen) < _MATCHED:
        chosen.append(edge[cdist(scaled[edge], scaled[chosen]).min(axis=1).argmax()])
    starts = np.clip(grid.theta[chosen, None], *grid.search.objective.problem.space.bounds)
    exact = grid.top - grid.search.maximize(points[chosen], starts)[1]
    log_ratio = np.log(np.clip(exact / deficit[chosen], 1e-3, 1e3))
    weight = np.maximum(cdist(scaled, scaled[chosen]), 1e-6) ** -4
    deficit *= np.exp(weight @ log_ratio / weight.sum(axis=1))
    mismatch = float(np.exp(np.abs(log_ratio).max()))
    return grid._replace(deficit=deficit.reshape(grid.deficit.shape)), mismatch
