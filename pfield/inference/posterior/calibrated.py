"""What a model's calibration does to the posterior, apart from tempering its likelihood."""

from typing import Any

import numpy as np
from scipy.special import softmax

from pfield.engine.problem.prior_draws import prior_draws
from pfield.engine.problem.problem import Problem
from pfield.errors import listed
from pfield.inference.estimation.prior_information import (
    NOTABLE_PRIOR_CHANGE,
    log_prior_along,
    prior_change,
)
from pfield.inference.posterior.peaks import Peaks
from pfield.inference.uncertainty.allowance import as_applied, position_allowance
from pfield.notices import Notice, names_where

# A coordinate with a prior is drawn on a grid. This many of its points are evenly spaced, as many
# follow the draws, and twice as many follow the prior.
_GRID_POINTS = 300
# That grid reaches this many standard deviations of the extra error beyond the draws.
_GRID_REACH = 8
# To cover the prior's tails, a copy of its draws is stretched from their median by this factor.
_TAIL_STRETCH = 4
# The grid's weights are computed for this many draws at a time, to limit the memory used.
_DRAWS_AT_ONCE = 1000
# A prior has moved the peak by about one standard deviation if its log-density changes by this much
# over that distance.
_STRONG_PULL = 1.0


def with_allowance(peaks: Peaks, theta: np.ndarray, seed: int) -> np.ndarray:
    """Add the calibration's extra normal error to each source's position in each draw.

    A draw is a position q that the readings point to. The true position p is drawn given q, with a
    density proportional to prior(p) normal(p - q), so the error does not widen the prior.

    `theta` has the parameters on its last axis. It is returned as it is if there is no such error.
    """
    problem = peaks.objective.problem
    if problem.calibration is None or not problem.calibration.allowance:
        return theta
    flat, rng = theta.reshape(-1, theta.shape[-1]), np.random.default_rng([seed, 1])
    deviation = position_allowance(problem, flat)
    moved = rng.normal(flat, deviation)
    lower, upper = problem.space.bounds
    while ((moved < lower) | (moved > upper)).any():  # reflect draws into the bounds
        moved = np.where(moved < lower, 2 * lower - moved, np.minimum(moved, 2 * upper - moved))
    for index in np.flatnonzero(
        deviation.all(axis=0) & ~problem.parameters.has_flat_prior
    ).tolist():
        edges = _grid(problem, index, moved[:, index], deviation[:, index].max(), seed)
        log_prior = log_prior_along(problem, flat[0], index, (edges[:-1] + edges[1:]) / 2)
        moved[:, index] = _drawn_on_grid(edges, log_prior, flat[:, index], deviation[:, index], rng)
    return moved.reshape(theta.shape)


def _grid(
    problem: Problem, index: int, draws: np.ndarray, deviation: float, seed: int
) -> np.ndarray:
    """The edges of cells that are narrow enough for both the `draws` and the prior of `index`."""
    reach = _GRID_REACH * deviation
    even = np.linspace(draws.min() - reach, draws.max() + reach, _GRID_POINTS)
    quantiles = np.quantile(draws, np.linspace(0, 1, _GRID_POINTS))
    from_prior = prior_draws(problem, _GRID_POINTS, seed)[:, index]
    in_tails = np.median(from_prior) + _TAIL_STRETCH * (from_prior - np.median(from_prior))
    edges = np.concatenate([even, quantiles, from_prior, in_tails])
    lower, upper = (bound[index] for bound in problem.space.bounds)
    return np.unique(np.clip(edges[np.isfinite(edges)], lower, upper))


def _drawn_on_grid(
    edges: np.ndarray,
    log_prior: np.ndarray,
    centres: np.ndarray,
    deviations: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each of `centres`, draw from the prior times a normal density around that centre.

    `log_prior` is the prior's log-density in the middle of each cell between the `edges`.
    """
    widths = np.diff(edges)
    middles = edges[:-1] + widths / 2
    log_mass = np.where(np.isnan(log_prior), -np.inf, log_prior) + np.log(widths)
    cells = np.empty(len(centres), int)
    for first in range(0, len(centres), _DRAWS_AT_ONCE):
        block = slice(first, first + _DRAWS_AT_ONCE)
        log_weight = (
            log_mass - ((middles - centres[block, None]) / deviations[block, None]) ** 2 / 2
        )
        cumulative = softmax(log_weight, axis=1).cumsum(axis=1)
        cells[block] = (cumulative[:, :-1] < rng.random((len(cumulative), 1))).sum(axis=1)
    return edges[cells] + widths[cells] * rng.random(len(cells))


def prior_pull_warnings(peaks: Peaks) -> list[Notice]:
    """A warning if a narrow prior has moved the position that the readings point to.

    The sampler applies the prior to that position, although it describes the true one. This makes
    little difference unless the prior pulls against the readings.
    """
    problem, theta = peaks.objective.problem, peaks.theta[:1]
    allowance = position_allowance(problem, theta)
    is_narrow = prior_change(problem, theta, allowance) > NOTABLE_PRIOR_CHANGE
    deviation = np.where(is_narrow, np.sqrt(np.diag(peaks.covariance[0])), 0)
    is_pulled = prior_change(problem, theta, deviation)[0] > _STRONG_PULL
    if not (names := names_where(problem.names, is_pulled)):
        return []
    message = (
        f"the readings point away from the prior of {listed(names)}. The model's own error in "
        "position may explain that, but it is added only after sampling. So the position's "
        "posterior is approximate, and other parameters, such as the noise level, may be biased. "
        "Compare them with a run that has a flat prior on the position."
    )
    return [Notice("prior_within_allowance", message, names)]


def calibration_notes(peaks: Peaks) -> dict[str, Any]:
    """A posterior's attributes "temperature" and "note", which describe any calibration."""
    problem, temperature = peaks.objective.problem, peaks.objective.temperature
    calibration = as_applied(problem.calibration, position_allowance(problem, peaks.theta[:1]))
    if calibration is None:
        return {}
    how = calibration.described(peaks.calibrated_at, problem.chains[0].events.size)
    note = f"The posterior's errors are {how}."
    if temperature != 1:
        note += f" It is tempered: its log-likelihood is divided by {temperature:.3g}."
    return {"temperature": temperature, "note": note}
