"""Integrate out a few random effects by adaptive quadrature, when they all have the same labels.

Each label's rows, called a *cell*, then have their own integral over the effects' z-scores. The
readings determine the z-scores most tightly in one direction. The rule integrates along parallel
*lines* in that direction, which are placed at Gauss-Hermite nodes of the other directions. With one
effect, there is just one line.

Each line has a Gauss-Hermite rule centred on its own peak. The nodes can therefore follow a curved
ridge, such as the arc that a measured range leaves for a sensor's position. If the integrand along
a line is far from normal, it is integrated again by the trapezoidal rule, which is refined until it
converges.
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

# For 1 to 4 effects: the number of Gauss-Hermite nodes in each direction but the one that the
# readings determine best. With more effects, Laplace's method is used.
LINES_ACROSS = {1: 1, 2: 7, 3: 5, 4: 3}
# The number of Gauss-Hermite nodes along that best-determined direction.
_NODES_ALONG = 9
# The Gauss-Hermite result is accepted if the last two coefficients of the integrand's Hermite
# series add up to less than this. The result's error is then about the square of their sum.
_LAST_TERMS = 2e-3
# The trapezoidal rule doubles its number of intervals until the integral's relative change is below
# _SETTLED. Its error is then about the square of that.
_FIRST_INTERVALS, _MOST_INTERVALS, _SETTLED = 32, 512, 3e-4
# The trapezoidal rule extends at least _REACH prior standard deviations to each side of zero. It
# skips nodes whose log-density is more than _NEGLIGIBLE below the peak.
_REACH, _NEGLIGIBLE = 7.0, 25.0
# An entry of an information matrix is taken as rounding error if it is below this fraction of the
# terms that it was computed from.
_ROUNDING = 1e-13
# A node whose posterior probability is below this is left out of the derivatives.
_LEAST_WEIGHT = 1e-11
# The search for the peak of the integrand along a line takes at most this many Newton steps.
_MOST_NEWTON_STEPS = 12


class Nodes(NamedTuple):
    """The quadrature nodes of all the cells of rows, and the resulting integrals.

    For each node, `cell` is the index of its cell, `scores` (node, effect) are the z-scores there,
    and `weight` is its posterior probability. A cell's weights sum to one. `loglik` has each cell's
    log-likelihood, with the effects integrated out.
    """

    cell: np.ndarray
    scores: np.ndarray
    weight: np.ndarray
    loglik: np.ndarray


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and log-weights, such that the integral of f is sum(weight * f(node)).

    The rule is accurate if f is nearly a standard normal density.
    """
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2


def _log_sum(terms: np.ndarray) -> np.ndarray:
    """log(sum(exp(terms))) along the last axis, without overflow."""
    top = np.nan_to_num(terms.max(axis=-1), neginf=0)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class _Lines:
    """Straight lines through the space of z-scores, along which the integrand is evaluated.

    Line i belongs to the cell `cell[i]`, and runs through `origin[i]` along the unit vector
    `direction[i]`. Methods take the numbers of some `lines`, and a distance `along` each.
    """

    conditional: Conditional
    cell: np.ndarray
    origin: np.ndarray
    direction: np.ndarray

    def scores(self, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        return self.origin[lines] + along[:, None] * self.direction[lines]

    def log_density(self, lines: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The log of the integrand, which is the likelihood times the prior, up to a constant."""
        scores = self.scores(lines, along)
        return self.conditional.loglik(self.cell[lines], scores) - (scores**2).sum(axis=1) / 2

    def peaks(self, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position of the integrand's peak along each line, and its standard deviation.

        It uses Newton's method with backtracking. `width` is a first guess at the standard
        deviation.
        """
        count, width = len(width), width.copy()
        peak, step, best = np.zeros(count), np.zeros(count), np.full(count, -np.inf)
        lines = np.arange(count)
        for _ in range(_MOST_NEWTON_STEPS):
            scores, direction = self.scores(lines, (peak + step)[lines]), self.direction[lines]
            value, gradient, *matrices = self.conditional.in_z_scores(self.cell[lines], scores)
            value = value - (scores**2).sum(axis=1) / 2
            slope = ((gradient - scores) * direction).sum(axis=1)
            exact, gauss_newton = (
                1 + np.einsum("li,lij,lj->l", direction, m, direction) for m in matrices
            )
            # The prior alone has curvature 1. Where the readings take away half of that, use the
            # Gauss-Newton curvature, which is always at least 1.
            curvature = np.where(exact > 0.5, exact, gauss_newton)
            is_better = (value > best[lines]) & np.isfinite(slope + curvature)
            moved = lines[is_better]
            peak[moved] += step[moved]
            best[moved], width[moved] = value[is_better], curvature[is_better] ** -0.5
            step[lines] = np.where(is_better, np.clip(slope / curvature, -2, 2), step[lines] / 4)
            if not (lines := lines[np.abs(step[lines]) > 0.01 * width[lines]]).size:
                break
        return peak, width


def integrate(
    conditional: Conditional, modes: Modes, *, is_normal: bool = False, is_check: bool = False
) -> Nodes:
    """Integrate out each cell's z-scores, with a rule that is centred on their `modes`.

    `is_normal` says that their posterior is exactly normal, so that three nodes in each direction
    are exact. `is_check` asks for a finer rule to compare with the usual one: it has more lines,
    and uses the trapezoidal rule on all of them.
    """
    centre = modes.scores[conditional.layout.slots]
    count, size = centre.shape
    information = np.nan_to_num(modes.cells.information, posinf=0, neginf=0)
    # Find the principal axes of the effects' posterior for each group of rows, and the standard
    # deviation along each axis, limited to twice the prior's. The last axis is the narrowest, and
    # the one-dimensional rules, or lines, run along it.
    if size > 1:
        curvature, axes = np.linalg.eigh(information)
    else:
        curvature, axes = information[:, 0], np.ones_like(information)
    widths = np.maximum(1 + curvature, 0.25) ** -0.5

    # Place the lines on a Gauss-Hermite grid over the other axes.
    extra_nodes = 4 if is_check else 0
    nodes, log_weights = _hermite(3 if is_normal else LINES_ACROSS[size] + extra_nodes)
    grid = np.array([*product(range(len(nodes)), repeat=size - 1)], int)
    offsets = np.einsum("gij,gj,kj->gki", axes[..., :-1], widths[:, :-1], nodes[grid])
    log_across = log_weights[grid].sum(axis=1) + np.log(widths[:, :-1]).sum(axis=1)[:, None]
    cell = np.repeat(np.arange(count), len(grid))
    lines = _Lines(
        conditional, cell, (centre[:, None] + offsets).reshape(-1, size), axes[cell, :, -1]
    )
    peak, width = np.zeros(len(cell)), widths[cell, -1]
    if size > 1 and not is_normal:
        peak, width = lines.peaks(width)

    # Integrate along each line. `share` is the fraction of the whole integral that a line holds.
    nodes, log_weights = _hermite(3 if is_normal else _NODES_ALONG)
    all_lines, along = np.arange(len(cell)), peak[:, None] + width[:, None] * nodes
    terms = lines.log_density(np.repeat(all_lines, len(nodes)), along.ravel()).reshape(along.shape)
    terms += log_weights + np.log(width)[:, None]
    by_line = _log_sum(terms).reshape(log_across.shape) + log_across
    share = np.exp(by_line - _log_sum(by_line)[:, None]).ravel()
    is_inaccurate = np.zeros(len(cell), bool)
    if not is_normal:
        # A line that holds a small share of the whole integral need not be as accurate.
        is_inaccurate = (_last_terms(terms) * np.sqrt(share) > _LAST_TERMS) | (
            is_check & (share > 0)
        )

    # Where the Gauss-Hermite rule is inaccurate, replace its nodes by the trapezoidal rule's.
    kept = np.flatnonzero(~is_inaccurate)
    parts = [(np.repeat(kept, len(nodes)), along[kept].ravel(), terms[kept].ravel())]
    if (inaccurate := np.flatnonzero(is_inaccurate)).size:
        reach = _REACH + np.abs((lines.scores(all_lines, peak) * lines.direction).sum(axis=1))
        parts += _trapezoidal(
            lines.log_density, inaccurate, peak[inaccurate], width[inaccurate], reach[inaccurate]
        )

    # Add up the nodes of each integral, relative to its largest term so that nothing underflows.
    line, along, terms = map(np.concatenate, zip(*parts, strict=True))
    largest = np.where(np.isfinite(modes.log_joint), modes.log_joint, 0)
    np.maximum.at(largest, cell[line], terms)
    weight = np.exp(terms + log_across.ravel()[line] - largest[cell[line]])
    total = np.bincount(cell[line], weight, count)
    weight /= total[cell[line]]
    loglik = np.where(
        np.isnan(modes.log_joint), np.nan, largest + np.log(total) - size * LOG_ROOT_TWO_PI
    )
    used = np.flatnonzero(weight > _LEAST_WEIGHT)
    return Nodes(cell[line[used]], lines.scores(line[used], along[used]), weight[used], loglik)


def _last_terms(terms: np.ndarray) -> np.ndarray:
    """Estimate how far the integrand on each line is from a normal density.

    `terms` are the logs of the Gauss-Hermite terms, shaped (line, node). The result is the total
    size of the integrand's two highest Hermite coefficients, which vanish for a normal density.
    """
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
    """Integrate along some `lines` by the trapezoidal rule, halving its step until it converges.

    Each line is covered to a distance `reach` on both sides of its `peak`. The nodes are evenly
    spaced in the arcsinh of their distance from the peak, so that they also cover heavy tails.

    Returns a list of (line, position, log of the weighted term), each an array with an entry per
    node.
    """
    end, parts = np.arcsinh(reach / (2 * width)), []

    def position(active: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Map evenly spaced values from -1 to 1 to positions along the `active` lines."""
        return peak[active] + 2 * width[active] * np.sinh(end[active] * grid)

    def log_integrand(active: np.ndarray, grid: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        """The log-density times that map's slope, shaped (line, node); -inf where not wanted."""
        values, (row, column) = np.full(is_wanted.shape, -np.inf), np.nonzero(is_wanted)
        line, grid = active[row], grid[column]
        slope = 2 * width[line] * end[line] * np.cosh(end[line] * grid)
        values[row, column] = log_density(lines[line], position(line, grid)) + np.log(slope)
        return values

    active, grid = np.arange(len(lines)), np.linspace(-1, 1, _FIRST_INTERVALS + 1)
    values = log_integrand(active, grid, np.ones((len(lines), len(grid)), bool))
    while True:
        # Compare the rule with one that uses only every second node.
        change = _log_sum(values) - _log_sum(values[:, ::2]) - np.log(2)
        is_done = ~(np.abs(change) > _SETTLED) | (len(grid) > _MOST_INTERVALS)
        matters = values > values.max(axis=1, keepdims=True) - _NEGLIGIBLE
        row, column = np.nonzero(matters & is_done[:, None])
        terms = values[row, column] + np.log(grid[1] - grid[0])
        parts.append((lines[active[row]], position(active[row], grid[column]), terms))
        if is_done.all():
            return parts
        active, values, matters = active[~is_done], values[~is_done], matters[~is_done]
        grid = np.linspace(-1, 1, 2 * len(grid) - 1)
        between = log_integrand(active, grid[1::2], matters[:, 1:] | matters[:, :-1])
        values = np.insert(values, np.arange(1, values.shape[1]), between, axis=1)


def marginal_derivatives(conditional: Conditional, nodes: Nodes) -> QuadraticModel:
    """Each cell's log-likelihood with the effects integrated out, and its derivatives in `theta`.

    The gradient is the posterior mean of the gradient at fixed z-scores, and the Hessian follows
    from Louis' identity. The z-scores are reparametrised to move with the parameters as their mode
    does. This leaves the integrals unchanged, and avoids cancellation when the readings determine
    an effect far better than its prior does.
    """
    count, theta_size, size = len(nodes.loglik), conditional.theta.shape[1], nodes.scores.shape[1]
    gradients = np.empty((len(nodes.cell), theta_size + size))
    prior = np.diag(np.r_[np.zeros(theta_size), np.ones(size)])
    information, scoring = np.zeros((2, count, *prior.shape))
    for chunk, at_nodes in conditional.expansions(nodes.cell, nodes.scores):
        gradients[chunk] = at_nodes.gradient
        information += sums(nodes.cell[chunk], at_nodes.information, count, nodes.weight[chunk])
        scoring += sums(nodes.cell[chunk], at_nodes.scoring, count, nodes.weight[chunk])
    gradients[:, theta_size:] -= nodes.scores

    # `drift` is the derivative of the z-scores' mode with respect to the parameters, and `moves` is
    # that of the parameters and the z-scores together.
    joint = prior + np.where(np.isfinite(scoring).all(axis=(1, 2), keepdims=True), scoring, 0)
    drift = -np.linalg.solve(joint[:, theta_size:, theta_size:], joint[:, theta_size:, :theta_size])
    moves = np.hstack([np.broadcast_to(np.eye(theta_size), (count, theta_size, theta_size)), drift])
    node_gradients = gradients[:, :theta_size] + np.einsum(
        "nk,nki->ni", gradients[:, theta_size:], drift[nodes.cell]
    )
    gradient = sums(nodes.cell, node_gradients, count, nodes.weight)
    node_gradients -= gradient[nodes.cell]
    variance = [
        sums(nodes.cell, node_gradients, count, nodes.weight * column)
        for column in node_gradients.T
    ]
    # If the effects can absorb a parameter, such as their own mean, the readings' information about
    # it cancels to zero. The rounding error that remains is dropped, because it could swamp the
    # prior's contribution.
    root = np.sqrt(np.abs(np.diagonal(scoring, axis1=1, axis2=2)[:, :theta_size]))
    information, scoring = (
        np.where(np.abs(part) < _ROUNDING * root[:, None] * root[..., None], 0, part)
        + drift.mT @ drift
        for part in (moves.mT @ information @ moves, moves.mT @ scoring @ moves)
    )
    return QuadraticModel(nodes.loglik, gradient, information - np.stack(variance, axis=1), scoring)
