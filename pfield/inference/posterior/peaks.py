"""The posterior's peaks, each with its Laplace approximation: where a sampler begins."""

from dataclasses import dataclass

import numpy as np

from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.label_switching import LabelSwitching
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.optimize.multistart import Options, search
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.prior_draws import prior_draws
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, listed
from pfield.inference.estimation.solution import undefined_warning
from pfield.inference.uncertainty.input_checks import input_warnings
from pfield.inference.uncertainty.modes import rival_ends
from pfield.inference.uncertainty.standard_errors import observed_errors
from pfield.notices import Notice, higher_maximum, named, search_incomplete

# Peaks are considered down to this far below the highest log-posterior, because a low peak can be
# wide enough to hold much of the mass.
_DEPTH = 12.0
# A peak with less than this share of the highest peak's mass is dropped, since it would get a few
# draws at most.
_NEGLIGIBLE_SHARE = 1e-3
# If a draw's log-posterior exceeds the best known peak by this much, the search missed a mode.
_HIGHER = 0.5
# A hierarchical scale has collapsed if it is below this share of its typical value.
_COLLAPSED = 1e-4


@dataclass(frozen=True, eq=False)
class Peaks:
    """The posterior's peaks, highest first. `widths` is each parameter's plausible range.

    In a funnel, the density grows without limit as a hierarchical scale goes to zero. The one peak
    is then the highest point at a typical value of that scale.
    """

    objective: Objective
    theta: np.ndarray
    covariance: np.ndarray
    height: float
    widths: np.ndarray
    has_ridge: bool
    is_funnel: bool
    labels: LabelSwitching | None
    warnings: list[Notice]
    # The estimates at which the calibration's temperature is evaluated, if it depends on any.
    calibrated_at: dict[str, float] | None

    def labelled(self, theta: np.ndarray) -> np.ndarray:
        """Draws (..., parameter) with their sources numbered as at the highest peak."""
        if self.labels is None:
            return theta
        return self.labels.matched(theta.reshape(-1, theta.shape[-1]), self.theta[0]).reshape(
            theta.shape
        )

    def log_posterior(self, theta: np.ndarray) -> np.ndarray:
        """The log-posterior, restricted to the bounds and to one numbering of the sources.

        Every other numbering holds an identical copy of the posterior, and gets -inf.
        """
        (lower, upper), value = self.objective.problem.space.bounds, np.full(len(theta), -np.inf)
        inside = ((theta > lower) & (theta < upper) & (self.labelled(theta) == theta)).all(axis=1)
        if inside.any():
            value[inside] = self.objective.values(theta[inside])
        return value

    @far_from_optimum()
    def higher_than(self, draws: np.ndarray) -> list[Notice]:
        """A warning if the draws lead to a peak that the search had missed."""
        values, problem = self.objective.values(draws), self.objective.problem
        if self.is_funnel or not values.max() > self.height + _HIGHER:
            return []
        evaluate = self.objective.over(np.zeros(1, int))
        top = maximize(evaluate, draws[values.argmax(), None], problem.space.bounds, 80)
        return [higher_maximum(problem.named(top.theta[0]), top.quadratic.value[0] - self.height)]

    @property
    def is_single(self) -> bool:
        return len(self.theta) == 1 and not self.has_ridge


@far_from_optimum()
def find_peaks(problem: Problem, seed: int) -> Peaks:
    at = None
    if problem.calibration is not None and problem.calibration.follows in problem.names:
        likeliest = search(Objective(problem), Options(seed=seed))
        at = problem.named(likeliest.ends.theta[likeliest.best[0]])
    objective = Objective.posterior(problem, at)
    found = search(objective, Options(seed=seed))
    problem, best, widths = found.starts.problem, found.ends.take(found.best), found.starts.widths
    if not np.isfinite(best.quadratic.value[0]):
        raise PfieldError(undefined_warning(problem, best.theta[0], 0).message)
    errors = observed_errors(found)
    ends = found.ends.take(
        np.array([*found.best, *rival_ends(found, errors, lambda _: _DEPTH).get(0, [])])
    )
    if (in_funnel := _beside_funnel(objective, best.theta[0], seed)) is not None:
        best = ends = in_funnel

    # On a ridge or a bound the curvature does not limit a parameter's spread, so add the precision
    # that its range and the gradient imply.
    room = np.where(np.isfinite(widths[0]), widths[0], 100 * np.fmax(np.abs(best.theta[0]), 1))
    limit = 12 / room**2 + ends.quadratic.gradient**2
    precision = (
        ends.quadratic.information
        if best.settled[0] and len(ends.theta) == 1 and not (errors.at_bound.any() or in_funnel)
        else ends.quadratic.scoring
    )
    scaled, root = unit_diagonal(precision + limit[:, None] * np.eye(len(room)))
    covariance = np.linalg.inv(scaled + 1e-12 * np.eye(len(room))) / root[:, None] / root[..., None]
    mass = ends.quadratic.value + np.linalg.slogdet(covariance)[1] / 2
    kept = np.append(True, mass[1:] >= mass[0] + np.log(_NEGLIGIBLE_SHARE))
    height, has_ridge = float(best.quadratic.value[0]), bool(errors.undetermined.any())
    problem = problem.centred_on(best.theta[0]).near(best.theta[0])
    surplus = named(problem.names, errors.surplus[0])
    message = (
        f"the source of {listed(surplus)} is surplus: the readings fit about as well without "
        "it, so its draws follow the prior."
    )
    warnings = [Notice("not_identifiable", message, surplus)] if surplus else []
    warnings += [notice for _, notice in input_warnings(problem)]
    warnings += [search_incomplete()] if found.is_incomplete[0] and not in_funnel else []
    centred, shapes = Objective.posterior(problem, at), (ends.theta[kept], covariance[kept])
    kind = has_ridge, in_funnel is not None
    return Peaks(centred, *shapes, height, widths[0], *kind, found.labels, warnings, at)


def _beside_funnel(objective: Objective, best: np.ndarray, seed: int) -> Maxima | None:
    """Maximise with collapsed hierarchical scales held at typical values, if there are any."""
    problem = objective.problem
    if not problem.graph.is_prior_only.any():
        return None
    (lower, upper), typical = problem.space.bounds, np.median(prior_draws(problem, 101, seed), 0)
    typical = np.where(np.isnan(typical), np.minimum(lower + 1, (lower + upper) / 2), typical)
    is_collapsed = problem.graph.is_prior_only & (best - lower < _COLLAPSED * (typical - lower))
    if not is_collapsed.any():
        return None
    start, *bounds = np.where(is_collapsed, typical, [best, lower, upper])
    return maximize(objective.over(np.zeros(1, int)), start[None], (bounds[0], bounds[1]), 80)
