"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from typing import Any

import pytensor

_NEWER_LINE = int(pytensor.__version__.split(".")[0]) >= 3


def draw_with_rng(distribution: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """Draw from a PyTensor random variable; give the next generator state and the draw."""
    if _NEWER_LINE:
        return distribution(*parameters, size=size, rng=rng, return_next_rng=True)
    next_rng, draw = distribution(*parameters, size=size, rng=rng).owner.outputs
    return next_rng, draw
