"""Check that the posterior is proper: under a flat, unbounded prior the likelihood must decay."""

import numpy as np

from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.errors import ModelError, listed
from pfield.inference.posterior.peaks import Peaks
from pfield.notices import Notice

# The tail is compared at these two distances from the peak, in standard deviations.
_FAR = np.array([1e4, 1e7])
# If the log-posterior levels off this far below its peak, no sampler will reach the tail.
_OUT_OF_REACH = 20.0


def check_propriety(peaks: Peaks) -> list[Notice]:
    """Refuse an improper posterior, or only warn if its flat tail is far below the peak."""
    problem, best = peaks.objective.problem, peaks.theta[0]
    depth: dict[str, float] = {}
    for index in np.flatnonzero(problem.parameters.has_flat_prior).tolist():
        search = ProfileLikelihood(peaks.objective, peaks.theta, [index])
        size = max(abs(best[index]), np.nan_to_num(peaks.widths[index], posinf=0)) or 1
        spread = np.fmin(np.sqrt(peaks.covariance[0, index, index]), size)
        for side, bound in zip((-1, 1), problem.space.bounds, strict=True):
            if np.isfinite(bound[index]):
                continue
            # Walk out in stages, so that the other parameters can follow a ridge.
            starts, heights = best[None], []
            for distance in np.geomspace(10, _FAR[1], 7):
                theta, value = search.maximize(
                    np.array([best[index] + side * spread * distance]), starts
                )
                starts = np.vstack([theta, best])
                heights.append(value[0])
            # The integral converges only if the density falls faster than 1 / distance.
            if heights[-1] > heights[3] - np.log(_FAR[1] / _FAR[0]) - 0.5 and np.isfinite(
                heights[-1]
            ):
                name = problem.names[index]
                depth[name] = min(depth.get(name, np.inf), peaks.height - heights[3])
    remedy = "Give bounds or a proper prior."
    if shallow := [name for name, below in depth.items() if below < _OUT_OF_REACH]:
        raise ModelError(
            f"the posterior is improper: the prior of {listed(shallow)} is flat and unbounded, and "
            f"the likelihood does not die away far out. {remedy}"
        )
    message = (
        f"the prior of {listed(depth)} is flat and unbounded, and the likelihood levels off far "
        f"from its peak, so the posterior is improper. The draws describe the peak alone. {remedy}"
    )
    return [Notice("improper_posterior", message, tuple(depth))] * bool(depth)
