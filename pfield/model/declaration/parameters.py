"""Free parameters: bounds, starts and priors."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import ParameterValueError
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pfield.chain.stage import Tensor, is_number
from pfield.errors import ModelError, check_choice
from pfield.evaluate import evaluate
from pfield.model.declaration.support import components, support, truncated

# When starting values are spread over a parameter's range, as for a quantizer's thresholds, an
# unbounded range is taken to be this wide. PyMC's initial jitter of ±1 then seldom reverses the
# order of two starting values.
_OPEN_RANGE = 10.0


@dataclass(frozen=True, eq=False)
class NamedPrior:
    """A PyMC distribution by name and arguments, as a model file gives it."""

    name: str
    arguments: Mapping[str, float]

    def __post_init__(self) -> None:
        valid = prior_arguments(self.name)
        for argument, value in self.arguments.items():
            check_choice(f"argument of the {self.name} prior:", argument, valid, ModelError)
            if not is_number(value):
                raise ModelError(f"{argument} must be a number, not {value!r}.")

    def distribution(self) -> Tensor:
        arguments = {name: np.float64(value) for name, value in self.arguments.items()}
        try:
            return getattr(pm, self.name).dist(**arguments)
        except (TypeError, ValueError) as error:
            raise ModelError(f"the {self.name} prior cannot be built: {error}") from None

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:g}' for k, v in self.arguments.items())})"


def prior_arguments(name: object) -> list[str]:
    """The arguments of one of PyMC's continuous distributions of a single number."""
    module = pm.distributions.continuous
    check_choice("prior", name, sorted(set(module.__all__) - {"Interpolated"}), ModelError)
    signature = inspect.signature(getattr(module, str(name)).dist)
    return [p.name for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL] + [
        p.name for p in signature.parameters.values() if p.kind == p.KEYWORD_ONLY
    ]


@dataclass(frozen=True, eq=False)
class Free:
    """A parameter to estimate.

    Parameters
    ----------
    lower, upper : float, optional
        Bounds. By default there are none.
    start : float, optional
        A value from which the search also starts.
    prior : PyMC distribution, optional
        Such as ``pm.Normal.dist(0, 1)``; it is cut off at the bounds. By default the prior is
        flat within the bounds. Maximum likelihood uses the prior's support and not its shape.
    margin : float, optional
        For a coordinate of the source. In each fit, its bounds are then the range of the sensors'
        coordinates, widened on both sides by this fraction of their greatest extent along any axis.
    periodic : bool
        Whether the parameter wraps around from `upper` to `lower`, as an angle does. It must then
        have no prior.
    default : float, optional
        Some of pfield's functions take parameter values in an argument ``at``. This value is used
        if ``at`` omits the parameter. Also, if the table has no column ``z``, the source's height
        is fixed at its default, and not estimated.
    per : str, optional
        A column of labels, such as ``"sensor"``. The parameter then has one value for each label,
        named like ``background[A]``. All have the same bounds and prior.
    per_event : bool
        Whether the parameter takes a new value in every event (a group of rows that are fitted
        together), as the time at which a gun was fired does. `calibrate` then never fixes it, and
        `track` estimates it afresh at each time.

    Examples
    --------
    >>> angle = pf.Free(0, 360, periodic=True)
    >>> strength = pf.Free(0, 20, prior=pm.HalfNormal.dist(10))
    """

    lower: float | None = None
    upper: float | None = None
    start: float | None = None
    prior: Any = None
    margin: float | None = None
    periodic: bool = False
    default: float | None = None
    per: str | None = None
    per_event: bool = False
    # The distinct labels in the column that `per` names. They are filled in when the model is
    # adapted to a table.
    _labels: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    # Where PyMC starts a parameter with a flat prior, as a fraction of the way from the lower bound
    # to the upper.
    _start_fraction: float | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        # Treat PyMC's Flat and HalfFlat priors as plain bounds. They mean the same, and PyMC cannot
        # truncate them.
        prior = self.prior.distribution() if isinstance(self.prior, NamedPrior) else self.prior
        is_flat = is_distribution(prior) and isinstance(prior.owner.op, FlatRV | HalfFlatRV)
        if is_flat and not prior.ndim and is_number(self.lower or 0):
            if isinstance(prior.owner.op, HalfFlatRV):
                object.__setattr__(self, "lower", max(self.lower or 0, 0))
            object.__setattr__(self, "prior", None)
        for name in ("lower", "upper", "start", "margin", "default"):
            value = getattr(self, name)
            if value is not None and (not is_number(value) or np.isnan(value)):
                raise ModelError(f"{name} must be a number, not {value!r}.")
        if self.margin is not None and not 0 <= self.margin < np.inf:
            raise ModelError(f"margin must be zero or positive, not {self.margin:g}.")
        if not isinstance(self.per, str | None):
            raise ModelError(f"per must name one column, not {self.per!r:.60}.")
        if self.per is not None and (self.periodic or self.margin is not None):
            raise ModelError("per does not go with periodic or margin. Give plain bounds.")
        lower, upper = bounds(self)
        for name in ("periodic", "per_event"):
            if not isinstance(value := getattr(self, name), bool):
                raise ModelError(f"{name} must be true or false, not {value!r:.60}.")
        if self.periodic and (self.prior is not None or not np.isfinite(upper - lower)):
            raise ModelError("a periodic parameter needs lower and upper, and takes no prior.")
        if not lower < upper:
            raise ModelError(
                f"there is no room between the lower bound {lower:g} and the upper bound {upper:g}."
                " Widen them, or fix the parameter by giving a plain number."
            )
        for name, value in {"start": self.start, "default": self.default}.items():
            if value is not None and not (lower <= value <= upper and np.isfinite(value)):
                raise ModelError(f"{name} {value:g} is outside the bounds {lower:g} to {upper:g}.")


def _stated_bounds(free: Free) -> tuple[float, float]:
    return (
        -np.inf if free.lower is None else float(free.lower),
        np.inf if free.upper is None else float(free.upper),
    )


def bounds(free: Free) -> tuple[float, float]:
    """The declared bounds, narrowed to the support of the prior."""
    lower, upper = _stated_bounds(free)
    if free.prior is None:
        return lower, upper
    prior = fresh_prior(free)
    limits = support(prior)
    if limits is None:
        raise ModelError("the prior must be a distribution on an interval of numbers.")
    least, most = evaluate(limits)
    return max(lower, float(least)), min(upper, float(most))


def is_distribution(value: object) -> bool:
    return isinstance(value, Variable) and isinstance(getattr(value.owner, "op", 0), MeasurableOp)


def _arguments(prior: Tensor) -> list[Tensor]:
    """The arguments of a distribution, and of those that it mixes or censors."""
    parts = components(prior)
    direct = [given for given in prior.owner.inputs if given not in parts]
    return direct + [argument for part in parts for argument in _arguments(part)]


def fresh_prior(free: Free) -> Tensor:
    """A fresh copy of the prior, so that several parameters can share one distribution."""
    prior = free.prior.distribution() if isinstance(free.prior, NamedPrior) else free.prior
    if not is_distribution(prior) or prior.ndim or not prior.dtype.startswith("float"):
        raise ModelError(
            "a prior must be a continuous distribution of one number, such as "
            f"pm.HalfNormal.dist(10), not {prior!r:.60}."
        )
    if any(map(is_distribution, ancestors(_arguments(prior)))):
        raise ModelError(
            "an argument of the prior is itself a distribution. For values that scatter by an "
            'unknown amount, use a random effect: pf.Random(per="sensor", spread="tau"), with '
            "tau as a parameter that has its own prior."
        )
    return change_dist_size(prior, ())


def check_prior(free: Free) -> None:
    """Refuse a prior whose own arguments are invalid, such as a negative sigma."""
    if free.prior is None:
        return
    try:
        evaluate([pm.logp(fresh_prior(free), np.float64(_inside(*bounds(free))))])
    except ParameterValueError as error:
        raise ModelError(f"the prior needs {str(error).splitlines()[0]}.") from None


def _inside(lower: float, upper: float) -> float:
    """Some value strictly between the bounds, either of which may be infinite."""
    if np.isfinite(lower) and np.isfinite(upper):
        return (lower + upper) / 2
    return lower + 1 if np.isfinite(lower) else upper - 1 if np.isfinite(upper) else 0.0


def register_per_label(name: str, free: Free, dim: str) -> Tensor:
    """Add a parameter to the open PyMC model, with an independent value for each label of `dim`."""
    with pm.Model(model=None) as scratch:
        scalar = register(name, free)
    vector = change_dist_size(scalar, (len(free._labels),))
    transform = scratch.rvs_to_transforms[scalar]
    return pm.modelcontext(None).register_rv(vector, name, dims=(dim,), default_transform=transform)


def entry_names(name: str, free: Free) -> list[str]:
    """The names under which a fit reports the parameter.

    One that has a value for each label of a column gets a name for each, such as ``background[A]``.
    """
    return [f"{name}[{label}]" for label in free._labels] or [name]


def register(name: str, free: Free) -> Tensor:
    """Add a scalar parameter to the open PyMC model, with its prior cut off at its bounds."""
    lower, upper = (np.float64(limit) for limit in bounds(free))
    low, high = (limit if np.isfinite(limit) else None for limit in (lower, upper))
    if free.prior is not None:
        prior = fresh_prior(free)
        if (lower, upper) == bounds(Free(prior=free.prior)):
            # PyMC has no default transform for a mixture whose components differ in their supports,
            # so give a mixture an interval transform on the prior's bounds.
            ends = Interval(low, high) if np.isfinite([lower, upper]).any() else None
            options = (
                {"default_transform": ends}
                if isinstance(prior.owner.op, pm.Mixture.rv_type)
                else {}
            )
            return pm.modelcontext(None).register_rv(prior, name, **options)
        return truncated(name, prior, lower, upper)
    if free._start_fraction is not None:
        start = (
            _at_fraction(free._start_fraction, lower, upper) if free.start is None else free.start
        )
        return _flat(name, lower, upper, start)
    if low is None and high is None:
        return pm.Flat(name)
    if low is not None and high is not None:
        return pm.Uniform(name, lower, upper)
    return pm.HalfFlat(name) if low == 0 else _flat(name, lower, upper, _inside(lower, upper))


def _at_fraction(fraction: float, lower: float, upper: float) -> float:
    """The value at this `fraction` of the way between the bounds."""
    if np.isinf(lower):
        lower = min(upper, _OPEN_RANGE / 2) - _OPEN_RANGE
    return lower + fraction * (upper - lower if np.isfinite(upper) else _OPEN_RANGE)


def _flat(name: str, lower: float, upper: float, start: float) -> Tensor:
    """A flat prior that PyMC starts at a given value."""
    low, high = (limit if np.isfinite(limit) else None for limit in (lower, upper))
    is_proper = np.isfinite(upper - lower)
    log_density = -np.log(upper - lower) if is_proper else np.float64(0)
    return pm.CustomDist(
        name,
        logp=lambda value: pt.switch((value >= lower) & (value <= upper), log_density, -np.inf),
        random=(lambda rng, size: rng.uniform(lower, upper, size)) if is_proper else None,
        support_point=lambda variable, size: pt.full(
            () if rv_size_is_none(size) else size, np.float64(start)
        ),
        default_transform=None if low is None and high is None else Interval(low, high),
    )


def describe_prior(free: Free) -> str:
    if free.prior is None:
        return (
            "flat"
            if np.isfinite(bounds(free)).all() or free.margin is not None
            else "flat (improper)"
        )
    if isinstance(free.prior, NamedPrior):
        return str(free.prior)
    return str_for_dist(free.prior)
