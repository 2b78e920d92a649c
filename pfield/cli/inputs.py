"""The arguments that commands share, and the code that loads the models and tables they name."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pfield.errors import DataError, PfieldError

if TYPE_CHECKING:
    import pandas as pd

    from pfield.model.model import Model

DataPath = Annotated[
    str,
    Argument(
        metavar="DATA", help="A table: CSV, text, JSON, xlsx or Parquet. Use - for standard input."
    ),
]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Values of parameters: peak=8,xc=4.")
]
By = Annotated[
    str | None,
    Option(
        metavar="COLUMN", help="Split the rows by this column, and treat each event separately."
    ),
]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]
Workers = Annotated[int | None, Option(help="The number of cores to use. By default all.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key of the model file: noise.sigma=0.5."),
]
Text = str | None


@dataclass(frozen=True)
class ModelFile:
    """The argument MODEL, and the changes to it that --set asks for."""

    model: Annotated[
        str, Argument(metavar="MODEL", help="A model file, or a name from `pfield models`.")
    ]
    changes: Changes = None

    @cached_property
    def declared(self) -> "Model":
        """The model, loaded and with the changes applied."""
        from pfield.files.model_file import load_model

        return load_model(self.model, assignments(self.changes, "--set", split=False))


@dataclass(frozen=True)
class Reader(ModelFile):
    """A model, and the options for reading its tables."""

    encoding: Annotated[Text, Option(help="The table's encoding, such as cp1251.")] = None
    delimiter: Annotated[
        Text, Option(help="The table's delimiter: a character, or the word tab or space.")
    ] = None
    decimal: Annotated[Text, Option(help="The table's decimal mark: . or ,")] = None
    sheet: Annotated[Text, Option(help="The sheet to read from an xlsx workbook.")] = None
    sensors: Annotated[
        Text,
        Option(
            help="A table of the sensors' names and positions. The readings may then have a "
            "column for each sensor."
        ),
    ] = None
    columns: Annotated[Text, Option(help="Column names, if there is no header: x,y,reading.")] = (
        None
    )
    dates: Annotated[Text, Option(help="The order in dates such as 01/02/2026: dmy, mdy, ymd.")] = (
        None
    )
    every: Annotated[Text, Option(help="Treat each period of this length as an event: 10min.")] = (
        None
    )

    @contextmanager
    def table(self, path: str, by: str | None = None, only: Any = None) -> Iterator["pd.DataFrame"]:
        """Read a table, and put its path in any `DataError` raised inside the `with` block.

        `only` names the reading options, such as "encoding", that apply to this table. By default
        all do.
        """
        from pfield.files.tables import ReadOptions, read_with_line_numbers

        form = {key: getattr(self, key) for key in (ReadOptions._fields if only is None else only)}
        data_format = self.declared.data
        label_headers = [data_format.own_name(name) for name in ("sensor", "event", by or "event")]
        table = read_with_line_numbers(
            path, ReadOptions(**form), label_headers, data_format.columns
        )
        try:
            yield table
        except DataError as error:
            raise DataError(f"{path}: {error}") from None

    def truth(self, path: str, by: str) -> "pd.DataFrame":
        """Read a table of known sources, with the readings' encoding, delimiter and decimals."""
        with self.table(path, by, ("encoding", "delimiter", "decimal")) as table:
            return table


def assignments(texts: list[str] | None, option: str, *, split: bool = True) -> dict[str, Any]:
    """Parse the NAME=VALUE texts of an option into a dict. `option` names it in errors.

    With `split`, one text may hold several pairs, separated by commas.
    """
    pairs = {}
    for text in texts or []:
        for pair in text.split(",") if split else [text]:
            name, equals, value = (part.strip() for part in pair.partition("="))
            if not name or not equals:
                raise PfieldError(f"{option} takes NAME=VALUE, not {pair!r}.")
            pairs[name] = _parse_value(value)
    return pairs


def _parse_value(text: str) -> Any:
    """Read a value as TOML, or else as a float such as .5, or else keep it as text."""
    for parse in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: float(text)):
        try:
            return parse()
        except (ValueError, RecursionError):
            pass
    return text
