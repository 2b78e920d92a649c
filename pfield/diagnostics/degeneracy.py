"""Directions in which the information vanishes or is weak, and the stage that is to blame."""

from dataclasses import dataclass

import numpy as np

from pfield.diagnostics.any_layout import form_matrix
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao, involved, null_space, unit_diagonal
from pfield.engine.optimize.edges import edge_parameters
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# The cause that is reported if the information is first lost at this stage.
_BLAME = {"raw": "layout", "quantized": "quantizer", "received": "channel"}
# A channel that passes less than this share of the information counts as passing none.
_ROUNDING = 1e-24


@dataclass(frozen=True, eq=False)
class Degeneracy:
    """Parameters that are undetermined together, or weakly determined if not `is_exact`.

    If there is only one direction in which they can move unnoticed, it is `direction`.
    """

    members: np.ndarray
    cause: str
    is_exact: bool
    direction: np.ndarray | None = None


class Assessment:
    """The expected information of one problem at one point, stage by stage.

    The parameters that `held` marks are taken as known. With `rough`, information that has to be
    simulated is accurate only to about 10%, and may fail to show that two noise settings are
    confounded.
    """

    def __init__(
        self, problem: Problem, theta: np.ndarray, held: np.ndarray, *, rough: bool
    ) -> None:
        self.problem, self.given, self.theta, self._rough = problem, theta, theta, rough
        self._objective, self._matrices = Objective(problem), dict[str, np.ndarray]()
        starts = StartingValues(self._objective, seed=0)
        self.widths, self.is_edge = starts.widths[0], edge_parameters(starts)
        # The information cannot judge these parameters, so their rows and columns are replaced by
        # those of the identity matrix.
        self.set_apart = self.is_edge | problem.graph.is_prior_only | held
        self.extent = np.full(len(theta), np.nan)
        for centre in find_location_parameters(problem):
            self.extent[centre.index] = centre.extent[0]

        # On a line of symmetry the field's gradient is zero, which would understate the rank. So
        # move slightly off the line.
        if (is_blind := np.diag(self.matrix("received")) <= 0).any():
            scale = np.where(np.isfinite(self.widths), self.widths, np.fmax(np.abs(theta), 1))
            nudge = np.where(np.isnan(self.extent), 1e-3 * scale, 0.05 * self.extent)
            self.theta, self._matrices = theta + is_blind * nudge, {}

    def _information(self, theta: np.ndarray, stage: str) -> np.ndarray:
        each = (chain.likelihood.expected_information for chain in self.problem.chains)
        parts = [of(theta[None], np.zeros(1, int), stage, approximate=self._rough) for of in each]
        return np.sum(parts, axis=0)[0]

    def matrix(self, stage: str) -> np.ndarray:
        """The information at `theta` that is left at this stage of the chain."""
        are_ideal = all(chain.pointwise.stages.channel.is_ideal for chain in self.problem.chains)
        stage = "received" if stage == "quantized" and are_ideal else stage
        if stage not in self._matrices:
            terms = (term(self.theta[None], 2).scoring[0] for term in self._objective.other_terms)
            matrix = self._without_apart(self._information(self.theta, stage) + sum(terms))
            if stage == "received" and not are_ideal:
                is_kept = np.diag(matrix) >= _ROUNDING * np.diag(self.matrix("quantized"))
                matrix = matrix * is_kept * is_kept[:, None]
            self._matrices[stage] = matrix
        return self._matrices[stage]

    @far_from_optimum()
    def errors_at(self, points: np.ndarray) -> np.ndarray:
        """The Cramér-Rao errors at each of many points; NaN where the model is undefined."""
        matrices = self.problem.approximate_information(points, np.zeros(len(points), int))
        matrices += sum(term(points, 2).scoring for term in self._objective.other_terms)
        is_defined = np.isfinite(matrices).all(axis=(1, 2))
        matrices = self._without_apart(np.where(is_defined[:, None, None], matrices, 0))
        errors = np.sqrt(np.diagonal(cramer_rao(matrices), axis1=1, axis2=2))
        return np.where(is_defined[:, None], errors, np.nan)

    def _without_apart(self, matrix: np.ndarray) -> np.ndarray:
        apart = self.set_apart
        return np.where(apart | apart[:, None], np.eye(len(apart)), matrix)

    def _lost(self, stage: str) -> np.ndarray:
        lost = involved(null_space(self.matrix(stage)))
        # A setting of the channel has no information before the channel, which is not a loss.
        return lost & ((np.diag(self.matrix(stage)) > 0) | (np.diag(self.matrix("received")) <= 0))

    def exact(self) -> list[Degeneracy]:
        """Find the undetermined parameters, and the first stage at which each is lost."""
        ridges = null_space(self.matrix("received"))
        if not ridges.size:
            return []
        # Judge the formula at generic values, because a special one, such as a peak of zero, can
        # make other parameters undetermined.
        generic = np.where(
            self.theta == 0,
            0.05 * np.fmin(self.widths, np.nan_to_num(self.extent, nan=20)),
            self.theta,
        )
        by_form = self._without_apart(form_matrix(self.problem, generic))
        found = _grouped(by_form, "form", involved(ridges))
        blamed = involved(null_space(by_form))
        at_generic = self._without_apart(self._information(generic, "raw"))
        is_generically_determined = ~involved(null_space(at_generic))
        for stage, cause in _BLAME.items():
            new = self._lost(stage) & involved(ridges) & ~blamed
            if stage == "raw" and (silent := new & is_generically_determined).any():
                found.append(Degeneracy(silent, "signal", is_exact=True))
                blamed, new = blamed | silent, new & ~silent
            found += _grouped(self.matrix(stage), cause, new)
            blamed |= new
        return found

    def explain_weak(self, members: np.ndarray) -> list[Degeneracy]:
        """Blame the quantizer or channel if it more than quadruples a variance, or the layout."""
        if not members.any():
            return []
        raw, quantized, received = (
            np.diag(cramer_rao(self.matrix(stage)))[members] for stage in _BLAME
        )
        losses = {
            "layout": 4.0,
            "quantizer": np.nanmax(np.r_[0, quantized / raw]),
            "channel": np.nanmax(np.r_[0, received / quantized]),
        }
        return [Degeneracy(members, max(losses, key=losses.__getitem__), is_exact=False)]


def _grouped(matrix: np.ndarray, cause: str, among: np.ndarray) -> list[Degeneracy]:
    """Split the null space into groups of parameters that are confounded with each other."""
    ridges = null_space(matrix)
    projector, groups = ridges @ ridges.T, []
    left = among & involved(ridges)
    while left.any():
        linked = np.arange(len(left)) == left.argmax()
        for _ in left:
            linked = linked | (np.abs(projector[linked]) > 1e-8).any(axis=0)
        is_single = round(np.trace(projector[np.ix_(linked, linked)])) == 1
        direction = (
            projector[left.argmax()] / unit_diagonal(matrix)[1] * linked if is_single else None
        )
        groups.append(
            Degeneracy(linked & left, cause, True, direction if (linked <= left).all() else None)
        )
        left = left & ~linked
    return groups
