"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import multiprocessing
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pymc.sampling.parallel
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.special import logsumexp

# PyMC 6 and ArviZ 1 come with PyTensor 3.
_IS_PYMC_6 = int(pytensor.__version__.split(".")[0]) >= 3
# ArviZ cannot fit a Pareto tail to fewer weights than this.
_FEWEST_TO_SMOOTH = 30
# If the log importance weights differ by less than this, they need no smoothing, whatever Pareto k
# would be fitted to them.
_NEGLIGIBLE_RANGE = 0.5


def draw_with_rng(distribution: Any, *parameters: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """Draw from a PyTensor random variable; give the next generator state and the draw."""
    if _IS_PYMC_6:
        return distribution(*parameters, size=size, rng=rng, return_next_rng=True)
    next_rng, draw = distribution(*parameters, size=size, rng=rng).owner.outputs
    return next_rng, draw


def log_sum_exp(terms: Any) -> Any:
    """Log-sum-exp over the last axis, without underflow.

    PyTensor 2's version is stable only after a graph rewrite. Rewrites happen after
    differentiation, and not at all for a graph that is run directly on NumPy arrays.
    """
    if _IS_PYMC_6:
        return pt.logsumexp(terms, axis=-1)
    greatest = disconnected_grad(terms).max(axis=-1)
    shift = pt.switch(pt.isinf(greatest), 0.0, greatest)
    return shift + pt.logsumexp(terms - shift[..., None], axis=-1)


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Combine datasets, by names such as "posterior", into the type that `pm.sample` returns."""
    if _IS_PYMC_6:
        import xarray

        return xarray.DataTree(children={name: xarray.DataTree(d) for name, d in groups.items()})
    import arviz

    return arviz.InferenceData(**groups)


def has_group(posterior: Any, name: str) -> bool:
    return name in getattr(posterior, "children" if _IS_PYMC_6 else "_groups", ())


def group(posterior: Any, name: str) -> Any:
    """One group of a sampler's result, such as "posterior", as an xarray Dataset."""
    return posterior[name].to_dataset() if _IS_PYMC_6 else posterior[name]


def groups_of(posterior: Any) -> dict[str, Any]:
    return {
        name: group(posterior, name)
        for name in (posterior.children if _IS_PYMC_6 else posterior.groups())
    }


def with_group(posterior: Any, name: str, dataset: Any) -> Any:
    """Add a group to a sampler's result, in place, and return the result."""
    if _IS_PYMC_6:
        posterior[name] = dataset
    else:
        posterior.add_groups({name: dataset})
    return posterior


def smoothed_log_weights(log_weight: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log importance weights, and the Pareto shape k of their tail.

    The weights are reliable if k is below 0.7. If they cannot be smoothed, they are returned as
    they are, with an infinite k.
    """
    if len(log_weight) < _FEWEST_TO_SMOOTH:
        return log_weight, np.inf
    with np.errstate(all="ignore"):
        if not _IS_PYMC_6:
            smoothed, k = import_module("arviz").psislw(log_weight.copy())
            return smoothed, float(k)
        try:  # ArviZ 1 expects log-likelihoods here, and negates them to get the log-weights
            smoothed, k = import_module("arviz_stats.base").array_stats.psislw(-log_weight)
        except ValueError:  # the largest weights are all the same
            return log_weight, np.inf
        return smoothed, float(k)


def leave_one_out(posterior: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's leave-one-out log predictive density, and its Pareto k.

    `name` is the observed variable. `arviz.loo` is not used, because it warns of a high k, and a
    warning cannot be silenced for just one thread.
    """
    draws = group(posterior, "log_likelihood")[name].transpose("chain", "draw", ...).to_numpy()
    densities, pareto_ks = [], []
    for loglik in draws.reshape(draws.shape[0] * draws.shape[1], -1).T:
        if np.ptp(loglik) < _NEGLIGIBLE_RANGE:
            log_weight, k = -loglik, 0.0
        else:
            log_weight, k = smoothed_log_weights(-loglik)
        densities.append(logsumexp(log_weight + loglik) - logsumexp(log_weight))
        pareto_ks.append(k)
    return np.array(densities), np.array(pareto_ks)


def pymc_process_context() -> Any:
    """The `multiprocessing` context that `pm.sample` would choose on this platform."""
    choose = getattr(pymc.sampling.parallel, "_initialize_multiprocessing_context", None)
    return multiprocessing.get_context() if choose is None else choose(None, quiet=True)


class PlainDensity:
    """A function that gives a log-density and its gradient, in the form that `pm.NUTS` calls."""

    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, function: Callable[[np.ndarray], tuple[Any, np.ndarray]]) -> None:
        self._pytensor_function = function
        self._extra_vars_shared: dict[str, Any] = {}

    def set_extra_values(self, values: Any) -> None:
        """Do nothing. PyMC passes the variables that other samplers update, and there are none."""
