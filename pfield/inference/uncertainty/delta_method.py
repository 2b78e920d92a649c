"""Errors of functions of the parameters. A function may be determined where they are not."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.engine.matrices import involved, null_space, unit_diagonal
from pfield.model.data.columns import name_index

DERIVED_COLUMNS = ("estimate", "standard_error")
# A function is constant along a direction if the terms of its derivative cancel to this share.
_LEVEL = 1e-5


class SingularCovariance(NamedTuple):
    """A generalised covariance, and the directions (rows) in which the estimate is free to move."""

    covariance: np.ndarray
    lost: np.ndarray

    def variance(self, gradients: np.ndarray, widening: Any = 1.0) -> np.ndarray:
        """For gradients shaped (function, parameter); NaN for a function that is not determined.

        `widening` multiplies the standard error of each parameter.
        """
        scaled = gradients * widening
        variance = np.maximum(((scaled @ self.covariance) * scaled).sum(axis=1), 0)
        change, size = gradients @ self.lost.T, np.abs(gradients) @ np.abs(self.lost.T)
        # Parameters on their bounds have no error bars, so neither has a function of them alone.
        is_fixed = gradients.any(axis=1) & ~gradients[:, np.diag(self.covariance) > 0].any(axis=1)
        return np.where((np.abs(change) <= _LEVEL * size).all(axis=1) & ~is_fixed, variance, np.nan)


def lost_directions(information: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """The ridges of an information matrix, and each other lost parameter on its own."""
    ridges = null_space(information)
    on_ridge = involved(ridges)
    # The projector does not mix unrelated ridges, as a basis may.
    projector = (ridges @ ridges.T)[on_ridge] * on_ridge
    directions = projector * (np.abs(projector) > 1e-8) / unit_diagonal(information)[1]
    return np.vstack([directions, np.eye(len(is_lost))[is_lost & ~on_ridge]])


def derived_table(derived: Mapping[str, Any]) -> pd.DataFrame:
    """The first two entries of each value are the estimate and its standard error."""
    pairs = {name: entries[:2] for name, entries in derived.items()}
    names = pd.Index(list(pairs), name="name", dtype=object)
    return pd.DataFrame(np.reshape([*pairs.values()], (-1, 2)), names, name_index(DERIVED_COLUMNS))
