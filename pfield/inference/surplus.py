"""A source is surplus if the readings fit about as well without it."""

import numpy as np
from scipy.special import chdtri

from pfield.inference.labels import Labels
from pfield.inference.lanes import Local
from pfield.inference.newton import Climb, climb
from pfield.inference.objective import Objective

# Chance alone does better than chi-squared says, since a spare source may try any place.
_LEVEL = 1e-3


def surplus_sources(objective: Objective, best: Climb, labels: Labels) -> np.ndarray:
    """A mask (event, parameter) of the source that each event needs least, if it is not needed.

    A source is removed by making it a twin of another, which works for any field that adds.
    """
    (events, size), (count, own) = best.theta.shape, labels.slots.shape
    pairs = [(spare, kept) for spare in range(count) for kept in range(count) if spare != kept]
    ties = np.tile(np.eye(size), (len(pairs), 1, 1))
    for tie, (spare, kept) in zip(ties, pairs, strict=True):
        tie[labels.slots[spare]] = tie[labels.slots[kept]]
    event_of = np.repeat(np.arange(events), len(pairs))
    untied = objective.over(event_of)

    def tied(theta: np.ndarray, lanes: np.ndarray) -> Local:
        tie = ties[lanes % len(pairs)]
        value, gradient, *matrices = untied((tie @ theta[..., None])[..., 0], lanes)
        return Local(
            value,
            (gradient[:, None] @ tie)[:, 0],
            *(tie.transpose(0, 2, 1) @ m @ tie for m in matrices),
        )

    ends = climb(
        tied, best.theta[event_of], objective.problem.limits_of(event_of), 100, tolerance=1e-4
    )
    loss = best.local.value[:, None] - ends.local.value.reshape(events, -1)
    readings = sum(chain.events.count for chain in objective.problem.chains)
    is_needless = 2 * loss.min(axis=1) < np.maximum(own * np.log(readings), chdtri(own, _LEVEL))
    # Where either may go with the same end, the one that is less sharply placed goes.
    sharpness = np.diagonal(best.local.scoring, axis1=1, axis2=2)[
        :, labels.slots[:, labels.telling]
    ].sum(axis=-1)
    spares = np.array([spare for spare, _ in pairs])
    choice = np.where(
        loss < loss.min(axis=1, keepdims=True) + 0.1, sharpness[:, spares], np.inf
    ).argmin(axis=1)
    mask = np.zeros((events, size), bool)
    np.put_along_axis(mask, labels.slots[spares[choice]], is_needless[:, None], axis=1)
    return mask
