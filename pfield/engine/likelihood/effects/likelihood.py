"""The `EventLikelihood` of a model with random effects.

`scores` here are the effects' z-scores: an effect is its mean plus its spread times its z-score. A
*cell* is a set of rows that share all their random effects.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.likelihood.effects import laplace
from pfield.engine.likelihood.effects.draws import posterior_scores
from pfield.engine.likelihood.effects.grouping import sums
from pfield.engine.likelihood.effects.marginal import MarginalLikelihood
from pfield.engine.likelihood.effects.precision import Precision
from pfield.engine.likelihood.independent import IndependentRows
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.residuals import Residuals, quantile_residuals
from pfield.engine.likelihood.row_information import staged_information, up_to
from pfield.engine.likelihood.simulated_information import replicate_count, settled_information
from pfield.errors import DataError, PfieldError

# Simulated effects can make a field or a setting invalid. If that happens in at most this fraction
# of the groups of rows, the effects of those groups are drawn again.
_MOST_INVALID = 0.01
# Invalid effects are drawn again at most this many times.
_MOST_REDRAWS = 10


class ZScoreMoments(NamedTuple):
    """The posterior of the random effects' z-scores at some points, in a normal approximation.

    `mode` is shaped (point, effect), and `covariance` is (point, effect, effect). `drift` (point,
    effect, parameter) is the derivative of the mode with respect to the parameters.
    """

    mode: np.ndarray
    covariance: np.ndarray
    drift: np.ndarray


class RandomEffects(MarginalLikelihood):
    """The `EventLikelihood` of a model with random effects.

    It extends the marginal likelihood with results by row, simulation and expected information.
    """

    def near(self, theta: np.ndarray) -> "RandomEffects":
        return self

    def observed_information(self, theta: np.ndarray) -> None:
        return None

    def _batch_of_cells(self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray) -> tuple:
        """A batch with one member for each cell of rows, at the z-scores `scores` (cell, effect).

        Returns each cell's parameters followed by its z-scores, the cells' rows, and the
        permutation that puts results for those rows back in the order of the data.
        """
        cells = self._grouping.event_cells.take(events)
        spans = self._grouping.cells.take(cells.rows)
        order = np.lexsort([self._grouping.order[spans.rows], cells.members[spans.members]])
        return np.hstack([theta[cells.members], scores]), spans, order

    def _values(self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The field and estimated settings (input, row), at the effects' z-scores `scores`."""
        members, spans, order = self._batch_of_cells(theta, events, scores)
        return self._cells.inputs.values(members, spans)[:, order]

    @far_from_optimum()
    def _cell_scores(self, theta: np.ndarray, events: Any, rng: Any = None) -> np.ndarray:
        """The z-scores (cell, effect): at their mode or, with `rng`, drawn from their posterior."""
        by_chunk = []
        for chunk in self._chunks(theta, events):
            modes = self._modes(chunk)
            scores = modes.scores
            if rng is not None:
                scores = posterior_scores(chunk, modes, rng, is_normal=self._is_normal)
            by_chunk.append(scores[chunk.layout.slots])
        return np.vstack(by_chunk)

    def drawn_z_scores(self, theta: np.ndarray, seed: Any) -> np.ndarray:
        """A posterior draw of the effects' z-scores at each row of `theta`, for a single event.

        The result is shaped (member, cell, effect).
        """
        events, rng = np.zeros(len(theta), int), np.random.default_rng(seed)
        scores = self._cell_scores(theta, events, rng)
        return scores.reshape(len(theta), -1, scores.shape[1])

    def prior_z_scores(self, theta: np.ndarray, seed: Any) -> np.ndarray:
        """A prior draw of the effects' z-scores at each row of `theta`, for a single event.

        The result is shaped (member, cell, effect).
        """
        events, rng = np.zeros(len(theta), int), np.random.default_rng(seed)
        scores = self._prior_scores(theta, events, rng)
        return scores.reshape(len(theta), -1, scores.shape[1])

    def cell_of(self, rows: np.ndarray) -> np.ndarray:
        return self._grouping.cell_of_row[rows]

    @far_from_optimum()
    def given_z_scores(
        self, theta: np.ndarray, events: np.ndarray, scores: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood and a simulated reading, at the z-scores (cell, effect)."""
        values, rows = self._values(theta, events, scores), self.rows.events.take(events).rows
        pointwise = self.rows.pointwise
        return pointwise.loglik(values, rows), pointwise.at(values, rows).draw(seed)

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood and a simulated reading, at one posterior draw of the effects.

        That is what the exported PyMC model gives, since it samples the effects.
        """
        rng = np.random.default_rng(seed)
        return self.given_z_scores(theta, events, self._cell_scores(theta, events, rng), rng)

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return self.leave_one_out(theta, events, 0)[0]

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        """The likelihood of single rows, and its inputs with the effects at their mode."""
        events = np.arange(len(theta))
        return self.rows.pointwise, self._values(theta, events, self._cell_scores(theta, events))

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return self.conditional(theta)[1][0]

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        """The residuals at one posterior draw of the effects.

        Under the model, such residuals are independent and standard normal, as Waagepetersen (2006)
        proposed. Each event gets the same random numbers.
        """
        events, pointwise = np.arange(len(theta)), self.rows.pointwise
        by_event = (
            self._cell_scores(theta[[e]], events[[e]], np.random.default_rng([seed, 4]))
            for e in events
        )
        values = self._values(theta, events, np.vstack([*by_event]))

        def log_tails(rows: np.ndarray) -> np.ndarray:
            return pointwise.log_tails(values.take(rows, axis=1), rows)

        log_below = pointwise.quick_log_below(values, self.rows.events.rows)
        return quantile_residuals(
            pointwise, log_tails, log_below, pointwise.are_valid(values), self.rows.events, seed
        )

    @far_from_optimum()
    def moments(self, theta: np.ndarray, rows: np.ndarray) -> ZScoreMoments:
        """The posterior of the effects' z-scores at some points, for a problem with one event.

        `rows` is shaped (point, effect). It gives a row of the data that has the same label as the
        point, for that effect. An entry of -1 stands for a new label, whose z-score keeps its
        standard normal prior.
        """
        whole, is_known = self._all_cells(theta[None], np.zeros(1, int)), rows >= 0
        modes = self._modes(whole)
        slots = whole.layout.slots[self.cell_of(rows), np.arange(rows.shape[1])]
        both = is_known[:, :, None] & is_known[:, None]
        covariance = np.where(both, modes.precision.covariance(slots), np.eye(rows.shape[1]))
        drift = laplace.profiled(whole, modes).drift[slots] * is_known[..., None]
        return ZScoreMoments(modes.scores[slots] * is_known, covariance, drift)

    @far_from_optimum()
    def _prior_scores(self, theta: np.ndarray, events: np.ndarray, rng: Any) -> np.ndarray:
        """Draw z-scores (cell, effect) from their prior, redrawing a few that are not valid."""
        layout = self._all_cells(theta, events).layout
        scores = rng.standard_normal(layout.size)
        for _ in range(_MOST_REDRAWS):
            members, spans, _order = self._batch_of_cells(theta, events, scores[layout.slots])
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
                f"{self.rows.pointwise.describe_row(wrong[0])}: a random effect was drawn at "
                "which the field or a setting is not valid. If it must be positive, write it as "
                "exp(effect)."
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
                if not approximate:  # A large batch may include invalid parameters, which get NaN.
                    raise
                matrices.append(np.full((len(point), len(point)), np.nan))
        return np.array(matrices)

    def _replicates(self, theta: np.ndarray, event: int, rng: Any, count: int) -> QuadraticModel:
        """Simulate an event `count` times, and return each log-likelihood with its derivatives."""
        members, events = np.tile(theta, (count, 1)), np.full(count, event)
        simulated = self._with_readings(events, self.draw(members, events, rng))
        return simulated.quadratic_model(members, None)

    def _with_readings(self, events: np.ndarray, reading: np.ndarray) -> "RandomEffects":
        """Copies of these events with other readings, which may be from an earlier chain stage."""
        spans = self.rows.events.take(events)
        pointwise = self.rows.pointwise
        pointwise = pointwise.with_readings(spans.rows, pointwise.reading[spans.rows])
        rows = IndependentRows(self.rows.inputs.moved(spans.rows, {}), pointwise, spans.packed())
        inputs, labels = self.inputs.moved(spans.rows, {}), self.labels[spans.rows]
        return replace(self, rows=rows, inputs=inputs, labels=labels, readings=reading)

    def _linearised(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's Jacobian and Fisher information, for one event with the effects at their mean.

        The Jacobian is shaped (row, input, parameter then z-score), and the information about the
        chain's inputs is (input, input, row).
        """
        spans = self.rows.events.take(np.zeros(len(theta), int))
        members = np.hstack([theta, np.zeros((len(theta), self.labels.shape[1]))])
        values = self.inputs.values(members, spans)
        weight = staged_information(self.rows.pointwise, values, spans.rows, approximate=True)
        return self.inputs.jacobian(members, spans), np.nan_to_num(weight, posinf=0)

    @far_from_optimum()
    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Split the Cramér-Rao variances among the rows, with the field linearised in the effects.

        Some variances are split evenly instead: those of noise levels and of the effects' spreads,
        and any for which the linearised field accounts for less than half.
        """
        layout, cell = self._all_cells(theta, np.zeros(1, int)).layout, self._grouping.cell_of_row
        jacobian, weight = self._linearised(theta)
        direct, by_score = np.split(jacobian, [theta.shape[1]], axis=2)
        joint = sums(
            cell, np.einsum("rak,abr,rbi->rki", by_score, weight, jacobian), len(layout.cells)
        )
        coupling, information = np.split(joint, [theta.shape[1]], axis=2)
        coupling = sums(layout.slots.ravel(), coupling.reshape(-1, theta.shape[1]), layout.size)
        drift = -Precision(layout, information).solve(coupling)[layout.slots[cell]]
        shares = np.einsum(
            "rai,abr,rbi->ri", direct @ covariance, weight, (direct + by_score @ drift) @ covariance
        )
        total, variance = shares.sum(axis=0), np.diag(covariance)
        is_field = (total > variance / 2) & ~self.is_setting
        return np.where(is_field, shares / np.where(is_field, total, 1), 1 / len(shares)) * variance

    def information_factors(self, theta: np.ndarray, stage: str = "received") -> np.ndarray:
        """Matrices V (row, member, parameter, rank) such that a row's information is V V'.

        The field is linearised in the effects, and no two rows are assumed to share an effect.
        """
        rows = IndependentRows(self.inputs, self.rows.pointwise, self.rows.events)
        scores = np.zeros((len(theta), self.labels.shape[1]))
        factors = rows.information_factors(np.hstack([theta, scores]), stage)
        direct, by_score = np.split(factors, [theta.shape[1]], axis=2)
        variances, axes = np.linalg.eigh(by_score.mT @ by_score)
        return direct @ axes / np.sqrt(1 + variances)[..., None, :]

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        """Each row's cluster number. Rows that share a sensor or an effect are in one cluster."""
        events = self.rows.events
        layout = self._all_cells(
            np.empty((len(events.count), 0)), np.arange(len(events.count))
        ).layout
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
        gradients = np.zeros((count, theta.shape[1]))
        cluster_of_cell = clusters[self._grouping.order[self._grouping.cells.first]]
        for chunk in self._chunks(theta, None):
            cluster = np.empty(len(chunk.layout.member_of_block), int)
            cluster[chunk.layout.block_of_cell] = cluster_of_cell[chunk.layout.cells]
            gradients += sums(cluster, self._derivatives_by_block(chunk).gradient, count)
        first_cluster = self.rows.events.reduce(clusters, np.minimum)
        return np.add.reduceat(gradients[:, :, None] * gradients[:, None], first_cluster)
