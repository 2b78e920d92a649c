"""The JSON records that `Fit` and the results of `fit_many` have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfield.display import json_ready
from pfield.inference.uncertainty.delta_method import DERIVED_COLUMNS
from pfield.inference.uncertainty.modes import Mode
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
    """The main entries of a fit's JSON record. The first of `modes` is the estimate."""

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


def derived_record(derived: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's JSON entry "derived", or an empty dict if there are no derived quantities.

    `derived` maps each quantity's name to a sequence that begins with its estimate and its error.
    """
    table = {
        name: dict(zip(DERIVED_COLUMNS, row[:2], strict=True)) for name, row in derived.items()
    }
    return json_ready({"derived": table}) if table else {}


def interval_record(
    names: Sequence[str], ends: np.ndarray, calibration: Calibration | None
) -> dict[str, Any]:
    """The entries "intervals" and "calibrated". `ends` is shaped (lower or upper, parameter)."""
    intervals = {n: {"lower": a, "upper": b} for n, a, b in zip(names, *ends, strict=True)}
    return json_ready({"intervals": intervals, "calibrated": calibration is not None})
