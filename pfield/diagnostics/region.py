"""`confidence_region`: where the source can be, by the profile likelihood of its position."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtr

from pfield.diagnostics.profile import Profile, cutoff, profile_of
from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.profile_likelihood import ProfileLikelihood
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.plane import plane_of
from pfield.errors import check_count
from pfield.inference.estimation.result import Fit
from pfield.inference.estimation.subject import subject_of
from pfield.model.declaration.scenario import as_region
from pfield.model.model import Model

# The grid covers the one-parameter intervals of this probability, so the 99% region in two.
_COVERED = 0.9995


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion(Displayed):
    """The result of `confidence_region`.

    Attributes
    ----------
    surface : DataFrame
        The best log-likelihood with the source at each point; y down the index, x along the
        columns.
    loglik : float
        The maximum.
    """

    surface: pd.DataFrame
    loglik: float
    _search: ProfileLikelihood
    _theta: np.ndarray
    _profiles: list[Profile]

    def level(self, probability: float = 0.95) -> float:
        """Give the log-likelihood at the edge of the region of this probability."""
        return self.loglik - cutoff(probability, 2)

    def contains(self, x: float, y: float, probability: float = 0.95) -> bool:
        """Say whether a position is in the region, by a search there and not from the grid."""
        point, held = np.array([[x, y]], float), self._search.fixed
        lower, upper = (bound[held] for bound in self._search.objective.problem.space.bounds)
        if not ((lower <= point) & (point <= upper)).all():
            return False
        nearest = self._theta[np.square(self._theta[:, held] - point).sum(axis=1).argmin()]
        starts = np.vstack([nearest, self._search.modes])
        return bool(self._search.maximize(point, starts)[1][0] >= self.level(probability))

    def area(self, probability: float = 0.95) -> float:
        """Measure the part of the region that is on the grid; inf if the region has no end."""
        # The region's shadow on an axis is the one-parameter interval at the same level.
        shadow = float(chdtr(1, 2 * cutoff(probability, 2)))
        if any(np.isinf(curve.interval(shadow)).any() for curve in self._profiles):
            return np.inf
        inside = self.surface.to_numpy() >= self.level(probability)
        x, y = self.surface.columns.to_numpy(), self.surface.index.to_numpy()
        return float(np.trapezoid(np.trapezoid(inside.astype(float), x), y))

    def _view(self) -> View:
        table = [["probability", "area"]]
        areas = {probability: self.area(probability) for probability in (0.68, 0.95, 0.99)}
        table += [[f"{p:.0%}", to_precision(area, area)] for p, area in areas.items()]
        return View(
            f"Confidence region of {self.surface.columns.name} and {self.surface.index.name}", table
        )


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
    """
    check_count("size", size, 5, 1000)
    subject = subject_of(model, data)
    problem, plane, fit = subject.problem, plane_of(subject.problem), subject.fit
    names, (lower, upper) = [problem.names[index] for index in plane], problem.space.bounds
    search = ProfileLikelihood(Objective(problem), fit._mode_vectors, plane)
    profiles = [profile_of(fit, name) for name in names]
    if region is None:
        x, y = (_axis(curve, size) for curve in profiles)
    else:
        sides = zip(plane, as_region(region), strict=True)
        x, y = (
            np.linspace(max(low, lower[i]), min(high, upper[i]), size) for i, (low, high) in sides
        )
    theta, value = search.maximize(
        np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), search.modes[:3]
    )
    search.sweep(theta, value, (len(y), len(x)), fit.loglik - 20)
    surface = pd.DataFrame(
        value.reshape(len(y), -1), pd.Index(y, name=names[1]), pd.Index(x, name=names[0])
    )
    return ConfidenceRegion(surface, max(fit.loglik, float(value.max())), search, theta, profiles)


def _axis(curve: Profile, size: int) -> np.ndarray:
    pieces = np.array(curve.pieces(_COVERED))
    # An endless interval is cut off a little beyond the region that was searched.
    reach = curve._search.starts.widths[0, curve._search.fixed[0]] / 8
    reach = reach if np.isfinite(reach) else 10 * max(abs(curve.estimate), 1)
    pieces = np.where(np.isinf(pieces), curve.estimate + np.sign(pieces) * reach, pieces)
    return np.unique([np.linspace(a, b, max(size // len(pieces), 15)) for a, b in pieces])
