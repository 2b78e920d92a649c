"""One damped Newton or scoring step within bounds, for each member."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pfield.engine.batch import QuadraticModel
from pfield.engine.compiler.jit import jit

# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-14
# Up to this many, their order makes no difference to the time.
_FEW_PARAMETERS = 32


class Step(NamedTuple):
    trial: np.ndarray
    # The undamped Newton step; zero where the information is not positive definite.
    newton: np.ndarray
    # Twice the gain still to be had: the squared distance to the maximum, in standard errors.
    decrement: np.ndarray
    # Of the information; NaN where it is not positive definite.
    log_determinant: np.ndarray
    newton_gain: np.ndarray
    scoring_gain: np.ndarray


def propose(
    theta: np.ndarray,
    here: QuadraticModel,
    penalty: np.ndarray,
    use_newton: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Step:
    """`penalty` is added to the diagonal. A parameter whose bounds coincide stays fixed."""
    vectors, numbers = np.zeros((2, *theta.shape)), np.zeros((4, len(theta)))
    arrays = theta, *here[1:], penalty, use_newton, lower, upper
    if theta.shape[1] <= _FEW_PARAMETERS or not len(theta):
        _propose(*map(np.ascontiguousarray, arrays), vectors, numbers)
        return Step(*vectors, *numbers)
    # Parameters that meet few others go first, which keeps the factor sparse.
    order = np.argsort((here.scoring[0] != 0).sum(axis=1), kind="stable")
    ordered = (a[:, *np.ix_(*[order] * (a.ndim - 1))] for a in arrays)
    _propose(*map(np.ascontiguousarray, ordered), vectors, numbers)
    return Step(*vectors[..., np.argsort(order)], *numbers)


@njit(fastmath={"reassoc"}, forceinline=True, no_cpython_wrapper=True)
def _row_product(factor: np.ndarray, i: int, j: int, first: int) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(j)):
        total += factor[np.uint64(i), k] * factor[np.uint64(j), k]
    return total


@jit
def _solve(
    matrices: np.ndarray, member: int, free: np.ndarray, factor: np.ndarray, work: np.ndarray
) -> float:
    """Solve (matrix + diag(work[0])) work[2] = work[1] by Cholesky, among the free parameters.

    Returns the log-determinant, or NaN if the matrix is not positive definite.
    """
    size, log_determinant, firsts = len(free), 0.0, work[3].view(np.int64)
    for i in range(size):
        # A row of the factor begins where that of the matrix does.
        first = 0
        while first < i and matrices[member, i, first] == 0:
            factor[i, first], first = 0.0, first + 1
        firsts[i] = first
        for j in range(first, i + 1):
            total = matrices[member, i, j] if free[i] and free[j] else 0.0
            total -= _row_product(factor, i, j, max(first, firsts[j]))
            if j < i:
                factor[i, j] = total / factor[j, j]
            elif not free[i]:
                factor[i, i] = 1.0
            elif _SINGULAR * abs(matrices[member, i, i]) < total + work[0, i] < np.inf:
                factor[i, i] = np.sqrt(total + work[0, i])
                log_determinant += 2 * np.log(factor[i, i])
            else:
                return np.nan
        total = work[1, i] if free[i] else 0.0
        for k in range(first, i):
            total -= factor[i, k] * work[2, k]
        work[2, i] = total / factor[i, i]
    for i in range(size - 1, -1, -1):
        work[2, i] /= factor[i, i]
        for k in range(firsts[i], i):
            work[2, k] -= factor[i, k] * work[2, i]
    return log_determinant


@jit
def _propose(
    theta: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    scoring: np.ndarray,
    penalty: np.ndarray,
    use_newton: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    vectors: np.ndarray,
    numbers: np.ndarray,
) -> None:
    members, size = theta.shape
    factor, work, free = np.empty((size, size)), np.empty((4, size)), np.empty(size, np.bool_)
    for member in range(members):
        for i in range(size):
            x, slope = theta[member, i], gradient[member, i]
            blocked = (x <= lower[member, i] and slope <= 0) or (
                x >= upper[member, i] and slope >= 0
            )
            free[i] = not blocked and scoring[member, i, i] > 0
            work[0, i], work[1, i], vectors[0, member, i] = 0.0, slope, x
        numbers[1, member] = solved = _solve(information, member, free, factor, work)
        is_concave = solved == solved
        if not is_concave:
            for i in range(size):
                work[0, i] = 1e-12 * scoring[member, i, i]
            solved = _solve(scoring, member, free, factor, work)
        for i in range(size):
            numbers[0, member] += work[1, i] * work[2, i] if solved == solved else np.inf
            vectors[1, member, i] = work[2, i] if is_concave else 0.0
            work[0, i] += penalty[member, i]

        # Stop the parameter that meets its bound first, and solve again for the others.
        matrices = information if is_concave and use_newton[member] else scoring
        while True:
            solved = _solve(matrices, member, free, factor, work)
            if solved != solved:
                break
            stopped, share, limit = -1, 1.0, 0.0
            for i in range(size):
                if free[i]:
                    vectors[0, member, i] = theta[member, i] + work[2, i]
                    bound = upper[member, i] if work[2, i] > 0 else lower[member, i]
                    if abs(bound - theta[member, i]) < share * abs(work[2, i]):
                        stopped, share, limit = i, (bound - theta[member, i]) / work[2, i], bound
            if stopped < 0:
                break
            move = limit - theta[member, stopped]
            # Over half a standard error from the bound, stop short of it: on a bound such as
            # peak = 0 the gradient in every other parameter vanishes.
            if move * move * scoring[member, stopped, stopped] > 0.25:
                move *= 0.9
                limit = theta[member, stopped] + move
            vectors[0, member, stopped], free[stopped] = limit, False
            for i in range(size):
                work[1, i] -= matrices[member, i, stopped] * move

        for i in range(size):
            move = vectors[0, member, i] - theta[member, i]
            by_newton = by_scoring = gradient[member, i]
            for j in range(size):
                half = (vectors[0, member, j] - theta[member, j]) / 2
                by_newton -= information[member, i, j] * half
                by_scoring -= scoring[member, i, j] * half
            numbers[2, member] += by_newton * move
            numbers[3, member] += by_scoring * move
