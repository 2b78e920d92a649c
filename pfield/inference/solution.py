"""Fit every event of a problem, and say what is wrong with each fit."""

from dataclasses import dataclass

import numpy as np

from pfield.display import to_precision
from pfield.inference import notices
from pfield.inference.covariance import Errors
from pfield.inference.goodness import misfits
from pfield.inference.modes import Mode, rival_lanes
from pfield.inference.newton import Climb, History, is_usable
from pfield.inference.notices import Notice, named
from pfield.inference.objective import Objective
from pfield.inference.problem import Problem
from pfield.inference.search import Options, Search, search


@dataclass(frozen=True, eq=False)
class Solution:
    """Arrays have one entry for each event. `rivals` and `warnings` omit events with none."""

    search: Search
    best: Climb
    loglik: np.ndarray
    errors: Errors
    rivals: dict[int, list[Mode]]
    warnings: dict[int, list[Notice]]


@np.errstate(all="ignore")
def solve(problem: Problem, options: Options, history: History | None = None) -> Solution:
    objective = Objective(problem, with_prior=options.method == "map")
    found = search(objective, options, history)
    best = found.ends.take(found.best)
    errors, surplus = found.errors(sandwich=options.errors == "sandwich")
    rivals = rival_lanes(found, errors) if found.count > 1 else {}

    loglik = found.ends.local.value.copy()
    if objective.with_prior:
        kept = np.array([*found.best, *(lane for own in rivals.values() for lane in own)])
        loglik[kept] = Objective(problem)(found.ends.theta[kept], kept // found.count).value
    modes = {
        event: [
            Mode(
                problem.named(found.ends.theta[lane]),
                float(loglik[lane]),
            )
            for lane in lanes
        ]
        for event, lanes in rivals.items()
    }
    troubled = ~errors.converged | (errors.at_bound | errors.undetermined).any(axis=1)
    warnings = {
        e: _search_warnings(problem, best, errors, surplus[e], e)
        for e in np.flatnonzero(troubled).tolist()
    }
    for event, lanes in rivals.items():
        warnings.setdefault(event, []).append(_rival_warning(problem, found, errors, event, lanes))
    for event, found_there in misfits(
        problem, best.theta, errors.converged, found.starts.centres, options.seed
    ).items():
        warnings.setdefault(event, []).extend(found_there)
    return Solution(found, best, loglik[found.best], errors, modes, warnings)


def _search_warnings(
    problem: Problem, best: Climb, errors: Errors, surplus: np.ndarray, event: int
) -> list[Notice]:
    names, theta, local = problem.names, best.theta[event], best.local.take(event)
    warnings = []
    if not is_usable(best.local.take(np.array([event])))[0]:
        return [undefined_warning(problem, theta, event)]
    if not errors.converged[event]:
        with np.errstate(all="ignore"):
            pull = np.abs(local.gradient) / np.sqrt(np.diag(local.scoring))
        pull = np.where(errors.at_bound[event], 0, np.nan_to_num(pull, nan=np.inf))
        warnings.append(notices.not_converged(named(names, pull >= 0.1 * pull.max())))
    if surplus.any():
        warnings.append(
            notices.surplus_source(named(names, surplus), named(names, errors.undetermined[event]))
        )
    elif errors.undetermined[event].any():
        warnings.append(notices.not_identifiable(named(names, errors.undetermined[event])))
    if (held := np.flatnonzero(errors.at_bound[event])).size:
        warnings.append(notices.at_bound({names[index]: theta[index] for index in held}))
    return warnings


def undefined_warning(problem: Problem, theta: np.ndarray, event: int) -> Notice:
    chain = problem.chains[0]
    spans = chain.events.take(np.array([event]))
    values = chain.inputs.values(theta[None], spans)
    cause = "the objective or its derivatives are not finite"
    if (wrong := np.flatnonzero(~chain.readings.are_valid(values))).size:
        found = zip(chain.readings.varying, values[:, wrong[0]], strict=True)
        cause = ", ".join(f"{key} is {value:g}" for key, value in found)
        cause += f" at {chain.readings.place(spans.rows[wrong[0]])}"
    where = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(problem.names, theta, strict=True)
    )
    message = (
        f"the search found no point to climb from: with {where}, {cause}. "
        "Check the field there, or give bounds or a start where it is defined."
    )
    return Notice("not_converged", message, tuple(problem.names))


def _rival_warning(
    problem: Problem, search: Search, errors: Errors, event: int, lanes: list[int]
) -> Notice:
    best, rival = search.best[event], lanes[0]
    theta, local = search.ends.theta, search.ends.local
    gap = np.where(errors.undetermined[event], 0, np.abs(theta[rival] - theta[best]))
    distance = gap * np.sqrt(np.diag(local.scoring[best] + local.scoring[rival]))
    differing = np.flatnonzero(distance >= min(1, distance.max() / 2))
    values = {problem.names[i]: to_precision(theta[rival, i], gap[i] / 10) for i in differing}
    deficit = max(local.value[best] - local.value[rival], 0)
    return notices.rival_mode(values, deficit, len(lanes))
