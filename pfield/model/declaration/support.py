"""The support of a prior, and priors that are truncated to bounds."""

from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import WaldRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from scipy.special import logsumexp

from pfield.chain.stage import Tensor
from pfield.errors import ModelError
from pfield.evaluate import UNCOMPILED, evaluate

# If the probability between the bounds is below this, a difference of two CDFs is too imprecise,
# and quadrature is used.
_LEAST_MASS = 1e-6
# Offsets of the quadrature grid from each finite bound: 200 for every factor of ten.
_OFFSETS = np.geomspace(1e-15, 1e15, 6001)


def _mixed(variable: Tensor) -> list[Tensor]:
    is_mixture = isinstance(variable.owner.op, pm.Mixture.rv_type)
    return variable.owner.inputs[2:] if is_mixture else []


def components(variable: Tensor) -> list[Tensor]:
    """The distributions that this one mixes or censors."""
    is_censored = isinstance(variable.owner.op, CensoredRV)
    return variable.owner.inputs[:1] if is_censored else _mixed(variable)


def support(variable: Tensor, transform: Any = None) -> list[Tensor] | None:
    """The smallest interval that contains a distribution's support.

    It returns None if the support is another kind of set, such as a simplex.
    """
    op, inputs = variable.owner.op, variable.owner.inputs
    limits: Any = [None, None]
    if mixed := _mixed(variable):
        if None in (parts := [support(component) for component in mixed]):
            return None
        lowest, highest = zip(*filter(None, parts), strict=True)
        limits = reduce(pt.minimum, lowest), reduce(pt.maximum, highest)
        if len(parts) == 1:  # a single component holds all the mixture's parts on its last axis
            limits = pt.atleast_1d(limits[0]).min(axis=-1), pt.atleast_1d(limits[1]).max(axis=-1)
    elif isinstance(op, CensoredRV):
        limits = _overlap(support(inputs[0]), inputs[1:])
    elif isinstance(op, WaldRV):
        limits = op.dist_params(variable.owner)[2], None
    else:
        limits = _image(variable, _default_transform(op, variable))
    if transform is not None and limits is not None:
        limits = _overlap(_image(variable, transform), limits)
    return limits and _overlap(limits, [None, None])


def _overlap(first: Any, second: Any) -> list[Tensor] | None:
    if first is None:
        return None
    sides = zip(first, second, (pt.maximum, pt.minimum), (-np.inf, np.inf), strict=True)
    return [
        tighter(*(pt.as_tensor(far if e is None else e).astype("float64") for e in (a, b)))
        for a, b, tighter, far in sides
    ]


def _image(variable: Tensor, transform: Any) -> tuple[Any, Any] | None:
    """The interval onto which a PyMC transform maps."""
    if transform is None:
        return None, None
    if isinstance(transform, IntervalTransform):
        return transform.args_fn(*variable.owner.inputs)
    if isinstance(transform, LogTransform | pm.distributions.transforms.LogExpM1):
        return 0.0, None
    if isinstance(transform, LogOddsTransform):
        return 0.0, 1.0
    if isinstance(transform, pm.distributions.transforms.CircularTransform):
        return -np.pi, np.pi
    return None


def may_have_gaps(variable: Tensor, transform: Any) -> bool:
    """Whether the support may have gaps that only evaluating the density can reveal."""
    if mixed := _mixed(variable):
        return any(_default_transform(c.owner.op, c) is not None for c in mixed)
    return transform is None and "Custom" in type(variable.owner.op).__name__


def truncated(name: str, prior: Tensor, lower: float, upper: float) -> Tensor:
    """Add a truncated prior to the open PyMC model.

    It is normalised by quadrature if its CDF is missing or too imprecise.
    """
    low, high = (np.float64(limit) if np.isfinite(limit) else None for limit in (lower, upper))
    try:
        [log_cdf] = evaluate([pm.logcdf(prior, np.array([lower, upper]))])
        below, up_to = np.where(np.isinf([lower, upper]), [0, 1], np.exp(log_cdf))
        if up_to - below > _LEAST_MASS:
            return pm.Truncated(name, prior, lower=low, upper=high)
    except NotImplementedError:
        pass
    edges = _cells(prior, lower, upper)
    middles = (edges[1:] + edges[:-1]) / 2
    log_masses = evaluate([pm.logp(prior, middles)])[0] + np.log(np.diff(edges))
    if not np.isfinite(log_mass := logsumexp(log_masses)):
        raise ModelError(f"the prior of {name} has no mass from {lower:g} to {upper:g}.")
    cdf = np.r_[0, np.cumsum(np.exp(log_masses - log_mass))]
    median = np.interp(0.5, cdf, edges)
    return pm.CustomDist(
        name,
        logp=lambda value: pt.switch(
            (value >= lower) & (value <= upper), pm.logp(prior, value) - log_mass, -np.inf
        ),
        random=lambda rng, size: np.interp(rng.random(size), cdf, edges),
        support_point=lambda variable, size: pt.full_like(variable, median),
        default_transform=Interval(low, high),
    )


def _cells(prior: Tensor, lower: float, upper: float) -> np.ndarray:
    """Quadrature cell edges, densest near the bounds and where the prior has most mass."""
    draws = pm.draw(change_dist_size(prior, (2000,)), random_seed=0, mode=UNCOMPILED)
    edges = np.r_[lower, upper, lower + _OFFSETS, upper - _OFFSETS, draws]
    edges = np.r_[edges, np.median(draws) + _OFFSETS, np.median(draws) - _OFFSETS]
    return np.unique(edges[np.isfinite(edges) & (lower <= edges) & (edges <= upper)])
