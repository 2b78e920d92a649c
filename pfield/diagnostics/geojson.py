"""An estimate and its confidence region as GeoJSON (RFC 7946)."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from contourpy import FillType, contour_generator

from pfield.errors import PfieldError
from pfield.inference.estimation.result import Fit, record_of


def as_geojson(fit: Fit, surface: pd.DataFrame, level: float, probability: float) -> dict[str, Any]:
    """A FeatureCollection with the estimate as a point, and the region as polygons.

    The region is where the profile log-likelihood `surface` is at least `level`.
    """
    positions = record_of(fit).problem.positions
    if (frame := positions.frame) is None:
        raise PfieldError("GeoJSON is in latitude and longitude, and the table has x and y.")

    def in_degrees(points: np.ndarray) -> np.ndarray:
        lat, lon, _ = frame.to_degrees(*points.T)
        return np.column_stack([lon, lat])

    [centre] = in_degrees(record_of(fit).theta[None, positions.planes[0]])
    # Raise very low values, which may be -inf, so that the contour can be interpolated.
    loglik = np.maximum(surface.to_numpy(), level - 1e3)
    contours: Any = contour_generator(
        surface.columns, surface.index, loglik, fill_type=FillType.OuterOffset
    )
    polygons = []
    for points, ring_offsets in zip(*contours.filled(level, np.inf), strict=True):
        degrees = in_degrees(points)
        # Keep the longitudes within 180° of the estimate's, so that a ring does not jump at the
        # date line.
        degrees[:, 0] += 360 * np.rint((centre[0] - degrees[:, 0]) / 360)
        polygons += _cut_at_date_line(np.split(degrees, ring_offsets[1:-1]))
    estimate_properties = {key: fit.to_dict()[key] for key in ("estimates", "standard_errors")}
    estimate_properties = {
        "name": "estimate",
        **estimate_properties,
        "warnings": [*map(str, fit.warnings)],
    }
    region_properties = {"name": f"{100 * probability:g}% region", "probability": probability}
    features = [
        {"type": "Feature", "geometry": {"type": kind, "coordinates": shape}, "properties": notes}
        for kind, shape, notes in [
            ("Point", centre.round(7).tolist(), estimate_properties),
            ("MultiPolygon", polygons, region_properties),
        ]
    ]
    return {"type": "FeatureCollection", "features": features}


def _cut_at_date_line(rings: list[np.ndarray]) -> list[list]:
    """Split a polygon that crosses longitude ±180° into polygons that stay within that range.

    `rings` has the polygon's outline and then its holes, each as rows of (longitude, latitude).
    """
    polygons = []
    for shift in (0, -360, 360):
        moved = (ring + np.array([shift, 0]) for ring in rings)
        outline, *holes = (_clipped(_clipped(ring, 1), -1) for ring in moved)
        if len(outline) > 3:
            polygons.append([ring.round(7).tolist() for ring in (outline, *holes) if len(ring) > 3])
    return polygons


def _clipped(ring: np.ndarray, side: int) -> np.ndarray:
    """The part of a closed ring that does not pass longitude `side` * 180 (Sutherland-Hodgman)."""
    kept = []
    for start, end in pairwise(ring):
        before, after = side * start[0] - 180, side * end[0] - 180
        if before <= 0:
            kept.append(start)
        if before * after < 0:
            kept.append(start + (end - start) * before / (before - after))
    return np.array(kept + kept[:1])
