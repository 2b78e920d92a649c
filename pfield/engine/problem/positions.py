"""The parameters that place each source, in the model's plane and in degrees."""

from typing import Any

import numpy as np

from pfield.engine.batch import Spans
from pfield.engine.problem.adapter import Adapter
from pfield.model.data.format import METRES
from pfield.model.data.geography import ORIGIN, to_degrees, to_plane
from pfield.model.data.sensors import Sensors


class Positions:
    """`sources` has, for each source and axis, the free parameter that places it."""

    def __init__(self, adapter: Adapter, sensors: Sensors | None, events: Spans) -> None:
        self._names, self.sources = adapter.parameters.names, adapter.parameters.positions
        self._metres = METRES[adapter.format.length_unit]
        self.names = [name for source in self.sources for name in source.values()]
        self.first: dict[str, str] = next(iter(self.sources), {})
        # The latitude and longitude of each event's origin, if the table was in degrees.
        self.origin: Any = None
        if sensors is not None and ORIGIN[0] in sensors.values:
            self.origin = tuple(sensors.values[name][events.first] for name in ORIGIN)

    @property
    def planes(self) -> list[list[int]]:
        """The indices of x and y, for each source that has both free."""
        placed = [source for source in self.sources if {"x", "y"} <= set(source)]
        return [[self._names.index(source[axis]) for axis in "xy"] for source in placed]

    def per_source(self, squares: np.ndarray) -> np.ndarray:
        """From (..., parameter): the sum over a source's position, as a mean over the sources."""
        indices = [self._names.index(name) for name in self.names]
        return squares[..., indices].sum(axis=-1) / len(self.sources)

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """The mean squared location error."""
        return self.per_source(np.diagonal(covariance, axis1=-2, axis2=-1))

    def from_degrees(self, lat: Any, lon: Any) -> dict[str, np.ndarray]:
        """The first source's parameters, in each event."""
        plane = zip("xy", to_plane(lat, lon, self.origin), strict=True)
        return {self.first[axis]: metres / self._metres for axis, metres in plane}

    def in_degrees(
        self, theta: np.ndarray, covariance: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """With errors in metres, for each event or each draw of one. Empty without an origin."""
        found = {}
        for number, plane in enumerate(self.planes if self.origin else [], 1):
            suffix = f"_{number}" * (len(self.planes) > 1)
            east, north = self._metres * theta[:, plane].T
            found[f"lat{suffix}"], found[f"lon{suffix}"], turn = to_degrees(
                east, north, self.origin
            )
            if covariance is not None:
                own = self._metres**2 * covariance[:, plane][:, :, plane]
                cos, sin = np.cos(turn), np.sin(turn)
                for name, axis in {"east": [cos, sin], "north": [-sin, cos]}.items():
                    variance = np.einsum("ie,eij,je->e", axis, own, axis)
                    found[f"{name}_se_m{suffix}"] = np.sqrt(variance)
        return found
