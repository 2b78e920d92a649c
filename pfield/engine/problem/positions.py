"""The parameters that place each source, in the model's plane and on the Earth.

A table in latitude and longitude is projected onto a flat map, the `Frame`. That map keeps exact
distances and directions only from one point, its *anchor*, which a fit moves to the source.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfield.engine.batch import Spans
from pfield.engine.problem.adapter import Adapter
from pfield.model.data.format import METRES
from pfield.model.data.geography import EARTH_RADIUS, HEIGHT, Frame
from pfield.model.data.sensors import Sensors
from pfield.notices import Notice

# The map is not projected again around a new source position if that would shift every sensor by
# less than this fraction of the network's extent.
_NEGLIGIBLE_SHIFT = 1e-8


class Positions:
    """The parameters that give each source's position, and the map projection.

    `sources` has a mapping for each source, from an axis to the name of its free parameter. `first`
    is the first of those mappings, and `names` lists the parameters of all of them. `frame` is the
    map projection of each event. It is None unless the table had latitude and longitude.

    `declared` is like `sources`, but also has the coordinates that are fixed or vary by label.
    `varying` names each x and y that varies by label, through its ``per`` or as a random effect.
    """

    def __init__(self, adapter: Adapter, sensors: Sensors | None, events: Spans) -> None:
        self._names, self.sources = adapter.parameters.names, adapter.parameters.positions
        self._columns, self._events = {} if sensors is None else sensors.values, events
        self.names = [name for source in self.sources for name in source.values()]
        self.first: dict[str, str] = next(iter(self.sources), {})
        self.frame = Frame.of(self._columns, events.first, METRES[adapter.format.length_unit])
        self._parameters = adapter.parameters
        self.declared = adapter.parameters.declared_positions
        by_label = {*adapter.random, *(p.variable for p in adapter.parameters if p.per is not None)}
        in_plane = [source[axis] for source in self.declared for axis in "xy" if axis in source]
        self.varying = [name for name in dict.fromkeys(in_plane) if name in by_label]

    @property
    def planes(self) -> list[list[int]]:
        """For each source that is free in both x and y, the indices of those two parameters."""
        placed = [source for source in self.sources if {"x", "y"} <= set(source)]
        return [[self._names.index(source[axis]) for axis in "xy"] for source in placed]

    def per_source(self, squares: np.ndarray) -> np.ndarray:
        """Sum `squares` (..., parameter) over each source's axes, and average over sources.

        A coordinate with a value for each label contributes its mean over the labels.
        """
        total = np.zeros(squares.shape[:-1])
        for source in self.declared:
            if not set(source.values()) & set(self.names):
                continue
            for name in source.values():
                if indices := self._parameters.indices_of(name):
                    total += squares[..., indices].mean(axis=-1)
        return total / len(self.sources)

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """The mean squared location error that a covariance of the parameters implies."""
        return self.per_source(np.diagonal(covariance, axis1=-2, axis2=-1))

    def from_degrees(self, lat: Any, lon: Any) -> dict[str, np.ndarray]:
        """Convert latitude and longitude to the first source's x and y, in each event."""
        assert self.frame is not None
        x, y, _ = self.frame.to_plane(lat, lon)
        return {self.first["x"]: x, self.first["y"]: y}

    def in_degrees(
        self, theta: np.ndarray, covariance: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """The latitude and longitude of each source, with standard errors in metres.

        `theta` has a row for each event, or for each draw of one event. The errors are given only
        if there is a `covariance`. The result is empty if there is no geographic frame.
        """
        columns: dict[str, np.ndarray] = {}
        if self.frame is None:
            return columns
        for number, plane in enumerate(self.planes, 1):
            suffix = f"_{number}" if len(self.planes) > 1 else ""
            lat, lon, north = self.frame.to_degrees(*theta[:, plane].T)
            columns |= {f"lat{suffix}": lat, f"lon{suffix}": lon}
            if covariance is not None:
                in_metres = self.frame.metres**2 * covariance[:, plane][:, :, plane]
                # Rotate the covariance from the map's axes to true east and north.
                cos, sin = np.cos(np.radians(north)), np.sin(np.radians(north))
                for name, axis in {"east": [cos, -sin], "north": [sin, cos]}.items():
                    variance = np.einsum("ie,eij,je->e", axis, in_metres, axis)
                    columns[f"{name}_se_m{suffix}"] = np.sqrt(variance)
        return columns

    def _reprojected_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The sensors' columns, projected so that their distances from a given point are exact.

        `points` has the x and y of that point for each event.
        """
        assert self.frame is not None
        # Leave the map as it is if the new point is about half way round the Earth or further,
        # where the projection ends.
        is_on_earth = self.frame.metres * np.hypot(*points.T) < 3 * EARTH_RADIUS
        x, y = np.where(is_on_earth, points.T, self.frame.anchor)[:, self._events.members]
        lat, lon = (part[self._events.members] for part in self.frame.origin)
        return replace(self.frame, origin=(lat, lon), anchor=(x, y)).placed_again(self._columns)

    def columns_around(self, theta: np.ndarray) -> dict[str, np.ndarray] | None:
        """The sensors' columns, projected so that distances from the sources' centroid are exact.

        `theta` has a row for each event. Returns None if no sensor would move noticeably.
        """
        if self.frame is None or not self.planes:
            return None
        old, events = self._columns, self._events
        new = self._reprojected_at(theta[:, self.planes].mean(axis=1))
        shift = np.max([np.abs(new[axis] - old[axis]) for axis in "xyz" if axis in old], axis=0)
        extent = events.reduce(np.hypot(old["x"], old["y"]), np.maximum)
        moves = (events.reduce(shift, np.maximum) > _NEGLIGIBLE_SHIFT * extent)[events.members]
        if not moves.any():
            return None
        return {k: v if v is old[k] else np.where(moves, v, old[k]) for k, v in new.items()}

    def distortion_warnings(
        self, theta: np.ndarray, covariance: np.ndarray
    ) -> Iterator[tuple[int, Notice]]:
        """Yield (event, warning) where the map's distortion exceeds half a standard error."""
        if self.frame is None:
            return
        errors, events = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), self._events
        for source in (source for source in self.sources if {"x", "y"} <= set(source)):
            plane = [self._names.index(source[axis]) for axis in "xy"]
            x, y = theta[:, plane][events.members].T
            distance = np.hypot(self._columns["x"] - x, self._columns["y"] - y)
            if len(self.planes) > 1:
                # With several sources, the map keeps only the distances from their centroid exact.
                # Compare with a map that keeps the distances from this source exact.
                exact = self._reprojected_at(theta[:, plane])
                excess = np.hypot(exact["x"] - x, exact["y"] - y) - distance
                typical = np.sqrt(events.reduce(excess**2) / events.count)
                for event in np.flatnonzero(typical > errors[:, plane].min(axis=1) / 2).tolist():
                    yield event, _distorted_distances(source, typical[event])
            if "z" in source and HEIGHT not in self._columns:
                # The model ignores the Earth's curvature here, which lowers each sensor by `drop`.
                drop = self.frame.metres * distance**2 / (2 * EARTH_RADIUS)
                # Use a harmonic mean, because the nearest sensors say most about the height.
                typical = events.count / events.reduce(1 / np.maximum(drop, 1e-100))
                is_large = typical > errors[:, self._names.index(source["z"])] / 2
                for event in np.flatnonzero(is_large).tolist():
                    yield event, _flat_earth(source["z"], typical[event])


def _distorted_distances(source: dict[str, str], error: float) -> Notice:
    names = source["x"], source["y"]
    message = (
        f"the sources are so far apart that no one map keeps the distances from all of them. Those "
        f"from {names[0]} and {names[1]} are off by about {error:.2g}, which the error bars leave "
        "out. Fit the sources one at a time, each with the sensors near it."
    )
    return Notice("map_distortion", message, names)


def _flat_earth(name: str, drop: float) -> Notice:
    message = (
        f"the Earth's curvature lowers the sensors by about {drop:.2g} as seen from the source, "
        f"which biases {name}. pfield allows for it where the table has a column z that the model "
        "reads, and lengths are in metres."
    )
    return Notice("map_distortion", message, (name,))
