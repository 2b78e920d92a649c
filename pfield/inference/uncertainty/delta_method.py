"""Standard errors of functions of the parameters, by the delta method.

A function can be determined even if the parameters in it are not.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.engine.matrices import involved, null_space, unit_diagonal
from pfield.model.data.columns import name_index

DERIVED_COLUMNS = ("estimate", "standard_error")
# A function counts as constant along a direction if its derivative there is at most this share of
# the sum of the absolute values of its terms.
_LEVEL = 1e-5


class SingularCovariance(NamedTuple):
    """A generalised inverse of the information. The rows of `lost` are undetermined directions."""

    covariance: np.ndarray
    lost: np.ndarray

    def variance(self, gradients: np.ndarray, widening: Any = 1.0) -> np.ndarray:
        """The variance of each function, or NaN if it is not determined.

        `gradients` is shaped (function, parameter). `widening` multiplies the standard error of
        each parameter.
        """
        scaled = gradients * widening
        variance = np.maximum(((scaled @ self.covariance) * scaled).sum(axis=1), 0)
        change, size = gradients @ self.lost.T, np.abs(gradients) @ np.abs(self.lost.T)
        # A function that depends only on parameters at their bounds has no error bar.
        is_fixed = gradients.any(axis=1) & ~gradients[:, np.diag(self.covariance) > 0].any(axis=1)
        return np.where((np.abs(change) <= _LEVEL * size).all(axis=1) & ~is_fixed, variance, np.nan)


def lost_directions(information: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """The directions in which the estimate is undetermined, as rows.

    They span the null space of the information, plus the axis of each other parameter in `is_lost`.
    """
    ridges = null_space(information)
    on_ridge = involved(ridges)
    # Use the projector on the null space, because an arbitrary basis could mix unrelated ridges.
    projector = (ridges @ ridges.T)[on_ridge] * on_ridge
    directions = projector * (np.abs(projector) > 1e-8) / unit_diagonal(information)[1]
    return np.vstack([directions, np.eye(len(is_lost))[is_lost & ~on_ridge]])


def derived_table(derived: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate derived quantities. Each value starts with the estimate and its standard error."""
    pairs = {name: entries[:2] for name, entries in derived.items()}
    names = pd.Index(list(pairs), name="name", dtype=object)
    return pd.DataFrame(np.reshape([*pairs.values()], (-1, 2)), names, name_index(DERIVED_COLUMNS))
