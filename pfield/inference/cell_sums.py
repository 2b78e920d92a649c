"""The chain's graph with two derivatives, summed over cells: right for any chain, in any tail."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Cells
from pfield.chain.stage import Tensor
from pfield.inference.compiler.program import Program
from pfield.inference.compiler.scalars import gradient, symmetric, upper_hessian
from pfield.inference.lanes import Derivatives
from pfield.model.evaluate import graph_function

# The field and every setting, by key, each shared or with one entry a row.
Settings = Mapping[str, np.ndarray]

# Makes tensors from a chain, the field and further arguments.
Formula = Callable[..., Sequence[Tensor]]

# Deriving a graph takes a good part of a second, and few chains differ in form.
_DERIVED: dict[tuple, Any] = {}


def _nearest_cell(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    cells = chain.quantizer.cells(chain.quantizer.nearest(reading)[:, None])
    return [*cells, chain.channel.mismatch(reading[:, None], cells, chain.quantizer)]


def _candidate_cells(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    cells = chain.candidates(field, reading)
    return [*cells, chain.channel.mismatch(reading[:, None], cells, chain.quantizer)]


class CellSums:
    """Evaluates one form of chain. `varying` lists the inputs that derivatives are taken in."""

    def __init__(self, stages: Chain, varying: Sequence[str]) -> None:
        self._stages, self._varying = stages, tuple(varying)
        self._keys = ["field", *stages.settings()]
        self._smooth = ["field", *stages.smooth_keys()]
        self._form = (*(stage.form() for stage in stages), stages.quantizer.cell_count)

    def run(self, formula: Formula, settings: Settings, *arrays: np.ndarray) -> list[np.ndarray]:
        """A formula's values, broadcast against each other."""
        arguments = [*(settings[key] for key in self._keys), *arrays]
        key = (formula, self._form, *map(np.ndim, arguments))
        if key not in _DERIVED:
            inputs = [pt.tensor(dtype="float64", shape=(None,) * np.ndim(a)) for a in arguments]
            chain = self._stages.with_settings(dict(zip(self._keys[1:], inputs[1:], strict=False)))
            outputs = formula(chain, inputs[0], *inputs[len(self._keys) :])
            _DERIVED[key] = graph_function(inputs, outputs)
        return list(np.broadcast_arrays(*_DERIVED[key](*arguments)))

    def nearest(self, settings: Settings, reading: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The one cell whose point is nearest to each reading, and the reading's mismatch."""
        *cells, mismatch = self.run(_nearest_cell, settings, reading)
        return Cells(*cells), mismatch

    def candidates(self, settings: Settings, reading: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The cells that matter to each reading, and its mismatch with each."""
        *cells, mismatch = self.run(_candidate_cells, settings, reading)
        return Cells(*cells), mismatch

    def _program(self, derivatives: bool) -> Program:
        varying = self._varying if derivatives else ()
        key = (self._form[0], type(self._stages.quantizer), self._form[2], varying)
        if key not in _DERIVED:
            smooth = {name: pt.dscalar() for name in self._smooth}
            reading, mismatch, *cell = (pt.dscalar() for _ in range(2 + len(Cells._fields)))
            chain = self._stages.with_settings({k: v for k, v in smooth.items() if k != "field"})
            term = chain.log_term(smooth["field"], reading, Cells(*cell), mismatch)
            inputs = [smooth[name] for name in varying]
            slopes = gradient(term, inputs) if inputs else []
            outputs = [term, *slopes, *upper_hessian(slopes, inputs)]
            _DERIVED[key] = Program([*smooth.values(), reading, mismatch, *cell], outputs)
        return _DERIVED[key]

    def terms(
        self,
        settings: Settings,
        reading: np.ndarray,
        cells: tuple[Cells, np.ndarray],
        *,
        derivatives: bool = True,
    ) -> "CellTerms":
        smooth = [settings[key][..., None] for key in self._smooth]
        value, *rest = self._program(derivatives)(*smooth, reading[:, None], cells[1], *cells[0])
        count = len(self._varying) if derivatives else 0
        slope = np.array(rest[:count]).reshape(count, *value.shape)
        curvature = symmetric(rest[count:], count).reshape(count, count, *value.shape)
        return CellTerms(Derivatives(value, slope, curvature))


class CellTerms:
    """The joint log-density of each reading with each of its cells."""

    def __init__(self, joint: Derivatives) -> None:
        self.joint = joint

    @cached_property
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

    def expected(self, probabilities: np.ndarray) -> Derivatives:
        """EM's Q, with the cell as the missing datum."""
        possible = probabilities > 0
        return Derivatives(*(np.where(possible, probabilities * p, 0).sum(-1) for p in self.joint))

    def marginal(self) -> Derivatives:
        """The log-likelihood. Its curvature is that of Q plus the variance of the cell's score."""
        if self.joint.value.shape[-1] == 1:
            return Derivatives(*(part[..., 0] for part in self.joint))
        _, slope, curvature = self.expected(self.probabilities)
        spread = np.where(self.probabilities > 0, self.joint.slope - slope[..., None], 0)
        variance = np.einsum("akj,bkj->abk", spread * self.probabilities, spread)
        return Derivatives(self.loglik, slope, curvature + variance)
