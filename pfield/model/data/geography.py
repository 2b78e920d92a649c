"""Convert between latitude, longitude and height on WGS 84, and x, y and z.

A source's xc and yc are coordinates in the azimuthal equidistant projection about the middle of the
sensors, called the origin. That projection preserves only distances from the origin. So each sensor
is placed at its exact distance and direction from a second point, the anchor, which a fit moves to
the estimated source.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfield.extras import require

# The columns that store each row's map projection: its origin in degrees, and the x and y of the
# anchor, which is the point from which distances and directions are exact.
ORIGIN, _ANCHOR = ("origin_lat", "origin_lon"), ("anchor_x", "anchor_y")
# The columns that store each sensor's geographic position. The height is stored only if z is
# corrected for the Earth's curvature.
_LAT, _LON, HEIGHT = "sensor_lat", "sensor_lon", "sensor_height"
FRAME_COLUMNS = (*ORIGIN, *_ANCHOR, _LAT, _LON, HEIGHT)
# The column that stores the direction of true north at each sensor, in degrees clockwise from the y
# axis.
NORTH = "true_north"
LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude", "lng", "long")
EARTH_RADIUS = 6_371_000.0


def _earth() -> Any:
    return require("pyproj", "geo", "A table of latitude and longitude").Geod(ellps="WGS84")


def _geodesic(problem: str, *arguments: Any) -> list[np.ndarray]:
    """Call pyproj's `Geod.fwd` or `Geod.inv`, as `problem` says, on arrays that broadcast.

    "fwd" finds the point at a given bearing and distance, and "inv" finds the bearings and the
    distance between two points.
    """
    arrays = np.broadcast_arrays(*arguments)
    # Append a dummy element, because pyproj treats a one-element array as a scalar and warns.
    results = getattr(_earth(), problem)(*(np.append(array, 0.0) for array in arrays))
    return [result[:-1].reshape(arrays[0].shape) for result in results]


def _within_half_turn(degrees: np.ndarray) -> np.ndarray:
    """Wrap angles into the range from -180 to 180 degrees."""
    return (degrees + 180) % 360 - 180


def middle(lat: np.ndarray, lon: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the mean latitude and longitude of the rows in its group.

    The mean is taken of unit vectors, so that it is right across the date line.
    """
    lat, lon = np.radians(lat), np.radians(lon)
    unit_vector = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, y, z = (
        np.bincount(groups, np.where(np.isnan(lat + lon), 0, component))[groups]
        for component in unit_vector
    )
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def _geocentric(lat: Any, lon: Any, height: Any) -> np.ndarray:
    """Earth-centred (ECEF) coordinates in metres, with x, y and z along the first axis."""
    earth, (lat, lon) = _earth(), np.radians([lat, lon])
    radius = earth.a / np.sqrt(1 - earth.es * np.sin(lat) ** 2)
    from_axis = (radius + height) * np.cos(lat)
    along_axis = (radius * (1 - earth.es) + height) * np.sin(lat)
    return np.array([from_axis * np.cos(lon), from_axis * np.sin(lon), along_axis])


@dataclass(frozen=True, eq=False)
class Frame:
    """A flat local map, which converts between x and y and latitude and longitude.

    `origin` is the latitude and longitude of the point (0, 0). `anchor` is the x and y of the point
    from which distances and directions are exact. Each coordinate is a number, or an array with an
    entry for each event or row. `metres` is the length of one unit of x and y.
    """

    origin: tuple[Any, Any]
    metres: float = 1.0
    anchor: tuple[Any, Any] = (0.0, 0.0)

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray], rows: Any, metres: float) -> "Frame | None":
        """The map projection that `columns` records for `rows`.

        It is None if the table gave x and y, and so needed no projection.
        """
        if ORIGIN[0] not in columns:
            return None
        lat, lon = (columns[name][rows] for name in ORIGIN)
        x, y = (columns[name][rows] if name in columns else 0 * lat for name in _ANCHOR)
        return cls((lat, lon), metres, (x, y))

    @cached_property
    def _anchor_on_earth(self) -> tuple[Any, Any, Any]:
        """The latitude and longitude of `anchor`, and the direction of true north there."""
        if not np.any(self.anchor):
            return *self.origin, 0.0
        return replace(self, anchor=(0.0, 0.0)).to_degrees(*self.anchor)

    def to_degrees(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The latitude and longitude of points on the map, and the direction of north at each."""
        lat, lon, north = self._anchor_on_earth
        dx, dy = x - self.anchor[0], y - self.anchor[1]
        angle, distance = np.degrees(np.arctan2(dx, dy)), self.metres * np.hypot(dx, dy)
        lon, lat, back_bearing = _geodesic("fwd", lon, lat, angle - north, distance)
        return lat, lon, _within_half_turn(angle - back_bearing - 180)

    def to_plane(self, lat: Any, lon: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The x and y of points on the Earth, and the direction of true north at each."""
        anchor_lat, anchor_lon, north = self._anchor_on_earth
        bearing, back_bearing, distance = _geodesic("inv", anchor_lon, anchor_lat, lon, lat)
        angle, distance = np.radians(bearing + north), distance / self.metres
        x, y = self.anchor[0] + distance * np.sin(angle), self.anchor[1] + distance * np.cos(angle)
        return x, y, _within_half_turn(bearing + north - back_bearing - 180)

    def _to_space(self, lat: Any, lon: Any, height: Any) -> dict[str, np.ndarray]:
        """The x, y and z of points in three dimensions, allowing for the Earth's curvature.

        The plane z = 0 touches the Earth at `anchor`, so distant ground has a negative z.
        """
        anchor_lat, anchor_lon, north = np.broadcast_arrays(*self._anchor_on_earth, lat)[:3]
        dx, dy, dz = _geocentric(lat, lon, height) - _geocentric(anchor_lat, anchor_lon, 0.0)
        anchor_lat, anchor_lon, north = np.radians([anchor_lat, anchor_lon, north])
        # Rotate the Earth-centred differences to east, north and up. `outward` points away from the
        # Earth's axis.
        outward = dx * np.cos(anchor_lon) + dy * np.sin(anchor_lon)
        eastward = dy * np.cos(anchor_lon) - dx * np.sin(anchor_lon)
        northward = dz * np.cos(anchor_lat) - outward * np.sin(anchor_lat)
        return {
            "x": self.anchor[0] + eastward * np.cos(north) + northward * np.sin(north),
            "y": self.anchor[1] + northward * np.cos(north) - eastward * np.sin(north),
            "z": dz * np.sin(anchor_lat) + outward * np.cos(anchor_lat),
        }

    def columns(self, lat: np.ndarray, lon: np.ndarray, height: Any = None) -> dict[str, Any]:
        """Table columns for sensors at these latitudes and longitudes.

        They hold x, y, the direction of true north, and a record of the projection
        (`FRAME_COLUMNS`).

        If heights are given, there is also a column z, which allows for the Earth's curvature.
        """
        frame = zip((*ORIGIN, *_ANCHOR), (*self.origin, *self.anchor), strict=True)
        columns = {name: np.broadcast_to(value, lat.shape).astype(float) for name, value in frame}
        columns |= dict(zip(("x", "y", NORTH), self.to_plane(lat, lon), strict=True))
        columns |= {_LAT: lat, _LON: lon}
        if height is not None:
            columns |= self._to_space(lat, lon, height) | {HEIGHT: height}
        return columns

    def placed_again(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Recompute the sensors' map coordinates in this projection, from their stored degrees."""
        if _LAT not in columns:  # older saved fits have only x and y, not the sensors' degrees
            return dict(columns)
        return {**columns, **self.columns(columns[_LAT], columns[_LON], columns.get(HEIGHT))}
