"""The likelihood of rows that are independent given the field: a sum over each event's rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfield.chain.ordered import EstimatedTable
from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.compiler.chain_inputs import ChainInputs
from pfield.engine.compiler.differenced_inputs import DifferencedInputs
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.residuals import Residuals, quantile_residuals
from pfield.engine.likelihood.row_information import staged_information
from pfield.engine.matrices import unit_diagonal
from pfield.notices import Notice

# Rows are evaluated this many at a time, so that memory does not grow with the data.
_BLOCK = 2**17
# Where possible, one compiled loop computes the field, the likelihood and the sums of the
# derivatives. It adds the rows one at a time, so its rounding error grows with their number, and it
# is not used for an event with more rows than this.
_MOST_FUSED = 2**15
# The expected information is computed for this many rows at a time. A spline may be built for each
# such block of rows, and a large block shares that cost among many rows.
_INFORMATION_BLOCK = 2**20

# A function whose terms are summed in place of the log-likelihood, such as the expected
# complete-data log-likelihood in EM. Its arguments are the field and estimated settings, an index
# that identifies each parameter vector of the batch, and the rows that each vector uses. It returns
# each row's term with its derivatives.
Surrogate = Callable[[np.ndarray, np.ndarray, Spans], RowDerivatives]


@dataclass(frozen=True, eq=False)
class IndependentRows:
    """The `EventLikelihood` of independent rows.

    `inputs` computes the field and the estimated settings from the parameters. `pointwise` computes
    each row's log-likelihood from those, and `events` says which rows are fitted together.

    The class can also sum other terms over the rows, which EM, calibration and design need.
    """

    inputs: ChainInputs
    pointwise: PointwiseLikelihood
    events: Spans

    @property
    def effort(self) -> Effort:
        # Assume that a black-box field is slow, and that its solver makes its derivatives noisy.
        is_black_box = isinstance(self.inputs, DifferencedInputs)
        return Effort(row_cost=1000, tolerance=1e-4, is_slow=True) if is_black_box else Effort()

    def near(self, theta: np.ndarray) -> "IndependentRows":
        return self

    def accuracy_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """Warn of each event in which two estimated thresholds of the quantizer coincide."""
        if not isinstance(table := self.pointwise.stages.quantizer, EstimatedTable):
            return []
        chain = self.pointwise.at(self.values(theta), self.events.rows)
        return [
            (event, _empty_level(point))
            for point, has_met in table.empty_levels(chain.settings, chain.noise_spread()).items()
            for event in np.flatnonzero(self.events.reduce(has_met, np.logical_or)).tolist()
        ]

    def observed_information(self, theta: np.ndarray) -> None:
        return None

    def values(self, theta: np.ndarray) -> np.ndarray:
        """The field and estimated settings, shaped (input, row), with one `theta` per event."""
        return self.inputs.values(theta, self.events)

    def _blocks(
        self, theta: np.ndarray, events: np.ndarray, rows: int = _BLOCK
    ) -> Iterator[tuple[slice, Spans, np.ndarray]]:
        """Split a batch into blocks of about `rows` rows.

        For each block, yields a slice of `theta`, the rows that those parameter vectors use, and
        the field and estimated settings at those rows.
        """
        spans = self.events.take(events)
        for block in spans.blocks(rows):
            block_spans = spans if block == slice(0, len(events)) else spans.take(block)
            yield block, block_spans, self.inputs.values(theta[block], block_spans)

    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        blocks = self._blocks(theta, events)
        return np.hstack(
            [spans.reduce(self.pointwise.loglik(v, spans.rows)) for _, spans, v in blocks]
        )

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        blocks = self._blocks(theta, events)
        return np.hstack([self.pointwise.loglik(values, spans.rows) for _, spans, values in blocks])

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.pointwise(self.values(theta), self.events.rows)
        return self.events.reduce(rows.value), self.inputs.gradient(theta, self.events, rows)

    @cached_property
    def _fused(self) -> Callable[[np.ndarray, Spans], QuadraticModel] | None:
        """A function that computes `quadratic_model` in one compiled loop, if that is possible."""
        if not self.pointwise.is_one_program or self.events.count.max() > _MOST_FUSED:
            return None
        return self.inputs.fused(self.pointwise.known_cell_program(self.pointwise.varying))

    def field_scoring(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return self.quadratic_model(theta, events).scoring

    def quadratic_model(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        surrogate: Surrogate | None = None,
        members: Any = None,
    ) -> QuadraticModel:
        """The log-likelihood with its first and second derivatives.

        If `surrogate` is given, such as EM's Q, its terms are summed in place of the rows'
        log-likelihoods. It is passed `members`, an index for each parameter vector in `theta`.
        """
        if surrogate is None and self._fused is not None:
            spans = self.events.take(events)
            blocks = spans.blocks(_BLOCK)
            return QuadraticModel.joined([self._fused(theta[b], spans.take(b)) for b in blocks])
        parts = []
        for block, block_spans, values in self._blocks(theta, events):
            if surrogate is None:
                rows = self.pointwise(values, block_spans.rows)
            else:
                rows = surrogate(values, members[block], block_spans)
            parts.append(self.inputs.pull_back(theta[block], block_spans, rows))
        return QuadraticModel.joined(parts)

    def summed(self, theta: np.ndarray, rows: RowDerivatives) -> QuadraticModel:
        """Sum the terms `rows` over each event, with derivatives with respect to the parameters."""
        return self.inputs.pull_back(theta, self.events, rows)

    def _weighted_squares(self, theta: np.ndarray, spans: Spans, weight: np.ndarray) -> np.ndarray:
        """For each parameter vector in `theta`, the matrix J' W J summed over its event's rows.

        J is the Jacobian of the inputs, which are the field and the estimated settings. W is
        `weight`, shaped (input, input, row).
        """
        rows = RowDerivatives(np.zeros(spans.size), np.zeros(weight.shape[1:]), -weight)
        return self.inputs.pull_back(theta, spans, rows).information

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        parts = []
        for block, spans, values in self._blocks(theta, events, _INFORMATION_BLOCK):
            weight = staged_information(
                self.pointwise, values, spans.rows, stage, approximate=approximate
            )
            parts.append(self._weighted_squares(theta[block], spans, weight))
        return np.concatenate(parts)

    def information_factors(self, theta: np.ndarray, stage: str = "received") -> np.ndarray:
        """Matrices V such that each row's Fisher information is V V'.

        The data must hold a single event. There is a V for each row and each parameter vector in
        `theta`, so the result is shaped (row, batch, parameter, column of V).
        """
        spans = self.events.take(np.zeros(len(theta), int))
        values = self.inputs.values(theta, spans)
        weight = staged_information(self.pointwise, values, spans.rows, stage, approximate=True)
        weight = np.nan_to_num(np.moveaxis(weight, -1, 0), posinf=0)
        if weight.shape[-1] == 1:
            root = np.sqrt(weight)
        else:
            variances, vectors = np.linalg.eigh(weight)
            root = vectors * np.sqrt(np.maximum(variances, 0))[:, None]
        factors = np.einsum("kai,kab->kib", self.inputs.jacobian(theta, spans), root)
        factors = np.nan_to_num(factors, posinf=0, neginf=0)
        factors = factors.reshape(len(theta), self.events.size, *factors.shape[1:])
        return np.ascontiguousarray(factors.swapaxes(0, 1))

    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        weight = staged_information(self.pointwise, self.values(theta), self.events.rows)
        influence = self.inputs.jacobian(theta, self.events) @ covariance
        return np.einsum("kai,abk,kbi->ki", influence, weight, influence)

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        return sensors

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return self.values(theta)[0]

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        score = self.pointwise(self.values(theta), self.events.rows).score
        # If every row is its own cluster, the result is the sum of the rows' squared scores.
        if clusters.max() + 1 == len(clusters):
            return self._weighted_squares(theta, self.events, score[:, None] * score)
        by_parameter = np.einsum("ak,kai->ik", score, self.inputs.jacobian(theta, self.events))
        by_cluster = np.array([np.bincount(clusters, of_rows) for of_rows in by_parameter])
        first_cluster = np.minimum.reduceat(clusters, self.events.first)
        return np.add.reduceat(by_cluster[:, None] * by_cluster, first_cluster, axis=-1).T

    def leverage(self, theta: np.ndarray) -> np.ndarray:
        """Each row's leverage: the diagonal of the hat matrix, with the field linearised."""
        values, spans = self.values(theta), self.events
        weight = np.zeros((len(values), len(values), spans.size))
        weight[0, 0] = np.abs(self.pointwise(values, spans.rows).hessian[0, 0])
        scaled, root = unit_diagonal(np.nan_to_num(self._weighted_squares(theta, spans, weight)))
        inverse = np.linalg.pinv(np.nan_to_num(scaled), 1e-10, hermitian=True)
        event = spans.members
        jacobian = self.inputs.jacobian(theta, spans)[:, 0] / root[event]
        terms = (
            column * (inverse[event, i] * jacobian).sum(axis=1)
            for i, column in enumerate(jacobian.T)
        )
        return weight[0, 0] * sum(terms)

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        return self.pointwise, self.values(theta)

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        pointwise, values = self.conditional(theta)
        log_below = pointwise.quick_log_below(values, self.events.rows)
        is_valid = pointwise.are_valid(values)

        def log_tails(rows: np.ndarray) -> np.ndarray:
            return pointwise.log_tails(values.take(rows, axis=1), rows)

        return quantile_residuals(pointwise, log_tails, log_below, is_valid, self.events, seed)

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        spans = self.events.take(events)
        return self.pointwise.at(self.inputs.values(theta, spans), spans.rows).draw(seed)

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        spans = self.events.take(events)
        values, pointwise = self.inputs.values(theta, spans), self.pointwise
        return pointwise.loglik(values, spans.rows), pointwise.at(values, spans.rows).draw(seed)


def _empty_level(point: float) -> Notice:
    message = (
        f"the thresholds on both sides of the level {point:g} have met, because no reading needs "
        "that level. Remove it from the quantizer's points, with one of those thresholds."
    )
    return Notice("empty_level", message)
