"""The information that the priors add to that of the readings."""

import numpy as np

from pfield.engine.matrices import null_space
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

PRIORS_ADVICE = (
    "The priors supply the information that the readings lack, so MAP and the posterior are "
    "sound. `fisher(..., prior=True)` includes that information. If the priors describe how "
    "sensors differ, use pf.Random."
)


def prior_information(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The curvature of the log-prior, made positive where the prior is not concave."""
    return Objective(problem, with_prior=True).other_terms[-1](theta[None], 2).scoring[0]


def priors_make_up(problem: Problem, theta: np.ndarray, information: np.ndarray) -> bool:
    """Whether `information` is singular, but would not be with the priors' information added."""
    if problem.parameters.has_flat_prior.all() or not null_space(information).size:
        return False
    total = information + prior_information(problem, theta)
    return bool(np.isfinite(total).all()) and not null_space(total).size
