"""`Scenario`: the typical source and sensor region that a model is simulated with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pfield.errors import ModelError, PfieldError
from pfield.model.data.format import numbers_by_name

Region = tuple[tuple[float, float], tuple[float, float]]


def as_region(given: object, error: type[PfieldError] = PfieldError) -> Region:
    """Check that `given` is a rectangle, and return it as ((x0, x1), (y0, y1))."""
    try:
        limits = np.array(given, dtype=float)
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.shape != (2, 2) or not np.isfinite(limits).all() or (np.diff(limits) <= 0).any():
        raise error(f"region must be [[x0, x1], [y0, y1]] with x0 < x1 and y0 < y1, not {given!r}.")
    (x0, x1), (y0, y1) = limits.tolist()
    return (x0, x1), (y0, y1)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The source that a model is simulated with by default, and that an `SNR` refers to.

    Parameters
    ----------
    truth : mapping of str to float
        A value for each free parameter.
    region : ((float, float), (float, float))
        The ranges of x and y in which the sensors lie.

    Examples
    --------
    >>> scenario = pf.Scenario({"peak": 8, "xc": 4, "yc": 4}, region=[[0, 8], [0, 8]])
    >>> len(pf.simulate(model.replace(scenario=scenario), sensors, seed=0))
    40
    """

    truth: Mapping[str, float]
    region: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "truth", numbers_by_name(self.truth, "scenario.truth"))
        object.__setattr__(self, "region", as_region(self.region, ModelError))


def area_nodes(region: Sequence[Sequence[float]], count: int) -> tuple[np.ndarray, ...]:
    """The nodes (x, y) and weights of a Gauss-Legendre rule for averaging over a rectangle.

    There are `count` nodes along each side.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x, y = np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in region))
    return x.ravel(), y.ravel(), np.outer(weights, weights).ravel() / 4
