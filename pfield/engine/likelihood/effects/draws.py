"""Draw the random effects' z-scores from their posterior, given the parameters and readings."""

import numpy as np

from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes
from pfield.engine.likelihood.effects.precision import inverse_roots

# The number of Metropolis sweeps is this times the largest number of effects that have the same
# labels. Few are needed, because the first draw, from Laplace's approximation, is already close to
# the posterior.
_SWEEPS_PER_EFFECT = 12
# The degrees of freedom of the Student-t proposals, whose tails must be heavier than the
# posterior's.
_DEGREES = 4.0


def posterior_scores(
    conditional: Conditional, modes: Modes, rng: np.random.Generator, *, is_normal: bool
) -> np.ndarray:
    """One draw of all the z-scores: from Laplace's approximation, then corrected by Metropolis.

    If the posterior `is_normal`, Laplace's approximation is exact and needs no correction.
    """
    scores = modes.scores + modes.precision.draw(rng)
    factors = conditional.layout.grouping.factors
    if is_normal:
        return scores
    all_cells = np.arange(len(conditional.layout.cells))
    loglik = conditional.loglik(all_cells, scores[conditional.layout.slots])
    for sweep in range(_SWEEPS_PER_EFFECT * max(map(len, factors))):
        for factor in range(len(factors)):
            # Every third proposal is drawn from the prior, so that other modes can be reached.
            from_prior = sweep % 3 == 1
            scores, loglik = _metropolis_step(
                conditional, modes, scores, loglik, factor, from_prior, rng
            )
    return scores


def _metropolis_step(
    conditional: Conditional,
    modes: Modes,
    scores: np.ndarray,
    loglik: np.ndarray,
    factor: int,
    from_prior: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Update one factor's z-scores by an independence Metropolis step, separately at each label.

    A factor is a set of effects that have the same labels. `loglik` has each cell's log-likelihood
    at `scores`, and both are returned after the step.
    """
    layout = conditional.layout
    effects, labels = layout.grouping.factors[factor], layout.labels[factor]
    count, size = labels.max() + 1, len(effects)
    slots = np.empty((count, size), int)
    slots[labels] = layout.slots[:, effects]
    old, new, log_ratio = scores[slots], rng.standard_normal(slots.shape), np.zeros(count)
    if not from_prior:
        # Propose from a Student-t distribution. Its centre and scale are those of these z-scores
        # given all the others, under Laplace's approximation.
        information, offset = np.nan_to_num(modes.cells.information), scores - modes.scores
        precision = sums(labels, information[:, effects][:, :, effects], count) + np.eye(size)
        roots, log_determinants = inverse_roots(precision)
        precision[np.isnan(log_determinants)] = np.eye(size)
        minus_gradient = (
            layout.by_slot(np.einsum("cij,cj->ci", information, offset[layout.slots])) + offset
        )
        centre = old - np.einsum("gij,gkj,gk->gi", roots, roots, minus_gradient[slots])
        new *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        new = centre + np.einsum("gij,gj->gi", roots, new)
        # The prior and the proposal no longer cancel in the acceptance ratio, so include both.
        for sign, point in ((1, new), (-1, old)):
            distance = np.einsum("gi,gij,gj->g", point - centre, precision, point - centre)
            log_proposal = -(_DEGREES + size) / 2 * np.log1p(distance / _DEGREES)
            log_ratio -= sign * ((point**2).sum(axis=1) / 2 + log_proposal)
    trial = scores.copy()
    trial[slots] = new
    trial_loglik = conditional.loglik(np.arange(len(labels)), trial[layout.slots])
    log_ratio += np.bincount(labels, trial_loglik) - np.bincount(labels, loglik)
    is_taken = -rng.exponential(size=count) < log_ratio
    trial[slots] = np.where(is_taken[:, None], new, old)
    return trial, np.where(is_taken[labels], trial_loglik, loglik)
