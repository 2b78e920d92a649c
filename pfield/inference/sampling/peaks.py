"""The posterior's peaks, each with a rough Gaussian shape: where a sampler begins."""

from dataclasses import dataclass

import numpy as np

from pfield.errors import PfieldError, listed
from pfield.inference.covariance import unit_diagonal
from pfield.inference.labels import Labels
from pfield.inference.modes import rival_lanes
from pfield.inference.notices import Notice, named
from pfield.inference.objective import Objective
from pfield.inference.search import Options, search
from pfield.inference.solution import undefined_warning

# A lower peak may be so much wider that it holds real mass.
_DEPTH = 12.0
_NEGLIGIBLE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest peak comes first. `widths` is the room that each parameter has."""

    objective: Objective
    theta: np.ndarray
    covariance: np.ndarray
    height: float
    widths: np.ndarray
    has_ridge: bool
    labels: Labels | None
    warnings: list[Notice]

    def labelled(self, theta: np.ndarray) -> np.ndarray:
        """Draws (..., parameter) with their sources numbered as at the highest peak."""
        if self.labels is None:
            return theta
        return self.labels.matched(theta.reshape(-1, theta.shape[-1]), self.theta[0]).reshape(
            theta.shape
        )

    @property
    def is_single(self) -> bool:
        return len(self.theta) == 1 and not self.has_ridge


@np.errstate(all="ignore")
def find_peaks(objective: Objective, seed: int) -> Peaks:
    found = search(objective, Options(seed=seed))
    best, widths = found.ends.take(found.best), found.starts.widths
    if not np.isfinite(best.local.value[0]):
        raise PfieldError(undefined_warning(objective.problem, best.theta[0], 0).message)
    errors, surplus = found.errors()
    ends = found.ends.take(np.array([*found.best, *rival_lanes(found, errors, _DEPTH).get(0, [])]))

    # On a ridge or a bound, the parameter's room or the slope there limits its spread.
    room = np.where(np.isfinite(widths[0]), widths[0], 100 * np.fmax(np.abs(best.theta[0]), 1))
    limit = 12 / room**2 + ends.local.gradient**2
    precision = (
        ends.local.information
        if best.settled[0] and len(ends.theta) == 1 and not errors.at_bound.any()
        else ends.local.scoring
    )
    scaled, root = unit_diagonal(precision + limit[:, None] * np.eye(len(room)))
    covariance = np.linalg.inv(scaled + 1e-12 * np.eye(len(room))) / root[:, None] / root[..., None]
    mass = ends.local.value + np.linalg.slogdet(covariance)[1] / 2
    kept = mass >= mass[0] + np.log(_NEGLIGIBLE_SHARE)
    height, has_ridge = float(best.local.value[0]), bool(errors.undetermined.any())
    problem = objective.problem.centred_on(best.theta[0])
    spare = named(problem.names, surplus[0])
    message = (
        f"the source of {listed(spare)} is surplus: the readings fit about as well without "
        "it, so its draws follow the prior."
    )
    warnings = [Notice("not_identifiable", message, spare)] * bool(spare)
    return Peaks(
        Objective(problem, with_prior=True),
        ends.theta[kept],
        covariance[kept],
        height,
        widths[0],
        has_ridge,
        found.labels,
        warnings,
    )
