"""Choose sensors by exchange: each in turn moves to the best site, given all the others."""

from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.problem import Problem
from pfield.planning.design.goal import Goal, prior_precision
from pfield.planning.layouts import sensors_of

_MOST_PASSES = 8


def factors(goal: Goal, sites: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
    """V shaped (site, source, parameter, rank), such that a sensor's information is V V'."""
    rows: Any = Problem(goal.model, sensors_of(goal.model, sites)).chains[0].likelihood
    return rows.information_factors(sources)


def information_of(site_factors: np.ndarray) -> np.ndarray:
    """Sum the information V V' of some sites, for each source."""
    return np.einsum("ksir,ksjr->sij", site_factors, site_factors)


class Exchange:
    """The exchange algorithm. `base` is the information before any new sensor is added."""

    def __init__(
        self, goal: Goal, sources: np.ndarray, sites: np.ndarray, kept: np.ndarray | None
    ) -> None:
        self.goal = goal
        typical = np.einsum("ksir,ksir->i", sites, sites) / (len(sites) * len(sources))
        # A small ridge keeps the matrix invertible, so that the first sensors can be ranked before
        # every parameter is determined.
        self.base = prior_precision(sources) + np.diag(1e-5 * np.where(typical > 0, typical, 1))
        self.base = self.base + (
            np.zeros((len(sources), 1, 1)) if kept is None else information_of(kept)
        )

    def score(self, site_factors: np.ndarray) -> float:
        return float(self.goal.score(np.linalg.inv(self.base + information_of(site_factors))))

    def scores_with(self, information: np.ndarray, options: np.ndarray) -> np.ndarray:
        """The score with each option added, up to a monotone change, by Woodbury's identity."""
        inverse = np.linalg.inv(information)
        (count, sources, size, rank), by_source = options.shape, options.transpose(1, 2, 3, 0)
        pulled = (inverse @ by_source.reshape(sources, size, -1)).reshape(
            sources, size, rank, count
        )
        inner = np.einsum("siac,sibc->csab", by_source, pulled) + np.eye(rank)
        if self.goal.criterion == "determinant":
            return -np.log(inner[..., 0, 0] if rank == 1 else np.linalg.det(inner)).mean(axis=1)
        outer = np.einsum("siac,sibc->csab", pulled * self.goal.weights[:, None, None], pulled)
        gain = (
            (outer / inner)[..., 0, 0]
            if rank == 1
            else np.trace(np.linalg.solve(inner, outer), axis1=2, axis2=3)
        )
        return self.goal.summary(self.goal.error(np.diagonal(inverse, axis1=1, axis2=2)) - gain)

    def improved(
        self, sites: np.ndarray, count: int, chosen: list[int], *, reuse: bool
    ) -> list[int]:
        """Fill `chosen` up to `count` greedily, then exchange until no move improves the score."""
        chosen, information = list(chosen), self.base + information_of(sites[chosen])
        for _ in range(_MOST_PASSES):
            before = list(chosen)
            for place in range(len(chosen) if len(chosen) < count else 0, count):
                if place < len(chosen):
                    information = information - information_of(sites[[chosen.pop(place)]])
                scores = self.scores_with(information, sites)
                scores[[] if reuse else chosen] = np.inf
                chosen.insert(place, int(np.nanargmin(scores)))
                information = information + information_of(sites[[chosen[place]]])
            if chosen == before:
                break
            information = self.base + information_of(sites[chosen])
        return chosen

    def best_of_each(self, options: np.ndarray) -> np.ndarray:
        """Move each sensor in turn from its first option (sensor, option, ...) to its best."""
        information, choices = self.base + information_of(options[:, 0]), []
        for sensor_options in options:
            information = information - information_of(sensor_options[:1])
            choices.append(int(np.nanargmin(self.scores_with(information, sensor_options))))
            information = information + information_of(sensor_options[choices[-1:]])
        return np.array(choices)
