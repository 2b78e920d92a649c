"""The `EventLikelihood` of a model with random effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pfield.engine.batch import QuadraticModel, RowDerivatives, far_from_optimum
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.likelihood.effects import accuracy, laplace, quadrature
from pfield.engine.likelihood.effects.draws import posterior_scores
from pfield.engine.likelihood.effects.grouping import Grouping, Layout, sums
from pfield.engine.likelihood.effects.modes import Conditional, Modes, best_probes, find_modes
from pfield.engine.likelihood.effects.precision import Precision
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.residuals import Residuals, quantile_residuals
from pfield.engine.likelihood.row_information import staged_information, up_to
from pfield.engine.likelihood.simulated_information import replicate_count, settled_information
from pfield.errors import DataError, PfieldError
from pfield.notices import Notice

# Lines of quadrature, and entries of the cells' matrices, that are worked on at a time.
_MOST_LINES, _MOST_ENTRIES = 2**13, 2**21
# With more rows in an event, an evaluation takes some milliseconds.
_MANY_ROWS = 100
# Quadrature needs only a rough mode, as the centre of its rule.
_MODE_TOLERANCE = 1e-6
# Simulated effects may make this share of the groups invalid. Those are drawn again.
_MOST_INVALID = 0.01


class ScoreMoments(NamedTuple):
    """The scores' mode, their covariance, and the mode's derivative in the parameters."""

    mode: np.ndarray
    covariance: np.ndarray
    drift: np.ndarray


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`rows` has every effect at its mean. `inputs` takes the scores as further parameters.

    `labels` is shaped (row, effect), and `is_setting` marks the parameters that enter no field but
    through a spread. Where every effect is added to the field, `is_additive` is true.
    """

    rows: IndependentRows
    inputs: ChainInputs
    labels: np.ndarray
    is_setting: np.ndarray
    is_additive: bool = False
    # Where along the chain the readings are taken.
    stage: str = "received"

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.labels, self.rows.events)

    @cached_property
    def _cells(self) -> IndependentRows:
        order, pointwise = self._grouping.order, self.rows.pointwise
        chain: Any = up_to(pointwise.with_readings(order, pointwise.reading[order]), self.stage)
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
        """The lines of quadrature for each group, or None where Laplace's method is used."""
        size = self.labels.shape[1]
        across = quadrature.LINES_ACROSS.get(size) if len(self._grouping.factors) == 1 else None
        return across and across ** (size - 1)

    @property
    def effort(self) -> Effort:
        is_slow = bool(self.rows.events.count.max() > _MANY_ROWS / (self._lines or 10))
        return Effort(row_cost=30, tolerance=3e-3 if is_slow else 1e-5, is_slow=is_slow)

    def near(self, theta: np.ndarray) -> "RandomEffects":
        return self

    def observed_information(self, theta: np.ndarray) -> None:
        return None

    def _whole(self, theta: np.ndarray, events: np.ndarray) -> Conditional:
        cells = self._grouping.event_cells.take(events)
        return Conditional(self._cells, Layout(self._grouping, cells.rows, cells.members), theta)

    def _parts(self, theta: np.ndarray, events: np.ndarray | None) -> Iterator[Conditional]:
        """The members' cells in order, in runs that fit in memory and split no block."""
        events = np.arange(len(theta)) if events is None else events
        cells, size = self._grouping.event_cells.take(events), theta.shape[1] + self.labels.shape[1]
        most = max(min(_MOST_LINES // (self._lines or 1), _MOST_ENTRIES // size**2), 1)
        ends = [0, *(cells.ends[block.stop - 1] for block in cells.blocks(most))]
        if len(self._grouping.factors) == 1:
            ends = [*range(0, cells.size, most), cells.size]
        for run in map(slice, ends, ends[1:]):
            layout = Layout(self._grouping, cells.rows[run], cells.members[run])
            yield Conditional(self._cells, layout, theta)

    def _modes(self, part: Conditional) -> Modes:
        start = np.zeros(part.layout.size) if self.is_additive else best_probes(part)
        return find_modes(part, start, _MODE_TOLERANCE if self._lines else laplace.TOLERANCE)

    def _by_block(self, part: Conditional, *, is_check: bool = False) -> QuadraticModel:
        modes = self._modes(part)
        if not self._lines:
            return laplace.marginal_derivatives(part, modes, self.is_setting)
        nodes = quadrature.integrate(part, modes, is_normal=self._is_normal, is_check=is_check)
        return quadrature.marginal_derivatives(part, nodes)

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
    def quadratic_model(
        self, theta: np.ndarray, events: np.ndarray | None, *, is_check: bool = False
    ) -> QuadraticModel:
        total = QuadraticModel.zeros(*theta.shape)
        for part in self._parts(theta, events):
            members, found = part.layout.member_of_block, self._by_block(part, is_check=is_check)
            first, count = members.min(), np.ptp(members) + 1
            summed = QuadraticModel(*(sums(members - first, each, count) for each in found))
            total.add(slice(first, first + count), summed)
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
        if self._lines:
            both = (self.quadratic_model(theta, None, is_check=each) for each in (False, True))
            is_rough = accuracy.shifts(*both) > accuracy.MOST_SHIFT
        else:
            is_rough = np.abs(errors) > accuracy.MOST_LAPLACE_ERROR * np.sqrt(labels)
        for event in np.flatnonzero(is_rough).tolist():
            reasons[event] = "the readings leave their distribution far from normal"
        return [(event, accuracy.doubtful_integral(reason)) for event, reason in reasons.items()]

    @far_from_optimum()
    def influence(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """For each member, the mean change in a row's log-likelihood from scores of one."""
        total = np.zeros(len(theta))
        for part in self._parts(theta, events):
            every, ones = np.arange(len(part.layout.cells)), np.ones(part.layout.slots.shape)
            below, at, above = (part.loglik(every, score * ones) for score in (-1, 0, 1))
            total += np.bincount(part.layout.member, np.abs((below + above) / 2 - at), len(theta))
        return total / self.rows.events.count[events]

    def _in_row_order(self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray) -> tuple:
        """The batch of cells at these scores, and the order that gives the members' rows."""
        cells = self._grouping.event_cells.take(events)
        spans = self._grouping.cells.take(cells.rows)
        order = np.lexsort([self._grouping.order[spans.rows], cells.members[spans.members]])
        return np.hstack([theta[cells.members], scores]), spans, order

    def _values(self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The chain's inputs at the members' rows, from each cell's scores."""
        members, spans, order = self._in_row_order(theta, events, scores)
        return self._cells.inputs.values(members, spans)[:, order]

    @far_from_optimum()
    def _cell_scores(self, theta: np.ndarray, events: Any, rng: Any = None) -> np.ndarray:
        """Each cell's scores: at their mode, or drawn from their posterior with `rng`."""
        found = []
        for part in self._parts(theta, events):
            scores = (modes := self._modes(part)).scores
            if rng is not None:
                scores = posterior_scores(part, modes, rng, is_normal=self._is_normal)
            found.append(scores[part.layout.slots])
        return np.vstack(found)

    def drawn_scores(self, theta: np.ndarray, seed: Any) -> np.ndarray:
        """Of one event, a posterior draw for each member, shaped (member, cell, effect)."""
        events, rng = np.zeros(len(theta), int), np.random.default_rng(seed)
        scores = self._cell_scores(theta, events, rng)
        return scores.reshape(len(theta), -1, scores.shape[1])

    def cell_of(self, rows: np.ndarray) -> np.ndarray:
        return self._grouping.cell_of_row[rows]

    @far_from_optimum()
    def given_scores(
        self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood and a new reading of it, at these scores of the cells."""
        values, rows = self._values(theta, events, scores), self.rows.events.take(events).rows
        return self.rows.pointwise.loglik(values, rows), self.rows.pointwise.at(values, rows).draw(
            seed
        )

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Given a draw of the effects from their posterior, as in PyMC's own model."""
        rng = np.random.default_rng(seed)
        return self.given_scores(theta, events, self._cell_scores(theta, events, rng), rng)

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return self.leave_one_out(theta, events, 0)[0]

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        """With the effects at their mode."""
        events = np.arange(len(theta))
        return self.rows.pointwise, self._values(theta, events, self._cell_scores(theta, events))

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return self.conditional(theta)[1][0]

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        """At one posterior draw of the effects, which makes them standard normal and independent.

        Waagepetersen (2006) proposed this. Each event gets the same random numbers.
        """
        events, pointwise = np.arange(len(theta)), self.rows.pointwise
        each = (
            self._cell_scores(theta[[e]], events[[e]], np.random.default_rng([seed, 4]))
            for e in events
        )
        values = self._values(theta, events, np.vstack([*each]))

        def log_tails(rows: np.ndarray) -> np.ndarray:
            return pointwise.log_tails(values.take(rows, axis=1), rows)

        quick = pointwise.quick_log_below(values, self.rows.events.rows)
        return quantile_residuals(
            pointwise, log_tails, quick, pointwise.are_valid(values), self.rows.events, seed
        )

    @far_from_optimum()
    def moments(self, theta: np.ndarray, rows: np.ndarray) -> ScoreMoments:
        """Of one event, for points that have the labels of these `rows` (point, effect).

        A row of -1 stands for a new label, whose score has its prior.
        """
        whole, is_known = self._whole(theta[None], np.zeros(1, int)), rows >= 0
        modes = self._modes(whole)
        slots = whole.layout.slots[self.cell_of(rows), np.arange(rows.shape[1])]
        both = is_known[:, :, None] & is_known[:, None]
        covariance = np.where(both, modes.precision.covariance(slots), np.eye(rows.shape[1]))
        drift = laplace.profiled(whole, modes).drift[slots] * is_known[..., None]
        return ScoreMoments(modes.scores[slots] * is_known, covariance, drift)

    @far_from_optimum()
    def _prior_scores(self, theta: np.ndarray, events: np.ndarray, rng: Any) -> np.ndarray:
        layout = self._whole(theta, events).layout
        scores = rng.standard_normal(layout.size)
        for _ in range(10):
            members, spans, _order = self._in_row_order(theta, events, scores[layout.slots])
            is_valid = self.rows.pointwise.are_valid(self._cells.inputs.values(members, spans))
            wrong = ~spans.reduce(is_valid, np.logical_and)
            if not wrong.any() or wrong.mean() > _MOST_INVALID:
                break
            scores[layout.slots[wrong]] = rng.standard_normal(layout.slots[wrong].shape)
        return scores[layout.slots]

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        rng, rows = np.random.default_rng(seed), self.rows.events.take(events).rows
        values = self._values(theta, events, self._prior_scores(theta, events, rng))
        if (wrong := rows[~self.rows.pointwise.are_valid(values)]).size:
            raise DataError(
                f"{self.rows.pointwise.place(wrong[0])}: a random effect was drawn at which the "
                "field or a setting is not valid. If it must be positive, write it as exp(effect)."
            )
        pointwise = up_to(self.rows.pointwise, self.stage)
        kept = [self.rows.pointwise.varying.index(key) for key in pointwise.varying]
        return pointwise.at(values[kept], rows).draw(rng)

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        """The mean observed information of simulated readings, always from the same seed."""
        at_stage, matrices = replace(self, stage=stage), []
        for point, event in zip(theta, events, strict=True):
            most = replicate_count(self.rows.events.count[event], approximate=approximate)
            simulate = partial(at_stage._replicates, point, event, np.random.default_rng(0))
            try:
                matrices.append(settled_information(simulate, most, len(point)))
            except DataError:
                if not approximate:  # a batch may well hold parameters that are not valid
                    raise
                matrices.append(np.full((len(point), len(point)), np.nan))
        return np.array(matrices)

    def _replicates(self, theta: np.ndarray, event: int, rng: Any, count: int) -> QuadraticModel:
        members, events = np.tile(theta, (count, 1)), np.full(count, event)
        simulated = self._with_readings(events, self.draw(members, events, rng))
        return simulated.quadratic_model(members, None)

    def _with_readings(self, events: np.ndarray, reading: np.ndarray) -> "RandomEffects":
        """Copies of these events with other readings, which may be of an earlier stage."""
        spans = self.rows.events.take(events)
        pointwise = self.rows.pointwise.with_readings(spans.rows, reading)
        rows = IndependentRows(self.rows.inputs.moved(spans.rows, {}), pointwise, spans.packed())
        inputs, labels = self.inputs.moved(spans.rows, {}), self.labels[spans.rows]
        return replace(self, rows=rows, inputs=inputs, labels=labels)

    def _linearised(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one event, with every effect at its mean: each row's Jacobian and information."""
        spans = self.rows.events.take(np.zeros(len(theta), int))
        members = np.hstack([theta, np.zeros((len(theta), self.labels.shape[1]))])
        values = self.inputs.values(members, spans)
        weight = staged_information(self.rows.pointwise, values, spans.rows, approximate=True)
        return self.inputs.jacobian(members, spans), np.nan_to_num(weight, posinf=0)

    @far_from_optimum()
    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """With the effects taken as linear. The variance of a setting is split evenly."""
        layout, cell = self._whole(theta, np.zeros(1, int)).layout, self._grouping.cell_of_row
        jacobian, weight = self._linearised(theta)
        direct, through = np.split(jacobian, [theta.shape[1]], axis=2)
        joint = sums(
            cell, np.einsum("rak,abr,rbi->rki", through, weight, jacobian), len(layout.cells)
        )
        coupling, information = np.split(joint, [theta.shape[1]], axis=2)
        coupling = sums(layout.slots.ravel(), coupling.reshape(-1, theta.shape[1]), layout.size)
        drift = -Precision(layout, information).solve(coupling)[layout.slots[cell]]
        shares = np.einsum(
            "rai,abr,rbi->ri", direct @ covariance, weight, (direct + through @ drift) @ covariance
        )
        total, variance = shares.sum(axis=0), np.diag(covariance)
        is_field = (total > variance / 2) & ~self.is_setting
        return np.where(is_field, shares / np.where(is_field, total, 1), 1 / len(shares)) * variance

    def information_factors(self, theta: np.ndarray) -> np.ndarray:
        """As for independent rows, if each row has its own effects. They are taken as linear."""
        rows = IndependentRows(self.inputs, self.rows.pointwise, self.rows.events)
        scores = np.zeros((len(theta), self.labels.shape[1]))
        factors = rows.information_factors(np.hstack([theta, scores]))
        direct, through = np.split(factors, [theta.shape[1]], axis=2)
        variances, axes = np.linalg.eigh(through.mT @ through)
        return direct @ axes / np.sqrt(1 + variances)[..., None, :]

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        """Rows that share a sensor or an effect are in one cluster."""
        events = self.rows.events
        layout = self._whole(np.empty((len(events.count), 0)), np.arange(len(events.count))).layout
        blocks = layout.block_of_cell[self._grouping.cell_of_row] + sensors.max() + 1
        links = scipy.sparse.coo_array(
            (np.ones(len(blocks)), (sensors, blocks)), (blocks.max() + 1,) * 2
        )
        clusters = connected_components(links, directed=False)[1][sensors]
        if (events.reduce(clusters, np.minimum) == events.reduce(clusters, np.maximum)).any():
            raise PfieldError(
                "sandwich errors need independent groups of rows, but the random effects and the "
                'sensors link every row to every other. Use errors="observed".'
            )
        return clusters

    @far_from_optimum()
    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        count = clusters.max() + 1
        scores = np.zeros((count, theta.shape[1]))
        cluster_of_cell = clusters[self._grouping.order[self._grouping.cells.first]]
        for part in self._parts(theta, None):
            cluster = np.empty(len(part.layout.member_of_block), int)
            cluster[part.layout.block_of_cell] = cluster_of_cell[part.layout.cells]
            scores += sums(cluster, self._by_block(part).gradient, count)
        first = self.rows.events.reduce(clusters, np.minimum)
        return np.add.reduceat(scores[:, :, None] * scores[:, None], first)


@dataclass(frozen=True, eq=False)
class _EarlierStage:
    """A chain that is cut short, and so uses only the inputs at `kept`."""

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
