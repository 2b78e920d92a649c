"""Convert users' numbers to double precision, and check that PyTensor uses it too."""

from typing import Any

import numpy as np
import pytensor

from pfield.errors import PfieldError


def as_float64(values: Any) -> np.ndarray:
    """Convert to double precision, recovering the decimals that were meant; masked values are NaN.

    Single precision stores 5.1 as 5.0999999, which would fall below a limit of 5.1. So such an
    array is converted through its shortest decimal form. The exception is an array in which the
    last four bits of every value are zero, which suggests exact binary fractions.
    """
    array: Any = np.ma.asarray(values)
    if array.dtype.kind == "f" and array.itemsize < 8:
        single = array.filled(np.nan)
        bit_patterns = single[np.isfinite(single)].view(f"u{array.itemsize}")
        if (bit_patterns & 0b1111).any():
            return single.astype(str).astype(float)
    return array.astype(float).filled(np.nan)


def check_double_precision() -> None:
    """Raise an error if PyTensor is configured for single precision."""
    if pytensor.config.floatX != "float64":
        raise PfieldError(
            f"PyTensor is set to floatX={pytensor.config.floatX}, which loses the digits that "
            'likelihoods need. Set pytensor.config.floatX = "float64" before you build the model, '
            "or take floatX out of PYTENSOR_FLAGS and .pytensorrc."
        )
