"""Find a source that the readings do not need, by a likelihood-ratio test and BIC."""

import numpy as np
from scipy.special import chdtri

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.optimize.label_switching import LabelSwitching
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.objective import Objective

# The significance level of the test. It is strict because of the look-elsewhere effect: a spare
# source can move to any position, so it gains more than the chi-squared distribution predicts.
_SIGNIFICANCE = 1e-3
# Two sources count as equally dispensable if the losses of log-likelihood from removing each differ
# by less than this.
_SAME_LOSS = 0.1


@far_from_optimum()
def surplus_sources(objective: Objective, best: Maxima, labels: LabelSwitching) -> np.ndarray:
    """Mark the parameters of each event's least useful source, if that source is not needed.

    The mask is shaped (event, parameter). A source is removed by tying its parameters to those of
    another source, which works for any field in which sources add.
    """
    (event_count, size), (source_count, per_source) = best.theta.shape, labels.slots.shape
    pairs = [
        (spare, kept)
        for spare in range(source_count)
        for kept in range(source_count)
        if spare != kept
    ]
    # For each pair, a matrix that copies the kept source's parameters to the spare source.
    ties = np.tile(np.eye(size), (len(pairs), 1, 1))
    for tie, (spare, kept) in zip(ties, pairs, strict=True):
        tie[labels.slots[spare]] = tie[labels.slots[kept]]
    event_of = np.repeat(np.arange(event_count), len(pairs))
    untied = objective.evaluator(event_of)

    def tied(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
        """The objective with one source's parameters copied to another source.

        `members` gives each row of `theta` its index in the list of all (event, pair of sources)
        combinations, in which the pair varies fastest.
        """
        tie = ties[members % len(pairs)]
        value, gradient, *matrices = untied((tie @ theta[..., None])[..., 0], members)
        return QuadraticModel(
            value,
            (gradient[:, None] @ tie)[:, 0],
            *(tie.transpose(0, 2, 1) @ m @ tie for m in matrices),
        )

    ends = maximize(
        tied, best.theta[event_of], objective.problem.space.bounds_of(event_of), 100, tolerance=1e-4
    )
    loss = best.quadratic.value[:, None] - ends.quadratic.value.reshape(event_count, -1)
    readings = sum(chain.events.count for chain in objective.problem.chains)
    # A source is needed only if both BIC and the likelihood-ratio test prefer to keep it.
    is_needless = 2 * loss.min(axis=1) < np.maximum(
        per_source * np.log(readings), chdtri(per_source, _SIGNIFICANCE)
    )
    # Of sources whose removal costs the same, choose the one whose position is least precise.
    precision = np.diagonal(best.quadratic.scoring, axis1=1, axis2=2)[
        :, labels.slots[:, labels.distinguishing]
    ].sum(axis=-1)
    spares = np.array([spare for spare, _ in pairs])
    chosen_pair = np.where(
        loss < loss.min(axis=1, keepdims=True) + _SAME_LOSS, precision[:, spares], np.inf
    ).argmin(axis=1)
    mask = np.zeros((event_count, size), bool)
    np.put_along_axis(mask, labels.slots[spares[chosen_pair]], is_needless[:, None], axis=1)
    return mask
