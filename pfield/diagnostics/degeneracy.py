"""Directions in which the information vanishes or is weak, and the stage that is to blame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pfield.diagnostics.any_layout import form_matrix
from pfield.engine.matrices import cramer_rao, involved, null_space, unit_diagonal
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# Who is to blame if the information is first lost at this stage.
_BLAME = {"raw": "layout", "quantized": "quantizer", "received": "channel"}
# A variance this many times what it would be, were the others known or the readings raw.
_INFLATED = 100.0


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
        objective = Objective(problem)
        self.widths = StartingValues(objective, seed=0).widths[0]
        self.extent = np.full(len(theta), np.nan)
        for centre in find_location_parameters(problem):
            self.extent[centre.index] = centre.extent[0]

        def matrix(point: np.ndarray, stage: str) -> np.ndarray:
            others = sum(term(point[None], 2).scoring[0] for term in objective.other_terms)
            return problem.expected_information(point, stage) + others

        # On a line of symmetry the gradient of the field vanishes, so take the rank beside it.
        scale = np.where(np.isfinite(self.widths), self.widths, np.fmax(np.abs(theta), 1))
        nudge = np.where(np.isnan(self.extent), 1e-3 * scale, 0.05 * self.extent)
        self.theta = theta + (np.diag(matrix(theta, "received")) <= 0) * nudge
        self.matrix: Callable[[str], np.ndarray] = cache(lambda stage: matrix(self.theta, stage))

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
        by_form = form_matrix(self.problem, generic)
        found = _grouped(by_form, "form", involved(ridges))
        blamed = involved(null_space(by_form))
        has_no_source = ~involved(null_space(self.problem.expected_information(generic, "raw")))
        for stage, cause in _BLAME.items():
            new = self._lost(stage) & involved(ridges) & ~blamed
            if stage == "raw" and (silent := new & has_no_source).any():
                found.append(Degeneracy(silent, "signal", is_exact=True))
                blamed, new = blamed | silent, new & ~silent
            found += _grouped(self.matrix(stage), cause, new)
            blamed |= new
        return found

    def weak(self, stage: str = "received") -> np.ndarray:
        """Parameters whose 95% interval says little.

        For a position that is half the network or more. For another parameter it takes in zero,
        and the cause is a partner, the quantizer or the channel, not just a small value.
        """
        variance = np.diag(cramer_rao(self.matrix(stage)))
        width = 3.92 * np.sqrt(variance)
        raw = np.diag(self.matrix("raw"))
        inflated = variance * np.maximum(np.diag(self.matrix(stage)), raw) > _INFLATED
        vague = np.where(
            np.isnan(self.extent),
            inflated & (width > 2 * np.abs(self.theta)),
            width > self.extent / 2,
        )
        return (vague | (width > 3.92 * self.widths)) & np.isfinite(variance)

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
