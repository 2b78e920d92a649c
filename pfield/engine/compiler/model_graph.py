"""Read a PyMC model as a function of its parameters, in the user's own units."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar.basic import Second
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.type import TensorType

from pfield.chain.correlation import Correlation
from pfield.chain.distribution import SensorChainRV
from pfield.chain.likelihood import Chain
from pfield.chain.ordered import MAX_ESTIMATED, EstimatedTable
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import Tensor
from pfield.errors import ModelError, listed
from pfield.evaluate import graph_function
from pfield.model.declaration.support import may_have_gaps, support
from pfield.model.resolution.roots import with_smooth_roots

# New values for some of a model's `pm.Data` variables. The others keep their current values.
Data = Mapping[Tensor, np.ndarray]
# Prefixes of the class names of the operations that only select or repeat entries.
_COPYING = ("Alloc", "DimShuffle", "Subtensor", "AdvancedSubtensor", "SpecifyShape")


class BeyondEstimationError(ModelError):
    """A PyMC model that pfield's own solver cannot take, though PyMC may sample it."""


class DataFunction:
    """Evaluates tensors that depend on no parameter. Call it with the data to get their values."""

    def __init__(self, outputs: Sequence[Tensor]) -> None:
        self._shared = shared_data(outputs)
        # With no outputs there is nothing to compile, and `list()` gives the empty result.
        self._function = graph_function(*detach(outputs, self._shared)) if outputs else list

    def __call__(self, data: Data) -> list[np.ndarray]:
        return [np.asarray(r, float) for r in self._function(*values_of(self._shared, data))]


def shared_data(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The data variables (PyTensor's shared variables) that `outputs` depend on."""
    tensors = ancestors(outputs)
    return [v for v in tensors if isinstance(v, SharedVariable) and isinstance(v.type, TensorType)]


def dependents(outputs: Sequence[Tensor], sources: Sequence[Tensor]) -> set[Tensor]:
    """The sources, and all that is computed from them on the way to the outputs."""
    reached = set(sources)
    for node in toposort(outputs):
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


def detach(outputs: Sequence[Tensor], shared: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Replace shared data by plain inputs. Returns those inputs and the rewritten outputs."""
    inputs = [variable.type() for variable in shared]
    return inputs, graph_replace(list(outputs), dict(zip(shared, inputs, strict=True)))


def values_of(shared: Sequence[Tensor], data: Data) -> list[np.ndarray]:
    """The value of each data variable: from `data` if it is there, or else its current one."""
    return [data[v] if v in data else v.get_value(borrow=True) for v in shared]


class ModelGraph:
    """A PyMC model taken apart into its parameters, its sensor chains and its other terms.

    The parameters are the model's free random variables, listed in `random`. `variables` has an
    ordinary PyTensor input to replace each one. A parameter vector `theta` holds all their values,
    flattened and concatenated. `names` and the boolean masks follow the order of `theta`.

    With `stacks_events`, the data variables are listed in `columns`, and may hold the rows of
    several separately fitted events, one after another. Nothing that combines their rows, such as a
    column's mean, may then be computed in advance.
    """

    def __init__(
        self,
        model: pm.Model,
        correlation: Sequence[Correlation] = (),
        *,
        stacks_events: bool = False,
        scores: Sequence[str] = (),
    ) -> None:
        """`scores` names the columns that hold the random effects' z-scores, which are zeros."""
        self.scores = [model[name] for name in scores]
        self.data_variables = [v for v in model.data_vars if isinstance(v, SharedVariable)]
        self.columns = self.data_variables if stacks_events else []
        self._chain_variables = [
            v for v in model.basic_RVs if isinstance(v.owner.op, SensorChainRV)
        ]
        self.random = [rv for rv in model.free_RVs if rv not in self._chain_variables]
        shapes = parameter_shapes(model)
        self.shapes = {rv.name: shapes[rv.name] for rv in self.random}
        self.variables = [TensorType("float64", rv.type.shape)(rv.name) for rv in self.random]
        self.dims, self.coords = dict(model.named_vars_to_dims), dict(model.coords)
        self.names = [n for rv in self.random for n in self.entry_names(rv, self.shapes[rv.name])]
        self._observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        # Give an unobserved `SensorChain` zeros as placeholder readings, so that its Fisher
        # information can still be computed.
        unread = [rv for rv in self._chain_variables if rv not in self._observed]
        self._observed |= {rv: pt.constant(np.zeros(shapes[rv.name])) for rv in unread}
        self.is_observed = not unread
        # The observed variables that are not sensor chains.
        self.others = [rv for rv in self._observed if rv not in self._chain_variables]
        self._values = dict(zip(self.random, self.variables, strict=True)) | self._observed
        self._potentials = list(model.potentials)
        self._may_have_gaps = [
            r for r in self.random if may_have_gaps(r, model.rvs_to_transforms[r])
        ]
        self._check(model)
        # Keep only the `pm.Deterministic` variables that depend on no data column or reading.
        unwanted = {*self.columns, *self._observed}
        self.deterministics = [
            v for v in model.deterministics if unwanted.isdisjoint(ancestors([v]))
        ]
        self.chains = [ChainGraph(self, rv) for rv in self._chain_variables]
        # The lower and the upper bound of each variable in turn. `bounds` evaluates them.
        self.limits = [limit for rv in self.random for limit in self._support(model, rv)]
        self.bounds = DataFunction(self.limits)
        self.shared_errors = SharedErrorGraph(self, correlation) if correlation else None

    def _check(self, model: pm.Model) -> None:
        if not self._chain_variables:
            raise ModelError(
                "the PyMC model has no observed pf.SensorChain. Add one, with observed=readings."
            )
        if discrete := [rv.name for rv in self.random if not rv.dtype.startswith("float")]:
            raise BeyondEstimationError(
                f"{listed(discrete)} must be continuous to be estimated. "
                "Sum it out (pymc-extras can), or fit each of its values in turn."
            )

    def _support(self, model: pm.Model, rv: Tensor) -> list[Tensor]:
        """The lower and the upper bound of a variable. Any other kind of constraint is refused."""
        transform = model.rvs_to_transforms[rv]
        is_table = any({*map(_source, chain.thresholds)} == {rv} for chain in self.chains)
        # A table of thresholds may be declared as ordered. That constraint can be ignored, because
        # the likelihood itself keeps the thresholds in order.
        limits = support(rv, None if is_table and isinstance(transform, Ordered) else transform)
        if limits is None or not set(self.random).isdisjoint(ancestors(limits)):
            raise BeyondEstimationError(
                f"{rv.name} is constrained by more than fixed bounds (it is ordered, on a simplex, "
                "or bounded by another parameter). Write it in terms of parameters that are not."
            )
        return limits

    def of_parameters(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Rewrite the model's tensors as functions of `self.variables`, not of random variables."""
        replaced = replace_rvs_by_values(list(tensors), rvs_to_values=self._values)
        return with_smooth_roots(replaced, self.variables)

    @cached_property
    def is_setting(self) -> np.ndarray:
        """A mask of the parameters that describe only the errors, and not the field.

        These enter only a setting, such as the noise's sigma, or a random effect's standard
        deviation. Parameters that enter a quantizer's thresholds are excluded.
        """
        fields = [chain.varying["field"] for chain in self.chains]
        return (
            self._enters_settings
            & ~self.parameter_mask(ancestors(fields, self._deviations))
            & ~self.is_threshold
        )

    @cached_property
    def is_threshold(self) -> np.ndarray:
        """A mask of the parameters that enter a quantizer's thresholds, other than as a spread."""
        inputs = (item for chain in self.chains for item in chain.varying.items())
        thresholds = [tensor for key, tensor in inputs if key.startswith("quantizer")]
        return self.parameter_mask(ancestors(thresholds, self._deviations))

    @cached_property
    def _deviations(self) -> list[Tensor]:
        return self.deviations(self.scores)

    def deviations(self, scores: Sequence[Tensor]) -> list[Tensor]:
        """The tensors sd * z: each random effect's deviation from its mean, for z in `scores`."""
        nodes = toposort([tensor for chain in self.chains for tensor in chain.varying.values()])
        return [node.outputs[0] for node in nodes if not set(scores).isdisjoint(node.inputs)]

    @property
    def settings_follow_field(self) -> bool:
        """Whether a setting, such as the noise's sigma, shares a parameter with the field.

        It is also true if a quantizer's threshold is estimated. In either case, least squares
        cannot stand in for the likelihood, because it holds the settings fixed.
        """
        return bool((self._enters_settings & ~self.is_setting).any())

    @cached_property
    def _enters_settings(self) -> np.ndarray:
        """A mask of the parameters in a setting, such as the noise's sigma, or an effect's sd."""
        settings = [tensor for key, tensor in self._varying_inputs() if key != "field"]
        return self.parameter_mask(ancestors(settings + self._deviations))

    def _varying_inputs(self) -> list[tuple[str, Tensor]]:
        """(name, tensor) for each field and estimated setting, including those of `correlation`."""
        graphs = [*self.chains, *filter(None, [self.shared_errors])]
        return [item for graph in graphs for item in graph.varying.items()]

    @cached_property
    def is_prior_only(self) -> np.ndarray:
        """A mask of the parameters that appear only in priors, such as a hierarchical scale."""
        used = [tensor for _, tensor in self._varying_inputs()]
        if self.other_loglik is not None:
            used.append(self.other_loglik)
        return ~self.parameter_mask(ancestors(used))

    def in_order(self, theta: np.ndarray) -> np.ndarray:
        """`theta` (..., parameter), with each quantizer's estimated thresholds sorted."""
        for chain in self.chains:
            sources = dict.fromkeys(map(_source, chain.thresholds))
            indices = [
                np.flatnonzero(self.parameter_mask([self._values[rv]]))
                for rv in sources
                if rv in self.random
            ]
            # `indices[k]` must list the entries of `theta` that hold threshold k. There are several
            # if the threshold differs between groups of rows. If each threshold is a separate
            # variable, `indices` is already right. If one variable holds them all, split it up.
            if len(sources) == 1 and indices:
                indices = list(
                    indices[0].reshape(-1, min(len(chain.thresholds), len(indices[0]))).T
                )
            if len({len(of_threshold) for of_threshold in indices}) == 1:
                theta, index = theta.copy(), np.transpose(indices)
                theta[..., index] = np.sort(theta[..., index], axis=-1)
        return theta

    def parameter_mask(self, tensors: Iterable[Tensor]) -> np.ndarray:
        """A mask of the entries of `theta` whose variable is one of `tensors`."""
        listed_tensors, sizes = (
            set(tensors),
            [int(np.prod(shape)) for shape in self.shapes.values()],
        )
        return np.repeat(
            np.array([variable in listed_tensors for variable in self.variables], bool), sizes
        )

    def entry_names(self, variable: Tensor, shape: tuple[int, ...]) -> list[str]:
        """A name for each element of a variable, such as "gain[north]", using its coordinates."""
        if not shape:
            return [variable.name]
        dims = self.dims.get(variable.name) or [None] * len(shape)
        labels = [self.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
        return [f"{variable.name}[{', '.join(map(str, entry))}]" for entry in product(*labels)]

    def log_density(self, rv: Tensor) -> Tensor:
        return self._log_densities[rv]

    def observed(self, rv: Tensor) -> Tensor:
        return self._observed[rv]

    @cached_property
    def _log_densities(self) -> dict[Tensor, Tensor]:
        by_value = conditional_logp(self._values)
        return {rv: by_value[value] for rv, value in self._values.items()}

    @cached_property
    def log_prior(self) -> Tensor:
        """The log-prior without any transform's Jacobian, so its mode is in the user's units."""
        return _total([self._log_densities[rv] for rv in self.random])

    @cached_property
    def other_loglik(self) -> Tensor | None:
        """The log-likelihood of observed variables other than `SensorChain`, plus potentials.

        Potentials are included because PyMC counts them as data.
        """
        terms = [self._log_densities[rv] for rv in self.others]
        terms += self.of_parameters(self._potentials) if self._potentials else []
        # Bounds cannot exclude a gap in a prior's support, so add a term that is -inf in the gap.
        gapped = [self._log_densities[rv] for rv in self._may_have_gaps]
        terms += [pt.switch(pt.eq(density, -np.inf), -np.inf, np.float64(0)) for density in gapped]
        return _total(terms) if terms else None


class InputGraph:
    """Named tensors, such as a chain's field and settings, split by whether they are estimated.

    `varying` has the field, and any other tensor that depends on a parameter or a random effect.
    `known` has the rest. Both are in terms of the parameters, whereas `declared` has the tensors as
    the PyMC model wrote them.
    """

    def __init__(self, graph: ModelGraph, inputs: Mapping[str, Tensor]) -> None:
        self.declared = dict(inputs)
        inputs = dict(zip(inputs, graph.of_parameters(list(inputs.values())), strict=True))
        estimated = dependents(list(inputs.values()), [*graph.variables, *graph.scores])
        self.varying = {k: v for k, v in inputs.items() if k == "field" or v in estimated}
        self.known = {k: v for k, v in inputs.items() if k not in self.varying}
        self.tensors = list(inputs.values())
        # The field without any error that a group of rows shares, which `EffectGraph` may add. A
        # sensor that measures along a path averages this tensor over the path.
        self.formula = self.tensors[0]
        # A cache of objects derived from this graph, usually keyed by the class that made them.
        self.derived: dict[Any, Any] = {}

    def only(self, tensors: Sequence[Tensor], formula: Tensor = None) -> Self:
        """A copy that computes `tensors`, which must already be in terms of the parameters.

        `formula` is the field without any shared error. It defaults to the first of `tensors`.
        """
        other = copy.copy(self)
        other.formula = tensors[0] if formula is None and tensors else formula
        other.varying, other.derived = {str(n): tensor for n, tensor in enumerate(tensors)}, {}
        return other


class ChainGraph(InputGraph):
    """The field and the settings of one observed `SensorChain`.

    `stages` is its noise, quantizer and channel. `data` evaluates the readings, followed by the
    known settings.
    """

    def __init__(self, graph: ModelGraph, rv: Tensor) -> None:
        self.name: str = rv.name
        field, chain = rv.owner.op.unpack(rv.owner.inputs)
        self.thresholds = _estimated_thresholds(chain, [*graph.random, *graph.scores])
        if self.thresholds:
            chain = replace(chain, quantizer=_with_estimated(chain.quantizer, self.thresholds))
        super().__init__(graph, {"field": field, **chain.settings()})
        self.stages = chain
        if estimated := [key for key in self.varying if key not in ("field", *chain.smooth_keys())]:
            raise BeyondEstimationError(
                f"{listed(estimated)} of {self.name!r} depends on a parameter. pfield estimates "
                "the settings of the noise and the channel, and the thresholds of a table."
            )
        self.data = DataFunction([pt.as_tensor(graph.observed(rv)), *self.known.values()])


def _estimated_thresholds(chain: Chain, parameters: Sequence[Tensor]) -> list[Tensor]:
    """A tensor for each threshold that the quantizer lists, or [] if none of them is estimated."""
    table = chain.settings().get("quantizer.thresholds")
    if table is None or set(parameters).isdisjoint(ancestors([table])):
        return []
    count, op = (chain.quantizer.cell_count or 0) - 1, getattr(table.owner, "op", None)
    # If the thresholds were stacked from separate tensors, return those tensors, so that each
    # depends only on its own parameters.
    if isinstance(op, MakeVector):
        return list(table.owner.inputs)
    if isinstance(op, Join) and len(columns := [v for v in table.owner.inputs if v.ndim]) == count:
        return [column[..., 0] for column in columns]
    return [table[..., n] for n in range(count)]


def _with_estimated(table: Any, thresholds: list[Tensor]) -> Quantizer:
    """Convert a table quantizer into one whose `thresholds` can be estimated."""
    if (
        len(thresholds) > MAX_ESTIMATED
        or not isinstance(table.points, Constant)
        or table.points.ndim > 1
    ):
        raise BeyondEstimationError(
            f"a table whose thresholds are estimated can have up to {MAX_ESTIMATED} of them, and "
            "its points must be plain numbers."
        )
    estimated = EstimatedTable.of(thresholds, table.points.data)
    if not table.has_intervals:
        return estimated
    return estimated.with_intervals(table.at_least[..., 0], table.at_most[..., 0])


def _source(tensor: Tensor) -> Tensor:
    """The variable that `tensor` was taken from, if it was only indexed or broadcast."""
    while (node := tensor.owner) is not None:
        if isinstance(getattr(node.op, "scalar_op", None), Second):
            tensor = node.inputs[1]
        elif type(node.op).__name__.startswith(_COPYING):
            tensor = node.inputs[0]
        else:
            break
    return tensor


class SharedErrorGraph(InputGraph):
    """The settings of the correlated errors, under keys such as ``"correlation.0.sigma"``."""

    def __init__(self, graph: ModelGraph, terms: Sequence[Correlation]) -> None:
        self.terms = terms
        settings = (
            (n, name, v) for n, term in enumerate(terms) for name, v in term.settings().items()
        )
        super().__init__(graph, {f"correlation.{n}.{name}": value for n, name, value in settings})
        self.data = DataFunction(list(self.known.values()))
        self.columns = shared_data([*self.varying.values(), *self.known.values()])


def parameter_shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    """The shape of each free variable of a PyMC model, by name."""
    shapes = {rv.name: rv.type.shape for rv in model.free_RVs}
    if any(None in shape for shape in shapes.values()):
        evaluated = model.eval_rv_shapes()
        return {name: tuple(map(int, evaluated[name])) for name in shapes}
    return shapes


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum((t.sum() if t.ndim else t for t in terms), start=pt.constant(np.float64(0)))
