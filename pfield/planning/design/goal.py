"""What a design is for: the sources to expect, and the errors to minimise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.chain.stage import is_number
from pfield.engine.optimize.starting_values import quasi_random
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.problem import Problem
from pfield.errors import ModelError, PfieldError, check_choice, listed
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import find_peaks
from pfield.inference.posterior.propriety import check_propriety
from pfield.inference.posterior.tempering import tempered_draws
from pfield.model.declaration.parameters import bounds
from pfield.model.declaration.scenario import Region
from pfield.model.model import Model, resolved, without_shared_errors
from pfield.model.resolution.settings import names_in_stages
from pfield.planning.sources import check_truth, draw_sources

_NAMED = ("location", "determinant", "worst")
# The criterion "worst" averages over this share of the sources with the largest errors, because the
# single worst source of a sample is mostly noise.
WORST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Goal:
    """A design's aim. The reported error is the sum of the squared errors times `weights`."""

    model: Model
    truth: dict[str, Any]
    criterion: str
    weights: np.ndarray
    label: str
    fit: Fit | None = None
    # The model as the user gave it. `model` is the same without shared errors or a calibration.
    declared: Any = None

    def sources(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.fit is None:
            return draw_sources(self.model, self.truth, count, rng)
        return _around(self.model, self.fit, count, rng)

    def even_sources(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Quasi-random sources, which cover independent priors more evenly than random ones."""
        if self.fit is not None:
            return self.sources(count, rng)
        ordered = np.sort(self.sources(50 * count, rng), axis=0)
        places = (len(ordered) * quasi_random(count, ordered.shape[1], rng).T).astype(int)
        return np.take_along_axis(ordered, places, axis=0)

    def score(self, bounds: np.ndarray) -> np.ndarray:
        """The criterion to minimise, from covariance bounds shaped (..., source, n, n)."""
        if self.criterion == "determinant":
            with np.errstate(invalid="ignore"):  # an infinite bound has NaN covariances
                logs = np.nan_to_num(np.linalg.slogdet(bounds)[1], nan=np.inf, posinf=np.inf)
            return np.exp(logs.mean(axis=-1) / bounds.shape[-1])
        return self.summary(self.error(np.diagonal(bounds, axis1=-2, axis2=-1)))

    def error(self, squares: np.ndarray) -> np.ndarray:
        used = self.weights > 0
        return squares[..., used] @ self.weights[used]

    def summary(self, errors: np.ndarray) -> np.ndarray:
        if self.criterion != "worst":
            return errors.mean(axis=-1)
        count = max(1, round(WORST_SHARE * errors.shape[-1]))
        return np.partition(errors, -count, axis=-1)[..., -count:].mean(axis=-1)


def prior_precision(sources: np.ndarray) -> np.ndarray:
    """A hundredth of the prior's precision, to be added to the information.

    It keeps every bound finite, so that a source that no layout could locate does not dominate.
    """
    variance = sources.var(axis=0)
    return np.diag(
        np.divide(0.01, variance, out=np.zeros_like(variance), where=np.ptp(sources, axis=0) > 0)
    )


def _around(model: Model, fit: Fit, count: int, rng: np.random.Generator) -> np.ndarray:

    peaks = find_peaks(Problem(model, record_of(fit).sensors), 0)
    check_propriety(peaks)
    return tempered_draws(peaks, SamplerOptions(max(count, 4), chains=1, seed=rng))[0][0, :count]


def _with_known_spreads(model: Model, at: Mapping[str, Any], fit: Fit | None) -> Model:
    """Fix the spreads of the random effects, which a design needs to know.

    Only effects per sensor are allowed.
    """
    for name, effect in resolved(model).declared_random.items():
        if effect.per != "sensor":
            raise ModelError(
                f"a design's sensors have no labels yet, so the random effect {name} must be "
                f'per = "sensor", and not per = "{effect.per}".'
            )
    parts = resolved(model)
    means = [replace(effect, spread=0) for effect in parts.declared_random.values()]
    elsewhere = parts.derived.needs(names_in_stages([*parts.declared_chain, *means]))
    names = [
        n
        for n in parts.random.needs
        if n in parts.free and n not in (*elsewhere, *parts.field.names)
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
) -> Goal:
    """Build a design's goal. A position with no bounds or prior may be anywhere in `region`."""
    fit, model = (model, model.model) if isinstance(model, Fit) else (None, model)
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
    at = at.to_dict() if isinstance(at, pd.Series) else {} if at is None else at
    if not isinstance(at, Mapping):
        raise PfieldError(f"at must map parameters to values or ranges, not {at!r:.60}.")
    model = _with_known_spreads(model, at, fit)
    if fixed := {name: value for name, value in at.items() if name in resolved(model).fixed}:
        model = model.replace(parameters=fixed)
    declared, model = model, without_shared_errors(model)
    # A calibration describes the sensors that it was made with, so it does not apply to a new
    # layout.
    model = model if model.calibration is None else model.replace(calibration=None)
    at = {n: v for n, v in at.items() if n in model.parameters or n not in declared.parameters}
    names, truth = adapt(model).graph.names, dict[str, Any].fromkeys(model.free, "prior")
    if not names:
        raise PfieldError("every parameter is fixed, so there is nothing to design for.")
    placing = [
        pair for source in resolved(model).positions for pair in source.items() if pair[1] in names
    ]
    for axis, name in placing:
        free = model.free[name]
        if (
            region is not None
            and axis in "xy"
            and free.prior is None
            and not np.isfinite(bounds(free)).all()
        ):
            truth[name] = np.clip(region["xy".index(axis)], *bounds(free)).tolist()
    truth |= {name: value for name, value in at.items() if name not in fixed}
    fit = None if at else fit
    if fit is None:
        try:
            check_truth(model, truth)
        except PfieldError as error:
            raise PfieldError(f"{error} For a design, `at` takes values and ranges.") from None

    criterion = criterion or ("location" if placing else "determinant")
    chosen = [criterion] if isinstance(criterion, str) else list(criterion)
    for name in chosen:
        check_choice(
            "criterion or parameter", name, [*_NAMED, *names] if len(chosen) == 1 else names
        )
    if chosen[0] in _NAMED and placing:
        weights = np.isin(names, [name for _, name in placing]) / max(
            len(resolved(model).positions), 1
        )
        return Goal(model, truth, chosen[0], weights, "squared location error", fit, declared)
    if chosen[0] in ("location", "worst"):
        raise PfieldError(
            f"the criterion {chosen[0]!r} needs a free position. Name parameters instead."
        )
    chosen, criterion = (
        (names, "determinant") if chosen[0] == "determinant" else (chosen, "parameters")
    )
    label = f"squared error of {', '.join(chosen)}"
    goal = Goal(model, truth, criterion, np.isin(names, chosen) * 1.0, label, fit, declared)
    if len(chosen) == 1:
        return goal
    # To add errors in different units, divide each by the parameter's standard deviation over the
    # sources, or by its size if it does not vary.
    sources = goal.sources(500, np.random.default_rng(0))
    scale = np.where(np.ptp(sources, axis=0) > 0, sources.std(axis=0), np.abs(sources[0]))
    weights = goal.weights / np.where(scale > 0, scale, 1) ** 2
    return replace(goal, weights=weights, label=f"relative {label}")
