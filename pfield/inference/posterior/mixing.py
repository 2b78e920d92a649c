"""Rank-normalised R-hat and effective sample size (Vehtari et al., 2021), tested against ArviZ.

They are written here because ArviZ's own functions would take a third of the time that sampling a
small posterior takes.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import ndtri


def rhat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """For draws shaped (chain, draw): R-hat, and the lesser of the bulk and the tail ESS.

    R-hat is NaN for a single chain.
    """
    if not np.isfinite(draws).all() or draws.shape[1] < 4:
        return np.nan, np.nan
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    bulk, ordered = _normal_scores(halves)
    median = ordered[[len(ordered) // 2 - 1, len(ordered) // 2]].mean()
    folded, _ = _normal_scores(np.abs(halves - median))
    low, high = ordered[((len(ordered) - 1) * np.array([0.05, 0.95])).astype(int)]
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant has no R-hat
        rhat = max(_rhat(bulk), _rhat(folded)) if len(draws) > 1 else np.nan
        return rhat, min(_ess(series) for series in (bulk, halves <= low, halves <= high))


@lru_cache(maxsize=4)
def _scores_of_ranks(count: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2, ..., count. Ties have half ranks."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantile of each draw's rank, and the draws in increasing order."""
    order = draws.argsort(axis=None)
    ordered = draws.take(order)
    # The index at which each run of equal draws starts, followed by the end of the last run.
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(draws.size)
    scores[order] = _scores_of_ranks(draws.size)[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(draws.shape), ordered


def _rhat(chains: np.ndarray) -> float:
    between, within = chains.mean(axis=1).var(ddof=1), chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt(1 - 1 / chains.shape[1] + between / within))


def _ess(chains: np.ndarray) -> float:
    """The effective sample size, by Geyer's initial monotone sequence of autocorrelations."""
    length, means = chains.shape[1], chains.mean(axis=1)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means[:, None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    covariance = fft.irfft(power, padded)[:length] / length
    if not (variance := covariance[0] + means.var(ddof=1)):
        return float(chains.size)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    # Sum the autocorrelations in pairs of lags, up to the first pair that is not positive.
    count = np.append(pairs[:-1] <= 0, True).argmax()
    autocorrelation_time = (
        2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlation[2 * count], 0)
    )
    return float(chains.size / max(autocorrelation_time, 1 / np.log10(chains.size)))
