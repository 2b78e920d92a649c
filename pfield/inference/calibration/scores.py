"""Score held-out events by how far the likelihood at the truth lies below its maximum.

These are the nonconformity scores of conformal prediction. Their quantiles become the cut-offs of a
calibrated model's regions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import linregress

from pfield.engine.optimize.multistart import Options
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.events import split_events
from pfield.engine.problem.objective import Objective
from pfield.errors import PfieldError
from pfield.inference.calibration.known_events import KnownEvents
from pfield.inference.estimation.fit import fit_sensors
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.model.data.sensors import Sensors
from pfield.model.declaration.calibration import POWERS, Calibration
from pfield.model.model import Model, resolved

# The scores are regressed on an estimated noise level only if `_LEAST_FOR_TREND` events have an
# estimate of it, and the standard deviation of its logarithm exceeds `_LEAST_VARIATION`.
_LEAST_FOR_TREND, _LEAST_VARIATION = 15, 0.01


class Scored(NamedTuple):
    """One event's fit, and how far its profile log-likelihood at the truth is below the maximum.

    That fall is `deficit`, with the parameters `names` at their true values. It is infinite if the
    truth is outside the bounds. If there is no fit, `failure` says why.
    """

    fit: Fit | None
    names: list[str]
    deficit: float
    failure: str = ""

    @property
    def score(self) -> float:
        """The chi-squared value with the p-value of `deficit`, allowing for estimated noise."""
        if self.fit is None or np.isinf(self.deficit):
            return np.inf
        return width_of(self.fit).score(self.names, self.deficit)

    @property
    def noise_levels(self) -> dict[str, float]:
        """The event's estimates of scales such as sigma; empty if its score is infinite."""
        if self.fit is None or np.isinf(self.deficit):
            return {}
        return width_of(self.fit).noise_levels


def calibration_of(results: Sequence[Scored]) -> Calibration:
    """Make a calibration from the scores, after removing any trend with a noise level.

    An event's estimated noise level absorbs part of the field's misfit, so it helps to predict the
    score. The noise level with the most significant trend is used.
    """
    scores = np.array([result.score for result in results])
    dimensions = min(len(result.names) for result in results)
    log_levels = np.log(pd.DataFrame([result.noise_levels for result in results]))
    log_levels = log_levels.loc[
        :, (log_levels.count() >= _LEAST_FOR_TREND) & (log_levels.std() > _LEAST_VARIATION)
    ]
    # Under a correct model the scores are chi-squared, with mean `dimensions`. Add that mean before
    # taking logarithms, so that scores near zero do not dominate the slope.
    log_scores = pd.Series(np.log(scores + dimensions))
    lines = {
        n: linregress(level.dropna(), log_scores[level.notna()]) for n, level in log_levels.items()
    }
    # Shrink each slope by the James-Stein factor, which is below zero if chance explains the slope.
    shrinkage = {n: 1 - (line.stderr / line.slope) ** 2 for n, line in lines.items() if line.slope}
    trend: dict[str, Any] = {}
    if max(shrinkage.values(), default=0) > 0:
        name = max(shrinkage, key=shrinkage.__getitem__)
        power = np.clip(shrinkage[name] * lines[name].slope, *POWERS)
        median_log_level = log_levels[name].median()
        scores = scores / np.exp(power * (log_levels[name] - median_log_level).fillna(0).to_numpy())
        trend = {
            "follows": name,
            "power": _rounded(power),
            "typical": _rounded(np.exp(median_log_level)),
        }
    return Calibration([*map(_rounded, scores)], dimensions, **trend)


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def scored(model: Model, sensors: Sensors, truth: pd.Series, seed: int) -> Scored:
    """Fit one event, and measure how far the profile likelihood at the truth is below the maximum.

    The profile is that of the position. If the truth has no position, it is that of whichever
    parameters the truth has.
    """
    position_names = resolved(model).position_names
    names = [name for name in truth.index if name in position_names] or list(truth.index)
    try:
        fit = fit_sensors(model, sensors, Options(seed=seed))
    except PfieldError as error:
        return Scored(None, names, np.inf, str(error))
    names, record = [name for name in names if name in fit.estimates], record_of(fit)
    if not names:  # the truth has only parameters that take a value for each label
        return Scored(fit, names, np.inf)
    problem, point = record.problem.near(record.theta), truth[names].to_numpy(float)[None]
    search = ProfileLikelihood(Objective(problem), record.modes, [*map(problem.names.index, names)])
    lower, upper = (bound[search.fixed] for bound in problem.space.bounds)
    if not ((lower <= point) & (point <= upper)).all():
        return Scored(fit, names, np.inf)
    starts = search.modes[:2] if problem.effort.is_slow else search.modes_and_random_starts(4)
    [loglik_at_truth] = search.maximize(point, starts)[1]
    return Scored(fit, names, max(fit.loglik - loglik_at_truth, 0.0))


def each_event(model: Model, events: KnownEvents) -> list[tuple[Sensors, pd.Series]]:
    """Each event's readings, with its row of the truth."""
    tables = split_events(model, events.frame, events.by).each()
    return [(sensors, events.truth.iloc[number]) for number, (_, sensors) in enumerate(tables)]
