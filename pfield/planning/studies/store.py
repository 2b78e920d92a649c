"""A study's folder: its settings, and a file for each finished block (batch of networks)."""

import hashlib
import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pfield.display import json_ready
from pfield.engine.optimize.multistart import Options
from pfield.errors import PfieldError
from pfield.files.records import check_format, provenance
from pfield.inference.posterior.options import SamplerOptions
from pfield.planning.studies.blocks import Block, Runs, simulate_block
from pfield.planning.studies.study import SAMPLING_KEYS, Study
from pfield.writing import replacing, write_text

_KIND, _VERSION = "pfield.study", 1
_SETTINGS_FILE = "study.json"
# A file of results that would unpack to more than this many bytes is treated as damaged.
_MAX_BLOCK_BYTES = 10**9


def study_record(study: Study, blocks: Sequence[Block]) -> dict[str, Any]:
    """The contents of study.json: everything that affects a study's results.

    A run can be resumed from a folder only if the two records agree.
    """
    model_numbers: dict[Any, int] = {}
    model_records, cells = [], []
    for cell, block in zip(study._cells, (b for b in blocks if b.first == 0), strict=True):
        if cell.model not in model_numbers:
            model_numbers[cell.model] = len(model_numbers)
            model_records.append(_model_record(cell.model, block))
        layout = (
            cell.layout
            if isinstance(cell.layout, str)
            else _digest(cell.layout.to_csv(index=False))
        )
        entry = {
            "settings": cell.settings | {"sensors": cell.sensors},
            "model": model_numbers[cell.model],
        }
        cells.append(entry | {"layout": layout, "truth": cell.truth, "region": cell.region})
    estimators = {name: _estimator_record(options) for name, options in study._options.items()}
    return json_ready(
        {
            "format": _KIND,
            "format_version": _VERSION,
            "networks": study.networks,
            "seed": study.seed,
            "estimators": estimators,
            "columns": dict(study.columns),
            "cells": cells,
            "models": model_records,
            "blocks": [block.name for block in blocks],
            "outliers": list(study.outliers),
            "versions": provenance(None)["versions"],
        }
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _model_record(model: Any, block: Block) -> dict[str, Any]:
    """Identify a model by its file's text, or else by a hash of its field at simulated sensors.

    A model whose field is written in Python has no file.
    """
    origin = provenance(model)
    if origin["model"] is not None:
        return {"model": origin["model"]}
    truth, _, problem = simulate_block(
        replace(block, count=max(1, min(block.count, 200 // block.cell.sensors)))
    )
    values = problem.chains[0].inputs.values(truth, problem.chains[0].events)
    probe = " ".join(f"{value:.9g}" for value in values.ravel()[:200])
    return {"description": origin["model_description"], "probe": _digest(probe)}


class Store:
    """A study's folder.

    The results of each block (batch of networks) are written atomically under a fixed name, so none
    is left half written or counted twice.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def record(self) -> dict[str, Any]:
        """Read the folder's study.json."""
        try:
            record = json.loads((self.folder / _SETTINGS_FILE).read_bytes())
            check_format(record, _KIND, _VERSION)
        except PfieldError as error:
            raise PfieldError(f"{self.folder / _SETTINGS_FILE}: {error}") from None
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            RecursionError,
        ) as error:
            raise PfieldError(
                f"{self.folder} holds no readable study ({error}). Name a new folder."
            ) from None
        return record

    def begin(self, record: Mapping[str, Any]) -> None:
        """Start a study in a new or empty folder, or make sure that it is the one already there."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            is_empty = all(path.name.startswith(".") for path in self.folder.iterdir())
        except OSError as error:
            raise PfieldError(
                f"{self.folder} cannot be the study's folder: {error.strerror}."
            ) from None
        if is_empty:
            write_text(self.folder / _SETTINGS_FILE, json.dumps(record, indent=1), overwrite=True)
        stored = self.record()
        # The library versions may differ. So may the outlier thresholds, which only affect the
        # summary.
        for key in (key for key in record if key not in ("versions", "outliers")):
            if stored.get(key) != record[key]:
                raise PfieldError(
                    f"{self.folder} holds a study whose {key!r} differs from this one's, so it "
                    "cannot be resumed. Restore the settings, or name another folder."
                )
        (self.folder / "blocks").mkdir(exist_ok=True)

    def read(self, name: str) -> Runs | None:
        """Read a block. Returns None if it is unfinished or damaged, and so must be run again."""
        path = self.folder / "blocks" / f"{Path(name).name}.npz"
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(item.file_size for item in archive.infolist()) > _MAX_BLOCK_BYTES:
                    return None
            with np.load(path, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile):
            return None

    def write(self, name: str, runs: Runs) -> None:
        with (
            replacing(self.folder / "blocks" / f"{name}.npz", overwrite=True) as temporary,
            zipfile.ZipFile(temporary, "w") as archive,
        ):
            # Avoid np.savez, because a parameter called `file` would clash with its argument.
            for key, values in runs.items():
                with archive.open(f"{key}.npy", "w") as entry:
                    np.lib.format.write_array(entry, values, allow_pickle=False)


def _estimator_record(options: Options | SamplerOptions) -> dict[str, Any]:
    if isinstance(options, SamplerOptions):
        return {"method": "posterior_mean"} | {key: getattr(options, key) for key in SAMPLING_KEYS}
    return asdict(options) | {"start": options.start and dict(options.start)}
