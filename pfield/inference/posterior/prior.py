"""Draws of the parameters from their joint prior, for `sample(prior=True)`."""

import numpy as np
import pymc as pm

from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import Quantity
from pfield.errors import PfieldError, listed
from pfield.evaluate import UNCOMPILED
from pfield.notices import names_where

# Draws whose thresholds are out of order are rejected. After this many rounds of new draws, the
# attempt is given up.
_MOST_ROUNDS = 200


def parameters_from_prior(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` parameter vectors from the prior.

    The likelihood is zero unless a quantizer's estimated thresholds increase. The prior that the
    posterior comes from is therefore restricted to that order, and so are these draws.
    """
    if not any(chain.graph.thresholds for chain in problem.chains):
        return _unrestricted(problem, count, rng)
    log_prior = Quantity.of(problem, problem.graph.log_prior).values
    kept = np.empty((0, len(problem.names)))
    for _ in range(_MOST_ROUNDS):
        drawn = _unrestricted(problem, count, rng)
        # If sorting the thresholds never changes the prior density, they all have the same prior.
        # Sorting then gives exact draws, where rejection would discard nearly all of them.
        in_order = problem.graph.in_order(drawn)
        if np.allclose(log_prior(in_order), log_prior(drawn)):
            drawn = in_order
        kept = np.vstack([kept, drawn[_are_valid(problem, drawn)]])
        if len(kept) >= count:
            return kept[:count]
    raise PfieldError(
        "the priors of the estimated thresholds almost never put them in increasing order, so the "
        "prior cannot be drawn from. Give them all the same prior, or priors that overlap less."
    )


def _unrestricted(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the priors as they were declared, shaped (draw, parameter)."""
    graph, is_flat = problem.graph, problem.parameters.has_flat_prior
    [lower], [upper] = problem.space.declared_bounds
    if unbounded := names_where(problem.names, is_flat & np.isinf(upper - lower)):
        raise PfieldError(
            f"the prior of {listed(unbounded)} is flat and unbounded, so it has no draws. "
            "Give bounds or a proper prior."
        )
    drawn = np.empty((count, len(is_flat)))
    drawn[:, is_flat] = rng.uniform(lower[is_flat], upper[is_flat], (count, is_flat.sum()))
    with_priors = [
        rv for rv in graph.random if not is_flat[problem.parameters.indices_of(rv.name)].any()
    ]
    if with_priors:
        with np.errstate(all="ignore"):  # PyTensor computes both branches of every `switch`
            values = pm.draw(with_priors, count, rng, mode=UNCOMPILED)
        drawn[:, ~is_flat] = np.hstack([np.reshape(each, (count, -1)) for each in values])
    return drawn


def _are_valid(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Whether each row of `theta` gives increasing thresholds, and valid settings otherwise."""
    are_valid = np.ones(len(theta), bool)
    for chain in problem.chains:
        rows = chain.events.take(np.zeros(len(theta), int))
        by_row = chain.pointwise.are_valid(chain.inputs.values(theta, rows))
        are_valid &= rows.reduce(by_row, np.logical_and)
    return are_valid
