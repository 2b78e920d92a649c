"""`compare`: maximum likelihood beside the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfield.compat import group, has_group
from pfield.diagnostics.profile import improved, profile_of
from pfield.display import Displayed, View, json_ready, to_precision
from pfield.engine.matrices import cramer_rao
from pfield.engine.problem.objective import Objective
from pfield.errors import PfieldError, check_probability, listed
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.posterior.checks import (
    parameter_draws,
    recorded_warnings,
    some_draws,
    summary,
)
from pfield.notices import Notice
from pfield.progress import progress_bar

# The estimate and the posterior mean disagree if they are this many posterior standard deviations
# apart. That is well above the Monte Carlo error of 400 effective draws.
_MOST_SHIFT = 0.5
# An interval disagrees with the posterior's if either is this many times as wide as the other.
_MOST_WIDTH_RATIO = 4 / 3


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter and derived quantity, with the columns
        ``ml``, ``se``, ``wald_lower``, ``wald_upper``, ``profile_lower``,
        ``profile_upper``, ``bound`` (the root of the Cramér-Rao bound), ``posterior_mean``,
        ``posterior_sd``, ``posterior_lower`` and ``posterior_upper`` (equal-tailed).
    probability : float
        The probability of every interval.
    disagreements : dict of str to str
        For each parameter on which the methods differ, a description of the difference.
    warnings : list of Notice
        The warnings of the fit and of the posterior.

    Examples
    --------
    >>> pf.compare(fit, pf.sample(fit, seed=0)).disagreements
    {}
    """

    table: pd.DataFrame
    probability: float
    disagreements: dict[str, str]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON, with None for a number that is not finite."""
        plain = self._record("probability", "disagreements", "warnings")
        return {"table": json_ready(self.table.T.to_dict()), **plain}

    def _view(self) -> View:
        table = [
            [
                "parameter",
                "ML",
                "Wald",
                "profile",
                "Cramér-Rao error",
                "posterior mean",
                "posterior",
            ]
        ]
        for name, row in self.table.iterrows():
            shown = {key: to_precision(value, row["posterior_sd"]) for key, value in row.items()}
            wald, profile, posterior = (
                f"{shown[f'{kind}_lower']} to {shown[f'{kind}_upper']}".replace("undefined to ", "")
                for kind in ("wald", "profile", "posterior")
            )
            mean = shown["posterior_mean"]
            table.append([str(name), shown["ml"], wald, profile, shown["bound"], mean, posterior])
        notes = [f"{name}: {how}." for name, how in self.disagreements.items()]
        advice = (
            "The likelihood is far from Gaussian or the prior matters, so prefer the profile "
            "or the posterior to Wald."
        )
        title = (
            f"Maximum likelihood beside the posterior, with {100 * self.probability:g}% intervals"
        )
        return View(title, table, [*notes, advice] if notes else ["They agree."], self.warnings)


@progress_bar("Comparing")
def compare(fit: Fit, posterior: Any, probability: float = 0.95) -> Comparison:
    """Compare the maximum likelihood estimates and their intervals with the posterior.

    Parameters
    ----------
    fit : Fit
        For a MAP fit, the maximum likelihood fit of the same data is used. If the draws or the
        profiles find a higher maximum, that one is used, with a warning.
    posterior : xarray.DataTree or arviz.InferenceData
        From `sample` or ``pm.sample``, for the same readings.
    probability : float
        The probability of every interval.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> comparison = pf.compare(fit, pf.sample(fit, seed=0))
    >>> comparison.table["posterior_mean"].round().to_dict()
    {'peak': 8.0, 'xc': 3.0, 'yc': 5.0}
    """
    check_probability(probability)
    if not isinstance(fit, Fit):
        raise PfieldError(
            f"compare takes a fit and then a posterior, not a {type(fit).__name__} first."
        )
    fit, posterior_summary = subject_of(fit, None).fit, summary(posterior, probability)
    problem = record_of(fit).problem
    _check_same_problem(fit, posterior, posterior_summary)
    curves = [profile_of(fit, name) for name in problem.names]
    # The draws or the profiles may have found a higher maximum than the fit did.
    visited = np.vstack(
        [
            some_draws(parameter_draws(posterior, problem.names)),
            *(c._theta[c.curve["loglik"].argmax()] for c in curves),
        ]
    )
    fit, higher_warnings = improved(fit, visited, Objective(problem).values(visited))
    curves = [profile_of(fit, name) for name in problem.names] if higher_warnings else curves
    table = pd.DataFrame({"ml": fit.estimates, "se": fit.standard_errors})
    table["wald_lower"], table["wald_upper"] = width_of(fit).intervals(probability)
    table[["profile_lower", "profile_upper"]] = [curve.interval(probability) for curve in curves]
    information = problem.expected_information(record_of(fit).theta)
    # The Fisher information covers only the sensors' readings, so give no Cramér-Rao bound if the
    # model has other observed variables.
    table["bound"] = np.nan if problem.graph.others else np.sqrt(np.diag(cramer_rao(information)))
    undetermined = [n for w in fit.warnings if w.code == "not_identifiable" for n in w.parameters]
    table.loc[undetermined, "bound"] = np.nan
    for name, (value, error) in fit.derived[
        fit.derived.index.isin(posterior_summary.index)
    ].iterrows():
        ends = width_of(fit).interval_of(width_of(fit).derived[name], probability)
        table.loc[name, ["ml", "se", "wald_lower", "wald_upper"]] = [value, error, *ends]
    table = table.join(posterior_summary[["mean", "sd", "lower", "upper"]].add_prefix("posterior_"))
    # Skip the quantities that are constant over the posterior.
    varying = table[table["posterior_sd"] > 1e-12 * table["posterior_mean"].abs()]
    differences = {str(name): _differences(row) for name, row in varying.iterrows()}
    disagreements = {name: "; ".join(phrases) for name, phrases in differences.items() if phrases}
    return Comparison(
        table,
        probability,
        disagreements,
        list(dict.fromkeys([*higher_warnings, *fit.warnings, *recorded_warnings(posterior)])),
    )


def _check_same_problem(fit: Fit, posterior: Any, posterior_summary: pd.DataFrame) -> None:
    """Refuse a posterior that lacks one of the fit's parameters, or is of other readings."""
    if absent := [name for name in fit.estimates if name not in posterior_summary.index]:
        raise PfieldError(f"the posterior has no {listed(absent)}, so it is of another model.")
    observed = group(posterior, "observed_data") if has_group(posterior, "observed_data") else {}
    for chain in record_of(fit).problem.chains:
        if chain.graph.name in observed:
            posterior_readings = np.sort(observed[chain.graph.name].to_numpy(), axis=None)
            if not np.array_equal(posterior_readings, np.sort(chain.pointwise.reading, axis=None)):
                raise PfieldError("the fit and the posterior are of different readings.")


def _differences(row: pd.Series) -> list[str]:
    """A phrase for each way in which ML and the posterior disagree in one row of the table."""
    phrases, posterior_sd = [], row["posterior_sd"]
    if (shift := abs(row["ml"] - row["posterior_mean"]) / posterior_sd) > _MOST_SHIFT:
        phrases.append(f"ML is {shift:.1f} posterior standard deviations from the posterior mean")
    if np.isnan(row["se"]):
        return [*phrases, "ML has no error bar"]
    width = row["posterior_upper"] - row["posterior_lower"]
    for kind, label in [("wald", "Wald"), ("profile", "profile")]:
        ratio = (row[f"{kind}_upper"] - row[f"{kind}_lower"]) / width
        if np.isinf(ratio):
            phrases.append(f"the {label} interval is open-ended")
        elif ratio <= 1 / _MOST_WIDTH_RATIO or ratio >= _MOST_WIDTH_RATIO:
            phrases.append(f"the {label} interval is {ratio:.2g} times as wide as the posterior's")
    return phrases
