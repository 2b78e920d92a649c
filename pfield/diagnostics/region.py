"""`confidence_region`: where the source can be, by the profile likelihood of its position."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator
from scipy.spatial.distance import cdist

from pfield.diagnostics.geojson import as_geojson
from pfield.diagnostics.profile import (
    Profile,
    improved,
    objective_around,
    profile_likelihood,
    regression_starts,
    traced_profile,
)
from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import LeastSquaresObjective, Objective
from pfield.engine.problem.plane import plane_of
from pfield.errors import check_count
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.inference.uncertainty.allowance import spread_out
from pfield.model.declaration.scenario import Region, as_region
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.progress import progress_bar

# The grid reaches to where the likelihood has fallen by this many times the region's cut-off.
_BEYOND = 1.3
# Points a side of the first grid, whose solutions start the searches of the full one.
_COARSE = 16
# The same, where each point takes a search of a costly likelihood.
_FEW = 9
# Points on the edge at which a surface from least squares is matched to the likelihood.
_MATCHED = 8


class _Grid(NamedTuple):
    """The profile on a grid: the deficits shaped (y, x), and the best parameters at each point."""

    x: np.ndarray
    y: np.ndarray
    deficit: np.ndarray
    theta: np.ndarray

    def with_allowance(self, x: np.ndarray, y: np.ndarray, scale: float) -> np.ndarray:
        """The deficits on another grid, after an allowance for an error in position."""
        return spread_out(self.y, spread_out(self.x, self.deficit, x, scale).T, y, scale).T


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion(Displayed):
    """The result of `confidence_region`.

    Attributes
    ----------
    surface : DataFrame
        The best log-likelihood with the source at each point; y down the index, x along the
        columns. With shared errors on over 100 rows it is approximate: generalised least squares,
        or a coarse grid if the noise follows the field, scaled to match the likelihood around the
        edge of the region. It includes any sandwich errors and allowance for error in position.
    loglik : float
        The maximum.
    warnings : list of Notice
        If the grid met a higher maximum than the fit's, the region is of that one, and says so.

    Examples
    --------
    >>> round(pf.confidence_region(fit).area(0.95), 1)
    0.4
    """

    surface: pd.DataFrame
    loglik: float
    _search: ProfileLikelihood
    _grid: _Grid
    _profiles: list[Profile]
    _fit: Fit
    warnings: list[Notice] = field(default_factory=list)

    def level(self, probability: float = 0.95) -> float:
        """Give the log-likelihood at the edge of the region of this probability."""
        width_of(self._fit).check_level(probability)
        return self.loglik - self._cutoff(probability)

    @property
    def _names(self) -> list[str]:
        return [curve.name for curve in self._profiles]

    def _cutoff(self, probability: float) -> float:
        return width_of(self._fit).cutoff(self._names, probability)

    def contains(self, x: float, y: float, probability: float = 0.95) -> bool:
        """Say whether a position is in the region, by a search there and not from the grid."""
        return bool(self.loglik - deficit_at(self, x, y) >= self.level(probability))

    def area(self, probability: float = 0.95) -> float:
        """Measure the part of the region that is on the grid; inf if the region has no end."""
        width_of(self._fit).check_level(probability)
        return self._area(probability)

    def to_geojson(self, probability: float = 0.95) -> dict[str, Any]:
        """Give the estimate and the region as GeoJSON, for a table in latitude and longitude."""
        return as_geojson(self._fit, self.surface, self.level(probability), probability)

    def _area(self, probability: float) -> float:
        # The region's shadow on an axis is that parameter's profile interval at the same cut-off.
        cutoff = self._cutoff(probability)
        is_open = np.isinf(
            np.take(self._search.objective.problem.space.bounds, self._search.fixed, 1)
        ).any()
        if is_open and any(
            np.isinf(curve._pieces(cutoff, cutoff)).any() for curve in self._profiles
        ):
            return np.inf
        inside = self.surface.to_numpy() >= self.loglik - cutoff
        x, y = self.surface.columns.to_numpy(), self.surface.index.to_numpy()
        return float(np.trapezoid(np.trapezoid(inside.astype(float), x), y))

    def _view(self) -> View:
        table = [["probability", "area"]]
        areas = {probability: self._area(probability) for probability in (0.68, 0.95, 0.99)}
        table += [[f"{p:.0%}", to_precision(area, area)] for p, area in areas.items()]
        title = f"Confidence region of {self.surface.columns.name} and {self.surface.index.name}"
        return View(title, table, width_of(self._fit).notes(0.99), self.warnings)


def deficit_at(region: ConfidenceRegion, x: float, y: float) -> float:
    """The fall of the region's surface at a position, by a search there; inf beyond the bounds."""
    point, search, grid = np.array([[x, y]], float), region._search, region._grid
    lower, upper = (bound[search.fixed] for bound in search.objective.problem.space.bounds)
    if not ((lower <= point) & (point <= upper)).all():
        return np.inf
    nearest = grid.theta[np.square(grid.theta[:, search.fixed] - point).sum(axis=1).argmin()]
    deficit = region.loglik - search.maximize(point, np.vstack([nearest, search.modes]))[1]
    width = width_of(region._fit)
    deficit = width.adjusted(region._names, point, deficit).item()
    if scale := width.allowance_scale(region._names):
        return min(deficit, grid.with_allowance(point[:, 0], point[:, 1], scale).item())
    return deficit


@progress_bar("Mapping the region")
def confidence_region(
    model: Model | pm.Model | Fit, data: Any = None, *, region: Any = None, size: int = 61
) -> ConfidenceRegion:
    """Maximise the likelihood over all other parameters, on a grid of positions.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
    data : DataFrame or mapping of arrays
        Leave it out for a PyMC model or a `Fit`.
    region : ((float, float), (float, float)), optional
        The ranges of x and y. By default the grid covers each part of the 99% region.
    size : int
        The number of points along each side.

    Returns
    -------
    ConfidenceRegion

    Examples
    --------
    >>> bool(pf.confidence_region(fit).contains(3, 5))
    True
    """
    check_count("size", size, 5, 1000)
    subject = subject_of(model, data)
    plane_of(subject.problem)
    region = None if region is None else as_region(region)
    found = region_of(subject.fit, size, region)
    grid = found._grid
    better, warnings = improved(subject.fit, grid.theta, found.loglik - grid.deficit.ravel())
    return replace(region_of(better, size, region), warnings=warnings) if warnings else found


def region_of(
    fit: Fit, size: int, region: Region | None = None, covered: float = 0.99
) -> ConfidenceRegion:
    """By default the grid covers the region of probability `covered`."""
    exact, plane = objective_around(fit), plane_of(record_of(fit).problem)
    names, is_costly = (
        [record_of(fit).problem.names[index] for index in plane],
        record_of(fit).problem.effort.is_slow,
    )
    by_squares = is_costly and not record_of(fit).problem.graph.settings_follow_field
    objectives = (
        [LeastSquaresObjective(exact, m) for m in record_of(fit).modes[:3]]
        if by_squares
        else [exact]
    )
    profiles = [traced_profile(fit, name, objectives[0]) for name in names]
    bounds = np.take(record_of(fit).problem.space.bounds, plane, axis=1).T
    scale = width_of(fit).allowance_scale(names)
    if region is None or scale:
        # Least squares holds the settings, which makes it fall faster than the profile does.
        cutoff = _BEYOND * width_of(fit).cutoff(names, covered) * (1.5 if by_squares else 1)
        x, y = (_axis(c, size, width_of(fit).shadow(names, c.name, cutoff)) for c in profiles)
    else:
        x, y = _even_axes(region, bounds, size)

    coarse = _FEW if is_costly and not by_squares else _COARSE
    surfaces = [_surface(fit, names, objective, x, y, coarse) for objective in objectives]
    theta, value = (np.array(part) for part in zip(*surfaces, strict=True))
    theta, value = theta[value.argmax(axis=0), np.arange(len(x) * len(y))], value.max(axis=0)
    search = profile_likelihood(fit, names, exact)[0]
    if is_costly:
        value = _matched(fit, search, theta, value, width_of(fit).cutoff(names, 0.95))
    top = max(fit.loglik, float(value.max()))
    deficit = width_of(fit).adjusted(names, _points(x, y), top - value).reshape(len(y), -1)
    grid = _Grid(x, y, deficit, theta)
    if scale:
        reach = scale * np.sqrt(2 * _BEYOND * width_of(fit).cutoff(names, covered))
        around = [(axis[0] - reach, axis[-1] + reach) for axis in (x, y)]
        x, y = _even_axes(region or around, bounds, size)
        deficit = grid.with_allowance(x, y, scale)
    surface = pd.DataFrame(top - deficit, pd.Index(y, name=names[1]), pd.Index(x, name=names[0]))
    return ConfidenceRegion(surface, top, search, grid, profiles, fit)


def _even_axes(region: Any, bounds: np.ndarray, size: int) -> list[np.ndarray]:
    """Evenly spaced x and y over the part of a rectangle that is within the bounds."""
    sides = zip(region, bounds, strict=True)
    return [np.linspace(max(a, lower), min(b, upper), size) for (a, b), (lower, upper) in sides]


def _surface(
    fit: Fit, names: list[str], objective: Objective, x: np.ndarray, y: np.ndarray, coarse: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and value at each point, from a coarse grid and then the full one."""
    search, depth = profile_likelihood(fit, names, objective)
    search.floor = fit.loglik - 1.7 * depth
    few_x, few_y = (
        a[np.unique(np.linspace(0, len(a) - 1, coarse).round().astype(int))] for a in (x, y)
    )
    points = _points(few_x, few_y)
    shape = (len(few_y), len(few_x))
    is_costly = record_of(fit).problem.effort.is_slow
    modes = np.tile(search.modes[: 0 if is_costly else 3], (len(points), 1, 1))
    theta, value = search.maximize(
        points, np.hstack([regression_starts(fit, search, points), modes])
    )
    if not is_costly:
        search.sweep(theta, value, shape)
    if min(shape) == 1:
        return search.maximize(_points(x, y), theta[value.argmax(), None])
    theta = RegularGridInterpolator((few_y, few_x), theta.reshape(*shape, -1))(
        _points(x, y)[:, ::-1]
    )
    heights = np.maximum(value, fit.loglik - 30 * depth).reshape(shape)
    smooth = PchipInterpolator(few_x, PchipInterpolator(few_y, heights)(y), axis=1)(x).ravel()
    if is_costly:
        return theta, smooth
    theta, value = search.maximize(_points(x, y), theta[:, None])
    search.sweep(theta, value, (len(y), len(x)), np.abs(value - smooth) > 0.02 * depth)
    return theta, value


def _matched(
    fit: Fit, search: ProfileLikelihood, theta: np.ndarray, value: np.ndarray, cutoff: float
) -> np.ndarray:
    """Scale each deficit by the ratio that the likelihood has at the nearest points of the edge."""
    deficit, points = np.maximum(fit.loglik - value, 0), theta[:, search.fixed]
    points = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    edge = np.argsort(np.abs(np.log(np.maximum(deficit, 1e-9) / cutoff)))[
        : max(len(value) // 20, _MATCHED)
    ]
    chosen = [edge[0]]
    while len(chosen) < _MATCHED:
        chosen.append(edge[cdist(points[edge], points[chosen]).min(axis=1).argmax()])
    exact = fit.loglik - search.maximize(theta[chosen][:, search.fixed], theta[chosen, None])[1]
    ratio = np.clip(exact / np.maximum(deficit[chosen], 1e-9), 1e-3, 1e3)
    weight = np.maximum(cdist(points, points[chosen]), 1e-6) ** -4
    return fit.loglik - deficit * np.exp(weight @ np.log(ratio) / weight.sum(axis=1))


def _points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _axis(curve: Profile, size: int, cutoff: float) -> np.ndarray:
    pieces = np.array(curve._pieces(cutoff, cutoff))
    # An endless interval is cut off a little beyond the region that was searched.
    reach = curve._search.starts.widths[0, curve._search.fixed[0]] / 8
    reach = reach if np.isfinite(reach) else 10 * max(abs(curve.estimate), 1)
    pieces = np.where(np.isinf(pieces), curve.estimate + np.sign(pieces) * reach, pieces)
    return np.unique([np.linspace(a, b, max(size // len(pieces), 15)) for a, b in pieces])
