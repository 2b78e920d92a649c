"""A fast likelihood for a single group error, near parameters at which it was computed in full.

Profiles and samplers evaluate the likelihood many times around one point, called the *anchor*. The
group error is simply added to the field, or to its logarithm. So the field and the settings are
computed once, and only the likelihood of the readings is evaluated at each quadrature node.

Each group's Gauss-Hermite rule is first centred on the mode that is predicted from the anchor. It
is then moved and rescaled until it passes its accuracy check.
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
# Multiplying the normalised terms of the rule by this matrix gives the integrand's two highest
# Hermite coefficients. The rule's error is at most about the square of their total size.
_LAST_TERMS = hermite_e.hermevander(_NODES, 6)[:, 5:] / np.sqrt(factorial([5, 6]))
# To draw a group's error from its posterior, the log-density is interpolated from the quadrature
# nodes to this finer grid.
_GRID = np.linspace(_NODES[0], _NODES[-1], 61)
_TO_GRID = np.linalg.solve(hermite_e.hermevander(_NODES, 6).T, hermite_e.hermevander(_GRID, 6).T)
# A Gauss-Hermite rule that fails its accuracy check is moved and tried again. After this many
# tries, the full calculation takes over.
_MOST_MOVES = 4
# Between tries, the rule's width is multiplied by a factor in this range.
_WIDTH_CHANGE = 0.4, 1.6
# If the integrand's mean is further than this from the rule's centre, in widths of the rule, its
# weight is on the outer nodes. The estimate of the error then misses whatever lies beyond them.
_MOST_OFF_CENTRE = 2.5
# A group error's mode is extrapolated linearly from where it is known, but by at most this many
# prior standard deviations.
_MOST_DRIFT = 3


class Rule(NamedTuple):
    """A Gauss-Hermite rule for each group's standardised error, at each parameter vector.

    `centre` and `width` are shaped (member, group). `log_integrand` (member, group, node) is the
    log of the likelihood times the prior at each node.
    """

    centre: np.ndarray
    width: np.ndarray
    log_integrand: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each group's standardised error from its posterior, shaped (member, group)."""
        log_integrand = self.log_integrand @ _TO_GRID
        totals = np.exp(log_integrand - log_integrand.max(axis=-1, keepdims=True)).cumsum(axis=-1)
        chosen = (totals < totals[..., -1:] * rng.random(self.centre.shape)[..., None]).sum(axis=-1)
        within = rng.uniform(-0.5, 0.5, chosen.shape) * (_GRID[1] - _GRID[0])
        return self.centre + self.width * (_GRID[chosen] + within)


@dataclass(frozen=True, eq=False)
class GroupAnchor:
    """The group errors' posterior at `theta`, kept to speed up the likelihood near that point.

    The rows of `pointwise` are sorted into `groups`, and `loglik` is the log-likelihood at `theta`.
    `mode` and `width` are the posterior mode and standard deviation of each group's standardised
    error. `drift` (group, parameter) is the derivative of the mode with respect to `theta`.
    """

    pointwise: PointwiseLikelihood
    groups: Spans
    theta: np.ndarray
    loglik: float
    mode: np.ndarray
    width: np.ndarray
    drift: np.ndarray

    def _log_integrand(
        self, values: np.ndarray, sigma: np.ndarray, centre: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """The log of the likelihood times the prior, shaped (member, group, node)."""
        rows, group = np.tile(np.arange(self.groups.size), len(sigma)), self.groups.members
        middle, step, moved = sigma * centre[:, group], sigma * width[:, group], values.copy()
        is_multiplied, log_integrand = self.pointwise.stages.noise.is_multiplicative, []
        for node in _NODES:
            error = middle + node * step
            moved[0] = values[0] * np.exp(error) if is_multiplied else values[0] + error
            loglik = self.pointwise.loglik(moved.reshape(len(moved), -1), rows)
            prior = (centre + node * width) ** 2 / 2 + LOG_ROOT_TWO_PI
            log_integrand.append(self.groups.reduce(loglik.reshape(sigma.shape)) - prior)
        return np.stack(log_integrand, axis=-1)

    def integrate(
        self, theta: np.ndarray, values: np.ndarray, sigma: np.ndarray
    ) -> tuple[np.ndarray, Rule, np.ndarray]:
        """The log-likelihood at each row of `theta`, the rules used, and a mask of accurate ones.

        `values` are the field and estimated settings, shaped (input, member, row). `sigma` is the
        standard deviation of the group error, shaped (member, row).
        """
        centre = self.mode + np.clip((theta - self.theta) @ self.drift.T, -_MOST_DRIFT, _MOST_DRIFT)
        width = np.tile(self.width, (len(theta), 1))
        rule = Rule(centre, width, np.zeros((*centre.shape, len(_NODES))))
        loglik, is_done = np.empty(len(theta)), np.zeros(len(theta), bool)
        active = np.flatnonzero((sigma >= 0).all(axis=1))
        for _ in range(_MOST_MOVES):
            if not active.size:
                break
            log_integrand = self._log_integrand(
                values[:, active], sigma[active], centre[active], width[active]
            )
            terms = log_integrand + _NODES**2 / 2 + np.log(_WEIGHTS)
            largest = terms.max(axis=-1)
            weight = np.exp(terms - largest[..., None])
            total = weight.sum(axis=-1)
            weight /= total[..., None]
            rule.log_integrand[active] = log_integrand
            loglik[active] = (largest + np.log(total * width[active])).sum(axis=1)
            error = (np.abs(weight @ _LAST_TERMS).sum(axis=-1) ** 2).sum(axis=1)
            mean = weight @ _NODES
            is_centred = np.abs(mean) < _MOST_OFF_CENTRE
            is_covered = (is_centred & np.isfinite(log_integrand).all(axis=-1)).all(axis=1)
            is_done[active] = is_covered & (error < allowed_error(self.loglik - loglik[active]))

            # Move each remaining rule to the mean and the standard deviation that it has just
            # found.
            again = ~is_done[active] & np.isfinite(loglik[active])
            spread = np.sqrt(np.maximum(weight @ _NODES**2 - mean**2, 0))
            change = np.where(is_centred, np.clip(spread, *_WIDTH_CHANGE), _WIDTH_CHANGE[1])
            active = active[again]
            centre[active] += width[active] * mean[again]
            width[active] *= change[again]
        return loglik, rule, is_done
