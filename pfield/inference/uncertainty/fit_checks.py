"""The checks behind `poor_fit`, `suspect_reading` and `correlated_errors`, which every fit gets.

`poor_fit` and `suspect_reading` come from four tests at 0.2% each, and the tests behind
`correlated_errors` share another 0.8%. So each group warns about under 1% of correct models. False
warnings are rarer still, because fitting shrinks the residuals and no test allows for that.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit

from pfield import notices
from pfield.engine.batch import Spans, far_from_optimum
from pfield.engine.likelihood.residuals import Residuals
from pfield.engine.problem.location_parameters import LocationParameter
from pfield.engine.problem.problem import BoundChain, Problem
from pfield.inference.uncertainty.correlation_checks import (
    correlation_p_values,
    explaining_labels,
    grid_cells,
    kind_of,
)
from pfield.inference.uncertainty.second_source import second_source
from pfield.model.data.sensors import sensor_numbers
from pfield.notices import Notice

_LEVEL = 0.002
# The F tests group the rows by the cells of a grid. Small groups detect local patterns, and five
# rows a group still leave most of the degrees of freedom for the variance within groups.
_SENSORS_PER_GROUP = 5
_MOST_GROUPS_A_SIDE = 8
# Leverage is capped here. Above it, the linearised field mispredicts a leave-one-out residual.
_MOST_LEVERAGE = 0.25
# A row with this share of the sum of squares may be the cause of the whole misfit.
_MOST_IN_ONE_ROW = 0.2


@far_from_optimum()  # the events that are not `checked` may have ended anywhere
def check_fits(
    problem: Problem,
    theta: np.ndarray,
    checked: np.ndarray,
    locations: Sequence[LocationParameter],
    seed: int,
) -> dict[int, list[Notice]]:
    """The warnings of each `checked` event that has any.

    If there are several chains, the significance level is divided among them.
    """
    found: dict[int, list[Notice]] = defaultdict(list)
    level = _LEVEL / len(problem.chains)
    for chain in problem.chains:
        spans, values = chain.events, chain.inputs.values(theta, chain.events)
        residuals = chain.likelihood.residuals(theta, seed)
        excess = _excess(chain, theta, values, residuals, level)
        for event in np.flatnonzero(checked & spans.reduce(excess > 1, np.logical_or)).tolist():
            found[event].append(_suspects(chain, excess, event))

        # Clip the residuals, because an outlier has its own warning and must not raise `poor_fit`
        # too.
        limit = np.repeat(-ndtri(level / 2 / spans.count), spans.count)
        winsorised = np.clip(residuals.randomised, -limit, limit)
        squares = spans.reduce(winsorised**2)
        coordinates = [
            c.coordinate for c in locations if c.source == 0 and chain is problem.chains[0]
        ]
        p_values = {
            "are too large": chdtrc(spans.count, squares),
            "follow the level of the field": _pattern(spans, winsorised, squares, [values[0]]),
            "cluster in space": _pattern(spans, winsorised, squares, coordinates[:2]),
        }
        for event in np.flatnonzero(
            checked & (np.array([*p_values.values()]) < level).any(axis=0)
        ).tolist():
            faults = [fault for fault, p_value in p_values.items() if p_value[event] < level]
            row_squares = residuals.randomised[spans.take(np.array([event])).rows] ** 2
            second = second_source(problem, theta[event], event)
            # If many rows share the misfit, list this warning before any about single readings.
            is_general = (
                second is not None or row_squares.max() < _MOST_IN_ONE_ROW * row_squares.sum()
            )
            notice = notices.poor_fit(faults, np.sqrt(row_squares.mean()), second)
            found[event].insert(0 if is_general else len(found[event]), notice)
        middle = np.clip(residuals.middle, -limit, limit)
        for event, notice in _shared_errors(problem, spans, coordinates, middle, level):
            if checked[event]:
                found[event].append(notice)
    return found


def _shared_errors(
    problem: Problem,
    spans: Spans,
    coordinates: Sequence[np.ndarray],
    residuals: np.ndarray,
    level: float,
) -> Iterator[tuple[int, Notice]]:
    sensors = problem.sensors
    p_values = correlation_p_values(sensors, coordinates, spans, residuals)
    # Skip the test for any kind of correlation that the model declares, because the conditional
    # residuals no longer contain it.
    for term in problem.graph.shared_errors.terms if problem.graph.shared_errors else ():
        p_values.pop(kind_of(term), None)
    if "sensor" in problem.adapter.random.values():
        p_values.pop("sensor", None)
    is_found = np.reshape([*p_values.values()], (-1, len(spans.count))) * len(p_values) < 4 * level
    columns = [] if sensors is None or problem.adapter.holds_data else list(sensors.values)
    declared = problem.adapter
    taken = [*problem.names, *declared.fixed, *declared.defaults, *declared.reported, *columns]
    for event in np.flatnonzero(is_found.any(axis=0)).tolist():
        kinds = notices.named(list(p_values), is_found[:, event])
        rows, by = spans.take(np.array([event])).rows, None
        if sensors is not None and columns and "sensor" not in kinds:
            by = explaining_labels(sensors.take(rows), residuals[rows])
        yield (
            event,
            notices.correlated_errors(kinds, columns, taken, by, has_effects=bool(declared.random)),
        )
    if "sensor" in p_values and sensors is not None and problem.positions.first:
        # With no more sensors than field parameters, the field can pass through each sensor's mean,
        # so no test can detect a sensor's steady error.
        counts = pd.Series(sensor_numbers(sensors)).groupby(spans.members).nunique().to_numpy()
        is_few = (counts <= (~problem.graph.is_setting).sum()) & (counts < spans.count)
        for event in np.flatnonzero(is_few & ~is_found.any(axis=0)).tolist():
            yield event, notices.repeated_rows(int(counts[event]))


def _excess(
    chain: BoundChain, theta: np.ndarray, values: np.ndarray, residuals: Residuals, level: float
) -> np.ndarray:
    """Each residual divided by the Bonferroni limit of its event. Above 1 it is an outlier."""
    spans = chain.events
    tail, degrees = level / 2 / spans.count, spans.count - theta.shape[1]
    excess = np.abs(residuals.least) / np.repeat(-ndtri(tail), spans.count)
    if len(values) == 1:
        return excess
    # An outlier inflates an estimated noise level, so studentise by the other readings alone.
    squares = residuals.least**2 / (
        1 - np.minimum(chain.independent.leverage(theta), _MOST_LEVERAGE)
    )
    others = np.repeat(spans.reduce(residuals.randomised**2), spans.count) - squares
    limit = np.where(degrees > 0, stdtrit(np.maximum(degrees, 1), tail) ** 2 / degrees, np.inf)
    return np.fmax(excess, np.sqrt(squares / np.abs(others) / np.repeat(limit, spans.count)))


def _suspects(chain: BoundChain, excess: np.ndarray, event: int) -> Notice:
    rows = chain.events.take(np.array([event])).rows
    worst = rows[np.argsort(-excess[rows], kind="stable")][: (excess[rows] > 1).sum()]
    pointwise = chain.pointwise
    return notices.suspect_reading(
        [f"{pointwise.shown(r)} in {pointwise.place(r)}" for r in worst[:5]], len(worst)
    )


def _pattern(
    spans: Spans, residuals: np.ndarray, squares: np.ndarray, axes: Sequence[np.ndarray]
) -> np.ndarray:
    """The p-value of an F test that the residuals have mean zero in each cell of a grid."""
    if not axes:
        return np.ones(len(spans.count))
    sides = np.clip((spans.count / _SENSORS_PER_GROUP) ** (1 / len(axes)), 1, _MOST_GROUPS_A_SIDE)
    group = grid_cells(axes, spans, sides.astype(int), same_unit=False)
    size = _MOST_GROUPS_A_SIDE ** len(axes)
    group += spans.members * size
    count, total = (
        np.bincount(group, w, size * len(sides)).reshape(-1, size) for w in (None, residuals)
    )
    between, groups = (total**2 / np.maximum(count, 1)).sum(axis=1), (count > 0).sum(axis=1)
    # The variance has a floor, because a pattern in very small residuals is harmless.
    within = np.maximum((squares - between) / (spans.count - groups), 0.25)
    return fdtrc(groups, spans.count - groups, between / groups / within)
