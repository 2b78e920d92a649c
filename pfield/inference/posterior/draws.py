"""Draws of one event's parameters: choose a sampler, run it, and check what it gave."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pfield.compat import rhat_and_ess
from pfield.engine.problem.problem import Problem
from pfield.inference.posterior.checks import mixing_warnings, some_draws
from pfield.inference.posterior.metropolis import MixtureSampler
from pfield.inference.posterior.nuts import Plan, run_nuts
from pfield.inference.posterior.peaks import Peaks, find_peaks
from pfield.inference.posterior.propriety import check_propriety
from pfield.inference.posterior.target import Target
from pfield.inference.posterior.tempering import tempered_draws
from pfield.model.data.columns import name_index
from pfield.notices import Notice

# Beyond this many parameters a mixture seldom fits well enough to beat NUTS.
_MOST_FOR_MIXTURE = 12


@dataclass(frozen=True, eq=False)
class Draws:
    """`theta` is shaped (chain, draw, parameter), and `checks` has each one's R-hat and ESS."""

    sampler: str
    theta: np.ndarray
    statistics: Any
    checks: np.ndarray | None = None
    notes: dict[str, float] = field(default_factory=dict)

    def judged(self, peaks: Peaks) -> tuple[pd.DataFrame, list[Notice]]:
        """R-hat and ESS by parameter, and what speaks against the draws."""
        checks = self.checks
        if checks is None:
            checks = np.array([rhat_and_ess(own) for own in np.moveaxis(self.theta, -1, 0)])
        table = pd.DataFrame(
            checks, *map(name_index, [peaks.objective.problem.names, ["r_hat", "ess"]])
        )
        found = peaks.higher_than(some_draws(self.theta))
        return table, found + mixing_warnings(table, len(self.theta), self.statistics)


def prepared(problem: Problem, plan: Plan) -> tuple[Peaks, list[Notice]]:
    """The peaks, and what there is to warn of so far."""
    peaks = find_peaks(problem, plan.seed)
    found = [*check_propriety(peaks), *peaks.warnings]
    if plan.sampler in ("nuts", "nutpie") and len(peaks.theta) > 1:
        message = (
            f"the posterior has {len(peaks.theta)} peaks, and NUTS stays with the highest. "
            "Leave the choice of sampler to pfield, or ask for sampler='smc'."
        )
        found.append(Notice("rival_mode", message))
    return peaks, found


def _statistics(value: np.ndarray) -> dict[str, np.ndarray]:
    return {"lp": value, "diverging": np.zeros(value.shape, bool)}


def batched_draws(peaks: Peaks, plan: Plan) -> Draws | None:
    """By a sampler that evaluates whole batches; None where NUTS is to run."""
    is_costly, is_smc = peaks.objective.problem.has_shared_errors, plan.sampler == "smc"
    if plan.sampler in ("nuts", "nutpie"):
        return None
    # Whoever tunes NUTS expects it to run.
    suits = plan.target_accept == Plan.target_accept and len(peaks.widths) <= _MOST_FOR_MIXTURE
    if is_costly or (suits and not is_smc):
        mixture = MixtureSampler(peaks, plan.seed, plan.cores or 1)
        run = (mixture.resample_move if is_smc else mixture.metropolis)(plan.draws, plan.chains)
        if run.is_good or (is_costly and run.theta.size):
            notes = {} if is_smc else {"pareto_k": run.pareto_k}
            name = "smc" if is_smc else "metropolis"
            return Draws(name, run.theta, _statistics(run.value), run.checks, notes)
        # What a mixture cannot follow in a few dimensions is seldom easy for NUTS.
        is_smc = len(peaks.widths) <= _MOST_FOR_MIXTURE / 2
    if peaks.is_single and not is_smc:
        return None
    theta, value, evidence = tempered_draws(peaks, plan)
    by_draw = {"log_marginal_likelihood": np.repeat(evidence[:, None], plan.draws, axis=1)}
    return Draws("smc", theta, _statistics(value) | by_draw)


def draws_of(peaks: Peaks, plan: Plan) -> Draws:
    if (draws := batched_draws(peaks, plan)) is not None:
        return draws
    theta, statistics = run_nuts(Target(peaks), plan)
    return Draws(
        "nutpie" if plan.sampler == "nutpie" else "nuts", peaks.labelled(theta), statistics
    )
