"""The shared error at new points, given the readings: kriging on the normal approximation."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pfield.chain.correlation import KERNELS
from pfield.engine.batch import Spans
from pfield.engine.compiler.chain_inputs import chain_inputs
from pfield.engine.compiler.tracing import per_row
from pfield.engine.likelihood.shared.event import SharedEvent
from pfield.engine.likelihood.shared.likelihood import SharedErrors
from pfield.engine.problem.effect_values import EffectValues, Posterior
from pfield.engine.problem.points import Points
from pfield.model.data.sensors import row_groups


def kriged(places: Points, block: slice, theta: np.ndarray) -> Posterior:
    """The mean, variance and gradient of the shared error at a block of points.

    A group effect is included only if the points have its column. A label that no sensor has gets
    the effect's prior.
    """
    problem, chain = places.problem, places.problem.chains[0]
    graph, sensors, likelihood = problem.graph.shared_errors, problem.sensors, chain.likelihood
    if problem.latent.effects is not None:
        return EffectValues(problem).shift_at(places, block, theta)
    if not (isinstance(likelihood, SharedErrors) and graph and sensors and places.sensors):
        return Posterior(np.zeros(1), np.zeros(1), np.zeros((1, 1)))
    points = places.sensors.take(block)
    data, count = places.data(points), len(points)
    at_points = {
        k: per_row(v, (count,)) for k, v in zip(graph.known, graph.data(data), strict=True)
    }
    if graph.varying:
        spans = Spans(np.zeros(1, np.int64), np.array([count]))
        values = chain_inputs(problem.graph, graph, data, (count,)).values(theta[None], spans)
        at_points |= dict(zip(graph.varying, values, strict=True))
    at_sensors = likelihood.shared.values(theta[None], chain.events)

    cross, prior = np.zeros((len(sensors), count)), np.zeros(count)
    for number, (term, rows) in enumerate(zip(graph.terms, likelihood.shared.terms, strict=True)):
        key = f"correlation.{number}."
        is_labelled = term.by in points.groups and term.by in sensors.groups
        if not term.over and not is_labelled:
            continue
        prior += at_points[key + "sigma"] ** 2
        covariance = np.outer(at_sensors[key + "sigma"], at_points[key + "sigma"])
        if term.over:
            distance = cdist(rows.coordinates, np.transpose([points.values[n] for n in term.over]))
            covariance *= KERNELS[term.kind](distance / at_sensors[key + "length"][0], np.exp)
        if term.by is not None and is_labelled:
            known = pd.Index(sensors.groups[term.by]).get_indexer(points.groups[term.by])
            covariance *= rows.group[:, None] == known[row_groups(points, term.by)]
        cross += covariance if term.by is None or is_labelled else 0

    def answer(event: SharedEvent) -> Posterior:
        explained = (cross * event.weighted(cross[None])[0]).sum(axis=0)
        gradient = -cross.T @ event.field_information[1][0]
        return Posterior(
            event.sweep.tilted.first[0] @ cross, np.maximum(prior - explained, 0), gradient
        )

    return likelihood.of_event(theta, answer)
