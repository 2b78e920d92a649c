"""The chain's graph with two derivatives, summed over cells: right for any chain, in any tail."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt

from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.quantizer import Cells
from pfield.chain.stage import Range, Tensor
from pfield.engine.batch import RowDerivatives
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.lowering import scalar_program
from pfield.engine.compiler.machine import elementwise
from pfield.engine.compiler.program import Builder, Program

# Building a graph takes a good part of a second, and few chains differ in form.
_PROGRAMS: dict[tuple, Program] = {}


def chain_program(
    stages: Chain, formula: Callable[..., Sequence[Tensor]], argument_count: int
) -> Program:
    """Its inputs are the field, the smooth settings, and the formula's further arguments."""
    quantizer = type(stages.quantizer), *stages.quantizer.settings()
    key = (formula, stages.noise.form(), quantizer, stages.channel.form())
    if key not in _PROGRAMS:
        field, settings = pt.dscalar(), {name: pt.dscalar() for name in stages.smooth_keys()}
        arguments = [pt.dscalar() for _ in range(argument_count)]
        outputs = formula(stages.with_settings(settings), field, *arguments)
        _PROGRAMS[key] = scalar_program([field, *settings.values(), *arguments], outputs)
    return _PROGRAMS[key]


def _log_term(chain: Chain, field: Tensor, *arguments: Tensor) -> list[Tensor]:
    *parts, mismatch = arguments[: -len(Cells._fields)]
    return [chain.log_term(field, parts, Cells(*arguments[-len(Cells._fields) :]), mismatch)]


def term_program(stages: Chain, varying: Sequence[str]) -> Program:
    """A cell's term, with two derivatives in the `varying` inputs if there are any.

    After the field and the smooth settings, it takes the reading's parts, mismatch and cell.
    """
    keys, count = ["field", *stages.smooth_keys()], math.prod(stages.reading_shape)
    program = chain_program(stages, _log_term, count + 1 + len(Cells._fields))
    return with_derivatives(program, tuple(map(keys.index, varying)), 2)


@lru_cache(maxsize=256)
def where_valid(program: Program, ranges: tuple[tuple[int, Range], ...]) -> Program:
    """With its first output NaN unless each of some inputs is within its range."""
    builder = Builder()
    inputs = builder.inputs(len(program.inputs))
    value, *rest = builder.include(program, inputs)
    for place, valid in ranges:
        order: list[str | float] = [float(valid.lower), inputs[place], float(valid.upper)]
        for pair in (order[:2], order[1:]):
            value = builder.emit("where", builder.emit("less", *pair), value, np.nan)
    return builder.program(inputs, [value, *rest])


def as_derivatives(outputs: np.ndarray, count: int) -> RowDerivatives:
    hessian = outputs[1 + count :].reshape(count, count, *outputs.shape[1:])
    return RowDerivatives(outputs[0], outputs[1 : 1 + count], hessian)


def smooth_inputs(chain: NumericChain) -> list[np.ndarray]:
    return [chain.settings[key] for key in ("field", *chain.stages.smooth_keys())]


def cell_terms(
    chain: NumericChain,
    varying: Sequence[str],
    reading: np.ndarray,
    cells: tuple[Cells, np.ndarray],
) -> "CellTerms":
    # Cells come before rows, since NumPy is slow to sum along a short last axis.
    parts = np.atleast_2d(reading.T)
    arrays = [*smooth_inputs(chain), *parts, cells[1].T, *(part.T for part in cells[0])]
    outputs = elementwise(term_program(chain.stages, varying), arrays)
    return CellTerms(as_derivatives(outputs, len(varying)))


class CellTerms:
    """The joint log-density of each reading with each of its cells, shaped (cell, row)."""

    def __init__(self, joint: RowDerivatives) -> None:
        self.joint = joint

    @cached_property
    @np.errstate(divide="ignore", invalid="ignore")  # an impossible reading has no cell
    def _total(self) -> tuple[np.ndarray, np.ndarray]:
        peak = self.joint.value.max(axis=0)
        relative = np.exp(self.joint.value - np.where(np.isfinite(peak), peak, 0))
        total = relative.sum(axis=0)
        return peak + np.log(total), relative / total

    @property
    def loglik(self) -> np.ndarray:
        return self._total[0]

    @property
    def probabilities(self) -> np.ndarray:
        """P(cell | reading): the E-step."""
        return self._total[1]

    @np.errstate(over="ignore", invalid="ignore")  # the terms of impossible cells are masked
    def expected(self, probabilities: np.ndarray) -> RowDerivatives:
        """EM's Q, with the cell as the missing datum."""
        possible = probabilities > 0
        return RowDerivatives(
            *(np.where(possible, probabilities * p, 0).sum(-2) for p in self.joint)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def marginal(self) -> RowDerivatives:
        """The log-likelihood. By Louis' identity its Hessian is Q's plus the score's variance."""
        if len(self.joint.value) == 1:
            return RowDerivatives(*(part[..., 0, :] for part in self.joint))
        _, score, hessian = self.expected(self.probabilities)
        spread = np.where(self.probabilities > 0, self.joint.score - score[:, None], 0)
        variance = np.einsum("ajk,bjk->abk", spread * self.probabilities, spread)
        return RowDerivatives(self.loglik, score, hessian + variance)
