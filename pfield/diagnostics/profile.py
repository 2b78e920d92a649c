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
from pfield.inference.uncertainty.allowance import widened_profile
from pfield.model.model import Model
from pfield.notices import Notice, higher_maximum
from pfield.progress import progress_bar

# If a point's log-likelihood exceeds the fit's by this much, the fit missed the highest maximum.
_MISSED_MAXIMUM_GAP = 0.1
# The limit on the searches that locate one end of an interval. It is lower for a discontinuous
# field, whose profile may jump past the cut-off and never meet it.
_MOST_ATTEMPTS, _MOST_ATTEMPTS_AT_EDGE = 40, 6


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayed):
    """The result of `profile`.

    Attributes
    ----------
    name : str
        The parameter that was profiled.
    estimate : float
        Its value at the maximum.
    loglik : float
        The maximum of the log-likelihood.
    curve : DataFrame
        Indexed by the parameter's value: the best ``loglik`` there, and the other parameters
        that give it.
    warnings : list of Notice
        If a higher maximum than the fit's was found, the profile is around that maximum, and a
        warning here says so.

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
    # The full parameter vector at each point of `curve`.
    _theta: np.ndarray
    _fit: Fit
    warnings: list[Notice] = field(default_factory=list)

    def pieces(self, probability: float = 0.95) -> list[tuple[float, float]]:
        """List the intervals that make up the confidence set. A mirror solution adds one.

        Parameters
        ----------
        probability : float

        Returns
        -------
        list of (float, float)
            Where the likelihood never falls to the cut-off, an interval ends at the parameter's
            bound, which may be infinite.
        """
        width_of(self._fit).check_level(probability)
        return self._pieces(*self._cutoffs(probability))

    def _cutoffs(self, probability: float) -> tuple[float, float]:
        """How far the log-likelihood is below its maximum at each end of the interval.

        The lower end comes first. The two values differ if the parameter is a noise level.
        """
        below, above = (
            width_of(self._fit).cutoff([self.name], probability, side) for side in (-1, 1)
        )
        return below, above

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        """The intervals in which the log-likelihood is within a cut-off of its maximum.

        The cut-off is `below` on the left of the estimate, and `above` on the right.
        """
        loglik = self.curve["loglik"].to_numpy()
        thresholds = self.loglik - np.where(self.curve.index < self.estimate, below, above) - 1e-9
        inside = loglik >= thresholds
        inside[loglik.argmax()] = True
        inside &= ~self._is_of_another_source(inside)
        # An interval ends between the points `changes` and `changes + 1` of the curve. One of the
        # two is `within` the interval, and the other is `beyond` it.
        changes = np.flatnonzero(np.diff(inside))
        within = np.where(inside[changes], changes, changes + 1)
        beyond = np.where(inside[changes], changes + 1, changes)
        crossings, has_jumped = self._crossings(within, beyond, thresholds[beyond])

        # If the curve jumps past the cut-off and never meets it, the search has lost track of a
        # ridge. The values beyond the jump are then not ruled out, so include them. This does not
        # apply to a discontinuous field, whose profile really has jumps.
        if not self._search.is_edge.any():
            stretch = np.concatenate([[0], np.cumsum(np.diff(inside))])
            is_doubtful = has_jumped & np.isfinite(loglik[beyond])
            inside = inside | np.isin(stretch, stretch[beyond[is_doubtful]])
        return self._paired(crossings[np.diff(inside)[changes]].tolist(), inside)

    def _crossings(
        self, within: np.ndarray, beyond: np.ndarray, threshold: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find where the profile falls to `threshold`, between pairs of points of the curve.

        `within` indexes the point above the threshold in each pair, and `beyond` the point below.
        Returns the parameter's value at each crossing, and a mask of the crossings at which the
        profile jumps past the threshold without meeting it.
        """
        search, loglik = self._search, self.curve["loglik"].to_numpy()
        [index] = search.fixed
        inner, inner_loglik = self._theta[within], loglik[within]
        outer, outer_loglik = self._theta[beyond], loglik[beyond]
        # A crossing is found once the log-likelihood is within 1e-7 of the threshold. If the
        # maximiser is less accurate than that, allow 5e-3, or its own tolerance if that is larger.
        tolerance = max(5e-3, search.tolerance) if search.tolerance > 1e-7 else 1e-7
        most_attempts = _MOST_ATTEMPTS_AT_EDGE if search.is_edge.any() else _MOST_ATTEMPTS
        for attempt in range(most_attempts if within.size else 0):
            # Interpolate in the square root of the deviance, which is nearly linear in the
            # parameter. If four attempts were not enough, bisect in three attempts out of four.
            inner_root, target_root, outer_root = (
                np.sqrt(np.maximum(self.loglik - value, 0))
                for value in (inner_loglik, threshold, outer_loglik)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                fraction = (target_root - inner_root) / (outer_root - inner_root)
            fraction = np.clip(np.nan_to_num(fraction), 0, 1)
            bisects = attempt > 3 and attempt % 4 > 0
            fraction = np.where(np.isinf(outer_root) | bisects, 0.5, fraction)
            trial = inner + fraction[:, None] * (outer - inner)
            starts = [trial] if search.effort.row_cost > 1 else [inner, outer]
            theta, value = search.maximize(trial[:, index], np.stack(starts, axis=1))
            # The new point replaces one end of its bracket, or both if it meets the threshold.
            is_met = np.abs(value - threshold) < tolerance
            is_inner = (value >= threshold) | is_met
            is_outer = ~is_inner | is_met
            inner[is_inner], inner_loglik[is_inner] = theta[is_inner], value[is_inner]
            outer[is_outer], outer_loglik[is_outer] = theta[is_outer], value[is_outer]
            if is_met.all():
                break
        return inner[:, index], inner_loglik > threshold + max(0.05, 10 * tolerance)

    def _is_of_another_source(self, inside: np.ndarray) -> np.ndarray:
        """A mask of the curve's points in intervals that only arise from label switching.

        `inside` marks the points in the confidence set. In such an interval, the profiled parameter
        describes another of the fit's sources at every point.
        """
        [index], labels = self._search.fixed, self._search.labels
        if labels is None:
            return np.zeros(len(inside), bool)
        stretch = np.cumsum(np.diff(inside, prepend=False))
        keeps_number = labels.nearest(self._theta, self._search.modes[0])[:, index] == index
        return inside & ~np.isin(stretch, stretch[inside & keeps_number])

    def _paired(self, crossings: list[float], inside: np.ndarray) -> list[tuple[float, float]]:
        """Pair up the points at which the curve crosses the cut-off, into intervals.

        If the curve's first or last point is `inside`, that interval runs to the parameter's bound.
        """
        [index], (lower, upper) = self._search.fixed, self._search.objective.problem.space.bounds
        first = [float(lower[index])] if inside[0] else []
        last = [float(upper[index])] if inside[-1] else []
        ends = [*first, *crossings, *last]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """Give the shortest interval that contains all of `pieces`.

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
    """A profile that is widened by a calibration's extra normal error in the source's position.

    `_fall_at` gives how far its log-likelihood is below the maximum at any values of the parameter,
    without a search.
    """

    _fall_at: Callable[[np.ndarray], np.ndarray] = field(kw_only=True)

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        """As `Profile._pieces`, by finding roots. A position has one cut-off for both sides."""

        def excess(point: float) -> float:
            return self._fall_at(np.array([point])).item() - above

        points, inside = self.curve.index, self.curve["loglik"].to_numpy() >= self.loglik - above
        inside &= ~self._is_of_another_source(inside)
        ends = [
            brentq(excess, points[step], points[step + 1], xtol=1e-9 * np.diff(points)[step])
            for step in np.flatnonzero(np.diff(inside))
        ]
        return self._paired(ends, inside)


@progress_bar("Profiling")
def profile(model: Model | pm.Model | Fit, data: Any = None, name: str | None = None) -> Profile:
    """Compute the profile likelihood of one parameter, by maximising over all the others.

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
    """Refit from the best row of `theta`, if its `loglik` is higher than the fit's maximum.

    Returns the better fit and a warning, or else the same fit and no warning.
    """
    if loglik.max() > fit.loglik + _MISSED_MAXIMUM_GAP:
        problem, options = record_of(fit).problem, record_of(fit).options
        start = problem.named(problem.space.wrapped(theta[loglik.argmax()]))
        options = replace(options, algorithm="accelerated", start=start, starts=None)
        if (better := fit_problem(problem, options)).loglik > fit.loglik + _MISSED_MAXIMUM_GAP:
            return better, [higher_maximum(better.estimates, better.loglik - fit.loglik)]
    return fit, []


def profile_of(fit: Fit, name: str) -> Profile:
    """The profile of one parameter, including any extra error in position that the model declares.

    It is cached, since a report needs it three times.
    """
    profiles = record_of(fit).profiles
    if name not in profiles:
        profiles[name] = _with_allowance(traced_profile(fit, name, objective_around(fit)))
    return replace(profiles[name], curve=profiles[name].curve.copy())


def _with_allowance(traced: Profile) -> Profile:
    """Widen the profile of a source's coordinate by the calibration's allowance, if it has one.

    The allowance is an extra normal error in the position, which more readings do not reduce.
    """
    fit, name = traced._fit, traced.name
    scale = width_of(fit).allowance_scale([name])
    if not scale:
        return traced
    grid, fall = traced.curve.index.to_numpy(), traced.loglik - traced.curve["loglik"].to_numpy()
    [index], space = traced._search.fixed, traced._search.objective.problem.space
    # Add points around each maximum and each end of the curve, as far as the widening reaches.
    offsets = scale * np.sqrt(2 * profile_depth(fit, [name])) * np.linspace(-1, 1, 41)
    centres = np.r_[traced._search.modes[:, index], grid[0], grid[-1]]
    points = np.clip(centres[:, None] + offsets, *(bound[index] for bound in space.bounds))
    points = np.union1d(grid, points)
    # For each new point, take the other parameters from the original point that explains it best:
    # the one with the least fall in log-likelihood plus penalty for the distance between the two.
    nearest = (fall + ((points[:, None] - grid) / scale) ** 2 / 2).argmin(axis=1)
    curve = traced.curve.iloc[nearest].set_axis(pd.Index(points, name=name))
    fall_at = partial(widened_profile, grid, fall[None], scale=scale)
    curve["loglik"] = traced.loglik - fall_at(points)[0]
    theta = traced._theta[nearest]
    return _WidenedProfile(
        name, traced.estimate, traced.loglik, curve, traced._search, theta, fit, _fall_at=fall_at
    )


def traced_profile(fit: Fit, name: str, objective: Objective, *, rough: bool = False) -> Profile:
    """Compute the profile of `objective`, which is the likelihood or an approximation to it.

    With `rough`, it has fewer points and a looser tolerance.
    """
    search = profile_likelihood(fit, [name], objective, rough=rough)
    (theta, value), estimate = trace(fit, search), fit.estimates[name]
    curve = pd.DataFrame(theta, columns=objective.problem.names).set_index(name)
    curve.insert(0, "loglik", value)
    if value.max() > fit.loglik + 1e-3:
        estimate = float(theta[value.argmax(), search.fixed[0]])
    return Profile(name, estimate, float(value.max()), curve, search, theta, fit)
