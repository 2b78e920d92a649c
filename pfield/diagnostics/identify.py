"""`identify`: is each parameter determined, and if not, why?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pfield.diagnostics.causes import explained, is_one_cell, rival_warnings
from pfield.diagnostics.degeneracy import Assessment, Degeneracy
from pfield.diagnostics.profile import profile_of
from pfield.display import Displayed, View, to_precision
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao, pseudo_bound
from pfield.engine.optimize.levenberg_marquardt import maximize
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import derived_gradients, derived_values
from pfield.errors import listed
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.uncertainty.delta_method import SingularCovariance, lost_directions
from pfield.model.model import Model
from pfield.notices import Notice, named, not_smooth
from pfield.progress import progress_bar

# Simulated sets of readings, a majority of which must show a rival.
_TRIALS = 7
# A profile costs about as much as ten fits.
_MOST_PROFILES = 12
# Standard errors from the estimate at which a profile is sampled before it is traced.
_FAR = np.array([-30.0, -5, 5, 30.0])
# An interval that reaches this many standard errors from the estimate is as good as endless. It is
# sought where the error grows by the second factor within its own interval, or a bound is lacking.
_ENDLESS, _SUSPECT = 100.0, 1.3


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Displayed):
    """The result of `identify`.

    Attributes
    ----------
    identifiable : bool
        False if a parameter is undetermined or only weakly determined, or has a mirror solution.
    warnings : list of Notice
        Each finding in plain words, with what would help.
    status : dict of str to str
        For each parameter and derived quantity: "determined", "weak", "undetermined" or
        "mirrored".
    causes : dict of str to str
        For each parameter that is not determined: "form" (of the field), "layout" (of the
        sensors), "quantizer", "channel", "signal" (another parameter is zero, such as a source's
        strength), or "prior" (it enters through the prior alone).
    at : dict of str to float
        The parameters at which this was judged.

    Examples
    --------
    >>> pf.identify(fit).status
    {'peak': 'determined', 'xc': 'determined', 'yc': 'determined'}
    """

    identifiable: bool
    warnings: list[Notice]
    status: dict[str, str]
    causes: dict[str, str]
    at: dict[str, float]
    _errors: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON."""
        return self._record("identifiable", "status", "causes", "at", "warnings")

    def _view(self) -> View:
        doubtful = [name for name, status in self.status.items() if status != "determined"]
        title = (
            f"Not identifiable: {listed(doubtful)}"
            if doubtful
            else "Identifiable: every parameter is determined"
        )
        table = [["parameter", "at", "Cramér-Rao error", "status", "cause"]]
        for name, error in self._errors.items():
            shown = to_precision(error, error) if self.status[name] != "undetermined" else "-"
            is_sharp = self.status[name] in ("determined", "mirrored")
            at = to_precision(self.at[name], error if is_sharp else np.nan)
            cause = self.causes.get(name, "-")
            table.append([name, at, shown, self.status[name], cause])
        return View(title, table, warnings=self.warnings)


@np.errstate(divide="ignore", invalid="ignore")  # a lost parameter has no information
@progress_bar("Checking identifiability")
def identify(model: Model | pm.Model | Fit, data: Any = None, at: Any = None) -> Identifiability:
    """Find the parameters that the sensors cannot determine, the cause, and what would help.

    The rank of the information shows exact degeneracy, and its size weak degeneracy. A global
    search shows mirror solutions: on the readings, or on simulated ones if `at` is given.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
    data : DataFrame or mapping of arrays
        The sensors, with or without readings.
    at : mapping of str to float, optional
        The true parameters. By default the estimate if there are readings, and otherwise the
        model's scenario.

    Returns
    -------
    Identifiability

    Examples
    --------
    >>> product = pf.Model("a * b * x", {"a": pf.Free(0), "b": pf.Free(0)}, pf.Gaussian(1))
    >>> pf.identify(product, {"x": [1, 2, 3]}, at={"a": 1, "b": 2}).causes
    {'a': 'form', 'b': 'form'}
    """
    subject = subject_of(model, data, at, readings=None)
    problem, names = subject.problem, subject.problem.names
    fit = subject.fit if problem.has_readings and at is None else None
    assessment = Assessment(problem, subject.theta if fit is None else record_of(fit).theta)

    fits = _simulated_fits(problem, assessment.given) if fit is None else [fit]
    found = _degeneracies(assessment, fit) + _loose_edges(assessment, fits[0])
    mirrored = [own for own in fits if len(own.modes) > 1]
    readings = "simulated readings" if fit is None else "the readings"
    rivals = rival_warnings(mirrored[0], readings) if 2 * len(mirrored) > len(fits) else {}
    # Where the likelihood is all but flat, noise makes bumps that are no mirror images.
    lost = named(names, _members(found, len(names)))
    rivals = {cause: w for cause, w in rivals.items() if set(w.parameters).isdisjoint(lost)}

    status, causes, warnings = dict.fromkeys(names, "determined"), dict[str, str](), []
    for degeneracy in found:
        members = named(names, degeneracy.members)
        status |= dict.fromkeys(members, "undetermined" if degeneracy.is_exact else "weak")
        causes |= dict.fromkeys(members, degeneracy.cause)
        warnings.append(Notice("not_identifiable", explained(assessment, degeneracy), members))
    for cause, rival in sorted(rivals.items(), reverse=True):
        status |= dict.fromkeys(rival.parameters, "mirrored")
        causes |= dict.fromkeys(rival.parameters, cause)
        warnings.append(rival)
    warnings += [not_smooth(named(names, assessment.is_edge))] * bool(assessment.is_edge.any())
    warnings += [w for w in fits[0].warnings if w.code == "search_incomplete"]
    bound = np.sqrt(np.diag(cramer_rao(assessment.matrix("received"))))
    errors = problem.named(np.where(assessment.is_edge, np.nan, bound))
    at = problem.named(assessment.given) if fit is None else fit.estimates
    values = derived_values(problem, assessment.given[None])
    verdicts = _derived_verdicts(assessment, status, mirrored[0] if rivals else None)
    for (name, value), verdict in zip(values.items(), verdicts, strict=True):
        (status[name], errors[name]), at = verdict, at | {name: float(value[0])}
    return Identifiability(not causes, warnings, status, causes, at, errors)


def _derived_verdicts(
    assessment: Assessment, status: dict[str, str], mirrored: Fit | None
) -> list[tuple[str, float]]:
    """Each derived quantity's status and Cramér-Rao error."""
    problem = assessment.problem
    theta = assessment.theta
    information = assessment.matrix("received")
    if not len(gradients := derived_gradients(problem, theta[None])[0]):
        return []
    kinds = np.array([status[name] for name in problem.names])
    spread = SingularCovariance(
        pseudo_bound(information)[0], lost_directions(information, kinds == "undetermined")
    )
    errors = np.sqrt(spread.variance(gradients))
    modes = theta[None] if mirrored is None else record_of(mirrored).modes
    gaps = np.ptp([*derived_values(problem, modes).values()], axis=1)
    # It is weak if a weak parameter's error is a good part of its own, and does not cancel.
    parts = np.abs(gradients * np.sqrt(np.diag(spread.covariance)))[:, kinds == "weak"]
    inherited = parts.max(axis=1, initial=0)
    is_weak = (inherited > 0.5 * errors) & (errors > 0.3 * inherited)
    choices = {"undetermined": np.isnan(errors), "mirrored": gaps > errors / 2, "weak": is_weak}
    verdicts = np.select([*choices.values()], [*choices], "determined")
    return list(zip(verdicts.tolist(), errors.tolist(), strict=True))


def _degeneracies(assessment: Assessment, fit: Fit | None) -> list[Degeneracy]:
    problem, found = assessment.problem, assessment.exact()
    if problem.graph.is_prior_only.any():
        found.append(Degeneracy(problem.graph.is_prior_only, "prior", is_exact=True))
    if (
        fit is not None
        and is_one_cell(problem)
        and (fit.warnings or _left_open(assessment, fit).any())
    ):
        # Such readings only say "somewhere in this cell", whatever the information at a point.
        found = [degeneracy for degeneracy in found if degeneracy.cause in ("form", "prior")]
        rest = ~_members(found, len(problem.names))
        return [*found, *[Degeneracy(rest, "quantizer", is_exact=True)] * bool(rest.any())]
    weak = assessment.weak() | (fit is not None and _left_open(assessment, fit))
    return found + assessment.explain_weak(weak & ~_members(found, len(problem.names)))


def _members(found: list[Degeneracy], size: int) -> np.ndarray:
    return np.any([np.zeros(size, bool), *(degeneracy.members for degeneracy in found)], axis=0)


def _left_open(assessment: Assessment, fit: Fit) -> np.ndarray:
    """Parameters that the fit could not pin down, or whose 95% interval is endless."""
    names, (lower, upper) = record_of(fit).problem.names, record_of(fit).problem.space.bounds
    flagged = {name for w in fit.warnings if w.code == "not_identifiable" for name in w.parameters}
    reach = _ENDLESS * np.sqrt(np.diag(cramer_rao(assessment.matrix("received"))))
    is_suspect = (assessment.error_ratios > _SUSPECT).any(axis=1) & (upper - lower > reach)
    is_suspect = (is_suspect | np.isinf(upper - lower)) & ~assessment.is_edge
    is_suspect &= ~np.isin(names, list(flagged))
    for index in _unlike_parabolas(fit, np.flatnonzero(is_suspect))[:_MOST_PROFILES]:
        pieces = np.array(profile_of(fit, names[index]).pieces())
        if np.isinf(pieces).any() or np.diff(pieces).max() > reach[index]:
            flagged.add(names[index])
    return np.isin(names, list(flagged))


@far_from_optimum()
def _unlike_parabolas(fit: Fit, indices: np.ndarray) -> np.ndarray:
    """Those whose profile, far out on either side, falls much less than its error foretells."""
    problem, covariance = record_of(fit).problem, np.nan_to_num(fit.covariance.to_numpy())
    if len(fit.modes) > 1 or problem.effort.row_cost > 1 or not indices.size:
        return indices
    moves = np.nan_to_num(covariance[indices] / np.sqrt(covariance[indices, indices, None]))
    starts = np.clip(
        record_of(fit).theta[None] + _FAR[:, None, None] * moves, *problem.space.bounds
    )
    starts = starts.reshape(-1, len(covariance))
    is_fixed = np.tile(indices, len(_FAR))[:, None] == np.arange(len(covariance))
    lower, upper = (np.where(is_fixed, starts, side) for side in problem.space.bounds)
    evaluate = Objective(problem).over(np.zeros(len(starts), int))
    ends = maximize(evaluate, starts, (lower, upper), 15, tolerance=1e-2)
    fall = (fit.loglik - ends.quadratic.value).reshape(len(_FAR), -1) / (_FAR[:, None] ** 2 / 2)
    return indices[~((fall > 0.5) & ends.converged.reshape(fall.shape)).all(axis=0)]


def _loose_edges(assessment: Assessment, fit: Fit) -> list[Degeneracy]:
    """Edges have no information, so their profile intervals judge them."""
    is_loose, room = assessment.is_edge.copy(), np.fmin(assessment.extent, assessment.widths)
    for index in np.flatnonzero(assessment.is_edge):
        low, high = profile_of(fit, record_of(fit).problem.names[index]).interval()
        is_loose[index] = high - low >= room[index] / 2
    return [Degeneracy(is_loose, "layout", is_exact=False)] * bool(is_loose.any())


def _simulated_fits(problem: Problem, theta: np.ndarray) -> list[Fit]:
    fits = []
    for trial in range(_TRIALS):
        readings = [
            c.likelihood.draw(theta[None], np.zeros(1, int), [trial, n])
            for n, c in enumerate(problem.chains)
        ]
        fits.append(fit_problem(problem.with_readings(readings), Options()))
        mirrored = sum(len(fit.modes) > 1 for fit in fits)
        if 2 * max(mirrored, len(fits) - mirrored) > _TRIALS:  # the majority is settled
            break
    return fits
