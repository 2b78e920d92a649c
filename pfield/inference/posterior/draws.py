"""Draws of one event's parameters: choose a sampler, run it, and check what it gave."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pfield.engine.problem.problem import Problem
from pfield.inference.posterior.calibrated import prior_pull_warnings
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

# With more parameters than this, Metropolis with a mixture distribution as its proposal is seldom
# faster than NUTS, unless the gradient is costly.
_MOST_FOR_MIXTURE = 12


@dataclass(frozen=True, eq=False)
class Draws:
    """A sampler's output.

    `theta` is shaped (chain, draw, parameter), and `statistics` becomes ArviZ's ``sample_stats``,
    with `notes` as its attributes. `checks` has each parameter's R-hat and ESS, if the sampler has
    already computed them.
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
        names = peaks.objective.problem.names
        table = pd.DataFrame(checks, name_index(names), name_index(["r_hat", "ess"]))
        warnings = peaks.missed_peak_warnings(some_draws(self.theta))
        return table, warnings + mixing_warnings(table, len(self.theta), self.statistics)


def prepared(problem: Problem, options: SamplerOptions) -> tuple[Peaks, list[Notice]]:
    """Find the posterior's peaks, and the warnings that are known before sampling."""
    peaks = find_peaks(problem, options.seed)
    warnings = [*check_propriety(peaks), *peaks.warnings, *prior_pull_warnings(peaks)]
    if options.sampler in ("nuts", "nutpie") and len(peaks.theta) > 1:
        message = (
            f"the posterior has {len(peaks.theta)} peaks, and NUTS samples only the highest. Leave "
            "the choice of sampler to pfield, or ask for sampler='smc'."
        )
        warnings.append(Notice("rival_mode", message))
    return peaks, warnings


def _statistics(log_posterior: np.ndarray) -> dict[str, np.ndarray]:
    """The ``sample_stats`` of a sampler that cannot diverge."""
    return {"lp": log_posterior, "diverging": np.zeros(log_posterior.shape, bool)}


def batched_draws(peaks: Peaks, options: SamplerOptions) -> Draws | None:
    """Sample by Metropolis or by sequential Monte Carlo (SMC), which evaluate whole batches.

    Metropolis is tried first where it is likely to work. Otherwise SMC runs if it was asked for, or
    if the posterior has several peaks or a ridge. Returns None if NUTS should run instead.
    """
    if options.sampler in ("nuts", "nutpie"):
        return None
    parameter_count, use_smc = len(peaks.widths), options.sampler == "smc"
    is_costly, proposal = peaks.objective.problem.effort.row_cost > 1, None
    # A user who sets `target_accept` expects NUTS, so try Metropolis only if the likelihood is
    # costly to evaluate.
    is_tuned = options.target_accept != SamplerOptions.target_accept
    if is_costly or not (
        use_smc or is_tuned or peaks.is_funnel or parameter_count > _MOST_FOR_MIXTURE
    ):
        rng = np.random.default_rng(options.seed)
        proposal = adapted_proposal(peaks, options.cores or 1, rng)
        if not use_smc and (run := run_metropolis(proposal, options, rng)) is not None:
            notes = {"pareto_k": run.pareto_k}
            return Draws("metropolis", run.theta, _statistics(run.log_posterior), run.checks, notes)
        # If Metropolis fails although there are only a few parameters, NUTS is likely to fail too.
        use_smc = use_smc or parameter_count <= _MOST_FOR_MIXTURE / 2
    if (peaks.is_single or peaks.is_funnel) and not use_smc:
        return None
    theta, log_posterior, evidence = tempered_draws(peaks, options, proposal if is_costly else None)
    by_draw = {"log_marginal_likelihood": np.repeat(evidence[:, None], options.draws, axis=1)}
    return Draws("smc", theta, _statistics(log_posterior) | by_draw)


def draws_of(peaks: Peaks, options: SamplerOptions) -> Draws:
    """Draw from the posterior, with the sampler that the options and the peaks call for."""
    if (draws := batched_draws(peaks, options)) is not None:
        return draws
    theta, statistics = run_nuts(peaks, options)
    return Draws(options.nuts_name, peaks.labelled(theta), statistics)
