"""`profile`: intervals that follow the likelihood's own shape."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import brentq

from pfield.diagnostics.profile_search import (
    objective_around,
    profile_depth,
    profile_likelihood,
    trace,
)
from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.errors import PfieldError, check_choice
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.uncertainty.allowance import spread_out
from pfield.model.model import Model
from pfield.notices import Notice, higher_maximum
from pfield.progress import progress_bar

# A point this far above the fit's maximum shows that the search missed the highest one.
_HIGHER = 0.1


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
    warnings : list of Notice
        If the profile met a higher maximum than the fit's, it is of that one, and says so here.

    Examples
    --------
    >>> np.round(pf.profile(fit, "peak").interval(0.68), 1).tolist()
    [7.7, 8.7]
    """

    name: str
    estimate: float
    loglik: float
    curve: pd.DataFrame
    _search: ProfileLikelihood
    _theta: np.ndarray
    _fit: Fit
    warnings: list[Notice] = field(default_factory=list)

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
        width_of(self._fit).check_level(probability)
        return self._pieces(*self._cutoffs(probability))

    def _cutoffs(self, probability: float) -> tuple[float, float]:
        """The cut-offs below and above the estimate, which differ for a noise level."""
        below, above = (
            width_of(self._fit).cutoff([self.name], probability, side) for side in (-1, 1)
        )
        return below, above

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        [index], heights = self._search.fixed, self.curve["loglik"].to_numpy()
        floors = self.loglik - np.where(self.curve.index < self.estimate, below, above) - 1e-9
        inside = heights >= floors
        inside[heights.argmax()] = True
        inside &= ~self._is_of_another_source(inside)
        steps = np.flatnonzero(np.diff(inside))
        within, beyond = (steps + (inside[steps] == side) for side in (False, True))
        inner, outer, floor = self._theta[within], self._theta[beyond], floors[beyond]
        height, depth, crossing = heights[within], heights[beyond], inner[:, index].copy()
        tolerance = max(5e-3, self._search.tolerance) if self._search.tolerance > 1e-7 else 1e-7
        for attempt in range((6 if self._search.is_edge.any() else 40) if steps.size else 0):
            # Interpolate in the square root of the deviance, which is nearly linear in the
            # parameter. If that is slow to converge, bisect.
            near, level, far = (
                np.sqrt(np.maximum(self.loglik - h, 0)) for h in (height, floor, depth)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                share = np.clip(np.nan_to_num((level - near) / (far - near)), 0, 1)
            share = np.where(np.isinf(far) | (attempt > 3 and attempt % 4 > 0), 0.5, share)
            start = inner + share[:, None] * (outer - inner)
            starts = [start] if self._search.effort.row_cost > 1 else [inner, outer]
            theta, value = self._search.maximize(start[:, index], np.stack(starts, axis=1))
            is_met = np.abs(value - floor) < tolerance
            is_in = (value >= floor) | is_met
            inner[is_in] = theta[is_in]
            height[is_in] = value[is_in]
            crossing[is_in] = theta[is_in, index]
            outer[~is_in | is_met] = theta[~is_in | is_met]
            depth[~is_in | is_met] = value[~is_in | is_met]
            if is_met.all():
                break

        # If the curve jumps past the cut-off and never meets it, the search has lost track of a
        # ridge. The values beyond the jump are then not ruled out, so include them.
        run = np.concatenate([[0], np.cumsum(np.diff(inside))])
        lost = (height > floor + max(0.05, 10 * tolerance)) & np.isfinite(heights[beyond])
        inside = inside | np.isin(run, run[beyond[lost & ~self._search.is_edge.any()]])
        return self._paired(crossing[np.diff(inside)[steps]].tolist(), inside)

    def _is_of_another_source(self, inside: np.ndarray) -> np.ndarray:
        """A mask of the separate pieces in which the sources have only swapped their numbers."""
        [index], labels = self._search.fixed, self._search.labels
        run, found = np.cumsum(np.diff(inside, prepend=False)), np.zeros(len(inside), bool)
        if labels is not None:
            keeps_number = labels.nearest(self._theta, self._search.modes[0])[:, index] == index
            found = inside & ~np.isin(run, run[inside & keeps_number])
        return found

    def _paired(self, crossings: list[float], inside: np.ndarray) -> list[tuple[float, float]]:
        """The intervals between crossings. One that reaches the curve's end runs to the bound."""
        [index], (lower, upper) = self._search.fixed, self._search.objective.problem.space.bounds
        first = [float(lower[index])] if inside[0] else []
        last = [float(upper[index])] if inside[-1] else []
        ends = [*first, *crossings, *last]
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
            for piece in self._pieces(*self._cutoffs(probability)):
                is_open |= any(end in limits for end in piece)
                ends = [
                    to_precision(end, (piece[1] - piece[0]) / 10) + ("*" if end in limits else "")
                    for end in piece
                ]
                table.append([f"{probability:.0%}", *ends])
        notes = ["* Open-ended: the readings set no limit on this side."] if is_open else []
        notes += width_of(self._fit).notes(0.99)
        return View(
            f"Profile likelihood of {self.name}, highest at {to_precision(self.estimate)}",
            table,
            notes,
            self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class _WidenedProfile(Profile):
    """A profile that includes a calibration's allowance for an error in position.

    `_widen` gives its fall from the maximum at any values of the parameter, without a search.
    """

    _widen: Callable[[np.ndarray], np.ndarray] = field(kw_only=True)

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        def excess(point: float) -> float:
            return self._widen(np.array([point])).item() - above

        points, inside = self.curve.index, self.curve["loglik"].to_numpy() >= self.loglik - above
        inside &= ~self._is_of_another_source(inside)
        ends = [
            brentq(excess, points[step], points[step + 1], xtol=1e-9 * np.diff(points)[step])
            for step in np.flatnonzero(np.diff(inside))
        ]
        return self._paired(ends, inside)


@progress_bar("Profiling")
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

    Examples
    --------
    >>> np.round(pf.profile(fit, "xc").interval(0.95), 1).tolist()
    [2.7, 3.2]
    """
    if name is None and isinstance(data, str):
        data, name = None, data
    subject = subject_of(model, data)
    if name is None:
        raise PfieldError(f"name the parameter to profile, such as {subject.problem.names[0]!r}.")
    check_choice("free parameter", name, subject.problem.names)
    curve = profile_of(subject.fit, name)
    better, warnings = improved(subject.fit, curve._theta, curve.curve["loglik"].to_numpy())
    return replace(profile_of(better, name), warnings=warnings) if warnings else curve


def improved(fit: Fit, theta: np.ndarray, loglik: np.ndarray) -> tuple[Fit, list[Notice]]:
    """Refit from the best of these points if it is higher than the fit's maximum.

    Returns the better fit and a warning, or else the same fit and no warning.
    """
    if loglik.max() > fit.loglik + _HIGHER:
        problem, options = record_of(fit).problem, record_of(fit).options
        start = problem.named(problem.space.wrapped(theta[loglik.argmax()]))
        options = replace(options, algorithm="accelerated", start=start, starts=None)
        if (better := fit_problem(problem, options)).loglik > fit.loglik + _HIGHER:
            return better, [higher_maximum(better.estimates, better.loglik - fit.loglik)]
    return fit, []


def profile_of(fit: Fit, name: str) -> Profile:
    """The profile with any allowance included.

    It is cached, since a report needs it three times.
    """
    profiles = record_of(fit).profiles
    if name not in profiles:
        profiles[name] = _with_allowance(traced_profile(fit, name, objective_around(fit)))
    return replace(profiles[name], curve=profiles[name].curve.copy())


def _with_allowance(traced: Profile) -> Profile:
    fit, name = traced._fit, traced.name
    scale = width_of(fit).allowance_scale([name])
    if not scale:
        return traced
    grid, deficit = traced.curve.index.to_numpy(), traced.loglik - traced.curve["loglik"].to_numpy()
    [index], space = traced._search.fixed, traced._search.objective.problem.space
    offsets = scale * np.sqrt(2 * profile_depth(fit, [name])) * np.linspace(-1, 1, 41)
    centres = np.r_[traced._search.modes[:, index], grid[0], grid[-1]]
    points = np.clip(centres[:, None] + offsets, *(bound[index] for bound in space.bounds))
    points = np.union1d(grid, points)
    # At each point, take the other parameters from the grid point that minimises the deficit plus
    # the allowance's penalty.
    nearest = (deficit + ((points[:, None] - grid) / scale) ** 2 / 2).argmin(axis=1)
    curve = traced.curve.iloc[nearest].set_axis(pd.Index(points, name=name))
    widen = partial(spread_out, grid, deficit[None], scale=scale)
    curve["loglik"] = traced.loglik - widen(points)[0]
    parts = name, traced.estimate, traced.loglik, curve, traced._search, traced._theta[nearest], fit
    return _WidenedProfile(*parts, _widen=widen)


def traced_profile(fit: Fit, name: str, objective: Objective, *, rough: bool = False) -> Profile:
    """Trace the profile of `objective`, which is the likelihood or an approximation to it."""
    search = profile_likelihood(fit, [name], objective, rough=rough)
    (theta, value), estimate = trace(fit, search), fit.estimates[name]
    curve = pd.DataFrame(theta, columns=objective.problem.names).set_index(name)
    curve.insert(0, "loglik", value)
    if value.max() > fit.loglik + 1e-3:
        estimate = float(theta[value.argmax(), search.fixed[0]])
    return Profile(name, estimate, float(value.max()), curve, search, theta, fit)
