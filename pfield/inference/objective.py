"""The log-likelihood or log-posterior of many lanes, with two derivatives."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pfield.inference.lanes import Derivatives, Local, Spans
from pfield.inference.plain_terms import PlainTerm
from pfield.inference.problem import BoundChain, Problem

# Rows evaluated at a time: few enough to stay in the processor's cache.
_BLOCK = 2**15

# Stands in for the first chain's log-likelihood: (inputs, lanes, their rows) to row derivatives.
Surrogate: TypeAlias = Callable[[np.ndarray, np.ndarray, Spans], Derivatives]
# The objective at (parameters, lanes).
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray], Local]


class Objective:
    def __init__(self, problem: Problem, *, with_prior: bool = False) -> None:
        self.problem, self.with_prior = problem, with_prior
        graph, self.plain = problem.graph, []
        for name in ["other_loglik", *["log_prior"] * with_prior]:
            if (tensor := getattr(graph, name)) is not None:
                kept = graph.chains[0].derived
                term = kept[name] = kept.get(name) or PlainTerm(graph, tensor)
                self.plain.append(term.bind(problem.data))

    def __call__(self, theta: np.ndarray, events: np.ndarray) -> Local:
        return self.over(events)(theta, np.arange(len(events)))

    def values(self, theta: np.ndarray, event: int = 0) -> np.ndarray:
        """The objective alone, for many parameter vectors of one event."""
        total = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            for chain in self.problem.chains:
                spans = chain.events.take(np.full(len(theta), event))
                for block in spans.blocks(_BLOCK):
                    own = spans.take(block)
                    inputs = chain.inputs.values(theta[block], own)
                    total[block] += own.reduce(chain.readings.loglik(inputs, own.rows))
            for term in self.plain:
                total += term(theta, 0).value
        return np.where(np.isnan(total), -np.inf, total)

    def over(
        self, events: np.ndarray, surrogate: Surrogate | None = None, *, alone: bool = False
    ) -> Evaluate:
        """The objective for lanes whose events are given; `alone` has only the surrogate."""
        chains, plain = (
            (self.problem.chains[:1], []) if alone else (self.problem.chains, self.plain)
        )

        def evaluate(theta: np.ndarray, lanes: np.ndarray) -> Local:
            total = Local.zeros(*theta.shape)
            with np.errstate(all="ignore"):
                for index, chain in enumerate(chains):
                    spans = chain.events.take(events[lanes])
                    stand_in = surrogate if index == 0 else None
                    for b in spans.blocks(_BLOCK):
                        total.add(b, _chain_sum(chain, theta[b], spans.take(b), lanes[b], stand_in))
                for term in plain:
                    total.add(slice(None), term(theta, 2))
            total.value[np.isnan(total.value)] = -np.inf
            return total

        return evaluate


def _chain_sum(
    chain: BoundChain,
    theta: np.ndarray,
    spans: Spans,
    lanes: np.ndarray,
    surrogate: Surrogate | None,
) -> Local:
    values = chain.inputs.values(theta, spans)
    rows = surrogate(values, lanes, spans) if surrogate else chain.readings(values, spans.rows)
    return chain.inputs.pull_back(theta, spans, rows)


def least_squares(
    target: np.ndarray, precision: np.ndarray | float, values: np.ndarray
) -> Derivatives:
    """Minus half the weighted squared distance of the field from a target."""
    count, size = values.shape
    slope, curvature = np.zeros((count, size)), np.zeros((count, count, size))
    residual = target - values[0]
    slope[0], curvature[0, 0] = precision * residual, -precision
    return Derivatives(-0.5 * slope[0] * residual, slope, curvature)
