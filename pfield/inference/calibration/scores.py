"""How far the likelihood at the truth lies below its maximum: the conformal score."""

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

# A trend of the scores with a noise level is fitted only if there are this many events, and the
# level's logarithm has at least this standard deviation.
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
        """The chi-squared value that is as rare as the deficit, given the degrees of freedom."""
        if self.fit is None or np.isinf(self.deficit):
            return np.inf
        return width_of(self.fit).score(self.names, self.deficit)

    @property
    def noise_levels(self) -> dict[str, float]:
        if self.fit is None or np.isinf(self.deficit):
            return {}
        return width_of(self.fit).noise_levels


def calibration_of(results: Sequence[Scored]) -> Calibration:
    """Make a calibration from the scores, after removing any trend with a noise level.

    An event's estimated noise level absorbs part of the field's misfit, so it helps to predict the
    score. The noise level with the most significant trend is used.
    """
    scores = np.array([each.score for each in results])
    dimensions = min(len(each.names) for each in results)
    levels = np.log(pd.DataFrame([each.noise_levels for each in results]))
    levels = levels.loc[:, (levels.count() >= _LEAST_FOR_TREND) & (levels.std() > _LEAST_VARIATION)]
    # Add a correct model's mean score before taking logarithms, so that scores near zero do not
    # dominate the slope.
    heights = pd.Series(np.log(scores + dimensions))
    lines = {n: linregress(level.dropna(), heights[level.notna()]) for n, level in levels.items()}
    # Shrink each slope by the James-Stein factor, which removes one that chance explains.
    shares = {n: 1 - (line.stderr / line.slope) ** 2 for n, line in lines.items() if line.slope}
    trend: dict[str, Any] = {}
    if shares and shares[name := max(shares, key=shares.__getitem__)] > 0:
        power, middle = np.clip(shares[name] * lines[name].slope, *POWERS), levels[name].median()
        scores = scores / np.exp(power * (levels[name] - middle).fillna(0).to_numpy())
        trend = {"follows": name, "power": _rounded(power), "typical": _rounded(np.exp(middle))}
    return Calibration([*map(_rounded, scores)], dimensions, **trend)


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def scored(model: Model, sensors: Sensors, truth: pd.Series, seed: int) -> Scored:
    """Fit one event, and score its true position or, failing that, whichever values are known."""
    placing = resolved(model).position_names
    names = [name for name in truth.index if name in placing] or list(truth.index)
    try:
        fit = fit_sensors(model, sensors, Options(seed=seed))
    except PfieldError as error:
        return Scored(None, names, np.inf, str(error))
    names, record = [name for name in names if name in fit.estimates], record_of(fit)
    problem, point = record.problem.near(record.theta), truth[names].to_numpy(float)[None]
    search = ProfileLikelihood(Objective(problem), record.modes, [*map(problem.names.index, names)])
    lower, upper = (bound[search.fixed] for bound in problem.space.bounds)
    if not ((lower <= point) & (point <= upper)).all():
        return Scored(fit, names, np.inf)
    starts = search.modes[:2] if problem.effort.is_slow else search.scattered(4)
    [height] = search.maximize(point, starts)[1]
    return Scored(fit, names, max(fit.loglik - height, 0.0))


def each_event(model: Model, events: KnownEvents) -> list[tuple[Sensors, pd.Series]]:
    each = split_events(model, events.frame, events.by).each()
    return [(sensors, events.truth.iloc[place]) for place, (_, sensors) in enumerate(each)]
