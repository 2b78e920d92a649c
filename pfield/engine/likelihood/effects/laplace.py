"""Laplace's approximation, for crossed or nested effects, or many effects on the same groups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, find_modes
from pfield.engine.likelihood.effects.precision import Precision

# An error in the mode changes the approximation to first order, so the mode must be found
# precisely.
TOLERANCE = 1e-14
# Finite-difference steps: for the scores in posterior standard deviations, and for the parameters
# in standard errors.
_SCORE_STEP, _PARAMETER_STEP = 1e-3, 1e-4


class Profiled(NamedTuple):
    """Each block's quadratic model in the parameters, with the scores profiled out.

    `drift` is the derivative of the scores' mode with respect to the parameters, shaped (score,
    parameter).
    """

    expansion: QuadraticModel
    drift: np.ndarray


def loglik(modes: Modes) -> np.ndarray:
    """Laplace's approximation to the log-likelihood of each block."""
    return modes.height - modes.precision.log_determinant / 2


def profiled(conditional: Conditional, modes: Modes) -> Profiled:
    layout, known = conditional.layout, conditional.theta.shape[1]
    total = QuadraticModel.zeros(count := len(modes.height), known)
    couplings = np.empty((2, *layout.slots.shape, known))
    for run, found in conditional.expansions(
        np.arange(len(layout.cells)), modes.scores[layout.slots]
    ):
        matrices, block = (found.information, found.scoring), layout.block_of_cell[run]
        parts = found.value, found.gradient[:, :known], *(m[:, :known, :known] for m in matrices)
        total.add(slice(None), QuadraticModel(*(sums(block, part, count) for part in parts)))
        couplings[:, run] = [matrix[:, known:, :known] for matrix in matrices]
    precisions, drifts = (modes.precision, Precision(layout, modes.cells.scoring)), []
    for matrix, by_cell, precision in zip(total[2:], couplings, precisions, strict=True):
        coupling = sums(layout.slots.ravel(), by_cell.reshape(-1, known), layout.size)
        drifts.append(-precision.solve(coupling))
        for index, column in enumerate(coupling.T):
            matrix[:, index] += sums(layout.block_of_slot, drifts[-1], count, column)
    return Profiled(total, drifts[0])


def gradient(conditional: Conditional, modes: Modes, at_mode: Profiled) -> np.ndarray:
    """The gradient of each block's approximate log-likelihood.

    The log-determinant's gradient needs third derivatives, which are taken by finite differences.
    """
    layout, known = conditional.layout, conditional.theta.shape[1]
    scores, every = modes.scores[layout.slots], np.arange(len(layout.cells))
    variances, axes = np.linalg.eigh(modes.precision.covariance(layout.slots))
    # The derivative of trace(covariance @ information) with respect to the parameters and the
    # scores.
    slopes = np.zeros((len(every), known + scores.shape[1]))
    for axis in np.moveaxis(axes * np.sqrt(np.abs(variances))[:, None], -1, 0):
        for step in (_SCORE_STEP, -_SCORE_STEP):
            for run, found in conditional.expansions(every, scores + step * axis):
                along = np.einsum("ck,cki->ci", axis[run], found.information[:, known:])
                slopes[run] += along / (2 * step)
    drift = at_mode.drift[layout.slots]
    total = slopes[:, :known] + np.einsum("ck,cki->ci", slopes[:, known:], drift)
    # This term is zero at the exact mode. It corrects for the search having stopped just short.
    remaining_gradient = layout.by_slot(modes.cells.gradient) - modes.scores
    joint = at_mode.expansion.gradient + sums(
        layout.block_of_slot, at_mode.drift, len(modes.height), remaining_gradient
    )
    return joint - sums(layout.block_of_cell, total, len(modes.height)) / 2


def marginal_derivatives(
    conditional: Conditional, modes: Modes, is_setting: np.ndarray
) -> QuadraticModel:
    """Each block's log-likelihood and gradient, with a Hessian from differences of the gradient."""
    layout, theta, at_mode = conditional.layout, conditional.theta, profiled(conditional, modes)
    here, (_, _, joint, scoring) = gradient(conditional, modes, at_mode), at_mode.expansion
    diagonal, member = np.arange(theta.shape[1]), layout.member_of_block
    # If an effect's standard deviation is near zero, its curvature comes from the log-determinant
    # and `curvature` misses it. So the step is also limited by `_reach`, which looks one prior
    # standard deviation away from the mode.
    curvature = sums(member, scoring[:, diagonal, diagonal], len(theta))
    steps = _PARAMETER_STEP * np.fmin(curvature**-0.5, _reach(conditional, modes, curvature))
    information = np.empty_like(joint)
    for index, step in enumerate(steps.T):
        moved = replace(conditional, theta=theta + np.outer(step, diagonal == index))
        start = modes.scores + at_mode.drift[:, index] * step[member[layout.block_of_slot]]
        there = find_modes(moved, start, TOLERANCE)
        change = here - gradient(moved, there, profiled(moved, there))
        information[:, index] = change / step[member, None]
    information = np.where(np.isfinite(information), information, joint)
    information = (information + information.mT) / 2
    scoring[:, diagonal, diagonal] += (
        is_setting * np.abs(joint - information)[:, diagonal, diagonal]
    )
    return QuadraticModel(loglik(modes), here, information, scoring)


def _reach(conditional: Conditional, modes: Modes, curvature: np.ndarray) -> np.ndarray:
    """A scale for each parameter's finite-difference step.

    It is the larger of the parameter's magnitude and its conditional standard error when every
    score is moved one unit from its mode.
    """
    layout, known = conditional.layout, conditional.theta.shape[1]
    sharpness = np.zeros_like(curvature)
    for run, found in conditional.expansions(
        np.arange(len(layout.cells)), modes.scores[layout.slots] + 1
    ):
        diagonal = np.diagonal(found.scoring, axis1=1, axis2=2)[:, :known]
        sharpness += sums(layout.member[run], np.nan_to_num(diagonal), len(curvature))
    return np.fmax(np.abs(conditional.theta), np.where(sharpness > 0, sharpness**-0.5, 1.0))
