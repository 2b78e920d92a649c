"""Sandwich (Huber-White) errors, from the empirical covariance of each sensor's score."""

import numpy as np
import pandas as pd

from pfield.engine.batch import Spans
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem


def sandwich_covariance(
    objective: Objective, theta: np.ndarray, covariance: np.ndarray, at_bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each event's sandwich covariance, and its degrees of freedom (clusters minus parameters).

    The sandwich is bread @ meat @ bread. The bread is `covariance`, the inverse information,
    without the parameters that are `at_bound`. The meat is the empirical covariance of the score,
    summed over independent clusters of rows, which are usually the sensors.
    """
    problem = objective.problem
    meat = np.zeros_like(covariance)
    cluster_count = np.zeros(len(theta), int)
    for chain in problem.chains:
        clusters = chain.likelihood.clusters(_clusters(problem, chain.events))
        reduce = chain.events.reduce
        meat += chain.likelihood.score_covariance(theta, clusters)
        cluster_count += reduce(clusters, np.maximum) - reduce(clusters, np.minimum) + 1
    degrees = cluster_count - (~at_bound & ~of_one_sensor(problem)).sum(axis=1)
    meat *= (cluster_count / degrees)[:, None, None]
    meat += sum(term(theta, 2).scoring for term in objective.other_terms)
    bread = np.where(at_bound[:, :, None] | at_bound[:, None, :], 0, covariance)
    return bread @ meat @ bread, degrees


def of_one_sensor(problem: Problem) -> np.ndarray:
    """A mask of the parameters that have a value for each sensor.

    Such a parameter's score is zero in every cluster, so it has no sandwich error.
    """
    return np.array([entry.per == "sensor" for entry in problem.parameters], bool)


def _clusters(problem: Problem, events: Spans) -> np.ndarray:
    """Each row's cluster: one for each named sensor in each event, and one for each other row."""
    rows = np.arange(events.size)
    if problem.sensors is None or problem.sensors.names is None:
        return rows
    sensor = pd.factorize(problem.sensors.names)[0]
    return pd.factorize(np.where(sensor < 0, -1 - rows, events.members * len(rows) + sensor))[0]
