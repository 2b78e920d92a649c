"""Save and load posteriors as netCDF files, which ArviZ can also open directly."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pfield.compat import groups_of, inference_data
from pfield.errors import PfieldError
from pfield.files.records import check_format
from pfield.writing import replacing

_KIND, _VERSION = "pfield.posterior", 1
MAX_UNPACKED_BYTES = 8_000_000_000


def _storable(attrs: dict[str, Any]) -> dict[str, Any]:
    """The attributes in a form that netCDF can store.

    Text, numbers and flat lists of numbers are kept, and anything else becomes JSON text.
    """

    def is_plain(value: Any) -> bool:
        return isinstance(value, str) or (
            np.asarray(value, object).ndim <= 1 and np.asarray(value).dtype.kind in "fiu"
        )

    return {key: v if is_plain(v) else json.dumps(v, default=str) for key, v in attrs.items()}


def _with_plain_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Turn coordinate labels into text if they are tuples, zoned times or of mixed types.

    netCDF cannot store those.
    """
    dataset = dataset.drop_encoding()
    for name, index in list(dataset.indexes.items()):
        is_storable = isinstance(index.dtype, np.dtype) and index.dtype != "O"
        if name in dataset.dims and not is_storable:
            levels = [level for level in index.names if index.nlevels > 1]
            labels = np.array([str(label) for label in index], object)
            dataset = dataset.drop_vars([name, *levels]).assign_coords({name: labels})
    return dataset


def save_posterior(posterior: Any, path: str | PathLike[str], overwrite: bool) -> None:
    """Write every group of a sampler's result to one netCDF file."""
    groups = {name: _with_plain_labels(dataset) for name, dataset in groups_of(posterior).items()}
    for dataset in groups.values():
        dataset.attrs = _storable(dataset.attrs)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = _storable(posterior.attrs) | {"format": _KIND, "format_version": _VERSION}
    # Store checksums, so that a damaged file raises an error and does not give wrong numbers.
    with_checksums = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, v in dataset.items()
            if v.dtype.kind in "fiub" and v.ndim and v.size
        }
        for name, dataset in groups.items()
    }
    with replacing(path, overwrite) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=with_checksums)


def load_posterior(path: Path) -> Any:
    # Check the format and the size first, without loading any array.
    with xr.open_datatree(path, engine="h5netcdf", create_default_indexes=False) as tree:
        check_format({str(key): value for key, value in tree.attrs.items()}, _KIND, _VERSION)
        if tree.nbytes > MAX_UNPACKED_BYTES:
            raise PfieldError(
                f"it unpacks to more than {MAX_UNPACKED_BYTES // 10**9} GB. Open it with ArviZ."
            )
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        posterior = inference_data(
            {name: node.to_dataset().load() for name, node in tree.children.items()}
        )
        posterior.attrs.update(tree.attrs)
    return posterior
