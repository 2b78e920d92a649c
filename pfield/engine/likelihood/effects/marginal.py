"""The log-likelihood with the random effects integrated out, and its derivatives.

The integral is over the effects' z-scores, called `scores`. A *cell* is a set of rows that share
all their effects. A *block* is a set of z-scores that are linked through shared rows, and each
block is integrated separately.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, far_from_optimum
from pfield.engine.compiler.across_rows import SOLVER_TOLERANCE
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.likelihood.effects import accuracy, laplace, quadrature
from pfield.engine.likelihood.effects.grouping import Grouping, Layout, sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, best_probes, find_modes
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.row_information import up_to
from pfield.notices import Notice

# To limit memory, the groups of rows are processed in chunks. A chunk has at most _MOST_LINES
# one-dimensional quadrature rules, and at most _MOST_ENTRIES entries in its groups' Hessians.
_MOST_LINES, _MOST_ENTRIES = 2**13, 2**21
# An event counts as slow, taking milliseconds to evaluate, if its number of rows times the number
# of one-dimensional quadrature rules in each integral exceeds this. Laplace's method counts as ten
# rules.
_MANY_ROWS = 100
# Tolerances of the search for the effects' mode, in log-density. Quadrature uses the mode only to
# centre its rule, so the first can be loose. The second is for ranking starting values.
_MODE_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 0.1


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """The likelihood with the random effects integrated out.

    `rows` is the likelihood with every effect at its mean. `inputs` computes the field and
    settings, taking the effects' z-scores as extra parameters. `labels` gives each row's label for
    each effect, shaped (row, effect).

    `is_setting` marks the parameters that affect the field only through an effect's standard
    deviation, if at all. `is_additive` means that every effect is added to the field, or to its
    logarithm, and that the search for the effects' mode may start at zero. `is_log_concave` says
    that each row's likelihood is log-concave in the field, so additive effects have only one mode.
    """

    rows: IndependentRows
    inputs: ChainInputs
    labels: np.ndarray
    is_setting: np.ndarray
    is_additive: bool = False
    is_log_concave: bool = False
    # If `inputs` divides the rows by label although the field may compute across them, these are
    # the same inputs computed on each whole event.
    undivided: ChainInputs | None = None
    # Where along the chain the readings are taken: "raw", "quantized" or "received".
    stage: str = "received"
    # Simulated readings from that stage, to use in place of the observed ones.
    readings: np.ndarray | None = None

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.labels, self.rows.events)

    @cached_property
    def _cells(self) -> IndependentRows:
        """The likelihood at given z-scores, in which each cell of rows is treated as an event."""
        order, pointwise = self._grouping.order, self.rows.pointwise
        chain: Any = up_to(pointwise, self.stage)
        readings = chain.reading if self.readings is None else self.readings
        chain = chain.with_readings(order, readings[order])
        if chain.varying != pointwise.varying:
            chain = _EarlierStage(chain, [pointwise.varying.index(key) for key in chain.varying])
        return IndependentRows(self.inputs.moved(order, {}), chain, self._grouping.cells)

    @cached_property
    def _is_normal(self) -> bool:
        """Whether the posterior of the random effects is exactly normal."""
        stages = up_to(self.rows.pointwise, self.stage).stages
        return self.is_additive and stages.delivers_normal_readings

    @cached_property
    def _line_count(self) -> int | None:
        """How many one-dimensional rules make up one integral; None if Laplace's method is used."""
        size = self.labels.shape[1]
        across = quadrature.LINES_ACROSS.get(size) if len(self._grouping.factors) == 1 else None
        return None if across is None else across ** (size - 1)

    @property
    def effort(self) -> Effort:
        is_slow = bool(self.rows.events.count.max() > _MANY_ROWS / (self._line_count or 10))
        return Effort.of_integral(is_slow=is_slow)

    def _all_cells(self, theta: np.ndarray, events: np.ndarray) -> Conditional:
        """The whole batch's likelihood as a function of the effects' z-scores, in one piece."""
        cells = self._grouping.event_cells.take(events)
        return Conditional(self._cells, Layout(self._grouping, cells.rows, cells.members), theta)

    def _chunks(self, theta: np.ndarray, events: np.ndarray | None) -> Iterator[Conditional]:
        """The batch's likelihood as a function of the effects' z-scores, in memory-sized chunks.

        Rows that share an effect are never separated. So if the effects are crossed or nested, each
        chunk holds whole events.
        """
        events = np.arange(len(theta)) if events is None else events
        cells, size = self._grouping.event_cells.take(events), theta.shape[1] + self.labels.shape[1]
        most = max(min(_MOST_LINES // (self._line_count or 1), _MOST_ENTRIES // size**2), 1)
        ends = [0, *(cells.ends[block.stop - 1] for block in cells.blocks(most))]
        if len(self._grouping.factors) == 1:
            ends = [*range(0, cells.size, most), cells.size]
        for run in map(slice, ends, ends[1:]):
            layout = Layout(self._grouping, cells.rows[run], cells.members[run])
            yield Conditional(self._cells, layout, theta)

    def _starting_scores(self, chunk: Conditional) -> np.ndarray:
        return np.zeros(chunk.layout.size) if self.is_additive else best_probes(chunk)

    def _modes(self, chunk: Conditional) -> Modes:
        tolerance = _MODE_TOLERANCE if self._line_count else laplace.TOLERANCE
        return find_modes(chunk, self._starting_scores(chunk), tolerance)

    def _derivatives_by_block(self, chunk: Conditional) -> QuadraticModel:
        """The log-likelihood of each independent block of effects, with two derivatives."""
        modes = self._modes(chunk)
        if not self._line_count:
            return laplace.marginal_derivatives(chunk, modes, self.is_setting)
        nodes = quadrature.integrate(chunk, modes, is_normal=self._is_normal)
        return quadrature.marginal_derivatives(chunk, nodes)

    @far_from_optimum()
    def rough_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """A quick log-likelihood for ranking starts: Laplace's method, at loosely found modes."""
        total = np.zeros(len(theta))
        for chunk in self._chunks(theta, events):
            values = laplace.loglik(
                find_modes(chunk, self._starting_scores(chunk), _ROUGH_TOLERANCE)
            )
            total += np.bincount(chunk.layout.member_of_block, values, len(theta))
        return total

    @far_from_optimum()
    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        total = np.zeros(len(theta))
        for chunk in self._chunks(theta, events):
            modes = self._modes(chunk)
            if self._line_count:
                values = quadrature.integrate(chunk, modes, is_normal=self._is_normal).loglik
            else:
                values = laplace.loglik(modes)
            total += np.bincount(chunk.layout.member_of_block, values, len(theta))
        return total

    @far_from_optimum()
    def quadratic_model(self, theta: np.ndarray, events: np.ndarray | None) -> QuadraticModel:
        total = QuadraticModel.zeros(*theta.shape)
        for chunk in self._chunks(theta, events):
            _add_blocks(total, chunk, self._derivatives_by_block(chunk))
        return total

    @far_from_optimum()
    def field_scoring(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        if self._line_count:
            return self.quadratic_model(theta, events).scoring
        # Laplace's Hessian takes a further search for the modes for each parameter. Only the
        # settings' entries of the scoring matrix depend on it, so it is skipped here.
        total = QuadraticModel.zeros(*theta.shape)
        for chunk in self._chunks(theta, events):
            _add_blocks(total, chunk, laplace.profiled(chunk, self._modes(chunk)).expansion)
        return total.scoring

    @far_from_optimum()
    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._line_count:
            return self.quadratic_model(theta, None)[:2]
        value, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        for chunk in self._chunks(theta, None):
            modes, members = self._modes(chunk), chunk.layout.member_of_block
            value += np.bincount(members, laplace.loglik(modes), len(theta))
            by_block = laplace.gradient(chunk, modes, laplace.profiled(chunk, modes))
            gradient += sums(members, by_block, len(theta))
        return value, gradient

    @far_from_optimum()
    def accuracy_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """(event, warning) for each event whose integral over the effects may be inaccurate."""
        return [*self._division_warnings(theta), *self._integral_warnings(theta)]

    def _division_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """Warn of each event whose field changes when it is computed one label at a time."""
        if self.undivided is None:
            return []
        events = self.rows.events
        members = np.hstack([theta, np.ones((len(theta), self.labels.shape[1]))])
        divided, whole = (part.values(members, events) for part in (self.inputs, self.undivided))
        change, size = (events.reduce(np.abs(a), np.fmax) for a in (divided - whole, whole))
        has_changed = (change > SOLVER_TOLERANCE * size).any(axis=0)
        return [(int(event), accuracy.divided_field()) for event in np.flatnonzero(has_changed)]

    def _integral_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        if self._is_normal:
            return []
        reasons: dict[int, str] = {}
        errors, label_counts = np.zeros((2, len(theta)))
        usual, finer = (QuadraticModel.zeros(*theta.shape) for _ in range(2))
        for chunk in self._chunks(theta, None):
            modes = self._modes(chunk)
            reasons |= self._doubts_about_modes(chunk, modes)
            if not self._line_count:
                chunk_errors, chunk_counts = accuracy.laplace_errors(chunk, modes)
                errors += chunk_errors
                label_counts += chunk_counts
            # The rule for a single effect has already checked its own accuracy.
            elif self.labels.shape[1] > 1:
                for total in (usual, finer):
                    nodes = quadrature.integrate(chunk, modes, is_check=total is finer)
                    _add_blocks(total, chunk, quadrature.marginal_derivatives(chunk, nodes))
        if self._line_count:
            is_inaccurate = accuracy.shifts(usual, finer) > accuracy.MOST_SHIFT
        else:
            is_inaccurate = np.abs(errors) > accuracy.MOST_LAPLACE_ERROR * np.sqrt(label_counts)
        for event in np.flatnonzero(is_inaccurate).tolist():
            reasons[event] = "their distribution given the readings is far from normal"
        return [(event, accuracy.doubtful_integral(reason)) for event, reason in reasons.items()]

    def _doubts_about_modes(self, chunk: Conditional, modes: Modes) -> dict[int, str]:
        """A reason for each event in which the effects' mode was not found, or is not unique."""
        is_unconverged = ~modes.is_converged & np.isfinite(modes.log_joint)
        faults = {"their likeliest values were not found": is_unconverged}
        if not (self.is_additive and self.is_log_concave):
            # Heavy-tailed noise often gives a group two modes, and quadrature usually covers both.
            may_be_covered = self.is_additive and self._line_count is not None
            has_others = accuracy.has_other_modes(chunk, modes, only_if_missed=may_be_covered)
            faults["very different values of them fit about as well"] = has_others
        reasons, layout = {}, chunk.layout
        for fault, blocks in faults.items():
            # Go backwards, so that the reason that remains names the event's first such group.
            for cell in np.flatnonzero(blocks[layout.block_of_cell])[::-1]:
                row = self._grouping.order[self._grouping.cells.first[layout.cells[cell]]]
                where = self.rows.pointwise.describe_row(row)
                reasons[int(layout.member[cell])] = f"{fault} for the group of {where}"
        return reasons

    @far_from_optimum()
    def influence(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """How much the random effects matter at each parameter vector.

        This is the mean change in a cell's log-likelihood when its z-scores all go from 0 to 1 or
        to -1. Its absolute value is summed over the cells, and divided by the number of rows.
        """
        total = np.zeros(len(theta))
        for chunk in self._chunks(theta, events):
            all_cells, ones = np.arange(len(chunk.layout.cells)), np.ones(chunk.layout.slots.shape)
            below, at, above = (chunk.loglik(all_cells, score * ones) for score in (-1, 0, 1))
            total += np.bincount(chunk.layout.member, np.abs((below + above) / 2 - at), len(theta))
        return total / self.rows.events.count[events]


def _add_blocks(total: QuadraticModel, chunk: Conditional, by_block: QuadraticModel) -> None:
    """Add the results of each independent block of effects to its batch member's `total`."""
    members = chunk.layout.member_of_block
    first, count = members.min(), np.ptp(members) + 1
    summed = QuadraticModel(*(sums(members - first, array, count) for array in by_block))
    total.add(slice(first, first + count), summed)


@dataclass(frozen=True, eq=False)
class _EarlierStage:
    """The likelihood of a chain whose later stages were removed, taking the whole chain's inputs.

    It uses only the inputs whose indices are in `kept`. Its derivatives in the others are zero.
    """

    pointwise: PointwiseLikelihood
    kept: list[int]
    is_one_program = False

    def loglik(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.pointwise.loglik(values[self.kept], rows)

    def __call__(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        of_kept = self.pointwise(values[self.kept], rows)
        score, hessian = np.zeros_like(values), np.zeros((len(values), *values.shape))
        score[self.kept], hessian[np.ix_(self.kept, self.kept)] = of_kept.score, of_kept.hessian
        return RowDerivatives(of_kept.value, score, hessian)
