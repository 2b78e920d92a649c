"""The one interface through which an event's rows are combined."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.residuals import Residuals
from pfield.notices import Notice


class Effort(NamedTuple):
    """What one evaluation of a likelihood costs, and how exact it is."""

    # The time that one row takes, as a multiple of an independent row's.
    row_cost: int = 1
    # The gain in log-likelihood below which a profile or a calibration stops climbing.
    tolerance: float = 1e-8
    # Whether an evaluation takes so long that searches and grids must use few points.
    is_slow: bool = False


class EventLikelihood(Protocol):
    """The likelihood of whole events, as a function of the parameters.

    `theta` is shaped (member, parameter), and `events` names each member's event. A method
    without `events` takes one member for each event. Results by row follow the members' order.
    """

    @property
    def effort(self) -> Effort: ...

    def near(self, theta: np.ndarray) -> "EventLikelihood":
        """The same likelihood, prepared for many quick evaluations around `theta`."""

    def doubts(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """A warning for each event whose likelihood is a poor approximation here."""

    def observed_information(self, theta: np.ndarray) -> np.ndarray | None:
        """For each event; or None if that of `quadratic_model` is exact already."""

    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """NaN where the model is undefined, and minus infinity where a reading is impossible."""

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient."""

    def quadratic_model(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        """The log-likelihood and two derivatives."""

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        """The Fisher information at a stage of the chain; `approximate` is for large batches."""

    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of one event's Cramér-Rao bound, split over the rows: (row, parameter)."""

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        """From a number for each row's sensor, one for the rows that sandwich errors add up."""

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """The field at each row, with any declared random effects at their likeliest values."""

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """The middle of the sandwich. `clusters` numbers the rows' sensors, event after event."""

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood, given the other rows of its event."""

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood and a new reading of it, given the other rows of its event."""

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        """A chain and its inputs that describe each row, given the other rows of its event."""

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        """Each row's quantile residual, given the other rows of its event."""

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        """A reading for each row."""
