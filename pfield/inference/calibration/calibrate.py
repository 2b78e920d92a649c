"""`calibrate`: estimate what events have in common, and how much error bars must be widened."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from pfield.engine.problem.adapter import adapt
from pfield.errors import ModelError, PfieldError, PfieldWarning, as_seed, check_choice
from pfield.inference.calibration.common import differing_parameters, learn
from pfield.inference.calibration.grouping import ONE_GROUP
from pfield.inference.calibration.known_events import KnownEvents, known_events
from pfield.inference.calibration.scores import Scored, calibration_of, each_event, scored
from pfield.model.declaration.parameters import Free
from pfield.model.model import Model
from pfield.parallel import in_threads
from pfield.progress import progress_bar

_FOLDS = 5
# Cross-validation needs this many events. With fewer, the model that is learned without a fold
# differs too much from the final one to say how accurate the final one is.
_LEAST_EVENTS = 5
# At most this many held-out events are fitted. More would hardly change the calibrated size of a
# 95% or a 99% confidence region.
_MOST_SCORES = 1000


def calibrate(
    model: Model,
    data: Any,
    truth: Any,
    by: str = "event",
    *,
    per_event: Sequence[str] | None = (),
    effect: Literal["auto", "offset", "gain", "none"] = "auto",
    seed: int | np.random.Generator | None = 0,
    group: str | None = None,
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
    per_event : sequence of str or None
        Parameters that are unknown and differ between events, such as a source's strength. With
        None they are chosen from the data: those for which one value does not suit all events.
    effect : {"auto", "offset", "gain", "none"}
        What each sensor gets. By default it is a gain under log-normal or counting noise, an
        offset if the field is anywhere negative, and otherwise whichever explains the readings
        better. If the field varies so little that the two act alike, an offset is preferred.
    seed : int or Generator
        The seed for the optimiser's starting points, and for the folds of the cross-validation.
    group : str, optional
        A column of either table, such as the day or the site. Events that have the same value in
        it stay in the same fold of the cross-validation. Events at the same position always do.

    Returns
    -------
    Model
        The common parameters are fixed at their maximum likelihood values, with the noise level
        corrected for the noise that the per-event parameters absorb. The parameters in `truth` and
        `per_event` stay free. If the position had only a ``margin``, and the sources of 20 or more
        events are spread over one fixed network of sensors, it is bounded to the area that they
        cover. The model's errors, intervals, regions and posteriors are widened until they hold the
        truth in cross-validation.

    Examples
    --------
    >>> rng, radio = np.random.default_rng(0), pf.load_model("radio")
    >>> receivers = {"x": rng.uniform(0, 20, 9), "y": rng.uniform(0, 20, 9)}
    >>> truth = pd.DataFrame(rng.uniform(5, 15, (20, 2)), columns=["xc", "yc"])
    >>> site = {"level": -55, "slope": 20, "sigma": 3}
    >>> events = [pf.simulate(radio, receivers, site | dict(at), rng) for _, at in truth.iterrows()]
    >>> data = pd.concat(events, keys=truth.index, names=["event"]).reset_index("event")
    >>> list(pf.calibrate(radio, data, truth.rename_axis("event")).free)
    ['xc', 'yc']
    """
    plan = CalibrationPlan(model, per_event, effect, seed)
    with progress_bar("Calibrating"):
        events = known_events(plan.model, data, truth, by, group)
        calibrated, messages = plan.run(events)
    for message in messages:
        warnings.warn(message, PfieldWarning, stacklevel=2)
    log = logging.getLogger("pfield").warning
    if any(
        free.margin is not None and calibrated.free[name].margin is None
        for name, free in model.free.items()
        if name in calibrated.free
    ):
        log("The position is now bounded to the area that the events cover.")
    if calibrated.calibration is None:
        log("The error bars are not calibrated: too few events could be cross-validated.")
    elif calibrated.calibration.is_carried:
        log("Too few events could be cross-validated, so the model keeps its built-in calibration.")
        return calibrated
    elif reason := calibrated.calibration.shortfall(0.95):
        log("Note that %s", reason)
    if calibrated.calibration is not None and events.group_count == 1:
        log("Note that %s", ONE_GROUP)
    return calibrated


class CalibrationPlan:
    """The checked arguments of `calibrate`, which `run` applies to any set of events."""

    def __init__(
        self, model: Model, per_event: Sequence[str] | None, effect: str, seed: Any
    ) -> None:
        if adapt(model).holds_data:
            raise ModelError("calibrate and validate take a pf.Model, and not a PyMC model.")
        check_choice("effect", effect, ["auto", "offset", "gain", "none"])
        self.per_event = [per_event] if isinstance(per_event, str) else per_event
        declared = [name for name, value in model.parameters.items() if isinstance(value, Free)]
        if self.per_event is not None:
            choices = dict.fromkeys([*model.free, *declared])
            for name in self.per_event:
                check_choice("free parameter in per_event:", name, choices)
        self.model = model.replace(sensor_effects=None, calibration=None)
        # A model that comes with pfield may have a built-in calibration (`is_carried`). Keep it in
        # case there are too few events to replace it.
        is_carried = model.calibration is not None and model.calibration.is_carried
        self._carried = model.calibration if is_carried else None
        self.effect, self.seed = effect, as_seed(seed)

    def run(self, events: KnownEvents) -> tuple[Model, list[str]]:
        """The calibrated model, and any warnings as text."""
        per_event = self.per_event
        if per_event is None:
            per_event = differing_parameters(self.model, events, self.seed)
        learn_from = partial(
            learn, self.model, per_event=per_event, effect=self.effect, seed=self.seed
        )
        model, messages = learn_from(events)
        messages += [
            f"unused_column: the truth's {name} is not used, because the model has a value of it "
            f"for each {per}. Remove its `per`, and make each {per} an event of its own."
            for name in events.truth
            if (per := self.model.free[name].per) is not None
        ]

        def score_fold(held_out: np.ndarray) -> list[Scored]:
            """Learn from the other events, and fit each held-out one with what was learned."""
            try:
                fold_model = as_open(learn_from(events.take(~held_out))[0])
            except PfieldError:  # the other folds do not determine the model
                return []
            tasks = each_event(fold_model, events.take(held_out))[: _MOST_SCORES // _FOLDS]
            return [scored(fold_model, sensors, truth, self.seed) for sensors, truth in tasks]

        folds = events.folds(_FOLDS, self.seed) if len(events) >= _LEAST_EVENTS else []
        results = [result for fold in in_threads(score_fold, folds, None) for result in fold]
        if np.isfinite([result.score for result in results]).sum() < _LEAST_EVENTS:
            return model.replace(calibration=self._carried), messages
        calibration = calibration_of(results)
        if events.group_count < len(events):
            basis = f"{len(results)} events from {events.groups_in_words}"
            calibration = replace(calibration, basis=basis)
        return model.replace(calibration=calibration), messages


def as_open(model: Model) -> Model:
    """A copy that can fit a held-out event even if none of its sensors were calibrated."""
    effects = model.sensor_effects
    return (
        model if effects is None else model.replace(sensor_effects=replace(effects, is_open=True))
    )
