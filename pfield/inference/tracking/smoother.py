"""The smoother: sample whole paths backwards through the filter's particles.

Each path chooses its previous particle by Metropolis steps, which avoids a sum over all particles
(Bunch and Godsill, 2013). Under constant velocity a state almost determines its parent, so such
paths would soon merge. In that case the filter's particles are treated as a mixture of normal
kernels, and each kernel gets the backward step of Rauch, Tung and Striebel.
"""

from collections.abc import Sequence

import numpy as np

from pfield.inference.posterior.smc import resampled
from pfield.inference.tracking.motion import Dynamics
from pfield.inference.tracking.particle_filter import Cloud, moments

# Each path gets at least `_LEAST_PROPOSALS` Metropolis proposals for its parent. It gets up to
# `_MOST_PROPOSALS` if the filter recorded no parents, or while the effective number of distinct
# parents is below `_LEAST_SHARE` of the paths.
_LEAST_PROPOSALS, _MOST_PROPOSALS, _LEAST_SHARE = 1, 40, 0.05
# The particles of a time step count as normally distributed if their skewness and excess kurtosis
# are within these limits, plus sampling error. They are then replaced by a single normal kernel.
_SKEWNESS, _KURTOSIS = 0.4, 0.8
# If the particles are not normal, each becomes a kernel with this share of their variance.
_BANDWIDTH = 0.15


def backward_paths(
    clouds: Sequence[Cloud], times: np.ndarray, dynamics: Dynamics, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw as many paths as there are particles, given all the readings.

    Returns the paths, shaped (step, entry of the state, path), and the effective number of distinct
    ones at each step.
    """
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
        effective[step] = _effective_number(chosen)
    for step, cloud in enumerate(clouds):
        # The jump was detected some steps after it happened, so use the new state for those steps.
        if cloud.restart:
            paths[step + 1 - cloud.restart : step] = paths[step]
    return paths, effective


def _effective_number(chosen: np.ndarray) -> float:
    """The effective number of distinct particles among the indices `chosen`."""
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
    """For each of the `later` states, draw the index of the particle that it came from.

    Metropolis steps propose particles of `cloud` by their weights, and accept them by the motion's
    density. They start from `parents`, if those are given.
    """
    whiten, count = np.linalg.inv(root), len(cloud.weights)
    predicted, targets = whiten @ transition @ cloud.states, whiten @ later

    def distance(parents: np.ndarray) -> np.ndarray:
        gap = targets - predicted.take(parents, axis=1)
        return np.einsum("ip,ip->p", gap, gap)

    candidates = resampled(cloud.weights, rng)
    least_proposals = _MOST_PROPOSALS if parents is None else _LEAST_PROPOSALS
    if parents is None:
        parents = candidates
    current = distance(parents)
    for number, shift in enumerate(rng.integers(count, size=_MOST_PROPOSALS)):
        if number >= least_proposals and _effective_number(parents) > _LEAST_SHARE * count:
            break
        proposed = np.concatenate([candidates[shift:], candidates[:shift]])
        other = distance(proposed)
        is_taken = other - current < 2 * rng.standard_exponential(count)
        parents, current = np.where(is_taken, proposed, parents), np.where(is_taken, other, current)
    return parents


def _is_normal(centred: np.ndarray, weights: np.ndarray, root: np.ndarray) -> bool:
    """Whether weighted particles have about the third and fourth moments of a normal.

    `centred` has their offsets from the mean, and `root` is the Cholesky factor of their
    covariance.
    """
    white = np.linalg.inv(root) @ centred
    squares, error = white**2 * weights, 3 * np.sqrt(weights @ weights)
    is_symmetric = np.abs(squares @ white.T).max() < _SKEWNESS + 6**0.5 * error
    has_normal_tails = (
        np.abs((squares * white**2).sum(axis=1) - 3).max() < _KURTOSIS + 24**0.5 * error
    )
    return bool(is_symmetric and has_normal_tails)


def _kernel_step(
    cloud: Cloud,
    transition: np.ndarray,
    root: np.ndarray,
    later: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each of the `later` states, draw the state one step before it.

    The draw comes from a normal kernel of `cloud`, and is conditioned on the later state by
    Matheron's rule.
    """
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
