"""`predict`: the field at any points, with its uncertainty."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfield.chain.stage import is_number
from pfield.engine.batch import far_from_optimum
from pfield.engine.problem.plane import plane_slice, sensor_region, slice_values
from pfield.engine.problem.points import Points, check_pointwise
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, PfieldWarning, check_count, check_probability
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.posterior.checks import parameter_draws, recorded_warnings, some_draws
from pfield.inference.posterior.provenance import problem_behind
from pfield.inference.prediction.kriging import kriged
from pfield.model.data.columns import as_frame
from pfield.model.declaration.scenario import as_region
from pfield.progress import progress_bar

MAX_POINTS = 1_000_000
# Draws are thinned to keep draws times points under `_MOST_VALUES`, but at least `_LEAST_DRAWS` are
# kept. With shared errors each draw needs a matrix factorisation, so only `_KRIGED_DRAWS` are used.
_MOST_VALUES, _LEAST_DRAWS, _KRIGED_DRAWS = 2 * 10**7, 500, 200
# Normal quantiles at evenly spaced probabilities, which replace random draws of the shared error at
# the predicted points. Each draw of the parameters is combined with 16 of them.
_NORMAL_QUANTILES = ndtri((np.arange(_KRIGED_DRAWS * 16) + 0.5) / (_KRIGED_DRAWS * 16))
# `predict` repeats these warnings of the fit or the posterior, because they mean that the
# prediction may come from the wrong maximum.
_REPEATED_WARNINGS = ("not_converged", "rival_mode", "search_incomplete")


def predict(
    fit_or_posterior: Any,
    points: Any = None,
    probability: float = 0.95,
    *,
    threshold: float | None = None,
    at: Any = None,
    region: Any = None,
    size: int = 61,
    model: Any = None,
) -> pd.DataFrame:
    """Give the field at any points or on a grid, with its uncertainty.

    This is the field itself, without the noise of a new reading. With shared errors it includes
    the local departure from the formula, kriged from the readings nearby.

    Parameters
    ----------
    fit_or_posterior : Fit, or what `sample` returns
        For a fit, the errors come from the delta method, which is applied to the logarithm if the
        field must be positive. For a posterior they come from the draws, which is better where the
        field is far from linear in the parameters.
    points : DataFrame or mapping of arrays, optional
        The columns that the field needs. A column may be left out if it had the same value at every
        sensor. By default, a grid over x and y.
    probability : float
        The probability of the interval.
    threshold : float, optional
        Adds the column ``exceedance``: the probability that the field is above this.
    at : mapping of str to float or str, optional
        Values for further columns, the same at every point, such as ``{"time": 30}``.
    region : ((float, float), (float, float)), optional
        The grid's ranges of x and y; by default around the sensors.
    size : int
        The grid's points along each side.
    model : Model or pymc.Model, optional
        Needed for a posterior that does not hold its model: one from ``pm.sample``, or one from a
        file if the model contains Python code.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper``, indexed like the points, or by a grid's y and x.
        The last three are NaN where the readings do not determine the field.

    Examples
    --------
    >>> line = pf.Model("a + b * x", {"a": pf.Free(), "b": pf.Free()}, pf.Gaussian(1))
    >>> fit = pf.fit(line, {"x": [-1, -1, 1, 1], "reading": [0, 2, 2, 4]})
    >>> pf.predict(fit, {"x": [0]}, threshold=2).round(2).iloc[0].to_dict()
    {'mean': 2.0, 'sd': 0.5, 'lower': 1.02, 'upper': 2.98, 'exceedance': 0.5}
    """
    check_probability(probability)
    if threshold is not None and not (is_number(threshold) and np.isfinite(threshold)):
        raise PfieldError(f"threshold must be a finite number, not {threshold!r:.60}.")
    result = fit_or_posterior
    problem = problem_of_result(result, model)
    if points is None:
        check_count("size", size, 2, int(MAX_POINTS**0.5))
        ranges = sensor_region(problem) if region is None else as_region(region)
        x, y = (np.linspace(low, high, size) for low, high in ranges)
        grid = pd.MultiIndex.from_product([y, x], names=["y", "x"]).to_frame()
        points = grid.assign(**plane_slice(problem, at))
    elif at is not None:
        points = as_frame(points).assign(**slice_values(problem, at))
    targets = Points(problem, points)
    check_count("the number of points", len(targets.labels), 1, MAX_POINTS)
    with progress_bar("Predicting"), far_from_optimum():
        if isinstance(result, Fit):
            width_of(result).check_level(probability)
            notices = result.warnings
            blocks = _from_fit(result, targets, probability, threshold or 0)
        else:
            notices, theta = recorded_warnings(result), parameter_draws(result, problem.names)
            blocks = _from_draws(theta, targets, probability, threshold or 0)
        columns = np.hstack(list(blocks))
    for notice in (notice for notice in notices if notice.code in _REPEATED_WARNINGS):
        warnings.warn(str(notice), PfieldWarning, stacklevel=2)
    names = ["mean", "sd", "lower", "upper"]
    if threshold is not None:
        names.append("exceedance")
    return pd.DataFrame(columns[: len(names)].T, targets.labels, names)


def problem_of_result(result: Any, model: Any = None) -> Problem:
    """The model and the data behind a fit or a posterior. `model` applies only to a posterior."""
    return record_of(result).problem if isinstance(result, Fit) else problem_behind(result, model)


def _from_fit(fit: Fit, points: Points, probability: float, threshold: float) -> Iterator[Any]:
    """Predict from a fit, and yield an array with a column for each point of each batch.

    Its rows are the mean, the sd, the interval's two ends, and the probability of exceeding
    `threshold`.
    """
    theta, width = record_of(fit).theta[None], width_of(fit)
    is_log = points.problem.chains[0].pointwise.stages.noise.is_multiplicative
    check_pointwise(points.problem, theta[0])
    if is_log:
        threshold = np.log(max(threshold, 0))
    for block, inputs, spans in points.blocks(1):
        count, shared = block.stop - block.start, kriged(points, block, theta[0])
        field = inputs.values(theta, spans)[0, :count]
        gradient = inputs.jacobian(theta, spans)[:count, 0]
        if is_log:
            gradient = np.where(field[:, None] > 0, gradient / field[:, None], 0)
            field = np.log(field)
        estimates = width.functions(
            field + shared.mean, gradient + shared.gradient, shared.variance
        )
        mean, sd, ends = estimates.value, estimates.error, width.interval_of(estimates, probability)
        if is_log:
            mean = np.exp(mean + shared.variance / 2)
            sd, ends = mean * sd, np.exp(ends)
        yield np.array([mean, sd, *ends, width.exceedance(estimates, threshold)])


def _from_draws(
    theta: np.ndarray, points: Points, probability: float, threshold: float
) -> Iterator[Any]:
    """Predict from a posterior, and yield an array with a column for each point of each batch.

    Its rows are the mean, the sd, the interval's two ends, and the probability of exceeding
    `threshold`. They summarise the field over the posterior draws `theta`, shaped (chain, draw,
    parameter).
    """
    problem, tails = points.problem, [(1 - probability) / 2, (1 + probability) / 2]
    check_pointwise(problem, theta[0, 0])
    noise = problem.chains[0].pointwise.stages.noise
    wanted = max(_MOST_VALUES // len(points.labels), _LEAST_DRAWS)
    is_kriged = problem.has_shared_errors
    draws = some_draws(theta, _KRIGED_DRAWS if is_kriged else wanted)
    for block, inputs, spans in points.blocks(len(draws)):
        count = block.stop - block.start
        field = inputs.values(draws, spans)[0].reshape(len(draws), -1)[:, :count]
        if is_kriged:
            moments = np.array([kriged(points, block, draw)[:2] for draw in draws])
            mean, variance = moments.swapaxes(0, 1)
            normals = (
                np.random.default_rng(0)
                .permutation(_NORMAL_QUANTILES)
                .reshape(-1, _KRIGED_DRAWS, 1)
            )
            error = mean + np.sqrt(variance) * normals[:, : len(draws)]
            field = np.vstack(field * np.exp(error) if noise.is_multiplicative else field + error)
        # If the field is an angle, shift its draws by whole turns so that they can be averaged.
        field = noise.unwrap(field, field[0])
        ends, exceedance = np.quantile(field, tails, axis=0), (field > threshold).mean(axis=0)
        yield np.array([field.mean(axis=0), field.std(axis=0, ddof=1), *ends, exceedance])
