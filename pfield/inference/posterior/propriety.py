"""Check that the posterior is proper: under a flat, unbounded prior the likelihood must decay."""

import numpy as np

from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.errors import ModelError, listed
from pfield.inference.posterior.peaks import Peaks
from pfield.notices import Notice

# The profile of the log-posterior is evaluated at these distances from the peak, in standard
# deviations.
_DISTANCES = np.geomspace(10, 1e7, 7)
# The fall of the tail is measured between `_DISTANCES[_TAIL_START]`, which is 1e4, and the last of
# the distances.
_TAIL_START = 3
# If the log-posterior levels off this far below its peak, no sampler will reach the tail.
_OUT_OF_REACH = 20.0


def check_propriety(peaks: Peaks) -> list[Notice]:
    """Refuse an improper posterior, or only warn if its flat tail is far below the peak."""
    problem, best = peaks.objective.problem, peaks.theta[0]
    # For each parameter whose tail does not decay, how far that tail lies below the peak.
    tail_depth: dict[str, float] = {}
    for index in np.flatnonzero(problem.parameters.has_flat_prior).tolist():
        search = ProfileLikelihood(peaks.objective, peaks.theta, [index])
        size = max(abs(best[index]), np.nan_to_num(peaks.widths[index], posinf=0)) or 1
        spread = np.fmin(np.sqrt(peaks.covariance[0, index, index]), size)
        for side, bound in zip((-1, 1), problem.space.bounds, strict=True):
            if np.isfinite(bound[index]):
                continue
            # Walk out in stages, so that the other parameters can follow a ridge.
            starts, profile = best[None], []
            for distance in _DISTANCES:
                theta, value = search.maximize(
                    np.array([best[index] + side * spread * distance]), starts
                )
                starts = np.vstack([theta, best])
                profile.append(value[0])
            # The integral converges only if the density falls faster than 1 / distance.
            needed_fall = np.log(_DISTANCES[-1] / _DISTANCES[_TAIL_START]) + 0.5
            if np.isfinite(profile[-1]) and profile[-1] > profile[_TAIL_START] - needed_fall:
                name = problem.names[index]
                tail_depth[name] = min(
                    tail_depth.get(name, np.inf), peaks.best_value - profile[_TAIL_START]
                )
    remedy = "Give bounds or a proper prior."
    if shallow := [name for name, below in tail_depth.items() if below < _OUT_OF_REACH]:
        raise ModelError(
            f"the posterior is improper: the prior of {listed(shallow)} is flat and unbounded, and "
            f"the likelihood does not die away far out. {remedy}"
        )
    message = (
        f"the prior of {listed(tail_depth)} is flat and unbounded, and the likelihood levels off "
        "far from its peak, so the posterior is improper. The draws describe the peak alone. "
        f"{remedy}"
    )
    return [Notice("improper_posterior", message, tuple(tail_depth))] if tail_depth else []
