"""The arguments that commands share, and the loading of what they name."""

import inspect
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pfield.errors import DataError, PfieldError

if TYPE_CHECKING:
    import pandas as pd

    from pfield.model.model import Model

ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A model file, or a name from `pfield models`.")
]
DataPath = Annotated[
    str, Argument(metavar="DATA", help="CSV, text, JSON, xlsx or Parquet; - is standard input.")
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key of the model file: noise.sigma=0.5."),
]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Values of parameters: peak=8,xc=4.")
]
By = Annotated[str | None, Option(metavar="COLUMN", help="Treat each event on its own.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line.")]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]
Output = Annotated[Path | None, Option("--output", "-o", help="The file to write.")]
Picture = Annotated[Path | None, Option(help="A picture to write: PNG, SVG or PDF.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Workers = Annotated[int | None, Option(help="The number of cores to use. By default all.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
# How a table was saved. `with_table_options` gives a command one option for each key.
TableForm = dict[str, Any]
_FORM_HELP = {
    "encoding": "The table's encoding, such as cp1251.",
    "delimiter": "The table's delimiter: a character, tab or space.",
    "decimal": "The table's decimal mark: . or ,",
    "sheet": "The sheet of a workbook.",
    "sensors": "A file of the sensors' names and positions. The readings may then be wide.",
    "columns": "The names of the columns, where there is no header: x,y,reading.",
    "dates": "The order in dates such as 01/02/2026: dmy or mdy.",
    "every": "Make an event of each span of time: 10min.",
}


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """A command's argument `form`, if it has one, as separate options."""
    arguments = dict(inspect.signature(command).parameters)
    if (form := arguments.pop("form", None)) is None:
        return command
    names = [n for n in _FORM_HELP if n not in arguments and (n != "every" or "by" in arguments)]
    for name in names:
        option = Annotated[str | None, Option(help=_FORM_HELP[name])]
        arguments[name] = form.replace(name=name, annotation=option, default=None)

    @wraps(command)
    def expanded(**given: Any) -> None:
        if given.get("every") is not None:
            if given["by"] not in (None, "event"):
                raise PfieldError("--every makes the events. Leave out it or --by.")
            given["by"] = "event"
        command(form={name: given.pop(name) for name in names}, **given)

    expanded.__signature__ = inspect.Signature(list(arguments.values()))  # type: ignore[attr-defined]
    expanded.__annotations__ = {name: each.annotation for name, each in arguments.items()}
    return expanded


def assignments(texts: list[str] | None, option: str, *, split: bool = True) -> dict[str, Any]:
    """NAME=VALUE pairs, each value read as TOML or else kept as text."""
    pairs = {}
    for text in texts or []:
        for pair in text.split(",") if split else [text]:
            name, equals, value = (part.strip() for part in pair.partition("="))
            if not name or not equals:
                raise PfieldError(f"{option} takes NAME=VALUE, not {pair!r}.")
            pairs[name] = _value(value)
    return pairs


def _value(text: str) -> Any:
    for parse in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: float(text)):
        try:
            return parse()
        except (ValueError, RecursionError):
            pass
    return text


def model_from(name: str, changes: list[str] | None) -> "Model":
    from pfield.files.model_file import load_model

    return load_model(name, assignments(changes, "--set", split=False))


@contextmanager
def table_from(
    path: str, model: "Model", by: str | None, form: TableForm
) -> Iterator["pd.DataFrame"]:
    """The table; any fault found in it within the block is reported with the file's name."""
    from pfield.files import tables

    names = [model.data.own_name(name) for name in ("sensor", "event", by or "event")]
    table = tables.read_lines(path, tables.TableForm(**form), names, model.data.columns)
    try:
        yield table
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def truth_from(path: str, model: "Model", by: str, form: TableForm) -> "pd.DataFrame":
    """A table of known sources, saved as the readings were."""
    alike = {key: form[key] for key in ("encoding", "delimiter", "decimal")}
    with table_from(path, model, by, alike) as table:
        return table
