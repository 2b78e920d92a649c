"""Bell-shaped fields."""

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
