"""A shortcut for one additive group error, near parameters at which its mode is known.

The field and the settings are computed once, and only the noise model is evaluated at each
quadrature node. The Gauss-Hermite rule is first centred on the predicted mode. It is then moved and
rescaled until it passes its accuracy check.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import factorial

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.batch import Spans
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.shared.anchor import allowed_error

_NODES, _WEIGHTS = hermite_e.hermegauss(7)
# This matrix gives the integrand's two highest Hermite coefficients. The rule's error is at most
# about their square.
_LAST_TERMS = hermite_e.hermevander(_NODES, 6)[:, 5:] / np.sqrt(factorial([5, 6]))
# To draw a group's error from its posterior, the log-density is interpolated from the quadrature
# nodes to this finer grid.
_GRID = np.linspace(_NODES[0], _NODES[-1], 61)
_TO_GRID = np.linalg.solve(hermite_e.hermevander(_NODES, 6).T, hermite_e.hermevander(_GRID, 6).T)
_MOST_MOVES = 4
# Each move multiplies the rule's width by a factor in this range.
_WIDTH_CHANGE = 0.4, 1.6


class Rule(NamedTuple):
    """By member and group: the rule's centre and width, and the log-integrand at its nodes."""

    centre: np.ndarray
    width: np.ndarray
    heights: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each group's standardised error from its posterior, shaped (member, group)."""
        heights = self.heights @ _TO_GRID
        totals = np.exp(heights - heights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
        chosen = (totals < totals[..., -1:] * rng.random(self.centre.shape)[..., None]).sum(axis=-1)
        within = rng.uniform(-0.5, 0.5, chosen.shape) * (_GRID[1] - _GRID[0])
        return self.centre + self.width * (_GRID[chosen] + within)


@dataclass(frozen=True, eq=False)
class GroupAnchor:
    """The solution at `theta`, from which the shortcut starts.

    The rows of `pointwise` are sorted into `groups`. `drift` is the derivative of each group's mode
    with respect to `theta`.
    """

    pointwise: PointwiseLikelihood
    groups: Spans
    theta: np.ndarray
    loglik: float
    mode: np.ndarray
    width: np.ndarray
    drift: np.ndarray

    def _heights(
        self, values: np.ndarray, sigma: np.ndarray, centre: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """The log of the likelihood times the prior, shaped (member, group, node)."""
        rows, group = np.tile(np.arange(self.groups.size), len(sigma)), self.groups.members
        middle, step, moved = sigma * centre[:, group], sigma * width[:, group], values.copy()
        is_multiplied, heights = self.pointwise.stages.noise.is_multiplicative, []
        for node in _NODES:
            error = middle + node * step
            moved[0] = values[0] * np.exp(error) if is_multiplied else values[0] + error
            loglik = self.pointwise.loglik(moved.reshape(len(moved), -1), rows)
            prior = (centre + node * width) ** 2 / 2 + LOG_ROOT_TWO_PI
            heights.append(self.groups.reduce(loglik.reshape(sigma.shape)) - prior)
        return np.stack(heights, axis=-1)

    def integrate(
        self, theta: np.ndarray, values: np.ndarray, sigma: np.ndarray
    ) -> tuple[np.ndarray, Rule, np.ndarray]:
        """Each member's log-likelihood and rule, and a mask of those that are accurate enough.

        `values` are the chain's inputs, shaped (input, member, row). `sigma` is the standard
        deviation of the group error.
        """
        centre = self.mode + np.clip((theta - self.theta) @ self.drift.T, -3, 3)
        width = np.tile(self.width, (len(theta), 1))
        rule = Rule(centre, width, np.zeros((*centre.shape, len(_NODES))))
        loglik, is_done = np.empty(len(theta)), np.zeros(len(theta), bool)
        active = np.flatnonzero((sigma >= 0).all(axis=1))
        for _ in range(_MOST_MOVES):
            if not active.size:
                break
            heights = self._heights(values[:, active], sigma[active], centre[active], width[active])
            terms = heights + _NODES**2 / 2 + np.log(_WEIGHTS)
            top = terms.max(axis=-1)
            weight = np.exp(terms - top[..., None])
            total = weight.sum(axis=-1)
            weight /= total[..., None]
            rule.heights[active] = heights
            loglik[active] = (top + np.log(total * width[active])).sum(axis=1)
            error = (np.abs(weight @ _LAST_TERMS).sum(axis=-1) ** 2).sum(axis=1)
            # If the weight is on the outer nodes, the error estimate misses what lies beyond them.
            mean = weight @ _NODES
            is_done[active] = (error < allowed_error(self.loglik - loglik[active])) & (
                (np.abs(mean) < 2.5) & np.isfinite(heights).all(axis=-1)
            ).all(axis=1)
            again = ~is_done[active] & np.isfinite(loglik[active])
            spread = np.sqrt(np.maximum(weight @ _NODES**2 - mean**2, 0))
            change = np.where(np.abs(mean) < 2.5, np.clip(spread, *_WIDTH_CHANGE), _WIDTH_CHANGE[1])
            active = active[again]
            centre[active] += width[active] * mean[again]
            width[active] *= change[again]
        return loglik, rule, is_done
