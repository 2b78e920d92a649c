"""A chain's inputs as functions of the parameters and of the scores of its random effects.

In the model's own graph each score is a column of zeros, which holds the effect at its mean. Here
the scores are appended to the parameter vector, so that one program gives the derivatives with
respect to both.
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
    """A model's graph, extended with the scores as parameters.

    `effects` has each declared effect's value at the rows, in the order of `graph.scores`. Each of
    the `groups` adds one more effect, which is added to the field or to its logarithm.
    """

    def __init__(
        self, graph: ModelGraph, effects: Mapping[str, Tensor], groups: Sequence[Correlation]
    ) -> None:
        [chain], count = graph.chains, len(effects)
        scores = [pt.dscalar(f"score {n}") for n in range(count + len(groups))]
        self.graph = extended = copy.copy(graph)
        extended.variables = [*graph.variables, *scores]
        extended.shapes = graph.shapes | {score.name: () for score in scores}
        extended.names = [*graph.names, *(score.name for score in scores)]
        no_limits = [pt.constant(limit) for limit in (-float("inf"), float("inf"))] * len(scores)
        extended.bounds = DataFunction([*graph.limits, *no_limits])

        wanted = [chain.declared[key] for key in chain.varying]
        tensors = graph.of_parameters([*wanted, *effects.values(), *(g.sigma for g in groups)])
        moved = {
            column: column + score for column, score in zip(graph.scores, scores, strict=False)
        }
        tensors = graph_replace(tensors, moved, strict=False) if moved else tensors
        (formula, *settings), rest = tensors[: len(wanted)], tensors[len(wanted) :]
        field = formula
        if groups:
            error = sum(
                sigma * score for sigma, score in zip(rest[count:], scores[count:], strict=True)
            )
            field = (
                formula * pt.exp(error) if chain.stages.noise.is_multiplicative else formula + error
            )
        self.chain = chain.only([field, *settings], formula)
        self.values = chain.only(rest[:count])
        is_linear = _is_log_linear if chain.stages.noise.is_multiplicative else _is_linear
        # Whether the effects are purely additive on the field or its logarithm, as group errors
        # are.
        self.is_additive = is_linear(field, {*scores}) and not _moving(settings, {*scores})


def _moving(tensors: Sequence[Tensor], scores: set[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if not scores.isdisjoint(ancestors([tensor]))]


def _operation(tensor: Tensor) -> object:
    operation = tensor.owner and tensor.owner.op
    return operation.scalar_op if isinstance(operation, Elemwise) else operation


def _is_linear(tensor: Tensor, scores: set[Tensor]) -> bool:
    """Whether a tensor is written as a linear function of the scores."""
    if tensor.owner is None or not (moving := _moving(tensor.owner.inputs, scores)):
        return True
    match _operation(tensor):
        case ps.Add() | ps.Sub() | ps.Neg() | ps.Identity() | DimShuffle():
            is_allowed = True
        case ps.Mul():
            is_allowed = len(moving) == 1
        case ps.TrueDiv():
            is_allowed = tensor.owner.inputs[1] not in moving
        case _:
            is_allowed = False
    return is_allowed and all(_is_linear(each, scores) for each in moving)


def _is_log_linear(tensor: Tensor, scores: set[Tensor]) -> bool:
    if not _moving([tensor], scores):
        return True
    match _operation(tensor):
        case ps.Exp():
            return _is_linear(tensor.owner.inputs[0], scores)
        case ps.Mul() | ps.TrueDiv() | ps.Identity() | DimShuffle():
            return all(_is_log_linear(each, scores) for each in tensor.owner.inputs)
    return False
