"""`fit` and `loglik`, which take the readings of one event."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pfield import notices
from pfield.engine.optimize.levenberg_marquardt import History
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem, problem_of
from pfield.engine.problem.tables import table_to_fit
from pfield.errors import PfieldError
from pfield.inference.estimation.record import FitRecord
from pfield.inference.estimation.result import Fit
from pfield.inference.estimation.solution import Solution, solve
from pfield.inference.uncertainty.delta_method import derived_table
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.width import Estimates
from pfield.model.data.columns import name_index
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model, for_rows
from pfield.notices import Notice
from pfield.progress import progress_bar


def fit(
    model: Model | pm.Model,
    data: Any = None,
    method: Literal["ml", "map"] = "ml",
    algorithm: Literal["accelerated", "em", "paper"] = "accelerated",
    start: Any = None,
    starts: int | None = None,
    seed: int | np.random.Generator | None = 0,
    *,
    errors: Literal["observed", "sandwich"] = "observed",
) -> Fit:
    """Estimate the parameters of a model, by default with a global search.

    Parameters
    ----------
    model : Model or pymc.Model
        A PyMC model must have an observed `SensorChain`.
    data : DataFrame or mapping of arrays
        A ``reading`` column and the columns that the model names. A PyMC model uses its own
        data unless a table is given, whose columns then replace the ``pm.Data`` of their names.
    method : {"ml", "map"}
        Maximum likelihood, or the mode of the posterior in the parameters' own units.
    algorithm : {"accelerated", "em", "paper"}
        Newton and scoring steps with EM as the fall-back; plain EM; or the paper's linearized
        EM, which has one start, ignores bounds and can diverge.
    start : mapping of str to float, optional
        The starting point of one local search, for some or all parameters. The other searches start
        from points that are chosen from the data.
    starts : int, optional
        The number of local searches. By default, more are added until enough of them reach the
        same best maximum.
    seed : int or Generator
        The seed for the starts, and for the randomised residuals of quantized readings.
    errors : {"observed", "sandwich"}
        Standard errors from the observed information assume that the model's noise is correct.
        Sandwich (Huber-White) errors measure the noise from the residuals. Given some dozens of
        sensors, they hold even if the noise level is wrong or one sensor's rows share an error.

    Returns
    -------
    Fit
        Read its ``warnings`` before its ``estimates``.

    Raises
    ------
    PfieldError
        If the model or the data cannot be used.

    Examples
    --------
    >>> fit = pf.fit(model, readings)
    >>> {name: round(value, 1) for name, value in fit.estimates.items()}
    {'peak': 8.2, 'xc': 3.0, 'yc': 4.9}
    """
    return fit_table(model, data, Options(method, algorithm, start, starts, seed, errors))


@progress_bar("Fitting")
def fit_table(model: Model | pm.Model, data: Any, options: Options) -> Fit:
    """Read a user's table, and fit it with a progress bar."""
    return fit_sensors(model, table_to_fit(model, data), options)


def fit_sensors(model: Model | pm.Model, sensors: Sensors | None, options: Options) -> Fit:
    """Fit a table that has been read already. `sensors` is None for a PyMC model's own data."""
    fitted_model, warnings = adapt(model).as_fitted(for_rows(model, sensors), options.algorithm)
    problem = Problem(fitted_model, sensors and sensors.with_readings())
    return fit_problem(problem, options, [*warnings, *missing_warnings(sensors)])


def fit_problem(problem: Problem, options: Options, known: list[Notice] | None = None) -> Fit:
    """Fit a problem of one event. `known` has any warnings that arose before the fit."""
    history: History = []
    solution = solve(problem, options, history)
    problem = solution.search.starts.problem
    warnings = [*solution.warnings.get(0, []), *(known or [])]
    if solution.loglik[0] == -np.inf and options.algorithm != "paper":
        raise PfieldError(warnings[0].message)
    names, covariance = problem.names, solution.errors.covariance[0]
    estimates = problem.named(solution.estimates[0])
    lat_lon = problem.positions.in_degrees(solution.best.theta, solution.errors.covariance)
    modes = [Mode(estimates, float(solution.loglik[0])), *solution.rivals.get(0, [])]
    maxima = [dict(mode.estimates) for mode in modes]
    at_limit = notices.names_where(names, solution.errors.at_limit[0])
    record = FitRecord(problem.model, problem.sensors, options, maxima, at_limit, problem)
    derived = {name: Estimates(*rows[0]) for name, rows in solution.derived().items()}
    return Fit(
        estimates=estimates,
        standard_errors=problem.named(np.sqrt(np.diag(covariance))),
        covariance=pd.DataFrame(covariance, name_index(names), name_index(names)),
        loglik=float(solution.loglik[0]),
        converged=bool(solution.errors.converged[0]),
        iterations=int(solution.best.iterations[0]),
        modes=modes,
        warnings=warnings,
        iterates=_iterates(solution, history),
        search_region=solution.search.starts.region(0) if solution.search.count > 1 else {},
        location={key: float(value[0]) for key, value in lat_lon.items()},
        model=problem.model,
        derived=derived_table(derived),
        _made_from=record,
        _width=replace(solution.width(0), derived=derived, record=record),
    )


def _iterates(solution: Solution, history: History) -> pd.DataFrame:
    """The table `Fit.iterates`: the path that the best start took to the maximum."""
    objective, best_start = solution.search.starts.objective, solution.search.best[0]
    origin = solution.search.origins[best_start, None]
    steps = [(origin, objective.values(origin))]
    steps += [
        (theta[moved_starts == best_start], value[moved_starts == best_start])
        for moved_starts, theta, value in history
    ]
    theta, value = map(np.concatenate, zip(*steps, strict=True))
    # Interchangeable sources may have been renumbered after the search. Reorder the path's columns
    # to match the estimate.
    theta = theta[:, solution.search.order[best_start]]
    theta[-1] = solution.best.theta[0]
    columns = name_index([*objective.problem.names, "objective"])
    numbers = pd.RangeIndex(len(theta), name="iteration")
    return pd.DataFrame(np.column_stack([theta, value]), numbers, columns)


def missing_warnings(sensors: Sensors | None) -> list[Notice]:
    """A list with one warning if some rows have no reading, and otherwise an empty list."""
    if sensors is None or sensors.reading is None:
        return []
    missing = np.flatnonzero(np.isnan(sensors.reading))
    if not missing.size:
        return []
    return [notices.missing_readings(missing.size, len(sensors), sensors.describe_row(missing[0]))]


def loglik(model: Model | pm.Model, data: Any = None, at: Any = None) -> float:
    """Compute the log-likelihood, with every normalising constant.

    Parameters
    ----------
    model : Model or pymc.Model
    data : DataFrame or mapping of arrays
        Rows without a reading are ignored. A PyMC model needs no table, as it holds its data.
    at : mapping of str to float
        A value for each free parameter. It may also override the value of a fixed one.

    Returns
    -------
    float

    Examples
    --------
    >>> round(pf.loglik(model, readings, at={"peak": 8, "xc": 3, "yc": 5}), 1)
    -52.7
    """
    problem = problem_of(model, data, at)
    theta = problem.vector({} if at is None else at, "at")[None]
    problem.check_defined(theta)
    return float(Objective(problem).values(theta)[0])
