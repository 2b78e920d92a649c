"""Estimate what events have in common, by joint maximum likelihood with their sources known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import involved, null_space
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.multistart import Options, search
from pfield.engine.optimize.shared_starts import with_shared_settings
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, ModelError, PfieldError, check_count, listed
from pfield.inference.calibration.crossed_effects import with_random_effects
from pfield.inference.calibration.joint import Joint
from pfield.inference.calibration.known_events import KnownEvents
from pfield.inference.calibration.sensor_effects import SharedEffects
from pfield.inference.calibration.sensor_maps import with_maps
from pfield.model.data.columns import sensor_keys
from pfield.model.data.format import SensorEffects
from pfield.model.declaration.parameters import Free, bounds
from pfield.model.model import Model, without_shared_errors

# The most parameter values that are estimated jointly over all events. The number is limited
# because their information matrix is dense.
_MOST_UNKNOWNS = 2000
# If at least this many calibration events cover a site, the range of their known source positions
# sets the bounds on x and y in the calibrated model.
_LEAST_SURVEY_EVENTS = 20
# Events cover a site if their sources span this share of the sensors' range, in both x and y.
_LEAST_COVERAGE = 0.75
# A parameter differs between events if forcing one value on all of them raises the deviance by more
# than this per event. Chance alone raises it by 1, and at 2 separate values predict as well as a
# common one. The limit is higher still, as a margin for events with few readings.
_MOST_DEVIANCE_PER_EVENT = 3.0
# If the field's least value is above this share of its greatest, a gain acts much like an offset.
# It is then chosen only if its log-likelihood is higher by _CLEARLY_BETTER, which chance alone
# achieves less than 1% of the time.
_NARROW_RANGE, _CLEARLY_BETTER = 0.5, 3.0
# Above this share, the readings are taken to count from an arbitrary origin, as Unix times do. A
# gain has no meaning for them, and is not tried.
_ARBITRARY_ORIGIN = 0.99


@far_from_optimum()
def learn(
    model: Model, events: KnownEvents, per_event: Sequence[str], effect: str, seed: int
) -> tuple[Model, list[str]]:
    """Fit all events jointly, and fix the model's common parameters at their estimates.

    The parameters `per_event` get a value in each event, and stay free. `effect` is the kind of
    sensor effect, as in `calibrate`. Returns the new model, and any warnings as text.
    """
    problem = events.problem(model)
    known, model, messages = events.values(problem.names), problem.model, list[str]()
    per_event = [
        *per_event,
        *(entry.name for entry in problem.parameters if entry.per or entry.per_event),
    ]
    common = [
        i for i, n in enumerate(problem.names) if np.isnan(known[0, i]) and n not in per_event
    ]
    assert problem.sensors is not None
    position_bounds = _surveyed_area(model, problem, known)
    if not common and (effect == "none" or (effect == "auto" and problem.sensors.names is None)):
        return model.replace(parameters=position_bounds), messages

    # The search for the sensor effects starts from a fit that treats the rows as independent.
    joint = _joint(problem.as_independent(), known, per_event)
    best = _best_without_effects(joint, Options(seed=seed))
    # That fit is good enough for correlated errors if an estimated noise level can absorb them.
    # Otherwise they would be mistaken for sensor effects, as the model's random effects would.
    graph = problem.chains[0].graph
    is_absorbed = graph.stages.noise.scale_key in graph.varying and not problem.adapter.random
    is_crossed = problem.latent.effects is not None and not is_absorbed
    best, effects = _with_effects(joint, events, best, effect, messages, is_crossed=is_crossed)
    if problem.has_shared_errors and not (is_absorbed or is_crossed) and effects and effects.spread:
        messages.append(
            f"correlated_errors: the sensors' {effects.kind}s were estimated without the model's "
            "correlation, and no free noise level could absorb it, so they may be too large. Leave "
            "the noise level free, or use effect='none'."
        )
    model = model.replace(sensor_effects=effects)
    if problem.has_shared_errors and common:
        # Now that the sensor effects are known, refit with the shared errors in the likelihood.
        theta, problem = joint.theta(best.theta[0]), events.problem(model)
        joint = _joint(problem, known, per_event)
        best = joint.maximize(joint.unknowns(with_shared_settings(problem, theta[:, None])[:, 0]))
    theta = problem.space.wrapped(joint.theta(best.theta[0]))
    messages += _check_estimates(joint, best, common)
    learned = {problem.names[index]: float(theta[0, index]) for index in common}
    noise_scale, shared_scales = _error_scale_names(problem)
    if noise_scale in learned and not shared_scales:
        learned[noise_scale] *= _bias_correction(joint, per_event)
    if effects is not None and _is_fixed_site(problem, known):
        effects, shrinkage = with_maps(events.problem(model), theta, effects, events.position)
        # Each sensor now has a map of its error as a function of the source's position. The maps
        # explain part of the scatter, so shrink the scale of the shared errors. If the model has
        # none, shrink the noise.
        for name in learned.keys() & (shared_scales or {noise_scale}):
            learned[name] *= shrinkage
    return model.replace(parameters=learned | position_bounds, sensor_effects=effects), messages


def _error_scale_names(problem: Problem) -> tuple[str | None, set[str | None]]:
    """The names of the free parameters that are the noise's scale and the shared errors' scales."""
    graph, shared = problem.chains[0].graph, problem.graph.shared_errors
    noise = graph.varying.get(graph.stages.noise.scale_key or "")
    settings = {} if shared is None else shared.varying
    names = {setting.name for key, setting in settings.items() if key.endswith("sigma")}
    return None if noise is None else noise.name, names


def _bias_correction(joint: Joint, per_event: Sequence[str]) -> float:
    """The factor sqrt(n / (n - p)) on the noise level, for p parameters fitted to single events.

    Those parameters absorb some of the noise, and this bias does not vanish with more events.
    """
    problem, rows = joint.problem, joint.chain.events.size
    is_separate = np.isin(problem.names, per_event) & ~problem.graph.is_setting
    absorbed = int((joint.index_of[:, is_separate & ~problem.parameters.is_per_label] >= 0).sum())
    return float(np.sqrt(rows / max(rows - absorbed, 1)))


@far_from_optimum()
def differing_parameters(model: Model, events: KnownEvents, seed: int) -> list[str]:
    """Find the unknown parameters that need a separate value in each event.

    Parameters are given a common value one by one, starting with the one that costs the least
    likelihood. Rows are treated as independent, which errs towards separate values.
    """
    problem = events.problem(without_shared_errors(model))
    known, objective = events.values(problem.names), Objective(problem)

    def maximized(start: np.ndarray, is_fixed: np.ndarray) -> Maxima:
        """Fit each event separately, with the parameters `is_fixed` held at `start`."""
        lower, upper = (np.where(is_fixed, start, side) for side in problem.space.search_bounds)
        evaluate = objective.evaluator(np.arange(len(events)))
        return maximize(evaluate, start, (lower, upper), 40, tolerance=1e-3)

    searched, is_fixed = search(objective, Options(starts=4, seed=seed)), ~np.isnan(known[0])
    is_separate = problem.parameters.is_per_label | problem.parameters.is_per_event
    best = maximized(np.where(is_fixed, known, searched.ends.theta[searched.best]), is_fixed)
    while not (is_fixed | is_separate).all():
        theta, trials = problem.space.wrapped(best.theta, best.theta[0]), {}
        for index in np.flatnonzero(~is_fixed & ~is_separate):
            is_tied = np.arange(len(is_fixed)) == index
            trials[index] = maximized(
                np.where(is_tied, np.median(theta[:, index]), theta), is_fixed | is_tied
            )
        cost = {
            i: 2 * np.nansum(best.quadratic.value - t.quadratic.value) for i, t in trials.items()
        }
        cheapest = min(cost, key=cost.__getitem__)
        if cost[cheapest] > _MOST_DEVIANCE_PER_EVENT * max(len(events) - 1, 1):
            break
        best, is_fixed[cheapest] = trials[cheapest], True
    return [name for name, fixed in zip(problem.names, is_fixed, strict=True) if not fixed]


def _is_fixed_site(problem: Problem, known: np.ndarray) -> bool:
    """Whether the sensors are named and never move, and the single source's x and y are known."""
    sensors, positions = problem.sensors, problem.positions
    assert sensors is not None
    if sensors.names is None or positions.frame is not None or len(positions.sources) != 1:
        return False
    if not positions.planes or not {"x", "y"} <= set(sensors.values):
        return False
    by_sensor = pd.DataFrame({axis: sensors.values[axis] for axis in "xy"}).groupby(sensors.names)
    return bool(
        by_sensor.nunique().max(axis=None) == 1 and np.isfinite(known[0, positions.planes[0]]).all()
    )


def _surveyed_area(model: Model, problem: Problem, known: np.ndarray) -> dict[str, Free]:
    """New declarations of the position's x and y, bounded to the area that the events cover.

    The result is empty unless the position had only a `margin`, and enough events cover most of one
    fixed site.
    """
    assert problem.sensors is not None
    position, values = problem.positions.first, problem.sensors.values
    if len(known) < _LEAST_SURVEY_EVENTS or not _is_fixed_site(problem, known):
        return {}
    area = {}
    for axis in "xy":
        name = position[axis]
        true_values, free = known[:, problem.names.index(name)], model.free[name]
        if free.margin is None or not np.ptp(true_values) > _LEAST_COVERAGE * np.ptp(values[axis]):
            return {}
        # Extend the range by the mean gap between sources, which is unbiased if they are uniform.
        gap = np.ptp(true_values) / (len(true_values) - 1)
        lower, upper = np.clip(
            [true_values.min() - gap, true_values.max() + gap], *bounds(free)
        ).tolist()
        area[name] = replace(free, lower=lower, upper=upper, margin=None, start=None, default=None)
    return area


def _joint(problem: Problem, known: np.ndarray, per_event: Sequence[str]) -> Joint:
    """The joint likelihood of the parameters that are NaN in `known` (event, parameter)."""
    index_of, unknown_count = np.full(known.shape, -1), 0
    for index in np.flatnonzero(np.isnan(known[0])):
        if problem.names[index] in per_event:
            index_of[:, index] = unknown_count + np.arange(len(known))
        else:
            index_of[:, index] = unknown_count
        unknown_count = index_of[-1, index] + 1
    check_count(
        "the number of unknowns (events times per_event)", int(unknown_count), 0, _MOST_UNKNOWNS
    )
    return Joint(problem, known, index_of)


def _best_without_effects(joint: Joint, options: Options) -> Maxima:
    """Maximise the joint likelihood, from the events' separate fits and from two random starts."""
    searched = search(Objective(joint.problem), replace(options, starts=8))
    separate = joint.problem.space.wrapped(
        searched.ends.theta[searched.best], searched.ends.theta[searched.best[0]]
    )
    # Draw 16 random starting points, and keep the two with the highest likelihood.
    scattered = [
        joint.unknowns(theta) for theta in searched.starts.random_candidates(16).transpose(1, 0, 2)
    ]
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


def _with_effects(
    joint: Joint,
    events: KnownEvents,
    plain: Maxima,
    kind: str,
    messages: list[str],
    *,
    is_crossed: bool,
) -> tuple[Maxima, SensorEffects | None]:
    """Refit with an offset or a gain for each sensor, starting from the fit `plain` without them.

    Returns the new maximum and the effects, or `plain` and None if no effects are estimated.
    Warnings are appended to `messages`. `is_crossed` asks to allow for the model's own random
    effects and group correlations, which `joint` leaves out.
    """
    problem, chain = joint.problem, joint.chain
    assert problem.sensors is not None
    if problem.sensors.names is None and kind in ("offset", "gain"):
        raise DataError(f"a {kind} for each sensor needs a column 'sensor' that names them.")
    if problem.sensors.names is None or kind == "none":
        return plain, None
    sensor, names = pd.factorize(np.array(sensor_keys(problem.sensors.names), object))
    if (unnamed := np.flatnonzero(sensor < 0)).size:
        raise DataError(
            f"{problem.sensors.describe_row(unnamed[0])}: the sensor has no name. Name it."
        )
    event = chain.events.members
    appearances = len(np.unique(event * len(names) + sensor))
    if appearances == len(names):
        messages.append(
            "no sensor is in two events, so its offset cannot be told from noise. None is "
            "estimated."
        )
        return plain, None
    margins = _kinds_to_try(joint, plain, kind)
    fits = [SharedEffects(joint, sensor, kind).learn(plain.theta[0]) for kind in margins]
    if is_crossed:
        fits = [with_random_effects(fit, joint, events, sensor) for fit in fits]
    kind, best, effects, spread, _, is_settled = max(
        fits, key=lambda fit: fit.loglik - margins[fit.kind]
    )
    if not is_settled:
        messages.append(
            f"not_converged: the sensors' {kind}s are hard to tell from the model's random "
            "effects, and their estimates did not settle. Add events, or use effect='none'."
        )
    values = np.exp(effects) if kind == "gain" else effects
    # If a typical event has fewer than half of the sensors, a new event may have only sensors that
    # were not calibrated. Setting `is_open` lets the model fit such an event.
    is_open = 2 * appearances < len(names) * problem.event_count
    return best, SensorEffects(
        kind, dict(zip(names, values.tolist(), strict=True)), spread, is_open
    )


def _kinds_to_try(joint: Joint, plain: Maxima, kind: str) -> dict[str, float]:
    """The kinds of sensor effect to fit, each with the log-likelihood by which it must win."""
    noise = joint.chain.pointwise.stages.noise
    if noise.is_multiplicative and kind == "offset":
        raise ModelError("an offset could make this noise's field negative. Use effect='gain'.")
    if kind != "auto":
        return {kind: 0.0}
    if noise.is_multiplicative:
        return {"gain": 0.0}
    field = joint.chain.independent.values(joint.theta(plain.theta[0]))[0]
    if field.min() < 0 or field.min() > _ARBITRARY_ORIGIN * field.max():
        return {"offset": 0.0}
    is_narrow = field.min() > _NARROW_RANGE * field.max()
    return {"offset": 0.0, "gain": _CLEARLY_BETTER if is_narrow else 0.0}


def _check_estimates(joint: Joint, best: Maxima, common: list[int]) -> list[str]:
    """Refuse undetermined or unconverged estimates, since the model will treat them as exact.

    `common` has the indices of the common parameters. Returns a warning if one is at a bound.
    """
    if not common:
        return []
    unknowns, names = joint.index_of[0, common], np.array(joint.problem.names)[common]
    if (is_undetermined := involved(null_space(best.quadratic.scoring[0]))[unknowns]).any():
        raise PfieldError(
            f"these events do not determine {listed(names[is_undetermined])}. Fix one of them in "
            "the model, or add events."
        )
    if not best.converged[0]:
        raise PfieldError(
            f"the calibration of {listed(names)} did not converge. Bound them, or fix one."
        )
    value = best.theta[0, unknowns]
    at_bound = (value <= joint.bounds[0][unknowns]) | (value >= joint.bounds[1][unknowns])
    if not at_bound.any():
        return []
    return [f"at_bound: the calibrated {listed(names[at_bound])} is at a bound."]
