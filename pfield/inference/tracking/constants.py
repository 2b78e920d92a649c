"""The uncertainty of a track's constant parameters, and what it adds to that of the path.

The readings are linearised around the smoothed paths. A Kalman filter and smoother then give how
far the estimated path moves when each constant changes. From that follows the information on the
constants that is left when the path is unknown (a Schur complement).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfield.engine.matrices import unit_diagonal
from pfield.inference.tracking.motion import Dynamics
from pfield.inference.tracking.particle_filter import Cloud, moments
from pfield.inference.tracking.sequence import StateSpace

# A constant is confounded with the path if not knowing the path removes more than this share of its
# information.
_CONFOUNDED = 0.6
# Eigenvalues are raised to at least this, so that an undetermined constant gets a huge standard
# error and the inversion does not fail.
_RIDGE = 1e-9


class ConstantErrors(NamedTuple):
    """The uncertainty of the parameters that stay constant along a track.

    `complete` is their information if the path were known, and `observed` is their information with
    the path unknown. `filtered` and `smoothed` are the derivatives of the estimated states with
    respect to the constants, shaped (step, entry of the state, constant).
    """

    complete: np.ndarray
    observed: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(_inverse(self.observed)))

    @property
    def is_confounded(self) -> np.ndarray:
        """A mask of the constants that lose most of their precision because the path is unknown."""
        return np.diag(_inverse(self.complete)) < (1 - _CONFOUNDED) * self.standard_errors**2

    def added(self, derivatives: np.ndarray) -> np.ndarray:
        """The covariance that the constants' uncertainty adds to each step's state.

        `derivatives` is either `filtered` or `smoothed`.
        """
        return derivatives @ _inverse(self.observed) @ derivatives.mT

    def accelerated(self, step: np.ndarray, most: float) -> np.ndarray:
        """Extrapolate an EM step towards EM's limit (Louis, 1982), by a factor of up to `most`."""
        damped = self.observed + (self.complete - self.observed) / most
        return _inverse(damped) @ self.complete @ step


def constant_errors(
    space: StateSpace,
    dynamics: Dynamics,
    first_states: np.ndarray,
    clouds: Sequence[Cloud],
    times: np.ndarray,
    information: np.ndarray,
) -> ConstantErrors:
    """Compute the information on the constants, and how the path depends on them.

    `first_states` has draws of the first state from its prior. `information` is the Fisher
    information of each time step's readings about all the parameters, shaped (step, parameter,
    parameter).
    """
    constants, moving_count = np.flatnonzero(space.is_constant), len(space.moving)
    state_information = np.zeros((len(times), dynamics.size, dynamics.size))
    cross_information = np.zeros((len(times), dynamics.size, len(constants)))
    state_information[:, :moving_count, :moving_count] = information[:, space.moving][
        ..., space.moving
    ]
    cross_information[:, :moving_count] = information[:, space.moving][..., constants]
    first_covariance = moments(
        first_states, np.full(first_states.shape[1], 1 / first_states.shape[1])
    )[1]
    starts_afresh = np.zeros(len(times), bool)
    starts_afresh[0] = True
    for step, cloud in enumerate(clouds):
        if cloud.restart:  # the source jumped, `restart` - 1 steps before this one
            starts_afresh[step + 1 - cloud.restart] = True
    filtered, smoothed = _state_derivatives(
        dynamics, first_covariance, starts_afresh, times, state_information, cross_information
    )

    # A flat prior counts as a normal one of the same variance.
    prior = np.diag(12 / np.diff(space.whole.space.bounds, axis=0)[0, constants] ** 2)
    complete = information.sum(axis=0)[np.ix_(constants, constants)] + prior
    observed = complete + np.einsum("tei,tej->ij", cross_information, smoothed)
    return ConstantErrors(complete, observed, filtered, smoothed)


def _state_derivatives(
    dynamics: Dynamics,
    first_covariance: np.ndarray,
    starts_afresh: np.ndarray,
    times: np.ndarray,
    state_information: np.ndarray,
    cross_information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the filtered and the smoothed states with respect to the constants.

    They obey the recursions of a Kalman filter and a Rauch-Tung-Striebel smoother.
    `state_information` is each step's information on the state, and `cross_information` that
    between the state and the constants. Where `starts_afresh`, the state's covariance is reset to
    `first_covariance`.
    """
    filtered = np.zeros_like(cross_information)
    predicted = np.zeros_like(cross_information)
    gains = np.zeros_like(state_information)
    covariance, identity = first_covariance, np.eye(dynamics.size)
    for step in range(len(times)):
        predicted_covariance = first_covariance
        if not starts_afresh[step]:
            transition, root = dynamics.matrices(times[step] - times[step - 1])
            predicted_covariance = transition @ covariance @ transition.T + root @ root.T
            predicted[step] = transition @ filtered[step - 1]
            gains[step] = np.linalg.solve(predicted_covariance, transition @ covariance).T
        covariance = np.linalg.solve(
            identity + predicted_covariance @ state_information[step], predicted_covariance
        )
        filtered[step] = predicted[step] - covariance @ (
            state_information[step] @ predicted[step] + cross_information[step]
        )
    smoothed = filtered.copy()
    for step in range(len(times) - 1, 0, -1):
        smoothed[step - 1] += gains[step] @ (smoothed[step] - predicted[step])
    return filtered, smoothed


def _inverse(information: np.ndarray) -> np.ndarray:
    scaled, root = unit_diagonal((information + information.T) / 2)
    eigenvalues, directions = np.linalg.eigh(scaled)
    return directions / np.maximum(eigenvalues, _RIDGE) @ directions.T / np.outer(root, root)
