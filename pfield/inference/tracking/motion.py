"""How a source moves: by a random walk or at nearly constant velocity, reflected at bounds."""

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
        Other parameters that follow a random walk, each with its scale. A scale that is None, or
        not given, is estimated.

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
    """Convert the argument `motion`, which may be a `Motion`, its kind, its scale or None."""
    if given is None or isinstance(given, Motion):
        return given or Motion()
    return Motion(given) if isinstance(given, str) else Motion(scale=given)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The linear Gaussian model of how a state changes over time.

    A state has the moving parameters, followed by velocities for the first `inertial` of them. An
    array of states is shaped (entry of the state, particle). `scales`, `lower` and `upper` have
    each moving parameter's scale of motion and its bounds.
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
    def _bounds(self) -> list[tuple[float, float]]:
        return list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))

    def matrices(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """The transition matrix over a `gap` of time, and the Cholesky factor of its noise."""
        # Cache the latest matrices, since the times are usually evenly spaced.
        if self._latest[0] != gap:
            self._latest[:] = gap, self._matrices(gap)
        return self._latest[1]

    def _matrices(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.scales)
        transition, root = np.eye(self.size), np.zeros((self.size, self.size))
        root[:count, :count] = np.diag(self.scales * gap**0.5)
        for axis in range(self.inertial):  # white noise in the acceleration
            transition[axis, count + axis], size = gap, self.scales[axis] * gap**0.5
            root[axis, axis] = size * gap / 3**0.5
            root[count + axis, [axis, count + axis]] = size * 3**0.5 / 2, size / 2
        return transition, root

    def holds(self, states: np.ndarray) -> np.ndarray:
        """A mask of the particles whose states are within the bounds."""
        positions = states[: len(self.scales)]
        return ((self.lower[:, None] <= positions) & (positions <= self.upper[:, None])).all(axis=0)

    def reflect(self, states: np.ndarray) -> np.ndarray:
        """Reflect states at the bounds, in place, and reverse their velocities."""
        for axis, (low, high) in enumerate(self._bounds):
            values = states[axis]
            if not (outside := ((values < low) | (values > high)).nonzero()[0]).size:
                continue
            if (width := high - low) < np.inf:
                bounces, rest = np.divmod(values[outside] - low, width)
                is_reversed = bounces % 2 == 1
                values[outside] = np.where(is_reversed, high - rest, low + rest)
                outside = outside[is_reversed]
            else:
                values[outside] = 2 * (low if np.isfinite(low) else high) - values[outside]
            if axis < self.inertial:
                states[len(self.scales) + axis, outside] *= -1
        return states
