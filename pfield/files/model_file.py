"""Read a model file, which is TOML, into a `Model`."""

import dataclasses
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pfield.chain.any_noise import NAMED, Distribution
from pfield.chain.correlation import Correlation
from pfield.chain.kinds import KINDS
from pfield.chain.stage import SNR, Stage
from pfield.errors import ModelError, PfieldError, check_choice, listed, suggestion
from pfield.fields import BUILT_IN
from pfield.fields.lookup import lookups_from_tables
from pfield.files.text import decode, read_bytes
from pfield.model.data.format import SensorEffects, format_from_table
from pfield.model.declaration.calibration import Calibration
from pfield.model.declaration.derived import Derived
from pfield.model.declaration.field import FieldDefinition, Sources
from pfield.model.declaration.parameters import Free, NamedPrior, prior_arguments
from pfield.model.declaration.random import Random
from pfield.model.declaration.scenario import Scenario
from pfield.model.export.document import FORMAT
from pfield.model.model import Model
from pfield.shipped import shipped_files

MAX_BYTES = 10_000_000
# The keys that a model file may have at its top level.
_TABLES = ["format", "field", "parameters", *KINDS, "correlation", "data", "scenario"]
_TABLES += ["sensors", "calibration", "derived", "truncation", "lookups"]


def load_model(
    path_or_name: str | PathLike[str], changes: Mapping[str, Any] | None = None
) -> Model:
    """Read a model file, or one of the models that come with pfield.

    Parameters
    ----------
    path_or_name : str or path
        A TOML file, or a name that ``pfield models`` lists.
    changes : mapping, optional
        Values in place of the file's, by dotted key: ``{"noise.sigma.snr_db": 20}``.

    Returns
    -------
    Model

    Raises
    ------
    PfieldError
        If the file is absent or wrong. The message names the file and the key.

    Examples
    --------
    >>> list(pf.load_model("radio", {"parameters.slope": 20}).free)
    ['xc', 'yc', 'level', 'sigma']
    """
    path = locate(path_or_name, "model", shipped_files())
    document = read_toml(path)
    try:
        return model_from_document(with_changes(document, changes or {}))
    except PfieldError as error:
        raise ModelError(f"{path_or_name}: {error}") from None


def locate(path_or_name: str | PathLike[str], what: str, shipped: Mapping[str, Path]) -> Path:
    """The path of a user's file, or else of the file of that name that comes with pfield.

    `what` is the word for it in the error message, such as "model".
    """
    path = Path(path_or_name)
    if path.exists() and not path.is_dir():
        return path
    if str(path_or_name) in shipped:
        return shipped[str(path_or_name)]
    hint = suggestion(path_or_name, shipped)
    raise ModelError(f"{path_or_name}: there is no such file, nor a {what} of that name. {hint}")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(read_bytes(path, MAX_BYTES), path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(f"{path}: this is not valid TOML: {error}.") from None


def with_changes(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a parsed TOML file, with values replaced by dotted keys such as "noise.sigma"."""
    changed = dict(document)
    if "field.kind" in changes:
        changed = _for_kind(changed, changes["field.kind"])
    for dotted, value in changes.items():
        key, _, rest = dotted.partition(".")
        inner = changed.get(key)
        if not rest:
            changed[key] = value
        elif isinstance(inner, list):  # an array of tables, as in correlation.0.sigma
            numbered = {str(number): entry for number, entry in enumerate(inner)}
            check_choice(f"number in {dotted}:", rest.partition(".")[0], numbered, ModelError)
            changed[key] = list(with_changes(numbered, {rest: value}).values())
        else:
            changed[key] = with_changes(inner if isinstance(inner, Mapping) else {}, {rest: value})
    return changed


def _for_kind(document: dict[str, Any], kind: Any) -> dict[str, Any]:
    """Prepare a parsed model file for a change to the built-in field `kind`.

    Parameters and columns that the old field used, and that the new one does not, are removed.
    """
    kinds = [checked_table(document.get("field", {}), "field", None).get("kind"), kind]
    if not all(isinstance(name, str) and name in BUILT_IN for name in kinds):
        return document
    before, after = (set(FieldDefinition(name, {}, Derived({})).single_names) for name in kinds)
    obsolete = before - after

    def without(table: Any) -> Any:
        if isinstance(table, Mapping):
            return {key: without(v) for key, v in table.items() if key not in obsolete}
        if isinstance(table, list):
            return [v for v in table if not isinstance(v, str) or v not in obsolete]
        return table

    tables = {"parameters", "data", "scenario"} & set(document)
    return document | {key: without(document[key]) for key in tables}


def checked_table(
    table: Any, where: str, valid: Iterable[str] | None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """A copy of a TOML table, after checking that it has every required key and no unknown one.

    If `valid` is None, any key is allowed. `where` names the table in error messages.
    """
    if not isinstance(table, Mapping):
        raise ModelError(f"{where} must be a table of keys and values, not {table!r:.60}.")
    valid = list(table if valid is None else valid)
    for key in table:
        check_choice(f"key in {where}:", key, valid, ModelError)
    if absent := [key for key in required if key not in table]:
        raise ModelError(f"{where} needs {listed(absent)}.")
    return dict(table)


def check_file_format(document: Mapping[str, Any]) -> None:
    """Raise an error if the file states a format version that this pfield does not read."""
    if document.get("format", FORMAT) != FORMAT:
        raise ModelError(
            f"it has format {document['format']!r}, and this pfield reads {FORMAT}. Upgrade pfield."
        )


def model_from_document(document: Mapping[str, Any]) -> Model:
    """Build a `Model` from the parsed TOML of a model file."""
    check_file_format(document)
    document = checked_table(document, "the model file", _TABLES, ["field", "noise"])
    field = checked_table(
        document["field"], "field", ["kind", "expression", "position", "sources", "each"]
    )
    parameters = checked_table(document.get("parameters", {}), "parameters", None)
    data = checked_table(document.get("data", {}), "data", None)
    limits = checked_table(document.get("truncation", {}), "truncation", ["lower", "upper"])
    scenario = effects = calibration = None
    if document.get("calibration", False) is not False:
        keys = [entry.name for entry in dataclasses.fields(Calibration)]
        table = checked_table(document["calibration"], "calibration", keys)
        calibration = Calibration(**table)
    if "sensors" in document:
        required = ["kind", "values"]
        keys = [*required, "spread", "is_open", "knots", "length", "maps"]
        effects = SensorEffects(**checked_table(document["sensors"], "sensors", keys, required))
    if "scenario" in document:
        keys = ["truth", "region"]
        scenario = Scenario(**checked_table(document["scenario"], "scenario", keys, keys))
    return Model(
        _field(field),
        {name: _parameter(name, value) for name, value in parameters.items()},
        *(_stage(document.get(role), role, kinds) for role, kinds in KINDS.items()),
        position=field.get("position"),
        data=format_from_table(data),
        scenario=scenario,
        sensor_effects=effects,
        correlation=_correlations(document.get("correlation", [])),
        calibration=calibration,
        derived=document.get("derived", {}),
        truncation=(limits.get("lower"), limits.get("upper")) if limits else None,
        lookups=lookups_from_tables(document.get("lookups", {})),
    )


def _field(table: Mapping[str, Any]) -> str | Sources:
    """The field that a [field] table declares: a built-in name, an expression, or `Sources`."""
    if ("kind" in table) == ("expression" in table):
        raise ModelError("field needs either kind or expression, and not both.")
    if "kind" in table:
        check_choice("field.kind", table["kind"], BUILT_IN, ModelError)
    elif not isinstance(table["expression"], str):
        raise ModelError(f"field.expression must be text in quotes, not {table['expression']!r}.")
    one_source = table.get("kind") or table["expression"]
    if "sources" in table or "each" in table:
        return Sources(one_source, table.get("sources", 1), table.get("each"))
    return one_source


def _parameter(name: str, value: Any) -> Any:
    """Read one entry of a model file's [parameters].

    A plain value is returned as it is. A table with the key "spread" gives a `Random` effect, and
    any other table a `Free` parameter.
    """
    if not isinstance(value, Mapping):
        return value
    where = f"parameters.{name}"
    free_keys = ["lower", "upper", "start", "prior", "margin", "periodic", "default", "per"]
    free_keys += ["per_event"]
    try:
        if "spread" in value:
            keys = [field.name for field in dataclasses.fields(Random)]
            return Random(**checked_table(value, "a random effect", keys, ["per"]))
        arguments = prior_arguments(value["prior"]) if "prior" in value else []
        table = checked_table(value, "it", dict.fromkeys([*free_keys, *arguments]))
        if "prior" in table:
            table["prior"] = NamedPrior(
                table["prior"], {k: table[k] for k in table if k in arguments}
            )
        return Free(**{key: table[key] for key in free_keys if key in table})
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None


def _stage(table: Any, role: str, kinds: Mapping[str, type[Stage]]) -> Any:
    """The noise, quantizer or channel (`role`) that a table declares, or None if it is absent."""
    if table is None:
        return None
    if "kind" not in checked_table(table, role, None):
        raise ModelError(f"{role} needs the key 'kind'. The kinds are {listed(kinds)}.")
    check_choice(f"{role}.kind", table["kind"], kinds, ModelError)
    stage = kinds[table["kind"]]
    if stage is Distribution:
        arguments = checked_table(table, role, None, ["name"])
        check_choice("noise.name", name := arguments.pop("name"), NAMED, ModelError)
        return Distribution(name, **{key: v for key, v in arguments.items() if key != "kind"})
    fields = dataclasses.fields(stage) if stage.ranges else ()
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    arguments = checked_table(table, role, ["kind", *(field.name for field in fields)], required)
    del arguments["kind"]
    for key, value in arguments.items():
        if isinstance(value, Mapping):
            arguments[key] = SNR(
                checked_table(value, f"{role}.{key}", ["snr_db"], ["snr_db"])["snr_db"]
            )
    return stage(**arguments)


def _correlations(tables: Any) -> list[Correlation]:
    if not isinstance(tables, list):
        raise ModelError("each correlation is a table in double brackets: [[correlation]].")
    keys = [field.name for field in dataclasses.fields(Correlation)]
    return [Correlation(**checked_table(table, "correlation", keys, ["kind"])) for table in tables]
