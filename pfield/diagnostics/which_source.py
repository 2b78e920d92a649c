"""`rank_sources`: which of several known places is the source?"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtri, softmax

from pfield.diagnostics.candidates import Candidates, read_candidates
from pfield.display import View, json_ready, to_precision
from pfield.engine.batch import far_from_optimum
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, PfieldWarning
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.progress import progress_bar

# A candidate is plausible if it lies in the confidence region of this probability.
_PLAUSIBLE = 0.99
# The likelihood is tempered so that its region of this probability matches the fit's region.
_USUAL = 0.95
_MOST_SHOWN = 20


@progress_bar("Ranking the candidates")
def rank_sources(
    model: Model | pm.Model | Fit, data: Any = None, candidates: Any = None
) -> pd.DataFrame:
    """Give the probability that each of several known places is the source.

    The source is put at each candidate in turn, and the likelihood is maximised over the other
    parameters. It is then tempered by all that widens the fit's confidence region: an estimated
    noise level, sandwich errors, and the model's calibration or allowance.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
        With one source.
    data : DataFrame or mapping of arrays
        The readings of one event. Leave it out for a PyMC model or a `Fit`:
        ``rank_sources(fit, candidates)``.
    candidates : DataFrame or mapping of arrays
        Up to 1,000 rows, with ``name``, and ``xc`` and ``yc`` (or ``lat`` and ``lon``). An
        optional ``weight`` is proportional to the prior probability. An optional ``zc`` or
        ``height`` sets the model's parameter of either name, except where it is empty.

    Returns
    -------
    DataFrame
        By name, best first. ``probability`` assumes that one candidate is the source. ``plausible``
        says whether the candidate fits nearly as well as a free position does, by the 99% region.
        Then come ``loglik``, and the parameters' values with the source there.
        ``attrs["warnings"]`` lists the warning below if it applies, and those of the free fit.

    Warns
    -----
    PfieldWarning
        ``no_candidate_fits``, if no candidate is plausible.

    Examples
    --------
    >>> places = {"name": ["well", "tank"], "xc": [6, 3], "yc": [2, 5]}
    >>> pf.rank_sources(model, readings, places)["probability"].round(2).to_dict()
    {'tank': 1.0, 'well': 0.0}
    """
    if candidates is None and not isinstance(model, Model):
        data, candidates = None, data
    if candidates is None:
        raise PfieldError("rank_sources needs candidates: a table with name, xc and yc.")
    subject = subject_of(model, data)
    read_candidates(subject.problem, candidates)  # to refuse a faulty table before the fit
    ranking = ranking_of(subject.fit, candidates)
    for notice in ranking_warnings(ranking):
        warnings.warn(str(notice), PfieldWarning, stacklevel=3)
    return ranking


def ranking_of(fit: Fit, table: Any) -> pd.DataFrame:
    problem, width = record_of(fit).problem, width_of(fit)
    candidates = read_candidates(problem, table)
    best = _best_at(fit, candidates.values)
    names = [name for axis, name in problem.positions.first.items() if axis != "z"]
    points = candidates.values[names].to_numpy()
    deficit = width.adjusted(names, points, fit.loglik - best["loglik"].to_numpy())
    with far_from_optimum():
        log_weight = np.log(candidates.weights.to_numpy()) - deficit / _temperature(fit, names)
    if not (log_weight > -np.inf).any():
        raise PfieldError(
            "the readings are impossible with the source at any of the candidates. Check their "
            "units and their origin."
        )
    is_plausible = _are_plausible(fit, names, candidates, deficit)
    summary = {"probability": softmax(log_weight), "plausible": is_plausible}
    ranking = pd.concat([pd.DataFrame(summary, best.index), best, candidates.degrees], axis=1)
    ranking = ranking.iloc[np.argsort(-log_weight, kind="stable")]
    ranking.attrs["warnings"] = list(fit.warnings)
    if not (is_plausible & (candidates.weights > 0)).any():
        ranking.attrs["warnings"].insert(0, _no_candidate_fits(fit, names, points))
    return ranking


def _best_at(fit: Fit, values: pd.DataFrame) -> pd.DataFrame:
    """For each row of `values`, hold those parameters fixed and maximise over the others.

    The result has the maximum as ``loglik``, and the parameters at which it is reached.
    """
    problem, parts = record_of(fit).problem, []
    fixed = [name for name in values if name not in problem.names]
    # Rows can share one batched search if they hold the same parameters and agree on the model's
    # fixed values. With latitude and longitude, each row needs its own map projection.
    keys = [values[name] if name in fixed else values[name].isna() for name in values]
    if problem.positions.frame is not None:
        keys.append(pd.Series(range(len(values)), values.index))
    for _, rows in values.groupby(keys, dropna=False):
        rows, changed = rows.dropna(axis=1), problem
        if settings := {name: rows[name].iloc[0] for name in fixed if name in rows}:
            changed = Problem(problem.adapter.with_fixed_values(settings), problem.sensors)
        held = rows.drop(columns=list(settings))
        theta, loglik = _maximized(changed, record_of(fit).modes, held)
        found = pd.DataFrame(problem.space.wrapped(theta), rows.index, problem.names)
        columns = {"loglik": loglik, **found[problem.parameters.common_names]}
        columns |= {name: changed.adapter.fixed[name] for name in fixed}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).loc[values.index]


@far_from_optimum()
def _maximized(
    problem: Problem, modes: np.ndarray, held: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    indices, points = [problem.names.index(name) for name in held], held.to_numpy()
    moved = np.tile(modes[0], (len(points), 1))
    moved[:, indices] = points
    problem = problem.anchored_at(moved[:1])
    search = ProfileLikelihood(Objective(problem), modes, indices)
    # Start from a least-squares fit, which finds the strength that a source would need at each
    # candidate, even one that is far from the estimate.
    is_held = np.broadcast_to(np.isin(problem.names, held.columns), moved.shape)
    refined = search.starts.refine(moved, np.zeros(len(points), int), is_held)
    others = modes[:1] if problem.effort.is_slow else search.scattered(4)
    starts = np.hstack([refined[:, None], np.tile(others, (len(points), 1, 1))])
    return search.maximize(points, starts)


def _allowance(fit: Fit, names: list[str]) -> np.ndarray:
    """The standard deviation of the model's own error along each of these axes."""
    each = np.broadcast_to(width_of(fit).allowance, len(fit.estimates))
    return pd.Series(each, list(fit.estimates))[names].to_numpy()


def _temperature(fit: Fit, names: list[str]) -> float:
    """The number by which to divide the log-likelihood before it is turned into probabilities.

    It is the expected fall of the log-likelihood at the true position, relative to the fall that a
    correct model would have.
    """
    width, size = width_of(fit), len(names)
    temperature = width.cutoff(names, _USUAL) / (chdtri(size, 1 - _USUAL) / 2)
    # A candidate's position is known, so it costs the noise estimate no degrees of freedom.
    degrees = width.correction.pooled([list(fit.estimates).index(name) for name in names])[1]
    temperature *= degrees / (degrees + size)
    if not (allowance := _allowance(fit, names)).any():
        return temperature
    # The true position differs from the estimate by a random error, the allowance. Average over
    # offsets that have the same mean and variance as that error.
    offsets = np.sqrt(size) * np.vstack([np.diag(allowance), -np.diag(allowance)])
    points = pd.DataFrame(offsets + [fit.estimates[name] for name in names], columns=names)
    deficits = fit.loglik - _best_at(fit, points)["loglik"].to_numpy()
    possible = np.maximum(deficits[np.isfinite(deficits)], 0)
    return temperature + (possible.mean() / (size / 2) if possible.size else 0.0)


def _are_plausible(
    fit: Fit, names: list[str], candidates: Candidates, deficit: np.ndarray
) -> np.ndarray:
    width, values = width_of(fit), candidates.values
    free = [name for name in values if name in fit.estimates]
    cutoffs = [width.cutoff(held, _PLAUSIBLE) for held in (free, names)]
    is_plausible = deficit <= np.where(values[free].notna().all(axis=1), *cutoffs)
    if (allowance := _allowance(fit, names)).any():
        covariance = fit.covariance.loc[names, names].to_numpy()
        covariance = covariance if np.isfinite(covariance).all() else np.diag(allowance**2)
        for mode in fit.modes:
            gaps = values[names].to_numpy() - [mode.estimates[name] for name in names]
            squares = (gaps @ np.linalg.inv(covariance) * gaps).sum(axis=1)
            is_plausible |= squares <= chdtri(len(names), 1 - _PLAUSIBLE)
    return is_plausible


def _no_candidate_fits(fit: Fit, names: list[str], points: np.ndarray) -> Notice:
    distance = np.linalg.norm(points - [fit.estimates[name] for name in names], axis=1).min()
    message = (
        "no candidate fits nearly as well as the best unrestricted position, which is "
        f"{distance:.3g} from the nearest candidate. The source may be elsewhere, or the model's "
        "confidence regions may be too small. The probabilities only compare the candidates with "
        "each other."
    )
    return Notice("no_candidate_fits", message, tuple(names))


def ranking_warnings(ranking: pd.DataFrame) -> list[Notice]:
    """The ranking's warnings, without those of its fit."""
    return [notice for notice in ranking.attrs["warnings"] if notice.code == "no_candidate_fits"]


def ranking_records(ranking: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of the ranking, as plain values for JSON."""
    return json_ready(ranking.reset_index().to_dict("records"))


def as_percent(probability: float) -> str:
    """Format a probability as a percentage, without rounding it to 0% or 100%."""
    if not 0.001 <= probability <= 0.999:
        return "over 99.9%" if probability > 0.5 else "under 0.1%"
    return f"{probability:.1%}"


def ranking_sentence(ranking: pd.DataFrame) -> str:
    name, probability = ranking.index[0], as_percent(ranking["probability"].iloc[0])
    if ranking_warnings(ranking):
        return f"No candidate fits the readings well. The least poor one is {name}."
    return f"The likeliest candidate is {name}, with a probability of {probability}."


def ranking_view(ranking: pd.DataFrame) -> View:
    table = [["candidate", "probability", "plausible", "log-likelihood"]]
    for name, row in ranking.iloc[:_MOST_SHOWN].iterrows():
        verdict, loglik = "yes" if row["plausible"] else "no", to_precision(row["loglik"], 0.1)
        table.append([str(name), as_percent(row["probability"]), verdict, loglik])
    notes = [
        "The probabilities assume that one of these is the source. A candidate is plausible if it "
        "fits nearly as well as the best unrestricted position."
    ]
    if len(ranking) > _MOST_SHOWN:
        notes.append(f"{len(ranking) - _MOST_SHOWN} less likely candidates are not shown.")
    return View("Candidates for the source, best first", table, notes, ranking_warnings(ranking))
