"""Equivalent states: those with the sources renumbered, or with angles a whole turn apart.

A mean or a covariance over such states is meaningless until all are written in the same way.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pfield.engine.optimize.label_switching import LabelSwitching

# To undo label switching, each particle's sources are renumbered to match the particles' mean. That
# changes the mean, so it is done this many times.
_ROUNDS = 3
# Two sources count as apart if the mean offset between them exceeds this many times its standard
# deviation over the particles.
_APART = 4.0


@dataclass(frozen=True, eq=False)
class Symmetries:
    """The symmetries of states that are shaped (state variable, particle).

    The first state variables are the moving parameters, whose indices are `moving`. Then come
    velocities for the first `inertial` of them. `periods` has each moving parameter's period, or
    zero. `labels` is None unless the model has moving sources that are interchangeable.
    """

    moving: np.ndarray
    inertial: int
    periods: np.ndarray
    labels: LabelSwitching | None

    def aligned(
        self, states: np.ndarray, weights: np.ndarray, pivot: np.ndarray | None = None
    ) -> np.ndarray:
        """Unwrap angles around their circular mean, and number the sources as in `pivot`.

        `pivot` is a reference state. By default the sources are numbered as in most of the states.
        """
        states = self._unwrapped(states, weights)
        if self.labels is None:
            return states
        for _ in range(_ROUNDS):
            states = self._matched(states, states @ weights if pivot is None else pivot)
            pivot = None
        return self._unwrapped(states, weights)

    def aligned_if_apart(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Like `aligned`, but sources that are close keep their numbers, so paths can cross."""
        aligned = self.aligned(states, weights)
        if self.labels is None:
            return aligned
        positions = self._as_parameters(aligned)[
            :, self.labels.slots[:, self.labels.distinguishing]
        ]
        for first, second in combinations(positions.swapaxes(0, 1), 2):
            gap = weights @ (first - second)
            if gap @ gap < _APART**2 * weights @ ((first - second - gap) ** 2).sum(axis=1):
                return self._unwrapped(states, weights)
        return aligned

    def _unwrapped(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Shift each angle by whole turns, to within half a turn of its circular mean."""
        if not (entries := np.flatnonzero(self.periods)).size:
            return states
        turns = states[entries] / self.periods[entries, None]
        middle = np.angle(np.exp(2j * np.pi * turns) @ weights) / (2 * np.pi)
        # Choose the whole turn that leaves most states unchanged, so that the path is continuous.
        middle += np.rint(turns @ weights - middle)
        unwrapped = states.copy()
        unwrapped[entries] -= np.rint(turns - middle[:, None]) * self.periods[entries, None]
        return unwrapped

    def _as_parameters(self, states: np.ndarray) -> np.ndarray:
        """States as an array (particle, parameter), with zero for parameters that do not move."""
        assert self.labels is not None
        theta = np.zeros((states.shape[1], self.labels.size))
        theta[:, self.moving] = states[: len(self.moving)].T
        return theta

    def _matched(self, states: np.ndarray, pivot: np.ndarray) -> np.ndarray:
        """Renumber the sources of each state, with their velocities, to be nearest to `pivot`."""
        assert self.labels is not None
        order = self.labels.nearest(*map(self._as_parameters, (states, pivot[:, None])))
        entry_of = np.zeros(self.labels.size, int)
        entry_of[self.moving] = np.arange(len(self.moving))
        entries = entry_of[order[:, self.moving]].T
        entries = np.vstack([entries, entries[: self.inertial] + len(self.moving)])
        return np.take_along_axis(states, entries, axis=0)
