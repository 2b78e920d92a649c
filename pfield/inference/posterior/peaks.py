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
from pfield.notices import Notice, higher_maximum, names_where, search_incomplete

# Peaks are considered down to this far below the highest log-posterior, because a low peak can be
# wide enough to hold much of the mass.
_DEPTH = 12.0
# A peak with less than this share of the highest peak's mass is dropped, since it would get a few
# draws at most.
_NEGLIGIBLE_SHARE = 1e-3
# If a draw's log-posterior exceeds the best known peak by this much, the search missed a mode.
_HIGHER = 0.5
# The scale of a hierarchical prior has collapsed to zero if its estimate is below this share of its
# prior median.
_COLLAPSED = 1e-4


@dataclass(frozen=True, eq=False)
class Peaks:
    """The posterior's peaks, highest first, with what a sampler needs to know about them.

    `theta` and `covariance` are each peak's Laplace approximation, and `best_value` is the
    log-posterior at the highest. `widths` has the width of each parameter's plausible range.
    `has_ridge` means that some parameter is undetermined. `labels` undoes label switching between
    interchangeable sources, and is None if there are none.

    In a funnel (`is_funnel`), the density grows without limit as a hierarchical scale goes to zero.
    The one peak is then the highest point at a typical value of that scale.
    """

    objective: Objective
    theta: np.ndarray
    covariance: np.ndarray
    best_value: float
    widths: np.ndarray
    has_ridge: bool
    is_funnel: bool
    labels: LabelSwitching | None
    warnings: list[Notice]
    # A calibration divides the log-likelihood by a temperature. If that depends on a noise level,
    # these are the estimates at which it was evaluated.
    calibrated_at: dict[str, float] | None

    def labelled(self, theta: np.ndarray) -> np.ndarray:
        """Undo label switching: renumber each draw's sources to match those of the highest peak."""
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
    def missed_peak_warnings(self, draws: np.ndarray) -> list[Notice]:
        """A warning if some of the `draws` (draw, parameter) lie above the best known peak."""
        values, problem = self.objective.values(draws), self.objective.problem
        if self.is_funnel or not values.max() > self.best_value + _HIGHER:
            return []
        evaluate = self.objective.evaluator(np.zeros(1, int))
        top = maximize(evaluate, draws[values.argmax(), None], problem.space.bounds, 80)
        return [
            higher_maximum(problem.named(top.theta[0]), top.quadratic.value[0] - self.best_value)
        ]

    @property
    def is_single(self) -> bool:
        """Whether the posterior has just one peak, and no ridge."""
        return len(self.theta) == 1 and not self.has_ridge


@far_from_optimum()
def find_peaks(problem: Problem, seed: int) -> Peaks:
    """Search for the posterior's maxima, and approximate each that matters by a normal."""
    at = None
    if problem.calibration is not None and problem.calibration.follows in problem.names:
        # The calibration divides the log-likelihood by a temperature that depends on a noise level,
        # so estimate that level first.
        likeliest = search(Objective(problem), Options(seed=seed))
        at = problem.named(likeliest.ends.theta[likeliest.best[0]])
    objective = Objective.posterior(problem, at)
    searched = search(objective, Options(seed=seed))
    problem = searched.starts.problem
    best = searched.ends.take(searched.best)
    widths = searched.starts.widths
    if not np.isfinite(best.quadratic.value[0]):
        raise PfieldError(undefined_warning(problem, best.theta[0], 0).message)
    errors = observed_errors(searched)
    ends = searched.ends.take(
        np.array([*searched.best, *rival_ends(searched, errors, lambda _: _DEPTH).get(0, [])])
    )
    if (in_funnel := _peak_in_funnel(objective, best.theta[0], seed)) is not None:
        best = ends = in_funnel

    # On a ridge or a bound the curvature does not limit a parameter's spread. So add the precision
    # of a uniform distribution over its range, and of an exponential one whose rate is the gradient
    # of the log-posterior.
    ranges = np.where(np.isfinite(widths[0]), widths[0], 100 * np.fmax(np.abs(best.theta[0]), 1))
    least_precision = 12 / ranges**2 + ends.quadratic.gradient**2
    # The Hessian is reliable only at a single maximum inside the bounds. Elsewhere use its
    # Gauss-Newton approximation, which is never indefinite.
    is_regular = (
        best.settled[0] and len(ends.theta) == 1 and not (errors.at_bound.any() or in_funnel)
    )
    precision = ends.quadratic.information if is_regular else ends.quadratic.scoring
    scaled, root = unit_diagonal(precision + least_precision[:, None] * np.eye(len(ranges)))
    covariance = (
        np.linalg.inv(scaled + 1e-12 * np.eye(len(ranges))) / root[:, None] / root[..., None]
    )
    log_mass = ends.quadratic.value + np.linalg.slogdet(covariance)[1] / 2
    kept = np.append(True, log_mass[1:] >= log_mass[0] + np.log(_NEGLIGIBLE_SHARE))
    best_value, has_ridge = float(best.quadratic.value[0]), bool(errors.undetermined.any())
    problem = problem.centred_on(best.theta[0]).near(best.theta[0])
    surplus = names_where(problem.names, errors.surplus[0])
    message = (
        f"the source of {listed(surplus)} is surplus: the readings fit about as well without "
        "it, so its draws follow the prior."
    )
    warnings = [Notice("not_identifiable", message, surplus)] if surplus else []
    warnings += [notice for _, notice in input_warnings(problem)]
    if searched.is_incomplete[0] and not in_funnel:
        warnings.append(search_incomplete())
    return Peaks(
        objective=Objective.posterior(problem, at),
        theta=ends.theta[kept],
        covariance=covariance[kept],
        best_value=best_value,
        widths=widths[0],
        has_ridge=has_ridge,
        is_funnel=in_funnel is not None,
        labels=searched.labels,
        warnings=warnings,
        calibrated_at=at,
    )


def _peak_in_funnel(objective: Objective, best: np.ndarray, seed: int) -> Maxima | None:
    """The maximum with any collapsed hierarchical scales held at typical values, or None.

    A scale has collapsed if the estimate `best` has driven it to its lower bound. If none has, the
    posterior is not a funnel, and the result is None.
    """
    problem = objective.problem
    if not problem.graph.is_prior_only.any():
        return None
    (lower, upper), typical = problem.space.bounds, np.median(prior_draws(problem, 101, seed), 0)
    typical = np.where(np.isnan(typical), np.minimum(lower + 1, (lower + upper) / 2), typical)
    is_collapsed = problem.graph.is_prior_only & (best - lower < _COLLAPSED * (typical - lower))
    if not is_collapsed.any():
        return None
    start, *bounds = np.where(is_collapsed, typical, [best, lower, upper])
    return maximize(objective.evaluator(np.zeros(1, int)), start[None], (bounds[0], bounds[1]), 80)
