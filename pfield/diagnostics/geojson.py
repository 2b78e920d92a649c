"""An estimate and its confidence region as GeoJSON (RFC 7946)."""

from typing import Any

import numpy as np
import pandas as pd
from contourpy import FillType, contour_generator

from pfield.errors import PfieldError
from pfield.inference.estimation.result import Fit


def as_geojson(fit: Fit, surface: pd.DataFrame, level: float, probability: float) -> dict[str, Any]:
    positions = fit._problem.positions
    if positions.origin is None:
        raise PfieldError("GeoJSON is in latitude and longitude, and the table has x and y.")

    def in_degrees(points: np.ndarray) -> np.ndarray:
        theta = np.repeat(fit._theta, len(points), axis=0)
        theta[:, positions.planes[0]] = points
        lat, lon = list(positions.in_degrees(theta).values())[:2]
        return np.column_stack([lon, lat]).round(7)

    [centre] = in_degrees(fit._theta[:, positions.planes[0]])
    heights = np.maximum(surface.to_numpy(), level - 1e3)
    contours: Any = contour_generator(
        surface.columns, surface.index, heights, fill_type=FillType.OuterOffset
    )
    polygons = []
    for points, ends in zip(*contours.filled(level, np.inf), strict=True):
        degrees = in_degrees(points)
        # A ring that crosses the date line runs on past it, so that it stays in one piece.
        degrees[:, 0] += 360 * np.rint((centre[0] - degrees[:, 0]) / 360)
        polygons.append([ring.tolist() for ring in np.split(degrees, ends[1:-1])])
    about = {key: fit.to_dict()[key] for key in ("estimates", "standard_errors")}
    parts = [
        (
            "Point",
            centre.tolist(),
            {"name": "estimate", **about, "warnings": [*map(str, fit.warnings)]},
        ),
        (
            "MultiPolygon",
            polygons,
            {"name": f"{100 * probability:g}% region", "probability": probability},
        ),
    ]
    features = [
        {"type": "Feature", "geometry": {"type": kind, "coordinates": shape}, "properties": own}
        for kind, shape, own in parts
    ]
    return {"type": "FeatureCollection", "features": features}
