"""A model's nominal source and region, and noise levels set by the ratio to its signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pfield.chain.channel import Ideal
from pfield.chain.likelihood import Chain
from pfield.chain.noise import Gaussian
from pfield.chain.quantizer import Clip
from pfield.chain.stage import SNR, Tensor
from pfield.errors import ModelError, PfieldError
from pfield.model.data_format import numbers_by_name
from pfield.model.evaluate import evaluate

Region = tuple[tuple[float, float], tuple[float, float]]


def as_region(given: object, error: type[PfieldError] = PfieldError) -> Region:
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
    """

    truth: Mapping[str, float]
    region: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "truth", numbers_by_name(self.truth, "scenario.truth"))
        object.__setattr__(self, "region", as_region(self.region, ModelError))


def area_nodes(region: Sequence[Sequence[float]], count: int) -> tuple[np.ndarray, ...]:
    """x, y and the weights of a Gauss-Legendre rule for the mean over a rectangle."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x, y = np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in region))
    return x.ravel(), y.ravel(), np.outer(weights, weights).ravel() / 4


def level_from_snr(key: str, snr: SNR, field: Tensor, chain: Chain, weights: np.ndarray) -> float:
    """The standard deviation that gives an SNR, from the field at the nodes of an area rule."""
    if key == "noise.sigma" and isinstance(chain.noise, Gaussian):
        power = pt.sqr(field)
    elif key == "channel.eta":
        power = transmitted_power(field, chain)
    else:
        raise ModelError(
            f"{key} cannot be an SNR. Only the sigma of Gaussian noise and channel.eta can."
        )
    mean_power = float(np.sum(weights * evaluate([power])[0]))
    if not 0 < mean_power < np.inf:
        raise ModelError(f"{key} is an SNR, but the scenario's signal has power {mean_power:g}.")
    return float(np.sqrt(mean_power / 10 ** (snr.db / 10)))


def transmitted_power(field: Tensor, chain: Chain) -> Tensor:
    """E[q(R)**2] at each node."""
    if isinstance(chain.quantizer, Clip) or chain.quantizer.cell_count is None:
        raise ModelError(
            "channel.eta as an SNR needs a uniform or table quantizer. Give eta as a number."
        )
    cells = chain.quantizer.all_cells()
    noise = Chain(chain.noise, chain.quantizer, Ideal()).across_cells().noise
    probability = pt.exp(noise.log_interval(cells.lower, cells.upper, field[..., None]))
    return (probability * pt.sqr(cells.point)).sum(axis=-1)
