"""`profile`: intervals that follow the likelihood's own shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtri

from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.errors import PfieldError, check_choice, check_probability
from pfield.inference.estimation.result import Fit
from pfield.inference.estimation.subject import subject_of
from pfield.model.model import Model

# The curve is resolved down to this far below the maximum: a probability of 1 - 1e-6.
_DEPTH = 12.0
# Offsets from the estimate in standard errors, out to where "still rising" counts as for ever.
_OFFSETS = np.concatenate([np.arange(0.25, 4, 0.25), 4 * 1.6 ** np.arange(28)])


def cutoff(probability: float, dimensions: int = 1) -> float:
    """How far the log-likelihood falls at the edge of a confidence region (Wilks)."""
    check_probability(probability)
    return float(chdtri(dimensions, 1 - probability)) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayed):
    """The result of `profile`.

    Attributes
    ----------
    name : str
    estimate : float
    loglik : float
        The maximum.
    curve : DataFrame
        Indexed by the parameter's value: the best ``loglik`` there, and the other parameters
        that give it.
    """

    name: str
    estimate: float
    loglik: float
    curve: pd.DataFrame
    _search: ProfileLikelihood
    _theta: np.ndarray

    def pieces(self, probability: float = 0.95) -> list[tuple[float, float]]:
        """List the separate intervals that make up the confidence set; mirrors give two.

        Parameters
        ----------
        probability : float

        Returns
        -------
        list of (float, float)
            An end at which the likelihood has not fallen enough is the parameter's bound, which
            may be infinite.
        """
        floor, [index] = self.loglik - cutoff(probability), self._search.fixed
        heights = self.curve["loglik"].to_numpy()
        inside = heights >= floor
        steps = np.flatnonzero(np.diff(inside))
        within, beyond = (steps + (inside[steps] == side) for side in (False, True))
        inner, outer, height = self._theta[within], self._theta[beyond], heights[within]
        for _ in range(24 if steps.size else 0):
            middle = (inner[:, index] + outer[:, index]) / 2
            theta, value = self._search.maximize(middle, np.stack([inner, outer], axis=1))
            is_in = (value >= floor)[:, None]
            inner, outer = np.where(is_in, theta, inner), np.where(is_in, outer, theta)
            height = np.where(value >= floor, value, height)

        # A cliff in place of a crossing is where the search lost a ridge: nothing is ruled out.
        run = np.concatenate([[0], np.cumsum(np.diff(inside))])
        lost = (height > floor + 0.05) & np.isfinite(heights[beyond])
        inside = inside | np.isin(run, run[beyond[lost]])
        crossings = inner[np.diff(inside)[steps], index].tolist()
        lower, upper = (
            float(bound[index]) for bound in self._search.objective.problem.space.bounds
        )
        ends = [*[lower] * int(inside[0]), *crossings, *[upper] * int(inside[-1])]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """Give the least interval that holds all of `pieces`.

        Parameters
        ----------
        probability : float

        Returns
        -------
        (float, float)
        """
        pieces = self.pieces(probability)
        return pieces[0][0], pieces[-1][1]

    def _view(self) -> View:
        limits = [
            bound[self._search.fixed[0]] for bound in self._search.objective.problem.space.bounds
        ]
        table, is_open = [["probability", "from", "to"]], False
        for probability in (0.68, 0.95, 0.99):
            for piece in self.pieces(probability):
                is_open |= any(end in limits for end in piece)
                ends = [
                    to_precision(end, (piece[1] - piece[0]) / 10) + "*" * (end in limits)
                    for end in piece
                ]
                table.append([f"{probability:.0%}", *ends])
        notes = ["* Open-ended: the readings set no limit on this side."] * is_open
        return View(
            f"Profile likelihood of {self.name}, highest at {to_precision(self.estimate)}",
            table,
            notes,
        )


def profile(model: Model | pm.Model | Fit, data: Any = None, name: str | None = None) -> Profile:
    """Maximise the likelihood over all other parameters, along one.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
    data : DataFrame or mapping of arrays
        Leave it out for a PyMC model or a `Fit`: ``profile(fit, "xc")``.
    name : str
        The parameter.

    Returns
    -------
    Profile
    """
    if name is None and isinstance(data, str):
        data, name = None, data
    subject = subject_of(model, data)
    if name is None:
        raise PfieldError(f"name the parameter to profile, such as {subject.problem.names[0]!r}.")
    check_choice("free parameter", name, subject.problem.names)
    return profile_of(subject.fit, name)


def natural_scale(fit: Fit, search: ProfileLikelihood, index: int) -> float:
    """The standard error, or where there is none, a small share of the parameter's room."""
    name = search.objective.problem.names[index]
    width, size = search.starts.widths[0, index], abs(fit.estimates[name])
    candidates = fit.standard_errors[name], width / 200, size / 20, 1.0
    return next(scale for scale in candidates if 0 < scale < np.inf)


def profile_of(fit: Fit, name: str) -> Profile:
    problem = fit._problem.centred_on(fit._theta[0])
    index = problem.names.index(name)
    search = ProfileLikelihood(Objective(problem), fit._mode_vectors, [index])
    lower, upper = (bound[index] for bound in problem.space.bounds)
    offsets = natural_scale(fit, search, index) * np.concatenate([-_OFFSETS, [0], _OFFSETS])
    near_rivals = (
        search.modes[1:, index, None]
        + offsets[np.abs(offsets) <= offsets[-len(_OFFSETS) + 15]][::2]
    )
    low, high = fit.search_region.get(name, (lower, upper))
    across = np.linspace(low, high, 25) if np.isfinite(high - low) else np.empty(0)
    points = np.concatenate([fit.estimates[name] + offsets, near_rivals.ravel(), across])
    points = np.unique(np.clip(points, lower, upper))

    # With strong correlations the others must move too, or a start falls off the ridge.
    lean = np.nan_to_num(fit.covariance[name].to_numpy() / fit.covariance.loc[name, name])
    along = np.clip(
        search.modes[0] + np.multiply.outer(points - fit.estimates[name], lean),
        *problem.space.bounds,
    )
    others = search.scattered(4)
    starts = np.concatenate(
        [along[:, None], np.broadcast_to(others, (len(points), *others.shape))], axis=1
    )
    theta, value = search.maximize(points, starts)
    for refinement in range(9):
        search.sweep(theta, value, value.shape, fit.loglik - 10 * _DEPTH)
        deficit = np.minimum(value.max() - value, _DEPTH)
        coarse = np.flatnonzero(np.abs(np.diff(np.sqrt(2 * deficit))) > 0.4)
        if not coarse.size or refinement == 8:
            break
        middle = (theta[coarse, index] + theta[coarse + 1, index]) / 2
        more = search.maximize(middle, np.stack([theta[coarse], theta[coarse + 1]], axis=1))
        theta = np.insert(theta, coarse + 1, more[0], axis=0)
        value = np.insert(value, coarse + 1, more[1])

    curve = pd.DataFrame(theta, columns=problem.names).set_index(name)
    curve.insert(0, "loglik", value)
    is_higher = value.max() > fit.loglik + 1e-3
    estimate = float(theta[value.argmax(), index]) if is_higher else fit.estimates[name]
    return Profile(name, estimate, float(value.max()), curve, search, theta)
