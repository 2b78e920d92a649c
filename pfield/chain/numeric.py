"""Evaluate the formulas of a noise, quantizer and channel on NumPy arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.type import random_generator_type

from pfield.chain.cells import Cells
from pfield.chain.likelihood import Chain
from pfield.chain.stage import Tensor
from pfield.errors import DataError
from pfield.evaluate import graph_function

# The field, and the parameters of the noise, quantizer and channel, by keys such as "field" and
# "noise.sigma". Each has one value for all rows of the table, or one for each row.
RowSettings = Mapping[str, np.ndarray]
# A function that builds output tensors from a chain, the field and further arguments.
Formula = Callable[..., Sequence[Tensor]]

# The functions that `NumericChain.run` has built. A graph takes a good part of a second to build,
# and chains that differ only in the values of their settings can share one.
_FUNCTIONS: dict[tuple, Any] = {}


@dataclass(frozen=True, eq=False)
class NumericChain:
    """A noise, quantizer and channel, with numeric values for some rows of a table.

    `stages` gives their structure, and `settings` holds the arrays for the field and for settings
    such as "noise.sigma".
    """

    stages: Chain
    settings: RowSettings

    def run(self, formula: Formula, *arguments: Any) -> list[np.ndarray]:
        """Evaluate `formula(chain, field, *arguments)` on the numbers, and broadcast its outputs.

        The arguments are arrays or random generators.
        """
        keys = list(self.stages.settings())
        values = [self.settings["field"], *(self.settings[key] for key in keys), *arguments]
        forms = (stage.form() for stage in self.stages)
        signature = (formula, *forms, self.stages.quantizer.cell_count, *map(np.ndim, values))
        if signature not in _FUNCTIONS:
            inputs = list(map(_placeholder, values))
            chain = self.stages.with_settings(dict(zip(keys, inputs[1:], strict=False)))
            outputs = formula(chain, inputs[0], *inputs[1 + len(keys) :])
            _FUNCTIONS[signature] = graph_function(inputs, outputs)
        # PyTensor 2 returns a constant, such as an infinite edge, in single precision.
        results = [
            a.astype(float) if a.dtype == "f4" else a for a in _FUNCTIONS[signature](*values)
        ]
        return list(np.broadcast_arrays(*results))

    def take(self, rows: np.ndarray) -> "NumericChain":
        """The chain for the given rows only."""

        def at_rows(key: str, value: np.ndarray) -> np.ndarray:
            is_shared = key != "field" and value.ndim == self.stages.stage_of(key).core_ndim
            return value if is_shared else value[rows]

        return NumericChain(self.stages, {key: at_rows(key, v) for key, v in self.settings.items()})

    def nearest(self, reading: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The quantizer's cell that best matches each reading, and how the two differ.

        The difference is in the channel's own measure; see `Channel.mismatch`.
        """
        *cells, mismatch = self.run(_nearest_cell, reading)
        return Cells(*cells), mismatch

    def candidates(self, reading: np.ndarray) -> tuple[Cells, np.ndarray]:
        """The quantizer's cells that could have produced each reading.

        The second result is how the reading differs from each of them, in the channel's own
        measure; see `Channel.mismatch`.
        """
        *cells, mismatch = self.run(_candidate_cells, reading)
        return Cells(*cells), mismatch

    def transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """A digital channel's possible readings, sorted, and log P(reading | cell).

        The matrix has a row for each reading and a column for each cell.
        """
        readings, log_weights = self.run(_transitions)
        order = np.argsort(readings[:, 0])
        return readings[order, 0], log_weights[order]

    def noise_spread(self) -> np.ndarray:
        """The size of the noise in each row, such as its sigma."""
        return self.run(_noise_spread)[0]

    def draw(self, seed: Any) -> np.ndarray:
        """Simulate a reading for each row. If `seed` is a generator, its state is advanced."""
        rng: Any = np.random.default_rng(seed)
        try:
            [reading] = self.run(_draw, rng)
        except ValueError as error:
            cause = str(error).splitlines()[0]
            raise DataError(f"at the given values, the noise cannot be drawn: {cause}.") from None
        # PyTensor drew from a copy of the generator. Advance the original, or the next call would
        # repeat the same noise.
        rng.bit_generator.state = rng.bit_generator.jumped().state
        return reading


def _nearest_cell(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    cells = chain.quantizer.cell_of_reading(chain.channel.rough_point(reading, chain.quantizer))
    return [*cells, chain.mismatch(reading, cells)]


def _candidate_cells(chain: Chain, field: Tensor, reading: Tensor) -> list[Tensor]:
    cells = chain.candidates(field, reading)
    return [*cells, chain.mismatch(reading, cells)]


def _transitions(chain: Chain, field: Tensor) -> list[Tensor]:
    quantizer, channel = chain.quantizer, chain.channel
    readings = channel.readings(quantizer)[:, None]
    return [
        readings,
        channel.log_weight(channel.mismatch(readings, quantizer.all_cells(), quantizer)),
    ]


def _noise_spread(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.noise.spread(field) + 0 * field]


def _draw(chain: Chain, field: Tensor, rng: Any) -> list[Tensor]:
    return [chain.draw(field, field.shape, rng)[1]]


def _placeholder(value: Any) -> Tensor:
    """A symbolic input of the same type and number of axes as an array or a random generator."""
    if isinstance(value, np.random.Generator):
        return random_generator_type()
    return pt.tensor(dtype="float64", shape=(None,) * np.ndim(value))
