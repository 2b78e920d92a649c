"""`calibrate`: joint maximum likelihood over events whose sources are known."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import involved, null_space
from pfield.engine.optimize.levenberg_marquardt import Maxima
from pfield.engine.optimize.multistart import Options, search
from pfield.engine.problem.events import split_events
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.tables import schema_of
from pfield.errors import (
    DataError,
    ModelError,
    PfieldError,
    PfieldWarning,
    check_choice,
    check_count,
    listed,
)
from pfield.inference.calibration.joint import Joint, Pooled
from pfield.model.data.columns import as_frame, as_numbers, find_column, require_column, sensor_keys
from pfield.model.data.format import SensorEffects
from pfield.model.data.sensors import degrees_of
from pfield.model.declaration.parameters import Free, bounds
from pfield.model.model import Model

# The joint information is a dense matrix of this size.
_MOST_UNKNOWNS = 2000
# This many events across a site say where sources can be.
_SURVEY = 20


def calibrate(
    model: Model,
    data: Any,
    truth: Any,
    by: str = "event",
    *,
    per_event: Sequence[str] = (),
    effect: Literal["auto", "offset", "gain", "none"] = "auto",
    seed: int | np.random.Generator | None = 0,
) -> Model:
    """Estimate what all events have in common, from events whose sources are known.

    Parameters
    ----------
    model : Model
    data : DataFrame or mapping of arrays
        Readings of many events. With a ``sensor`` column, each sensor gets a partially pooled
        offset or gain: the fewer its readings, the nearer it stays to the pooled value.
    truth : DataFrame or mapping of arrays
        A row for each event to learn from, and a column for each parameter that is known, such as
        ``xc`` and ``yc`` (or ``lat`` and ``lon``). Other events in `data` are left out.
    by : str
        The column that names the event, in both tables.
    per_event : sequence of str
        Parameters that are unknown and differ between events, such as a source's strength.
    effect : {"auto", "offset", "gain", "none"}
        By default a gain under log-normal or counting noise, an offset if the field is anywhere
        negative, and otherwise whichever explains the readings better.
    seed : int or Generator
        For the starts.

    Returns
    -------
    Model
        The common parameters are fixed at their maximum likelihood values. Those of `truth` and
        `per_event` stay free. If the position had only a ``margin``, and 20 or more events span
        one fixed set of sensors, it is bounded to the area that they cover.
    """
    if not isinstance(model, Model):
        raise ModelError("calibrate takes a pf.Model.")
    check_choice("effect", effect, ["auto", "offset", "gain", "none"])
    per_event = [per_event] if isinstance(per_event, str) else list(per_event)
    for name in per_event:
        check_choice("free parameter in per_event:", name, model.free)
    model = model.replace(sensor_effects=None)
    problem, known = _known_events(model, as_frame(data), truth, by)
    joint = _joint(problem, known, per_event)
    with far_from_optimum():
        best = _best_without_effects(joint, Options(seed=seed))
        best, effects = _with_effects(joint, best, effect)
    theta = problem.space.wrapped(joint.theta(best.theta[0]))
    common = [
        i for i, name in enumerate(problem.names) if np.isnan(known[0, i]) and name not in per_event
    ]
    _check(joint, best, common)
    learned = {problem.names[index]: float(theta[0, index]) for index in common}
    return model.replace(
        parameters=learned | _surveyed_area(model, problem, known), sensor_effects=effects
    )


def _surveyed_area(model: Model, problem: Problem, known: np.ndarray) -> dict[str, Free]:
    """Bounds for a position that had only a margin, where the events survey one fixed site."""
    assert problem.sensors is not None
    position, values = problem.positions.first, problem.sensors.values
    if (
        len(known) < _SURVEY
        or problem.sensors.names is None
        or len(problem.positions.sources) > 1
        or not {"x", "y"} <= set(position) & set(values)
    ):
        return {}
    places = pd.DataFrame({axis: values[axis] for axis in "xy"}).groupby(problem.sensors.names)
    area = {}
    for axis in "xy":
        name = position[axis]
        seen, free = known[:, problem.names.index(name)], model.free[name]
        is_fixed_site = places[axis].nunique().max() == 1 and problem.positions.origin is None
        if (
            free.margin is None
            or not is_fixed_site
            or not np.ptp(seen) > 0.75 * np.ptp(values[axis])
        ):
            return {}
        # The unbiased estimate of a uniform range, from its extremes.
        gap = np.ptp(seen) / (len(seen) - 1)
        lower, upper = np.clip([seen.min() - gap, seen.max() + gap], *bounds(free)).tolist()
        area[name] = replace(free, lower=lower, upper=upper, margin=None, start=None)
    logging.getLogger("pfield").warning(
        "The position is now bounded to the area that the events cover."
    )
    return area


def _known_events(
    model: Model, frame: pd.DataFrame, truth: Any, by: str
) -> tuple[Problem, np.ndarray]:
    """The events that the truth has, and its values (event, parameter), NaN where it has none."""
    own, remedy = schema_of(model, frame).own_name(by), "`by` must name the column of events."
    truth = as_frame(truth)
    truth = (
        truth.reset_index()
        if truth.index.name in (own, by) and truth.index.name not in truth
        else truth
    )
    named_by = by if find_column(truth, by) is not None else own
    keys = pd.Index(
        sensor_keys(require_column(truth, named_by, f"The truth needs it too: {remedy}"))
    )
    if keys.has_duplicates:
        raise DataError(
            f"the truth has several rows for {keys[keys.duplicated()][0]!r}. Give one; for two "
            "sources, the columns xc_1, xc_2 and so on."
        )
    named = pd.Index(sensor_keys(require_column(frame, own, remedy)))
    if not (kept := named.isin(keys)).any():
        raise DataError(
            f"no event of the data, such as {named[0]!r}, is in the truth, which has {keys[0]!r}."
        )
    if left_out := named[~kept].nunique():
        logging.getLogger("pfield").warning(
            "%d events are not in the truth, and are left out.", left_out
        )
    events = split_events(model, frame[kept], by)
    assert events.sensors.reading is not None
    counts = events.spans.reduce((~np.isnan(events.sensors.reading)).astype(np.int64))
    problem = Problem(model, events.sensors.with_readings(), counts[counts > 0])
    labels = events.labels[counts > 0]
    truth = truth.iloc[keys.get_indexer(sensor_keys(labels))]

    given = {
        name: as_numbers(column)
        for name in problem.names
        if (column := find_column(truth, name)) is not None
    }
    if problem.positions.origin is not None:
        if (degrees := degrees_of(truth, model.data)) is None:
            raise DataError(
                "the sensors are in latitude and longitude, so the truth needs lat and lon."
            )
        given |= problem.positions.from_degrees(*degrees)
    if not given:
        raise DataError(
            f"the truth has no column named like a free parameter: {listed(problem.names)}."
        )
    for name, values in given.items():
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            raise DataError(
                f"the truth has no {name} for {labels[wrong[0]]!r}. Give it, or remove the row."
            )
    return problem, np.column_stack(
        [given.get(name, np.full(len(labels), np.nan)) for name in problem.names]
    )


def _joint(problem: Problem, known: np.ndarray, per_event: Sequence[str]) -> Joint:
    place, used = np.full(known.shape, -1), 0
    for index in np.flatnonzero(np.isnan(known[0])):
        place[:, index] = used + np.arange(len(known)) * (problem.names[index] in per_event)
        used = place[-1, index] + 1
    check_count("the number of unknowns (events times per_event)", int(used), 0, _MOST_UNKNOWNS)
    return Joint(problem, known, place)


def _best_without_effects(joint: Joint, options: Options) -> Maxima:
    """Start from what the events give one by one, and from the best of some scattered values."""
    found = search(Objective(joint.problem), replace(options, starts=8))
    separate = joint.problem.space.wrapped(
        found.ends.theta[found.best], found.ends.theta[found.best[0]]
    )
    scattered = [joint.unknowns(theta) for theta in found.starts.scattered(16).transpose(1, 0, 2)]
    scattered.sort(key=lambda start: -joint.evaluate(start[None], np.zeros(1)).value[0])
    best = max(
        map(joint.maximize, [joint.unknowns(separate), *scattered[:2]]),
        key=lambda end: end.quadratic.value[0],
    )
    if not np.isfinite(best.quadratic.value[0]):
        raise PfieldError(
            "the readings are impossible at the true positions. Check the truth's "
            "units and the field."
        )
    return best


def _with_effects(joint: Joint, plain: Maxima, kind: str) -> tuple[Maxima, SensorEffects | None]:
    problem, chain = joint.problem, joint.chain
    assert problem.sensors is not None
    if problem.sensors.names is None and kind in ("offset", "gain"):
        raise DataError(f"a {kind} for each sensor needs a column 'sensor' that names them.")
    if problem.sensors.names is None or kind == "none":
        return plain, None
    sensor, names = pd.factorize(np.array(sensor_keys(problem.sensors.names), object))
    if (unnamed := np.flatnonzero(sensor < 0)).size:
        raise DataError(f"{problem.sensors.place(unnamed[0])}: the sensor has no name. Name it.")
    if len(names) == len(sensor):
        warnings.warn(
            "no sensor is in two events, so its offset cannot be told from "
            "noise. None is estimated.",
            PfieldWarning,
            stacklevel=3,
        )
        return plain, None
    must_be_positive = chain.pointwise.stages.noise.is_multiplicative
    if must_be_positive and kind == "offset":
        raise ModelError("an offset could make this noise's field negative. Use effect='gain'.")
    is_positive = chain.inputs.values(joint.theta(plain.theta[0]), chain.events)[0].min() >= 0
    possible = ["gain"] if must_be_positive else ["offset", "gain"] if is_positive else ["offset"]
    kinds = possible if kind == "auto" else [kind]
    rivals = [Pooled(joint, sensor, kind) for kind in kinds]
    ends = [pooled.learn(plain.theta[0]) for pooled in rivals]
    best, pooled = max(zip(ends, rivals, strict=True), key=lambda pair: pair[1].evidence)
    values = np.exp(pooled.effect) if pooled.kind == "gain" else pooled.effect
    return best, SensorEffects(
        pooled.kind, dict(zip(names, values.tolist(), strict=True)), float(pooled.spread)
    )


def _check(joint: Joint, best: Maxima, common: list[int]) -> None:
    """The result carries no error bars, so a value that the events leave open must not be in it."""
    if not common:
        return
    places, names = joint.place[0, common], np.array(joint.problem.names)[common]
    if (lost := involved(null_space(best.quadratic.scoring[0]))[places]).any():
        raise PfieldError(
            f"these events do not determine {listed(names[lost])}. Fix one of them in "
            "the model, or add events."
        )
    if not best.converged[0]:
        raise PfieldError(
            f"the calibration of {listed(names)} did not converge. Bound them, or fix one."
        )
    value = best.theta[0, places]
    if (fixed := (value <= joint.bounds[0][places]) | (value >= joint.bounds[1][places])).any():
        warnings.warn(
            f"at_bound: the calibrated {listed(names[fixed])} is at a bound.",
            PfieldWarning,
            stacklevel=3,
        )
