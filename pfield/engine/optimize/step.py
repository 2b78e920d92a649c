"""One member's damped Newton or scoring step, within bounds."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pfield.engine.batch import QuadraticModel

# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-14
# This share of the scoring matrix's diagonal is added to it, so that a ridge can still be solved.
_RIDGE = 1e-12
# With up to this many parameters, the order of elimination makes no difference to the time.
_FEW_PARAMETERS = 32

# Distances to a bound are measured in conditional standard errors (with the other parameters
# known). A step from nearer than this may land on the bound. A step from further away stops short,
# because at a bound such as peak = 0 the gradient of every other parameter vanishes.
_NEAR_BOUND = 0.5
# The share of the way to the bound that a step covers when it stops short. A step from nearby that
# would cover more than this share is lengthened to land on the bound.
_MOST_OF_THE_WAY = 0.9
# An open bound is one at which the model is undefined, such as sigma = 0. A parameter stops this
# close to it.
_AT_OPEN_BOUND = 0.01
# A slope below this many standard errors counts as zero, when looking for a saddle point.
_FLAT_SLOPE = 1e-3

inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)


class Bounds(NamedTuple):
    """Arrays shaped (member, parameter). `is_open` marks bounds where the model is undefined."""

    lower: np.ndarray
    upper: np.ndarray
    is_open: np.ndarray


class Workspace(NamedTuple):
    """Scratch arrays for one member at a time, since the compiled loop may allocate nothing."""

    # The Cholesky factorisation: the order of elimination, the factor, and where its rows begin.
    order: np.ndarray
    factor: np.ndarray
    firsts: np.ndarray
    # The system to solve: its unknowns, the addition to its diagonal, and its right-hand side.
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
        order = np.arange(size := scoring.shape[-1])
        if size > _FEW_PARAMETERS and len(scoring):
            # Parameters that interact with few others go first, which keeps the factor sparse.
            order = np.argsort((scoring[0] != 0).sum(axis=1), kind="stable")
        flags = np.empty(size, np.int64), np.empty(size, bool)
        return cls(order, np.empty((size, size)), *flags, *np.empty((6, size)))


@njit(fastmath={"reassoc"}, forceinline=True, no_cpython_wrapper=True, _nrt=False)
def _row_product(factor: np.ndarray, i: int, j: int, first: int) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(j)):
        total += factor[np.uint64(i), k] * factor[np.uint64(j), k]
    return total


@inlined
def _solve(matrices: np.ndarray, member: int, work: Workspace) -> bool:
    """Solve (matrix + diagonal) solution = right by Cholesky, among the free parameters.

    It fails if the matrix is not positive definite. The factor's diagonal is kept inverted.
    """
    order, factor, firsts, is_free, diagonal, right, reduced, solution = work[:8]
    for i in range(len(order)):
        # The leading zeros of a row of the matrix are also zeros of the factor, so skip them.
        row, first = order[i], 0
        while first < i and matrices[member, row, order[first]] == 0:
            factor[i, first], first = 0.0, first + 1
        firsts[i] = first
        for j in range(first, i + 1):
            total = matrices[member, row, order[j]] if is_free[row] and is_free[order[j]] else 0.0
            total -= _row_product(factor, i, j, max(first, firsts[j]))
            if j < i:
                factor[i, j] = total * factor[j, j]
            elif not is_free[row]:
                factor[i, i] = 1.0
            elif _SINGULAR * abs(matrices[member, row, row]) < total + diagonal[row] < np.inf:
                factor[i, i] = 1 / np.sqrt(total + diagonal[row])
            else:
                return False
        total = right[row] if is_free[row] else 0.0
        for k in range(first, i):
            total -= factor[i, k] * reduced[k]
        reduced[i] = total * factor[i, i]
    for i in range(len(order) - 1, -1, -1):
        solution[order[i]] = reduced[i] = reduced[i] * factor[i, i]
        for k in range(firsts[i], i):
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
    distance = below if slope < 0 else above
    loss = max(distance * abs(slope), distance**2 * here.scoring[member, i, i])
    return bounds.is_open[member, i] and distance < np.inf and loss < _AT_OPEN_BOUND**2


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
            work.diagonal[i] = _RIDGE * here.scoring[member, i, i]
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
        stopped, least_share, limit, is_landing = -1, np.inf, 0.0, False
        for i in range(size):
            if not work.is_free[i]:
                continue
            step = work.solution[i]
            work.trial[i] = theta[member, i] + step
            bound = bounds.upper[member, i] if step > 0 else bounds.lower[member, i]
            distance = bound - theta[member, i]
            is_near = distance**2 * scoring[member, i, i] <= _NEAR_BOUND**2
            meets = abs(step) > abs(distance) * (_MOST_OF_THE_WAY if is_near else 1.0)
            if meets and distance / step < least_share:
                stopped, least_share = i, distance / step
                is_landing = is_near and not bounds.is_open[member, i]
                limit = bound if is_landing else theta[member, i] + _MOST_OF_THE_WAY * distance
        if stopped < 0:
            break
        move = limit - theta[member, stopped]
        work.trial[stopped], work.is_free[stopped] = limit, False
        lands |= is_landing and move != 0
        for i in range(size):
            work.right[i] -= matrices[member, i, stopped] * move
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

    A bound is often a line of symmetry, as s = 0 is for hypot(s, r), so the gradient there is zero
    even if it is not a maximum. The move is `length` divided by the square root of the curvature.
    Returns whether such a parameter was found, in which case `work.trial` has the new point.
    """
    size = theta.shape[1]
    for i in range(size):
        upward = -here.information[member, i, i]
        below = theta[member, i] - bounds.lower[member, i]
        above = bounds.upper[member, i] - theta[member, i]
        move = min(length / np.sqrt(upward), max(below, above) / 2) if upward > 0 else 0.0
        is_flat = here.gradient[member, i] ** 2 < _FLAT_SLOPE**2 * upward
        if min(below, above) <= 0 and is_flat and move**2 * upward > _FLAT_SLOPE**2:
            for j in range(size):
                work.trial[j] = theta[member, j]
            work.trial[i] += move if above >= below else -move
            return True
    return False


@inlined
def predicted_gain(
    member: int, theta: np.ndarray, gradient: np.ndarray, matrices: np.ndarray, trial: np.ndarray
) -> float:
    """The gain of the move to `trial`, according to the quadratic model with these matrices."""
    gain = 0.0
    for i in range(len(trial)):
        mean_slope = gradient[member, i]
        for j in range(len(trial)):
            mean_slope -= matrices[member, i, j] * ((trial[j] - theta[member, j]) / 2)
        gain += mean_slope * (trial[i] - theta[member, i])
    return gain
