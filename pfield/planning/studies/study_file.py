"""Read a study from a TOML file."""

from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from pfield.errors import PfieldError
from pfield.files.model_file import (
    check_file_format,
    checked_table,
    load_model,
    locate,
    read_toml,
    with_changes,
)
from pfield.files.tables import ReadOptions, read_with_line_numbers
from pfield.planning.studies.study import Study
from pfield.shipped import shipped_files


def load_study(
    path_or_name: str | PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    quick: bool = False,
) -> Study:
    """Read a study file, or the study that comes with pfield: ``"paper"``.

    Parameters
    ----------
    path_or_name : str or path
    changes : mapping, optional
        Values in place of the file's, by dotted key: ``{"networks": 200}``.
    quick : bool
        Whether to apply the file's ``[quick]`` table, whose settings make a small trial run.

    Returns
    -------
    Study

    Examples
    --------
    >>> study = pf.load_study("paper", quick=True)
    """
    path = locate(path_or_name, "study", shipped_files("studies"))
    document = read_toml(path)
    try:
        check_file_format(document)
        quick_settings = checked_table(document.pop("quick", {"networks": 20}), "quick", None)
        document = with_changes(document | (quick_settings if quick else {}), changes or {})
        document = checked_table(
            document, "the study file", ["format", *(f.name for f in fields(Study))], ["model"]
        )
        document.pop("format", None)
        return Study(**document | _loaded_arguments(document, path.parent))
    except PfieldError as error:
        raise PfieldError(f"{path_or_name}: {error}") from None


def _loaded_arguments(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The arguments of `Study` that differ from the file's text: its models, sweep and layout.

    Paths in the file are relative to `folder`.
    """

    def load(name: Any) -> Any:
        if not isinstance(name, str):
            raise PfieldError(f"model must be a name or a path, or a list of them, not {name!r}.")
        return load_model(folder / name if name not in shipped_files() else name)

    arguments: dict[str, Any] = {}
    if isinstance(document["model"], list):
        arguments["model"] = {name: load(name) for name in map(str, document["model"])}
    else:
        arguments["model"] = load(document["model"])
    sweep = document.get("sweep", {})
    grids = sweep if isinstance(sweep, list) else [sweep]
    arguments["sweep"] = [_flattened(grid) for grid in grids]
    layout = document.get("layout", "uniform")
    if isinstance(layout, str) and Path(layout).suffix:
        arguments["layout"] = read_with_line_numbers(folder / layout, ReadOptions())
    return arguments


def _flattened(grid: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into dotted keys, and expand {from, to, step} into its values."""
    flat = {}
    for key, value in checked_table(grid, "sweep", None).items():
        if isinstance(value, Mapping) and "from" in value:
            limits = checked_table(
                value, f"sweep.{prefix}{key}", ["from", "to", "step"], ["to", "step"]
            )
            if not all(type(limit) is int for limit in limits.values()) or limits["step"] < 1:
                raise PfieldError(
                    f"sweep.{prefix}{key}: from, to and step must be whole numbers, "
                    "and step positive."
                )
            flat[prefix + key] = range(limits["from"], limits["to"] + 1, limits["step"])
        elif isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
