"""Fields that fall off with distance alone."""

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor

# The natural logarithm of the power ratio that one decibel stands for.
_PER_DECIBEL = np.log(10) / 10


def inverse_square(
    x: Tensor,
    y: Tensor,
    strength: Tensor,
    xc: Tensor,
    yc: Tensor,
    height: Tensor = 0.0,
    attenuation: Tensor = 0.0,
    vertical: Tensor = 0.0,
) -> Tensor:
    """seconds * (background + strength * exp(-attenuation * r) / r**2)

    The expected count. `strength` is in counts per second at unit distance, `background` in counts
    per second, and `attenuation` per unit of length. The distance r includes the source's `height`
    above the sensors, and each sensor's `vertical` distance from the source.
    """
    squared = (x - xc) ** 2 + (y - yc) ** 2 + height**2 + vertical**2
    return strength * pt.exp(-attenuation * pt.sqrt(squared)) / squared


def exposure(total: Tensor | None, background: Tensor = 0.0, seconds: Tensor = 1.0) -> Tensor:
    """The expected count in `seconds`, from the sources' total rate and the background rate."""
    return seconds * (background if total is None else total + background)


def log_distance(
    x: Tensor,
    y: Tensor,
    level: Tensor,
    slope: Tensor,
    xc: Tensor,
    yc: Tensor,
    depth: Tensor = 0.0,
    absorption: Tensor = 0.0,
    vertical: Tensor | None = None,
) -> Tensor:
    """level - slope * log10(r) - absorption * r

    `level` is the reading at unit distance. `slope` is how much it falls when the distance grows
    tenfold, which is 20 dB for radio in free space. The distance r includes each sensor's
    `vertical` distance from the source if that is given, and otherwise the source's `depth` below
    the sensors.
    """
    squared = (x - xc) ** 2 + (y - yc) ** 2 + (depth if vertical is None else vertical) ** 2
    return level - slope * pt.log10(squared) / 2 - absorption * pt.sqrt(squared)


def add_decibels(first: Tensor, second: Tensor) -> Tensor:
    """Combine two levels in decibels by adding their powers."""
    return first + pt.softplus((second - first) * _PER_DECIBEL) / _PER_DECIBEL


def above_floor(total: Tensor | None, background: Tensor | None = None) -> Tensor:
    """The level in decibels of the sources and the noise floor together. Either may be absent."""
    if total is None:
        return background
    if background is None:
        return total
    return add_decibels(total, background)
