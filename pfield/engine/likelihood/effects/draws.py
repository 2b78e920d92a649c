"""Draws of the effects' scores given the parameters and the readings."""

import numpy as np

from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes
from pfield.engine.likelihood.effects.precision import inverse_roots

# The number of Metropolis sweeps for each effect of a factor. Few are needed, because the draw from
# Laplace's approximation is already close to the posterior.
_SWEEPS_PER_EFFECT = 12
# The degrees of freedom of the Student-t proposals, whose tails must be heavier than the
# posterior's.
_DEGREES = 4.0


def posterior_scores(
    conditional: Conditional, modes: Modes, rng: np.random.Generator, *, is_normal: bool
) -> np.ndarray:
    """A draw from Laplace's approximation, corrected by Metropolis steps for each label."""
    scores = modes.scores + modes.precision.draw(rng)
    factors = conditional.layout.grouping.factors
    if is_normal:
        return scores
    every = np.arange(len(conditional.layout.cells))
    loglik = conditional.loglik(every, scores[conditional.layout.slots])
    for sweep in range(_SWEEPS_PER_EFFECT * max(map(len, factors))):
        for factor in range(len(factors)):
            # Every third proposal is drawn from the prior, so that other modes can be reached.
            scores, loglik = _step(conditional, modes, scores, loglik, factor, sweep % 3 == 1, rng)
    return scores


def _step(
    conditional: Conditional,
    modes: Modes,
    scores: np.ndarray,
    loglik: np.ndarray,
    factor: int,
    from_prior: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """An independence Metropolis step for each label of one factor, given the other factors."""
    layout = conditional.layout
    effects, labels = layout.grouping.factors[factor], layout.labels[factor]
    count, size = labels.max() + 1, len(effects)
    slots = np.empty((count, size), int)
    slots[labels] = layout.slots[:, effects]
    old, new, log_ratio = scores[slots], rng.standard_normal(slots.shape), np.zeros(count)
    if not from_prior:
        information, offset = np.nan_to_num(modes.cells.information), scores - modes.scores
        precision = sums(labels, information[:, effects][:, :, effects], count) + np.eye(size)
        roots, logs = inverse_roots(precision)
        precision[np.isnan(logs)] = np.eye(size)
        pull = layout.by_slot(np.einsum("cij,cj->ci", information, offset[layout.slots])) + offset
        centre = old - np.einsum("gij,gkj,gk->gi", roots, roots, pull[slots])
        new *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        new = centre + np.einsum("gij,gj->gi", roots, new)
        for sign, point in ((1, new), (-1, old)):
            distance = np.einsum("gi,gij,gj->g", point - centre, precision, point - centre)
            log_proposal = -(_DEGREES + size) / 2 * np.log1p(distance / _DEGREES)
            log_ratio -= sign * ((point**2).sum(axis=1) / 2 + log_proposal)
    trial = scores.copy()
    trial[slots] = new
    reached = conditional.loglik(np.arange(len(labels)), trial[layout.slots])
    log_ratio += np.bincount(labels, reached) - np.bincount(labels, loglik)
    is_taken = -rng.exponential(size=count) < log_ratio
    trial[slots] = np.where(is_taken[:, None], new, old)
    return trial, np.where(is_taken[labels], reached, loglik)
