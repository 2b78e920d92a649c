"""What the field's formula misses at each sensor, as a smooth function of the source's position.

Each sensor's working residuals are kriged over the known positions, with one rational quadratic
kernel for all sensors. Leave-one-position-out cross-validation chooses the kernel's length and
strength, and decides whether to use the maps at all.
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

# Maps need at least this many distinct positions, and a sensor gets one only if it has readings
# from that many.
_LEAST_EVENTS = 15
# The values that are tried. Lengths are shares of the survey's extent. A strength is the ratio of
# the map's variance to that of the remaining error.
_LENGTHS, _STRENGTHS = (0.05, 0.1, 0.2, 0.4), (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# Maps are kept only if the mean improvement is this many standard errors. The test is strict
# because the best of many settings is chosen.
_SIGNIFICANT = 2.5


def with_maps(
    problem: Problem, theta: np.ndarray, effects: SensorEffects, place: np.ndarray
) -> tuple[SensorEffects, float]:
    """Add maps to the effects if they help, and give the factor by which they shrink new errors.

    `problem` includes the effects, `theta` has each event's parameters, and `place` numbers each
    event's position.
    """
    chain, sensors, planes = problem.chains[0], problem.sensors, problem.positions.planes
    assert sensors is not None
    places = pd.DataFrame(theta[:, planes[0]]).groupby(place).mean().to_numpy()
    if len(np.unique(places, axis=0)) < _LEAST_EVENTS:
        return effects, 1.0
    values, rows = chain.independent.values(theta), chain.events.rows
    lever = values[0] if effects.kind == "gain" else 1.0
    terms = {
        "score": lever * chain.pointwise(values, rows).score[0],
        "information": lever**2 * interpolated_information(chain.pointwise, values, rows)[0, 0],
    }
    keys = [np.array(sensor_keys(sensors.names), object), chain.events.members]
    by_event = pd.DataFrame(terms).groupby(keys).mean().query("information > 0")
    keys = [by_event.index.get_level_values(0), place[by_event.index.get_level_values(1)]]
    sums = by_event.groupby(keys).mean()
    # No map can explain the scatter between events at one position.
    squares = (by_event["score"] ** 2 / by_event["information"]).groupby(keys).mean()
    typical = sums["information"].mean()
    scatter = (squares - sums["score"] ** 2 / sums["information"]).sum() / typical
    sums["weight"] = sums["information"] / typical
    sums["residual"] = sums["score"] / sums["information"]
    each = {
        name: (rows.index.get_level_values(1).to_numpy(), *rows[["residual", "weight"]].T.values)
        for name, rows in sums.groupby(level=0)
        if len(rows) >= _LEAST_EVENTS
    }
    knots = _spread_out(np.unique(places, axis=0))

    def fitted(length: float, strength: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each position's squared leave-one-out errors, and each sensor's weights at the knots."""
        basis, inner = (
            1 / (1 + cdist(p, knots, "sqeuclidean") / length**2) for p in (places, knots)
        )
        prior = inner / strength + 1e-8 * np.eye(len(knots))
        errors, maps = np.zeros(len(places)), {}
        for name, (heard, residual, weight) in each.items():
            design = basis[heard]
            gain = np.linalg.solve(design.T * weight @ design + prior, design.T * weight)
            maps[name], leverage = gain @ residual, np.einsum("ek,ke->e", design, gain)
            errors[heard] += weight * ((residual - design @ maps[name]) / (1 - leverage)) ** 2
        return errors, maps

    lengths = np.ptp(places, axis=0).max() * np.array(_LENGTHS)
    length, strength = min(product(lengths, _STRENGTHS), key=lambda pair: fitted(*pair)[0].sum())
    (errors, maps), plain = fitted(length, strength), fitted(length, 1e-12)[0]
    gains = plain - errors
    if not gains.mean() > _SIGNIFICANT * gains.std() / np.sqrt(len(gains)):
        return effects, 1.0
    listed = {name: weights.tolist() for name, weights in maps.items()}
    mapped = replace(effects, knots=knots.tolist(), length=float(length), maps=listed)
    return mapped, float(np.sqrt((errors.sum() + scatter) / (plain.sum() + scatter)))


def _spread_out(places: np.ndarray) -> np.ndarray:
    """Choose up to `MAX_KNOTS` of the places, each the farthest from those already chosen."""
    chosen, distance = [0], cdist(places, places[:1])[:, 0]
    while len(chosen) < min(len(places), MAX_KNOTS):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(places, places[chosen[-1:]])[:, 0])
    return places[chosen]
