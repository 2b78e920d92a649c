"""Latitude and longitude as a plane: azimuthal equidistant on WGS 84, about each event's sensors.

Distances from the middle are exact; between two points 500 km out they are off by 0.1%.
"""

from typing import Any

import numpy as np

from pfield.extras import require

# The columns that hold the middle of the plane, for each row.
ORIGIN = ("origin_lat", "origin_lon")
LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude", "lng", "long")


def _earth() -> Any:
    return require("pyproj", "geo", "A table of latitude and longitude").Geod(ellps="WGS84")


def middle(lat: np.ndarray, lon: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean direction from the Earth's centre, for each row's group. It knows no date line."""
    lat, lon = np.radians(lat), np.radians(lon)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    a, b, c = (
        np.bincount(groups, np.where(np.isnan(lat + lon), 0, part))[groups] for part in parts
    )
    return np.degrees(np.arctan2(c, np.hypot(a, b))), np.degrees(np.arctan2(b, a))


def _arrays(*values: Any) -> list[np.ndarray]:
    # One element more, since pyproj takes an array of one for a scalar, with a warning.
    return [np.append(array, 0.0) for array in np.broadcast_arrays(*values)]


def to_plane(lat: Any, lon: Any, origin: tuple[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Metres east and north."""
    bearing, _, distance = (
        part[:-1] for part in _earth().inv(*_arrays(origin[1], origin[0], lon, lat))
    )
    return distance * np.sin(np.radians(bearing)), distance * np.cos(np.radians(bearing))


def to_degrees(east: Any, north: Any, origin: tuple[Any, Any]) -> tuple[np.ndarray, ...]:
    """Latitude, longitude, and the radians by which a true bearing there exceeds the plane's."""
    bearing = np.degrees(np.arctan2(east, north))
    lon, lat, back = (
        part[:-1]
        for part in _earth().fwd(*_arrays(origin[1], origin[0], bearing, np.hypot(east, north)))
    )
    return lat, lon, np.radians(back + 180 - np.ravel(bearing))
