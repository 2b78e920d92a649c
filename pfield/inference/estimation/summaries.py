"""What `Fit` and the table of many fits both say, as plain values and as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfield.display import json_ready
from pfield.inference.uncertainty.delta_method import DERIVED_COLUMNS
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.reference import Reference
from pfield.model.declaration.calibration import Calibration
from pfield.notices import Notice


def as_record(
    modes: list[Mode],
    covariance: np.ndarray,
    converged: bool,
    iterations: int,
    warnings: list[Notice],
    location: dict[str, Any],
) -> dict[str, Any]:
    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(modes[0].estimates, values, strict=True))

    record = {
        "estimates": modes[0].estimates,
        "standard_errors": by_name(np.sqrt(np.diag(covariance))),
        "covariance": by_name(map(by_name, covariance)),
        "loglik": modes[0].loglik,
        "converged": converged,
        "iterations": iterations,
        "modes": modes,
        "warnings": warnings,
    }
    return json_ready(record | ({"location": location} if location else {}))


def derived_record(pairs: dict[str, np.ndarray]) -> dict[str, Any]:
    table = {name: dict(zip(DERIVED_COLUMNS, pair, strict=True)) for name, pair in pairs.items()}
    return json_ready({"derived": table}) if table else {}


def interval_record(
    names: Sequence[str], ends: np.ndarray, calibration: Calibration | None
) -> dict[str, Any]:
    intervals = {n: {"lower": a, "upper": b} for n, a, b in zip(names, *ends, strict=True)}
    return json_ready({"intervals": intervals, "calibrated": calibration is not None})


def error_basis(
    reference: Reference, calibration: Calibration | None, at: Mapping[str, float] | None = None
) -> str:
    """A sentence on what the errors of one or more fits rest on."""
    if not np.isnan(reference.cluster_degrees).all():
        return "Errors rest on the model alone, with the scatter between sensors as measured."
    if calibration is not None:
        return f"Errors are {calibration.described(at)}."
    own = reference.degrees[reference.power == 0]
    degrees = np.median(own) if own.size else np.inf
    few = f", and allow for its estimated noise (degrees of freedom: {degrees:.2g})"
    return f"Errors rest on the model alone{few * bool(degrees < 99)}."
