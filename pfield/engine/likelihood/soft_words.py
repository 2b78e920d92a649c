"""The likelihood and information of readings that arrive as soft bits.

The sensor sends its quantizer cell as a binary *word*, and the receiver gets a noisy real number, a
soft bit, for each bit. The density of a reading given a word is a product over the bits. Each bit
is therefore evaluated just twice, as a sent 0 and as a sent 1, and every cell combines those
values.

The Fisher information is an integral over all the received bits jointly. Its quadrature nodes
depend only on the *link*: the channel's noise level eta and its gain. So one matrix product gives
the likelihoods at all the nodes, for all the rows that share a link.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.stats import qmc

from pfield.chain.cells import Cells
from pfield.chain.likelihood import Chain
from pfield.chain.numeric import NumericChain
from pfield.chain.soft_bits import SoftBits
from pfield.chain.stage import Tensor
from pfield.engine.compiler.derivatives import with_derivatives
from pfield.engine.compiler.lowering import scalar_program
from pfield.engine.compiler.machine import elementwise
from pfield.engine.compiler.program import Program
from pfield.engine.likelihood.cell_sums import cell_terms
from pfield.evaluate import evaluate

# For words of 1, 2 and 3 bits, the information is integrated on a full grid of the received bits.
# This gives the grid's step for each word length, in units of eta.
_PRODUCT_STEPS = {1: 0.2, 2: 0.2, 3: 0.6}
# For words of more than 3 bits, the information is integrated with _SOBOL_POINTS quasi-random
# points. They are picked from a grid whose step is _SOBOL_STEP times eta.
_SOBOL_STEP, _SOBOL_POINTS = 0.1, 2**15
# When the information is integrated on a grid of the received bits, a node is dropped if its
# probability is below this.
_LEAST_WEIGHT = 1e-11
# Rows are evaluated in blocks, so that the arrays stay within the processor's cache. In each block,
# the number of rows times the number of quadrature nodes is about this.
_BLOCK = 2**17
_LINK = ("channel.eta", "channel.gain")


def _channel_and_words(chain: NumericChain) -> tuple[SoftBits, np.ndarray]:
    """The channel, and the bits that are sent for each quantizer cell, shaped (bit, cell)."""
    channel = chain.stages.channel
    assert isinstance(channel, SoftBits)
    return channel, _words(channel.bit_count, channel.code, chain.stages.quantizer.cell_count)


@cache
def _bit_program(modulation: str, fading: str | None, method: Callable[..., Tensor]) -> Program:
    """Compile a method of the channel, with one output for a sent 0 and one for a sent 1.

    The inputs are the channel's noise level eta, its gain, and one received soft bit.
    """
    eta, gain, received = inputs = [pt.dscalar() for _ in range(3)]
    channel = SoftBits(eta, modulation, gain, fading)
    return scalar_program(
        inputs, [method(channel, received, np.float64(b)) for b in (0, 1)]
    ).thawed()


def _by_bit(chain: NumericChain, method: Callable[..., Tensor], reading: np.ndarray) -> np.ndarray:
    """Evaluate a `method` of the channel at each received bit, for a sent 0 and for a sent 1.

    The result is shaped (2, bit, row).
    """
    channel, _ = _channel_and_words(chain)
    program = _bit_program(channel.modulation, channel.fading, method)
    return elementwise(program, [*(chain.settings[key] for key in _LINK), reading.T])


def word_log_weights(chain: NumericChain, reading: np.ndarray) -> np.ndarray:
    """The log-density of each reading given each quantizer cell, shaped (row, cell)."""
    (_, words), (zero, one) = (
        _channel_and_words(chain),
        _by_bit(chain, SoftBits.log_bit_weight, reading),
    )
    return zero.T @ (1.0 - words) + one.T @ words


def _decision(channel: SoftBits, received: Tensor, bit: Tensor) -> Tensor:
    """The hard decision, 0 or 1, for a received soft bit. It ignores the `bit` that was sent."""
    return channel.decided(received)


def word_log_tails(chain: NumericChain, reading: np.ndarray) -> np.ndarray:
    """The log-probabilities that a new reading decodes to a lower, the same or a higher number.

    The comparison is with the observed `reading`. Both are decoded by a separate hard decision on
    each bit. The result is shaped (3, row).

    Two decoded numbers are ordered by the first bit at which they differ. The new number is the
    lower one if the observed number has the binary digit 1 there, and the higher one otherwise.
    """
    channel, words = _channel_and_words(chain)
    decided = _by_bit(chain, _decision, reading)[0]
    wrong = _by_bit(chain, SoftBits.error_rate, reading)
    agrees = np.array([1 - decided, decided]) > 0
    # For each value of the sent bit, the probability that a new decision repeats the observed one.
    repeats, differs = np.where(agrees, 1 - wrong, wrong), np.where(agrees, wrong, 1 - wrong)
    # The binary digits of a Gray-coded number are the running parities of its bits.
    digits = decided if channel.code == "natural" else decided.cumsum(axis=0) % 2
    # `same` (cell, row) is the joint probability that the quantizer cell is sent and that all the
    # bits so far are decoded as observed.
    same, tails = _cell_probabilities(chain, [])[0].T, np.zeros((3, len(reading)))
    for position, (bits, digit) in enumerate(zip(words, digits, strict=True)):
        first_differs_here = np.einsum("jk,jk->k", same, differs[bits, position])
        tails[0] += first_differs_here * digit
        tails[2] += first_differs_here * (1 - digit)
        same *= repeats[bits, position]
    tails[1] = same.sum(axis=0)
    with np.errstate(divide="ignore"):  # a tail may have probability zero
        return np.log(tails)


def word_information(chain: NumericChain, varying: list[str]) -> np.ndarray:
    """Each row's Fisher information, shaped (input, input, row). All inputs must be valid.

    The inputs are the field and the estimated settings. With p the joint density of the received
    bits, the entry for inputs a and b is the integral of (dp/da)(dp/db) / p.
    """
    count, (channel, words) = len(chain.settings["field"]), _channel_and_words(chain)
    of_link = [key for key in varying if key in _LINK]
    links = np.column_stack([np.broadcast_to(chain.settings[key], count) for key in _LINK])
    distinct, link_of_row = np.unique(links, axis=0, return_inverse=True)
    information = np.empty((len(varying), len(varying), count))
    probability, slopes = _cell_probabilities(chain, [key for key in varying if key not in _LINK])
    for number, (eta, gain) in enumerate(distinct):
        link = channel.with_settings(eta=eta, gain=gain)
        weight, density, link_slopes = _word_rule(link, words, of_link)
        rows, size = np.flatnonzero(link_of_row.ravel() == number), _BLOCK // len(weight) + 1
        for block in np.split(rows, range(size, len(rows), size)):
            derivatives = [slope[block] @ density for slope in slopes]
            derivatives += [probability[block] @ slope for slope in link_slopes]
            weight_over_density = weight / (probability[block] @ density + 1e-300)
            for a, b in zip(*np.triu_indices(len(varying)), strict=True):
                total = np.einsum(
                    "kn,kn,kn->k", weight_over_density, derivatives[a], derivatives[b]
                )
                information[a, b, block] = information[b, a, block] = total
    return information


def _all_cells(chain: Chain, field: Tensor) -> Cells:
    return chain.quantizer.all_cells()


def _cell_probabilities(chain: NumericChain, varying: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each quantizer cell, and its derivatives in the `varying` inputs.

    They are shaped (row, cell) and (input, row, cell).
    """
    ideal = NumericChain(Chain.of(chain.stages.noise, chain.stages.quantizer, None), chain.settings)
    cells = Cells(*map(np.atleast_2d, ideal.run(_all_cells)))
    terms = cell_terms(ideal, varying, np.zeros(1), (cells, np.zeros(()))).joint
    probability = np.exp(terms.value)
    return probability.T, (np.where(probability > 0, terms.score, 0) * probability).mT


@cache
def _link_program(modulation: str, fading: str | None) -> Program:
    """A program for one soft bit's log-density and its derivatives in eta and the gain."""
    eta, gain, received, bit = inputs = [pt.dscalar() for _ in range(4)]
    density = SoftBits(eta, modulation, gain, fading).log_link_density(received, bit)
    return with_derivatives(scalar_program(inputs, [density]), (0, 1), 1)


@cache
def _words(bit_count: int, code: str, cell_count: int) -> np.ndarray:
    """The bits that are sent for each quantizer cell, shaped (bit, cell)."""
    channel = SoftBits(1, code=code).with_settings(_bits=bit_count)
    return np.array(evaluate(channel.bits(pt.constant(np.arange(float(cell_count))))), int)


def _word_rule(link: SoftBits, words: np.ndarray, varying: list[str]) -> tuple[Any, Any, list]:
    """A quadrature rule for integrating over all the received soft bits of a reading.

    Returns the weight of each node; the density of each node given each quantizer cell, shaped
    (cell, node); and that density's derivatives in the channel's `varying` settings (eta or gain).
    Each density is divided by the node's density when the sent bits are fair coin flips.
    """
    nodes, widths = link.link_nodes(_PRODUCT_STEPS.get(link.bit_count, _SOBOL_STEP))
    program = _link_program(link.modulation, link.fading)
    log_density, *scores = elementwise(program, [link.eta, link.gain, nodes, np.c_[[0.0, 1.0]]])
    log_mean = np.logaddexp(*log_density) - np.log(2)
    bit_nodes, weight = _rule_from_bits(np.exp(log_mean) * widths, link.bit_count)

    def summed_over_bits(table: np.ndarray) -> np.ndarray:
        return (1 - words.T) @ table[0, bit_nodes] + words.T @ table[1, bit_nodes]

    density = np.exp(summed_over_bits(np.maximum(log_density - log_mean, -1000)))
    slopes = [density * summed_over_bits(scores[_LINK.index(key)]) for key in varying]
    return weight, density, slopes


def _rule_from_bits(mass: np.ndarray, bit_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Combine a quadrature rule for one soft bit into a rule for whole received words.

    `mass` is the probability of each node of the one-bit rule. Each node of the new rule picks one
    of those nodes for each bit. Returns the picks, shaped (bit, node), and the weight of each new
    node.
    """
    if bit_count in _PRODUCT_STEPS:
        bit_nodes = np.indices([len(mass)] * bit_count).reshape(bit_count, -1)
        weight = mass[bit_nodes].prod(axis=0)
        return bit_nodes[:, weight > _LEAST_WEIGHT], weight[weight > _LEAST_WEIGHT]
    points = qmc.Sobol(bit_count, seed=0).random(_SOBOL_POINTS).T
    bit_nodes = np.searchsorted(np.cumsum(mass) / mass.sum(), points)
    return bit_nodes, np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
