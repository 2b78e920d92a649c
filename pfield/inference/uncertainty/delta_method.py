"""Standard errors of functions of the parameters, by the delta method.

The readings can determine a function, such as a × b, even if they do not determine a or b.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.engine.matrices import involved, null_space, unit_diagonal
from pfield.model.data.columns import name_index

DERIVED_COLUMNS = ("estimate", "standard_error")
# A directional derivative is a sum with one term for each parameter. It counts as zero if it is at
# most this share of the sum of the terms' absolute values.
_NEGLIGIBLE_SLOPE = 1e-5


class SingularCovariance(NamedTuple):
    """The covariance of an estimate that may be undetermined in some directions.

    `covariance` is a generalised inverse of the information. Each row of `lost` is a direction in
    parameter space that the readings do not determine.
    """

    covariance: np.ndarray
    lost: np.ndarray

    def variance(self, gradients: np.ndarray, widening: Any = 1.0) -> np.ndarray:
        """The variance of each function, or NaN if it is not determined.

        `gradients` is shaped (function, parameter). `widening` multiplies the standard error of
        each parameter.
        """
        scaled = gradients * widening
        variance = np.maximum(((scaled @ self.covariance) * scaled).sum(axis=1), 0)
        # A function is determined if it is constant along every undetermined direction.
        slope, sum_of_terms = gradients @ self.lost.T, np.abs(gradients) @ np.abs(self.lost.T)
        is_determined = (np.abs(slope) <= _NEGLIGIBLE_SLOPE * sum_of_terms).all(axis=1)
        # A function that depends only on parameters at their bounds has no error bar.
        is_fixed = gradients.any(axis=1) & ~gradients[:, np.diag(self.covariance) > 0].any(axis=1)
        return np.where(is_determined & ~is_fixed, variance, np.nan)


def lost_directions(information: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """The directions in which the estimate is undetermined, shaped (direction, parameter).

    They span the null space of the information. A parameter that the mask `is_lost` marks, and that
    has no part in the null space, adds its own axis.
    """
    ridges = null_space(information)
    on_ridge = involved(ridges)
    # Take the directions from the projection matrix onto the null space. An arbitrary basis of that
    # space could mix up groups of parameters that are undetermined for separate reasons.
    projector = (ridges @ ridges.T)[on_ridge] * on_ridge
    directions = projector * (np.abs(projector) > 1e-8) / unit_diagonal(information)[1]
    return np.vstack([directions, np.eye(len(is_lost))[is_lost & ~on_ridge]])


def derived_table(derived: Mapping[str, Any]) -> pd.DataFrame:
    """A table of derived quantities, from a sequence (estimate, error, ...) for each name."""
    pairs = {name: entries[:2] for name, entries in derived.items()}
    names = pd.Index(list(pairs), name="name", dtype=object)
    return pd.DataFrame(np.reshape([*pairs.values()], (-1, 2)), names, name_index(DERIVED_COLUMNS))
