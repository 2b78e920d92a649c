"""Maps of what the field's formula misses at each sensor, as the source's position varies.

Each sensor's working residuals (score over information) are kriged over the known positions, with
one rational quadratic kernel for all sensors. Cross-validation, leaving out one position at a time,
chooses the kernel's length scale and variance, and decides whether to use the maps at all.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pfield.engine.likelihood.row_information import interpolated_information
from pfield.engine.problem.problem import Problem
from pfield.model.data.columns import sensor_keys
from pfield.model.data.format import MAX_KNOTS, SensorEffects

# A sensor gets a map of its error only if it has readings from at least this many distinct
# positions of the source.
_LEAST_POSITIONS = 15
# The kernels that are tried. Lengths are shares of the extent of the known positions. A strength is
# the ratio of the map's variance to that of the remaining error.
_LENGTHS, _STRENGTHS = (0.05, 0.1, 0.2, 0.4), (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# The maps are kept only if they lower the mean cross-validated error by this many standard errors.
# The test is strict because the best of many kernels is chosen.
_SIGNIFICANT = 2.5


def with_maps(
    problem: Problem, theta: np.ndarray, effects: SensorEffects, position: np.ndarray
) -> tuple[SensorEffects, float]:
    """Add a map for each sensor to `effects`, if cross-validation shows that the maps help.

    Also returns the factor by which the maps shrink the standard deviation of new errors. `problem`
    includes the effects, `theta` has each event's parameters, and `position` numbers each event's
    position.
    """
    chain, sensors, planes = problem.chains[0], problem.sensors, problem.positions.planes
    assert sensors is not None
    points = pd.DataFrame(theta[:, planes[0]]).groupby(position).mean().to_numpy()
    if len(np.unique(points, axis=0)) < _LEAST_POSITIONS:
        return effects, 1.0
    values, rows = chain.independent.values(theta), chain.events.rows
    # Compute each row's score and information for a small change in its sensor's effect. Average
    # them for each sensor over each event, and then over each position.
    field_per_effect = values[0] if effects.kind == "gain" else 1.0
    terms = {
        "score": field_per_effect * chain.pointwise(values, rows).score[0],
        "information": field_per_effect**2
        * interpolated_information(chain.pointwise, values, rows)[0, 0],
    }
    keys = [np.array(sensor_keys(sensors.names), object), chain.events.members]
    by_event = pd.DataFrame(terms).groupby(keys).mean().query("information > 0")
    keys = [by_event.index.get_level_values(0), position[by_event.index.get_level_values(1)]]
    by_position = by_event.groupby(keys).mean()
    # The scatter between events at the same position is an error that no map can explain.
    squares = (by_event["score"] ** 2 / by_event["information"]).groupby(keys).mean()
    mean_information = by_position["information"].mean()
    scatter = (
        squares - by_position["score"] ** 2 / by_position["information"]
    ).sum() / mean_information
    by_position["weight"] = by_position["information"] / mean_information
    by_position["residual"] = by_position["score"] / by_position["information"]
    # For each sensor that has readings from enough source positions, collect the indices of those
    # positions, its residual at each, and the residuals' weights.
    by_sensor = {
        name: (rows.index.get_level_values(1).to_numpy(), *rows[["residual", "weight"]].T.values)
        for name, rows in by_position.groupby(level=0)
        if len(rows) >= _LEAST_POSITIONS
    }
    knots = _choose_knots(np.unique(points, axis=0))

    def fitted(length: float, strength: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Krige the residuals with one kernel.

        Returns each position's weighted sum of squared leave-one-out errors, and each sensor's
        coefficients at the knots.
        """
        basis, inner = (
            1 / (1 + cdist(p, knots, "sqeuclidean") / length**2) for p in (points, knots)
        )
        prior = inner / strength + 1e-8 * np.eye(len(knots))
        errors, maps = np.zeros(len(points)), {}
        for name, (heard_at, residual, weight) in by_sensor.items():
            design = basis[heard_at]
            solver = np.linalg.solve(design.T * weight @ design + prior, design.T * weight)
            maps[name], leverage = solver @ residual, np.einsum("ek,ke->e", design, solver)
            errors[heard_at] += weight * ((residual - design @ maps[name]) / (1 - leverage)) ** 2
        return errors, maps

    lengths = np.ptp(points, axis=0).max() * np.array(_LENGTHS)
    length, strength = min(product(lengths, _STRENGTHS), key=lambda pair: fitted(*pair)[0].sum())
    errors, maps = fitted(length, strength)
    errors_without_maps = fitted(length, strength=1e-12)[0]
    improvements = errors_without_maps - errors
    if not improvements.mean() > _SIGNIFICANT * improvements.std() / np.sqrt(len(improvements)):
        return effects, 1.0
    weights_by_sensor = {name: weights.tolist() for name, weights in maps.items()}
    mapped = replace(effects, knots=knots.tolist(), length=float(length), maps=weights_by_sensor)
    return mapped, float(np.sqrt((errors.sum() + scatter) / (errors_without_maps.sum() + scatter)))


def _choose_knots(points: np.ndarray) -> np.ndarray:
    """Choose up to `MAX_KNOTS` of the points, each the farthest from those already chosen."""
    chosen, distance = [0], cdist(points, points[:1])[:, 0]
    while len(chosen) < min(len(points), MAX_KNOTS):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(points, points[chosen[-1:]])[:, 0])
    return points[chosen]
