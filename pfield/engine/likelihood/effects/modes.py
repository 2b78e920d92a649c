"""The conditional mode of the random effects' scores, given the parameters and the readings."""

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
# The initial radius of the trust region, in prior standard deviations. It adapts after each step.
_FIRST_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Conditional:
    """The log-likelihood of a layout's cells, conditional on the scores.

    `rows` treats each cell as an event, and the cell's scores as extra parameters after `theta`.
    Every method takes `places`, the indices of some cells in the layout, and the `scores` of those
    cells, shaped (cell, effect).
    """

    rows: IndependentRows
    layout: Layout
    theta: np.ndarray

    def _members(self, places: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout
        return np.hstack([self.theta[layout.member[places]], scores]), layout.cells[places]

    def loglik(self, places: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Each cell's log-likelihood, or minus infinity if its scores leave the model undefined."""
        values = self.rows.loglik(*self._members(places, scores))
        return np.where(np.isnan(values), -np.inf, values)

    def expansions(
        self, places: np.ndarray, scores: np.ndarray
    ) -> Iterator[tuple[slice, QuadraticModel]]:
        """Yield the cells' quadratic models in the parameters and scores, a slice at a time."""
        count = max(_MOST_ENTRIES // (self.theta.shape[1] + scores.shape[1]) ** 2, 1)
        for run in (slice(first, first + count) for first in range(0, len(places), count)):
            yield run, self.rows.quadratic_model(*self._members(places[run], scores[run]))

    def in_scores(self, places: np.ndarray, scores: np.ndarray) -> QuadraticModel:
        """Each cell's quadratic model in its scores alone."""
        last = slice(self.theta.shape[1], None)
        return QuadraticModel.joined(
            [
                QuadraticModel(
                    value, gradient[:, last], *(m[:, last, last].copy() for m in matrices)
                )
                for _, (value, gradient, *matrices) in self.expansions(places, scores)
            ]
        )


class Modes(NamedTuple):
    """The result of the search for the mode.

    `cells` is each cell's quadratic model in its scores. `height` is each block's joint log-density
    of the readings and the scores.
    """

    scores: np.ndarray
    cells: QuadraticModel
    precision: Precision
    height: np.ndarray
    is_converged: np.ndarray


def _heights(layout: Layout, scores: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    return np.bincount(layout.block_of_cell, loglik) - layout.by_block(scores**2) / 2


def _usable_precision(layout: Layout, cells: QuadraticModel) -> Precision:
    """The precision from the Hessian, or from the scoring matrix where that is not definite."""
    precision = Precision(layout, cells.information)
    if not (is_bad := np.isnan(precision.log_determinant)[layout.block_of_cell]).any():
        return precision
    return Precision(layout, np.where(is_bad[:, None, None], cells.scoring, cells.information))


def find_modes(conditional: Conditional, start: np.ndarray, tolerance: float) -> Modes:
    """Trust-region Newton steps for each block, until its predicted gain is below `tolerance`."""
    layout, scores = conditional.layout, start.copy()
    cells = conditional.in_scores(np.arange(len(layout.cells)), scores[layout.slots])
    height, block = _heights(layout, scores, cells.value), layout.block_of_slot
    reach = np.full(len(height), _FIRST_REACH)
    for steps_left in range(_MOST_STEPS, -1, -1):
        precision = _usable_precision(layout, cells)
        gradient = layout.by_slot(cells.gradient) - scores
        step = precision.solve(np.nan_to_num(gradient, posinf=0, neginf=0))
        decrement, length = layout.by_block(step * gradient), np.zeros(len(height))
        np.maximum.at(length, block, np.abs(step))
        share = np.minimum(reach / np.maximum(length, 1e-300), 1)
        is_active = (share * decrement > tolerance) & np.isfinite(height)
        if not is_active.any() or not steps_left:
            break
        trial = scores + step * (share * is_active)[block]
        places = np.flatnonzero(is_active[layout.block_of_cell])
        there = conditional.in_scores(places, trial[layout.slots[places]])
        loglik = cells.value.copy()
        loglik[places] = there.value
        reached = _heights(layout, trial, loglik)
        # The final steps gain less than rounding error, so they are accepted even with a tiny loss.
        is_better = is_active & (reached > height - 1e-9 * (decrement < 1e-6))
        is_taken = is_better[layout.block_of_cell[places]]
        cells.put(places[is_taken], there.take(is_taken))
        scores, height = (
            np.where(is_better[block], trial, scores),
            np.where(is_better, reached, height),
        )
        reach = np.where(is_better, 3 * reach, share * length / 4)
    return Modes(scores, cells, precision, height, ~(decrement > 1e-3))


@cache
def probes(size: int) -> np.ndarray:
    """Trial points (point, effect) that cover the prior of one label's scores. Zero is first."""
    if size == 1:
        return np.array([[0, -1, 1, -2.5, 2.5]], float).T
    return np.vstack([np.zeros(size), 1.2 * ndtri(qmc.Halton(size, scramble=False).random(48)[1:])])


def best_probes(conditional: Conditional) -> np.ndarray:
    """Start each label at its best trial point, since nonlinear effects can be multimodal."""
    layout, scores = conditional.layout, np.zeros(conditional.layout.size)
    for factor, labels in zip(layout.grouping.factors, layout.labels, strict=True):
        points, count = probes(len(factor)), len(layout.cells)
        trials = np.tile(scores[layout.slots], (len(points), 1, 1))
        trials[:, :, factor] = points[:, None]
        loglik = conditional.loglik(
            np.tile(np.arange(count), len(points)), trials.reshape(-1, trials.shape[2])
        )
        heights = sums(labels, loglik.reshape(-1, count).T, labels.max() + 1)
        best = (heights - (points**2).sum(axis=1) / 2).argmax(axis=1)
        scores[layout.slots[:, factor]] = points[best[labels]]
    return scores
