"""Backward sampling of paths, with Metropolis steps in place of a sum (Bunch and Godsill, 2013).

Under constant velocity a state almost determines its parent, so sampled paths would soon merge. In
that case the filter's cloud is treated as a mixture of normal kernels, and each kernel gets the
backward step of Rauch, Tung and Striebel.
"""

from collections.abc import Sequence

import numpy as np

from pfield.inference.posterior.smc import resampled
from pfield.inference.tracking.motion import Dynamics
from pfield.inference.tracking.particle_filter import Cloud, moments

# The number of Metropolis proposals for each path's parent. Up to `_MOST_OFFERS` are made if the
# filter recorded no parents, or while fewer than `_LEAST_SHARE` of the paths are effective.
_OFFERS, _MOST_OFFERS, _LEAST_SHARE = 1, 40, 0.05
# A cloud counts as normal if its skewness and excess kurtosis are within these limits, plus
# sampling error.
_SKEWNESS, _KURTOSIS = 0.4, 0.8
# In any other cloud, each kernel has this share of the variance.
_BANDWIDTH = 0.15


def backward_paths(
    clouds: Sequence[Cloud], times: np.ndarray, dynamics: Dynamics, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The paths shaped (step, entry, path), and their effective number at each step."""
    rng, (size, count) = np.random.default_rng([seed, 1]), clouds[0].states.shape
    paths, effective = np.empty((len(clouds), size, count)), np.full(len(clouds), float(count))
    chosen = np.arange(count)
    for step, cloud in reversed(list(enumerate(clouds))):
        later = clouds[step + 1] if step + 1 < len(clouds) else None
        if later is None or later.restart:
            chosen = resampled(cloud.weights, rng)
        else:
            move = dynamics.matrices(times[step + 1] - times[step])
            if dynamics.inertial:
                paths[step] = dynamics.reflect(_kernel_step(cloud, *move, paths[step + 1], rng))
                continue
            parents = None if later.parents is None else later.parents[chosen]
            chosen = _parents(cloud, *move, paths[step + 1], parents, rng)
        paths[step] = cloud.states.take(chosen, axis=1)
        effective[step] = _effective(chosen)
    for step, cloud in enumerate(clouds):
        # The jump was detected some steps after it happened, so use the new state for those steps.
        if cloud.restart:
            paths[step + 1 - cloud.restart : step] = paths[step]
    return paths, effective


def _effective(chosen: np.ndarray) -> float:
    counts = np.bincount(chosen)
    return len(chosen) ** 2 / float(counts @ counts)


def _parents(
    cloud: Cloud,
    transition: np.ndarray,
    root: np.ndarray,
    later: np.ndarray,
    parents: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    whiten, count = np.linalg.inv(root), len(cloud.weights)
    sources, targets = whiten @ transition @ cloud.states, whiten @ later

    def distance(parents: np.ndarray) -> np.ndarray:
        gap = targets - sources.take(parents, axis=1)
        return np.einsum("ip,ip->p", gap, gap)

    offers = resampled(cloud.weights, rng)
    least = _MOST_OFFERS if parents is None else _OFFERS
    current = distance(parents := offers if parents is None else parents)
    for number, shift in enumerate(rng.integers(count, size=_MOST_OFFERS)):
        if number >= least and _effective(parents) > _LEAST_SHARE * count:
            break
        other = distance(offered := np.concatenate([offers[shift:], offers[:shift]]))
        is_taken = other - current < 2 * rng.standard_exponential(count)
        parents, current = np.where(is_taken, offered, parents), np.where(is_taken, other, current)
    return parents


def _is_normal(centred: np.ndarray, weights: np.ndarray, root: np.ndarray) -> bool:
    white = np.linalg.inv(root) @ centred
    squares, error = white**2 * weights, 3 * np.sqrt(weights @ weights)
    is_even = np.abs(squares @ white.T).max() < _SKEWNESS + 6**0.5 * error
    is_light = np.abs((squares * white**2).sum(axis=1) - 3).max() < _KURTOSIS + 24**0.5 * error
    return bool(is_even and is_light)


def _kernel_step(
    cloud: Cloud,
    transition: np.ndarray,
    root: np.ndarray,
    later: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw from a kernel, and condition the draw on the later state by Matheron's rule."""
    mean, covariance = moments(cloud.states, cloud.weights)
    centres, kernel = mean[:, None], np.linalg.cholesky(covariance)
    share = 1.0 if _is_normal(cloud.states - centres, cloud.weights, kernel) else _BANDWIDTH
    cross_covariance = share * transition @ covariance
    predicted_covariance = cross_covariance @ transition.T + root @ root.T
    if share < 1:
        cloud = cloud._replace(states=centres + np.sqrt(1 - share) * (cloud.states - centres))
        chosen = _parents(
            cloud, transition, np.linalg.cholesky(predicted_covariance), later, None, rng
        )
        centres = cloud.states.take(chosen, axis=1)
    drawn = centres + np.sqrt(share) * kernel @ rng.standard_normal(later.shape)
    miss = later - transition @ drawn - root @ rng.standard_normal(later.shape)
    return drawn + np.linalg.solve(predicted_covariance, cross_covariance).T @ miss
