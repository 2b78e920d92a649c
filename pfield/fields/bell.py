"""Bell-shaped fields."""

import numpy as np
import pytensor.tensor as pt

from pfield.chain.stage import Tensor


def gaussian_bell(
    x: Tensor, y: Tensor, peak: Tensor, xc: Tensor, yc: Tensor, width: Tensor
) -> Tensor:
    """peak * exp(-((x - xc)**2 + (y - yc)**2) / (2 * width**2))

    A round bell of height `peak`, in the units of the reading, and standard deviation `width`,
    in those of the coordinates.
    """
    return peak * pt.exp(-((x - xc) ** 2 + (y - yc) ** 2) / (2 * width**2))


def elliptical_bell(
    x: Tensor,
    y: Tensor,
    peak: Tensor,
    xc: Tensor,
    yc: Tensor,
    length: Tensor,
    width: Tensor,
    angle: Tensor,
) -> Tensor:
    """peak * exp(-along**2 / (2 * length**2) - across**2 / (2 * width**2))

    `along` is measured from the centre at `angle` degrees anticlockwise from the x axis.
    """
    cosine, sine = pt.cos(angle * (np.pi / 180)), pt.sin(angle * (np.pi / 180))
    along, across = (x - xc) * cosine + (y - yc) * sine, (y - yc) * cosine - (x - xc) * sine
    return peak * pt.exp(-((along / length) ** 2 + (across / width) ** 2) / 2)
