"""`rank_sources`: which of several known places is the source?"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtri, softmax

from pfield.diagnostics.candidates import Candidates, read_candidates
from pfield.display import View, json_ready, to_precision
from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.optimize.levenberg_marquardt import maximize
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
_PLAUSIBLE_PROBABILITY = 0.99
# The log-likelihood is divided by a temperature, chosen so that the large-sample confidence region
# of this probability matches the fit's own, which may be wider.
_MATCHED_PROBABILITY = 0.95
# The limit on the steps of the search for the position that the readings point to.
_MOST_STEPS = 60
# A printed ranking lists at most this many candidates.
_MOST_SHOWN = 20


@progress_bar("Ranking the candidates")
def rank_sources(
    model: Model | pm.Model | Fit, data: Any = None, candidates: Any = None
) -> pd.DataFrame:
    """Give the probability that each of several known places is the source.

    The source is put at each candidate in turn, and the likelihood is maximised over the other
    parameters. The log-likelihood is then scaled down to allow for everything that widens the fit's
    confidence region: an estimated noise level, sandwich errors and the model's calibration. If
    the model declares an extra error in position, the readings may point to a place near the
    candidate, with a penalty for the distance between the two.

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
        A row for each candidate, best first. ``probability`` assumes that one of them is the
        source. ``plausible`` says whether the candidate lies in the fit's 99% confidence region.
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
    read_candidates(subject.problem, candidates)  # refuse a faulty table now, before the fit
    ranking = ranking_of(subject.fit, candidates)
    for notice in ranking_warnings(ranking):
        warnings.warn(str(notice), PfieldWarning, stacklevel=3)
    return ranking


def ranking_of(fit: Fit, table: Any) -> pd.DataFrame:
    """The result of `rank_sources` for an existing fit, without issuing its warning."""
    problem, width = record_of(fit).problem, width_of(fit)
    candidates = read_candidates(problem, table)
    best = _best_at(fit, candidates.values)
    names = [name for axis, name in problem.positions.first.items() if axis != "z"]
    points = candidates.values[names].to_numpy()
    # How far each candidate's log-likelihood is below the maximum, allowing for any sandwich
    # errors.
    deficit = width.adjusted(names, points, fit.loglik - best["loglik"].to_numpy())
    with far_from_optimum():
        scaled_deficit = deficit / _temperature(fit, names)
        if _extra_position_error(fit, names).any():
            widened = _deficit_with_allowance(fit, names, candidates.values)
            scaled_deficit = np.fmin(scaled_deficit, widened)
        log_weight = np.log(candidates.weights.to_numpy()) - scaled_deficit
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
    problem, tables = record_of(fit).problem, []
    fixed = [name for name in values if name not in problem.names]
    # With latitude and longitude, each row needs its own map projection.
    for with_settings, held in _batches(problem, values, problem.positions.frame is not None):
        theta, loglik = _maximized(with_settings, record_of(fit).modes, held)
        estimates = pd.DataFrame(problem.space.wrapped(theta), held.index, problem.names)
        columns = {"loglik": loglik, **estimates[problem.parameters.common_names]}
        columns |= {name: with_settings.adapter.fixed[name] for name in fixed}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).loc[values.index]


def _batches(
    problem: Problem, values: pd.DataFrame, singly: bool = False
) -> Iterator[tuple[Problem, pd.DataFrame]]:
    """Split the rows of `values` into batches that can share one search, or `singly` into rows.

    The rows of a batch set the same parameters, and agree on the model's fixed values. For each
    batch, yield the problem with those fixed values, and the rows' values of the free parameters.
    """
    fixed = [name for name in values if name not in problem.names]
    group_keys = [values[name] if name in fixed else values[name].isna() for name in values]
    if singly:
        group_keys.append(pd.Series(range(len(values)), values.index))
    for _, rows in values.groupby(group_keys, dropna=False):
        rows, with_settings = rows.dropna(axis=1), problem
        if settings := {name: rows[name].iloc[0] for name in fixed if name in rows}:
            with_settings = Problem(problem.adapter.with_fixed_values(settings), problem.sensors)
        yield with_settings, rows.drop(columns=list(settings))


@far_from_optimum()
def _maximized(
    problem: Problem, modes: np.ndarray, held: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise with the parameters named by the columns of `held` fixed at each of its rows.

    `modes` has the fit's maxima, best first. Returns the best parameters and the log-likelihood for
    each row.
    """
    indices, points = [problem.names.index(name) for name in held], held.to_numpy()
    at_candidates = np.tile(modes[0], (len(points), 1))
    at_candidates[:, indices] = points
    problem = problem.reprojected_at(at_candidates[:1])
    search = ProfileLikelihood(Objective(problem), modes, indices)
    # Start from a least-squares fit, which finds the strength that a source would need at each
    # candidate, even one that is far from the estimate.
    is_held = np.broadcast_to(np.isin(problem.names, held.columns), at_candidates.shape)
    refined = search.starts.refine(at_candidates, np.zeros(len(points), int), is_held)
    other_starts = modes[:1] if problem.effort.is_slow else search.modes_and_random_starts(4)
    starts = np.hstack([refined[:, None], np.tile(other_starts, (len(points), 1, 1))])
    return search.maximize(points, starts)


def _extra_position_error(fit: Fit, names: list[str]) -> np.ndarray:
    """The standard deviation of the model's declared extra error in each of these coordinates."""
    by_parameter = np.broadcast_to(width_of(fit).allowance, len(fit.estimates))
    return pd.Series(by_parameter, list(fit.estimates))[names].to_numpy()


def _temperature(fit: Fit, names: list[str]) -> float:
    """The number by which to divide the log-likelihood before it is turned into probabilities.

    It is the expected fall of the log-likelihood at the true position, relative to the fall that a
    correct model would have.
    """
    width, size = width_of(fit), len(names)
    temperature = width.cutoff(names, _MATCHED_PROBABILITY) / (
        chdtri(size, 1 - _MATCHED_PROBABILITY) / 2
    )
    # A candidate's position is known, so it costs the noise estimate no degrees of freedom.
    degrees = width.correction.pooled([list(fit.estimates).index(name) for name in names])[1]
    return temperature * degrees / (degrees + size)


def _deficit_with_allowance(fit: Fit, names: list[str], values: pd.DataFrame) -> np.ndarray:
    """Each candidate's fall in log-likelihood, allowing for the model's extra error in position.

    With the source at a candidate p, the readings point to q = p + error. As for the confidence
    region, the result is the minimum over q of the fall at q, divided by the temperature, plus the
    normal error's penalty |p - q|² / (2 allowance²).
    """
    problem, temperature = record_of(fit).problem, _temperature(fit, names)
    precision = _extra_position_error(fit, names) ** -2.0
    indices, deficits = [problem.names.index(name) for name in names], []
    for with_settings, held in _batches(problem, values):
        objective = Objective(with_settings, temperature=temperature)
        theta, value = _maximized_nearby(objective, record_of(fit).modes, held, names, precision)
        apparent = theta[..., indices]
        penalty = (apparent - held[names].to_numpy()[:, None]) ** 2 @ precision / 2
        fall = fit.loglik - temperature * (value + penalty)
        fall = width_of(fit).adjusted(names, apparent.reshape(-1, len(names)), fall.ravel())
        by_start = fall.reshape(penalty.shape) / temperature + penalty
        deficits.append(pd.Series(np.fmin.reduce(by_start, axis=1), held.index))
    return pd.concat(deficits).loc[values.index].to_numpy()


def _maximized_nearby(
    objective: Objective,
    modes: np.ndarray,
    held: pd.DataFrame,
    names: list[str],
    precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise the objective, less a penalty on the source's distance from each row of `held`.

    The penalty is that of a normal error with this `precision` in each of the coordinates `names`.
    Any other column of `held`, such as a height, is held fixed. The search starts from each of the
    `modes`. Returns the parameters, shaped (row, mode, parameter), and the penalised objective.
    """
    problem = objective.problem
    starts = np.tile(modes, (len(held), 1))
    centres = starts.copy()
    columns = [problem.names.index(name) for name in held]
    centres[:, columns] = held.to_numpy().repeat(len(modes), axis=0)
    curvature = pd.Series(precision, names).reindex(problem.names, fill_value=0.0).to_numpy()
    unpenalised = objective.evaluator(np.zeros(len(starts), int))

    def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
        total, gap = unpenalised(theta, members), theta - centres[members]
        matrix = np.diag(curvature)
        penalty = QuadraticModel(-(gap**2) @ curvature / 2, -gap * curvature, matrix, matrix)
        total.add(slice(None), penalty)
        return total

    is_held = np.isin(problem.names, held.columns.difference(names))
    lower, upper = (np.where(is_held, centres, bound) for bound in problem.space.bounds)
    starts = np.where(is_held, centres, starts)
    tolerance = problem.effort.tolerance / objective.temperature
    ends = maximize(evaluate, starts, (lower, upper), _MOST_STEPS, tolerance=tolerance)
    shape = len(held), len(modes)
    return ends.theta.reshape(*shape, -1), ends.quadratic.value.reshape(shape)


def _are_plausible(
    fit: Fit, names: list[str], candidates: Candidates, deficit: np.ndarray
) -> np.ndarray:
    """A mask of the candidates that lie in the fit's 99% confidence region.

    `deficit` is how far each one's log-likelihood is below the maximum. If the model declares an
    extra error in position, a candidate within the 99% ellipse around any of the fit's maxima also
    counts.
    """
    width, values = width_of(fit), candidates.values
    free = [name for name in values if name in fit.estimates]
    # A candidate may also fix the source's height. The confidence region then has one more
    # dimension, and so allows a larger fall in log-likelihood.
    cutoffs = [width.cutoff(held, _PLAUSIBLE_PROBABILITY) for held in (free, names)]
    is_plausible = deficit <= np.where(values[free].notna().all(axis=1), *cutoffs)
    if (allowance := _extra_position_error(fit, names)).any():
        covariance = fit.covariance.loc[names, names].to_numpy()
        covariance = covariance if np.isfinite(covariance).all() else np.diag(allowance**2)
        for mode in fit.modes:
            gaps = values[names].to_numpy() - [mode.estimates[name] for name in names]
            squared_distances = (gaps @ np.linalg.inv(covariance) * gaps).sum(axis=1)
            is_plausible |= squared_distances <= chdtri(len(names), 1 - _PLAUSIBLE_PROBABILITY)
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
    """The ranking as a table for printing, with its notes and warnings."""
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
