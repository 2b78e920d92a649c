"""Standard errors from the observed information, for the parameters that have one."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.matrices import (
    SINGULAR,
    generalised_inverse,
    involved,
    null_space,
    unit_diagonal,
    without_null_space,
)
from pfield.engine.optimize.levenberg_marquardt import STALLED_TOLERANCE, Maxima, is_usable
from pfield.engine.optimize.multistart import Search
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.inference.uncertainty.allowance import position_allowance
from pfield.inference.uncertainty.delta_method import SingularCovariance, lost_directions
from pfield.inference.uncertainty.limits import tend_to_infinity
from pfield.inference.uncertainty.sandwich import of_one_sensor, sandwich_covariance
from pfield.inference.uncertainty.small_sample import (
    NoiseSensitivity,
    SmallSampleCorrection,
    small_sample_correction,
)
from pfield.inference.uncertainty.surplus import surplus_sources
from pfield.inference.uncertainty.width import widened_covariance

# Limits on the ratio, in any direction, of the observed information to its Gauss-Newton
# approximation (`scoring`). Below `_VANISHING`, the information counts as zero. Below `_DOUBTFUL`,
# the curvature is checked by evaluating the likelihood nearby.
_VANISHING, _DOUBTFUL = 1e-7, 1e-3
# A parameter of the errors, such as sigma, may count as being on its bound if it is within this
# many standard errors of it.
_NEGLIGIBLE = 0.02
# If the information about the logarithm of a noise parameter is below this, its estimate may be
# tending to infinity.
_FLAT = 0.01
# A standard error is trusted only if the objective's actual fall near the estimate, divided by the
# fall that the error predicts, is between these limits.
_LEAST_FALL, _MOST_FALL = 0.2, 20


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """The errors of a batch of fits, with events along the first axis.

    The covariance is NaN wherever a parameter has no error bar. The masks `at_bound`,
    `undetermined`, `surplus` and `at_limit` say why, and are shaped (event, parameter).
    """

    covariance: np.ndarray
    converged: np.ndarray
    at_bound: np.ndarray
    undetermined: np.ndarray
    # The parameters of a source that the readings do not need. They are also `undetermined`.
    surplus: np.ndarray
    # The noise parameters that tend to infinity, as `nu` does when Student's t noise is really
    # normal. They are also marked in `at_bound`.
    at_limit: np.ndarray
    correction: SmallSampleCorrection
    # The standard deviation of a calibration's extra error in position. `covariance` includes it.
    allowance: np.ndarray
    sensitivity: NoiseSensitivity | None = None
    # By event, the covariance to use for functions of the parameters. Only the events in which some
    # parameter has no error bar have an entry.
    singular: dict[int, SingularCovariance] = field(default_factory=dict)


def observed_errors(search: Search, *, sandwich: bool = False) -> StandardErrors:
    """The covariance of each event's best maximum, and the reasons why a parameter has none.

    The inverse information is widened for the degrees of freedom and for any calibration. With
    `sandwich`, Huber-White errors take its place.
    """
    objective, ranges = search.starts.objective, search.starts.widths
    best, likelihood = search.ends.take(search.best), objective.problem.chains[0].likelihood
    if (exact := likelihood.observed_information(best.theta)) is not None:
        prior = sum(term(best.theta, 2).information for term in objective.other_terms)
        best.quadratic.information[:] = exact / objective.temperature + prior
    surplus = np.zeros(best.theta.shape, bool)
    if search.labels is not None and search.starts.locations:
        surplus = surplus_sources(objective, best, search.labels)
    lower, upper = objective.problem.space.search_bounds
    size, usable = lower.shape[1], is_usable(best.quadratic)
    at_bound = ((best.theta <= lower) | (best.theta >= upper)) & usable[:, None]
    at_bound |= _nearly_at_bound(best, lower, upper) & objective.problem.graph.is_setting
    # A parameter that moves a discontinuity of the field is estimated far more precisely than the
    # others, so hold it fixed while computing their errors.
    at_bound |= search.is_edge
    covariance, undetermined = np.full((len(at_bound), size, size), np.nan), np.zeros_like(at_bound)
    at_limit = _hold_runaway_settings(objective.problem, best, at_bound, usable)
    errors = StandardErrors(
        covariance,
        best.converged.copy(),
        at_bound,
        undetermined,
        surplus,
        at_limit,
        SmallSampleCorrection.none(at_bound.shape),
        position_allowance(objective.problem, best.theta, np.arange(len(at_bound))),
    )
    with far_from_optimum():
        # Invert the well-conditioned matrices together, and then treat the other events singly.
        regular = np.flatnonzero(usable & best.settled)
        is_irregular = usable.copy()
        is_irregular[regular] = ~_invert_well_conditioned(
            errors, best.quadratic.take(regular), regular
        )
        for event in np.flatnonzero(is_irregular).tolist():
            _invert_ill_conditioned(errors, objective, best, ranges[event], event)
        without_fixed = np.where(
            at_bound[:, :, None] | at_bound[:, None, :], np.nan, errors.covariance
        )
        correction, sensitivity, is_saturated = small_sample_correction(
            objective, best, without_fixed, at_limit
        )
        errors = replace(errors, correction=correction, sensitivity=sensitivity)
        errors.undetermined[is_saturated] = True
        robust, lacks_sandwich = None, np.zeros(size, bool)
        if sandwich:
            robust, cluster_degrees = sandwich_covariance(
                objective, best.theta, covariance, at_bound
            )
            correction.cluster_degrees[:] = np.maximum(cluster_degrees, 1)[:, None]
            errors.undetermined[cluster_degrees <= 0] = True
            lacks_sandwich = of_one_sensor(objective.problem)
        # An error bar that is wider than the parameter's whole range says nothing.
        variance = np.diagonal(covariance if robust is None else robust, axis1=1, axis2=2)
        too_wide = np.sqrt(variance) > ranges
        covariance[:] = widened_covariance(
            objective.problem, best.theta, covariance, correction, robust
        )
    errors.undetermined[:] |= too_wide & ~at_bound & errors.converged[:, None]
    # A noise parameter, such as Student's `nu`, may be undetermined only because it tends to
    # infinity. That is harmless, so mark it as `at_limit` instead.
    is_doubtful = errors.undetermined & errors.converged[:, None] & ~at_limit
    at_limit |= tend_to_infinity(objective.problem, best.theta, is_doubtful)
    errors.at_bound[at_limit], errors.undetermined[at_limit] = True, False
    errors.undetermined[:] |= surplus | search.is_edge
    errors.at_bound[:] &= ~(surplus | search.is_edge)
    errors.converged[:] |= search.is_edge.all() & usable
    lacks_error = errors.undetermined | at_bound | lacks_sandwich | ~errors.converged[:, None]
    # A function of the parameters may have an error bar although some of them have none.
    for event in np.flatnonzero(lacks_error.any(axis=1)).tolist():
        is_fixed, lost = errors.at_bound[event], np.eye(size)
        if errors.converged[event] and usable[event]:
            with far_from_optimum():
                lost = lost_directions(
                    best.quadratic.scoring[event], lacks_error[event] & ~is_fixed
                )
        finite = np.nan_to_num(errors.covariance[event], posinf=0, neginf=0)
        errors.singular[event] = SingularCovariance(finite * np.outer(~is_fixed, ~is_fixed), lost)
    covariance += errors.allowance[:, None] ** 2 * np.eye(size)
    errors.covariance[lacks_error[:, :, None] | lacks_error[:, None, :]] = np.nan
    return errors


@far_from_optimum()
def _nearly_at_bound(best: Maxima, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A mask of the parameters that stopped just short of a bound to which the likelihood pulls.

    That happens where the model is undefined on the bound itself, as it is for a sigma of zero.
    """
    gradient, curvature = best.quadratic.gradient, np.diagonal(best.quadratic.scoring, 0, 1, 2)
    distance = np.where(gradient < 0, best.theta - lower, upper - best.theta)
    is_pulled = (np.abs(gradient) >= distance * curvature / 4) & (curvature > 0)
    return is_pulled & (distance * np.sqrt(curvature) < _NEGLIGIBLE) & best.converged[:, None]


def _hold_runaway_settings(
    problem: Problem, best: Maxima, at_bound: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """Return a mask of the noise parameters that tend to infinity, and treat them as fixed there.

    This updates its arguments: those parameters are marked in `at_bound`, and `best` is marked as
    converged if the other parameters have converged.
    """
    with far_from_optimum():
        is_flat = best.theta**2 * np.diagonal(best.quadratic.scoring, 0, 1, 2) < _FLAT
    is_suspect = (at_bound | is_flat | ~best.settled[:, None]) & usable[:, None]
    at_limit = tend_to_infinity(problem, best.theta, is_suspect)
    at_bound |= at_limit
    for event in np.flatnonzero(at_limit.any(axis=1) & ~best.converged).tolist():
        quadratic, is_free = best.quadratic.take(event), ~at_bound[event]
        gradient = quadratic.gradient[is_free]
        inverse = generalised_inverse(quadratic.scoring[np.ix_(is_free, is_free)])[0]
        best.converged[event] = gradient @ inverse @ gradient < STALLED_TOLERANCE
    return at_limit


def _invert_well_conditioned(
    errors: StandardErrors, quadratic: QuadraticModel, events: np.ndarray
) -> np.ndarray:
    """Fill in `errors.covariance` for those of `events` whose information is safe to invert.

    Returns a mask of them. `quadratic` has one entry for each of `events`.
    """
    scoring, root = unit_diagonal(quadratic.scoring)
    scale, identity = root[:, :, None] * root[:, None, :], np.eye(root.shape[1])
    fixed = errors.at_bound[events, :, None] | errors.at_bound[events, None, :]
    information = np.where(fixed, identity, quadratic.information / scale)
    # With a unit diagonal, the least eigenvalue is at least the determinant divided by e = 2.718,
    # so a large enough determinant shows that the matrix is safe to invert.
    safe = np.linalg.det(scoring) > 10 * SINGULAR * len(identity)
    safe &= np.linalg.det(information) > _DOUBTFUL * np.linalg.det(
        np.where(fixed, identity, scoring)
    )
    errors.covariance[events[safe]] = np.linalg.inv(information[safe]) / scale[safe]
    return safe


def _invert_ill_conditioned(
    errors: StandardErrors, objective: Objective, best: Maxima, ranges: np.ndarray, event: int
) -> None:
    """Fill in `errors` for one event whose information may be singular or unreliable.

    Parameters along a flat direction are marked as undetermined, and enough of them are held fixed
    that the information on the rest can be inverted. `ranges` has the width of each parameter's
    plausible range.
    """
    theta, quadratic = best.theta[event], best.quadratic.take(event)
    upper = objective.problem.space.search_bounds[1][event]
    scoring, has_no_information = quadratic.scoring, np.diag(quadratic.scoring) <= 0
    if has_no_information.all():
        errors.converged[event] = False
    elif has_no_information.any():
        # On a line of symmetry the field's gradient is zero, which would understate the rank. So
        # evaluate the rank slightly off the line.
        nudge = 1e-3 * np.where(np.isfinite(ranges), ranges, np.fmax(np.abs(theta), 1))
        nearby = theta + has_no_information * np.where(theta + nudge < upper, nudge, -nudge)
        nudged = objective(nearby[None], np.array([event]))
        scoring = nudged.scoring[0] if is_usable(nudged)[0] else scoring

    ridges = null_space(scoring)
    errors.undetermined[event] = involved(ridges)
    if not errors.converged[event]:
        return
    scoring, root = unit_diagonal(scoring)
    information = quadratic.information / np.outer(root, root)
    # Remove each flat direction (a ridge of the likelihood) by fixing one parameter. Prefer a
    # parameter at a bound, or one in which the ridge curves, as shown by an observed information
    # that differs from the Gauss-Newton one.
    priority = np.minimum(np.abs(np.diag(information) - 1), 100) + 100 * errors.at_bound[event]
    # An unidentified parameter is not flagged as at a bound.
    errors.at_bound[event] &= ~errors.undetermined[event]
    kept = np.flatnonzero(without_null_space(ridges, 1 + priority) & ~errors.at_bound[event])

    # Also remove the directions in which only the observed information vanishes.
    while kept.size:
        block = np.ix_(kept, kept)
        jitter = SINGULAR * np.eye(len(kept))
        ratios, directions = scipy.linalg.eigh(information[block], scoring[block] + jitter)
        if ratios[0] < -_DOUBTFUL:  # a saddle
            errors.converged[event] = False
            return
        if ratios[0] > _VANISHING:
            break
        flat = np.linalg.qr(directions[:, ratios <= _VANISHING])[0]
        errors.undetermined[event, kept] |= involved(flat, 1e-2)
        kept = kept[without_null_space(flat)]
    if not kept.size:
        return
    covariance = np.zeros_like(information)
    covariance[block] = np.linalg.inv(information[block]) / np.outer(root[kept], root[kept])
    errors.covariance[event] = covariance
    if best.settled[event] and ratios[0] > _DOUBTFUL:
        return

    errors.undetermined[event, kept] |= ~_curvature_holds(objective, best, event, covariance, kept)


def _curvature_holds(
    objective: Objective, best: Maxima, event: int, covariance: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """For each parameter in `kept`, whether the objective falls as its standard error predicts.

    Both sides of the estimate are tested. This detects an estimate that is drifting towards an
    asymptote, where the Hessian changes within one Newton step. The objective is probed a hundred
    Newton steps away, which at a true maximum is still a small part of a standard error.
    """
    theta, quadratic = best.theta[event], best.quadratic.take(event)
    lower, upper = (limit[event] for limit in objective.problem.space.search_bounds)
    length = np.clip(
        100 * np.sqrt(abs(quadratic.gradient @ covariance @ quadratic.gradient)), 1e-3, 0.5
    )
    # Move each parameter by `length` standard errors, with the others following its profile.
    moves = length * covariance[kept] / np.sqrt(np.diag(covariance)[kept, None])
    moves = np.concatenate([moves, -moves])
    ratio = np.full(len(moves), np.nan)
    if (inside := ((theta + moves >= lower) & (theta + moves <= upper)).all(axis=1)).any():
        probed = objective.values(theta + moves[inside], event)
        ratio[inside] = (quadratic.value + moves[inside] @ quadratic.gradient - probed) / (
            length**2 / 2
        )
    one_side, other_side = np.split(ratio, 2)
    return (np.fmin(one_side, other_side) > _LEAST_FALL) & (
        np.fmax(one_side, other_side) < _MOST_FALL
    )
