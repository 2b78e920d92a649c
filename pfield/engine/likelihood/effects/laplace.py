"""Integrate out random effects by Laplace's approximation.

It is used for crossed or nested effects, and for more effects on the same labels than quadrature
can handle. The integral is over the effects' z-scores, called `scores`. Results are given for each
*block*, which is a set of z-scores that are linked through shared rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, find_modes
from pfield.engine.likelihood.effects.precision import Precision

# The tolerance of the search for the mode, in log-density. It is tight, because an error in the
# mode changes the log-determinant, and so the approximation, to first order.
TOLERANCE = 1e-14
# Finite-difference steps: for the effects' z-scores in posterior standard deviations, and for the
# parameters in standard errors.
_SCORE_STEP, _PARAMETER_STEP = 1e-3, 1e-4


class Profiled(NamedTuple):
    """The joint log-density as a function of the parameters, with the effects kept at their mode.

    `expansion` has each block's log-likelihood at the mode, and the first two derivatives of that
    function. `drift` is the derivative of the mode with respect to the parameters, shaped (z-score,
    parameter).
    """

    expansion: QuadraticModel
    drift: np.ndarray


def loglik(modes: Modes) -> np.ndarray:
    """Laplace's approximation to the log-likelihood of each independent block of effects."""
    return modes.log_joint - modes.precision.log_determinant / 2


def profiled(conditional: Conditional, modes: Modes) -> Profiled:
    """Differentiate with respect to the parameters, letting the z-scores follow their mode."""
    layout, theta_size = conditional.layout, conditional.theta.shape[1]
    block_count, all_cells = len(modes.log_joint), np.arange(len(layout.cells))
    in_theta, in_z_scores = slice(None, theta_size), slice(theta_size, None)
    total = QuadraticModel.zeros(block_count, theta_size)
    # The mixed second derivatives (z-score, parameter), of the information and the scoring matrix.
    couplings = np.empty((2, *layout.slots.shape, theta_size))
    for chunk, cells in conditional.expansions(all_cells, modes.scores[layout.slots]):
        matrices, block = (cells.information, cells.scoring), layout.block_of_cell[chunk]
        parts = [cells.value, cells.gradient[:, in_theta]]
        parts += [matrix[:, in_theta, in_theta] for matrix in matrices]
        total.add(slice(None), QuadraticModel(*(sums(block, part, block_count) for part in parts)))
        couplings[:, chunk] = [matrix[:, in_z_scores, in_theta] for matrix in matrices]
    # Eliminate the z-scores from each matrix, which leaves its Schur complement.
    precisions, drifts = (modes.precision, Precision(layout, modes.cells.scoring)), []
    matrices = total.information, total.scoring
    for matrix, by_cell, precision in zip(matrices, couplings, precisions, strict=True):
        coupling = sums(layout.slots.ravel(), by_cell.reshape(-1, theta_size), layout.size)
        drifts.append(-precision.solve(coupling))
        for index, column in enumerate(coupling.T):
            matrix[:, index] += sums(layout.block_of_slot, drifts[-1], block_count, column)
    return Profiled(total, drifts[0])


def gradient(conditional: Conditional, modes: Modes, at_mode: Profiled) -> np.ndarray:
    """The gradient of Laplace's approximation, for each independent block of effects.

    The log-determinant's gradient needs third derivatives, which are taken by finite differences.
    """
    layout, theta_size = conditional.layout, conditional.theta.shape[1]
    scores, all_cells = modes.scores[layout.slots], np.arange(len(layout.cells))
    variances, axes = np.linalg.eigh(modes.precision.covariance(layout.slots))
    # The log-determinant's derivative is trace(covariance @ d information). Find it, for the
    # parameters and the z-scores, by differencing the Hessian along each principal axis of the
    # covariance.
    slopes = np.zeros((len(all_cells), theta_size + scores.shape[1]))
    for axis in np.moveaxis(axes * np.sqrt(np.abs(variances))[:, None], -1, 0):
        for step in (_SCORE_STEP, -_SCORE_STEP):
            for chunk, cells in conditional.expansions(all_cells, scores + step * axis):
                along = np.einsum("ck,cki->ci", axis[chunk], cells.information[:, theta_size:])
                slopes[chunk] += along / (2 * step)
    drift = at_mode.drift[layout.slots]
    of_log_determinant = slopes[:, :theta_size] + np.einsum(
        "ck,cki->ci", slopes[:, theta_size:], drift
    )
    # This term is zero at the exact mode. It corrects for the search having stopped just short.
    remaining_gradient = layout.by_slot(modes.cells.gradient) - modes.scores
    joint = at_mode.expansion.gradient + sums(
        layout.block_of_slot, at_mode.drift, len(modes.log_joint), remaining_gradient
    )
    return joint - sums(layout.block_of_cell, of_log_determinant, len(modes.log_joint)) / 2


def marginal_derivatives(
    conditional: Conditional, modes: Modes, is_setting: np.ndarray
) -> QuadraticModel:
    """Laplace's approximation and two derivatives, for each independent block of effects.

    The Hessian is a finite difference of the gradient. `is_setting` marks the parameters that
    describe only the errors, such as an effect's standard deviation.
    """
    layout, theta, at_mode = conditional.layout, conditional.theta, profiled(conditional, modes)
    first = gradient(conditional, modes, at_mode)
    joint, scoring = at_mode.expansion.information, at_mode.expansion.scoring
    diagonal, member = np.arange(theta.shape[1]), layout.member_of_block
    # Each step is a fraction of the parameter's standard error. But if an effect's standard
    # deviation is near zero, the information about it comes from the log-determinant, which
    # `curvature` leaves out. The step would be far too long, so `_parameter_scale` also limits it.
    curvature = sums(member, scoring[:, diagonal, diagonal], len(theta))
    steps = _PARAMETER_STEP * np.fmin(
        curvature**-0.5, _parameter_scale(conditional, modes, curvature)
    )
    information = np.empty_like(joint)
    for index, step in enumerate(steps.T):
        moved = replace(conditional, theta=theta + np.outer(step, diagonal == index))
        start = modes.scores + at_mode.drift[:, index] * step[member[layout.block_of_slot]]
        moved_modes = find_modes(moved, start, TOLERANCE)
        change = first - gradient(moved, moved_modes, profiled(moved, moved_modes))
        information[:, index] = change / step[member, None]
    information = np.where(np.isfinite(information), information, joint)
    information = (information + information.mT) / 2
    # The scoring matrix also lacks the log-determinant's curvature, so add that for the settings.
    scoring[:, diagonal, diagonal] += (
        is_setting * np.abs(joint - information)[:, diagonal, diagonal]
    )
    return QuadraticModel(loglik(modes), first, information, scoring)


def _parameter_scale(conditional: Conditional, modes: Modes, curvature: np.ndarray) -> np.ndarray:
    """A scale for each parameter's finite-difference step, shaped like `theta`.

    It is the larger of two numbers: the parameter's magnitude, and the standard error that it would
    have if all else were known and every z-score were one above its mode.
    """
    layout, theta_size = conditional.layout, conditional.theta.shape[1]
    information = np.zeros_like(curvature)
    for chunk, cells in conditional.expansions(
        np.arange(len(layout.cells)), modes.scores[layout.slots] + 1
    ):
        diagonal = np.diagonal(cells.scoring, axis1=1, axis2=2)[:, :theta_size]
        information += sums(layout.member[chunk], np.nan_to_num(diagonal), len(curvature))
    return np.fmax(np.abs(conditional.theta), np.where(information > 0, information**-0.5, 1.0))
