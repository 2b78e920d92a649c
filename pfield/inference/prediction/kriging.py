"""Predict the errors that readings share, such as a Gaussian process, at new points.

This is kriging. If the readings are not normal, it uses the normal approximation to the posterior.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pfield.chain.correlation import KERNELS
from pfield.engine.batch import Spans
from pfield.engine.compiler.chain_inputs import chain_inputs
from pfield.engine.compiler.tracing import per_row
from pfield.engine.likelihood.shared.event import SharedEvent
from pfield.engine.likelihood.shared.likelihood import SharedErrors
from pfield.engine.problem.effect_values import ConditionalMoments, EffectValues
from pfield.engine.problem.points import Points
from pfield.model.data.sensors import row_groups


def kriged(targets: Points, block: slice, theta: np.ndarray) -> ConditionalMoments:
    """The shared error at the slice `block` of the target points, given the readings and `theta`.

    Returns its mean, its variance, and the mean's gradient with respect to the parameters. All are
    zero if the model has no shared error. An error that is shared within groups, such as sites, is
    included only if the points have the column that names the group. For a group that has no
    sensor, the error's prior is used.
    """
    problem, chain = targets.problem, targets.problem.chains[0]
    graph, sensors, likelihood = problem.graph.shared_errors, problem.sensors, chain.likelihood
    if problem.latent.effects is not None:
        return EffectValues(problem).shift_at(targets, block, theta)
    if not (isinstance(likelihood, SharedErrors) and graph and sensors and targets.sensors):
        return ConditionalMoments(np.zeros(1), np.zeros(1), np.zeros((1, 1)))
    points = targets.sensors.take(block)
    data, count = targets.data(points), len(points)
    # Evaluate the settings of the shared errors, such as sigma, at the points and at the sensors.
    at_points = {
        k: per_row(v, (count,)) for k, v in zip(graph.known, graph.data(data), strict=True)
    }
    if graph.varying:
        spans = Spans(np.zeros(1, np.int64), np.array([count]))
        values = chain_inputs(problem.graph, graph, data, (count,)).values(theta[None], spans)
        at_points |= dict(zip(graph.varying, values, strict=True))
    at_sensors = likelihood.shared.values(theta[None], chain.events)

    # Sum the covariances of the terms. The cross-covariance is shaped (sensor, point).
    cross_covariance, prior_variance = np.zeros((len(sensors), count)), np.zeros(count)
    for number, (term, rows) in enumerate(zip(graph.terms, likelihood.shared.terms, strict=True)):
        key = f"correlation.{number}."
        is_labelled = term.by in points.groups and term.by in sensors.groups
        if not term.over and not is_labelled:
            continue
        prior_variance += at_points[key + "sigma"] ** 2
        covariance = np.outer(at_sensors[key + "sigma"], at_points[key + "sigma"])
        if term.over:
            distance = cdist(rows.coordinates, np.transpose([points.values[n] for n in term.over]))
            covariance *= KERNELS[term.kind](distance / at_sensors[key + "length"][0], np.exp)
        if term.by is not None and is_labelled:
            group_at_sensors = pd.Index(sensors.groups[term.by]).get_indexer(points.groups[term.by])
            covariance *= rows.group[:, None] == group_at_sensors[row_groups(points, term.by)]
        if term.by is None or is_labelled:
            cross_covariance += covariance

    def posterior_at_points(event: SharedEvent) -> ConditionalMoments:
        explained = (cross_covariance * event.weighted(cross_covariance[None])[0]).sum(axis=0)
        gradient = -cross_covariance.T @ event.field_information[1][0]
        return ConditionalMoments(
            event.sweep.tilted.first[0] @ cross_covariance,
            np.maximum(prior_variance - explained, 0),
            gradient,
        )

    return likelihood.of_event(theta, posterior_at_points)
