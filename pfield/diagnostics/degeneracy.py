"""Find the directions in which the Fisher information vanishes or is weak, and the cause.

The information is computed at three *stages* of a reading's way from the sensor: "raw" for the
noisy value before the quantizer, "quantized" after it, and "received" after the channel. The first
stage at which a parameter is undetermined tells the cause.
"""

from dataclasses import dataclass

import numpy as np

from pfield.diagnostics.any_layout import any_layout_information
from pfield.engine.batch import far_from_optimum
from pfield.engine.matrices import cramer_rao, involved, null_space, unit_diagonal
from pfield.engine.optimize.edges import edge_parameters
from pfield.engine.optimize.starting_values import StartingValues
from pfield.engine.problem.location_parameters import find_location_parameters
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import Problem

# The cause that is reported if the information is first lost at this stage.
_CAUSE_BY_STAGE = {"raw": "layout", "quantized": "quantizer", "received": "channel"}
# A channel that passes less than this share of the information counts as passing none.
_ROUNDING = 1e-24


@dataclass(frozen=True, eq=False)
class Degeneracy:
    """A group of parameters that the readings do not determine, or determine only weakly."""

    # A mask of the parameters in the group.
    is_involved: np.ndarray
    # "form", "layout", "signal", "quantizer", "channel" or "prior"; see `Identifiability.causes`.
    cause: str
    # True if the parameters are undetermined, and False if they are only weakly determined.
    is_exact: bool
    # The direction in which they can move without changing the readings, if there is only one.
    direction: np.ndarray | None = None


class Assessment:
    """The Fisher information at one parameter vector, before and after quantizer and channel.

    The parameters marked in `held` are taken as known. With `approximate`, information that has to
    be simulated is accurate only to about 10%, and may fail to show that two parameters of the
    noise are confounded.

    `theta` is where the information is computed, which may be moved slightly from `given_theta`.
    `widths` has the width of each parameter's plausible range. `extent` is the size of the network
    along a position parameter's axis, and NaN for any other parameter.
    """

    def __init__(
        self, problem: Problem, theta: np.ndarray, held: np.ndarray, *, approximate: bool
    ) -> None:
        self.problem, self.given_theta, self.theta, self._approximate = (
            problem,
            theta,
            theta,
            approximate,
        )
        self._objective, self._matrices = Objective(problem), dict[str, np.ndarray]()
        starts = StartingValues(self._objective, seed=0)
        self.widths, self.is_edge = starts.widths[0], edge_parameters(starts)
        # The information says nothing about a parameter in which the field is discontinuous, one
        # that enters only a prior, or one that is held. Their rows and columns are replaced by
        # those of the identity matrix.
        self.is_excluded = self.is_edge | problem.graph.is_prior_only | held
        self.extent = np.full(len(theta), np.nan)
        for location in find_location_parameters(problem):
            self.extent[location.index] = location.extent[0]

        # If the field is symmetric in a parameter about its current value, that parameter has no
        # information there, although it has some nearby. That would understate the rank, so move
        # such a parameter a little.
        has_no_information = np.diag(self.matrix("received")) <= 0
        if has_no_information.any():
            scale = np.where(np.isfinite(self.widths), self.widths, np.fmax(np.abs(theta), 1))
            nudge = np.where(np.isnan(self.extent), 1e-3 * scale, 0.05 * self.extent)
            self.theta, self._matrices = theta + has_no_information * nudge, {}

    def _information(self, theta: np.ndarray, stage: str) -> np.ndarray:
        event = np.zeros(1, int)
        by_chain = [
            chain.likelihood.expected_information(
                theta[None], event, stage, approximate=self._approximate
            )
            for chain in self.problem.chains
        ]
        return np.sum(by_chain, axis=0)[0]

    def matrix(self, stage: str) -> np.ndarray:
        """The Fisher information at `theta` in the "raw", "quantized" or "received" readings."""
        are_ideal = all(chain.pointwise.stages.channel.is_ideal for chain in self.problem.chains)
        stage = "received" if stage == "quantized" and are_ideal else stage
        if stage not in self._matrices:
            terms = (term(self.theta[None], 2).scoring[0] for term in self._objective.other_terms)
            matrix = self._without_excluded(self._information(self.theta, stage) + sum(terms))
            if stage == "received" and not are_ideal:
                is_kept = np.diag(matrix) >= _ROUNDING * np.diag(self.matrix("quantized"))
                matrix = matrix * is_kept * is_kept[:, None]
            self._matrices[stage] = matrix
        return self._matrices[stage]

    @far_from_optimum()
    def errors_at(self, points: np.ndarray) -> np.ndarray:
        """The Cramér-Rao errors at each row of `points`; NaN where the model is undefined."""
        matrices = self.problem.approximate_information(points, np.zeros(len(points), int))
        matrices += sum(term(points, 2).scoring for term in self._objective.other_terms)
        is_defined = np.isfinite(matrices).all(axis=(1, 2))
        matrices = self._without_excluded(np.where(is_defined[:, None, None], matrices, 0))
        errors = np.sqrt(np.diagonal(cramer_rao(matrices), axis1=1, axis2=2))
        return np.where(is_defined[:, None], errors, np.nan)

    def _without_excluded(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix, with the excluded parameters' rows and columns taken from the identity."""
        is_excluded = self.is_excluded
        return np.where(is_excluded | is_excluded[:, None], np.eye(len(is_excluded)), matrix)

    def _undetermined_at(self, stage: str) -> np.ndarray:
        """A mask of the parameters that the readings at this stage (say "raw") do not determine."""
        lost = involved(null_space(self.matrix(stage)))
        # A parameter of the channel has no information before the channel, but that does not make
        # it undetermined.
        return lost & ((np.diag(self.matrix(stage)) > 0) | (np.diag(self.matrix("received")) <= 0))

    def exact(self) -> list[Degeneracy]:
        """Find the groups of undetermined parameters, each with its cause."""
        null_directions = null_space(self.matrix("received"))
        if not null_directions.size:
            return []
        # First find what no layout of sensors could determine. Do that with any zeros in `theta`
        # replaced by small values, because a peak of zero, say, leaves other parameters
        # undetermined too.
        generic = np.where(
            self.theta == 0,
            0.05 * np.fmin(self.widths, np.nan_to_num(self.extent, nan=20)),
            self.theta,
        )
        by_form = self._without_excluded(any_layout_information(self.problem, generic))
        degeneracies = _confounded_groups(by_form, "form", involved(null_directions))
        has_cause = involved(null_space(by_form))
        at_generic = self._without_excluded(self._information(generic, "raw"))
        is_generically_determined = ~involved(null_space(at_generic))
        for stage, cause in _CAUSE_BY_STAGE.items():
            is_new = self._undetermined_at(stage) & involved(null_directions) & ~has_cause
            # If a parameter would be determined once the zeros in `theta` are replaced, its cause
            # is a lack of signal, as from a peak of zero, and not the layout.
            lacks_signal = is_new & is_generically_determined
            if stage == "raw" and lacks_signal.any():
                degeneracies.append(Degeneracy(lacks_signal, "signal", is_exact=True))
                has_cause, is_new = has_cause | lacks_signal, is_new & ~lacks_signal
            degeneracies += _confounded_groups(self.matrix(stage), cause, is_new)
            has_cause |= is_new
        return degeneracies

    def explain_weak(self, is_involved: np.ndarray) -> list[Degeneracy]:
        """Group the weakly determined parameters `is_involved` under their main cause.

        The cause is the quantizer or the channel, whichever inflates a variance more, if that is
        over fourfold. Otherwise it is the layout. The list is empty if no parameter is weak.
        """
        if not is_involved.any():
            return []
        raw, quantized, received = (
            np.diag(cramer_rao(self.matrix(stage)))[is_involved] for stage in _CAUSE_BY_STAGE
        )
        losses = {
            "layout": 4.0,
            "quantizer": np.nanmax(np.r_[0, quantized / raw]),
            "channel": np.nanmax(np.r_[0, received / quantized]),
        }
        return [Degeneracy(is_involved, max(losses, key=losses.__getitem__), is_exact=False)]


def _confounded_groups(matrix: np.ndarray, cause: str, among: np.ndarray) -> list[Degeneracy]:
    """Group the parameters marked in `among` by which are confounded in `matrix`'s null space."""
    null_directions = null_space(matrix)
    projector, groups = null_directions @ null_directions.T, []
    remaining = among & involved(null_directions)
    while remaining.any():
        # Two parameters are linked if the projector onto the null space has a nonzero entry for the
        # pair. Collect all that are linked to the first remaining one, directly or indirectly.
        first = remaining.argmax()
        linked = np.arange(len(remaining)) == first
        for _ in remaining:
            linked = linked | (np.abs(projector[linked]) > 1e-8).any(axis=0)
        # The trace of a projector is the dimension of its space.
        has_one_direction = round(np.trace(projector[np.ix_(linked, linked)])) == 1
        direction = None
        if has_one_direction and remaining[linked].all():
            direction = projector[first] / unit_diagonal(matrix)[1] * linked
        groups.append(Degeneracy(linked & remaining, cause, True, direction))
        remaining = remaining & ~linked
    return groups
