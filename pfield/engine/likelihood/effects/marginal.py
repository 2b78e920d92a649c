"""The log-likelihood with the random effects integrated out, and its derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.likelihood.effects import accuracy, laplace, quadrature
from pfield.engine.likelihood.effects.grouping import Grouping, Layout, sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, best_probes, find_modes
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.row_information import up_to
from pfield.notices import Notice

# Limits on what is processed at a time: quadrature lines, and entries of the cells' matrices.
_MOST_LINES, _MOST_ENTRIES = 2**13, 2**21
# An event counts as slow, taking milliseconds to evaluate, if its rows times its quadrature lines
# exceed this.
_MANY_ROWS = 100
# Quadrature uses the mode only to centre its rule, so a loose tolerance is enough.
_MODE_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 0.1


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """The likelihood with the random effects integrated out.

    `rows` is the likelihood with every effect at its mean. `inputs` computes the chain's inputs,
    taking the scores as extra parameters. `labels` is shaped (row, effect). `is_setting` marks the
    parameters that affect the field only through an effect's standard deviation, if at all.
    `is_additive` means that every effect is added to the field and its posterior has one mode.
    """

    rows: IndependentRows
    inputs: ChainInputs
    labels: np.ndarray
    is_setting: np.ndarray
    is_additive: bool = False
    # Where along the chain the readings are taken.
    stage: str = "received"
    # Readings from that stage, which take the place of the rows' own.
    readings: np.ndarray | None = None

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.labels, self.rows.events)

    @cached_property
    def _cells(self) -> IndependentRows:
        order, pointwise = self._grouping.order, self.rows.pointwise
        chain: Any = up_to(pointwise, self.stage)
        readings = chain.reading if self.readings is None else self.readings
        chain = chain.with_readings(order, readings[order])
        if chain.varying != pointwise.varying:
            chain = _EarlierStage(chain, [pointwise.varying.index(key) for key in chain.varying])
        return IndependentRows(self.inputs.moved(order, {}), chain, self._grouping.cells)

    @cached_property
    def _is_normal(self) -> bool:
        """Whether the scores' posterior is exactly normal."""
        stages = up_to(self.rows.pointwise, self.stage).stages
        return self.is_additive and stages.delivers_normal_readings

    @cached_property
    def _lines(self) -> int | None:
        """The number of quadrature lines for each group, or None if Laplace's method is used."""
        size = self.labels.shape[1]
        across = quadrature.LINES_ACROSS.get(size) if len(self._grouping.factors) == 1 else None
        return across and across ** (size - 1)

    @property
    def effort(self) -> Effort:
        is_slow = bool(self.rows.events.count.max() > _MANY_ROWS / (self._lines or 10))
        return Effort(row_cost=30, tolerance=3e-3 if is_slow else 1e-5, is_slow=is_slow)

    def _whole(self, theta: np.ndarray, events: np.ndarray) -> Conditional:
        cells = self._grouping.event_cells.take(events)
        return Conditional(self._cells, Layout(self._grouping, cells.rows, cells.members), theta)

    def _parts(self, theta: np.ndarray, events: np.ndarray | None) -> Iterator[Conditional]:
        """Yield the members' cells in order, in parts that fit in memory and keep blocks whole."""
        events = np.arange(len(theta)) if events is None else events
        cells, size = self._grouping.event_cells.take(events), theta.shape[1] + self.labels.shape[1]
        most = max(min(_MOST_LINES // (self._lines or 1), _MOST_ENTRIES // size**2), 1)
        ends = [0, *(cells.ends[block.stop - 1] for block in cells.blocks(most))]
        if len(self._grouping.factors) == 1:
            ends = [*range(0, cells.size, most), cells.size]
        for run in map(slice, ends, ends[1:]):
            layout = Layout(self._grouping, cells.rows[run], cells.members[run])
            yield Conditional(self._cells, layout, theta)

    def _first_scores(self, part: Conditional) -> np.ndarray:
        return np.zeros(part.layout.size) if self.is_additive else best_probes(part)

    def _modes(self, part: Conditional) -> Modes:
        tolerance = _MODE_TOLERANCE if self._lines else laplace.TOLERANCE
        return find_modes(part, self._first_scores(part), tolerance)

    def _by_block(self, part: Conditional) -> QuadraticModel:
        modes = self._modes(part)
        if not self._lines:
            return laplace.marginal_derivatives(part, modes, self.is_setting)
        nodes = quadrature.integrate(part, modes, is_normal=self._is_normal)
        return quadrature.marginal_derivatives(part, nodes)

    @far_from_optimum()
    def rough_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Laplace's approximation at roughly located modes. It is enough for ranking starts."""
        total = np.zeros(len(theta))
        for part in self._parts(theta, events):
            values = laplace.loglik(find_modes(part, self._first_scores(part), _ROUGH_TOLERANCE))
            total += np.bincount(part.layout.member_of_block, values, len(theta))
        return total

    @far_from_optimum()
    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        total = np.zeros(len(theta))
        for part in self._parts(theta, events):
            modes = self._modes(part)
            if self._lines:
                values = quadrature.integrate(part, modes, is_normal=self._is_normal).loglik
            else:
                values = laplace.loglik(modes)
            total += np.bincount(part.layout.member_of_block, values, len(theta))
        return total

    @far_from_optimum()
    def quadratic_model(self, theta: np.ndarray, events: np.ndarray | None) -> QuadraticModel:
        total = QuadraticModel.zeros(*theta.shape)
        for part in self._parts(theta, events):
            _add_blocks(total, part, self._by_block(part))
        return total

    @far_from_optimum()
    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._lines:
            return self.quadratic_model(theta, None)[:2]
        value, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        for part in self._parts(theta, None):
            modes, members = self._modes(part), part.layout.member_of_block
            value += np.bincount(members, laplace.loglik(modes), len(theta))
            by_block = laplace.gradient(part, modes, laplace.profiled(part, modes))
            gradient += sums(members, by_block, len(theta))
        return value, gradient

    @far_from_optimum()
    def doubts(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        if self._is_normal:
            return []
        reasons: dict[int, str] = {}
        errors, labels = np.zeros((2, len(theta)))
        usual, finer = (QuadraticModel.zeros(*theta.shape) for _ in range(2))
        for part in self._parts(theta, None):
            modes, faults = self._modes(part), {}
            faults["the likeliest values were not found"] = ~modes.is_converged & np.isfinite(
                modes.height
            )
            if not self.is_additive:
                faults["quite other values fit about as well"] = accuracy.has_other_modes(
                    part, modes
                )
            for fault, blocks in faults.items():
                for cell in np.flatnonzero(blocks[part.layout.block_of_cell])[::-1]:
                    row = self._grouping.order[self._grouping.cells.first[part.layout.cells[cell]]]
                    where = self.rows.pointwise.place(row)
                    reasons[int(part.layout.member[cell])] = f"{fault} for the group of {where}"
            if not self._lines:
                errors, labels = np.add([errors, labels], accuracy.laplace_errors(part, modes))
            # With a single effect there is one line, which was already checked during integration.
            for total in (usual, finer) if self.labels.shape[1] > 1 and self._lines else ():
                nodes = quadrature.integrate(part, modes, is_check=total is finer)
                _add_blocks(total, part, quadrature.marginal_derivatives(part, nodes))
        if self._lines:
            is_rough = accuracy.shifts(usual, finer) > accuracy.MOST_SHIFT
        else:
            is_rough = np.abs(errors) > accuracy.MOST_LAPLACE_ERROR * np.sqrt(labels)
        for event in np.flatnonzero(is_rough).tolist():
            reasons[event] = "the readings leave their distribution far from normal"
        return [(event, accuracy.doubtful_integral(reason)) for event, reason in reasons.items()]

    @far_from_optimum()
    def influence(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """How much the effects matter, for each member.

        This is the size of the change in the log-likelihood, per row, when the scores go from 0 to
        ±1.
        """
        total = np.zeros(len(theta))
        for part in self._parts(theta, events):
            every, ones = np.arange(len(part.layout.cells)), np.ones(part.layout.slots.shape)
            below, at, above = (part.loglik(every, score * ones) for score in (-1, 0, 1))
            total += np.bincount(part.layout.member, np.abs((below + above) / 2 - at), len(theta))
        return total / self.rows.events.count[events]


def _add_blocks(total: QuadraticModel, part: Conditional, by_block: QuadraticModel) -> None:
    members = part.layout.member_of_block
    first, count = members.min(), np.ptp(members) + 1
    summed = QuadraticModel(*(sums(members - first, each, count) for each in by_block))
    total.add(slice(first, first + count), summed)


@dataclass(frozen=True, eq=False)
class _EarlierStage:
    """A chain without its later stages. It uses only the inputs whose indices are in `kept`."""

    pointwise: PointwiseLikelihood
    kept: list[int]
    is_one_program = False

    def loglik(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.pointwise.loglik(values[self.kept], rows)

    def __call__(self, values: np.ndarray, rows: np.ndarray) -> RowDerivatives:
        found = self.pointwise(values[self.kept], rows)
        score, hessian = np.zeros_like(values), np.zeros((len(values), *values.shape))
        score[self.kept], hessian[np.ix_(self.kept, self.kept)] = found.score, found.hessian
        return RowDerivatives(found.value, score, hessian)
