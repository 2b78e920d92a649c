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

_LARGEST_VALUE, _LARGEST_COUNT = 1e150, 1e15
# Bisection stops when its bracket spans this many floats, a relative width of about 1e-13.
_FLOATS_LEFT = 512


def quantile_by_bisection(noise: Any, score: Tensor, field: Tensor) -> Tensor:
    """The quantile of R at the probability Φ(score), where Φ is the standard normal CDF."""
    inputs = [pt.as_tensor(v).astype("float64") for v in (score, field, *noise.settings().values())]
    return _Bisection(noise)(*pt.broadcast_arrays(*inputs))


def _rank(value: float) -> np.int64:
    """A float's position in the sorted list of all floats.

    Bisecting on positions finds a root of any magnitude in at most 64 steps.
    """
    return np.int64(np.sign(value)) * np.float64(abs(value)).view(np.int64)


def _float_at(rank: np.ndarray) -> np.ndarray:
    return np.sign(rank) * np.abs(rank).view(np.float64)


class _Bisection(Op):
    """The bisection as a PyTensor Op.

    Its inputs, all of one shape, are the standard normal quantile of the wanted probability, the
    field and the noise's settings.
    """

    def __init__(self, noise: Any) -> None:
        self.noise = noise.with_settings(**{name: pt.dvector() for name in noise.settings()})

    def __getstate__(self) -> dict[str, Any]:
        return {"noise": self.noise}

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    @cached_property
    def _log_tails(self) -> list[Callable[..., list[np.ndarray]]]:
        edge, field, noise = pt.dvector(), pt.dvector(), self.noise
        inputs = [edge, field, *noise.settings().values()]
        tails = noise.log_below(edge, field), noise.log_above(edge, field)
        return [graph_function(inputs, [tail]) for tail in tails]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        score, *known = (np.ravel(array) for array in inputs)
        found = np.empty(score.shape)
        for is_upper in (False, True):
            rows = np.flatnonzero((score > 0) == is_upper)
            found[rows] = self._solve(is_upper, score[rows], np.array(known)[:, rows])
        outputs[0][0] = found.reshape(np.shape(inputs[0]))

    def _solve(self, is_upper: bool, score: np.ndarray, known: np.ndarray) -> np.ndarray:
        is_count, target = self.noise.is_count, log_ndtr(-np.abs(score))
        ends = (0.5, _LARGEST_COUNT) if is_count else (-_LARGEST_VALUE, _LARGEST_VALUE)
        low, high = (np.full(len(score), _rank(end)) for end in ends)
        rows = np.arange(len(score))
        while rows.size:
            middle = low[rows] // 2 + high[rows] // 2
            edge = np.floor(_float_at(middle)) if is_count else _float_at(middle)
            [tail] = self._log_tails[is_upper](edge, *known[:, rows])
            is_past = tail <= target[rows] if is_upper else tail >= target[rows]
            # Far from the field a tail's formula may overflow to NaN. There, the side of the field
            # on which the edge lies decides.
            is_past = np.where(np.isnan(tail), edge > known[0, rows], is_past)
            high[rows[is_past]], low[rows[~is_past]] = middle[is_past], middle[~is_past]
            if is_count:
                rows = rows[np.floor(_float_at(high[rows])) > np.floor(_float_at(low[rows])) + 1]
            else:
                rows = rows[high[rows] > low[rows] + _FLOATS_LEFT]
        return np.floor(_float_at(high)) - 1 if is_count else _float_at(high)
