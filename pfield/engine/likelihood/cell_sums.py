"""The likelihood of a reading and its first two derivatives, as a sum over quantizer cells.

The term for a cell is the probability that field plus noise falls in it, times the channel's
density of the reading given that cell. Each term is computed from the chain's own graph, so this
works for any chain and far into the tails.

The chain is the sensor's noise, quantizer and channel, and its settings are numbers such as the
noise's sigma. The code calls a setting *smooth* if it can be estimated. Each such setting is a
single number for each sensor.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import Cells
from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.stage import Range, Tensor
from pfield.engine.batch import RowDerivatives
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.lowering import scalar_program
from pfield.engine.compiler.machine import elementwise
from pfield.engine.compiler.program import Builder, Program

# The cache of `chain_program`, since building a graph takes a good part of a second. The key is the
# `formula` and the kinds of noise, quantizer and channel, without the values of their settings.
_PROGRAMS: dict[tuple, Program] = {}


def chain_program(
    stages: Chain, formula: Callable[..., Sequence[Tensor]], argument_count: int
) -> Program:
    """Translate `formula(chain, field, *arguments)` into a program, or return the cached one.

    The program's inputs are the field, the settings that can be estimated, and then the formula's
    `argument_count` further arguments.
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
    """Call `Chain.log_term`, with all of its arguments after `field` given as a list of scalars."""
    cell_start = len(arguments) - len(Cells._fields)
    *reading, mismatch = arguments[:cell_start]
    return [chain.log_term(field, reading, Cells(*arguments[cell_start:]), mismatch)]


def term_program(stages: Chain, varying: Sequence[str]) -> Program:
    """The program for the joint log-density of a reading and one quantizer cell.

    It also gives first and second derivatives with respect to the `varying` inputs, if any.

    Its inputs are the field, the settings that can be estimated, the reading (one number, or one
    for each soft bit), the channel's measure of the mismatch between the reading and the cell, and
    the cell's index, lower edge, upper edge and transmitted value.
    """
    keys, count = ["field", *stages.smooth_keys()], math.prod(stages.reading_shape)
    program = chain_program(stages, _log_term, count + 1 + len(Cells._fields))
    return with_derivatives(program, tuple(map(keys.index, varying)), 2)


@lru_cache(maxsize=256)
def where_valid(program: Program, ranges: tuple[tuple[int, Range], ...]) -> Program:
    """Wrap a program so that its first output is NaN if an input is outside its valid range.

    `ranges` pairs the index of an input with its range, which excludes both ends.
    """
    builder = Builder()
    inputs = builder.inputs(len(program.inputs))
    value, *rest = builder.include(program, inputs)
    for index, valid in ranges:
        is_above_lower = builder.emit("less", float(valid.lower), inputs[index])
        value = builder.emit("where", is_above_lower, value, np.nan)
        is_below_upper = builder.emit("less", inputs[index], float(valid.upper))
        value = builder.emit("where", is_below_upper, value, np.nan)
    return builder.program(inputs, [value, *rest])


def as_derivatives(outputs: np.ndarray, count: int) -> RowDerivatives:
    """Split a program's outputs into a value, and its gradient and Hessian in `count` inputs."""
    hessian = outputs[1 + count :].reshape(count, count, *outputs.shape[1:])
    return RowDerivatives(outputs[0], outputs[1 : 1 + count], hessian)


def smooth_inputs(chain: NumericChain) -> list[np.ndarray]:
    """The field and the settings that can be estimated, in the order that `chain_program` uses."""
    return [chain.settings[key] for key in ("field", *chain.stages.smooth_keys())]


def cell_terms(
    chain: NumericChain,
    varying: Sequence[str],
    reading: np.ndarray,
    cells: tuple[Cells, np.ndarray],
) -> "CellTerms":
    """Evaluate `term_program` for each reading and each quantizer cell that could have given it.

    `cells` is a pair: those cells, and the channel's measure of how the reading differs from what
    each one transmits. All of these arrays are shaped (row, cell).
    """
    # Transpose to (cell, row), since NumPy is slow to sum along a short last axis.
    parts = np.atleast_2d(reading.T)
    arrays = [*smooth_inputs(chain), *parts, cells[1].T, *(part.T for part in cells[0])]
    outputs = elementwise(term_program(chain.stages, varying), arrays)
    return CellTerms(as_derivatives(outputs, len(varying)))


class CellTerms:
    """The joint log-density of each reading with each quantizer cell that could have produced it.

    `joint` holds those terms and their derivatives. Its last two axes are (cell, row).
    """

    def __init__(self, joint: RowDerivatives) -> None:
        self.joint = joint

    @cached_property
    # Silence the warnings for log(0) and 0 / 0, which an impossible reading causes.
    @np.errstate(divide="ignore", invalid="ignore")
    def _total(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood, and the probability of each cell given the reading."""
        peak = self.joint.value.max(axis=0)
        relative = np.exp(self.joint.value - np.where(np.isfinite(peak), peak, 0))
        total = relative.sum(axis=0)
        return peak + np.log(total), relative / total

    @property
    def loglik(self) -> np.ndarray:
        return self._total[0]

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each cell given the reading, shaped (cell, row): EM's E-step."""
        return self._total[1]

    @np.errstate(over="ignore", invalid="ignore")  # `where` discards the terms that would warn
    def expected(self, probabilities: np.ndarray) -> RowDerivatives:
        """EM's expected complete-data log-likelihood Q, where the cell is the missing datum."""
        possible = probabilities > 0
        return RowDerivatives(
            *(np.where(possible, probabilities * p, 0).sum(-2) for p in self.joint)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def marginal(self) -> RowDerivatives:
        """The log-likelihood with the cell summed out, and its derivatives.

        By Louis' identity, the Hessian is the mean of the cells' Hessians plus the variance of
        their scores, both weighted by the probability of each cell given the reading.
        """
        if len(self.joint.value) == 1:
            return RowDerivatives(*(part[..., 0, :] for part in self.joint))
        _, score, hessian = self.expected(self.probabilities)
        deviation = np.where(self.probabilities > 0, self.joint.score - score[:, None], 0)
        variance = np.einsum("ajk,bjk->abk", deviation * self.probabilities, deviation)
        return RowDerivatives(self.loglik, score, hessian + variance)
