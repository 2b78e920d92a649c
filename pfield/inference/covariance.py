"""Error bars from the observed information, for the parameters that have one.

Matrices are scaled to a unit diagonal before any test, so no verdict depends on units.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pfield.inference.chain_inputs import weighted_squares
from pfield.inference.lanes import Local
from pfield.inference.newton import Climb, is_usable
from pfield.inference.objective import Objective

# An eigenvalue of the scoring matrix below this is rounding error.
SINGULAR = 2e-13
# The information in a direction, as a share of what the scoring matrix has there.
_VANISHING, _DOUBTFUL = 1e-7, 1e-3


@dataclass(frozen=True, eq=False)
class Errors:
    """For each event. The covariance is NaN wherever a parameter has no error bar."""

    covariance: np.ndarray
    converged: np.ndarray
    at_bound: np.ndarray
    undetermined: np.ndarray


def unit_diagonal(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled matrices, and the root of the diagonal that they had (1 in place of 0)."""
    root = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    root = np.where(root > 0, root, 1.0)
    return matrices / root[..., :, None] / root[..., None, :], root


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Columns that span the directions in which a positive semi-definite matrix vanishes."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, values < SINGULAR * len(matrix)]


def involved(directions: np.ndarray, least: float = 1e-4) -> np.ndarray:
    return np.linalg.norm(directions, axis=1) > least


def without_null_space(directions: np.ndarray, eagerness: np.ndarray | float = 1.0) -> np.ndarray:
    """A mask of parameters to keep: holding the others still removes the directions."""
    keep = np.ones(len(directions), bool)
    if directions.shape[1]:
        pivots = scipy.linalg.qr(directions.T * eagerness, mode="r", pivoting=True)[1]
        keep[pivots[: directions.shape[1]]] = False
    return keep


def observed_errors(
    objective: Objective, best: Climb, widths: np.ndarray, surplus: np.ndarray, *, sandwich: bool
) -> Errors:
    """`best` has one lane for each event, and `widths` the room that each parameter has."""
    lower, upper = objective.problem.limits
    size, usable = lower.shape[1], is_usable(best.local)
    at_bound = ((best.theta <= lower) | (best.theta >= upper)) & usable[:, None]
    errors = Errors(
        np.full((len(best.theta), size, size), np.nan),
        best.converged.copy(),
        at_bound,
        np.zeros_like(at_bound),
    )
    with np.errstate(all="ignore"):
        regular = np.flatnonzero(usable & best.settled)
        regular = regular[_fill_regular(errors, best.local.take(regular), regular)]
        for event in np.setdiff1d(np.flatnonzero(usable), regular):
            _fill_irregular(errors, objective, best, widths[event], event)
        if sandwich:
            _to_sandwich(errors, objective, best.theta)
        # An error bar wider than the parameter's whole range says nothing.
        too_wide = np.sqrt(np.diagonal(errors.covariance, axis1=1, axis2=2)) > widths
    errors.undetermined[:] |= too_wide & ~at_bound & errors.converged[:, None]
    errors.undetermined[:] |= surplus
    errors.at_bound[:] &= ~surplus
    undefined = errors.undetermined | at_bound | ~errors.converged[:, None]
    errors.covariance[undefined[:, :, None] | undefined[:, None, :]] = np.nan
    return errors


def _to_sandwich(errors: Errors, objective: Objective, theta: np.ndarray) -> None:
    """Huber-White errors: the spread of the sensors' scores takes the place of the model's word."""
    chains = objective.problem.chains
    meat = np.zeros_like(errors.covariance)
    for chain in chains:
        slope = chain.readings(chain.inputs.values(theta, chain.events), chain.events.rows).slope
        meat += weighted_squares(chain.inputs, theta, chain.events, slope[:, None] * slope)
    count = sum(chain.events.count for chain in chains)
    spare = count - (~errors.at_bound).sum(axis=1)
    errors.undetermined[spare <= 0] = True
    meat *= (count / spare)[:, None, None]
    meat += sum(term(theta, 2).scoring for term in objective.plain)
    bread = np.where(
        errors.at_bound[:, :, None] | errors.at_bound[:, None, :], 0, errors.covariance
    )
    errors.covariance[:] = bread @ meat @ bread


def _fill_regular(errors: Errors, local: Local, events: np.ndarray) -> np.ndarray:
    """Invert all at once where that is plainly safe, and say where it was."""
    scoring, root = unit_diagonal(local.scoring)
    scale, identity = root[:, :, None] * root[:, None, :], np.eye(root.shape[1])
    held = errors.at_bound[events, :, None] | errors.at_bound[events, None, :]
    information = np.where(held, identity, local.information / scale)
    # With a unit diagonal, the least eigenvalue is at least the determinant over e.
    safe = np.linalg.det(scoring) > 10 * SINGULAR * len(identity)
    safe &= np.linalg.det(information) > _DOUBTFUL * np.linalg.det(
        np.where(held, identity, scoring)
    )
    errors.covariance[events[safe]] = np.linalg.inv(information[safe]) / scale[safe]
    return safe


def _fill_irregular(
    errors: Errors, objective: Objective, best: Climb, widths: np.ndarray, event: int
) -> None:
    theta, local = best.theta[event], best.local.take(event)
    upper = objective.problem.limits[1][event]
    scoring, blind = local.scoring, np.diag(local.scoring) <= 0
    if blind.all():
        errors.converged[event] = False
    elif blind.any():
        # On a line of symmetry a parameter seems to have no effect; beside it, its partners show.
        nudge = 1e-3 * np.where(np.isfinite(widths), widths, np.fmax(np.abs(theta), 1))
        beside = theta + blind * np.where(theta + nudge < upper, nudge, -nudge)
        nudged = objective(beside[None], np.array([event]))
        scoring = nudged.scoring[0] if is_usable(nudged)[0] else scoring

    ridges = null_space(scoring)
    errors.undetermined[event] = involved(ridges)
    if not errors.converged[event]:
        return
    scoring, root = unit_diagonal(scoring)
    information = local.information / np.outer(root, root)
    # Where a ridge turns, as on a line of symmetry, hold the parameter that it runs along.
    turning = np.minimum(np.abs(np.diag(information) - 1), 100) + 100 * errors.at_bound[event]
    # A bound that a ridge runs into holds nothing else.
    errors.at_bound[event] &= ~errors.undetermined[event]
    kept = np.flatnonzero(without_null_space(ridges, 1 + turning) & ~errors.at_bound[event])

    while kept.size:
        block = np.ix_(kept, kept)
        ridge = SINGULAR * np.eye(len(kept))
        shares, directions = scipy.linalg.eigh(information[block], scoring[block] + ridge)
        if shares[0] < -_DOUBTFUL:  # a saddle
            errors.converged[event] = False
            return
        if shares[0] > _VANISHING:
            break
        flat = np.linalg.qr(directions[:, shares <= _VANISHING])[0]
        errors.undetermined[event, kept] |= involved(flat, 1e-2)
        kept = kept[without_null_space(flat)]
    if not kept.size:
        return
    covariance = np.zeros_like(information)
    covariance[block] = np.linalg.inv(information[block]) / np.outer(root[kept], root[kept])
    errors.covariance[event] = covariance
    if best.settled[event] and shares[0] > _DOUBTFUL:
        return

    errors.undetermined[event, kept] |= ~_curvature_holds(objective, best, event, covariance, kept)


def _curvature_holds(
    objective: Objective, best: Climb, event: int, covariance: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """For each kept parameter, whether the objective falls on both sides as its error implies.

    On a slope that flattens out for ever, the curvature changes within about the distance still
    to go. The probes are a hundred times further out, yet a small part of a true error bar.
    """
    theta, local = best.theta[event], best.local.take(event)
    lower, upper = (limit[event] for limit in objective.problem.limits)
    length = np.clip(100 * np.sqrt(abs(local.gradient @ covariance @ local.gradient)), 1e-3, 0.5)
    moves = length * covariance[kept] / np.sqrt(np.diag(covariance)[kept, None])
    moves = np.concatenate([moves, -moves])
    ratio = np.full(len(moves), np.nan)
    if (inside := ((theta + moves >= lower) & (theta + moves <= upper)).all(axis=1)).any():
        probed = objective.values(theta + moves[inside], event)
        ratio[inside] = (local.value + moves[inside] @ local.gradient - probed) / (length**2 / 2)
    one_side, other_side = np.split(ratio, 2)
    return (np.fmin(one_side, other_side) > 0.2) & (np.fmax(one_side, other_side) < 20)
