"""Directions in which the information vanishes or is weak, and the stage that is to blame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pfield.diagnostics.any_layout import form_matrix
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao, involved, null_space, unit_diagonal
from pfield.engine.optimize.edges import edge_parameters
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# Who is to blame if the information is first lost at this stage.
_BLAME = {"raw": "layout", "quantized": "quantizer", "received": "channel"}
# A standard error that grows or shrinks by these factors within two of itself means little. For a
# decay length, the first is reached just where the interval of the rate takes in zero.
_GROWS, _SHRINKS = 4.0, 25.0
# A channel that passes this share of the information passes none.
_ROUNDING = 1e-24
_PROBES = np.array([-2.0, -1.0, 1.0, 2.0])


@dataclass(frozen=True, eq=False)
class Degeneracy:
    """Parameters that are lost together. `direction`, if there is just one, changes nothing."""

    members: np.ndarray
    cause: str
    is_exact: bool
    direction: np.ndarray | None = None


class Assessment:
    """The information of one problem at one point, stage by stage."""

    def __init__(self, problem: Problem, theta: np.ndarray) -> None:
        self.problem, self.given = problem, theta
        self._objective = objective = Objective(problem)
        starts = StartingValues(objective, seed=0)
        self.widths, self.is_edge = starts.widths[0], edge_parameters(starts)
        # Information says nothing of these, so they stand apart in its matrix.
        self._apart = self.is_edge | problem.graph.is_prior_only
        self.extent = np.full(len(theta), np.nan)
        for centre in find_location_parameters(problem):
            self.extent[centre.index] = centre.extent[0]

        def matrix(point: np.ndarray, stage: str) -> np.ndarray:
            others = sum(term(point[None], 2).scoring[0] for term in objective.other_terms)
            own = self._without_apart(problem.expected_information(point, stage) + others)
            if stage == "received":
                is_kept = np.diag(own) >= _ROUNDING * np.diag(matrix(point, "quantized"))
                own = own * is_kept * is_kept[:, None]
            return own

        # On a line of symmetry the gradient of the field vanishes, so take the rank beside it.
        scale = np.where(np.isfinite(self.widths), self.widths, np.fmax(np.abs(theta), 1))
        nudge = np.where(np.isnan(self.extent), 1e-3 * scale, 0.05 * self.extent)
        self.theta = theta + (np.diag(matrix(theta, "received")) <= 0) * nudge
        self.matrix: Callable[[str], np.ndarray] = cache(lambda stage: matrix(self.theta, stage))

    def _without_apart(self, matrix: np.ndarray) -> np.ndarray:
        return np.where(self._apart | self._apart[:, None], np.eye(len(self._apart)), matrix)

    def _lost(self, stage: str) -> np.ndarray:
        lost = involved(null_space(self.matrix(stage)))
        # A channel's own setting is not lost at a stage before the channel.
        return lost & ((np.diag(self.matrix(stage)) > 0) | (np.diag(self.matrix("received")) <= 0))

    def exact(self) -> list[Degeneracy]:
        ridges = null_space(self.matrix("received"))
        if not ridges.size:
            return []
        # Away from special values, such as a peak of zero, which are no fault of the form.
        generic = np.where(
            self.theta == 0,
            0.05 * np.fmin(self.widths, np.nan_to_num(self.extent, nan=20)),
            self.theta,
        )
        by_form = self._without_apart(form_matrix(self.problem, generic))
        found = _grouped(by_form, "form", involved(ridges))
        blamed = involved(null_space(by_form))
        at_generic = self._without_apart(self.problem.expected_information(generic, "raw"))
        has_no_source = ~involved(null_space(at_generic))
        for stage, cause in _BLAME.items():
            new = self._lost(stage) & involved(ridges) & ~blamed
            if stage == "raw" and (silent := new & has_no_source).any():
                found.append(Degeneracy(silent, "signal", is_exact=True))
                blamed, new = blamed | silent, new & ~silent
            found += _grouped(self.matrix(stage), cause, new)
            blamed |= new
        return found

    @cached_property
    def _ratios(self) -> np.ndarray:
        """Shaped (moved, probe, parameter): errors along an interval, over those at its middle."""
        covariance = cramer_rao(self.matrix("received"))
        error = np.sqrt(np.diag(covariance))
        ratios = np.ones((len(covariance), len(_PROBES), len(covariance)))
        if not (own := np.flatnonzero(np.isfinite(error) & ~self._apart)).size:
            return ratios
        # The other parameters follow, as they would in a profile.
        moves = np.nan_to_num(covariance[own] / error[own, None], posinf=0, neginf=0)
        moves = np.vstack([*(_PROBES[:, None] * moves[:, None]), 0 * self.theta])
        room = (0.9 * (bound - self.theta) for bound in self.problem.space.bounds)
        points = self.theta + np.clip(moves, *room)
        with far_from_optimum():
            matrices = self.problem.approximate_information(points, np.zeros(len(points), int))
            matrices += sum(term(points, 2).scoring for term in self._objective.other_terms)
            is_defined = np.isfinite(matrices).all(axis=(1, 2))
            matrices = self._without_apart(np.where(is_defined[:, None, None], matrices, 0))
            errors = np.sqrt(np.diagonal(cramer_rao(matrices), axis1=1, axis2=2))
            errors = np.where(is_defined[:, None], errors, np.nan) / errors[-1]
        probed = errors[:-1].reshape(len(own), len(_PROBES), -1)
        ratios[own] = np.where(np.isnan(probed), 1, probed)
        return ratios

    @property
    def error_ratios(self) -> np.ndarray:
        """How each standard error changes along its own interval."""
        return np.einsum("iki->ik", self._ratios)

    def weak(self) -> np.ndarray:
        """Parameters whose 95% interval says little, wherever zero and the far bounds are.

        For a position that is half the network or more. For another parameter, the error itself
        changes greatly within the interval.
        """
        error = np.sqrt(np.diag(cramer_rao(self.matrix("received"))))
        is_unstable = ((self.error_ratios > _GROWS) | (self.error_ratios < 1 / _SHRINKS)).any(
            axis=1
        )
        is_lost = 3.92 * error > self.extent / 2
        # The source cannot be placed, and all but vanishes within this parameter's interval.
        is_unstable |= (self._ratios[..., is_lost] > _GROWS).any(axis=(1, 2))
        is_vague = np.where(np.isnan(self.extent), is_unstable, is_lost)
        return (is_vague | (error > self.widths)) & np.isfinite(error) & ~self._apart

    def explain_weak(self, members: np.ndarray) -> list[Degeneracy]:
        """Blame the stage that raises the variances most, if that is by much."""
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
    """Split the null space into sets of parameters that have nothing to do with each other."""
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
