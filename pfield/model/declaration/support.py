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
_MIN_MASS_FOR_CDF = 1e-6
# A truncated prior may be normalised by quadrature. The grid then has points at these distances
# from each finite bound, 200 for every factor of ten.
_OFFSETS = np.geomspace(1e-15, 1e15, 6001)


def _mixture_components(variable: Tensor) -> list[Tensor]:
    """The component distributions of a mixture, or an empty list for any other distribution."""
    is_mixture = isinstance(variable.owner.op, pm.Mixture.rv_type)
    return variable.owner.inputs[2:] if is_mixture else []


def components(variable: Tensor) -> list[Tensor]:
    """The distributions that `variable` mixes or censors. The list is empty if it does neither."""
    is_censored = isinstance(variable.owner.op, CensoredRV)
    return variable.owner.inputs[:1] if is_censored else _mixture_components(variable)


def support(variable: Tensor, transform: Any = None) -> list[Tensor] | None:
    """The [lower, upper] ends of the smallest interval that contains a distribution's support.

    If the variable has a PyMC `transform`, the interval is narrowed to the transform's range. The
    result is None if the support is another kind of set, such as a simplex.
    """
    op, inputs = variable.owner.op, variable.owner.inputs
    limits: Any = [None, None]
    if mixed := _mixture_components(variable):
        if None in (supports := [support(component) for component in mixed]):
            return None
        lowest, highest = zip(*filter(None, supports), strict=True)
        limits = reduce(pt.minimum, lowest), reduce(pt.maximum, highest)
        if len(supports) == 1:  # a single component holds all the mixture's parts on its last axis
            limits = pt.atleast_1d(limits[0]).min(axis=-1), pt.atleast_1d(limits[1]).max(axis=-1)
    elif isinstance(op, CensoredRV):
        limits = _intersection(support(inputs[0]), inputs[1:])
    elif isinstance(op, WaldRV):
        limits = op.dist_params(variable.owner)[2], None
    else:
        limits = _transform_range(variable, _default_transform(op, variable))
    if transform is not None and limits is not None:
        limits = _intersection(_transform_range(variable, transform), limits)
    # Intersecting with the whole line turns the ends into tensors, and None into infinity.
    return limits and _intersection(limits, [None, None])


def _intersection(first: Any, second: Any) -> list[Tensor] | None:
    """The intersection of two intervals, in which an end of None is unbounded.

    The result is None if `first` is None, which stands for a set that is not an interval.
    """
    if first is None:
        return None

    def as_end(end: Any, unbounded: float) -> Tensor:
        return pt.as_tensor(unbounded if end is None else end).astype("float64")

    (first_lower, first_upper), (second_lower, second_upper) = first, second
    return [
        pt.maximum(as_end(first_lower, -np.inf), as_end(second_lower, -np.inf)),
        pt.minimum(as_end(first_upper, np.inf), as_end(second_upper, np.inf)),
    ]


def _transform_range(variable: Tensor, transform: Any) -> tuple[Any, Any] | None:
    """The interval to which a PyMC transform confines a variable, with None for an open end.

    The result is None itself if the transform is not one that is known to give an interval.
    """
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
    if mixed := _mixture_components(variable):
        return any(_default_transform(c.owner.op, c) is not None for c in mixed)
    return transform is None and "Custom" in type(variable.owner.op).__name__


def truncated(name: str, prior: Tensor, lower: float, upper: float) -> Tensor:
    """Add the variable `name` to the open PyMC model, with `prior` truncated to the bounds.

    The prior is normalised by quadrature if its CDF is missing or too imprecise.
    """
    low, high = (np.float64(limit) if np.isfinite(limit) else None for limit in (lower, upper))
    try:
        [log_cdf] = evaluate([pm.logcdf(prior, np.array([lower, upper]))])
        below, up_to = np.where(np.isinf([lower, upper]), [0, 1], np.exp(log_cdf))
        if up_to - below > _MIN_MASS_FOR_CDF:
            return pm.Truncated(name, prior, lower=low, upper=high)
    except NotImplementedError:
        pass
    edges = _quadrature_edges(prior, lower, upper)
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


def _quadrature_edges(prior: Tensor, lower: float, upper: float) -> np.ndarray:
    """A grid for integrating the prior, densest near the bounds and where it has most mass."""
    draws = pm.draw(change_dist_size(prior, (2000,)), random_seed=0, mode=UNCOMPILED)
    edges = np.r_[lower, upper, lower + _OFFSETS, upper - _OFFSETS, draws]
    edges = np.r_[edges, np.median(draws) + _OFFSETS, np.median(draws) - _OFFSETS]
    return np.unique(edges[np.isfinite(edges) & (lower <= edges) & (edges <= upper)])
