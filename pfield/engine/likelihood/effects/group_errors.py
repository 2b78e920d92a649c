"""Errors that groups of rows share, as random effects that are added to the field."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.residuals import Residuals
from pfield.engine.likelihood.row_information import up_to
from pfield.engine.likelihood.shared.event import SharedInputs
from pfield.engine.likelihood.shared.likelihood import SharedErrors


@dataclass(frozen=True, eq=False)
class GroupErrors(RandomEffects):
    """The likelihood is that of any random effects.

    An added error also has what a Gaussian process has: a normal distribution for each row given
    the others, and generalised least squares. The checks of a fit take those from the same code.
    """

    shared: SharedInputs = field(kw_only=True)

    @cached_property
    def _as_process(self) -> SharedErrors:
        return SharedErrors(self.rows, self.shared)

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

    def leave_one_out(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> Any:
        if self._is_normal:
            return self._as_process.leave_one_out(theta, events, seed)
        return super().leave_one_out(theta, events, seed)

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
        """Normal readings have it in closed form."""
        is_normal = up_to(self.rows.pointwise, stage).stages.delivers_normal_readings
        source: Any = self._as_process if is_normal else super()
        return source.expected_information(theta, events, stage, approximate=approximate)

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        return sensors

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        return self._as_process.score_covariance(theta, clusters)
