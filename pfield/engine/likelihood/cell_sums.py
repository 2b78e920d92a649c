"""The chain's graph with two derivatives, summed over cells: right for any chain, in any tail."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.quantizer import Cells
from pfield.engine.batch import RowDerivatives
from pfield.engine.compiler.kernels import ChainFunction
from pfield.engine.compiler.program import Program
from pfield.engine.compiler.scalars import gradient, symmetric, upper_hessian

# Differentiating a graph takes a good part of a second, and few chains differ in form.
_PROGRAMS: dict[tuple, ChainFunction] = {}


def cell_terms(
    chain: NumericChain,
    varying: Sequence[str],
    reading: np.ndarray,
    cells: tuple[Cells, np.ndarray],
) -> "CellTerms":
    """`varying` lists the inputs that derivatives are taken in; with none, there are none."""
    smooth = [chain.settings[key][..., None] for key in ("field", *chain.stages.smooth_keys())]
    value, *rest = _program(chain.stages, varying)(*smooth, reading[:, None], cells[1], *cells[0])
    count = len(varying)
    score = np.array(rest[:count]).reshape(count, *value.shape)
    hessian = symmetric(rest[count:], count).reshape(count, count, *value.shape)
    return CellTerms(RowDerivatives(value, score, hessian))


def _program(stages: Chain, varying: Sequence[str]) -> ChainFunction:
    key = (stages.noise.form(), type(stages.quantizer), stages.channel.form(), *varying)
    if key not in _PROGRAMS:
        smooth = {name: pt.dscalar() for name in ("field", *stages.smooth_keys())}
        reading, mismatch, *cell = (pt.dscalar() for _ in range(2 + len(Cells._fields)))
        chain = stages.with_settings({k: v for k, v in smooth.items() if k != "field"})
        term = chain.log_term(smooth["field"], reading, Cells(*cell), mismatch)
        inputs = [smooth[name] for name in varying]
        scores = gradient(term, inputs) if inputs else []
        outputs = [term, *scores, *upper_hessian(scores, inputs)]
        _PROGRAMS[key] = ChainFunction(
            Program([*smooth.values(), reading, mismatch, *cell], outputs)
        )
    return _PROGRAMS[key]


class CellTerms:
    """The joint log-density of each reading with each of its cells."""

    def __init__(self, joint: RowDerivatives) -> None:
        self.joint = joint

    @cached_property
    @np.errstate(divide="ignore", invalid="ignore")  # an impossible reading has no cell
    def _total(self) -> tuple[np.ndarray, np.ndarray]:
        peak = self.joint.value.max(axis=-1, keepdims=True)
        relative = np.exp(self.joint.value - np.where(np.isfinite(peak), peak, 0))
        total = relative.sum(axis=-1, keepdims=True)
        return (peak + np.log(total))[:, 0], relative / total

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
            *(np.where(possible, probabilities * p, 0).sum(-1) for p in self.joint)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def marginal(self) -> RowDerivatives:
        """The log-likelihood. By Louis' identity its Hessian is Q's plus the score's variance."""
        if self.joint.value.shape[-1] == 1:
            return RowDerivatives(*(part[..., 0] for part in self.joint))
        _, score, hessian = self.expected(self.probabilities)
        spread = np.where(self.probabilities > 0, self.joint.score - score[..., None], 0)
        variance = np.einsum("akj,bkj->abk", spread * self.probabilities, spread)
        return RowDerivatives(self.loglik, score, hessian + variance)
