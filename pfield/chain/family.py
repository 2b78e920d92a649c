"""A PyMC distribution as functions of its arguments: its density, both tails, centre and draws."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import WaldRV
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp, _logcdf
from pytensor.gradient import disconnected_grad, grad
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType
from scipy.special import ndtr

from pfield.chain.formula import Formula, NotElementwiseError
from pfield.chain.stable_logs import StableEvaluation, Tails
from pfield.chain.stage import Tensor
from pfield.chain.tails import log_complement, log_sum
from pfield.compat import draw_with_rng
from pfield.errors import ModelError, check_choice
from pfield.evaluate import evaluate

# The nodes and weights of the Gauss-Laguerre rule that integrates the density over a far tail.
_LAGUERRE = np.polynomial.laguerre.laggauss(8)
# How many random numbers `Family.draw` discards first, so that the noise does not reuse those that
# placed the sensors.
_SKIPPED_DRAWS = 10_007


@lru_cache(maxsize=256)
def family_of(distribution: Any, names: tuple[str, ...], options: tuple) -> "Family":
    """The `Family` for a distribution and its argument names, cached so that it is traced once."""
    return Family(distribution, names, dict(options))


class Family:
    """A PyMC distribution whose density and CDF are traced into elementwise formulas.

    `names` are the names of its arguments, and `options` are further keywords of a `CustomDist`.
    """

    def __init__(self, distribution: Any, names: tuple[str, ...], options: dict[str, Any]) -> None:
        self._distribution, self._names, self._options = distribution, names, options
        self.name: str = getattr(distribution, "__name__", "distribution").strip("<>")
        # Scalar placeholders from which the density and the CDF are traced: the variable's value,
        # and then the distribution's arguments.
        self._inputs = [pt.dscalar() for _ in range(1 + len(names))]
        self._variable = variable = self._random_variable(self._inputs[1:])
        self.is_discrete = not variable.dtype.startswith("float")
        try:
            self._density = self._traced(pm.logp, variable)
        except NotImplementedError as reason:
            raise ModelError(
                f"noise: {self.name} has {reason}, which the likelihood needs."
            ) from None
        # A mixture's CDF is traced for each component, so that its upper tail can be computed as
        # the mixture of their upper tails. Any other distribution is a single component.
        weights, components = pt.ones(1, "float64"), [variable]
        if isinstance(variable.owner.op, pm.Mixture.rv_type) and len(variable.owner.inputs) > 3:
            _, weights, *components = variable.owner.inputs
        self._weights = Formula.of(self._inputs[1:], [weights[n] for n in range(len(components))])
        self._cdfs: list[Formula] = []
        try:
            self._cdfs = [self._traced(logcdf, component) for component in components]
        except NotImplementedError as reason:
            self._why_no_cdf = str(reason)

    @property
    def has_cdf(self) -> bool:
        return bool(self._cdfs)

    def check_has_cdf(self, purpose: str) -> None:
        """Raise an error if there is no usable CDF. `purpose` tells the user what needs one."""
        if not self.has_cdf:
            raise ModelError(
                f"noise: {self.name} has {self._why_no_cdf}, which is needed for {purpose}. Choose "
                "another distribution, or give a pm.CustomDist with logcdf=."
            )

    def _random_variable(self, arguments: Sequence[Tensor]) -> Tensor:
        """Build the PyMC variable from these arguments, and check that it is univariate."""
        named = dict(zip(self._names, arguments, strict=True))
        make = getattr(self._distribution, "dist", self._distribution)
        try:
            if self._distribution is pm.CustomDist:
                variable = make(*arguments, **self._options)
            else:
                _check_names(make, self._names, self.name)
                variable = make(**named)
        except ModelError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise ModelError(
                f"noise: {self.name} cannot be built from single numbers for "
                f"{', '.join(self._names) or 'no arguments'}: {error}"
            ) from None
        op = getattr(getattr(variable, "owner", None), "op", None)
        expected_ndim = max((argument.ndim for argument in arguments), default=0)
        if not isinstance(op, MeasurableOp) or variable.ndim != expected_ndim:
            raise ModelError(f"noise: {self.name} must give a PyMC distribution of one number.")
        return variable

    def _traced(self, method: Callable[[Tensor, Tensor], Tensor], variable: Tensor) -> Formula:
        """Trace `pm.logp` or `logcdf` into a formula.

        On failure it raises `NotImplementedError` with a phrase such as "no logcdf", which callers
        put into their messages.
        """
        try:
            return Formula.of(self._inputs, [method(variable, self._inputs[0])])
        except NotImplementedError:
            raise NotImplementedError(f"no {method.__name__}") from None
        except NotElementwiseError as error:
            raise NotImplementedError(
                f"no {method.__name__} made of elementwise functions (it uses {error})"
            ) from None

    def log_density(self, value: Tensor, arguments: Sequence[Tensor]) -> Tensor:
        """The log-density at `value`, or NaN where an argument is invalid."""
        steps = StableEvaluation(self._density, [value, *arguments])
        return steps.values[self._density.outputs[0]]

    def log_tails(
        self, edge: Tensor, arguments: Sequence[Tensor], derivatives: bool = True
    ) -> tuple[Tensor, Tensor]:
        """log P(R <= edge) and log P(R > edge) for the random variable R, at a finite edge.

        They come from PyMC's log-CDF where that is accurate, and from quadrature of the density
        further out.
        """
        self.check_has_cdf("intervals, for truncation, and for draws unless it has random=")
        components = [
            StableEvaluation(cdf, [edge, *arguments], derivatives).tails(cdf.outputs[0])
            for cdf in self._cdfs
        ]
        tails = components[0] if len(components) == 1 else self._mixed(components, arguments)
        if tails.is_exact or self.is_discrete or self._density_derivatives is None:
            return tails.below, tails.above
        is_far_below = pt.lt(tails.below, tails.below_floor)
        is_far_above = pt.lt(tails.above, tails.above_floor)
        far_tail, is_found = self._far_tail(
            edge, arguments, pt.switch(is_far_below, -1.0, 1.0), is_far_below | is_far_above
        )
        other_tail = log_complement(pt.switch(is_found, far_tail, -1.0))
        return (
            pt.switch(is_found, pt.switch(is_far_below, far_tail, other_tail), tails.below),
            pt.switch(is_found, pt.switch(is_far_below, other_tail, far_tail), tails.above),
        )

    def _mixed(self, components: Sequence[Tails], arguments: Sequence[Tensor]) -> Tails:
        """A mixture's two log tail probabilities, from those of its components."""
        weighted = list(zip(map(pt.log, self._weights(*arguments)), components, strict=True))
        below = reduce(log_sum, (log_weight + tails.below for log_weight, tails in weighted))
        above = reduce(log_sum, (log_weight + tails.above for log_weight, tails in weighted))
        if all(tails.is_exact for tails in components):
            return Tails(below, above)
        below_floor = reduce(pt.maximum, (tails.below_floor for tails in components))
        above_floor = reduce(pt.maximum, (tails.above_floor for tails in components))
        return Tails(below, above, below_floor, above_floor)

    @cached_property
    def _density_derivatives(self) -> Formula | None:
        """The first and second derivatives of the log-density with respect to the value.

        It is None if they cannot be written as an elementwise formula.
        """
        value, *arguments = self._inputs
        try:
            first = grad(self.log_density(value, arguments), value, disconnected_inputs="ignore")
            second = grad(first, value, disconnected_inputs="ignore")
            return Formula.of(self._inputs, [first, second])
        except (NotElementwiseError, NotImplementedError, TypeError):
            return None

    def _far_tail(
        self, edge: Tensor, arguments: Sequence[Tensor], side: Tensor, is_wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log-probability of the tail beyond `edge`, by quadrature of the density.

        `side` is -1 for the lower tail and 1 for the upper. The second result is a mask of the
        elements that were wanted and for which the method applies.

        Far out, a tail is close to a generalised Pareto one, whether it is light, heavy or bounded.
        The Pareto tail whose log-density has the same two derivatives at the edge sets the change
        of variable for a Gauss-Laguerre rule.
        """
        assert self._density_derivatives is not None
        slope, curvature = map(disconnected_grad, self._density_derivatives(edge, *arguments))
        log_density_at_edge = disconnected_grad(self.log_density(edge, arguments))
        # `scale` and `shape` are the parameters of the matching generalised Pareto distribution.
        relative_curvature = curvature / pt.sqr(slope)
        scale = -1 / ((1 - relative_curvature) * side * slope)
        is_found = (
            is_wanted
            & pt.gt(scale, 0)
            & pt.lt(scale, np.inf)
            & pt.lt(pt.abs(log_density_at_edge), np.inf)
        )
        shape = pt.switch(
            is_found & pt.gt(pt.abs(relative_curvature), 1e-9),
            relative_curvature / (1 - relative_curvature),
            np.float64(1e-9),
        )
        total = np.float64(0)
        for node, weight in zip(*_LAGUERRE, strict=True):
            offset = pt.switch(is_found, side * scale * pt.expm1(shape * node) / shape, 0.0)
            term = (
                self.log_density(edge + offset, arguments)
                - log_density_at_edge
                + (1 + shape) * node
            )
            total += weight * pt.exp(pt.switch(pt.isnan(term), -np.inf, term))
        return log_density_at_edge + pt.log(pt.switch(is_found, scale * total, 1.0)), is_found

    @cached_property
    def _centre(self) -> Formula | None:
        # PyMC's `support_point` for a CustomDist is 0 by default, which need not be typical.
        if "Custom" in type(self._variable.owner.op).__name__:
            return None
        try:
            return Formula.of(self._inputs[1:], [support_point(self._variable)])
        except (NotElementwiseError, NotImplementedError):
            return None

    def centre(self, arguments: Sequence[Tensor]) -> Tensor | None:
        """A typical value, such as the mean, or None if the distribution has no formula for one."""
        return None if self._centre is None else self._centre(*arguments)[0]

    def draw(
        self, arguments: Sequence[Tensor], size: Tensor, rng: Any
    ) -> tuple[Any, Tensor] | None:
        """The random generator's next state and a draw; None if PyMC's sampler is unusable."""
        broadcast = [argument + pt.zeros(size, "float64") for argument in arguments]
        variable, replaced = self._random_variable(broadcast), dict[Variable, Variable]()
        # Many distributions are sampled by transforming one uniform number. If the sensors'
        # positions were drawn with the same seed, the noise would then be a function of those
        # positions. To prevent that, discard some random numbers first.
        rng, _ = draw_with_rng(pt.random.uniform, 0.0, 1.0, size=(_SKIPPED_DRAWS,), rng=rng)
        # PyMC gave each random variable its own generator. Rebuild the graph so that they all draw
        # from `rng`, one after another.
        for node in toposort([variable], blockers=broadcast):
            inputs = [replaced.get(tensor, tensor) for tensor in node.inputs]
            generator_inputs = [
                n for n, tensor in enumerate(inputs) if isinstance(tensor.type, RandomType)
            ]
            if len(generator_inputs) > 1 or _lacks_sampler(node.op):
                return None
            if generator_inputs:
                inputs[generator_inputs[0]] = rng
            if getattr(node.op, "name", None) == "binomial":  # NumPy wants whole numbers of trials
                inputs[2] = inputs[2].astype("int64")
                outputs = node.op.make_node(*inputs).outputs
            else:
                outputs = node.clone_with_new_inputs(inputs).outputs
            rng = next((out for out in outputs if isinstance(out.type, RandomType)), rng)
            replaced.update(zip(node.outputs, outputs, strict=True))
        return rng, replaced[variable].astype("float64")


def logcdf(variable: Tensor, value: Tensor) -> Tensor:
    """`pm.logcdf`, with workarounds for two bugs in PyMC 5.

    PyMC 5 passes a `name` argument that a user's logcdf does not accept, and its Wald CDF uses 1 /
    lam in place of lam.
    """
    if isinstance(variable.owner.op, CustomDistRV):
        return _logcdf(variable.owner.op, value, *variable.owner.inputs)
    if isinstance(variable.owner.op, WaldRV):
        # Detect the bug by comparing one value with its closed form.
        [known_case] = evaluate([pm.logcdf(pm.Wald.dist(mu=1.0, lam=4.0), 1.0)])
        if not np.isclose(np.exp(known_case), 0.5 + np.exp(8) * ndtr(-4)):
            mu, lam, alpha = variable.owner.op.dist_params(variable.owner)
            variable = pm.Wald.dist(mu=mu, lam=1 / lam, alpha=alpha)
    return pm.logcdf(variable, value)


def _lacks_sampler(op: Any) -> bool:
    """Whether this is the Op of a pm.CustomDist that was given no `random` function."""
    return "not_implemented" in getattr(getattr(op, "_random_fn", None), "__qualname__", "")


def _check_names(make: Callable[..., Any], names: Sequence[str], family: str) -> None:
    """Refuse unknown argument names, since PyMC would take a mistyped one for an option."""
    parameters = inspect.signature(make).parameters.values()
    valid = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    for name in names if valid else ():
        check_choice(f"argument of the {family} noise:", name, valid, ModelError)
