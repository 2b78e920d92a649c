"""The checks behind `poor_fit`, `suspect_reading` and `correlated_errors`, which every fit gets.

`poor_fit` and `suspect_reading` come from four tests at 0.2% each, and the tests behind
`correlated_errors` share another 0.8%. So each of the two groups of tests gives a false warning for
under 1% of fits of a correct model. False warnings are rarer still, because fitting shrinks the
residuals and no test allows for that.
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

# The significance level of each test.
_SIGNIFICANCE = 0.002
# The F tests group the rows by the cells of a grid. Small groups detect local patterns, and five
# rows a group still leave most of the degrees of freedom for the variance within groups.
_SENSORS_PER_GROUP = 5
_MOST_GROUPS_A_SIDE = 8
# A row's leverage is capped at this. With more, the linearised field predicts the row's
# leave-one-out residual badly.
_MOST_LEVERAGE = 0.25
# A row with this share of the sum of squares may be the cause of the whole misfit.
_MOST_IN_ONE_ROW = 0.2
# In the F tests, the variance within groups is taken to be at least this, because a pattern in very
# small residuals is harmless.
_LEAST_VARIANCE = 0.25


@far_from_optimum()  # ignore overflow in events that are not `checked`, whose fits may diverge
def check_fits(
    problem: Problem,
    theta: np.ndarray,
    checked: np.ndarray,
    locations: Sequence[LocationParameter],
    seed: int,
) -> dict[int, list[Notice]]:
    """Test the residuals of the events that the mask `checked` marks. Returns warnings by event.

    `theta` has each event's estimate. `locations` are the parameters that place a source, each with
    the sensors' coordinate along its axis. If the model has several `SensorChain` variables, the
    significance level is divided among them.
    """
    warnings: dict[int, list[Notice]] = defaultdict(list)
    significance = _SIGNIFICANCE / len(problem.chains)
    for chain in problem.chains:
        spans, values = chain.events, chain.inputs.values(theta, chain.events)
        residuals = chain.likelihood.residuals(theta, seed)
        outlier_ratio = _outlier_ratios(chain, theta, values, residuals, significance)
        for event in np.flatnonzero(
            checked & spans.reduce(outlier_ratio > 1, np.logical_or)
        ).tolist():
            warnings[event].append(_outlier_warning(chain, outlier_ratio, event))

        # Clip the residuals, because an outlier has its own warning and must not raise `poor_fit`
        # too.
        limit = np.repeat(-ndtri(significance / 2 / spans.count), spans.count)
        winsorised = np.clip(residuals.randomised, -limit, limit)
        squares = spans.reduce(winsorised**2)
        coordinates = []
        if chain is problem.chains[0]:
            coordinates = [location.coordinate for location in locations if location.source == 0]
        p_values = {
            "are too large": chdtrc(spans.count, squares),
            "follow the level of the field": _pattern_p_value(
                spans, winsorised, squares, [values[0]]
            ),
            "cluster in space": _pattern_p_value(spans, winsorised, squares, coordinates[:2]),
        }
        fits_poorly = (np.array([*p_values.values()]) < significance).any(axis=0)
        for event in np.flatnonzero(checked & fits_poorly).tolist():
            faults = [fault for fault, p_value in p_values.items() if p_value[event] < significance]
            row_squares = residuals.randomised[spans.take(np.array([event])).rows] ** 2
            second_source_at = second_source(problem, theta[event], event)
            # If many rows share the misfit, list this warning before any about single readings.
            is_general = (
                second_source_at is not None
                or row_squares.max() < _MOST_IN_ONE_ROW * row_squares.sum()
            )
            notice = notices.poor_fit(faults, np.sqrt(row_squares.mean()), second_source_at)
            warnings[event].insert(0 if is_general else len(warnings[event]), notice)
        mid_quantile = np.clip(residuals.middle, -limit, limit)
        for event, notice in _correlation_warnings(
            problem, spans, coordinates, mid_quantile, significance
        ):
            if checked[event]:
                warnings[event].append(notice)
    return warnings


def _correlation_warnings(
    problem: Problem,
    spans: Spans,
    coordinates: Sequence[np.ndarray],
    residuals: np.ndarray,
    significance: float,
) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) where residuals are correlated in a way that the model omits."""
    sensors = problem.sensors
    p_values = correlation_p_values(sensors, coordinates, spans, residuals)
    # Skip the test for any kind of correlation that the model declares, because the conditional
    # residuals no longer contain it.
    for term in problem.graph.shared_errors.terms if problem.graph.shared_errors else ():
        p_values.pop(kind_of(term), None)
    if "sensor" in problem.adapter.random.values():
        p_values.pop("sensor", None)
    # Divide a total level of 4 × `significance` equally among the tests (Bonferroni). The mask is
    # shaped (kind of correlation, event).
    is_significant = (
        np.reshape([*p_values.values()], (-1, len(spans.count))) * len(p_values) < 4 * significance
    )
    # The warning suggests a correlation term to add to the model. Collect the columns that it may
    # use, and the names that its new parameters must avoid.
    columns = [] if sensors is None or problem.adapter.holds_data else list(sensors.values)
    adapter = problem.adapter
    names_in_use = [*problem.names, *adapter.fixed, *adapter.defaults, *adapter.reported, *columns]
    for event in np.flatnonzero(is_significant.any(axis=0)).tolist():
        kinds = notices.names_where(list(p_values), is_significant[:, event])
        rows, label_column = spans.take(np.array([event])).rows, None
        if sensors is not None and columns and "sensor" not in kinds:
            label_column = explaining_labels(sensors.take(rows), residuals[rows])
        yield (
            event,
            notices.correlated_errors(
                kinds, columns, names_in_use, label_column, has_effects=bool(adapter.random)
            ),
        )
    if "sensor" in p_values and sensors is not None and problem.positions.first:
        # With no more sensors than field parameters, the field can pass through each sensor's mean,
        # so no test can detect a sensor's steady error.
        sensor_count = (
            pd.Series(sensor_numbers(sensors)).groupby(spans.members).nunique().to_numpy()
        )
        is_few = (sensor_count <= (~problem.graph.is_setting).sum()) & (sensor_count < spans.count)
        for event in np.flatnonzero(is_few & ~is_significant.any(axis=0)).tolist():
            yield event, notices.repeated_rows(int(sensor_count[event]))


def _outlier_ratios(
    chain: BoundChain,
    theta: np.ndarray,
    values: np.ndarray,
    residuals: Residuals,
    significance: float,
) -> np.ndarray:
    """Each row's residual divided by the limit for an outlier. A ratio above 1 marks an outlier.

    The limit has a Bonferroni correction for the number of rows in the event. `values` has the
    field in its first row, followed by any other inputs to the likelihood that depend on the
    parameters, such as the noise's sigma.
    """
    spans = chain.events
    tail, degrees = significance / 2 / spans.count, spans.count - theta.shape[1]
    ratio = np.abs(residuals.least) / np.repeat(-ndtri(tail), spans.count)
    if len(values) == 1:
        return ratio
    # An outlier inflates an estimated noise level, so studentise by the other readings alone.
    deleted_squares = residuals.least**2 / (
        1 - np.minimum(chain.independent.leverage(theta), _MOST_LEVERAGE)
    )
    other_rows_squares = (
        np.repeat(spans.reduce(residuals.randomised**2), spans.count) - deleted_squares
    )
    limit = np.where(degrees > 0, stdtrit(np.maximum(degrees, 1), tail) ** 2 / degrees, np.inf)
    return np.fmax(
        ratio, np.sqrt(deleted_squares / np.abs(other_rows_squares) / np.repeat(limit, spans.count))
    )


def _outlier_warning(chain: BoundChain, outlier_ratio: np.ndarray, event: int) -> Notice:
    """The `suspect_reading` warning of an event, which names its five worst outliers."""
    rows = chain.events.take(np.array([event])).rows
    worst = rows[np.argsort(-outlier_ratio[rows], kind="stable")][: (outlier_ratio[rows] > 1).sum()]
    pointwise = chain.pointwise
    return notices.suspect_reading(
        [f"{pointwise.reading_text(r)} in {pointwise.describe_row(r)}" for r in worst[:5]],
        len(worst),
    )


def _pattern_p_value(
    spans: Spans, residuals: np.ndarray, squares: np.ndarray, axes: Sequence[np.ndarray]
) -> np.ndarray:
    """Each event's p-value in an F test that the residuals have mean zero in each cell of a grid.

    `axes` has the rows' coordinates in the grid, and `squares` each event's sum of squared
    residuals.
    """
    if not axes:
        return np.ones(len(spans.count))
    sides = np.clip((spans.count / _SENSORS_PER_GROUP) ** (1 / len(axes)), 1, _MOST_GROUPS_A_SIDE)
    group = grid_cells(axes, spans, sides.astype(int), same_unit=False)
    cells_per_event = _MOST_GROUPS_A_SIDE ** len(axes)
    group += spans.members * cells_per_event
    count, total = (
        np.bincount(group, w, cells_per_event * len(sides)).reshape(-1, cells_per_event)
        for w in (None, residuals)
    )
    between, groups = (total**2 / np.maximum(count, 1)).sum(axis=1), (count > 0).sum(axis=1)
    within = np.maximum((squares - between) / (spans.count - groups), _LEAST_VARIANCE)
    return fdtrc(groups, spans.count - groups, between / groups / within)
