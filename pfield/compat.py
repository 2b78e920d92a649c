"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.special import ndtri

_NEWER_LINE = int(pytensor.__version__.split(".")[0]) >= 3


def draw_with_rng(distribution: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """Draw from a PyTensor random variable; give the next generator state and the draw."""
    if _NEWER_LINE:
        return distribution(*parameters, size=size, rng=rng, return_next_rng=True)
    next_rng, draw = distribution(*parameters, size=size, rng=rng).owner.outputs
    return next_rng, draw


def log_sum_exp(terms: Any) -> Any:
    """Over the last axis. The older line's own underflows until a rewrite mends it.

    Rewrites come too late for derivatives, and never for a graph that runs on NumPy arrays.
    """
    if _NEWER_LINE:
        return pt.logsumexp(terms, axis=-1)
    greatest = disconnected_grad(terms).max(axis=-1)
    shift = pt.switch(pt.isinf(greatest), 0.0, greatest)
    return shift + pt.logsumexp(terms - shift[..., None], axis=-1)


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What `pm.sample` returns, from a dataset for each group."""
    if _NEWER_LINE:
        import xarray

        return xarray.DataTree.from_dict(groups)
    import arviz

    return arviz.InferenceData(**groups)


def has_group(posterior: Any, name: str) -> bool:
    return name in getattr(posterior, "children" if _NEWER_LINE else "_groups", ())


def group(posterior: Any, name: str) -> Any:
    return posterior[name].to_dataset() if _NEWER_LINE else posterior[name]


def groups_of(posterior: Any) -> dict[str, Any]:
    return {
        name: group(posterior, name)
        for name in (posterior.children if _NEWER_LINE else posterior.groups())
    }


def with_group(posterior: Any, name: str, dataset: Any) -> Any:
    if _NEWER_LINE:
        posterior[name] = dataset
    else:
        posterior.add_groups({name: dataset})
    return posterior


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of the ranks. ArviZ's own way to them takes most of the time of a small posterior."""
    _, place, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape)


def rhat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Rank-normalised R-hat (NaN for one chain), and the lesser of bulk and tail ESS."""
    if not np.isfinite(draws).all():
        return np.nan, np.nan
    # The whole of ArviZ 1 would import its plotting too.
    stats = import_module("arviz_stats.base").array_stats if _NEWER_LINE else import_module("arviz")
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - middle))
    with warnings.catch_warnings(action="ignore"):
        rhats = [stats.rhat(own, method="split") for own in (bulk, folded) if len(draws) > 1]
        sizes = [stats.ess(own * 1.0, method="mean") for own in (bulk, draws <= low, draws <= high)]
    return float(max(rhats, default=np.nan)), float(np.min(sizes))


def pareto_k(log_weight: np.ndarray) -> float:
    """The shape of the importance weights' tail. Above 0.7 they cannot be trusted."""
    with warnings.catch_warnings(action="ignore"):
        if not _NEWER_LINE:
            return float(import_module("arviz").psislw(log_weight.copy())[1])
        try:  # the newer line takes the log-likelihoods of LOO, whose negatives are the weights
            return float(import_module("arviz_stats.base").array_stats.psislw(-log_weight)[1])
        except ValueError:  # too few weights, or all the same
            return np.inf


def leave_one_out(posterior: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's leave-one-out log predictive density, and its Pareto k."""
    import arviz

    with warnings.catch_warnings(action="ignore"):
        result = arviz.loo(posterior, pointwise=True, var_name=name)
    pointwise = result.elpd_i if _NEWER_LINE else result.loo_i
    return pointwise.to_numpy().ravel(), result.pareto_k.to_numpy().ravel()


class PlainDensity:
    """A function that gives a log-density and its gradient, in the form that `pm.NUTS` calls."""

    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, function: Callable[[np.ndarray], tuple[Any, np.ndarray]]) -> None:
        self._pytensor_function = function
        self._extra_vars_shared: dict[str, Any] = {}

    def set_extra_values(self, values: Any) -> None:
        """There are none."""
