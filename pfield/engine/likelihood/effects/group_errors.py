"""Errors shared by groups of rows, treated as random effects that are added to the field."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, far_from_optimum
from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.likelihood.effects.nearby import GroupAnchor
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.protocol import Effort
from pfield.engine.likelihood.residuals import Residuals
from pfield.engine.likelihood.row_information import up_to
from pfield.engine.likelihood.shared.anchor import SHORTCUT_COST
from pfield.engine.likelihood.shared.event import SharedInputs
from pfield.engine.likelihood.shared.likelihood import SharedErrors

# The fast likelihood of `GroupAnchor` takes this many rows at a time, counted over all the members
# of a batch.
_SHORTCUT_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class GroupErrors(RandomEffects):
    """The `EventLikelihood` of group errors, which are integrated out like any random effects.

    An additive group error is also a special case of a Gaussian process, which `shared` describes.
    The diagnostics of a fit therefore reuse `SharedErrors` for the distribution of each row given
    the others, and for generalised least squares.

    `anchor` is set by `near`, and makes the likelihood faster around one point.
    """

    shared: SharedInputs = field(kw_only=True)
    anchor: GroupAnchor | None = field(default=None, kw_only=True)

    @cached_property
    def _as_process(self) -> SharedErrors:
        return SharedErrors(self.rows, self.shared)

    @property
    def effort(self) -> Effort:
        effort = super().effort
        return effort if self.anchor is None else effort._replace(row_cost=SHORTCUT_COST)

    @far_from_optimum()
    def near(self, theta: np.ndarray) -> "GroupErrors":
        """A copy that is faster near `theta`, if there is one event and one shared error."""
        if len(self.rows.events.count) > 1 or len(self.shared.terms) > 1:
            return self
        groups, [loglik] = self._grouping.cells, self.loglik(theta, np.zeros(1, int))
        mode, covariance, drift = self.moments(theta[0], self._grouping.order[groups.first, None])
        posterior = mode[:, 0], np.sqrt(covariance[:, 0, 0]), drift[:, 0]
        anchor = GroupAnchor(self._cells.pointwise, groups, theta[0], loglik, *posterior)
        return replace(self, anchor=anchor)

    def _inputs_and_sigma(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chain's inputs (input, member, row) and the error's sigma (member, row)."""
        spans, shape = self.rows.events.take(np.zeros(len(theta), int)), (len(theta), -1)
        values = self.rows.inputs.values(theta, spans)
        [sigma] = self.shared.values(theta, spans).values()
        return values.reshape(len(values), *shape), sigma.reshape(shape)

    @far_from_optimum()
    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        if self.anchor is None:
            return super().loglik(theta, events)
        loglik, is_done = np.empty(len(theta)), np.empty(len(theta), bool)
        order = self._grouping.order
        for block in self.rows.events.take(events).blocks(_SHORTCUT_ROWS):
            inputs = (part.take(order, axis=-1) for part in self._inputs_and_sigma(theta[block]))
            loglik[block], _, is_done[block] = self.anchor.integrate(theta[block], *inputs)
        if not is_done.all():
            loglik[~is_done] = super().loglik(theta[~is_done], events[~is_done])
        return loglik

    def least_squares(self, theta: np.ndarray, event: int) -> Callable[..., QuadraticModel]:
        return self._as_process.least_squares(theta, event)

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return self.rows.fitted(theta)

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        return self._as_process.conditional(theta)

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        return self._as_process.residuals(theta, seed)

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        return self._as_process.pointwise_loglik(theta, events)

    @far_from_optimum()
    def leave_one_out(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> Any:
        if self._is_normal:
            return self._as_process.leave_one_out(theta, events, seed)
        if self.anchor is None:
            return super().leave_one_out(theta, events, seed)
        (values, sigma), rng = self._inputs_and_sigma(theta), np.random.default_rng(seed)
        inputs = (part.take(self._grouping.order, axis=-1) for part in (values, sigma))
        _, rule, is_done = self.anchor.integrate(theta, *inputs)
        scores = rule.draw(rng)
        if not is_done.all():
            scores[~is_done] = self.drawn_z_scores(theta[~is_done], rng)[..., 0]
        pointwise, errors = self.rows.pointwise, sigma * scores[:, self._grouping.cell_of_row]
        is_multiplied = pointwise.stages.noise.is_multiplicative
        values[0] = values[0] * np.exp(errors) if is_multiplied else values[0] + errors
        values, rows = values.reshape(len(values), -1), self.rows.events.take(events).rows
        return pointwise.loglik(values, rows), pointwise.at(values, rows).draw(rng)

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        if self.stage == "received":
            return self._as_process.draw(theta, events, seed)
        return super().draw(theta, events, seed)

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        """The Fisher information: in closed form if the readings are normal, else by simulation."""
        is_normal = up_to(self.rows.pointwise, stage).stages.delivers_normal_readings
        source: Any = self._as_process if is_normal else super()
        return source.expected_information(theta, events, stage, approximate=approximate)

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        return sensors

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        return self._as_process.score_covariance(theta, clusters)
