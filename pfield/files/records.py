"""The metadata of every saved result: its format, its model and the package versions."""

import platform
from collections.abc import Mapping
from typing import Any

import numba
import numpy
import pymc
import pytensor

import pfield
from pfield.errors import ModelError, PfieldError
from pfield.model.export.document import as_toml
from pfield.model.model import Model, resolved


def provenance(model: Any) -> dict[str, Any]:
    """The model and the package versions, to store with a result.

    The entry "model" is the text of a model file, or None if the model cannot be written as one.
    """
    try:
        text = as_toml(resolved(model)) if isinstance(model, Model) else None
    except ModelError:
        text = None
    packages = {package.__name__: package.__version__ for package in (pymc, pytensor, numpy, numba)}
    return {
        "model": text,
        "model_description": str(model) if isinstance(model, Model) else "a PyMC model",
        "versions": {"pfield": pfield.__version__, "python": platform.python_version(), **packages},
    }


def check_format(record: Mapping[str, Any], kind: str, newest: int) -> None:
    """Raise an error unless a saved record is of this kind, in a format version up to `newest`."""
    if record.get("format") != kind:
        raise PfieldError(f"this is not a saved {kind.removeprefix('pfield.')} of pfield.")
    if not 1 <= record["format_version"] <= newest:
        raise PfieldError(
            f"it has format version {record['format_version']}, and this pfield reads up to "
            f"{newest}. Upgrade pfield."
        )
