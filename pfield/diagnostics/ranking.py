"""`rank_models`: which of several models explains the same readings best?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.compat import leave_one_out
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem, problem_of
from pfield.errors import PfieldError, check_choice
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import record_of
from pfield.inference.posterior.sample import sample
from pfield.model.model import Model
from pfield.progress import progress_bar

# Above this Pareto k, a sensor's leave-one-out estimate is unreliable.
_MOST_PARETO_K = 0.7
# For the standard error of a difference between models, a time series is cut into this many blocks,
# whose mean log-likelihoods are treated as independent.
_TIME_BLOCKS = 10


@progress_bar("Ranking")
def rank_models(
    models: Mapping[Any, Model | pm.Model],
    data: Any = None,
    by: str = "bic",
    seed: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Fit rival models to the same readings, and rank them.

    Parameters
    ----------
    models : mapping of name to Model or pymc.Model
    data : DataFrame or mapping of arrays
        Leave it out for PyMC models.
    by : {"bic", "aic", "loo"}
        For ``"loo"`` each model is also sampled.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Best first, with ``parameters``, ``loglik``, ``aic``, ``bic``, ``difference`` from the best
        (on the scale of -2 log-likelihood) and the fits' ``warnings``. With LOO also ``elpd_loo``,
        ``difference_se``, and ``unreliable``: the number of sensors with Pareto k above 0.7.
        With AIC or BIC, a table with a column ``time`` also gets a ``difference_se``. It comes
        from ten blocks of time, and so allows for errors that persist from one reading to the next.

    Examples
    --------
    >>> pf.rank_models({n: model.with_sources(n) for n in (1, 2)}, readings).index.tolist()
    [1, 2]
    """
    check_choice("criterion", by, ["bic", "aic", "loo"])
    if not isinstance(models, Mapping) or not models:
        raise PfieldError('models must map names to models, as in {"bell": bell, "cone": cone}.')
    options = Options(seed=seed)
    problems = {name: problem_of(model, data) for name, model in models.items()}
    _check_comparable(problems)
    rows, pointwise = {}, {}
    for name, problem in problems.items():
        reading_count, parameter_count = (
            sum(chain.events.size for chain in problem.chains),
            len(problem.names),
        )
        fit = fit_problem(problem, options) if parameter_count else None
        theta = record_of(fit).theta[None] if fit else np.empty((1, 0))
        loglik = fit.loglik if fit else Objective(problem).values(theta)[0]
        rows[name] = {
            "parameters": parameter_count,
            "loglik": loglik,
            "aic": 2 * parameter_count - 2 * loglik,
            "bic": np.log(reading_count) * parameter_count - 2 * loglik,
        }
        if by == "loo":
            pointwise[name], pareto_k = _leave_one_out(problem, data, options.seed)
            rows[name] |= {
                "elpd_loo": pointwise[name].sum(),
                "unreliable": int((pareto_k > _MOST_PARETO_K).sum()),
            }
        elif (block := _time_blocks(problem)) is not None:
            by_row = problem.chains[0].likelihood.pointwise_loglik(theta, np.zeros(1, int))
            # Scale each block's mean to the total that it would have if the blocks were equal.
            block_means = np.bincount(block, by_row) / np.bincount(block)
            pointwise[name] = block_means * reading_count / _TIME_BLOCKS
        rows[name]["warnings"] = fit.warnings if fit else []
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))
    criterion = -2 * table["elpd_loo"] if by == "loo" else table[by]
    table.insert(len(table.columns) - 1, "difference", criterion - criterion.min())
    if pointwise:
        # The standard error of a sum of independent differences, doubled for the scale of -2
        # log-likelihood.
        best = pointwise[criterion.idxmin()]
        errors = [2 * np.sqrt(len(best)) * np.std(terms - best) for terms in pointwise.values()]
        table.insert(len(table.columns) - 1, "difference_se", errors)
    return table.sort_values("difference", kind="stable")


def _time_blocks(problem: Problem) -> np.ndarray | None:
    """The number of each row's block of time, or None if there are too few distinct times."""
    times = () if problem.sensors is None else problem.sensors.values.get("time", ())
    distinct, time_rank = np.unique(times, return_inverse=True)
    return time_rank * _TIME_BLOCKS // len(distinct) if len(distinct) >= _TIME_BLOCKS else None


def _leave_one_out(problem: Problem, data: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's leave-one-out log predictive density, and the Pareto k of each estimate."""
    if problem.names:
        posterior = sample(problem.model, data, seed)
        parts = [leave_one_out(posterior, chain.graph.name) for chain in problem.chains]
        return tuple(np.concatenate(same) for same in zip(*parts, strict=True))  # type: ignore[return-value]
    # The model has no free parameters, so leaving out a reading does not change its prediction.
    theta = np.empty((1, 0))
    by_chain = [c.likelihood.pointwise_loglik(theta, np.zeros(1, int)) for c in problem.chains]
    return np.concatenate(by_chain), np.zeros(1)


def _is_probability(problem: Problem) -> np.ndarray:
    """For each reading, whether its likelihood is a probability and not a density."""
    each = (chain.pointwise for chain in problem.chains)
    return np.concatenate([p.stages.channel.delivers_points & ~p.is_exact for p in each])


def _check_comparable(problems: Mapping[Any, Problem]) -> None:
    """Refuse models whose likelihoods are not of the same readings, or not on the same measure."""
    (first, reference), *others = problems.items()
    for name, problem in others:
        ours, theirs = [
            np.concatenate([c.pointwise.reading for c in p.chains]) for p in (reference, problem)
        ]
        if not np.array_equal(ours, theirs):
            raise PfieldError(
                f"{first!r} and {name!r} see different readings, so they cannot be ranked."
            )
        if not np.array_equal(_is_probability(reference), _is_probability(problem)):
            raise PfieldError(
                f"one of {first!r} and {name!r} gives the readings probabilities and the other "
                "densities, which cannot be compared. Give both the same quantizer and channel."
            )
