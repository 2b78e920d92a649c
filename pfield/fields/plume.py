"""Gas plumes over flat ground, which reflects the gas."""

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor

# The downwind distance, in metres, at which a plume's crosswind and vertical standard deviations
# equal its arguments `spread_y` and `spread_z`.
_REFERENCE_DISTANCE = 100.0
# The plume's initial size in metres, since a leak is mixed in the wake of the equipment around it.
_SOURCE_SIZE = 1.0


def _downwind_and_crosswind(
    east: Tensor, north: Tensor, wind_direction: Tensor
) -> tuple[Tensor, Tensor]:
    """Rotate an offset from the source into downwind and crosswind components."""
    bearing = wind_direction * (np.pi / 180)
    sin, cos = pt.sin(bearing), pt.cos(bearing)
    return -east * sin - north * cos, east * cos - north * sin


def _direct_and_reflected(z: Tensor, height: Tensor, depth: Tensor) -> Tensor:
    """The plume's unnormalised vertical profile at height `z`.

    It is a Gaussian of standard deviation `depth` around the source's `height`, plus its mirror
    image in the ground.
    """
    direct, reflected = (pt.exp(-(((z - source) / depth) ** 2) / 2) for source in (height, -height))
    return direct + reflected


def gaussian_plume(
    x: Tensor,
    y: Tensor,
    z: Tensor,
    rate: Tensor,
    xc: Tensor,
    yc: Tensor,
    wind_direction: Tensor,
    wind_speed: Tensor,
    spread_y: Tensor,
    spread_z: Tensor,
    height: Tensor = 0.0,
    growth_y: Tensor = 0.9,
    growth_z: Tensor = 0.9,
) -> Tensor:
    """rate / (2 pi wind_speed sy sz) * exp(-across**2 / (2 sy**2)) * (direct + reflected)

    The result is mass per cubic metre, for a `rate` in mass per second and lengths in metres. The
    wind comes from `wind_direction`, in degrees clockwise from north (y). At a distance d downwind,
    the plume's width is sy = spread_y * (d / 100)**growth_y, and its depth sz grows in the same
    way. Upwind, the field is zero.
    """
    downwind, across = _downwind_and_crosswind(x - xc, y - yc, wind_direction)
    is_reached = pt.gt(downwind, 0)
    log_distance = pt.log(pt.switch(is_reached, downwind / _REFERENCE_DISTANCE, 1.0))
    width, depth = (
        spread_y * pt.exp(growth_y * log_distance),
        spread_z * pt.exp(growth_z * log_distance),
    )
    vertical = _direct_and_reflected(z, height, depth)
    on_axis = rate / (2 * np.pi * wind_speed * width * depth) * vertical
    return pt.switch(is_reached, on_axis * pt.exp(-((across / width) ** 2) / 2), 0.0)


def meandering_plume(
    x: Tensor,
    y: Tensor,
    z: Tensor,
    rate: Tensor,
    xc: Tensor,
    yc: Tensor,
    wind_direction: Tensor,
    wind_speed: Tensor,
    meander: Tensor,
    turbulence: Tensor = 0.35,
    spread_z: Tensor = 8.0,
    growth_z: Tensor = 0.8,
    height: Tensor = 1.0,
    conversion: Tensor = 1.0,
) -> Tensor:
    """conversion * rate / (speed r) * von_mises(angle off the wind) * (direct + reflected)

    This is the mean over some minutes, during which the wind's direction wanders by `meander`
    radians. Eddies of speed `turbulence` widen the plume as the wind drops, until in a calm it
    spreads in all directions. The units, the wind direction and the depth are as in
    `gaussian_plume`.
    """
    downwind, _ = _downwind_and_crosswind(x - xc, y - yc, wind_direction)
    distance = pt.sqrt((x - xc) ** 2 + (y - yc) ** 2 + _SOURCE_SIZE**2)
    speed = pt.sqrt(wind_speed**2 + 2 * turbulence**2)
    # The von Mises concentration parameter: one over the variance of the wind's direction.
    concentration = 1 / (meander**2 + (turbulence / speed) ** 2)
    # The von Mises density is normalised by two terms of the Bessel function's asymptotic series.
    # The error is 4% in a calm and 0.1% in a breeze.
    scale = pt.sqrt(concentration) / (1 + 1 / (8 * concentration))
    horizontal = scale * pt.exp(concentration * (downwind / distance - 1))
    depth = _SOURCE_SIZE / 2 + spread_z * pt.exp(growth_z * pt.log(distance / _REFERENCE_DISTANCE))
    vertical = _direct_and_reflected(z, height, depth)
    return conversion * rate * horizontal * vertical / (2 * np.pi * speed * distance * depth)
