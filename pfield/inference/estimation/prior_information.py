"""The information that the priors add to that of the readings."""

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import null_space
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# A prior matters on the scale of a calibration's allowance if its log-density changes by more than
# this over one standard deviation of that error. A normal prior that is centred on the estimate
# then reduces the position's variance by a third or more.
NOTABLE_PRIOR_CHANGE = 0.25

PRIORS_ADVICE = (
    "The priors supply the information that the readings lack, so MAP and the posterior are "
    "sound. `fisher(..., prior=True)` includes that information. If the priors describe how "
    "sensors differ, use pf.Random."
)


def prior_information(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The curvature of the log-prior, made positive where the prior is not concave."""
    return Objective(problem, with_prior=True).other_terms[-1](theta[None], 2).scoring[0]


def log_prior_along(
    problem: Problem, theta: np.ndarray, index: int, values: np.ndarray
) -> np.ndarray:
    """The log-prior at `theta`, with its entry `index` replaced by each of `values`."""
    moved = np.tile(theta, (len(values), 1))
    moved[:, index] = values
    return _log_prior(problem, moved)


def prior_change(problem: Problem, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How much the log-prior changes if each parameter in turn moves by its entry of `steps`.

    `theta`, `steps` and the result are shaped (event, parameter). The move stops at the bounds, and
    is made in whichever direction gives the larger change.
    """
    change, has_prior = np.zeros(theta.shape), ~problem.parameters.has_flat_prior
    for index in np.flatnonzero(has_prior & (steps > 0).any(axis=0)):
        step = np.where(np.arange(theta.shape[1]) == index, steps, 0)
        ends = [np.clip(theta + sign * step, *problem.space.search_bounds) for sign in (-1, 1)]
        with far_from_optimum():
            changes = [_log_prior(problem, end) - _log_prior(problem, theta) for end in ends]
        change[:, index] = np.fmax(*np.abs(changes))
    return change


@far_from_optimum()
def _log_prior(problem: Problem, theta: np.ndarray) -> np.ndarray:
    return Objective(problem, with_prior=True).other_terms[-1](theta, 0).value


def priors_make_up(problem: Problem, theta: np.ndarray, information: np.ndarray) -> bool:
    """Whether `information` is singular, but would not be with the priors' information added."""
    if problem.parameters.has_flat_prior.all() or not null_space(information).size:
        return False
    total = information + prior_information(problem, theta)
    return bool(np.isfinite(total).all()) and not null_space(total).size
