"""A magnetic dipole, in nanotesla. x is east, y north and z up, in metres; moments are in A m²."""

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor

Vector = tuple[Tensor, ...]
# μ0 / 4π, in nT m³ per A m².
_MAGNETIC_CONSTANT = 100.0


def dipole(
    x: Tensor,
    y: Tensor,
    z: Tensor,
    xc: Tensor,
    yc: Tensor,
    zc: Tensor,
    mx: Tensor,
    my: Tensor,
    mz: Tensor,
) -> Vector:
    """read from B = 100 * (3 * (m . r) * r / r**5 - m / r**3)"""
    offset, moment = (x - xc, y - yc, z - zc), (mx, my, mz)
    squared = _dot(offset, offset)
    along = 3 * _dot(moment, offset) / squared
    return tuple(
        _MAGNETIC_CONSTANT * (along * r - m) / squared**1.5
        for r, m in zip(offset, moment, strict=True)
    )


def add_vectors(first: Vector, second: Vector) -> Vector:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _dot(first: Vector, second: Vector) -> Tensor:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _direction(inclination: Tensor, declination: Tensor) -> Vector:
    """The unit vector (east, north, up) of a direction.

    The inclination is in degrees below the horizontal, and the declination in degrees east of
    north.
    """
    dip, bearing = inclination * (np.pi / 180), declination * (np.pi / 180)
    return pt.cos(dip) * pt.sin(bearing), pt.cos(dip) * pt.cos(bearing), -pt.sin(dip)


def magnitude(total: Vector | None, background: Tensor = 0.0) -> Tensor:
    """The strength of the dipoles' total magnetic field, plus the background."""
    return background if total is None else background + pt.sqrt(_dot(total, total))


def component(
    total: Vector | None,
    inclination: Tensor = -90.0,
    declination: Tensor = 0.0,
    background: Tensor = 0.0,
) -> Tensor:
    """The field's component along the sensor's axis, which points up by default."""
    if total is None:
        return background
    return background + _dot(total, _direction(inclination, declination))


def anomaly(
    total: Vector | None,
    inclination: Tensor,
    declination: Tensor = 0.0,
    ambient: Tensor = 50_000.0,
    background: Tensor = 0.0,
) -> Tensor:
    """The change that the dipoles' field B makes to the strength of the Earth's field.

    It is |Earth's field + B| - |Earth's field|, rearranged to avoid cancellation. The Earth's field
    has the strength `ambient`, and the given inclination and declination.
    """
    if total is None:
        return background
    change_in_square = 2 * ambient * _dot(total, _direction(inclination, declination)) + _dot(
        total, total
    )
    return background + change_in_square / (pt.sqrt(ambient**2 + change_in_square) + ambient)
