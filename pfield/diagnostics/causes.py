"""Why parameters are not determined, and what would help, in plain words."""

import numpy as np

from pfield.diagnostics.any_layout import are_twins
from pfield.diagnostics.degeneracy import Assessment, Degeneracy
from pfield.display import to_precision
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.problem import Problem
from pfield.errors import listed
from pfield.inference.estimation.prior_information import PRIORS_ADVICE, priors_make_up
from pfield.inference.estimation.result import Fit, record_of
from pfield.notices import Notice, named

_MOST_MODES = 13


def rival_warnings(fit: Fit, assessment: Assessment, readings: str) -> dict[str, Notice]:
    """Warnings about rival maxima, keyed by their cause.

    The cause is "form" if the formula gives the same field at both maxima in any layout, and
    "layout" if only these sensors fail to tell them apart.
    """
    problem, (best, *others) = record_of(fit).problem, record_of(fit).modes[:_MOST_MODES]
    [flagged] = (w.parameters for w in fit.warnings if w.code == "rival_mode")
    gaps = np.abs(others - best) * np.isin(problem.names, flagged)
    distance = np.nan_to_num(gaps * np.sqrt(np.diag(assessment.matrix("received"))))
    differs = (distance >= np.minimum(0.7, distance.max(axis=1, keepdims=True) / 2)) & (gaps > 0)
    causes = np.array(["form" if are_twins(problem, best, other) else "layout" for other in others])
    found = {}
    for cause in map(str, np.unique(causes)):
        rivals = np.flatnonzero(causes == cause)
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
            remedy = (
                "The cause is the form of the field, so no sensors would help. Give "
                f"{problem.names[index]} the bound lower = {float(middle) + 0.0:g}, or use that "
                "value as its upper bound, to keep only one of the two solutions."
            )
        else:
            where = "that is much nearer to one of the two"
            where = where if problem.positions.first else "where the two fields differ"
            remedy = (
                f"{_layout_fault(problem)}Add a sensor {where}, or set bounds that exclude the "
                "wrong solution."
            )
        message = f"{readings} fit ({first}) and ({second}) about equally well. {remedy}"
        found[cause] = Notice(
            "rival_mode", message, named(problem.names, differs[rivals].any(axis=0))
        )
    return found


def is_one_cell(problem: Problem) -> bool:
    """Whether every reading is nearest to the same point of the quantizer."""
    if not problem.has_readings:
        return False
    cells = np.concatenate([chain.pointwise.nearest[0].index[:, 0] for chain in problem.chains])
    is_exact = problem.chains[0].pointwise.is_exact[0]
    # Cell numbers can be compared only if all sensors have the same thresholds.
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


def explained(assessment: Assessment, degeneracy: Degeneracy) -> str:
    """Say in words which parameters are not determined, why, and what would help."""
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
    is_threshold = problem.graph.is_threshold[degeneracy.members]
    if is_threshold.any() and not is_threshold.all():
        return (
            f"{finding}. The thresholds trade off against the field's level or scale, because "
            "readings only tell where the field lies among them. To set the level, fix one "
            "threshold or the field's constant term. To set the scale, fix the noise level or a "
            "second threshold."
        )
    fix = "Fix one of them" if len(members) > 1 else "Fix it"
    fault = _layout_fault(problem)
    has_source = bool(problem.positions.first)
    move = "Take more readings, over a wider range of the model's columns"
    if has_source:
        move = "Add sensors on all sides of the source, and nearer to it"
    move = "Move a sensor off the line" if "line" in fault else move
    reasons = {
        "form": (
            f"The cause is the form of the field, so no sensors would help. {fix}, or write "
            "the field with fewer parameters."
        ),
        "layout": f"The cause is the layout of the sensors. {fault}{move}, or {fix.lower()}.",
        "signal": "The readings hold no signal about it, because another parameter, such as "
        + ("the source's strength" if has_source else "an amplitude")
        + ", is zero or nearly so.",
        "prior": "The readings depend on it through the prior alone. Use `sample`.",
        "quantizer": "The cause is the quantizer: "
        + (
            "every reading is in one cell"
            if is_one_cell(problem)
            else "it is saturated or too coarse at most sensors"
        )
        + ". Put thresholds within the range of the field, or add levels.",
        "channel": "The cause is the channel, whose noise hides the levels. Improve the link.",
    }
    if degeneracy.is_exact and priors_make_up(
        problem, assessment.theta, assessment.matrix("received")
    ):
        return f"{finding} by the readings. {PRIORS_ADVICE}"
    return f"{finding}. {reasons[degeneracy.cause]}"
