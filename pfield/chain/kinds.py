"""Every kind of noise, quantizer and channel, by its name in a model file."""

from pfield.chain.any_noise import Distribution
from pfield.chain.channel import AWGN, Ideal
from pfield.chain.circular import WrappedGaussian
from pfield.chain.counts import NegativeBinomial, Poisson
from pfield.chain.digital import BinarySymmetric, TransitionMatrix
from pfield.chain.noise import Gaussian, LogNormal, StudentT
from pfield.chain.quantizer import Clip, Round, Table, Uniform, Unquantized
from pfield.chain.soft_bits import SoftBits
from pfield.chain.stage import Stage

_STAGES: list[type[Stage]] = [
    *(Gaussian, WrappedGaussian, StudentT, LogNormal, Poisson, NegativeBinomial, Distribution),
    *(Uniform, Table, Round, Clip, Unquantized),
    *(Ideal, AWGN, BinarySymmetric, TransitionMatrix, SoftBits),
]
# For example, KINDS["noise"]["gaussian"] is the class Gaussian.
KINDS = {
    role: {stage.kind: stage for stage in _STAGES if stage.role == role}
    for role in ("noise", "quantizer", "channel")
}
