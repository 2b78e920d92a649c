"""What a design is for: the sources to expect, and the errors to minimise.

In this package, a "source" is one plausible set of true values for all the free parameters. A
design minimises the Cramér-Rao bound, averaged over a sample of sources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.chain.stage import is_number
from pfield.engine.optimize.starting_values import quasi_random
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.problem import Problem
from pfield.errors import DataError, ModelError, PfieldError, check_choice, listed
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import find_peaks
from pfield.inference.posterior.propriety import check_propriety
from pfield.inference.posterior.tempering import tempered_draws
from pfield.model.declaration.parameters import bounds
from pfield.model.declaration.scenario import Region
from pfield.model.model import Model, resolved, without_shared_errors
from pfield.model.resolution.settings import names_in_stages
from pfield.planning.layouts import for_layout
from pfield.planning.sources import assumed_values, check_truth, draw_sources

_NAMED_CRITERIA = ("location", "determinant", "worst")
# The criterion "worst" is the mean error over this fraction of the simulated sources, those with
# the largest errors. The single worst source of a sample would be mostly noise.
WORST_SHARE = 0.05
# `Goal.even_sources` takes its quasi-random parameter values from the quantiles of a random sample,
# which is this many times as large as its result.
_OVERSAMPLING = 50
# The number of draws of the true parameters from which their standard deviations are estimated.
_SOURCES_FOR_SCALE = 500


@dataclass(frozen=True, eq=False)
class Goal:
    """What a design minimises, and the distribution of true parameters that it is made for."""

    model: Model
    # A number, a range or "prior", for each free parameter that is not drawn from a posterior.
    truth: dict[str, Any]
    # "location", "worst", "determinant" or "parameters".
    criterion: str
    # Each parameter's weight in the sum of squared errors that is reported.
    weights: np.ndarray
    # The name of that sum in printed output, such as "squared location error".
    label: str
    # A fit's model and readings. The parameters that `truth` omits are drawn from its posterior.
    survey: Problem | None
    # The model as the user gave it. `model` is the same without shared errors or a calibration,
    # and is adapted to the sensors.
    declared: Model

    def sources(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` sets of true parameters, one in each row of the result."""
        posterior = {} if self.survey is None else _posterior_draws(self.survey, count, rng)
        drawn = {name: values for name, values in posterior.items() if name not in self.truth}
        return draw_sources(self.model, self.truth, count, rng, drawn)

    def even_sources(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` sets of true parameters quasi-randomly, to cover their priors evenly.

        Draws from a fit's posterior stay random, because its parameters are not independent.
        """
        if self.survey is not None:
            return self.sources(count, rng)
        ordered = np.sort(self.sources(_OVERSAMPLING * count, rng), axis=0)
        ranks = (len(ordered) * quasi_random(count, ordered.shape[1], rng).T).astype(int)
        return np.take_along_axis(ordered, ranks, axis=0)

    def ignores_shared_errors(self, sensors: pd.DataFrame) -> bool:
        """Whether the design leaves out an error that some rows of this layout would share."""
        declared = resolved(self.declared)
        if declared.has_shared_errors:
            return True
        try:
            fitted = resolved(for_layout(self.declared, sensors))
        except DataError:  # The layout lacks a column that a term with `if_repeated` needs.
            return False
        return fitted.has_shared_errors or fitted.random.per != declared.random.per

    def score(self, bounds: np.ndarray) -> np.ndarray:
        """The criterion to minimise, from the Cramér-Rao covariance matrices `bounds`.

        They are shaped (..., draw of the true parameters, parameter, parameter). For "determinant"
        the criterion is the geometric mean of their eigenvalues, over all the draws.
        """
        if self.criterion == "determinant":
            with np.errstate(invalid="ignore"):  # an infinite bound has NaN covariances
                logs = np.nan_to_num(np.linalg.slogdet(bounds)[1], nan=np.inf, posinf=np.inf)
            return np.exp(logs.mean(axis=-1) / bounds.shape[-1])
        return self.summary(self.error(np.diagonal(bounds, axis1=-2, axis2=-1)))

    def error(self, squares: np.ndarray) -> np.ndarray:
        """The weighted sum of squared errors or variances, over the last axis (the parameters)."""
        used = self.weights > 0
        return squares[..., used] @ self.weights[used]

    def summary(self, errors: np.ndarray) -> np.ndarray:
        """The mean of `errors` over the last axis, which runs over draws of the true parameters.

        For the criterion "worst", only the largest few errors are averaged.
        """
        if self.criterion != "worst":
            return errors.mean(axis=-1)
        count = max(1, round(WORST_SHARE * errors.shape[-1]))
        return np.partition(errors, -count, axis=-1)[..., -count:].mean(axis=-1)


def prior_precision(sources: np.ndarray) -> np.ndarray:
    """A diagonal matrix of 0.01 / (each parameter's variance over `sources`).

    This weak prior is added to the information. It keeps every bound finite, so that a source that
    no layout could locate does not dominate the average.
    """
    variance = sources.var(axis=0)
    return np.diag(
        np.divide(0.01, variance, out=np.zeros_like(variance), where=np.ptp(sources, axis=0) > 0)
    )


def _posterior_draws(
    survey: Problem, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw `count` values of each parameter from the posterior of a fit's readings."""
    peaks = find_peaks(survey, 0)
    check_propriety(peaks)
    draws = tempered_draws(peaks, SamplerOptions(max(count, 4), chains=1, seed=rng))[0][0, :count]
    return dict(zip(survey.names, draws.T, strict=True))


def _simplified(model: Model) -> Model:
    """The model without its shared errors or calibration, which a design cannot allow for."""
    model = _without_idle_effects(without_shared_errors(model))
    # A calibration describes the sensors that it was made with, so it does not apply to a new
    # layout.
    return model if model.calibration is None else model.replace(calibration=None)


def _without_idle_effects(model: Model) -> Model:
    """Replace each random effect that has `if_repeated` by its mean.

    Otherwise a layout with two sensors at one spot would have more parameters than the others.
    """
    resolution = resolved(model)
    effects = resolution.declared_random
    if not (idle := {name: effect for name, effect in effects.items() if effect.if_repeated}):
        return model
    inputs_of = resolution.derived.inputs_of
    remaining = [replace(e, spread=0) if e.if_repeated else e for e in effects.values()]
    # Remove the parameters that only the spreads of those effects use.
    unused = set(inputs_of(names_in_stages(idle.values())))
    unused -= set(inputs_of(names_in_stages([*resolution.declared_chain, *remaining])))
    unused -= {*resolution.field.names, *resolution.field.single_names}
    parameters: dict[str, Any] = dict.fromkeys(unused)
    derived = {n: text for n, text in model.derived.items() if unused.isdisjoint(inputs_of([n]))}
    for name, effect in idle.items():
        if isinstance(effect.mean, str):
            parameters[name], derived[name] = None, effect.mean
        else:
            parameters[name] = effect.mean
    scenario = model.scenario
    if scenario is not None:
        truth = {name: value for name, value in scenario.truth.items() if name not in unused}
        scenario = replace(scenario, truth=truth)
    return model.replace(parameters=parameters, derived=derived, scenario=scenario)


def _with_known_spreads(model: Model, at: Mapping[str, Any], fit: Fit | None) -> Model:
    """Fix the parameters that only set random effects' standard deviations, which a design needs.

    Their values come from `at`, or else from the fit, or else from the model's scenario. A random
    effect must be per sensor, because it is not known to which other groups, such as sites, new
    sensors will belong.
    """
    for name, effect in resolved(model).declared_random.items():
        if effect.per != "sensor":
            raise ModelError(
                f"a design's sensors have no labels yet, so the random effect {name} must be "
                f'per = "sensor", and not per = "{effect.per}".'
            )
    resolution = resolved(model)
    means = [replace(effect, spread=0) for effect in resolution.declared_random.values()]
    used_elsewhere = resolution.derived.inputs_of(
        names_in_stages([*resolution.declared_chain, *means])
    )
    names = [
        n
        for n in resolution.random.needs
        if n in resolution.free and n not in (*used_elsewhere, *resolution.field.names)
    ]
    values = {
        **(model.scenario.truth if model.scenario else {}),
        **(fit.estimates if fit else {}),
        **at,
    }
    if absent := [name for name in names if not is_number(values.get(name))]:
        raise PfieldError(
            f"a design needs one value for the spread {listed(absent)}. Give it in `at`."
        )
    return model.replace(parameters={name: values[name] for name in names}) if names else model


def goal_of(
    model: Model | Fit,
    at: Mapping[str, Any] | None,
    criterion: str | Sequence[str] | None,
    region: Region | None,
    sensors: pd.DataFrame,
) -> Goal:
    """Build a design's goal from the arguments that `place_sensors` describes.

    `sensors` has the rows that a layout may use, with the model's names for their columns.
    """
    fit, model = model if isinstance(model, Fit) else None, designable_model(model)
    if at is None:
        at = {}
    elif isinstance(at, pd.Series):
        at = at.to_dict()
    if not isinstance(at, Mapping):
        raise PfieldError(f"at must map parameters to values or ranges, not {at!r:.60}.")
    model = _with_known_spreads(model, at, fit)
    if fixed := {name: value for name, value in at.items() if name in resolved(model).fixed}:
        model = model.replace(parameters=fixed)
    declared, simplified = model, _simplified(model)
    model = for_layout(simplified, sensors)
    assumed = assumed_values(simplified, model, at)
    model = adapt(model).with_fixed_values(assumed)
    # Ignore values for the parameters that were removed with the shared errors.
    removed = declared.parameters.keys() - model.parameters.keys()
    at = {name: value for name, value in at.items() if name not in {*fixed, *assumed, *removed}}
    names = adapt(model).graph.names
    if not names:
        raise PfieldError("every parameter is fixed, so there is nothing to design for.")
    free_positions = [
        (axis, name)
        for source in resolved(model).positions
        for axis, name in source.items()
        if name in names
    ]
    truth, survey, estimates = _default_truth(model, free_positions, region) | at, None, {}
    if fit is not None and model.free.keys() - at.keys():
        # The values in `at` describe the future readings, so they do not enter the posterior.
        survey_model = _simplified(_with_known_spreads(fit.model, {}, fit))
        survey = Problem(survey_model, record_of(fit).sensors)
        estimates = {n: fit.estimates[n] for n in survey.names if n in truth and n not in at}
    try:
        check_truth(model, truth | estimates)
    except PfieldError as error:
        raise PfieldError(f"{error} For a design, `at` takes values and ranges.") from None
    truth = {name: value for name, value in truth.items() if name not in estimates}

    criterion = criterion or ("location" if free_positions else "determinant")
    chosen = [criterion] if isinstance(criterion, str) else list(criterion)
    for name in chosen:
        valid = [*_NAMED_CRITERIA, *names] if len(chosen) == 1 else names
        check_choice("criterion or parameter", name, valid)
    if chosen[0] in _NAMED_CRITERIA and free_positions:
        is_position = np.isin(names, [name for _, name in free_positions])
        weights = is_position / max(len(resolved(model).positions), 1)
        return Goal(model, truth, chosen[0], weights, "squared location error", survey, declared)
    if chosen[0] in ("location", "worst"):
        raise PfieldError(
            f"the criterion {chosen[0]!r} needs a free position. Name parameters instead."
        )
    if chosen[0] == "determinant":
        chosen, criterion = names, "determinant"
    else:
        criterion = "parameters"
    label = f"squared error of {', '.join(chosen)}"
    goal = Goal(
        model, truth, criterion, np.isin(names, chosen).astype(float), label, survey, declared
    )
    return goal if len(chosen) == 1 else _with_relative_errors(goal)


def designable_model(model_or_fit: Any) -> Model:
    """The model, or the fit's. It is refused if a new sensor's information cannot be computed."""
    model = model_or_fit.model if isinstance(model_or_fit, Fit) else model_or_fit
    if not isinstance(model, Model):
        raise ModelError("a design needs a pf.Model or its fit, so that it can move sensors.")
    if per := resolved(model).per:
        raise ModelError(
            f"a design's sensors have no labels yet, so {listed(per)} cannot have `per`. Remove it."
        )
    if resolved(model).declared_chain.truncation is not None:
        raise ModelError(
            "a design cannot take a truncation, since it assumes that every sensor reports. To "
            "count a silent sensor as a reading below the limit, use a clip quantizer in its place."
        )
    return model


def _default_truth(
    model: Model, free_positions: Sequence[tuple[str, str]], region: Region | None
) -> dict[str, Any]:
    """Draw each parameter from its prior, and an unbounded x or y with no prior from `region`.

    `free_positions` has an (axis, parameter) pair for each free coordinate of a source.
    """
    truth = dict[str, Any].fromkeys(model.free, "prior")
    for axis, name in free_positions:
        free = model.free[name]
        is_improper = free.prior is None and not np.isfinite(bounds(free)).all()
        if region is not None and axis in "xy" and is_improper:
            truth[name] = np.clip(region["xy".index(axis)], *bounds(free)).tolist()
    return truth


def _with_relative_errors(goal: Goal) -> Goal:
    """Reweight a goal so that errors in different units can be added.

    Each error is divided by the parameter's standard deviation over draws of the true parameters,
    or by its absolute value if it does not vary.
    """
    sources = goal.sources(_SOURCES_FOR_SCALE, np.random.default_rng(0))
    scale = np.where(np.ptp(sources, axis=0) > 0, sources.std(axis=0), np.abs(sources[0]))
    weights = goal.weights / np.where(scale > 0, scale, 1) ** 2
    return replace(goal, weights=weights, label=f"relative {goal.label}")
