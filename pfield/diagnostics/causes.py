"""Why parameters are not determined, and what would help, in plain words."""

import numpy as np

from pfield.diagnostics.any_layout import give_same_field
from pfield.diagnostics.degeneracy import Assessment, Degeneracy
from pfield.display import to_precision
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.problem import Problem
from pfield.errors import listed
from pfield.inference.estimation.prior_information import PRIORS_ADVICE, priors_make_up
from pfield.inference.estimation.result import Fit, record_of
from pfield.notices import Notice, names_where

# At most this many of a fit's maxima are examined, counting the best.
_MOST_MODES = 13


def rival_warnings(fit: Fit, assessment: Assessment, readings: str) -> dict[str, Notice]:
    """Warnings about other maxima that fit about as well as the best, keyed by their cause.

    The cause is "form" if the formula gives the same field at both maxima in any layout, and
    "layout" if only these sensors fail to tell them apart. `readings` is the phrase by which the
    warning refers to the data.
    """
    problem, (best, *others) = record_of(fit).problem, record_of(fit).modes[:_MOST_MODES]
    [flagged] = (w.parameters for w in fit.warnings if w.code == "rival_mode")
    # These arrays are shaped (rival, parameter). `distance` is in conditional standard errors. A
    # parameter is mentioned if its distance is at least 0.7, or at least half of the largest
    # distance for that rival.
    gaps = np.abs(others - best) * np.isin(problem.names, flagged)
    distance = np.nan_to_num(gaps * np.sqrt(np.diag(assessment.matrix("received"))))
    differs = (distance >= np.minimum(0.7, distance.max(axis=1, keepdims=True) / 2)) & (gaps > 0)
    causes = np.array(
        ["form" if give_same_field(problem, best, other) else "layout" for other in others]
    )
    warnings = {}
    for cause in map(str, np.unique(causes)):
        rivals = np.flatnonzero(causes == cause)
        # Quote the rival that differs from the best maximum in the most parameters.
        shown = rivals[differs[rivals].sum(axis=1).argmax()]
        first, second = (
            ", ".join(
                f"{problem.names[i]} = {to_precision(point[i], gaps[shown, i])}"
                for i in np.flatnonzero(differs[shown])
            )
            for point in (best, others[shown])
        )
        if cause == "form":
            index = distance[shown].argmax()
            middle = to_precision((best[index] + others[shown][index]) / 2, gaps[shown, index])
            bound = float(middle) + 0.0  # adding zero turns -0.0 into 0.0
            remedy = (
                "The cause is the form of the field, so no sensors would help. Give "
                f"{problem.names[index]} the bound lower = {bound:g}, or use that "
                "value as its upper bound, to keep only one of the two solutions."
            )
        else:
            if problem.positions.first:
                where = "that is much nearer to one of the two"
            else:
                where = "where the two fields differ"
            remedy = (
                f"{_layout_fault(problem)}Add a sensor {where}, or set bounds that exclude the "
                "wrong solution."
            )
        message = f"{readings} fit ({first}) and ({second}) about equally well. {remedy}"
        warnings[cause] = Notice(
            "rival_mode", message, names_where(problem.names, differs[rivals].any(axis=0))
        )
    return warnings


def is_one_cell(problem: Problem) -> bool:
    """Whether all the readings indicate the same interval (cell) of the quantizer."""
    if not problem.has_readings:
        return False
    cells = np.concatenate([chain.pointwise.nearest[0].index[:, 0] for chain in problem.chains])
    is_exact = problem.chains[0].pointwise.is_exact[0]
    # Cell numbers can be compared only if all sensors have the same thresholds.
    has_common_thresholds = all(chain.pointwise.is_uniform for chain in problem.chains)
    return (
        len(cells) > len(problem.names)
        and not np.ptp(cells)
        and has_common_thresholds
        and not is_exact
    )


def _are_collinear(problem: Problem) -> bool:
    """Whether the sensors lie on a line, or nearly."""
    coordinates = [
        c.coordinate - c.coordinate.mean()
        for c in find_location_parameters(problem)
        if c.source == 0
    ]
    if len(coordinates) < 2 or len(coordinates[0]) < 3:
        return False
    singular_values = np.linalg.svd(np.array(coordinates), compute_uv=False)
    return bool(singular_values[1] < 0.05 * singular_values[0])


def _layout_fault(problem: Problem) -> str:
    """A sentence that names an obvious fault of the sensors' layout, or else an empty string."""
    count, needed = sum(chain.events.size for chain in problem.chains), len(problem.names)
    if count < needed:
        return f"There are {needed} parameters and only {count} readings. "
    return "The sensors lie on a line, or nearly. " if _are_collinear(problem) else ""


def explained(assessment: Assessment, degeneracy: Degeneracy) -> str:
    """Say in words which parameters are not determined, why, and what would help."""
    problem = assessment.problem
    names = names_where(problem.names, degeneracy.is_involved)
    verb = "is" if len(names) == 1 else "are"
    finding = f"{listed(names)} {verb} {'not' if degeneracy.is_exact else 'only weakly'} determined"
    if degeneracy.direction is not None and len(names) > 1:
        # Give an example of a change that the readings cannot detect. Scale it so that the largest
        # relative change in a parameter is 1%, and the first parameter increases.
        direction = degeneracy.direction[degeneracy.is_involved]
        scale = np.fmin(assessment.extent, np.abs(assessment.theta))[degeneracy.is_involved]
        direction = (
            0.01
            * direction
            / np.max(np.abs(direction) / np.where(scale > 0, scale, 1))
            * np.sign(direction[0])
        )
        changes = listed(
            f"{name} by {change:+.2g}" for name, change in zip(names, direction, strict=True)
        )
        finding += f": changing {changes} leaves the readings as they are"
    is_threshold = problem.graph.is_threshold[degeneracy.is_involved]
    if is_threshold.any() and not is_threshold.all():
        return (
            f"{finding}. The thresholds trade off against the field's level or scale, because "
            "readings only tell where the field lies among them. To set the level, fix one "
            "threshold or the field's constant term. To set the scale, fix the noise level or a "
            "second threshold."
        )
    if degeneracy.is_exact and priors_make_up(
        problem, assessment.theta, assessment.matrix("received")
    ):
        return f"{finding} by the readings. {PRIORS_ADVICE}"
    return f"{finding}. {_cause_and_remedy(problem, degeneracy.cause, len(names))}"


def _cause_and_remedy(problem: Problem, cause: str, parameter_count: int) -> str:
    """The sentences that explain a `Degeneracy` with this cause, and say what would help."""
    fix = "Fix one of them" if parameter_count > 1 else "Fix it"
    has_source = bool(problem.positions.first)
    if cause == "form":
        return (
            f"The cause is the form of the field, so no sensors would help. {fix}, or write "
            "the field with fewer parameters."
        )
    if cause == "layout":
        fault = _layout_fault(problem)
        if "line" in fault:
            remedy = "Move a sensor off the line"
        elif has_source:
            remedy = "Add sensors on all sides of the source, and nearer to it"
        else:
            remedy = "Take more readings, over a wider range of the model's columns"
        return f"The cause is the layout of the sensors. {fault}{remedy}, or {fix.lower()}."
    if cause == "signal":
        example = "the source's strength" if has_source else "an amplitude"
        return (
            f"The readings hold no signal about it, because another parameter, such as {example}, "
            "is zero or nearly so."
        )
    if cause == "prior":
        return "The readings depend on it through the prior alone. Use `sample`."
    if cause == "quantizer":
        if is_one_cell(problem):
            fault = "every reading is in one cell"
        else:
            fault = "it is saturated or too coarse at most sensors"
        return (
            f"The cause is the quantizer: {fault}. Put thresholds within the range of the field, "
            "or add levels."
        )
    return "The cause is the channel, whose noise hides the levels. Improve the link."
