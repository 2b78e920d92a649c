"""The prior over time: a random walk or a nearly constant velocity, reflected at the bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pfield.chain.stage import is_number
from pfield.errors import PfieldError, check_choice

KINDS = ("random_walk", "constant_velocity")


@dataclass(frozen=True)
class Motion:
    """How the source moves, and which other parameters drift.

    Parameters
    ----------
    kind : {"random_walk", "constant_velocity"}
    scale : float, optional
        The standard deviation, along each axis, of the change over one unit of time: of the
        position in a random walk, and otherwise of the velocity. By default it is estimated.
    drift : mapping of str to float or None, or sequence of str
        Other parameters that follow a random walk, each with its scale. None is estimated.

    Examples
    --------
    >>> pf.Motion("constant_velocity", scale=0.2, drift=["level"])
    Motion(kind='constant_velocity', scale=0.2, drift={'level': None})
    """

    kind: str = "random_walk"
    scale: float | None = None
    drift: Mapping[str, float | None] | Sequence[str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("kind of motion", self.kind, KINDS)
        drift = [self.drift] if isinstance(self.drift, str) else self.drift
        drift = dict(drift) if isinstance(drift, Mapping) else dict.fromkeys(drift)
        object.__setattr__(self, "drift", drift)
        for name, scale in [("the motion", self.scale), *drift.items()]:
            if scale is not None and not (is_number(scale) and 0 < scale < np.inf):
                raise PfieldError(f"the scale of {name} must be positive, not {scale!r:.40}.")


def as_motion(given: Motion | str | float | None) -> Motion:
    if given is None or isinstance(given, Motion):
        return given or Motion()
    return Motion(given) if isinstance(given, str) else Motion(scale=given)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The linear motion model.

    A state has the moving parameters, followed by velocities for the first `inertial` of them.
    """

    scales: np.ndarray
    inertial: int
    lower: np.ndarray
    upper: np.ndarray
    _latest: list = field(default_factory=lambda: [None, None])

    @cached_property
    def size(self) -> int:
        return len(self.scales) + self.inertial

    @cached_property
    def _ends(self) -> list[tuple[float, float]]:
        return list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))

    def matrices(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """The transition over a gap of time, and the Cholesky factor of its noise."""
        # Cache the latest matrices, since the times are usually evenly spaced.
        if self._latest[0] != gap:
            self._latest[:] = gap, self._matrices(gap)
        return self._latest[1]

    def _matrices(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.scales)
        transition, root = np.eye(self.size), np.zeros((self.size, self.size))
        root.flat[: count * (self.size + 1) : self.size + 1] = self.scales * gap**0.5
        for axis in range(self.inertial):  # white noise in the acceleration
            transition[axis, count + axis], size = gap, self.scales[axis] * gap**0.5
            root[axis, axis] = size * gap / 3**0.5
            root[count + axis, [axis, count + axis]] = size * 3**0.5 / 2, size / 2
        return transition, root

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Which states are within the bounds. States are always shaped (entry, particle)."""
        positions = states[: len(self.scales)]
        return ((self.lower[:, None] <= positions) & (positions <= self.upper[:, None])).all(axis=0)

    def reflect(self, states: np.ndarray) -> np.ndarray:
        """Reflect states at the bounds, in place, and reverse their velocities."""
        for axis, (low, high) in enumerate(self._ends):
            values = states[axis]
            if not (out := ((values < low) | (values > high)).nonzero()[0]).size:
                continue
            if (width := high - low) < np.inf:
                turns, rest = np.divmod(values[out] - low, width)
                is_reversed = turns % 2 == 1
                values[out] = np.where(is_reversed, high - rest, low + rest)
                out = out[is_reversed]
            else:
                values[out] = 2 * (low if np.isfinite(low) else high) - values[out]
            if axis < self.inertial:
                states[len(self.scales) + axis, out] *= -1
        return states
