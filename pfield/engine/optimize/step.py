"""One member's damped Newton or scoring step within bounds."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pfield.engine.batch import QuadraticModel

# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-14
# Up to this many, their order makes no difference to the time.
_FEW_PARAMETERS = 32

_inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)


class Workspace(NamedTuple):
    """`propose` reads `penalty`, and leaves its steps in `trial` and `newton`."""

    # Of elimination.
    order: np.ndarray
    factor: np.ndarray
    firsts: np.ndarray
    is_free: np.ndarray
    diagonal: np.ndarray
    right: np.ndarray
    reduced: np.ndarray
    solution: np.ndarray
    penalty: np.ndarray
    trial: np.ndarray
    # The undamped Newton step; zero where the information is not positive definite.
    newton: np.ndarray

    @classmethod
    def for_matrices(cls, scoring: np.ndarray) -> "Workspace":
        order = np.arange(size := scoring.shape[-1])
        if size > _FEW_PARAMETERS and len(scoring):
            # Parameters that meet few others go first, which keeps the factor sparse.
            order = np.argsort((scoring[0] != 0).sum(axis=1), kind="stable")
        flags = np.empty(size, np.int64), np.empty(size, bool)
        return cls(order, np.empty((size, size)), *flags, *np.empty((7, size)))


@njit(fastmath={"reassoc"}, forceinline=True, no_cpython_wrapper=True, _nrt=False)
def _row_product(factor: np.ndarray, i: int, j: int, first: int) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(j)):
        total += factor[np.uint64(i), k] * factor[np.uint64(j), k]
    return total


@_inlined
def _solve(matrices: np.ndarray, member: int, work: Workspace) -> bool:
    """Solve (matrix + diagonal) solution = right by Cholesky, among the free parameters.

    It fails if the matrix is not positive definite. The factor's diagonal is kept inverted.
    """
    order, factor, firsts, is_free, diagonal, right, reduced, solution = work[:8]
    for i in range(len(order)):
        # A row of the factor begins where that of the matrix does.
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


@_inlined
def propose(
    member: int,
    theta: np.ndarray,
    here: QuadraticModel,
    bounds: tuple[np.ndarray, np.ndarray],
    use_newton: bool,
    work: Workspace,
) -> tuple[float, float]:
    """The Newton decrement, and the log-determinant of the information or NaN if it has none.

    The decrement is twice the gain still to be had: the squared distance to the maximum, in
    standard errors. A parameter whose bounds coincide stays fixed.
    """
    (_, gradient, information, scoring), (lower, upper) = here, bounds
    _, factor, _, is_free, diagonal, right, _, solution, penalty, trial, newton = work
    size = theta.shape[1]
    for i in range(size):
        x, slope = theta[member, i], gradient[member, i]
        is_low, is_high = x <= lower[member, i], x >= upper[member, i]
        is_blocked = (is_low and slope <= 0) or (is_high and slope >= 0)
        is_free[i] = not is_blocked and scoring[member, i, i] > 0
        diagonal[i], right[i], trial[i] = 0.0, slope, x
    is_solved = is_concave = _solve(information, member, work)
    if not is_concave:
        for i in range(size):
            diagonal[i] = 1e-12 * scoring[member, i, i]
        is_solved = _solve(scoring, member, work)
    decrement = log_determinant = 0.0
    for i in range(size):
        decrement += right[i] * solution[i] if is_solved else np.inf
        log_determinant -= 2 * np.log(factor[i, i]) if is_concave else np.nan
        newton[i] = solution[i] if is_concave else 0.0
        diagonal[i] += penalty[i]

    # Stop the parameter that meets its bound first, and solve again for the others.
    matrices = information if is_concave and use_newton else scoring
    while _solve(matrices, member, work):
        stopped, share, limit = -1, 1.0, 0.0
        for i in range(size):
            if is_free[i]:
                trial[i] = theta[member, i] + solution[i]
                bound = upper[member, i] if solution[i] > 0 else lower[member, i]
                if abs(bound - theta[member, i]) < share * abs(solution[i]):
                    stopped, share, limit = i, (bound - theta[member, i]) / solution[i], bound
        if stopped < 0:
            break
        move = limit - theta[member, stopped]
        # Over half a standard error from the bound, stop short of it: on a bound such as
        # peak = 0 the gradient in every other parameter vanishes.
        if move * move * scoring[member, stopped, stopped] > 0.25:
            move *= 0.9
            limit = theta[member, stopped] + move
        trial[stopped], is_free[stopped] = limit, False
        for i in range(size):
            right[i] -= matrices[member, i, stopped] * move
    return decrement, log_determinant


@_inlined
def predicted_gains(
    member: int, theta: np.ndarray, here: QuadraticModel, trial: np.ndarray
) -> tuple[float, float]:
    """Of the move to `trial`: by the information, and by the scoring matrix."""
    _, gradient, information, scoring = here
    newton_gain = scoring_gain = 0.0
    for i in range(len(trial)):
        by_newton = by_scoring = gradient[member, i]
        for j in range(len(trial)):
            half = (trial[j] - theta[member, j]) / 2
            by_newton -= information[member, i, j] * half
            by_scoring -= scoring[member, i, j] * half
        newton_gain += by_newton * (trial[i] - theta[member, i])
        scoring_gain += by_scoring * (trial[i] - theta[member, i])
    return newton_gain, scoring_gain
