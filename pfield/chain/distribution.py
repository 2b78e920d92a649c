"""A sensor's noise, quantizer and channel together, as a PyMC distribution of its reading."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from pfield.chain.channel import Channel
from pfield.chain.likelihood import Chain
from pfield.chain.noise import Noise
from pfield.chain.precision import as_float64
from pfield.chain.quantizer import Quantizer, Unquantized
from pfield.chain.soft_bits import SoftBits
from pfield.chain.stage import FINITE, SNR, Setting, Tensor
from pfield.display import tex_text
from pfield.errors import DataError, ModelError


def _print_names(chain: Chain) -> tuple[str, str]:
    """The distribution's name in PyMC's plain and LaTeX displays.

    An example is "SensorChain[gaussian(sigma) -> round(step)]". PyMC follows the name with the
    values: first the field, and then the settings in the order named.
    """
    stages = []
    for stage in chain:
        settings = ", ".join(stage.settings())
        if settings or stage is chain.noise:
            stages.append(f"{stage.kind}({settings})" if settings else stage.kind)
    plain, latex = " -> ".join(stages), r" \to ".join(map(tex_text, stages))
    return f"SensorChain[{plain}]", rf"\operatorname{{SensorChain}}[{latex}]"


class SensorChainRV(SymbolicRandomVariable):
    """The PyMC random variable behind `SensorChain`.

    Its inputs are the random generator, the size, the field, and then the parameters ("settings")
    of the noise, quantizer and channel, such as sigma.
    """

    name = "sensor_chain"

    def __init__(self, *args: Any, stages: Chain, **kwargs: Any) -> None:
        self.stages = stages
        self._print_name = _print_names(stages)
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(cls, *parameters: Tensor, stages: Chain, size: Any = None, rng: Any = None) -> Tensor:
        """Build the random variable. `parameters` are the field and then the chain's settings."""
        keys = list(stages.settings())
        core_ndims = [0, *(stages.stage_of(key).core_ndim for key in keys)]
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=core_ndims)
        inputs = [normalize_rng_param(rng), size, *parameters]
        # The inner graph gets a new variable for each input, because one tensor may be passed for
        # two settings.
        inner_rng, inner_size, field, *settings = inner = [outer.type() for outer in inputs]
        chain = stages.with_settings(dict(zip(keys, settings, strict=True)))
        axes = ",".join(
            f"({','.join(f'n{number}_{axis}' for axis in range(ndim))})"
            for number, ndim in enumerate(core_ndims)
        )
        reading_axis = "bit" if stages.reading_shape else ""
        op = cls(
            inputs=inner,
            outputs=list(chain.draw(field, inner_size, inner_rng)),
            extended_signature=f"[rng],[size],{axes}->[rng],({reading_axis})",
            stages=chain,
        )
        return op(*inputs)

    def rebuild_rv(self, *parameters: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*parameters, stages=self.stages, **kwargs)

    def unpack(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Chain]:
        """Turn a node's inputs into the field, and a `Chain` that has the rest as its settings."""
        _, _, field, *settings = inputs
        keys = self.stages.settings()
        return field, self.stages.with_settings(dict(zip(keys, settings, strict=True)))


class SensorChain(Continuous):
    """Readings of a field after noise, quantizer and channel.

    The unobserved noisy value before the quantizer is integrated out.

    Parameters
    ----------
    name : str
        The name of the variable in the PyMC model.
    field : tensor_like
        The field at each sensor.
    noise : Gaussian, StudentT, LogNormal, Poisson, NegativeBinomial or Distribution
        The sensor noise. Its parameters may be random variables, like those of the channel.
    quantizer : Quantizer, optional
        By default the reading is not quantized.
    channel : AWGN, BinarySymmetric, TransitionMatrix or SoftBits, optional
        By default the channel is ideal.
    truncation : (lower, upper), optional
        Condition each reading on lying within these limits. Either may be None.
    **kwargs
        As for any PyMC distribution: ``observed``, ``dims``, ``shape``.

    Examples
    --------
    >>> with pm.Model():
    ...     level = pm.Normal("level", 0, 10)
    ...     reading = pf.SensorChain(
    ...         "reading",
    ...         field=level,
    ...         noise=pf.Gaussian(sigma=0.5),
    ...         quantizer=pf.Quantizer.round(step=1),
    ...         observed=[3, 4, 3],
    ...     )
    """

    rv_type = SensorChainRV
    rv_op = SensorChainRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        """Check that the observed readings are finite and of the right shape."""
        if observed is not None and not isinstance(observed, Variable):
            # Convert to floats, because PyMC would keep whole numbers as integers.
            observed = as_float64(observed)
            if (gaps := np.argwhere(~np.isfinite(np.atleast_1d(observed)))).size:
                index = ", ".join(map(str, gaps[0]))
                raise DataError(
                    f"the observed {name!r} is missing or infinite at index {index}. "
                    "Leave such sensors out of both the field and the readings."
                )
        channel = kwargs.get("channel", args[3] if len(args) > 3 else None)
        if isinstance(observed, np.ndarray) and isinstance(channel, SoftBits):
            quantizer = kwargs.get("quantizer", args[2] if len(args) > 2 else None)
            count = channel.behind(quantizer or Unquantized()).bit_count
            if observed.shape[-1:] != (count,):
                raise DataError(
                    f"the observed {name!r} has the shape {observed.shape}. It needs a last axis "
                    f"of {count}, for the bits of each reading."
                )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        field: Tensor,
        noise: Noise,
        quantizer: Quantizer | None = None,
        channel: Channel | None = None,
        truncation: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution outside a model, for ``pm.logp`` and ``pm.draw``."""
        stages = Chain.of(noise, quantizer, channel, truncation)
        field, settings = as_float_tensor(field, "field"), stages.settings()
        if noise.reads_field_from_settings:
            # An argument that is the word "field", as in mu="field", stands for the field's tensor.
            named = (k for k, v in settings.items() if isinstance(v, str) and v.strip() == "field")
            settings |= dict.fromkeys(named, field)
        stages = stages.with_settings({key: as_float_tensor(v, key) for key, v in settings.items()})
        stages = replace(stages, noise=stages.noise.in_terms_of(field)).with_truncated_noise()
        parameters = [field, *stages.settings().values()]
        return super().dist(parameters, stages=stages, **kwargs)


def as_float_tensor(value: Setting, key: str) -> Tensor:
    """Convert a parameter, such as the noise's sigma, to a float64 tensor.

    `key` names it in an error message.
    """
    if isinstance(value, str | SNR):
        raise ModelError(
            f"{key} is {value!r}, which has a meaning only in a pf.Model. "
            "In a PyMC model, give a number, an array or a variable."
        )
    if isinstance(value, list | tuple) and any(isinstance(v, Variable | str) for v in value):
        entries = [as_float_tensor(entry, key) for entry in value]
        are_scalars = not any(entry.ndim for entry in entries)
        return pt.stack(entries if are_scalars else pt.broadcast_arrays(*entries), axis=-1)
    if isinstance(value, Variable):
        return value.astype("float64")
    return pt.constant(as_float64(value))


def _checked(value: Tensor, field: Tensor, chain: Chain) -> Tensor:
    """Add PyMC's parameter checks to a log-probability.

    The result is minus infinity where it was NaN, or if the field or a setting is out of range.
    """
    ranges = {key: (chain.range_of(key), setting) for key, setting in chain.settings().items()}
    if chain.noise.field_range is not FINITE:
        ranges["field"] = chain.noise.field_range, field
    conditions = {
        f"{key} is {valid.wording}": valid.holds(setting)
        for key, (valid, setting) in ranges.items()
    }
    if (thresholds := chain.settings().get("quantizer.thresholds")) is not None:
        conditions["quantizer.thresholds increase"] = thresholds[..., 1:] > thresholds[..., :-1]
    value = pt.switch(pt.isnan(value), -np.inf, value)
    return check_parameters(value, *conditions.values(), msg=", ".join(conditions))


@_logprob.register(SensorChainRV)
def _chain_logp(op: SensorChainRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    field, chain = op.unpack(inputs)
    return _checked(chain.logp(field, values[0].astype("float64")), field, chain)


@_logcdf.register(SensorChainRV)
def _chain_logcdf(op: SensorChainRV, value: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    field, chain = op.unpack(inputs)
    return _checked(chain.logcdf(field, value.astype("float64")), field, chain)


@_support_point.register(SensorChainRV)
def _chain_support_point(op: SensorChainRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    field, chain = op.unpack(inputs)
    if chain.reading_shape:
        return pt.zeros(rv.shape)
    return pt.full(rv.shape, chain.quantizer.transmit(field))
