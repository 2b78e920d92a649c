"""Choose sensors by the exchange algorithm: each in turn moves to its best site, given the rest.

The Fisher information is a sum over sensors. Each sensor adds a matrix of low rank, V V', and V is
called its factor. There is a V for each "source", which is one plausible set of true parameters.
"""

from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.problem import Problem
from pfield.planning.design.goal import Goal, prior_precision
from pfield.planning.layouts import sensors_of

# The most times that the exchange goes through all the sensors.
_MAX_PASSES = 8
# The ridge that is added to the information, as a fraction of one typical sensor's information.
_RIDGE = 1e-5


def factors(goal: Goal, sites: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
    """The factors V of each site's information V V', at each true parameter vector in `sources`.

    The result is shaped (site, parameter vector, parameter, rank).
    """
    rows: Any = Problem(goal.model, sensors_of(goal.model, sites)).chains[0].likelihood
    return rows.information_factors(sources)


def information_of(site_factors: np.ndarray) -> np.ndarray:
    """Sum the information V V' over sites, giving a matrix for each set of true parameters."""
    return np.einsum("ksir,ksjr->sij", site_factors, site_factors)


class Exchange:
    """The exchange algorithm, for one design criterion and one sample of true parameter vectors.

    `goal` has the criterion, and `sources` the sample. `site_factors` has the matrices V for which
    each candidate site's information is V V', and `kept_factors` has those of the sensors already
    in place. `base` is the information before any new sensor is added.
    """

    def __init__(
        self,
        goal: Goal,
        sources: np.ndarray,
        site_factors: np.ndarray,
        kept_factors: np.ndarray | None,
    ) -> None:
        self.goal = goal
        typical = np.einsum("ksir,ksir->i", site_factors, site_factors) / (
            len(site_factors) * len(sources)
        )
        # A small ridge keeps the matrix invertible, so that the first sensors can be ranked before
        # every parameter is determined.
        self.base = prior_precision(sources) + np.diag(_RIDGE * np.where(typical > 0, typical, 1))
        if kept_factors is None:
            self.base = self.base + np.zeros((len(sources), 1, 1))  # one for each row of sources
        else:
            self.base = self.base + information_of(kept_factors)

    def score(self, site_factors: np.ndarray) -> float:
        """The design criterion, to be minimised, with new sensors that have these factors."""
        return float(self.goal.score(np.linalg.inv(self.base + information_of(site_factors))))

    def scores_with(self, information: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """For each candidate site, the design criterion if a sensor there is added.

        `candidates` are the sites' `factors`. For the determinant, the result is only an increasing
        function of the criterion. With C the inverse of `information`, Woodbury's identity gives
        the new inverse as C - C V (I + V' C V)⁻¹ V' C, so only a small matrix is inverted per site.
        """
        covariance = np.linalg.inv(information)
        source_count, size, rank = candidates.shape[1:]
        v = candidates.transpose(1, 2, 3, 0)  # shaped (source, parameter, rank, site)
        c_v = (covariance @ v.reshape(source_count, size, -1)).reshape(v.shape)
        inner = np.einsum("siac,sibc->csab", v, c_v) + np.eye(rank)  # I + V' C V
        if self.goal.criterion == "determinant":
            return -np.log(inner[..., 0, 0] if rank == 1 else np.linalg.det(inner)).mean(axis=1)
        # With the goal's weights W, the weighted sum of variances falls by the trace of
        # (I + V' C V)⁻¹ V' C W C V.
        outer = np.einsum("siac,sibc->csab", c_v * self.goal.weights[:, None, None], c_v)
        if rank == 1:
            reduction = (outer / inner)[..., 0, 0]
        else:
            reduction = np.trace(np.linalg.solve(inner, outer), axis1=2, axis2=3)
        present_error = self.goal.error(np.diagonal(covariance, axis1=1, axis2=2))
        return self.goal.summary(present_error - reduction)

    def improved(
        self, site_factors: np.ndarray, count: int, chosen: list[int], *, reuse: bool
    ) -> list[int]:
        """Choose `count` sites, starting from `chosen`, and return their indices.

        Missing sensors are first added greedily. Then each sensor in turn moves to its best site,
        until none moves. With `reuse`, several sensors may share a site.
        """
        chosen, information = list(chosen), self.base + information_of(site_factors[chosen])
        for _ in range(_MAX_PASSES):
            before = list(chosen)
            first = len(chosen) if len(chosen) < count else 0
            for sensor in range(first, count):
                if sensor < len(chosen):
                    information = information - information_of(site_factors[[chosen.pop(sensor)]])
                scores = self.scores_with(information, site_factors)
                if not reuse:
                    scores[chosen] = np.inf
                chosen.insert(sensor, int(np.nanargmin(scores)))
                information = information + information_of(site_factors[[chosen[sensor]]])
            if chosen == before:
                break
            # Sum afresh, so that rounding errors from the subtractions do not build up.
            information = self.base + information_of(site_factors[chosen])
        return chosen

    def best_of_each(self, candidates: np.ndarray) -> np.ndarray:
        """Move each sensor in turn to the best of its own candidate sites. Return their indices.

        `candidates` are `factors` with two leading axes, (sensor, candidate). Each sensor starts at
        its first candidate.
        """
        information, choices = self.base + information_of(candidates[:, 0]), []
        for sensor_candidates in candidates:
            information = information - information_of(sensor_candidates[:1])
            choices.append(int(np.nanargmin(self.scores_with(information, sensor_candidates))))
            information = information + information_of(sensor_candidates[choices[-1:]])
        return np.array(choices)
