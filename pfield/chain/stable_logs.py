"""PyMC's log-densities and log-CDFs, rewritten to stay accurate and differentiable in the tails.

A log-CDF near zero no longer determines the upper tail, and the logarithm of a special function
underflows. Where the steps of a formula match a known pattern, both tails are computed directly
from that pattern's inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pfield.chain.formula import CONSTANT, INPUT, Formula, Step
from pfield.chain.stage import Tensor
from pfield.chain.tails import log_beta_tails, log_complement, log_gamma_tails, log_sum

# The smallest log tail probabilities that can be trusted. A tail that is computed as 1 - p keeps
# nine digits down to _CANCELS. Any other tail is accurate until it underflows, near _UNDERFLOWS.
_CANCELS, _UNDERFLOWS = np.log(1e-7), np.log(1e-290)


class Tails(NamedTuple):
    """The log-probabilities of a value `below` an edge and of one `above` it.

    `below` is inaccurate where it is less than `below_floor`, and likewise `above` where it is less
    than `above_floor`.
    """

    below: Tensor
    above: Tensor
    below_floor: Tensor = -np.inf
    above_floor: Tensor = -np.inf

    @property
    def is_exact(self) -> bool:
        """Whether both tails are accurate however small they are."""
        return all(isinstance(floor, float) and floor == -np.inf for floor in self[2:])


class StableEvaluation:
    """Evaluates each step of a formula, using numerically stable forms where they are known.

    `values` holds the result of each step. With `derivatives` false, the incomplete beta and gamma
    functions are cheaper but cannot be differentiated.
    """

    def __init__(self, formula: Formula, inputs: Sequence[Tensor], derivatives: bool = True):
        self._steps, self._derivatives = formula.steps, derivatives
        self.values: list[Tensor] = []
        # By step index: stable expressions for log(value) and log(1 - value), where known.
        self._logs: dict[int, Tensor] = {}
        self._log_complements: dict[int, Tensor] = {}
        for step in formula.steps:
            value = self._stable(step)
            self.values.append(step.apply(self.values, inputs) if value is None else value)

    def _stable(self, step: Step) -> Tensor | None:
        """A numerically stable form of the step, or None to evaluate it as written.

        It also records log(value) and log(1 - value) for the step, if they have stable forms. A
        later step that takes either logarithm then uses the recorded one.
        """
        if isinstance(step.op, str):
            return None
        here, first = len(self.values), step.arguments[0]
        operands = [self.values[n] for n in step.arguments]
        match step.name:
            case "GammaInc" | "GammaIncC" | "BetaInc":
                log_tails: Any = log_beta_tails if step.name == "BetaInc" else log_gamma_tails
                below, above = log_tails(*operands, self._derivatives)
                if step.name == "GammaIncC":
                    self._logs[here], self._log_complements[here] = above, below
                else:
                    self._logs[here], self._log_complements[here] = below, above
                return pt.exp(self._logs[here])
            case "Sigmoid":
                self._logs[here] = -pt.softplus(-operands[0])
                self._log_complements[here] = -pt.softplus(operands[0])
            case "Exp":
                self._logs[here] = operands[0]
            case "Add" if len(operands) == 2 and self._logs.keys() >= set(step.arguments):
                self._logs[here] = log_sum(*(self._logs[n] for n in step.arguments))
            case "Sub" if self._is_one(first) and step.arguments[1] in self._log_complements:
                self._logs[here] = self._log_complements[step.arguments[1]]
                self._log_complements[here] = self._logs[step.arguments[1]]
            case "Log":
                return self._logs.get(first)
            case "Log1p" if self._steps[first].name == "Neg":
                return self._log_complements.get(self._steps[first].arguments[0])
            case "Log1mexp":
                return log_complement(operands[0])
            case "LogAddExp":
                return log_sum(*operands)
        return None

    def _is_one(self, number: int) -> bool:
        """Whether the step with this index is the constant 1."""
        return self._steps[number] == (CONSTANT, ("1.0",))

    def tails(self, number: int) -> Tails:
        """Both log tail probabilities, given the index of a step that computes a log-CDF."""
        step, value = self._steps[number], self.values[number]
        if step.name == CONSTANT:
            return Tails(value, log_complement(value))
        if isinstance(step.op, str):
            return Tails(value, log_complement(value), _UNDERFLOWS, _UNDERFLOWS)
        first = step.arguments[0]
        # How accurate each tail is depends on the last two operations that computed the log-CDF.
        match step.name, self._steps[first].name:
            case "Switch", _:
                yes, no = map(self.tails, step.arguments[1:])
                pairs = zip(yes, no, strict=True)
                either = Tails(*(pt.switch(self.values[first], a, b) for a, b in pairs))
                return Tails(*either[:2]) if yes.is_exact and no.is_exact else either
            case "Log", "BetaInc" if self._steps[self._steps[first].arguments[2]].name != INPUT:
                # The incomplete beta function is evaluated at a transform of the CDF's argument, as
                # in Student's t. That transform loses precision far out, so trust neither tail
                # below _CANCELS.
                return Tails(value, self._log_complements[first], _CANCELS, _CANCELS)
            case "Log", _ if first in self._log_complements:
                return Tails(value, self._log_complements[first])
            case "Log1mexp", _:
                return Tails(value, self.values[first])
            case "Neg", "Softplus":
                return Tails(value, -pt.softplus(-self.values[self._steps[first].arguments[0]]))
            case "Log1p" | "Neg", _:
                return Tails(value, log_complement(value), _UNDERFLOWS, _UNDERFLOWS)
            case "Log", _:
                return Tails(value, log_complement(value), _CANCELS, _CANCELS)
        return Tails(value, log_complement(value), _UNDERFLOWS, _CANCELS)
