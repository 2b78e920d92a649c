"""A chain's inputs as functions of the parameters and of the scores of its random effects.

In the model's own graph each score is a column of zeros, which leaves the effect at its mean. Here
the scores follow the parameters, so that one program has the derivatives in both.
"""

import copy
from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pfield.chain.correlation import Correlation
from pfield.chain.stage import Tensor
from pfield.engine.compiler.model_graph import DataFunction, ModelGraph


class EffectGraph:
    """`effects` has each declared effect's value at the rows, in the order of `graph.scores`.

    Each of the `groups` is one further effect, which is added to the field or to its logarithm.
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
