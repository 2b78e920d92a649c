"""`identify`: is each parameter determined, and if not, why?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pfield.diagnostics.causes import explained, is_one_cell, rival_warnings
from pfield.diagnostics.degeneracy import Assessment, Degeneracy
from pfield.diagnostics.profile import profile_of
from pfield.diagnostics.weakness import Weakness
from pfield.display import Displayed, View, to_precision
from pfield.engine.matrices import cramer_rao, generalised_inverse
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.problem import Problem
from pfield.engine.problem.quantities import derived_gradients, derived_values
from pfield.errors import listed
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.uncertainty.delta_method import SingularCovariance, lost_directions
from pfield.inference.uncertainty.limits import tend_to_infinity
from pfield.model.model import Model
from pfield.notices import Notice, is_surplus, names_where, not_smooth
from pfield.progress import progress_bar

# If there are no readings, up to this many data sets are simulated. A rival maximum is reported
# only if it appears in most of them.
_TRIALS = 7
_NOT_IDENTIFIABLE = "undetermined", "mirrored"


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Displayed):
    """The result of `identify`.

    Attributes
    ----------
    identifiable : bool
        False if a parameter is undetermined or has a mirror solution. A weakly determined
        parameter is identifiable, and has the warning ``weakly_determined``.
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
        The values of the parameters at which identifiability was assessed.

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
        weak = [name for name, status in self.status.items() if status == "weak"]
        unidentified = [name for name, status in self.status.items() if status in _NOT_IDENTIFIABLE]
        title = f"Not identifiable: {listed(unidentified)}" if unidentified else "Identifiable"
        if weak:
            title += f"{'; ' if unidentified else ', but '}only weakly determined: {listed(weak)}"
        elif not unidentified:
            title += ": every parameter is determined"
        table = [["parameter", "at", "Cramér-Rao error", "status", "cause"]]
        for name, error in self._errors.items():
            error_text = to_precision(error, error) if self.status[name] != "undetermined" else "-"
            has_useful_error = self.status[name] in ("determined", "mirrored")
            at = to_precision(self.at[name], error if has_useful_error else np.nan)
            cause = self.causes.get(name, "-")
            table.append([name, at, error_text, self.status[name], cause])
        return View(title, table, warnings=self.warnings)


@np.errstate(divide="ignore", invalid="ignore")  # a parameter's information may be zero
@progress_bar("Checking identifiability")
def identify(model: Model | pm.Model | Fit, data: Any = None, at: Any = None) -> Identifiability:
    """Find the parameters that the sensors cannot determine, the cause, and what would help.

    A singular Fisher information shows the parameters that are undetermined, and a small one shows
    those that are weakly determined. A global search finds mirror solutions, which are distinct
    values that fit equally well. It uses the readings, or simulated ones if `at` is given or there
    are none.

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
    theta = subject.theta if fit is None else record_of(fit).theta
    fits = _simulated_fits(problem, theta) if fit is None else [fit]
    # A shape parameter of the noise may tend to infinity, where the distribution becomes a simpler
    # one (Student's t becomes normal, say). That is not a fault, so treat the parameter as known.
    all_parameters = np.ones((1, len(names)), bool)
    [at_limit] = tend_to_infinity(record_of(fits[0]).problem, theta[None], all_parameters)
    assessment = Assessment(problem, theta, at_limit, approximate=_may_approximate(problem, fit))

    degeneracies = _degeneracies(assessment, fit) + _weak_edge_parameters(assessment, fits[0])
    fits_with_rivals = [trial for trial in fits if len(trial.modes) > 1]
    readings = "simulated readings" if fit is None else "the readings"
    rivals = {}
    if 2 * len(fits_with_rivals) > len(fits):
        rivals = rival_warnings(fits_with_rivals[0], assessment, readings)
    # Where the likelihood is nearly flat, noise creates local maxima. So do not report mirror
    # solutions in a parameter that is already weak or undetermined.
    already_reported = names_where(names, _involved_in(degeneracies, len(names)))
    rivals = {
        cause: w for cause, w in rivals.items() if set(w.parameters).isdisjoint(already_reported)
    }

    status, causes, warnings = dict.fromkeys(names, "determined"), dict[str, str](), []
    for degeneracy in degeneracies:
        involved_names = names_where(names, degeneracy.is_involved)
        status |= dict.fromkeys(involved_names, "undetermined" if degeneracy.is_exact else "weak")
        causes |= dict.fromkeys(involved_names, degeneracy.cause)
        code = "not_identifiable" if degeneracy.is_exact else "weakly_determined"
        warnings.append(Notice(code, explained(assessment, degeneracy), involved_names))
    for cause, rival in sorted(rivals.items(), reverse=True):
        status |= dict.fromkeys(rival.parameters, "mirrored")
        causes |= dict.fromkeys(rival.parameters, cause)
        warnings.append(rival)
    if assessment.is_edge.any():
        warnings.append(not_smooth(names_where(names, assessment.is_edge)))
    is_identifiable = set(status.values()).isdisjoint(_NOT_IDENTIFIABLE)
    warnings += [w for w in fits[0].warnings if w.code == "search_incomplete"]
    bound = np.sqrt(np.diag(cramer_rao(assessment.matrix("received"))))
    errors = problem.named(np.where(assessment.is_edge | at_limit, np.nan, bound))
    at = problem.named(assessment.given_theta) if fit is None else fit.estimates
    values = derived_values(problem, assessment.given_theta[None])
    verdicts = _derived_verdicts(assessment, status, fits_with_rivals[0] if rivals else None)
    for (name, value), verdict in zip(values.items(), verdicts, strict=True):
        status[name], errors[name] = verdict
        at = at | {name: float(value[0])}
    return Identifiability(is_identifiable, warnings, status, causes, at, errors)


def _flagged_by_fit(fit: Fit, names: list[str]) -> np.ndarray:
    """A mask of the parameters that the fit's own warnings call not identifiable."""
    flagged = [name for w in fit.warnings if w.code == "not_identifiable" for name in w.parameters]
    return np.isin(names, flagged)


def _may_approximate(problem: Problem, fit: Fit | None) -> bool:
    """Whether a costly information matrix may be approximated.

    That is safe if the fit converged and determined every parameter that describes the errors.
    """
    if fit is None or problem.effort.row_cost == 1:
        return False
    return (
        fit.converged and not (_flagged_by_fit(fit, problem.names) & problem.graph.is_setting).any()
    )


def _derived_verdicts(
    assessment: Assessment, status: dict[str, str], fit_with_rivals: Fit | None
) -> list[tuple[str, float]]:
    """Each derived quantity's status and Cramér-Rao error, given the parameters' `status`.

    A quantity is "mirrored" if it differs between the maxima of `fit_with_rivals` by more than half
    its error.
    """
    problem = assessment.problem
    theta = assessment.theta
    information = assessment.matrix("received")
    gradients = derived_gradients(problem, theta[None])[0]
    if not len(gradients):
        return []
    statuses = np.array([status[name] for name in problem.names])
    singular = SingularCovariance(
        generalised_inverse(information)[0],
        lost_directions(information, statuses == "undetermined"),
    )
    errors = np.sqrt(singular.variance(gradients))
    modes = theta[None] if fit_with_rivals is None else record_of(fit_with_rivals).modes
    range_over_modes = np.ptp([*derived_values(problem, modes).values()], axis=1)
    # A derived quantity is weak if a weak parameter contributes much of its error, and that
    # contribution is not cancelled by other parameters.
    contributions = np.abs(gradients * np.sqrt(np.diag(singular.covariance)))[:, statuses == "weak"]
    largest_contribution = contributions.max(axis=1, initial=0)
    is_weak = (largest_contribution > 0.5 * errors) & (errors > 0.3 * largest_contribution)
    choices = {
        "undetermined": np.isnan(errors),
        "mirrored": range_over_modes > errors / 2,
        "weak": is_weak,
    }
    verdicts = np.select([*choices.values()], [*choices], "determined")
    return list(zip(verdicts.tolist(), errors.tolist(), strict=True))


def _degeneracies(assessment: Assessment, fit: Fit | None) -> list[Degeneracy]:
    """Find the groups of parameters that are undetermined, and then those that are weak."""
    problem, degeneracies = assessment.problem, assessment.exact()
    if problem.graph.is_prior_only.any():
        degeneracies.append(Degeneracy(problem.graph.is_prior_only, "prior", is_exact=True))
    weakness = Weakness(assessment, fit)
    is_weak = weakness.by_information()
    if fit is not None:
        is_flagged = _flagged_by_fit(fit, problem.names)
        if is_one_cell(problem) and (fit.warnings or weakness.by_profile(~is_flagged).any()):
            # These readings only say that the field is somewhere in one interval of the quantizer,
            # so nothing is determined, whatever the information matrix at the estimate suggests.
            degeneracies = [
                degeneracy for degeneracy in degeneracies if degeneracy.cause in ("form", "prior")
            ]
            return _with_remaining(degeneracies, np.ones_like(is_weak), "quantizer")
        # If the model has more sources than the readings support, the extra source's parameters are
        # undetermined for lack of a signal.
        if any(map(is_surplus, fit.warnings)):
            degeneracies = _with_remaining(degeneracies, is_flagged, "signal")
        is_weak |= is_flagged & ~assessment.is_excluded
        is_weak |= weakness.by_profile(~is_weak)
    return degeneracies + assessment.explain_weak(
        is_weak & ~_involved_in(degeneracies, len(problem.names))
    )


def _with_remaining(
    degeneracies: list[Degeneracy], among: np.ndarray, cause: str
) -> list[Degeneracy]:
    """Add a group with this cause, of the parameters in `among` that are in no group yet."""
    remaining = among & ~_involved_in(degeneracies, len(among))
    return (
        [*degeneracies, Degeneracy(remaining, cause, is_exact=True)]
        if remaining.any()
        else degeneracies
    )


def _involved_in(degeneracies: list[Degeneracy], size: int) -> np.ndarray:
    """A mask of the parameters that belong to any of these groups."""
    return np.any(
        [np.zeros(size, bool), *(degeneracy.is_involved for degeneracy in degeneracies)], axis=0
    )


def _weak_edge_parameters(assessment: Assessment, fit: Fit) -> list[Degeneracy]:
    """Find the weakly determined parameters among those in which the field is discontinuous.

    They have no Fisher information. One counts as weak if its 95% profile interval spans at least
    half of the network, or of its own range.
    """
    is_weak, search_range = assessment.is_edge.copy(), np.fmin(assessment.extent, assessment.widths)
    for index in np.flatnonzero(assessment.is_edge):
        low, high = profile_of(fit, record_of(fit).problem.names[index]).interval()
        is_weak[index] = high - low >= search_range[index] / 2
    return [Degeneracy(is_weak, "layout", is_exact=False)] if is_weak.any() else []


def _simulated_fits(problem: Problem, theta: np.ndarray) -> list[Fit]:
    """Fit readings simulated at `theta`, until it is clear whether most have a rival maximum."""
    fits = []
    for trial in range(_TRIALS):
        readings = [
            c.likelihood.draw(theta[None], np.zeros(1, int), [trial, n])
            for n, c in enumerate(problem.chains)
        ]
        fits.append(fit_problem(problem.with_readings(readings), Options()))
        with_rivals = sum(len(fit.modes) > 1 for fit in fits)
        if 2 * max(with_rivals, len(fits) - with_rivals) > _TRIALS:  # the majority is settled
            break
    return fits
