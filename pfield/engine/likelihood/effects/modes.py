"""Find the likeliest values of the random effects, given the parameters and the readings.

The search is over the effects' z-scores, called `scores`, whose prior is standard normal. A *cell*
is a set of rows that share all their effects. A *block* is a set of z-scores that are linked
through shared rows, and each block is searched independently.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects.grouping import Layout, sums
from pfield.engine.likelihood.effects.precision import Precision
from pfield.engine.likelihood.independent import IndependentRows

# At most this many Hessian entries (8 MB) are held at a time.
_MOST_ENTRIES = 2**20
_MOST_STEPS = 100
# The mode counts as found unless twice the gain that one more Newton step predicts exceeds this.
_CONVERGED = 1e-3
# The initial radius of the trust region, in prior standard deviations. It adapts after each step.
_FIRST_RADIUS = 2.0


@dataclass(frozen=True, eq=False)
class Conditional:
    """The log-likelihood of each cell of rows, at given values of its random effects.

    A cell is a set of rows that share all their effects. `rows` treats each cell as an event, and
    the effects' z-scores as extra parameters after `theta`.

    Every method takes `places`, the indices of some cells in `layout`, and `scores`, the z-scores
    of those cells, shaped (cell, effect). A cell may be listed many times, with different z-scores.
    """

    rows: IndependentRows
    layout: Layout
    theta: np.ndarray

    def _members(self, places: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `theta` and `events` to pass to `rows`, which treats a cell of rows as an event."""
        layout = self.layout
        return np.hstack([self.theta[layout.member[places]], scores]), layout.cells[places]

    def loglik(self, places: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The log-likelihood of each cell of rows, or -inf where the model is undefined."""
        values = self.rows.loglik(*self._members(places, scores))
        return np.where(np.isnan(values), -np.inf, values)

    def expansions(
        self, places: np.ndarray, scores: np.ndarray
    ) -> Iterator[tuple[slice, QuadraticModel]]:
        """The log-likelihood of each cell of rows, differentiated in `theta` and the z-scores.

        To save memory, this yields one slice of `places` at a time, together with its results.
        """
        count = max(_MOST_ENTRIES // (self.theta.shape[1] + scores.shape[1]) ** 2, 1)
        for run in (slice(first, first + count) for first in range(0, len(places), count)):
            yield run, self.rows.quadratic_model(*self._members(places[run], scores[run]))

    def in_z_scores(self, places: np.ndarray, scores: np.ndarray) -> QuadraticModel:
        """The log-likelihood of each cell of rows, with two derivatives in its z-scores alone."""
        z, parts = slice(self.theta.shape[1], None), []
        for _, (value, gradient, information, scoring) in self.expansions(places, scores):
            matrices = information[:, z, z].copy(), scoring[:, z, z].copy()
            parts.append(QuadraticModel(value, gradient[:, z], *matrices))
        return QuadraticModel.joined(parts)


class Modes(NamedTuple):
    """The likeliest z-scores of the random effects, and the posterior's shape around them.

    `scores` is the flat vector of z-scores. `cells` has each cell's log-likelihood there, with two
    derivatives in its z-scores, and `precision` is their posterior precision.

    `log_joint` and `is_converged` have an entry for each independent block of z-scores. `log_joint`
    is the joint log-density of the block's readings and z-scores, without the prior's constant.
    """

    scores: np.ndarray
    cells: QuadraticModel
    precision: Precision
    log_joint: np.ndarray
    is_converged: np.ndarray


def _log_joint(layout: Layout, scores: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    """The log-likelihood plus the z-scores' log-prior, for each independent block of effects."""
    return np.bincount(layout.block_of_cell, loglik) - layout.by_block(scores**2) / 2


def _usable_precision(layout: Layout, cells: QuadraticModel) -> Precision:
    """The posterior precision of the effects' z-scores, from the Hessian.

    For an independent block of effects where that is not positive definite, the Gauss-Newton
    approximation is used.
    """
    precision = Precision(layout, cells.information)
    if not (is_bad := np.isnan(precision.log_determinant)[layout.block_of_cell]).any():
        return precision
    return Precision(layout, np.where(is_bad[:, None, None], cells.scoring, cells.information))


def find_modes(conditional: Conditional, start: np.ndarray, tolerance: float) -> Modes:
    """Find the likeliest z-scores by Newton's method with a trust region, from `start`.

    Each independent block has its own trust region, and stops once the gain in log-density that its
    next step predicts is below `tolerance`.
    """
    layout, scores = conditional.layout, start.copy()
    cells = conditional.in_z_scores(np.arange(len(layout.cells)), scores[layout.slots])
    log_joint, block = _log_joint(layout, scores, cells.value), layout.block_of_slot
    radius = np.full(len(log_joint), _FIRST_RADIUS)
    for steps_left in range(_MOST_STEPS, -1, -1):
        precision = _usable_precision(layout, cells)
        gradient = layout.by_slot(cells.gradient) - scores
        step = precision.solve(np.nan_to_num(gradient, posinf=0, neginf=0))
        # `decrement` is twice the gain that the full Newton step predicts.
        decrement, length = layout.by_block(step * gradient), np.zeros(len(log_joint))
        np.maximum.at(length, block, np.abs(step))
        fraction = np.minimum(radius / np.maximum(length, 1e-300), 1)
        is_active = (fraction * decrement > tolerance) & np.isfinite(log_joint)
        if not is_active.any() or not steps_left:
            break
        trial = scores + step * (fraction * is_active)[block]
        places = np.flatnonzero(is_active[layout.block_of_cell])
        at_trial = conditional.in_z_scores(places, trial[layout.slots[places]])
        loglik = cells.value.copy()
        loglik[places] = at_trial.value
        trial_log_joint = _log_joint(layout, trial, loglik)
        # The final steps gain less than rounding error, so they are accepted even with a tiny loss.
        allowed_loss = np.where(decrement < 1e-6, 1e-9, 0.0)
        is_better = is_active & (trial_log_joint > log_joint - allowed_loss)
        is_taken = is_better[layout.block_of_cell[places]]
        cells.put(places[is_taken], at_trial.take(is_taken))
        scores = np.where(is_better[block], trial, scores)
        log_joint = np.where(is_better, trial_log_joint, log_joint)
        radius = np.where(is_better, 3 * radius, fraction * length / 4)
    return Modes(scores, cells, precision, log_joint, ~(decrement > _CONVERGED))


@cache
def probes(size: int) -> np.ndarray:
    """Trial z-scores (point, effect) that cover the prior of `size` effects. Zero is first."""
    if size == 1:
        return np.array([[0, -1, 1, -2.5, 2.5]], float).T
    return np.vstack([np.zeros(size), 1.2 * ndtri(qmc.Halton(size, scramble=False).random(48)[1:])])


def best_probes(conditional: Conditional) -> np.ndarray:
    """Starting z-scores for `find_modes`: for each label, the likeliest of the trial `probes`.

    An effect that enters the field nonlinearly can have several modes, so zero may be a poor start.
    """
    layout, scores = conditional.layout, np.zeros(conditional.layout.size)
    for factor, labels in zip(layout.grouping.factors, layout.labels, strict=True):
        points, count = probes(len(factor)), len(layout.cells)
        trials = np.tile(scores[layout.slots], (len(points), 1, 1))
        trials[:, :, factor] = points[:, None]
        loglik = conditional.loglik(
            np.tile(np.arange(count), len(points)), trials.reshape(-1, trials.shape[2])
        )
        by_label = sums(labels, loglik.reshape(-1, count).T, labels.max() + 1)
        best = (by_label - (points**2).sum(axis=1) / 2).argmax(axis=1)
        scores[layout.slots[:, factor]] = points[best[labels]]
    return scores
