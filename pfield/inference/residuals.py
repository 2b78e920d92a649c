"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal under the right model."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri, ndtri_exp

from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Clip
from pfield.chain.stage import Tensor
from pfield.compat import log_sum_exp
from pfield.inference.outcomes import blurred, noise_tails, outcomes
from pfield.inference.problem import BoundChain
from pfield.inference.readings import Readings

# The shortcut gives one tail, so the other is good only this far out.
_QUICK_UP_TO = 5.0
# Stands for a tail too small for a float.
_LARGEST = 38.0


class Residuals(NamedTuple):
    randomised: np.ndarray
    # The nearest to zero that the randomisation could have given.
    least: np.ndarray


@np.errstate(all="ignore")
def quantile_residuals(chain: BoundChain, values: np.ndarray, seed: int) -> Residuals:
    """A sensor's random number depends on its place in its event, not on the other events."""
    readings, spans = chain.readings, chain.events
    rows = spans.rows
    randomised = ndtri(np.exp(readings.quick_log_below(values, rows)))
    least = randomised.copy()
    left = np.flatnonzero(~(np.abs(randomised) < _QUICK_UP_TO) & readings.are_valid(values))
    if left.size:
        parts = [
            _log_tails(readings, values[:, left[b]], left[b]) for b in readings.blocks(len(left))
        ]
        below, at, above = np.concatenate(parts, axis=1)
        place = left - spans.first[np.searchsorted(spans.ends, left, side="right")]
        share = np.random.default_rng([seed, 1]).random(place.max() + 1)[place]
        randomised[left] = _score(
            np.logaddexp(below, at + np.log(share)), np.logaddexp(above, at + np.log1p(-share))
        )
        least[left] = np.clip(
            0, _score(below, np.logaddexp(above, at)), _score(np.logaddexp(below, at), above)
        )
    return Residuals(
        *(np.where(np.isinf(r), np.sign(r) * _LARGEST, r) for r in (randomised, least))
    )


def _score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


def _log_tails(readings: Readings, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The log-probabilities of a reading below this one, equal to it, and above it."""
    settings, reading = readings.settings(values, rows), readings.reading[rows]
    is_clipped, never = isinstance(readings.stages.quantizer, Clip), np.full(len(rows), -np.inf)
    if readings.is_ideal:
        index, lower, upper, _ = (part[rows, 0] for part in readings.nearest[0])
        is_exact = is_clipped & (index == Clip.PASSING_CELL)
        edges = (np.where(is_exact, reading, edge) for edge in (lower, upper))
        below, above = readings.sums.run(noise_tails, settings, *edges)
        return np.array([below, np.where(is_exact, never, readings.loglik(values, rows)), above])
    is_digital = readings.stages.channel.delivers_points
    if not is_clipped and not is_digital:
        below, above = readings.sums.run(_mixture_tails, settings, reading)
        return np.array([below, never, above])
    found = outcomes(readings, values, rows) if is_digital else blurred(readings, settings, reading)
    possible = readings.with_readings(rows[found.owner], found.reading)
    mass = found.weight * np.exp(
        possible.loglik(values[:, found.owner], np.arange(len(found.owner)))
    )
    gap = found.reading - reading[found.owner]
    if is_digital:  # a reading may have been written with fewer digits than its point
        each = np.abs(gap).reshape(len(rows), -1)
        gap[(each == each.min(axis=1, keepdims=True)).ravel()] = 0
    return np.log([np.bincount(found.owner, mass * side) for side in (gap < 0, gap == 0, gap > 0)])


def _mixture_tails(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    """Both tails through a noisy channel. The outer cells of a window take in all beyond them."""
    cells, wide = chain.candidates(field, reading), chain.across_cells()
    index = cells.index + 0 * field[:, None]
    is_first, is_last = pt.eq(index, index[:, 0, None]), pt.eq(index, index[:, -1, None])
    edges = pt.switch(is_first, -np.inf, cells.lower), pt.switch(is_last, np.inf, cells.upper)
    mass = pt.switch(is_first & is_last, 0.0, wide.noise.log_interval(*edges, field[:, None]))
    tails = wide.channel.log_tails(chain.channel.mismatch(reading[:, None], cells, chain.quantizer))
    terms = [mass + tail for tail in tails]
    return [log_sum_exp(t) for t in terms]
