"""Estimate a physical field from sparse, quantized, noisy sensors.

The names here are the whole public interface. Each is imported on first use, so that the command
line can answer ``--help`` without loading PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfield.errors import PfieldError

__version__ = "0.1.0"

_MODULES = {
    "chain.channel": ["AWGN"],
    "chain.distribution": ["SensorChain"],
    "chain.noise": ["Gaussian"],
    "chain.quantizer": ["Quantizer"],
    "chain.stage": ["SNR"],
    "model.declaration": ["Model"],
    "model.parameters": ["Free"],
    "model.scenario": ["Scenario"],
    "files.model_file": ["load_model"],
    "files.tables": ["read_data"],
    "inference.fit": ["fit", "loglik"],
    "inference.fit_many": ["fit_many"],
    "inference.modes": ["Mode"],
    "inference.notices": ["Notice"],
    "inference.result": ["Fit"],
    "inference.simulate": ["simulate"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["PfieldError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pfield' has no attribute {name!r}")
    return getattr(import_module(f"pfield.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
