"""Draws of one event's parameters: choose a sampler, run it, and check what it gave."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.problem import Problem
from pfield.inference.posterior.checks import mixing_warnings, some_draws
from pfield.inference.posterior.metropolis import adapted_proposal, run_metropolis
from pfield.inference.posterior.mixing import rhat_and_ess
from pfield.inference.posterior.nuts import run_nuts
from pfield.inference.posterior.options import SamplerOptions
from pfield.inference.posterior.peaks import Peaks, find_peaks
from pfield.inference.posterior.propriety import check_propriety
from pfield.inference.posterior.tempering import tempered_draws
from pfield.model.data.columns import name_index
from pfield.notices import Notice

# With more parameters than this, Metropolis from a fitted mixture is seldom faster than NUTS,
# unless the gradient is costly.
_MOST_FOR_MIXTURE = 12


@dataclass(frozen=True, eq=False)
class Draws:
    """A sampler's output.

    `theta` is shaped (chain, draw, parameter). `checks` has each parameter's R-hat and ESS, if the
    sampler has already computed them.
    """

    sampler: str
    theta: np.ndarray
    statistics: Any
    checks: np.ndarray | None = None
    notes: dict[str, float] = field(default_factory=dict)

    def judged(self, peaks: Peaks) -> tuple[pd.DataFrame, list[Notice]]:
        """A table of R-hat and ESS by parameter, and any warnings about the draws."""
        checks = self.checks
        if checks is None:
            checks = np.array([rhat_and_ess(draws) for draws in np.moveaxis(self.theta, -1, 0)])
        table = pd.DataFrame(
            checks, *map(name_index, [peaks.objective.problem.names, ["r_hat", "ess"]])
        )
        found = peaks.higher_than(some_draws(self.theta))
        return table, found + mixing_warnings(table, len(self.theta), self.statistics)


def prepared(problem: Problem, options: SamplerOptions) -> tuple[Peaks, list[Notice]]:
    """Find the posterior's peaks, and the warnings that are known before sampling."""
    peaks = find_peaks(problem, options.seed)
    found = [*check_propriety(peaks), *peaks.warnings]
    if options.sampler in ("nuts", "nutpie") and len(peaks.theta) > 1:
        message = (
            f"the posterior has {len(peaks.theta)} peaks, and NUTS samples only the highest. Leave "
            "the choice of sampler to pfield, or ask for sampler='smc'."
        )
        found.append(Notice("rival_mode", message))
    return peaks, found


def _statistics(value: np.ndarray) -> dict[str, np.ndarray]:
    return {"lp": value, "diverging": np.zeros(value.shape, bool)}


def batched_draws(peaks: Peaks, options: SamplerOptions) -> Draws | None:
    """Sample by Metropolis or SMC, which evaluate whole batches.

    Returns None if NUTS should run.
    """
    if options.sampler in ("nuts", "nutpie"):
        return None
    size, use_smc = len(peaks.widths), options.sampler == "smc"
    is_costly, proposal = peaks.objective.problem.effort.row_cost > 1, None
    # A user who sets `target_accept` expects NUTS, so do not try Metropolis unless rows are costly.
    is_tuned = options.target_accept != SamplerOptions.target_accept
    if is_costly or not (use_smc or is_tuned or peaks.is_funnel or size > _MOST_FOR_MIXTURE):
        rng = np.random.default_rng(options.seed)
        proposal = adapted_proposal(peaks, options.cores or 1, rng)
        if not use_smc and (run := run_metropolis(proposal, options, rng)) is not None:
            notes = {"pareto_k": run.pareto_k}
            return Draws("metropolis", run.theta, _statistics(run.value), run.checks, notes)
        # If the mixture fails in only a few dimensions, NUTS is likely to fail too, so use SMC.
        use_smc = use_smc or size <= _MOST_FOR_MIXTURE / 2
    if (peaks.is_single or peaks.is_funnel) and not use_smc:
        return None
    theta, value, evidence = tempered_draws(peaks, options, proposal if is_costly else None)
    by_draw = {"log_marginal_likelihood": np.repeat(evidence[:, None], options.draws, axis=1)}
    return Draws("smc", theta, _statistics(value) | by_draw)


def draws_of(peaks: Peaks, options: SamplerOptions) -> Draws:
    if (draws := batched_draws(peaks, options)) is not None:
        return draws
    theta, statistics = run_nuts(peaks, options)
    return Draws(options.nuts_name, peaks.labelled(theta), statistics)
