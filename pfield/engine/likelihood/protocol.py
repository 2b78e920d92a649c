"""The one interface through which an event's rows are combined."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.residuals import Residuals
from pfield.notices import Notice


class Effort(NamedTuple):
    """How expensive and how accurate one evaluation of a likelihood is."""

    # The time needed for one row, as a multiple of the time for an independent row.
    row_cost: int = 1
    # A profile or a calibration stops optimising once the log-likelihood gains less than this.
    tolerance: float = 1e-8
    # Whether an evaluation takes so long that searches and grids must use few points.
    is_slow: bool = False


class EventLikelihood(Protocol):
    """The likelihood of whole events, as a function of the parameters.

    `theta` is shaped (member, parameter), and `events` gives the event of each member. A method
    with no `events` argument takes exactly one member for each event. Results that have a value for
    each row list the first member's rows, then the second's, and so on.
    """

    @property
    def effort(self) -> Effort: ...

    def near(self, theta: np.ndarray) -> "EventLikelihood":
        """The same likelihood, prepared for many quick evaluations around `theta`."""

    def doubts(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """A warning for each event whose likelihood is a poor approximation here."""

    def observed_information(self, theta: np.ndarray) -> np.ndarray | None:
        """Each event's observed information, or None if `quadratic_model` gives it exactly."""

    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The log-likelihood: NaN if the model is undefined, -inf if a reading is impossible."""

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient."""

    def quadratic_model(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        """The log-likelihood with its first and second derivatives."""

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
        """Each row's contribution to the Cramér-Rao variances of one event: (row, parameter)."""

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        """Each row's cluster for the sandwich standard errors, given the number of its sensor."""

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """The field at each row, with any declared random effects at their likeliest values."""

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """The covariance of the score, which is the middle factor of the sandwich estimator.

        `clusters` has each row's cluster number. The numbers run on from one event to the next.
        """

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
        """Simulate a reading for each row."""
