"""Any PyMC distribution as the noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pfield.chain.family import Family, family_of
from pfield.chain.formula import Formula
from pfield.chain.noise import Noise, positive_part
from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Range,
    Setting,
    Tensor,
    is_deferred,
)
from pfield.chain.tails import log_complement
from pfield.errors import ModelError, check_choice
from pfield.evaluate import evaluate

# The distributions that a model file may name.
NAMED = (
    *("Beta", "Cauchy", "ChiSquared", "ExGaussian", "Exponential", "Gamma", "Gumbel", "HalfCauchy"),
    *("HalfNormal", "InverseGamma", "Kumaraswamy", "Laplace", "Logistic", "LogNormal", "Moyal"),
    *("Normal", "Pareto", "StudentT", "Triangular", "Uniform", "Wald", "Weibull"),
    *("Bernoulli", "Binomial", "DiscreteWeibull", "Geometric", "NegativeBinomial", "Poisson"),
    *("ZeroInflatedBinomial", "ZeroInflatedNegativeBinomial", "ZeroInflatedPoisson"),
)
# The names that PyMC gives to arguments that must be positive, and to those of them that are a
# distribution's scale.
_POSITIVE_ARGUMENTS = ("sigma", "s", "b", "nu", "tau", "lam", "scale", "alpha", "beta", "a", "m")
_SCALE_ARGUMENTS = ("sigma", "s", "b")
# The arguments of PyMC's distributions at which the density ends abruptly, or has a corner.
_EDGE_ARGUMENTS = {
    "DiscreteUniform": ("lower", "upper"),
    "Pareto": ("m",),
    "Triangular": ("lower", "upper"),
    "TruncatedNormal": ("lower", "upper"),
    "Uniform": ("lower", "upper"),
}
_CORNER_ARGUMENTS = {"AsymmetricLaplace": ("mu",), "Laplace": ("mu",), "Triangular": ("c",)}
# An arbitrary value for a noise parameter whose value is not known yet. It is used only in
# `_dependence_on_field`, to test how the distribution depends on the field.
_TRIAL_VALUE = 7.0


class Distribution(Noise):
    """Any univariate PyMC distribution as the noise, continuous or discrete.

    It needs a ``logp``. Quantized, censored and truncated readings need a ``logcdf`` too, and so
    does a discrete distribution, which must be of counts from zero.

    Parameters
    ----------
    distribution : PyMC distribution, str or callable
        Such as ``pm.Gamma`` or its name. ``pm.CustomDist`` takes its functions (``logp``,
        ``logcdf``, ``random``, ``dist``) and any ``dtype`` among the arguments, and passes the
        other arguments to them in order. Any function that returns a ``.dist()`` also serves.
    **arguments : float, array, str or tensor
        The distribution's own arguments. In a `Model` they may be expressions of ``field``,
        parameters and columns. In a PyMC model they may be tensors, or the word ``"field"``.

    Examples
    --------
    >>> noise = pf.Distribution(pm.Gamma, mu="field", sigma="0.2 * field")
    >>> rain = pf.Model("mean", {"mean": pf.Free(0)}, noise)
    >>> round(pf.fit(rain, {"reading": [4, 5, 6]}).estimates["mean"], 3)
    5.0
    """

    kind = "distribution"
    reads_field_from_settings = True
    distribution: Any
    # The distribution's numeric arguments by name, such as mu and sigma. `settings` returns them.
    _arguments: dict[str, Setting]
    # The (name, value) pairs of a pm.CustomDist's other keywords, such as logp and dtype.
    _options: tuple

    def __init__(self, distribution: Any, /, **arguments: Any) -> None:
        if isinstance(distribution, str):
            check_choice("noise.name", distribution, NAMED, ModelError)
            distribution = getattr(pm, distribution)
        if not callable(distribution):
            raise ModelError(
                "Distribution takes a PyMC distribution and then its arguments, as in "
                f'pf.Distribution(pm.Gamma, mu="field", sigma=1), not {distribution!r:.60}.'
            )
        options = {
            name: arguments.pop(name)
            for name in list(arguments)
            if distribution is pm.CustomDist
            and (name in ("dtype", "signature", "class_name") or callable(arguments[name]))
        }
        settings = {name: value for name, value in arguments.items() if value is not None}
        ranges = {name: _range_of(distribution, name) for name in settings}
        # The base class is a frozen dataclass, so attributes are set through `vars`.
        vars(self).update(
            distribution=distribution,
            _options=tuple(options.items()),
            _arguments=settings,
            ranges=ranges,
        )
        vars(self)["is_count"] = self._family.is_discrete
        for name, value in settings.items():
            settings[name] = value if is_deferred(value) else self._numeric(name, value)

    @property
    def _family(self) -> Family:
        return family_of(self.distribution, tuple(self._arguments), self._options)

    def settings(self) -> dict[str, Setting]:
        return dict(self._arguments)

    def with_settings(self, **settings: Setting) -> Self:
        return super().with_settings(_arguments=self._arguments | settings)

    def replaced(self, **arguments: Any) -> Self:
        distribution = arguments.pop("name", self.distribution)
        return type(self)(distribution, **(self._arguments | arguments), **dict(self._options))

    def arguments(self) -> dict[str, Any]:
        return {"name": self._family.name, **self._arguments}

    def check_can_be_saved(self) -> None:
        if not _is_named(self.distribution):
            raise ModelError(
                f"the noise {self._family.name} cannot go in a file, which takes one of "
                f"{', '.join(NAMED)}."
            )

    def before(self, quantizer: Quantizer) -> Self:
        if self.is_count or not quantizer.is_absent:
            self._family.check_has_cdf("counts" if self.is_count else "the cells of a quantizer")
        return self

    def in_terms_of(self, field: Tensor) -> Noise:
        """Rewrite each argument as a formula of the field, and return a `BoundDistribution`.

        For example, sigma = 0.1 + cv * field becomes a formula with the inputs field and cv. The
        inputs other than the field become the settings of the noise that is returned.
        """
        settings: dict[str, Tensor] = {}
        ranges, formulas = dict[str, Range](), []
        # For each argument, the keys of the chain's inputs that it is computed from.
        keys: dict[str, list[str]] = {}
        for name, value in self._arguments.items():
            others = _other_inputs(value, field)
            if others is None:
                # This argument is not an elementwise function of the field. Treat its tensor as a
                # single input, with a formula that returns that input and ignores the field.
                inputs, names = [field.type(), value], [name]
                ranges[name] = self.ranges[name]
            else:
                inputs = [field, *others]
                names = [
                    f"{name} ({other.name or n + 1})".replace(".", " ")
                    for n, other in enumerate(others)
                ]
                ranges |= dict.fromkeys(names, FINITE)
            settings |= dict(zip(names, inputs[1:], strict=True))
            keys[name] = [f"noise.{n}" for n in names] + ([] if others is None else ["field"])
            formulas.append((Formula.of(inputs, [value]), tuple(names)))
        noise = BoundDistribution(self._family, tuple(formulas), settings)
        trial_values = tuple(
            (name, _trial_value(value, ranges[name])) for name, value in settings.items()
        )
        field_range, measures_field = _dependence_on_field(
            noise.family, noise.formulas, trial_values
        )
        moves_edge, moves_corner = (
            frozenset(key for n in table.get(self._family.name, ()) for key in keys.get(n, ()))
            for table in (_EDGE_ARGUMENTS, _CORNER_ARGUMENTS)
        )
        is_additive = measures_field and field_range is FINITE
        vars(noise).update(
            kind=self._family.name,
            is_count=self.is_count,
            has_cdf=self._family.has_cdf,
            ranges=ranges,
            field_range=field_range,
            measures_field=measures_field,
            moves_edge=moves_edge,
            moves_corner=moves_corner,
            scale_setting=next(
                (n for n in _SCALE_ARGUMENTS if n in settings and is_additive), None
            ),
        )
        return noise


def _is_named(distribution: Any) -> bool:
    """Whether this is one of the PyMC distributions that a model file may name."""
    name = getattr(distribution, "__name__", None)
    return name in NAMED and getattr(pm, name) is distribution


def _range_of(distribution: Any, argument: str) -> Range:
    """The valid range of an argument, judged by its name.

    Where the name does not settle it, any finite number passes here, and the distribution's own
    parameter checks apply.
    """
    if not _is_named(distribution):
        return FINITE
    if argument == "alpha" and distribution in (pm.Cauchy, pm.Wald):  # a location
        return FINITE
    if argument in ("p", "psi", "q"):
        return PROBABILITY
    return POSITIVE if argument in _POSITIVE_ARGUMENTS else FINITE


def _other_inputs(argument: Tensor, field: Tensor) -> list[Tensor] | None:
    """The tensors, other than the field, from which an argument is computed.

    It returns None if the argument is not an elementwise function of the field.
    """
    if field not in ancestors([argument]):
        return None
    others, to_visit, seen = [], [argument], {field}
    while to_visit:
        if (tensor := to_visit.pop()) in seen:
            continue
        seen.add(tensor)
        op = getattr(tensor.owner, "op", None)
        is_padded = isinstance(op, DimShuffle) and op.is_left_expand_dims
        if is_padded or (isinstance(op, Elemwise) and field in ancestors([tensor])):
            to_visit += tensor.owner.inputs
        elif field in ancestors([tensor]):
            return None
        elif not (isinstance(tensor, Constant) and tensor.data.size == 1):
            others.append(tensor)
    return others


def _trial_value(setting: Tensor, valid: Range) -> float:
    """A trial value for a noise parameter: its own if it is constant, or else one in `valid`."""
    if isinstance(setting, Constant) and setting.data.size == 1:
        return float(setting.data.item())
    return _TRIAL_VALUE if valid.holds(_TRIAL_VALUE) else valid.interior


@lru_cache(maxsize=256)
def _dependence_on_field(
    family: Family, formulas: tuple, trial_values: tuple
) -> tuple[Range, bool]:
    """Evaluate the noise at a few values of the field, to learn two things about it.

    It returns the valid range of the field, and whether the noise's typical value is within a
    factor of 5 of the field. `trial_values` holds a (name, value) pair for each setting.
    """
    settings = {name: pt.constant(np.float64(value)) for name, value in trial_values}
    noise = BoundDistribution(family, formulas, settings)
    vars(noise).update(is_count=family.is_discrete)
    trial_fields = np.array([-3000, -30, -0.3, -0.003, 0.003, 0.3, 30, 3000])
    field = pt.constant(trial_fields)
    arguments = noise.arguments_at(field)
    centre = family.centre(arguments)
    if centre is None and family.has_cdf:
        centre = noise.quantile(np.float64(0), field)
    elif centre is None:  # take the likeliest of a few multiples of the field
        candidates = np.outer([1, 0.01, 0.1, 10, 100], trial_fields)
        [log_densities] = evaluate([family.log_density(candidates, arguments)])
        centre = candidates[log_densities.argmax(axis=0), range(len(trial_fields))]
    density, centre = evaluate([family.log_density(0 * field + 1, arguments), centre + 0 * field])
    # The log-density is NaN where the field makes an argument invalid.
    is_valid = ~np.isnan(density)
    needs_positive_field = is_valid.any() and not is_valid[trial_fields < 0].any()
    ratio = centre[-2:] / trial_fields[-2:]  # at the two largest fields
    measures_field = bool(((ratio > 0.2) & (ratio < 5)).all())
    return NOT_NEGATIVE if needs_positive_field else FINITE, measures_field


@dataclass(frozen=True, eq=False, repr=False)
class BoundDistribution(Noise):
    """A `Distribution` whose arguments are formulas of the field and of some named settings.

    The field is then an explicit input, as it is for any other noise. That lets correlated errors
    be added to it.

    For each argument of the distribution, `formulas` holds its formula and the names of the
    settings that the formula takes after the field. `values` holds those settings by name.
    """

    family: Family
    formulas: tuple[tuple[Formula, tuple[str, ...]], ...]
    values: Mapping[str, Tensor]

    def __post_init__(self) -> None:
        """Skip the range checks, which were made when the `Distribution` was declared."""

    def settings(self) -> dict[str, Setting]:
        return dict(self.values)

    def with_settings(self, **settings: Setting) -> Self:
        return super().with_settings(values={**self.values, **settings})

    def form(self) -> tuple:
        return self.family, self.formulas, self.field_range

    def arguments_at(self, field: Tensor) -> list[Tensor]:
        """The arguments of the PyMC distribution at this value of the field."""
        field = positive_part(field) if self.is_multiplicative else field
        return [
            formula(field, *(self.values[name] for name in names))[0]
            for formula, names in self.formulas
        ]

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        return self.family.log_density(value, self.arguments_at(field))

    def _log_tails(self, edge: Tensor, field: Tensor, derivatives: bool = True) -> list[Tensor]:
        """log P(R < edge) and log P(R >= edge) for the noisy value R. The edge may be infinite."""
        edge = pt.as_tensor(edge).astype("float64")
        is_infinite = pt.isinf(edge)
        finite = pt.switch(is_infinite, 0.5, edge)
        # A count is below the edge if it is at most ceil(edge) - 1. The 1e-9 allows for a
        # whole-number edge that rounding has put slightly too high.
        finite = pt.ceil(finite - np.float64(1e-9)) - 1 if self.is_count else finite
        tails = self.family.log_tails(finite, self.arguments_at(field), derivatives)
        return [
            pt.switch(is_infinite, pt.switch(pt.gt(side * edge, 0), 0.0, -np.inf), tail)
            for side, tail in zip((1, -1), tails, strict=True)
        ]

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        (below_lower, above_lower), (below_upper, above_upper) = (
            self._log_tails(edge, field) for edge in (lower, upper)
        )
        # Subtract on the side where the tails are smaller, to avoid cancellation.
        is_high = pt.lt(above_lower, below_upper)
        near = pt.switch(is_high, above_lower, below_upper)
        far = pt.switch(is_high, above_upper, below_lower)
        is_empty = pt.ge(far, near)
        return pt.switch(
            is_empty, -np.inf, near + log_complement(pt.switch(is_empty, -1.0, far - near))
        )

    def log_below(self, edge: Tensor, field: Tensor) -> Tensor:
        return self._log_tails(edge, field, derivatives=False)[0]

    def log_above(self, edge: Tensor, field: Tensor) -> Tensor:
        return self._log_tails(edge, field, derivatives=False)[1]

    def centre(self, field: Tensor) -> Tensor:
        centre = self.family.centre(self.arguments_at(field))
        centre = field if centre is None else centre
        return pt.floor(centre) if self.is_count else centre

    def spread(self, field: Tensor) -> Tensor:
        """The standard deviation of the normal distribution with the same peak density.

        The density at `centre` is taken as the peak.
        """
        spread = pt.exp(-self.log_density(self.centre(field), field) - LOG_ROOT_TWO_PI)
        return pt.switch(pt.gt(spread, 0) & pt.lt(spread, np.inf), spread, 1.0)

    def quick_reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        """Return -inf and inf as the noisy value's limits, since finding quantiles is too slow."""
        return 0 * field - np.inf, 0 * field + np.inf

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        """Draw with PyMC's sampler if it can be used, and otherwise by inverting the CDF."""
        drawn = self.family.draw(self.arguments_at(field), size, rng)
        return super().draw(field, size, rng) if drawn is None else drawn
