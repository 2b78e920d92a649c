"""`EventLikelihood`: the interface of every way of combining an event's rows into a likelihood."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pfield.engine.batch import QuadraticModel
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.residuals import Residuals
from pfield.notices import Notice


class Effort(NamedTuple):
    """How expensive and how accurate a likelihood is, so that searches can budget their work."""

    # The time needed for one row, as a multiple of the time for an independent row.
    row_cost: int = 1
    # The optimiser of a profile likelihood or a calibration stops once a step raises the
    # log-likelihood by less than this.
    tolerance: float = 1e-8
    # Whether an evaluation takes so long that searches and grids must use few points.
    is_slow: bool = False

    @classmethod
    def of_integral(cls, *, is_slow: bool) -> "Effort":
        """The effort of a likelihood that integrates out random effects or shared errors."""
        return cls(row_cost=30, tolerance=3e-3 if is_slow else 1e-5, is_slow=is_slow)


class EventLikelihood(Protocol):
    """The likelihood of whole events, as a function of the parameters.

    An event is a group of rows of the data that is fitted separately from the others.

    `theta` is a batch of parameter vectors, shaped (batch, parameter), and `events` gives the index
    of the event at which each one is evaluated. A method with no `events` argument takes exactly
    one parameter vector for each event. Results that have a value for each row list the first
    vector's rows, then the second's, and so on.
    """

    @property
    def effort(self) -> Effort: ...

    def near(self, theta: np.ndarray) -> "EventLikelihood":
        """The same likelihood, prepared for many quick evaluations around `theta`."""

    def accuracy_warnings(self, theta: np.ndarray) -> list[tuple[int, Notice]]:
        """(event, warning) for each event whose likelihood is not to be trusted at `theta`."""

    def observed_information(self, theta: np.ndarray) -> np.ndarray | None:
        """Each event's observed information, or None if `quadratic_model` already gives it."""

    def loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The log-likelihood: NaN if the model is undefined, -inf if a reading is impossible."""

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient."""

    def quadratic_model(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        """The log-likelihood with its first and second derivatives."""

    def field_scoring(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The Gauss-Newton matrix of `quadratic_model`, for use on the field's parameters only.

        The entries for settings, such as a noise level, may be incomplete if that saves time.
        """

    def expected_information(
        self,
        theta: np.ndarray,
        events: np.ndarray,
        stage: str = "received",
        *,
        approximate: bool = False,
    ) -> np.ndarray:
        """The Fisher information, shaped (batch, parameter, parameter).

        `stage` says where the readings are taken: after the sensor's noise ("raw"), after the
        quantizer ("quantized") or after the channel ("received").
        `approximate` allows a quicker and less accurate method, which suits large batches.
        """

    def variance_shares(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Split the Cramér-Rao variances of a single event among its rows: (row, parameter).

        `covariance` is the inverse of the Fisher information at `theta`.
        """

    def clusters(self, sensors: np.ndarray) -> np.ndarray:
        """Each row's cluster number for sandwich standard errors, given its sensor's number."""

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """The field at each row, with any declared random effects at their likeliest values."""

    def score_covariance(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Each event's covariance of the score, which is the middle factor of the sandwich.

        `clusters` has each row's cluster number. The numbering does not restart at a new event.
        """

    def pointwise_loglik(self, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood, given the other rows of its event."""

    def leave_one_out(
        self, theta: np.ndarray, events: np.ndarray, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood and a simulated reading, given the other rows of its event."""

    def conditional(self, theta: np.ndarray) -> tuple[PointwiseLikelihood, np.ndarray]:
        """The distribution of each reading, given the other rows of its event.

        Returns a likelihood of single rows, and the field and estimated settings to evaluate it at.
        """

    def residuals(self, theta: np.ndarray, seed: int) -> Residuals:
        """Each row's quantile residual, given the other rows of its event."""

    def draw(self, theta: np.ndarray, events: np.ndarray, seed: Any) -> np.ndarray:
        """Simulate a reading for each row."""
