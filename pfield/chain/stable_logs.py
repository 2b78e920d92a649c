"""PyMC's log-densities and log-CDFs, in forms that keep their digits and derivatives in the tails.

A log-CDF near zero has lost the upper tail, and one that takes the logarithm of a special function
underflows. Where the formula shows what it is made of, both tails are computed from those parts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pfield.chain.formula import CONSTANT, INPUT, Formula, Step
from pfield.chain.stage import Tensor
from pfield.chain.tails import log_beta_tails, log_gamma_tails, log_rest, log_sum

# A tail that was found by subtraction has nine digits down to here. Any other underflows there.
_CANCELS, _UNDERFLOWS = np.log(1e-7), np.log(1e-290)


class Tails(NamedTuple):
    """The log-probabilities on both sides, and the level below which each cannot be trusted."""

    below: Tensor
    above: Tensor
    below_floor: Tensor = -np.inf
    above_floor: Tensor = -np.inf

    @property
    def is_exact(self) -> bool:
        return all(isinstance(floor, float) and floor == -np.inf for floor in self[2:])


class StableEvaluation:
    """The value of each step of a formula. Without `derivatives`, special functions cost less."""

    def __init__(self, formula: Formula, inputs: Sequence[Tensor], derivatives: bool = True):
        self._steps, self._derivatives = formula.steps, derivatives
        self.values: list[Tensor] = []
        # For some steps, the logarithm of the value and of one minus it are known directly.
        self._logs: dict[int, Tensor] = {}
        self._log_rests: dict[int, Tensor] = {}
        for step in formula.steps:
            value = self._stable(step)
            self.values.append(step.apply(self.values, inputs) if value is None else value)

    def _stable(self, step: Step) -> Tensor | None:
        """A better form of the step, if there is one."""
        if isinstance(step.op, str):
            return None
        here, first = len(self.values), step.arguments[0]
        given = [self.values[n] for n in step.arguments]
        match step.name:
            case "GammaInc" | "GammaIncC" | "BetaInc":
                tails: Any = log_beta_tails if step.name == "BetaInc" else log_gamma_tails
                pair = tails(*given, self._derivatives)[:: -1 if step.name == "GammaIncC" else 1]
                self._logs[here], self._log_rests[here] = pair
                return pt.exp(self._logs[here])
            case "Sigmoid":
                self._logs[here] = -pt.softplus(-given[0])
                self._log_rests[here] = -pt.softplus(given[0])
            case "Exp":
                self._logs[here] = given[0]
            case "Add" if len(given) == 2 and self._logs.keys() >= set(step.arguments):
                self._logs[here] = log_sum(*(self._logs[n] for n in step.arguments))
            case "Sub" if self._is_one(first) and step.arguments[1] in self._log_rests:
                self._logs[here] = self._log_rests[step.arguments[1]]
                self._log_rests[here] = self._logs[step.arguments[1]]
            case "Log":
                return self._logs.get(first)
            case "Log1p" if self._steps[first].name == "Neg":
                return self._log_rests.get(self._steps[first].arguments[0])
            case "Log1mexp":
                return log_rest(given[0])
            case "LogAddExp":
                return log_sum(*given)
        return None

    def _is_one(self, number: int) -> bool:
        return self._steps[number] == (CONSTANT, ("1.0",))

    def tails(self, number: int) -> Tails:
        """Of the step that is a log-CDF."""
        step, value = self._steps[number], self.values[number]
        if step.name == CONSTANT:
            return Tails(value, log_rest(value))
        if isinstance(step.op, str):
            return Tails(value, log_rest(value), _UNDERFLOWS, _UNDERFLOWS)
        first = step.arguments[0]
        match step.name, self._steps[first].name:
            case "Switch", _:
                yes, no = map(self.tails, step.arguments[1:])
                pairs = zip(yes, no, strict=True)
                either = Tails(*(pt.switch(self.values[first], a, b) for a, b in pairs))
                return Tails(*either[:2]) if yes.is_exact and no.is_exact else either
            case "Log", "BetaInc" if self._steps[self._steps[first].arguments[2]].name != INPUT:
                # Far out, Student's t loses the digits of the argument that it computes.
                return Tails(value, self._log_rests[first], _CANCELS, _CANCELS)
            case "Log", _ if first in self._log_rests:
                return Tails(value, self._log_rests[first])
            case "Log1mexp", _:
                return Tails(value, self.values[first])
            case "Neg", "Softplus":
                return Tails(value, -pt.softplus(-self.values[self._steps[first].arguments[0]]))
            case "Log1p" | "Neg", _:
                return Tails(value, log_rest(value), _UNDERFLOWS, _UNDERFLOWS)
            case "Log", _:
                return Tails(value, log_rest(value), _CANCELS, _CANCELS)
        return Tails(value, log_rest(value), _UNDERFLOWS, _CANCELS)
