"""`confidence_region`: where the source can be, by the profile likelihood of its position."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.diagnostics.geojson import as_geojson
from pfield.diagnostics.profile import improved
from pfield.diagnostics.surface import GRID_MARGIN, Grid, even_axes, profile_grid
from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.plane import plane_of
from pfield.errors import check_count
from pfield.inference.estimation.result import Fit, record_of, width_of
from pfield.inference.estimation.subject import subject_of
from pfield.model.declaration.scenario import Region, as_region
from pfield.model.model import Model
from pfield.notices import Notice
from pfield.progress import progress_bar


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion(Displayed):
    """The result of `confidence_region`.

    Attributes
    ----------
    surface : DataFrame
        The highest log-likelihood with the source at each point of a grid. The index is y, and the
        columns are x. The surface is widened for any sandwich errors, and for any extra error in
        position that the model declares (its allowance). With many rows, it is interpolated where
        it is smooth. For a slow likelihood, such as one with shared errors on over 100 rows, it is
        an approximation that is scaled to match the likelihood around the edge of the region.
    loglik : float
        The maximum of the log-likelihood.
    warnings : list of Notice
        If a higher maximum than the fit's was found, the region is around that maximum, and a
        warning here says so.

    Examples
    --------
    >>> round(pf.confidence_region(fit).area(0.95), 1)
    0.4
    """

    surface: pd.DataFrame
    loglik: float
    _search: ProfileLikelihood
    _grid: Grid
    _fit: Fit
    warnings: list[Notice] = field(default_factory=list)

    def level(self, probability: float = 0.95) -> float:
        """Give the log-likelihood at the edge of the region of this probability."""
        width_of(self._fit).check_level(probability)
        return self.loglik - self._cutoff(probability)

    @property
    def _names(self) -> list[str]:
        return [curve.name for curve in self._grid.profiles]

    def _cutoff(self, probability: float) -> float:
        return width_of(self._fit).cutoff(self._names, probability)

    def contains(self, x: float, y: float, probability: float = 0.95) -> bool:
        """Say whether a position is in the region, by maximising the likelihood there."""
        return bool(self.loglik - deficit_at(self, x, y) >= self.level(probability))

    def area(self, probability: float = 0.95) -> float:
        """Give the area of the region within the grid, or inf if the region is unbounded."""
        width_of(self._fit).check_level(probability)
        return self._area(probability)

    def to_geojson(self, probability: float = 0.95) -> dict[str, Any]:
        """Give the estimate and the region as GeoJSON, for a table in latitude and longitude."""
        return as_geojson(self._fit, self.surface, self.level(probability), probability)

    def _area(self, probability: float) -> float:
        """As `area`, but with no warning if a calibration has too few events for this level."""
        # The region's projection on an axis is that parameter's profile interval at the same fall
        # in log-likelihood. If that is unbounded, so is the area.
        cutoff = self._cutoff(probability)
        bounds = np.take(self._search.objective.problem.space.bounds, self._search.fixed, 1)
        if np.isinf(bounds).any() and any(
            np.isinf(curve._pieces(cutoff, cutoff)).any() for curve in self._grid.profiles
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
    """How far the profile log-likelihood at (x, y) is below its maximum; inf outside the bounds.

    The value comes from a search at that position, and is not interpolated from the grid.
    """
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
    """Find where the source can be, from the profile likelihood on a grid of positions.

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
    plane_of(subject.problem)  # refuse a model with no position now, before time is spent fitting
    region = None if region is None else as_region(region)
    result = region_of(subject.fit, size, region)
    grid = result._grid
    better, warnings = improved(subject.fit, grid.theta, grid.maximum - grid.deficit.ravel())
    return replace(region_of(better, size, region), warnings=warnings) if warnings else result


def region_of(
    fit: Fit, size: int, region: Region | None = None, covered: float = 0.99
) -> ConfidenceRegion:
    """The confidence region of a fit's position, on a grid with about `size` points a side.

    The grid covers the rectangle `region`, or by default the confidence region of probability
    `covered`.
    """
    problem, width = record_of(fit).problem, width_of(fit)
    names = [problem.names[index] for index in plane_of(problem)]
    # If the model declares an extra error in position (its allowance), the grid is first computed
    # without that error, and then widened onto a larger grid.
    scale = width.allowance_scale(names)
    grid = profile_grid(fit, size, None if scale else region, covered)
    x, y, deficit = grid.x, grid.y, grid.deficit
    if scale:
        reach = scale * np.sqrt(2 * GRID_MARGIN * width.cutoff(names, covered))
        around = [(axis[0] - reach, axis[-1] + reach) for axis in (x, y)]
        x, y = even_axes(grid.search, around if region is None else region, size)
        deficit = grid.with_allowance(x, y, scale)
    axes = pd.Index(y, name=names[1]), pd.Index(x, name=names[0])
    return ConfidenceRegion(
        pd.DataFrame(grid.maximum - deficit, *axes), grid.maximum, grid.search, grid, fit
    )
