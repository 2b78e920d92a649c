"""Prepare the tables that the fast code in `gaussian_sums` needs, for each kind of noisy channel.

The quantizer and the channel must be known. Each function returns None if the tables would be too
large or cannot be made, and the general method is then used.
"""

from typing import Any

import numpy as np

from pfield.chain.numeric import NumericChain
from pfield.chain.quantizer import MAX_LEVELS, Uniform
from pfield.engine.likelihood.gaussian_sums import Tables
from pfield.engine.likelihood.soft_words import word_log_weights

# A rounding quantizer has infinitely many cells, so a finite table replaces it. The table extends
# this many standard deviations of the channel's noise beyond the extreme readings.
_MARGIN = 40
# Given a cell beyond that finite table, a reading's unnormalised log-density is below
# -_MARGIN**2 / 2. Such cells are negligible if the log of the sum over the cells is at least this.
LEAST_TRUSTED_LOG_SUM = 40 - _MARGIN**2 / 2
# A digital channel's transition probabilities are tabulated for at most this many quantizer cells.
_MOST_DIGITAL_CELLS = 256
# For soft bits, each reading's density is tabulated for each quantizer cell, if that table has at
# most this many entries.
_MOST_WEIGHTS = 2**25


def analog_tables(quantizer: Any, eta: np.ndarray, reading: np.ndarray) -> Tables | None:
    """The tables for a channel that adds normal noise with standard deviation `eta`."""
    if quantizer.cell_count is None:
        # Use a finite table. Its two outer cells absorb all those beyond them, so the caller must
        # check each result against LEAST_TRUSTED_LOG_SUM.
        margin, step = _MARGIN * eta.max(), quantizer.step
        lowest = np.floor((reading.min() - margin) / np.min(step)) - 1
        levels = int(np.ceil((reading.max() + margin) / np.min(step)) - lowest + 2)
        if np.ndim(step) or levels > MAX_LEVELS:
            return None
        quantizer = Uniform(levels, float(step), lowest * float(step))
    thresholds = np.array(quantizer.thresholds, ndmin=2, order="C")
    return Tables(reading, eta, thresholds, np.array(quantizer.points, ndmin=2, order="C"))


def digital_tables(chain: NumericChain, quantizer: Any, reading: np.ndarray) -> Tables | None:
    """The tables for a digital channel. All rows must share it, so `chain` may be any one row's."""
    if quantizer.cell_count > _MOST_DIGITAL_CELLS:
        return None
    outputs, log_weights = chain.transitions()
    nearest_output = np.searchsorted((outputs[1:] + outputs[:-1]) / 2, reading)
    return Tables.for_transitions(nearest_output, quantizer.thresholds, log_weights)


def soft_bit_tables(chain: NumericChain, quantizer: Any, reading: np.ndarray) -> Tables | None:
    """The tables for soft bits, treating each row's reading as one output of a digital channel."""
    count, thresholds = len(reading), quantizer.thresholds
    if thresholds.ndim > 1 or count * len(thresholds) > _MOST_WEIGHTS:
        return None
    return Tables.for_transitions(np.arange(count), thresholds, word_log_weights(chain, reading))
