"""`identify`: is each parameter determined, and if not, why?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pfield.diagnostics.degeneracy import Assessment, Degeneracy
from pfield.diagnostics.profile import profile_of
from pfield.display import Displayed, View, to_precision
from pfield.engine.matrices import cramer_rao
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.problem import Problem
from pfield.errors import listed
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit
from pfield.inference.estimation.subject import subject_of
from pfield.model.model import Model
from pfield.notices import Notice, named

# Simulated sets of readings, a majority of which must show a rival.
_TRIALS = 7
# A profile costs about as much as ten fits.
_MOST_PROFILES = 12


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
        For each parameter "determined", "weak", "undetermined" or "mirrored".
    causes : dict of str to str
        For each parameter that is not determined: "form" (of the field), "layout" (of the
        sensors), "quantizer", "channel", or "signal" (there is no source to locate).
    at : dict of str to float
        The parameters at which this was judged.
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
        table = [["parameter", "at", "least error", "status", "cause"]]
        for name, error in self._errors.items():
            shown = to_precision(error, error) if self.status[name] != "undetermined" else "-"
            at, cause = to_precision(self.at[name]), self.causes.get(name, "-")
            table.append([name, at, shown, self.status[name], cause])
        return View(title, table, warnings=self.warnings)


@np.errstate(divide="ignore", invalid="ignore")  # a lost parameter has no information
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
    """
    subject = subject_of(model, data, at, readings=None)
    problem, names = subject.problem, subject.problem.names
    fit = subject.fit if problem.has_readings and at is None else None
    assessment = Assessment(problem, subject.theta if fit is None else fit._theta[0])

    found = _degeneracies(assessment, fit)
    rival = _simulated_rival(problem, assessment.given) if fit is None else _rival(fit)
    # Where the likelihood is all but flat, noise makes bumps that are no mirror images.
    if rival is not None and _members(found, len(names))[np.isin(names, rival.parameters)].any():
        rival = None

    status, causes, warnings = dict.fromkeys(names, "determined"), dict[str, str](), []
    for degeneracy in found:
        members = named(names, degeneracy.members)
        status |= dict.fromkeys(members, "undetermined" if degeneracy.is_exact else "weak")
        causes |= dict.fromkeys(members, degeneracy.cause)
        warnings.append(Notice("not_identifiable", _explained(assessment, degeneracy), members))
    if rival is not None:
        status |= dict.fromkeys(rival.parameters, "mirrored")
        causes |= dict.fromkeys(rival.parameters, "layout")
        warnings.append(rival)
    errors = problem.named(np.sqrt(np.diag(cramer_rao(assessment.matrix("received")))))
    return Identifiability(
        not warnings, warnings, status, causes, problem.named(assessment.given), errors
    )


def _degeneracies(assessment: Assessment, fit: Fit | None) -> list[Degeneracy]:
    problem, found = assessment.problem, assessment.exact()
    if fit is not None and _one_cell(problem) and (fit.warnings or _left_open(fit).any()):
        # Such readings only say "somewhere in this cell", whatever the information at a point.
        found = [degeneracy for degeneracy in found if degeneracy.cause == "form"]
        rest = ~_members(found, len(problem.names))
        return [*found, *[Degeneracy(rest, "quantizer", is_exact=True)] * bool(rest.any())]
    weak = assessment.weak() | (fit is not None and _left_open(fit))
    return found + assessment.explain_weak(weak & ~_members(found, len(problem.names)))


def _members(found: list[Degeneracy], size: int) -> np.ndarray:
    return np.any([np.zeros(size, bool), *(degeneracy.members for degeneracy in found)], axis=0)


def _left_open(fit: Fit) -> np.ndarray:
    """Parameters that the fit could not pin down, or whose 95% interval is endless."""
    names, (lower, upper) = fit._problem.names, fit._problem.space.bounds
    flagged = {name for w in fit.warnings if w.code == "not_identifiable" for name in w.parameters}
    for index in np.flatnonzero(np.isinf(upper - lower))[:_MOST_PROFILES]:
        if names[index] not in flagged and np.isinf(profile_of(fit, names[index]).interval()).any():
            flagged.add(names[index])
    return np.isin(names, list(flagged))


def _rival(fit: Fit, readings: str = "the readings") -> Notice | None:
    warning = next((w for w in fit.warnings if w.code == "rival_mode"), None)
    if warning is None:
        return None
    best, other = (mode.estimates for mode in fit.modes[:2])
    first, second = (
        ", ".join(
            f"{n} = {to_precision(own[n], abs(best[n] - other[n]))}" for n in warning.parameters
        )
        for own in (best, other)
    )
    message = (
        f"{readings} fit ({first}) and ({second}) about equally well. {_layout_fault(fit._problem)}"
        "Add a sensor that is much nearer to one of the two, or bound the other out."
    )
    return Notice("rival_mode", message, warning.parameters)


def _simulated_rival(problem: Problem, theta: np.ndarray) -> Notice | None:
    """A rival that most simulated sets of readings show."""
    rivals = []
    for trial in range(_TRIALS):
        readings = [
            c.likelihood.draw(theta[None], np.zeros(1, int), [trial, n])
            for n, c in enumerate(problem.chains)
        ]
        rivals.append(
            _rival(fit_problem(problem.with_readings(readings), Options()), "simulated readings")
        )
    seen = [rival for rival in rivals if rival is not None]
    return seen[0] if 2 * len(seen) > _TRIALS else None


def _one_cell(problem: Problem) -> bool:
    """Whether every reading is nearest to the same point of the quantizer."""
    if not problem.has_readings:
        return False
    cells = np.concatenate([chain.pointwise.nearest[0].index[:, 0] for chain in problem.chains])
    is_exact = problem.chains[0].pointwise.is_exact[0]
    # Cells differ between sensors that have their own thresholds.
    is_shared = all(chain.pointwise.is_uniform for chain in problem.chains)
    return len(cells) > len(problem.names) and not np.ptp(cells) and is_shared and not is_exact


def _is_flat(problem: Problem) -> bool:
    """Whether the sensors lie on a line, or nearly."""
    coordinates = [
        c.coordinate - c.coordinate.mean()
        for c in find_location_parameters(problem)
        if c.source == 0
    ]
    if len(coordinates) < 2 or len(coordinates[0]) < 3:
        return False
    spreads = np.linalg.svd(np.array(coordinates), compute_uv=False)
    return bool(spreads[1] < 0.05 * spreads[0])


def _layout_fault(problem: Problem) -> str:
    count, needed = sum(chain.events.size for chain in problem.chains), len(problem.names)
    if count < needed:
        return f"There are {needed} parameters and only {count} readings. "
    return "The sensors lie on a line, or nearly. " if _is_flat(problem) else ""


def _explained(assessment: Assessment, degeneracy: Degeneracy) -> str:
    problem = assessment.problem
    members = named(problem.names, degeneracy.members)
    verb = "is" if len(members) == 1 else "are"
    finding = (
        f"{listed(members)} {verb} {'not' if degeneracy.is_exact else 'only weakly'} determined"
    )
    if degeneracy.direction is not None and len(members) > 1:
        step = degeneracy.direction[degeneracy.members]
        unit = np.fmin(assessment.extent, np.abs(assessment.theta))[degeneracy.members]
        step = 0.01 * step / np.max(np.abs(step) / np.where(unit > 0, unit, 1)) * np.sign(step[0])
        changes = listed(
            f"{name} by {change:+.2g}" for name, change in zip(members, step, strict=True)
        )
        finding += f": changing {changes} leaves the readings as they are"
    fix = "Fix one of them" if len(members) > 1 else "Fix it"
    fault = _layout_fault(problem)
    move = (
        "Move a sensor off the line"
        if "line" in fault
        else "Add sensors on all sides of the source, and nearer to it"
    )
    reasons = {
        "form": (
            f"The cause is the form of the field, so no sensors would help. {fix}, or write "
            "the field with fewer parameters."
        ),
        "layout": f"The cause is the layout of the sensors. {fault}{move}, or {fix.lower()}.",
        "signal": (
            "There is no signal to tell by: another parameter, such as the "
            "source's strength, is zero."
        ),
        "quantizer": "The cause is the quantizer: "
        + (
            "every reading is in one cell"
            if _one_cell(problem)
            else "it is saturated or too coarse at most sensors"
        )
        + ". Put thresholds within the range of the field, or add levels.",
        "channel": "The cause is the channel, whose noise hides the levels. Improve the link.",
    }
    return f"{finding}. {reasons[degeneracy.cause]}"
