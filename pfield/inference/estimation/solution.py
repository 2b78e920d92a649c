"""Fit every event of a problem, and say what is wrong with each fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfield import notices
from pfield.display import to_precision
from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.levenberg_marquardt import History, Maxima, is_usable
from pfield.engine.optimize.multistart import Options, Search, search
from pfield.engine.problem.lookup_ranges import lookup_warnings
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.plane import has_plane, plane_of
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import derived_gradients, derived_values
from pfield.errors import listed
from pfield.inference.estimation.prior_information import NOTABLE_PRIOR_CHANGE, prior_change
from pfield.inference.uncertainty.delta_method import SingularCovariance
from pfield.inference.uncertainty.fit_checks import check_fits
from pfield.inference.uncertainty.floor_check import floor_warnings
from pfield.inference.uncertainty.input_checks import input_warnings, unknown_sensor_warnings
from pfield.inference.uncertainty.modes import Mode, rival_ends
from pfield.inference.uncertainty.standard_errors import StandardErrors, observed_errors
from pfield.inference.uncertainty.width import RIVAL_DEFICIT, Width
from pfield.notices import Notice, names_where


@dataclass(frozen=True, eq=False)
class Solution:
    """The fits of a problem's events, with the search that found them.

    Arrays have one entry for each event. `rivals` has the other maxima that are nearly as good as
    `best`. It and `warnings` are keyed by event, and omit events with none.
    """

    search: Search
    best: Maxima
    loglik: np.ndarray
    errors: StandardErrors
    rivals: dict[int, list[Mode]]
    warnings: dict[int, list[Notice]]

    def width(self, event: int) -> Width:
        return _width(self.search.starts.problem, self.estimates[event], self.errors, event)

    @far_from_optimum()
    def derived(self) -> dict[str, np.ndarray]:
        """For each derived quantity, the four attributes of `Estimates`, shaped (event, 4)."""
        problem, theta = self.search.starts.problem, self.best.theta
        if not (by_name := derived_values(problem, theta)):
            return {}
        values = np.where(np.isfinite(self.loglik), [*by_name.values()], np.nan)
        by_event = [
            self.width(event).functions(values[:, event], gradients)
            for event, gradients in enumerate(derived_gradients(problem, theta))
        ]
        return dict(zip(by_name, np.transpose(by_event, (2, 0, 1)), strict=True))

    @cached_property
    def estimates(self) -> np.ndarray:
        """The best maxima, with NaN for any parameter that the objective does not depend on."""
        objective = self.search.starts.objective
        is_unused = objective.problem.graph.is_prior_only & (not objective.with_prior)
        return np.where(is_unused, np.nan, self.best.theta)


def _width(problem: Problem, theta: np.ndarray, errors: StandardErrors, event: int) -> Width:
    """The object that computes the confidence intervals of one event, whose estimate is `theta`."""
    covariance, allowance = errors.covariance[event], errors.allowance[event]
    estimated = covariance - np.diag(allowance**2)
    return Width(
        problem.names,
        theta,
        covariance,
        errors.correction.take(event),
        problem.calibration,
        allowance,
        int(problem.chains[0].events.count[event]),
        errors.singular.get(event) or SingularCovariance(estimated, estimated[:0]),
        errors.sensitivity and errors.sensitivity.take(event),
    )


def solve(problem: Problem, options: Options, history: History | None = None) -> Solution:
    """Find each event's maxima, errors and warnings. The steps are appended to any `history`."""
    objective = Objective(problem, with_prior=options.method == "map")
    searched = search(objective, options, history)
    problem, best = searched.starts.problem, searched.ends.take(searched.best)
    errors = observed_errors(searched, sandwich=options.errors == "sandwich")
    position = plane_of(problem) if has_plane(problem) else []

    def rival_cutoff(event: int) -> float:
        return _width(problem, best.theta[event], errors, event).rival_cutoff(position)

    rivals = rival_ends(searched, errors, rival_cutoff) if searched.count > 1 else {}

    loglik = searched.ends.quadratic.value.copy()
    if objective.with_prior:
        # The objective includes the prior, so compute the likelihood alone at the maxima.
        reported = np.array(
            [*searched.best, *(end for of_event in rivals.values() for end in of_event)]
        )
        loglik[reported] = Objective(problem)(
            searched.ends.theta[reported], reported // searched.count
        ).value
    modes = {
        event: [Mode(problem.named(searched.ends.theta[end]), float(loglik[end])) for end in ends]
        for event, ends in rivals.items()
    }
    warnings: dict[int, list[Notice]] = {}
    for event, notice in _warnings(searched, best, errors, rivals, options.seed):
        warnings.setdefault(event, []).append(notice)
    warnings = {event: notices.likeliest_first(of_event) for event, of_event in warnings.items()}
    return Solution(searched, best, loglik[searched.best], errors, modes, warnings)


def _warnings(
    search: Search, best: Maxima, errors: StandardErrors, rivals: dict[int, list[int]], seed: int
) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for every warning. `rivals` has indices into `search.ends`."""
    problem, theta = search.starts.problem, best.theta
    lacks_error = errors.undetermined | (errors.at_bound & ~errors.at_limit)
    for event in np.flatnonzero(~errors.converged | lacks_error.any(axis=1)).tolist():
        yield from ((event, notice) for notice in _search_warnings(search, best, errors, event))
    for event, ends in rivals.items():
        yield event, _rival_warning(problem, search, errors, event, ends)
    checks = check_fits(problem, theta, errors.converged, search.starts.locations, seed)
    yield from ((event, notice) for event, of_event in checks.items() for notice in of_event)
    for event in np.flatnonzero(search.is_incomplete & np.isfinite(best.quadratic.value)).tolist():
        yield event, notices.search_incomplete()
    yield from _model_warnings(problem, theta)
    if search.starts.objective.with_prior:
        yield from _narrow_prior_warnings(problem, theta, errors.allowance)
    yield from input_warnings(problem)
    yield from lookup_warnings(problem, theta)
    yield from problem.positions.distortion_warnings(theta, errors.covariance)


def _model_warnings(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) for the doubts about the model that need no residuals.

    They are an inaccurate approximation to the likelihood, readings that stop at a floor, and a
    calibration that lacks some sensors or has too few events.
    """
    yield from problem.chains[0].likelihood.accuracy_warnings(theta)
    yield from unknown_sensor_warnings(problem)
    yield from floor_warnings(problem, theta)
    if problem.calibration is not None and (reason := problem.calibration.shortfall(0.95)):
        for event in range(problem.event_count):
            yield event, Notice("too_few_events", reason)


def _narrow_prior_warnings(
    problem: Problem, theta: np.ndarray, allowance: np.ndarray
) -> Iterator[tuple[int, Notice]]:
    """Yield (event, warning) where a MAP estimate's prior says more than the allowance does."""
    is_narrow = prior_change(problem, theta, allowance) > NOTABLE_PRIOR_CHANGE
    for event in np.flatnonzero(is_narrow.any(axis=1)).tolist():
        names = names_where(problem.names, is_narrow[event])
        message = (
            f"the prior of {listed(names)} changes markedly within the model's own error in "
            "position, which MAP adds only after the fit. So the estimate gives the prior too "
            "little weight, and the error bar is too wide. Use `sample`, which combines the two."
        )
        yield event, Notice("prior_within_allowance", message, names)


def _search_warnings(
    search: Search, best: Maxima, errors: StandardErrors, event: int
) -> list[Notice]:
    """The warnings that say why an event did not converge, or why a parameter has no error bar."""
    problem, objective = search.starts.problem, search.starts.objective
    names, theta, quadratic = problem.names, best.theta[event], best.quadratic.take(event)
    warnings = []
    if not is_usable(best.quadratic.take(np.array([event])))[0]:
        return [undefined_warning(problem, theta, event)]
    if not errors.converged[event]:
        # Name the parameters with the largest gradients, in units of their standard errors. A
        # parameter with no information gets an infinite value, so it is always named.
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled_gradient = np.abs(quadratic.gradient) / np.sqrt(np.diag(quadratic.scoring))
        scaled_gradient = np.where(
            errors.at_bound[event], 0, np.nan_to_num(scaled_gradient, nan=np.inf)
        )
        warnings.append(
            notices.not_converged(
                names_where(names, scaled_gradient >= 0.1 * scaled_gradient.max())
            )
        )
    unused = problem.graph.is_prior_only & (not objective.with_prior)
    for notice, mask in [(notices.not_smooth, search.is_edge), (notices.prior_only, unused)]:
        if mask.any():
            warnings.append(notice(names_where(names, mask)))
    undetermined = names_where(names, errors.undetermined[event] & ~search.is_edge & ~unused)
    if (surplus := errors.surplus[event]).any():
        warnings.append(notices.surplus_source(names_where(names, surplus), undetermined))
    elif undetermined:
        warnings.append(notices.not_identifiable(undetermined))
    if (fixed := np.flatnonzero(errors.at_bound[event] & ~errors.at_limit[event])).size:
        warnings.append(notices.at_bound({names[index]: theta[index] for index in fixed}))
    return warnings


def undefined_warning(problem: Problem, theta: np.ndarray, event: int) -> Notice:
    """The warning for a search that found no usable start, with what is wrong at `theta`."""
    chain = problem.chains[0]
    spans = chain.events.take(np.array([event]))
    values = chain.inputs.values(theta[None], spans)
    cause = "the objective or its derivatives are not finite"
    if (bad_rows := np.flatnonzero(~chain.pointwise.are_valid(values))).size:
        inputs = zip(chain.pointwise.varying, values[:, bad_rows[0]], strict=True)
        cause = ", ".join(f"{key} is {value:g}" for key, value in inputs)
        cause += f" at {chain.pointwise.describe_row(spans.rows[bad_rows[0]])}"
    elif (bad_rows := spans.rows[chain.pointwise.loglik(values, spans.rows) == -np.inf]).size:
        cause = (
            f"the field is defined, but the reading at {chain.pointwise.describe_row(bad_rows[0])} "
        )
        cause += "is impossible"
    where = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(problem.names, theta, strict=True)
    )
    message = (
        f"the search found no point to start from: with {where}, {cause}. "
        "Check the field there, or give bounds or a start where it is defined."
    )
    return Notice("not_converged", message, tuple(problem.names))


def _rival_warning(
    problem: Problem, search: Search, errors: StandardErrors, event: int, rivals: list[int]
) -> Notice:
    """The `rival_mode` warning of an event. `rivals` has indices into `search.ends`, best first.

    It quotes the best rival's values, and lists the parameters that differ at any rival.
    """
    best, (theta, quadratic) = search.best[event], (search.ends.theta, search.ends.quadratic)
    gap = np.where(errors.undetermined[event], 0, np.abs(theta[rivals] - theta[best]))
    scoring = np.diagonal(quadratic.scoring[best] + quadratic.scoring[rivals], axis1=1, axis2=2)
    distance = gap * np.sqrt(scoring)
    # A parameter counts as different at a rival maximum if it moves by about a standard error, or
    # by at least half as many standard errors as the parameter that moves most.
    differs = distance >= np.minimum(1, distance.max(axis=1, keepdims=True) / 2)
    values = {
        problem.names[i]: to_precision(theta[rivals[0], i], gap[0, i] / 10)
        for i in np.flatnonzero(differs[0])
    }
    deficit = max(quadratic.value[best] - quadratic.value[rivals[0]], 0)
    notice = notices.rival_mode(
        values, deficit, len(rivals), names_where(problem.names, differs.any(0))
    )
    if deficit < RIVAL_DEFICIT:
        return notice
    reason = "A difference this large is within the 95% region of the model's calibration."
    return replace(notice, message=f"{notice.message} {reason}")
