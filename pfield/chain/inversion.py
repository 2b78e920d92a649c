"""Quantiles of a noise that has no formula for them, by bisection on its two tails."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.special import log_ndtr

from pfield.chain.stage import Tensor
from pfield.evaluate import graph_function

# The largest magnitude that the bisection searches, for continuous noise and for counts.
_LARGEST_VALUE, _LARGEST_COUNT = 1e150, 1e15
# Bisection stops when its bracket spans this many floats, a relative width of about 1e-13.
_FLOATS_LEFT = 512


def quantile_by_bisection(noise: Any, score: Tensor, field: Tensor) -> Tensor:
    """The noise's quantile at the probability Φ(score), where Φ is the standard normal CDF."""
    inputs = [pt.as_tensor(v).astype("float64") for v in (score, field, *noise.settings().values())]
    return _Bisection(noise)(*pt.broadcast_arrays(*inputs))


def _rank(value: float) -> np.int64:
    """A float's position in the sorted list of all floats.

    Bisecting on positions finds a root of any magnitude in at most 64 steps.
    """
    return np.int64(np.sign(value)) * np.float64(abs(value)).view(np.int64)


def _float_at(rank: np.ndarray) -> np.ndarray:
    """The float at this position in the sorted list of all floats: the inverse of `_rank`."""
    return np.sign(rank) * np.abs(rank).view(np.float64)


class _Bisection(Op):
    """The bisection as a PyTensor Op.

    Its inputs, all of one shape, are the standard normal quantile of the wanted probability, the
    field and the noise's settings.
    """

    def __init__(self, noise: Any) -> None:
        self.noise = noise.with_settings(**{name: pt.dvector() for name in noise.settings()})

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached functions out of a pickle. They are rebuilt when needed."""
        return {"noise": self.noise}

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    @cached_property
    def _log_tails(self) -> list[Callable[..., list[np.ndarray]]]:
        """Two functions of (edge, field, *settings): the noise's log lower and upper tails."""
        edge, field, noise = pt.dvector(), pt.dvector(), self.noise
        inputs = [edge, field, *noise.settings().values()]
        tails = noise.log_below(edge, field), noise.log_above(edge, field)
        return [graph_function(inputs, [tail]) for tail in tails]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        z, *field_and_settings = (np.ravel(array) for array in inputs)
        quantiles = np.empty(z.shape)
        for is_upper in (False, True):
            rows = np.flatnonzero((z > 0) == is_upper)
            quantiles[rows] = self._solve(is_upper, z[rows], np.array(field_and_settings)[:, rows])
        outputs[0][0] = quantiles.reshape(np.shape(inputs[0]))

    def _solve(self, is_upper: bool, z: np.ndarray, field_and_settings: np.ndarray) -> np.ndarray:
        """The quantiles at the probabilities Φ(z), by bisection on the upper or the lower tail.

        `field_and_settings` has a row for the field and then one for each parameter of the noise,
        and a column for each entry of `z`. For counts, the search is for the first whole number
        above the quantile.
        """
        is_count, target = self.noise.is_count, log_ndtr(-np.abs(z))
        ends = (0.5, _LARGEST_COUNT) if is_count else (-_LARGEST_VALUE, _LARGEST_VALUE)
        low, high = (np.full(len(z), _rank(end)) for end in ends)
        rows = np.arange(len(z))
        while rows.size:
            middle = low[rows] // 2 + high[rows] // 2
            edge = np.floor(_float_at(middle)) if is_count else _float_at(middle)
            [tail] = self._log_tails[is_upper](edge, *field_and_settings[:, rows])
            is_past = tail <= target[rows] if is_upper else tail >= target[rows]
            # Far from the field, a tail's formula may overflow to NaN. There, an edge is taken to
            # be above the quantile if it is above the field.
            is_past = np.where(np.isnan(tail), edge > field_and_settings[0, rows], is_past)
            high[rows[is_past]], low[rows[~is_past]] = middle[is_past], middle[~is_past]
            if is_count:
                rows = rows[np.floor(_float_at(high[rows])) > np.floor(_float_at(low[rows])) + 1]
            else:
                rows = rows[high[rows] > low[rows] + _FLOATS_LEFT]
        return np.floor(_float_at(high)) - 1 if is_count else _float_at(high)
