"""Check a design by fitting simulated readings, from sources that were not used to choose it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pfield import notices
from pfield.display import to_precision
from pfield.engine.optimize.label_switching import find_label_switching
from pfield.engine.optimize.multistart import Options
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.objective import Objective
from pfield.inference.estimation.fit_many import fit_events
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.planning.design.goal import Goal
from pfield.planning.layouts import sensors_of, simulated_events
from pfield.planning.studies.blocks import matched
from pfield.planning.studies.measures import mean

# A model and its table of sensors, to be compared with others. The table has either one layout for
# all the simulated events, or a layout for each event, one after another.
Entry = tuple[Model, pd.DataFrame]
# A fit with one of these warnings is counted as ambiguous.
_AMBIGUOUS = ("rival_mode", "not_identifiable", "not_converged")
# Warn if the simulated error is significantly above this multiple of the bound.
_MAX_ERROR_OVER_BOUND = 1.5


@np.errstate(over="ignore", invalid="ignore")  # a fit that diverged has an infinite error
def run_trials(
    goal: Goal, entries: Mapping[str, Entry], count: int, sources: np.ndarray, seed: int
) -> pd.DataFrame:
    """Simulate and fit each (model, sensors) entry, with the same truth and random numbers.

    `sources` has the true parameters of each event, and every layout has `count` sensors. The first
    entry is the design, with which the others are compared. The result has a row for each entry,
    and the columns that `Placement.table` describes.
    """
    rows, errors = {}, {}
    for name, (model, table) in entries.items():
        table = table if len(table) > count else table.iloc[np.tile(np.arange(count), len(sources))]
        events, problem = simulated_events(
            model, sensors_of(model, table), sources, np.random.default_rng([seed, 3])
        )
        bounds = problem.cramer_rao_bounds(sources, np.arange(len(sources)))
        fits = matched(
            fit_events(model, events, Options(), None),
            sources,
            problem,
            find_label_switching(StartingValues(Objective(problem), 0)),
        )
        errors[name] = np.nan_to_num(
            goal.error((fits.theta - sources) ** 2), nan=np.inf, posinf=np.inf
        )
        bound = goal.error(np.diagonal(bounds, axis1=1, axis2=2))
        excess, excess_error = mean(errors[name] - next(iter(errors.values())))
        ambiguous = sum(
            any(warning.code in _AMBIGUOUS for warning in warnings)
            for warnings in fits.warnings.values()
        )
        rows[name] = {
            "criterion": float(goal.score(bounds)),
            "bound": bound.mean(),
            "median_bound": np.quantile(bound, 0.5, method="lower"),
            **dict(zip(("simulated", "mc_error"), mean(errors[name]), strict=True)),
            "median_simulated": np.quantile(errors[name], 0.5, method="lower"),
            "excess": excess,
            "excess_error": excess_error,
            "ambiguous": ambiguous / len(sources),
        }
    return pd.DataFrame(rows).T.rename_axis("design")


def trial_rows(table: pd.DataFrame) -> list[list[str]]:
    """The table from `run_trials` as rows of text for printing, with a header."""
    rows = [["", "mean bound", "simulated", "median bound", "median simulated", "ambiguous fits"]]
    for name, row in table.iterrows():
        simulated = (
            f"{to_precision(row['simulated'], row['mc_error'])} ± "
            f"{to_precision(row['mc_error'], row['mc_error'])}"
        )
        numbers = [f"{row[key]:.3g}" for key in ("bound", "median_bound", "median_simulated")]
        rows.append([str(name), numbers[0], simulated, *numbers[1:], f"{row['ambiguous']:.1%}"])
    return rows


def trial_warnings(goal: Goal, table: pd.DataFrame, sensors: pd.DataFrame) -> list[Notice]:
    """Warnings about the design, which has these `sensors` and is the first row of `table`.

    `table` is the result of `run_trials`.
    """
    row = table.iloc[0]
    warnings = []
    if goal.ignores_shared_errors(sensors):
        warnings.append(notices.errors_independent("the design"))
    if row["simulated"] - 2 * row["mc_error"] > _MAX_ERROR_OVER_BOUND * row["bound"]:
        message = (
            f"the simulated error is {row['simulated'] / row['bound']:.2g} times the bound, and "
            f"{row['ambiguous']:.0%} of the fits are ambiguous: there are mirror solutions or "
            "blind spots that the bound does not see. Trust the simulation, and add sensors."
        )
        warnings.append(Notice("bound_not_reached", message))
    better = table.index[table["excess"] < -2 * table["excess_error"]]
    if len(better) and goal.criterion in ("location", "parameters"):
        warnings.append(
            Notice("no_gain", f"in simulation, {better[0]!r} does better than the design.")
        )
    return warnings
