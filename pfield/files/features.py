"""Turn GeoJSON features into table rows, with columns for their properties and position."""

import logging
import re
from importlib.util import find_spec
from typing import Any

import numpy as np

from pfield.errors import DataError
from pfield.extras import require
from pfield.files.grid import StoredNumber

# The column names for a position's coordinates. In RFC 7946, a third coordinate is an altitude
# above the ellipsoid. A model's z is a height above the ground, so the two get different names.
_DEGREE_AXES = ("lon", "lat", "altitude")
_PROJECTED_AXES = ("x", "y", "altitude")
_LOCAL_AXES = ("x", "y", "z")
# Finds the authority and code, such as EPSG and 4326, in the name of a reference system. Only these
# are passed to pyproj, which might take arbitrary text for the name of a file to open.
_AUTHORITY_AND_CODE = re.compile(
    r".*\b(EPSG|ESRI|OGC|IGNF)\b[:/#.a-z\d]*[:/#](\w+)\s*$", re.IGNORECASE
)


def feature_rows(features: list[dict[str, Any]], system: Any) -> list[dict[str, Any]]:
    """A table row for each feature. `system` is the file's "crs" entry, or None."""
    positions = [_position(number, feature) for number, feature in enumerate(features, 1)]
    axes, rows = _axes(system, positions), []
    for number, (feature, position) in enumerate(zip(features, positions, strict=True), 1):
        if not isinstance(properties := feature.get("properties") or {}, dict):
            raise DataError(f"the properties of feature {number} are not an object.")
        named = {"id": feature["id"]} if "id" in feature else {}
        row = named | properties | dict(zip(axes[:2], position, strict=False))
        if len(position) > 2:
            row.setdefault(axes[2], position[2])
        rows.append(row)
    return rows


def _axes(system: Any, positions: list[list[Any]]) -> tuple[str, str, str]:
    """The column names for a position's coordinates, given the file's reference system.

    GeoJSON always puts east first. A warning is logged if the system is unknown, or if its unit is
    not a true metre.
    """
    name = _system_name(system)
    if re.search(r"(CRS:?84h?|\b4326|\b4979|^WGS ?84)$", name, re.IGNORECASE):
        return _DEGREE_AXES
    log = logging.getLogger("pfield")
    if find_spec("pyproj") is None and any(abs(float(p[1] or 0)) > 90 for p in positions):
        return _PROJECTED_AXES  # these cannot be degrees, so pyproj is not needed to tell
    pyproj = require("pyproj", "geo", f"The reference system {name!r:.60}")
    try:
        parsed = _AUTHORITY_AND_CODE.match(name)
        crs = parsed and pyproj.CRS.from_authority(parsed[1].upper(), parsed[2])
    except pyproj.exceptions.CRSError:
        crs = None
    if not crs:
        log.warning("The reference system %.60r is unknown. Positions are read as x, y, z.", name)
        return _LOCAL_AXES
    unit = crs.axis_info[0].unit_name
    if crs.is_geographic and unit.startswith("degree") and crs.prime_meridian.longitude == 0:
        return _DEGREE_AXES
    if not crs.is_projected:
        raise DataError(
            f"its reference system, {crs.name}, is neither a map projection nor degrees from "
            "Greenwich. Export the file in WGS 84."
        )
    if re.search("(Pseudo|World)[-_ ]Mercator", crs.name):
        log.warning(
            "x and y are in %s, whose metres are too short away from the equator: by a third at "
            "48 degrees. Export the file in WGS 84.",
            crs.name,
        )
    elif unit != "metre":
        log.warning("The unit of x and y is the %s, and pfield does not convert it.", unit)
    return _PROJECTED_AXES


def _system_name(system: Any) -> str:
    """The name of the reference system in a "crs" entry. The default is CRS84 (degrees).

    The entry may have any of the forms that GeoJSON allowed before RFC 7946.
    """
    if not isinstance(system, dict):
        return str(system or "CRS84")[:200]
    properties = system.get("properties")
    if not isinstance(properties, dict):
        return str(system or "CRS84")[:200]
    if "code" in properties:
        return f"{system.get('type')}:{properties['code']}"[:200]
    name = str(properties.get("name") or properties.get("urn") or properties.get("href"))[:200]
    link = re.search(r"/ref/epsg/(\d+)/", name, re.IGNORECASE)
    return f"EPSG:{link[1]}" if link else name


def _position(number: int, feature: dict[str, Any]) -> list[Any]:
    """A point's coordinates as they were typed, or a polygon's centroid.

    `number` is the feature's number, for error messages.
    """
    geometry = feature.get("geometry")
    geometry = geometry if isinstance(geometry, dict) else {}
    kind, coordinates = geometry.get("type", "empty"), geometry.get("coordinates")
    if kind == "MultiPoint" and isinstance(coordinates, list) and len(coordinates) == 1:
        kind, coordinates = "Point", coordinates[0]
    if kind not in ("Point", "Polygon", "MultiPolygon"):
        raise DataError(
            f"feature {number} is {kind!r:.30}, and only points and polygons can be read."
        )
    if isinstance(coordinates, list):
        if kind == "Point" and len(coordinates) > 1:
            return coordinates
        try:
            centre = _centroid(coordinates if kind == "MultiPolygon" else [coordinates])
            return [StoredNumber(f"{value:.15g}") for value in centre]
        except (TypeError, ValueError, IndexError, KeyError):
            pass
    raise DataError(f"feature {number} is a {kind} whose coordinates are not valid.")


def _centroid(polygons: list[Any]) -> list[float]:
    """The centroid of the polygons' combined area, by the shoelace formula.

    Each polygon is a list of rings of corners. The first ring is its outline, and the rest are
    holes.
    """
    origin = np.array(polygons[0][0][0][:2], float)
    may_be_degrees = abs(origin[0]) <= 180 and abs(origin[1]) <= 90
    area, moment = 0.0, np.zeros(2)
    for polygon in polygons:
        for ring_number, ring in enumerate(polygon):
            corners = np.array([corner[:2] for corner in ring], float) - origin
            # The polygon may cross the date line, so measure each longitude the short way round.
            if may_be_degrees and np.abs(corners + origin).max() <= 180:
                corners[:, 0] -= 360 * np.round(corners[:, 0] / 360)
            following = np.roll(corners, -1, axis=0)
            cross = corners[:, 0] * following[:, 1] - following[:, 0] * corners[:, 1]
            # The outer ring adds its area and a hole subtracts it, whichever way each is wound.
            sign = np.sign(cross.sum()) * (-1 if ring_number else 1)
            area += sign * cross.sum() / 2
            moment += sign * cross @ (corners + following) / 6
    if not area > 0:
        raise ValueError("the polygon has no area")
    centre = origin + moment / area
    if may_be_degrees and abs(centre[0]) > 180 and abs(centre[0] - origin[0]) < 10:
        centre[0] -= np.copysign(360, centre[0])
    return centre.tolist()
