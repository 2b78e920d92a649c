"""`profile`: intervals that follow the likelihood's own shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import brentq
from scipy.special import chdtri

from pfield.display import Displayed, View, to_precision
from pfield.engine.matrices import unit_diagonal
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

# The curve is resolved down to this far below the maximum: a probability of 1 - 1e-6. Few degrees
# of freedom and a calibration multiply it, as they do every cut-off.
_DEPTH = 12.0
# Offsets from the estimate in standard errors, out to where "still rising" counts as for ever.
_OFFSETS = np.concatenate([np.arange(0.25, 4, 0.25), 4 * 1.6 ** np.arange(28)])
_FEW_OFFSETS = np.arange(1.0, 6)
# A gain that no tolerance or approximation explains.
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
        """Below the estimate and above it. They differ for a noise level, whose estimate is low."""
        below, above = (
            width_of(self._fit).cutoff([self.name], probability, side) for side in (-1, 1)
        )
        return below, above

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        [index], heights = self._search.fixed, self.curve["loglik"].to_numpy()
        floors = self.loglik - np.where(self.curve.index < self.estimate, below, above) - 1e-9
        inside = heights >= floors
        inside[heights.argmax()] = True
        steps = np.flatnonzero(np.diff(inside))
        within, beyond = (steps + (inside[steps] == side) for side in (False, True))
        inner, outer, floor = self._theta[within], self._theta[beyond], floors[beyond]
        height, depth, crossing = heights[within], heights[beyond], inner[:, index].copy()
        tolerance = 5e-3 if self._search.effort.tolerance > 1e-7 else 1e-7
        for attempt in range((6 if self._search.is_edge.any() else 40) if steps.size else 0):
            # The root of the deviance is nearly straight. Bisect only if that is slow.
            near, level, far = (
                np.sqrt(np.maximum(self.loglik - h, 0)) for h in (height, floor, depth)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                share = np.clip(np.nan_to_num((level - near) / (far - near)), 0, 1)
            share = np.where(np.isinf(far) | (attempt > 3 and attempt % 4 > 0), 0.5, share)
            start = inner + share[:, None] * (outer - inner)
            starts = [start] if tolerance > 1e-7 else [inner, outer]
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

        # A cliff in place of a crossing is where the search lost a ridge: nothing is ruled out.
        run = np.concatenate([[0], np.cumsum(np.diff(inside))])
        lost = (height > floor + 0.05) & np.isfinite(heights[beyond])
        inside = inside | np.isin(run, run[beyond[lost & ~self._search.is_edge.any()]])
        return self._paired(crossing[np.diff(inside)[steps]].tolist(), inside)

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
                    to_precision(end, (piece[1] - piece[0]) / 10) + "*" * (end in limits)
                    for end in piece
                ]
                table.append([f"{probability:.0%}", *ends])
        notes = ["* Open-ended: the readings set no limit on this side."] * is_open
        notes += width_of(self._fit).notes(0.99)
        return View(
            f"Profile likelihood of {self.name}, highest at {to_precision(self.estimate)}",
            table,
            notes,
            self.warnings,
        )


@dataclass(frozen=True, eq=False, repr=False)
class _WidenedProfile(Profile):
    """A profile with an allowance, whose deficit at any values `_widen` gives without a search."""

    _widen: Callable[[np.ndarray], np.ndarray] = field(kw_only=True)

    def _pieces(self, below: float, above: float) -> list[tuple[float, float]]:
        def excess(point: float) -> float:
            return self._widen(np.array([point])).item() - above

        points, inside = self.curve.index, self.curve["loglik"].to_numpy() >= self.loglik - above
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
    """The fit; or, if one of these points is higher, a new fit from there and a warning."""
    if loglik.max() > fit.loglik + _HIGHER:
        start = record_of(fit).problem.named(
            record_of(fit).problem.space.wrapped(theta[loglik.argmax()])
        )
        options = replace(record_of(fit).options, algorithm="accelerated", start=start, starts=None)
        if (better := fit_problem(record_of(fit).problem, options)).loglik > fit.loglik + _HIGHER:
            return better, [higher_maximum(better.estimates, better.loglik - fit.loglik)]
    return fit, []


def natural_scale(fit: Fit, search: ProfileLikelihood, index: int) -> float:
    """The standard error, or where there is none, a small share of the parameter's room."""
    name = search.objective.problem.names[index]
    width, size = search.starts.widths[0, index], abs(fit.estimates[name])
    candidates = width_of(fit).of_model_alone().errors[index], width / 200, size / 20, 1.0
    return next(scale for scale in candidates if 0 < scale < np.inf)


def objective_around(fit: Fit) -> Objective:
    return Objective(
        record_of(fit).problem.centred_on(record_of(fit).theta).near(record_of(fit).theta)
    )


def _depth(fit: Fit, names: Sequence[str]) -> float:
    """How far below the maximum a profile must be resolved."""
    cutoff = max(width_of(fit).cutoff([name], 0.99) for name in names)
    return _DEPTH * max(cutoff / (chdtri(1, 0.01) / 2), 1)


def profile_likelihood(
    fit: Fit, names: Sequence[str], objective: Objective | None = None
) -> tuple[ProfileLikelihood, float]:
    """The search over the other parameters, and the depth to which it must be resolved."""
    objective = objective or objective_around(fit)
    problem = objective.problem
    indices = [problem.names.index(name) for name in names]
    depth = _depth(fit, names)
    floor = fit.loglik - (3 if problem.effort.is_slow else 10) * depth
    return ProfileLikelihood(objective, record_of(fit).modes, indices, floor), depth


def regression_starts(fit: Fit, search: ProfileLikelihood, points: np.ndarray) -> np.ndarray:
    """With strong correlations the other parameters must move too, or a start leaves the ridge."""
    covariance, fixed = np.nan_to_num(width_of(fit).covariance_without_allowance), search.fixed
    scaled, root = unit_diagonal(covariance)
    lean = np.linalg.pinv(scaled[np.ix_(fixed, fixed)]) @ scaled[fixed] * root / root[fixed, None]
    moved = search.modes[0] + (points.reshape(len(points), -1) - search.modes[0, fixed]) @ lean
    # A setting that is carried to its bound may leave the likelihood undefined.
    moved = np.where(width_of(fit).correction.power != 0, search.modes[0], moved)
    return np.clip(moved, *search.objective.problem.space.bounds)[:, None]


def profile_of(fit: Fit, name: str) -> Profile:
    """The profile as the user sees it, with any allowance for the model's error in position."""
    traced, scale = traced_profile(fit, name), width_of(fit).allowance_scale([name])
    if not scale:
        return traced
    grid, deficit = traced.curve.index.to_numpy(), traced.loglik - traced.curve["loglik"].to_numpy()
    [index], space = traced._search.fixed, traced._search.objective.problem.space
    offsets = scale * np.sqrt(2 * _depth(fit, [name])) * np.linspace(-1, 1, 41)
    centres = np.r_[traced._search.modes[:, index], grid[0], grid[-1]]
    points = np.clip(centres[:, None] + offsets, *(bound[index] for bound in space.bounds))
    points = np.union1d(grid, points)
    # The other parameters are those at the position that the readings point to.
    nearest = (deficit + ((points[:, None] - grid) / scale) ** 2 / 2).argmin(axis=1)
    curve = traced.curve.iloc[nearest].set_axis(pd.Index(points, name=name))
    widen = partial(spread_out, grid, deficit[None], scale=scale)
    curve["loglik"] = traced.loglik - widen(points)[0]
    parts = name, traced.estimate, traced.loglik, curve, traced._search, traced._theta[nearest], fit
    return _WidenedProfile(*parts, _widen=widen)


def traced_profile(fit: Fit, name: str, objective: Objective | None = None) -> Profile:
    """The profile of the likelihood itself, or of an objective that stands in for it."""
    search, depth = profile_likelihood(fit, [name], objective)
    [index], problem, estimate = search.fixed, search.objective.problem, fit.estimates[name]
    lower, upper = (bound[index] for bound in problem.space.bounds)
    scale, is_costly = natural_scale(fit, search, index), problem.effort.is_slow
    offsets = scale * (_FEW_OFFSETS if is_costly else _OFFSETS)
    offsets = np.concatenate([-offsets, [0], offsets])
    near_rivals = search.modes[1:, index, None] + offsets[np.abs(offsets) <= 4 * scale][::2]
    low, high = fit.search_region.get(name, (lower, upper))
    across = np.linspace(low, high, 7 if is_costly else 25) if np.isfinite(high - low) else estimate
    points = np.unique(
        np.clip(np.r_[estimate + offsets, near_rivals.ravel(), across], lower, upper)
    )

    others = search.modes[1:3] if is_costly else search.scattered(4)
    starts = [regression_starts(fit, search, points), np.tile(others, (len(points), 1, 1))]
    theta, value = search.maximize(points, np.hstack(starts))
    for end, side, bound in [(0, -1, lower), (-1, 1, upper)] if is_costly else []:
        # Walk further out only while the likelihood has not fallen.
        while (
            value[end] > fit.loglik - depth
            and theta[end, index] != bound
            and abs(theta[end, index] - estimate) < scale * _OFFSETS[-1]
        ):
            point = np.clip(
                theta[end, index] + 2 * side * max(abs(theta[end, index] - estimate), scale),
                lower,
                upper,
            )
            more = search.maximize(np.array([point]), theta[[end]])
            place = len(value) * -end
            theta = np.insert(theta, place, more[0], axis=0)
            value = np.insert(value, place, more[1])
    is_new = np.ones(len(value), bool)
    for refinement in range(9):
        if not is_costly:
            search.sweep(theta, value, value.shape, is_new)
        root = np.sqrt(2 * _DEPTH * np.minimum((value.max() - value) / depth, 1))
        coarse = np.flatnonzero(np.abs(np.diff(root)) > (1.2 if is_costly else 0.4))
        if not coarse.size or refinement == (2 if search.is_edge.any() else 8):
            break
        ends = np.stack([theta[coarse], theta[coarse + 1]], axis=1)
        middle = ends.mean(axis=1, keepdims=True)
        more = search.maximize(middle[:, 0, index], middle if is_costly else ends)
        theta = np.insert(theta, coarse + 1, more[0], axis=0)
        is_new = np.insert(np.zeros(len(value), bool), coarse + 1, True)
        value = np.insert(value, coarse + 1, more[1])

    curve = pd.DataFrame(theta, columns=problem.names).set_index(name)
    curve.insert(0, "loglik", value)
    if value.max() > fit.loglik + 1e-3:
        estimate = float(theta[value.argmax(), index])
    return Profile(name, estimate, float(value.max()), curve, search, theta, fit)
