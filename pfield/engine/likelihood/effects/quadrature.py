"""Adaptive quadrature over the few effects of each group, when all effects share their groups.

The readings determine a group's scores most tightly in one direction. The rule integrates along
parallel *lines* in that direction, which are placed at Gauss-Hermite nodes of the other directions.
Each line has a rule centred on its own peak. The nodes can therefore follow a curved ridge, such as
the arc that a measured range leaves for a sensor's position. If the integrand along a line is far
from normal, it is integrated again by the trapezoidal rule, which is refined until it converges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import factorial

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes

# The number of nodes in each direction across the lines, for 1 to 4 effects. With more effects,
# Laplace's method is used.
LINES_ACROSS = {1: 1, 2: 7, 3: 5, 4: 3}
_NODES_ALONG = 9
# The Gauss-Hermite result is accepted if the last two terms of the integrand's Hermite series are
# below this. Its error is then about their square.
_LAST_TERMS = 2e-3
# The trapezoidal rule doubles its intervals until the relative change is below _SETTLED. Its error
# is then about the square of that.
_FIRST_INTERVALS, _MOST_INTERVALS, _SETTLED = 32, 512, 3e-4
# The trapezoidal rule extends _REACH prior standard deviations, and skips nodes whose log-density
# is more than _NEGLIGIBLE below the peak.
_REACH, _NEGLIGIBLE = 7.0, 25.0
_ROUNDING = 1e-13


class Nodes(NamedTuple):
    """Each quadrature node's cell, scores and posterior weight, and each cell's log-likelihood."""

    place: np.ndarray
    scores: np.ndarray
    weight: np.ndarray
    loglik: np.ndarray


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and log-weights, for integrating a nearly normal density."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = np.nan_to_num(terms.max(axis=-1), neginf=0)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class _Lines:
    """Each line runs through `origin` along the unit vector `direction`."""

    conditional: Conditional
    place: np.ndarray
    origin: np.ndarray
    direction: np.ndarray

    def scores(self, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        return self.origin[lines] + along[:, None] * self.direction[lines]

    def log_density(self, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        scores = self.scores(lines, along)
        return self.conditional.loglik(self.place[lines], scores) - (scores**2).sum(axis=1) / 2

    def peaks(self, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find each line's peak and its width by Newton's method with backtracking."""
        count, width = len(width), width.copy()
        peak, step, height = np.zeros(count), np.zeros(count), np.full(count, -np.inf)
        lines = np.arange(count)
        for _ in range(12):
            scores, direction = self.scores(lines, (peak + step)[lines]), self.direction[lines]
            value, gradient, *matrices = self.conditional.in_scores(self.place[lines], scores)
            value = value - (scores**2).sum(axis=1) / 2
            slope = ((gradient - scores) * direction).sum(axis=1)
            exact, rough = (
                1 + np.einsum("li,lij,lj->l", direction, m, direction) for m in matrices
            )
            curvature = np.where(exact > 0.5, exact, rough)
            is_better = (value > height[lines]) & np.isfinite(slope + curvature)
            moved = lines[is_better]
            peak[moved] += step[moved]
            height[moved], width[moved] = value[is_better], curvature[is_better] ** -0.5
            step[lines] = np.where(is_better, np.clip(slope / curvature, -2, 2), step[lines] / 4)
            if not (lines := lines[np.abs(step[lines]) > 0.01 * width[lines]]).size:
                break
        return peak, width


def integrate(
    conditional: Conditional, modes: Modes, *, is_normal: bool = False, is_check: bool = False
) -> Nodes:
    """The quadrature nodes and the log-likelihood of each cell.

    If the scores' posterior `is_normal`, three nodes in each direction are exact. `is_check` asks
    for a finer rule to compare with the usual one: it has more lines, and uses the trapezoidal rule
    on all of them.
    """
    centre = modes.scores[conditional.layout.slots]
    count, size = centre.shape
    information = np.nan_to_num(modes.cells.information, posinf=0, neginf=0)
    curvature, axes = (
        np.linalg.eigh(information) if size > 1 else (information[:, 0], np.ones_like(information))
    )
    widths = np.maximum(1 + curvature, 0.25) ** -0.5
    nodes, log_weights = _hermite(3 if is_normal else LINES_ACROSS[size] + 4 * is_check)
    grid = np.array([*product(range(len(nodes)), repeat=size - 1)], int)
    offsets = np.einsum("gij,gj,kj->gki", axes[..., :-1], widths[:, :-1], nodes[grid])
    log_across = log_weights[grid].sum(axis=1) + np.log(widths[:, :-1]).sum(axis=1)[:, None]
    place = np.repeat(np.arange(count), len(grid))
    lines = _Lines(
        conditional, place, (centre[:, None] + offsets).reshape(-1, size), axes[place, :, -1]
    )
    peak, width = np.zeros(len(place)), widths[place, -1]
    if size > 1 and not is_normal:
        peak, width = lines.peaks(width)

    nodes, log_weights = _hermite(3 if is_normal else _NODES_ALONG)
    every, along = np.arange(len(place)), peak[:, None] + width[:, None] * nodes
    terms = lines.log_density(np.repeat(every, len(nodes)), along.ravel()).reshape(along.shape)
    terms += log_weights + np.log(width)[:, None]
    totals = _log_sum(terms).reshape(log_across.shape) + log_across
    share = np.exp(totals - _log_sum(totals)[:, None]).ravel()
    is_rough = np.zeros(len(place), bool)
    if not is_normal:
        # A line that adds little to its cell need not be exact.
        is_rough = (_last_terms(terms) * np.sqrt(share) > _LAST_TERMS) | (is_check & (share > 0))
    kept = np.flatnonzero(~is_rough)
    parts = [(np.repeat(kept, len(nodes)), along[kept].ravel(), terms[kept].ravel())]
    if (rough := np.flatnonzero(is_rough)).size:
        reach = _REACH + np.abs((lines.scores(every, peak) * lines.direction).sum(axis=1))
        parts += _trapezoidal(lines.log_density, rough, peak[rough], width[rough], reach[rough])

    line, along, terms = map(np.concatenate, zip(*parts, strict=True))
    top = np.where(np.isfinite(modes.height), modes.height, 0)
    np.maximum.at(top, place[line], terms)
    weight = np.exp(terms + log_across.ravel()[line] - top[place[line]])
    total = np.bincount(place[line], weight, count)
    weight /= total[place[line]]
    loglik = np.where(np.isnan(modes.height), np.nan, top + np.log(total) - size * LOG_ROOT_TWO_PI)
    used = np.flatnonzero(weight > 1e-11)
    return Nodes(place[line[used]], lines.scores(line[used], along[used]), weight[used], loglik)


def _last_terms(terms: np.ndarray) -> np.ndarray:
    """The size of the two highest Hermite coefficients, which vanish for a normal density."""
    orders = np.arange(_NODES_ALONG - 2, _NODES_ALONG)
    values = hermite_e.hermevander(_hermite(_NODES_ALONG)[0], orders[-1])[:, orders]
    weights = np.exp(terms - _log_sum(terms)[:, None])
    return np.abs(weights @ (values / np.sqrt(factorial(orders)))).sum(axis=1)


def _trapezoidal(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    lines: np.ndarray,
    peak: np.ndarray,
    width: np.ndarray,
    reach: np.ndarray,
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Integrate along some lines, and return each node's line, position and log-term.

    The nodes are evenly spaced in the arcsinh of their distance from the peak, so that they also
    cover heavy tails.
    """
    end, parts = np.arcsinh(reach / (2 * width)), []

    def place(active: np.ndarray, even: np.ndarray) -> np.ndarray:
        return peak[active] + 2 * width[active] * np.sinh(end[active] * even)

    def evaluated(active: np.ndarray, even: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        values, (row, column) = np.full(is_wanted.shape, -np.inf), np.nonzero(is_wanted)
        line, even = active[row], even[column]
        slope = 2 * width[line] * end[line] * np.cosh(end[line] * even)
        values[row, column] = log_density(lines[line], place(line, even)) + np.log(slope)
        return values

    active, even = np.arange(len(lines)), np.linspace(-1, 1, _FIRST_INTERVALS + 1)
    values = evaluated(active, even, np.ones((len(lines), len(even)), bool))
    while True:
        change = _log_sum(values) - _log_sum(values[:, ::2]) - np.log(2)
        is_done = ~(np.abs(change) > _SETTLED) | (len(even) > _MOST_INTERVALS)
        matters = values > values.max(axis=1, keepdims=True) - _NEGLIGIBLE
        row, column = np.nonzero(matters & is_done[:, None])
        terms = values[row, column] + np.log(even[1] - even[0])
        parts.append((lines[active[row]], place(active[row], even[column]), terms))
        if is_done.all():
            return parts
        active, values, matters = active[~is_done], values[~is_done], matters[~is_done]
        even = np.linspace(-1, 1, 2 * len(even) - 1)
        between = evaluated(active, even[1::2], matters[:, 1:] | matters[:, :-1])
        values = np.insert(values, np.arange(1, values.shape[1]), between, axis=1)


def marginal_derivatives(conditional: Conditional, nodes: Nodes) -> QuadraticModel:
    """Each cell's marginal log-likelihood and its derivatives.

    The gradient is the posterior mean of the conditional gradient, and the Hessian follows from
    Louis' identity. The scores are reparametrised to move with the parameters as their mode does.
    This leaves the integrals unchanged, and avoids cancellation when the readings determine an
    effect far better than its prior does.
    """
    count, known, size = len(nodes.loglik), conditional.theta.shape[1], nodes.scores.shape[1]
    gradients = np.empty((len(nodes.place), known + size))
    prior = np.diag(np.r_[np.zeros(known), np.ones(size)])
    information, scoring = np.zeros((2, count, *prior.shape))
    for run, found in conditional.expansions(nodes.place, nodes.scores):
        gradients[run] = found.gradient
        information += sums(nodes.place[run], found.information, count, nodes.weight[run])
        scoring += sums(nodes.place[run], found.scoring, count, nodes.weight[run])
    gradients[:, known:] -= nodes.scores

    finite = prior + np.where(np.isfinite(scoring).all(axis=(1, 2), keepdims=True), scoring, 0)
    drift = -np.linalg.solve(finite[:, known:, known:], finite[:, known:, :known])
    moves = np.hstack([np.broadcast_to(np.eye(known), (count, known, known)), drift])
    scores = gradients[:, :known] + np.einsum(
        "nk,nki->ni", gradients[:, known:], drift[nodes.place]
    )
    gradient = sums(nodes.place, scores, count, nodes.weight)
    scores -= gradient[nodes.place]
    variance = [sums(nodes.place, scores, count, nodes.weight * column) for column in scores.T]
    # If the effects can absorb a parameter, such as their own mean, the readings' information about
    # it cancels to zero. The rounding error that remains is dropped, because it could swamp the
    # prior's contribution.
    root = np.sqrt(np.abs(np.diagonal(scoring, axis1=1, axis2=2)[:, :known]))
    information, scoring = (
        np.where(np.abs(part) < _ROUNDING * root[:, None] * root[..., None], 0, part)
        + drift.mT @ drift
        for part in (moves.mT @ information @ moves, moves.mT @ scoring @ moves)
    )
    return QuadraticModel(nodes.loglik, gradient, information - np.stack(variance, axis=1), scoring)
