"""One damped Newton or scoring (Gauss-Newton) step, within bounds, compiled by Numba.

The arrays hold a whole batch of maximisations, and `member` is the index of the one to work on.
`here` is the objective with its derivatives at the current parameters `theta`. Its `information` is
the negative Hessian, and its `scoring` is the Gauss-Newton approximation of that.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from pfield.engine.batch import QuadraticModel

# A matrix counts as singular if a Cholesky pivot is below this fraction of its diagonal entry.
_SINGULAR = 1e-14
# This fraction of the Gauss-Newton matrix's diagonal is added to it, so that a step can still be
# solved for when the matrix is singular.
_JITTER = 1e-12
# With up to this many parameters, reordering them would not speed up the Cholesky factorisation.
_FEW_PARAMETERS = 32

# Distances to a bound are measured in conditional standard errors (with the other parameters
# known). A step from nearer than this may land on the bound. A step from further away stops short,
# because at a bound such as peak = 0 the gradient of every other parameter vanishes.
_NEAR_BOUND = 0.5
# A step that must stop short of a bound covers this fraction of the distance to it. A step from
# near a bound that would cover more than this fraction is lengthened to land on the bound.
_MOST_OF_THE_WAY = 0.9
# An open bound is one at which the model is undefined, such as sigma = 0. A parameter stops when it
# is within this many conditional standard errors of one.
_AT_OPEN_BOUND = 0.01
# In the test for a saddle point, a slope counts as zero if it is below this multiple of the square
# root of the curvature.
_FLAT_SLOPE = 1e-3

# The decorator for compiled helpers, which are inlined into their callers and allocate nothing.
inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)


class Bounds(NamedTuple):
    """The parameters' bounds, as arrays with a row for each maximisation in the batch.

    `is_open` marks the parameters for which the model has proved to be undefined on a bound.
    """

    lower: np.ndarray
    upper: np.ndarray
    is_open: np.ndarray


class Workspace(NamedTuple):
    """Scratch arrays for computing one step, since the compiled loop may allocate nothing."""

    # The Cholesky factorisation: the order in which parameters are eliminated, the lower triangular
    # factor, and the column of the first nonzero entry in each of its rows.
    order: np.ndarray
    factor: np.ndarray
    first_nonzero: np.ndarray
    # The linear system for a step: a mask of the parameters that may move, the damping to add to
    # the matrix's diagonal, and the right-hand side.
    is_free: np.ndarray
    diagonal: np.ndarray
    right: np.ndarray
    # The results of forward and of back substitution.
    reduced: np.ndarray
    solution: np.ndarray
    # The point to try next.
    trial: np.ndarray
    # The undamped Newton step. It is zero if the information is not positive definite.
    newton: np.ndarray

    @classmethod
    def for_matrices(cls, scoring: np.ndarray) -> "Workspace":
        """A workspace for a batch with these Gauss-Newton matrices."""
        order = np.arange(size := scoring.shape[-1])
        if size > _FEW_PARAMETERS and len(scoring):
            # Parameters that interact with few others go first, which keeps the factor sparse.
            order = np.argsort((scoring[0] != 0).sum(axis=1), kind="stable")
        flags = np.empty(size, np.int64), np.empty(size, bool)
        return cls(order, np.empty((size, size)), *flags, *np.empty((6, size)))


@njit(fastmath={"reassoc"}, forceinline=True, no_cpython_wrapper=True, _nrt=False)
def _row_product(factor: np.ndarray, i: int, j: int, first: int) -> float:
    """The dot product of rows i and j of `factor`, over the columns from `first` to j - 1.

    Unsigned indices spare Numba the test for negative ones.
    """
    total = 0.0
    for k in range(np.uint64(first), np.uint64(j)):
        total += factor[np.uint64(i), k] * factor[np.uint64(j), k]
    return total


@inlined
def _solve(matrices: np.ndarray, member: int, work: Workspace) -> bool:
    """Solve (matrices[member] + diag(work.diagonal)) x = work.right, into `work.solution`.

    Only the parameters marked in `work.is_free` take part, and the others get zero. Returns False
    if the matrix is not positive definite. The diagonal of the Cholesky factor is stored as its
    reciprocals.
    """
    order, factor, first_nonzero, is_free, diagonal, right, reduced, solution = work[:8]
    for i in range(len(order)):
        # The leading zeros of a row of the matrix are also zeros of the factor, so skip them.
        row, first = order[i], 0
        while first < i and matrices[member, row, order[first]] == 0:
            factor[i, first], first = 0.0, first + 1
        first_nonzero[i] = first
        for j in range(first, i + 1):
            total = matrices[member, row, order[j]] if is_free[row] and is_free[order[j]] else 0.0
            total -= _row_product(factor, i, j, max(first, first_nonzero[j]))
            if j < i:
                factor[i, j] = total * factor[j, j]
            elif not is_free[row]:
                factor[i, i] = 1.0
            elif _SINGULAR * abs(matrices[member, row, row]) < total + diagonal[row] < np.inf:
                factor[i, i] = 1 / np.sqrt(total + diagonal[row])
            else:
                return False
        # Forward substitution, as soon as this row of the factor is known.
        total = right[row] if is_free[row] else 0.0
        for k in range(first, i):
            total -= factor[i, k] * reduced[k]
        reduced[i] = total * factor[i, i]
    # Back substitution.
    for i in range(len(order) - 1, -1, -1):
        solution[order[i]] = reduced[i] = reduced[i] * factor[i, i]
        for k in range(first_nonzero[i], i):
            reduced[k] -= factor[i, k] * reduced[i]
    return True


@inlined
def _is_held(member: int, i: int, theta: np.ndarray, here: QuadraticModel, bounds: Bounds) -> bool:
    """Whether a parameter is at a bound, and the gradient does not lead away from that bound."""
    slope = here.gradient[member, i]
    below = theta[member, i] - bounds.lower[member, i]
    above = bounds.upper[member, i] - theta[member, i]
    if (below <= 0 and slope <= 0) or (above <= 0 and slope >= 0):
        return True
    # A parameter cannot reach a bound at which the model is undefined. It counts as being there
    # once the rest of the way would hardly change the objective.
    distance = below if slope < 0 else above
    objective_change = max(distance * abs(slope), distance**2 * here.scoring[member, i, i])
    return bounds.is_open[member, i] and distance < np.inf and objective_change < _AT_OPEN_BOUND**2


@inlined
def newton_step(
    member: int, theta: np.ndarray, here: QuadraticModel, bounds: Bounds, work: Workspace
) -> tuple[float, float]:
    """Choose the free parameters, and put their undamped Newton step in `work.newton`.

    Returns the Newton decrement and the log-determinant of the information, which is NaN if the
    information is not positive definite. The decrement is twice the predicted remaining gain, which
    equals the squared distance to the maximum in standard errors.
    """
    size = theta.shape[1]
    for i in range(size):
        is_informed = here.scoring[member, i, i] > 0
        work.is_free[i] = is_informed and not _is_held(member, i, theta, here, bounds)
        work.diagonal[i], work.right[i] = 0.0, here.gradient[member, i]
    is_solved = is_concave = _solve(here.information, member, work)
    if not is_concave:
        for i in range(size):
            work.diagonal[i] = _JITTER * here.scoring[member, i, i]
        is_solved = _solve(here.scoring, member, work)
    decrement = log_determinant = 0.0
    for i in range(size):
        decrement += work.right[i] * work.solution[i] if is_solved else np.inf
        log_determinant -= 2 * np.log(work.factor[i, i]) if is_concave else np.nan
        work.newton[i] = work.solution[i] if is_concave else 0.0
    return decrement, log_determinant


@inlined
def damped_step(
    member: int,
    theta: np.ndarray,
    matrices: np.ndarray,
    scoring: np.ndarray,
    bounds: Bounds,
    work: Workspace,
) -> bool:
    """Put the next point in `work.trial`, and return whether it lands on a bound.

    Call this after `newton_step`, and after adding the damping to `work.diagonal`. If the step
    meets bounds, the parameter that meets one first is stopped, and the step is solved again for
    the others.
    """
    size, lands = theta.shape[1], False
    for i in range(size):
        work.trial[i] = theta[member, i]
    while _solve(matrices, member, work):
        # Find the parameter that meets a bound after the smallest fraction of its step.
        blocked, least_fraction, stop_at, is_landing = -1, np.inf, 0.0, False
        for i in range(size):
            if not work.is_free[i]:
                continue
            step = work.solution[i]
            work.trial[i] = theta[member, i] + step
            bound = bounds.upper[member, i] if step > 0 else bounds.lower[member, i]
            distance = bound - theta[member, i]
            is_near = distance**2 * scoring[member, i, i] <= _NEAR_BOUND**2
            meets = abs(step) > abs(distance) * (_MOST_OF_THE_WAY if is_near else 1.0)
            if meets and distance / step < least_fraction:
                blocked, least_fraction = i, distance / step
                is_landing = is_near and not bounds.is_open[member, i]
                stop_at = bound if is_landing else theta[member, i] + _MOST_OF_THE_WAY * distance
        if blocked < 0:
            break
        # Fix that parameter, and take the effect of its move out of the right-hand side.
        move = stop_at - theta[member, blocked]
        work.trial[blocked], work.is_free[blocked] = stop_at, False
        lands |= is_landing and move != 0
        for i in range(size):
            work.right[i] -= matrices[member, i, blocked] * move
    return lands


@inlined
def step_off_saddle(
    member: int,
    theta: np.ndarray,
    here: QuadraticModel,
    bounds: Bounds,
    length: float,
    work: Workspace,
) -> bool:
    """Look for a parameter on a bound where the objective is flat and curves upwards, and move it.

    The objective is often symmetric about a bound, as hypot(s, r) is about s = 0. The gradient
    there is then zero even if it is not a maximum. The move is `length` divided by the square root
    of the curvature. Returns whether such a parameter was found, in which case `work.trial` has the
    new point.
    """
    size = theta.shape[1]
    for i in range(size):
        upward_curvature = -here.information[member, i, i]
        below = theta[member, i] - bounds.lower[member, i]
        above = bounds.upper[member, i] - theta[member, i]
        move = (
            min(length / np.sqrt(upward_curvature), max(below, above) / 2)
            if upward_curvature > 0
            else 0.0
        )
        is_flat = here.gradient[member, i] ** 2 < _FLAT_SLOPE**2 * upward_curvature
        if min(below, above) <= 0 and is_flat and move**2 * upward_curvature > _FLAT_SLOPE**2:
            for j in range(size):
                work.trial[j] = theta[member, j]
            work.trial[i] += move if above >= below else -move
            return True
    return False


@inlined
def predicted_gain(
    member: int, theta: np.ndarray, gradient: np.ndarray, matrices: np.ndarray, trial: np.ndarray
) -> float:
    """The objective's increase from `theta` to `trial`, if its Hessian were minus `matrices`."""
    gain = 0.0
    for i in range(len(trial)):
        mean_slope = gradient[member, i]
        for j in range(len(trial)):
            mean_slope -= matrices[member, i, j] * ((trial[j] - theta[member, j]) / 2)
        gain += mean_slope * (trial[i] - theta[member, i])
    return gain
