"""Estimate a physical field from sparse, quantized, noisy sensors.

The names here are the whole public interface. Each is imported on first use, so that the command
line can answer ``--help`` without loading PyMC.
"""

from importlib import import_module
from typing import Any

from pfield.errors import PfieldError, PfieldWarning

__version__ = "0.1.0"

_MODULES = {
    "chain.channel": ["AWGN"],
    "chain.distribution": ["SensorChain"],
    "chain.counts": ["Poisson", "NegativeBinomial"],
    "chain.digital": ["BinarySymmetric", "TransitionMatrix"],
    "chain.noise": ["Gaussian", "StudentT", "LogNormal"],
    "chain.quantizer": ["Quantizer"],
    "chain.stage": ["SNR"],
    "model.data_format": ["DataFormat", "SensorEffects"],
    "model.field": ["Sources"],
    "model.declaration": ["Model"],
    "model.parameters": ["Free"],
    "model.scenario": ["Scenario"],
    "files.model_file": ["load_model"],
    "files.tables": ["read_data"],
    "inference.calibration.calibrate": ["calibrate"],
    "inference.fisher": ["fisher", "Fisher"],
    "inference.fit": ["fit", "loglik"],
    "inference.fit_many": ["fit_many"],
    "inference.modes": ["Mode"],
    "inference.notices": ["Notice"],
    "inference.result": ["Fit"],
    "inference.simulate": ["simulate"],
    "inference.sampling.sample": ["sample"],
    "planning.design.placement": ["place_sensors", "Placement"],
    "planning.design.sizing": ["size_network", "trade_bits"],
    "planning.design.thresholds": ["design_quantizer", "QuantizerDesign"],
    "planning.studies.study": ["Study"],
    "planning.studies.study_file": ["load_study"],
    "planning.studies.run": ["run_study"],
    "planning.studies.result": ["StudyResult"],
    "report.page": ["write_report"],
    "saving": ["save", "load_result"],
    "diagnostics.compare": ["compare", "Comparison"],
    "diagnostics.ranking": ["rank_models"],
    "diagnostics.identify": ["identify", "Identifiability"],
    "diagnostics.profile": ["profile", "Profile"],
    "diagnostics.region": ["confidence_region", "ConfidenceRegion"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["PfieldError", "PfieldWarning", "plot", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("pfield.report.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'pfield' has no attribute {name!r}")
    return getattr(import_module(f"pfield.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
