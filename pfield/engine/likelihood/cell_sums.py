"""The likelihood of a reading and its first two derivatives, as a sum over quantizer cells.

Each term is computed from the chain's own graph, so this works for any chain and far into the
tails.
"""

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

# Programs are cached by the form of the chain. Building a graph takes a good part of a second, and
# most chains share a few forms.
_PROGRAMS: dict[tuple, Program] = {}


def chain_program(
    stages: Chain, formula: Callable[..., Sequence[Tensor]], argument_count: int
) -> Program:
    """Compile `formula` for a chain of this form, or return the cached program.

    The program's inputs are the field, the smooth settings and the formula's further arguments.
    """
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
    """The program for the joint log-density of a reading and one cell.

    It also gives first and second derivatives with respect to the `varying` inputs, if any. Its
    inputs are the field, the smooth settings, the parts of the reading, the mismatch between the
    reading and the cell, and the description of the cell.
    """
    keys, count = ["field", *stages.smooth_keys()], math.prod(stages.reading_shape)
    program = chain_program(stages, _log_term, count + 1 + len(Cells._fields))
    return with_derivatives(program, tuple(map(keys.index, varying)), 2)


@lru_cache(maxsize=256)
def where_valid(program: Program, ranges: tuple[tuple[int, Range], ...]) -> Program:
    """Wrap a program so that its first output is NaN if an input is outside its valid range."""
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
    # An impossible reading has probability zero in every cell.
    @np.errstate(divide="ignore", invalid="ignore")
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
        """P(cell

        reading), which is the E-step of EM.
        """
        return self._total[1]

    @np.errstate(over="ignore", invalid="ignore")  # the terms of impossible cells are masked
    def expected(self, probabilities: np.ndarray) -> RowDerivatives:
        """EM's expected complete-data log-likelihood Q, where the cell is the missing datum."""
        possible = probabilities > 0
        return RowDerivatives(
            *(np.where(possible, probabilities * p, 0).sum(-2) for p in self.joint)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def marginal(self) -> RowDerivatives:
        """The log-likelihood with the cell summed out, and its derivatives.

        By Louis' identity, the Hessian is that of Q plus the variance of the score over the cells.
        """
        if len(self.joint.value) == 1:
            return RowDerivatives(*(part[..., 0, :] for part in self.joint))
        _, score, hessian = self.expected(self.probabilities)
        spread = np.where(self.probabilities > 0, self.joint.score - score[:, None], 0)
        variance = np.einsum("ajk,bjk->abk", spread * self.probabilities, spread)
        return RowDerivatives(self.loglik, score, hessian + variance)
