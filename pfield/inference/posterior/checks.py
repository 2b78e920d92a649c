"""Summarise a posterior's draws, check their convergence, and store the warnings with them."""

import json
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfield.compat import group, has_group
from pfield.display import View, to_precision
from pfield.errors import PfieldError, listed
from pfield.files.records import provenance
from pfield.inference.posterior.mixing import rhat_and_ess
from pfield.notices import Notice, names_where

# These limits are recommended by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
MOST_RHAT = 1.01
_LEAST_ESS_PER_CHAIN = 100


def scalar_draws(posterior: Any) -> dict[str, np.ndarray]:
    """Draws shaped (chain, draw) for each parameter, named as in a fit."""
    if not has_group(posterior, "posterior"):
        raise PfieldError(
            f"posterior must be what `sample` returns, not {type(posterior).__name__}."
        )
    draws, variables = {}, group(posterior, "posterior")
    for name in json.loads(variables.attrs.get("parameters", "null")) or variables.data_vars:
        array = variables[name].transpose("chain", "draw", ...)
        labels = [array[dim].to_numpy() for dim in array.dims[2:]]
        for index in np.ndindex(array.shape[2:]):
            entry = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            draws[f"{name}[{entry}]" if index else str(name)] = array.to_numpy()[(..., *index)]
    return draws


def parameter_draws(posterior: Any, names: Sequence[str]) -> np.ndarray:
    """The draws of the named parameters, shaped (chain, draw, parameter)."""
    draws = scalar_draws(posterior)
    if absent := [name for name in names if name not in draws]:
        raise PfieldError(f"the posterior has no draws of {listed(absent)}. Is it of this model?")
    return np.stack([draws[name] for name in names], axis=-1)


def some_draws(theta: np.ndarray, count: int = 50) -> np.ndarray:
    """Up to `count` evenly spaced draws from all chains, shaped (draw, parameter)."""
    flat = theta.reshape(-1, theta.shape[-1])
    return flat[:: math.ceil(len(flat) / count)]


def summary(posterior: Any, probability: float = 0.95) -> pd.DataFrame:
    """Mean, standard deviation, equal-tailed interval, R-hat and ESS, by parameter."""
    tails, rows = [(1 - probability) / 2, (1 + probability) / 2], {}
    for name, draws in scalar_draws(posterior).items():
        moments = draws.mean(), draws.std(ddof=1)
        rows[name] = [*moments, *np.quantile(draws, tails), *rhat_and_ess(draws)]
    return pd.DataFrame(rows, ["mean", "sd", "lower", "upper", "r_hat", "ess"]).T


def convergence_warnings(posterior: Any) -> list[Notice]:
    """Check the R-hat, ESS and divergences of a posterior. Constant quantities are skipped."""
    statistics = group(posterior, "sample_stats") if has_group(posterior, "sample_stats") else {}
    chains = group(posterior, "posterior").sizes["chain"]
    table = summary(posterior)
    return mixing_warnings(table[table["sd"] > 1e-12 * table["mean"].abs()], chains, statistics)


def mixing_warnings(table: pd.DataFrame, chains: int, statistics: Any) -> list[Notice]:
    """Warn of a high ``r_hat`` or a low ``ess`` in `table`, and of divergences in `statistics`."""
    warnings, names = [], table.index.tolist()
    rhat, ess = table["r_hat"].to_numpy(), table["ess"].to_numpy()
    if unmixed := names_where(names, rhat > MOST_RHAT):
        message = (
            f"the chains disagree about {listed(unmixed)} (R-hat up to "
            f"{np.nanmax(rhat):.3f}; "
            f"it should be at most {MOST_RHAT}). Take more draws, or try sampler='smc'."
        )
        warnings.append(Notice("not_converged", message, unmixed))
    if undersampled := names_where(names, ~(ess >= _LEAST_ESS_PER_CHAIN * chains)):
        message = (
            f"the draws of {listed(undersampled)} have an effective sample size as low as "
            f"{np.nan_to_num(ess).min():.0f}, and reliable intervals need "
            f"{_LEAST_ESS_PER_CHAIN * chains}. Take more draws."
        )
        warnings.append(Notice("not_converged", message, undersampled))
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        message = (
            f"{count} of {statistics['diverging'].size} steps diverged: NUTS could not follow part "
            "of the posterior, so the draws may be biased. Try target_accept=0.95 or sampler='smc'."
        )
        warnings.append(Notice("not_converged", message))
    return warnings


def record(
    posterior: Any,
    model: Any,
    sampler: str,
    seed: int,
    warnings: Sequence[Notice],
    calibrated: Mapping[str, Any] | None = None,
) -> None:
    """Store the model, sampler, seed and warnings with the draws, as text that netCDF can hold."""
    made_from = provenance(model)
    notes: dict[str, Any] = {
        "sampler": sampler,
        "seed": str(seed),
        "warnings": json.dumps([w.to_dict() for w in warnings]),
    }
    if calibrated:
        notes |= calibrated
        logging.getLogger("pfield").warning(notes["note"])
    posterior.attrs.update(
        made_from
        | {"model": made_from["model"] or "", "versions": json.dumps(made_from["versions"])}
    )
    posterior.attrs.update(notes)
    posterior.posterior.attrs.update(notes)


def recorded_warnings(posterior: Any) -> list[Notice]:
    """The warnings that `record` stored. Draws from elsewhere are checked for convergence now."""
    stored = group(posterior, "posterior").attrs.get("warnings")
    if stored is None:
        return convergence_warnings(posterior)
    return [Notice.from_dict(warning) for warning in json.loads(stored)]


def posterior_view(posterior: Any) -> View:
    """The summary of a posterior that is printed: a table, any note and the warnings."""
    variables = group(posterior, "posterior")
    table = [["parameter", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"]]
    for name, row in summary(posterior).iterrows():
        numbers = [to_precision(value, row["sd"]) for value in row.iloc[:4]]
        table.append(
            [str(name), *numbers, to_precision(row["r_hat"], 0.01), to_precision(row["ess"], 10)]
        )
    title = (
        f"Posterior by {variables.attrs['sampler']}: {variables.sizes['chain']} chains of "
        f"{variables.sizes['draw']} draws"
    )
    notes = [variables.attrs["note"]] if "note" in variables.attrs else []
    return View(title, table, notes, recorded_warnings(posterior))
