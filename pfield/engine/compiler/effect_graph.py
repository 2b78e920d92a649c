"""The field and estimated settings as functions of both the parameters and the random effects.

A random effect is written as mean + spread * z, where z is standard normal. The code calls z the
effect's *score*, as in z-score. In the model's own graph, z is a column of zeros, which
holds the effect at its mean. Here the z-scores are appended to the parameter vector, so that one
program gives the derivatives with respect to both.
"""

import copy
from collections.abc import Mapping, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pfield.chain.correlation import Correlation
from pfield.chain.stage import Tensor
from pfield.engine.compiler.model_graph import DataFunction, ModelGraph


class EffectGraph:
    """A model's graph, with the z-score of each random effect as an extra parameter.

    `effects` maps each declared effect to its tensor, in the order of `graph.scores`. Each of
    the `groups` is an error that a group of rows shares. It becomes one more effect, which is added
    to the field, or to its logarithm if the noise is multiplicative.

    The attribute `graph` is the extended graph. `chain` computes the chain's inputs from it, and
    `values` computes the declared effects.
    """

    def __init__(
        self, graph: ModelGraph, effects: Mapping[str, Tensor], groups: Sequence[Correlation]
    ) -> None:
        [chain], declared_count = graph.chains, len(effects)
        scores = [pt.dscalar(f"score {n}") for n in range(declared_count + len(groups))]
        self.graph = extended = copy.copy(graph)
        # The z-score of each effect, with those of the `groups` last.
        self.scores = scores
        extended.variables = [*graph.variables, *scores]
        extended.shapes = graph.shapes | {score.name: () for score in scores}
        extended.names = [*graph.names, *(score.name for score in scores)]
        no_limits = [pt.constant(limit) for limit in (-float("inf"), float("inf"))] * len(scores)
        extended.bounds = DataFunction([*graph.limits, *no_limits])

        inputs = [chain.declared[key] for key in chain.varying]
        tensors = graph.of_parameters([*inputs, *effects.values(), *(g.sigma for g in groups)])
        with_scores = {
            column: column + score for column, score in zip(graph.scores, scores, strict=False)
        }
        tensors = graph_replace(tensors, with_scores, strict=False) if with_scores else tensors
        formula, *settings = tensors[: len(inputs)]
        effect_values = tensors[len(inputs) : len(inputs) + declared_count]
        group_sigmas = tensors[len(inputs) + declared_count :]
        field = formula
        if groups:
            error = sum(
                sigma * score
                for sigma, score in zip(group_sigmas, scores[declared_count:], strict=True)
            )
            field = (
                formula * pt.exp(error) if chain.stages.noise.is_multiplicative else formula + error
            )
        self.chain = chain.only([field, *settings], formula)
        self.values = chain.only(effect_values)
        # The keys of the chain's inputs that depend on an effect, such as "field".
        by_key = zip(chain.varying, [field, *settings], strict=True)
        self.affected = {key for key, tensor in by_key if _depending_on([tensor], {*scores})}
        is_linear = _is_log_linear if chain.stages.noise.is_multiplicative else _is_linear
        # Whether the field is linear in the z-scores, and no setting depends on them. With
        # multiplicative noise, it is the logarithm of the field that must be linear.
        self.is_additive = is_linear(field, {*scores}) and not _depending_on(settings, {*scores})


def _depending_on(tensors: Sequence[Tensor], scores: set[Tensor]) -> list[Tensor]:
    """Those of `tensors` that depend on any of `scores`."""
    return [tensor for tensor in tensors if not scores.isdisjoint(ancestors([tensor]))]


def _operation(tensor: Tensor) -> object:
    """The operation that computes a tensor; for an elementwise one, its scalar operation."""
    operation = tensor.owner and tensor.owner.op
    return operation.scalar_op if isinstance(operation, Elemwise) else operation


def _is_linear(tensor: Tensor, scores: set[Tensor]) -> bool:
    """Whether a tensor is written as a constant plus a linear function of `scores`."""
    if tensor.owner is None or not (dependent := _depending_on(tensor.owner.inputs, scores)):
        return True
    match _operation(tensor):
        case ps.Add() | ps.Sub() | ps.Neg() | ps.Identity() | DimShuffle():
            is_allowed = True
        case ps.Mul():
            is_allowed = len(dependent) == 1
        case ps.TrueDiv():
            is_allowed = tensor.owner.inputs[1] not in dependent
        case _:
            is_allowed = False
    return is_allowed and all(_is_linear(argument, scores) for argument in dependent)


def _is_log_linear(tensor: Tensor, scores: set[Tensor]) -> bool:
    """Whether a tensor is written as a constant times exp(a linear function of `scores`)."""
    if not _depending_on([tensor], scores):
        return True
    match _operation(tensor):
        case ps.Exp():
            return _is_linear(tensor.owner.inputs[0], scores)
        case ps.Mul() | ps.TrueDiv() | ps.Identity() | DimShuffle():
            return all(_is_log_linear(argument, scores) for argument in tensor.owner.inputs)
    return False
