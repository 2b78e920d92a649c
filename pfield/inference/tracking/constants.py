"""The uncertainty of the constant parameters, and what it adds to that of the path.

The readings are linearised around the smoothed paths. A Kalman filter and smoother then give how
far the path moves with each constant, and so the information on the constants that is left when
the path is unknown (a Schur complement).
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
    """The information on the constants with the path known (`complete`) and unknown (`observed`).

    `filtered` and `smoothed` are the derivatives of the estimated states with respect to the
    constants, shaped (step, entry, constant).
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
        return np.diag(_inverse(self.complete)) < (1 - _CONFOUNDED) * self.standard_errors**2

    def added(self, shifts: np.ndarray) -> np.ndarray:
        """The covariance that the constants' uncertainty adds to states with these derivatives."""
        return shifts @ _inverse(self.observed) @ shifts.mT

    def accelerated(self, step: np.ndarray, most: float) -> np.ndarray:
        """Extrapolate an EM step to its limit (Louis, 1982), by a factor of at most `most`."""
        damped = self.observed + (self.complete - self.observed) / most
        return _inverse(damped) @ self.complete @ step


def constant_errors(
    space: StateSpace,
    dynamics: Dynamics,
    first: np.ndarray,
    clouds: Sequence[Cloud],
    times: np.ndarray,
    information: np.ndarray,
) -> ConstantErrors:
    """`first` has draws of the first state, and `information` is that of each step's readings."""
    free, count = np.flatnonzero(space.is_constant), len(space.moving)
    of_state = np.zeros((len(times), dynamics.size, dynamics.size))
    cross = np.zeros((len(times), dynamics.size, len(free)))
    of_state[:, :count, :count] = information[:, space.moving][..., space.moving]
    cross[:, :count] = information[:, space.moving][..., free]
    start = moments(first, np.full(first.shape[1], 1 / first.shape[1]))[1]
    is_new = np.zeros(len(times), bool)
    is_new[[0, *(n + 1 - cloud.restart for n, cloud in enumerate(clouds) if cloud.restart)]] = True
    filtered, smoothed = _shifts(dynamics, start, is_new, times, of_state, cross)

    # A flat prior counts as a normal one of the same variance.
    prior = np.diag(12 / np.diff(space.whole.space.bounds, axis=0)[0, free] ** 2)
    complete = information.sum(axis=0)[np.ix_(free, free)] + prior
    observed = complete + np.einsum("tei,tej->ij", cross, smoothed)
    return ConstantErrors(complete, observed, filtered, smoothed)


def _shifts(
    dynamics: Dynamics,
    start: np.ndarray,
    is_new: np.ndarray,
    times: np.ndarray,
    of_state: np.ndarray,
    cross: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the filtered and the smoothed states in the constants."""
    filtered, predicted, gains = np.zeros_like(cross), np.zeros_like(cross), np.zeros_like(of_state)
    covariance, identity = start, np.eye(dynamics.size)
    for step in range(len(times)):
        predicted_covariance = start
        if not is_new[step]:
            transition, root = dynamics.matrices(times[step] - times[step - 1])
            predicted_covariance, predicted[step] = (
                transition @ covariance @ transition.T + root @ root.T,
                transition @ filtered[step - 1],
            )
            gains[step] = np.linalg.solve(predicted_covariance, transition @ covariance).T
        covariance = np.linalg.solve(
            identity + predicted_covariance @ of_state[step], predicted_covariance
        )
        filtered[step] = predicted[step] - covariance @ (
            of_state[step] @ predicted[step] + cross[step]
        )
    smoothed = filtered.copy()
    for step in range(len(times) - 1, 0, -1):
        smoothed[step - 1] += gains[step] @ (smoothed[step] - predicted[step])
    return filtered, smoothed


def _inverse(information: np.ndarray) -> np.ndarray:
    scaled, root = unit_diagonal((information + information.T) / 2)
    eigenvalues, directions = np.linalg.eigh(scaled)
    return directions / np.maximum(eigenvalues, _RIDGE) @ directions.T / np.outer(root, root)
